"""Laws of the default interpolant."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rbfx

pytestmark = pytest.mark.filterwarnings("ignore:The values look noisy", "ignore:One axis is")
few = settings(max_examples=8)


@st.composite
def clouds(draw, dimensions=(1, 2), skews=(1,)):
    """A generator, points that crowd into a corner by a drawn power, and queries among them."""
    rng, dimension = (
        np.random.default_rng(draw(st.integers(0, 2**32))),
        draw(st.sampled_from(dimensions)),
    )
    points = rng.random((draw(st.integers(200, 400)), dimension)) ** draw(st.sampled_from(skews))
    return rng, points, rng.uniform(0.2, 0.8, (40, dimension))


@few
@given(clouds(skews=(1, 2)))
def test_passes_through_its_values(cloud):
    rng, points, _ = cloud
    values = rng.normal(size=len(points))
    assert_allclose(rbfx.interpolate(points, values)(points), values, atol=1e-4)


@few
@given(clouds(dimensions=(1, 2, 3)))
def test_reproduces_polynomials_and_their_slopes(cloud):
    rng, points, query = cloud
    a = rng.normal(size=points.shape[1])
    s = rbfx.interpolate(points, (1 + points @ a) ** 2, basis=rbfx.Basis(degree=2))
    assert_allclose(s(query), (1 + query @ a) ** 2, atol=1e-7)
    assert_allclose(s.apply(rbfx.Derivative(0), query), 2 * a[0] * (1 + query @ a), atol=1e-5)


@few
@given(clouds(), st.floats(-1e3, 1e3), st.floats(-8, 8))
def test_ignores_shift_scale_and_order(cloud, shift, power):
    rng, points, query = cloud
    values, order = rng.normal(size=len(points)), rng.permutation(len(points))
    moved = rbfx.interpolate((points[order] + shift) * 10**power, values[order])
    assert_allclose(
        moved((query + shift) * 10**power), rbfx.interpolate(points, values)(query), atol=1e-4
    )


@few
@given(clouds(), st.floats(-10, 10))
def test_with_values_is_linear(cloud, factor):
    rng, points, query = cloud
    u, v = rng.normal(size=(2, len(points)))
    s = rbfx.interpolate(points, u)
    combined = s.with_values(u + factor * v)
    assert_allclose(combined(query), s(query) + factor * s.with_values(v)(query), atol=1e-6)


@st.composite
def gappy(draw):
    """A generator, 160 points on tracks, on a ring or in clusters, and queries in their hull."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    t, group = rng.random(160), np.arange(160) % draw(st.integers(3, 6))
    layouts = {
        "tracks": np.c_[t, group / 3],
        "ring": np.c_[np.cos(7 * t), np.sin(7 * t)],
        "clusters": rng.random((6, 2))[group] + 0.02 * rng.normal(size=(160, 2)),
    }
    points = layouts[draw(st.sampled_from(sorted(layouts)))]
    return rng, points, np.sum(points[rng.integers(160, size=(40, 3))], axis=1) / 3


@few
@given(gappy(), st.sampled_from([0.0, 0.1, "auto"]))
def test_reproduces_planes_across_gaps(layout, smoothing):
    rng, points, query = layout
    a = rng.normal(size=2)
    rough = rbfx.interpolate(points, rng.normal(size=160), smoothing=smoothing)
    assert_allclose(rough.with_values(1 + points @ a)(query), 1 + query @ a, atol=1e-7)
    own = rbfx.interpolate(points, 1 + points @ a, smoothing=smoothing)
    assert_allclose(own(query), 1 + query @ a, atol=1e-7)


@settings(max_examples=4)
@given(gappy(), st.floats(-2, 0), st.floats(0.1, 2))
def test_stays_within_bounds_and_passes_through_its_values(layout, low, high):
    rng, points, query = layout
    values = rng.normal(size=160).clip(low, high)
    s = rbfx.interpolate(points, values, bounds=(low, high))
    found = s(np.r_[query, 3 * query - 1])
    assert low <= found.min() and found.max() <= high
    assert_allclose(s(points), values, atol=1e-5)


@settings(max_examples=4)
@given(gappy(), st.sampled_from([1e-8, 1e-12, 0.0]))
def test_auto_counts_a_repeated_row_once(layout, shift):
    rng, points, query = layout
    values = np.sin(3 * points.sum(axis=1)) + 0.1 * rng.normal(size=160)
    rows = np.r_[np.arange(160), rng.integers(160, size=100)]
    moved = points[rows] + shift * rng.normal(size=(len(rows), 2))
    once = rbfx.interpolate(points, values, smoothing="auto")
    twice = rbfx.interpolate(moved, values[rows], smoothing="auto")
    assert_allclose(twice(query), once(query), atol=1e-3)
