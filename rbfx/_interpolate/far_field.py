"""A short cut to the backdrop's values on a map: at a grid, or at other dense queries in 2-D.

The queries are cut into square tiles. Centres that lie a tile's width away or more add up to a very
smooth function there, which is summed at Chebyshev points alone. Its polynomial stands in for it
only if the last terms are as small as the rounding of the sum itself.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial.chebyshev import chebpts1, chebvander

from .._core.kernels import AbstractKernel
from .._runtime.blas import one_blas_thread
from .._runtime.machine import in_parallel
from .._runtime.threads import with_settings
from .._runtime.types import Points, Rows, Values
from .._stencil.chunks import map_chunks, padded
from .._stencil.system import normalise, square_norm
from .backdrop import Backdrop, Variogram

# Chebyshev points along a tile's side. Each gains a factor of nearly 6.
_SIDE = 20
_TICKS = chebpts1(_SIDE)
_POINTS = np.stack(np.meshgrid(_TICKS, _TICKS, indexing="ij"), axis=-1).reshape(-1, 2)
_TO_TERMS = np.linalg.inv(chebvander(_TICKS, _SIDE - 1))
_ROUNDING = 4 * np.finfo(float).eps
# A block of a sum has this many centres, and as many points as a tile. A chunk has some blocks.
_CENTRES, _BLOCKS = 64, 16

Columns = Float[np.ndarray, "_ _"]


def pays(backdrop: Backdrop, queries: int) -> bool:
    """Whether the short cut saves more time than it takes to compile."""
    (centres, dimension), columns = backdrop.centres.shape, len(backdrop.coefficients)
    return dimension == 2 and centres >= 256 * columns and queries >= max(2**16, 2**28 / centres)


def _block_sums(kernel: AbstractKernel, epsilon: Array, *blocks: Array) -> Array:
    def at(x: Array, centres: Array, coefficients: Array) -> Array:
        return coefficients @ kernel.of_square(epsilon**2 * square_norm(x - centres.T))

    return jax.vmap(jax.vmap(at, (0, None, None)))(*blocks)


@dataclasses.dataclass(frozen=True)
class _Sum:
    """A kernel at each centre, times that centre's row of coefficients."""

    function: eqx.Partial
    centres: Points
    coefficients: Columns

    def among(self, kept: Any) -> "_Sum":
        return _Sum(self.function, self.centres[kept], self.coefficients[kept])

    def __call__(self, x: Points) -> Columns:
        count, (size, columns) = -(-len(self.centres) // _CENTRES), self.coefficients.shape
        if count == 0:
            return np.zeros((len(x), columns))
        weights = np.pad(self.coefficients, ((0, count * _CENTRES - size), (0, 0)))
        centres = padded(self.centres, len(weights))
        groups = [a.reshape(count, _CENTRES, -1).mT for a in (centres, weights)]
        blocks = padded(x, -(-len(x) // len(_POINTS)) * len(_POINTS)).reshape(-1, *_POINTS.shape)

        def summed(some: Values) -> np.ndarray:
            pairs = some.repeat(count, axis=0), *(np.tile(a, (len(some), 1, 1)) for a in groups)
            parts = map_chunks(self.function, *pairs, size=_BLOCKS)
            return parts.reshape(len(some), count, -1).sum(axis=1)

        sums = [summed(blocks[start : start + _BLOCKS]) for start in range(0, len(blocks), _BLOCKS)]
        return np.concatenate(sums).reshape(-1, columns)[: len(x)]


def _on_tile(whole: _Sum, x: Points) -> Columns:
    if len(x) < 2 * len(_POINTS):
        return whole(x)
    low, high = np.array([(column.min(), column.max()) for column in x.T]).T
    middle, half = (low + high) / 2, (high - low).max() / 2 + 1e-12
    near = np.abs(whole.centres - middle).max(axis=1) < 3 * half
    far = whole.among(~near)
    far = dataclasses.replace(far, coefficients=np.c_[far.coefficients, abs(far.coefficients)])
    values, sizes = np.split(far(middle + half * _POINTS).T.reshape(-1, _SIDE, _SIDE), 2)
    terms = _TO_TERMS @ values @ _TO_TERMS.T
    last = np.abs(np.concatenate([terms[:, -2:], terms.mT[:, -2:]], axis=1)).max(axis=(1, 2))
    if np.any(last > _ROUNDING * np.abs(sizes).max(axis=(1, 2))):
        return whole(x)
    first, second = (chebvander((x[:, k] - middle[k]) / half, _SIDE - 1).T for k in range(2))
    return whole.among(near)(x) + np.einsum("ciq,iq->qc", terms @ second, first)


def _tiles(x: Points) -> list[Rows]:
    """The rows in each tile, whose size balances the near sums and the far ones."""
    axes = [column - column.min() for column in x.T]
    sides, count = np.array([column.max() for column in axes]), np.sqrt(len(x) / len(_POINTS)) * 3
    width = max(np.sqrt(sides.prod() / count), sides.max() / count) or 1.0
    along, across = ((column / width).astype(np.uint16) for column in axes)
    keys = along * (across.max() + 1) + across
    tiles = np.split(np.argsort(keys, kind="stable"), np.cumsum(np.bincount(keys)))
    return [rows for rows in tiles if len(rows)]


@one_blas_thread()
def dense_values(backdrop: Backdrop, variogram: Variogram, x: Points) -> Columns:
    """What `Backdrop.value` gives, at points that its envelope has clamped already."""
    centres, middle, radius = normalise(np.asarray(backdrop.centres @ variogram.turn))
    kernels, plane = np.split(np.asarray(backdrop.coefficients).T, [len(centres)])
    function = eqx.Partial(_block_sums, variogram.kernel, np.asarray(radius * variogram.epsilon))
    whole = _Sum(function, np.asarray(centres), kernels).among(kernels.any(axis=1))
    x = np.asarray((x @ variogram.turn - middle) / radius)
    values = plane[0] + x @ plane[1:]

    @with_settings
    def add(rows: Rows) -> None:
        values[rows] += _on_tile(whole, x.take(rows, axis=0))

    in_parallel(add, _tiles(x))
    return values
