"""From a rule to each stencil's ε: the proposal, the guard, and the back-off."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._core.kernels import AbstractKernel
from .._runtime.checks import check_known, first_rows
from .._runtime.tracing import amended, detached, known
from .._runtime.types import Selection, Stencil, Values
from .._stencil.blend import BlendParameters, ShapeParameters, epsilon_of
from .._stencil.chunks import map_stencils
from .._stencil.system import normalise
from .backoff import SolvedBlends, raise_epsilon, raise_spline_weight, with_ghosts
from .band import Band, flat_slope, log_centre, log_half_width, within
from .batch import LocalSolution, StencilBatch
from .guard import search
from .rules import AbstractShape, HardyShape
from .valley import search_valley

# The tolerance on log κ of a search for the band's centre. Rounding alone moves it by 1e-5 at 1e11.
_CENTRE_TOLERANCE = 1e-3


class ShapeChoice(eqx.Module):
    """The ε of each stencil, and how it came about.

    Attributes:
        epsilon: ε, in units of 1 / length.
        condition: ‖B‖_F ‖B⁻¹‖_F at that ε.
        in_band: Whether the condition lies in the band.
        corrected: Whether the guard changed the proposal, for its condition.
        backed_off: Whether ε, or a blend's weight, was raised for stability.
        spline_weight: Each stencil's `weight` of a `SplineBlend`, if a network chose it.
    """

    epsilon: Float[Values, " stencils"]
    condition: Float[Values, " stencils"]
    in_band: Bool[Values, " stencils"]
    corrected: Bool[Values, " stencils"]
    backed_off: Bool[Values, " stencils"]
    spline_weight: Float[Values, " stencils"] | None = None

    @staticmethod
    def of_no_stencils() -> "ShapeChoice":
        """For a method that has no ε."""
        numbers = np.zeros(0)
        flags = np.zeros(0, bool)
        return ShapeChoice(numbers, numbers, flags, flags, flags)

    def summary(self) -> str:
        """A few lines on ε, the conditions and the corrections."""
        count = len(self.epsilon)
        if count == 0:
            return "stencils    0"
        lines = [f"stencils    {count}"]
        ranges = {
            "epsilon": self.epsilon,
            "spline": self.spline_weight,
            "condition": self.condition,
        }
        for name, values in ranges.items():
            if values is not None:
                low, median, high = np.sort(values)[[0, count // 2, -1]]
                lines.append(f"{name:<11} {low:.3g} to {high:.3g}, median {median:.3g}")
        flags = {
            "in band": self.in_band,
            "corrected": self.corrected,
            "backed off": self.backed_off,
        }
        for name, flag in flags.items():
            number = np.count_nonzero(np.asarray(flag))
            lines.append(f"{name:<11} {number} ({number / count:.1%})")
        return "\n".join(lines)


def centre_has_ghost(ghosts: Bool[np.ndarray, "stencils size"]) -> Bool[np.ndarray, " stencils"]:
    """Which centres have a ghost of their own, which is then their stencil's second node."""
    return ghosts[:, min(1, ghosts.shape[1] - 1)]


def chosen_parameters(
    choice: ShapeChoice, has_ghost: Bool[Values, " stencils"] | None = None
) -> ShapeParameters:
    """What solves the stencils again as they were chosen."""
    if choice.spline_weight is None:
        return choice.epsilon
    return BlendParameters(choice.epsilon, choice.spline_weight, ghost=has_ghost)


def _propose_one(
    rule: AbstractShape, kernel: AbstractKernel, degree: int, stencil: Stencil
) -> ShapeParameters:
    if not kernel.has_shape:
        return 1 / normalise(stencil).radius  # It only keeps A's entries near 1.
    return rule.tuning(stencil, kernel, degree)


def _propose(
    stencils: Float[Values, "stencils size dimension"],
    rule: AbstractShape,
    kernel: AbstractKernel,
    degree: int,
) -> ShapeParameters:
    count, size, _ = stencils.shape
    if size == 1:  # A single node has no length, and any ε gives the same constant.
        return np.ones(count)
    return map_stencils(eqx.Partial(_propose_one, rule, kernel, degree), stencils, size=size)


def _check_proposal(proposal: ShapeParameters, rule: AbstractShape) -> None:
    epsilon = known(epsilon_of(proposal), 1.0)
    bad = ~(np.isfinite(epsilon) & (epsilon > 0))
    if bad.any():
        raise ValueError(
            f"{type(rule).__name__} gave no positive, finite ε for stencils {first_rows(bad)}. "
            "Check that their nodes are distinct, or use another shape rule."
        )


def _misses(condition: Float[Values, " stencils"], band: Band) -> Bool[Values, " stencils"]:
    """Which conditions are outside the band, or so near its edge that rounding could tip them."""
    low, high = band
    # The relative error of a computed κ is about 1e-16 κ.
    margin = min(1 + 1e-15 * high, (high / low) ** 0.1)
    return ~within(condition, (low * margin, high / margin))


