"""The RBF-FD weights of many stencils, with ε chosen and degenerate stencils widened."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ._basis import ResolvedBasis
from ._checks import first_rows, is_traced
from ._operators import AbstractDifferential, Laplacian
from ._shape.backoff import back_off, stability
from ._shape.band import flat_slope
from ._shape.choice import ShapeChoice, select, within
from ._shape.guard import Trial, array_module
from ._stencil.chunks import map_stencils
from ._stencil.neighbours import Neighbourhoods
from ._stencil.system import basis_functions, build_system, normalise, solve_system

# Node coordinates that are gathered at once, which bounds the working memory.
_BATCH = 2**23
# Above this condition a stencil may be failing to determine its polynomials.
_SUSPECT = 1e12
# Above this one, float64 leaves no digit of the solution.
_HOPELESS = 1e16


def weights_of(shared: Any, row: Any) -> tuple[Array, tuple[Array, Array]]:
    """One stencil's condition, its weights for each differential at `at`, and its stability."""
    (kernel, degree, wanted, probe), (stencil, at, epsilon) = shared, row
    nodes, centre, radius = normalise(stencil)

    def functions(x: Array) -> Array:
        return basis_functions(kernel, nodes, epsilon * radius, degree, x)

    x = nodes[0] if at is None else (at - centre) / radius
    columns = [differential(functions)(x) for differential in wanted]
    shares = at is None and Laplacian() in wanted
    if probe and not shares:
        columns.append(Laplacian()(functions)(nodes[0]))
    system = build_system(kernel, nodes, epsilon * radius, degree)
    solution, condition = solve_system(system, jnp.stack(columns, axis=1))
    solution = solution[: len(nodes)].T
    weights = jnp.stack([solution[i] / radius**d.order for i, d in enumerate(wanted)])
    laplacian = solution[wanted.index(Laplacian()) if shares else -1]
    return condition, (weights, stability(laplacian))


def _solve_stencils(
    wanted: tuple[AbstractDifferential, ...],
    stencils: Float[np.ndarray, "rows size dimension"],
    at: Float[np.ndarray, "rows dimension"] | None,
    basis: ResolvedBasis,
    ghostly: Bool[np.ndarray, " rows"],
) -> tuple[Any, ShapeChoice]:
    kernel, degree, (_, size, dimension) = basis.kernel, basis.degree, stencils.shape
    guarded = basis.shape.search == "guard" and kernel.has_shape
    probe = guarded and degree >= 1 and kernel.smoothness >= 2
    shared = kernel, degree, wanted, probe

    def evaluate(epsilon: Any, rows: Any) -> Trial:
        batch = stencils[rows], None if at is None else at[rows], epsilon
        return Trial(epsilon, *map_stencils(weights_of, shared, batch, size))

    choice, trial = select(stencils, basis.shape, kernel, degree, evaluate)
    if probe:
        trial, moved = back_off(trial, ghostly, evaluate, flat_slope(kernel, size, dimension))
        in_band = within(trial.condition, basis.shape.target)
        choice = ShapeChoice(trial.epsilon, trial.condition, in_band, choice.corrected, moved)
    return trial.extras[0], choice


def stencil_weights(
    wanted: tuple[AbstractDifferential, ...],
    neighbourhoods: Neighbourhoods,
    centres: Int[np.ndarray, " rows"],
    at: Float[np.ndarray, "rows dimension"] | None,
    basis: ResolvedBasis,
    *,
    ghosts: Bool[np.ndarray, " points"] | None = None,
) -> tuple[Int[np.ndarray, "rows size"], Float[Array | np.ndarray, "terms rows size"], ShapeChoice]:
    """The nodes, weights and ε of the stencil around each centre.

    Row m gives each differential at `at[m]`, or at its centre if `at` is None. A stencil that holds
    one of the `ghosts` takes a well-conditioned kernel.
    """
    points = neighbourhoods.points

    def solved(indices: np.ndarray, at: np.ndarray | None) -> tuple[Any, Any, ShapeChoice]:
        ghostly: Any = np.zeros(len(indices), bool) if ghosts is None else ghosts[indices].any(1)
        stencils = points.take(indices, axis=0)
        return indices, *_solve_stencils(tuple(wanted), stencils, at, basis, ghostly)

    def batch(rows: slice) -> tuple[Any, Any, ShapeChoice]:
        here = None if at is None else at[rows]
        result = solved(neighbourhoods.around(centres[rows], basis.size), here)
        if basis.degree == 0 or is_traced(result):
            return result
        suspects = np.flatnonzero(result[2].condition > _SUSPECT)
        wider, complete = neighbourhoods.widened(result[0][suspects], basis.degree)
        if not complete.all():
            raise _undetermined(
                np.isin(np.arange(len(points)), result[0][suspects[~complete], 0]), basis
            )
        changed = (wider != result[0][suspects]).any(axis=1)
        if changed.any():
            again = suspects[changed]
            mended = solved(wider[changed], None if here is None else here[again])
            for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(mended), strict=True):
                whole[again] = part
        return result

    step = _BATCH // (basis.size * points.shape[1])
    parts = [batch(slice(start, start + step)) for start in range(0, max(len(centres), 1), step)]
    join = array_module(parts).concatenate
    indices = np.concatenate([part[0] for part in parts])
    weights, choice = jax.tree.map(
        lambda *x: x[0] if len(x) == 1 else join(x), *[p[1:] for p in parts]
    )
    if not is_traced(choice):
        _check_conditions(np.asarray(choice.condition), basis)
    return indices, weights.swapaxes(0, 1), choice


def _undetermined(nodes: np.ndarray, basis: ResolvedBasis) -> ValueError:
    return ValueError(
        f"The nodes around nodes {first_rows(nodes)} cannot determine polynomials of degree "
        f"{basis.degree}: they lie on too few lines, planes or curves. Lower the basis's `degree`, "
        "add nodes across the thin direction, or drop a coordinate that does not vary."
    )


def _check_conditions(condition: np.ndarray, basis: ResolvedBasis) -> None:
    hopeless = condition > _HOPELESS
    if not hopeless.any():
        return
    remedy = (
        "Look for nodes that nearly coincide."
        if basis.shape.search != "none" or not basis.kernel.has_shape
        else "ε is too small for this spacing: raise it, or let rbfx.LearnedShape() choose."
    )
    message = (
        f"{hopeless.sum()} stencils (rows {first_rows(hopeless)}) have a condition of up to "
        f"{condition.max():.1e}, so their weights are mostly rounding error. {remedy}"
    )
    if np.isinf(condition).any():
        raise ValueError(message)
    warnings.warn(message, RuntimeWarning, stacklevel=4)
