"""Fit Franke's function and evaluate it, beside SciPy's RBFInterpolator and ferreus-rbf.

Usage: python scripts/benchmarks/interpolation.py [--points N] [--queries M] [--noise SIZE]
           [--peers scipy ferreus]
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


def with_ferreus(points: np.ndarray, values: np.ndarray, queries: np.ndarray) -> np.ndarray:
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf.interpolant_config import InterpolantSettings, RBFKernelType

    settings = InterpolantSettings(RBFKernelType.ThinPlateSpline)
    return RBFInterpolator(points, values[:, None], settings).evaluate(queries).ravel()


PEERS = {
    "scipy": ("RBFInterpolator(neighbors=30)", with_scipy),
    "ferreus": ("ferreus-rbf, thin plate", with_ferreus),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100_000)
    parser.add_argument("--queries", type=int, default=1_000_000)
    parser.add_argument("--noise", type=float, default=0.0, help="its standard deviation")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=[*PEERS])
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    points = rng.random((options.points, 2))
    queries = rng.random((options.queries, 2))
    values = franke(points) + options.noise * rng.normal(size=len(points))
    runs = {"rbfx": measure(with_rbfx, points, values, queries)}
    for choice in options.peers:
        name, peer = PEERS[choice]
        # The peers compile nothing, so their first run is as fast as any.
        runs[name] = measure(peer, points, values, queries, repeats=0)
    truth = franke(queries)
    errors = {name: float(np.sqrt(np.mean((m.result - truth) ** 2))) for name, m in runs.items()}
    report(f"{options.points:,} points, {options.queries:,} queries; RMS error", runs, errors)


if __name__ == "__main__":
    main()
