"""A sparse matrix with its rows on many devices, and an iterative solve with it."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree
from scipy.sparse import csr_array

from .._checks import Data
from .._sparse.operator import AbstractSparseOperator, SparseOperator, to_csr
from .._sparse.solver import SparseSolver
from .devices import AXIS, gather

_RESTART = 40
_CYCLES = 50


class ShardedOperator(AbstractSparseOperator):
    """A lineax operator whose rows are dealt out evenly to devices.

    `indices` and `weights` end in rows of zeros, up to a whole number of rows for each device;
    `shape` and `mv` leave those out. Every process must make each call.
    """

    indices: Int[Array, "padded size"]
    weights: Float[Array, "padded size"]
    columns: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    def mv(self, vector: Data) -> Array:
        return _first_rows(super().mv(vector), self.rows)

    def to_scipy(self) -> csr_array:
        """The whole matrix in SciPy's CSR format, on every process."""
        parts = gather(self.indices)[: self.rows], gather(self.weights)[: self.rows]
        return to_csr(*parts, self.columns)

    def entries(self) -> tuple[Array, Array]:
        return _first_rows(self.indices, self.rows), _first_rows(self.weights, self.rows)


@eqx.filter_jit
def _first_rows(array: Array, count: int) -> Array:
    return array[:count]


def _block_inverse(matrix: SparseOperator, mesh: Mesh) -> Callable[[Array], Array]:
    """The preconditioner: each device solves with its own diagonal block, factorised once."""
    solver = SparseSolver(repeated=True)

    def block(indices: Array, weights: Array) -> PyTree:
        local = indices - jax.lax.axis_index(AXIS) * len(indices)
        inside = (local >= 0) & (local < len(indices))
        return solver.init(SparseOperator(local * inside, weights * inside, len(indices)), {})

    # `lineax.linear_solve` does not work inside `shard_map`, but a solver's own methods do.
    solve = _on_each_device(lambda state, part: solver.compute(state, part, {})[0], mesh)
    return functools.partial(solve, _on_each_device(block, mesh)(matrix.indices, matrix.weights))


def _on_each_device(function: Callable[..., PyTree], mesh: Mesh) -> Callable[..., PyTree]:
    rows = PartitionSpec(AXIS)
    return jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)


@eqx.filter_jit
def solve_by_blocks(
    matrix: SparseOperator, vector: Array, mesh: Mesh, tolerance: float
) -> tuple[Array, Array]:
    """GMRES on a square sharded system: the solution, and its relative residual.

    With the preconditioner on the left, that residual is close to the relative error.
    """
    inverse = _block_inverse(matrix, mesh)
    target = inverse(vector)
    size = jnp.maximum(jnp.max(jnp.abs(target)), 1e-300)
    system = lx.FunctionLinearOperator(lambda x: inverse(matrix.mv(x)), matrix.in_structure())
    solver = lx.GMRES(rtol=0.0, atol=tolerance, restart=_RESTART, max_steps=_CYCLES)
    solution = lx.linear_solve(system, target / size, solver, throw=False).value
    return size * solution, jnp.max(jnp.abs(system.mv(solution) - target / size))
