"""Is the network worth it? Its errors beside splines, constants and the search; and its stability.

python scripts/benchmarks/shape_quality.py [families] [constants] [bases] [growth] [band] [orders]
"""

import argparse
import dataclasses
import functools
import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from clouds import Problem

import rbfx
from rbfx._runtime.types import Scalar, Stencil
from rbfx._shape.band import BLEND_BAND
from rbfx._shape.samples import FAMILIES, rectangles, sample_stencils
from rbfx._stencil.neighbours import nearest
from rbfx._stencil.system import normalise
from rbfx._stencil.tail import Tuning, tuning_for

IMQ = rbfx.InverseMultiquadric()
DIRICHLET = "grid", "jittered", "Halton", "random", "graded", "slivers", "tracks"
NEUMANN = "jittered", "Halton", "random"
SEEDS = 7, 8, 9


class Constants(rbfx.AbstractShape):
    """The same blend in units of every stencil's radius, with the network's guard and lift."""

    numbers: np.ndarray
    search, target = "guard", BLEND_BAND

    def propose(self, stencil: Stencil, kernel: rbfx.AbstractKernel, degree: int) -> Scalar:
        return self.numbers[0] / (2 * normalise(stencil)[2])

    def tuning(self, stencil: Stencil, kernel: rbfx.AbstractKernel, degree: int) -> Tuning:
        return tuning_for(normalise(stencil)[2], degree, *self.numbers)


def constant(flatness: float, trace: float) -> rbfx.Basis:
    return rbfx.Basis(kernel=rbfx.SplineBlend(), shape=Constants(np.array([flatness, trace])))


# The constants are those that the part `constants` finds most accurate.
RIVALS = {
    "network": rbfx.Basis(),
    "constants": constant(0.05, 5e-6),
    "IMQ, network": rbfx.Basis(kernel=IMQ),
    "IMQ, search": rbfx.Basis(kernel=IMQ, shape=rbfx.SearchedShape()),
}


def row(*cells: object) -> None:
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def error(problems: list[Problem], basis: rbfx.Basis) -> float:
    return float(np.exp(np.mean([np.log(problem.errors(basis)) for problem in problems])))


def best_spline(problems: list[Problem], degree: int = 4, size: int = 30) -> tuple[float, int]:
    """The least error of r³, r⁵, ... as far as the degree allows, and that power."""
    return min(
        (error(problems, rbfx.Basis(kernel=rbfx.Polyharmonic(k), degree=degree, size=size)), k)
        for k in range(3, 2 * degree + 2, 2)
    )


@functools.cache
def suite() -> dict[str, tuple[list[Problem], float, int]]:
    """For each family, node sets with 500 to 2,500 nodes, and their best spline."""
    draws = list(itertools.product(range(24, 52, 4), SEEDS))
    sets = {name: [Problem(name, *draw) for draw in draws] for name in DIRICHLET}
    sets |= {
        f"{name}, Neumann": [Problem(name, *draw, 2, True) for draw in draws] for name in NEUMANN
    }
    return {name: (problems, *best_spline(problems)) for name, problems in sets.items()}


def gains(basis: rbfx.Basis) -> np.ndarray:
    """The best spline's error over this basis's: for each family, and then their geometric mean."""
    found = [spline / error(problems, basis) for problems, spline, _ in suite().values()]
    return np.array([*found, np.exp(np.log(found).mean())])


def families(data: Path | None) -> None:
    print("\nThe best spline's error over each method's, with degree 4 on 30 nodes\n")
    row("nodes", "spline", "its error", *RIVALS)
    splines = [(f"r^{k}", spline) for _, spline, k in suite().values()] + [("", "")]
    for name, spline, *found in zip(
        [*suite(), "all"], splines, *map(gains, RIVALS.values()), strict=True
    ):
        row(name, *spline, *found)


def constants(data: Path | None) -> None:
    print("\nGain over the best spline on all families; growing modes on 400 random node sets\n")
    row("flatness", "trace", "gain", "growing")
    rough = [Problem("random", 16, seed) for seed in range(400)]
    pairs = itertools.product((0.05, 0.1, 0.2), (1e-4, 5e-4, 2e-3, 1e-2, 5e-2))
    bases = {(f, t * f * f): constant(f, t * f * f) for f, t in pairs}
    for pair, basis in (bases | {("network", ""): rbfx.Basis()}).items():
        row(*pair, gains(basis)[-1], sum(problem.grows(basis) for problem in rough))


