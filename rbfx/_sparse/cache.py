"""A cache whose dropped entries go back to the operating system.

XLA calls the solvers from any of its threads, and glibc's `malloc` keeps an arena for each thread.
What is freed in one arena stays resident there, and is of no use to the others. So in a sweep over
many matrices each arena would in time grow towards the size of the whole cache.
"""

import ctypes
import functools
import sys
from collections.abc import Callable, Hashable

from .._runtime.cache import Cache
from .._runtime.types import Tree

# Pages that were given back cost a fault each when they are used again. Waiting for this many
# dropped bytes lets small factorisations reuse each other's pages.
_SLACK = 2**26


@functools.cache
def _malloc_trim() -> Callable[[ctypes.c_size_t], int] | None:
    """glibc's function that gives back the free pages of all arenas. Other C libraries lack it."""
    if sys.platform != "linux":
        return None
    return getattr(ctypes.CDLL(None), "malloc_trim", None)


class ReleasingCache(Cache[Tree]):
    """A `Cache` that has `malloc` release its free pages whenever enough has been dropped."""

    def __init__(self, *, entries: int, nbytes: int) -> None:
        super().__init__(entries=entries, nbytes=nbytes)
        # The bytes that are kept, and those dropped since the last release. A race between
        # threads only moves the next release, so the count needs no lock.
        self._resident = 0

    def get(self, key: Hashable, make: Callable[[], Tree], keep: int = 1) -> Tree:
        def make_and_count() -> Tree:
            made = make()
            self._resident += made.nbytes  # pyright: ignore[reportAttributeAccessIssue]
            return made

        item = super().get(key, make_and_count, keep)
        if self._resident - self.nbytes > _SLACK:
            self._resident = self.nbytes
            trim = _malloc_trim()
            if trim is not None:
                trim(ctypes.c_size_t(0))
        return item
