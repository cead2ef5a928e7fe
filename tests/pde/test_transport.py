"""Advection, periodic boxes and waves."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbfx
from rbfx import Derivative, Dirichlet, Laplacian, Neumann

WIND = -1 * Derivative(0) - 0.6 * Derivative(1)


@pytest.mark.parametrize("diffusivity", [1e-2, 1e-3, 1e-7])
def test_a_layer_at_an_outlet_sends_no_waves_upstream(square, diffusivity):
    walls = {"xmin": Dirichlet(0.0), "xmax": Dirichlet(0.0), "*": Neumann(0.0)}
    u, x = rbfx.solve(diffusivity * Laplacian() - Derivative(0), -1.0, square, walls), square.points
    np.testing.assert_allclose(u.values, x[:, 0] - np.exp((x[:, 0] - 1) / diffusivity), atol=0.025)
    np.testing.assert_allclose(u.flux("xmin") + u.flux("xmax"), -1.0, rtol=1e-9)


@pytest.mark.slow
def test_so_too_when_it_is_written_as_a_flux(square):
    law = rbfx.Equation(lambda x, u, grad: 1e-5 * grad - u * jnp.array([1.0, 0.6]))
    u, (x, y) = rbfx.solve(law, -1.0, square, Dirichlet(0.0)), square.points.T
    assert np.abs(u.values - np.minimum(x, y / 0.6))[square.interior].max() < 0.02


@pytest.mark.slow
def test_stabilising_keeps_the_high_order():
    exact, errors = lambda x: jnp.sin(3 * x[0] + 1) * jnp.cos(4 * x[1]), []
    for spacing in (0.1, 0.05):
        nodes, operator = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)), spacing), WIND
        u = rbfx.solve(1e-6 * Laplacian() + operator, operator(exact), nodes, Dirichlet(exact))
        errors.append(np.sqrt(np.mean((u.values - jax.vmap(exact)(nodes.points)) ** 2)))
    assert errors[1] < min(errors[0] / 8, 3e-4)


@pytest.mark.slow
def test_a_bump_goes_round_a_periodic_box(tmp_path):
    nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1), periodic=True), 0.04)
    bump = np.exp(-30 * ((nodes.points - 0.5) ** 2).sum(axis=1))
    u = rbfx.evolve(-1 * Derivative(0), bump, nodes, {}, t1=1.0, steps=400, ts=[0.0, 1.0])
    np.testing.assert_allclose(u.values[1], bump, atol=0.01)
    np.testing.assert_allclose(*u.integrate(), rtol=1e-10)
    np.testing.assert_allclose(u([0.3, 0.4]), u([-0.7, 2.4]), rtol=1e-10)
    u.plot(tmp_path / "bump.png")
    u.to_vtk(tmp_path / "bump.vtu")


def _graded(x):
    return 0.05 + 0.04 * x[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "spacing", "bound"),
    [
        (rbfx.Box((0,), (1,), periodic=True), 0.03, 1e-4),
        (rbfx.Box((0, 0), (1, 1), periodic=(True, False)), _graded, 2e-3),
        (rbfx.Box((0, 0), (1, 1), periodic=True) - rbfx.Ball((0.5, 0.5), 0.2), 0.06, 2e-3),
        (rbfx.Box((0, 0), (1, 1), periodic=True), (16, 16), 2e-3),
        (rbfx.Box((0, 0, 0), (1, 0.5, 0.5), periodic=(True, True, False)), 0.09, 2e-2),
    ],
)
def test_periodic_boxes_of_every_kind(domain, spacing, bound):
    make = rbfx.grid_nodes if isinstance(spacing, tuple) else rbfx.scatter_nodes
    nodes, operator = make(domain, spacing), Laplacian() - rbfx.Identity()

    def exact(x):
        return jnp.sin(2 * np.pi * x[0] + 1) * jnp.cos(2 * np.pi * x[-1])

    u = rbfx.solve(operator, operator(exact), nodes, {"*": Dirichlet(exact)})
    np.testing.assert_allclose(u.values, jax.vmap(exact)(nodes.points), atol=bound)


@pytest.mark.slow
def test_a_standing_wave_keeps_its_height_for_ten_periods():
    nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)), 0.1)
    mode, t1 = lambda x: jnp.sin(np.pi * x).prod(), 10 * np.sqrt(2)
    options = {"t1": t1, "steps": 4000, "ts": [t1 * 39 / 40, t1], "velocity": 0.0}
    u, shape = rbfx.evolve(Laplacian(), mode, nodes, Dirichlet(0.0), **options), jax.vmap(mode)
    np.testing.assert_allclose(u.values, np.outer([0, 1], shape(nodes.points)), atol=0.01)
    np.testing.assert_allclose(
        u.velocity.values[0], np.sqrt(2) * np.pi * shape(nodes.points), atol=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()])
def test_a_wave_from_a_moving_wall(solver):
    def exact(t, x):
        return jnp.sin(3 * (x[0] - t))

    start, speed = lambda x: exact(0, x), lambda x: -3 * jnp.cos(3 * x[0])
    rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), (21,))
    options = {"t1": 1.0, "steps": 400, "velocity": speed, "solver": solver}
    u = rbfx.evolve(Laplacian(), start, rod, Dirichlet(exact), **options)
    np.testing.assert_allclose(u[-1](0.4), exact(1.0, [0.4]), atol=2e-4)


@pytest.mark.slow
def test_a_nonlinear_wave():
    """A kink of the sine-Gordon equation, at half the speed of light."""

    def kink(t, x):
        return 4 * jnp.arctan(jnp.exp((x[0] - t / 2) / 0.75**0.5))

    line, speed = rbfx.grid_nodes(rbfx.Box((-8,), (8,)), (81,)), jax.grad(kink)
    options = {"t1": 2.0, "steps": 100, "reaction": lambda u: -jnp.sin(u)}
    start, moving = lambda x: kink(0.0, x), lambda x: speed(0.0, x)
    u = rbfx.evolve(Laplacian(), start, line, Dirichlet(kink), velocity=moving, **options)
    np.testing.assert_allclose(u[-1](1.0), np.pi, atol=2e-3)
