"""Laws of the weak form, on random plates with notches, slots and holes."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import polynomial
from numpy.testing import assert_allclose

import rbfx

seeds = st.integers(0, 2**32 - 1)
LAPLACIAN = rbfx.Laplacian()
COLD_END = {"xmin": rbfx.Dirichlet(0.0), "*": rbfx.Neumann(0.0)}


def plate(rng, hole=True):
    """A plate with a slanted cut from its top, from hair-thin to wide, and perhaps a hole."""
    x, lean, depth = rng.uniform([0.35, -0.1, 0.3], [0.5, 0.1, 0.6])
    width, tip = 10 ** rng.uniform(-5, -0.9), rng.choice([0.0, 1.0])
    end = [(x + lean, depth), (x + lean + width, depth)][: 1 + int(tip)]
    cut = rbfx.Polygon([(x, 1.1), *end, (x + width, 1.1)], names="cut")
    part = rbfx.Box((0, 0), (1.2, 1)) - cut
    return part - rbfx.Ball((0.95, rng.uniform(0.3, 0.7)), 0.14, name="hole") if hole else part


def conductivity(rng):
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    return turn @ np.diag(10 ** rng.uniform(-2, 1, 2)) @ turn.T


@settings(max_examples=4)
@given(seeds)
def test_an_insulated_part_keeps_its_heat(seed):
    rng = np.random.default_rng(seed)
    nodes = rbfx.scatter_nodes(plate(rng), 0.11)
    start, operator = rng.random(len(nodes.points)), rbfx.Diffusion(conductivity(rng))
    heat = rbfx.evolve(operator, start, nodes, rbfx.Flux(0.0), t1=1.0, steps=8).integrate()
    assert_allclose(heat, heat[0], rtol=1e-9)


@settings(max_examples=8)
@given(seeds, st.booleans())
def test_no_mode_grows(seed, cold):
    rng = np.random.default_rng(seed)
    nodes, operator = rbfx.scatter_nodes(plate(rng), 0.13), rbfx.Diffusion(conductivity(rng))
    walls = {"xmin": rbfx.Dirichlet(0.0) if cold else rbfx.Flux(0.0), "*": rbfx.Flux(0.0)}
    rates = rbfx.spectrum(operator, nodes, walls).eigenvalues
    assert not rates.imag.any() and rates[0].real < 1e-7 and rates[1].real < 0


@settings(max_examples=12)
@given(seeds)
def test_the_fluxes_balance_the_source(seed):
    rng = np.random.default_rng(seed)
    nodes = rbfx.scatter_nodes(plate(rng), 0.1)
    kinds = rbfx.Dirichlet, rbfx.Neumann, rbfx.Flux, lambda value: rbfx.Robin(2.0, 0.5, value)
    walls = {
        name: kinds[rng.integers(4)](rng.normal(size=len(nodes.points)))
        for name in nodes.boundaries
    }
    walls["xmin"], a = rbfx.Dirichlet(rng.normal()), rng.normal(size=2)
    u = rbfx.solve(rbfx.Diffusion(conductivity(rng)), 1 + nodes.points @ a, nodes, walls)
    fluxes = np.array([u.flux(name) for name in walls])
    source = u.integrate(lambda x, u, grad: 1 + x @ a)
    assert abs(fluxes.sum() - source) < 1e-9 * np.abs(fluxes).sum()


@settings(max_examples=12)
@given(seeds, st.floats(0.06, 0.11))
def test_the_result_hardly_moves_with_the_spacing(seed, spacing):
    part, probes = plate(np.random.default_rng(seed)), [[1.2, 1.0], [1.2, 0.0], [0.2, 0.9]]
    one, other = (
        rbfx.solve(LAPLACIAN, -1.0, rbfx.scatter_nodes(part, h), COLD_END)
        for h in (spacing, 1.03 * spacing)
    )
    assert_allclose(one(probes), other(probes), rtol=3e-3)
    assert one.values.min() >= 0


@settings(max_examples=8)
@given(seeds)
def test_cubics_are_solved_exactly(seed):
    rng = np.random.default_rng(seed)
    nodes, k = rbfx.scatter_nodes(plate(rng, hole=False), 0.09), conductivity(rng)
    table = rng.normal(size=(4, 4)) * (np.add.outer(range(4), range(4)) <= 3)

    def exact(x, i=0, j=0):
        derived = polynomial.polyder(polynomial.polyder(table, i, axis=0), j, axis=1)
        return polynomial.polyval2d(*np.asarray(x).T, derived)

    def inflow(x, normal, u):
        return np.asarray(normal) @ k @ [exact(x, 1, 0), exact(x, 0, 1)]

    points = nodes.points
    source = (
        k[0, 0] * exact(points, 2)
        + 2 * k[0, 1] * exact(points, 1, 1)
        + k[1, 1] * exact(points, 0, 2)
    )
    walls = {"xmin": rbfx.Dirichlet(exact(points)), "*": rbfx.Flux(inflow)}
    assert_allclose(
        rbfx.solve(rbfx.Diffusion(k), source, nodes, walls).values, exact(points), atol=1e-7
    )
