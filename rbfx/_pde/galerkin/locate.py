"""Point location: the cell that holds a point x, and the ξ that the cell's map takes to x.

On a curved cell, Newton's method inverts the map.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from ..._geometry.matrices import inverses
from ..._geometry.proximity import Balls, build_tree, neighbours_of
from ..._geometry.vectors import norm
from ..._runtime.host import on_host
from ..._runtime.tracing import detached, is_traced, namespace
from ..._runtime.types import Mask, Points, Rows, Values
from ..collocation.membership import MARGIN
from .elements import Elements
from .lagrange import shape_functions

# A point is drawn in until no barycentric coordinate is below minus this. That keeps Newton's
# method near the cell, and the shape functions finite however far away the point is.
_EXTRAPOLATION = 0.25
_NEWTON_STEPS = 8
_NEAREST = 4
# Coordinates are clipped to this, beyond which their fourth powers overflow.
FAR = 1e75
# Points that are located at once.
_BATCH = 2**14


class Location(NamedTuple):
    """Each point's cell, its reference coordinates there, and whether it is outside the mesh."""

    cell: Int[Values, " *points"]
    reference: Float[Values, "*points reference"]
    outside: Bool[Values, " *points"]


class PointBasis(NamedTuple):
    """Each point's cell, that cell's Lagrange points, and their shape functions at the point."""

    cell: Int[Values, " points"]
    connectivity: Int[Values, "points shapes"]
    values: Float[Values, "points shapes"]
    gradients: Float[Values, "points dimension shapes"]
    outside: Bool[Values, " points"]


def _depth(reference: Float[np.ndarray, "points reference"]) -> Float[np.ndarray, " points"]:
    """The least barycentric coordinate, which is negative outside the cell."""
    return functools.reduce(np.minimum, reference.T, 1 - reference @ np.ones(reference.shape[1]))


def _drawn_in(reference: Points) -> Points:
    """Points that are too far outside their cell, moved toward its centroid."""
    centroid = 1 / (reference.shape[1] + 1)
    excess = ((centroid - _depth(reference)) / (centroid + _EXTRAPOLATION))[:, None]
    return np.where(excess > 1, centroid + (reference - centroid) / excess.clip(1), reference)


def _newton_step(
    coordinates: Float[Values, "points shapes dimension"],
    degree: int,
    target: Float[Values, "points dimension"],
    reference: Float[Values, "points reference"],
) -> Float[Values, "points reference"]:
    """One step toward the ξ with x(ξ) = target, in each cell's local coordinates."""
    shapes = shape_functions(reference, degree)
    residual = target[:, None] - shapes.values[:, None] @ coordinates
    return reference + (residual @ inverses(shapes.gradients @ coordinates))[:, 0]


@dataclasses.dataclass(frozen=True, eq=False)
class Locator:
    """Finds the cell that a point is deepest in, or else least outside.

    Attributes:
        balls, centroids: A ball around each cell, and a tree of their centres.
        origins, inverse_maps: Each cell's first vertex, and ∂ξ/∂x as if it were straight.
    """

    elements: Elements
    balls: Balls
    centroids: KDTree
    origins: Float[np.ndarray, "cells dimension"]
    inverse_maps: Float[np.ndarray, "cells dimension reference"]
    is_curved: Bool[np.ndarray, " cells"]

    @property
    def nbytes(self) -> int:
        return self.elements.nbytes + 8 * self.origins.nbytes

    def _reference_coordinates(self, points: Points, cells: Rows) -> Points:
        """Of each point, in the cell that is paired with it."""
        elements = self.elements
        target = points - self.origins[cells]
        reference = (target[:, None] @ self.inverse_maps[cells])[:, 0]
        near = np.flatnonzero(_depth(reference) > -1)
        curved = near[self.is_curved[cells[near]]]
        if len(curved):
            coordinates = elements.local_coordinates(elements.connectivity[cells[curved]])
            found = reference[curved]
            moving = np.arange(len(curved))
            for _ in range(_NEWTON_STEPS):
                start = _drawn_in(found[moving])
                own = target[curved[moving]]
                found[moving] = _newton_step(coordinates[moving], elements.degree, own, start)
                # After so small a step the next would be rounding.
                moving = moving[np.abs(found[moving] - start).max(axis=1) > 1e-8]
            reference[curved] = np.where(np.isfinite(found), found, reference[curved])
        return reference

    def _best_cells(self, points: Points) -> tuple[Rows, Points]:
        """Each point's cell, and its reference coordinates there.

        Most points are well inside one of the few cells whose centroids are nearest.
        """
        near = neighbours_of(self.centroids, points, _NEAREST).rows
        offsets = points[:, None] - self.origins[near]
        as_straight = np.einsum("pni,pnij->pnj", offsets, self.inverse_maps[near])
        depths = _depth(as_straight.reshape(-1, points.shape[1])).reshape(near.shape)
        cell = near[np.arange(len(near)), depths.argmax(axis=1)]
        reference = self._reference_coordinates(points, cell)
        others = np.flatnonzero(~(_depth(reference) > 0))
        if len(others):
            cell[others], reference[others] = self._deepest_cells(points[others])
        return cell, reference

    def _deepest_cells(self, points: Points) -> tuple[Rows, Points]:
        point, cell = self.balls.touching(points, np.zeros(len(points)))
        in_no_ball = np.flatnonzero(np.bincount(point, minlength=len(points)) == 0)
        point = np.append(point, in_no_ball)
        cell = np.append(cell, self.centroids.query(points[in_no_ball])[1])
        reference = self._reference_coordinates(points[point], cell)
        deepest_first = np.lexsort((-_depth(reference), point))
        best = deepest_first[np.flatnonzero(np.diff(point[deepest_first], prepend=-1))]
        return cell[best], reference[best]

    def _is_outside(self, points: Points, cells: Rows, reference: Points) -> Mask:
        """Whether each point is beyond a facet by over a margin of its cell's shortest edge."""
        depth = _depth(reference)
        outside = depth < -1
        rows = np.flatnonzero((depth < 0) & ~outside)
        if len(rows) == 0:
            return outside
        slopes = self.inverse_maps[cells[rows]]
        slopes = np.concatenate([slopes, -slopes.sum(axis=2, keepdims=True)], axis=2)
        barycentric = np.column_stack([reference[rows], 1 - reference[rows].sum(axis=1)])
        distances = (-barycentric / np.linalg.norm(slopes, axis=1)).max(axis=1)
        corners = self.elements.points[self.elements.mesh.cells[cells[rows]]]
        first, second = np.triu_indices(corners.shape[1], 1)
        shortest_edges = norm(corners[:, first] - corners[:, second]).min(axis=1)
        outside[rows] = distances > MARGIN * shortest_edges
        return outside

    def __call__(self, query: Float[np.ndarray, "*points dimension"]) -> Location:
        points = query.reshape(-1, query.shape[-1]).clip(-FAR, FAR)
        cell = np.empty(len(points), np.int32)
        reference = np.empty((len(points), self.elements.cell_dimension))
        for start in range(0, len(points), _BATCH):
            rows = slice(start, start + _BATCH)
            cell[rows], reference[rows] = self._best_cells(points[rows])
        return Location(
            cell=cell.reshape(query.shape[:-1]),
            reference=_drawn_in(reference).reshape(*query.shape[:-1], reference.shape[1]),
            outside=self._is_outside(points, cell, reference).reshape(query.shape[:-1]),
        )


