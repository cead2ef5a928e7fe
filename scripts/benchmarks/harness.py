"""Times one function in a fresh process, so that cold times and peak memory are its own."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple


class Measurement(NamedTuple):
    """What the function returned, its first and best later time in seconds, and peak memory."""

    result: Any
    cold: float
    warm: float
    peak_gib: float


def _run(function: Callable[..., Any], args: tuple[Any, ...], repeats: int) -> Measurement:
    times, result = [], None
    for _ in range(1 + repeats):
        result = None
        start = time.perf_counter()
        result = function(*args)
        times.append(time.perf_counter() - start)
    unit = 2**30 if sys.platform == "darwin" else 2**20
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    return Measurement(result, times[0], min(times[1:] or times), peak)


def measure(function: Callable[..., Any], *args: Any, repeats: int = 2) -> Measurement:
    """Call the module-level `function(*args)` once cold, then `repeats` times warm.

    The function must wait for its work, for example by returning NumPy arrays.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, function, args, repeats).result()


def report(
    title: str, measurements: Mapping[str, Measurement], errors: Mapping[str, float] | None = None
) -> None:
    """Print a Markdown table, with each warm time also as a ratio to the first one."""
    first = next(iter(measurements.values()))
    print(f"\n{title}\n\n| | cold (s) | warm (s) | ratio | peak (GiB) | error |\n{'|---' * 6}|")
    for name, m in measurements.items():
        error = f"{errors[name]:.1e}" if errors and name in errors else ""
        times = f"{m.cold:.2f} | {m.warm:.3f} | {m.warm / first.warm:.2f}"
        print(f"| {name} | {times} | {m.peak_gib:.2f} | {error} |", flush=True)
