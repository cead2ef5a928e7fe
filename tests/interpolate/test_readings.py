"""Real rows: repeats, weights, gaps in the table, bounds, and how sure the fit is."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import rbfx
from rbfx.sklearn import RBFRegressor

RNG = np.random.default_rng(0)
POINTS, QUERY = RNG.random((200, 2)), RNG.uniform(0.1, 0.9, (300, 2))
NOISE, NEW_NOISE = RNG.normal(size=200), RNG.normal(size=300)


def wave(p):
    return np.sin(3 * p[..., 0]) * np.cos(2 * p[..., 1])


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def auto(points, values, **options):
    return rbfx.interpolate(points, values, smoothing="auto", **options)


VALUES = wave(POINTS) + 0.05 * NOISE


@pytest.fixture(scope="module")
def s():
    return auto(POINTS, VALUES)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [1e-7, 1e-4])
def test_near_repeats_count_once(s, shift):
    twice = auto(np.r_[POINTS, POINTS + shift * POINTS[::-1]], np.r_[VALUES, VALUES])
    assert_allclose(twice(QUERY), s(QUERY), atol=0.01)
    assert_allclose(twice.cross_validated_error, 0.05, rtol=0.15)


@pytest.mark.slow
def test_repeats_that_agree_show_an_offset_at_each_site():
    again = VALUES + 0.002 * NOISE[::-1]
    twice = auto(np.r_[POINTS, POINTS + 1e-8], np.r_[VALUES, again])
    assert_allclose(twice(POINTS), (VALUES + again) / 2, atol=np.abs(again - VALUES).max() / 2)
    assert rms(twice(QUERY) - wave(QUERY)) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 5])
def test_a_noisy_column_spares_a_clean_one(s, copies):
    found = auto(POINTS, np.tile(np.c_[wave(POINTS), VALUES], copies))(QUERY)
    assert_allclose(found[:, -2], wave(QUERY), atol=5e-5)
    assert_allclose(found[:, -1], s(QUERY), atol=1e-6)


@pytest.mark.slow
def test_slanted_ridges_cost_no_more_than_aligned_ones():
    def error(angle, **options):
        def ridges(p):
            return np.sin(25 * p @ [np.cos(angle), np.sin(angle)])

        return rms(auto(POINTS, ridges(POINTS) + 0.1 * NOISE, **options)(QUERY) - ridges(QUERY))

    assert error(0.6) < min(1.3 * error(0.0), 0.5 * error(0.6, scale=1))


@pytest.mark.slow
def test_a_sphere_is_not_stretched():
    points, query = (
        rbfx.lonlat_to_unit(360 * p[:, 0], 170 * p[:, 1] - 85) for p in (POINTS, QUERY)
    )
    fitted = auto(points, np.sin(3 * points[:, 2]) + 0.05 * NOISE)
    assert_array_equal(fitted.scale, 1)
    assert rms(fitted(query) - np.sin(3 * query[:, 2])) < 0.04


@pytest.mark.slow
def test_like_repeats_a_choice_under_jit(s):
    assert_allclose(jax.jit(lambda v: rbfx.interpolate(POINTS, v, like=s)(QUERY))(VALUES), s(QUERY))
    with pytest.raises(ValueError, match="Leave those out"):
        rbfx.interpolate(POINTS, VALUES, like=s, smoothing=1.0)


@pytest.mark.slow
def test_residuals_are_those_of_refitting():
    residuals = rbfx.interpolate(POINTS, VALUES, smoothing=0.01).residuals
    for row in (0, 7):
        rest = np.delete(POINTS, row, 0), np.delete(VALUES, row)
        guess = rbfx.interpolate(*rest, smoothing=0.01)(POINTS[row])
        assert_allclose(residuals[row], VALUES[row] - guess, atol=1e-8)


@pytest.mark.slow
def test_intervals_hold_new_readings_and_widen_away_from_the_data(s):
    errors = np.abs(s(QUERY) - wave(QUERY) - 0.05 * NEW_NOISE)
    assert 0.82 < np.mean(errors < 1.645 * s.std(QUERY, noise=True)) < 0.97
    assert 0.5 < rms(s.std(QUERY)) / rms(s(QUERY) - wave(QUERY)) < 2
    assert s.std([1.5, 0.5]) > 5 * s.std([0.5, 0.5])
    assert_allclose(jax.jit(s.std)(QUERY), s.std(QUERY), rtol=1e-6)


@pytest.mark.slow
def test_an_exact_fit_is_sure_at_its_nodes_and_unsure_in_a_hole():
    points = POINTS[np.argsort(-np.hypot(*(POINTS - 0.5).T))[:150]]
    hole = 0.3 * QUERY + 0.35
    covariance = np.exp(-3 * cdist(*2 * [np.r_[points, hole]]) ** 1.5)
    values, truth = np.split(np.linalg.cholesky(covariance) @ np.r_[NOISE[:150], NEW_NOISE], [150])
    fitted = rbfx.interpolate(points, values)
    assert fitted.std(points).max() < 1e-3 * fitted.std([0.5, 0.5])
    assert fitted.std(hole).mean() > 3 * fitted.std(points + 0.01).mean()
    assert 0.4 < rms((fitted(hole) - truth) / fitted.std(hole)) < 2


@pytest.mark.slow
def test_weights_say_which_rows_to_believe():
    spread = np.where(np.arange(200) % 2, 0.01, 1.0)
    values = wave(POINTS) + spread * NOISE
    fitted = auto(POINTS, values, weights=spread**-2)
    assert rms(fitted(QUERY) - wave(QUERY)) < 0.01
    regressor = RBFRegressor().fit(POINTS, values, sample_weight=7 * spread**-2)
    found, std = regressor.predict(QUERY, return_std=True)
    assert_allclose(found, fitted(QUERY), atol=1e-7)
    assert_allclose(std, fitted.std(QUERY, noise=True), rtol=1e-4)


@pytest.mark.slow
def test_rows_that_are_missing_or_weigh_nothing_are_left_out(s):
    points = np.r_[[[np.nan, 0.5], [0.3, 0.3], [0.6, 0.6], [9.0, 9.0]], POINTS]
    values = np.ma.masked_array(np.r_[1.0, np.nan, 5.0, 7.0, VALUES], np.arange(204) == 2)
    fitted = auto(points, values, weights=np.arange(204) != 3, missing="drop")
    assert_allclose(fitted(QUERY), s(QUERY), atol=1e-9)
    assert_array_equal(np.flatnonzero(~fitted.kept), [0, 1, 2])
    assert_allclose(fitted.residuals[1:], s.residuals, atol=1e-9)
    assert_allclose(fitted.with_values(2 * values)(QUERY), 2 * s(QUERY), atol=1e-9)
    with pytest.raises(ValueError, match='missing="drop"'):
        rbfx.interpolate(points, values)


@pytest.mark.slow
def test_bounds_keep_rain_positive_and_its_slope_continuous():
    rain = np.maximum(wave(POINTS), 0)
    fitted = rbfx.interpolate(POINTS, rain, bounds=(0, None))
    assert_allclose(fitted(POINTS), rain, atol=1e-8)
    assert rbfx.interpolate(POINTS, rain)(QUERY).min() < 0 == fitted(QUERY).min()
    slopes = fitted.apply(rbfx.Derivative(1), np.linspace([0.5, 0.6], [0.5, 0.95], 4000))
    assert np.abs(np.diff(slopes)).max() < 0.03 * np.ptp(slopes)


def test_beyond_the_hull():
    points = np.r_[[[0, 0], [1, 0], [0, 1]], POINTS[3:] / 2]
    found = rbfx.interpolate(points, wave(points), outside="hull")(np.r_[points[:3], QUERY])
    assert_array_equal(np.isnan(found), np.r_[[False] * 3, QUERY.sum(axis=1) > 1])


def test_nothing_is_blank_inside_a_table():
    table = np.stack(np.meshgrid(np.linspace(0, 1, 4), np.linspace(0, 1, 50)), -1).reshape(-1, 2)
    assert_allclose(rbfx.interpolate(table, table[:, 0], outside="nan")(QUERY), QUERY[:, 0])


@pytest.mark.slow
def test_dates_in_any_unit():
    days = np.arange("2024-01-01", "2024-03-01", dtype="datetime64[D]")
    fitted = rbfx.interpolate(pd.to_datetime(days), np.arange(60.0))
    assert_allclose(fitted(np.array(["2024-01-11T12", "NaT"], "datetime64[h]")), [10.5, np.nan])
    assert_allclose(fitted(pd.Timestamp("2024-01-11T14:00+02:00")), 10.5)
    assert_allclose(fitted.apply(rbfx.Derivative(0), days[9]), 1)
    with pytest.raises(ValueError, match="rows 5"):
        rbfx.interpolate(np.where(np.arange(60) == 5, np.datetime64("NaT", "D"), days), np.ones(60))


def test_columns_are_taken_by_name():
    start = pd.Timestamp("2024-01-01")
    table = pd.DataFrame({"x": POINTS[:, 0], "time": start + pd.to_timedelta(POINTS[:, 1], "D")})
    fitted = rbfx.interpolate(table, POINTS @ [1, 2])
    query = pd.DataFrame({"time": [start + pd.Timedelta(hours=12)], "id": ["a"], "x": [0.1]})
    assert_allclose([fitted(query)[0], fitted(query.iloc[0])], 1.1)
    with pytest.raises(ValueError, match=r"lacks \['x'\]"):
        fitted(query[["time", "id"]])


def test_float32_map_coordinates():
    coarse = (20 * POINTS + [5e5, 5e6]).astype(np.float32)
    with pytest.warns(UserWarning, match="float32"):
        fitted = rbfx.interpolate(coarse, wave(POINTS))
    assert_allclose(fitted(20 * QUERY + [5e5, 5e6]), wave(QUERY), atol=0.08)


@pytest.mark.parametrize("ratio", [3, 10, 30, 300, 3000])
def test_unequal_units_are_handled_or_named(recwarn, ratio):
    errors = rbfx.interpolate(POINTS * [ratio, 1], wave(POINTS))(QUERY * [ratio, 1]) - wave(QUERY)
    assert (np.abs(errors).max() < 1e-3) != any('scale="auto"' in str(w.message) for w in recwarn)


@pytest.mark.slow
def test_a_file_keeps_everything(tmp_path):
    values = np.c_[VALUES, wave(POINTS)]
    values[5] = np.nan
    options = {"weights": 1 + POINTS[:, 0], "bounds": (-1, 1), "missing": "drop", "outside": "hull"}
    fitted = auto(pd.DataFrame(POINTS, columns=["a", "b"]), values, **options)
    rbfx.save(tmp_path / "model", fitted)
    again, query = rbfx.load(tmp_path / "model"), pd.DataFrame(2 * QUERY - 0.5, columns=["b", "a"])
    assert_array_equal(again(query), fitted(query))
    assert_array_equal(again.std(query), fitted.std(query))
    assert_array_equal(again.residuals, fitted.residuals)
    assert again.summary() == fitted.summary()
    assert_array_equal(again.with_values(values / 2)(query), fitted.with_values(values / 2)(query))


@pytest.mark.parametrize(
    "options",
    [
        {"weights": -np.ones(200)},
        {"weights": np.zeros(200)},
        {"weights": [1, 2]},
        {"bounds": (1, 0)},
        {"bounds": 3},
        {"missing": "skip"},
        {"like": 1.0},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rbfx.interpolate(POINTS, VALUES, **options)
