"""Laws of the default interpolant."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rbfx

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
def test_is_linear_in_its_values(cloud, factor):
    rng, points, query = cloud
    u, v = rng.normal(size=(2, len(points)))
    s = rbfx.interpolate(points, u)
    combined = rbfx.interpolate(points, u + factor * v)
    assert_allclose(combined(query), s(query) + factor * s.with_values(v)(query), atol=1e-6)
