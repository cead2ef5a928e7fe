"""What the equations leave free: the level of a component, or a turn of a whole part."""

import itertools

import numpy as np

from ..._runtime.tracing import namespace, scatter_add
from ..._runtime.types import Rows, Values
from ..solvers.deflation import BENDS, HELD, SHIFTS
from .blocks import times
from .equations import Galerkin
from .space import Groundwork

# A sum that is this small beside its terms is zero but for rounding.
_ROUNDING = 1e-11


def _leftovers(blocks: Values, dofs: Values, loose: np.ndarray, mode: np.ndarray) -> Values:
    """The rows of K·mode at the dofs that are not fixed, each over the sum of its terms' sizes."""
    xp, local = namespace(blocks), mode[:, dofs]
    sums, sizes = (
        xp.stack([scatter_add(dofs, part, loose.shape[1]) for part in product])
        for product in (times(blocks, local), times(xp.abs(blocks), np.abs(local)))
    )
    largest = sizes.max(axis=1, keepdims=True)
    return loose * sums / xp.where(sizes > 0, sizes + _ROUNDING * largest, 1.0)


def _loose(plan: Groundwork, width: int, fixed: Rows) -> np.ndarray:
    loose = np.ones((width, len(plan.twins)), bool)
    loose[fixed % width, plan.own[fixed // width]] = False
    return loose


def floating_kinds(
    plan: Groundwork, tangent: Galerkin, fixed: Rows, candidates: Rows
) -> list[Values]:
    """How each component floats: if a constant is a right null vector, or else a left one."""
    assert tangent.stiffness is not None
    blocks, width, xp = tangent.stiffness, tangent.components, namespace(tangent)
    kinds: list[Values] = [np.array(HELD)] * width
    loose = _loose(plan, width, fixed)
    for k in candidates:
        mode = np.eye(width)[k][:, None] * np.ones(loose.shape)
        right, left = (
            xp.abs(_leftovers(side, tangent.dofs, loose, mode)).max() <= _ROUNDING
            for side in (blocks, blocks.swapaxes(1, 2))
        )
        kinds[k] = xp.where(right, SHIFTS, xp.where(left, BENDS, HELD))
    return kinds


def free_turns(plan: Groundwork, width: int, fixed: Rows) -> list[np.ndarray]:
    """The rigid motions of the first components that hold a turn, and that no fixed value stops."""
    points = plan.elements.points
    dimension, x = points.shape[1], (points - points.mean(axis=0)).T / np.ptp(points)
    if not 1 < dimension <= width or (plan.twins != np.arange(len(points))).any():
        return []
    units, loose = np.eye(width)[:, :, None], _loose(plan, width, fixed)
    pairs = list(itertools.combinations(range(dimension), 2))
    turns = [units[i] * x[j] - units[j] * x[i] for i, j in pairs]
    modes = np.stack(turns + [units[i] + 0 * x[i] for i in range(dimension)])
    squares, mixes = np.linalg.eigh(modes[:, ~loose] @ modes[:, ~loose].T)
    free = (squares <= _ROUNDING * squares.max()) & (np.abs(mixes[: len(pairs)]).max(axis=0) > 1e-6)
    return list(np.tensordot(mixes.T[free], modes, 1))


def check_held(_: object, blocks: np.ndarray, dofs: np.ndarray, turns: list[np.ndarray]) -> None:
    """Raise if one of these turns meets no resistance."""
    for turn in turns:
        residual = np.abs(_leftovers(blocks, dofs, np.ones(turn.shape, bool), turn)).max()
        if residual <= _ROUNDING:
            raise ValueError(
                "Nothing holds the part: it can move as a rigid body, which leaves a relative "
                f"residual of {residual:.1e}, so its displacement is not determined. Clamp a "
                "boundary with rbfx.Dirichlet(0), or stop every shift and turn with planes of "
                "symmetry, as in rbfx.Dirichlet(0, components=0)."
            )
