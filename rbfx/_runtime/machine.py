"""What this machine offers: memory and cores."""

import collections
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_WORKER = "rbfx worker"


@functools.cache
def memory() -> int:
    """The machine's memory in bytes, or its container's or process's if that is less."""
    import psutil

    limits = [psutil.virtual_memory().total]
    # psutil knows nothing of a container's limit, and gives a process's only on some systems.
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits += [cap for cap in resource.getrlimit(resource.RLIMIT_AS)[:1] if cap > 0]
    return min(limits)


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """The function's result for each task, with a thread for each core.

    A task that has tasks of its own does them itself.
    """
    if len(tasks) < 2 or threading.current_thread().name == _WORKER:
        return [function(task) for task in tasks]
    return on_new_threads(function, tasks, min(cores(), len(tasks)))


def on_new_threads(
    function: Callable[[Task], Result], tasks: Sequence[Task], count: int, name: str = _WORKER
) -> list[Result]:
    """The function's result for each task, from `count` threads that end with the call.

    The pools of `concurrent.futures` take no work once the main thread has ended, though others
    may run on for hours.
    """
    waiting = collections.deque(enumerate(tasks))
    results: dict[int, Result] = {}
    failures: dict[int, BaseException] = {}
    finished = threading.Semaphore(0)

    def work() -> None:
        while True:
            try:
                number, task = waiting.popleft()
            except IndexError:
                finished.release()
                return
            try:
                results[number] = function(task)
            except BaseException as failure:
                failures[number] = failure
                waiting.clear()

    threads = [threading.Thread(target=work, name=name) for _ in range(count)]
    try:
        for thread in threads:
            thread.start()
        # Python 3.11 takes a thread for ended if Ctrl-C interrupts `join`, and may exit under it.
        for _ in threads:
            finished.acquire()
    finally:
        waiting.clear()  # After Ctrl-C, no further task starts.
    for thread in threads:
        thread.join()
    if failures:
        raise failures[min(failures)]
    return [results[number] for number in range(len(tasks))]
