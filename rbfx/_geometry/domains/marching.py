"""The curve h₁ = h₂ = 0 of any two patches, by marching along ∇h₁ × ∇h₂.

Newton's method brings each step back to both surfaces, and does the same for any point that is
read between the steps. Where two branches cross, as on pipes of one diameter, that direction
reverses, and the crossing becomes a corner.

Source: Barnhill and Kersey, A marching method for parametric surface/surface intersection (1990).
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from ..._runtime.types import Lengths, Points, Vector
from ..vectors import dot, norm, unit
from .patches import Patch

if TYPE_CHECKING:
    from scipy.interpolate import CubicHermiteSpline

_SEEDS = 200
# In radians: the most that one step turns, and the least angle between the surfaces at a seed.
_TURN = 0.15
_TRANSVERSAL = 0.02
_MOST_STEPS = 2000


def _cross(a: Points, b: Points) -> Points:
    """NumPy's own takes longer than the rest of a step."""
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


def _onto_both(pair: Patch, points: Points, steps: int) -> Points:
    """Newton's shortest steps, which are damped where the surfaces touch."""
    for _ in range(steps):
        heights, normals = pair.level(points[:, None])
        cosines = dot(normals[:, 0], normals[:, 1])[:, None]
        weights = (heights - cosines * heights[:, ::-1]) / (1 + 1e-13 - cosines**2)
        points = points - (weights[..., None] * normals).sum(axis=1)
    return points


def _along(pair: Patch, points: Points) -> Points:
    normals = np.asarray(pair.level(points[:, None]).normals)
    return _cross(normals[:, 0], normals[:, 1])


class MarchedCurve(NamedTuple):
    """A curve whose parameter is its length, to a part in a thousand.

    Attributes:
        pair: The two patches.
        corners: The parameters at which another branch crosses it.
    """

    pair: Patch
    spline: "CubicHermiteSpline"
    is_closed: bool
    corners: Lengths
    start: Float[np.ndarray, ""]
    stop: Float[np.ndarray, ""]

    @property
    def speeds(self) -> float:
        return 1.0

    @property
    def total_curvatures(self) -> float:
        directions = unit(self.spline(np.linspace(self.start, self.stop, 64), 1))
        return float(norm(np.diff(directions, axis=0)).sum())

    def at(self, t: Lengths) -> Points:
        return _onto_both(self.pair, self.spline(t), 2)

    def directions(self, t: Lengths) -> Points:
        rough = unit(self.spline(t, 1))
        exact = _along(self.pair, self.at(t))
        return np.where(
            norm(exact)[:, None] > 1e-6, unit(exact * dot(exact, rough)[:, None]), rough
        )


def _point_of_contact(pair: Patch, guess: Vector, size: float) -> Vector:
    """Where the surfaces have one tangent plane, by the Gauss–Newton method."""
    point = guess
    for _ in range(8):
        points = point + 1e-6 * size * np.eye(4, 3, k=-1)
        residuals = np.hstack([pair.level(points[:, None]).heights, size * _along(pair, points)])
        slopes = (residuals[1:] - residuals[0]) / (1e-6 * size)
        point = point - np.linalg.lstsq(slopes.T, residuals[0], rcond=1e-4)[0]
    return point


class _Step(NamedTuple):
    point: Vector
    direction: Vector
    is_corner: bool = False


def _march(pair: Patch, first: _Step, lower: Vector, upper: Vector) -> tuple[list[_Step], bool]:
    """The steps until it leaves the box or comes back to the first, and whether it came back."""
    longest = float(norm(upper - lower)) / 16
    length = longest / 4
    path = [first]
    sense = np.sign(_along(pair, first.point[None])[0] @ first.direction)
    for _ in range(_MOST_STEPS):
        here = path[-1]
        ahead = first.point - here.point
        is_ahead = ahead @ here.direction > 0.9 * norm(ahead)
        closes = is_ahead and norm(ahead) < 1.3 * length and first.direction @ here.direction > 0.9
        guess = here.point + (ahead if closes else length * here.direction)
        point = _onto_both(pair, guess[None], 3)[0]
        along = unit(_along(pair, point[None])[0])
        new_sense = np.sign(along @ here.direction)
        direction = new_sense * along
        turn = max(norm(direction - here.direction), 2 * norm(point - guess) / length)
        if not turn < _TURN:
            length /= 2
            if length < 1e-6 * longest:
                break
            continue
        if new_sense != sense:
            corner = _point_of_contact(pair, (here.point + point) / 2, longest)
            path.append(_Step(corner, unit(here.direction + direction), is_corner=True))
        path.append(first if closes else _Step(point, direction))
        if closes:
            return path, True
        if (point < lower).any() or (point > upper).any():
            break
        sense = new_sense
        length = min(longest, length * min(1.5, 0.7 * _TURN / (turn + 1e-9)))
    return path, False


def _curve_through(pair: Patch, seed: Vector, lower: Vector, upper: Vector) -> MarchedCurve | None:
    from scipy.interpolate import CubicHermiteSpline  # It is slow to load, and rarely needed.

    direction = unit(_along(pair, seed[None])[0])
    path, is_closed = _march(pair, _Step(seed, direction), lower, upper)
    if not is_closed:
        back, _ = _march(pair, _Step(seed, -direction), lower, upper)
        path = [step._replace(direction=-step.direction) for step in back[:0:-1]] + path
    points, directions, is_corner = map(np.array, zip(*path, strict=True))
    t = np.append(0.0, np.cumsum(norm(np.diff(points, axis=0))))
    if len(t) < 2 or not (np.diff(t) > 0).all():
        return None
    ends = "periodic" if is_closed else True
    spline = CubicHermiteSpline(t, points, directions, extrapolate=ends)  # pyright: ignore
    return MarchedCurve(pair, spline, is_closed, t[is_corner], np.array(0.0), np.array(t[-1]))


def marched_curves(one: Patch, other: Patch, tolerance: float) -> Iterator[MarchedCurve]:
    """The curves in the boxes of both patches, from random seeds that are brought onto both.

    A curve that no seed reaches, or along which the surfaces only touch, is not found.
    """
    pair = Patch._make(np.array(fields) for fields in zip(one, other, strict=True))
    lower = np.maximum(one.lower, other.lower)
    upper = np.minimum(one.upper, other.upper)
    margin = 0.05 * float(norm(upper - lower))
    if margin <= tolerance:
        return
    lower = lower - margin
    upper = upper + margin
    seeds = np.random.default_rng(0).uniform(lower, upper, (_SEEDS, 3))
    with np.errstate(all="ignore"):
        seeds = _onto_both(pair, seeds, 16)
        is_sound = np.abs(pair.level(seeds[:, None]).heights).max(axis=1) <= tolerance
        is_sound &= norm(_along(pair, seeds)) > _TRANSVERSAL
    seeds = seeds[is_sound & ((seeds > lower) & (seeds < upper)).all(axis=1)]
    while len(seeds):
        curve = _curve_through(pair, seeds[0], lower, upper)
        seeds = seeds[1:]
        if curve is None:
            continue
        yield curve
        knots = curve.spline.x
        t = np.interp(np.arange(8 * len(knots) - 7) / 8, np.arange(len(knots)), knots)
        seeds = seeds[(cdist(seeds, curve.spline(t)) > np.gradient(t)).all(axis=1)]
