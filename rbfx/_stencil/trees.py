"""The search for a point's nearest neighbours: by the native library's k-d tree, or by SciPy's."""

import weakref
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._geometry.proximity import build_tree, neighbours_of
from .._runtime.native import native_library
from .._runtime.types import Points


class Neighbours(NamedTuple):
    """The points found for each query, nearest first."""

    distances: Float[np.ndarray, "queries found"]
    indices: Int[np.ndarray, "queries found"]


def _finite(points: Points) -> Points:
    if not np.isfinite(points).all():
        raise ValueError("Neighbours can be found only for finite points. Drop NaN and infinity.")
    return np.ascontiguousarray(points, float)


class SearchTree:
    """A k-d tree of `points`, which any thread may search.

    With a `slack`, the distances that it finds may be too long by a factor of 1 + `slack`.
    """

    def __init__(self, points: Points, slack: float = 0.0) -> None:
        self.points = _finite(points)
        self.extent = float(np.abs(self.points).max(initial=0.0))
        self._slack = slack
        count, dimension = self.points.shape
        # The native tree is exact, and is written for up to three dimensions.
        suits_native = self.points.size > 0 and dimension <= 3 and slack == 0
        self._library = native_library() if suits_native else None
        if self._library is None:
            self._scipy_tree = build_tree(self.points, leafsize=16)
            return
        self._address = self._library.RbfxMakeTree(self.points, count, dimension)
        if not self._address:
            raise MemoryError(f"There is no room for a tree of {count} points.")
        release = weakref.finalize(self, self._library.RbfxFreeTree, self._address)
        release.atexit = False

    def __reduce__(self) -> tuple[type, tuple[Points, float]]:
        return SearchTree, (self.points, self._slack)  # A copy needs an address of its own.

    def search(self, queries: Points, count: int) -> Neighbours:
        """The `count` nearest points to each query, or all that there are."""
        queries = _finite(queries).reshape(len(queries), self.points.shape[1])
        if self._library is None:
            distances, indices = neighbours_of(self._scipy_tree, queries, count, self._slack)
            return Neighbours(distances=distances, indices=indices)
        found = min(count, len(self.points))
        distances = np.empty((len(queries), found))
        indices = np.empty((len(queries), found), np.int32)
        if found > 0:
            search = self._library.RbfxSearchTree
            if not search(self._address, queries, len(queries), found, distances, indices):
                raise MemoryError(f"There is no room to search for {count} neighbours.")
        return Neighbours(distances=distances, indices=indices)


def rough_tree(points: Points) -> SearchTree:
    """A tree that is exact up to 3-D. Above that, an exact search would take quadratic time."""
    return SearchTree(points, slack=0.0 if points.shape[1] <= 3 else 2.0)
