"""`with_points`, on an interpolant and on a matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

import rbfx

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
POINTS = RNG.random((700, 2))
STEPS = RNG.normal(size=(700, 2))
QUERY = 0.1 + 0.8 * RNG.random((20, 2))
VALUES = np.sin(4 * POINTS[:, 0]) * POINTS[:, 1]


def check_slope(function, step, rtol):
    value, slope = jax.jit(jax.value_and_grad(function))(0.0)
    assert_allclose(value, function(0.0), rtol=1e-7)
    assert_allclose(slope, (function(step) - function(-step)) / (2 * step), rtol=rtol)


def test_a_moved_thin_plate_is_scipys_on_the_new_points(tmp_path):
    moved = POINTS[:40] + 0.05 * STEPS[:40]
    fit = rbfx.interpolate(POINTS[:40], VALUES[:40], smoothing=1e-4).with_points(moved)
    right = RBFInterpolator(moved, VALUES[:40], smoothing=1e-4)(QUERY)
    assert_allclose(fit(QUERY), right, atol=1e-9)
    assert_allclose(fit.with_values(2 * VALUES[:40])(QUERY), 2 * right, atol=1e-9)
    rbfx.save(tmp_path / "model", fit)
    assert_allclose(rbfx.load(tmp_path / "model")(QUERY), right, atol=1e-9)


def test_patches_meet_their_values_at_the_moved_points():
    moved = POINTS + 1e-3 * STEPS
    fit = rbfx.interpolate(POINTS, VALUES)
    assert_allclose(fit.with_points(moved)(moved), VALUES, atol=1e-6)
    check_slope(lambda t: fit.with_points(POINTS + t * STEPS)(QUERY).sum(), 1e-6, 1e-3)


def test_sensors_are_placed_by_the_gradient_of_std():
    sensors = 0.3 * POINTS[:25]
    fit = rbfx.interpolate(
        sensors, np.sin(9 * sensors).sum(1) + 0.1 * STEPS[:25, 0], smoothing="auto"
    )
    assert_allclose(fit.with_points(sensors).std(QUERY), fit.std(QUERY), rtol=1e-7)
    assert (fit.with_points(POINTS[:25]).std(QUERY) < fit.std(QUERY)).mean() > 0.7
    check_slope(
        lambda t: fit.with_points(1.5 * sensors + t * STEPS[:25]).std(QUERY).sum(), 1e-6, 1e-4
    )
    with pytest.raises(ValueError, match=r"\(25, 2\)"):
        fit.with_points(POINTS)


@pytest.mark.parametrize("at", [None, QUERY])
def test_a_moved_matrix_is_exact_for_polynomials_on_its_new_nodes(at):
    operator = rbfx.Laplacian() + (lambda x: x[1]) * rbfx.Derivative(0)
    matrix = rbfx.discretize(operator, POINTS, at=at)
    assert_allclose(matrix.with_points(POINTS).weights, matrix.weights, rtol=1e-4, atol=1e-4)
    moved = 1.02 * POINTS + 1e-3 * STEPS
    x, y = (moved if at is None else at).T
    found = matrix.with_points(moved).mv(moved[:, 0] ** 2 * moved[:, 1])
    assert_allclose(found, 2 * y + 2 * x * y**2, atol=1e-7)
    check_slope(lambda t: jnp.sum(matrix.with_points(POINTS + t * STEPS).mv(VALUES)), 1e-6, 1e-3)


def test_a_small_smooth_fit_takes_any_move():
    x = np.linspace(0, 1, 8)
    moved = rbfx.interpolate(x, x**2).with_points(x + 2)
    for count in 3, 50:
        between = np.linspace(0, 1, count)
        assert_allclose(moved(between + 2), between**2, atol=1e-6)


def test_moved_dates_count_in_days():
    dates = np.datetime64("2024-01-01T00") + np.arange(30) * np.timedelta64(24, "h")
    fit = rbfx.interpolate(dates, np.arange(30.0) % 3)
    assert_allclose(fit.with_points(dates).points, fit.points)


def test_a_matrix_keeps_its_own_copy_of_the_points():
    x = np.linspace(0, 1, 50)
    matrix = rbfx.discretize(rbfx.Derivative(0), x)
    x *= 2
    assert_allclose(matrix.with_points(x).epsilon, matrix.epsilon / 2)
