"""The true error over the tolerance, on problems with known answers.

python scripts/benchmarks/tolerance.py [steady] [transient] [--only TEXT ...] [--tolerances ...]

The error is the largest at the nodes and at 2,000 random points, over the largest value there.
"""

import argparse
import time

import jax
import numpy as np
from known_answers import Steady, Transient, steady_problems, transient_problems

import rbfx

TIGHTEST_IN_SPACE = 1e-3


def places(problem: Steady | Transient, nodes: rbfx.Nodes) -> np.ndarray:
    lower, upper = problem.domain.bounds
    points = np.random.default_rng(0).uniform(lower, upper, (2000, len(lower)))
    return np.vstack([nodes.points, points[problem.domain.contains(points)]])


def true_error(problem: Steady | Transient, tolerance: float) -> tuple[float, int]:
    """With the number of nodes."""
    if isinstance(problem, Steady):
        u = rbfx.solve(
            problem.operator, problem.source, problem.domain, problem.conditions, tolerance
        )
        x = places(problem, u.nodes)
        found = np.asarray(u(x))
        exact = np.asarray(jax.jit(problem.exact)(x))
        return np.abs(found - exact).max() / np.abs(exact).max(), len(u.nodes.points)
    u = rbfx.evolve(
        problem.operator,
        problem.initial,
        problem.domain,
        problem.conditions,
        tolerance=tolerance,
        **problem.options,
    )
    x = places(problem, u.nodes)
    ts = np.asarray(u.ts)
    rows = np.flatnonzero(ts > 0)
    found = np.asarray(u(x))[rows]
    exact = np.array([problem.exact(t, x) for t in ts[rows]])
    return np.abs(found - exact).max() / np.abs(exact).max(), len(u.nodes.points)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["steady", "transient"])
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the problems' names")
    parser.add_argument("--tolerances", nargs="*", type=float, default=[1e-2, 1e-3, 1e-4, 1e-5])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for kind in options.kinds:
        ratios = []
        print(f"\n| {kind} | tolerance | error / tolerance | nodes | seconds |\n{'|---' * 5}|")
        for problem in {"steady": steady_problems, "transient": transient_problems}[kind]():
            if not any(part in problem.name for part in options.only):
                continue
            for tolerance in options.tolerances:
                if problem.domain.dimension == 3 and tolerance < TIGHTEST_IN_SPACE:
                    continue
                start = time.perf_counter()
                try:
                    error, count = true_error(problem, tolerance)
                    outcome = f"{error / tolerance:.2f} | {count}"
                except ValueError as failure:
                    error = np.inf
                    outcome = f"refused: {failure} | "
                ratios.append(error / tolerance)
                seconds = time.perf_counter() - start
                print(f"| {problem.name} | {tolerance:g} | {outcome} | {seconds:.1f} |", flush=True)
            jax.clear_caches()
        within = np.mean(np.array(ratios) <= 1)
        print(
            f"\n{within:.0%} of {len(ratios)} are within it, and the worst is {np.max(ratios):.2f}"
        )


if __name__ == "__main__":
    main()
