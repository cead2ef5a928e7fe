"""Simple polygons. A point is inside if a ray from it crosses an odd number of edges."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._runtime.cache import snapshot
from ..._runtime.checks import Data, as_array, as_points, first_rows
from ..._runtime.tracing import detached, is_traced, known, namespace
from ..._runtime.types import Lengths, Mask, Points, Rows, Values, Vector
from ..names import Names, boundary_names
from ..proximity import expand_ranges, touching_pairs
from ..vectors import dot, norm, perpendicular, unit
from .domain import AbstractDomain
from .patches import Patch, lengths_and_directions

_BATCH = 2**20  # Pairs of an edge and a point that are in memory at once.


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

    vertices: Float[Values, "vertices 2"]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, vertices: Data, *, names: Names = None) -> None:
        given = as_array(vertices, "vertices")
        # Under jit the vertices cannot be checked, and a last one is not compared with the first.
        is_known = not is_traced(detached(given))
        points = as_points(known(given, 0.0), "vertices")
        tolerance = 1e-14 * np.ptp(points, axis=0).max() + 1e-15 * np.abs(points).max()
        closed = is_known and len(points) > 3 and norm(points[-1] - points[0]) <= tolerance
        count = len(points) - bool(closed)
        if points.shape[1] != 2 or count < 3:
            raise ValueError(
                f"`vertices` has shape {points.shape}. A polygon needs at least three vertices in "
                "the plane, one a row: shape (M, 2)."
            )
        self.vertices = given[:count] if is_traced(given) else snapshot(points[:count])
        self.names = boundary_names(names, [f"edge{i}" for i in range(count)], "edges")
        if is_known:
            _check_simple(points[:count], float(tolerance))

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        vertices = known(self.vertices, np.nan)
        return vertices.min(axis=0), vertices.max(axis=0)

    def inside(self, points: Points) -> Mask:
        # The rays run to the right. Sorting the points by height pairs each edge with only those
        # that it spans.
        starts = np.asarray(self.vertices)
        ends = np.roll(starts, -1, axis=0)
        x0, y0 = starts.T
        dx, dy = (ends - starts).T
        order = np.argsort(points[:, 1])
        x, y = points[order].T
        first = np.searchsorted(y, np.minimum(starts[:, 1], ends[:, 1]))
        last = np.searchsorted(y, np.maximum(starts[:, 1], ends[:, 1]))
        crossings = np.zeros(len(points), np.int64)
        for edges in _batches(last - first):
            slot, row = expand_ranges(first[edges], last[edges])
            edge = edges[slot]
            orientation = (y[row] - y0[edge]) * dx[edge] - (x[row] - x0[edge]) * dy[edge]
            to_the_right = orientation * dy[edge] > 0
            crossings += np.bincount(order[row[to_the_right]], minlength=len(points))
        return crossings % 2 == 1

    def patches(self) -> Patch:
        xp = namespace(self)
        starts = self.vertices
        ends = xp.roll(starts, -1, axis=0)
        _, directions = lengths_and_directions(ends - starts)
        normals = directions[:, ::-1] * np.array([1.0, -1.0])
        basis = xp.stack([ends - starts, 0 * starts], axis=1)
        return Patch.planes(self.names, starts, normals, ends, basis)


def _batches(costs: Rows) -> list[Rows]:
    """Consecutive rows in groups that each cost about `_BATCH` at most."""
    group = np.cumsum(costs) // _BATCH
    return np.split(np.arange(len(costs)), np.flatnonzero(np.diff(group)) + 1)


class _Edges:
    """The edges of a polygon, with predicates that allow for rounding."""

    def __init__(self, vertices: Points, tolerance: float) -> None:
        self.starts = vertices
        self.ends = np.roll(vertices, -1, axis=0)
        self.lengths = norm(self.ends - self.starts)
        self.directions = unit(self.ends - self.starts)
        self.tolerance = tolerance

    def heights(self, edge: Rows, points: Points) -> Lengths:
        """The signed distance of each point from the line of its edge."""
        return dot(points - self.starts[edge], perpendicular(self.directions[edge]))

    def touch(self, edge: Rows, points: Points) -> Mask:
        """Whether each point lies on its edge."""
        along = dot(points - self.starts[edge], self.directions[edge])
        spanned = (along >= -self.tolerance) & (along <= self.lengths[edge] + self.tolerance)
        return spanned & (np.abs(self.heights(edge, points)) <= self.tolerance)

    def separate_ends(self, edge: Rows, other: Rows) -> Mask:
        """Whether the line of each edge runs between the ends of the other."""
        start = self.heights(edge, self.starts[other])
        end = self.heights(edge, self.ends[other])
        one_below = np.minimum(start, end) < -self.tolerance
        one_above = np.maximum(start, end) > self.tolerance
        return one_below & one_above


def _check_simple(vertices: Points, tolerance: float) -> None:
    """Raise if edges meet anywhere but at the vertex between two that follow each other."""
    edges = _Edges(vertices, tolerance)
    repeated = edges.lengths <= tolerance
    if repeated.any():
        raise ValueError(
            f"The polygon repeats vertices (rows {first_rows(repeated)} equal the next "
            "row). Remove the repeats."
        )
    i, j = touching_pairs((edges.starts + edges.ends) / 2, edges.lengths / 2 + 2 * tolerance)
    cross = edges.separate_ends(i, j) & edges.separate_ends(j, i)
    is_own_end = (j == i) | (j == (i + 1) % len(vertices))
    bad = cross | (edges.touch(i, vertices[j]) & ~is_own_end)
    if bad.any():
        pairs = np.unique(np.sort([i[bad], j[bad]], axis=0).T, axis=0)
        listed = "; ".join(f"{a} and {b}" for a, b in pairs[:3])
        raise ValueError(
            f"The polygon crosses or touches itself (edges {listed}), or has no area. List the "
            "vertices in order around it, give a slit some width, and subtract holes with `-`."
        )
