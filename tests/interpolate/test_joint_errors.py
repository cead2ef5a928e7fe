"""Simulations, covariances, averages and quantiles; covariates; and skewed values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import rbfx
from rbfx._interpolate.covariance import Variogram
from rbfx._interpolate.waves import make_spectrum

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Suspect", "ignore:The values")]

RNG = np.random.default_rng(0)
KEY = jax.random.key(0)
EVERY = RNG.random((750, 2))
POINTS, HELD_OUT = EVERY[:150], EVERY[150:]
WHOLE = np.linalg.cholesky(np.exp(-((cdist(EVERY, EVERY) / 0.25) ** 1.5))) @ RNG.normal(size=750)
FIELD = WHOLE[:150]
NOISE = RNG.normal(size=750)
QUERY = 0.35 + 0.3 * RNG.random((30, 2))
HEIGHT = RNG.normal(size=750)


def auto(values, **options):
    return rbfx.interpolate(POINTS, values, smoothing="auto", **options)


@functools.cache
def skewed():
    return auto(np.exp(FIELD + 0.5 * HEIGHT[:150] + 0.2 * NOISE[:150]), drift=HEIGHT[:150])


@pytest.mark.parametrize("structure", ["smooth", "rough", "short", "wide"])
@pytest.mark.parametrize("power", [-20.0, 0.5])
def test_the_waves_have_the_variogram(structure, power):
    factors = dict.fromkeys(["smooth", "rough", "short", "wide", "slope"], 0.0) | {structure: 1.0}
    shape = {"length": 3.0, "power": power, "hurst": 0.4, "short_range": 0.25, "wide_length": 4.0}
    variogram = Variogram(**factors, **shape, tip=0.01)
    frequencies, masses, _ = make_spectrum(variogram, 3, 100.0)
    r = np.array([0.1, 1.0, 5.0])
    found = (1 - np.sinc(np.outer(r, frequencies) / np.pi)) @ masses.mean(axis=1).repeat(8) / 8
    assert_allclose(found, -variogram.of_square(r**2), rtol=0.02)


def test_the_correlation_is_that_of_universal_kriging():
    fit = auto(FIELD + 0.2 * NOISE[:150], scale=1)
    every = np.r_[POINTS, QUERY]
    kernel = np.asarray(fit.kernel.phi(fit.epsilon[0] * cdist(every, every)))
    plane = np.c_[np.ones(180), every]
    upper = np.c_[kernel[:150, :150] + fit.smoothing * np.eye(150), plane[:150]]
    matrix = np.r_[upper, np.c_[plane[:150].T, np.zeros((3, 3))]]
    terms = np.c_[kernel[150:, :150], plane[150:]]
    right = kernel[150:, 150:] - terms @ np.linalg.solve(matrix, terms.T)
    factors = fit.std(QUERY) / np.sqrt(np.diag(right))
    assert_allclose(fit.covariance(QUERY), right * factors * factors[:, None], atol=1e-8)


def test_an_average_over_many_queries_has_the_error_of_their_covariance():
    few = EVERY[:700]
    mean, deviation = skewed().average(few, few[:, 0], drift=HEIGHT[:700])
    shares = few[:, 0] / few[:, 0].sum()
    assert_allclose(mean, shares @ skewed()(few, drift=HEIGHT[:700]))
    assert_allclose(deviation**2, shares @ skewed().covariance(few, drift=HEIGHT[:700]) @ shares)
    many = np.tile(few, (4, 1))
    again = skewed().average(many, many[:, 0], drift=np.tile(HEIGHT[:700], 4))
    assert_allclose(again, (mean, deviation), rtol=0.05)


def test_simulations_meet_exact_readings_and_do_not_depend_on_the_other_queries():
    fit = rbfx.interpolate(POINTS, np.c_[FIELD, FIELD])
    fields = fit.sample(np.r_[POINTS[:5], QUERY], 16, key=KEY)
    assert fields.shape == (16, 35, 2)
    assert_allclose(fields[:, :5, 0], np.tile(FIELD[:5], (16, 1)), atol=1e-5)
    assert abs(fields[:, 5:, 0] - fields[:, 5:, 1]).mean() > 0.05
    assert_allclose(fit.sample(QUERY[:7], 16, key=KEY), fields[:, 5:12], atol=1e-9)


def test_skewed_simulations_have_the_fits_mean_covariance_and_quantiles():
    fit, height = skewed(), HEIGHT[:30]
    fields = np.asarray(fit.sample(QUERY, 2048, key=KEY, drift=height))
    deviations = np.asarray(fit.std(QUERY, drift=height))
    assert fields.min() >= 0
    assert np.abs((fields.mean(axis=0) - fit(QUERY, drift=height)) / deviations).max() < 0.1
    misfit = (np.cov(fields.T) - fit.covariance(QUERY, drift=height)) / np.outer(*2 * [deviations])
    assert np.abs(misfit).max() < 0.2
    high = fit.quantile(QUERY, 0.9, drift=height)
    assert_allclose((fields > high).mean(axis=0), 0.1, atol=0.03)
    assert_allclose(fit.probability_above(QUERY, high, drift=height), 0.1, atol=1e-9)


def test_a_lognormal_field_is_fitted_without_bias_and_better_than_as_it_is():
    readings = np.exp(WHOLE + 0.5 * NOISE)
    fit, plain = auto(readings[:150]), auto(readings[:150], transform=None)
    assert "ln(value" in fit.summary() and "ln(value" not in plain.summary()
    assert np.mean(fit(HELD_OUT)) == pytest.approx(readings[150:].mean(), rel=0.12)
    assert np.std(fit(HELD_OUT) - readings[150:]) < np.std(plain(HELD_OUT) - readings[150:])
    low, high = fit.quantile(HELD_OUT, [0.05, 0.95], noise=True)
    assert 0.85 < np.mean((low < readings[150:]) & (readings[150:] < high)) < 0.95
    assert_allclose(fit.with_values(1e-9 * readings[:150])(QUERY), 1e-9 * fit(QUERY), rtol=1e-8)
    assert fit.with_values(readings[:150] - 100)(QUERY).max() < 0


def test_rain_is_never_negative_and_a_dry_country_stays_dry():
    def rain(x):
        return np.maximum(60 * np.exp(-np.sum((x - [0.3, 0.6]) ** 2, axis=1) / 0.02) - 2, 0)

    fit = auto(rain(POINTS) * np.exp(0.1 * NOISE[:150]))
    found = np.asarray(fit(HELD_OUT))
    is_far = np.linalg.norm(HELD_OUT - [0.3, 0.6], axis=1) > 0.5
    assert found.min() >= 0 and fit.quantile(HELD_OUT, 0.01).min() == 0
    assert found[is_far].max() < 0.05 and fit.probability_above(HELD_OUT[is_far], 0.0).mean() < 0.02
    is_held = np.abs(found - rain(HELD_OUT)) < 1.645 * fit.std(HELD_OUT)
    assert is_held[rain(HELD_OUT) > 2].mean() > 0.8


def test_normal_values_and_exact_ones_get_no_transform():
    for values in 10 + FIELD + 0.2 * NOISE[:150], np.exp(5 * POINTS[:, 0]):
        assert "transform" not in auto(values).summary()


def test_a_plain_logarithm_passes_through_the_values_and_makes_a_plane_exact():
    fit = rbfx.interpolate(POINTS, np.exp(POINTS @ [9, -7]), transform="log")
    assert_allclose(fit(QUERY), np.exp(QUERY @ [9, -7]), rtol=1e-8)
    assert_allclose(fit.apply(rbfx.Derivative(0), QUERY), 9 * fit(QUERY), rtol=1e-6)


@pytest.mark.parametrize("smoothing", [0.0, "auto"])
def test_the_effect_of_rough_covariates_is_found(smoothing):
    covariates = np.c_[1500 + 400 * HEIGHT, 1e-6 * NOISE]
    values = np.sin(3 * EVERY[:, 0]) * EVERY[:, 1] + covariates @ [-0.0065, 2e5]
    fit = rbfx.interpolate(POINTS, values[:150], smoothing=smoothing, drift=covariates[:150])
    assert_allclose(fit(HELD_OUT, drift=covariates[150:]), values[150:], atol=2e-3)
    assert np.isnan(fit(QUERY[0], drift=[np.nan, 0.0]))


def test_the_error_grows_with_a_covariate_that_is_unlike_those_of_the_readings():
    fit = auto(FIELD + HEIGHT[:150] + 0.2 * NOISE[:150], drift=HEIGHT[:150])
    slopes = [
        fit.with_values(HEIGHT[:150] + FIELD + 0.2 * own)(QUERY[:2] * 0, drift=[0, 1])
        for own in RNG.normal(size=(40, 150))
    ]
    stated = fit.std(QUERY[0], drift=1000.0) / 1000
    assert 0.5 < np.std(np.diff(slopes)) / stated < 1.3


def test_a_skewed_fit_with_covariates_passes_through_jit_and_grad_and_a_file(tmp_path):
    fit, height = skewed(), HEIGHT[:30]
    found = fit(QUERY, drift=height)

    def total(model, values, x):
        return model.with_values(values)(x, drift=height).sum()

    both = jax.jit(jax.value_and_grad(total, (1, 2)))
    value, (by_values, by_query) = both(fit, fit.values, QUERY)
    assert_allclose(value, found.sum(), rtol=1e-9)
    assert_allclose(by_query[:, 0], fit.apply(rbfx.Derivative(0), QUERY, drift=height), rtol=1e-6)
    step = 1e-6 * fit.values * NOISE[:150]
    change = total(fit, fit.values + step, QUERY) - total(fit, fit.values - step, QUERY)
    assert_allclose(by_values @ step, change / 2, rtol=1e-4)
    rbfx.save(tmp_path / "model", fit)
    assert_allclose(rbfx.load(tmp_path / "model")(QUERY, drift=height), found, rtol=1e-12)


def test_the_joint_errors_pass_through_jit_and_grad():
    fit, height = skewed(), HEIGHT[:30]

    def measures(x):
        fields = fit.sample(x, 2, key=KEY, drift=height)
        above = fit.probability_above(x, 1.0, drift=height)
        return jnp.array([fields.sum(), above.sum(), fit.average(x, drift=height)[1]])

    value, slopes = jax.jit(lambda x: jax.jvp(measures, (x,), (jnp.ones_like(x),)))(QUERY)
    assert_allclose(value, measures(QUERY), rtol=1e-7)
    assert_allclose(slopes, (measures(QUERY + 1e-8) - measures(QUERY - 1e-8)) / 2e-8, rtol=2e-2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: skewed()(QUERY), "Pass them as `drift=`"),
        (lambda: skewed()(QUERY, drift=HEIGHT), r"in the shape \(30, 1\)"),
        (lambda: auto(FIELD, drift=np.full(150, 3.0)), "constant.*Leave it out"),
        (lambda: auto(FIELD, drift=POINTS @ [1, 2]), "trend holds already"),
        (lambda: auto(FIELD, drift=np.r_[np.nan, HEIGHT[:149]]), '`drift`.*missing="drop"'),
        (lambda: auto(FIELD, transform="log"), "needs positive values"),
        (lambda: auto(FIELD, transform="sqrt"), '"auto", "log" or None'),
        (lambda: skewed().covariance(np.zeros((10**6, 2)), drift=0.0), "`average` or `sample`"),
        (lambda: skewed().quantile(QUERY, 95, drift=0.0), "as 0.95 does"),
        (lambda: skewed().sample(QUERY, 3, key=0, drift=0.0), r"jax.random.key\(0\)"),
        (lambda: skewed().average(QUERY, np.zeros(30), drift=0.0), "must not be 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
