"""A stencil system as a lineax operator, and the two lineax solvers for it."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from .native import LARGE, solve_natively, stencil_backend


class StencilSystem(eqx.Module):
    """B = [[A, P], [Pᵀ, diag(corner)]]. The corner is zero but for dropped monomials."""

    kernel_block: Float[Array, "size size"]
    polynomial_block: Float[Array, "size monomials"]
    corner: Float[Array, " monomials"]

    def as_matrix(self) -> Float[Array, "unknowns unknowns"]:
        p = self.polynomial_block
        return jnp.block([[self.kernel_block, p], [p.T, jnp.diag(self.corner)]])


class StencilOperator(lx.AbstractLinearOperator):
    """B acting on several columns at once, so that they share one factorisation."""

    system: StencilSystem
    columns: int = eqx.field(static=True)

    def mv(self, vector: Float[Array, "unknowns columns"]) -> Float[Array, "unknowns columns"]:
        return self.system.as_matrix() @ vector

    def as_matrix(self) -> Float[Array, "entries entries"]:
        return jnp.kron(self.system.as_matrix(), jnp.eye(self.columns))

    def transpose(self) -> "StencilOperator":
        return self

    def in_structure(self) -> jax.ShapeDtypeStruct:
        block = self.system.polynomial_block
        return jax.ShapeDtypeStruct((sum(block.shape), self.columns), block.dtype)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()


lx.is_symmetric.register(StencilOperator, lambda _: True)
lx.linearise.register(StencilOperator, lambda operator: operator)


class AbstractStencilSolver(lx.AbstractLinearSolver[StencilSystem]):
    """Solves B X = rhs, and gives ‖B‖_F ‖B⁻¹‖_F as `stats["condition"]`."""

    @abc.abstractmethod
    def solve(self, system: StencilSystem, rhs: Array) -> tuple[Array, Array]:
        """The solution and the condition."""

    def init(self, operator: Any, options: dict[str, Any]) -> StencilSystem:
        return operator.system

    def compute(
        self, state: StencilSystem, vector: Any, options: dict[str, Any]
    ) -> tuple[Any, Any, dict[str, Any]]:
        solution, condition = self.solve(state, vector)
        # lineax raises from a gradient when any lane is not finite, so a singular system returns
        # zeros here, and its condition tells of the failure.
        solved = jnp.isfinite(condition)
        stats = {"condition": jnp.where(solved, condition, jnp.inf)}
        return jnp.where(solved, solution, 0.0), lx.RESULTS.successful, stats

    def transpose(
        self, state: StencilSystem, options: dict[str, Any]
    ) -> tuple[StencilSystem, dict[str, Any]]:
        return state, options

    conj = transpose

    def assume_full_rank(self) -> bool:
        return True


class NativeSolver(AbstractStencilSolver):
    """The C++ solver, with one stencil in each of at most `lanes` SIMD lanes."""

    lanes: int = eqx.field(static=True, default=8)

    def solve(self, system: StencilSystem, rhs: Array) -> tuple[Array, Array]:
        blocks = system.kernel_block, system.polynomial_block, system.corner
        return solve_natively(*blocks, rhs, self.lanes)


class PivotedSolver(AbstractStencilSolver):
    """LU with row pivoting, in pure JAX."""

    def solve(self, system: StencilSystem, rhs: Array) -> tuple[Array, Array]:
        matrix = system.as_matrix()
        # One solve gives the inverse too: two batched LAPACK calls side by side can deadlock.
        both = jnp.linalg.solve(matrix, jnp.hstack([jnp.eye(len(matrix)), rhs]))
        inverse, solution = both[:, : len(matrix)], both[:, len(matrix) :]
        return solution, jnp.linalg.norm(matrix) * jnp.linalg.norm(inverse)


def default_solver(size: int) -> AbstractStencilSolver:
    """The solver for a stencil of `size` nodes."""
    return NativeSolver() if size <= LARGE and stencil_backend() == "native" else PivotedSolver()
