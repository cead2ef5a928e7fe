"""The boundary of a combined domain: which parts of which patches survive, and where they meet."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..nodes.faces import fill_face
from ..nodes.fill import Rim
from ..nodes.spacing import Spacing
from ..proximity import Balls, build_tree, survivors
from .patches import Patch, dot, norm, tangents, unit
from .shapes import AbstractDomain
from .shell import OUTSIDE, AbstractShell, Borders, outward


class Curves(NamedTuple):
    """Segments origin + t u and arcs origin + u cos t + v sin t, for t from `start` to `stop`."""

    origin: np.ndarray
    u: np.ndarray
    v: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    def take(self, index: np.ndarray | int) -> "Curves":
        return Curves(*(field[index] for field in self))

    @property
    def round(self) -> np.ndarray:
        return np.asarray(self.v.any(axis=-1))

    @property
    def speeds(self) -> Lengths:
        return norm(self.u)

    @property
    def turns(self) -> Lengths:
        return self.round * (self.stop - self.start)

    def at(self, t: Lengths) -> Points:
        along = np.where(self.round, np.cos(t), t)[:, None]
        return self.origin + (along * self.u + np.sin(t)[:, None] * self.v)

    def on(self, curve: Rows, t: Lengths) -> Points:
        """A point on each of some curves."""
        return self.take(curve).at(t)

    def tangents(self, t: Lengths) -> Points:
        along = np.where(self.round, -np.sin(t), 1.0)[:, None]
        return unit(along * self.u + np.cos(t)[:, None] * self.v)


class Outline(AbstractShell):
    """The patches of a domain, and a test of where each is part of its boundary."""

    def __init__(self, domain: AbstractDomain) -> None:
        self.domain, self.tolerance = domain, domain.tolerance
        shapes = domain.shapes()
        self.shape = np.repeat(np.arange(len(shapes)), [len(shape) for shape in shapes])
        flat = [patch for shape in shapes for patch in shape]
        self.patches = patches = Patch(*map(np.array, zip(*flat, strict=True)))
        self.names, self.curved, self.regions = patches.name, patches.radius > 0, domain.regions
        starts = np.flatnonzero(np.diff(self.shape, prepend=-1))
        extent = np.maximum.reduceat(patches.upper, starts) - np.minimum.reduceat(
            patches.lower, starts
        )
        self.widths = extent.max(axis=1)[self.shape]
        slack = 8 * self.tolerance
        centres = (patches.lower + patches.upper) / 2
        radii = norm(patches.upper - patches.lower) / 2 + slack
        i, j = Balls(centres, radii).touching(centres, radii)
        one, other = patches.take(i), patches.take(j)
        meet = ((one.lower <= other.upper + slack) & (other.lower <= one.upper + slack)).all(axis=1)
        self.pairs = np.stack([i, j], axis=1)[meet & (i != j)]
        equal = norm(one.origin - other.origin) + np.abs(one.radius - other.radius) <= slack
        same = np.where(one.radius > 0, equal, np.abs(dot(one.normal, other.normal)) > 1 - 1e-12)
        self._overlaid = np.stack([i, j], axis=1)[meet & same & (self.shape[j] < self.shape[i])]

    def materials(self, points: Points) -> Rows:
        return self.domain.materials(points)

    def feet(self, patch: Rows, points: Points) -> tuple[Points, Points]:
        patches = self.patches.take(patch)
        # Any point of a sphere will do for its centre.
        points = points + patches.radius[:, None] * (points == patches.origin).all(axis=1)[:, None]
        return patches.project(points), patches.normals(points)

    def sides(self, patch: Rows, points: Points) -> Int[np.ndarray, "_ 2"]:
        patches = self.patches.take(patch)
        step = 8 * self.tolerance * patches.normals(points)
        sides = np.stack([self.materials(points - step), self.materials(points + step)], axis=1)
        owned = patches.covers(points, 4 * self.tolerance)
        for later, earlier in self._overlaid[np.isin(self._overlaid[:, 0], patch)]:
            rows = patch == later
            owned[rows] &= ~self.patches.take(earlier).covers(points[rows], 4 * self.tolerance)
        return np.where(owned[:, None], sides, OUTSIDE)

    def face_points(
        self, fixed: tuple[Rows, Points], rim: tuple[Rows, Points, Lengths], spacing: Spacing
    ) -> tuple[Rows, Points]:
        parts = []
        for index in range(len(self.shape)):

            def live(points: Points, index: int = index) -> Mask:
                return self.live(np.full(len(points), index), points)

            edge = Rim(*(field[rim[0] == index] for field in rim[1:]))
            parts.append(
                fill_face(
                    self.patches.take(index), live, edge, fixed[1][fixed[0] == index], spacing
                )
            )
        return np.repeat(np.arange(len(parts)), list(map(len, parts))), np.concatenate(parts)

    def curves(self) -> tuple[Curves, Borders]:
        pieces, sources = [], []
        for source, curve in self._whole_curves():
            ends = self._cuts(source, curve)
            for start, stop in zip(ends[:-1], ends[1:], strict=True):
                if (stop - start) * norm(curve.u) > 8 * self.tolerance:
                    pieces.append(curve._replace(start=start, stop=stop))
                    sources.append(source)
        if not pieces:
            nothing = np.zeros(0, np.int64)
            return Curves(*np.zeros((3, 0, self.domain.dimension)), *np.zeros((2, 0))), Borders(
                nothing, nothing, nothing.reshape(0, 2)
            )
        curves, sources = Curves(*map(np.array, zip(*pieces, strict=True))), np.array(sources)
        middles = curves.at((curves.start + curves.stop) / 2)
        if middles.shape[1] == 2:
            borders = Borders(np.arange(len(middles)), sources, self.sides(sources, middles))
            keep = outward(borders.sides) != 0
        else:
            borders = self._faces_beside(curves, sources)
            keep = np.bincount(borders.curve, minlength=len(middles)) > 1
            repeats = build_tree(middles).query_pairs(100 * self.tolerance, output_type="ndarray")
            keep &= survivors(len(keep), *repeats[keep[repeats].all(axis=1)].T)
        curve, patch, sides = (field[keep[borders.curve]] for field in borders)
        return curves.take(keep), Borders((np.cumsum(keep) - 1)[curve], patch, sides)

    def _neighbours(self, index: int) -> Rows:
        return self.pairs[slice(*np.searchsorted(self.pairs[:, 0], [index, index + 1])), 1]

    def _whole_curves(self) -> Iterator[tuple[int, Curves]]:
        """Every curve that may bound something, with a patch on which it lies."""
        if self.patches.origin.shape[1] == 3:
            for i, j in self.pairs[self.pairs[:, 0] < self.pairs[:, 1]].tolist():
                curve = _meeting(self.patches.take(i), self.patches.take(j), 8 * self.tolerance)
                if curve is not None:
                    yield i, curve
            return
        for index in range(len(self.shape)):
            patch = self.patches.take(index)
            if patch.radius:
                yield index, _circle(patch.origin, *(patch.radius * np.eye(2)))
            else:
                far = np.where(patch.origin == patch.lower, patch.upper, patch.lower)
                yield index, _segment(patch.origin, far)

    def _cuts(self, source: int, curve: Curves) -> Lengths:
        """The parameters at which a curve starts, meets other patches, and stops."""
        others = self._neighbours(source)
        if len(curve.u) == 2:
            others = others[self.shape[others] != self.shape[source]]
        if not len(others):
            return np.array([curve.start, curve.stop])
        patch = self.patches.take(np.tile(others, 2))
        t = (_circle_cuts if curve.round else _segment_cuts)(curve, patch, 4 * self.tolerance)
        t = np.sort(t[patch.covers(curve.at(t), 50 * self.tolerance)])
        if curve.round and len(t):
            return np.append(t, t[0] + 2 * np.pi)
        margin = 8 * self.tolerance / norm(curve.u)
        inner = t[(t > curve.start + margin) & (t < curve.stop - margin)]
        return np.concatenate([[curve.start], inner, [curve.stop]])

    def _faces_beside(self, curves: Curves, sources: Rows) -> Borders:
        """Step off the middle of each 3-D curve, both ways along each patch through it."""
        t = (curves.start + curves.stop) / 2
        middles, along = curves.at(t), curves.tangents(t)
        nearby = [np.append(self._neighbours(source), source) for source in sources.tolist()]
        curve = np.repeat(np.arange(len(t)), [len(indices) for indices in nearby])
        index = np.concatenate(nearby)
        through = self.patches.take(index).covers(middles[curve], 50 * self.tolerance)
        curve, index = curve[through], index[through]
        patch = self.patches.take(index)
        step = 1000 * self.tolerance * np.cross(patch.normals(middles[curve]), along[curve])
        sides = np.stack(
            [self.sides(index, patch.project(middles[curve] + s)) for s in (step, -step)], axis=1
        )
        live = sides[..., 0] != sides[..., 1]
        live[:, 1] &= np.diff(np.sort(sides), axis=1).any(axis=(1, 2))
        row = np.nonzero(live)[0]
        return Borders(curve[row], index[row], sides[live])


def _segment(start: np.ndarray, end: np.ndarray) -> Curves:
    return Curves(start, end - start, 0 * start, np.array(0.0), np.array(1.0))


def _circle(centre: np.ndarray, u: np.ndarray, v: np.ndarray) -> Curves:
    return Curves(centre, u, v, np.array(0.0), np.array(2 * np.pi))


def _meeting(one: Patch, other: Patch, tolerance: float) -> Curves | None:
    """The curve in which two 3-D patches meet. The flat ones are faces of boxes."""
    flat, ball = sorted([one, other], key=lambda patch: patch.radius)
    if not ball.radius:
        lower, upper = np.maximum(one.lower, other.lower), np.minimum(one.upper, other.upper)
        long = upper - lower > tolerance
        return _segment(lower, np.where(long, upper, lower)) if long.sum() == 1 else None
    if flat.radius:
        distance = norm(ball.origin - flat.origin)
        if distance <= tolerance:
            return None
        axis, small = (ball.origin - flat.origin) / distance, flat
        height = (distance**2 + flat.radius**2 - ball.radius**2) / (2 * distance)
    else:
        axis, small = flat.normal, ball
        height = (flat.origin - ball.origin) @ axis
    if abs(height) >= small.radius - tolerance:
        return None
    radius = np.sqrt(small.radius**2 - height**2)
    u, v = tangents(axis)
    return _circle(small.origin + height * axis, radius * u, radius * v)


def _branches(patch: Patch) -> Lengths:
    """Each patch is listed twice, once for each root."""
    return np.repeat([-1.0, 1.0], len(patch.radius) // 2)


def _segment_cuts(curve: Curves, patch: Patch, tolerance: float) -> Lengths:
    """Where the line meets each plane or sphere, or else comes closest."""
    offset, length = patch.origin - curve.origin, norm(curve.u)
    slope = patch.normal @ curve.u
    on_plane = dot(offset, patch.normal) / np.where(np.abs(slope) > tolerance, slope, np.inf)
    closest = offset @ curve.u / length**2
    miss = norm(offset - closest[:, None] * curve.u)
    half = np.sqrt(np.where(miss < patch.radius - tolerance, patch.radius**2 - miss**2, 0.0))
    return np.where(patch.radius > 0, closest + _branches(patch) * half / length, on_plane)


def _circle_cuts(curve: Curves, patch: Patch, tolerance: float) -> Lengths:
    """Where the circle meets each plane or sphere: the roots of a cos t + b sin t + c."""
    offset, ball = curve.origin - patch.origin, patch.radius > 0
    radius = np.where(ball, patch.radius, 1.0)
    gradient = np.where(ball[:, None], offset / radius[:, None], patch.normal)
    a, b = gradient @ curve.u, gradient @ curve.v
    power = (dot(offset, offset) + curve.u @ curve.u - radius**2) / (2 * radius)
    c = np.where(ball, power, dot(offset, patch.normal))
    swing = np.hypot(a, b)
    crosses = np.abs(c) < swing - tolerance
    cosine = np.where(crosses, -c / np.maximum(swing, tolerance), -np.sign(c))
    t = (np.arctan2(b, a) + _branches(patch) * np.arccos(cosine)) % (2 * np.pi)
    return np.where(swing > tolerance, t, np.nan)
