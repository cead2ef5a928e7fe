"""Laws of the model's other linear functionals: block means, simulations and slopes."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import rbfx

from .strategies import between, clouds, inner_points, rough_values

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Suspect readings")]
# The first example is the simplest, and the second is drawn.
twice = settings(max_examples=2)
ONE_SYSTEM, PATCHES = 200, 1100


def fields(points, length, roughness, count):
    covariance = np.exp(-((cdist(points, points) / length) ** roughness))
    normals = np.random.default_rng(0).normal(size=(len(points), count))
    return np.linalg.cholesky(covariance + 1e-10 * np.eye(len(points))) @ normals


@twice
@given(between(0.3, 0.1), between(1.0, 1.7), between(0.3, 0.1), clouds(ONE_SYSTEM, 2))
def test_the_intervals_hold_nine_block_means_in_ten(length, roughness, noise, points):
    blocks = (np.indices((5, 5, 4, 4)).reshape(2, 2, 25, 16).T @ [0.2, 0.05]).swapaxes(0, 1)
    drawn = fields(np.vstack([points, *blocks + 0.025]), length, roughness, 16)
    errors = noise * np.random.default_rng(1).normal(size=(ONE_SYSTEM, 16))
    fit = rbfx.interpolate(points, drawn[:ONE_SYSTEM] + errors, smoothing="auto")
    queries = np.vstack(blocks + 0.025)
    misses = (fit(queries) - drawn[ONE_SYSTEM:]).reshape(25, 16, -1).mean(axis=1)
    covariances = np.asarray(fit.covariance(queries)).reshape(25, 16, 25, 16, -1)
    deviations = np.sqrt(np.einsum("bibjc->bc", covariances)) / 16
    assert_allclose(fit.average(queries[:16])[1], deviations[0], rtol=1e-6)
    assert 0.85 < np.mean(np.abs(misses) < 1.645 * deviations) < 0.95


@pytest.mark.parametrize("count", [ONE_SYSTEM, PATCHES])
@twice
@given(between(0.3, 0.05), between(1.0, 1.9), between(0.3, 0.0), inner_points(30, 2))
def test_simulations_have_the_covariance(count, length, roughness, noise, queries):
    rng = np.random.default_rng(1)
    points = rng.random((count, 2))
    queries = 0.3 * queries + 0.1 * points[:30]
    values = fields(points, length, roughness, 1)[:, 0] + noise * rng.normal(size=count)
    fit = rbfx.interpolate(points, values, smoothing="auto")
    deviations = np.asarray(fit.std(queries))
    errors = (fit.sample(queries, 1024, key=jax.random.key(0)) - fit(queries)) / deviations
    misfits = errors.T @ errors / 1024 - fit.covariance(queries) / np.outer(deviations, deviations)
    # Each entry's own standard deviation is from 1/32 to 1/23.
    assert np.abs(misfits).max() < 0.18 and np.sqrt(np.mean(misfits**2)) < 0.045


@pytest.mark.parametrize("count", [30, 400])
@twice
@given(rough_values((400, 3)), clouds(400, 2, reach=0.005))
def test_gradients_that_are_given_are_met(count, data, points):
    points, values, gradients = points[:count], data[:count, 0], 10 * data[:count, 1:]
    fit = rbfx.interpolate(points, values, gradients=gradients)
    assert_allclose(fit(points), values, atol=1e-7)
    for axis in range(2):
        assert_allclose(fit.apply(rbfx.Derivative(axis), points), gradients[:, axis], atol=1e-6)
