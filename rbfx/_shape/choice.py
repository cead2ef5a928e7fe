"""From a rule to each stencil's ε: the proposal, then the guard."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import first_rows, is_traced
from .._kernels import AbstractKernel
from .._stencil.chunks import map_stencils
from .._stencil.system import build_system, condition_number, normalise
from .band import BAND, Band, flat_slope, log_centre
from .guard import Evaluate, Trial, array_module, retried, search, search_valley
from .rules import AbstractShape, HardyShape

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
        corrected: Whether the guard changed the proposed ε.
        backed_off: Whether ε was raised for stability, taking the condition below the band.
    """

    epsilon: Float[Array | np.ndarray, " stencils"]
    condition: Float[Array | np.ndarray, " stencils"]
    in_band: Bool[Array | np.ndarray, " stencils"]
    corrected: Bool[Array | np.ndarray, " stencils"]
    backed_off: Bool[Array | np.ndarray, " stencils"]

    def summary(self) -> str:
        """A few lines on ε, the conditions and the corrections."""
        count = len(self.epsilon)
        if count == 0:
            return "stencils    0"
        lines = [f"stencils    {count}"]
        for name in ("epsilon", "condition"):
            low, median, high = np.sort(getattr(self, name))[[0, count // 2, -1]]
            lines.append(f"{name:<11} {low:.3g} to {high:.3g}, median {median:.3g}")
        for name in ("in_band", "corrected", "backed_off"):
            share = int(np.sum(np.asarray(getattr(self, name))))
            lines.append(f"{name.replace('_', ' '):<11} {share} ({share / count:.1%})")
        return "\n".join(lines)


def _proposal(shared: Any, stencil: Float[Array, "size dimension"]) -> Float[Array, ""]:
    rule, kernel, degree = shared
    if not kernel.has_shape:
        return 1 / normalise(stencil)[2]
    return rule.propose(stencil, kernel, degree)


def _condition(shared: Any, row: Any) -> Float[Array, ""]:
    (kernel, degree), (stencil, epsilon) = shared, row
    nodes, _, radius = normalise(stencil)
    return condition_number(build_system(kernel, nodes, epsilon * radius, degree))


def conditions_of(stencils: Any, kernel: AbstractKernel, degree: int) -> Evaluate:
    """The `Evaluate` that measures the condition and nothing else."""

    def evaluate(epsilon: Any, rows: Any) -> Trial:
        batch = stencils[rows], epsilon
        size = stencils.shape[1]
        return Trial(epsilon, map_stencils(_condition, (kernel, degree), batch, size), ())

    return evaluate


def within(condition: Any, band: Band) -> Any:
    """Whether each condition lies in the band."""
    return (condition >= band[0]) & (condition <= band[1])


def select(
    stencils: Any, rule: AbstractShape, kernel: AbstractKernel, degree: int, evaluate: Evaluate
) -> tuple[ShapeChoice, Trial]:
    """Each stencil's ε and last solve. A stencil that lands in the band is solved just once."""
    count, size, dimension = stencils.shape
    rule = rule.prepare(kernel, dimension, size, degree) if kernel.has_shape else HardyShape()
    band = rule.target if kernel.has_shape else BAND
    proposal = map_stencils(_proposal, (rule, kernel, degree), stencils, size)
    if size == 1:  # A single node has no length, and any ε gives the same constant.
        proposal = array_module(proposal).ones_like(proposal)
    if not is_traced(proposal) and (bad := ~(np.isfinite(proposal) & (proposal > 0))).any():
        raise ValueError(
            f"{type(rule).__name__} gave no positive, finite ε for stencils {first_rows(bad)}. "
            "Check that their nodes are distinct, or use another shape rule."
        )
    trial = evaluate(proposal, slice(None))
    xp = array_module(trial)
    nothing = missed = xp.zeros(count, bool)
    if rule.search != "none":
        # Rounding moves a condition by about 1e-16 of its square, so the very edge is a miss.
        margin = min(1 + 1e-15 * band[1], (band[1] / band[0]) ** 0.1)
        missed = ~within(trial.condition, (band[0] * margin, band[1] / margin))
        tolerance = math.log(band[1] / band[0]) / 4
        if rule.search == "centre":
            missed, tolerance = ~nothing, min(tolerance, _ROOT_TOLERANCE)
        slope = flat_slope(kernel, size, dimension)
        trial = search(trial, missed, evaluate, log_centre(band), tolerance, slope)
        lost = ~within(trial.condition, band) & (size > 1)
        trial = _made_safe(trial, lost, stencils, kernel, evaluate)
        too_high = lost & (trial.condition > band[1]) & (trial.condition < _SINGULAR)
        trial = search_valley(trial, too_high, evaluate, log_centre(band))
    corrected = missed if rule.search == "guard" else nothing
    in_band = within(trial.condition, band)
    return ShapeChoice(trial.epsilon, trial.condition, in_band, corrected, nothing), trial


def _made_safe(
    trial: Trial, lost: Any, stencils: Any, kernel: AbstractKernel, evaluate: Evaluate
) -> Trial:
    """Where no ε reaches the band, take Hardy's, which keeps the kernel block well conditioned."""
    shared, size = (HardyShape(), kernel, 0), stencils.shape[1]
    if is_traced(trial):
        epsilon = map_stencils(_proposal, shared, jax.lax.stop_gradient(stencils), size)
    elif lost.any():
        epsilon = np.zeros(len(lost))
        epsilon[lost] = map_stencils(_proposal, shared, stencils[lost], size)
    else:
        return trial
    return retried(trial, lost, epsilon, evaluate)
