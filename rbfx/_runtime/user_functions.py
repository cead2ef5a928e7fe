"""A user's function of one point, written in JAX or in plain Python, read at many points."""

import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .checks import Data
from .tracing import is_traced, namespace
from .types import Values

NOT_JAX = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def argument_count(function: Callable[..., object]) -> int | None:
    """How many positional arguments a function requires, or None if it does not say."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(p.kind == p.VAR_POSITIONAL for p in parameters):
        return None
    return sum(p.kind < p.VAR_POSITIONAL and p.default is p.empty for p in parameters)


def at_time(function: Callable[..., Data], name: str, t: Values | None, *arguments: object) -> Data:
    """`function(*arguments)`, with the time first if there is one and the function takes it."""
    count = argument_count(function)
    if count in (len(arguments) + 1, None) and t is not None:
        return function(t, *arguments)
    if count not in (len(arguments), None):
        raise ValueError(
            f"The function for `{name}` takes {count} arguments, and must take {len(arguments)}. "
            "Only in `evolve` may it take the time first."
        )
    return function(*arguments)


def one_each(
    results: Data, count: int, name: str, shape: tuple[int, ...] | None = ()
) -> Float[Values, "points ..."]:
    """A function's results at `count` points, checked to be one real number each, or of `shape`.

    A `shape` of None allows any.
    """
    values = namespace(results).asarray(results)
    if shape != () and shape in (None, values.shape[1:]) and values.dtype.kind in "biuf":
        return values.astype(np.float64)
    if values.size != count or values.dtype.kind not in "biuf":
        raise ValueError(
            f"The function for `{name}` returns {values.dtype} of shape {values.shape[1:]} at one "
            f"point, and must return one number{f', or shape {shape}' * bool(shape)}. "
            "It is given one point x of shape (d,): write x[0] "
            "for x. Each component, or real and imaginary part, takes one real number of its own."
        )
    return values.reshape(count).astype(np.float64)


def in_python(
    function: Callable[..., Data],
    name: str,
    points: Values,
    *t: np.ndarray,
    shape: tuple[int, ...] | None = (),
) -> Float[Values, "points ..."]:
    """`function(x)` or `function(t, x)`, one point at a time."""
    results = [function(*map(float, t), x) for x in np.array(points)]
    return one_each(results, len(points), name, shape)


def at_points(
    function: Callable[..., Data],
    name: str,
    points: Float[Values, "points dimension"],
    shape: tuple[int, ...] | None = (),
) -> Float[Values, "points ..."]:
    """The function's values, which are concrete unless it or the points are traced."""
    count, padded = len(points), points
    if count == 0:
        return np.zeros(0)
    if not is_traced(points):
        # Few lengths mean few compilations of each operation in the function.
        step = 2 ** max(10, count.bit_length() - 2)
        padded = np.pad(points, ((0, -count % step), (0, 0)), "edge")
    try:
        with jax.ensure_compile_time_eval():
            values = jax.vmap(function)(jnp.asarray(padded))
    except NOT_JAX:
        return in_python(function, name, points, shape=shape)
    return one_each(values, len(padded), name, shape)[:count]
