"""Laws of `solve` at the sizes where the method changes. Each has very few examples.

As the matrix's graph grows wider, SuperLU gives way to dense fronts, and those to multigrid. Beyond
2¹⁴ nodes or queries, or 2²¹ entries of the cells' matrices, the weak form works in batches.
"""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import rbfx

from .internals import forget, superlu_sizes
from .strategies import clouds, conductivities, patterns, polynomials

# The first example is the simplest, and the second is drawn.
twice = settings(max_examples=2)


def setup_module():
    """Make room, since the largest of these solves takes over 600 MiB."""
    forget()
    jax.clear_caches()


@functools.cache
def grid(side, dimension):
    return rbfx.grid_nodes(rbfx.Box([0] * dimension, [1] * dimension), side)


def solve_for_polynomial(exact, conductivity, nodes, form):
    """Solve ∇·(k∇u) = ∇·(k∇p), with p's flux on the right and its values on the other faces."""
    x = nodes.points
    conditions = {
        "xmax": rbfx.Flux(exact.gradient(x) @ conductivity[0]),
        "*": rbfx.Dirichlet(exact(x)),
    }
    source = exact.diffusion(conductivity, x)
    with superlu_sizes() as sizes:
        u = rbfx.solve(rbfx.Diffusion(conductivity), source, nodes, conditions, form=form)
    assert max(sizes, default=0) < len(x) / 2, "The solver fell back to SuperLU."
    return u


@pytest.mark.slow
@pytest.mark.parametrize("side", [36, 130], ids=["fronts", "multigrid-and-batches"])
@twice
@given(polynomials(3, 2), conductivities(2, decades=(0, 0.5)), clouds(17_000, 2))
def test_the_weak_form_solves_cubics_exactly_on_many_nodes(side, exact, conductivity, queries):
    nodes = grid(side, 2)
    u = solve_for_polynomial(exact, conductivity, nodes, "weak")
    assert_allclose(u.values, exact(nodes.points), rtol=0, atol=1e-9)
    assert_allclose(u(queries), exact(queries), rtol=0, atol=1e-9)


@pytest.mark.parametrize("side", [90, 150], ids=["fronts", "multigrid"])
@twice
@given(polynomials(4, 2), conductivities(2, decades=(0, 0.3)))
def test_collocation_solves_quartics_exactly_on_many_nodes(side, exact, conductivity):
    nodes = grid(side, 2)
    u = solve_for_polynomial(exact, conductivity, nodes, "strong")
    assert_allclose(u.values, exact(nodes.points), rtol=0, atol=1e-9)


@pytest.mark.slow
@twice
@given(polynomials(2, 3), conductivities(3, decades=(0, 0.5)))
def test_the_weak_form_solves_quadratics_exactly_on_many_nodes_in_space(exact, conductivity):
    nodes = grid(11, 3)
    u = solve_for_polynomial(exact, conductivity, nodes, "weak")
    assert_allclose(u.values, exact(nodes.points), rtol=0, atol=1e-9)


@twice
@given(polynomials(3, 2), conductivities(2, decades=(0, 0.5)))
def test_an_equation_solves_cubics_exactly_on_many_nodes(exact, conductivity):
    """The derivatives of an `Equation` are taken for a batch of cells at a time."""
    nodes = grid(48, 2)
    equation = rbfx.Equation(lambda x, u, grad: conductivity @ grad)
    source = exact.diffusion(conductivity, nodes.points)
    u = rbfx.solve(equation, source, nodes, rbfx.Dirichlet(exact(nodes.points)))
    assert_allclose(u.values, exact(nodes.points), rtol=0, atol=1e-9)


@pytest.mark.parametrize("form, side", [("strong", 90), ("weak", 48)], ids=["fronts", "multigrid"])
def test_the_adjoint_identity_holds_on_many_nodes(form, side):
    """⟨w, A⁻¹f⟩ = ⟨A⁻ᵀw, f⟩, where advection makes A differ from Aᵀ."""

    def objective(source, weights):
        operator = rbfx.Laplacian() + 5 * rbfx.Derivative(0)
        u = rbfx.solve(operator, source, grid(side, 2), rbfx.Dirichlet(0.0), form=form)
        return weights @ u.values

    gradient = jax.jit(jax.grad(objective))

    @twice
    @given(patterns(), patterns())
    def check(source_pattern, weight_pattern):
        # The ramps give both a smooth part, which A⁻¹ does not damp, and tell left from right.
        x = grid(side, 2).points[:, 0]
        source = x + np.resize(source_pattern, len(x))
        weights = 1 - x + np.resize(weight_pattern, len(x))
        assert_allclose(gradient(source, weights) @ source, objective(source, weights), rtol=1e-9)

    check()
