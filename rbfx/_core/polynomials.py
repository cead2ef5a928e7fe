"""The monomials that augment a kernel, and the stencil sizes that suit each degree.

A monomial of degree at most p is a product of exactly p factors from (1, x, y, ...). Here it is the
sorted tuple of their places in that list: with p = 3, (0, 1, 2) is 1·x·y. In the order of those
tuples the monomials come by rising degree: 1, x, y, x², xy, y², ...
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.types import Values


class DegreeAndSize(NamedTuple):
    """The degree of a stencil's polynomials, and its number of nodes."""

    degree: int
    size: int


_OPERATOR_DEFAULTS = {
    1: DegreeAndSize(degree=4, size=9),
    2: DegreeAndSize(degree=4, size=30),
    3: DegreeAndSize(degree=3, size=44),
}


def monomial_count(degree: int, dimension: int) -> int:
    """The dimension of the space of polynomials up to this degree."""
    return math.comb(degree + dimension, dimension)


def _factors(degree: int, dimension: int) -> list[tuple[int, ...]]:
    """Each monomial as its tuple of factors."""
    return list(itertools.combinations_with_replacement(range(dimension + 1), degree))


def exponents(degree: int, dimension: int) -> Int[np.ndarray, "monomials dimension"]:
    """The power of each axis in each monomial."""
    coordinates = range(1, dimension + 1)
    return np.array([[term.count(c) for c in coordinates] for term in _factors(degree, dimension)])


@functools.partial(jax.jit, static_argnums=1)  # It is then traced once for all programs.
def monomials(x: Float[Values, " dimension"], degree: int) -> Float[Array, " monomials"]:
    """Every monomial up to `degree` at one point."""
    dimension = len(x)
    factors = np.array(_factors(degree, dimension), int)
    # Factors are picked by products with rows of the identity. Unlike powers and indexing, those
    # keep all derivatives exact at 0, and fuse into one vectorised loop.
    identity = np.eye(dimension + 1)
    product = jnp.ones(len(factors), x.dtype)
    for places in factors.T:
        picks = identity[:, places]
        product = product * (picks[0] + sum(picks[1 + a] * x[a] for a in range(dimension)))
    return product


@functools.partial(jax.jit, static_argnums=2)
def polynomial(
    coefficients: Float[Values, "columns monomials"], x: Float[Values, " dimension"], degree: int
) -> Float[Array, " columns"]:
    """`coefficients @ monomials(x, degree)` by Horner's rule, with one product for each term."""
    terms = _factors(degree, len(x))
    sums = dict(zip(terms, jnp.unstack(coefficients, axis=1), strict=True))
    coordinates = jnp.unstack(x)
    for term in reversed(terms[1:]):
        # This monomial is its first coordinate times a lower one, which takes over its sum.
        first = term.count(0)
        lower = (*term[:first], 0, *term[first + 1 :])
        sums[lower] += coordinates[term[first] - 1] * sums[term]
    return sums[terms[0]]


def size_for(degree: int, dimension: int) -> int:
    """Twice as many nodes as monomials, which keeps one-sided stencils stable."""
    smallest = {1: 5, 2: 9}.get(dimension, 4 * dimension)
    return max(2 * monomial_count(degree, dimension), smallest)


def degree_for(size: int, dimension: int, highest: int) -> int:
    """The highest degree that leaves nodes to spare. In 1-D any distinct nodes are unisolvent."""
    nodes_per_monomial = 1.0 if dimension == 1 else 1.4
    return max(
        degree
        for degree in range(highest + 1)
        if math.floor(nodes_per_monomial * monomial_count(degree, dimension)) <= size
    )


def operator_defaults(
    dimension: int, degree: int | None = None, size: int | None = None
) -> DegreeAndSize:
    """The degree and size for operators, given those that are fixed already."""
    quadratic = DegreeAndSize(degree=2, size=size_for(2, dimension))
    usual = _OPERATOR_DEFAULTS.get(dimension, quadratic)
    if size is None:
        size = (
            usual.size if degree is None or degree == usual.degree else size_for(degree, dimension)
        )
    if degree is None:
        degree = degree_for(size, dimension, usual.degree)
    return DegreeAndSize(degree=degree, size=size)
