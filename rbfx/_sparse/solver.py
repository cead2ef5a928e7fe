"""The sparse solvers as one lineax solver.

lineax splits a solve into `init`, once for a matrix, and `compute`, once for a right-hand side.
What passes between them must be arrays, and a factorisation is a Python object on the host. So
`init` only hashes the matrix, and `compute` looks the factorisation up by that hash, or makes it.
"""

import dataclasses
from typing import Any, NamedTuple, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Float, Inexact, UInt8
from scipy.sparse import csr_array

from .._runtime.cache import fingerprint
from .._runtime.checks import first_rows
from .._runtime.host import MESSAGE, as_message, on_host, reported
from .._runtime.tracing import is_traced
from .._runtime.types import Values
from .accuracy import HostVector, Method, Solved, SolveError, Stage
from .cache import ReleasingCache
from .factorisation import Factorisation, factorise
from .operator import AbstractHostMatrix, TransposedSparseOperator

FACTORISATIONS: ReleasingCache[Factorisation] = ReleasingCache(entries=256, nbytes=2**29)

# Up to this size, a product with the dense inverse costs far less than a call to the host.
_MAX_DENSE_SIZE = 256

_Options: TypeAlias = dict[str, Any]


class SolverState(eqx.Module):
    """What `SparseSolver.init` hands to `compute`.

    Attributes:
        key: The hash of the matrix, under which the host keeps its factorisation.
        shape: That of the matrix, whether or not the solve is `transposed`.
        dense_inverse: If given, it is applied and the host is not called.
    """

    key: UInt8[Values, " 32"]
    matrix: AbstractHostMatrix
    shape: tuple[int, int] = eqx.field(static=True)
    transposed: bool = eqx.field(static=True, default=False)
    dense_inverse: Float[Values, "rows rows"] | None = None

    @property
    def solution_size(self) -> int:
        rows, columns = self.shape
        return rows if self.transposed else columns

    @property
    def is_square(self) -> bool:
        rows, columns = self.shape
        return rows == columns

    @property
    def is_wide(self) -> bool:
        """If so, it is the transpose that is factorised, since the solvers take tall matrices."""
        rows, columns = self.shape
        return rows < columns


class _Outcome(NamedTuple):
    """What comes back from the host. A failure gives a solution of NaN, and a message."""

    solution: Float[np.ndarray, " unknowns"]
    residual: Float[np.ndarray, ""]
    failure: UInt8[np.ndarray, " bytes"]


def _hash(matrix: AbstractHostMatrix) -> UInt8[np.ndarray, " 32"]:
    leaves, structure = jax.tree.flatten(matrix)
    return np.frombuffer(fingerprint(np.bytes_(str(structure)), *leaves), np.uint8)


def _next_stage(error: SolveError, state: SolverState, stage: Stage) -> Stage:
    """The stage to try after this failure, which is raised if there is none."""
    if not state.is_square and stage != "pivoted":
        return "pivoted"  # Whatever ails the normal equations, the matrix itself may be sound.
    if error.fallback is None:
        raise error
    return error.fallback


def _factorised(state: SolverState, stage: Stage, repeated: bool) -> Factorisation:
    """The solver of the first stage, from this one on, that can be set up."""
    matrix = csr_array(state.matrix.to_scipy(), dtype=float)
    if not np.isfinite(matrix.data).all():
        is_bad_row = ~np.isfinite(matrix @ np.zeros(state.shape[1]))
        raise ValueError(
            f"The sparse matrix has NaN or infinite entries (rows {first_rows(is_bad_row)}). Check "
            "the coefficients and the basis."
        )
    if state.is_wide:
        matrix = csr_array(matrix.T)
    try:
        factorisation = factorise(matrix, stage, repeated, state.matrix.hints())
        if repeated:  # One trial now spares each of many solves a stage that fails.
            factorisation.solve(np.cos(np.arange(max(state.shape))))
        return factorisation
    except SolveError as error:
        return _factorised(state, _next_stage(error, state, stage), repeated)


