"""The inside of a closed surface of triangles, as a domain.

A point is inside if a ray from it crosses the surface an odd number of times. That does not depend
on which way the triangles face, and so also finds their outward normals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from ..._runtime.types import Mask, Points, Rows, Vector
from ..edges import edge_keys, half_edges
from ..incidence import first_of_each
from ..proximity import clusters
from ..simplices import Corners, Simplices
from ..triangles import Triangles
from ..vectors import format_point, norm
from .brep import OUTSIDE, Sides
from .domain import AbstractDomain

_REPAIR = "Export one closed solid again, or repair it in a mesh editor."


class SurfaceError(ValueError):
    """Some triangles do not bound a solid."""


class ClosedSurface(AbstractDomain):
    """What some triangles enclose. They may face either way, and bound cavities or several bodies.

    Files may have triangles of no area. Those stay in `faces`, because they close the surface, but
    are left out of `triangles`, and take the normal and the name of a neighbour.

    Args:
        corners: The three corners of each triangle.
        label: Gives the boundary names of some triangles, from their rows, centres and normals.

    Attributes:
        twin: For half-edge 3f + k of the faces, the other half-edge between the same vertices.
        normals: The outward normal of each face.
        triangle_of: Each face's row in `triangles`, or with no area, that of its neighbour.

    Raises:
        SurfaceError: If the surface is open, crosses or touches itself, or encloses nothing.
    """

    vertices: Points
    faces: Int[np.ndarray, "faces 3"]
    twin: Rows
    normals: Float[np.ndarray, "faces 3"]
    triangle_of: Int[np.ndarray, " faces"]
    names: Shaped[np.ndarray, " faces"]
    triangles: Triangles

    def __init__(
        self,
        corners: Float[np.ndarray, "_ 3 3"],
        label: Callable[[Rows, Points, Points], list[str]],
    ) -> None:
        welded = _weld(corners)
        self.vertices = welded.vertices
        self.faces = welded.faces
        ends = half_edges(self.faces)
        pairs = np.argsort(edge_keys(ends)).reshape(-1, 2)
        self.twin = np.empty(self.faces.size, np.int64)
        self.twin[pairs] = pairs[:, ::-1]

        corners = self.vertices[self.faces]
        tolerance = 1e-12 * np.ptp(self.vertices, axis=0).max() + 1e-15 * np.abs(corners).max()
        substitutes = _faces_with_area(corners, self.twin, resolution(self.vertices))
        proper, self.triangle_of = np.unique(substitutes, return_inverse=True)
        self.triangles = Triangles(corners[proper], float(tolerance))
        _check_uncrossed(self.triangles, self.vertices, ends[pairs[:, 0]])

        normals = _outward_normals(self.triangles)
        names = label(welded.given_rows[proper], corners[proper].mean(axis=1), normals)
        self.normals = normals[self.triangle_of]
        self.names = np.array(names)[self.triangle_of]

    @property
    def has_patches(self) -> bool:
        return False

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        return self.triangles.lower.copy(), self.triangles.upper.copy()

    @property
    def tolerance(self) -> float:
        return self.triangles.tolerance

    def inside(self, points: Points) -> Mask:
        return self.triangles.enclose(points)

    def closure(self, points: Points) -> Mask:
        found = self.inside(points)
        found[~found] = self.triangles.touch(points[~found], 2 * self.tolerance)
        return found

    @property
    def rows_with_area(self) -> Rows:
        """The faces that are in `triangles` themselves."""
        corners = self.vertices[self.faces]
        return np.flatnonzero(
            (corners == self.triangles.corners[self.triangle_of]).all(axis=(1, 2))
        )

    def sides(self) -> Sides:
        """Those of each face."""
        return np.tile([0, OUTSIDE], (len(self.faces), 1))

    def primitives(self) -> list[AbstractDomain]:
        return []

    def moved_rigidly(self, rotation: Float[np.ndarray, "3 3"], shift: Vector) -> "ClosedSurface":
        corners = self.vertices[self.faces] @ rotation + shift
        return ClosedSurface(corners, lambda rows, *_: list(self.names[rows]))


def resolution(vertices: Points) -> float:
    """How far the seven digits of a file may have moved these points."""
    return float(1e-6 * min(np.abs(vertices).max(), 100 * np.ptp(vertices, axis=0).max()))


class _Welded(NamedTuple):
    """Triangles over common vertices, and the row of each among those that were given."""

    vertices: Points
    faces: Int[np.ndarray, "faces 3"]
    given_rows: Int[np.ndarray, " faces"]


def _weld(corners: Corners) -> _Welded:
    """Join corners into vertices, so that every edge has exactly two triangles.

    Corners are joined where they are equal; or if that leaves gaps, where they are equal within
    the file's resolution.
    """
    vertices, vertex = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    faces = vertex.reshape(-1, 3)
    welded = _weld_within(vertices, faces, 0.0)
    fault = _manifold_fault(welded)
    if fault is not None:
        welded = _weld_within(vertices, faces, resolution(vertices))
        fault = _manifold_fault(welded)
    if fault is not None:
        raise SurfaceError(f"The surface {fault}. {_REPAIR}")
    return welded


def _weld_within(vertices: Points, faces: Simplices, reach: float) -> _Welded:
    """Join vertices within reach, and drop the triangles that then repeat or collapse."""
    cluster = clusters(vertices, reach)
    faces = first_of_each(cluster)[cluster][faces]
    _, distinct = np.unique(np.sort(faces), axis=0, return_index=True)
    rows = np.sort(distinct)
    rows = rows[(faces[rows] != np.roll(faces[rows], 1, axis=1)).all(axis=1)]
    if not len(rows):
        raise SurfaceError(f"The surface has no area. {_REPAIR}")
    used, faces = np.unique(faces[rows], return_inverse=True)
    return _Welded(vertices[used], faces.reshape(-1, 3), given_rows=rows)


def _manifold_fault(welded: _Welded) -> str | None:
    """What is wrong, and where, unless every edge has two triangles."""
    ends = half_edges(welded.faces)
    _, first, counts = np.unique(edge_keys(ends), return_index=True, return_counts=True)
    if (counts == 2).all():
        return None
    if (counts == 1).any():
        bad = counts == 1
        fault = f"is open: {bad.sum()} edges belong to one triangle only"
    else:
        bad = counts > 2
        fault = f"touches itself: {bad.sum()} edges belong to more than two triangles"
    place = welded.vertices[ends[first[np.argmax(bad)]]].mean(axis=0)
    return f"{fault}, as at {format_point(place)}"


def _faces_with_area(corners: Corners, twin: Rows, rounding: float) -> Rows:
    """Each face; or if its corners are in line, the first other one across its longest edge."""
    faces = np.arange(len(corners))
    edges = np.roll(corners, -1, axis=1) - corners
    lengths = norm(edges)
    heights = norm(np.cross(edges[:, 0], edges[:, 1])) / lengths.max(axis=1)
    flat = heights < 1e-4 * np.minimum(rounding, lengths.max(axis=1))
    across = twin[3 * faces + lengths.argmax(axis=1)] // 3
    substitutes = np.where(flat, across, faces)
    for _ in range(len(corners).bit_length()):  # Each pass doubles the length of chain followed.
        substitutes = substitutes[substitutes]
    if flat[substitutes].any():
        place = format_point(corners[np.argmax(flat[substitutes])].mean(axis=0))
        raise SurfaceError(f"The surface folds onto itself at {place}. {_REPAIR}")
    return substitutes


def _check_uncrossed(triangles: Triangles, vertices: Points, edges: Simplices) -> None:
    starts, ends = vertices[edges.T]
    edge, triangle = triangles.crossings(starts, ends, margin=resolution(vertices))
    if len(edge):
        middle = vertices[edges[edge[:1]]].mean(axis=1)
        place = triangles.closest(triangle[:1], middle).points[0]
        raise SurfaceError(
            f"The surface crosses itself near {format_point(place)}. If it has bodies that "
            f"overlap, unite them first. {_REPAIR}"
        )


def _outward_normals(triangles: Triangles) -> Points:
    centres = triangles.corners.mean(axis=1)
    step = 8 * triangles.tolerance * triangles.normals
    solid_behind = triangles.enclose(centres - step)
    solid_in_front = triangles.enclose(centres + step)
    separates_nothing = solid_behind == solid_in_front
    if separates_nothing.any():
        place = format_point(centres[np.argmax(separates_nothing)])
        raise SurfaceError(
            f"The surface lies on itself at {place}. If it has bodies that touch, unite them "
            f"first. {_REPAIR}"
        )
    return np.where(solid_behind[:, None], triangles.normals, -triangles.normals)
