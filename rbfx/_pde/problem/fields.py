"""Sources, initial values and boundary values: numbers, arrays or functions, read at nodes."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._runtime.checks import Data, Field, as_array, first_rows
from ..._runtime.host import verified
from ..._runtime.types import Points, Rows, Values
from ..._runtime.user_functions import PointFunction, argument_count, at_points


def as_field(data: Field, name: str) -> Values | Callable[..., Data]:
    """A function as it is, and anything else as a real array."""
    return data if callable(data) else as_array(data, name)


def _check_values(values: np.ndarray, name: str, rows: np.ndarray) -> None:
    bad = ~np.isfinite(values)
    if bad.any():
        mask = np.bincount(rows[bad]) > 0
        raise ValueError(
            f"`{name}` is NaN or infinite at {mask.sum()} nodes (rows {first_rows(mask)} of "
            "nodes.points). Give a finite value at each node."
        )


class Between(NamedTuple):
    """Places that are not nodes: a function is read at `points()`, and an array is carried there.

    A number is repeated `count` times.
    """

    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    points: Callable[[], np.ndarray]
    carry: Callable[[Values], Values] | None = None


class Sites(NamedTuple):
    """Where the field `name` is read: at `points[rows]`, or else `between` those.

    An array has one entry for each of `members`, which include `rows`, or for each point.
    """

    name: str
    points: Points
    rows: Rows
    members: Rows | None = None
    between: Between | None = None

    def places(self) -> np.ndarray:
        return self.points[self.rows] if self.between is None else self.between.points()


def _check_between(values: np.ndarray, name: str, places: np.ndarray) -> None:
    if (bad := ~np.isfinite(values)).any():
        raise ValueError(
            f"`{name}` is NaN or infinite at {bad.sum()} points, such as {places[bad][0]}. It is "
            "read between the nodes too, so give a finite value everywhere in the domain."
        )


def sample(data: Field, sites: Sites) -> Float[Values, " _"]:
    """Finite values at the sites."""
    name, points, rows, members, between = sites
    data = as_field(data, name)
    if callable(data):
        if argument_count(data) not in (1, None):
            raise ValueError(
                f"The function for `{name}` takes {argument_count(data)} arguments, and must take "
                "one: a point x of shape (d,). In `evolve`, sources and conditions take (t, x)."
            )
        values = at_points(data, name, places := sites.places())
        if between is not None:
            return verified(values, _check_between, name, places)
    elif data.shape in ((), (1,)):
        values = verified(data * np.ones(len(rows)), _check_values, name, rows)
        return values if between is None else values[:1] * np.ones(between.count)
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
    values = verified(values, _check_values, name, rows)
    return values if between is None or between.carry is None else between.carry(values)


TimeField: TypeAlias = Callable[..., Values]
"""Values at fixed nodes as a function of time. It is a pytree, so gradients reach its data."""


def _at_time(function: Callable[..., Values] | None, data: Values, t: float | Values) -> Values:
    return data if function is None else function(data, jnp.asarray(t, float))


def sample_in_time(data: Field, sites: Sites, timed: bool = True) -> TimeField:
    """Like `sample`, for data that may also be a function of (t, x) if they are `timed`."""
    if not (timed and callable(data)) or argument_count(data) == 1:
        return eqx.Partial(_at_time, None, sample(data, sites))
    name, places = sites.name, sites.places()
    if len(places) == 0:
        return eqx.Partial(_at_time, None, np.zeros(0))
    if argument_count(data) not in (2, None):
        raise ValueError(
            f"The function for `{name}` takes {argument_count(data)} arguments, and must take "
            "(t, x): a time, and one point of shape (d,)."
        )

    function = PointFunction(data, name, places[0], np.zeros(()))
    if function.in_python is not None:
        function(places[:1], np.zeros(()))  # An error in it is clearer here than inside the steps.
    return eqx.Partial(_at_time, function, places)
