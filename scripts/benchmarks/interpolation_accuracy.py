"""Held-out RMS errors of rbfx and its peers, on Franke's function and on public measurements.

Usage: python scripts/benchmarks/interpolation_accuracy.py DATA_FOLDER
The files that the folder needs are listed in docs/interpolation.md.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from interpolation import franke
from scipy.interpolate import RBFInterpolator

import rbfx

Split = tuple[np.ndarray, np.ndarray]
Fit = Callable[[np.ndarray, np.ndarray], Callable]


def folds(table: np.ndarray) -> list[Split]:
    """A tenth of the rows held out; each tenth in turn if there are under 200."""
    fold = np.random.default_rng(0).permutation(len(table)) % 10
    return [(table[fold != k], table[fold == k]) for k in range(10 if len(table) < 200 else 1)]


def data_sets(folder: Path) -> Iterator[tuple[str, list[Split]]]:
    def csv(name: str, *columns: int) -> np.ndarray:
        return np.loadtxt(folder / name, delimiter=",", skiprows=1, usecols=columns)

    yield (
        "Gamma dose rates in Germany",
        [(csv("sic2004_val.csv", 1, 2, 3), csv("sic2004_test.csv", 1, 2, 3))],
    )
    yield "Monthly CO₂ at Mauna Loa", folds(csv("co2-mm-mlo.csv", 1, 2))
    yield "Head acceleration in a simulated crash", folds(csv("mcycle.csv", 0, 1))
    yield "Surveyed heights", folds(np.loadtxt(folder / "Table_5_11.txt"))
    yield "Ship soundings off Baja California", folds(np.loadtxt(folder / "tut_ship.xyz"))


def scipy_fit(kernel: str) -> Fit:
    def fit(points: np.ndarray, values: np.ndarray) -> Callable:
        distinct, group = np.unique(points, axis=0, return_inverse=True)
        means = np.bincount(group, values) / np.bincount(group)
        neighbors = 64 if len(distinct) > 10_000 else None
        return RBFInterpolator(distinct, means, kernel=kernel, neighbors=neighbors)

    return fit


def error(fit: Fit, splits: list[Split]) -> float:
    misses = [fit(a[:, :-1], a[:, -1])(b[:, :-1]) - b[:, -1] for a, b in splits]
    return float(np.sqrt(np.mean(np.concatenate(misses) ** 2)))


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    points = np.random.default_rng(0).random((15_000, 2))
    table = np.c_[points, franke(points)]
    fits = rbfx.interpolate, scipy_fit("thin_plate_spline"), scipy_fit("quintic")
    print("| Data | rbfx | thin plate | quintic |")
    print("| Franke |", *(f"{error(f, [(table[:5000], table[5000:])]):.2g} |" for f in fits))
    automatic: Fit = lambda p, v: rbfx.interpolate(p, v, smoothing="auto")  # noqa: E731
    fits = automatic, scipy_fit("thin_plate_spline"), scipy_fit("linear")
    print("| Data | rbfx, auto | thin plate | linear |")
    for name, splits in data_sets(Path(sys.argv[1])):
        print(f"| {name} |", *(f"{error(f, splits):.4g} |" for f in fits), flush=True)


if __name__ == "__main__":
    main()
