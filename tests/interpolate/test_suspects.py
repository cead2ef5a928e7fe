"""Outliers, marks for no data, and gaps that differ from column to column."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import rbfx

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:Suspect readings", "ignore:Taken for missing"),
]

RNG = np.random.default_rng(0)
POINTS, QUERY = RNG.random((200, 2)), RNG.uniform(0.1, 0.9, (300, 2))
NOISE = RNG.normal(size=200)


def wave(p):
    return np.sin(3 * p[..., 0]) * np.cos(2 * p[..., 1])


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def auto(points, values, **options):
    return rbfx.interpolate(points, values, smoothing="auto", **options)


def with_rows(rows, readings):
    values = VALUES.copy()
    values[rows] = readings
    return values


VALUES = wave(POINTS) + 0.05 * NOISE
ROWS, WILD = [3, 57, 199], [3.0, -30.0, 1e6]


@pytest.fixture(scope="module")
def without_the_rows():
    return auto(np.delete(POINTS, ROWS, axis=0), np.delete(VALUES, ROWS))


def test_suspects_stay_are_named_and_spoil_only_their_own_neighbourhood(without_the_rows):
    with pytest.warns(UserWarning, match="rows 3, 57, 199, counted"):
        s = auto(POINTS, with_rows(ROWS, WILD))
    assert_array_equal(np.flatnonzero(s.outliers), ROWS)
    assert_allclose(s(POINTS[ROWS]), WILD)
    radii = np.sort(cdist(POINTS[ROWS], POINTS))[:, 1]
    beyond = QUERY[(cdist(QUERY, POINTS[ROWS]) > 1.5 * radii).all(axis=1)]
    assert len(beyond) > 250
    assert_allclose(s(beyond), without_the_rows(beyond), atol=1e-9)
    assert_allclose(s.std(beyond), without_the_rows.std(beyond), rtol=1e-6)
    assert_allclose(s.residuals[ROWS], WILD - wave(POINTS[ROWS]), atol=0.1)
    assert_allclose(s.cross_validated_error, 0.05, rtol=0.15)


def test_outliers_can_be_dropped(without_the_rows):
    with pytest.warns(UserWarning, match="Left out as outliers"):
        s = auto(POINTS, with_rows(ROWS, WILD), outliers="drop")
    assert_array_equal(np.flatnonzero(s.outliers), ROWS)
    assert_allclose(s(POINTS), without_the_rows(POINTS), atol=1e-9)


@pytest.mark.filterwarnings("ignore:Left out")
def test_an_exact_fit_flags_and_drops_outliers_too():
    values = np.where(np.arange(200) == 7, 50.0, wave(POINTS))
    kept = rbfx.interpolate(POINTS, values)
    assert_array_equal(np.flatnonzero(kept.outliers), [7])
    assert_allclose(kept(POINTS), values, atol=1e-6)
    dropped = rbfx.interpolate(POINTS, values, outliers="drop")
    assert_allclose(dropped(POINTS), wave(POINTS), atol=1e-4)


def test_a_slope_does_not_hide_an_outlier():
    values = VALUES + POINTS @ [4.0, 3.0]
    row = np.argmin(np.linalg.norm(POINTS - 0.5, axis=1))
    values[row] += 1.0
    assert_array_equal(np.flatnonzero(auto(POINTS, values).outliers), [row])


def test_two_neighbours_that_record_a_release_are_both_met():
    pair = np.argsort(np.linalg.norm(POINTS - 0.5, axis=1))[:2]
    values = with_rows(pair, [140.0, 100.0])
    assert_allclose(auto(POINTS, values)(POINTS[pair]), [140, 100])


@pytest.mark.filterwarnings("error", "ignore:numpy.isfortran")  # Deprecated, and called by SciPy.
def test_a_step_a_peak_and_rare_ones_are_no_outliers():
    peak = 5 * np.exp(-200 * np.square(POINTS - 0.4).sum(axis=1))
    values = 0.01 * NOISE + peak + (POINTS[:, 0] > 0.8)
    s = auto(POINTS, values)
    assert_allclose(s(POINTS), values, atol=0.3)
    assert not s.outliers.any()
    assert not auto(POINTS, 1.0 * (np.arange(200) % 25 == 0)).outliers.any()


@pytest.mark.parametrize("smoothing", ["auto", 0.01])
@pytest.mark.parametrize("mark", [-9999, -999.25, 32767, np.float32(-99.9), 9.96921e36])
def test_repeated_marks_count_as_missing(mark, smoothing):
    is_mark = np.arange(200) % 7 == 0
    with pytest.warns(UserWarning, match="Taken for missing readings"):
        s = rbfx.interpolate(POINTS, np.where(is_mark, mark, VALUES), smoothing=smoothing)
    alone = rbfx.interpolate(POINTS[~is_mark], VALUES[~is_mark], smoothing=smoothing)
    assert_allclose(s(QUERY), alone(QUERY), atol=1e-9)
    assert_array_equal(s.outliers, is_mark)


@pytest.mark.filterwarnings("error:Taken for missing")
def test_a_repeated_99_among_percentages_is_a_reading():
    values = np.minimum(np.round(60 + 45 * wave(POINTS)), 99)
    assert (values == 99).sum() > 1
    assert_allclose(rbfx.interpolate(POINTS, values)(POINTS), values, atol=1e-6)


@pytest.mark.filterwarnings("error:Taken for missing")
def test_large_densities_and_two_levels_are_readings():
    x = np.linspace(-1, 1, 41)
    symmetric = 1e24 * np.abs(np.arange(-20, 21))
    for values in symmetric, np.where(x > 0, 1e20, 0.0), np.where(x > 0, 99.0, 0.0):
        assert_allclose(rbfx.interpolate(x, values)(x), values, atol=1e-6 * values.max())


def test_later_values_are_judged_afresh():
    monday = auto(POINTS, with_rows([5, 6, 9], [-9999, -9999, 40.0]))
    values = with_rows([6, 11], [VALUES[6] + 30, -25.0])
    for tuesday in monday.with_values(values), rbfx.interpolate(POINTS, values, like=monday):
        assert_array_equal(np.flatnonzero(tuesday.outliers), [6, 11])
        assert_allclose(tuesday(POINTS[[6, 11]]), values[[6, 11]])
        assert_allclose(tuesday(POINTS[[5, 9]]), wave(POINTS[[5, 9]]), atol=0.1)


def test_a_station_that_reports_again_counts_again():
    monday = rbfx.interpolate(POINTS, np.where(NOISE > 1, np.nan, wave(POINTS)), missing="drop")
    tuesday = monday.with_values(wave(POINTS) + (NOISE > 1))
    assert tuesday.kept.all()
    assert_allclose(tuesday(POINTS), wave(POINTS) + (NOISE > 1), atol=1e-6)


def test_under_jit_a_suspect_row_still_has_its_say():
    s = auto(POINTS, with_rows([9], [40.0]))
    assert_allclose(jax.jit(lambda v: s.with_values(v)(POINTS[9]))(VALUES), VALUES[9])


def test_each_column_keeps_its_own_gaps_and_outliers():
    days = np.c_[VALUES, with_rows([4], [60.0]), np.where(NOISE > 1, np.nan, VALUES)]
    s = auto(POINTS, days, missing="drop")
    assert s.kept.all()
    assert_array_equal(np.argwhere(s.outliers), [[4, 1]])
    assert_array_equal(np.isnan(s.residuals), np.isnan(days))
    for day, found in zip(days.T, np.asarray(s(QUERY)).T, strict=True):
        assert_allclose(found, auto(POINTS, day, missing="drop")(QUERY), atol=1e-9)
    assert_allclose(jax.jit(lambda v: s.with_values(v)(QUERY))(days), s(QUERY), atol=1e-6)
    with pytest.raises(ValueError, match="Column 1 of `values` has no reading"):
        auto(POINTS, np.c_[VALUES, np.nan * VALUES], missing="drop")


def test_very_many_columns_share_models_by_their_roughness():
    s = auto(POINTS, np.tile(np.c_[wave(POINTS), VALUES], 40))
    assert "2 of 2" in s.summary()
    assert_allclose(s(QUERY)[:, -2], wave(QUERY), atol=5e-5)
    assert rms(s(QUERY)[:, -1] - wave(QUERY)) < 0.02
