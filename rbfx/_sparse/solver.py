"""The sparse solvers as one lineax solver."""

import dataclasses
from typing import Any, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Float

from .._runtime.cache import fingerprint
from .._runtime.checks import first_rows
from .._runtime.host import MESSAGE, as_message, on_host, reported
from .._runtime.tracing import is_traced
from .._runtime.types import Values
from .cache import ReleasingCache
from .factorisation import Factorisation, Method, SolveError, Stage, factorise
from .operator import AbstractHostMatrix, TransposedSparseOperator

FACTORISATIONS: ReleasingCache[Factorisation] = ReleasingCache(entries=256, nbytes=2**29)

# Up to this size, a product with the dense inverse costs far less than a call to the host.
_SMALL = 256


class _State(eqx.Module):
    """The matrix, the fingerprint of its factorisation on the host, and perhaps its inverse."""

    key: Values
    matrix: AbstractHostMatrix
    shape: tuple[int, int] = eqx.field(static=True)
    transposed: bool = eqx.field(static=True)
    inverse: Values | None = None


def _key(matrix: AbstractHostMatrix) -> np.ndarray:
    leaves, structure = jax.tree.flatten(matrix)
    return np.frombuffer(fingerprint(np.bytes_(str(structure)), *leaves), np.uint8)


def _fallback(error: SolveError, state: _State, stage: Stage) -> Stage:
    """The stage to try after this failure, which is raised if there is none."""
    if state.shape[0] != state.shape[1] and stage != "pivoted":
        return "pivoted"  # Whatever ails the normal equations, the matrix itself may be sound.
    if error.fallback is None:
        raise error
    return error.fallback


def _factorised(state: _State, stage: Stage, repeated: bool) -> Factorisation:
    matrix = state.matrix.to_scipy().astype(float, copy=False)
    if not np.isfinite(matrix.data).all():
        bad = first_rows(~np.isfinite(matrix @ np.zeros(state.shape[1])))
        raise ValueError(
            f"The sparse matrix has NaN or infinite entries (rows {bad}). Check the "
            "coefficients and the basis."
        )
    matrix = matrix if state.shape[0] >= state.shape[1] else matrix.T.tocsr()
    try:
        found = factorise(matrix, stage, repeated, state.matrix.anatomy())
        if repeated:  # A trial now spares each of many solves a stage that fails.
            found.solve(np.cos(np.arange(max(state.shape))))
        return found
    except SolveError as error:
        return _factorised(state, _fallback(error, state, stage), repeated)


def _solved(state: _State, vector: np.ndarray, stage: Stage, repeated: bool) -> tuple:
    """Every solve starts at the same stage, so none depends on those before it."""
    key = np.asarray(state.key).tobytes(), stage, repeated
    # A time step alternates between two matrices, and a sharded solve has one for each device.
    keep = max(2, jax.local_device_count())
    found = FACTORISATIONS.get(key, lambda: _factorised(state, stage, repeated), keep)
    try:
        return found.solve(vector, state.transposed != (state.shape[0] < state.shape[1]))
    except SolveError as error:
        return _solved(state, vector, _fallback(error, state, stage), repeated)


def _attempt(solver: "SparseSolver", state: _State, vector: np.ndarray) -> tuple:
    """The solution, its residual and a message. A failure gives NaN, and raises nothing."""
    solution = np.full(state.shape[not state.transposed], np.nan)
    size, residual, failure = np.abs(vector).max(), np.nan, ""
    if np.isfinite(size):
        # Scaling by a power of two is exact, and keeps huge and tiny vectors clear of overflow.
        exponent = np.frexp(size)[1]
        scaled = np.ldexp(vector.astype(np.float64), -exponent)
        try:
            solution, residual = _solved(state, scaled, solver.method, solver.repeated)
        except ValueError as error:
            residual, failure = getattr(error, "residual", np.inf), str(error)
        with np.errstate(over="ignore"):
            solution = np.ldexp(solution, exponent)
    dtype = vector.dtype
    return solution.astype(dtype, copy=False), np.asarray(residual, dtype), as_message(failure)


def _dense_inverse(solver: "SparseSolver", state: _State) -> np.ndarray:
    if _attempt(solver, state, np.ones(state.shape[0]))[2][0]:
        return np.full(state.shape, np.nan)
    return np.linalg.inv(state.matrix.to_scipy().toarray())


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
        if not isinstance(operator, AbstractHostMatrix):
            raise ValueError(
                f"SparseSolver needs an operator from rbfx.discretize or an rbfx.SparseOperator, "
                f"not {type(operator).__name__}. Combine the differential operators before "
                "discretizing, or use one of lineax's own solvers."
            )
        matrix = operator.frozen()
        key = on_host(_key, jax.ShapeDtypeStruct((32,), np.uint8), matrix)
        return _State(key, matrix, operator.shape, False)

    def compute(self, state: _State, vector: Values, options: dict) -> tuple[Any, lx.RESULTS, dict]:
        if state.inverse is not None:
            inverse = state.inverse.T if state.transposed else state.inverse
            return inverse @ vector, lx.RESULTS.successful, {}
        length = state.shape[not state.transposed]
        shapes = [jax.ShapeDtypeStruct(shape, vector.dtype) for shape in ((length,), ())]
        solution, residual, failure = on_host(_attempt, (*shapes, MESSAGE), self, state, vector)
        if options.get("strict", False):
            solution = reported(solution, failure)
        # lineax reports the NaN of a failed solve as `singular`.
        return solution, lx.RESULTS.successful, {"residual": residual}

    def transpose(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return dataclasses.replace(state, transposed=not state.transposed), options

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return state, options

    def assume_full_rank(self) -> bool:
        return True


class Inverse(eqx.Module):
    """The map b ↦ A⁻¹b, which gives NaN on failure, and raises too if it is `strict`."""

    solver: SparseSolver
    state: _State
    strict: bool = eqx.field(static=True)

    def __init__(
        self, operator: AbstractHostMatrix, repeated: bool = False, strict: bool = True
    ) -> None:
        self.solver, self.strict = SparseSolver(repeated=repeated), strict
        state = self.solver.init(operator, {})
        if repeated and state.shape[0] == state.shape[1] <= _SMALL:
            shape = jax.ShapeDtypeStruct(state.shape, np.float64)
            inverse = on_host(_dense_inverse, shape, self.solver, state)
            state = dataclasses.replace(state, inverse=inverse)
        self.state = state

    def __call__(
        self, vector: Float[Values, " _"], transposed: bool = False
    ) -> Float[Values, " _"]:
        options, operator, state = {"strict": self.strict}, self.state.matrix, self.state
        if transposed:
            operator, state = operator.transpose(), self.solver.transpose(state, options)[0]
        if not is_traced(self, vector):  # lineax would compile for each size.
            return self.solver.compute(state, np.asarray(vector), options)[0]
        system = operator, jnp.asarray(vector), self.solver
        return lx.linear_solve(*system, state=state, options=options, throw=False).value

    def check(self) -> None:
        """Raise if the matrix, which must be concrete, cannot be solved with."""
        state = dataclasses.replace(self.state, inverse=None)
        self.solver.compute(state, np.ones(state.shape[0]), {"strict": True})
