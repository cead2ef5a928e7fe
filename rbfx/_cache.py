"""A bounded store for results that are costly to make, found by the content of their inputs."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np


def fingerprint(*arrays: Any) -> bytes:
    """32 bytes that identify the shapes, types and entries of concrete arrays."""
    digest = hashlib.sha256()
    for array in map(np.ascontiguousarray, arrays):
        digest.update(f"{array.shape}{array.dtype}".encode())
        digest.update(array.data)
    return digest.digest()


class Cache:
    """Keeps the most recently used objects, each of which reports its size as `nbytes`.

    The newest `keep` objects stay whatever their size.
    """

    def __init__(self, *, entries: int, nbytes: int, keep: int = 1) -> None:
        self._entries, self._nbytes, self._keep = entries, nbytes, keep
        self._items: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._items)

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """The object stored under `key`, made first if there is none."""
        with self._lock:
            if key in self._items:
                self._items.move_to_end(key)
                return self._items[key]
            # Making room first keeps a large old object and its successor from coexisting.
            while len(self._items) >= self._keep and (
                len(self._items) >= self._entries
                or sum(item.nbytes for item in self._items.values()) > self._nbytes
            ):
                self._items.popitem(last=False)
        item = make()
        with self._lock:
            self._items[key] = item
        return item

    def clear(self) -> None:
        """Forget everything."""
        with self._lock:
            self._items.clear()
