"""What small interpolation jobs cost: the first call, one more sample, one query, and "auto".

Usage: python scripts/benchmarks/small_fits.py
"""

import compileall
import os
import subprocess
import sys
import time
import timeit
import warnings
from collections.abc import Callable

import jax
import numpy as np
from interpolation import franke
from interpolation_accuracy import gaussian_process
from scipy.interpolate import RBFInterpolator

import rbfx

Job = Callable[[], object]

IMPORTS = "import jax, equinox, lineax, scipy.spatial"
FIRST = """
import jax, numpy as np, rbfx
jax.config.update("jax_enable_x64", True)
points = np.random.default_rng(0).random((500, 2))
surface = rbfx.interpolate(points, np.sin(3 * points.sum(axis=1)))
float(surface.apply(rbfx.Derivative(0), [0.5, 0.5]))
"""
FIRST_SOLVE = """
import jax, rbfx
jax.config.update("jax_enable_x64", True)
plate = rbfx.Box((0, 0), (2, 1)) - rbfx.Ball((1, 0.5), 0.2, name="hole")
conditions = {
    "hole": rbfx.Dirichlet(100.0), "xmax": rbfx.Robin(5.0, 1.0, 0.0), "*": rbfx.Neumann(0.0)
}
nodes = rbfx.scatter_nodes(plate, 0.05)
rbfx.solve(rbfx.Laplacian(), 0.0, nodes, conditions).values.block_until_ready()
"""


def process(code: str) -> Job:
    """A whole process that runs this code, with no compiled programs on disk."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    return lambda: subprocess.run([sys.executable, "-c", code], env=environment, check=True)


def compare(task: str, own: Job, peer: Job, rounds: int, calls: int = 1) -> None:
    """Print the best times of the two, which run alternately."""
    times = [[timeit.timeit(f, number=calls) / calls for f in (own, peer)] for _ in range(rounds)]
    ours, theirs = np.min(times, axis=0)
    print(f"| {task} | {ours:.3g} | {theirs:.3g} | {ours / theirs:.2f} |", flush=True)


def growing(points: np.ndarray, values: np.ndarray) -> str:
    """The compilations after the first fit, while samples are added one by one."""
    rbfx.interpolate(points[:30], values[:30])(points[0])
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    start = time.perf_counter()
    for count in range(31, 61):
        rbfx.interpolate(points[:count], values[:count])(points[0])
    compiled = sum("backend_compile" in name for name in events)
    return f"{compiled} compilations in {time.perf_counter() - start:.2f} s"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    compileall.compile_dir(rbfx.__path__[0], quiet=1)  # As pip does, and did for the imports.
    rng = np.random.default_rng(0)
    points = rng.random((500, 2))
    query = rng.random((1, 2))
    values = franke(points)
    readings = values + 0.05 * rng.normal(size=500)
    print("Fits of 31 to 60 points:", growing(points, values))
    print("\n| Task and peer | rbfx (s) | peer (s) | ratio |\n|---|---|---|---|")
    compare("The first interpolation; imports alone", process(FIRST), process(IMPORTS), rounds=3)
    compare("The first solve; imports alone", process(FIRST_SOLVE), process(IMPORTS), rounds=3)
    ours = rbfx.interpolate(points, values)
    theirs = RBFInterpolator(points, values)
    compare(
        "One query; SciPy",
        lambda: np.asarray(ours(query)),
        lambda: theirs(query),
        rounds=20,
        calls=100,
    )
    compare(
        "A plain fit of 500 points; SciPy",
        lambda: rbfx.interpolate(points, values),
        lambda: RBFInterpolator(points, values),
        rounds=5,
    )
    compare(
        '"auto" on 500 points; a Gaussian process',
        lambda: rbfx.interpolate(points, readings, smoothing="auto"),
        lambda: gaussian_process(points, readings),
        rounds=4,
    )


if __name__ == "__main__":
    main()
