"""Scalar equations that are written as functions: Newton's method, its gradients and its errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import rbfx
from rbfx import Dirichlet, Equation, Flux, Neumann, Robin

HEAT = Equation(flux=lambda x, u, grad: (1 + u) * grad)


@pytest.mark.slow
def test_the_radiating_bar():
    bar = rbfx.grid_nodes(rbfx.Box((0,), (0.1,)), (21,))

    def loss(u):
        return 0.98 * 5.67e-8 * (u**4 - 300.0**4)

    walls = {"xmin": Dirichlet(1000.0), "xmax": Flux(lambda x, normal, u: -loss(u))}
    end = brentq(lambda u: 55.6 * (1000 - u) / 0.1 - loss(u), 300, 1000)
    u = rbfx.solve(rbfx.Diffusion(55.6), 0.0, bar, walls)
    np.testing.assert_allclose([u(0.1), u.flux("xmin")], [end, loss(end)], rtol=1e-8)


@pytest.mark.slow
def test_every_kind_of_condition_with_a_nonlinear_flux(square):
    def exact(x):
        return jnp.exp(x[0] / 2) * jnp.cos(x[1])

    slope = jax.grad(exact)
    walls = {
        "xmin": Dirichlet(exact),
        "xmax": Neumann(lambda x: slope(x)[0]),
        "ymax": Robin(2.0, 0.5, lambda x: 2 * exact(x) + 0.5 * slope(x)[1]),
        "ymin": Flux(0.0),
    }
    u = rbfx.solve(HEAT, HEAT(exact), square, walls)
    error = np.abs(u.values - jax.vmap(exact)(square.points)).max()
    assert error < 1e-6
    assert 0.5 * error < u.error_estimate() < 10 * error
    made = u.integrate(lambda x, u, grad: HEAT(exact)(x))
    np.testing.assert_allclose(sum(map(u.flux, square.boundaries)), made, rtol=1e-9)


def test_a_start_at_which_the_jacobian_is_singular(rod):
    """u = 1 − |2x − 1|^(4/3), times a constant, solves (u′³)′ = −1."""
    u = rbfx.solve(Equation(lambda x, u, grad: grad**3), -1.0, rod, Dirichlet(0.0))
    np.testing.assert_allclose(u(0.25), 0.75 * (0.5 ** (4 / 3) - 0.25 ** (4 / 3)), rtol=2e-3)


@pytest.mark.slow
def test_the_guess_picks_a_branch_and_a_lost_one_is_an_error(rod):
    def bratu(load, **options):
        burning = Equation(lambda x, u, grad: grad, lambda x, u, grad: load * jnp.exp(u))
        return rbfx.solve(burning, 0.0, rod, Dirichlet(0.0), **options)(0.5)

    def gap(theta):
        return theta - np.sqrt(6) * np.cosh(theta / 4)

    low, high = (2 * np.log(np.cosh(brentq(gap, *ends) / 4)) for ends in [(0, 4.8), (4.8, 20)])
    np.testing.assert_allclose(bratu(jnp.array(3.0)), low, rtol=1e-6)

    def hot(x):
        return 2 * jnp.sin(np.pi * x[0])

    np.testing.assert_allclose(bratu(jnp.array(3.0), guess=hot), high, rtol=1e-5)
    with pytest.raises(ValueError, match="did not converge.*residual went from.*`guess`"):
        bratu(jnp.array(4.0))


@pytest.mark.slow
def test_gradients_reach_whatever_the_functions_close_over(rod):
    def reading(p):
        law = Equation(
            lambda x, u, grad: (1 + p[0] * u**2) * grad, lambda x, u, grad: -p[1] * u * grad[0]
        )
        walls = {"xmin": Dirichlet(p[2]), "xmax": Flux(lambda x, normal, u: -p[3] * u**4)}
        u = rbfx.solve(law, rbfx.PointSource(0.33, -p[4]), rod, walls)
        return u(0.6) + u.flux("xmin")

    p, both = np.array([0.5, 400.0, 1.0, 0.7, 3.0]), jax.jit(jax.value_and_grad(reading))
    differences = [(both(p + step)[0] - both(p - step)[0]) / 2e-5 for step in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(both(p)[1], differences, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_a_function_that_is_made_anew_compiles_nothing(rod):
    def solved(k):
        law = Equation(lambda x, u, grad: (k + u) * grad)
        return rbfx.solve(law, 0.0, rod, {"xmin": Dirichlet(0), "xmax": Dirichlet(1)}).flux("xmax")

    solved(jnp.array(1.0))
    programs = jax.devices()[0].client.live_executables
    before = set(map(id, kept := programs()))
    assert solved(jnp.array(2.0)) == pytest.approx(2.5)
    assert set(map(id, programs())) <= before and kept
    assert solved(3.0) == pytest.approx(3.5) and solved(4.0) == pytest.approx(4.5)


@pytest.mark.slow
def test_a_law_for_each_region():
    parts = rbfx.Regions({"a": rbfx.Box((0,), (1,)), "b": rbfx.Box((1,), (2,))})
    law = Equation({"a": lambda x, u, grad: 2 * u * grad, "b": lambda x, u, grad: 3 * grad})
    nodes = rbfx.scatter_nodes(parts, 0.05)
    u = rbfx.solve(law, 0.0, nodes, Dirichlet(lambda x: 1 + x[0]))
    np.testing.assert_allclose(u(1.0), 2.0, rtol=1e-6)  # u² − 1 = 3 (3 − u)


def test_a_source_at_a_point_of_a_disc():
    disc = rbfx.scatter_nodes(rbfx.Ball((0, 0), 1), 0.07)
    u = rbfx.solve(rbfx.Laplacian(), rbfx.PointSource([0.0, 0.0], -1.0), disc, Dirichlet(0.0))
    np.testing.assert_allclose(u([0.5, 0.0]), np.log(2) / 2 / np.pi, rtol=2e-3)
    np.testing.assert_allclose(u.flux("surface"), -1.0, rtol=1e-10)
    with pytest.raises(ValueError, match="outside the domain"):
        rbfx.solve(rbfx.Laplacian(), rbfx.PointSource([2.0, 0.0]), disc, Dirichlet(0.0))


@pytest.mark.slow
def test_a_nonlinear_equation_in_time_and_its_gradient(rod):
    """u = x + 1 + k t solves ∂u/∂t = (k u u′)′."""

    def last(k):
        def exact(t, x):
            return x[0] + 1 + k * t

        law = Equation(lambda x, u, grad: k * u * grad)
        u = rbfx.evolve(law, lambda x: exact(0, x), rod, Dirichlet(exact), t1=0.5, steps=5)
        return u[-1](0.5)

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(last))(0.8), [1.9, 0.5], rtol=1e-7)


@pytest.mark.slow
def test_a_coefficient_that_changes_in_time(rod):
    sine, k = lambda x: jnp.sin(np.pi * x[0]), lambda t, x: 0.2 * t
    u = rbfx.evolve(rbfx.Diffusion(k), sine, rod, Dirichlet(0.0), t1=1.0, steps=100, ts=[1.0])
    np.testing.assert_allclose(u[0](0.5), np.exp(-0.1 * np.pi**2), rtol=5e-4)


def test_bare_nodes_get_cells_if_their_boundaries_allow():
    ring = rbfx.scatter_nodes(rbfx.Ball((0, 0), 1) - rbfx.Ball((0, 0), 0.4, name="hole"), 0.1)
    bare, walls = (
        rbfx.Nodes(ring.points, ring.boundaries),
        {"hole": Dirichlet(1), "*": Dirichlet(0)},
    )
    u = rbfx.solve(rbfx.Laplacian(), 0.0, bare, walls, form="weak")
    np.testing.assert_allclose(u.flux("hole"), 2 * np.pi / np.log(2.5), rtol=1e-4)
    open_hole = rbfx.Nodes(ring.points, {"hole": ring.boundaries["hole"]})
    with pytest.raises(ValueError, match="needs cells"):
        rbfx.solve(HEAT, 0.0, open_hole, Dirichlet(0.0))


@pytest.mark.parametrize(
    ("flux", "message"),
    [
        (lambda x, u, grad: u, r"returns float64 of shape \(\).*shape \(2,\)"),
        (lambda x, u, grad: np.exp(u) * grad, "jax.numpy"),
        (lambda t, x, u, grad: grad, "Only in `evolve`"),
    ],
)
def test_bad_functions_are_named(square, flux, message):
    with pytest.raises(ValueError, match=message):
        rbfx.solve(Equation(flux), 0.0, square, Dirichlet(0.0))


def test_what_an_equation_cannot_do_is_refused(rod):
    with pytest.raises(ValueError, match="needs the weak form"):
        rbfx.solve(HEAT, 0.0, rod, Dirichlet(0.0), form="strong")
    with pytest.raises(ValueError, match="needs the weak form"):
        rbfx.discretize(HEAT, rod.points)
    with pytest.raises(ValueError, match="linear in u"):
        rbfx.spectrum(HEAT, rod, Dirichlet(0.0), count=2)
