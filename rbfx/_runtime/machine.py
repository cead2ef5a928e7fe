"""What this machine offers: memory and cores."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_WORKER = "rbfx worker"


@functools.cache
def memory() -> int:
    """The machine's memory in bytes, or its container's or process's if that is less."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits += [cap for cap in resource.getrlimit(resource.RLIMIT_AS)[:1] if cap > 0]
    return min(limits, default=16 * 2**30)


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """The function's result for each task, with a thread for each core.

    A task that has tasks of its own does them itself.
    """
    if len(tasks) < 2 or threading.current_thread().name.startswith(_WORKER):
        return list(map(function, tasks))
    with ThreadPoolExecutor(cores(), _WORKER) as pool:
        return list(pool.map(function, tasks))
