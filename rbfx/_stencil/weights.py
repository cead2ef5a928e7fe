"""The RBF-FD weights of many stencils, with ε chosen and degenerate stencils widened."""

import warnings
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.basis import ResolvedBasis
from .._core.kernels import AbstractKernel
from .._core.operators import AbstractDifferential, Identity, Laplacian
from .._runtime.checks import first_rows
from .._runtime.tracing import amended, known, namespace, take
from .._runtime.types import Points, Values
from .._shape.backoff import back_off, stability
from .._shape.band import flat_slope
from .._shape.choice import ShapeChoice, conditions_of, epsilon_of, select, shapes_of, within
from .._shape.guard import Batch, Trial
from .._shape.learned import LearnedShape
from .chunks import gathered
from .lift import lifted_weights
from .selection import Around, determines, widened
from .tail import Tuning, system_for

# Node coordinates that are gathered at once, which bounds the working memory.
_BATCH = 2**23
# A stencil that some ε brings below this condition determines its polynomials.
_SUSPECT = 1e12
# Entries that are off by two roundings can bring any higher condition down to this one.
_HOPELESS = 0.5 / np.finfo(float).eps


class UndeterminedError(ValueError):
    """The nodes cannot determine polynomials of the degree that was asked for."""


class StencilRows(eqx.Module):
    """The nodes, the weights of some differentials, and the ε of each of many stencils."""

    differentials: tuple[AbstractDifferential, ...] = eqx.field(static=True)
    indices: Int[np.ndarray, "rows size"]
    weights: Float[Values, "rows terms size"]
    choice: ShapeChoice

    def by_differential(self) -> dict[AbstractDifferential, Float[Values, "rows size"]]:
        """The weights of each differential. Unless it is one, the identity picks the centre."""
        parts = zip(self.differentials, self.weights.swapaxes(0, 1), strict=True)
        identity = np.broadcast_to(np.eye(1, self.indices.shape[1]), self.indices.shape)
        return dict([(Identity(), identity), *parts])

    def shapes(self, first_ghost: int | None) -> Values | Tuning:
        """What a `Weigher` takes to solve each stencil again."""
        return shapes_of(self.choice, _second(_ghosts(self.indices, first_ghost)))


class Weigher(eqx.Module):
    """One stencil's weights at `at` or else at its first node; with `probe`, its stability too."""

    kernel: AbstractKernel
    degree: int = eqx.field(static=True)
    wanted: tuple[AbstractDifferential, ...]
    probe: bool = eqx.field(static=True, default=False)

    def __call__(self, stencil: Array, shape: Array | Tuning, at: Array | None) -> Trial:
        system = system_for(stencil, self.kernel, self.degree, shape)
        unit = None if at is None else system.unit(at)
        if isinstance(shape, Tuning):
            weights, condition, laplacian = lifted_weights(system, self.wanted, unit, shape.ghost)
        else:
            place = system.nodes[:1] if unit is None else unit[None]
            functionals = [(d, place) for d in self.wanted]
            shared = at is None and Laplacian() in self.wanted
            if self.probe and not shared:
                functionals.append((Laplacian(), system.nodes[:1]))
            weights, condition = system.weights(functionals)
            laplacian = weights[self.wanted.index(Laplacian()) if shared else -1]
        # A solve misses each row's sum by the same few roundings in every stencil, and a million
        # such misses add up in a PDE's solution. The rounding of this sum has no such bias.
        weights = weights[: len(self.wanted)]
        sums = np.array([1.0 * (d.order == 0) for d in self.wanted])
        first = (sums - jnp.sum(weights[:, 1:], axis=1))[:, None]
        weights = jnp.concatenate([first, weights[:, 1:]], axis=1)
        judged = stability(laplacian) if self.probe else None
        return Trial(epsilon_of(shape), condition, weights, judged)


def _ghosts(indices: np.ndarray, first_ghost: int | None) -> np.ndarray | None:
    return None if first_ghost is None else indices >= first_ghost


