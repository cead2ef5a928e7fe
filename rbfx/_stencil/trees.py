"""The search for a point's nearest neighbours: by the native library's k-d tree, or by SciPy's."""

import weakref
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._geometry.proximity import build_tree, neighbours_of
from .._runtime.native import native_library
from .._runtime.types import Points


def _finite(points: Points) -> Points:
    if not np.isfinite(points).all():
        raise ValueError("Neighbours can be found only for finite points. Drop NaN and infinity.")
    return np.ascontiguousarray(points, float)


class SearchTree:
    """A k-d tree of `points`, which any thread may search.

    With a `slack`, the distances that it finds may be too long by a factor of 1 + `slack`.
    """

    def __init__(self, points: Points, slack: float = 0.0) -> None:
        self.points, self._slack = _finite(points), slack
        self.extent = float(np.abs(self.points).max(initial=0.0))
        native = self.points.size and points.shape[1] <= 3 and not slack
        self._library = library = native_library() if native else None
        if library is None:
            self._tree: Any = build_tree(self.points, leafsize=16)
            return
        self._tree = library.RbfxMakeTree(self.points, *points.shape)
        if not self._tree:
            raise MemoryError(f"There is no room for a tree of {len(points)} points.")
        weakref.finalize(self, library.RbfxFreeTree, self._tree).atexit = False

    def __reduce__(self) -> tuple:
        return SearchTree, (self.points, self._slack)  # A copy must not share an address.

    def search(
        self, queries: Points, count: int
    ) -> tuple[Float[np.ndarray, "queries found"], Int[np.ndarray, "queries found"]]:
        """The distances and indices of the `count` nearest points, or of all there are."""
        shape = len(queries), min(count, len(self.points))
        queries = _finite(queries).reshape(len(queries), self.points.shape[1])
        if self._library is None:
            return neighbours_of(self._tree, queries, count, self._slack)
        found = np.empty(shape), np.empty(shape, np.int32)
        if shape[1] and not self._library.RbfxSearchTree(self._tree, queries, *shape, *found):
            raise MemoryError(f"There is no room to search for {count} neighbours.")
        return found
