"""Point location on a surface: a query stands for the nearest point of the cells."""

import dataclasses

import numpy as np

from ..._geometry.proximity import neighbours_of
from ..._geometry.surface.cells import longest_edges
from ..._geometry.vectors import norm
from ..._runtime.types import Lengths, Mask, Points, Rows
from .elements import Elements
from .lagrange import shape_functions
from .locate import Locator, make_locator

_CANDIDATES = 3
# A point is on the surface if it is within this share of its cell's longest edge.
_MARGIN = 0.25


def _within_cell(reference: Points) -> Points:
    reference = reference.clip(0)
    return reference / reference.sum(axis=1, keepdims=True).clip(1)


@dataclasses.dataclass(frozen=True, eq=False)
class SurfaceLocator(Locator):
    """Newton's steps are here those of Gauss and Newton, which find the foot of the normal."""

    def _distances(self, points: Points, cells: Rows, reference: Points) -> Lengths:
        elements = self.elements
        shapes = shape_functions(_within_cell(reference), elements.degree).values
        feet = (shapes[:, None] @ elements.local_coordinates(elements.connectivity[cells]))[:, 0]
        return norm(points - self.origins[cells] - feet)

    def _best_cells(self, points: Points) -> tuple[Rows, Points]:
        point, cell = self.balls.touching(points, np.zeros(len(points)))
        near = neighbours_of(self.centroids, points, min(_CANDIDATES, len(self.origins))).rows
        point = np.append(point, np.arange(len(points)).repeat(near.shape[1]))
        cell = np.append(cell, near)
        reference = self._reference_coordinates(points[point], cell)
        order = np.lexsort((self._distances(points[point], cell, reference), point))
        best = order[np.flatnonzero(np.diff(point[order], prepend=-1))]
        return cell[best], _within_cell(reference[best])

    def _is_outside(self, points: Points, cells: Rows, reference: Points) -> Mask:
        sizes = longest_edges(self.elements.points, self.elements.mesh.cells[cells])
        return ~(self._distances(points, cells, reference) <= _MARGIN * sizes)


def make_surface_locator(elements: Elements) -> SurfaceLocator:
    return SurfaceLocator(**vars(make_locator(elements)))
