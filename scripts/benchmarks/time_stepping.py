"""The heat equation from points to solution, beside treverhines-rbf with a BDF2 loop over splu.

python scripts/benchmarks/time_stepping.py [--side 100] [--steps 200]
"""

import argparse

import numpy as np
from harness import measure, report
from poisson import problem

END = 0.05


def exact(points: np.ndarray, t: float) -> np.ndarray:
    return np.exp(-2 * np.pi**2 * t) * np.sin(np.pi * points).prod(axis=1)


def with_rbfx(side: int, steps: int) -> float:
    import jax

    import rbfx
    from rbfx._pde.space import SPACES
    from rbfx._sparse.solver import FACTORISATIONS

    jax.config.update("jax_enable_x64", True)
    # A warm run may keep compiled code, but not the stencils or the factorisation.
    SPACES.clear()
    FACTORISATIONS.clear()
    points, edge, _ = problem(side, 0.25)
    nodes = rbfx.Nodes(points, {"edge": rbfx.Boundary(np.flatnonzero(edge))})
    start = exact(points, 0)
    condition = rbfx.Dirichlet(0.0)
    result = rbfx.evolve(rbfx.Laplacian(), start, nodes, condition, t1=END, steps=steps, ts=[END])
    return np.abs(np.asarray(result.values[0]) - exact(points, END)).mean()


def with_peer(side: int, steps: int) -> float:
    from rbf.pde.fd import weight_matrix
    from scipy.sparse import identity
    from scipy.sparse.linalg import splu

    points, edge, _ = problem(side, 0.25)
    inner = points[~edge]
    matrix = weight_matrix(inner, points, 30, [[2, 0], [0, 2]], phi="phs5", order=4)
    change = END / steps * matrix.tocsc()[:, ~edge]
    euler = splu((identity(len(inner)) - change).tocsc())
    bdf2 = splu((identity(len(inner)) - 2 / 3 * change).tocsc())
    before = exact(inner, 0)
    now = euler.solve(before)
    for _ in range(steps - 1):
        after = bdf2.solve((4 * now - before) / 3)
        before = now
        now = after
    return np.abs(now - exact(inner, END)).sum() / len(points)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=100, help="nodes along each side")
    parser.add_argument("--steps", type=int, default=200)
    options = parser.parse_args()
    runs = {"rbfx": with_rbfx, "treverhines-rbf + splu": with_peer}
    results = {name: measure(run, options.side, options.steps) for name, run in runs.items()}
    title = f"Heat on {options.side}² jittered nodes, {options.steps} steps; mean error at the end"
    report(title, results, {name: m.result for name, m in results.items()})


if __name__ == "__main__":
    main()