def _solved(state: SolverState, rhs: HostVector, stage: Stage, repeated: bool) -> Solved:
    """The solution by the first stage, from this one on, that succeeds.

    A failure is not remembered, so that no result depends on the solves before it.
    """
    key = (np.asarray(state.key).tobytes(), stage, repeated)
    # A time step alternates between two matrices, and a sharded solve has one for each device.
    keep = max(2, jax.local_device_count())
    factorisation = FACTORISATIONS.get(key, lambda: _factorised(state, stage, repeated), keep)
    transposed = not state.transposed if state.is_wide else state.transposed
    try:
        return factorisation.solve(rhs, transposed)
    except SolveError as error:
        return _solved(state, rhs, _next_stage(error, state, stage), repeated)


def _attempt(
    solver: "SparseSolver",
    state: SolverState,
    rhs: Inexact[np.ndarray, " _"],
    any_condition: bool = False,
) -> _Outcome:
    """The solve on the host. A failure is returned, as a compiled program may lose an exception."""
    solution = np.full(state.solution_size, np.nan)
    residual = np.nan
    failure = ""
    largest = np.abs(rhs).max()
    if np.isfinite(largest):
        # Scaling by a power of two is exact, and keeps huge and tiny vectors clear of overflow.
        _, exponent = np.frexp(largest)
        scaled = np.ldexp(rhs.astype(np.float64), -exponent)
        try:
            solved = _solved(state, scaled, solver.method, solver.repeated)
            if solved.refusal is not None and not any_condition:
                raise solved.refusal
            solution = solved.solution
            residual = solved.backward_error
        except ValueError as error:
            residual = error.residual if isinstance(error, SolveError) else np.inf
            failure = str(error)
        with np.errstate(over="ignore"):
            solution = np.ldexp(solution, exponent)
    return _Outcome(
        solution=solution.astype(rhs.dtype, copy=False),
        residual=np.asarray(residual, rhs.dtype),
        failure=as_message(failure),
    )


def _dense_inverse(solver: "SparseSolver", state: SolverState) -> Float[np.ndarray, "rows rows"]:
    """NaN if the sparse solver, which tests the condition, fails with the matrix."""
    trial = _attempt(solver, state, np.ones(state.shape[0]))
    if trial.failure.any():
        return np.full(state.shape, np.nan)
    matrix = state.matrix.to_scipy().toarray()
    scales = state.matrix.hints().column_scales
    columns = np.ones(len(matrix)) if scales is None else scales
    rows = 1 / (np.abs(matrix) @ columns)
    return columns[:, None] * np.linalg.inv(rows[:, None] * matrix * columns) * rows


