"""Ghost nodes: one outside each node that has a natural condition, which is its *parent*.

The parent then carries two equations, the PDE and its condition, and its stencil is less one-sided.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._geometry.nodes.nodes import Nodes
from ..._runtime.cache import read_only
from ..._runtime.types import Indices, Rows
from ..._stencil.neighbours import nearest
from ..._stencil.selection import Neighbourhoods

# A ghost's distance from its parent, in spacings.
_OFFSET = 0.7
# A ghost is crowded when another point is nearer than this fraction of that distance.
_CLEARANCE = 0.6
# A crowded ghost's distance is multiplied by this, in each of at most so many retreats.
_RETREAT = 0.7
_RETREATS = 3


class _Placement(NamedTuple):
    """The ghosts in space and in the metric's terms, and which lie clear of the domain."""

    points: Float[np.ndarray, "ghosts dimension"]
    positions: Float[np.ndarray, "ghosts dimension"]
    is_clear: Bool[np.ndarray, " ghosts"]


def _continue_grid(
    neighbourhoods: Neighbourhoods, parents: Rows, normals: Float[np.ndarray, "ghosts dimension"]
) -> _Placement:
    """Ghosts one cell beyond a grid, whose metric counts grid steps."""
    steps = normals / np.abs(normals).max(axis=1, keepdims=True)
    positions = neighbourhoods.metric.positions[parents]
    cell_sizes = np.empty_like(steps)
    for axis, coordinates in enumerate(neighbourhoods.points.T):
        widths = np.diff(np.unique(coordinates))
        cell_sizes[:, axis] = widths[np.minimum(positions[:, axis].astype(int), len(widths) - 1)]
    points = neighbourhoods.points[parents] + steps * cell_sizes
    return _Placement(points, positions + steps, np.ones(len(parents), bool))


def _spacing(neighbourhoods: Neighbourhoods, parents: Rows) -> Float[np.ndarray, " ghosts"]:
    """The mean distance to the 2d − 1 nearest nodes, as many as border a node on a grid's face."""
    points = neighbourhoods.points
    near = neighbourhoods.around(parents, min(2 * points.shape[1] + 1, len(points)))[:, 1:]
    distances = np.linalg.norm(points[near] - points[parents, None], axis=2)
    return distances[:, : max(1, near.shape[1] - 1)].mean(axis=1)


def _step_outward(
    nodes: Nodes,
    parents: Rows,
    normals: Float[np.ndarray, "ghosts dimension"],
    distances: Float[np.ndarray, " ghosts"],
) -> _Placement:
    """Ghosts at these distances, or nearer where they are crowded or inside the domain."""
    retreats = 0
    while True:
        ghosts = nodes.points[parents] + distances[:, None] * normals
        everything = np.concatenate([nodes.points, ghosts])
        neighbours = everything[nearest(everything, ghosts, 2)[:, 1]]
        is_clear = np.linalg.norm(neighbours - ghosts, axis=1) >= _CLEARANCE * distances
        if nodes.contains is not None:
            is_clear &= ~np.asarray(nodes.contains(ghosts))
        if is_clear.all() or retreats == _RETREATS:
            return _Placement(ghosts, ghosts, is_clear)
        distances = np.where(is_clear, distances, _RETREAT * distances)
        retreats += 1


@dataclasses.dataclass(frozen=True, eq=False)
class GhostedNodes:
    """The dofs of collocation: the nodes, and then the ghosts.

    Attributes:
        neighbourhoods: Picks stencils among the nodes alone.
        points, positions: The dofs in space, and in the metric's terms.
        is_clear: False for a ghost that has landed across a slit, among nodes with other values.
            It joins only its parent's stencil. The others may join any that has their parent.
        ghost_of: The number of each node's ghost, counted from 0, or −1.
    """

    neighbourhoods: Neighbourhoods
    parents: Int[np.ndarray, " ghosts"]
    points: Float[np.ndarray, "dofs dimension"]
    positions: Float[np.ndarray, "dofs dimension"]
    is_clear: Bool[np.ndarray, " ghosts"]
    ghost_of: Int[np.ndarray, " nodes"]

    @property
    def node_count(self) -> int:
        return len(self.ghost_of)

    @property
    def first_ghost(self) -> int | None:
        """The dof of the first ghost, if there is one."""
        return self.node_count if len(self.parents) else None

    @property
    def offsets(self) -> Float[np.ndarray, "ghosts dimension"]:
        """From each parent to its ghost."""
        return self.points[self.node_count :] - self.points[self.parents]

    def unknowns(self, dirichlet_nodes: Rows) -> Rows:
        """The other nodes, and then the ghosts."""
        return np.delete(np.arange(len(self.points)), dirichlet_nodes)

    def around(self, centres: Int[np.ndarray, " stencils"], size: int) -> Indices:
        """The stencils: each centre, its ghost, and then the nearest nodes and ghosts."""
        stencils = self.neighbourhoods.around(centres, size)
        if len(self.parents) == 0:
            return stencils
        rows = np.flatnonzero((self.ghost_of >= 0)[stencils].any(axis=1))
        with_ghosts = self._with_ghosts(stencils[rows], size)
        stencils = np.pad(stencils, ((0, 0), (0, size - stencils.shape[1])), "edge")
        stencils[rows] = with_ghosts
        return stencils

    def _with_ghosts(self, stencils: Int[np.ndarray, "rows _"], size: int) -> Indices:
        """The nearest among the nodes of each stencil and their ghosts."""
        width = stencils.shape[1]
        centres = stencils[:, :1]
        ghosts = self.ghost_of[stencils]
        is_usable = ghosts >= 0
        is_usable[:, 1:] &= self.is_clear[ghosts[:, 1:]]
        # Spare places, which only a search wider than all the nodes has, repeat the centre.
        candidates = np.hstack([stencils, np.where(is_usable, self.node_count + ghosts, centres)])
        distances = np.linalg.norm(self.positions[candidates] - self.positions[centres], axis=2)
        # Rounding must not break a tie, or symmetric nodes would get different stencils.
        distances = np.round(distances / distances.max(axis=1, keepdims=True), 7)
        distances[:, width] = 0  # The centre's own ghost.
        distances[:, width:][~is_usable] = np.inf
        order = np.argsort(distances, axis=1, kind="stable")[:, :size]
        return np.take_along_axis(candidates, order, axis=1)


def place_ghosts(
    nodes: Nodes,
    neighbourhoods: Neighbourhoods,
    parents: Int[np.ndarray, " ghosts"],
    normals: Float[np.ndarray, "ghosts dimension"],
) -> GhostedNodes:
    """One ghost for each parent, along its normal."""
    if len(parents) == 0:
        placed = _Placement(normals, normals, np.ones(0, bool))
    elif neighbourhoods.metric.on_grid:
        placed = _continue_grid(neighbourhoods, parents, normals)
    else:
        distances = _OFFSET * _spacing(neighbourhoods, parents)
        placed = _step_outward(nodes, parents, normals, distances)
    ghost_of = np.full(len(nodes.points), -1)
    ghost_of[parents] = np.arange(len(parents))
    return GhostedNodes(
        neighbourhoods=neighbourhoods,
        parents=read_only(parents),
        points=read_only(np.vstack([neighbourhoods.points, placed.points])),
        positions=read_only(np.vstack([neighbourhoods.metric.positions, placed.positions])),
        is_clear=read_only(placed.is_clear),
        ghost_of=read_only(ghost_of),
    )