def _second(ghosts: np.ndarray | None) -> np.ndarray | None:
    """Which centres have a ghost of their own, which is then their stencil's second node."""
    return None if ghosts is None else ghosts[:, min(1, ghosts.shape[1] - 1)]


def _weighed(
    wanted: tuple[AbstractDifferential, ...],
    stencils: Float[np.ndarray, "rows size dimension"],
    at: Points | None,
    basis: ResolvedBasis,
    ghosts: Bool[np.ndarray, "rows size"] | None,
) -> tuple[Values, ShapeChoice]:
    kernel, degree, (_, size, dimension) = basis.kernel, basis.degree, stencils.shape
    guarded = basis.shape.search == "guard" and kernel.has_shape
    probe = guarded and degree >= 1 and kernel.smoothness >= 2
    batch = Batch(Weigher(kernel, degree, wanted, probe), stencils, at)
    choice, trial = select(batch, basis.shape, kernel, degree, _second(ghosts))
    if probe and choice.spline_weight is None:
        ghostly = np.zeros(len(stencils), bool) if ghosts is None else ghosts.max(axis=1)
        trial = back_off(batch, trial, ghostly, flat_slope(kernel, size, dimension))
        in_band = within(trial.condition, basis.shape.target)
        moved = trial.epsilon != choice.epsilon
        choice = ShapeChoice(trial.epsilon, trial.condition, in_band, choice.corrected, moved)
    assert trial.weights is not None
    return trial.weights, choice


def _degenerate(
    stencils: Float[np.ndarray, "rows size dimension"], basis: ResolvedBasis, condition: Values
) -> Bool[np.ndarray, " rows"]:
    """The stencils that barely determine their polynomials, and that no ε makes well conditioned.

    That is a matter of geometry. The condition at the rule's own ε only saves work.
    """
    kernel, degree, reached = basis.kernel, basis.degree, known(condition, np.nan)
    found = ~(reached <= _SUSPECT) & (degree > 0)
    found[found] = ~determines(stencils[found], degree)
    searched = ~np.isnan(reached) & (basis.shape.search != "none" or not kernel.has_shape)
    if (open_ := found & ~searched).any():
        batch = conditions_of(stencils[open_], kernel, degree)
        found[open_] = select(batch, LearnedShape(), kernel, degree)[0].condition > _SUSPECT
    return found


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

    def weighed(indices: np.ndarray, stencils: np.ndarray, at: np.ndarray | None) -> tuple:
        return _weighed(tuple(wanted), stencils, at, basis, _ghosts(indices, first_ghost))

    def batch(rows: slice) -> StencilRows:
        indices, here = around(centres[rows], basis.size), take(at, rows)
        result = weighed(indices, stencils := gathered(points, indices), here)
        if (degenerate := _degenerate(stencils, basis, result[1].condition)).any():
            indices[degenerate], failed = widened(points, around, indices[degenerate], basis.degree)
            if failed.any():
                centred = first_rows(np.bincount(indices[degenerate, 0], failed))
                raise UndeterminedError(
                    f"The nodes around nodes {centred} cannot determine polynomials of degree "
                    f"{basis.degree}: they lie on too few lines, planes or curves. Lower the "
                    "basis's `degree`, add nodes across the thin direction, or drop a coordinate "
                    "that does not vary."
                )
            result = amended(
                result, degenerate, lambda r: weighed(indices[r], points[indices[r]], take(here, r))
            )
        return StencilRows(tuple(wanted), indices, *result)

    step = _BATCH // (basis.size * points.shape[1])
    parts = [batch(slice(start, start + step)) for start in range(0, max(len(centres), 1), step)]
    return jax.tree.map(lambda *x: x[0] if len(x) == 1 else namespace(x).concatenate(x), *parts)


def check_conditions(choice: ShapeChoice, basis: ResolvedBasis) -> None:
    """Warn of weights that rounding has ruined, and raise if there are none at all."""
    condition = known(choice.condition, 1.0)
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