def _search_band(
    batch: StencilBatch,
    start: LocalSolution,
    mask: Bool[Values, " stencils"],
    kernel: AbstractKernel,
    band: Band,
    tolerance: float,
) -> LocalSolution:
    """Bring the masked stencils' log κ to within `tolerance` of the band's centre.

    Where that ends outside the band, Hardy's ε is taken, which keeps the block A well conditioned.
    If κ is still too high there, smaller ε are scanned.
    """
    _, size, dimension = batch.stencils.shape
    slope = flat_slope(kernel, size, dimension)
    found = search(
        batch, start, mask, log_target=log_centre(band), tolerance=tolerance, slope=slope
    )

    def with_hardy(rows: Selection) -> LocalSolution:
        part = batch[rows]
        return part.solve(_propose(detached(part.stencils), HardyShape(), kernel, degree=0))

    is_lost = ~within(found.condition, band)
    safe = amended(found, is_lost, with_hardy)
    return search_valley(batch, safe, is_lost & (safe.condition > band[1]), log_centre(band))


def _settle_epsilon(
    batch: StencilBatch,
    proposal: Float[Values, " stencils"],
    rule: AbstractShape,
    kernel: AbstractKernel,
    ghosts: Bool[np.ndarray, "stencils size"] | None,
) -> tuple[ShapeChoice, LocalSolution]:
    """The guard and the back-off, for a bare ε."""
    count, size, dimension = batch.stencils.shape
    band = rule.target
    solution = batch.solve(proposal)

    corrected = np.zeros(count, bool)
    inner_half = log_half_width(band) / 2
    if rule.search == "guard":
        corrected = _misses(solution.condition, band)
        solution = _search_band(batch, solution, corrected, kernel, band, inner_half)
    elif rule.search == "centre":
        tolerance = min(inner_half, _CENTRE_TOLERANCE)
        solution = _search_band(batch, solution, np.ones(count, bool), kernel, band, tolerance)

    backed_off = np.zeros(count, bool)
    if solution.laplacian is not None:
        holds_ghost = np.zeros(count, bool) if ghosts is None else ghosts.max(axis=1)
        guarded_epsilon = solution.epsilon
        solution = raise_epsilon(batch, solution, holds_ghost, flat_slope(kernel, size, dimension))
        backed_off = solution.epsilon != guarded_epsilon

    choice = ShapeChoice(
        epsilon=solution.epsilon,
        condition=solution.condition,
        in_band=within(solution.condition, band),
        corrected=corrected,
        backed_off=backed_off,
    )
    return choice, solution


def _settle_blend(
    batch: StencilBatch,
    proposal: BlendParameters,
    rule: AbstractShape,
    degree: int,
    ghosts: Bool[np.ndarray, "stencils size"] | None,
) -> tuple[ShapeChoice, LocalSolution]:
    """The guard and the back-off, for a blend's two parameters. Only the band's top counts."""
    _, top = rule.target
    if ghosts is not None:
        proposal = with_ghosts(proposal, centre_has_ghost(ghosts), batch.stencils, degree)
    blends = SolvedBlends(proposal, batch.solve(proposal))

    corrected = np.zeros(len(batch.stencils), bool)
    if rule.search != "none":
        corrected = blends.solution.condition > top
        blends = raise_spline_weight(batch, blends, top)

    weight = blends.parameters.spline_weight
    choice = ShapeChoice(
        epsilon=proposal.epsilon,
        condition=blends.solution.condition,
        in_band=blends.solution.condition <= top,
        corrected=corrected,
        backed_off=~corrected & (weight != proposal.spline_weight),
        spline_weight=weight,
    )
    return choice, blends.solution


def apply_rule(
    batch: StencilBatch,
    rule: AbstractShape,
    kernel: AbstractKernel,
    degree: int,
    ghosts: Bool[np.ndarray, "stencils size"] | None = None,
) -> tuple[ShapeChoice, LocalSolution]:
    """Each stencil's ε, and its solution with that ε. `ghosts` marks the nodes that are ghosts.

    The back-off runs only if the batch's solver reports the Laplacian.
    """
    _, size, dimension = batch.stencils.shape
    # A kernel with no ε ignores its rule. Any that makes no search can stand in.
    rule = rule.prepare(kernel, dimension, size, degree) if kernel.has_shape else HardyShape()
    check_known(rule.search, ["none", "guard", "centre"], "search")
    proposal = _propose(batch.stencils, rule, kernel, degree)
    _check_proposal(proposal, rule)
    if isinstance(proposal, BlendParameters):
        return _settle_blend(batch, proposal, rule, degree, ghosts)
    return _settle_epsilon(batch, proposal, rule, kernel, ghosts)
