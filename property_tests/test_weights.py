"""Laws of the RBF-FD weights."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rbfx

seeds = st.integers(0, 2**32 - 1)
bases = pytest.mark.parametrize("dimension, size, degree", [(1, 10, 4), (2, 13, 2), (3, 20, 2)])


@bases
@given(seeds)
def test_polynomials_and_their_derivatives_are_exact(dimension, size, degree, seed):
    rng = np.random.default_rng(seed)
    points, at = rng.random((40, dimension)), rng.uniform(0.2, 0.8, (10, dimension))
    last = dimension - 1
    a, b, c = rng.normal(size=3)
    operator = a * rbfx.Identity() + b * rbfx.Derivative(last) + c * rbfx.Laplacian()
    matrix = rbfx.discretize(operator, points, at=at, basis=rbfx.Basis(degree=degree, size=size))
    matrix, unit = matrix.to_scipy(), np.eye(dimension)

    def monomial(x, powers):
        return np.prod(x**powers, axis=1)

    for p in itertools.product(range(degree + 1), repeat=dimension):
        if sum(p) <= degree:
            exact = a * monomial(at, np.array(p)) + b * p[last] * monomial(at, p - unit[last])
            exact += c * sum(k * (k - 1) * monomial(at, p - 2 * unit[i]) for i, k in enumerate(p))
            assert np.abs(matrix @ monomial(points, p) - exact).max() < 1e-11 * abs(matrix).max()


@bases
@given(seeds, st.floats(-5, 3), st.floats(-100, 100))
def test_weights_follow_shift_scale_and_order(dimension, size, degree, seed, power, shift):
    rng = np.random.default_rng(seed)
    points, order, scale = rng.random((40, dimension)), rng.permutation(40), 10**power
    basis = rbfx.Basis(shape=rbfx.LearnedShape(guard=False), degree=degree, size=size)
    before = rbfx.discretize(rbfx.Laplacian(), points, basis=basis).to_scipy().toarray()
    after = rbfx.discretize(rbfx.Laplacian(), scale * (points[order] + shift), basis=basis)
    change = after.to_scipy().toarray() * scale**2 - before[np.ix_(order, order)]
    limit = 1e-14 * after.condition * np.abs(before[order]).max(axis=1)
    assert (np.abs(change).max(axis=1) < limit).all()
