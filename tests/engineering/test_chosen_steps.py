"""Steps that are chosen for a tolerance."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import rbfx
from rbfx import Box, Dirichlet, Flux, Laplacian
from rbfx._sparse import solver

pytestmark = pytest.mark.slow

ROD = Box((0,), (1,))
NODES = rbfx.grid_nodes(ROD, (41,))
X = NODES.points[:, 0]
SINE = np.sin(np.pi * X)
COLD = Dirichlet(0.0)


def quenched(t, x):
    odd = np.pi * np.arange(1, 6000, 2)
    return np.sin(np.outer(x, odd)) @ (4 / odd * np.exp(-(odd**2) * t))


def test_a_quench_is_right_at_early_times_and_within_its_bounds():
    ts = [1e-5, 1e-3, 0.2]
    u = rbfx.evolve(Laplacian(), 1.0, ROD, COLD, t1=0.2, ts=ts, tolerance=1e-3)
    x = np.geomspace(1e-5, 0.5, 300)
    assert_allclose(u(x), [quenched(t, x) for t in ts], atol=1e-3)
    assert u.values.min() > -1e-3 and u.values.max() < 1 + 1e-3


def test_the_estimate_tells_what_equal_steps_cost():
    ts = [1e-3, 0.2]
    for steps in 20, 20_000:
        u = rbfx.evolve(rbfx.Diffusion(1.0), 1.0, NODES, COLD, t1=0.2, ts=ts, steps=steps)
        errors = np.abs(u.values - np.array([quenched(t, X) for t in ts]))
        assert errors.max() < u.error_estimate() < 2 * errors.max()
    assert u.error_estimate(per_node=True).shape == u.values.shape
    with pytest.raises(ValueError, match="the very `Evolution`"):
        pickle.loads(pickle.dumps(u)).error_estimate()


def test_many_sizes_of_step_take_few_factorisations(monkeypatch):
    made = []
    factorise = solver.factorise
    monkeypatch.setattr(solver, "factorise", lambda *a: made.append(1) or factorise(*a))
    nodes = rbfx.scatter_nodes(Box((0, 0), (1, 1)), 0.06)
    u = rbfx.evolve(Laplacian(), 20.0, nodes, Dirichlet(100.0), t1=1.0)
    assert 0 < len(made) < 25
    assert u.values.shape == (101, len(nodes.points))
    assert u.values.min() > 20 - 0.01 and u.values.max() < 100 + 0.01
    assert u[10]([0.5, 0.5]) == pytest.approx(100 - 80 * quenched(0.1, [0.5])[0] ** 2, abs=0.01)


def test_a_pulse_delivers_its_heat_and_a_gradient_sees_its_times():
    def after_pulse(start, width):
        def source(t, x):
            return jnp.where((t > start) & (t < start + width), jnp.sin(np.pi * x[0]), 0.0)

        u = rbfx.evolve(rbfx.Diffusion(0.1), 0.0, NODES, COLD, t1=1.0, source=source, ts=[1.0])
        return u.values[0, 20]

    def right(start, width):
        rate = 0.1 * np.pi**2
        return jnp.exp(-rate * (1 - start)) * jnp.expm1(rate * width) / rate

    found, slopes = jax.value_and_grad(after_pulse, (0, 1))(0.3, 1e-5)
    assert found == pytest.approx(float(right(0.3, 1e-5)), rel=1e-4)
    assert_allclose(slopes, jax.grad(right, (0, 1))(0.3, 1e-5), rtol=1e-3)


def test_a_smooth_flash_and_a_wall_that_is_switched():
    def flash(t, x):
        return jnp.exp(-(((t - 0.1) / 1e-4) ** 2)) * jnp.sin(np.pi * x[0]) / (1e-4 * np.pi**0.5)

    walls = Dirichlet(lambda t, x: jnp.where(t > 0.15, 1.0, 0.0))
    u = rbfx.evolve(rbfx.Diffusion(1.0), 0.0, NODES, walls, t1=0.2, source=flash, ts=[0.14, 0.2])
    assert_allclose(u.values[0], np.exp(-0.04 * np.pi**2) * SINE, atol=1e-4)
    assert_allclose(u.values[1], np.exp(-0.1 * np.pi**2) * SINE + 1 - quenched(0.05, X), atol=1e-4)
    assert u.flux("xmin")[0] == pytest.approx(-np.pi * np.exp(-0.04 * np.pi**2), rel=1e-3)


def test_a_wave_keeps_its_phase_over_ten_periods():
    u = rbfx.evolve(Laplacian(), SINE, NODES, COLD, t1=20.0, velocity=0.0)
    assert_allclose(u.values, np.outer(np.cos(np.pi * u.ts), SINE), atol=1e-4)
    assert_allclose(u.velocity.values, -np.pi * np.outer(np.sin(np.pi * u.ts), SINE), atol=2e-3)


def test_under_jit_and_vmap_each_run_chooses_its_own():
    ts = np.array([0.1, 0.25, 0.5, 1.0])

    def logistic(rate):
        u = rbfx.evolve(
            Laplacian(),
            0.01,
            NODES,
            Flux(0.0),
            t1=1.0,
            ts=ts,
            tolerance=1e-3,
            reaction=lambda u: rate * u * (1 - u),
        )
        return u.values[:, 0]

    rates = np.array([2.0, 12.0])
    right = 1 / (1 + 99 * np.exp(-np.outer(rates, ts)))
    assert_allclose(jax.jit(jax.vmap(logistic))(rates), right, atol=1e-3)


def test_a_flow_may_start_with_a_jolt():
    channel = rbfx.grid_nodes(Box((0, 0), (1, 1)), (7, 7))
    plug = Dirichlet(lambda t, x: (1 + t**2, 0), components=(0, 1))
    walls = {"xmin": plug, "xmax": Flux(0.0), "*": Dirichlet(0.0, components=1)}
    flow = rbfx.evolve(rbfx.navier_stokes(0.1), 0.0, channel, walls, t1=1.0, ts=[0.5])
    assert_allclose(flow([0.25, 0.5])[0], [1.25, 0.0, 0.75], atol=1e-3)


def test_melting():
    capacity = rbfx.Equation(
        lambda x, u, grad: grad, mass=lambda x, u: 1 + jnp.where(abs(u + 0.01) < 0.01, 50.0, 0.0)
    )
    walls = {"xmin": Dirichlet(1.0), "xmax": Flux(0.0)}
    u = rbfx.evolve(capacity, -0.02, NODES, walls, t1=0.1, ts=[0.1], tolerance=1e-2)
    speed = optimize.brentq(lambda s: s * np.exp(s * s) * special.erf(s) - np.pi**-0.5, 0.1, 1)
    right = 1 - special.erf(0.2 / (2 * 0.1**0.5)) / special.erf(speed)
    assert u(0.2)[0] == pytest.approx(right, abs=0.02)


def test_a_solver_of_diffrax_chooses_its_steps():
    u = rbfx.evolve(0.01 * Laplacian(), SINE, NODES, COLD, t1=1.0, solver=diffrax.Tsit5())
    assert_allclose(u.values[-1], np.exp(-0.01 * np.pi**2) * SINE, atol=1e-4)
    for other in diffrax.Euler(), rbfx.BDF2():
        with pytest.raises(ValueError, match="`steps`"):
            rbfx.evolve(Laplacian(), SINE, NODES, COLD, t1=1.0, solver=other)


def test_a_blow_up_is_an_error_that_gives_its_time():
    with pytest.raises(ValueError, match=r"at t = (0\.99|1\.00)"):
        rbfx.evolve(Laplacian(), 1.0, NODES, Flux(0.0), t1=2.0, reaction=jnp.square, tolerance=1e-2)
