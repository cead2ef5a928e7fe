"""Calling NumPy and SciPy from any JAX program, and reporting what fails there."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import PyTree, UInt8

from .tracing import Skeleton, detached, is_traced, namespace, take_apart
from .types import Values

MESSAGE = jax.ShapeDtypeStruct((1024,), np.uint8)
"""A failure travels through a program as data: its text in UTF-8, or all zeros for none."""


def _called(call: Skeleton, arrays: list) -> Any:
    function, *arguments = call.filled(jax.tree.map(np.asarray, arrays))
    return function(*arguments)


@functools.lru_cache(maxsize=64)  # JAX compiles a call again unless it gets the same object.
def _in_place(call: Skeleton) -> Callable[..., None]:
    """The call on XLA's own buffers."""

    def callback(context: object, outputs: object, arrays: list) -> None:
        with jax.enable_x64(True):  # The setting belongs to a thread, and this one is XLA's.
            results = _called(call, arrays)
        jax.tree.map(lambda buffer, result: np.copyto(np.asarray(buffer), result), outputs, results)

    return callback


def on_host(
    function: Callable[..., object],
    results: PyTree[jax.ShapeDtypeStruct],
    *arguments: object,
    vmap_method: Literal["sequential", "expand_dims"] = "sequential",
) -> Any:
    """`function(*arguments)` on NumPy arrays, now or when they get their values, with no gradient.

    The function must not keep its arrays, which are only lent.
    """
    call, arrays = take_apart((function, *arguments))
    arrays = detached(arrays)
    if not is_traced(arrays):
        return _called(call, arrays)
    if jax.default_backend() != "cpu":
        callback = functools.partial(_called, call)
        return jax.pure_callback(callback, results, arrays, vmap_method=vmap_method)
    # `pure_callback` has XLA's thread pool copy its arguments, and waits for ever if the waiting
    # threads are all that the pool has: on one core, or with a CPU device for each core.
    return buffer_callback(_in_place(call), results, vmap_method=vmap_method)(arrays)


def as_message(failure: object = "") -> UInt8[np.ndarray, " bytes"]:
    text = str(failure).encode().ljust(MESSAGE.size, b"\0")
    return np.frombuffer(text, np.uint8, MESSAGE.size)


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


def verified(value: Values | np.floating, check: Callable[..., None], *context: object) -> Values:
    """`value`, once `check(value, *context)` has run on the host and raised no `ValueError`."""

    def checked(_: object, value: Values | np.floating) -> Values:
        return reported(value, on_host(_complaint, MESSAGE, check, value, *context))

    fixed, context = detached((value, context))
    if not is_traced(fixed):
        return checked(None, value)
    # Posed as a solve with the identity, the check is one that `jax.linear_transpose` can pass.
    return value - fixed + jax.lax.custom_linear_solve(lambda x: x, fixed, checked, lambda _, x: x)
