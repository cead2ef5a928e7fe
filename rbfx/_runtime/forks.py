"""Noticing that this process was forked from one in which JAX was running.

A fork copies no threads, so such a child would wait for XLA's for ever. This module imports no JAX,
so that `import rbfx` can start the watch.
"""

import os
import sys

# The processes in which JAX's threads are lost.
_STRANDED: set[int] = set()


def _after_fork() -> None:
    # JAX has no public way to ask, and its private one takes a lock, which a lost thread may have.
    if getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None):
        _STRANDED.add(os.getpid())


def watch_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)


def require_live_threads() -> None:
    if _STRANDED:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, whose threads do not "
            "survive a fork. Start workers with spawn, as in "
            'multiprocessing.get_context("spawn").Pool(), or use threads.'
        )
