"""The mathematics of one stencil. `vmap` makes it a batch."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Bool, Float

from .._kernels import AbstractKernel
from .._polynomials import monomials
from .solvers import AbstractStencilSolver, StencilOperator, StencilSystem, default_solver


def square_norm(x: Float[Array, "*shape dimension"]) -> Float[Array, "*shape"]:
    """‖x‖² over the last axis, written out because XLA reduces so short an axis slowly."""
    return functools.reduce(jnp.add, [x[..., axis] ** 2 for axis in range(x.shape[-1])])


def square_distances(nodes: Float[Array, "size dimension"]) -> Float[Array, "size size"]:
    """‖x_i − x_j‖² for each pair of nodes."""
    squares = [(column[:, None] - column) ** 2 for column in nodes.T]
    return functools.reduce(jnp.add, squares)


def normalise(
    stencil: Float[Array, "size dimension"],
) -> tuple[Float[Array, "size dimension"], Float[Array, " dimension"], Float[Array, ""]]:
    """The nodes with their centroid moved to 0 and divided by R; the centroid; and R."""
    centre = stencil[0] + jnp.mean(stencil - stencil[0], axis=0)  # Exact far from the origin.
    square = jnp.max(square_norm(stencil - centre))
    radius = jnp.sqrt(jnp.where(square > 0, square, 1.0))
    return (stencil - centre) / radius, centre, radius


def build_system(
    kernel: AbstractKernel,
    nodes: Float[Array, "size dimension"],
    scaled_epsilon: Any,
    degree: int,
    smoothing: Any = None,
    dropped: Bool[Array, " monomials"] | None = None,
) -> StencilSystem:
    """The system of normalised nodes, for `scaled_epsilon` = ε·R.

    `smoothing`, one number or one per node, is added to A's diagonal. The monomials marked in
    `dropped` get zero coefficients.
    """
    kernel_block = kernel.of_square(scaled_epsilon**2 * square_distances(nodes))
    if smoothing is not None:
        kernel_block += jnp.where(jnp.eye(len(nodes), dtype=bool), smoothing, 0.0)
    polynomial_block = jax.vmap(lambda x: monomials(x, degree))(nodes)
    if dropped is None:
        return StencilSystem(kernel_block, polynomial_block, jnp.zeros(polynomial_block.shape[1]))
    polynomial_block = jnp.where(dropped, 0.0, polynomial_block)
    return StencilSystem(kernel_block, polynomial_block, jnp.asarray(dropped, float))


def basis_functions(
    kernel: AbstractKernel,
    nodes: Float[Array, "size dimension"],
    scaled_epsilon: Any,
    degree: int,
    x: Float[Array, " dimension"],
) -> Float[Array, " unknowns"]:
    """Each node's kernel and then each monomial, at a normalised point."""
    kernels = kernel.of_square(scaled_epsilon**2 * square_norm(x - nodes))
    return jnp.concatenate([kernels, monomials(x, degree)])


def solve_system(
    system: StencilSystem,
    rhs: Float[Array, "unknowns columns"],
    solver: AbstractStencilSolver | None = None,
) -> tuple[Float[Array, "unknowns columns"], Float[Array, ""]]:
    """B⁻¹·rhs and B's condition; NaN and infinity if B is singular.

    Gradients pass through the solution, not through the condition.
    """
    operator = StencilOperator(system, rhs.shape[1])
    solver = solver or default_solver(len(system.kernel_block))
    solution = lx.linear_solve(operator, rhs, solver, throw=False)
    condition = jax.lax.stop_gradient(solution.stats["condition"])
    return jnp.where(jnp.isfinite(condition), solution.value, jnp.nan), condition


@jax.custom_jvp
def condition_number(system: StencilSystem) -> Float[Array, ""]:
    """‖B‖_F ‖B⁻¹‖_F, with a gradient."""
    return solve_system(system, jnp.zeros((sum(system.polynomial_block.shape), 1)))[1]


@condition_number.defjvp
def _condition_number_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    matrix, change = jax.jvp(StencilSystem.as_matrix, primals, tangents)
    inverse, condition = solve_system(primals[0], jnp.eye(len(matrix)))
    slope = matrix / jnp.sum(matrix**2) - inverse @ inverse @ inverse / jnp.sum(inverse**2)
    return condition, jnp.sum(jnp.where(jnp.isfinite(condition), condition * slope, 0.0) * change)
