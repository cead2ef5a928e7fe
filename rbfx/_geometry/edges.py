"""Edges as pairs of vertices, and as single integers that can be sorted and searched."""

import itertools

import numpy as np
from jaxtyping import Int

from .._runtime.types import Rows


def corner_pairs(corners: int) -> Int[np.ndarray, "edges 2"]:
    """The edges of a simplex with this many corners: (0, 1), (0, 2), ..., (1, 2), ..."""
    return np.array(list(itertools.combinations(range(corners), 2)), int).reshape(-1, 2)


def edges_of(simplices: Int[np.ndarray, "simplices corners"]) -> Int[np.ndarray, "simplices _ 2"]:
    """The edges of each simplex, in the order of `corner_pairs`."""
    return simplices[:, corner_pairs(simplices.shape[1])]


def half_edges(triangles: Int[np.ndarray, "triangles 3"]) -> Int[np.ndarray, "_ 2"]:
    """The directed edges of triangles. Row 3t + k runs from corner k of triangle t to the next."""
    return np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)


def edge_keys(ends: Int[np.ndarray, "*edges 2"]) -> Int[np.ndarray, "*edges"]:
    """One number for each edge, whichever way it runs."""
    lower = np.minimum(ends[..., 0], ends[..., 1]).astype(np.int64)
    higher = np.maximum(ends[..., 0], ends[..., 1])
    return lower << 32 | higher


def edge_ends(keys: Rows) -> Int[np.ndarray, "_ 2"]:
    """The edges that `edge_keys` numbered."""
    return np.stack(np.divmod(keys, 1 << 32), axis=1)


def find_edges(
    among: Int[np.ndarray, "_ 2"], ends: Int[np.ndarray, "*edges 2"]
) -> Int[np.ndarray, "*edges"]:
    """The row of `among` that is each edge, or -1."""
    sentinel = np.iinfo(np.int64).max
    keys = np.append(edge_keys(among), sentinel)
    wanted = edge_keys(ends)
    order = np.argsort(keys)
    rows = order[np.searchsorted(keys, wanted, sorter=order)]
    return np.where(keys[rows] == wanted, rows, -1)
