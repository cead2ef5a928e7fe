"""The sparse solvers as one lineax solver."""

import dataclasses
import functools
from typing import Any, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float

from .._cache import Cache, fingerprint
from .._checks import first_rows, is_traced
from .factorisation import LeastSquares, Method, SolveError, Square
from .operator import AbstractSparseOperator, TransposedSparseOperator, to_csr

# Two are always kept because a time step alternates between its own matrix and the ghost nodes'.
FACTORISATIONS = Cache(entries=256, nbytes=2**29, keep=2)


# Up to this size, a product with the dense inverse costs far less than a call to the host.
_SMALL = 256


class _State(eqx.Module):
    """The matrix, the fingerprint of its factorisation on the host, and perhaps its inverse."""

    key: Any
    indices: Any
    weights: Any
    columns: int = eqx.field(static=True)
    transposed: bool = eqx.field(static=True)
    inverse: Any = None


_Solved: TypeAlias = tuple[Float[np.ndarray, "..."], Any]


def _keys(indices: Any, weights: Any) -> np.ndarray:
    """The fingerprint of each matrix in a batch."""
    indices, weights = np.broadcast_arrays(np.asarray(indices), np.asarray(weights))
    keys = np.empty((*weights.shape[:-2], 32), np.uint8)
    for at in np.ndindex(keys.shape[:-1]):
        keys[at] = np.frombuffer(fingerprint(indices[at], weights[at]), np.uint8)
    return keys


def _solve_one(solver: "SparseSolver", state: _State, vector: np.ndarray) -> _Solved:
    rows, columns = len(state.indices), state.columns

    def factorise() -> Square | LeastSquares:
        if not np.isfinite(state.weights).all():
            bad = first_rows(~np.isfinite(state.weights).all(axis=1))
            raise SolveError(
                f"The sparse matrix has NaN or infinite entries (rows {bad}). Check the "
                "coefficients and the basis."
            )
        matrix = to_csr(state.indices, state.weights.astype(np.float64, copy=False), columns)
        if rows == columns:
            return Square(matrix, solver.method, solver.repeated)
        return LeastSquares(matrix if rows > columns else matrix.T.tocsr())

    size = np.abs(vector).max()
    if not np.isfinite(size):
        return np.full(rows if state.transposed else columns, np.nan), np.nan
    key = (state.key.tobytes(), columns, solver.method, solver.repeated)
    # Scaling by a power of two is exact, and keeps huge and tiny vectors clear of overflow.
    exponent = np.frexp(size)[1]
    solution, residual = FACTORISATIONS.get(key, factorise).solve(
        np.ldexp(vector.astype(np.float64), -exponent), state.transposed != (rows < columns)
    )
    with np.errstate(over="ignore"):
        return np.ldexp(solution, exponent), residual


def _solve_batch(solver: "SparseSolver", strict: bool, state: _State, vectors: Any) -> _Solved:
    """Solve along the leading axes that `vmap` adds, which have length 1 where it shares."""
    vectors = np.asarray(vectors)
    state = jax.tree.map(np.asarray, dataclasses.replace(state, inverse=None))
    batch = np.broadcast_shapes(vectors.shape[:-1], state.key.shape[:-1])
    length = state.indices.shape[-2] if state.transposed else state.columns
    solutions, residuals = np.full((*batch, length), np.nan), np.empty(batch)
    for at in np.ndindex(batch):
        one, vector = jax.tree.map(
            lambda x, at=at: x[tuple(i % n for i, n in zip(at, x.shape, strict=False))],
            (state, vectors),
        )
        try:
            solutions[at], residuals[at] = _solve_one(solver, one, vector)
        except SolveError as error:
            if strict:
                raise
            residuals[at] = error.residual
    return solutions.astype(vectors.dtype, copy=False), residuals.astype(vectors.dtype)


