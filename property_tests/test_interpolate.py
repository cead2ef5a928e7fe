"""Laws of the default interpolant."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jaxtyping import Float
from numpy.testing import assert_allclose

import rbfx

from .strategies import clouds, inner_points, integer_arrays, numbers, rough_values

pytestmark = pytest.mark.filterwarnings("ignore:The values look noisy", "ignore:One axis is")
few = settings(max_examples=8)


class Survey(NamedTuple):
    points: Float[np.ndarray, "points dimension"]
    values: Float[np.ndarray, " points"]
    queries: Float[np.ndarray, "queries dimension"]


@st.composite
def surveys(draw, dimensions=(1, 2), skews=(1,)):
    """Points that crowd into a corner by a drawn power, rough values, and queries among them."""
    dimension = draw(st.sampled_from(dimensions))
    count = draw(st.sampled_from([200, 400]))
    points = draw(clouds(count, dimension)) ** draw(st.sampled_from(skews))
    return Survey(points, draw(rough_values(count)), draw(inner_points(40, dimension)))


@pytest.mark.slow
@few
@given(surveys(skews=(1, 2)))
def test_passes_through_its_values(survey):
    points, values, _ = survey
    assert_allclose(rbfx.interpolate(points, values)(points), values, atol=1e-4)


@pytest.mark.slow
@few
@given(surveys(dimensions=(1, 2, 3)), rough_values(3))
def test_reproduces_polynomials_and_their_slopes(survey, slopes):
    points, _, queries = survey
    slope = slopes[: points.shape[1]]
    fit = rbfx.interpolate(points, (1 + points @ slope) ** 2, basis=rbfx.Basis(degree=2))
    plane = 1 + queries @ slope
    assert_allclose(fit(queries), plane**2, atol=1e-7)
    assert_allclose(fit.apply(rbfx.Derivative(0), queries), 2 * slope[0] * plane, atol=1e-5)


@pytest.mark.slow
@few
@given(surveys(), st.floats(-1e3, 1e3), st.floats(-8, 8), st.data())
def test_ignores_shift_scale_and_order(survey, shift, power, data):
    points, values, queries = survey
    order = data.draw(st.permutations(range(len(points))), label="order")
    moved = rbfx.interpolate((points[order] + shift) * 10**power, values[order])
    expected = rbfx.interpolate(points, values)(queries)
    assert_allclose(moved((queries + shift) * 10**power), expected, atol=1e-4)


@few
@given(surveys(), st.floats(-10, 10), st.data())
def test_with_values_is_linear(survey, factor, data):
    points, values, queries = survey
    others = data.draw(numbers(len(points)), label="other values")
    fit = rbfx.interpolate(points, values)
    expected = fit(queries) + factor * fit.with_values(others)(queries)
    assert_allclose(fit.with_values(values + factor * others)(queries), expected, atol=1e-6)


@st.composite
def gappy_surveys(draw):
    """160 points on tracks, on a ring or in clusters, rough values, and queries in their hull."""
    layout = draw(st.sampled_from(["tracks", "ring", "clusters"]))
    group = np.arange(160) * draw(st.integers(3, 6)) // 160
    if layout == "tracks":
        points = np.c_[draw(clouds(160, 1)), group / 3]
    elif layout == "ring":
        angles = 2 * np.pi * draw(clouds(160, 1))
        points = np.c_[np.cos(angles), np.sin(angles)]
    else:
        points = draw(clouds(6, 2))[group] + 0.07 * draw(clouds(160, 2))
    triangles = draw(integer_arrays((40, 3), 0, 159))
    return Survey(points, draw(rough_values(160)), points[triangles].mean(axis=1))


@pytest.mark.slow
@few
@given(gappy_surveys(), rough_values(2), st.sampled_from([0.0, 0.1, "auto"]))
def test_reproduces_planes_across_gaps(survey, slope, smoothing):
    points, values, queries = survey
    plane = 1 + points @ slope
    rough = rbfx.interpolate(points, values, smoothing=smoothing)
    assert_allclose(rough.with_values(plane)(queries), 1 + queries @ slope, atol=1e-7)
    own = rbfx.interpolate(points, plane, smoothing=smoothing)
    assert_allclose(own(queries), 1 + queries @ slope, atol=1e-7)


@settings(max_examples=4)
@given(gappy_surveys(), st.floats(-2, 0), st.floats(0.1, 2))
def test_stays_within_bounds_and_passes_through_its_values(survey, low, high):
    values = survey.values.clip(low, high)
    fit = rbfx.interpolate(survey.points, values, bounds=(low, high))
    found = fit(np.r_[survey.queries, 3 * survey.queries - 1])
    assert low <= found.min()
    assert found.max() <= high
    assert_allclose(fit(survey.points), values, atol=1e-5)


@pytest.mark.slow
@settings(max_examples=4)
@given(
    gappy_surveys(),
    integer_arrays(100, 0, 159),
    numbers((260, 2)),
    st.sampled_from([1e-8, 1e-12, 0.0]),
)
def test_auto_counts_a_repeated_row_once(survey, repeats, offsets, shift):
    points, noise, queries = survey
    values = np.sin(3 * points.sum(axis=1)) + 0.07 * noise
    rows = np.r_[np.arange(160), repeats]
    once = rbfx.interpolate(points, values, smoothing="auto")
    twice = rbfx.interpolate(points[rows] + shift * offsets, values[rows], smoothing="auto")
    assert_allclose(twice(queries), once(queries), atol=1e-3)
