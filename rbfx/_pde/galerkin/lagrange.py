"""Shape functions and quadrature on the reference simplex, with corners 0 and the unit vectors.

The Lagrange points of degree p are the means of p corners, which may repeat. Each has a shape
function: the polynomial of degree p that is 1 there and 0 at the others.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import roots_jacobi

from ..._core.polynomials import exponents
from ..._runtime.cache import read_only
from ..._runtime.tracing import namespace
from ..._runtime.types import Values


class ShapeFunctions(NamedTuple):
    """The value and the gradient of every shape function, at some points."""

    values: Float[Values, "*points shapes"]
    gradients: Float[Values, "*points dimension shapes"]


class GaussRule(NamedTuple):
    """Points inside the reference simplex, and their positive weights."""

    points: Float[np.ndarray, "points dimension"]
    weights: Float[np.ndarray, " points"]


@functools.cache
def lattice(degree: int, dimension: int) -> Int[np.ndarray, "shapes degree"]:
    """The Lagrange points, each as the corners whose mean it is. Those with corner 0 come first."""
    means = itertools.combinations_with_replacement(range(dimension + 1), degree)
    return read_only(np.array(list(means)))


def lagrange_points(degree: int, dimension: int) -> Float[np.ndarray, "shapes dimension"]:
    """The coordinates of the Lagrange points, in the order of `lattice`."""
    return exponents(degree, dimension) / degree


def is_corner(degree: int, dimension: int) -> Bool[np.ndarray, " shapes"]:
    """Which Lagrange points are corners of the simplex."""
    return np.ptp(lattice(degree, dimension), axis=1) == 0


def monomials(
    x: Float[Values, "*points dimension"], degree: int
) -> Float[Values, "*points monomials"]:
    """Every monomial up to `degree`, as a product of that many factors from (1, x₁, ..., x_d)."""
    xp = namespace(x)
    # With the points last, NumPy copies whole rows.
    factors = xp.concatenate([xp.ones((1, *x.shape[:-1])), xp.moveaxis(x, -1, 0)])
    picks = lattice(degree, x.shape[-1]).T
    return xp.moveaxis(functools.reduce(xp.multiply, [factors[pick] for pick in picks]), 0, -1)


@functools.cache
def _monomial_coefficients(degree: int, dimension: int) -> Float[np.ndarray, "monomials _ shapes"]:
    """Of the shape functions, and then of their derivatives along each axis."""
    powers = exponents(degree, dimension)
    values = np.linalg.inv(monomials(lagrange_points(degree, dimension), degree))
    tables = [values]
    for axis, step in enumerate(np.eye(dimension)):
        is_one_lower = (powers[:, None] + step == powers).all(axis=2)
        tables.append((is_one_lower * powers[:, axis]) @ values)
    return read_only(np.stack(tables, axis=1))


def shape_functions(x: Float[Values, "*points dimension"], degree: int) -> ShapeFunctions:
    """The shape functions at points of the reference simplex."""
    coefficients = _monomial_coefficients(degree, x.shape[-1])
    table = namespace(x).tensordot(monomials(x, degree), coefficients, 1)
    return ShapeFunctions(values=table[..., 0, :], gradients=table[..., 1:, :])


@functools.cache
def gauss_rule(order: int, dimension: int) -> GaussRule:
    """Stroud's conical product of `order` points along each axis, exact to degree 2·order − 1."""
    points = np.zeros((1, 0))
    weights = np.ones(1)
    for axis in range(dimension):
        # The simplex is a cone over the one before. Its section at height t shrinks as 1 − t.
        roots, axis_weights = roots_jacobi(order, axis, 0)[:2]
        heights = np.repeat((roots + 1) / 2, len(weights))[:, None]
        points = np.hstack([np.tile(points, (order, 1)) * (1 - heights), heights])
        weights = np.outer(axis_weights / 2 ** (axis + 1), weights).ravel()
    return read_only(GaussRule(points, weights))


def simplex_dimension(degree: int, shapes: int) -> int:
    """That of the cell which has this many shape functions."""
    return next(d for d in itertools.count() if math.comb(degree + d, d) >= shapes)
