"""Laws of collocation, of linearity in the data, and of time stepping."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rbfx

from .strategies import between, numbers, polynomials

LAPLACIAN = rbfx.Laplacian()


@functools.cache
def plate():
    return rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)) - rbfx.Ball((0.4, 0.5), 0.2), 0.08)


def draw_exact_condition(data, exact, name):
    """A condition of a drawn kind, which the polynomial satisfies on this boundary."""
    boundary = plate().boundaries[name]
    points = plate().points[boundary.indices]
    values = exact(points)
    slopes = (exact.gradient(points) * boundary.normals).sum(axis=1)
    kind = data.draw(st.sampled_from(["Dirichlet", "Neumann", "Robin"]), label=name)
    if kind == "Dirichlet":
        return rbfx.Dirichlet(values)
    if kind == "Neumann":
        return rbfx.Neumann(slopes)
    sign = data.draw(st.sampled_from([1, -1]), label="sign")
    alpha, beta = sign * (5.05 + data.draw(numbers((2, len(points)), 4.95), label="alpha, beta"))
    return rbfx.Robin(alpha, beta, alpha * values + beta * slopes)


@pytest.mark.slow
@settings(max_examples=15)
@given(polynomials(4, 2), between(-2, 2), st.data())
def test_collocation_solves_quartics_exactly_under_any_conditions(exact, drift, data):
    nodes = plate()
    x = nodes.points
    conditions = {name: draw_exact_condition(data, exact, name) for name in nodes.boundaries}
    operator = LAPLACIAN + drift * rbfx.Derivative(1) - rbfx.Identity()
    source = exact.laplacian(x) + drift * exact.derivative(1)(x) - exact(x)
    found = rbfx.solve(operator, source, nodes, conditions, form="strong")
    assert_allclose(found.values, exact(x), atol=1e-8)
    assert_allclose(found.apply(rbfx.Derivative(0), x), exact.derivative(0)(x), atol=1e-6)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.data(), st.floats(-10, 10), st.booleans())
def test_solutions_are_linear_in_the_data(data, factor, in_time):
    nodes = plate()

    def solution(fields):
        source, value, flux, start = fields
        conditions = {"surface": rbfx.Dirichlet(value), "*": rbfx.Robin(1.0, 2.0, flux)}
        if in_time:
            return rbfx.evolve(LAPLACIAN, start, nodes, conditions, t1=0.1, steps=4, source=source)
        return rbfx.solve(LAPLACIAN, source, nodes, conditions)

    one = data.draw(numbers((4, len(nodes.points))))
    other = data.draw(numbers((4, len(nodes.points))))
    combined = solution(one).values + factor * solution(other).values
    assert_allclose(solution(one + factor * other).values, combined, atol=1e-9)


@jax.jit
def bdf2_error(rate, phase, steps):
    """The error at t = 1 on Prothero and Robinson's problem, whose solution is exp(t + phase)."""

    def slope(t, y, args):
        return jnp.exp(t + phase) - rate * (y - jnp.exp(t + phase))

    term = diffrax.ODETerm(slope)
    result = diffrax.diffeqsolve(term, rbfx.BDF2(), 0.0, 1.0, 1 / steps, jnp.exp(phase))
    return result.ys[0] - jnp.exp(1 + phase)


@given(st.floats(-2, 5), st.floats(-1, 1))
def test_bdf2_has_order_two_at_any_stiffness(exponent, phase):
    coarse = bdf2_error(10.0**exponent, phase, 64)
    fine = bdf2_error(10.0**exponent, phase, 128)
    assert 1.9 < np.log2(coarse / fine) < 2.1
