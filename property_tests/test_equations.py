"""Laws of equations that are written as functions.

Each drawn number reaches a traced function inside an array. A Python float would be a literal of
the program, and each example would compile its own.
"""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rbfx

from .strategies import between, numbers, powers_of_ten


@functools.cache
def plate(spacing):
    domain = rbfx.Box((0, 0), (1.2, 1)) - rbfx.Ball((0.7, 0.45), 0.2, name="hole")
    return rbfx.scatter_nodes(domain, spacing)


@pytest.mark.slow
@settings(max_examples=6)
@given(numbers(2), between(-3, 3), st.floats(-0.5, 0.49))
def test_a_rigid_motion_gives_no_stress(translation, angle, poisson):
    nodes = plate(0.1)
    motion = translation + angle * nodes.points[:, ::-1] * [-1, 1]
    solid = rbfx.elasticity(1.0, poisson, plane="strain")
    u = rbfx.solve(solid, 0.0, nodes, {"xmin": rbfx.Dirichlet(motion), "*": rbfx.Flux(0.0)})
    assert_allclose(u.values, motion, atol=1e-8)
    assert_allclose(u.evaluate(solid.flux, nodes.points), 0, atol=1e-7)
    assert_allclose(u.flux("xmin"), 0, atol=1e-8)


@pytest.mark.slow
@settings(max_examples=8)
@given(
    root=numbers((2, 2), 2.0),
    diffusivity=powers_of_ten(0, -4),
    velocity=numbers(2, 2.0),
    decay=between(0, 1),
    ambient=between(-3, 3),
)
def test_an_equation_agrees_with_the_same_operator(root, diffusivity, velocity, decay, ambient):
    k = jnp.asarray(diffusivity * (root @ root.T + np.eye(2)))
    advection = velocity[0] * rbfx.Derivative(0) + velocity[1] * rbfx.Derivative(1)
    operator = rbfx.Diffusion(k) - decay * rbfx.Identity() - advection
    rate = np.array([decay])
    equation = rbfx.Equation(
        lambda x, u, grad: k @ grad,
        lambda x, u, grad: -(rate * u).sum() - grad @ velocity,
    )
    conditions = {"hole": rbfx.Robin(2.0, 1.0, ambient), "*": rbfx.Dirichlet(lambda x: x[0] ** 2)}
    one = rbfx.solve(operator, -1.0, plate(0.1), conditions)
    other = rbfx.solve(equation, -1.0, plate(0.1), conditions)
    assert_allclose(one.values, other.values, atol=1e-8 * np.abs(one.values).max())
    assert_allclose(one.flux("xmax"), other.flux("xmax"), rtol=1e-7, atol=1e-9)


@settings(max_examples=8)
@given(numbers(2, 2.0), numbers((2, 2), 2.0), st.floats(-9, -1))
def test_no_mode_grows_in_a_flow(uniform, shear, decades):
    """The flow has no divergence, and may enter, leave or graze any boundary."""
    shear = shear - np.trace(shear) / 2 * np.eye(2)

    def velocity(axis):
        return lambda x: (uniform + shear @ x)[axis]

    advection = velocity(0) * rbfx.Derivative(0) + velocity(1) * rbfx.Derivative(1)
    operator = 10**decades * rbfx.Laplacian() - advection
    modes = rbfx.spectrum(operator, plate(0.16), rbfx.Dirichlet(0.0))
    assert modes.eigenvalues[0].real < 1e-8
