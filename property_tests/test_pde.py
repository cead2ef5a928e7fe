"""Laws of the PDE solvers."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import polynomial

import rbfx

seeds = st.integers(0, 2**32 - 1)
kinds = st.lists(st.sampled_from("DNR"), min_size=5, max_size=5)
LAPLACIAN = rbfx.Laplacian()


@functools.cache
def plate():
    return rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)) - rbfx.Ball((0.4, 0.5), 0.2), 0.08)


@given(seeds, kinds)
def test_collocation_solves_quartics_exactly_under_any_conditions(seed, kinds):
    rng, nodes = np.random.default_rng(seed), plate()
    table = rng.normal(size=(5, 5)) * (np.add.outer(range(5), range(5)) <= 4)

    def exact(x, y):
        derived = polynomial.polyder(polynomial.polyder(table, x, axis=0), y, axis=1)
        return polynomial.polyval2d(*nodes.points.T, derived)

    conditions = {}
    for kind, (name, boundary) in zip(kinds, nodes.boundaries.items(), strict=True):
        slope = np.stack([exact(1, 0), exact(0, 1)], axis=1)[boundary.indices]
        u, flux = exact(0, 0)[boundary.indices], (slope * boundary.normals).sum(axis=1)
        alpha, beta = rng.uniform(0.1, 10, (2, len(u))) * rng.choice([-1, 1])
        robin = rbfx.Robin(alpha, beta, alpha * u + beta * flux)
        conditions[name] = {"D": rbfx.Dirichlet(u), "N": rbfx.Neumann(flux), "R": robin}[kind]
    drift = rng.uniform(-2, 2)
    operator = LAPLACIAN + drift * rbfx.Derivative(1) - rbfx.Identity()
    source = exact(2, 0) + exact(0, 2) + drift * exact(0, 1) - exact(0, 0)
    found = rbfx.solve(operator, source, nodes, conditions, form="strong")
    np.testing.assert_allclose(found.values, exact(0, 0), atol=1e-8)
    np.testing.assert_allclose(
        found.apply(rbfx.Derivative(0), nodes.points), exact(1, 0), atol=1e-6
    )


@given(seeds, st.floats(-10, 10), st.booleans())
def test_solutions_are_linear_in_the_data(seed, factor, in_time):
    nodes = plate()

    def solution(data):
        source, wall, flux, start = data
        conditions = {"surface": rbfx.Dirichlet(wall), "*": rbfx.Robin(1.0, 2.0, flux)}
        if in_time:
            return rbfx.evolve(LAPLACIAN, start, nodes, conditions, t1=0.1, steps=4, source=source)
        return rbfx.solve(LAPLACIAN, source, nodes, conditions)

    a, b = np.random.default_rng(seed).normal(size=(2, 4, len(nodes.points)))
    mixed = solution(a).values + factor * solution(b).values
    np.testing.assert_allclose(solution(a + factor * b).values, mixed, atol=1e-9)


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
    coarse, fine = (bdf2_error(10.0**exponent, phase, steps) for steps in (64, 128))
    assert 1.9 < np.log2(coarse / fine) < 2.1
