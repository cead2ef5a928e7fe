"""Covariates, skewed values, simulation, surrogates and scans, each beside its usual tool.

python scripts/benchmarks/uses_of_a_fit.py FOLDER [part ...]

The parts are drift, skewed, blocks, simulation, surrogate, loop and scan.

FOLDER holds meuse.csv (from the R package sp), jura.csv (gstat) and bunny.obj (Stanford).
"""

import itertools
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import measure, report
from scipy.spatial.distance import cdist
from weights import library

_CALLS = itertools.count()
LOWER = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
UPPER = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def folds(count: int) -> Iterator[np.ndarray]:
    fold = np.random.default_rng(0).permutation(count) % 10
    return (fold == number for number in range(10))


def external_drift(x: np.ndarray, y: np.ndarray, c: np.ndarray, test: np.ndarray) -> np.ndarray:
    """GSTools, with an exponential variogram that is fitted to the regression's residuals."""
    import gstools

    known = ~test
    residuals = y[known] - np.polyval(np.polyfit(c[known], y[known], 1), c[known])
    model = gstools.Exponential(dim=2)
    model.fit_variogram(*gstools.vario_estimate(x[known].T, residuals), nugget=True)
    kriging = gstools.krige.ExtDrift(model, x[known].T, y[known], c[known], exact=False)
    return kriging(x[test].T, ext_drift=c[test], return_var=False)


def drift(folder: Path) -> None:
    rbfx = library()
    table = np.loadtxt(folder / "meuse.csv", delimiter=",", skiprows=1)
    x, c, y = table[:, :2], table[:, 2], table[:, 3]
    found = {name: np.zeros(len(y)) for name in ("rbfx", "with no drift", "GSTools")}
    for test in folds(len(y)):
        fit = rbfx.interpolate(x[~test], y[~test], smoothing="auto", drift=c[~test])
        found["rbfx"][test] = fit(x[test], drift=c[test])
        found["with no drift"][test] = rbfx.interpolate(x[~test], y[~test], smoothing="auto")(
            x[test]
        )
        found["GSTools"][test] = external_drift(x, y, c, test)
    print("Meuse zinc, RMS error:", {name: round(rms(own - y), 1) for name, own in found.items()})


def skewed(folder: Path) -> None:
    rbfx = library()
    table = np.loadtxt(folder / "jura.csv", delimiter=",", skiprows=1)
    x, y = table[:, :2], table[:, 2]
    shares = (np.arange(100) + 0.5) / 100
    for transform in "auto", None:
        quantiles = np.zeros((len(shares), len(y)))
        for test in folds(len(y)):
            fit = rbfx.interpolate(x[~test], y[~test], smoothing="auto", transform=transform)
            quantiles[:, test] = fit.quantile(x[test], shares, noise=True)
        crps = 2 * np.mean((quantiles - y) * ((quantiles > y) - shares[:, None]))
        print(f"Jura cadmium, {transform=}: CRPS {crps:.4f}, least quantile {quantiles.min():.3f}")


def blocks(_: Path) -> None:
    """How often the 90% interval of a block's mean holds it, on simulated fields."""
    rbfx = library()
    rng = np.random.default_rng(0)
    cell = np.indices((5, 5)).reshape(2, -1).T / 25
    for count, power, noise, is_skewed in (
        (150, 1.0, 0.1, False),
        (150, 1.9, 0.3, False),
        (800, 1.0, 0.3, False),
        (150, 1.5, 0.1, True),
    ):
        is_held = []
        for _field in range(15):
            x = rng.random((count, 2))
            queries = 0.84 * rng.random((16, 1, 2)) + cell
            every = np.vstack([x, *queries])
            covariance = np.exp(-((cdist(every, every) / 0.25) ** power))
            field = np.linalg.cholesky(covariance + 1e-10 * np.eye(len(every))) @ rng.normal(
                size=len(every)
            )
            readings = field[:count] + noise * rng.normal(size=count)
            if is_skewed:
                readings, field = np.exp(readings), np.exp(field + noise**2 / 2)
            fit = rbfx.interpolate(x, readings, smoothing="auto")
            for query, right in zip(queries, field[count:].reshape(len(queries), -1), strict=True):
                mean, deviation = fit.average(query)
                is_held.append(abs(mean - right.mean()) < 1.645 * deviation)
        print(
            f"{count=}, {power=}, {noise=}, {is_skewed=}: {np.mean(is_held):.0%} of {len(is_held)}"
        )


