"""The cost of a nonlinear step beside a linear one, and the vortices behind a cylinder.

python scripts/benchmarks/nonlinear_steps.py [flow] [phases] [vortices]

`vortices` is case 2D-2 of Schäfer and Turek, Benchmark computations of laminar flow around a
cylinder (1996). Their ranges are 3.22 to 3.24 for the largest drag, 0.99 to 1.01 for the largest
lift, and 2.95 to 3.05 for the frequency.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import measure, report
from weights import library

STEPS = 200


def coarse(x: np.ndarray) -> float:
    return min(0.12 * float(np.linalg.norm(x - 0.2)) + 0.004, 0.04)


def fine(x: np.ndarray) -> float:
    """It resolves the boundary layer and the near wake, and grows towards the outlet."""
    in_wake = 0.014 + 0.06 * max(x[0] - 0.5, 0)
    return min(0.1 * float(np.linalg.norm(x - 0.2)), in_wake, 0.06)


@functools.cache
def channel(spacing: Callable[[np.ndarray], float]) -> Any:
    rbfx = library()
    domain = rbfx.Box((0, 0), (2.2, 0.41)) - rbfx.Ball((0.2, 0.2), 0.05, name="cylinder")
    return rbfx.scatter_nodes(domain, spacing)


def inflow(x: Any) -> Any:
    return 6 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[1]


def disturbed(points: np.ndarray) -> np.ndarray:
    """The inflow's profile, with a swirl behind the cylinder that sets off the vortices."""
    swirl = 0.5 * np.exp(-np.sum((points - [0.4, 0.2]) ** 2, axis=1) / 0.01)
    return np.c_[inflow(points.T)[0], swirl, 0 * swirl]


def flow_from(start: Callable, nodes: Any, has_inertia: bool = True, **stepping: Any) -> Any:
    rbfx = library()
    fluid = rbfx.navier_stokes(1e-3)
    if not has_inertia:
        source = fluid.source
        fluid = rbfx.Equation(
            fluid.flux, lambda x, u, grad: source(x, np.zeros(3), grad), shape=3, mass=(1, 1, 0)
        )
    walls = {
        "xmin": rbfx.Dirichlet(inflow, components=(0, 1)),
        "xmax": rbfx.Flux(0.0),
        "*": rbfx.Dirichlet(0.0, components=(0, 1)),
    }
    return rbfx.evolve(fluid, start(nodes.points), nodes, walls, **stepping)


def flow_steps(has_inertia: bool) -> None:
    end = 0.005 * STEPS
    run = flow_from(disturbed, channel(coarse), has_inertia, t1=end, steps=STEPS, ts=[end])
    np.asarray(run.values)


def flow() -> None:
    runs = {"Stokes": measure(flow_steps, False, repeats=1)}
    runs["Navier–Stokes"] = measure(flow_steps, True, repeats=1)
    report(f"{STEPS} steps past a cylinder, on {len(channel(coarse).points):,} nodes", runs)


def phase_steps(is_nonlinear: bool) -> None:
    rbfx = library()
    nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)), 0.02)
    start = np.cos(7 * nodes.points[:, 0]) * np.cos(11 * nodes.points[:, 1]) / 2
    phases = rbfx.Equation(
        lambda x, u, grad: 1e-3 * grad, lambda x, u, grad: u - u**3 if is_nonlinear else -u
    )
    run = rbfx.evolve(phases, start, nodes, rbfx.Flux(0.0), t1=10.0, steps=STEPS, ts=[10.0])
    np.asarray(run.values)


def phases() -> None:
    runs = {"Linear": measure(phase_steps, False, repeats=1)}
    runs["Allen–Cahn"] = measure(phase_steps, True, repeats=1)
    report(f"{STEPS} steps of a phase field, at a spacing of 0.02", runs)


def vortices() -> None:
    """The vortices grow on coarse nodes, and settle on fine ones."""
    began = time.perf_counter()
    grown = flow_from(disturbed, channel(coarse), t1=3.5, steps=350, ts=[3.5])[-1]
    ts = np.linspace(1.8, 2.5, 141)
    settled = flow_from(grown, channel(fine), t1=2.5, steps=500, ts=ts)
    drag, lift, _ = -20 * np.asarray(settled.flux("cylinder")).T
    rising = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))
    crossings = [np.interp(0, lift[k : k + 2], ts[k : k + 2]) for k in rising]
    frequency = 1 / np.diff(crossings).mean()
    print(f"drag {drag.max():.3f}, lift {lift.max():.3f}, frequency {frequency:.3f}", end=", ")
    print(f"in {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (flow, phases, vortices)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
