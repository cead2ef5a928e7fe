"""The law of loads in time: a pulse delivers its heat, wherever the steps fall."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import erf

import rbfx

from .strategies import between

STEPS = 20


@functools.cache
def rod():
    return rbfx.grid_nodes(rbfx.Box((0,), (1,)), 11)


@pytest.mark.slow
@settings(max_examples=15)
@given(between(0, 1), between(-8, 0), st.integers(0, 2), between(-20, 20))
@example(start=0.1, decades=np.log10(1 / STEPS), place=0, unit=0.0)
def test_the_heat_put_in_equals_the_heat_gained_for_any_pulse(start, decades, place, unit):
    """A top hat enters through a wall, in the volume or at a point, and a Gaussian elsewhere."""
    t1 = 10.0**unit
    on = jnp.asarray(start * t1)
    width = jnp.asarray(10.0**decades * t1)
    shares = jnp.asarray(np.roll(np.eye(3)[:2], place, axis=1))

    def power(t, k):
        top_hat = jnp.where((t >= on) & (t < on + width), 1.0, 0.0)
        gaussian = jnp.exp(-(((t - on) / width) ** 2)) / np.sqrt(np.pi)
        return (shares[0, k] * top_hat + shares[1, k] * gaussian) / width

    walls = {"xmin": rbfx.Flux(lambda t, x, normal, u: power(t, 0)), "xmax": rbfx.Flux(0.0)}
    source = rbfx.PointSource(0.37, lambda t: power(t, 1)) + (lambda t, x: 2 * x[0] * power(t, 2))
    u = rbfx.evolve(rbfx.Diffusion(1 / t1), 0.0, rod(), walls, t1=t1, steps=STEPS, source=source)

    elapsed = (np.linspace(0, 1, STEPS + 1) - start) / 10.0**decades
    put_in = elapsed.clip(0, 1) + (erf(elapsed) - erf(elapsed[0])) / 2
    assert_allclose(u.integrate(), put_in, atol=1e-6)
