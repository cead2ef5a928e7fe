"""The boundary representation of combined shapes, by generate and test.

Candidate curves are the patches themselves in the plane, and their intersections in space. Each is
cut wherever it meets another patch, so that every piece is either wholly on the boundary or wholly
off it. A test at the middle of the piece says which.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..names import SEAM
from ..proximity import touching_pairs
from ..vectors import dot, norm
from .brep import OUTSIDE, AbstractBRep, Borders, Projection, Sides, outward_signs
from .curves import ShapeCurves, as_curve
from .domain import AbstractDomain
from .intersections import Curve, SpaceCurves, crossings_along, intersections
from .marching import MarchedCurve
from .patches import PARALLEL, Patch


class _Piece(NamedTuple):
    """A part of a curve that no patch cuts, and the one or two patches that gave it."""

    curve: Curve
    pair: tuple[int, ...]


class ShapeBRep(AbstractBRep):
    """All patches of a domain's shapes, with a test of where each is part of its boundary.

    Attributes:
        patches: The patches, stacked.
        shape: The one of the `primitives` that each belongs to, counted from the left.
        pairs: Each (i, j) of patches whose boxes meet, ordered by i.
        coincident: Those pairs that may lie on each other, with j in an earlier shape than i.
    """

    def __init__(self, domain: AbstractDomain) -> None:
        self.primitives = domain.primitives()
        shapes = [primitive.patches() for primitive in self.primitives]
        self.domain = domain
        self.tolerance = domain.tolerance
        self.regions = domain.regions
        self.patches = Patch.join(shapes)
        self.shape = np.repeat(np.arange(len(shapes)), [len(shape.name) for shape in shapes])
        self.names = np.asarray(self.patches.name)
        self.curved = self.patches.is_curved
        self.widths = _shape_widths(self.patches, self.shape)
        self.pairs = _pairs_in_reach(self.patches, 8 * self.tolerance)
        i, j = self.pairs.T
        alike = _may_coincide(self.patches.take(i), self.patches.take(j), 8 * self.tolerance)
        self.coincident = self.pairs[alike & (self.shape[j] < self.shape[i])]
        # Whatever lies on a periodic face is part of it.
        later, earlier = self.coincident.T
        self.names[earlier[self.names[later] == SEAM]] = SEAM

    @property
    def dimension(self) -> int:
        return self.patches.origin.shape[1]

    def materials(self, points: Points) -> Rows:
        return self.domain.materials(points)

    def project(self, patch: Rows, points: Points) -> Projection:
        patches = self.patches.take(patch)
        # Any point of a sphere will do for its centre, and any of a cylinder for its axis.
        is_central = ~np.asarray(patches.level(points).normals).any(axis=1)
        nudges = is_central * (patches.radius + np.abs(patches.ring))
        points = points + nudges[:, None] * np.sqrt([1.0, 2.0, 3.0])[: self.dimension]
        return Projection(patches.project(points), patches.normals(points))

    def covers(self, patch: Rows, points: Points, tolerance: float) -> Mask:
        """Whether each point lies on its patch."""
        found = self.patches.take(patch).covers(points, tolerance)
        doubtful = np.flatnonzero(found & self.patches.is_loose[patch])
        shapes = self.shape[patch[doubtful]]
        for shape in np.unique(shapes):
            rows = doubtful[shapes == shape]
            own = patch[rows] - np.searchsorted(self.shape, shape)
            found[rows] = self.primitives[shape].covers(own, points[rows], tolerance)
        return found

    def sides(self, patch: Rows, points: Points) -> Sides:
        step = 8 * self.tolerance * self.patches.take(patch).normals(points)
        sides = np.stack([self.materials(points - step), self.materials(points + step)], axis=1)
        counts = self.covers(patch, points, 4 * self.tolerance)
        # Where patches coincide, only that of the leftmost shape counts.
        for later, earlier in self.coincident[np.isin(self.coincident[:, 0], patch)]:
            rows = np.flatnonzero(counts & (patch == later))
            counts[rows] = ~self.covers(0 * rows + earlier, points[rows], 4 * self.tolerance)
        return np.where(counts[:, None], sides, OUTSIDE)

    def curves(self) -> tuple[SpaceCurves, Borders]:
        pieces = [
            _Piece(curve._replace(start=start, stop=stop), pair)
            for pair, curve in self._candidates()
            for start, stop in itertools.pairwise(self._cuts(pair, curve))
            if (stop - start) * curve.speeds > 100 * self.tolerance
        ]
        pieces.sort(key=lambda piece: isinstance(piece.curve, MarchedCurve))
        if not pieces:
            none = np.zeros(0, np.int64)
            return self._stacked([]), Borders(curve=none, patch=none, sides=none.reshape(0, 2))
        if self.dimension == 2:
            curves = self._stacked(pieces).simple
            patch = np.array([piece.pair[0] for piece in pieces])
            middles = curves.at((curves.start + curves.stop) / 2)
            borders = Borders(np.arange(len(patch)), patch, self.sides(patch, middles))
            keep = outward_signs(borders.sides) != 0
        else:
            borders = self._borders_in_space(pieces)
            keep = np.bincount(borders.curve, minlength=len(pieces)) > 1
        rows = keep[borders.curve]
        number = np.cumsum(keep) - 1
        kept = Borders(number[borders.curve[rows]], borders.patch[rows], borders.sides[rows])
        return self._stacked(list(itertools.compress(pieces, keep))), kept

    def _stacked(self, pieces: list[_Piece]) -> SpaceCurves:
        simple = [curve for curve, _ in pieces if isinstance(curve, ShapeCurves)]
        marched = [curve for curve, _ in pieces if isinstance(curve, MarchedCurve)]
        return SpaceCurves(ShapeCurves.stack(simple, self.dimension), tuple(marched))

    def _neighbours(self, patch: int) -> Rows:
        """The other patches that this one may meet."""
        first, last = np.searchsorted(self.pairs[:, 0], [patch, patch + 1])
        return self.pairs[first:last, 1]

    def _nearby(self, pair: tuple[int, ...]) -> Rows:
        """The other patches that may meet a curve on these."""
        return functools.reduce(np.intersect1d, map(self._neighbours, pair))

    def _candidates(self) -> Iterator[tuple[tuple[int, ...], Curve]]:
        """Every whole curve that may bound something, with the patches on which it lies."""
        if self.dimension == 2:
            for patch in range(len(self.shape)):
                yield (patch,), as_curve(self.patches.take(patch))
            return
        for i, j in np.unique(np.sort(self.pairs), axis=0).tolist():
            patches = self.patches.take(i), self.patches.take(j)
            for curve in intersections(*patches, 8 * self.tolerance):
                yield (i, j), curve

    def _cuts(self, pair: tuple[int, ...], curve: Curve) -> Lengths:
        """The parameters at which a curve starts, meets other patches, and stops."""
        others = self._nearby(pair)
        if self.dimension == 2:  # The edges of one shape meet only at their ends.
            others = others[self.shape[others] != self.shape[pair[0]]]
        t = curve.corners if isinstance(curve, MarchedCurve) else np.zeros(0)
        if len(others):
            found, patch = crossings_along(curve, self.patches.take(others), 4 * self.tolerance)
            t = np.append(
                t, found[self.covers(others[patch], curve.at(found), 50 * self.tolerance)]
            )
        if curve.is_closed and len(t):
            t = np.sort(t % curve.stop)
            return np.append(t, t[0] + curve.stop)
        margin = 8 * self.tolerance / curve.speeds
        inner = t[(t > curve.start + margin) & (t < curve.stop - margin)]
        return np.concatenate([[curve.start], np.sort(inner), [curve.stop]])

    def _borders_in_space(self, pieces: list[_Piece]) -> Borders:
        """The patches that separate materials just beside the middle of each piece."""
        halfway = [np.reshape((curve.start + curve.stop) / 2, 1) for curve, _ in pieces]
        with_t = list(zip((piece.curve for piece in pieces), halfway, strict=True))
        middles = np.vstack([curve.at(t) for curve, t in with_t])
        directions = np.vstack([curve.directions(t) for curve, t in with_t])
        nearby = [np.union1d(self._nearby(pair), pair) for _, pair in pieces]
        curve = np.repeat(np.arange(len(pieces)), [len(indices) for indices in nearby])
        patch = np.concatenate(nearby)
        through = self.covers(patch, middles[curve], 50 * self.tolerance)
        through[through] = _is_first_copy(pieces, curve[through], patch[through])[curve[through]]
        curve = curve[through]
        patch = patch[through]

        patches = self.patches.take(patch)
        across = np.cross(patches.normals(middles[curve]), directions[curve])
        step = 1000 * self.tolerance * across
        left = self.sides(patch, patches.project(middles[curve] + step))
        right = self.sides(patch, patches.project(middles[curve] - step))
        # A patch that separates the same two materials on both sides of the curve is listed once.
        changes = (np.sort(left) != np.sort(right)).any(axis=1)
        on_left = outward_signs(left) != 0
        on_right = (outward_signs(right) != 0) & changes
        row, side = np.nonzero(np.stack([on_left, on_right], axis=1))
        return Borders(curve[row], patch[row], np.stack([left, right], axis=1)[row, side])


def _is_first_copy(pieces: list[_Piece], piece: Rows, patch: Rows) -> Mask:
    """Where three or more patches meet in one curve, each pair of them has given it.

    Each `patch` passes through the middle of its `piece`.
    """
    ranks: dict[tuple[int, ...], int] = {}
    for rank, own in enumerate(pieces):
        ranks.setdefault(own.pair, rank)
    by_piece = np.split(patch, np.searchsorted(piece, np.arange(1, len(pieces))))
    is_first = []
    for own, through in zip(pieces, by_piece, strict=True):
        rivals = [ranks[pair] for pair in itertools.combinations(through, 2) if pair in ranks]
        is_first.append(min(rivals, default=-1) == ranks[own.pair])
    return np.array(is_first)


def _shape_widths(patches: Patch, shape: Rows) -> Lengths:
    """For each patch, the longest side of the box around its shape."""
    starts = np.flatnonzero(np.diff(shape, prepend=-1))
    lower = np.minimum.reduceat(patches.lower, starts)
    upper = np.maximum.reduceat(patches.upper, starts)
    return (upper - lower).max(axis=1)[shape]


def _pairs_in_reach(patches: Patch, slack: float) -> Int[np.ndarray, "_ 2"]:
    """Each (i, j) of different patches whose boxes meet, ordered by i."""
    lower = patches.lower
    upper = patches.upper
    i, j = touching_pairs((lower + upper) / 2, norm(upper - lower) / 2 + slack)
    meet = ((lower[i] <= upper[j] + slack) & (lower[j] <= upper[i] + slack)).all(axis=1)
    # An edge on the axis of a revolution gives no surface.
    is_void = patches.has_axis & (patches.radius + norm(patches.normal) + patches.ring <= slack)
    return np.stack([i, j], axis=1)[meet & (i != j) & ~is_void[i] & ~is_void[j]]


def _may_coincide(one: Patch, other: Patch, slack: float) -> Mask:
    """Which pairs are parallel planes, or curved and of one kind. A test of points settles it."""
    parallel = np.abs(dot(one.normal, other.normal)) > 1 - PARALLEL
    concentric = one.has_axis | (norm(one.origin - other.origin) <= slack)
    alike = concentric & (np.abs(one.radius - other.radius) <= slack)
    alike &= ~one.has_axis | (np.abs(dot(one.axis, other.axis)) > 1 - PARALLEL)
    return np.where(one.is_curved, other.is_curved & alike, parallel)
