"""Warnings of problems whose solution may be far off, though nothing fails."""

import traceback
import warnings
from pathlib import Path

import numpy as np

from ..._core.diffusion import Diffusion, conductivity_at
from ..._core.operators import (
    AbstractOperator,
)
from ..._geometry.nodes.diagnosis import inner_corners, open_rim
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import first_rows
from ..._runtime.tracing import known
from ..._runtime.types import Rows, Values
from ..facts import fact
from ..space import StrongSpace
from .components import Split
from .conditions import Assignment


def caution(message: str) -> None:
    """Warn, and name the user's line."""
    frames = [frame.filename for frame in reversed(traceback.extract_stack())]
    own = str(Path(__file__).parents[2])
    depth = next((k for k, name in enumerate(frames) if not name.startswith(own)), 0)
    warnings.warn(message, RuntimeWarning, stacklevel=depth + 1)


def leaking_corners(nodes: Nodes, assignment: Assignment) -> Rows:
    """The inner corners that have a flux condition, where collocation loses what flows past."""
    parents = assignment.roles.parents
    return np.intersect1d(fact(nodes, inner_corners), parents) if len(parents) else parents


def warn_of_open_rim(count: int, rows: Rows, outcome: str) -> None:
    if len(rows):
        listed = first_rows(np.isin(np.arange(count), rows))
        caution(
            f"{len(rows)} nodes on the rim (rows {listed}) are on no boundary, so they have no "
            f"condition, and {outcome}. Put them in an rbfx.Boundary, and give it a condition."
        )


def warn_of_collocation(nodes: Nodes, assignment: Assignment, remedy: str) -> None:
    """Say where collocation cannot be trusted on these nodes."""
    if len(corners := leaking_corners(nodes, assignment)):
        caution(
            "Collocation loses flux where a flux condition meets a re-entrant corner, as at "
            f"{nodes.points[corners[0]]}, and the solution may be far off everywhere. {remedy}"
        )
    if nodes.background is None:
        warn_of_open_rim(len(nodes.points), fact(nodes, open_rim), "the solution may mean nothing")


def warn_of_fixed_constraints(split: Split, mass: Values) -> None:
    """A wall that fixes the velocity leaves no condition to be set on the pressure."""
    pinned = np.all([assignment.roles.pinned for assignment in split.assignments], axis=0)
    if len(mass) > 1 and not known(mass, 1.0).all() and pinned.any():
        moving = tuple(np.flatnonzero(known(mass, 1.0)).tolist())
        caution(
            "A Dirichlet condition fixes every component, including one with no mass, such as a "
            "pressure. That is right only if you know its true value. To fix the velocity alone, "
            f"write rbfx.Dirichlet(value, components={moving})."
        )


def warn_of_jumps(operator: AbstractOperator, space: StrongSpace) -> None:
    """Halfway between two nodes a smooth k is near their mean, and one that jumps is not."""
    for differential in (term.differential for term in operator.terms()):
        if not (isinstance(differential, Diffusion) and callable(k := differential.k)):
            continue
        pairs = space.rows.indices[:, : 1 + 2 * space.nodes.dimension]
        ends = space.scaffold.points[np.where(pairs < space.scaffold.count, pairs, pairs[:, :1])]
        start, end = (x.reshape(-1, x.shape[2]) for x in np.broadcast_arrays(ends[:, :1], ends))
        a, b, half = (known(conductivity_at(k, x), 0.0) for x in (start, end, (start + end) / 2))
        step, size = np.abs(a - b), np.abs(a).max(axis=(1, 2), keepdims=True)
        jumps = (np.abs(half - (a + b) / 2) > 0.45 * step) & (step > 0.05 * size)
        if jumps.any():
            caution(
                f"`k` jumps near {start[np.argwhere(jumps)[0, 0]]}, and collocation cannot see "
                "that: the flux across it will be wrong. Use the weak form, on nodes with cells."
            )
