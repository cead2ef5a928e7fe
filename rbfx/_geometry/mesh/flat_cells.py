"""Takes the cells of no volume out of a mesh, so that the others still meet face to face.

The corners of a flat cell fall into two sets whose hulls share a point (Radon's theorem): a corner
and the facet or edge that it lies on, or two edges that cross. Once every cell on either set is
split at that point, the flat cell's two sides match, and it can go.
"""

from typing import TypeAlias

import numpy as np

from ..._runtime.types import Points, Rows
from ..simplices import is_flat, spokes_of

Descendants: TypeAlias = tuple[np.ndarray, Rows]
"""Simplices, and the row of the one that each was cut from."""


def without_flat_cells(
    points: Points, cells: np.ndarray, facets: np.ndarray
) -> tuple[Points, Descendants, Descendants]:
    """The points, followed by any new ones, and then the cells and the outer facets."""
    flat = is_flat(spokes_of(points, cells))
    # Only cells that touch a flat one can change.
    near = np.isin(cells, cells[flat]).any(axis=1)
    solid, outer = (cells[near], np.flatnonzero(near)), (facets, np.arange(len(facets)))
    for _ in range(8 * flat.sum() + 1):
        suspects = solid[0][flat[solid[1]]]  # The pieces of a cell that has volume have volume.
        if not len(suspects):
            kept = np.flatnonzero(~near)
            return points, (np.vstack([cells[kept], solid[0]]), np.r_[kept, solid[1]]), outer
        cell = suspects[0]
        edges = spokes_of(points, cell[None])[0]
        weights = np.linalg.svd(edges)[0][:, -1]
        weights = np.r_[-weights.sum(), weights]  # They sum the corners to zero.
        above, below = weights > 1e-9, weights < -1e-9
        few, many = (above, below) if above.sum() < below.sum() else (below, above)
        if many.sum() == 1:
            break
        vertex = int(cell[few][0]) if few.sum() == 1 else len(points)
        if few.sum() > 1:
            crossing = points[cell[0]] + weights[1:] * few[1:] @ edges / weights[few].sum()
            points = np.vstack([points, crossing])
        solid, outer = (_split_at(part, cell[few], cell[many], vertex) for part in (solid, outer))
    raise ValueError(
        f"The mesh has cells of zero size near {points[cells[flat][0, 0]]} that cannot be taken "
        'out. Mesh it again, or pass form="strong", which needs no cells.'
    )


def _split_at(part: Descendants, few: Rows, many: Rows, vertex: int) -> Descendants:
    """Drop the simplices that hold both sets, and split those that hold one at the vertex."""
    simplices, origins = part
    on_few, on_many = (np.isin(simplices, s).sum(axis=1) == len(s) for s in (few, many))
    pieces = [(simplices[~on_few & ~on_many], origins[~on_few & ~on_many])]
    for corners, rows in ((few, on_few & ~on_many), (many, on_many & ~on_few)):
        cut = simplices[rows]
        pieces += [(np.where(cut == corner, vertex, cut), origins[rows]) for corner in corners]
    simplices, origins = map(np.concatenate, zip(*pieces, strict=True))
    return simplices, origins
