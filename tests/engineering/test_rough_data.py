"""Coefficients and loads that jump, or peak, between the nodes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbfx
from rbfx._pde.adaptation import adapt

ROD = rbfx.grid_nodes(rbfx.Box((0,), (1,)), 41)
SQUARE = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)), 0.125)
ENDS = {"xmin": rbfx.Dirichlet(0.0), "xmax": rbfx.Dirichlet(1.0)}
SIDES = {**ENDS, "*": rbfx.Flux(0.0)}


def layer(centre=0.512, width=0.01, k=1e-3):
    return lambda x: jnp.where(abs(x[0] - centre) < width / 2, k, 1.0)


def conductance(width=0.01, k=1e-3):
    return 1 / (1 - width + width / k)


def beam(x, centre=0.512, width=0.005):
    return jnp.exp(-((x[0] - centre) ** 2 + (x[1] - 0.493) ** 2) / width**2) / (np.pi * width**2)


def outflow(u):
    return sum(u.flux(name) for name in u.nodes.boundaries)


@pytest.mark.parametrize(
    ("centre", "width"), [(0.512, 0.1), (0.512, 0.002), (0.525, 0.05), (0.5, 3e-4)]
)
def test_a_layer_in_plain_python_has_its_resistance(centre, width):
    heat = rbfx.Diffusion(lambda x: 1e-3 if math.fabs(x[0] - centre) < width / 2 else 1.0)
    u = rbfx.solve(heat, 0.0, ROD, ENDS)
    assert u.values.shape == (41,)
    assert u.flux("xmax") == pytest.approx(conductance(width), rel=1e-6)


def test_a_square_well_has_its_lowest_level():
    line = rbfx.grid_nodes(rbfx.Box((-30,), (30,)), 80)

    def depth(x):
        return np.where(abs(x[0]) < 5, 0.0, 0.3)

    energy = -0.0380998 / 0.067 * rbfx.Laplacian() + depth * rbfx.Identity()
    levels = rbfx.spectrum(energy, line, rbfx.Dirichlet(0.0), count=2, form="weak").eigenvalues
    assert levels.real.min() == pytest.approx(0.03421, rel=1e-3)


@pytest.mark.slow
def test_a_narrow_source_delivers_its_heat():
    u = rbfx.solve(rbfx.Laplacian(), lambda x: -beam(x), SQUARE, rbfx.Dirichlet(0.0), form="weak")
    assert outflow(u) == pytest.approx(-1, rel=2e-3)
    assert u([0.25, 0.5]) == pytest.approx(0.1158, rel=2e-3)
    assert u.error_estimate() < 5e-3


@pytest.mark.parametrize("length", [1e-20, 1e20])
def test_a_ring_thinner_than_the_bulge_of_its_arcs_insulates_in_any_units(length):
    disc = rbfx.scatter_nodes(rbfx.Ball((0, 0), length), 0.2 * length)

    def k(x):
        return jnp.where(abs(jnp.linalg.norm(x / length) - 0.53) < 0.001, 1e-4, 1.0)

    u = rbfx.solve(rbfx.Diffusion(k), -1 / length**2, disc, rbfx.Dirichlet(0.0))
    assert u([0, 0]) == pytest.approx((1 + 9999 * (0.531**2 - 0.529**2)) / 4, rel=2e-3)


def test_a_slanted_frame_does_not_leak_at_its_corners():
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])

    def radius(x):
        return abs(turn @ (x - 0.507)).max()

    heat = rbfx.Diffusion(lambda x: jnp.where(abs(radius(x) - 0.251) < 0.001, 1e-7, 1.0))

    def heater(x):
        return jnp.where(radius(x) < 0.25, -4.0, 0.0)

    u = rbfx.solve(heat, heater, SQUARE, rbfx.Dirichlet(0.0))
    assert u([0.5, 0.5]) == pytest.approx(0.002 / 1e-7 / 2, rel=1e-2)


@pytest.mark.slow
def test_a_thin_spherical_shell_insulates():
    ball = rbfx.scatter_nodes(rbfx.Ball((0, 0, 0), 1.0), 0.3)

    def k(x):
        return jnp.where(abs(jnp.linalg.norm(x) - 0.55) < 0.005, 1e-3, 1.0)

    u = rbfx.solve(rbfx.Diffusion(k), -1.0, ball, rbfx.Dirichlet(0.0))
    assert u([0, 0, 0]) == pytest.approx((1 + 999 * (0.555**2 - 0.545**2)) / 6, rel=1e-2)


def patch(x):
    return 100.0 if abs(x[1] - 0.513) < 0.005 else 0.0


@pytest.mark.parametrize(
    "load",
    [rbfx.Flux(lambda x, n, u: n[0] * patch(x)), rbfx.Neumann(patch), rbfx.Robin(0.0, 1.0, patch)],
)
def test_a_narrow_load_on_a_boundary_is_not_missed(load):
    u = rbfx.solve(rbfx.Laplacian(), 0.0, SQUARE, {**SIDES, "xmax": load}, form="weak")
    assert u.flux("xmin") == pytest.approx(-1, rel=1e-6)


@pytest.mark.slow
def test_an_equation_may_jump_in_x():
    heat = rbfx.Equation(flux=lambda x, u, grad: layer()(x) * (1 + u) * grad)
    assert rbfx.solve(heat, 0.0, ROD, ENDS).flux("xmax") == pytest.approx(1.5 * conductance())


def test_a_layer_may_cross_a_periodic_face_or_lie_in_one_region():
    periodic = rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1), periodic=(False, True)), 9)
    u = rbfx.solve(rbfx.Diffusion(layer()), 0.0, periodic, ENDS)
    assert u.flux("xmax") == pytest.approx(conductance(), rel=1e-5)
    wall = rbfx.Regions({"a": rbfx.Box((0,), (0.4,)), "b": rbfx.Box((0.4,), (1,))})
    u = rbfx.solve(rbfx.Diffusion({"a": 2.0, "b": layer()}), 0, rbfx.scatter_nodes(wall, 0.1), ENDS)
    assert u.flux("xmax") == pytest.approx(1 / 10.79)


def test_a_space_is_kept_only_if_it_resolves_the_data():
    space = rbfx.solve(rbfx.Diffusion(layer()), 0.0, ROD, ENDS).space
    assert rbfx.solve(rbfx.Diffusion(layer(k=0.1)), 0.0, space, ENDS).space == space
    for centre, width in (0.312, 0.01), (0.225, 0.05):
        moved = rbfx.solve(rbfx.Diffusion(layer(centre, width)), 0.0, space, ENDS)
        assert moved.flux("xmax") == pytest.approx(conductance(width))


@pytest.mark.slow
def test_a_traced_contrast_is_found_at_a_concrete_place():
    def flux(k):
        return rbfx.solve(rbfx.Diffusion(layer(k=k)), 0.0, ROD, ENDS).flux("xmax")

    slope = jax.jit(jax.grad(flux))(1e-3)
    assert slope == pytest.approx(conductance() ** 2 * 0.01 / 1e-6)


def test_smooth_data_and_poles_leave_the_mesh_alone():
    axisymmetric = rbfx.Diffusion(lambda x: x[0]) - (lambda x: 1 / x[0]) * rbfx.Identity()
    u = rbfx.solve(axisymmetric, lambda x: np.sin(9 * x[0] * x[1]), SQUARE, rbfx.Dirichlet(0.0))
    assert u.space.adaptation is None


def test_detail_beyond_the_bound_on_cells_is_refused(monkeypatch):
    monkeypatch.setitem(adapt._ADDED_CELLS, 1, 0)
    laminate = rbfx.Diffusion(lambda x: jnp.where(401 * x[0] % 1 < 0.3, 0.01, 1.0))
    with pytest.raises(ValueError, match="more fine detail.*harmonically"):
        rbfx.solve(laminate, 0.0, ROD, ENDS)


@pytest.mark.slow
def test_a_moving_source_delivers_its_heat():
    def torch(t, x):
        return jnp.exp(-(((x[0] - 0.2 - 0.3 * t) / 0.002) ** 2)) / (0.002 * np.pi**0.5)

    options = {"t1": 2.0, "steps": 7, "source": torch, "form": "weak"}
    u = rbfx.evolve(rbfx.Laplacian(), 0.0, ROD, rbfx.Flux(0.0), **options)
    assert u.integrate()[-1] == pytest.approx(2, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("initial", "heat", "bounds"),
    [(lambda x: 100.0 if x[0] < 0.512 else 20.0, 60.96, (20, 100)), (beam, 1.0, (0, 1.3e4))],
)
def test_a_rough_initial_value_keeps_its_heat_and_its_range(initial, heat, bounds):
    u = rbfx.evolve(rbfx.Laplacian(), initial, SQUARE, rbfx.Flux(0.0), t1=0.1, steps=4, form="weak")
    assert u.integrate() == pytest.approx(np.full(5, heat), rel=2e-3)
    assert bounds[0] - 1e-9 <= u.values[0].min() <= u.values[0].max() <= bounds[1] + 1e-9


def test_a_disc_inside_one_cell_keeps_its_area():
    plate = rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), 11)

    def heater(x):
        return jnp.where(((x - 0.37) ** 2).sum() < 0.02**2, -1.0, 0.0)

    u = rbfx.solve(rbfx.Laplacian(), heater, plate, rbfx.Dirichlet(0.0))
    assert sum(map(u.flux, plate.boundaries)) == pytest.approx(-np.pi * 0.02**2, rel=1e-2)
