"""Polynomials and quadrature on the reference simplex, whose corners are 0 and the unit vectors."""

import functools
import itertools

import numpy as np
from jaxtyping import Float, Int
from scipy.special import roots_jacobi

from ..._core.polynomials import exponents
from ..._runtime.cache import read_only
from ..._runtime.tracing import namespace
from ..._runtime.types import Values


def lattice(degree: int, dimension: int) -> Int[np.ndarray, "shapes degree"]:
    """The Lagrange points, each as the corners whose mean it is. Those with corner 0 come first."""
    return np.array(list(itertools.combinations_with_replacement(range(dimension + 1), degree)))


def power_table(
    x: Float[Values, "*points dimension"], degree: int
) -> Float[Values, "*points monomials"]:
    """Every monomial up to `degree` at each point."""
    xp = namespace(x)
    factors = xp.concatenate([xp.ones((*x.shape[:-1], 1)), x], axis=-1)
    return functools.reduce(xp.multiply, [factors[..., k] for k in lattice(degree, x.shape[-1]).T])


@functools.cache
def _coefficients(degree: int, dimension: int) -> Float[np.ndarray, "monomials jets shapes"]:
    powers = exponents(degree, dimension)
    shapes = np.linalg.inv(power_table(powers / degree, degree))
    lowered = [(powers[:, None] + step == powers).all(axis=2) for step in np.eye(dimension)]
    slopes = [(match * power) @ shapes for match, power in zip(lowered, powers.T, strict=True)]
    return read_only(np.stack([shapes, *slopes], axis=1))


def shape_jets(
    x: Float[Values, "*points dimension"], degree: int
) -> Float[Values, "*points jets shapes"]:
    """Each Lagrange point's polynomial at x: its value, and then its slope along each axis."""
    return namespace(x).tensordot(power_table(x, degree), _coefficients(degree, x.shape[-1]), 1)


def gauss_rule(
    count: int, dimension: int
) -> tuple[Float[np.ndarray, "sites _"], Float[np.ndarray, " sites"]]:
    """Inner points and positive weights that are exact to degree 2·count − 1: a collapsed cube."""
    points, weights = np.zeros((1, 0)), np.ones(1)
    for axis in range(dimension):
        roots, shares = roots_jacobi(count, axis, 0)[:2]
        t = np.repeat((roots + 1) / 2, len(weights))[:, None]
        points = np.hstack([np.tile(points, (count, 1)) * (1 - t), t])
        weights = np.outer(shares / 2 ** (axis + 1), weights).ravel()
    return points, weights
