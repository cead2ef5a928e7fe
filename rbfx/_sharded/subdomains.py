"""One device's share of a square system, with what it needs of its neighbours' shares.

The unknowns are in the order of a k-d tree, so equal runs of them are compact regions. A region's
*border* is the unknowns of other regions that its rows read.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int
from scipy.sparse import csr_array, diags_array
from scipy.spatial import KDTree

from .._geometry.proximity import neighbours_of
from .._runtime.types import Points, Rows, Values
from .._sparse.operator import to_csr
from .devices import largest, local_places, shard_rows

RowsOf: TypeAlias = Callable[[Rows], tuple[csr_array, np.ndarray]]
"""Gives some rows of a system: those of its matrix, and of its right side."""

# The coarse level has an unknown for about this many fine ones, and is solved as a dense matrix.
_CLUSTER = 16
_COARSEST = 1024


class Subdomain(NamedTuple):
    """The arrays of one region, or of all of them with a first axis over the devices.

    Attributes:
        indices, weights: The rows of the region and then of its border, over the same unknowns.
        asked, picks: Which unknowns it reads of each region; the border's places among those.
        hats, shares: The coarse unknowns that give each of its own, and their weights.
        coarse: Its part of the coarse matrix.
    """

    indices: Int[Values, "*devices rows size"]
    weights: Float[Values, "*devices rows size"]
    vector: Float[Values, "*devices own"]
    asked: Int[Values, "*devices regions most"]
    picks: Int[Values, "*devices border"]
    hats: Int[Values, "*devices own near"]
    shares: Float[Values, "*devices own near"]
    coarse: Float[Values, "*devices hats hats"]


class RegionRows(NamedTuple):
    """The rows of a region and of its border."""

    own: Rows
    border: Rows
    blocks: tuple[Any, Any]
    vector: np.ndarray


def region_order(places: Points) -> Rows:
    return KDTree(places).indices


def local_shares(rows_of: RowsOf, count: int, mesh: Mesh, scaled: bool) -> dict[int, RegionRows]:
    """The rows of this process's devices, by their places in the mesh.

    The coarse level adds rows up, so those of collocation are first `scaled` to a common size.
    """

    def read(rows: Rows) -> tuple[Any, np.ndarray]:
        if not len(rows):
            return csr_array((0, count)), np.zeros(0)
        matrix, vector = rows_of(rows)
        sizes = np.where(matrix[np.arange(len(rows)), rows] < 0, -1, 1) * abs(matrix).sum(axis=1)
        factors = 1 / np.where(scaled & (sizes != 0), sizes, 1.0)
        return diags_array(factors) @ matrix, factors * vector

    size, found = -(-count // mesh.size), {}
    for place in local_places(mesh):
        inner, vector = read(own := np.arange(place * size, min((place + 1) * size, count)))
        border = np.setdiff1d(inner.indices, own)
        found[place] = RegionRows(own, border, (inner, read(border)[0]), vector)
    return found


def _hat_finder(places: Points) -> tuple[int, Callable[[Rows], tuple[np.ndarray, np.ndarray]]]:
    """The number of coarse unknowns, and their smooth weights at any unknowns, which sum to 1."""
    count, near = int(np.clip(len(places) // _CLUSTER, 1, _COARSEST)), 2 + 2 * places.shape[1]
    tree = KDTree(np.array([run[len(run) // 2] for run in np.array_split(places, count)]))

    def hats(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        found = neighbours_of(tree, places[rows], near)
        weights = (1 - found[0] / (1.001 * found[0][:, -1:] + 1e-300)) ** 2
        return found[1], weights / weights.sum(axis=1, keepdims=True)

    return count, hats


def _padded(array: np.ndarray, *shape: int) -> np.ndarray:
    return np.pad(array, [(0, n - m) for n, m in zip(shape, array.shape, strict=False)])


def _even_rows(matrix: csr_array, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices and weights of this many rows of equal length."""
    lengths = _padded(np.diff(matrix.indptr), count)
    filled = np.arange(width) < lengths[:, None]
    indices, weights = np.zeros(filled.shape, np.int32), np.zeros(filled.shape)
    indices[filled], weights[filled] = matrix.indices, matrix.data
    return indices, weights


def subdomains(shares: dict[int, RegionRows], places: Points, mesh: Mesh) -> Subdomain:
    """The sharded arrays. All processes must call it."""
    size, (count, hats_at) = -(-len(places) // mesh.size), _hat_finder(places)

    def needs(share: RegionRows) -> list:
        width = max(np.diff(block.indptr).max(initial=1) for block in share.blocks)
        return [len(share.border), np.bincount(share.border // size).max(initial=1), width]

    reach, most, width = largest(np.max([needs(x) for x in shares.values()], axis=0), mesh)

    def arrays(place: Rows) -> Subdomain:
        own, border, blocks, vector = shares[place[0]]
        read, spots = np.append(own, border), np.r_[: len(own), size + np.arange(len(border))]
        parts = [
            _even_rows(x[:, read], n, width) for x, n in zip(blocks, (size, reach), strict=True)
        ]
        indices, weights = map(np.concatenate, zip(*parts, strict=True))
        indices = np.append(spots, 0).astype(np.int32)[indices]
        # The rows that pad a region say that their own unknowns are zero.
        spare = np.setdiff1d(np.arange(size + reach), spots)
        indices[spare, 0], weights[spare, 0] = spare, 1.0
        owner, offset = np.divmod(border, size)
        picks = owner * most + np.arange(len(border)) - np.searchsorted(owner, owner)
        asked = np.zeros(mesh.size * most, np.int32)
        asked[picks] = offset
        hats, weighted = hats_at(read)
        up = to_csr(hats, weighted, count)
        coarse = (up[: len(own)].T @ blocks[0][:, read] @ up).toarray()
        near = [_padded(x[: len(own)], size, x.shape[1]) for x in (hats, weighted)]
        exchange = asked.reshape(-1, most), _padded(picks, reach)
        found = indices, weights, _padded(vector, size), *exchange, *near, coarse
        return Subdomain._make(x[None] for x in found)

    return shard_rows(arrays, mesh.size, mesh)
