"""The numbers that the likelihood varies, the `Covariance` that they stand for, and their prior.

Lengths are in spacings of the nodes, and variances in units of the values' roughness there.
"""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._runtime.tracing import namespace
from .._runtime.types import Number, Values
from .covariance import Covariance, Variogram

Vector: TypeAlias = Float[Values, " parameters"]
import os
E=lambda k,v: float(os.environ.get(k,v))

class _Prior(NamedTuple):
    """A normal distribution, cut off at two ends."""

    mean: float
    deviation: float
    lowest: float
    highest: float


class _Shape(NamedTuple):
    """The logarithms of the structures at a distance of 1, of ℓ, and of 1 − b; and H's logit."""

    smooth: _Prior | Number
    rough: _Prior | Number
    short: _Prior | Number
    wide: _Prior | Number
    slope: _Prior | Number
    nugget: _Prior | Number
    length: _Prior | Number
    wide_length: _Prior | Number
    power: _Prior | Number
    hurst: _Prior | Number


_PRIORS = _Shape(
    smooth=_Prior(E("S0",-1.0), E("PS",2.5), -30.0, 12.0),
    rough=_Prior(E("R0",-1.5), E("PR",2.5), -50.0, 12.0),
    short=_Prior(-8.0, 4.0, -50.0, 12.0),
    wide=_Prior(E('W0',-3.0), 4.0, -50.0, 12.0),
    slope=_Prior(-5.0, 4.0, -30.0, 12.0),
    nugget=_Prior(E("N0",-2.0), E("PN",4.0), -50.0, 12.0),
    length=_Prior(E("L0",0.5), E("PL",2.0), -16.0, 9.0),
    wide_length=_Prior(E('WL',1.5), 1.0, -2.0, 9.0),
    power=_Prior(E("B0",-0.5), E("PB",2.0), -5.0, 4.0),
    hurst=_Prior(E("H0",0.0), E("PH",1.0), -3.0, 3.0),
)
_SHAPES = len(_PRIORS)
# Readings this close may share more than the smooth and the rough structure explain.
_SITE = 3e-3
_LEAST_HURST = 0.2
# The scale of the prior on ln A, where there is a reason to expect no stretch, and where not.
_MAP_STRETCH = E("MS",0.08)
_AXIS_STRETCH = E("AS",1.5)
_LARGEST_STRETCH = 9.0


def _exponential(matrix: Float[Values, "size size"]) -> Float[Values, "size size"]:
    """exp M, as (1 + M/n + M²/2n²)ⁿ."""
    small = matrix / 2**8
    result = np.eye(len(matrix)) + small + small @ small / 2
    for _ in range(8):
        result = result @ result
    return result


class Family(eqx.Module):
    """The covariances with A = base · exp(Σₖ θₖ generatorₖ).

    Attributes:
        stretch_scales: Those of the prior on each θₖ. It has heavy tails, and is 0 for no stretch.
    """

    base: Float[Values, "dimension dimension"]
    generators: Float[Values, "stretches dimension dimension"]
    stretch_scales: Float[Values, " stretches"]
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

    def start(self) -> Vector:
        return np.append(np.array(_PRIORS)[:, 0], np.zeros(len(self.generators)))

    def power_law(self, parameters: Vector, hurst: float) -> Vector:
        """The parameters of the rough structure alone, with the stretch of the given ones."""
        logit = 0.5 - np.log((1 - _LEAST_HURST) / (hurst - _LEAST_HURST) - 1)
        faded = _Shape(*np.array(_PRIORS)[:, 2])
        shape = faded._replace(rough=0.0, slope=_PRIORS.slope.mean, length=0.0, power=0.1)
        return namespace(parameters).append(
            np.array(shape._replace(hurst=logit)), parameters[_SHAPES:]
        )

    def clipped(self, parameters: Vector) -> Vector:
        _, _, lowest, highest = np.array(_PRIORS).T
        widest = np.full(len(self.generators), _LARGEST_STRETCH)
        ends = np.append(lowest, -widest), np.append(highest, widest)
        return namespace(parameters).clip(parameters, *ends)

    def prior(self, parameters: Vector) -> tuple[Number, Vector]:
        """−ln of the prior's density, and its gradient over the parameters' offsets from `start`.

        Each has Student's t distribution. The stretches on a map share one, so that no direction
        is preferred.
        """
        xp = namespace(self, parameters)
        scales = np.append(np.array(_PRIORS)[:, 1], self.stretch_scales)
        squares = ((parameters - self.start()) / scales) ** 2
        if len(self.base) == 2:
            total = squares[_SHAPES:].sum()
            value = 2.5 * xp.log1p(squares[:_SHAPES] / 4).sum() + 2.5 * xp.log1p(total / 4)
            squares = xp.append(squares[:_SHAPES], total * np.ones(len(self.generators)))
        else:
            value = 2.5 * xp.log1p(squares / 4).sum()
        return value, 5 / (4 + squares) / scales**2


def make_family(
    base: Float[np.ndarray, "dimension dimension"], epsilon: float, tip: float, stretch: bool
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
    return Family(
        base=base,
        generators=stretch * np.array(generators),
        stretch_scales=np.array(scales),
        epsilon=np.asarray(epsilon),
        tip=np.asarray(tip),
    )
