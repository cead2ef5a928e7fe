"""The RBF-FD weights of many stencils. `stencil_rows` takes the steps in order:

1. Pick the nodes around each centre.
2. Choose ε and solve. `_shape` does both at once, by calling a `WeightSolver` at each ε it tries.
3. Where the nodes prove not to determine the polynomials, widen the stencil, and repeat step 2.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.basis import ResolvedBasis
from .._core.kernels import AbstractKernel
from .._core.operators import AbstractDifferential, Identity, Laplacian
from .._runtime.cautions import caution
from .._runtime.checks import first_rows
from .._runtime.tracing import amended, concatenated, known, take
from .._runtime.types import Indices, Points, Rows, Selection, Stencil, Values
from .._shape.batch import LaplacianSize, LocalSolution, StencilBatch, condition_batch
from .._shape.choice import ShapeChoice, apply_rule, centre_has_ghost, chosen_parameters
from .._shape.learned import LearnedShape
from .blend import BlendParameters, ShapeParameters, epsilon_of, system_for
from .chunks import gathered
from .dominance import LocalWeights, dominant_weights
from .selection import Around
from .system import LocalSystem
from .unisolvence import determines, widened

# Node coordinates that are gathered at once, which bounds the working memory.
_BATCH_COORDINATES = 2**23
# A stencil that some ε brings below this condition determines its polynomials.
_DETERMINED_CONDITION = 1e12
# Entries that are off by two roundings can bring any higher condition down to this one.
_MEANINGLESS_CONDITION = 0.5 / np.finfo(float).eps


class UndeterminedError(ValueError):
    """The nodes cannot determine polynomials of the degree that was asked for."""


class StencilRows(eqx.Module):
    """The nodes, the weights of some differentials, and the ε of each of many stencils."""

    differentials: tuple[AbstractDifferential, ...] = eqx.field(static=True)
    indices: Int[np.ndarray, "rows size"]
    weights: Float[Values, "rows terms size"]
    choice: ShapeChoice

    def by_differential(self) -> dict[AbstractDifferential, Float[Values, "rows size"]]:
        """The weights of each differential. If not solved for, the identity has (1, 0, ..., 0)."""
        picks_centre = np.broadcast_to(np.eye(1, self.indices.shape[1]), self.indices.shape)
        solved = zip(self.differentials, self.weights.swapaxes(0, 1), strict=True)
        return dict([(Identity(), picks_centre), *solved])

    def shape_parameters(self, first_ghost: int | None) -> ShapeParameters:
        """What a `WeightSolver` takes to solve each stencil again."""
        has_ghost = None if first_ghost is None else centre_has_ghost(self.indices >= first_ghost)
        return chosen_parameters(self.choice, has_ghost)


def _plain_weights(
    system: LocalSystem,
    wanted: Sequence[AbstractDifferential],
    at: Float[Values, " dimension"] | None,
    with_laplacian: bool,
) -> LocalWeights:
    """The weights at a normalised point, or else at the centre, as they come from the solve."""
    centre = system.nodes[:1]
    functionals = [(d, centre if at is None else at[None]) for d in wanted]
    if not with_laplacian:
        weights, condition = system.weights(functionals)
        return LocalWeights(weights, condition, laplacian=None)
    if at is None and Laplacian() in wanted:
        weights, condition = system.weights(functionals)
        return LocalWeights(weights, condition, laplacian=weights[wanted.index(Laplacian())])
    weights, condition = system.weights([*functionals, (Laplacian(), centre)])
    return LocalWeights(weights[:-1], condition, laplacian=weights[-1])


def _with_exact_sums(
    weights: Float[Array, "wanted size"], wanted: Sequence[AbstractDifferential]
) -> Float[Array, "wanted size"]:
    """The weights, with the centre's set so that each row is exact for a constant.

    A solve misses each row's sum by the same few roundings in every stencil, and a million such
    misses add up in a PDE's solution. The rounding of this sum has no such bias.
    """
    sums = np.array([1.0 if d.order == 0 else 0.0 for d in wanted])
    centre = sums - jnp.sum(weights[:, 1:], axis=1)
    return jnp.concatenate([centre[:, None], weights[:, 1:]], axis=1)


class WeightSolver(eqx.Module):
    """One stencil's weights for the wanted differentials, at the point `at` or else at its centre.

    Attributes:
        with_laplacian: Whether to report the size of the centre's Laplacian, for the back-off.
    """

    kernel: AbstractKernel
    degree: int = eqx.field(static=True)
    wanted: tuple[AbstractDifferential, ...]
    with_laplacian: bool = eqx.field(static=True, default=False)

    def __call__(
        self, stencil: Stencil, shape: ShapeParameters, at: Float[Array, " dimension"] | None
    ) -> LocalSolution:
        system = system_for(stencil, self.kernel, self.degree, shape)
        unit = None if at is None else system.unit(at)
        if isinstance(shape, BlendParameters):
            local = dominant_weights(system, self.wanted, unit, shape.ghost)
        else:
            local = _plain_weights(system, self.wanted, unit, self.with_laplacian)
        laplacian = local.laplacian if self.with_laplacian else None
        return LocalSolution(
            epsilon=epsilon_of(shape),
            condition=local.condition,
            weights=_with_exact_sums(local.weights, self.wanted),
            laplacian=None if laplacian is None else LaplacianSize.of(laplacian),
        )


def _backs_off(basis: ResolvedBasis) -> bool:
    """Whether the rule is guarded, and the basis has a Laplacian by which to judge a stencil."""
    is_guarded = basis.shape.search == "guard" and basis.kernel.has_shape
    return is_guarded and basis.degree >= 1 and basis.kernel.smoothness >= 2


def solver_for(wanted: Sequence[AbstractDifferential], basis: ResolvedBasis) -> WeightSolver:
    return WeightSolver(basis.kernel, basis.degree, tuple(wanted), _backs_off(basis))


def _ignores_condition(basis: ResolvedBasis) -> bool:
    """Whether the rule takes its ε with no regard to the condition."""
    return basis.shape.search == "none" and basis.kernel.has_shape


def _are_degenerate(
    stencils: Float[np.ndarray, "rows size dimension"],
    basis: ResolvedBasis,
    condition: Float[Values, " rows"],
) -> Bool[np.ndarray, " rows"]:
    """The stencils that barely determine their polynomials, and that no ε makes well conditioned.

    That is a matter of geometry. The condition at the rule's own ε only saves work.
    """
    if basis.degree == 0:
        return np.zeros(len(stencils), bool)
    reached = known(condition, np.nan)  # A traced ε leaves every stencil in doubt.
    degenerate = ~(reached <= _DETERMINED_CONDITION)
    degenerate[degenerate] = ~determines(stencils[degenerate], basis.degree)

    unsearched = degenerate & (np.isnan(reached) | _ignores_condition(basis))
    if unsearched.any():
        batch = condition_batch(stencils[unsearched], basis.kernel, basis.degree)
        best, _ = apply_rule(batch, LearnedShape(), basis.kernel, basis.degree)
        degenerate[unsearched] = best.condition > _DETERMINED_CONDITION
    return degenerate


def _widened_or_raise(points: Points, around: Around, stencils: Indices, degree: int) -> Indices:
    stencils, failed = widened(points, around, stencils, degree)
    if failed.any():
        centres = first_rows(np.bincount(stencils[failed, 0]))
        raise UndeterminedError(
            f"The nodes around nodes {centres} cannot determine polynomials of degree "
            f"{degree}: they lie on too few lines, planes or curves. Lower the "
            "basis's `degree`, add nodes across the thin direction, or drop a coordinate "
            "that does not vary."
        )
    return stencils


def _batch_of_rows(
    solver: WeightSolver,
    points: Points,
    around: Around,
    centres: Rows,
    at: Points | None,
    basis: ResolvedBasis,
    first_ghost: int | None,
) -> StencilRows:
    """`stencil_rows`, for as many centres as fit in memory."""
    indices = around(centres, basis.size)
    stencils = gathered(points, indices)

    def solve(rows: Selection) -> tuple[Float[Values, "_ terms size"], ShapeChoice]:
        batch = StencilBatch(solver, stencils, at)[rows]
        ghosts = None if first_ghost is None else indices[rows] >= first_ghost
        choice, solution = apply_rule(batch, basis.shape, basis.kernel, basis.degree, ghosts)
        assert solution.weights is not None
        return solution.weights, choice

    weights, choice = solve(slice(None))
    degenerate = _are_degenerate(stencils, basis, choice.condition)
    if degenerate.any():
        indices[degenerate] = _widened_or_raise(points, around, indices[degenerate], basis.degree)
        stencils = gathered(points, indices)  # A new array: JAX may still be reading the old one.
        weights, choice = amended((weights, choice), degenerate, solve)
    return StencilRows(differentials=solver.wanted, indices=indices, weights=weights, choice=choice)


def stencil_rows(
    wanted: Sequence[AbstractDifferential],
    points: Points,
    around: Around,
    centres: Int[np.ndarray, " rows"],
    at: Points | None,
    basis: ResolvedBasis,
    first_ghost: int | None = None,
) -> StencilRows:
    """The stencil around each centre, and each differential at that row of `at` or at the centre.

    Points from `first_ghost` on are ghosts.
    """
    solver = solver_for(wanted, basis)
    step = _BATCH_COORDINATES // (basis.size * points.shape[1])
    parts = []
    for start in range(0, max(len(centres), 1), step):
        rows = slice(start, start + step)
        parts.append(
            _batch_of_rows(
                solver, points, around, centres[rows], take(at, rows), basis, first_ghost
            )
        )
    if len(parts) == 1:
        return parts[0]
    return concatenated(parts)


def check_conditions(choice: ShapeChoice, basis: ResolvedBasis) -> None:
    """Warn of weights that rounding has ruined, and raise if there are none at all."""
    condition = known(choice.condition, 1.0)
    ruined = condition > _MEANINGLESS_CONDITION
    if not ruined.any():
        return
    if _ignores_condition(basis):
        remedy = "ε is too small for this spacing: raise it, or let rbfx.LearnedShape() choose."
    else:
        remedy = "Look for nodes that nearly coincide."
    message = (
        f"{ruined.sum()} stencils (rows {first_rows(ruined)}) have a condition of up to "
        f"{condition.max():.1e}, so their weights are mostly rounding error. {remedy}"
    )
    if np.isinf(condition).any():
        raise ValueError(message)
    caution(message)
