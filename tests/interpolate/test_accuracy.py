"""Accuracy of the default fit and of automatic smoothing, beside the best of their peers."""

import numpy as np
import pytest
from matplotlib.cbook import get_sample_data
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.spatial import Delaunay
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rbfx
from rbfx.sklearn import RBFRegressor

POINTS = np.random.default_rng(0).random((15_000, 2))
QUERY = POINTS[5000:]


def franke(points):
    peaks = [(0.75, 2, 2, 4), (0.5, 7, 3, 4), (-0.2, 4, 7, 1)]
    x, y = 9 * points.T
    bumps = sum(h * np.exp(-((x - a) ** 2 + (y - b) ** 2) / w) for h, a, b, w in peaks)
    return bumps + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.slow
def test_franke_beats_scipy():
    data = POINTS[:5000], franke(POINTS[:5000])
    error = rms(rbfx.interpolate(*data)(QUERY) - franke(QUERY))
    assert 30 * error < rms(RBFInterpolator(*data)(QUERY) - franke(QUERY))
    assert error < rms(RBFInterpolator(*data, kernel="quintic")(QUERY) - franke(QUERY))


@pytest.mark.slow
def test_rough_terrain_by_default():
    heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:121, :121].ravel()
    points = np.indices((121, 121)).reshape(2, -1).T
    kept = (points % 3 == 0).all(axis=1)
    fits = rbfx.interpolate, RBFInterpolator
    ours, peer = (rms(fit(points[kept], heights[kept])(points) - heights) for fit in fits)
    assert ours < 1.2 * peer


@pytest.mark.slow
def test_auto_is_exact_on_clean_data():
    s = rbfx.interpolate(POINTS[:1000], franke(POINTS[:1000]), smoothing="auto")
    assert_allclose(s(s.points), s.values, atol=1e-6)
    assert rms(s(QUERY) - franke(QUERY)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("basis", [None, rbfx.Basis(kernel=rbfx.Polyharmonic(3), degree=1)])
def test_auto_removes_noise(basis):
    values = franke(POINTS[:1500]) + 0.1 * np.random.default_rng(1).normal(size=1500)
    s = rbfx.interpolate(POINTS[:1500], values, basis=basis, smoothing="auto")
    assert rms(s(QUERY) - franke(QUERY)) < (0.025 if basis is None else 0.04)
    assert_allclose(s.cross_validated_error, 0.1, rtol=0.15)
    assert f"{s.cross_validated_error:.4g}" in s.summary()


@pytest.mark.slow
def test_auto_on_stations(shared):
    paths = (shared(f"data/sic2004_{part}.csv") for part in ("val", "test"))
    a, b = (np.loadtxt(path, delimiter=",", skiprows=1) for path in paths)
    s = rbfx.interpolate(a[:, 1:3], a[:, 3], smoothing="auto")
    assert rms(s(b[:, 1:3]) - b[:, 3]) < 1.1 * 12.53


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "columns", "best_peer"),
    [
        ("co2-mm-mlo.csv", (1, 2), 0.373),
        ("mcycle.csv", (0, 1), 23.3),
        ("Table_5_11.txt", None, 20.7),
        ("tut_ship.xyz", None, 92.1),
    ],
)
def test_auto_on_measurements(shared, name, columns, best_peer):
    options = {"delimiter": ",", "skiprows": 1, "usecols": columns} if columns else {}
    table = np.loadtxt(shared(f"data/{name}"), **options)
    points, values, errors = table[:, :-1], table[:, -1], []
    fold = np.random.default_rng(0).permutation(len(table)) % 10
    for k in range(10 if len(table) < 200 else 1):
        s = rbfx.interpolate(points[fold != k], values[fold != k], smoothing="auto")
        errors.extend(np.asarray(s(points[fold == k])) - values[fold == k])
    assert rms(errors) < 1.1 * best_peer
    among = np.random.default_rng(0).uniform(
        points.min(0), points.max(0), (50_000, points.shape[1])
    )
    if points.shape[1] > 1:  # A trend goes on into the box's empty corners.
        among = among[Delaunay(points).find_simplex(among) >= 0]
    assert np.ptp(np.append(s(among), values)) < 1.25 * np.ptp(values)


@pytest.mark.slow
def test_regressor_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), RBFRegressor(smoothing=0.0))
    assert cross_val_score(pipeline, POINTS[:1500], franke(POINTS[:1500]), cv=2).min() > 0.9999
