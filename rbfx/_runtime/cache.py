"""Stores for the immutable results of costly pure functions."""

import hashlib
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic

import jax
import numpy as np

from .types import Tree, Values


def fingerprint(*arrays: Values | np.generic) -> bytes:
    """32 bytes that identify the shapes, types and entries of concrete arrays."""
    digest = hashlib.sha256()
    for array in map(np.ascontiguousarray, arrays):
        digest.update(f"{array.shape}{array.dtype.str}".encode())
        digest.update(array.data)
    return digest.digest()


def read_only(tree: Tree) -> Tree:
    """The tree, whose NumPy arrays nobody else may hold, with those made read-only."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray):
            leaf.flags.writeable = False
    return tree


def snapshot(array: Tree) -> Tree:
    """The array, or a read-only copy if someone could still write to it."""
    if isinstance(array, np.ndarray) and (array.flags.writeable or array.base is not None):
        return read_only(array.copy())
    return array


class ByIdentity(Generic[Tree]):
    """Keeps a result for each of some objects, until the object dies.

    A result must not refer to its object, which would then never die.
    """

    def __init__(self) -> None:
        self._items: dict[int, Tree] = {}

    def get(self, owner: object) -> Tree | None:
        return self._items.get(id(owner))

    def keep(self, owner: object, item: Tree) -> Tree:
        weakref.finalize(owner, self._items.pop, id(owner), None)
        return self._items.setdefault(id(owner), item)


class Cache(Generic[Tree]):
    """Keeps the most recently used results, within a number of entries and a sum of `nbytes`."""

    def __init__(self, *, entries: int, nbytes: int) -> None:
        self._most_entries = entries
        self._most_bytes = nbytes
        self._items: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()
        self.nbytes = 0

    def __len__(self) -> int:
        return len(self._items)

    def get(self, key: Hashable, make: Callable[[], Tree], keep: int = 1) -> Tree:
        """The result under `key`, made first if need be. The newest `keep` stay at any size."""
        with self._lock:
            if key in self._items:
                self._items.move_to_end(key)
                return self._items[key]
            self._trim(keep - 1)  # An oversized result and its successor should not coexist.
        item = make()
        with self._lock:
            if key not in self._items:  # Another thread may have made it meanwhile.
                self._items[key] = item
                self.nbytes += self._items[key].nbytes
            self._trim(keep)
        return item

    def _trim(self, keep: int) -> None:
        while len(self) > keep and self._is_overfull():
            _, oldest = self._items.popitem(last=False)
            self.nbytes -= oldest.nbytes

    def _is_overfull(self) -> bool:
        return len(self) > self._most_entries or self.nbytes > self._most_bytes

    def clear(self) -> None:
        with self._lock:
            self._items.clear()
            self.nbytes = 0


class Memo:
    """A field for what an immutable object derives from itself when first asked.

    It lives as long as its owner, and is empty in a pickled copy.
    """

    def __init__(self) -> None:
        self._items: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()

    def get(self, key: Hashable, make: Callable[[], Tree]) -> Tree:
        if key not in self._items:
            self._items[key] = make()
        return self._items[key]
