"""The numbers that the likelihood varies, the `Covariance` that they stand for, and their prior.

Lengths are in spacings of the nodes, and variances in units of the values' roughness there.
"""

import dataclasses
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._runtime.tracing import namespace
from .._runtime.types import Number, Values
from .covariance import Covariance, Variogram

Vector: TypeAlias = Float[Values, " parameters"]
_Entry = TypeVar("_Entry")


class _Prior(NamedTuple):
    """Student's t distribution, cut off at two ends."""

    centre: float
    scale: float
    lowest: float
    highest: float


class _Shape(NamedTuple, Generic[_Entry]):
    """The logarithms of the structures at a distance of 1, of ℓ, W and 1 − b; and H's logit."""

    smooth: _Entry
    rough: _Entry
    short: _Entry
    wide: _Entry
    slope: _Entry
    nugget: _Entry
    length: _Entry
    wide_length: _Entry
    power: _Entry
    hurst: _Entry


_PRIORS = _Shape(
    smooth=_Prior(-1.0, 2.5, -30.0, 12.0),
    rough=_Prior(-1.5, 2.5, -50.0, 12.0),
    short=_Prior(-8.0, 4.0, -50.0, 12.0),
    wide=_Prior(-3.0, 4.0, -50.0, 12.0),
    slope=_Prior(-5.0, 4.0, -30.0, 12.0),
    nugget=_Prior(-2.0, 4.0, -50.0, 12.0),
    length=_Prior(0.5, 2.0, -16.0, 9.0),
    wide_length=_Prior(1.5, 1.0, -2.0, 9.0),
    power=_Prior(-0.5, 2.0, -5.0, 4.0),
    hurst=_Prior(0.0, 1.0, -3.0, 3.0),
)
_EXACT_NUGGET = _PRIORS.nugget._replace(centre=-6.0, scale=2.0)
_SHAPES = len(_PRIORS)
# Readings this close may share more than the smooth and the rough structure explain.
_SITE = 3e-3
_LEAST_HURST = 0.2
_PLATE_LENGTH = -5.0
# The scale of the prior on ln A, where there is a reason to expect no stretch, and where not.
_MAP_STRETCH = 0.08
_AXIS_STRETCH = 1.5
_LARGEST_STRETCH = 9.0


def _exponential(matrix: Float[Values, "size size"]) -> Float[Values, "size size"]:
    """exp M, as (1 + M/n + M²/2n²)ⁿ."""
    small = matrix / 2**8
    result = np.eye(len(matrix)) + small + small @ small / 2
    for _ in range(8):
        result = result @ result
    return result


class PriorExpansion(NamedTuple):
    """−ln of the prior's density, its gradient, and a positive diagonal for its curvature."""

    value: Number
    gradient: Vector
    curvatures: Vector


