"""A Poisson solve from points to solution, beside treverhines-rbf with SciPy's spsolve.

python scripts/benchmarks/poisson.py            320² jittered nodes, degree 4 on 30 nodes
python scripts/benchmarks/poisson.py --side 1000 --alone --repeats 0
python scripts/benchmarks/poisson.py --side 640 --paper --alone
"""

import argparse

import numpy as np
from harness import measure, report


def exact(points: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * points[:, 0] * points[:, 1])


def problem(side: int, jitter: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points in the unit square, the mask of those on its edge, and the source."""
    ticks = np.linspace(0, 1, side)
    points = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 2)
    edge = ((points == 0) | (points == 1)).any(axis=1)
    shifts = np.random.default_rng(0).uniform(-jitter, jitter, points.shape) / (side - 1)
    points[~edge] += shifts[~edge]
    return points, edge, -4 * np.pi**2 * (points**2).sum(axis=1) * exact(points)


def with_rbfx(side: int, jitter: float, size: int, degree: int) -> float:
    import jax

    import rbfx
    from rbfx._pde.space import SPACES
    from rbfx._sparse.solver import FACTORISATIONS

    jax.config.update("jax_enable_x64", True)
    # A warm run may keep compiled code, but not the stencils or the factorisation.
    SPACES.clear()
    FACTORISATIONS.clear()
    points, edge, source = problem(side, jitter)
    nodes = rbfx.Nodes(points, {"edge": rbfx.Boundary(np.flatnonzero(edge))})
    condition = rbfx.Dirichlet(exact(points[edge]))
    basis = rbfx.Basis(degree=degree, size=size)
    solution = rbfx.solve(rbfx.Laplacian(), source, nodes, condition, basis=basis)
    return np.abs(np.asarray(solution.values) - exact(points)).mean()


def with_peer(side: int, jitter: float, size: int, degree: int) -> float:
    from rbf.pde.fd import weight_matrix
    from scipy.sparse.linalg import spsolve

    points, edge, source = problem(side, jitter)
    laplacian = [[2, 0], [0, 2]]
    matrix = weight_matrix(points[~edge], points, size, laplacian, phi="phs5", order=degree).tocsc()
    values = exact(points)
    values[~edge] = spsolve(matrix[:, ~edge], source[~edge] - matrix[:, edge] @ values[edge])
    return np.abs(values - exact(points)).mean()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--side", type=int, default=320, help="nodes along each side")
    parser.add_argument("--paper", action="store_true", help="a plain grid with 9-node stencils")
    parser.add_argument("--alone", action="store_true", help="leave out the peer")
    parser.add_argument("--repeats", type=int, default=1, help="warm runs")
    options = parser.parse_args()
    jitter = 0.0 if options.paper else 0.25
    size = 9 if options.paper else 30
    degree = 2 if options.paper else 4
    solvers = {"rbfx": with_rbfx}
    if not options.alone:
        solvers["treverhines-rbf + spsolve"] = with_peer
    runs = {
        name: measure(solver, options.side, jitter, size, degree, repeats=options.repeats)
        for name, solver in solvers.items()
    }
    title = f"Poisson on {options.side}² nodes, degree {degree} on {size}; mean error"
    report(title, runs, {name: run.result for name, run in runs.items()})


if __name__ == "__main__":
    main()
