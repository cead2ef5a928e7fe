"""The inside of a closed surface of triangles, as a domain."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int, Shaped

from ..._runtime.types import Mask, Points, Rows, Vector
from ..mesh.delaunay import edge_keys
from ..nodes.spacing import format_point
from ..proximity import clusters
from ..triangles import Triangles, half_edges
from .patches import Patch, norm
from .shapes import AbstractDomain

_REPAIR = "Export one closed solid again, or repair it in a mesh editor."


class SurfaceError(ValueError):
    """Some triangles do not bound a solid."""


class ClosedSurface(AbstractDomain):
    """What some triangles enclose. They may face either way, and bound cavities or several bodies.

    Args:
        corners: The three corners of each triangle.
        label: Gives the boundary names of some triangles, from their rows, centres and normals.

    Attributes:
        twin: For row 3t + k, edge k of triangle t, the row of the same edge in the next triangle.
        normals: Outward. A triangle with no area has that of its `host`.
        host: Each triangle's row in `triangles`, or with no area, that of one beside it.

    Raises:
        SurfaceError: If the surface is open, crosses or touches itself, or encloses nothing.
    """

    vertices: Points
    faces: Int[np.ndarray, "triangles 3"]
    twin: Rows
    normals: Points
    host: Rows
    names: Shaped[np.ndarray, " triangles"]
    triangles: Triangles
    combines: ClassVar[bool] = False

    def __init__(
        self,
        corners: Float[np.ndarray, "_ 3 3"],
        label: Callable[[Rows, Points, Points], list[str]],
    ) -> None:
        self.vertices, self.faces, rows = _joined(corners)
        self.twin = np.empty(self.faces.size, np.int64)
        pairs = np.argsort(edge_keys(half_edges(self.faces))).reshape(-1, 2)
        self.twin[pairs] = pairs[:, ::-1]
        corners = self.vertices[self.faces]
        tolerance = float(
            1e-12 * np.ptp(self.vertices, axis=0).max() + 1e-15 * np.abs(corners).max()
        )
        host = _hosts(corners, self.twin, resolution(self.vertices))
        real, self.host = np.unique(host, return_inverse=True)
        self.triangles = Triangles(corners[real], tolerance)
        _check_uncrossed(self.triangles, self.vertices, half_edges(self.faces)[pairs[:, 0]])
        outward = _outward_normals(self.triangles)
        self.normals = outward[self.host]
        self.names = np.array(label(rows[real], corners[real].mean(axis=1), outward))[self.host]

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

    def shapes(self) -> list[list[Patch]]:
        return []


def resolution(vertices: Points) -> float:
    """How far the seven digits of a file may have moved these points."""
    return float(1e-6 * min(np.abs(vertices).max(), 100 * np.ptp(vertices, axis=0).max()))


def _joined(corners: np.ndarray) -> tuple[Points, np.ndarray, Rows]:
    """Vertices, triangles that have two at each edge, and which of the given ones those are.

    Corners are joined where they are equal, or if that leaves gaps, where only rounding parts them.
    """
    vertices, vertex = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    counts, place = np.zeros(0), vertices[0]
    for reach in (0.0, resolution(vertices)):
        _, first, label = np.unique(
            clusters(vertices, reach), return_index=True, return_inverse=True
        )
        faces = first[label][vertex].reshape(-1, 3)
        rows = np.sort(np.unique(np.sort(faces), axis=0, return_index=True)[1])
        rows = rows[(faces[rows] != np.roll(faces[rows], 1, axis=1)).all(axis=1)]
        if not len(rows):
            raise SurfaceError(f"The surface has no area. {_REPAIR}")
        ends = half_edges(faces[rows])
        _, edge, counts = np.unique(edge_keys(ends), return_index=True, return_counts=True)
        if (counts == 2).all():
            used, faces = np.unique(faces[rows], return_inverse=True)
            return vertices[used], faces.reshape(-1, 3), rows
        place = vertices[ends[edge[np.argmax(counts == 1 if 1 in counts else counts != 2)]]].mean(
            axis=0
        )
    fault = (
        f"is open: {np.sum(counts == 1)} edges belong to one triangle only"
        if 1 in counts
        else f"touches itself: {np.sum(counts > 2)} edges belong to more than two triangles"
    )
    raise SurfaceError(f"The surface {fault}, as at {format_point(place)}. {_REPAIR}")


def _hosts(corners: np.ndarray, twin: Rows, rounding: float) -> Rows:
    """Each triangle; or if its corners are in line, the first other one across its longest edge."""
    edges = np.roll(corners, -1, axis=1) - corners
    rows, lengths = np.arange(len(corners)), norm(edges)
    heights = norm(np.cross(edges[:, 0], edges[:, 1])) / lengths.max(axis=1)
    flat = heights < 1e-4 * np.minimum(rounding, lengths.max(axis=1))
    host = np.where(flat, twin[3 * rows + lengths.argmax(axis=1)] // 3, rows)
    for _ in range(len(corners).bit_length()):
        host = host[host]
    if flat[host].any():
        place = format_point(corners[np.argmax(flat[host])].mean(axis=0))
        raise SurfaceError(f"The surface folds onto itself at {place}. {_REPAIR}")
    return host


def _check_uncrossed(triangles: Triangles, vertices: Points, edges: np.ndarray) -> None:
    row, triangle = triangles.crossings(*vertices[edges.T], margin=resolution(vertices))
    if len(row):
        place = triangles.closest(triangle[:1], vertices[edges[row[:1]]].mean(axis=1))[0][0]
        raise SurfaceError(
            f"The surface crosses itself near {format_point(place)}. If it holds bodies that "
            f"overlap, unite them first. {_REPAIR}"
        )


def _outward_normals(triangles: Triangles) -> Points:
    centres, step = triangles.corners.mean(axis=1), 8 * triangles.tolerance * triangles.normals
    signs = 1.0 * triangles.enclose(centres - step) - triangles.enclose(centres + step)
    if not signs.all():
        raise SurfaceError(
            f"The surface lies on itself at {format_point(centres[np.argmin(np.abs(signs))])}. If "
            f"it holds bodies that touch, unite them first. {_REPAIR}"
        )
    return signs[:, None] * triangles.normals
