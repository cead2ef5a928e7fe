"""Laplacian weights beside treverhines-rbf, with neighbours, network and guard counted.

python scripts/benchmarks/weights.py [grid] [scattered] [choice] [kernels] [scaling]
"""

import functools
import sys
from types import ModuleType

import numpy as np
from harness import Measurement, measure, report

SIDE = 320


@functools.cache
def nodes(side: int, jitter: float) -> np.ndarray:
    grid = np.indices((side, side)).reshape(2, -1).T
    return (grid + np.random.default_rng(0).uniform(-jitter, jitter, grid.shape)) / (side - 1)


def library() -> ModuleType:
    """rbfx, imported only in the processes that time it."""
    import jax

    import rbfx

    jax.config.update("jax_enable_x64", True)
    return rbfx


def error(points: np.ndarray, indices: np.ndarray, weights: np.ndarray) -> float:
    """The mean error of the Laplacian of sin(2πxy), on a sample of the rows."""
    rows = slice(None, None, 101)
    u = np.sin(2 * np.pi * points[indices[rows]].prod(axis=2))
    x, y = points[rows].T
    exact = -4 * np.pi**2 * (x**2 + y**2) * np.sin(2 * np.pi * (x * y))
    return np.abs((weights[rows] * u).sum(axis=1) - exact).mean()


def ours(side: int, jitter: float, size: int, degree: int, epsilon: float | None = None) -> float:
    rbfx = library()
    points = nodes(side, jitter)
    shape = rbfx.LearnedShape() if epsilon is None else rbfx.FixedShape(epsilon)
    basis = rbfx.Basis(shape=shape, size=size, degree=degree)
    matrix = rbfx.discretize(rbfx.Laplacian(), points, basis=basis)
    return error(points, matrix.indices, matrix.weights)


def theirs(jitter: float, size: int, degree: int, phi: str, epsilon: float = 1.0) -> float:
    from rbf.pde.fd import weight_matrix

    points = nodes(SIDE, jitter)
    matrix = weight_matrix(
        points, points, size, [[2, 0], [0, 2]], phi=phi, order=degree, eps=epsilon
    )
    return error(points, matrix.col.reshape(-1, size), matrix.data.reshape(-1, size))


@functools.cache
def stencils(size: int) -> np.ndarray:
    from scipy.spatial import KDTree

    points = np.random.default_rng(0).random((SIDE**2 // 4, 2))
    return points[KDTree(points).query(points, size)[1]]


def choose(rule: str, size: int, degree: int) -> None:
    rbfx = library()
    rbfx.choose_shape(stencils(size), rbfx.Basis(shape=getattr(rbfx, rule)(), degree=degree))


def compare(title: str, runs: dict[str, Measurement]) -> None:
    report(title, runs, {name: run.result for name, run in runs.items() if run.result is not None})


def grid() -> None:
    runs = {
        "rbfx, fixed ε": measure(ours, SIDE, 0.0, 9, 0, 15.0, repeats=8),
        "rbfx, learned ε": measure(ours, SIDE, 0.0, 9, 0, repeats=8),
        "treverhines-rbf, fixed ε": measure(theirs, 0.0, 9, 0, "imq", 15.0),
    }
    compare(f"{SIDE**2:,} stencils of 9 nodes on a grid", runs)


def scattered() -> None:
    for size, degree in (21, 3), (30, 4):
        runs = {
            "rbfx": measure(ours, SIDE, 0.25, size, degree, repeats=3),
            "treverhines-rbf, r⁵": measure(theirs, 0.25, size, degree, "phs5", repeats=1),
        }
        compare(f"{SIDE**2:,} jittered stencils, (size, degree) = ({size}, {degree})", runs)


def choice() -> None:
    for size, degree in (21, 3), (30, 4):
        runs = {r: measure(choose, r, size, degree) for r in ("LearnedShape", "SearchedShape")}
        compare(f"Choosing ε for {SIDE**2 // 4:,} random stencils, ({size}, {degree})", runs)


def weigh(name: str, family: str) -> None:
    rbfx = library()
    from shape_quality import RIVALS

    if family == "jittered":
        points = nodes(200, 0.25)
    else:
        points = np.random.default_rng(0).random((200**2, 2))
    basis = RIVALS.get(name, rbfx.Basis(kernel=rbfx.Polyharmonic(9)))
    rbfx.discretize(rbfx.Laplacian(), points, basis=basis)


def kernels() -> None:
    names = "network", "constants", "IMQ, network", "IMQ, search", "r^9"
    for family in "jittered", "random":
        runs = {name: measure(weigh, name, family, repeats=4) for name in names}
        compare(f"40,000 {family} stencils, (size, degree) = (30, 4)", runs)


def scaling() -> None:
    runs = {
        f"{side**2:,} nodes": measure(ours, side, 0.25, 30, 4, repeats=1) for side in (316, 1000)
    }
    compare("Ten times the nodes, (size, degree) = (30, 4)", runs)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (grid, scattered, choice, kernels, scaling)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
