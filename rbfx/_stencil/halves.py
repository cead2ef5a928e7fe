"""A symmetric matrix as a rectangle of half its entries, so that each kernel is evaluated once.

Row r of the rectangle starts with row r of the lower triangle, and ends with row n − 1 − r from
right to left. For odd n the last one holds its entries twice. Other entries of the matrix fill the
middle, up to a length of whole SIMD vectors: XLA takes as long over a remainder as over the rest.
"""

import functools
import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.compiling import whole_vectors
from .._runtime.types import Stencil, Values


def _past_diagonal(size: int) -> Array:
    shape = (size + 1) // 2, whole_vectors(size + 1)
    return jax.lax.broadcasted_iota(int, shape, 1) - jax.lax.broadcasted_iota(int, shape, 0)


# With `jit`, these are traced once for all the programs that have stencils of one size.
@jax.jit
def folded_square_distances(nodes: Stencil) -> Float[Array, "half width"]:
    half, width = (past := _past_diagonal(len(nodes))).shape
    spare = width - len(nodes)
    # Without the barrier, XLA pads again for every row, one number at a time.
    axes = jax.lax.optimization_barrier(jnp.concatenate([nodes, *[nodes[-1:]] * spare]).T)
    mirrored = axes[:, ::-1]
    first = axes[:, :half, None] - axes[:, None]
    second = mirrored[:, spare : spare + half, None] - mirrored[:, None]
    squares = jnp.square(jnp.where(past <= 0, first, second))
    return functools.reduce(operator.add, [squares[axis] for axis in range(len(axes))])


@jax.jit
def folded_diagonal(diagonal: Float[Values, " size"]) -> Float[Array, "half width"]:
    half, width = (past := _past_diagonal(len(diagonal))).shape
    first, second = diagonal[:half, None], diagonal[::-1][:half, None]
    return jnp.where(past == 0, first, jnp.where(past == width - len(diagonal), second, 0.0))


def unfolded(folded: Float[Values, "half width"], size: int) -> Float[Array, "size size"]:
    lower = jnp.concatenate([folded, folded[: size // 2][::-1, ::-1]])[:, :size]
    return jnp.where(jnp.tri(size, dtype=bool), lower, lower.T)
