"""The flat faces among the surfaces on which a signal jumps.

A cell that holds a corner of an inclusion has no edge through that corner, so splitting edges at
jumps alone would blunt it. Cutting along each face's whole plane, a little past its edge, does not.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._geometry.edges import edges_of
from ..._geometry.mesh.mesh import Mesh
from ..._geometry.simplices import Simplices
from ..._geometry.vectors import dot, norm
from ..._runtime.types import Lengths, Mask, Points, Vector
from .signals import Signal
from .simplices import along_edges, sagittas_of
from .survey import JUMP, SNAP, scattered

# Further faces are cut like curved ones.
_MOST_PLANES = 32
_SECTION_PROBES = 32


class Plane(NamedTuple):
    """A point of it, its unit normal, and the distance within which a vertex lies on it."""

    origin: Vector
    normal: Vector
    tolerance: float

    def heights(self, points: Float[np.ndarray, "*points dimension"]) -> Float[np.ndarray, "..."]:
        return (points - self.origin) @ self.normal

    def holds(self, points: Float[np.ndarray, "*points dimension"]) -> Bool[np.ndarray, "..."]:
        return np.abs(self.heights(points)) <= self.tolerance

    def sides(self, points: Points) -> Float[np.ndarray, " _"]:
        """1 above it, −1 below, and 0 on it."""
        return np.sign(self.heights(points)) * ~self.holds(points)

    def crossings(
        self, mesh: Mesh, ends: Int[np.ndarray, "edges 2"]
    ) -> Float[np.ndarray, " edges"]:
        """The fraction of the way at which each edge, taken as a parabola, crosses it."""
        start, end = self.heights(mesh.points[ends]).T
        bulge = 4 * sagittas_of(mesh, ends) @ self.normal
        slope = end - start + bulge
        root = np.sqrt(slope**2 + 4 * bulge * start)
        return -2 * start / (slope + np.sign(end - start) * root)

    def meets_jump(self, signal: Signal, mesh: Mesh, simplices: Simplices, normals: Points) -> Mask:
        """Whether the signal jumps across the plane anywhere in its section of each simplex."""
        edges = edges_of(simplices)
        is_crossed = self.sides(mesh.points)[edges].prod(axis=2) < 0
        ends = edges[is_crossed]
        starts = mesh.points[ends[:, 0]]
        chords = mesh.points[ends[:, 1]] - starts
        t = self.crossings(mesh, ends)[:, None]
        crossings = np.zeros((*is_crossed.shape, len(self.origin)))
        crossings[is_crossed] = along_edges(starts, chords, sagittas_of(mesh, ends), t)[:, 0]

        # The section is the convex hull of those crossings, and of the vertices on the plane.
        rows = np.flatnonzero(is_crossed.any(axis=1))
        if not len(rows):
            return np.zeros(len(simplices), bool)
        corners = mesh.points[simplices[rows]]
        hull = np.concatenate([crossings[rows], corners], axis=1) - self.origin
        is_in_hull = np.hstack([is_crossed[rows], self.holds(corners)])
        weights = is_in_hull[:, None] * scattered(_SECTION_PROBES, hull.shape[1]) ** 6
        offsets = weights @ hull / weights.sum(axis=2, keepdims=True)
        probes = self.origin + offsets - (offsets @ self.normal)[..., None] * self.normal
        above = signal(probes + self.tolerance * self.normal, normals[rows])
        below = signal(probes - self.tolerance * self.normal, normals[rows])
        jumps = np.abs(above - below) > JUMP * np.maximum(np.abs(above), np.abs(below))
        return np.isin(np.arange(len(simplices)), rows[jumps.any(axis=(1, 2))])


def find_planes(
    points: Points, normals: Points, sizes: Lengths, rank: int
) -> list[tuple[Plane, Mask]]:
    """The planes that several points of a jump share with their normals, each with those points.

    The points must spread in `rank` directions, since a cylinder has one normal along a line too.
    """
    labels = np.unique(normals.round(2) + 0.0, axis=0, return_inverse=True)[1].ravel()
    counts = np.bincount(labels)[labels]
    is_open = counts > rank
    planes = []
    for _ in range(4 * _MOST_PLANES):
        if not is_open.any() or len(planes) == _MOST_PLANES:
            break
        seed = np.argmax(counts * is_open)
        offsets = points - points[seed]
        members = is_open & (norm(normals - normals[seed]) < 3 * SNAP)
        members &= np.abs(dot(offsets, normals[seed])) < SNAP * (sizes[seed] + norm(offsets) / 3)
        is_open &= ~members
        origin = points[members].mean(axis=0)
        spreads, axes = np.linalg.svd(points[members] - origin, full_matrices=False)[1:]
        if members.sum() <= rank or spreads[rank - 1] < 0.1 * sizes[seed]:
            continue
        # The points are known far better than the normals.
        normal = normals[seed] - axes[:rank].T @ (axes[:rank] @ normals[seed])
        plane = Plane(origin, normal / norm(normal), SNAP * float(sizes[members].min()))
        if plane.holds(points[members]).all():
            planes.append((plane, members))
    return planes
