"""Keeping NumPy's BLAS to one thread, where rbfx has work of its own for the other cores.

After each call, OpenBLAS's threads spin for a while, and so halve the speed of everything else.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

from .machine import on_new_threads

_LOCK = threading.Lock()
# The process has one limit, which is listed here once for each block that wants it.
_LIMITS: list[Any] = []


@functools.cache
def _libraries() -> Any:
    """NumPy's own BLAS if it has one, so that SciPy's keeps its threads, and so its rounding."""
    from threadpoolctl import ThreadpoolController

    every = ThreadpoolController().select(user_api="blas")
    own = [found["filepath"] for found in every.info() if "numpy" in found["filepath"]]
    return every.select(filepath=own) if own else every


def _on_a_passing_thread(action: Callable[[], Any]) -> Any:
    """threadpoolctl lets no other thread lift a limit while the one that set it lives."""
    return on_new_threads(lambda task: task(), [action], 1)[0]


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the limit until the last such block of any thread ends."""
    with _LOCK:
        if _LIMITS:
            _LIMITS.append(_LIMITS[0])
        else:
            _LIMITS.append(_on_a_passing_thread(lambda: _libraries().limit(limits=1)))
    try:
        yield
    finally:
        with _LOCK:
            limit = _LIMITS.pop()
            if not _LIMITS:
                _on_a_passing_thread(limit.restore_original_limits)
