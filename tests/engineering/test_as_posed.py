"""Problems that are easily taken for other ones."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose

import rbfx
from rbfx import Ball, Box, Dirichlet, Flux, Laplacian, Neumann

ROD = rbfx.grid_nodes(Box((0,), (1,)), (21,))


@pytest.mark.parametrize(
    "flux",
    [
        lambda x, normal, u: np.interp(u, [300, 400], [5, 10]) * (293 - u),
        lambda x, normal, u: 500.0 if u < 60 else 0.0,
        lambda x, normal, u: -math.exp(u),
    ],
)
def test_a_flux_in_plain_python_must_be_linear_at_any_temperature(flux):
    with pytest.raises(ValueError, match="not linear in u"):
        rbfx.solve(Laplacian(), 0.0, ROD, {"xmin": Dirichlet(400.0), "xmax": Flux(flux)})


def test_its_slope_must_stay_throughout_the_run():
    quench = Flux(lambda t, x, normal, u: (1.0 if t < 5 else 100.0) * (20 - u))
    with pytest.raises(ValueError, match="changes in time"):
        rbfx.evolve(Laplacian(), 20.0, ROD, quench, t1=50.0)


def test_a_sum_of_equations_has_its_mass_in_either_order():
    spring = rbfx.Equation(source=lambda x, u, grad: -u)
    bar = rbfx.Equation(lambda x, u, grad: grad, mass=4.0)
    for operator in spring + bar, bar + spring:
        modes = rbfx.spectrum(operator, ROD, Dirichlet(0.0), count=1)
        assert_allclose(modes.eigenvalues, -(np.pi**2 + 1) / 4, rtol=1e-5)


def test_a_pin_on_an_edge_takes_the_whole_reaction():
    grid = rbfx.grid_nodes(Box((0, 0), (1, 1)), 11)
    pin = rbfx.Boundary([grid.boundaries["ymin"].indices[5]])
    nodes = rbfx.Nodes(grid.points, grid.boundaries | {"pin": pin}, cells=grid.background().cells)
    u = rbfx.solve(Laplacian(), -3.0, nodes, {"pin": Dirichlet(0), "*": Neumann(0)})
    assert_allclose([u.flux("pin"), u.flux("ymin")], [-3.0, 0.0], atol=1e-9)


@pytest.mark.slow
def test_a_capacity_may_vanish_near_zero():
    soil = rbfx.Equation(lambda x, u, grad: grad, mass=lambda x, u: jnp.where(u < -20, 1.0, 0.0))
    u = rbfx.evolve(soil, -100.0, ROD, {"xmin": Flux(1.0), "xmax": Flux(0.0)}, t1=1.0, steps=4)
    assert_allclose(u.integrate()[-1], -99.0)


@pytest.mark.slow
def test_a_complex_problem_has_a_gradient_in_its_shape():
    def middle(length):
        moved = ROD.moved(lambda x: length * x)
        return rbfx.solve(Laplacian(), 2j, moved, Dirichlet(0.0))(0.5).imag

    assert_allclose(jax.jit(jax.grad(middle))(1.0), -0.5, rtol=1e-6)


@pytest.mark.slow
def test_a_collocated_velocity_is_right_beside_a_free_end():
    rising = {"xmin": Neumann(lambda t, x: -t), "xmax": Neumann(lambda t, x: t)}
    options = {"t1": 1.0, "steps": 10, "velocity": lambda x: 1 + x[0], "form": "strong"}
    velocity = rbfx.evolve(Laplacian(), 0.0, ROD, rising, **options).velocity[-1]
    assert_allclose([velocity(0.025), velocity.gradient(0.0)[0]], [1.025, 1.0], rtol=1e-6)


@pytest.mark.parametrize(
    ("inner", "cell"),
    [
        (Box((0, 0), (1, 0.3)), Box((0, 0), (1, 1), periodic=(True, False))),
        (
            rbfx.Cylinder((0, 0.5, 0.5), (1, 0.5, 0.5), 0.25),
            Box((0, 0, 0), (1, 1, 1), periodic=(True, False, False)),
        ),
    ],
)
def test_a_region_may_run_through_a_periodic_face(inner, cell):
    nodes = rbfx.scatter_nodes(rbfx.Regions({"inner": inner, "bulk": cell}), 0.2)
    assert all(name[0] in "yz" for name in nodes.boundaries)
    ends = {"ymin": Dirichlet(0.0), "ymax": Dirichlet(1.0)}
    sides = {"*": Neumann(0.0)} if cell.dimension == 3 else {}
    u = rbfx.solve(Laplacian(), 0.0, nodes, ends | sides)
    assert_allclose(u.values, nodes.points[:, 1], atol=1e-3)


def test_a_periodic_box_does_not_lose_its_period_to_a_file(tmp_path):
    trimesh.creation.box().export(tmp_path / "body.stl")
    cell = Box((-2, -2, -2), (2, 2, 2), periodic=True) - Ball((1, 1, 1), 0.3)
    with pytest.raises(ValueError, match="periodic box cannot"):
        rbfx.scatter_nodes(cell - rbfx.read_surface(tmp_path / "body.stl"), 0.5)
