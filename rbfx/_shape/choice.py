"""From a rule to each stencil's ε: the proposal, then the guard."""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.kernels import AbstractKernel
from .._runtime.checks import first_rows
from .._runtime.tracing import amended, detached, known
from .._runtime.types import Selection, Stencil, Values
from .._stencil.chunks import map_stencils
from .._stencil.solvers import condition_number
from .._stencil.system import normalise
from .._stencil.tail import Tuning, system_for
from .band import BAND, Band, flat_slope, log_centre
from .guard import Batch, Trial, search, search_valley
from .rules import AbstractShape, HardyShape
from .stiffen import stiffen, with_ghosts

# The root-finder's tolerance on log(condition); rounding alone moves it by 1e-5 at 1e11.
_ROOT_TOLERANCE = 1e-3
# Above this condition the polynomials are undetermined to rounding, whatever ε is.
_SINGULAR = 1e24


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
        for name in ("in_band", "corrected", "backed_off"):
            share = int(np.sum(np.asarray(getattr(self, name))))
            lines.append(f"{name.replace('_', ' '):<11} {share} ({share / count:.1%})")
        return "\n".join(lines)


def shapes_of(choice: ShapeChoice, ghost: Values | None = None) -> Values | Tuning:
    """What solves the stencils again as they were chosen."""
    weight = choice.spline_weight
    return choice.epsilon if weight is None else Tuning(choice.epsilon, weight, ghost)


def epsilon_of(shape: Values | Tuning) -> Values:
    return shape.epsilon if isinstance(shape, Tuning) else shape


def _proposal(
    rule: AbstractShape, kernel: AbstractKernel, degree: int, stencil: Stencil
) -> Values | Tuning:
    return rule.tuning(stencil, kernel, degree) if kernel.has_shape else 1 / normalise(stencil)[2]


def _condition(
    kernel: AbstractKernel, degree: int, x: Stencil, shape: Array | Tuning, _: None
) -> Trial:
    system = system_for(x, kernel, degree, shape)
    return Trial(epsilon_of(shape), condition_number(system.matrix()))


def conditions_of(stencils: Values, kernel: AbstractKernel, degree: int) -> Batch:
    """The batch that measures these stencils' conditions."""
    return Batch(eqx.Partial(_condition, kernel, degree), stencils)


def within(condition: Values, band: Band) -> Values:
    return (condition >= band[0]) & (condition <= band[1])


def select(
    batch: Batch,
    rule: AbstractShape,
    kernel: AbstractKernel,
    degree: int,
    ghost: Values | None = None,
) -> tuple[ShapeChoice, Trial]:
    """Each stencil's ε and last solve. A stencil that lands in the band is solved just once."""
    count, size, dimension = batch.stencils.shape
    rule = rule.prepare(kernel, dimension, size, degree) if kernel.has_shape else HardyShape()
    band = rule.target if kernel.has_shape else BAND
    proposal = map_stencils(eqx.Partial(_proposal, rule, kernel, degree), batch.stencils, size=size)
    if size == 1:  # A single node has no length, and any ε gives the same constant.
        proposal = np.ones(count)
    seen = known(epsilon_of(proposal), 1.0)
    if (bad := ~(np.isfinite(seen) & (seen > 0))).any():
        raise ValueError(
            f"{type(rule).__name__} gave no positive, finite ε for stencils {first_rows(bad)}. "
            "Check that their nodes are distinct, or use another shape rule."
        )
    if isinstance(proposal, Tuning):
        tuning = with_ghosts(proposal, ghost, batch.stencils, degree)
        weight, trial, missed = tuning.spline_weight, batch.tried(tuning), np.zeros(count, bool)
        if rule.search != "none":
            missed = trial.condition > band[1]
            weight, trial = stiffen(batch, tuning, trial, band[1])
        flags = trial.condition <= band[1], missed, ~missed & (weight != tuning.spline_weight)
        return ShapeChoice(tuning.epsilon, trial.condition, *flags, weight), trial

    def safe(rows: Selection) -> Trial:
        """Where no ε reaches the band, Hardy's keeps the kernel block well conditioned."""
        hardy, part = eqx.Partial(_proposal, HardyShape(), kernel, 0), batch[rows]
        return part.tried(map_stencils(hardy, detached(part.stencils), size=size))

    trial, missed = batch.tried(proposal), np.ones(count, bool)
    if rule.search != "none":
        tolerance = math.log(band[1] / band[0]) / 4
        if rule.search == "centre":
            tolerance = min(tolerance, _ROOT_TOLERANCE)
        else:
            # Rounding moves a condition by about 1e-16 of its square, so the very edge is a miss.
            margin = min(1 + 1e-15 * band[1], (band[1] / band[0]) ** 0.1)
            missed = ~within(trial.condition, (band[0] * margin, band[1] / margin))
        slope = flat_slope(kernel, size, dimension)
        trial = search(batch, trial, missed, log_centre(band), tolerance, slope)
        lost = ~within(trial.condition, band) & (size > 1)
        trial = amended(trial, lost, safe)
        too_high = lost & (trial.condition > band[1]) & (trial.condition < _SINGULAR)
        trial = search_valley(batch, trial, too_high, log_centre(band))
    flags = within(trial.condition, band), missed & (rule.search == "guard"), np.zeros(count, bool)
    return ShapeChoice(trial.epsilon, trial.condition, *flags), trial
