"""What the likelihood finds: in fields whose model is known, and in values that fit no model."""

import re

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from sklearn.utils.estimator_checks import check_sample_weights_not_an_array

import rbfx
from rbfx.sklearn import RBFRegressor

pytestmark = pytest.mark.slow


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def auto(points, values, **options):
    return rbfx.interpolate(points, values, smoothing="auto", **options)


def test_the_summary_gives_a_simulated_fields_range_nugget_and_anisotropy():
    rng = np.random.default_rng(0)
    points = 1000 * rng.random((1000, 2))
    along, across = np.array([[0.8, 0.6], [-0.6, 0.8]])
    stretched = np.c_[points @ along / 2, points @ across * 2]
    covariance = np.exp(-np.square(cdist(stretched, stretched) / 80)) + 0.3**2 * np.eye(1000)
    text = auto(points, 7 * np.linalg.cholesky(covariance) @ rng.normal(size=1000)).summary()

    def numbers(name):
        (line,) = re.findall(rf"^{name} +(.*)$", text, re.MULTILINE)
        return [float(number) for number in re.findall(r"-?\d+\.?\d*", line)]

    # From 1.27 times its length, twice the distance raises a Gaussian variogram by only a quarter.
    assert_allclose(numbers("range")[0], 1.27 * 80, rtol=0.3)
    assert_allclose(numbers("nugget")[0], 7 * 0.3, rtol=0.15)
    assert_allclose(numbers("anisotropy")[0], 4, rtol=0.25)
    assert_allclose(numbers("anisotropy")[2:], along, atol=0.05)


def test_an_exact_table_with_geometric_spacing_is_met_and_does_not_overshoot():
    sites = np.geomspace(1e-2, 1e5, 29)
    drag = 24 / sites + 6 / (1 + np.sqrt(sites)) + 0.4
    s = auto(sites, drag)
    assert_allclose(s(sites), drag, rtol=1e-3)
    assert s(np.geomspace(1e-2, 1e5, 1000)).min() > 0.41
    assert_allclose(auto(sites, np.log10(sites))(sites), np.log10(sites), atol=1e-4)


@pytest.mark.parametrize("smoothing", ["auto", 0.0])
def test_samples_at_finite_difference_steps_tell_the_slopes(smoothing):
    def f(p):
        return np.exp(p[:, 0] + p[:, 1] / 2) + np.sin(2 * p[:, 2]) * p[:, 3] + p[:, 4] ** 2

    rng = np.random.default_rng(0)
    base, query = rng.random((20, 5)), rng.uniform(0.2, 0.8, (200, 5))
    close = np.vstack([base, *(base + 1e-3 * axis for axis in np.eye(5))])
    few, many = (rbfx.interpolate(p, f(p), smoothing=smoothing) for p in (base, close))
    assert rms(many(query) - f(query)) < rms(few(query) - f(query)) / 10


def test_a_surrogate_follows_its_model_to_the_corners_and_knows_its_error():
    def f(p):
        return (1 + 2 * p[:, 0]) ** 2 * (3 + p[:, 1] - p[:, 2]) / (2 + p[:, 3]) + p[:, 4] / 10

    rng = np.random.default_rng(0)
    points = rng.random((80, 5))
    query = rng.uniform(points.min(axis=0), points.max(axis=0), (300, 5))
    s = auto(points, f(points))
    errors = np.abs(s(query) - f(query))
    assert rms(errors) < rms(RBFInterpolator(points, f(points))(query) - f(query)) / 30
    assert rms(errors) < 3 * s.cross_validated_error
    assert np.max(errors / s.std(query)) < 6


def test_std_covers_the_levelling_off_of_a_plane():
    points = np.random.default_rng(0).random((200, 2))
    s = auto(points, points @ [1.0, 2.0])
    beyond = np.array([[3.0, 0.5], [-1.0, -1.0]])
    assert_allclose(s.std(beyond), np.abs(s(beyond) - beyond @ [1, 2]), rtol=1e-6)


def test_more_points_than_one_system_takes_in_five_dimensions_give_less_error():
    def f(p):
        return np.sin(3 * p.sum(axis=1))

    rng = np.random.default_rng(0)
    points, query = rng.random((2600, 5)), rng.uniform(0.05, 0.95, (300, 5))
    one, several = (rbfx.interpolate(p, f(p)) for p in (points[:2000], points))
    assert "one global fit" in one.summary() and len(several.epsilon) > 1
    assert rms(several(query) - f(query)) < rms(one(query) - f(query))


def test_dense_noise_is_averaged_in_bins():
    def f(p):
        return np.sin(7 * p[:, 0]) * np.cos(5 * p[:, 1])

    rng = np.random.default_rng(0)
    points, query = rng.random((20_000, 2)), rng.random((500, 2))
    s = auto(points, f(points) + 0.3 * rng.normal(size=20_000))
    assert "merged into" in s.summary()
    assert rms(s(query) - f(query)) < 0.3 / 10
    assert_allclose(s.cross_validated_error, 0.3, rtol=0.03)


def test_a_scanned_surface_has_no_phantom_solid_around_it():
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(500, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    offsets = np.repeat([0, 0.01, -0.01], 500)
    s = auto(np.tile(normals, (3, 1)) * (0.3 + offsets[:, None]), offsets)
    query = rng.uniform(-0.3, 0.3, (500, 3))
    distances = np.linalg.norm(query, axis=1) - 0.3
    clear = abs(distances) > 0.02
    assert (np.sign(s(query[clear])) == np.sign(distances[clear])).all()


def test_one_more_reading_compiles_nothing_for_std_either(caplog):
    rng = np.random.default_rng(0)
    points, query = rng.random((60, 5)), rng.random((300, 5))
    values = np.sin(3 * points[:, 0]) + np.square(points).sum(axis=1)

    def fit(count):
        s = auto(points[:count], values[:count])
        return s(query), s.std(query)

    fit(50)
    with jax.log_compiles():
        assert np.isfinite([fit(count) for count in (51, 52, 60)]).all()
    assert "Compiling" not in caplog.text


def test_an_interpolant_follows_its_values():
    points = np.random.default_rng(0).random((200, 2))
    s = rbfx.interpolate(points, np.sin(3 * points[:, 0]))
    x = np.array([0.5, 0.4])
    weights = eqx.filter_jit(eqx.filter_grad(lambda s: s(x)))(s).values
    assert_allclose([weights.sum(), *(weights @ points)], [1, *x], atol=1e-8)
    doubled = eqx.tree_at(lambda s: s.values, s, 2 * s.values)
    call = jax.jit(lambda s: s(x))
    assert_allclose([doubled(x), call(doubled), 2 * call(s)], 2 * np.sin(1.5), atol=1e-5)


def test_scikit_learns_weights_may_be_anything_with_an_array():
    check_sample_weights_not_an_array("RBFRegressor", RBFRegressor())
