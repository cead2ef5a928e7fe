"""Ghost nodes: one outside each node that has a flux condition.

Such a node then carries two equations, the PDE and its condition, and its stencil is less
one-sided.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._geometry.nodes.nodes import Nodes
from ..._runtime.cache import read_only
from ..._runtime.types import Indices, Points, Rows
from ..._stencil.neighbours import nearest
from ..._stencil.selection import Neighbourhoods

# A ghost is crowded when another node is nearer than this share of its distance from its parent.
# That distance is then multiplied by _RETREAT, up to _RETREATS times.
_CLEARANCE, _RETREAT, _RETREATS = 0.6, 0.7, 3
# A ghost's distance from its parent, in spacings.
_OFFSET = 0.7


def group_facets(facets: Rows, normals: Points) -> tuple[Rows, np.ndarray, Points]:
    """The nodes with facets; the facets of each, padded with −1; and its mean normal."""
    order = np.argsort(facets, kind="stable")
    parents, starts, counts = np.unique(facets[order], return_index=True, return_counts=True)
    side = np.arange(counts.max(initial=1))
    listed = np.append(order, -1)
    sides = listed[np.where(side < counts[:, None], starts[:, None] + side, -1)]
    padded = np.concatenate([normals, np.zeros((1, normals.shape[1]))])
    # Opposite normals, as at the tip of a slit, would cancel, so only the first is used.
    sides[np.linalg.norm(padded[sides].sum(axis=1), axis=1) < 1e-3, 1:] = -1
    mean = padded[sides].sum(axis=1)
    return parents, sides, mean / np.linalg.norm(mean, axis=1, keepdims=True)


def _continue_grid(
    picker: Neighbourhoods, parents: np.ndarray, normals: np.ndarray
) -> tuple[Points, Points]:
    """Ghosts one cell beyond a grid: their coordinates, and their positions in grid steps."""
    steps = normals / np.abs(normals).max(axis=1, keepdims=True)
    gaps = np.empty_like(steps)
    for axis, column in enumerate(picker.points.T):
        widths = np.diff(np.unique(column))
        place = picker.metric.positions[parents, axis].astype(int)
        gaps[:, axis] = widths[np.minimum(place, len(widths) - 1)]
    return picker.points[parents] + steps * gaps, picker.metric.positions[parents] + steps


def _spacing(picker: Neighbourhoods, parents: np.ndarray) -> Float[np.ndarray, " ghosts"]:
    """The mean distance from each parent to its nearest nodes."""
    points = picker.points
    near = picker.around(parents, min(2 * points.shape[1] + 1, len(points)))[:, 1:]
    lengths = np.linalg.norm(points[near] - points[parents, None], axis=2)
    return lengths[:, : max(1, lengths.shape[1] - 1)].mean(1)


def _step_out(
    nodes: Nodes, parents: np.ndarray, normals: np.ndarray, distance: np.ndarray
) -> tuple[Points, Bool[np.ndarray, " ghosts"]]:
    """Ghosts at this distance, or nearer where they are crowded; and which are clear."""
    ghosts, clear = normals, np.ones(len(parents), bool)
    for _ in range(_RETREATS + 1):
        distance = np.where(clear, distance, _RETREAT * distance)
        ghosts = nodes.points[parents] + distance[:, None] * normals
        everything = np.concatenate([nodes.points, ghosts])
        other = nearest(everything, ghosts, 2)[:, 1]
        clear = np.linalg.norm(everything[other] - ghosts, axis=1) >= _CLEARANCE * distance
        if nodes.contains is not None:
            clear &= ~np.asarray(nodes.contains(ghosts))
        if clear.all():
            break
    return ghosts, clear


@dataclasses.dataclass(frozen=True, eq=False)
class Ghosts:
    """Where the ghosts are. They are numbered after the nodes.

    Attributes:
        points, positions: The nodes and then the ghosts, in space and in the metric's terms.
        shared: False for a ghost that has landed across a slit, among nodes with other values. It
            joins only its parent's stencil; the others may join any that holds their parent.
        ghost_of: The number of each node's ghost, counted from 0, or −1.
    """

    points: Points
    positions: Points
    shared: Bool[np.ndarray, " ghosts"]
    ghost_of: Int[np.ndarray, " nodes"]

    def join(self, stencils: np.ndarray, size: int) -> Indices:
        """Stencils of nodes, with ghosts let in: each centre, its ghost, and then the nearest."""
        if len(self.shared) == 0:
            return stencils
        rows = np.flatnonzero((self.ghost_of >= 0)[stencils].any(axis=1))
        real, ghosts = stencils[rows], self.ghost_of[stencils[rows]]
        usable = ghosts >= 0
        usable[:, 1:] &= self.shared[ghosts[:, 1:]]
        # Spare places, which only a search wider than all the nodes has, repeat the centre.
        candidates = np.hstack([real, np.where(usable, len(self.ghost_of) + ghosts, real[:, :1])])
        distance = np.linalg.norm(self.positions[candidates] - self.positions[real[:, :1]], axis=2)
        distance = np.round(distance / distance.max(axis=1, keepdims=True), 7)
        distance[:, real.shape[1]] = 0
        distance[:, real.shape[1] :][~usable] = np.inf
        order = np.argsort(distance, axis=1, kind="stable")[:, :size]
        stencils = np.pad(stencils, ((0, 0), (0, size - real.shape[1])), "edge")
        stencils[rows] = np.take_along_axis(candidates, order, axis=1)
        return stencils


def place_ghosts(
    nodes: Nodes, picker: Neighbourhoods, parents: Int[np.ndarray, " ghosts"], normals: Points
) -> Ghosts:
    """One ghost for each parent, along its normal."""
    shared, ghost_of = np.ones(len(parents), bool), np.full(len(picker.points), -1)
    ghost_of[parents] = np.arange(len(parents))
    if len(parents) == 0:
        points = positions = normals
    elif picker.metric.on_grid:
        points, positions = _continue_grid(picker, parents, normals)
    else:
        points, shared = _step_out(nodes, parents, normals, _OFFSET * _spacing(picker, parents))
        positions = points
    points = np.vstack([picker.points, points])
    positions = np.vstack([picker.metric.positions, positions])
    return Ghosts(*read_only((points, positions, shared, ghost_of)))
