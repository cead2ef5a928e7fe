"""A user's function of one point, written in JAX or in plain Python, read at many points.

It is tried under `vmap`. If that fails in any way it is taken for plain Python, and called point
by point; a true error in it then recurs, with a plain traceback.
"""

import functools
import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .checks import ComplexData, Data
from .host import on_host
from .recording import Recording
from .tracing import is_traced, namespace
from .types import Number, Values

NOT_JAX = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
"""What JAX raises on tracing a function that is written with NumPy, `math` or `if`."""

NEEDS_JAX_ON_MOVED = (
    "The function for `{}` is read at traced points. Write it with jax.numpy in place of numpy or "
    "math, and jnp.where in place of if."
)


class NeedsJax(ValueError):
    """A function is differentiated in x, and so may not be called point by point instead."""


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


def checked_results(
    results: Data, count: int, name: str, shape: tuple[int, ...] | None = ()
) -> Float[Values, "points ..."]:
    """A function's results at `count` points, checked to be one real number each, or of `shape`.

    A `shape` of None allows any, and complex numbers too.
    """
    values = namespace(results).asarray(results)
    if values.dtype.kind == "c" and shape is None:
        return values
    if values.dtype.kind == "c":
        raise ComplexData(f"The function for `{name}` is complex. Take its two parts in turn.")
    is_real = values.dtype.kind in "biuf"
    if is_real and shape != () and shape in (None, values.shape[1:]):
        return values.astype(np.float64)
    if is_real and values.size == count:
        return values.reshape(count).astype(np.float64)
    wanted = f"one number, or shape {shape}" if shape else "one number"
    raise ValueError(
        f"The function for `{name}` returns {values.dtype} of shape {values.shape[1:]} at one "
        f"point, and must return {wanted}. It is given one point x of shape (d,): write x[0] "
        "for x."
    )


def _point_by_point(
    function: Callable[..., Data],
    name: str,
    shape: tuple[int, ...] | None,
    points: Float[Values, "points dimension"],
    *time: Number,
) -> Float[Values, "points ..."]:
    results = [function(*map(float, time), x) for x in np.array(points)]
    return checked_results(results, len(points), name, shape)


def at_points(
    function: Callable[..., Data],
    name: str,
    points: Float[Values, "points dimension"],
    shape: tuple[int, ...] | None = (),
) -> Float[Values, "points ..."]:
    """The function's values, read once. They are concrete unless it or the points are traced."""
    count = len(points)
    if count == 0:
        return np.zeros(0)
    if is_traced(points):
        try:
            with jax.ensure_compile_time_eval():
                return checked_results(jax.vmap(function)(points), count, name, shape)
        except NOT_JAX as error:
            raise NeedsJax(NEEDS_JAX_ON_MOVED.format(name)) from error
    # Each operation in the function compiles for each length, so there are only a few.
    step = 2 ** max(10, count.bit_length() - 2)
    padded = np.pad(points, ((0, -count % step), (0, 0)), "edge")
    try:
        with jax.ensure_compile_time_eval():
            values = jax.vmap(function)(jnp.asarray(padded))
    except NeedsJax:
        raise
    except Exception:
        values = None
    if values is None:
        return _point_by_point(function, name, shape, points)
    return checked_results(values, len(padded), name, shape)[:count]


class PointFunction(eqx.Module):
    """A real function f(x) or f(t, x), to be read again and again, as inside a compiled program.

    Args:
        point, time: Examples of its arguments, of which only the shapes matter.

    Attributes:
        recording: The function, if JAX can trace it. Gradients reach what it closes over.
        in_python: Otherwise, its values at many points, for the host to compute.
    """

    recording: Recording | None
    in_python: Callable[..., Values] | None = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., Data],
        name: str,
        point: Float[Values, " dimension"],
        *time: Number,
    ) -> None:
        self.name = name
        self.in_python = None
        try:
            self.recording = Recording(function, *time, point)
        except Exception:
            self.recording = None
            self.in_python = functools.partial(_point_by_point, function, name, ())

    def __call__(
        self, points: Float[Values, "points dimension"], *time: Number
    ) -> Float[Values, " points"]:
        if self.in_python is not None:
            results = jax.ShapeDtypeStruct((len(points),), np.float64)
            return on_host(self.in_python, results, points, *time)
        assert self.recording is not None
        values = jax.vmap(functools.partial(self.recording, *time))(points)
        return checked_results(values, len(points), self.name)


def record(function: Callable[..., object], *example: object) -> Recording:
    """Trace a function that calls those of a user's equation, which JAX must differentiate."""
    try:
        return Recording(function, *example)
    except NOT_JAX as error:
        raise ValueError(
            "JAX must differentiate the functions of this equation and of its Flux conditions. "
            "Write them with jax.numpy in place of numpy or math, and jnp.where in place of if."
        ) from error
