"""Sources, initial values and boundary values: numbers, arrays or functions, read at nodes."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._checks import Data, as_real, first_rows, is_traced

Values: TypeAlias = Array | np.ndarray

NOT_JAX = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def namespace(*trees: Any) -> Any:
    """NumPy for concrete input, which spares JAX a compilation for each shape; else jax.numpy."""
    return jnp if is_traced(trees) else np


def verify(check: Callable[..., None], *arrays: Any) -> None:
    """Call a check that may raise: now, or when traced arrays get their values."""
    if is_traced(arrays):
        jax.debug.callback(lambda *values: check(*map(np.asarray, values)), *arrays)
    else:
        check(*map(np.asarray, arrays))


def argument_count(function: Callable[..., Any]) -> int | None:
    """How many positional arguments a function requires, or None if it does not say."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(p.kind == p.VAR_POSITIONAL for p in parameters):
        return None
    return sum(p.kind < p.VAR_POSITIONAL and p.default is p.empty for p in parameters)


def as_data(data: Data, name: str) -> Any:
    """A function as it is, and anything else as a real array."""
    if callable(data):
        return data
    if not is_traced(data):
        return as_real(data, name)
    return _real(jnp.asarray(data), name)


def _real(array: Any, name: str) -> Any:
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"`{name}` has type {array.dtype}, and must be real. For complex data, solve for the "
            "real and imaginary parts in turn."
        )
    return array.astype(np.float64)


def _one_each(values: Any, count: int, name: str) -> Any:
    values = namespace(values).asarray(values)
    if values.size != count:
        raise ValueError(
            f"The function for `{name}` returns shape {values.shape[1:]} at one point, and must "
            "return one number. It is given one point x of shape (d,): write x[0] for x."
        )
    return _real(values.reshape(count), name)


def _in_python(function: Callable[..., Any], name: str, points: Any, *t: Any) -> Any:
    values = [function(*map(float, t), x) for x in np.asarray(points)]
    return _one_each(values, len(values), name)


def check_values(name: str, rows: np.ndarray, values: np.ndarray) -> None:
    """Raise if any of the values at these nodes is not finite."""
    bad = ~np.isfinite(values)
    if bad.any():
        mask = np.bincount(rows[bad]) > 0
        raise ValueError(
            f"`{name}` is NaN or infinite at {mask.sum()} nodes (rows {first_rows(mask)} of "
            "nodes.points). Give a finite value at each node."
        )


def sample(
    data: Data,
    name: str,
    points: Float[np.ndarray, "points dimension"],
    rows: Int[np.ndarray, " rows"],
    members: Int[np.ndarray, " members"] | None = None,
) -> Float[Values, " rows"]:
    """Finite values at `points[rows]`.

    An array has one entry for each of `members`, which include `rows`, or for each point.
    """
    data = as_data(data, name)
    if callable(data):
        values = _call(data, name, points[rows])
    elif data.shape in ((), (1,)):
        values = data * np.ones(len(rows))
    elif members is not None and data.shape == members.shape:
        order = np.argsort(members)
        values = data[order[np.searchsorted(members, rows, sorter=order)]]
    elif data.shape == (len(points),):
        values = data[rows]
    else:
        count = len(points if members is None else members)
        raise ValueError(
            f"`{name}` has shape {data.shape}, and there are {count} nodes for it. Give one "
            f"number, an array of shape ({count},), or a function of one point."
        )
    verify(functools.partial(check_values, name, rows), values)
    return values


def _call(function: Callable[..., Any], name: str, points: np.ndarray) -> Any:
    if argument_count(function) not in (1, None):
        raise ValueError(
            f"The function for `{name}` takes {argument_count(function)} arguments, and must take "
            "one: a point x of shape (d,). In `evolve`, sources and boundary values take (t, x)."
        )
    if len(points) == 0:
        return np.zeros(0)
    # Few lengths mean few compilations of each operation in the function.
    step = 2 ** max(10, len(points).bit_length() - 2)
    padded = points[np.minimum(np.arange(-(-len(points) // step) * step), len(points) - 1)]
    try:
        with jax.ensure_compile_time_eval():
            values = jax.vmap(function)(jnp.asarray(padded))
    except NOT_JAX:
        return _in_python(function, name, points)
    return _one_each(values, len(padded), name)[: len(points)]


class Field(eqx.Module):
    """Values at fixed nodes as a function of time."""

    function: Callable[..., Any] | None
    data: Float[Values, "rows ..."]

    def __call__(self, t: Any) -> Float[Values, " rows"]:
        if self.function is None:
            return self.data
        return self.function(jnp.asarray(t, float), self.data)


def sample_in_time(
    data: Data,
    name: str,
    points: Float[np.ndarray, "points dimension"],
    rows: Int[np.ndarray, " rows"],
    members: Int[np.ndarray, " members"] | None = None,
) -> Field:
    """Like `sample`, for data that may also be a function of (t, x)."""
    if not callable(data) or argument_count(data) == 1 or len(rows) == 0:
        return Field(None, sample(data if len(rows) else 0.0, name, points, rows, members))
    if argument_count(data) not in (2, None):
        raise ValueError(
            f"The function for `{name}` takes {argument_count(data)} arguments, and must take "
            "(t, x): a time, and one point of shape (d,)."
        )

    def in_jax(t: Any, at: Any) -> Any:
        return _one_each(jax.vmap(lambda x: data(t, x))(at), len(rows), name)

    def on_host(t: Any, at: Any) -> Any:
        shape = jax.ShapeDtypeStruct((len(rows),), np.float64)
        call = functools.partial(_in_python, data, name)
        return jax.pure_callback(call, shape, at, t, vmap_method="sequential")

    # Tracing now turns what the function closes over into data that gradients can reach.
    example = (np.zeros(()), points[rows])
    try:
        return Field(eqx.filter_closure_convert(in_jax, *example), points[rows])
    except NOT_JAX:
        _in_python(data, name, points[rows[:1]], 0.0)
        return Field(on_host, points[rows])
