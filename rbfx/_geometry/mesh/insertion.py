"""Add points to Delaunay cells one at a time, by Bowyer and Watson's method.

Each test is made in coordinates about the new point, so it is as sharp at any scale.
"""

from collections import Counter

import numpy as np

from ..._runtime.types import Points, Rows
from ..domains.patches import norm, unit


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
    lifted = np.c_[norm(offsets), unit(offsets)]
    return bool(np.linalg.det(lifted) * _orientation(offsets) > 0)


def _cavity(points: Points, cells: list, across: list, point: np.ndarray) -> tuple[list, list]:
    """The cells that a point replaces, and each (cell, corner, next cell) at their rim.

    There are none if rounding leaves no cavity whose whole rim the point sees.
    """
    cavity = [_holder(points, cells, across, len(cells) - 1, point)]
    for cell in cavity:
        for other in across[cell]:
            if other >= 0 and other not in cavity and _encircles(points[cells[other]] - point):
                cavity.append(other)
    while cavity:
        rim = [
            (c, k, other)
            for c in cavity
            for k, other in enumerate(across[c])
            if other not in cavity
        ]
        hidden = {c for c, k, _ in rim if not _sees(points[cells[c]] - point, k)}
        if not hidden:
            facets = [frozenset(cells[c]) - {cells[c][k]} for c, k, _ in rim]
            ridges = Counter(facet - {vertex} for facet in facets for vertex in facet)
            return (cavity, rim) if set(ridges.values()) == {2} else ([], [])
        cavity = [cell for cell in cavity if cell not in hidden]
    return [], []


def _sees(offsets: Points, corner: int) -> bool:
    """Whether the origin is on a corner's side of the facet opposite."""
    moved = offsets * (np.arange(len(offsets)) != corner)[:, None]
    return bool(_orientation(moved) * _orientation(offsets) > 0)


def with_inserted(
    points: Points, simplices: np.ndarray, neighbours: np.ndarray, fresh: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """The cells, and the cell opposite each corner, once they also use the fresh points."""
    cells, across, gone = simplices.tolist(), neighbours.tolist(), set()
    for vertex in fresh.tolist():
        cavity, rim = _cavity(points, cells, across, points[vertex])
        gone.update(cavity)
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
