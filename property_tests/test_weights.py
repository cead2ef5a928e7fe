"""Laws of the RBF-FD weights."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rbfx

from .references import Polynomial, monomial_powers
from .strategies import clouds, inner_points, rough_values

bases = pytest.mark.parametrize("dimension, size, degree", [(1, 10, 4), (2, 13, 2), (3, 20, 2)])


@bases
@given(st.data(), rough_values(3))
def test_polynomials_and_their_derivatives_are_exact(dimension, size, degree, data, coefficients):
    points = data.draw(clouds(40, dimension), label="points")
    at = data.draw(inner_points(10, dimension), label="at")
    a, b, c = coefficients
    last = dimension - 1
    operator = a * rbfx.Identity() + b * rbfx.Derivative(last) + c * rbfx.Laplacian()
    basis = rbfx.Basis(degree=degree, size=size)
    matrix = rbfx.discretize(operator, points, at=at, basis=basis).to_scipy()
    for powers in monomial_powers(degree, dimension):
        monomial = Polynomial(powers[None], np.ones(1))
        exact = a * monomial(at) + b * monomial.derivative(last)(at) + c * monomial.laplacian(at)
        assert np.abs(matrix @ monomial(points) - exact).max() < 1e-11 * abs(matrix).max()


@bases
@given(st.data(), st.permutations(range(40)), st.floats(-5, 3), st.floats(-100, 100))
def test_weights_follow_shift_scale_and_order(dimension, size, degree, data, order, power, shift):
    points = data.draw(clouds(40, dimension), label="points")
    scale = 10**power
    basis = rbfx.Basis(shape=rbfx.LearnedShape(guard=False), degree=degree, size=size)
    before = rbfx.discretize(rbfx.Laplacian(), points, basis=basis).to_scipy().toarray()
    after = rbfx.discretize(rbfx.Laplacian(), scale * (points[order] + shift), basis=basis)
    change = after.to_scipy().toarray() * scale**2 - before[np.ix_(order, order)]
    limit = 1e-14 * after.condition * np.abs(before[order]).max(axis=1)
    assert (np.abs(change).max(axis=1) < limit).all()
