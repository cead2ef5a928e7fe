"""Reading the elements' polynomials anywhere: the cell of each point, and its place there."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ..._geometry.domains.patches import norm
from ..._geometry.proximity import Balls, build_tree
from ..._runtime.host import on_host
from ..._runtime.tracing import is_traced, namespace
from ..._runtime.types import Points, Values
from .elements import Elements
from .lagrange import shape_jets

# A point outside the cells is drawn in until no barycentric coordinate is below minus this.
_REACH = 0.25
_BATCH = 2**14


def _least(place: Values) -> Values:
    """The least barycentric coordinate, which is negative outside the cell."""
    return namespace(place).minimum(place.min(axis=-1), 1 - place.sum(axis=-1))


def _inverted(maps: Float[Values, "points dimension dimension"]) -> Values:
    """By cofactors, since two batched LAPACK calls at once can deadlock XLA."""
    xp, size = namespace(maps), maps.shape[-1]
    if size < 3:
        cofactors = (
            maps[:, ::-1, ::-1] * np.array([[1.0, -1.0], [-1.0, 1.0]])
            if size == 2
            else 1 + 0 * maps
        )
    else:
        cofactors = xp.cross(maps[:, [1, 2, 0]], maps[:, [2, 0, 1]])
    return cofactors.swapaxes(1, 2) / (maps[:, 0] * cofactors[:, 0]).sum(axis=1)[:, None, None]


def _nearer(elements: Elements, offsets: Values, target: Values, place: Values) -> Values:
    """One Newton step toward the place that a cell's map takes to `target`."""
    jets = shape_jets(place, elements.degree) @ offsets
    return place + ((target - jets[:, 0])[:, None] @ _inverted(jets[:, 1:]))[:, 0]


def _drawn_in(place: np.ndarray) -> np.ndarray:
    centre = 1 / (place.shape[1] + 1)
    excess = (centre - _least(place)) / (centre + _REACH)
    return np.where(excess[:, None] > 1, centre + (place - centre) / excess.clip(1)[:, None], place)


@dataclasses.dataclass(frozen=True, eq=False)
class Locator:
    """Finds the cell that a point is deepest in, or else least outside."""

    elements: Elements
    balls: Balls
    tree: KDTree
    origins: Points
    inverse: Float[np.ndarray, "cells dimension dimension"]

    @property
    def nbytes(self) -> int:
        return self.elements.nbytes + 8 * self.origins.nbytes

    def _find(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        row, cell = self.balls.touching(points, np.zeros(len(points)))
        lost = np.flatnonzero(np.bincount(row, minlength=len(points)) == 0)
        row, cell = np.append(row, lost), np.append(cell, self.tree.query(points[lost])[1])
        target = points[row] - self.origins[cell]
        place, dofs = (target[:, None] @ self.inverse[cell])[:, 0], self.elements.dofs
        near = np.flatnonzero(_least(place) > -1)
        near = near[self.elements.bends[dofs[cell[near]]].any(axis=(1, 2))]
        offsets, found = self.elements.offsets(dofs[cell[near]]), place[near]
        for _ in range(8 if len(near) else 0):
            found = _nearer(self.elements, offsets, target[near], _drawn_in(np.asarray(found)))
        place[near] = np.where(np.isfinite(found), found, place[near])
        order = np.lexsort((-_least(place), row))
        best = order[np.flatnonzero(np.diff(row[order], prepend=-1))]
        return cell[best].astype(np.int32), place[best]

    def __call__(self, query: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's cell and its place there, and whether it had to be drawn in."""
        points = query.reshape(-1, query.shape[-1])
        parts = map(self._find, np.array_split(points, 1 + len(points) // _BATCH))
        cell, place = map(np.concatenate, zip(*parts, strict=True))
        shape = query.shape[:-1]
        outside = np.reshape(_least(place) < -_REACH, shape)
        return cell.reshape(shape), _drawn_in(place).reshape(query.shape), outside


def make_locator(elements: Elements) -> Locator:
    corners = elements.points[np.sort(elements.background.cells, axis=1)]
    centres, inverse = corners.mean(axis=1), np.linalg.inv(corners[:, 1:] - corners[:, :1])
    bulges = norm(elements.bends)[elements.dofs].max(axis=1)
    radii = 1.001 * norm(corners - centres[:, None]).max(axis=1) + 2 * bulges
    return Locator(elements, Balls(centres, radii), build_tree(centres), corners[:, 0], inverse)


def jets_at(
    locator: Locator, points: Float[Values, "points dimension"]
) -> tuple[
    Int[Values, " points"], Int[Values, "points shapes"], Float[Values, "points jets shapes"]
]:
    """Each point's cell, its dofs, and their weights in the value and the gradient there."""
    elements, xp, count = locator.elements, namespace(points), len(points)
    results = ((count,), np.int32), (points.shape, np.float64), ((count,), np.bool_)
    shapes = tuple(jax.ShapeDtypeStruct(*result) for result in results)
    cell, place, outside = on_host(locator, shapes, points, vmap_method="expand_dims")
    dofs = namespace(cell).asarray(elements.dofs)[cell]
    offsets = elements.offsets(dofs)
    if is_traced(points):  # The place is right already. Two steps give it three derivatives too.
        origins = xp.asarray(locator.origins)[cell]
        own = (shape_jets(place, elements.degree)[:, :1] @ offsets)[:, 0]
        target = xp.where(outside[:, None], own, points - origins)
        place = _nearer(elements, offsets, target, _nearer(elements, offsets, target, place))
    jets = shape_jets(place, elements.degree)
    slopes = _inverted(jets[:, 1:] @ offsets) @ jets[:, 1:]
    return cell, dofs, xp.concatenate([jets[:, :1], slopes], axis=1)
