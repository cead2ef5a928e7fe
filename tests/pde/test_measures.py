"""`integrate`, `flux` and `error_estimate`."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rbfx
from rbfx import Ball, Box, Diffusion, Dirichlet, Flux, Neumann

LAPLACIAN = rbfx.Laplacian()
FORMS = pytest.mark.parametrize("form", ["weak", "strong"])


def smooth(x):
    return jnp.sin(2 * x[0]) * jnp.exp(x[1])


@FORMS
def test_integrals_on_a_disc(form):
    u = rbfx.solve(LAPLACIAN, -4, rbfx.scatter_nodes(Ball((0, 0), 1), 0.1), Dirichlet(0), form=form)
    assert u.integrate() == pytest.approx(np.pi / 2, rel=1e-6)
    assert u.flux("surface") == pytest.approx(-4 * np.pi, rel=1e-5)
    moments = u.integrate(lambda x, u, grad: jnp.array([1.0, grad @ grad, u * x[0] ** 2]))
    assert_allclose(moments, np.pi * np.array([1, 2, 1 / 12]), rtol=1e-5)
    assert u.integrate(lambda x, u, grad: 1, over="surface") == pytest.approx(2 * np.pi, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "bound"), [("weak", 1e-6), ("strong", 1e-4)])
def test_the_flux_through_each_side(square, form, bound):
    operator = Diffusion(lambda x: 1 + x[1])
    u = rbfx.solve(operator, operator(smooth), square, Dirichlet(smooth), form=form)
    half = (1 - np.cos(2)) / 2
    exact = {
        "xmin": -2 * np.e,
        "xmax": 2 * np.cos(2) * np.e,
        "ymin": -half,
        "ymax": 2 * np.e * half,
    }
    assert_allclose([u.flux(name) for name in exact], list(exact.values()), atol=bound)


def test_a_pinned_node_takes_up_the_whole_source():
    grid = rbfx.grid_nodes(Box((0, 0), (1, 1)), 11)
    parts = grid.boundaries | {"pin": rbfx.Boundary([60])}
    nodes = rbfx.Nodes(grid.points, parts, cells=grid.background().cells)
    u = rbfx.solve(LAPLACIAN, -3.0, nodes, {"pin": Dirichlet(0), "*": Neumann(0)})
    assert u.flux("pin") == pytest.approx(-3)


@pytest.mark.slow
def test_heat_is_accounted_for_in_time(square):
    walls = {
        "xmin": Dirichlet(lambda t, x: jnp.sin(t)),
        "xmax": Flux(lambda t, x, normal, u: t - u),
        "*": Neumann(0.0),
    }
    options = {"t1": 1.0, "steps": 20, "source": 1.0}
    u = rbfx.evolve(Diffusion(2.0), 0.0, square, walls, **options)
    heat, inflow = u.integrate(), u.flux("xmin") + u.flux("xmax") + 1
    assert_allclose(20 * (1.5 * heat[2:] - 2 * heat[1:-1] + 0.5 * heat[:-2]), inflow[2:], atol=1e-9)
    assert_allclose(
        u.integrate(lambda t, x, u, grad: t - u, over="xmax"), u.flux("xmax"), atol=1e-12
    )
    some = rbfx.evolve(Diffusion(2.0), 0.0, square, walls, ts=[1.0, 0.5], **options)
    assert_allclose(some.flux("xmin"), [u[20].flux("xmin"), u[10].flux("xmin")], atol=1e-5)
    with pytest.raises(ValueError, match="Only the error of `solve`"):
        u[-1].error_estimate()


@pytest.mark.slow
@FORMS
@pytest.mark.parametrize("kinds", ["D", "DNRN", "N"])
def test_the_estimate_of_a_smooth_error(square, manufacture, kinds, form):
    values, conditions = manufacture(smooth, square, kinds)
    u = rbfx.solve(LAPLACIAN, LAPLACIAN(smooth), square, conditions, form=form)
    error = np.abs(u.values - values + (kinds == "N") * values.mean()).max()
    assert 0.3 < u.error_estimate() / error < 10


@pytest.mark.slow
def test_the_estimate_at_a_crack():
    def exact(x):
        return jnp.imag(jnp.sqrt(-x[0] + 1j * x[1]))

    cracked = Box((-1, -1), (1, 1)) - Box((0, -1e-9), (2, 1e-9), name="crack")
    nodes = rbfx.scatter_nodes(cracked, 0.11)
    u = rbfx.solve(LAPLACIAN, 0.0, nodes, {"crack": Neumann(0), "*": Dirichlet(exact)})
    assert 0.3 < u.error_estimate() / np.abs(u.values - jax.vmap(exact)(nodes.points)).max() < 10


@pytest.mark.slow
@FORMS
def test_they_pass_through_jit_vmap_and_grad(form):
    nodes = rbfx.grid_nodes(Box((0, 0), (1, 1)), 12)

    def solution(p):
        walls = {"xmin": Dirichlet(p), "*": Flux(lambda x, normal, u: -p * u)}
        return rbfx.solve(Diffusion(lambda x: 1 + p * x[0]), -p, nodes, walls, form=form)

    def measures(u):
        energy = u.integrate(lambda x, u, grad: grad @ grad)
        return jnp.stack([energy, u.flux("xmin"), u.error_estimate()], axis=-1)

    below, above = (measures(solution(p)) for p in (0.999, 1.001))
    slopes = jax.jit(jax.grad(lambda p: measures(solution(p)) @ np.array([1, 2, 100])))(1.0)
    assert slopes == pytest.approx(float((above - below) @ np.array([500, 1000, 50000])), rel=1e-4)
    both = jax.jit(jax.vmap(solution))(np.array([0.999, 1.001]))
    assert_allclose(measures(pickle.loads(pickle.dumps(both))), [below, above], rtol=1e-6)


@pytest.mark.slow
def test_bad_input(square):
    u = rbfx.solve(LAPLACIAN, 1.0, square, Dirichlet(0))
    own = rbfx.solve(LAPLACIAN, 1.0, rbfx.Nodes(square.points, square.boundaries), Dirichlet(0))
    no_cells = rbfx.grid_nodes(rbfx.Box((0,) * 4, (1,) * 4), 4)
    quadratic = rbfx.Basis(degree=2)
    unfitted = rbfx.solve(LAPLACIAN, 1.0, no_cells, Dirichlet(0), basis=quadratic, form="strong")
    for call, message in [
        (lambda: u.flux("xmn"), "no boundary named.*mean 'xmin'"),
        (lambda: u.integrate(over="core"), "no region or boundary"),
        (lambda: u.integrate("xmin"), "over="),
        (lambda: u.integrate(lambda u: u), r"\(x, u, grad\)"),
        (unfitted.integrate, "needs cells"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert own.error_estimate() == pytest.approx(u.error_estimate())


@pytest.mark.slow
def test_one_query_agrees_with_many_and_keeps_no_solution_alive():
    nodes = rbfx.scatter_nodes(rbfx.Ball((0, 0), 1.0), 0.1)
    u = rbfx.solve(rbfx.Laplacian(), lambda x: jnp.exp(x[0]), nodes, rbfx.Dirichlet(1.0))
    query = np.array([[0.3, -0.2], [0.99, 0.0], nodes.points[5], [50.0, 0.0], [np.nan, 0.0]])
    for operator in rbfx.Identity(), rbfx.Derivative(1):
        assert_allclose([u.apply(operator, x) for x in query], u.apply(operator, query), atol=1e-7)
    assert_allclose(jax.jit(lambda s, u=u: s * u(query[0]))(2.0), 2 * u(query[0]))
    alive = weakref.ref(u)
    del u
    gc.collect()
    assert alive() is None