class SparseSolver(lx.AbstractLinearSolver[SolverState]):
    """A lineax solver for the operators that `discretize` returns.

    A square system goes to sparse LU, or to multigrid-preconditioned GMRES where that is faster.
    The residual is checked, and a stalled iteration falls back to LU. A rectangular system of full
    rank is solved in the least-squares sense. The work runs on the host, and an unchanged matrix
    reuses its factorisation. It works under `jit`, `vmap` and `grad`.

    A singular system gives `lineax.RESULTS.singular`, and `stats["residual"]` holds the relative
    residual. With `options={"strict": True}` a failure raises an error that states it.

    Attributes:
        method: "auto", "direct" or "multigrid".
        repeated: Whether many right-hand sides will follow, which makes "auto" favour LU.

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

    def init(self, operator: lx.AbstractLinearOperator, options: _Options) -> SolverState:
        if isinstance(operator, TransposedSparseOperator):
            state, _ = self.transpose(self.init(operator.operator, options), options)
            return state
        if not isinstance(operator, AbstractHostMatrix):
            raise ValueError(
                f"SparseSolver needs an operator from rbfx.discretize or an rbfx.SparseOperator, "
                f"not {type(operator).__name__}. Combine the differential operators before "
                "discretizing, or use one of lineax's own solvers."
            )
        matrix = operator.snapshot()
        key = on_host(_hash, jax.ShapeDtypeStruct((32,), np.uint8), matrix)
        return SolverState(key=key, matrix=matrix, shape=operator.shape)

    def compute(
        self, state: SolverState, vector: Inexact[Values, " equations"], options: _Options
    ) -> tuple[Inexact[Values, " unknowns"], lx.RESULTS, dict[str, Inexact[Values, ""]]]:
        if state.dense_inverse is not None:
            inverse = state.dense_inverse.T if state.transposed else state.dense_inverse
            return inverse @ vector, lx.RESULTS.successful, {}
        shapes = _Outcome(
            solution=jax.ShapeDtypeStruct((state.solution_size,), vector.dtype),  # pyright: ignore[reportArgumentType]
            residual=jax.ShapeDtypeStruct((), vector.dtype),  # pyright: ignore[reportArgumentType]
            failure=MESSAGE,  # pyright: ignore[reportArgumentType]
        )
        any_condition = options.get("any_condition", False)
        solution, residual, failure = on_host(_attempt, shapes, self, state, vector, any_condition)
        if options.get("strict", False):
            solution = reported(solution, failure)
        # lineax itself reports the NaN of a failed solve as `singular`.
        return solution, lx.RESULTS.successful, {"residual": residual}

    def transpose(self, state: SolverState, options: _Options) -> tuple[SolverState, _Options]:
        return dataclasses.replace(state, transposed=not state.transposed), options

    def conj(self, state: SolverState, options: _Options) -> tuple[SolverState, _Options]:
        return state, options

    def assume_full_rank(self) -> bool:
        return True


class Inverse(eqx.Module):
    """The map b ↦ A⁻¹b, by which the rest of rbfx uses `SparseSolver`.

    Args:
        repeated: Whether it will be applied many times. A small matrix is then inverted densely,
            and a failure or too high a condition gives NaN, whatever the next two say.
        strict: Whether a failure raises. The result is NaN in any case.
        any_condition: Whether the caller judges the accuracy, so that no condition is a failure.
    """

    solver: SparseSolver
    state: SolverState
    strict: bool = eqx.field(static=True)
    any_condition: bool = eqx.field(static=True)

    def __init__(
        self,
        operator: AbstractHostMatrix | TransposedSparseOperator,
        repeated: bool = False,
        strict: bool = True,
        any_condition: bool = False,
    ) -> None:
        self.any_condition = any_condition
        self.solver = SparseSolver(repeated=repeated)
        self.strict = strict
        state = self.solver.init(operator, {})
        if repeated and state.is_square and state.solution_size <= _MAX_DENSE_SIZE:
            shape = jax.ShapeDtypeStruct(state.shape, np.float64)
            inverse = on_host(_dense_inverse, shape, self.solver, state)
            state = dataclasses.replace(state, dense_inverse=inverse)
        self.state = state

    def __call__(
        self, vector: Float[Values, " _"], transposed: bool = False
    ) -> Float[Values, " _"]:
        options = {"strict": self.strict, "any_condition": self.any_condition}
        state = self.state
        if transposed:
            state, _ = self.solver.transpose(state, options)
        if not is_traced(self, vector):  # lineax would compile a program for each size.
            solution, _, _ = self.solver.compute(state, np.asarray(vector), options)
            return solution
        operator = state.matrix.transpose() if state.transposed else state.matrix
        return lx.linear_solve(
            operator, jnp.asarray(vector), self.solver, state=state, options=options, throw=False
        ).value

    def judged(self, vector: Float[Values, " _"]) -> Float[Values, " _"]:
        """A⁻¹b with no gradient, or NaN if the condition is too high to trust it."""
        solution, _, _ = self.solver.compute(self.state, vector, {})
        return solution

    def check(self) -> None:
        """Raise if the matrix, which must be concrete, cannot be solved with."""
        state = dataclasses.replace(self.state, dense_inverse=None)
        self.solver.compute(
            state, np.ones(sum(state.shape) - state.solution_size), {"strict": True}
        )
