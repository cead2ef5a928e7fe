"""The cost of a nonlinear step beside a linear one, and the vortices behind a cylinder.

python scripts/benchmarks/nonlinear_steps.py [flow] [phases] [vortices]

`vortices` is case 2D-2 of Schäfer and Turek, Benchmark computations of laminar flow around a
cylinder (1996). Their ranges are 3.22 to 3.24 for the largest drag, 0.99 to 1.01 for the largest
lift, and 2.95 to 3.05 for the frequency.
"""

import functools
import sys
import time
from typing import Any

import numpy as np
from harness import measure, report
from weights import library

STEPS = 200


@functools.cache
def channel() -> Any:
    rbfx = library()
    domain = rbfx.Box((0, 0), (2.2, 0.41)) - rbfx.Ball((0.2, 0.2), 0.05, name="cylinder")
    return rbfx.scatter_nodes(domain, lambda x: min(0.12 * np.linalg.norm(x - 0.2) + 0.004, 0.04))


def inflow(x: Any) -> Any:
    return 6 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[1]


def flow_from(start: np.ndarray | None, has_inertia: bool = True, **stepping: Any) -> Any:
    rbfx = library()
    nodes = channel()
    if start is None:  # A swirl behind the cylinder sets off the vortices.
        swirl = 0.5 * np.exp(-np.sum((nodes.points - [0.4, 0.2]) ** 2, axis=1) / 0.01)
        start = np.c_[inflow(nodes.points.T)[0], swirl, 0 * swirl]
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
    return rbfx.evolve(fluid, start, nodes, walls, **stepping)


def flow_steps(has_inertia: bool) -> None:
    np.asarray(
        flow_from(None, has_inertia, t1=0.005 * STEPS, steps=STEPS, ts=[0.005 * STEPS]).values
    )


def flow() -> None:
    runs = {"Stokes": measure(flow_steps, False, repeats=1)}
    runs["Navier–Stokes"] = measure(flow_steps, True, repeats=1)
    report(f"{STEPS} steps past a cylinder, on {len(channel().points):,} nodes", runs)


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
    began = time.perf_counter()
    ts = np.linspace(4.3, 5.0, 141)
    drag, lift, _ = -20 * np.asarray(flow_from(None, t1=5.0, steps=1000, ts=ts).flux("cylinder")).T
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
