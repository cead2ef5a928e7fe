"""Laws of equations that are written as functions."""

import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rbfx

seeds = st.integers(0, 2**32 - 1)
PLATE = rbfx.Box((0, 0), (1.2, 1)) - rbfx.Ball((0.7, 0.45), 0.2, name="hole")
NODES = rbfx.scatter_nodes(PLATE, 0.1)


@settings(max_examples=6)
@given(seeds, st.floats(-0.5, 0.49))
def test_a_rigid_motion_gives_no_stress(seed, poisson):
    rng = np.random.default_rng(seed)
    moved = rng.normal(size=2) + rng.normal() * NODES.points[:, ::-1] * [-1, 1]
    solid = rbfx.elasticity(1.0, poisson, plane="strain")
    u = rbfx.solve(solid, 0.0, NODES, {"xmin": rbfx.Dirichlet(moved), "*": rbfx.Flux(0.0)})
    assert_allclose(u.values, moved, atol=1e-8)
    assert_allclose(u.evaluate(solid.flux, NODES.points), 0, atol=1e-7)
    assert_allclose(u.flux("xmin"), 0, atol=1e-8)


@settings(max_examples=8)
@given(seeds)
def test_an_equation_agrees_with_the_same_operator(seed):
    rng = np.random.default_rng(seed)
    root, wind, decay = rng.normal(size=(2, 2)), rng.normal(size=2), rng.random(1)
    k = jnp.asarray(10 ** rng.uniform(-4, 0) * (root @ root.T + np.eye(2)))
    operator = rbfx.Diffusion(k) - decay[0] * rbfx.Identity()
    operator -= wind[0] * rbfx.Derivative(0) + wind[1] * rbfx.Derivative(1)
    law = rbfx.Equation(lambda x, u, g: k @ g, lambda x, u, g: -(decay * u).sum() - g @ wind)
    walls = {"hole": rbfx.Robin(2.0, 1.0, rng.normal()), "*": rbfx.Dirichlet(lambda x: x[0] ** 2)}
    one, other = (rbfx.solve(form, -1.0, NODES, walls) for form in (operator, law))
    assert_allclose(one.values, other.values, atol=1e-8 * np.abs(one.values).max())
    assert_allclose(one.flux("xmax"), other.flux("xmax"), rtol=1e-7, atol=1e-9)


@settings(max_examples=8)
@given(seeds, st.floats(-9, -1))
def test_no_mode_grows_in_a_flow(seed, decades):
    """The flow has no divergence, and may enter, leave or graze any wall."""
    a, nodes = np.random.default_rng(seed).normal(size=5), rbfx.scatter_nodes(PLATE, 0.16)
    wind = (lambda x: a[0] + a[2] * x[0] + a[3] * x[1]) * rbfx.Derivative(0)
    wind += (lambda x: a[1] + a[4] * x[0] - a[2] * x[1]) * rbfx.Derivative(1)
    modes = rbfx.spectrum(10**decades * rbfx.Laplacian() - wind, nodes, rbfx.Dirichlet(0.0))
    assert modes.eigenvalues[0].real < 1e-8
