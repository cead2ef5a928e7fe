"""`Diffusion`, `Regions` and `Flux` against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rbfx
from rbfx import Ball, Box, Derivative, Diffusion, Dirichlet, Flux, Neumann, Regions

ENDS = {"xmin": Dirichlet(0.0), "xmax": Dirichlet(1.0), "*": Neumann(0.0)}


def smooth(x):
    return jnp.sin(2 * x[0]) * jnp.exp(x[1])


def step(x):
    return jnp.where(x[0] < 0.5, 1.0, 10.0)


@pytest.fixture(scope="module")
def halves():
    return rbfx.scatter_nodes(Regions({"a": Box((0, 0), (0.5, 1)), "b": Box((0, 0), (1, 1))}), 0.08)


@pytest.mark.parametrize("k", [{"a": 1, "b": 10}, {"a": lambda x: 1.0, "*": 10 * np.eye(2)}, step])
def test_two_layers_are_exact(halves, k):
    u, x = rbfx.solve(Diffusion(k), 0.0, halves, ENDS), halves.points[:, 0]
    assert_allclose(u.values, np.minimum(20 * x, 9 + 2 * x) / 11, atol=1e-10)
    assert_allclose(u.apply(Derivative(0), [[0.499, 0.4], [0.501, 0.4]]), [20 / 11, 2 / 11])
    assert u.flux("xmax") == pytest.approx(20 / 11)
    assert u.integrate(over="a") == pytest.approx(2.5 / 11)


@pytest.mark.slow
def test_a_jump_that_the_nodes_do_not_follow(square):
    assert rbfx.solve(Diffusion(step), 0, square, ENDS)([0.5, 0.5]) == pytest.approx(10 / 11, 0.01)
    with pytest.warns(RuntimeWarning, match="`k` jumps near"):
        rbfx.solve(Diffusion(step), 0.0, square, ENDS, form="strong")


@pytest.mark.parametrize("k", [0.01, 1000.0])
def test_a_disc_of_two_materials(k):
    nodes = rbfx.scatter_nodes(Regions({"core": Ball((0, 0), 0.5), "coat": Ball((0, 0), 1)}), 0.05)
    u = rbfx.solve(Diffusion({"core": k, "coat": 1}), 0.0, nodes, Dirichlet(lambda x: x[0]))
    contrast, squares = (1 - k) / (1 + k) / 4, np.maximum((nodes.points**2).sum(axis=1), 0.25)
    exact = nodes.points[:, 0] * (1 + contrast / squares) / (1 + contrast)
    assert_allclose(u.values, exact, atol=3e-5)


def test_a_ball_of_two_materials():
    parts = Regions({"core": Ball((0, 0, 0), 0.5), "coat": Ball((0, 0, 0), 1)})
    nodes = rbfx.scatter_nodes(parts, 0.2)
    u = rbfx.solve(Diffusion({"core": 0.1, "coat": 1}), -6.0, nodes, Dirichlet(0))
    squares = (nodes.points**2).sum(axis=1)
    assert_allclose(u.values, np.maximum(1 - squares, 3.25 - 10 * squares), atol=0.03)


@pytest.mark.parametrize(("form", "bound"), [("weak", 2e-6), ("strong", 2e-4)])
@pytest.mark.parametrize(
    "k", [np.array([[2, 0.7], [0.7, 0.5]]), lambda x: jnp.array([[2 + x[1], x[0]], [x[0], 1.5]])]
)
def test_anisotropy_under_each_kind_of_flux_condition(square, k, form, bound):
    def inflow(x, normal, u):
        return normal @ (k(x) if callable(k) else k) @ jax.grad(smooth)(x) + 3 * (smooth(x) - u)

    walls = {"xmax": Flux(inflow), "ymax": Neumann(smooth), "*": Dirichlet(smooth)}
    u = rbfx.solve(Diffusion(k), Diffusion(k)(smooth), square, walls, form=form)
    assert_allclose(u.values, jax.vmap(smooth)(square.points), atol=bound)


@pytest.mark.parametrize(
    "operator",
    [Diffusion(lambda x: math.fabs(x[0])), (lambda x: x[0]) * rbfx.Laplacian() + Derivative(0)],
)
def test_an_axisymmetric_problem(operator):
    grid = rbfx.grid_nodes(Box((0, 0), (1, 1)), 21)
    walls = {"xmax": Dirichlet(0.0), "*": Neumann(0.0)}
    u = rbfx.solve(operator, lambda x: -16 * x[0] ** 3, grid, walls)
    assert_allclose(u.values, 1 - grid.points[:, 0] ** 4, atol=1e-5)
    assert u.flux("xmax") == pytest.approx(-4, rel=1e-6)


@pytest.mark.slow
def test_diffusion_is_an_operator_like_any_other(square):
    operator = 2 * Diffusion(lambda x: 1 + x[0]) - rbfx.Identity()
    (x, y), points = square.points.T, square.points
    expected = 4 + 8 * x - x**2 - y
    assert_allclose(rbfx.discretize(operator, points).mv(x**2 + y), expected, atol=1e-7)
    assert_allclose(rbfx.interpolate(points, x**2 + y).apply(operator, points), expected, atol=1e-5)
    u = rbfx.solve(operator, expected, square, Dirichlet(x**2 + y))
    assert_allclose(u.apply(operator, points), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("k", "change", "message"),
    [
        ({"a": 1.0, "bb": 2.0}, {}, r"no region named 'bb'.*mean 'b'"),
        ({"a": 1.0}, {}, r"no value for \['b'\]"),
        ({"*": 1.0}, {"form": "strong"}, "by region needs the weak form"),
        (np.eye(3), {}, r"shape \(3, 3\)"),
        (np.ones(2), {}, "numpy.diag"),
        (lambda x: x, {}, r"one number, or shape \(2, 2\)"),
        (lambda x: jnp.log(x[0] - 0.5), {}, "NaN"),
        (1.0, {"conditions": Flux(lambda x: 0.0)}, r"\(x, normal, u\)"),
    ],
)
def test_bad_input(halves, k, change, message):
    with pytest.raises(ValueError, match=message):
        rbfx.solve(Diffusion(k), 0.0, halves, **{"conditions": ENDS} | change)
