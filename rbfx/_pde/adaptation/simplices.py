"""Cells or facets with their curved edges, as the map from barycentric coordinates λ to x."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._geometry.edges import corner_pairs, edges_of, find_edges
from ..._geometry.mesh.mesh import Mesh
from ..._geometry.simplices import Simplices
from ..._geometry.vectors import norm
from ..._runtime.cache import read_only
from ..._runtime.types import Points, Rows
from ..galerkin.curved_cells import THINNEST, arc_offsets
from ..galerkin.elements import Elements
from ..galerkin.lagrange import lattice


def sagittas_of(mesh: Mesh, ends: Int[np.ndarray, "*edges 2"]) -> Float[np.ndarray, "..."]:
    """The step from the middle of each edge's chord to the middle of the edge."""
    sagittas = mesh.middles - mesh.points[mesh.arcs].mean(axis=1)
    return np.pad(sagittas, ((0, 1), (0, 0)))[find_edges(mesh.arcs, ends)]


def along_edges(
    starts: Points, chords: Points, sagittas: Points, t: Float[np.ndarray, "edges points"]
) -> Float[np.ndarray, "edges points dimension"]:
    """The points at these fractions of the way. None may be exactly 0 or 1."""
    points = starts[:, None] + t[..., None] * chords[:, None]
    arcs = np.flatnonzero(sagittas.any(axis=1))
    each = np.repeat(arcs, t.shape[1])
    s = t[arcs].ravel()
    offsets = (s * (1 - s))[:, None] * arc_offsets(chords[each], sagittas[each], s)
    points[arcs] += offsets.reshape(len(arcs), *points.shape[1:])
    return points


class CurvedSimplices(NamedTuple):
    """The corners of some cells or facets, and the sagittas of their edges."""

    corners: Float[np.ndarray, "simplices corners dimension"]
    sagittas: Float[np.ndarray, "simplices edges dimension"]

    @property
    def measures(self) -> Float[np.ndarray, " simplices"]:
        """In proportion to their volumes, or areas."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        if edges.shape[1] == edges.shape[2]:
            return np.abs(np.linalg.det(edges))
        return np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))

    @property
    def flattening(self) -> Float[np.ndarray, " simplices"]:
        """About how much each cell's arcs sweep, as `measures`, if they are flattened not to fold.

        That is half the volume under its largest arc. At a corner, where a cell is thinnest, an
        arc's tangent is its chord plus four sagittas.
        """
        count = self.corners.shape[1]
        chords = self.corners[:, None] - self.corners[:, :, None]
        tangents = chords.copy()
        i, j = corner_pairs(count).T
        tangents[:, i, j] += 4 * self.sagittas
        tangents[:, j, i] += 4 * self.sagittas
        shape = -1, count, count - 1, count - 1
        others = ~np.eye(count, dtype=bool)
        curved, straight = (np.linalg.det(x[:, others].reshape(shape)) for x in (tangents, chords))
        is_thin = (curved / straight).min(axis=1) < 2 * THINNEST
        bulges = norm(self.sagittas) * norm(chords[:, i, j]) ** (count - 2)
        return is_thin * bulges.max(axis=1) * 2 / 3

    def displacements(self, rows: Rows, barycentric: Float[np.ndarray, "rows corners"]) -> Points:
        """x(λ) less the same on the straight simplex, as in `curved_cells`."""
        total = np.zeros((len(rows), self.corners.shape[2]))
        for edge, (i, j) in enumerate(corner_pairs(self.corners.shape[1])):
            blend = barycentric[:, i] * barycentric[:, j]
            moved = np.flatnonzero(self.sagittas[rows, edge].any(axis=1) & (blend > 0))
            own = rows[moved]
            t = (1 + barycentric[moved, j] - barycentric[moved, i]) / 2
            chords = self.corners[own, j] - self.corners[own, i]
            total[moved] += blend[moved, None] * arc_offsets(chords, self.sagittas[own, edge], t)
        return total

    def points(
        self, barycentric: Float[np.ndarray, "points corners"]
    ) -> Float[np.ndarray, "simplices points dimension"]:
        """x(λ) at the same λ in each, with a parabola for each arc."""
        points = barycentric @ self.corners
        curved = np.flatnonzero(self.sagittas.any(axis=(1, 2)))
        blends = 4 * barycentric[:, corner_pairs(self.corners.shape[1])].prod(axis=2)
        points[curved] += blends @ self.sagittas[curved]
        return points


def curved_simplices(mesh: Mesh, simplices: Simplices) -> CurvedSimplices:
    return CurvedSimplices(mesh.points[simplices], sagittas_of(mesh, edges_of(simplices)))


def read_on_arcs(elements: Elements, coarse_count: int) -> Elements:
    """Elements whose added cells read data where their arcs lie, even if those were flattened.

    A sliver that was straightened so as not to fold would otherwise reach across its jump.
    """
    mesh = elements.mesh
    is_curved = np.asarray(elements.displacements.any(axis=1))
    rows = np.flatnonzero(
        is_curved[elements.connectivity].any(axis=1) & (mesh.cells.max(axis=1) >= coarse_count)
    )
    curved = curved_simplices(mesh, np.sort(mesh.cells[rows], axis=1))
    corners = np.eye(elements.dimension + 1)
    points = elements.points.copy()
    for shape, parents in enumerate(lattice(elements.degree, elements.dimension)):
        barycentric = corners[parents].mean(axis=0)
        displacements = curved.displacements(
            np.arange(len(rows)), np.tile(barycentric, (len(rows), 1))
        )
        points[elements.connectivity[rows, shape]] = barycentric @ curved.corners + displacements
    return dataclasses.replace(elements, points=read_only(points))
