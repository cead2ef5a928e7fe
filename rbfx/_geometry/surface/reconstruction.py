"""Cells for bare points: the Delaunay triangulation, restricted to their surface.

A point's Voronoi cell meets its tangent plane in a polygon, each corner of which gives a triangle
with two neighbours. With dⱼ for the offsets of the neighbours, and tⱼ for their tangential parts,
the polygon is dual to the convex hull of the tⱼ / |dⱼ|². A point across a thin part has a short tⱼ
and a long dⱼ, so it is never on that hull. Each point *votes* for the triangles that it finds.
Nearly all get the votes of all their corners, and `repair` settles the others.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..._runtime.machine import in_parallel
from ..._runtime.types import Indices, Lengths, Mask, Points, Rows
from ..incidence import first_of_each
from ..proximity import in_chunks
from ..simplices import Simplices, row_labels
from ..vectors import norm, unit
from .cells import longest_edges
from .heights import Frames, Offsets, frames_of, local_offsets, principal_axes
from .repair import with_disputed, with_holes_filled, with_orphans

# The neighbours that give a first normal, by the dimension.
_FOR_NORMALS = {2: 3, 3: 12}
# Four points on a circle tie. Random weights of this size, over the squared distance to the
# nearest neighbour, settle that alike for all four.
_TIE_BREAK = 0.02

_Duals: TypeAlias = Float[np.ndarray, "nodes neighbours tangents"]


class _Fans(NamedTuple):
    """The cells that some points vote for, and which of the points have them all round."""

    cells: Simplices
    is_closed: Mask


def _duals(offsets: Offsets, weights: Offsets) -> _Duals:
    powers = norm(offsets[:, 1:]) ** 2 + weights[:, :1, 0] - weights[:, 1:, 0]
    return offsets[:, 1:, :-1] / powers[..., None]


def _segments(stencils: Indices, duals: _Duals) -> _Fans:
    """On a curve, the hull has two ends."""
    rows = np.arange(len(stencils))
    ends = np.stack([duals[..., 0].argmax(axis=1), duals[..., 0].argmin(axis=1)])
    is_beside = duals[rows, ends, 0] * [[1], [-1]] > 0
    cells = np.stack([stencils[[rows, rows], 0], stencils[rows, 1 + ends]], axis=2)
    return _Fans(cells[is_beside], np.asarray(is_beside.all(axis=0)))


def _triangles(stencils: Indices, duals: _Duals, radii: Lengths) -> _Fans:
    """Gift wrapping. A corner of the polygon that is beyond the stencil's radius makes no cell."""
    places = duals[..., 0] + 1j * duals[..., 1]
    first = np.abs(places).argmax(axis=1)
    rows = np.arange(len(places))
    here = first
    heading = 1j * places[rows, here]
    cells = []
    is_closed = np.ones(len(places), bool)
    for _ in range(places.shape[1]):
        start = places[rows, here]
        steps = places[rows] - start[:, None]
        lengths = np.abs(steps)
        cosines = (steps * heading.conj()[:, None]).real / np.where(lengths > 0, lengths, 1.0)
        following = np.where(lengths > 0, cosines, -np.inf).argmax(axis=1)
        heading = places[rows, following] - start
        # An edge of the hull at the distance δ from the origin is a corner at 1 / 2δ.
        is_near = 2 * radii[rows] * (start.conj() * heading).imag > np.abs(heading)
        corners = np.stack([0 * here, 1 + here, 1 + following], axis=1)
        cells.append(stencils[rows[:, None], corners][is_near])
        is_closed[rows] &= is_near
        goes_on = following != first[rows]
        if not goes_on.any():
            break
        rows = rows[goes_on]
        here = following[goes_on]
        heading = heading[goes_on]
    return _Fans(np.concatenate(cells), is_closed)


def _fans(points: Points, stencils: Indices, frames: Frames) -> _Fans:
    gaps = norm(points[stencils[:, 1]] - points)
    weights = _TIE_BREAK * gaps**2 * np.random.default_rng(0).random(len(points))

    def of_rows(rows: Rows) -> _Fans:
        own = stencils[rows]
        offsets = local_offsets(points, own, frames[rows])
        duals = _duals(offsets, weights[own, None])
        if points.shape[1] == 2:
            return _segments(own, duals)
        return _triangles(own, duals, norm(offsets[:, -1]))

    parts = in_parallel(of_rows, in_chunks(np.arange(len(points))))
    return _Fans._make(np.concatenate(fields) for fields in zip(*parts, strict=True))


def reconstructed(points: Points, stencils: Indices, normals: Points | None) -> Simplices:
    """From each point's nearest neighbours, and any normals that are known, of either sign."""
    dimension = points.shape[1]
    if normals is None:
        offsets = points[stencils[:, 1 : _FOR_NORMALS[dimension]]] - points[:, None]
        _, normals = principal_axes(unit(offsets))
    frames = frames_of(normals)
    fans = _fans(points, stencils, frames)
    if not len(fans.cells):
        return fans.cells
    labels = row_labels(fans.cells)
    cells = fans.cells[first_of_each(labels)]
    votes = np.bincount(labels)
    disputed = np.flatnonzero(votes < dimension)
    sizes = longest_edges(points, cells[disputed])
    disputed = disputed[np.lexsort([sizes, -votes[disputed]])]
    cells = with_disputed(points, frames, cells[votes >= dimension], cells[disputed])
    if dimension == 2:
        return cells
    return with_orphans(points, with_holes_filled(points, cells, fans.is_closed))
