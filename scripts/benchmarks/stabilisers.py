"""What each stabiliser is worth: errors and growing modes, with it and without it.

python scripts/benchmarks/stabilisers.py

No network was trained, and no constant chosen, on these families of nodes.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from clouds import Problem
from numpy.random import Generator
from scipy.stats import qmc

import rbfx
from rbfx._runtime.types import Points
from rbfx._shape import backoff, choice
from rbfx._stencil import blend, dominance

SEEDS = range(12)


class CloudProblem(Problem):
    """The problems of clouds.py on given points. The normals are zero off the boundary."""

    def __init__(self, points: Points, normals: Points, neumann: bool) -> None:
        boundary = np.flatnonzero(normals.any(axis=1))
        normals = normals[boundary] / np.linalg.norm(normals[boundary], axis=1, keepdims=True)
        self.set_nodes(points, boundary, normals if neumann else None)


def sobol(rng: Generator, count: int, dimension: int) -> Points:
    return qmc.Sobol(dimension, rng=rng).random(256)[:count]


def latin(rng: Generator, count: int, dimension: int) -> Points:
    return qmc.LatinHypercube(dimension, rng=rng).random(count)


def clusters(rng: Generator, count: int, dimension: int) -> Points:
    """Sobol points, and four clusters of 15."""
    spread = sobol(rng, count, dimension)
    clustered = rng.random((4, 1, dimension)) + 0.03 * rng.normal(size=(4, 15, dimension))
    return np.vstack([spread, clustered.reshape(-1, dimension)])


def near_duplicates(rng: Generator, count: int, dimension: int) -> Points:
    """Sobol points, 30 of them repeated at a distance of about 1e-9 to 1e-4."""
    points = sobol(rng, count, dimension)
    offsets = 10 ** rng.uniform(-9, -4, (30, 1)) * rng.normal(size=(30, dimension))
    return np.vstack([points, points[:30] + offsets])


def box(
    fill: Callable[[Generator, int, int], Points], dimension: int, seed: int, neumann: bool
) -> Problem:
    """The unit square or cube, with evenly spaced nodes on its faces."""
    rng = np.random.default_rng([4242, seed])
    side = 15 + seed % 4 if dimension == 2 else 7
    grid = np.indices((side,) * dimension).reshape(dimension, -1).T / (side - 1)
    normals = np.select([grid == 1, grid == 0], [1.0, -1.0])
    on_face = normals.any(axis=1)
    inner = fill(rng, (side - 2) ** dimension, dimension)
    inner = inner[(np.abs(inner - 0.5) < 0.5 - 0.3 / side).all(axis=1)]
    points = np.vstack([grid[on_face], inner])
    return CloudProblem(points, np.vstack([normals[on_face], np.zeros_like(inner)]), neumann)


def plate(seed: int, neumann: bool) -> Problem:
    """A square with a small hole, filled by `scatter_nodes`."""
    rng = np.random.default_rng([4242, seed])
    hole = rbfx.Ball(rng.uniform(0.3, 0.7, 2), rng.uniform(0.04, 0.15), name="hole")
    nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)) - hole, rng.uniform(0.06, 0.075))
    normals = np.zeros_like(nodes.points)
    for boundary in nodes.boundaries.values():
        normals[boundary.indices] += boundary.normals
    return CloudProblem(nodes.points, normals, neumann)


FAMILIES = {
    "plate": functools.partial(plate, neumann=False),
    "Sobol": functools.partial(box, sobol, 2, neumann=False),
    "Latin": functools.partial(box, latin, 2, neumann=False),
    "clusters": functools.partial(box, clusters, 2, neumann=False),
    "near duplicates": functools.partial(box, near_duplicates, 2, neumann=False),
    "plate, Neumann": functools.partial(plate, neumann=True),
    "Sobol, Neumann": functools.partial(box, sobol, 2, neumann=True),
    "Latin, Neumann": functools.partial(box, latin, 2, neumann=True),
    "cube, Neumann": functools.partial(box, sobol, 3, neumann=True),
}


class Ablation(NamedTuple):
    """A stabiliser, the kernel on which it is tried, and a patch that takes it out."""

    name: str
    kernel: rbfx.AbstractKernel
    patch: AbstractContextManager
    is_compiled: bool = False


def no_correction(nodes: jax.Array, weights: jax.Array, z: jax.Array) -> jax.Array:
    return 0 * weights


def no_search(batch: object, start: object, *others: object, **options: object) -> object:
    return start


BLEND = rbfx.SplineBlend()
IMQ = rbfx.InverseMultiquadric()
patch = mock.patch.object
ABLATIONS = [
    Ablation("guard", rbfx.Multiquadric(), patch(choice, "_search_band", no_search)),
    Ablation("guard", IMQ, patch(choice, "_search_band", no_search)),
    Ablation("back-off", IMQ, patch(backoff, "_EPSILON_STEPS", 0)),
    Ablation("back-off at ghosts", IMQ, patch(backoff, "search", no_search)),
    Ablation("back-off", BLEND, patch(backoff, "_LARGEST_NORM", 1e100)),
    Ablation("back-off at ghosts", BLEND, patch(backoff, "_GHOST_SPLINE_RATIO", 0.0)),
    Ablation("dominance", BLEND, patch(dominance, "_centre_correction", no_correction), True),
    Ablation(
        "dominance at ghosts", BLEND, patch(dominance, "_ghost_correction", no_correction), True
    ),
    Ablation("regularisation", BLEND, patch(blend, "_REGULARISATION", 0.0), True),
]


class Outcome(NamedTuple):
    """For one family, the geometric mean of its errors, and how many sets have a growing mode."""

    error: float
    growing: int


@functools.cache
def problems(family: str) -> list[Problem]:
    return [FAMILIES[family](seed) for seed in SEEDS]


def outcomes(kernel: rbfx.AbstractKernel) -> list[Outcome]:
    basis = rbfx.Basis(kernel=kernel)
    found = []
    for family in FAMILIES:
        logs = [np.log(problem.errors(basis)) for problem in problems(family)]
        growing = sum(problem.grows(basis) for problem in problems(family))
        found.append(Outcome(error=np.exp(np.mean(logs)), growing=growing))
    return found


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"Error without / with; sets with a growing mode, of {len(SEEDS)}, with → without\n")
    print("| taken out | kernel |", " | ".join(FAMILIES), "|")
    intact = {kernel: outcomes(kernel) for kernel in {ablation.kernel for ablation in ABLATIONS}}
    for ablation in ABLATIONS:
        with ablation.patch:
            if ablation.is_compiled:  # These come last, as their programs outlive the patch.
                jax.clear_caches()
            pairs = zip(intact[ablation.kernel], outcomes(ablation.kernel), strict=True)
        cells = [f"{b.error / a.error:.3g}; {a.growing} → {b.growing}" for a, b in pairs]
        print(f"| {ablation.name} | {ablation.kernel} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
