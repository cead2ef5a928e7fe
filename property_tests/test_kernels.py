"""Laws of the kernels."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

import rbfx
from rbfx._core.elementary import log, log1p, quick_inverse_root
from rbfx._core.polynomials import exponents, polynomial

# Each kernel, with the sign that makes it conditionally positive definite.
KERNELS = [
    (rbfx.Gaussian(), 1),
    (rbfx.InverseMultiquadric(), 1),
    (rbfx.InverseQuadratic(), 1),
    (rbfx.Multiquadric(), -1),
    (rbfx.TensionSpline(1.5, 0.1), -1),
    (rbfx.Matern(0.5), 1),
    (rbfx.Matern(2.5), 1),
    (rbfx.Polyharmonic(1), -1),
    (rbfx.Polyharmonic(2), 1),
    (rbfx.Polyharmonic(3), 1),
]
each = pytest.mark.parametrize(("kernel", "sign"), KERNELS, ids=repr)


@functools.cache
def forms(kernel):
    """The value and the slope in r, from `phi` and from `of_square`."""
    functions = kernel.phi, lambda r: kernel.of_square(r * r)
    return jax.jit(lambda r: [jax.value_and_grad(f)(r) for f in functions])


@each
@given(st.floats(-6, 1) | st.floats(-3.01, -2.99))  # The series takes over at r = 1e-3.
def test_the_form_in_r_squared_is_the_same_function(kernel, sign, exponent):
    plain, squared = forms(kernel)(10.0**exponent)
    assert_allclose(squared, plain, rtol=1e-9, atol=1e-14)


@each
@given(st.floats(0.01, 5))
def test_the_slope_is_that_of_differences(kernel, sign, r):
    (below, _), (_, slope), (above, _) = (forms(kernel)(r + h)[1] for h in (-1e-5, 0.0, 1e-5))
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-6, atol=1e-8)


@each
@given(st.integers(0, 2**32 - 1), st.integers(1, 3))
def test_it_is_definite_once_its_least_polynomials_are_taken_out(kernel, sign, seed, dimension):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(9, dimension)) + 2 * np.arange(9)[:, None]
    polynomials = np.c_[np.ones(9), points][:, : 1 + dimension * kernel.min_degree]
    free = scipy.linalg.null_space(polynomials.T)
    matrix = sign * np.asarray(kernel.phi(squareform(pdist(points))))
    assert np.linalg.eigvalsh(free.T @ matrix @ free).min() > 0


@given(st.integers(0, 2**32 - 1), st.sampled_from([1.0, 30.0, 300.0]))
def test_the_vectorised_logarithms_are_right_to_rounding(seed, decades):
    x = np.r_[10 ** np.random.default_rng(seed).uniform(-decades, decades, 60), 1, np.inf, np.nan]
    assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    assert_allclose(jax.jit(log1p)(x), np.log1p(x), rtol=1e-15)


@given(st.integers(0, 2**32 - 1), st.sampled_from([1.0, 30.0, 150.0]))
def test_the_quick_root_and_its_slope_are_right_to_rounding(seed, decades):
    x = 10 ** np.random.default_rng(seed).uniform(-decades, decades, 60)
    root, slope = jax.jvp(quick_inverse_root, (jax.numpy.asarray(x),), (np.ones(60),))
    assert_allclose(root, x**-0.5, rtol=5e-16)
    assert_allclose(slope, -0.5 * x**-1.5, rtol=2e-15)


@pytest.mark.parametrize("dimension, degree", [(1, 5), (2, 0), (2, 6), (3, 4), (7, 2)])
@given(st.integers(0, 2**32 - 1))
def test_horners_rule_gives_the_sum_of_the_terms(dimension, degree, seed):
    rng, powers = np.random.default_rng(seed), exponents(degree, dimension)
    x, coefficients = rng.uniform(-1, 1, dimension), rng.normal(size=(3, len(powers)))
    exact = coefficients @ (x**powers).prod(axis=1)
    assert_allclose(polynomial(coefficients, x, degree), exact, rtol=0, atol=1e-13)
