"""Where segments leave a domain and enter it again.

Only the parts of a boundary that are not on its convex hull can be in the way of a segment between
two of its points. Those are the *obstacles*: patches, or flat facets.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..box_tree import BoxTree
from ..proximity import Balls
from ..simplices import Corners, in_simplex
from ..vectors import dot, norm, unit
from .patches import Patch
from .shape_brep import ShapeBRep

LEAVING = 1
ENTERING = -1
# A segment is searched for a revolved patch at this many steps.
_STEPS = 16


class Crossings(NamedTuple):
    """The segments that cross their obstacle, how far from their start, and the outward normal."""

    rows: Int[np.ndarray, " crossings"]
    distances: Float[np.ndarray, " crossings"]
    normals: Float[np.ndarray, "crossings dimension"]


class AbstractObstacles(abc.ABC):
    """Obstacles, with two indices for finding them. Methods pair `obstacle[i]` with row i.

    Attributes:
        balls: They cover the obstacles, for a quick first look.
        normals: The outward normal in each ball.
        boxes: Obstacle j lies in box j.
        contains: Says which points lie in the domain or on its boundary.
        tolerance: The distance below which rounding cannot tell two positions apart.
    """

    balls: Balls
    normals: Points
    boxes: BoxTree
    contains: Callable[[Points], Mask]
    tolerance: float

    @abc.abstractmethod
    def may_enter(self, obstacle: Rows, origins: Points) -> Mask:
        """Whether a ray from each origin could come into the domain through its obstacle."""

    @abc.abstractmethod
    def crossings(self, obstacle: Rows, a: Points, b: Points, sense: int) -> Crossings:
        """The segments from a to b that are `LEAVING` or `ENTERING` through their obstacle."""


def _rising_through_zero(start: Lengths, end: Lengths, tolerance: float) -> tuple[Rows, Lengths]:
    """The rows in which a linear function rises through zero, and at what fraction of the way."""
    start = np.where(np.abs(start) <= tolerance, 0.0, start)
    end = np.where(np.abs(end) <= tolerance, 0.0, end)
    rows = np.flatnonzero((start <= 0) & (end >= 0) & (start < end))
    return rows, start[rows] / (start[rows] - end[rows])


class FacetObstacles(AbstractObstacles):
    """Flat facets, of a mesh's boundary or of a closed surface.

    Args:
        corners, facet_normals: The facets and their outward normals.
        balls, normals, contains, tolerance: As in `AbstractObstacles`.
    """

    def __init__(
        self,
        corners: Corners,
        facet_normals: Points,
        *,
        balls: Balls,
        normals: Points,
        contains: Callable[[Points], Mask],
        tolerance: float,
    ) -> None:
        self.balls = balls
        self.normals = normals
        self.boxes = BoxTree(corners.min(axis=1), corners.max(axis=1), tolerance)
        self.contains = contains
        self.tolerance = tolerance
        self.origins = corners[:, 0]
        self.facet_normals = facet_normals
        frames = np.concatenate([corners[:, 1:] - corners[:, :1], facet_normals[:, None]], axis=1)
        self.barycentric_gradients = np.linalg.inv(frames)[..., :-1]

    def _heights(self, facet: Rows, points: Points) -> Lengths:
        return dot(points - self.origins[facet], self.facet_normals[facet])

    def may_enter(self, obstacle: Rows, origins: Points) -> Mask:
        return self._heights(obstacle, origins) > self.tolerance

    def crossings(self, obstacle: Rows, a: Points, b: Points, sense: int) -> Crossings:
        start = sense * self._heights(obstacle, a)
        end = sense * self._heights(obstacle, b)
        rows, fractions = _rising_through_zero(start, end, self.tolerance)
        facet = obstacle[rows]
        steps = fractions[:, None] * (b[rows] - a[rows])
        offsets = a[rows] - self.origins[facet] + steps
        hit = in_simplex(self.barycentric_gradients[facet], offsets, self.tolerance)
        return Crossings(rows[hit], norm(steps[hit]), self.facet_normals[facet[hit]])


class PatchObstacles(AbstractObstacles):
    """The exact patches of combined shapes, covered by balls about the nodes on them.

    A patch that faces outward in one place and inward in another is two obstacles.

    Args:
        brep: The boundary.
        patch, points, sizes, normals: Each node's patch, position, spacing and outward normal.

    Attributes:
        patches, signs: The patch of each obstacle, and ±1 to point its normal outward.
    """

    def __init__(
        self, brep: ShapeBRep, patch: Rows, points: Points, sizes: Lengths, normals: Points
    ) -> None:
        self.balls = Balls(points, sizes)
        self.normals = normals
        self.contains = brep.domain.closure
        self.tolerance = 4 * brep.tolerance

        faces_outward = dot(normals, brep.patches.take(patch).normals(points)) > 0
        keys, obstacle = np.unique(2 * patch + np.where(faces_outward, 1, 0), return_inverse=True)
        self.patches = brep.patches.take(keys // 2)
        self.signs = np.where(keys % 2 == 1, 1.0, -1.0)

        lower = np.full((len(keys), points.shape[1]), np.inf)
        upper = np.full((len(keys), points.shape[1]), -np.inf)
        np.minimum.at(lower, obstacle, points - sizes[:, None])
        np.maximum.at(upper, obstacle, points + sizes[:, None])
        lower = np.maximum(lower, self.patches.lower)
        upper = np.minimum(upper, self.patches.upper)
        self.boxes = BoxTree(lower, upper, self.tolerance)

    def may_enter(self, obstacle: Rows, origins: Points) -> Mask:
        patches = self.patches.take(obstacle)
        in_front = self.signs[obstacle] * patches.heights(origins) > self.tolerance
        return patches.is_curved | in_front

    def crossings(self, obstacle: Rows, a: Points, b: Points, sense: int) -> Crossings:
        distances = self._distances_to_crossing(obstacle, a, b, sense)
        rows = np.flatnonzero(~np.isnan(distances))
        distances = distances[rows]
        patches = self.patches.take(obstacle[rows])
        points = patches.project(a[rows] + distances[:, None] * unit(b[rows] - a[rows]))
        normals = self.signs[obstacle[rows], None] * patches.normals(points)
        # The patch may be cut away there. It counts with the domain behind it and none in front.
        step = 2 * self.tolerance * normals
        hit = patches.covers(points, self.tolerance)
        hit[hit] = self.contains(points[hit] - step[hit])
        hit[hit] = ~self.contains(points[hit] + step[hit])
        return Crossings(rows[hit], distances[hit], normals[hit])

    def _distances_to_crossing(self, obstacle: Rows, a: Points, b: Points, sense: int) -> Lengths:
        """How far from a each segment crosses its whole surface in this sense, or NaN."""
        patches = self.patches.take(obstacle)
        lengths = norm(b - a)
        directions = unit(b - a)
        way = sense * self.signs[obstacle]  # +1 to cross along the patch's own normal.

        start = way * patches.heights(a)
        end = way * patches.heights(b)
        rows, fractions = _rising_through_zero(start, end, self.tolerance)
        to_plane = np.full(len(a), np.nan)
        to_plane[rows] = lengths[rows] * fractions

        closest = dot(patches.origin - a, directions)
        from_centre = norm(a - patches.origin + closest[:, None] * directions)
        half_chords_squared = patches.radius**2 - from_centre**2
        to_sphere = closest + way * np.sqrt(np.maximum(half_chords_squared, 0))
        slack = 1e3 * self.tolerance
        on_segment = (to_sphere >= -slack) & (to_sphere <= lengths + slack) & (lengths > 0)
        to_sphere = np.where((half_chords_squared > 0) & on_segment, to_sphere, np.nan)
        distances = np.where(patches.radius > 0, to_sphere, to_plane)
        rows = np.flatnonzero(patches.has_axis)
        fractions = _first_rise(patches.take(rows), way[rows], a[rows], b[rows], self.tolerance)
        distances[rows] = lengths[rows] * fractions
        return distances


def _first_rise(patches: Patch, signs: Lengths, a: Points, b: Points, slack: float) -> Lengths:
    """The fraction of each segment at which its signed height first rises through 0, or NaN."""
    heights = signs * patches.heights(a + np.linspace(0, 1, _STEPS + 1)[:, None, None] * (b - a))
    heights[np.abs(heights) <= slack] = 0.0
    rises = (heights[:-1] <= 0) & (heights[1:] >= 0) & (heights[:-1] < heights[1:])
    step = rises.argmax(axis=0)
    before, after = heights[[step, step + 1], np.arange(len(a))]
    fractions = (step + before / np.minimum(before - after, -slack)) / _STEPS
    return np.where(rises.any(axis=0), fractions, np.nan)
