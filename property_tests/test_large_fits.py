"""Laws of fits and weights at the sizes where the method changes. Each has very few examples.

| Beyond | The library |
|---|---|
| 16 queries | groups the queries by patch |
| 128 nodes in a stencil | leaves the local solve to LAPACK |
| 512 points on a map | kriges in patches |
| 1,024 points or queries | optimises its programs, and works in chunks |
"""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

import rbfx

from .strategies import clouds, inner_points, polynomials, rough_values

pytestmark = pytest.mark.filterwarnings("ignore:The values look noisy")
# The first example is the simplest, and the second is drawn.
twice = settings(max_examples=2)
MANY = 1100


@pytest.mark.slow
@twice
@given(clouds(MANY, 2), rough_values(MANY))
def test_a_large_fit_passes_through_its_values(points, values):
    assert_allclose(rbfx.interpolate(points, values)(points), values, atol=1e-4)


@pytest.mark.slow
@twice
@given(clouds(MANY, 2), rough_values(MANY), clouds(MANY, 2))
def test_a_value_does_not_depend_on_how_many_are_asked_for(points, values, places):
    # The values are smooth on the left and rough on the right, so that every level has a part.
    fit = rbfx.interpolate(points, np.sin(3 * points[:, 1]) + values * (points[:, 0] > 0.5))
    queries = 1.2 * places - 0.1
    together = fit(queries)
    for count in 1, 16, 17, 1024:
        assert_allclose(fit(queries[:count]), together[:count], rtol=0, atol=1e-8)


@twice
@given(clouds(MANY, 2), polynomials(4, 2))
def test_many_rows_differentiate_quartics_exactly(points, exact):
    matrix = rbfx.discretize(rbfx.Laplacian(), points).to_scipy()
    error = matrix @ exact(points) - exact.laplacian(points)
    assert np.abs(error).max() < 1e-11 * abs(matrix).max()


@pytest.mark.parametrize("size", [128, 129])
@settings(max_examples=4)
@given(clouds(129, 3), rough_values(129), inner_points(5, 3))
def test_one_large_stencil_is_scipys_spline(size, points, values, queries):
    basis = rbfx.Basis(kernel=rbfx.Polyharmonic(3), degree=2, size=size)
    matrix = rbfx.discretize(rbfx.Identity(), points[:size], at=queries, basis=basis).to_scipy()
    spline = RBFInterpolator(points[:size], values[:size], kernel="cubic", degree=2)
    assert_allclose(matrix @ values[:size], spline(queries), rtol=0, atol=1e-8)
