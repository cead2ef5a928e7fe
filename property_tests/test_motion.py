"""Laws of gradients with respect to shape."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import rbfx

from .strategies import between, numbers

pytestmark = pytest.mark.slow
PLATE = rbfx.Box((0, 0), (1.5, 1)) - rbfx.Ball((0.6, 0.55), 0.25, name="hole")
WALLS = {"hole": rbfx.Dirichlet(1.0), "xmax": rbfx.Robin(2.0, 1.0, 0.0), "*": rbfx.Neumann(0.0)}


@functools.cache
def nodes():
    return rbfx.scatter_nodes(PLATE, 0.15)


def velocity(coefficients, x):
    return coefficients @ jnp.array([1.0, x[0], x[1], x[0] * x[1], jnp.sin(2 * x[0])])


@jax.jit
def rates(coefficients, source):
    """Of the volume and of the heat flow, as the boundaries start to move at this velocity."""

    def measured(t):
        motion = dict.fromkeys(nodes().boundaries, lambda x: x + t * velocity(coefficients, x))
        u = rbfx.solve(rbfx.Laplacian(), source, nodes().moved(motion), WALLS)
        return jnp.stack([u.integrate(lambda x, u, grad: 1.0), u.flux("hole")])

    return jax.jacfwd(measured)(0.0)


@settings(max_examples=10)
@given(numbers(2), between(1.0, -3.0), between(1.0, -3.0))
def test_a_rigid_motion_changes_nothing(shift, spin, source):
    coefficients = np.zeros((2, 5))
    coefficients[:, 0] = shift
    coefficients[:, 1:3] = [[0, -spin], [spin, 0]]
    assert_allclose(rates(coefficients, source), 0.0, atol=1e-7)


@settings(max_examples=10)
@given(numbers((2, 5)))
def test_the_volume_grows_by_the_integral_of_the_normal_velocity(coefficients):
    along, weights = np.polynomial.legendre.leggauss(30)
    along = (along[:, None] + 1) / 2
    circle = np.hstack([np.cos(2 * np.pi * along), np.sin(2 * np.pi * along)])
    # Each piece of the boundary, with its outward normal times its length.
    pieces = [
        (along * [1.5, 0], [0, -1.5]),
        (along * [1.5, 0] + [0, 1], [0, 1.5]),
        (along * [0, 1], [-1, 0]),
        (along * [0, 1] + [1.5, 0], [1, 0]),
        (0.25 * circle + [0.6, 0.55], -0.5 * np.pi * circle),
    ]
    at = jax.vmap(functools.partial(velocity, coefficients))
    outflow = sum(weights / 2 @ (at(x) * np.array(normal)).sum(axis=1) for x, normal in pieces)
    assert_allclose(rates(coefficients, 1.0)[0], outflow, atol=1e-3)
