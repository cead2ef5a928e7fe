"""Running JAX on another thread, which also lets Ctrl-C through a long program.

Python hears a signal only between its own instructions on the main thread, so never while that is
inside XLA. `interruptibly` therefore leaves the main thread waiting, where it can be interrupted,
and the program asks now and then whether anyone still wants its result.
"""

import itertools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Int

from .host import on_host
from .machine import on_new_threads
from .progress import late_progress_bar
from .tracing import eagerly
from .types import Number, Tree, Values

_TICKETS = itertools.count()
# The programs that someone waits for, by their tickets, and what shows how far each has got.
_AWAITED: dict[int, Callable[[float], None]] = {}


def with_settings(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The function, for any thread. JAX's settings belong to one, so a worker takes them again."""
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

    def call(*arguments: object) -> Tree:
        with eagerly(), jax.enable_x64(True), jax.default_device(device):
            return function(*arguments)

    return call


def interruptibly(program: Callable[[Int[np.ndarray, ""]], Tree], text: str, end: float) -> Tree:
    """`program(ticket)`, on concrete data. It should end soon after `is_abandoned(ticket)`.

    If it takes long, a terminal shows the text, and how near its moments have come to the `end`.
    """
    ticket = next(_TICKETS)
    finish = with_settings(lambda number: jax.block_until_ready(program(np.array(number))))
    with late_progress_bar(text, end) as show:
        _AWAITED[ticket] = show
        try:
            # Under a worker's name, the program's calls to the host could start no workers.
            (result,) = on_new_threads(finish, [ticket], 1, name="rbfx program")
            return result
        finally:
            del _AWAITED[ticket]


def _is_abandoned(ticket: np.ndarray, moment: np.ndarray) -> np.bool_:
    show = _AWAITED.get(int(ticket))
    if show is not None:
        show(float(moment))
    return np.bool_(show is None)


def is_abandoned(ticket: Int[Values, ""], moment: Number) -> Bool[Values, ""]:
    """Whether the caller has been interrupted.

    Pass the time as `moment`, or XLA may move the call out of its loop.
    """
    return on_host(_is_abandoned, jax.ShapeDtypeStruct((), bool), ticket, moment)