def bases(data: Path | None) -> None:
    print("\nThe best spline's error over the network's, the best constants' and the IMQ's\n")
    names = "grid", "jittered", "Halton", "random"
    sides = {1: range(30, 80, 10), 2: (24, 30, 36, 42), 3: (9, 11)}
    row("dimension, degree, size", *names, "all")
    for basis in (1, 4, 9), (2, 2, 12), (2, 3, 20), (2, 6, 56), (3, 2, 20), (3, 3, 44):
        (dimension, degree, size), draws = basis, list(itertools.product(sides[basis[0]], SEEDS))
        sets = [[Problem(name, *draw, dimension) for draw in draws] for name in names]
        splines = np.array([best_spline(problems, degree, size)[0] for problems in sets])
        pairs = itertools.product((0.08, 0.4), 10.0 ** np.arange(-9, 2))
        rivals = [rbfx.Basis(), rbfx.Basis(kernel=IMQ), *itertools.starmap(constant, pairs)]
        rivals = [dataclasses.replace(rival, degree=degree, size=size) for rival in rivals]
        found = splines / [[error(problems, rival) for problems in sets] for rival in rivals]
        found = np.c_[found, np.exp(np.log(found).mean(axis=1))]
        shown = found[[0, 2 + found[2:, -1].argmax(), 1]]
        row(basis, *(" / ".join(f"{gain:.3g}" for gain in cell) for cell in shown.T))


def growth(data: Path | None) -> None:
    print("\nNode sets with a growing mode, of 25 in each family, with up to 500 nodes\n")
    rivals = RIVALS | {"r^9": rbfx.Basis(kernel=rbfx.Polyharmonic(9))}
    row("nodes", *rivals)
    for name, insulated in [*((n, False) for n in DIRICHLET), *((n, True) for n in NEUMANN)]:
        problems = [
            Problem(
                name,
                (10 + seed // 2 if name == "grid" else 16 + seed % 5),
                1000 + seed,
                2,
                insulated,
            )
            for seed in range(25)
        ]
        counts = (sum(problem.grows(basis) for problem in problems) for basis in rivals.values())
        row(name + ", Neumann" * insulated, *counts)


def band(data: Path | None) -> None:
    print("\nPer cent in the band: by the IMQ's network, the Gaussian's, the guard, the blend's\n")
    rng, alone = np.random.default_rng(2024), rbfx.LearnedShape(guard=False)
    sets = {
        "1-D, 10 random nodes": (rng.random((3000, 10, 1)), 0),
        "3×3 grids": (rectangles(10 ** rng.random((3000, 2))), 0),
        "2-D, (30, 4)": (sample_stencils(rng, 3000, 30, 2, list(FAMILIES)), 4),
        "3-D, (44, 3)": (sample_stencils(rng, 3000, 44, 3, list(FAMILIES)), 3),
    }
    if data:
        points = np.unique(np.loadtxt(data / "tut_ship.xyz", usecols=(0, 1)), axis=0)
        sets["ship soundings, (13, 2)"] = (
            points[nearest(points, rng.permutation(points)[:3000], 13)],
            2,
        )
    for name, (stencils, degree) in sets.items():

        def in_band(
            stencils: np.ndarray = stencils, degree: int = degree, **basis: Any
        ) -> np.ndarray:
            return np.asarray(
                rbfx.choose_shape(stencils, rbfx.Basis(degree=degree, **basis)).in_band
            )

        reachable = in_band(shape=rbfx.SearchedShape())
        found = [in_band(shape=alone), in_band(kernel=rbfx.Gaussian(), shape=alone), in_band()]
        found += [in_band(kernel=rbfx.SplineBlend(), shape=alone)] if degree else []
        row(name, *(f"{100 * hits[reachable].mean():.1f}" for hits in found))


def orders(data: Path | None) -> None:
    print("\nPoisson with Basis() on jittered nodes: errors and the order of convergence\n")
    for dimension, sides in (1, (20, 40)), (2, (40, 160)), (3, (10, 20)):
        errors = [error([Problem("jittered", side, 7, dimension)], rbfx.Basis()) for side in sides]
        order = np.log(errors[0] / errors[1]) / np.log((sides[1] - 1) / (sides[0] - 1))
        row(f"{dimension}-D, {sides}", *errors, order)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (families, constants, bases, growth, band, orders)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    parser.add_argument("--data", type=Path, help="a folder with GMT's tut_ship.xyz")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.parts or parts:
        parts[name](arguments.data)
