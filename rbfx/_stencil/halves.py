"""A symmetric matrix as a rectangle of half its entries, so that each kernel is evaluated once.

Row r of the rectangle starts with row r of the lower triangle, and ends with row n − 1 − r from
right to left. For odd n the last one holds its entries twice. Other entries of the matrix fill the
middle, up to a length of whole SIMD vectors: XLA takes as long over a remainder as over the rest.
"""

import functools
import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._runtime.compiling import whole_vectors
from .._runtime.types import Stencil, Values


def _past_diagonal(size: int) -> Int[Array, "half width"]:
    """Column less row, in the rectangle. Up to 0, an entry is of the first of its two rows."""
    shape = ((size + 1) // 2, whole_vectors(size + 1))
    return jax.lax.broadcasted_iota(int, shape, 1) - jax.lax.broadcasted_iota(int, shape, 0)


# With `jit`, these are traced once for all the programs that have stencils of one size.
@jax.jit
def folded_square_distances(nodes: Stencil) -> Float[Array, "half width"]:
    """The matrix ‖xᵢ − xⱼ‖², folded."""
    past = _past_diagonal(len(nodes))
    half, width = past.shape
    padding = width - len(nodes)
    padded = jnp.concatenate([nodes] + [nodes[-1:]] * padding)
    # Without the barrier, XLA pads again for every row, one number at a time.
    axes = jax.lax.optimization_barrier(padded.T)
    mirrored = axes[:, ::-1]
    top_rows = axes[:, :half, None] - axes[:, None]
    bottom_rows = mirrored[:, padding : padding + half, None] - mirrored[:, None]
    squares = jnp.square(jnp.where(past <= 0, top_rows, bottom_rows))
    return functools.reduce(operator.add, [squares[axis] for axis in range(len(axes))])


@jax.jit
def folded_diagonal(diagonal: Float[Values, " size"]) -> Float[Array, "half width"]:
    """The diagonal matrix with these entries, folded."""
    past = _past_diagonal(len(diagonal))
    half, width = past.shape
    top_rows = diagonal[:half, None]
    bottom_rows = jnp.where(past == width - len(diagonal), diagonal[::-1][:half, None], 0.0)
    return jnp.where(past == 0, top_rows, bottom_rows)


def folded(matrix: Float[Array, "size size"]) -> Float[Array, "half width"]:
    """A symmetric matrix, folded."""
    past = _past_diagonal(len(matrix))
    half, width = past.shape
    wide = jnp.pad(matrix, ((0, 0), (0, width - len(matrix))))
    return jnp.where(past <= 0, wide[:half], wide[::-1, ::-1][:half])


def unfolded(halves: Float[Values, "half width"], size: int) -> Float[Array, "size size"]:
    """The whole symmetric matrix."""
    bottom_rows = halves[: size // 2][::-1, ::-1]
    lower = jnp.concatenate([halves, bottom_rows])[:, :size]
    return jnp.where(jnp.tri(size, dtype=bool), lower, lower.T)
