"""The next mesh, from the indicators η on this one.

Each vertex asks for the size h·(τ/η)^(1/p), at which its η would fall to the target τ. The rate p
is the elements' order, or the lower one that the vertex showed when it was last refined. Cells are
bisected down to the least size that their vertices ask for. A new vertex asks for about the mean of
its edge's ends, so the mesh is graded geometrically towards a singular corner.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._geometry.edges import edges_of
from ..._geometry.mesh.mesh import Mesh
from ..._geometry.nodes.period import PeriodicBox
from ..._geometry.vectors import norm
from ..._runtime.types import Lengths, Mask
from ..adaptation.subdivision import halved_edges, split_edges

AtCells = Float[np.ndarray, " cells"]
AtVertices = Float[np.ndarray, " vertices"]

# The rate at the tip of a crack.
_SLOWEST_RATE = 0.5
# No cell is made much smaller than this share of the first one in its place.
_FINEST = 2.0**-30
# Cells within this factor of that size surround a point at which u is infinite or jumps. Their
# errors do not count, and those of the finest have faded where the others begin.
_UNCOUNTED = 2.0**10
# A layer that is not yet resolved looks singular. So one round adds at most this many times the
# vertices, and so many more.
_GROWTH = 4
_ADDED = 1000


class History(NamedTuple):
    """What the earlier rounds found at each vertex. It is NaN where they found nothing.

    Attributes:
        finest: The least size that it may ask for.
    """

    finest: AtVertices
    sizes: AtVertices
    indicators: AtVertices
    rates: AtVertices


def cell_sizes(mesh: Mesh) -> Lengths:
    """The longest edge of each."""
    ends = mesh.points[edges_of(mesh.cells)]
    return norm(ends[:, :, 1] - ends[:, :, 0]).max(axis=1)


def _geometric_means(mesh: Mesh, values: AtCells) -> AtVertices:
    """Over the cells at each vertex."""
    vertices = mesh.cells.ravel()
    logarithms = np.repeat(np.log(values + 1e-300), mesh.cells.shape[1])
    return np.exp(np.bincount(vertices, logarithms) / np.bincount(vertices))


def _at_vertices(mesh: Mesh, indicators: AtCells) -> AtVertices:
    """Each cell's η goes to its worst vertex, and the others take the least η of their cells.

    So a singular vertex answers for its own cells, and its neighbours do not.
    """
    means = _geometric_means(mesh, indicators)
    worst = np.take_along_axis(mesh.cells, means[mesh.cells].argmax(axis=1)[:, None], axis=1)
    found = np.full(len(mesh.points), np.inf)
    np.minimum.at(found, mesh.cells, indicators[:, None] + 1e-300)
    np.maximum.at(found, worst[:, 0], indicators)
    return found


def first_history(mesh: Mesh, corners: Mask) -> History:
    """Until they show their own rates, the corners are taken to be those of an L."""
    unknown = np.full(len(mesh.points), np.nan)
    finest = _FINEST * _geometric_means(mesh, cell_sizes(mesh))
    finest = np.maximum(finest, 2.0**-40 * np.abs(mesh.points).max())
    return History(finest, unknown, unknown, rates=np.where(corners, 2 / 3, np.nan))


def _over_finest(mesh: Mesh, history: History) -> AtCells:
    return cell_sizes(mesh) / history.finest[mesh.cells].max(axis=1)


def is_counted(mesh: Mesh, history: History) -> Mask:
    """The cells in which the tolerance must be met."""
    return _over_finest(mesh, history) > _UNCOUNTED


def _updated(history: History, sizes: AtVertices, indicators: AtVertices) -> History:
    shrinkage = np.log(history.sizes / sizes)
    has_shrunk = shrinkage > np.log(1.5)
    shown = np.log(history.indicators / indicators) / np.where(has_shrunk, shrinkage, 1.0)
    rates = np.where(has_shrunk, np.maximum(shown, _SLOWEST_RATE), history.rates)
    return History(history.finest, sizes, indicators, rates)


class _Wanted(NamedTuple):
    """The size that each vertex asks for, and the one that it would if u were smooth there."""

    own: AtVertices
    if_smooth: AtVertices

    def extended(self, mesh: Mesh, ends: Int[np.ndarray, "edges 2"]) -> "_Wanted":
        """With the middles of these edges. That between two singular vertices is not singular."""
        lengths = norm(mesh.points[ends[:, 1]] - mesh.points[ends[:, 0]])
        if_smooth = self.if_smooth[ends].mean(axis=1)
        own = np.maximum(self.own[ends].mean(axis=1), np.minimum(if_smooth, lengths / 3))
        return _Wanted(np.append(self.own, own), np.append(self.if_smooth, if_smooth))


def refined_mesh(
    mesh: Mesh,
    history: History,
    indicators: AtCells,
    target: float,
    order: int,
    period: PeriodicBox | None,
    room: int,
) -> tuple[Mesh, History]:
    """The finer mesh. Cells whose η is above the target are bisected, unless at the least size.

    Bisection ends once the vertices fill the `room`.
    """
    sizes = cell_sizes(mesh)
    history = _updated(history, _geometric_means(mesh, sizes), _at_vertices(mesh, indicators))
    falls = target / history.indicators
    present = np.zeros(len(mesh.points))
    np.maximum.at(present, mesh.cells, sizes[:, None])

    def sizes_at(rates: AtVertices | int) -> AtVertices:
        return np.where(falls < 1, history.sizes * falls.clip(max=1) ** (1 / rates), 1.01 * present)

    wanted = _Wanted(sizes_at(np.fmin(history.rates, order)), sizes_at(order))

    most = min((1 + _GROWTH) * len(mesh.points) + _ADDED, room)
    is_marked = (indicators > target) & (_over_finest(mesh, history) > 2)
    while is_marked.any() and len(mesh.points) < most:
        no_facets = np.zeros(len(mesh.facets), bool)
        finer, ends = split_edges(mesh, halved_edges(mesh, is_marked, no_facets), period)
        mesh = finer.mesh
        wanted = wanted.extended(mesh, ends)
        finest = np.append(history.finest, history.finest[ends].mean(axis=1))
        unknown = np.full(len(ends), np.nan)
        history = History(finest, *(np.append(known, unknown) for known in history[1:]))
        is_marked = cell_sizes(mesh) > wanted.own[mesh.cells].min(axis=1)
        is_marked &= _over_finest(mesh, history) > 2
    return mesh, history
