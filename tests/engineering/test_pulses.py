"""Loads that change faster than the steps."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import interp1d

import rbfx

pytestmark = pytest.mark.slow

ROD = rbfx.grid_nodes(rbfx.Box((0,), (1,)), 11)


def insulated(operator, **options):
    return rbfx.evolve(operator, 0.0, ROD, rbfx.Flux(0.0), t1=1.0, steps=20, **options)


def test_a_pulse_in_plain_python_gives_a_string_its_momentum():
    def blow(t, x):
        return 1e6 if 0.123 <= t < 0.123001 else 0.0

    u = insulated(rbfx.Diffusion(1.0), source=blow, velocity=0.0)
    assert u.velocity.integrate()[-1] == pytest.approx(1.0, rel=1e-8)


TABLE = np.array([[0, 0], [0.4011, 0], [0.4012, 1e4], [0.4013, 0], [1, 0]])
STEPS = interp1d([0, 0.4011, 0.4012, 1], [0, 1e4, 0, 0], kind="previous")
IN_PYTHON = {
    "table": lambda t, x: np.interp(t, *TABLE.T),
    "literal": lambda t, x: np.interp(t, [0.4011, 0.4012, 0.4013], [0, 1e4, 0]),
    "steps": lambda t, x: STEPS(t),
    "scaled": lambda t, x: 1e6 / math.sqrt(math.pi) * math.exp(-((1e6 * t - 412345) ** 2)),
    "train": lambda t, x: 1e4 if (t + 0.01) % (1 / 7) < 1e-4 / 7 else 0.0,
    "shots": lambda t, x: 5e4 * float(np.sum((TABLE[1:3, 0] < t) & (TABLE[1:3, 0] + 1e-5 > t))),
}


@pytest.mark.parametrize("name", IN_PYTHON)
def test_a_pulse_that_jax_cannot_trace_delivers_its_heat(name):
    u = insulated(rbfx.Diffusion(1.0), source=IN_PYTHON[name])
    assert u.integrate()[-1] == pytest.approx(1.0, rel=1e-6)


@pytest.mark.parametrize(
    "flash",
    [
        lambda t, x: jnp.where((abs(t - 0.33) < 5e-8) & (abs(x[0] - 0.41) < 2e-3), 2.5e9, 0.0),
        lambda t, x: 2.5e9 if 0.33 < t < 0.3300001 and abs(x[0] - 0.41) < 2e-3 else 0.0,
    ],
    ids=["jax", "python"],
)
def test_a_short_flash_on_a_small_spot_delivers_its_heat(flash):
    cold = rbfx.Dirichlet(0.0)
    u = rbfx.evolve(1e-12 * rbfx.Laplacian(), 0.0, ROD, cold, t1=1.0, steps=20, source=flash)
    assert u.integrate()[-1] == pytest.approx(1.0, rel=1e-3)


def test_an_equation_gains_every_pulse_of_a_train():
    def train(t, x, u, grad):
        return jnp.where(t % 0.02 < 1e-4, 200.0, 0.0)

    u = insulated(rbfx.Equation(lambda x, u, grad: grad, train))
    assert u.integrate()[-1] == pytest.approx(1.0, rel=1e-8)


def test_a_brief_contact_with_a_hot_bath_does_not_overshoot():
    def bath(t, x, u):
        return jnp.where((t > 0.11) & (t < 0.12), 1e8, 0.0) * (1 - u)

    u = insulated(rbfx.Laplacian(), reaction=bath)
    assert u.values.min() >= 0
    assert u.values[-1] == pytest.approx(1.0, abs=1e-4)


def test_the_heat_has_its_derivative_in_the_end_of_a_pulse():
    def heat(end):
        def heater(t, x):
            return jnp.where(t < end, 3.0, 0.0)

        u = insulated(rbfx.Diffusion(1.0), source=heater, adjoint=diffrax.ForwardMode())
        return u.values[-1].mean()

    slope = jax.jit(jax.jacfwd(heat))
    assert np.array([slope(0.123), slope(0.25)]) == pytest.approx(3.0, rel=1e-6)


def test_a_traced_table_with_too_many_knots_is_sampled_only_if_it_is_smooth():
    knots = np.linspace(0, 1, 5001)

    @jax.jit
    def heat(table):
        source = lambda t, x: jnp.interp(t, knots, table)  # noqa: E731
        u = rbfx.evolve(rbfx.Laplacian(), 0.0, ROD, rbfx.Flux(0.0), t1=1.0, steps=50, source=source)
        return u.integrate()[-1]

    assert heat(np.sin(np.pi * knots)) == pytest.approx(2 / np.pi, rel=5e-3)
    with pytest.raises(Exception, match="too often"):
        heat(1.0 * (np.arange(5001) % 10 == 5)).block_until_ready()
