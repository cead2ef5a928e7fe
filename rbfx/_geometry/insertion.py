"""Add points to Delaunay cells one at a time, by Bowyer and Watson's method.

Each test is made in coordinates about the new point, so it is as sharp at any scale.
"""

import numpy as np

from .._types import Points, Rows
from .patches import dot, norm


def _holder(points: Points, cells: list, across: list, cell: int, point: np.ndarray) -> int:
    """Walk from a cell to the one that holds a point."""
    for _ in cells:
        offsets = points[cells[cell]] - point
        minors = np.linalg.det([np.delete(offsets, k, axis=0) for k in range(len(offsets))])
        minors *= (-1.0) ** np.arange(len(offsets)) * _orientation(offsets)
        beyond = int(np.argmin(minors))
        if minors[beyond] >= -1e-9 * minors.max() or across[cell][beyond] < 0:
            break
        cell = across[cell][beyond]
    return cell


def _orientation(offsets: Points) -> float:
    """The sign of a simplex's volume, taken from its corner nearest the origin for accuracy."""
    first = int(np.argmin(norm(offsets)))
    return (-1) ** first * np.sign(
        np.linalg.det(np.delete(offsets, first, axis=0) - offsets[first])
    )


def _encircles(offsets: Points) -> bool:
    """Whether the origin is inside the sphere through some corners."""
    lifted = np.c_[dot(offsets, offsets), offsets] / norm(offsets)[:, None]
    return bool(np.linalg.det(lifted) * _orientation(offsets) > 0)


def with_inserted(
    points: Points, simplices: np.ndarray, neighbours: np.ndarray, fresh: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """The cells, and the cell opposite each corner, once they also use the fresh points."""
    cells, across, gone = simplices.tolist(), neighbours.tolist(), set()
    for vertex in fresh.tolist():
        point = points[vertex]
        cavity = [_holder(points, cells, across, len(cells) - 1, point)]
        if norm(points[cells[cavity[0]]] - point).min() < 1e-15:
            continue
        gone.add(cavity[0])
        for cell in cavity:
            for other in across[cell]:
                if other >= 0 and other not in gone and _encircles(points[cells[other]] - point):
                    gone.add(other)
                    cavity.append(other)
        rim = [
            (cell, k, other)
            for cell in cavity
            for k, other in enumerate(across[cell])
            if other not in gone
        ]
        waiting: dict[frozenset, tuple[int, int]] = {}
        for cell, corner, other in rim:
            new, corners = len(cells), [*cells[cell][:corner], *cells[cell][corner + 1 :], vertex]
            cells.append(corners)
            across.append([-1] * (len(corners) - 1) + [other])
            if other >= 0:
                across[other][across[other].index(cell)] = new
            for k in range(len(corners) - 1):
                mate, side = waiting.setdefault(frozenset(corners) - {corners[k]}, (new, k))
                if mate != new:
                    across[new][k], across[mate][side] = mate, new
    kept = ~np.isin(np.arange(len(cells)), list(gone))
    return np.array(cells)[kept], np.r_[np.cumsum(kept) - 1, -1][np.array(across)[kept]]