def make_locator(elements: Elements) -> Locator:
    corners = elements.points[np.sort(elements.mesh.cells, axis=1)]
    centroids = corners.mean(axis=1)
    bulges = norm(elements.displacements)[elements.connectivity].max(axis=1)
    radii = 1.001 * norm(corners - centroids[:, None]).max(axis=1) + 2 * bulges
    return Locator(
        elements=elements,
        balls=Balls(centroids, radii),
        centroids=build_tree(centroids),
        origins=corners[:, 0],
        inverse_maps=np.asarray(inverses(corners[:, 1:] - corners[:, :1])),
        is_curved=bulges > 0,
    )


class TracedLocator(NamedTuple):
    """For elements whose points are traced. The host makes a `Locator` when they get values."""

    elements: Elements
    unmoved: Elements


def _locate_moved(unmoved: Elements, at: Points, displacements: Points, query: Points) -> Location:
    moved = dataclasses.replace(unmoved, points=np.array(at), displacements=np.array(displacements))
    return make_locator(moved)(query)


def _with_derivatives(
    degree: int,
    offsets: Float[Array, "points dimension"],
    reference: Float[Values, "points reference"],
    coordinates: Float[Values, "points shapes dimension"],
) -> Float[Values, "points reference"]:
    """ξ is right already. Two Newton steps make its first three derivatives right too."""
    position = (shape_functions(reference, degree).values[:, None] @ coordinates)[:, 0]
    target = detached(position) + (offsets - jax.lax.stop_gradient(offsets))
    for _ in range(2):
        reference = _newton_step(coordinates, degree, target, reference)
    return reference


def locate(locator: Locator | TracedLocator, points: Float[Values, "points dimension"]) -> Location:
    """The locator's result, for concrete or traced points."""
    result_type: Any = jax.ShapeDtypeStruct
    result_types = Location(
        cell=result_type(points.shape[:1], np.int32),
        reference=result_type((len(points), locator.elements.cell_dimension), np.float64),
        outside=result_type(points.shape[:1], np.bool_),
    )
    if isinstance(locator, Locator):
        return on_host(locator, result_types, points, vmap_method="expand_dims")
    geometry = locator.elements.points, locator.elements.displacements
    return on_host(_locate_moved, result_types, locator.unmoved, *geometry, points)


def basis_at(
    locator: Locator | TracedLocator, points: Float[Values, "points dimension"]
) -> PointBasis:
    """The shape functions at any points, with their gradients in x."""
    elements = locator.elements
    location = locate(locator, points)
    connectivity = namespace(location.cell).asarray(elements.connectivity)[location.cell]
    coordinates = elements.local_coordinates(connectivity)
    reference = location.reference
    if is_traced(points, elements.points):
        offsets = jnp.asarray(points)
        if isinstance(locator, TracedLocator):
            offsets = offsets - elements.points[connectivity[:, 0]]
        reference = _with_derivatives(elements.degree, offsets, reference, coordinates)
    shapes = shape_functions(reference, elements.degree)
    gradients = inverses(shapes.gradients @ coordinates) @ shapes.gradients
    return PointBasis(location.cell, connectivity, shapes.values, gradients, location.outside)
