"""Ghost nodes: one outside each node that has a flux condition.

Such a node then carries two equations, the PDE and its condition, and its stencil is less
one-sided.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from .._geometry import Nodes
from .._stencil.neighbours import Neighbourhoods, build_tree, nearest
from .grading import GradedNeighbourhoods

# A ghost is crowded when another node is nearer than this share of its distance from its parent.
_CLEARANCE = 0.6
_RETREAT = 0.7
_RETREATS = 3
# A ghost's distance from its parent, in spacings.
_OFFSET = 0.7
# Twins are nearer to each other than this many spacings.
_TWIN = 0.3
# Round a re-entrant corner, a centre may lie in front of a wall. Past this sine of the angle, the
# wall's ghosts continue the wrong branch of the solution for it.
_AHEAD = 0.6


def group_facets(
    facets: Int[np.ndarray, " facets"], normals: Float[np.ndarray, "facets dimension"]
) -> tuple[
    Int[np.ndarray, " ghosts"],
    Int[np.ndarray, "ghosts sides"],
    Float[np.ndarray, "ghosts dimension"],
]:
    """The nodes with facets; the facets of each, padded with −1; and its mean normal."""
    order = np.argsort(facets, kind="stable")
    parents, starts, counts = np.unique(facets[order], return_index=True, return_counts=True)
    side = np.arange(counts.max(initial=1))
    listed = np.append(order, -1)
    sides = listed[np.where(side < counts[:, None], starts[:, None] + side, -1)]
    padded = np.concatenate([normals, np.zeros((1, normals.shape[1]))])
    # Opposite normals, as at the tip of a slit, would cancel: the first side speaks for them.
    sides[np.linalg.norm(padded[sides].sum(axis=1), axis=1) < 1e-3, 1:] = -1
    mean = padded[sides].sum(axis=1)
    return parents, sides, mean / np.linalg.norm(mean, axis=1, keepdims=True)


def _continue_grid(
    search: Neighbourhoods, parents: np.ndarray, normals: np.ndarray
) -> tuple[Float[np.ndarray, "ghosts dimension"], Float[np.ndarray, "ghosts dimension"]]:
    """Ghosts one cell beyond a grid: their coordinates, and their positions in grid steps."""
    steps = normals / np.abs(normals).max(axis=1, keepdims=True)
    gaps = np.empty_like(steps)
    for axis, column in enumerate(search.points.T):
        widths = np.diff(np.unique(column))
        place = search.positions[parents, axis].astype(int)
        gaps[:, axis] = widths[np.minimum(place, len(widths) - 1)]
    return search.points[parents] + steps * gaps, search.positions[parents] + steps


def _survey(
    search: Neighbourhoods, parents: np.ndarray, normals: np.ndarray
) -> tuple[Float[np.ndarray, " ghosts"], Int[np.ndarray, " nodes"]]:
    """The spacing at each parent, and each node's twin or −1.

    A twin lies just outside a node and yet is visible from it, as at the end of a thin slot.
    """
    points = search.points
    near = search.around(parents, min(2 * points.shape[1] + 1, len(points)))[:, 1:]
    offsets = points[near] - points[parents, None]
    lengths = np.linalg.norm(offsets, axis=2)
    outside = np.sum(offsets[:, 0] * normals, axis=1) > 0.3 * lengths[:, 0]
    paired = outside & (lengths[:, 0] < _TWIN * lengths[:, -1])
    twins = np.full(len(points), -1)
    twins[parents[paired]] = near[paired, 0]
    wanted = max(1, lengths.shape[1] - 1)
    return np.where(paired, lengths[:, -wanted:].mean(1), lengths[:, :wanted].mean(1)), twins


def _step_out(
    nodes: Nodes, parents: np.ndarray, normals: np.ndarray, distance: np.ndarray
) -> tuple[Float[np.ndarray, "ghosts dimension"], Bool[np.ndarray, " ghosts"]]:
    """Ghosts at this distance, or nearer where they are crowded; and which are clear."""
    ghosts, clear = normals, np.ones(len(parents), bool)
    for _ in range(_RETREATS + 1):
        distance = np.where(clear, distance, _RETREAT * distance)
        ghosts = nodes.points[parents] + distance[:, None] * normals
        everything = np.concatenate([nodes.points, ghosts])
        other = nearest(build_tree(everything), ghosts, 2)[:, 1]
        clear = np.linalg.norm(everything[other] - ghosts, axis=1) >= _CLEARANCE * distance
        if nodes.contains is not None:
            clear &= ~np.asarray(nodes.contains(ghosts))
        if clear.all():
            break
    return ghosts, clear


class GhostedNeighbourhoods(Neighbourhoods):
    """Stencils among the nodes and the ghosts, which follow them in `points`.

    A ghost may join a stencil that holds its parent. One that has landed across a slit, among nodes
    with other values, joins only its parent's own.
    """

    def __init__(
        self,
        nodes: Nodes,
        parents: Int[np.ndarray, " ghosts"],
        normals: Float[np.ndarray, "ghosts dimension"],
    ) -> None:
        real = self._real = GradedNeighbourhoods(np.asarray(nodes.points), nodes.visible)
        self._shared, self._normals = np.ones(len(parents), bool), normals
        self._twins = np.full(len(real.points), -1)
        self.on_grid = real.positions is not real.points
        if len(parents) == 0:
            ghosts = positions = normals
        elif not self.on_grid:
            spacing, self._twins = _survey(real, parents, normals)
            ghosts, self._shared = _step_out(nodes, parents, normals, _OFFSET * spacing)
            positions = ghosts
        else:
            ghosts, positions = _continue_grid(real, parents, normals)
        self.points = np.concatenate([real.points, ghosts])
        self.positions = np.concatenate([real.positions, positions])
        self._ghost_of = np.full(len(real.points), -1, np.int32)
        self._ghost_of[parents] = np.arange(len(parents))

    def _without_twins(self, centres: np.ndarray, size: int) -> Int[np.ndarray, "stencils size"]:
        """The nearest nodes, but only the nearer of two twins, which would make a growing mode."""
        stencils = self._real.around(centres, size)
        if self._twins.max() < 0:
            return stencils
        rows = np.flatnonzero((self._twins >= 0)[stencils].any(axis=1))
        wider = self._real.around(centres[rows], min(2 * size, len(self._twins)))
        second = np.tril(self._twins[wider][:, :, None] == wider[:, None, :]).any(axis=2)
        order = np.argsort(second, axis=1, kind="stable")[:, :size]
        stencils[rows] = np.take_along_axis(wider, order, axis=1)
        return stencils

    def around(
        self, centres: Int[np.ndarray, " stencils"], size: int
    ) -> Int[np.ndarray, "stencils size"]:
        """Each centre, its ghost, and then the nearest nodes and ghosts."""
        count = len(self._ghost_of)
        stencils = self._without_twins(centres, min(size, count))
        if len(self._shared) == 0:
            return stencils
        rows = np.flatnonzero((self._ghost_of >= 0)[stencils].any(axis=1))
        real, ghosts = stencils[rows], self._ghost_of[stencils[rows]]
        back = self.points[real[:, :1]] - self.points[real]
        behind = np.sum(back * self._normals[ghosts], axis=2) <= _AHEAD * np.linalg.norm(
            back, axis=2
        )
        usable = (ghosts >= 0) & behind
        usable[:, 1:] &= self._shared[ghosts[:, 1:]]
        # Spare places, which only a search wider than all the nodes has, repeat the centre.
        candidates = np.concatenate([real, np.where(usable, count + ghosts, real[:, :1])], axis=1)
        distance = np.linalg.norm(self.positions[candidates] - self.positions[real[:, :1]], axis=2)
        distance = np.round(distance / distance.max(axis=1, keepdims=True), 7)
        distance[:, real.shape[1]] = 0
        distance[:, real.shape[1] :][~usable] = np.inf
        order = np.argsort(distance, axis=1, kind="stable")[:, :size]
        stencils = np.pad(stencils, ((0, 0), (0, size - real.shape[1])), "edge")
        stencils[rows] = np.take_along_axis(candidates, order, axis=1)
        return stencils