class SparseSolver(lx.AbstractLinearSolver[_State]):
    """A lineax solver for the operators that `discretize` returns.

    A square system goes to SuperLU, or to multigrid-preconditioned GMRES where that is faster. The
    residual is checked, and a stalled iteration falls back to SuperLU. A rectangular system of full
    rank is solved in the least-squares sense. The work runs on the host, and an unchanged matrix
    reuses its factorisation. It works under `jit`, `vmap` and `grad`.

    A singular system gives `lineax.RESULTS.singular`, and `stats["residual"]` holds the relative
    residual. With `options={"strict": True}` a failure raises an error that states it.

    Attributes:
        method: "auto", "direct" or "multigrid".
        repeated: Whether many right-hand sides will follow, which makes "auto" favour SuperLU.

    Examples:
        >>> import lineax
        >>> x = np.linspace(0, 1, 20)
        >>> matrix = rbfx.discretize(rbfx.Identity(), x, at=np.linspace(0, 1, 50))
        >>> fit = lineax.linear_solve(matrix, np.linspace(0, 1, 50) ** 2, rbfx.SparseSolver())
        >>> print(np.allclose(fit.value, x**2))
        True
    """

    method: Method = eqx.field(static=True, default="auto")
    repeated: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if self.method not in get_args(Method):
            raise ValueError(f"`method` must be one of {get_args(Method)}, not {self.method!r}.")

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> _State:
        if isinstance(operator, TransposedSparseOperator):
            return self.transpose(self.init(operator.operator, options), options)[0]
        if not isinstance(operator, AbstractSparseOperator):
            raise ValueError(
                f"SparseSolver needs an operator from rbfx.discretize or an rbfx.SparseOperator, "
                f"not {type(operator).__name__}. Combine the differential operators before "
                "discretizing, or use one of lineax's own solvers."
            )
        indices, weights = operator.indices, operator.weights
        if is_traced(indices, weights):
            weights = jax.lax.stop_gradient(weights)
            shape = jax.ShapeDtypeStruct((32,), np.uint8)
            key = jax.pure_callback(_keys, shape, indices, weights, vmap_method="expand_dims")
        else:
            key = _keys(indices, weights)
        return _State(key, indices, weights, operator.columns, False)

    def compute(
        self, state: _State, vector: Any, options: dict[str, Any]
    ) -> tuple[Array, lx.RESULTS, dict[str, Any]]:
        if state.inverse is not None:
            inverse = state.inverse.T if state.transposed else state.inverse
            return inverse @ vector, lx.RESULTS.successful, {}
        length = len(state.indices) if state.transposed else state.columns
        solution, residual = jax.pure_callback(
            functools.partial(_solve_batch, self, options.get("strict", False)),
            (jax.ShapeDtypeStruct((length,), vector.dtype), jax.ShapeDtypeStruct((), vector.dtype)),
            state,
            vector,
            vmap_method="expand_dims",
        )
        # lineax reports the NaN of a failed solve as `singular`.
        return solution, lx.RESULTS.successful, {"residual": residual}

    def transpose(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return dataclasses.replace(state, transposed=not state.transposed), options

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return state, options

    def assume_full_rank(self) -> bool:
        return True


class Inverse(eqx.Module):
    """The map b ↦ A⁻¹b, which raises on failure, and skips JAX when nothing is traced."""

    operator: AbstractSparseOperator | TransposedSparseOperator
    solver: SparseSolver
    state: _State

    def __init__(
        self, operator: AbstractSparseOperator | TransposedSparseOperator, *, repeated: bool = False
    ) -> None:
        self.operator = operator
        self.solver = SparseSolver(repeated=repeated)
        state = self.solver.init(operator, {})
        if repeated and len(state.indices) == state.columns <= _SMALL and not is_traced(state):
            # One checked solve shows that the matrix can be inverted.
            _solve_batch(self.solver, True, state, np.ones(state.columns))
            matrix = to_csr(np.asarray(state.indices), np.asarray(state.weights), state.columns)
            state = dataclasses.replace(state, inverse=np.linalg.inv(matrix.toarray()))
        self.state = state

    def __call__(
        self, vector: Float[Array | np.ndarray, " rows"]
    ) -> Float[Array | np.ndarray, " columns"]:
        if not is_traced(self, vector):
            return _solve_batch(self.solver, True, self.state, vector)[0]
        return lx.linear_solve(
            self.operator,
            jnp.asarray(vector),
            self.solver,
            state=self.state,
            options={"strict": True},
            throw=False,
        ).value
