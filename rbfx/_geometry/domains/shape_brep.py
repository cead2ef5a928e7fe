"""The boundary representation of combined shapes, by generate and test.

Candidate curves are the patches themselves in the plane, and their intersections in space. Each is
cut wherever it meets another patch, so that every piece is either wholly on the boundary or wholly
off it. A test at the middle of the piece says which.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..proximity import build_tree, independent_set, touching_pairs
from ..vectors import dot, norm
from .brep import OUTSIDE, AbstractBRep, Borders, Projection, Sides, outward_signs
from .curves import ShapeCurves, as_curve, crossing_parameters, intersection
from .domain import AbstractDomain
from .patches import Patch


class ShapeBRep(AbstractBRep):
    """All patches of a domain's shapes, with a test of where each is part of its boundary.

    Attributes:
        patches: The patches, stacked.
        shape: The box, ball or polygon that each belongs to, counted from the left.
        pairs: Each (i, j) of patches whose boxes meet, ordered by i.
        coincident: Those pairs that may lie on each other, with j in an earlier shape than i.
    """

    def __init__(self, domain: AbstractDomain) -> None:
        shapes = domain.shapes()
        self.domain = domain
        self.tolerance = domain.tolerance
        self.regions = domain.regions
        self.patches = Patch.stack([patch for shape in shapes for patch in shape])
        self.shape = np.repeat(np.arange(len(shapes)), [len(shape) for shape in shapes])
        self.names = np.asarray(self.patches.name)
        self.curved = self.patches.radius > 0
        self.widths = _shape_widths(self.patches, self.shape)
        self.pairs = _pairs_in_reach(self.patches, 8 * self.tolerance)
        i, j = self.pairs.T
        alike = _may_coincide(self.patches.take(i), self.patches.take(j), 8 * self.tolerance)
        self.coincident = self.pairs[alike & (self.shape[j] < self.shape[i])]

    @property
    def dimension(self) -> int:
        return self.patches.origin.shape[1]

    def materials(self, points: Points) -> Rows:
        return self.domain.materials(points)

    def project(self, patch: Rows, points: Points) -> Projection:
        patches = self.patches.take(patch)
        # Any point of a sphere will do for its centre.
        at_centre = (points == patches.origin).all(axis=1)
        points = points + np.where(at_centre, patches.radius, 0.0)[:, None]
        return Projection(patches.project(points), patches.normals(points))

    def sides(self, patch: Rows, points: Points) -> Sides:
        patches = self.patches.take(patch)
        step = 8 * self.tolerance * patches.normals(points)
        sides = np.stack([self.materials(points - step), self.materials(points + step)], axis=1)
        counts = patches.covers(points, 4 * self.tolerance)
        # Where patches coincide, only that of the leftmost shape counts.
        for later, earlier in self.coincident[np.isin(self.coincident[:, 0], patch)]:
            rows = patch == later
            counts[rows] &= ~self.patches.take(earlier).covers(points[rows], 4 * self.tolerance)
        return np.where(counts[:, None], sides, OUTSIDE)

    def curves(self) -> tuple[ShapeCurves, Borders]:
        pieces, patch = self._pieces()
        if not len(patch):
            return pieces, Borders(curve=patch, patch=patch, sides=patch.reshape(0, 2))
        middles = pieces.at((pieces.start + pieces.stop) / 2)
        if self.dimension == 2:
            borders = Borders(np.arange(len(patch)), patch, self.sides(patch, middles))
            keep = outward_signs(borders.sides) != 0
        else:
            borders = self._borders_in_space(pieces, patch)
            keep = np.bincount(borders.curve, minlength=len(patch)) > 1
            # Where three or more patches meet in one curve, each pair of them has given it.
            repeats = build_tree(middles).query_pairs(100 * self.tolerance, output_type="ndarray")
            repeats = repeats[keep[repeats].all(axis=1)]
            keep &= independent_set(len(keep), repeats[:, 0], repeats[:, 1])
        rows = keep[borders.curve]
        number = np.cumsum(keep) - 1
        kept = Borders(number[borders.curve[rows]], borders.patch[rows], borders.sides[rows])
        return pieces.take(keep), kept

    def _neighbours(self, patch: int) -> Rows:
        """The other patches that this one may meet."""
        first, last = np.searchsorted(self.pairs[:, 0], [patch, patch + 1])
        return self.pairs[first:last, 1]

    def _candidates(self) -> Iterator[tuple[int, ShapeCurves]]:
        """Every whole curve that may bound something, with a patch on which it lies."""
        if self.dimension == 2:
            for patch in range(len(self.shape)):
                yield patch, as_curve(self.patches.take(patch))
            return
        for i, j in self.pairs[self.pairs[:, 0] < self.pairs[:, 1]].tolist():
            curve = intersection(self.patches.take(i), self.patches.take(j), 8 * self.tolerance)
            if curve is not None:
                yield i, curve

    def _pieces(self) -> tuple[ShapeCurves, Rows]:
        """The candidates cut at all other patches, and a patch on which each piece lies."""
        pieces = []
        patches = []
        for patch, curve in self._candidates():
            for start, stop in itertools.pairwise(self._cuts(patch, curve)):
                if (stop - start) * norm(curve.u) > 8 * self.tolerance:
                    pieces.append(curve._replace(start=start, stop=stop))
                    patches.append(patch)
        return ShapeCurves.stack(pieces, self.dimension), np.array(patches, np.int64)

    def _cuts(self, patch: int, curve: ShapeCurves) -> Lengths:
        """The parameters at which a curve on a patch starts, meets other patches, and stops."""
        others = self._neighbours(patch)
        if self.dimension == 2:  # The edges of one shape meet only at their ends.
            others = others[self.shape[others] != self.shape[patch]]
        if not len(others):
            return np.array([curve.start, curve.stop])
        t = crossing_parameters(curve, self.patches.take(others), 4 * self.tolerance)
        on_patch = self.patches.take(np.tile(others, 2)).covers(curve.at(t), 50 * self.tolerance)
        t = np.sort(t[on_patch])
        if curve.is_circle and len(t):
            return np.append(t, t[0] + 2 * np.pi)
        margin = 8 * self.tolerance / norm(curve.u)
        inner = t[(t > curve.start + margin) & (t < curve.stop - margin)]
        return np.concatenate([[curve.start], inner, [curve.stop]])

    def _borders_in_space(self, curves: ShapeCurves, sources: Rows) -> Borders:
        """The patches that separate materials just beside the middle of each curve.

        Args:
            curves: Pieces that no patch cuts.
            sources: One patch on which each lies.
        """
        t = (curves.start + curves.stop) / 2
        middles = curves.at(t)
        nearby = [np.append(self._neighbours(source), source) for source in sources.tolist()]
        curve = np.repeat(np.arange(len(t)), [len(indices) for indices in nearby])
        patch = np.concatenate(nearby)
        through = self.patches.take(patch).covers(middles[curve], 50 * self.tolerance)
        curve = curve[through]
        patch = patch[through]

        patches = self.patches.take(patch)
        across = np.cross(patches.normals(middles[curve]), curves.directions(t)[curve])
        step = 1000 * self.tolerance * across
        left = self.sides(patch, patches.project(middles[curve] + step))
        right = self.sides(patch, patches.project(middles[curve] - step))
        # A patch that separates the same two materials on both sides of the curve is listed once.
        changes = (np.sort(left) != np.sort(right)).any(axis=1)
        on_left = outward_signs(left) != 0
        on_right = (outward_signs(right) != 0) & changes
        row, side = np.nonzero(np.stack([on_left, on_right], axis=1))
        return Borders(curve[row], patch[row], np.stack([left, right], axis=1)[row, side])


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
    return np.stack([i, j], axis=1)[meet & (i != j)]


def _may_coincide(one: Patch, other: Patch, slack: float) -> Mask:
    """Which pairs are equal spheres or parallel planes."""
    equal = norm(one.origin - other.origin) + np.abs(one.radius - other.radius) <= slack
    parallel = np.abs(dot(one.normal, other.normal)) > 1 - 1e-12
    return np.where(one.radius > 0, equal, parallel)
