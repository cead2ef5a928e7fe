"""The back-off: a less flat kernel for the stencils whose weights could make a mode grow.

The band bounds rounding, but a flat kernel can still give large weights of alternating sign.
Whatever the operator, a stencil is judged by its Laplacian w at the centre, through the ratio of
the centre's weight w₀ to ‖w‖₁. That is −1/2 for the five-point formula, and near 0 or positive for
an unstable one. Stencils that have a ghost (for the blend, at their centre) always back off, which
keeps the flux conditions regular.

                   Any kernel                     `SplineBlend()`
    What rises     ε                              the spline's weight
    At a ghost     κ ≤ 1e6                        spline ratio ≥ 0.02
    Unstable if    w₀ > −0.1 ‖w‖₁                 ‖w‖₁ > 1.4 √n |w₀|

The blend's w has had the correction of _stencil/dominance.py. The constants are empirical, and
scripts/benchmarks/stabilisers.py measures what each part is worth.
"""

import functools
import math
from typing import NamedTuple

from jaxtyping import Bool, Float

from .._runtime.tracing import amended, detached, namespace, take
from .._runtime.types import Selection, Values
from .._stencil.blend import BlendParameters, blend_parameters
from .._stencil.system import normalise
from .batch import LaplacianSize, LocalSolution, StencilBatch
from .guard import search

# ε is not raised once κ is this low.
_STABLE_CONDITION = 1e6
_LEAST_DOMINANCE = 0.1
_EPSILON_STEPS = 3
# Each step lowers log κ by about this: a factor of 400.
_LOG_STEP = 6.0
# A one-sided stencil is never dominant. It may keep a ‖w‖₁ this many times the last step's.
_ONE_SIDED_NORM = 1.5

_GHOST_SPLINE_RATIO = 0.02
_LARGEST_NORM = 1.4
_SPLINE_STEPS = 2
# The range of the factor on the spline's weight in one step.
_LEAST_FACTOR = 10.0
_LARGEST_FACTOR = 1e4
# A step is kept if it lowers ‖w‖₁ this many times. Otherwise the nodes are to blame.
_LEAST_GAIN = 1.7


def _laplacian(solution: LocalSolution) -> LaplacianSize:
    assert solution.laplacian is not None
    return solution.laplacian


def _lacks_dominance(solution: LocalSolution) -> Bool[Values, " stencils"]:
    w = _laplacian(solution)
    return w.centre > -_LEAST_DOMINANCE * w.norm


def _step_epsilon_up(batch: StencilBatch, start: LocalSolution, slope: float) -> LocalSolution:
    """The first step that is dominant; failing that, the first with a ‖w‖₁ near the last one's."""
    last = start
    steps = [start]
    for _ in range(_EPSILON_STEPS):
        rising = _lacks_dominance(last) & (last.condition > _STABLE_CONDITION)
        last = batch.solve_again(last, rising, last.epsilon * math.exp(_LOG_STEP / slope))
        steps.append(last)

    xp = namespace(last)
    one_sided = _lacks_dominance(last)
    allowed_norm = _ONE_SIDED_NORM * _laplacian(last).norm
    epsilon = last.epsilon
    for step in reversed(steps):
        suffices = one_sided & (_laplacian(step).norm <= allowed_norm)
        epsilon = xp.where(suffices, step.epsilon, epsilon)
    return batch.solve_again(last, epsilon != last.epsilon, epsilon)


def raise_epsilon(
    batch: StencilBatch, start: LocalSolution, holds_ghost: Bool[Values, " stencils"], slope: float
) -> LocalSolution:
    """The back-off of any kernel. `slope` estimates −d log κ / d log ε."""
    too_flat = holds_ghost & (start.condition > _STABLE_CONDITION)

    def back_off(rows: Selection) -> LocalSolution:
        part = batch[rows]
        solution = search(
            part,
            take(start, rows),
            too_flat[rows],
            log_target=math.log(_STABLE_CONDITION),
            tolerance=1.0,
            slope=slope,
        )
        return _step_epsilon_up(part, solution, slope)

    return amended(start, too_flat | _lacks_dominance(start), back_off)


class SolvedBlends(NamedTuple):
    """Each stencil's parameters, and its solution with them."""

    parameters: BlendParameters
    solution: LocalSolution


def with_ghosts(
    proposal: BlendParameters,
    has_ghost: Bool[Values, " stencils"],
    stencils: Float[Values, "stencils size dimension"],
    degree: int,
) -> BlendParameters:
    """The parameters, with the centres that have a ghost marked, and given enough of the spline."""
    radius = normalise(stencils).radius
    least_ratio = namespace(has_ghost).where(has_ghost, _GHOST_SPLINE_RATIO, 0.0)
    least = blend_parameters(radius, degree, 2 * radius * proposal.epsilon, least_ratio)
    weight = namespace(proposal, least).maximum(proposal.spline_weight, least.spline_weight)
    return BlendParameters(epsilon=proposal.epsilon, spline_weight=weight, ghost=has_ghost)


def _needs_spline(solution: LocalSolution, top: float, size: int) -> Bool[Values, " stencils"]:
    above_band = solution.condition > top
    w = solution.laplacian
    if w is None:
        return above_band
    return above_band | (w.norm > _LARGEST_NORM * size**0.5 * abs(w.centre))


def _step_spline_up(batch: StencilBatch, old: SolvedBlends, top: float, steps: int) -> SolvedBlends:
    """One step for all of these stencils, and further ones for those that gained and need more."""
    # κ is about inversely proportional to the spline's weight, and this aims at a tenth of the top.
    factor = (10 * detached(old.solution.condition) / top).clip(_LEAST_FACTOR, _LARGEST_FACTOR)
    parameters = old.parameters._replace(spline_weight=old.parameters.spline_weight * factor)
    new = SolvedBlends(parameters, batch.solve(parameters))

    accepted = old.solution.condition > top
    if old.solution.laplacian is not None:
        gained = _LEAST_GAIN * _laplacian(new.solution).norm < old.solution.laplacian.norm
        accepted = accepted | gained
    kept = amended(old, accepted, functools.partial(take, new))
    if steps == 1:
        return kept

    def go_on(rows: Selection) -> SolvedBlends:
        return _step_spline_up(batch[rows], take(kept, rows), top, steps - 1)

    return amended(kept, accepted & _needs_spline(new.solution, top, batch.size), go_on)


def raise_spline_weight(batch: StencilBatch, start: SolvedBlends, top: float) -> SolvedBlends:
    """The blend's guard and back-off: more spline where κ > `top` or the weights are unstable.

    It overwrites the arrays of `start.solution`, which spares a copy of all the weights.
    """
    weight = start.parameters.spline_weight.copy()
    start = start._replace(parameters=start.parameters._replace(spline_weight=weight))

    def back_off(rows: Selection) -> SolvedBlends:
        return _step_spline_up(batch[rows], take(start, rows), top, _SPLINE_STEPS)

    return amended(start, _needs_spline(start.solution, top, batch.size), back_off, in_place=True)
