"""The Delaunay cells of some points, with no ties and no flat cells on their hull."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.spatial import Delaunay

from ..._runtime.types import Points, Rows
from ..proximity import build_tree, neighbours_of
from .insertion import with_inserted

_FINEST = 1e-5  # Qhull squares coordinates, and so confuses points much closer than this.
# A generic shear parts points that share a sphere, as on a lattice, and leaves planes flat.
_SHEAR = np.eye(3) + 1e-3 * np.sqrt([[2.0, 3.0, 5.0], [0.0, 0.1, 7.0], [0.0, 0.0, 11.0]])


class Tessellation(NamedTuple):
    """Cells over the given points and a few far ones, which come last.

    Attributes:
        cells: Rows of `points`, in rising order.
        across: The cell opposite each corner, or -1.
    """

    points: Points
    cells: Int[np.ndarray, "cells corners"]
    across: Int[np.ndarray, "cells corners"]

    def facets(self, cell: Rows, corner: Rows) -> Int[np.ndarray, "_ dimension"]:
        """The facet opposite a corner of each cell."""
        others = np.arange(self.points.shape[1])
        return self.cells[cell[:, None], others + (others >= corner[:, None])]


def tessellate(points: Points) -> Tessellation:
    """Delaunay cells. A point that rounding cannot tell from its neighbours is in none."""
    dimension = points.shape[1]
    centre, size = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0).max()
    far = np.array(list(itertools.product((-1.0, 1.0), repeat=dimension)))
    far *= 1 + 0.1 * np.sqrt(np.arange(len(far)))[:, None]
    scaled = np.vstack([(points - centre) / size, far])
    scaled = scaled @ _SHEAR[:dimension, :dimension]
    tree = build_tree(scaled)
    close = neighbours_of(tree, scaled, 2)[0][:, 1] < _FINEST
    found = Delaunay(scaled[~close], qhull_options="Qbb Qc Q12")
    cells, across = np.flatnonzero(~close)[found.simplices], found.neighbors.astype(np.int64)
    if close.any():
        cells, across = with_inserted(scaled, cells, across, tree.indices[close[tree.indices]])
    order = np.argsort(cells, axis=1)
    cells, across = (np.take_along_axis(rows, order, axis=1) for rows in (cells, across))
    return Tessellation(np.vstack([points, centre + size * far]), cells, across)


def edges_of(simplices: Int[np.ndarray, "_ corners"]) -> Int[np.ndarray, "_ edges 2"]:
    """The pairs of corners of each simplex."""
    return simplices[:, list(itertools.combinations(range(simplices.shape[1]), 2))]


def edge_keys(ends: Int[np.ndarray, "... 2"]) -> Int[np.ndarray, "..."]:
    """One number for each edge, whichever way it runs."""
    one, other = ends[..., 0], ends[..., 1]
    return np.minimum(one, other) << 32 | np.maximum(one, other)


def edge_ends(keys: Rows) -> Int[np.ndarray, "_ 2"]:
    """The edges that `edge_keys` numbered."""
    return np.stack(np.divmod(keys, 1 << 32), axis=1)


def find_edges(
    among: Int[np.ndarray, "_ 2"], ends: Int[np.ndarray, "... 2"]
) -> Int[np.ndarray, "..."]:
    """The row of `among` that holds each edge, or -1."""
    keys, wanted = np.r_[edge_keys(among), np.iinfo(np.int64).max], edge_keys(ends)
    order = np.argsort(keys)
    rows = order[np.searchsorted(keys, wanted, sorter=order)]
    return np.where(keys[rows] == wanted, rows, -1)