class Family(eqx.Module):
    """The covariances with A = base · exp(Σₖ θₖ generatorₖ).

    Attributes:
        centres, scales: Those of each parameter's prior. The θₖ come last.
    """

    base: Float[Values, "dimension dimension"]
    generators: Float[Values, "stretches dimension dimension"]
    centres: Vector
    scales: Vector
    epsilon: Number
    tip: Number

    def covariance(self, parameters: Vector) -> Covariance:
        xp = namespace(self, parameters)
        shape = _Shape(*parameters[:_SHAPES])
        power = -xp.expm1(shape.power)
        power = xp.where(abs(power) < 1e-6, 1e-6, power)
        # With this factor ℓ keeps its meaning on the way to a Gaussian.
        length = xp.exp(shape.length) * xp.sqrt(1 - power / 2)
        smooth_at_one = xp.expm1(power * xp.log1p(length**-2)) / power
        wide_length = xp.exp(shape.wide_length)
        variogram = Variogram(
            smooth=xp.exp(shape.smooth) / smooth_at_one,
            length=length,
            power=power,
            rough=xp.exp(shape.rough),
            hurst=_LEAST_HURST + (1 - _LEAST_HURST) / (1 + xp.exp(0.5 - shape.hurst)),
            short=xp.exp(shape.short),
            short_range=np.asarray(_SITE),
            wide=xp.exp(shape.wide) * (1 + xp.sqrt(1 + wide_length**-2)) * wide_length**2,
            wide_length=wide_length,
            slope=xp.exp(shape.slope),
            tip=self.tip,
        )
        logarithm = xp.tensordot(parameters[_SHAPES:], self.generators, 1)
        anisotropy = self.base @ _exponential(logarithm)
        return Covariance(variogram, anisotropy, self.epsilon, xp.exp(shape.nugget), np.ones(()))

    def without_short(self) -> "Family":
        """The family whose prior holds the short structure at its lowest."""
        is_short = np.arange(len(self.centres)) == _Shape._fields.index("short")
        centres = np.where(is_short, _PRIORS.short.lowest, self.centres)
        return dataclasses.replace(self, centres=centres)

    def start(self) -> Vector:
        """The prior's centre, with enough noise to have a gradient."""
        usual = np.append([prior.centre for prior in _PRIORS], np.zeros(len(self.generators)))
        is_faded = self.centres <= _PRIORS.short.lowest
        return np.where(is_faded, self.centres, np.maximum(self.centres, usual))

    def power_law(self, parameters: Vector, hurst: float) -> Vector:
        """The parameters of the rough structure alone, with the stretch of the given ones."""
        logit = 0.5 - np.log((1 - _LEAST_HURST) / (hurst - _LEAST_HURST) - 1)
        faded = _Shape(*(prior.lowest for prior in _PRIORS))
        shape = faded._replace(rough=0.0, hurst=logit, slope=_PRIORS.slope.centre, length=0.0)
        return namespace(parameters).append(np.array(shape), parameters[_SHAPES:])

    def thin_plate(self, parameters: Vector) -> Vector:
        """The parameters of the smooth structure alone, as near to r² ln r as it goes."""
        faded = _Shape(*(prior.lowest for prior in _PRIORS))
        shape = faded._replace(smooth=0.0, length=_PLATE_LENGTH, slope=_PRIORS.slope.centre)
        return namespace(parameters).append(np.array(shape), parameters[_SHAPES:])

    def roughness(self, parameters: Vector) -> Number:
        """The structures that are not smooth, at a distance of 1."""
        shape = _Shape(*namespace(parameters).exp(parameters[:_SHAPES]))
        return shape.rough + shape.short + shape.nugget

    def clipped(self, parameters: Vector) -> Vector:
        widest = np.full(len(self.generators), _LARGEST_STRETCH)
        lowest = np.append([prior.lowest for prior in _PRIORS], -widest)
        highest = np.append([prior.highest for prior in _PRIORS], widest)
        return namespace(parameters).clip(parameters, lowest, highest)

    def prior(self, parameters: Vector) -> PriorExpansion:
        """Each parameter has 4 degrees of freedom.

        The stretches on a map share one distribution, so that no direction is preferred.
        """
        xp = namespace(self, parameters)
        offsets = parameters - self.centres
        squares = (offsets / self.scales) ** 2
        terms = squares
        if len(self.base) == 2:
            of_stretch = squares[_SHAPES:].sum()
            terms = xp.append(squares[:_SHAPES], of_stretch)
            squares = xp.append(terms, of_stretch)
        curvatures = 5 / (4 + squares) / self.scales**2
        return PriorExpansion(2.5 * xp.log1p(terms / 4).sum(), curvatures * offsets, curvatures)


class Task(NamedTuple):
    """What is known beforehand.

    Attributes:
        stretch: Whether there may be an anisotropy.
        is_exact: Whether the values were said to have no noise.
        has_repeats: Whether sites are read again. Only that tells the short structure from noise.
    """

    stretch: bool
    is_exact: bool = False
    has_repeats: bool = False


def make_family(
    base: Float[np.ndarray, "dimension dimension"], epsilon: float, tip: float, task: Task
) -> Family:
    """Stretches that keep volumes: in any direction up to 3-D, and along the axes above that."""
    dimension = len(base)
    identity = np.eye(dimension)
    if dimension == 2:
        generators = [np.diag([1.0, -1.0]), 1 - identity]
        scales = [_MAP_STRETCH] * 2
    else:
        generators = [np.diag(axis - 1 / dimension) for axis in identity]
        scales = [_AXIS_STRETCH] * dimension
    if dimension == 3:
        slants = [np.outer(identity[i], identity[j]) for i, j in ((0, 1), (0, 2), (1, 2))]
        generators += [slant + slant.T for slant in slants]
        scales += [_MAP_STRETCH] * 3
    if dimension > 3 and not task.stretch:  # Up to 3-D, idle stretches save a second program.
        generators = generators[:1]
        scales = scales[:1]
    priors = _PRIORS._replace(nugget=_EXACT_NUGGET) if task.is_exact else _PRIORS
    priors = priors._replace(short=_PRIORS.nugget) if task.has_repeats else priors
    return Family(
        base=base,
        generators=task.stretch * np.array(generators),
        centres=np.append([prior.centre for prior in priors], np.zeros(len(scales))),
        scales=np.append([prior.scale for prior in priors], scales),
        epsilon=np.asarray(epsilon),
        tip=np.asarray(tip),
    )
