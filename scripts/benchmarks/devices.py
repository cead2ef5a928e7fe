"""The same jobs on a GPU and on its machine's processor.

python scripts/benchmarks/devices.py [job ...]
"""

import os
import sys

import interpolation
import numpy as np
import poisson
import weights
from harness import measure, report


def stencil_weights() -> float:
    """Laplacian weights for 102,400 stencils of 30 nodes"""
    return weights.ours(weights.SIDE, 0.25, 30, 4)


def plain_fit() -> float:
    """A plain fit of 100,000 points, at a million queries"""
    rng = np.random.default_rng(0)
    points = rng.random((100_000, 2))
    queries = rng.random((1_000_000, 2))
    found = interpolation.with_rbfx(points, interpolation.franke(points), queries)
    return float(np.abs(found - interpolation.franke(queries)).mean())


def noisy_fit() -> float:
    """smoothing="auto" on 50,000 points, with values and std at 100,000 queries"""
    rbfx = weights.library()
    rng = np.random.default_rng(0)
    points = rng.random((50_000, 2))
    queries = rng.random((100_000, 2))
    values = interpolation.franke(points) + 0.01 * rng.normal(size=len(points))
    fit = rbfx.interpolate(points, values, smoothing="auto")
    np.asarray(fit.std(queries))
    return float(np.abs(fit(queries) - interpolation.franke(queries)).mean())


def poisson_solve() -> float:
    """Poisson's equation on 102,400 nodes"""
    return poisson.with_rbfx(weights.SIDE, 0.25, 30, 4)


def heat_steps() -> float:
    """200 steps of the heat equation, in the weak form on 3,000 nodes"""
    rbfx = weights.library()
    nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)), 0.018)
    mode = np.sin(np.pi * nodes.points).prod(axis=1)
    walls = rbfx.Dirichlet(0.0)
    run = rbfx.evolve(rbfx.Laplacian(), mode, nodes, walls, t1=0.05, steps=200, form="weak")
    return float(np.abs(run.values[-1] - mode * np.exp(-0.1 * np.pi**2)).mean())


JOBS = {
    job.__name__: job for job in (stencil_weights, plain_fit, noisy_fit, poisson_solve, heat_steps)
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(JOBS):
        sys.exit(f"{__doc__}\nThe jobs are {', '.join(JOBS)}.")
    for name in sys.argv[1:] or JOBS:
        runs = {}
        for device, platforms in ("CPU", "cpu"), ("GPU", "cuda,cpu"):
            os.environ["JAX_PLATFORMS"] = platforms
            runs[device] = measure(JOBS[name])
        report(JOBS[name].__doc__, runs, {device: run.result for device, run in runs.items()})
