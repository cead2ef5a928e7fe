"""Is the network worth it? Its errors beside splines, constants and the search; and its stability.

python scripts/benchmarks/shape_quality.py [families] [constants] [bases] [growth] [band] [orders]
"""

import argparse
import dataclasses
import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from clouds import Problem

import rbfx
from rbfx._runtime.types import Scalar, Stencil
from rbfx._shape.band import BLEND_BAND
from rbfx._shape.samples import Stencils, rectangles, sample_stencils
from rbfx._stencil.blend import BlendParameters, blend_parameters
from rbfx._stencil.neighbours import nearest
from rbfx._stencil.system import normalise

IMQ = rbfx.InverseMultiquadric()
DIRICHLET = "grid", "jittered", "Halton", "random", "graded", "slivers", "tracks"
NEUMANN = "jittered", "Halton", "random"
SEEDS = 7, 8, 9


class Constants(rbfx.AbstractShape):
    """The same blend in units of every stencil's radius, with the network's stabilisers."""

    # As arrays, they are data to the compiled programs, and a new pair compiles nothing.
    scaled_epsilon: np.ndarray
    spline_ratio: np.ndarray
    search = "guard"
    target = BLEND_BAND

    def propose(self, stencil: Stencil, kernel: rbfx.AbstractKernel, degree: int) -> Scalar:
        return self.tuning(stencil, kernel, degree).epsilon

    def tuning(self, stencil: Stencil, kernel: rbfx.AbstractKernel, degree: int) -> BlendParameters:
        radius = normalise(stencil).radius
        return blend_parameters(radius, degree, self.scaled_epsilon, self.spline_ratio)


def constant(scaled_epsilon: float, spline_ratio: float) -> rbfx.Basis:
    rule = Constants(np.array(scaled_epsilon), np.array(spline_ratio))
    return rbfx.Basis(kernel=rbfx.SplineBlend(), shape=rule)


# The constants are those that the part `constants` finds most accurate.
RIVALS = {
    "network": rbfx.Basis(),
    "constants": constant(0.05, 5e-6),
    "IMQ, network": rbfx.Basis(kernel=IMQ),
    "IMQ, search": rbfx.Basis(kernel=IMQ, shape=rbfx.SearchedShape()),
}


def row(*cells: object) -> None:
    texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("|", " | ".join(texts), "|", flush=True)


def with_mean(gains: list[float]) -> list[float]:
    """The gains, and then their geometric mean."""
    return [*gains, np.exp(np.log(gains).mean())]


def error(problems: list[Problem], basis: rbfx.Basis) -> float:
    """The geometric mean of the errors of all solutions on all node sets."""
    return float(np.exp(np.mean([np.log(problem.errors(basis)) for problem in problems])))


class Family(NamedTuple):
    """Node sets of one kind, and the power and the error of their best polyharmonic spline."""

    problems: list[Problem]
    power: int
    spline_error: float

    def gain(self, basis: rbfx.Basis) -> float:
        return self.spline_error / error(self.problems, basis)


def with_best_spline(problems: list[Problem], degree: int = 4, size: int = 30) -> Family:
    """The best of r³, r⁵, ..., as far as the degree allows."""
    errors = {
        power: error(
            problems, rbfx.Basis(kernel=rbfx.Polyharmonic(power), degree=degree, size=size)
        )
        for power in range(3, 2 * degree + 2, 2)
    }
    best = min(errors, key=errors.get)
    return Family(problems=problems, power=best, spline_error=errors[best])


def kinds() -> dict[str, tuple[str, bool]]:
    """Under each title, the family's name in clouds.py, and whether its conditions are Neumann."""
    dirichlet = {name: (name, False) for name in DIRICHLET}
    return dirichlet | {f"{name}, Neumann": (name, True) for name in NEUMANN}


@functools.cache
def suite() -> dict[str, Family]:
    """For each family, node sets with 500 to 2,500 nodes."""
    draws = list(itertools.product(range(24, 52, 4), SEEDS))
    return {
        title: with_best_spline([Problem(name, side, seed, 2, neumann) for side, seed in draws])
        for title, (name, neumann) in kinds().items()
    }


def mean_gain(basis: rbfx.Basis) -> float:
    return with_mean([family.gain(basis) for family in suite().values()])[-1]


def families(data: Path | None) -> None:
    print("\nThe best spline's error over each method's, with degree 4 on 30 nodes\n")
    row("nodes", "spline", "its error", *RIVALS)
    table = []
    for title, family in suite().items():
        table.append([family.gain(basis) for basis in RIVALS.values()])
        row(title, f"r^{family.power}", family.spline_error, *table[-1])
    row("all", "", "", *np.exp(np.log(table).mean(axis=0)))


def constants(data: Path | None) -> None:
    print("\nGain over the best spline on all families; growing modes on 400 random node sets\n")
    row("scaled ε", "spline ratio", "gain", "growing")
    uneven = [Problem("random", 16, seed) for seed in range(400)]
    rivals = {}
    for epsilon, factor in itertools.product((0.05, 0.1, 0.2), (1e-4, 5e-4, 2e-3, 1e-2, 5e-2)):
        ratio = factor * epsilon**2
        rivals[epsilon, ratio] = constant(epsilon, ratio)
    rivals["network", ""] = rbfx.Basis()
    for label, basis in rivals.items():
        row(*label, mean_gain(basis), sum(problem.grows(basis) for problem in uneven))


