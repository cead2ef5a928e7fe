"""Laws of the kernels."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

import rbfx
from rbfx._core.elementary import log, log1p, quick_inverse_root
from rbfx._core.polynomials import exponents, polynomial

from .strategies import integer_arrays, numbers, rough_values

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
    def value_and_slope(r):
        _, in_r_squared = forms(kernel)(r)
        return in_r_squared

    below, _ = value_and_slope(r - 1e-5)
    _, slope = value_and_slope(r)
    above, _ = value_and_slope(r + 1e-5)
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-6, atol=1e-8)


@st.composite
def chains(draw):
    """Nine distinct points in one to three dimensions, which stray from a line."""
    dimension = draw(st.integers(1, 3))
    # The step is irrational, so no drawn offsets can make two points meet.
    return np.sqrt(5) * np.arange(9)[:, None] + draw(numbers((9, dimension), 2.0))


@each
@given(chains())
def test_it_is_definite_once_its_least_polynomials_are_taken_out(kernel, sign, points):
    polynomials = np.c_[np.ones(9), points][:, : 1 + points.shape[1] * kernel.min_degree]
    free = scipy.linalg.null_space(polynomials.T)
    matrix = sign * np.asarray(kernel.phi(squareform(pdist(points))))
    assert np.linalg.eigvalsh(free.T @ matrix @ free).min() > 0


@st.composite
def positive_floats(draw, decades):
    """Sixty floats with any mantissa, within one of these numbers of decades from 1."""
    octaves = int(draw(st.sampled_from(decades)) * np.log2(10))
    mantissas = draw(arrays(float, 60, elements=st.floats(1, 2), fill=st.nothing()))
    return np.ldexp(mantissas, draw(integer_arrays(60, -octaves - 1, octaves)))


@given(positive_floats([1, 30, 300]))
def test_the_vectorised_logarithms_are_right_to_rounding(drawn):
    x = np.r_[drawn, 1, np.inf, np.nan]
    assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    assert_allclose(jax.jit(log1p)(x), np.log1p(x), rtol=1e-15)


@given(positive_floats([1, 30, 150]))
def test_the_quick_root_and_its_slope_are_right_to_rounding(x):
    root, slope = jax.jvp(quick_inverse_root, (jnp.asarray(x),), (np.ones(60),))
    assert_allclose(root, x**-0.5, rtol=5e-16)
    assert_allclose(slope, -0.5 * x**-1.5, rtol=2e-15)


@pytest.mark.parametrize("dimension, degree", [(1, 5), (2, 0), (2, 6), (3, 4), (7, 2)])
@given(st.data())
def test_horners_rule_gives_the_sum_of_the_terms(dimension, degree, data):
    powers = exponents(degree, dimension)
    x = data.draw(numbers(dimension, 1.0), label="x")
    coefficients = data.draw(rough_values((3, len(powers))), label="coefficients")
    exact = coefficients @ (x**powers).prod(axis=1)
    assert_allclose(polynomial(coefficients, x, degree), exact, rtol=0, atol=1e-13)
