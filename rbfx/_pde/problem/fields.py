"""Reading a source, an initial value or a boundary value: a number, an array or a function."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from ..._runtime.checks import Data, Field, as_array, as_numbers, first_rows
from ..._runtime.host import verified
from ..._runtime.tracing import is_traced
from ..._runtime.types import Number, Rows, Values
from ..._runtime.user_functions import NEEDS_JAX_ON_MOVED, PointFunction, argument_count, at_points

TimeField: TypeAlias = Callable[[Number], Float[Values, "..."]]
"""Values at fixed places as a function of time. It is a pytree, so gradients reach its data."""


class OffNodes(NamedTuple):
    """Places that are not nodes.

    Attributes:
        repeats: How many times a constant is given for them.
        points: Makes their coordinates, which only a function needs.
        interpolate: Takes an array's values there from those at the nodes.
    """

    repeats: int
    points: Callable[[], Float[Values, "_ _"]]
    interpolate: Callable[[Float[Values, " _"]], Float[Values, " _"]] | None = None


class Locations(NamedTuple):
    """Where the data called `name` are read: at `nodes[rows]`, or else `off_nodes` near those.

    An array has one entry for each node, or for each of the `members`, which include `rows`.
    """

    name: str
    nodes: Float[Values, "_ _"]
    rows: Rows
    members: Rows | None = None
    off_nodes: OffNodes | None = None

    def points(self) -> Float[Values, "_ _"]:
        return self.nodes[self.rows] if self.off_nodes is None else self.off_nodes.points()

    def of(self, quantity: str) -> "Locations":
        """The same places on a boundary, named for one quantity of its condition."""
        return self._replace(name=f"{quantity} on {self.name}")


class Reading(NamedTuple):
    """Some data, and where to read them."""

    data: Field
    locations: Locations


def as_field(data: Field, name: str) -> Inexact[Values, "..."] | Callable[..., Data]:
    """A function as it is, and anything else as an array."""
    return data if callable(data) else as_numbers(data, name)


def _check_at_nodes(values: Float[np.ndarray, " rows"], name: str, rows: Rows) -> None:
    is_bad = ~np.isfinite(values)
    if is_bad.any():
        mask = np.bincount(rows[is_bad]) > 0
        raise ValueError(
            f"`{name}` is NaN or infinite at {mask.sum()} nodes (rows {first_rows(mask)} of "
            "nodes.points). Give a finite value at each node."
        )


def _check_off_nodes(
    values: Float[np.ndarray, " points"], name: str, points: Float[np.ndarray, "points _"]
) -> None:
    is_bad = ~np.isfinite(values)
    if is_bad.any():
        raise ValueError(
            f"`{name}` is NaN or infinite at {is_bad.sum()} points, such as {points[is_bad][0]}. "
            "It is read between the nodes too, so give a finite value everywhere in the domain."
        )


def _sample_function(function: Callable[..., Data], locations: Locations) -> Float[Values, " _"]:
    name = locations.name
    if argument_count(function) not in (1, None):
        raise ValueError(
            f"The function for `{name}` takes {argument_count(function)} arguments, and must take "
            "one: a point x of shape (d,). In `evolve`, sources and conditions take (t, x)."
        )
    points = locations.points()
    values = at_points(function, name, points)
    if locations.off_nodes is None:
        return verified(values, _check_at_nodes, name, locations.rows)
    return verified(values, _check_off_nodes, name, points)


def _at_rows(array: Float[Values, "..."], locations: Locations) -> Float[Values, " rows"]:
    members = locations.members
    if members is not None and array.shape == members.shape:
        order = np.argsort(members)
        return array[order[np.searchsorted(members, locations.rows, sorter=order)]]
    if array.shape == (len(locations.nodes),):
        return array[locations.rows]
    count = len(locations.nodes if members is None else members)
    raise ValueError(
        f"`{locations.name}` has shape {array.shape}, and there are {count} nodes for it. Give one "
        f"number, an array of shape ({count},), or a function of one point."
    )


def sample(data: Field, locations: Locations) -> Float[Values, " _"]:
    """Finite values at the locations."""
    if callable(data):
        return _sample_function(data, locations)
    data = as_array(data, locations.name)
    is_constant = data.shape in ((), (1,))
    values = data * np.ones(len(locations.rows)) if is_constant else _at_rows(data, locations)
    values = verified(values, _check_at_nodes, locations.name, locations.rows)
    off_nodes = locations.off_nodes
    if off_nodes is None:
        return values
    if is_constant:
        return values[:1] * np.ones(off_nodes.repeats)
    assert off_nodes.interpolate is not None
    return off_nodes.interpolate(values)


def _constant_in_time(values: Float[Values, " points"], t: Number) -> Float[Values, " points"]:
    return values


def _varying_in_time(
    function: PointFunction, points: Float[Values, "points _"], t: Number
) -> Float[Values, " points"]:
    return function(points, jnp.asarray(t, float))


def sample_in_time(data: Field, locations: Locations, timed: bool = True) -> TimeField:
    """Like `sample`, for data that may also be a function of (t, x) if they are `timed`."""
    if not (timed and callable(data)) or argument_count(data) == 1:
        return eqx.Partial(_constant_in_time, sample(data, locations))
    points = locations.points()
    if len(points) == 0:
        return eqx.Partial(_constant_in_time, np.zeros(0))
    if argument_count(data) not in (2, None):
        raise ValueError(
            f"The function for `{locations.name}` takes {argument_count(data)} arguments, and must "
            "take (t, x): a time, and one point of shape (d,)."
        )
    function = PointFunction(data, locations.name, points[0], np.zeros(()))
    if function.in_python is not None and is_traced(points):
        raise ValueError(NEEDS_JAX_ON_MOVED.format(locations.name))
    if function.in_python is not None:
        function(points[:1], np.zeros(()))  # An error in it is clearer here than inside the steps.
    return eqx.Partial(_varying_in_time, function, points)
