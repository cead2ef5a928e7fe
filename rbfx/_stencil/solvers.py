"""Solving B X = rhs for one stencil, and its condition κ = ‖B‖_F ‖B⁻¹‖_F.

The solve goes through lineax, which supplies its derivatives. Behind that stands the native
solver, or LU in JAX where there is none.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from .._runtime.native import MAX_NATIVE_SIZE, solve_natively, stencil_backend
from .._runtime.types import Scalar
from .halves import unfolded


class StencilMatrix(eqx.Module):
    """B = [[A, P], [Pᵀ, diag(corner)]]. The corner is zero but for dropped monomials.

    Attributes:
        folded: A, in the packed storage of halves.py.
        polynomial_block: P.
    """

    folded: Float[Array, "half width"]
    polynomial_block: Float[Array, "size monomials"]
    corner: Float[Array, " monomials"]

    @property
    def unknowns(self) -> int:
        """The order of B."""
        size, monomials = self.polynomial_block.shape
        return size + monomials

    def as_matrix(self) -> Float[Array, "unknowns unknowns"]:
        p = self.polynomial_block
        return jnp.block([[unfolded(self.folded, len(p)), p], [p.T, jnp.diag(self.corner)]])


class StencilOperator(lx.AbstractLinearOperator):
    """B acting on several columns at once, so that they share one factorisation."""

    system: StencilMatrix
    columns: int = eqx.field(static=True)

    def mv(self, vector: Float[Array, "unknowns columns"]) -> Float[Array, "unknowns columns"]:
        return self.system.as_matrix() @ vector

    def as_matrix(self) -> Float[Array, "entries entries"]:
        return jnp.kron(self.system.as_matrix(), jnp.eye(self.columns))

    def transpose(self) -> "StencilOperator":
        return self

    def in_structure(self) -> jax.ShapeDtypeStruct:
        shape = (self.system.unknowns, self.columns)
        return jax.ShapeDtypeStruct(shape, self.system.polynomial_block.dtype)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()


lx.is_symmetric.register(StencilOperator, lambda _: True)
lx.linearise.register(StencilOperator, lambda operator: operator)


def _by_lu(
    matrix: Float[Array, "unknowns unknowns"], rhs: Float[Array, "unknowns columns"]
) -> tuple[Float[Array, "unknowns columns"], Scalar]:
    """The solution and the condition, from one factorisation."""
    both = jnp.linalg.solve(matrix, jnp.hstack([jnp.eye(len(matrix)), rhs]))
    inverse = both[:, : len(matrix)]
    solution = both[:, len(matrix) :]
    return solution, jnp.linalg.norm(matrix) * jnp.linalg.norm(inverse)


class StencilSolver(lx.AbstractLinearSolver[StencilMatrix]):
    """Solves B X = rhs, and gives ‖B‖_F ‖B⁻¹‖_F as `stats["condition"]`.

    The C++ solver puts one stencil in each of at most `lanes` SIMD lanes. With no lanes, it is LU
    with row pivoting in pure JAX.
    """

    lanes: int = eqx.field(static=True)

    def solve(
        self, system: StencilMatrix, rhs: Float[Array, "unknowns columns"]
    ) -> tuple[Float[Array, "unknowns columns"], Scalar]:
        """The solution and the condition."""
        if self.lanes:
            return solve_natively(jax.tree.leaves(system), rhs, self.lanes)
        # A batched LAPACK call waits for XLA's threads, so two side by side can deadlock.
        solve = _by_lu if jax.default_backend() != "cpu" else sequential_vmap(_by_lu)
        return solve(system.as_matrix(), rhs)

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> StencilMatrix:
        assert isinstance(operator, StencilOperator)
        return operator.system

    def compute(
        self,
        state: StencilMatrix,
        vector: Float[Array, "unknowns columns"],
        options: dict[str, Any],
    ) -> tuple[Float[Array, "unknowns columns"], lx.RESULTS, dict[str, Scalar]]:
        solution, condition = self.solve(state, vector)
        # lineax raises from a gradient when any lane is not finite, so a singular system returns
        # zeros here, and its condition tells of the failure.
        solved = jnp.isfinite(condition)
        stats = {"condition": jnp.where(solved, condition, jnp.inf)}
        return jnp.where(solved, solution, 0.0), lx.RESULTS.successful, stats

    def transpose(
        self, state: StencilMatrix, options: dict[str, Any]
    ) -> tuple[StencilMatrix, dict[str, Any]]:
        return state, options

    conj = transpose

    def assume_full_rank(self) -> bool:
        return True


def solve_or_zero(
    matrix: StencilMatrix, rhs: Float[Array, "unknowns columns"], lanes: int = 8
) -> tuple[Float[Array, "unknowns columns"], Scalar]:
    """B⁻¹·rhs and B's condition; zero and infinity if B is singular, which keeps it linear.

    Gradients pass through the solution, not through the condition.
    """
    native = len(matrix.polynomial_block) <= MAX_NATIVE_SIZE and stencil_backend() == "native"
    solver = StencilSolver(lanes if native else 0)
    solution = lx.linear_solve(StencilOperator(matrix, rhs.shape[1]), rhs, solver, throw=False)
    return solution.value, jax.lax.stop_gradient(solution.stats["condition"])


def solve_stencil(
    matrix: StencilMatrix, rhs: Float[Array, "unknowns columns"], lanes: int = 8
) -> tuple[Float[Array, "unknowns columns"], Scalar]:
    """Like `solve_or_zero`, with NaN if B is singular."""
    solution, condition = solve_or_zero(matrix, rhs, lanes)
    return jnp.where(jnp.isfinite(condition), solution, jnp.nan), condition


@jax.custom_jvp
def condition_number(matrix: StencilMatrix) -> Scalar:
    """‖B‖_F ‖B⁻¹‖_F, with a gradient."""
    _, condition = solve_stencil(matrix, jnp.zeros((matrix.unknowns, 1)))
    return condition


@condition_number.defjvp
def _condition_number_jvp(
    primals: tuple[StencilMatrix], tangents: tuple[StencilMatrix]
) -> tuple[Scalar, Scalar]:
    """For symmetric B, dκ = κ ⟨B / ‖B‖² − B⁻³ / ‖B⁻¹‖², dB⟩."""
    (packed,) = primals
    matrix, change = jax.jvp(StencilMatrix.as_matrix, primals, tangents)
    inverse, condition = solve_stencil(packed, jnp.eye(len(matrix)))
    log_gradient = matrix / jnp.sum(matrix**2) - inverse @ inverse @ inverse / jnp.sum(inverse**2)
    gradient = jnp.where(jnp.isfinite(condition), condition * log_gradient, 0.0)
    return condition, jnp.sum(gradient * change)
