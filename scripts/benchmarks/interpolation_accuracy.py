"""Held-out RMS errors of rbfx and its peers, on Franke's function and on public measurements.

Usage: python scripts/benchmarks/interpolation_accuracy.py DATA_FOLDER
The files that the folder needs are listed in docs/interpolation.md.
"""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from interpolation import franke
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator, RBFInterpolator
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rbfx

Model = Callable[[np.ndarray], np.ndarray]
Fit = Callable[[np.ndarray, np.ndarray], Model]
# Above this many points, SciPy takes 64 neighbours and the Gaussian process is left out.
DENSE = 2500


class Split(NamedTuple):
    """Rows to fit and rows to predict. The last column is the value."""

    train: np.ndarray
    test: np.ndarray


def folds(table: np.ndarray) -> list[Split]:
    """A tenth of the rows held out; each of the ten tenths if there are under 200 rows."""
    fold = np.random.default_rng(0).permutation(len(table)) % 10
    count = 10 if len(table) < 200 else 1
    return [Split(train=table[fold != k], test=table[fold == k]) for k in range(count)]


def data_sets(folder: Path) -> Iterator[tuple[str, list[Split]]]:
    def csv(name: str, *columns: int) -> np.ndarray:
        return np.loadtxt(folder / name, delimiter=",", skiprows=1, usecols=columns or None)

    stations = Split(train=csv("sic2004_val.csv", 1, 2, 3), test=csv("sic2004_test.csv", 1, 2, 3))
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
    yield "Meuse zinc", folds(csv("meuse.csv", 0, 1, 3))
    yield "Jura cadmium", folds(csv("jura.csv", 0, 1, 2))
    yield "Jura lead", folds(csv("jura.csv", 0, 1, 3))
    yield "Jura cobalt", folds(csv("jura.csv", 0, 1, 4))
    yield "Walker Lake", folds(csv("walker.csv"))
    yield "Ozone", folds(csv("ozone.csv"))
    yield "Glacier contours", folds(csv("glacier.csv"))
    yield "LiDAR", folds(csv("lidar.csv"))
    yield "Criticality in 5-D", folds(csv("irsn5d.csv"))
    yield "Concrete in 8-D", folds(csv("concrete.csv"))


def averaged(fit: Fit) -> Fit:
    """The fit to the mean at each distinct point."""

    def fitted(points: np.ndarray, values: np.ndarray) -> Model:
        distinct, group = np.unique(points, axis=0, return_inverse=True)
        return fit(distinct, np.bincount(group, values) / np.bincount(group))

    return fitted


def spline(kernel: str) -> Fit:
    def fitted(points: np.ndarray, values: np.ndarray) -> Model:
        neighbors = 64 if len(points) > DENSE else None
        return RBFInterpolator(points, values, kernel=kernel, neighbors=neighbors)

    return fitted


def triangulation(points: np.ndarray, values: np.ndarray) -> Model:
    if points.shape[1] == 1:
        return lambda x: np.interp(x[:, 0], points[:, 0], values)
    if points.shape[1] > 5:  # The simplices would be too many.
        return lambda x: np.full(len(x), np.nan)
    linear = LinearNDInterpolator(points, values)
    nearest = NearestNDInterpolator(points, values)
    return lambda x: np.where(np.isnan(linear(x)), nearest(x), linear(x))


def gaussian_process(points: np.ndarray, values: np.ndarray) -> Model:
    if len(points) > DENSE:
        return lambda x: np.full(len(x), np.nan)
    kernel = 1.0 * kernels.Matern(nu=1.5) + kernels.WhiteKernel(0.1, (1e-9, 10))
    model = make_pipeline(StandardScaler(), GaussianProcessRegressor(kernel, normalize_y=True))
    return model.fit(points, values).predict


def fit_each(fit: Fit, splits: list[Split]) -> list[Model]:
    return [fit(split.train[:, :-1], split.train[:, -1]) for split in splits]


def prediction_errors(models: list[Model], splits: list[Split]) -> np.ndarray:
    errors = [
        model(split.test[:, :-1]) - split.test[:, -1]
        for model, split in zip(models, splits, strict=True)
    ]
    return np.concatenate(errors)


def rms_error(models: list[Model], splits: list[Split]) -> float:
    return float(np.sqrt(np.mean(prediction_errors(models, splits) ** 2)))


def overshoot(model: rbfx.Interpolant) -> float:
    """How far the fit leaves the values' range within the bounding box, as a fraction of it."""
    lower = model.points.min(axis=0)
    upper = model.points.max(axis=0)
    found = model(np.random.default_rng(0).uniform(lower, upper, (10_000, len(lower))))
    return float(np.ptp(np.append(found, model.values)) / np.ptp(model.values) - 1)


def coverage(models: list[rbfx.Interpolant], splits: list[Split]) -> float:
    """The fraction of the test readings within the 90% interval."""
    stds = [
        model.std(split.test[:, :-1], noise=True)
        for model, split in zip(models, splits, strict=True)
    ]
    return float(np.mean(np.abs(prediction_errors(models, splits)) <= 1.645 * np.concatenate(stds)))


def row(splits: list[Split]) -> list[str]:
    plain = fit_each(averaged(rbfx.interpolate), splits)
    automatic = fit_each(functools.partial(rbfx.interpolate, smoothing="auto"), splits)
    errors = [rms_error(plain, splits), rms_error(automatic, splits)]
    for peer in (spline("thin_plate_spline"), spline("linear"), triangulation, gaussian_process):
        errors.append(rms_error(fit_each(averaged(peer), splits), splits))
    cells = [f"{error:.4g}" for error in errors]
    cells.append(f"{max(overshoot(model) for model in plain):.0%}")
    count = sum(len(split.test) for split in splits)
    cells.append(f"{coverage(automatic, splits):.0%} of {count}")
    return cells


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    points = np.random.default_rng(0).random((15_000, 2))
    table = np.column_stack([points, franke(points)])
    smooth = [Split(train=table[:5000], test=table[5000:])]
    fits = [rbfx.interpolate, RBFInterpolator, functools.partial(RBFInterpolator, kernel="quintic")]
    cells = [f"{rms_error(fit_each(fit, smooth), smooth):.2g}" for fit in fits]
    print("| Data | rbfx | thin plate | quintic |")
    print("|", " | ".join(["Franke", *cells]), "|")
    print("| Data | plain | auto | thin plate | linear | triangles | GP | overshoot | coverage |")
    for name, splits in data_sets(Path(sys.argv[1])):
        print("|", " | ".join([name, *row(splits)]), "|", flush=True)


if __name__ == "__main__":
    main()
