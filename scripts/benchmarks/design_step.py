"""The cost of a design step, a value with its gradient in the shape, beside one solve.

python scripts/benchmarks/design_step.py

Each call has a new shape or a new stiffness, so none reuses a factorisation.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from weights import library

rbfx = library()


def plate(radius: Any) -> "rbfx.AbstractDomain":
    return rbfx.Box((0, 0), (2, 1)) - rbfx.Ball((1, 0.5), radius, name="hole")


def block(radius: Any) -> "rbfx.AbstractDomain":
    return rbfx.extrude(plate(radius), 0.5)


def heat(nodes: "rbfx.Nodes", k: Any) -> jax.Array:
    walls = {"hole": rbfx.Dirichlet(1.0), "xmax": rbfx.Dirichlet(0.0), "*": rbfx.Neumann(0.0)}
    return rbfx.solve(rbfx.Diffusion(k), 0.0, nodes, walls, form="weak").flux("hole")


def sag(nodes: "rbfx.Nodes", k: Any) -> jax.Array:
    loads = {"xmin": rbfx.Dirichlet(0.0), "xmax": rbfx.Flux([0.0, -1.0]), "*": rbfx.Flux(0.0)}
    return rbfx.solve(rbfx.elasticity(k, 0.3), 0.0, nodes, loads).integrate(over="xmax")[1]


def warm(function: Callable[[float], Any], compilations: list[str]) -> float:
    """The least time of five calls after the first, whose compilations alone stay in the list."""
    jax.block_until_ready(function(0.2))
    compilations.clear()
    times = []
    for number in np.linspace(0.21, 0.25, 5).tolist():
        start = time.perf_counter()
        jax.block_until_ready(function(number))
        times.append(time.perf_counter() - start)
    return min(times)


def compare(name: str, shape: Callable, spacing: float, objective: Callable) -> None:
    compilations: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event) if "backend_compile" in event else None
    )
    nodes = rbfx.scatter_nodes(shape(0.2), spacing)
    fresh = warm(lambda r: objective(rbfx.scatter_nodes(shape(r), spacing), 1.0), compilations)
    fixed = warm(jax.jit(lambda k: objective(nodes, k)), compilations)
    design_step = jax.value_and_grad(lambda r: objective(nodes.moved(shape(r)), 1.0))
    step = warm(jax.jit(design_step), compilations)
    cells = f"{step:.3f} | {step / fixed:.2f} | {step / fresh:.2f} | {len(compilations)}"
    print(f"| {name} | {len(nodes.points)} | {cells} |", flush=True)


if __name__ == "__main__":
    print("| | nodes | step (s) | over a solve on fixed nodes | on new nodes | compilations |")
    compare("Heat in a plate", plate, 0.025, heat)
    compare("Its sag", plate, 0.025, sag)
    compare("Heat in a block", block, 0.1, heat)