def survey(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(next(_CALLS))
    x = rng.random((300, 2))
    y = np.linalg.cholesky(np.exp(-cdist(x, x) / 0.2)) @ rng.normal(size=len(x))
    return x, y, np.indices((side, side)).reshape(2, -1).T / side


def simulate_with_rbfx(side: int) -> None:
    import jax

    x, y, grid = survey(side)
    fit = library().interpolate(x, y, smoothing="auto")
    np.asarray(fit.sample(grid, 1, key=jax.random.key(0)))


def simulate_with_gstools(side: int) -> None:
    import gstools

    x, y, grid = survey(side)
    kriging = gstools.krige.Ordinary(gstools.Exponential(dim=2, len_scale=0.2), x.T, y)
    gstools.CondSRF(kriging)(grid.T, seed=0, chunk_size=10_000)


def simulation(_: Path) -> None:
    runs = {"rbfx": measure(simulate_with_rbfx, 300, repeats=0)}
    runs["GSTools"] = measure(simulate_with_gstools, 300, repeats=0)
    runs["rbfx, a million cells"] = measure(simulate_with_rbfx, 1000, repeats=0)
    report("One conditional simulation of 90,000 cells, from 300 readings", runs)


def borehole(x: np.ndarray) -> np.ndarray:
    """The flow through a borehole (Morris, Mitchell and Ylvisaker, 1993)."""
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
    ratio = np.log(reach / radius)
    resistance = 1 + 2 * length * upper / (ratio * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (ratio * resistance)


def surrogate(_: Path) -> None:
    from scipy.stats import qmc

    rbfx = library()
    queries = np.random.default_rng(0).uniform(LOWER, UPPER, (2000, 8))
    for seed in range(5):
        x = LOWER + (UPPER - LOWER) * qmc.LatinHypercube(8, rng=seed).random(20)
        slopes = np.stack([borehole(x + 1e-30j * unit).imag / 1e-30 for unit in np.eye(8)], axis=1)
        ways = {"gradients": {"gradients": slopes}, "plain": {}, "auto": {"smoothing": "auto"}}
        fits = {name: rbfx.interpolate(x, borehole(x), **own) for name, own in ways.items()}
        errors = {name: rms(fit(queries) - borehole(queries)) for name, fit in fits.items()}
        print("Borehole, RMS error:", {name: round(error, 2) for name, error in errors.items()})


def design() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each call has one more point, as in a loop."""
    rng = np.random.default_rng(0)
    candidates = rng.random((2000, 6))
    x = rng.random((70 + next(_CALLS), 6))
    return x, np.sin(3 * x @ np.linspace(0.1, 1, 6)) + np.sum((x - 0.4) ** 2, axis=1), candidates


def step_with_rbfx() -> None:
    x, y, candidates = design()
    fit = library().interpolate(x, y, smoothing="auto")
    np.argmin(np.asarray(fit(candidates)) - 2 * np.asarray(fit.std(candidates)))


def step_with_process() -> None:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    x, y, candidates = design()
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(6), nu=2.5)
    process = GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True).fit(x, y)
    mean, deviation = process.predict(candidates, return_std=True)
    np.argmin(mean - 2 * deviation)


def loop(_: Path) -> None:
    runs = {"rbfx": measure(step_with_rbfx, repeats=6)}
    runs["scikit-learn"] = measure(step_with_process, repeats=6)
    report("A step of an optimisation in 6-D, with 70 points and 2,000 candidates", runs)


def scan_with_rbfx(x: np.ndarray, normals: np.ndarray, spacing: float) -> tuple[np.ndarray, ...]:
    fit = library().interpolate(x, np.zeros(len(x)), gradients=normals)
    return tuple(fit.isosurface(0.0, spacing))


def scan_with_ferreus(x: np.ndarray, normals: np.ndarray, spacing: float) -> tuple[np.ndarray, ...]:
    """It takes no gradients, so each point gets one on either side."""
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf.interpolant_config import InterpolantSettings, RBFKernelType

    offsets = spacing / 2 * np.array([-1.0, 0.0, 1.0])
    points = np.vstack([x + offset * normals for offset in offsets])
    settings = InterpolantSettings(RBFKernelType.Linear)
    fit = RBFInterpolator(points, np.repeat(offsets, len(x))[:, None], settings)
    extents = np.r_[x.min(axis=0) - 5 * spacing, x.max(axis=0) + 5 * spacing]
    mesh = fit.build_isosurface(extents, spacing, 0.0)
    return np.array(mesh.vertices), np.array(mesh.facets)


def scan(folder: Path) -> None:
    import trimesh

    bunny = trimesh.load_mesh(folder / "bunny.obj")
    inputs = np.array(bunny.vertices), np.array(bunny.vertex_normals), bunny.extents.max() / 128
    runs = {"rbfx": measure(scan_with_rbfx, *inputs, repeats=1)}
    runs["ferreus-rbf"] = measure(scan_with_ferreus, *inputs, repeats=0)
    report(f"A surface from {len(bunny.vertices):,} points with normals", runs)
    for name, run in runs.items():
        mesh = trimesh.Trimesh(*run.result, process=False)
        print(f"{name}: {mesh.body_count} bodies, closed: {mesh.is_watertight}, {mesh.volume:.4g}")


if __name__ == "__main__":
    parts = drift, skewed, blocks, simulation, surrogate, loop, scan
    by_name = {part.__name__: part for part in parts}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(by_name):
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    for name in sys.argv[2:] or by_name:
        by_name[name](Path(sys.argv[1]))
