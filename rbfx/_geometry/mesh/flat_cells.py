"""Take the cells of no volume out of a mesh, so that the others still meet face to face.

The corners of a flat cell fall into two sets whose convex hulls have a point in common (Radon's
theorem): a corner and the facet or edge that it lies on, or two edges that cross. Once every cell
on either set is split at that point, the flat cell's two sides match, and it can go.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._runtime.types import Points, Rows, Vector
from ..simplices import Simplices, is_flat, jacobians


class Pieces(NamedTuple):
    """Simplices, and the row of the given one that each was cut from."""

    simplices: Int[np.ndarray, "pieces corners"]
    parents: Int[np.ndarray, " pieces"]

    def cut_from(self, rows: Rows) -> Rows:
        """The pieces of these given simplices."""
        return np.flatnonzero(np.isin(self.parents, rows))


class Repaired(NamedTuple):
    """The given points followed by any new ones, the cells, and the outer facets."""

    points: Points
    cells: Pieces
    facets: Pieces


class _RadonPartition(NamedTuple):
    """Two sets of a flat cell's vertices, and the point that their hulls have in common."""

    smaller: Rows
    larger: Rows
    point: Vector


def without_flat_cells(points: Points, cells: Simplices, facets: Simplices) -> Repaired:
    """The same mesh with no flat cell.

    Raises:
        ValueError: If a cell has two corners in one place, or the splitting does not end.
    """
    flat = is_flat(jacobians(points, cells))
    touches_flat = np.isin(cells, cells[flat]).any(axis=1)  # Only these cells can change.
    near = Pieces(cells[touches_flat], np.flatnonzero(touches_flat))
    outer = Pieces(facets, np.arange(len(facets)))
    for _ in range(8 * flat.sum() + 1):
        remaining = near.simplices[flat[near.parents]]  # Pieces of a proper cell are not flat.
        if not len(remaining):
            untouched = Pieces(cells[~touches_flat], np.flatnonzero(~touches_flat))
            return Repaired(points, cells=_joined([untouched, near]), facets=outer)
        partition = _radon_partition(points, remaining[0])
        if len(partition.larger) == 1:
            break
        if len(partition.smaller) == 1:
            vertex = int(partition.smaller[0])
        else:
            vertex = len(points)
            points = np.vstack([points, partition.point])
        near = _split(near, partition, vertex)
        outer = _split(outer, partition, vertex)
    raise ValueError(
        f"The mesh has cells of zero size near {points[cells[flat][0, 0]]} that cannot be taken "
        'out. Mesh it again, or pass form="strong", which needs no cells.'
    )


def _radon_partition(points: Points, cell: Rows) -> _RadonPartition:
    """Solve Σ wᵢ xᵢ = 0 with Σ wᵢ = 0, and divide the vertices by the signs of their weights."""
    edges = points[cell[1:]] - points[cell[0]]
    null_vector = np.linalg.svd(edges).U[:, -1]
    weights = np.append(-null_vector.sum(), null_vector)
    smaller, larger = sorted([weights < -1e-9, weights > 1e-9], key=np.count_nonzero)
    own_weights = np.where(smaller, weights, 0.0)
    point = points[cell[0]] + own_weights[1:] @ edges / own_weights.sum()
    return _RadonPartition(cell[smaller], cell[larger], point)


def _split(pieces: Pieces, partition: _RadonPartition, vertex: int) -> Pieces:
    """Drop the simplices that have both sets, and split those that have one at the vertex."""
    simplices, parents = pieces
    has_smaller = np.isin(simplices, partition.smaller).sum(axis=1) == len(partition.smaller)
    has_larger = np.isin(simplices, partition.larger).sum(axis=1) == len(partition.larger)
    has_neither = ~has_smaller & ~has_larger
    parts = [Pieces(simplices[has_neither], parents[has_neither])]
    for face, rows in (
        (partition.smaller, has_smaller & ~has_larger),
        (partition.larger, has_larger & ~has_smaller),
    ):
        for replaced in face:
            cut = np.where(simplices[rows] == replaced, vertex, simplices[rows])
            parts.append(Pieces(cut, parents[rows]))
    return _joined(parts)


def _joined(parts: list[Pieces]) -> Pieces:
    return Pieces(
        simplices=np.concatenate([part.simplices for part in parts]),
        parents=np.concatenate([part.parents for part in parts]),
    )
