"""Laws of the weak form, on plates with notches, slots and holes, and on notched blocks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rbfx

from .strategies import (
    between,
    blocks,
    conductivities,
    inner_points,
    numbers,
    patterns,
    plates,
    polynomials,
)

BLOCK_SPACING = 0.16
CONDITIONS = {
    "Dirichlet": rbfx.Dirichlet,
    "Neumann": rbfx.Neumann,
    "Flux": rbfx.Flux,
    "Robin": lambda value: rbfx.Robin(2.0, 0.5, value),
}


@pytest.mark.slow
@settings(max_examples=4)
@given(plates(), conductivities(2), patterns())
def test_an_insulated_part_keeps_its_heat(plate, conductivity, pattern):
    nodes = rbfx.scatter_nodes(plate.domain(), 0.11)
    start = np.resize(0.5 + pattern / 6, len(nodes.points))
    operator = rbfx.Diffusion(conductivity)
    heat = rbfx.evolve(operator, start, nodes, rbfx.Flux(0.0), t1=1.0, steps=8).integrate()
    assert_allclose(heat, heat[0], rtol=1e-9)


@settings(max_examples=8)
@given(plates(), conductivities(2), st.booleans())
def test_no_mode_grows(plate, conductivity, cold):
    nodes = rbfx.scatter_nodes(plate.domain(), 0.13)
    conditions = {"xmin": rbfx.Dirichlet(0.0) if cold else rbfx.Flux(0.0), "*": rbfx.Flux(0.0)}
    rates = rbfx.spectrum(rbfx.Diffusion(conductivity), nodes, conditions).eigenvalues
    assert not rates.imag.any()
    assert rates[0].real < 1e-7
    assert rates[1].real < 0


def assert_fluxes_balance_the_source(nodes, conductivity, data):
    """∮ n·k∇u = ∫ f, with a drawn condition on each boundary and a drawn linear f."""
    conditions = {"xmin": rbfx.Dirichlet(data.draw(between(-3, 3), label="value on xmin"))}
    for name in sorted(nodes.boundaries.keys() - {"xmin"}):
        kind = data.draw(st.sampled_from(list(CONDITIONS)), label=f"kind of {name}")
        values = data.draw(numbers(len(nodes.points)), label=f"values on {name}")
        conditions[name] = CONDITIONS[kind](values)
    slope = data.draw(numbers(nodes.dimension), label="slope of the source")
    u = rbfx.solve(rbfx.Diffusion(conductivity), 1 + nodes.points @ slope, nodes, conditions)
    fluxes = np.array([u.flux(name) for name in conditions])
    source = u.integrate(lambda x, u, grad: 1 + x @ slope)
    assert abs(fluxes.sum() - source) < 1e-9 * np.abs(fluxes).sum()


@pytest.mark.slow
@settings(max_examples=12)
@given(plates(), conductivities(2), st.data())
def test_the_fluxes_balance_the_source(plate, conductivity, data):
    assert_fluxes_balance_the_source(rbfx.scatter_nodes(plate.domain(), 0.1), conductivity, data)


@pytest.mark.slow
@settings(max_examples=3)
@given(blocks(), conductivities(3), st.data())
def test_the_fluxes_balance_the_source_in_space(block, conductivity, data):
    nodes = rbfx.scatter_nodes(block.domain(), BLOCK_SPACING)
    assert_fluxes_balance_the_source(nodes, conductivity, data)


@pytest.mark.slow
@settings(max_examples=12)
@given(plates(), st.floats(0.06, 0.11))
def test_the_result_hardly_moves_with_the_spacing(plate, spacing):
    def solution(spacing):
        nodes = rbfx.scatter_nodes(plate.domain(), spacing)
        conditions = {"xmin": rbfx.Dirichlet(0.0), "*": rbfx.Neumann(0.0)}
        return rbfx.solve(rbfx.Laplacian(), -1.0, nodes, conditions)

    fine = solution(spacing)
    coarse = solution(1.03 * spacing)
    probes = [[1.2, 1.0], [1.2, 0.0], [0.2, 0.9]]
    assert_allclose(fine(probes), coarse(probes), rtol=3e-3)
    assert fine.values.min() >= 0


@pytest.mark.slow
@settings(max_examples=5)
@given(plates(hole=False), conductivities(2), polynomials(3, 2))
def test_cubics_are_solved_exactly(plate, conductivity, exact):
    def inflow(x, normal, u):  # In NumPy, so that a new polynomial compiles nothing.
        return np.asarray(normal) @ conductivity @ exact.gradient(x)

    nodes = rbfx.scatter_nodes(plate.domain(), 0.09)
    source = exact.diffusion(conductivity, nodes.points)
    conditions = {"xmin": rbfx.Dirichlet(exact(nodes.points)), "*": rbfx.Flux(inflow)}
    u = rbfx.solve(rbfx.Diffusion(conductivity), source, nodes, conditions)
    assert_allclose(u.values, exact(nodes.points), atol=1e-7)


@pytest.mark.slow
@settings(max_examples=4)
@given(blocks(), conductivities(3, decades=(-1, 1)), polynomials(2, 3), inner_points(8, 3))
def test_quadratics_are_solved_exactly_in_space(block, conductivity, exact, places):
    """The patch test, with each kind of condition. Where k is anisotropic, ∂u/∂n is not n·k∇u."""
    nodes = rbfx.scatter_nodes(block.domain(), BLOCK_SPACING)
    values = exact(nodes.points)
    gradient = exact.gradient(nodes.points)
    conditions = {
        "xmin": rbfx.Dirichlet(values),
        "ymin": rbfx.Neumann(-gradient[:, 1]),
        "zmin": rbfx.Robin(2.0, 0.5, 2.0 * values - 0.5 * gradient[:, 2]),
        "xmax": rbfx.Flux(gradient @ conductivity[0]),
        "ymax": rbfx.Flux(gradient @ conductivity[1]),
        "zmax": rbfx.Flux(gradient @ conductivity[2]),
    }
    source = exact.diffusion(conductivity, nodes.points)
    u = rbfx.solve(rbfx.Diffusion(conductivity), source, nodes, conditions)
    assert_allclose(u.values, values, rtol=0, atol=1e-7)
    queries = places * block.corner
    assert_allclose(u(queries), exact(queries), rtol=0, atol=1e-7)
    # The flux is linear, so the midpoint rule integrates it exactly over the face x = 0.
    inflow = -conductivity[0] @ exact.gradient([0.0, 0.5, 0.5])
    assert_allclose(u.flux("xmin"), inflow, rtol=0, atol=1e-7)


@pytest.mark.slow
@settings(max_examples=3)
@given(blocks(), conductivities(3), inner_points(2, 3))
def test_a_source_and_a_probe_may_change_places_in_space(block, conductivity, places):
    """Reciprocity, G(a, b) = G(b, a), holds to rounding only if the matrix is symmetric."""
    nodes = rbfx.scatter_nodes(block.domain(), BLOCK_SPACING)
    conditions = {
        "xmin": rbfx.Dirichlet(0.0),
        "xmax": rbfx.Flux(lambda x, normal, u: -2.0 * u),
        "*": rbfx.Flux(0.0),
    }

    def green(pole):
        return rbfx.solve(rbfx.Diffusion(conductivity), rbfx.PointSource(pole), nodes, conditions)

    front = places[0] * [1, 0.5, 1]
    below = places[1] * [1, 1, 0.5]
    from_front = green(front)
    from_below = green(below)
    largest = np.abs(from_front.values).max()
    assert abs(from_front(below) - from_below(front)) < 1e-9 * largest


@settings(max_examples=4)
@given(between(0.3, 0.15), numbers(2, 0.1))
def test_curved_cells_have_the_area_and_the_length_of_a_hole(radius, offset):
    hole = rbfx.Ball(0.5 + offset, radius, name="hole")
    nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)) - hole, 0.06)
    one = rbfx.solve(rbfx.Laplacian(), 0.0, nodes, rbfx.Dirichlet(1.0), form="weak")
    # Straight cells would be out by about h²/24r² of the length, which is 2e-3 or more.
    assert one.integrate(over="hole") == pytest.approx(2 * np.pi * radius, rel=1e-5)
    assert 1 - one.integrate() == pytest.approx(np.pi * radius**2, rel=2e-5)
