"""The monomials that augment a kernel, and the stencil sizes that suit each degree."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# (degree, size) for operators, by dimension.
_OPERATORS = {1: (4, 9), 2: (4, 30), 3: (3, 44)}


def monomial_count(degree: int, dimension: int) -> int:
    return math.comb(degree + dimension, dimension)


def exponents(degree: int, dimension: int) -> Int[np.ndarray, "monomials dimension"]:
    """The power of each axis in each monomial, by rising degree: 1, x, y, x², xy, y², ..."""
    picks = itertools.combinations_with_replacement(range(dimension + 1), degree)
    return np.array([[pick.count(axis + 1) for axis in range(dimension)] for pick in picks])


@functools.partial(jax.jit, static_argnums=1)  # Programs then share its trace.
def monomials(
    x: Float[Array | np.ndarray, " dimension"], degree: int
) -> Float[Array, " monomials"]:
    """Every monomial up to `degree` at one point."""
    # Each is a product of `degree` factors picked from (1, x, y, ...). Plain sums and products keep
    # all derivatives exact at 0, and fuse into one vectorised loop.
    picks = np.array(list(itertools.combinations_with_replacement(range(len(x) + 1), degree)))
    product = jnp.ones(len(picks), x.dtype)
    for pick in picks.T:
        factor = 1.0 * (pick == 0) + sum(1.0 * (pick == a + 1) * x[a] for a in range(len(x)))
        product = product * factor
    return product


@functools.partial(jax.jit, static_argnums=2)
def polynomial(
    coefficients: Float[Array | np.ndarray, "columns monomials"],
    x: Float[Array | np.ndarray, " dimension"],
    degree: int,
) -> Float[Array, " columns"]:
    """`coefficients @ monomials(x, degree)` by Horner's rule, with one product for each term."""
    picks = itertools.combinations_with_replacement(range(len(x) + 1), degree)
    terms, axes = dict(zip(picks, jnp.unstack(coefficients, axis=1), strict=True)), jnp.unstack(x)
    for pick in list(terms)[:0:-1]:  # Each term hands itself to one with a factor less.
        zeros = pick.count(0)
        terms[(0,) * (zeros + 1) + pick[zeros + 1 :]] += axes[pick[zeros] - 1] * terms[pick]
    return terms[(0,) * degree]


def size_for(degree: int, dimension: int) -> int:
    """Twice as many nodes as monomials, which keeps one-sided stencils stable."""
    return max(2 * monomial_count(degree, dimension), {1: 5, 2: 9}.get(dimension, 4 * dimension))


def degree_for(size: int, dimension: int, highest: int) -> int:
    """The highest degree that leaves nodes to spare. In 1-D any distinct nodes are unisolvent."""
    spare = 1.0 if dimension == 1 else 1.4
    counts = (math.floor(spare * monomial_count(k, dimension)) for k in range(highest + 1))
    return max(k for k, count in enumerate(counts) if count <= size)


def operator_defaults(
    dimension: int, degree: int | None = None, size: int | None = None
) -> tuple[int, int]:
    """The degree and size for operators, given those that are fixed already."""
    usual_degree, usual_size = _OPERATORS.get(dimension, (2, size_for(2, dimension)))
    if size is None:
        size = usual_size if degree in (None, usual_degree) else size_for(degree or 0, dimension)
    return degree_for(size, dimension, usual_degree) if degree is None else degree, size
