"""Simple polygons, convex or not."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._runtime.checks import Data, as_points, first_rows
from ..._runtime.types import Mask, Points, Vector
from ..proximity import Balls, batches, expand
from .patches import Patch, dot, norm, unit
from .shapes import AbstractDomain, Names, boundary_names


class Polygon(AbstractDomain):
    """A polygon in the plane, convex or not, with its vertices in either direction.

    Args:
        vertices: Its corners in order, shape `(M, 2)`. A last vertex that repeats the first is
            dropped.
        names: A name for each edge, or one for all. Edge i runs from vertex i to vertex i + 1, and
            is `edge{i}` by default. Edges of equal name form one boundary.

    Raises:
        ValueError: If the polygon has fewer than three vertices, or crosses or touches itself.

    Examples:
        >>> ell = rbfx.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
        >>> ell.contains([[0.5, 1.5], [1.5, 1.5]])
        array([ True, False])
    """

    vertices: Float[np.ndarray, "vertices 2"]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, vertices: Data, *, names: Names = None) -> None:
        points = as_points(vertices, "vertices")
        tolerance = 1e-14 * np.ptp(points, axis=0).max() + 1e-15 * np.abs(points).max()
        closed = len(points) > 3 and norm(points[-1] - points[0]) <= tolerance
        self.vertices = np.array(points[:-1] if closed else points)
        if self.vertices.shape[1] != 2 or len(self.vertices) < 3:
            raise ValueError(
                f"`vertices` has shape {points.shape}. A polygon needs at least three vertices in "
                "the plane, one a row: shape (M, 2)."
            )
        self.vertices.flags.writeable = False
        self.names = boundary_names(names, [f"edge{i}" for i in range(len(self.vertices))], "edges")
        _check_simple(self.vertices, float(tolerance))

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        return self.vertices.min(axis=0), self.vertices.max(axis=0)

    def inside(self, points: Points) -> Mask:
        # Count the edges to the right of each point. Sorting by height pairs each edge with only
        # the points that it spans.
        start, end = self.vertices, np.roll(self.vertices, -1, axis=0)
        order = np.argsort(points[:, 1])
        x, y = points[order].T
        first, last = np.searchsorted(y, np.sort([start[:, 1], end[:, 1]], axis=0))
        crossings = np.zeros(len(points), np.int64)
        for edges in batches(last - first):
            edge, row = expand(first[edges], last[edges])
            (x0, y0), (dx, dy) = start[edges].T, (end - start)[edges].T
            turn = (y[row] - y0[edge]) * dx[edge] - (x[row] - x0[edge]) * dy[edge]
            crossings += np.bincount(order[row[turn * dy[edge] > 0]], minlength=len(points))
        return crossings % 2 == 1

    def shapes(self) -> list[list[Patch]]:
        start, end = self.vertices, np.roll(self.vertices, -1, axis=0)
        normals = unit(end - start)[:, ::-1] * [1.0, -1.0]
        lower, upper = np.minimum(start, end), np.maximum(start, end)
        fields = self.names, start, normals, [0.0] * len(start), lower, upper
        return [[Patch(*edge) for edge in zip(*fields, strict=True)]]


def _check_simple(start: Points, tolerance: float) -> None:
    end = np.roll(start, -1, axis=0)
    lengths, along = norm(end - start), unit(end - start)
    if (lengths <= tolerance).any():
        raise ValueError(
            f"The polygon repeats vertices (rows {first_rows(lengths <= tolerance)} equal the next "
            "row). Remove the repeats."
        )

    def height(edge: np.ndarray, points: np.ndarray) -> np.ndarray:
        return dot(points - start[edge], along[edge, ::-1] * [-1.0, 1.0])

    def touches(edge: np.ndarray, points: np.ndarray) -> np.ndarray:
        reach = dot(points - start[edge], along[edge])
        spanned = (reach >= -tolerance) & (reach <= lengths[edge] + tolerance)
        return spanned & (np.abs(height(edge, points)) <= tolerance)

    def straddles(edge: np.ndarray, other: np.ndarray) -> np.ndarray:
        low, high = np.sort([height(edge, start[other]), height(edge, end[other])], axis=0)
        return (low < -tolerance) & (high > tolerance)

    centres, radii = (start + end) / 2, lengths / 2 + 2 * tolerance
    i, j = Balls(centres, radii).touching(centres, radii)
    foreign = (j != i) & (j != (i + 1) % len(start))  # Vertex j is not an end of edge i.
    bad = (straddles(i, j) & straddles(j, i)) | (foreign & touches(i, start[j]))
    if bad.any():
        pairs = np.unique(np.sort([i[bad], j[bad]], axis=0).T, axis=0)
        listed = "; ".join(f"{a} and {b}" for a, b in pairs[:3])
        raise ValueError(
            f"The polygon crosses or touches itself (edges {listed}), or has no area. List the "
            "vertices in order around it, give a slit some width, and subtract holes with `-`."
        )
