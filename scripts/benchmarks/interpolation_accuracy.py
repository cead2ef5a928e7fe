"""Held-out RMS errors of rbfx and its peers, on Franke's function and on public measurements.

Usage: python scripts/benchmarks/interpolation_accuracy.py DATA_FOLDER
The files that the folder needs are listed in docs/interpolation.md.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from interpolation import franke
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator, RBFInterpolator
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rbfx

Split = tuple[np.ndarray, np.ndarray]
Fit = Callable[[np.ndarray, np.ndarray], Callable]
# Above this many points, SciPy takes 64 neighbours and the Gaussian process is left out.
DENSE = 2500


def folds(table: np.ndarray) -> list[Split]:
    """A tenth of the rows held out; each tenth in turn if there are under 200."""
    fold = np.random.default_rng(0).permutation(len(table)) % 10
    return [(table[fold != k], table[fold == k]) for k in range(10 if len(table) < 200 else 1)]


def data_sets(folder: Path) -> Iterator[tuple[str, list[Split]]]:
    def csv(name: str, *columns: int) -> np.ndarray:
        return np.loadtxt(folder / name, delimiter=",", skiprows=1, usecols=columns or None)

    stations = csv("sic2004_val.csv", 1, 2, 3), csv("sic2004_test.csv", 1, 2, 3)
    yield "Gamma dose rates", [stations]
    yield "CO₂ at Mauna Loa", folds(csv("co2-mm-mlo.csv", 1, 2))
    yield "Head acceleration", folds(csv("mcycle.csv"))
    yield "Surveyed heights", folds(np.loadtxt(folder / "Table_5_11.txt"))
    yield "Samples in 3-D", folds(np.loadtxt(folder / "Table_5_23.txt"))
    yield "Ship soundings", folds(np.loadtxt(folder / "tut_ship.xyz"))
    yield "Swiss rain", folds(csv("sic97.csv"))
    yield "North American rain", folds(csv("na_rainfall.csv"))
    yield "Colorado temperatures", folds(csv("colorado.csv"))
    yield "GPS velocities", folds(csv("california_gps.csv"))
    yield "Engine thrust", folds(csv("b777_thrust.csv"))


def averaged(fit: Fit) -> Fit:
    """The fit to the mean at each distinct point."""

    def fitted(points: np.ndarray, values: np.ndarray) -> Callable:
        distinct, group = np.unique(points, axis=0, return_inverse=True)
        return fit(distinct, np.bincount(group, values) / np.bincount(group))

    return fitted


def spline(kernel: str) -> Fit:
    return lambda p, v: RBFInterpolator(
        p, v, kernel=kernel, neighbors=64 if len(p) > DENSE else None
    )


def triangulation(points: np.ndarray, values: np.ndarray) -> Callable:
    if points.shape[1] == 1:
        return lambda x: np.interp(x[:, 0], points[:, 0], values)
    linear, nearest = LinearNDInterpolator(points, values), NearestNDInterpolator(points, values)
    return lambda x: np.where(np.isnan(linear(x)), nearest(x), linear(x))


def gaussian_process(points: np.ndarray, values: np.ndarray) -> Callable:
    if len(points) > DENSE:
        return lambda x: np.full(len(x), np.nan)
    kernel = 1.0 * kernels.Matern(nu=1.5) + kernels.WhiteKernel(0.1, (1e-9, 10))
    model = make_pipeline(StandardScaler(), GaussianProcessRegressor(kernel, normalize_y=True))
    return model.fit(points, values).predict


def tried(fit: Fit, splits: list[Split]) -> tuple[list, np.ndarray]:
    """The fit to each split, and all their errors."""
    fits = [fit(a[:, :-1], a[:, -1]) for a, _ in splits]
    misses = [s(b[:, :-1]) - b[:, -1] for s, (_, b) in zip(fits, splits, strict=True)]
    return fits, np.concatenate(misses)


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def overshoot(s: rbfx.Interpolant) -> float:
    """How far the fit leaves the values' range within the bounding box, as a share of it."""
    low, high = s.points.min(axis=0), s.points.max(axis=0)
    found = s(np.random.default_rng(0).uniform(low, high, (10_000, len(low))))
    return float(np.ptp(np.append(found, s.values)) / np.ptp(s.values) - 1)


def row(splits: list[Split]) -> list[str]:
    plain, errors = tried(averaged(rbfx.interpolate), splits)
    chosen, misses = tried(lambda p, v: rbfx.interpolate(p, v, smoothing="auto"), splits)
    widths = [s.std(b[:, :-1], noise=True) for s, (_, b) in zip(chosen, splits, strict=True)]
    held = np.mean(np.abs(misses) <= 1.645 * np.concatenate(widths))
    peers = spline("thin_plate_spline"), spline("linear"), triangulation, gaussian_process
    found = [rms(errors), rms(misses), *(rms(tried(averaged(f), splits)[1]) for f in peers)]
    return [*(f"{e:.4g}" for e in found), f"{max(map(overshoot, plain)):.0%}", f"{held:.0%}"]


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    points = np.random.default_rng(0).random((15_000, 2))
    table = np.c_[points, franke(points)]
    fits = rbfx.interpolate, RBFInterpolator, lambda p, v: RBFInterpolator(p, v, kernel="quintic")
    errors = [rms(tried(fit, [(table[:5000], table[5000:])])[1]) for fit in fits]
    print("| Data | rbfx | thin plate | quintic |\n| Franke |", *(f"{e:.2g} |" for e in errors))
    print("| Data | plain | auto | thin plate | linear | triangles | GP | overshoot | held |")
    for name, splits in data_sets(Path(sys.argv[1])):
        print("|", " | ".join([name, *row(splits)]), "|", flush=True)


if __name__ == "__main__":
    main()
