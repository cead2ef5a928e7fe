"""The rows that one part of an interpolant is fitted to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._runtime.tracing import detached, is_traced, take
from .._runtime.types import Mask, Points, Rows, Values
from .replicates import centroids, coincident, leaders, number_groups, sites


class Readings(NamedTuple):
    """Points in the frame, with real columns of values and positive weights."""

    points: Points
    columns: Float[Values, "_ columns"]
    weights: Float[Values, " _"]

    def among(self, is_used: Mask) -> "Readings":
        return take(self, np.flatnonzero(is_used))


class Distinct(NamedTuple):
    """Readings of which none merely lists another again.

    Attributes:
        node: Each one's node. Those at one point share it.
        original: For each reading that was given, its row here.
    """

    readings: Readings
    node: Rows
    original: Rows


def without_copies(readings: Readings) -> Distinct:
    """A *copy* has the site and the values of an earlier row. Traced values show none."""
    node = coincident(readings.points)
    columns = detached(readings.columns)
    if is_traced(columns):
        return Distinct(readings, node, np.arange(len(node)))
    site = sites(centroids(readings.points, node))[node]
    shared = np.flatnonzero(np.bincount(site)[site] > 1)
    keys = np.column_stack([site[shared], np.asarray(columns)[shared] + 0.0])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    earliest = np.arange(len(node))
    earliest[shared] = shared[first[group.ravel()]]
    original = number_groups(earliest)
    rows = leaders(original)
    return Distinct(take(readings, rows), number_groups(node[rows]), original)
