"""Fit Franke's function and evaluate it, beside SciPy's RBFInterpolator(neighbors=30).

Usage: python scripts/benchmarks/interpolation.py [--points N] [--queries M] [--no-peer]
"""

import argparse

import numpy as np
from harness import measure, report


def franke(points: np.ndarray) -> np.ndarray:
    x, y = 9 * points.T
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def with_rbfx(points: np.ndarray, values: np.ndarray, queries: np.ndarray) -> np.ndarray:
    import jax

    import rbfx

    jax.config.update("jax_enable_x64", True)
    return np.asarray(rbfx.interpolate(points, values)(queries))


def with_scipy(points: np.ndarray, values: np.ndarray, queries: np.ndarray) -> np.ndarray:
    from scipy.interpolate import RBFInterpolator

    return RBFInterpolator(points, values, neighbors=30)(queries)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100_000)
    parser.add_argument("--queries", type=int, default=1_000_000)
    parser.add_argument("--no-peer", action="store_true", help="time rbfx alone")
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    points, queries = rng.random((options.points, 2)), rng.random((options.queries, 2))
    data = points, franke(points), queries
    runs = {"rbfx": measure(with_rbfx, *data)}
    if not options.no_peer:
        # SciPy compiles nothing, so its first run is as fast as any.
        runs["RBFInterpolator(neighbors=30)"] = measure(with_scipy, *data, repeats=0)
    truth = franke(queries)
    errors = {name: float(np.sqrt(np.mean((m.result - truth) ** 2))) for name, m in runs.items()}
    report(f"{options.points:,} points, {options.queries:,} queries; RMS error", runs, errors)


if __name__ == "__main__":
    main()
