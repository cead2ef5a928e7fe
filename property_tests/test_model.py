"""Laws of the statistical model, at sizes with one system and with patches."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import rbfx
from rbfx._interpolate.blocks import make_blocks
from rbfx._interpolate.likelihood import Sample, block_expansion
from rbfx._interpolate.parameters import Task, make_family

from .strategies import between, clouds, inner_points, integer_arrays, numbers, rough_values

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore:The values look noisy", "ignore:Suspect readings", "ignore:Taken for missing"
    ),
]
# The first example is the simplest, and the second is drawn.
twice = settings(max_examples=2)
ONE_SYSTEM, PATCHES = 200, 1100
EXPANSION = jax.jit(block_expansion)


@settings(max_examples=6)
@given(clouds(64, 2), rough_values((64, 1)), numbers(12, 1.0), numbers(12, 1.0))
def test_the_gradient_is_that_of_the_likelihood(points, values, offsets, direction):
    family = make_family(np.eye(2), 8.0, 0.01, Task(stretch=True))
    blocks = make_blocks(points)
    sample = Sample(blocks, points[blocks.nodes], values[blocks.nodes], np.ones((1, 64)))
    direction = 1 + direction

    def at(step):
        return EXPANSION(family, np.ones(1), family.start() + offsets + step * direction, sample)

    slope = (at(1e-5).value - at(-1e-5).value) / 2e-5
    assert_allclose(at(0.0).gradient @ direction, slope, rtol=1e-5, atol=1e-5)


@settings(max_examples=4)
@given(clouds(ONE_SYSTEM, 2), rough_values(ONE_SYSTEM), inner_points(40, 2))
def test_one_system_is_universal_kriging(points, noise, queries):
    values = np.sin(4 * points[:, 0]) * points[:, 1] + 0.1 * noise
    fit = rbfx.interpolate(points, values, smoothing="auto", scale=1)

    def terms(x):
        kernels = np.asarray(fit.kernel.phi(fit.epsilon[0] * cdist(x, points)))
        return np.c_[kernels, np.ones(len(x)), x]

    upper = terms(points) + fit.smoothing * np.eye(ONE_SYSTEM, ONE_SYSTEM + 3)
    matrix = np.r_[upper, np.c_[upper[:, ONE_SYSTEM:].T, np.zeros((3, 3))]]
    inverse = np.linalg.inv(matrix)[:, :ONE_SYSTEM]
    coefficients = inverse @ values
    assert_allclose(fit(queries), terms(queries) @ coefficients, atol=1e-7)
    assert_allclose(fit.residuals, coefficients[:ONE_SYSTEM] / np.diag(inverse), atol=1e-6)


@pytest.mark.parametrize(
    ("count", "dimension", "smoothing"),
    [
        (ONE_SYSTEM, 1, "auto"),
        (ONE_SYSTEM, 3, "auto"),
        (ONE_SYSTEM, 10, "auto"),
        (ONE_SYSTEM, 10, 0.0),
        (PATCHES, 2, "auto"),
        (2100, 4, 0.0),
    ],
)
@twice
@given(data=st.data())
def test_planes_are_exact_throughout_the_box(count, dimension, smoothing, data):
    points = data.draw(clouds(count, dimension), label="points")
    slope = data.draw(rough_values(dimension), label="slope")
    corners = data.draw(integer_arrays((40, dimension), 0, 1), label="corners")
    queries = np.where(corners, points.max(axis=0), points.min(axis=0))
    fit = rbfx.interpolate(points, 1 + points @ slope, smoothing=smoothing)
    assert_allclose(fit(queries), 1 + queries @ slope, atol=1e-8)


@pytest.mark.parametrize("count", [ONE_SYSTEM, PATCHES])
@twice
@given(between(0.3, 0.05), between(1.0, 1.7), between(0.5, 0.2), clouds(2000, 2))
def test_the_intervals_hold_nine_readings_in_ten(count, length, roughness, noise, points):
    covariance = np.exp(-((cdist(points, points) / length) ** roughness)) + noise**2 * np.eye(2000)
    values = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=2000)
    fit = rbfx.interpolate(points[:count], values[:count], smoothing="auto")
    errors = np.abs(fit(points[count:]) - values[count:])
    # The 90% quantile of 200 errors is itself uncertain by about 2% of the readings.
    assert 0.84 < np.mean(errors < 1.645 * fit.std(points[count:], noise=True)) < 0.96


@pytest.mark.parametrize(
    ("count", "smoothing"), [(ONE_SYSTEM, "auto"), (ONE_SYSTEM, 0.0), (PATCHES, "auto")]
)
@twice
@given(data=st.data())
def test_each_column_is_fitted_as_if_it_were_alone(count, smoothing, data):
    points = data.draw(clouds(count, 2), label="points")
    noise = data.draw(rough_values(count), label="noise")
    queries = data.draw(inner_points(40, 2), label="queries")
    gaps = np.append(data.draw(integer_arrays(9, 0, count - 1), label="gaps"), 5)
    smooth = np.sin(4 * points[:, 0]) * points[:, 1]
    columns = np.c_[smooth + 0.05 * noise, noise, smooth]
    columns[gaps, 1] = np.nan
    columns[7, 2] = 100.0

    def fitted(values):
        return rbfx.interpolate(points, values, smoothing=smoothing, missing="drop")(queries)

    together = np.asarray(fitted(columns))
    for column, found in zip(columns.T, together.T, strict=True):
        assert_allclose(found, fitted(column), atol=1e-6)