def compare_on_basis(names: list[str], dimension: int, degree: int, size: int) -> None:
    """One row of `bases`."""
    sides = {1: range(30, 80, 10), 2: (24, 30, 36, 42), 3: (9, 11)}[dimension]
    draws = list(itertools.product(sides, SEEDS))
    sets = [[Problem(name, side, seed, dimension) for side, seed in draws] for name in names]
    splines = [with_best_spline(problems, degree, size) for problems in sets]

    def gains(basis: rbfx.Basis) -> list[float]:
        sized = dataclasses.replace(basis, degree=degree, size=size)
        return with_mean([family.gain(sized) for family in splines])

    pairs = itertools.product((0.08, 0.4), 10.0 ** np.arange(-9, 2))
    of_constants = [gains(constant(epsilon, ratio)) for epsilon, ratio in pairs]
    best = max(of_constants, key=lambda found: found[-1])
    cells = np.transpose([gains(rbfx.Basis()), best, gains(rbfx.Basis(kernel=IMQ))])
    row((dimension, degree, size), *(" / ".join(f"{gain:.3g}" for gain in cell) for cell in cells))


def bases(data: Path | None) -> None:
    print("\nThe best spline's error over the network's, the best constants' and the IMQ's\n")
    names = ["grid", "jittered", "Halton", "random"]
    row("dimension, degree, size", *names, "all")
    settings = [(1, 4, 9), (2, 2, 12), (2, 3, 20), (2, 6, 56), (3, 2, 20), (3, 3, 44)]
    for dimension, degree, size in settings:
        compare_on_basis(names, dimension, degree, size)


def growth(data: Path | None) -> None:
    print("\nNode sets with a growing mode, of 25 in each family, with up to 500 nodes\n")
    rivals = RIVALS | {"r^9": rbfx.Basis(kernel=rbfx.Polyharmonic(9))}
    row("nodes", *rivals)
    for title, (name, neumann) in kinds().items():
        problems = []
        for seed in range(25):
            side = 10 + seed // 2 if name == "grid" else 16 + seed % 5  # A grid has no seed.
            problems.append(Problem(name, side, 1000 + seed, 2, neumann))
        row(
            title, *(sum(problem.grows(basis) for problem in problems) for basis in rivals.values())
        )


def count_in_band(title: str, stencils: Stencils, degree: int) -> None:
    """One row of `band`. It counts the stencils that the search can bring into the band."""

    def in_band(kernel: rbfx.AbstractKernel, rule: rbfx.AbstractShape) -> np.ndarray:
        basis = rbfx.Basis(kernel=kernel, shape=rule, degree=degree)
        return np.asarray(rbfx.choose_shape(stencils, basis).in_band)

    alone = rbfx.LearnedShape(guard=False)
    reachable = in_band(IMQ, rbfx.SearchedShape())
    found = [
        in_band(IMQ, alone),
        in_band(rbfx.Gaussian(), alone),
        in_band(IMQ, rbfx.LearnedShape()),
    ]
    if degree >= rbfx.SplineBlend.min_degree:
        found.append(in_band(rbfx.SplineBlend(), alone))
    row(title, *(f"{100 * hits[reachable].mean():.1f}" for hits in found))


def band(data: Path | None) -> None:
    print("\nPer cent in the band: by the IMQ's network, the Gaussian's, the guard, the blend's\n")
    rng = np.random.default_rng(2024)
    count_in_band("1-D, 10 random nodes", rng.random((3000, 10, 1)), degree=0)
    count_in_band("3×3 grids", rectangles(10 ** rng.random((3000, 2))), degree=0)
    count_in_band("2-D, (30, 4)", sample_stencils(rng, 3000, 30, 2), degree=4)
    count_in_band("3-D, (44, 3)", sample_stencils(rng, 3000, 44, 3), degree=3)
    if data:
        points = np.unique(np.loadtxt(data / "tut_ship.xyz", usecols=(0, 1)), axis=0)
        stencils = points[nearest(points, rng.permutation(points)[:3000], 13)]
        count_in_band("ship soundings, (13, 2)", stencils, degree=2)


def orders(data: Path | None) -> None:
    print("\nPoisson with Basis() on jittered nodes: errors and the order of convergence\n")
    for dimension, (coarse, fine) in {1: (20, 40), 2: (40, 160), 3: (10, 20)}.items():
        coarse_error = error([Problem("jittered", coarse, 7, dimension)], rbfx.Basis())
        fine_error = error([Problem("jittered", fine, 7, dimension)], rbfx.Basis())
        order = np.log(coarse_error / fine_error) / np.log((fine - 1) / (coarse - 1))
        row(f"{dimension}-D, {(coarse, fine)}", coarse_error, fine_error, order)


def main() -> None:
    parts = {part.__name__: part for part in (families, constants, bases, growth, band, orders)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    parser.add_argument("--data", type=Path, help="a folder with GMT's tut_ship.xyz")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.parts or parts:
        parts[name](arguments.data)


if __name__ == "__main__":
    main()
