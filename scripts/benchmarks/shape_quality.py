"""How often the shipped networks reach the band, and how accurate the weights then are.

python scripts/benchmarks/shape_quality.py [band] [poisson] [orders] [--data FOLDER]
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from scipy.sparse.linalg import splu

import rbfx
from rbfx._shape.samples import FAMILIES, rectangles, sample_stencils
from rbfx._stencil.neighbours import nearest

KERNELS = rbfx.InverseMultiquadric(), rbfx.Gaussian()
BASES = [
    (1, 9, 4),
    (1, 10, 4),
    (2, 13, 2),
    (2, 21, 3),
    (2, 30, 4),
    (3, 20, 2),
    (3, 40, 3),
    (3, 44, 3),
]
# Public sets of sites: the file, its rows of header, and its coordinate columns.
SITES = [
    ("sic2004_test.csv", 1, (1, 2)),
    ("tut_ship.xyz", 0, (0, 1)),
    ("Table_5_11.txt", 0, (0, 1)),
]


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def rates(stencils: np.ndarray, degree: int) -> list[str]:
    """In the band by network, best constant ε·R and guard, among the stencils that can reach it."""
    offsets = stencils - stencils.mean(axis=1, keepdims=True)
    unit = offsets / np.linalg.norm(offsets, axis=2).max(axis=1)[:, None, None]
    columns = []
    for kernel in KERNELS:

        def choose(
            shape: rbfx.AbstractShape, kernel: rbfx.AbstractKernel = kernel
        ) -> rbfx.ShapeChoice:
            return rbfx.choose_shape(unit, rbfx.Basis(kernel=kernel, shape=shape, degree=degree))

        oracle = choose(rbfx.SearchedShape())
        constants = np.quantile(oracle.epsilon[oracle.in_band], np.linspace(0.2, 0.7, 6))
        trials = [
            [rbfx.LearnedShape(guard=False)],
            map(rbfx.FixedShape, constants),
            [rbfx.LearnedShape()],
        ]
        columns.append([max(choose(s).in_band[oracle.in_band].mean() for s in t) for t in trials])
    return [f"{100 * a:.1f} / {100 * b:.1f}" for a, b in zip(*columns, strict=True)]


def band(data: Path | None) -> None:
    rng = np.random.default_rng(2024)
    print("\nPer cent in the band, IMQ / Gaussian\n")
    row("stencils", "network", "best constant", "guard")
    for size in 5, 7, 10:
        row(f"1-D, {size} random nodes, degree 0", *rates(rng.random((3000, size, 1)), 0))
    row("3×3 grids, degree 0", *rates(rectangles(10 ** rng.random((3000, 2))), 0))
    for dimension, size, degree in BASES:
        stencils = sample_stencils(rng, 3000, size, dimension)
        row(f"{dimension}-D, all families, ({size}, {degree})", *rates(stencils, degree))
    for family in FAMILIES:
        row(f"2-D, {family}, (30, 4)", *rates(sample_stencils(rng, 2000, 30, 2, [family]), 4))
    for name, header, columns in SITES if data else []:
        text = Path(data or "", name).read_text().replace(",", " ").splitlines()[header:]
        points = np.unique(np.loadtxt(text, usecols=columns), axis=0)
        stencils = points[nearest(points, rng.permutation(points)[:3000], 13)]
        row(f"{name}, (13, 2)", *rates(stencils, 2))


def cloud(
    side: int, dimension: int, seed: int, jitter: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """A unit cube's grid whose inner nodes are jittered or, with no jitter given, random."""
    rng = np.random.default_rng(seed)
    points = np.indices((side,) * dimension).reshape(dimension, -1).T / (side - 1)
    inner = ((points > 0) & (points < 1)).all(axis=1)
    noise = rng.random(points[inner].shape)
    points[inner] = (
        noise if jitter is None else points[inner] + (2 * noise - 1) * jitter / (side - 1)
    )
    return points, inner


def error(matrix: object, inner: np.ndarray, u: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The error at the inner nodes of the Dirichlet problem that `u` solves."""
    rows = matrix.tocsr()[inner]
    return splu(rows[:, inner].tocsc()).solve(source[inner] - rows @ u)


def ours(points: np.ndarray, **basis: int) -> object:
    return rbfx.discretize(rbfx.Laplacian(), points, basis=rbfx.Basis(**basis)).to_scipy()


def against_splines(points: np.ndarray, inner: np.ndarray, size: int, degree: int) -> float:
    from rbf.pde.fd import weight_matrix

    u = np.sin(2 * np.pi * points.prod(axis=1))
    source = -4 * np.pi**2 * (points**2).sum(axis=1) * u
    matrices = [ours(points, size=size, degree=degree)] + [
        weight_matrix(points, points, size, [[2, 0], [0, 2]], phi=phi, order=degree)
        for phi in ("phs3", "phs5", "phs7")
    ]
    errors = [np.abs(error(matrix, inner, u, source)).mean() for matrix in matrices]
    return errors[0] / min(errors[1:])


def poisson(data: Path | None) -> None:
    print("\nPoisson's mean error over that of treverhines-rbf's best of r³, r⁵ and r⁷\n")
    for basis in (21, 3), (30, 4):
        row(f"160² jittered, {basis}", f"{against_splines(*cloud(160, 2, 0, 0.25), *basis):.2f}")
    ratios = [against_splines(*cloud(70, 2, seed, None), 30, 4) for seed in range(100, 106)]
    row("4,900 random, (30, 4)", f"{np.exp(np.log(ratios).mean()):.2f}", np.round(ratios, 2))


def orders(data: Path | None) -> None:
    print("\nPoisson with Basis() on jittered nodes: mean errors and the order of convergence\n")
    for dimension, sides in (1, (40, 160)), (2, (40, 160)), (3, (10, 20)):
        errors = []
        for side in sides:
            points, inner = cloud(side, dimension, 0, 0.25)
            wave = np.array([[9.0], [5.0, 3.0], [3.0, 2.0, 1.0]][dimension - 1])
            u = np.sin(points @ wave)
            errors.append(np.abs(error(ours(points), inner, u, -(wave @ wave) * u)).mean())
        order = np.log(errors[0] / errors[1]) / np.log((sides[1] - 1) / (sides[0] - 1))
        row(f"{dimension}-D, {sides}", *(f"{e:.1e}" for e in errors), f"{order:.1f}")
    points, inner = cloud(33, 2, 0, 0.25)
    points = 2 * points - 1
    u = np.exp(points @ [1, 0.35])
    misses = error(ours(points, size=73, degree=7), inner, u, (1 + 0.35**2) * u)
    row("exp(x + 0.35y), 1,089 nodes, (73, 7), RMS", f"{np.sqrt(np.mean(misses**2)):.1e}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (band, poisson, orders)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    parser.add_argument("--data", type=Path, help="a folder with the public data sets")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.parts or parts:
        parts[name](arguments.data)
