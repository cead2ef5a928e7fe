"""The times that steps of varying size must respect, so that they miss no jump and no pulse."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._runtime.compiling import Effort, compiled
from ..._runtime.host import verified
from ..._runtime.tracing import detached, in_numpy, is_traced, namespace
from ..._runtime.types import Values
from ..panels import Source, find_splits, find_switches, if_smooth, is_rough, motion_of

INTERVALS = 64
"""The equal parts of the duration in which the loads are searched."""
# The switches that a first search has room for, which is all that a traced one has; and a second.
_ROOMS = (2**8, 2**16)


class Breaks(NamedTuple):
    """Rising times, padded with infinity.

    Attributes:
        stops: The last time before each jump or kink of the data.
        edges: Those of panels on which Gauss's rule integrates the data.
    """

    stops: Float[Values, " stops"]
    edges: Float[Values, " edges"]


NO_BREAKS = Breaks(stops=np.zeros(0), edges=np.zeros(0))


class _Found(NamedTuple):
    """The two sides of each switch, which of those are stops, and the panels."""

    before: Float[Values, " switches"]
    after: Float[Values, " switches"]
    is_stop: Bool[Values, " switches"]
    edges: Float[Values, " edges"]
    has_room: Bool[Values, ""]


def _search(source: Source, room: int, levels: Float[Array, " levels"]) -> _Found:
    switches = find_switches(source, levels, room)
    splits = find_splits(source, levels, switches, 4 * room)
    before, after, total, *_ = switches
    is_stop = (jnp.arange(room) < total) & is_rough(source, before, after)
    edges = jnp.concatenate([levels, before, splits.points])
    edges = jnp.sort(jnp.where(edges < levels[-1], edges, jnp.inf))
    return _Found(before, after, is_stop, edges, total <= room)


def _check_room(_: object, has_room: Bool[np.ndarray, ""]) -> None:
    if not has_room:
        raise ValueError(
            "A load switches too often for the steps to stop each time. Give its mean over many "
            "periods, give a number of `steps`, or keep its data out of `jit` and `vmap`."
        )


def find_breaks(source: Source, duration: Float[Values, ""]) -> Breaks:
    """A stop moves with the data, so a gradient sees when a load is switched."""
    fixed = detached(source)
    levels = detached(duration) * np.linspace(0, 1, INTERVALS + 1)
    if not is_traced(fixed, levels) and if_smooth(fixed, np.asarray(levels)) is not None:
        return NO_BREAKS._replace(edges=levels[:-1])

    found = compiled(_search, fixed, _ROOMS[0], effort=Effort.SMALL_PROBLEM)(levels)
    if not is_traced(found) and not found.has_room:
        found = compiled(_search, fixed, _ROOMS[1], effort=Effort.SMALL_PROBLEM)(levels)
    found = in_numpy(found)
    stops = found.before + motion_of(source, found.before, found.after)
    xp = namespace(stops, found)
    stops = xp.where(found.is_stop, stops, np.inf)
    edges = verified(found.edges, _check_room, found.has_room)
    return Breaks(stops[xp.argsort(detached(stops))], edges)
