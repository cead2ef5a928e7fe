"""Nodes that are chosen for a tolerance."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rbfx
from rbfx import Ball, Box, Dirichlet, Flux, Laplacian, Neumann

SQUARE = Box((0, 0), (1, 1))
ELL = Box((-1, -1), (1, 1)) - Box((0, -1), (1, 0))
COLD = Dirichlet(0.0)


def relative_error(u, exact, domain):
    lower, upper = domain.bounds
    points = np.random.default_rng(0).uniform(lower, upper, (2000, len(lower)))
    points = np.vstack([u.nodes.points, points[domain.contains(points)]])
    right = exact(points.T)
    return np.abs(u(points) - right).max() / np.abs(right).max()


def corner(x):
    angle = np.arctan2(x[1] + 0.0, x[0]) % (2 * np.pi)
    return np.hypot(*x) ** (2 / 3) * np.sin(2 * angle / 3)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_a_reentrant_corner_gets_its_nodes(tolerance):
    u = rbfx.solve(Laplacian(), 0.0, ELL, Dirichlet(corner), tolerance)
    assert relative_error(u, corner, ELL) < tolerance
    assert len(u.values) < 1000  # An even spacing would take millions for the second.
    errors = u.error_estimate(per_node=True)
    assert errors.shape == u.values.shape and errors.max() == u.error_estimate()
    assert errors.max() > np.abs(u.values - corner(u.nodes.points.T)).max()


def test_the_last_nodes_give_the_same_solution_and_can_be_pickled():
    u = rbfx.solve(Laplacian(), -1.0, ELL, COLD)
    nodes = pickle.loads(pickle.dumps(u.nodes))
    assert_allclose(rbfx.solve(Laplacian(), -1.0, nodes, COLD).values, u.values, atol=1e-12)
    assert u.integrate(lambda x, u, grad: 1.0) == pytest.approx(3.0)
    assert sum(u.flux(name) for name in nodes.boundaries) == pytest.approx(-3.0)


def test_a_layer_that_the_first_nodes_miss():
    rod = Box((0,), (1,))
    operator = 1e-10 * Laplacian() - rbfx.Identity()
    u = rbfx.solve(operator, 0.0, rod, {"xmin": Dirichlet(1.0), "xmax": COLD}, 1e-4)
    x = np.geomspace(1e-8, 1, 200)
    assert_allclose(u(x), np.exp(-1e5 * x), atol=1e-4)


def test_a_bore_far_smaller_than_the_part():
    pipe = Ball((0, 0), 1) - Ball((0, 0), 1e-3, name="bore")
    u = rbfx.solve(Laplacian(), 0.0, pipe, {"bore": Dirichlet(1.0), "*": COLD}, 1e-4)
    assert relative_error(u, lambda x: np.log(np.hypot(*x)) / np.log(1e-3), pipe) < 1e-4
    bore = u.nodes.boundaries["bore"]
    assert_allclose(np.linalg.norm(u.nodes.points[bore.indices], axis=1), 1e-3, rtol=1e-9)
    assert_allclose(bore.normals, -1e3 * u.nodes.points[bore.indices], atol=1e-6)


def test_the_cuts_along_a_jump_of_the_source_meet_the_tolerance_too():
    def exact(x):
        s = (x**2).sum(axis=0)
        return np.maximum(0.09 - s, 0) / 4 - 0.09 / 4 * np.log(s.clip(0.09))

    disc = Ball((0, 0), 1)
    u = rbfx.solve(Laplacian(), lambda x: jnp.where(x @ x < 0.09, -1.0, 0.0), disc, COLD, 1e-4)
    assert relative_error(u, exact, disc) < 1e-4


def test_walls_at_two_temperatures_may_meet():
    u = rbfx.solve(Laplacian(), 0.0, SQUARE, {"ymin": Dirichlet(100.0), "*": COLD})
    assert_allclose(u([[0.5, 0.5], [1e-4, 1e-4]]), [25.0, 50.0], atol=0.1)


def test_a_point_source():
    u = rbfx.solve(Laplacian(), rbfx.PointSource((0.0, 0.0), -1.0), Ball((0, 0), 1), COLD)
    r = np.array([1e-3, 0.1, 0.5])
    assert_allclose(u(np.c_[r, 0 * r]), -np.log(r) / (2 * np.pi), atol=2e-3)


def test_given_nodes_keep_their_rows_and_regions():
    parts = rbfx.Regions({"core": Ball((0, 0), 0.3), "rest": Ball((0, 0), 1)})
    nodes = rbfx.scatter_nodes(parts, 0.2)

    def exact(x):
        return x[0] * (1 - 9 / 11 * 0.09 / (x**2).sum(axis=0).clip(0.09))

    operator = rbfx.Diffusion({"core": 10.0, "rest": 1.0})
    u = rbfx.solve(operator, 0.0, nodes, Dirichlet(exact), tolerance=1e-5)
    assert relative_error(u, exact, parts) < 1e-5
    assert len(u.values) > len(nodes.points)
    assert_allclose(u.nodes.points[: len(nodes.points)], nodes.points)
    assert u.integrate(lambda x, u, grad: 1.0, over="core") == pytest.approx(0.09 * np.pi, 1e-6)


@pytest.mark.slow
def test_a_mesh_in_space_is_refined():
    nodes = rbfx.read_mesh(Path(__file__).parents[1] / "geometry/meshes/drilled.msh")
    size = np.ptp(nodes.points, axis=0).max()

    def wave(x):
        return np.sin(3 * x[0] / size) * np.exp(3 * x[1] / size)

    u = rbfx.solve(Laplacian(), 0.0, nodes, Dirichlet(wave), tolerance=2e-3)
    right = wave(u.nodes.points.T)
    assert len(right) > len(nodes.points)
    assert np.abs(u.values - right).max() < 2e-3 * np.abs(right).max()


def test_a_periodic_box():
    ring = Box((0, 0), (1, 1), periodic=(True, False))

    def exact(x):
        return np.cos(4 * np.pi * x[0] + 1) * np.exp(-4 * np.pi * x[1])

    u = rbfx.solve(Laplacian(), 0.0, ring, Dirichlet(exact), 1e-4)
    assert relative_error(u, exact, ring) < 1e-4


def test_a_clamped_square_in_any_units():
    # The sag is that of quadratic elements, graded towards the clamp's ends.
    for length, young in (1.0, 1.0), (1e-3, 2e11):
        solid = rbfx.elasticity(young, 0.3)
        walls = {"xmin": COLD, "*": Flux(0.0)}
        u = rbfx.solve(solid, (0.0, 1.0), Box((0, 0), (length, length)), walls, 2e-4)
        assert u([length, 0.0])[1] * young / length**2 == pytest.approx(-3.01872, rel=2e-4)


@pytest.mark.slow
def test_a_flow_whose_cross_velocity_is_zero_needs_no_more_nodes():
    parabola = Dirichlet(lambda x: (4 * x[1] * (1 - x[1]), 0), components=(0, 1))
    flow = rbfx.solve(rbfx.navier_stokes(0.1), 0.0, SQUARE, {"xmax": Flux(0.0), "*": parabola})
    assert len(flow.values) < 300
    assert_allclose(flow([0.0, 0.5]), [1.0, 0.0, 0.8], atol=1e-3)


def test_a_complex_problem():
    def wave(x):
        return np.exp(1j * (8 * x[0] + 6 * x[1]))

    u = rbfx.solve(Laplacian() + 100 * rbfx.Identity(), 0.0, SQUARE, Dirichlet(wave))
    assert relative_error(u, wave, SQUARE) < 1e-3


def test_eigenvalues_of_an_l_shape():
    # Trefethen and Betcke, Computed eigenmodes of planar regions (2006).
    found = rbfx.spectrum(Laplacian(), ELL, COLD, 1e-5, count=3)
    assert_allclose(-found.eigenvalues.real, [9.6397238, 15.197252, 2 * np.pi**2], rtol=1e-5)
    free = rbfx.spectrum(Laplacian(), SQUARE, Neumann(0.0), count=2, near=1.0)
    assert_allclose(free.eigenvalues.real, [0, -(np.pi**2)], atol=1e-2)


@pytest.mark.slow
def test_a_gradient_holds_the_last_nodes_fixed():
    pipe = Ball((0, 0), 1) - Ball((0, 0), 0.2, name="bore")

    def loss(transfer):
        walls = {"bore": Dirichlet(1.0), "*": rbfx.Robin(transfer, 1.0, 0.0)}
        return rbfx.solve(Laplacian(), 0.0, pipe, walls, 1e-4).flux("bore")

    right = jax.value_and_grad(lambda h: 2 * np.pi / (np.log(5) + 1 / h))(2.0)
    assert_allclose(jax.value_and_grad(loss)(2.0), right, rtol=1e-4)
    with pytest.raises(ValueError, match=r"traced by jit.*\.nodes"):
        jax.jit(loss)(2.0)


def test_a_tolerance_beyond_the_memory_says_what_was_reached(monkeypatch):
    monkeypatch.setattr("rbfx._pde.tolerance.loop.memory", lambda: 2**27)
    with pytest.raises(ValueError, match=r"memory\. \d+ nodes reached \d\.\de-0[3-5]"):
        rbfx.solve(Laplacian(), -1.0, ELL, COLD, 1e-8)


def test_what_a_tolerance_refuses():
    nodes = rbfx.scatter_nodes(ELL, 0.2)
    for tolerance in 0, 1.5, "1e-3", np.nan:
        with pytest.raises(ValueError, match="`tolerance` is the largest error"):
            rbfx.solve(Laplacian(), -1.0, ELL, COLD, tolerance)
    with pytest.raises(ValueError, match="needs the weak form"):
        rbfx.solve(Laplacian(), -1.0, ELL, COLD, form="strong")
    with pytest.raises(ValueError, match="`count`"):
        rbfx.spectrum(Laplacian(), ELL, COLD)
    with pytest.raises(ValueError, match="give any array as a function"):
        rbfx.solve(Laplacian(), np.ones(len(nodes.points)), nodes, COLD, 1e-4)
