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
    times = []
    result = None
    for _ in range(1 + repeats):
        result = None  # The last result must not count towards the peak.
        start = time.perf_counter()
        result = function(*args)
        times.append(time.perf_counter() - start)
    units_per_gib = 2**30 if sys.platform == "darwin" else 2**20  # Bytes there, and KiB on Linux.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_gib
    return Measurement(result, cold=times[0], warm=min(times[1:] or times), peak_gib=peak)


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
    for name, run in measurements.items():
        error = f"{errors[name]:.1e}" if errors and name in errors else ""
        times = f"{run.cold:.2f} | {run.warm:.3f} | {run.warm / first.warm:.2f}"
        print(f"| {name} | {times} | {run.peak_gib:.2f} | {error} |", flush=True)
