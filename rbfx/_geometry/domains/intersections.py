"""The curves in which two patches in space meet.

If one translation or one rotation leaves both surfaces as they are, they meet in its orbits. A
section across those shows two lines or circles, whose crossings sweep segments or circles. That
holds where they only touch, too. Any other curve is found by `marching`.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from ..._runtime.types import Lengths, Number, Points, Rows, Vector
from ..vectors import norm, perpendicular, tangents, unit
from .curves import ShapeCurves, circle, crossing_parameters, segment
from .marching import MarchedCurve, marched_curves
from .patches import PARALLEL, Patch

Curve: TypeAlias = ShapeCurves | MarchedCurve

# A curve is searched for crossings at this many points.
_SAMPLES = 96
_BISECTIONS = 52


class SpaceCurves(NamedTuple):
    """Segments and circles, and then marched curves."""

    simple: ShapeCurves
    marched: tuple[MarchedCurve, ...]

    def _each(self, name: str) -> Lengths:
        return np.append(getattr(self.simple, name), [getattr(own, name) for own in self.marched])

    @property
    def start(self) -> Lengths:
        return self._each("start")

    @property
    def stop(self) -> Lengths:
        return self._each("stop")

    @property
    def speeds(self) -> Lengths:
        return self._each("speeds")

    @property
    def total_curvatures(self) -> Lengths:
        return self._each("total_curvatures")

    def on(self, curve: Rows, t: Lengths) -> Points:
        count = len(self.simple.start)
        is_simple = curve < count
        points = np.empty((len(t), self.simple.origin.shape[1]))
        points[is_simple] = self.simple.on(curve[is_simple], t[is_simple])
        for number in np.unique(curve[~is_simple]):
            points[curve == number] = self.marched[number - count].at(t[curve == number])
        return points


def _are_parallel(one: Vector, other: Vector) -> bool:
    return bool(norm(np.cross(one, other)) < PARALLEL)


def _is_kept_along(patch: Patch, direction: Vector) -> bool:
    if not patch.is_curved:
        return bool(abs(patch.normal @ direction) < PARALLEL)
    is_cylinder = patch.radius == 0 and norm(patch.normal) < PARALLEL
    return bool(is_cylinder) and _are_parallel(patch.axis, direction)


def _is_kept_about(patch: Patch, origin: Vector, axis: Vector, tolerance: float) -> bool:
    if not patch.is_curved:
        return _are_parallel(patch.normal, axis)
    is_on_axis = norm(np.cross(patch.origin - origin, axis)) <= tolerance
    return bool(is_on_axis) and (not patch.has_axis or _are_parallel(patch.axis, axis))


def _in_plane(origin: Vector, normal: Vector, radius: Number) -> Patch:
    """A whole line or circle, as a stack of one."""
    line = Patch.planes([""], origin[None], unit(normal)[None], origin[None], np.zeros((1, 2, 2)))
    return line._replace(radius=np.reshape(radius, 1))


def _crossings(one: Patch, other: Patch, tolerance: float) -> Points:
    """The points that two whole lines or circles in the plane have in common."""
    smaller, larger = sorted([one, other], key=lambda patch: patch.radius[0])
    origin = smaller.origin[0]
    if smaller.radius[0] > 0:
        curve = circle(origin, *(smaller.radius * np.eye(2)))
    else:
        size = norm(larger.origin[0] - origin) + larger.radius[0] + tolerance / PARALLEL
        curve = segment(origin, origin + size * perpendicular(smaller.normal[0]))
        if larger.radius[0] == 0 and abs(curve.u @ larger.normal[0]) < PARALLEL * size:
            return np.zeros((0, 2))
    t = np.unique(crossing_parameters(curve, larger, tolerance))
    points = curve.at(t[np.isfinite(t)])
    points = points[np.abs(larger.heights(points)) <= 2 * tolerance]
    return points[:1] if len(points) and np.ptp(points, axis=0).max() <= tolerance else points


def _segments(one: Patch, other: Patch, direction: Vector, tolerance: float) -> list[Curve]:
    direction = direction * np.sign(direction @ [1.0, np.e, np.pi])
    frame = np.array(tangents(direction))

    def section(own: Patch) -> Patch:
        return _in_plane(frame @ own.origin, frame @ own.normal, abs(own.ring) * own.is_curved)

    lower = np.maximum(one.lower, other.lower)
    upper = np.minimum(one.upper, other.upper)
    runs = np.abs(direction) > PARALLEL
    found: list[Curve] = []
    for point in _crossings(section(one), section(other), tolerance) @ frame:
        limits = np.sort((np.array([lower, upper]) - point)[:, runs] / direction[runs], axis=0)
        ends = point + np.outer([limits[0].max(), limits[1].min()], direction)
        within = np.clip(ends, lower, upper)
        is_in_boxes = np.abs(within - ends).max() <= 2 * tolerance
        if is_in_boxes and (within[1] - within[0]) @ direction > tolerance:
            found.append(segment(*within))
    return found


def _circles(one: Patch, other: Patch, origin: Vector, axis: Vector, slack: float) -> list[Curve]:
    def section(own: Patch) -> Patch:
        place = np.array([own.ring, (own.origin - origin) @ axis])
        return _in_plane(place, np.array([own.slope, own.normal @ axis]), own.radius)

    u, v = tangents(axis)
    return [
        circle(origin + height * axis, radius * u, radius * v)
        for radius, height in _crossings(section(one), section(other), slack)
        if radius > slack
    ]


def intersections(one: Patch, other: Patch, tolerance: float) -> list[Curve]:
    """The curves within their boxes. Surfaces that coincide have none."""
    first, second = sorted([one, other], key=lambda own: (not own.has_axis, not own.is_curved))
    if not first.is_curved:
        if _are_parallel(first.normal, second.normal):
            return []
        return _segments(first, second, unit(np.cross(first.normal, second.normal)), tolerance)
    if first.has_axis:
        axis = first.axis
    elif second.is_curved:
        if norm(second.origin - first.origin) <= tolerance:
            return []
        axis = unit(second.origin - first.origin)
    else:
        axis = second.normal
    if _is_kept_about(second, first.origin, axis, tolerance):
        return _circles(first, second, first.origin, axis, tolerance)
    if _is_kept_along(first, axis) and _is_kept_along(second, axis):
        return _segments(first, second, axis, tolerance)
    return list(marched_curves(first, second, tolerance))


def _bisected(curve: Curve, patches: Patch, low: Lengths, high: Lengths, of_slope: bool) -> Lengths:
    """Where the height above each patch changes its sign, or where its slope does."""

    def signs(t: Lengths) -> Lengths:
        heights, normals = patches.level(curve.at(t))
        return np.sign((normals * curve.directions(t)).sum(axis=1) if of_slope else heights)

    at_low = signs(low)
    for _ in range(_BISECTIONS if len(low) else 0):
        middle = (low + high) / 2
        is_below = signs(middle) == at_low
        low = np.where(is_below, middle, low)
        high = np.where(is_below, high, middle)
    return (low + high) / 2


def crossings_along(curve: Curve, patches: Patch, tolerance: float) -> tuple[Lengths, Rows]:
    """Each parameter at which a curve may cross or touch a whole surface, and that patch."""
    count = len(patches.name)
    if isinstance(curve, ShapeCurves) and not patches.has_axis.any():
        return crossing_parameters(curve, patches, tolerance), np.tile(np.arange(count), 2)

    # A sample must not fall on a root, as round fractions would.
    fractions = (np.arange(-1, _SAMPLES + 1) + 1 / np.e) / _SAMPLES
    t = curve.start + (curve.stop - curve.start) * fractions
    t = t if curve.is_closed else t.clip(curve.start, curve.stop)
    heights, normals = patches.level(curve.at(t)[:, None])
    slopes = (normals * curve.directions(t)[:, None]).sum(axis=2)
    leaves = np.abs(heights).max(axis=0) > 16 * tolerance

    # Between two extremes, a height has one root at most.
    step, patch = np.nonzero((slopes[:-1] * slopes[1:] < 0) & leaves)
    near = np.minimum(abs(heights[step, patch]), abs(heights[step + 1, patch]))
    is_near = near <= (t[step + 1] - t[step]) * curve.speeds
    step = step[is_near]
    patch = patch[is_near]
    extremes = _bisected(curve, patches.take(patch), t[step], t[step + 1], of_slope=True)
    at_extremes = patches.take(patch).heights(curve.at(extremes))
    touches = np.abs(at_extremes) <= tolerance

    every_t = np.append(t.repeat(count), extremes)
    every_patch = np.append(np.tile(np.arange(count), len(t)), patch)
    signs = np.sign(np.append(heights, at_extremes * ~touches))
    order = np.lexsort([every_t, every_patch])
    low = order[:-1]
    high = order[1:]
    crosses = (every_patch[low] == every_patch[high]) & (signs[low] * signs[high] < 0)
    crosses &= leaves[every_patch[low]]
    crossed = every_patch[low[crosses]]
    ends = every_t[low[crosses]], every_t[high[crosses]]
    roots = _bisected(curve, patches.take(crossed), *ends, of_slope=False)
    return np.append(roots, extremes[touches]), np.append(crossed, patch[touches])
