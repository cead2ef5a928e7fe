"""The monomials that augment a kernel."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


def monomial_count(degree: int, dimension: int) -> int:
    """How many monomials there are up to `degree`."""
    return math.comb(degree + dimension, dimension)


def exponents(degree: int, dimension: int) -> Int[np.ndarray, "monomials dimension"]:
    """The power of each axis in each monomial, by rising degree: 1, x, y, x², xy, y², ..."""
    picks = itertools.combinations_with_replacement(range(dimension + 1), degree)
    return np.array([[pick.count(axis + 1) for axis in range(dimension)] for pick in picks])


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
