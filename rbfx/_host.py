"""Calling NumPy and SciPy from any JAX program, and reporting what fails there."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import PyTree, UInt8

from ._tracing import detached, is_traced, namespace
from ._types import Values

MESSAGE = jax.ShapeDtypeStruct((1024,), np.uint8)
"""A failure travels through a program as data: its text in UTF-8, or all zeros for none."""


@dataclasses.dataclass(frozen=True)
class _Callback:
    """A function with its static arguments."""

    function: Callable[..., object]
    structure: Any
    static: tuple[Hashable, ...]

    def __call__(self, arrays: list[object]) -> object:
        leaves = eqx.combine(jax.tree.map(np.asarray, arrays), list(self.static))
        return self.function(*jax.tree.unflatten(self.structure, leaves))

    def in_place(self, context: object, outputs: object, arrays: list[object]) -> None:
        """The call on XLA's own buffers."""
        with jax.enable_x64(True):  # The setting belongs to a thread, and this one is XLA's.
            results = self(arrays)
        jax.tree.map(lambda buffer, result: np.copyto(np.asarray(buffer), result), outputs, results)


# JAX compiles a call again unless its callback is the same object.
_bound = functools.lru_cache(maxsize=64)(lambda callback: callback.in_place)


def on_host(
    function: Callable[..., object],
    results: PyTree[jax.ShapeDtypeStruct],
    *arguments: object,
    vmap_method: Literal["sequential", "expand_dims"] = "sequential",
) -> Any:
    """`function(*arguments)` on NumPy arrays, now or when they get their values, with no gradient.

    The function must not keep its arrays, which are only lent.
    """
    leaves, structure = jax.tree.flatten(arguments)
    if not is_traced(leaves := detached(leaves)):
        leaves = [np.asarray(x) if eqx.is_array(x) else x for x in leaves]
        return function(*jax.tree.unflatten(structure, leaves))
    arrays, static = eqx.partition(leaves, eqx.is_array)
    callback = _Callback(function, structure, tuple(static))
    if jax.default_backend() != "cpu":
        return jax.pure_callback(callback, results, arrays, vmap_method=vmap_method)
    # `pure_callback` has XLA's thread pool copy its arguments, and waits for ever if the waiting
    # threads are all that the pool has: on one core, or with a CPU device for each core.
    return buffer_callback(_bound(callback), results, vmap_method=vmap_method)(arrays)


def as_message(failure: object = "") -> UInt8[np.ndarray, " bytes"]:
    """A failure in the form of `MESSAGE`."""
    return np.frombuffer(str(failure).encode().ljust(MESSAGE.size, b"\0"), np.uint8, MESSAGE.size)


def _complaint(check: Callable[..., None], *arguments: object) -> np.ndarray:
    try:
        check(*arguments)
    except ValueError as error:
        return as_message(error)
    return as_message()


def _announce(message: np.ndarray) -> np.bool_:
    if message[0]:
        raise ValueError(message.tobytes().rstrip(b"\0").decode(errors="ignore"))
    return np.True_


def reported(value: Values | np.floating, message: UInt8[Values, " bytes"]) -> Values:
    """`value`, unless the message holds a failure, which is raised.

    Inside a compiled program JAX does not promise to pass an exception on. The value is NaN there
    in any case, so a failure never looks like a result.
    """
    passed = (message[0] == 0) & on_host(_announce, jax.ShapeDtypeStruct((), bool), message)
    xp = namespace(value, passed)
    return xp.asarray(value * xp.where(passed, 1.0, np.nan).astype(value.dtype))


def verified(value: Values | np.floating, check: Callable[..., None], *arguments: object) -> Values:
    """`value`, once `check(*arguments)` has run on the host and raised no `ValueError`."""
    return reported(value, on_host(_complaint, MESSAGE, check, *arguments))
