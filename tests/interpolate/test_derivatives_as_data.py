"""Gradients as data, fields with no divergence, isosurfaces, periodic axes and xarray."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rbfx
from rbfx import Derivative

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
POINTS = RNG.random((1500, 2))
QUERY = 0.1 + 0.8 * RNG.random((200, 2))
NOISE = RNG.normal(size=(1500, 2))


def wave(x):
    return np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1])


def slopes(x):
    return np.stack([wave(x + 1e-30j * unit).imag / 1e-30 for unit in np.eye(2)], axis=1)


def flow(x):
    return slopes(x)[:, ::-1] * [1, -1] + [2.0, 0.5]


def test_gradients_with_gaps_and_in_other_units_make_a_far_better_fit(tmp_path):
    x, units = POINTS[:30], np.array([1e5, 1e-3])
    gradients = np.where(NOISE[:30] > 1, np.nan, slopes(x) / units)
    fit = rbfx.interpolate(x * units, wave(x), gradients=gradients)
    found = fit(QUERY * units)
    error = np.std(found - wave(QUERY))
    assert error < 0.02 * np.std(rbfx.interpolate(x, wave(x))(QUERY) - wave(QUERY))
    assert 0.1 < np.mean(fit.std(QUERY * units)) / error < 10
    rbfx.save(tmp_path / "model", fit)
    assert_allclose(rbfx.load(tmp_path / "model")(QUERY * units), found, atol=1e-12)

    def scaled(factor):
        return fit.with_values(factor * wave(x), gradients=factor * gradients)(QUERY[0] * units)

    assert_allclose(jax.jit(scaled)(3.0), 3 * found[0], atol=1e-6)
    with pytest.raises(ValueError, match="`gradients`"):
        fit.with_values(wave(x))


def test_fewer_points_than_dimensions_give_the_slopes_across_their_plane():
    x, slope = RNG.random((3, 5)), np.arange(1.0, 6.0)
    fit = rbfx.interpolate(x, x @ slope, gradients=np.tile(slope, (3, 1)))
    queries = RNG.uniform(x.min(axis=0), x.max(axis=0), (20, 5))
    assert_allclose(fit(queries), queries @ slope, atol=1e-3)


def test_a_noisy_flow_on_patches_has_no_divergence_and_less_error(tmp_path):
    rng = np.random.default_rng(1)
    points = rng.random((4000, 2))
    measured = flow(4 * points) + 0.03 * rng.normal(size=points.shape)
    fit = rbfx.interpolate(points, measured, smoothing="auto", divergence_free=True)
    plain = rbfx.interpolate(points, measured, smoothing="auto")
    assert len(fit.epsilon) > 1
    error = np.std(fit(QUERY) - flow(4 * QUERY))
    assert error < np.std(plain(QUERY) - flow(4 * QUERY))
    assert 0.5 < np.mean(fit.std(QUERY)) / error < 2
    jacobians = jax.jit(jax.vmap(jax.jacfwd(fit)))(QUERY)
    assert np.abs(np.trace(jacobians, axis1=1, axis2=2)).max() < 1e-9
    rbfx.save(tmp_path / "model", fit)
    assert_allclose(rbfx.load(tmp_path / "model")(QUERY), fit(QUERY), atol=1e-12)


def test_a_flow_in_space():
    def beltrami(x):
        return np.sin(2 * x[:, [2, 0, 1]]) + np.cos(2 * x[:, [1, 2, 0]])

    x, queries = RNG.random((60, 3)), 0.2 + 0.6 * RNG.random((50, 3))
    fit = rbfx.interpolate(x, beltrami(x), divergence_free=True)
    assert_allclose(fit(queries), beltrami(queries), atol=2e-3)
    assert np.abs(sum(fit.apply(Derivative(k), queries)[:, k] for k in range(3))).max() < 1e-9


def test_contours_are_found_far_from_the_data_and_in_every_piece():
    fit = rbfx.interpolate(POINTS, np.sin(2 * np.pi * POINTS).prod(axis=1))
    vertices, segments = fit.isosurface(0.5, 0.005)
    assert_allclose(np.sin(2 * np.pi * vertices).prod(axis=1), 0.5, atol=1e-3)
    assert (np.bincount(segments.ravel()) == 2).all()
    assert np.mean(vertices[:, 0] < 0.5) == pytest.approx(0.5, abs=0.02)
    assert fit.isosurface(2.0, 0.01).cells.shape == (0, 2)
    with pytest.raises(ValueError, match="wider spacing"):
        fit.isosurface(0.5, 1e-7)


def test_a_season_wraps_round_and_is_saved(tmp_path):
    def temperature(x):
        return np.cos(2 * np.pi * x[:, 0] / 365 - 3 * x[:, 1]) * np.exp(-x[:, 1])

    x = POINTS[:150] * [3650, 1]
    fit = rbfx.interpolate(x, temperature(x), smoothing="auto", period=(365, None))
    queries = QUERY * [36500, 1] - [20000, 0]
    assert_allclose(fit(queries), temperature(queries), atol=1e-3)
    assert fit.cross_validated_error < 1e-3
    rbfx.save(tmp_path / "model", fit)
    ends = rbfx.load(tmp_path / "model").apply(Derivative(0), [[0.0, 0.5], [365.0, 0.5]])
    assert_allclose(ends, 2 * np.pi / 365 * np.sin(1.5) * np.exp(-0.5), rtol=1e-2)
    assert_allclose(ends[0], ends[1], rtol=1e-6)


def test_xarray_in_and_out(tmp_path):
    xr = pytest.importorskip("xarray")
    x = POINTS[:40]
    times = np.arange("2024-01-01", "2024-02-10", dtype="datetime64[D]").astype("datetime64[s]")
    factors = np.linspace(1, 2, 40)
    coordinates = {"time": times, "east": ("station", x[:, 0]), "north": ("station", x[:, 1])}
    values = np.outer(factors, x @ [1, 2])
    data = xr.DataArray(values, coordinates, ("time", "station"), "level", {"units": "m"})
    rbfx.save(tmp_path / "model", rbfx.interpolate(("east", "north"), data))
    fit = rbfx.load(tmp_path / "model")
    grid = xr.Dataset(coords={"north": [0.3, 0.4, 0.5], "east": [0.4, 0.6]})
    right = (grid.east + 2 * grid.north) * xr.DataArray(factors, {"time": times})
    found = fit(grid)
    xr.testing.assert_allclose(found, right.transpose(*found.dims))
    assert (found.name, found.attrs["units"]) == ("level", "m")
    assert fit.with_values(data.isel(time=[3, 5]))(found.isel(time=0)).time.size == 2
    assert_allclose(rbfx.interpolate(x, data)([0.5, 0.5]), 1.5 * factors)
    with pytest.raises(ValueError, match="lacks"):
        fit(grid.rename(east="x"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradients": NOISE[:30, 0]}, r"\(30, 2\)"),
        ({"gradients": NOISE[:30], "drift": NOISE[:30, 0]}, "does not go with `drift`"),
        ({"gradients": NOISE[:30], "smoothing": 0.1}, "a number for `smoothing`"),
        ({"divergence_free": True}, r"\(N, 2\) or \(N, 3\)"),
        ({"period": 360}, "each of the 2 axes"),
        ({"period": (0, None)}, "a positive length"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        rbfx.interpolate(POINTS[:30], wave(POINTS[:30]), **options)
