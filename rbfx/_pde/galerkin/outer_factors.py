"""Factors s(x) outside the divergences of an operator that is evaluated point by point.

As in `linear_form`, the equation is divided by σ = Σ|s| over its second-order terms. With r = s/σ,
each of them is then ∇·(rF) − ∇r·F. So s may jump, but r may not: at a jump of r, the flux that is
continuous is not defined.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.equation import outer_ratios, outer_scale
from ..._core.operators import AbstractOperator
from ..._runtime.compiling import compiled, effort_for
from ..._runtime.recording import Recording
from ..._runtime.tracing import is_traced, namespace
from ..._runtime.types import Number, Points, Values
from ..._runtime.user_functions import at_points, record
from ..problem.coefficients import varies
from .elements import Elements

# σ stays above this fraction of its largest value, as in `linear_form`.
_FAINTEST = 1e-9
# A smaller relative jump of r moves the solution by no more than that.
_HARMLESS_JUMP = 1e-3
# The segments along which r changes most are halved so often, to tell a jump from a slope.
_SEGMENTS = 256
_HALVINGS = 24


class Scales(NamedTuple):
    """σ at the points of each quadrature and at the Lagrange points, and its lower bound."""

    straight: Float[Values, "_ _"]
    curved: Float[Values, "_ _"]
    boundary: Float[Values, "_ _"]
    lagrange: Float[Values, " lagrange"]
    floor: Number


def _at_all(function: Recording, points: Float[Values, "points _"]) -> Float[Array, " points"]:
    return jax.vmap(function)(points)


def read_scales(operator: AbstractOperator, elements: Elements) -> Scales | None:
    """None if no second-order term has a factor that is a function."""
    if not any(varies(term) for term in operator.terms() if term.differential.order == 2):
        return None
    parts = [elements.quadrature_points(quadrature) for quadrature in elements.quadratures]
    flat = [part.reshape(-1, elements.dimension) for part in parts]
    points = namespace(flat).concatenate([*flat, elements.points])
    function = record(lambda x: outer_scale(operator, x), points[0])
    total = compiled(_at_all, function, points, effort=effort_for(points))()
    total = total if is_traced(total) else np.asarray(total)
    xp = namespace(total)
    total = xp.where(xp.isfinite(total), total, 0.0)  # A factor may be singular on the boundary.
    floor = xp.asarray(xp.where(total.max() == 0, 1.0, _FAINTEST * total.max()))
    *scales, lagrange = xp.split(xp.maximum(total, floor), np.cumsum([len(part) for part in flat]))
    shaped = [scale.reshape(part.shape[:2]) for scale, part in zip(scales, parts, strict=True)]
    straight, curved, boundary = shaped
    return Scales(straight, curved, boundary, lagrange, floor)


def _between_cells(elements: Elements) -> tuple[Points, Points]:
    """The ends of segments that join the centres of the cells around each vertex."""
    cells = elements.mesh.cells
    centres = elements.mesh.points[cells].mean(axis=1)
    one_cell = np.zeros(len(elements.mesh.points), int)
    one_cell[cells] = np.arange(len(cells))[:, None]
    return np.repeat(centres, cells.shape[1], axis=0), centres[one_cell[cells].ravel()]


def check_ratios(
    operator: AbstractOperator,
    elements: Elements,
    floor: Number,
    times: Float[np.ndarray, " times"] | None,
) -> None:
    """Raise if any r jumps. A steady problem has no `times`."""

    def ratios(x: Array) -> Array:
        if times is None:
            return outer_ratios(operator, None, x, floor)
        return jax.vmap(lambda t: outer_ratios(operator, t, x, floor))(times).ravel()

    start, end = _between_cells(elements)
    function = record(ratios, start[0]).with_stand_ins()

    def read(points: Points) -> Float[np.ndarray, "points ratios"]:
        return np.asarray(at_points(function, "coefficient", points, None)).reshape(len(points), -1)

    sizes = np.abs(read(start)).max(axis=0) + 1e-300

    def change(start: Points, end: Points) -> Float[np.ndarray, " segments"]:
        at_start, at_end = np.split(read(np.concatenate([start, end])), 2)
        return (np.abs(at_end - at_start) / sizes).max(axis=1)

    for _ in range(_HALVINGS):
        changes = change(start, end)
        steepest = np.argsort(-changes)[:_SEGMENTS]
        steepest = steepest[changes[steepest] > _HARMLESS_JUMP]
        if not len(steepest):
            return
        middle = (start[steepest] + end[steepest]) / 2
        start = np.concatenate([start[steepest], middle])
        end = np.concatenate([middle, end[steepest]])
    raise ValueError(
        f"A factor outside a divergence jumps near {start[0]}, and dividing the equation by it "
        "does not remove the jump: it differs between the terms, changes sign, becomes 0, or is a "
        "function of time too. Put a conductivity inside the `flux` or the Diffusion, and a "
        "capacity in the `mass` of an Equation."
    )
