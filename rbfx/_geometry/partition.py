"""Sort Delaunay cells into materials, and find where their facets do not follow the walls."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csgraph, csr_array

from .._types import Mask, Points, Rows
from .armature import Armature, incidence
from .cells import is_flat, row_labels
from .patches import dot, norm, unit
from .shell import OUTSIDE, AbstractShell, is_wall
from .tessellation import Tessellation, edge_ends, edge_keys, edges_of

_ALIGNED = np.cos(np.radians(50))  # A facet on a patch is within this of its normal at each corner.


class Panels(NamedTuple):
    """Facets that lie on a patch, with the cells and the materials behind and before it."""

    facets: Int[np.ndarray, "panels dimension"]
    patch: Int[np.ndarray, " panels"]
    cells: Int[np.ndarray, "panels 2"]
    sides: Int[np.ndarray, "panels 2"]

    def take(self, rows: np.ndarray | np.bool_) -> "Panels":
        return Panels(*(field[rows] for field in self))


def _shared_patches(on: csr_array, simplices: np.ndarray) -> tuple[Rows, Rows]:
    """Each simplex and patch such that all its corners lie on the patch."""
    bound = np.r_[np.diff(on.indptr) > 0, False]
    rows = np.flatnonzero(bound[np.minimum(simplices, len(bound) - 1)].all(axis=1))
    common = on[simplices[rows, 0]]
    for corner in simplices[rows, 1:].T:
        common = common.multiply(on[corner])
    row, patch = common.nonzero()
    return rows[row], patch.astype(np.int64)


def _corner_normals(
    shell: AbstractShell, patch: Rows, corners: np.ndarray
) -> Float[np.ndarray, "_ corners dimension"]:
    flat = corners.reshape(-1, corners.shape[2])
    return shell.feet(np.repeat(patch, corners.shape[1]), flat)[1].reshape(corners.shape)


def find_panels(shell: AbstractShell, armature: Armature, mesh: Tessellation) -> Panels:
    """The facets that could be part of a wall or an interface."""
    cell, corner = np.nonzero(mesh.across > np.arange(len(mesh.cells))[:, None])
    facets, wire = mesh.facets(cell, corner), armature.wire
    if facets.shape[1] == 2:
        keys, (segment, patch) = edge_keys(facets), wire.beside.nonzero()
        order = np.argsort(keys)
        row = order[np.searchsorted(keys, edge_keys(wire.ends[segment]), sorter=order)]
        patch, centres = patch.astype(np.int64), wire.middles[segment]
    else:
        row, patch = _shared_patches(armature.on, facets)
        centres = armature.points[facets[row]].mean(axis=1)
    cell, corner, facets = cell[row], corner[row], facets[row]
    feet, normals = shell.feet(patch, centres)
    edges = mesh.points[facets[:, 1:]] - mesh.points[facets[:, :1]]
    own = unit(
        np.cross(*edges.swapaxes(0, 1)) if feet.shape[1] == 3 else edges[:, 0, ::-1] * [1, -1]
    )
    own *= np.sign(dot(own, normals))[:, None]
    cells = np.stack([cell, mesh.across[cell, corner]], axis=1)
    # One of the two cells may be all but flat, so the other must have its say.
    heights = dot(
        mesh.points[mesh.cells[cells]] - mesh.points[facets[:, :1, None]], own[:, None, None]
    )
    behind = np.diff(heights.sum(axis=2), axis=1) > 0
    panels = Panels(
        facets, patch, np.where(behind, cells, cells[:, ::-1]), shell.sides(patch, feet)
    )
    aligned = dot(_corner_normals(shell, patch, armature.points[facets]), own[:, None]).min(axis=1)
    order = np.argsort(-aligned, kind="stable")
    live = (panels.sides[:, 0] != panels.sides[:, 1]) & (aligned > _ALIGNED)
    return panels.take(order[live[order]])


def cell_materials(
    shell: AbstractShell, armature: Armature, mesh: Tessellation, panels: Panels
) -> Rows:
    """The material of each cell: one for all the cells that no panel parts.

    A test of each cell's centre would not do, since a chord leaves a curved wall by more than a
    slit or a layer may be wide.
    """
    count, on = len(mesh.cells), armature.on
    pairs = np.c_[np.repeat(np.arange(count), mesh.cells.shape[1]), mesh.across.ravel()]
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    pairs = pairs[~np.isin(edge_keys(pairs), edge_keys(panels.cells))]
    rooms, room = csgraph.connected_components(
        incidence(pairs[:, 0], pairs[:, 1], (count, count)), directed=False
    )
    skin, patch = np.zeros((2, 0), np.int64)
    if mesh.points.shape[1] == 3:
        skin, patch = _shared_patches(on, mesh.cells)
    # Panels say what lies beside them, and a vertex on no patch knows its own material.
    panels = panels.take(~np.isin(panels.cells, skin).any(axis=1))
    free = np.r_[np.diff(on.indptr) == 0, np.ones(len(mesh.points) - len(armature.points), bool)]
    cell, corner = np.nonzero(free[mesh.cells])
    own = shell.materials(mesh.points)[mesh.cells[cell, corner]]
    claims = np.zeros((rooms, max(len(shell.regions), 1) + 1), bool)
    claims[room[panels.cells], panels.sides - OUTSIDE] = claims[room[cell], own - OUTSIDE] = True
    materials, unsure = claims.argmax(axis=1)[room] + OUTSIDE, claims.sum(axis=1)[room] != 1
    unsure[skin] = True
    materials[unsure] = shell.materials(mesh.points[mesh.cells[unsure]].mean(axis=1))
    materials[cell] = own
    # A sliver that lies along a wall would have no volume once its edges are bent.
    corners = armature.points[mesh.cells[skin]]
    sides = shell.sides(patch, shell.feet(patch, corners.mean(axis=1))[0])
    along = norm(_corner_normals(shell, patch, corners).mean(axis=1)) > 0.8
    materials[skin[along & is_wall(sides)]] = OUTSIDE
    return materials


def walls_between(
    mesh: Tessellation, panels: Panels, materials: Rows
) -> tuple[Panels, Int[np.ndarray, "_ dimension"]]:
    """The panels that part the materials they should, and the other facets between materials."""
    panels = panels.take((materials[panels.cells] == panels.sides).all(axis=1))
    panels = panels.take(np.unique(row_labels(panels.facets), return_index=True)[1])
    cell, corner = np.nonzero((materials[:, None] > materials[mesh.across]) & (mesh.across >= 0))
    stray = ~np.isin(edge_keys(np.c_[cell, mesh.across[cell, corner]]), edge_keys(panels.cells))
    return panels, mesh.facets(cell[stray], corner[stray])


def torn_edges(armature: Armature, panels: Panels) -> tuple[np.ndarray, Rows]:
    """The edges, and their patches, at which the panels leave a patch open.

    A vertex with no panel counts as an edge from itself to itself.
    """
    wire, (segment, beside) = armature.wire, armature.wire.beside.nonzero()
    if panels.facets.shape[1] == 2:
        bare = ~np.isin(edge_keys(wire.ends[segment]), edge_keys(panels.facets))
        return wire.ends[segment[bare]], beside[bare].astype(np.int64)
    creases, keys = edge_keys(wire.ends), edge_keys(edges_of(panels.facets)).ravel()
    edges, slot = np.unique(np.r_[keys, creases[segment]], return_inverse=True)
    patches = wire.patches
    pairs, pair = np.unique(
        slot * patches + np.r_[np.repeat(panels.patch, 3), beside], return_inverse=True
    )
    edge, patch = np.divmod(pairs, patches)
    counts = np.bincount(pair[: len(keys)], minlength=len(pairs))
    border: Mask = np.bincount(pair[len(keys) :], minlength=len(pairs)) > 0
    shared = np.bincount(slot)[edge]
    torn = np.where(border, counts == 0, (counts != 2) | (shared != 2))
    lone = armature.faces[~np.isin(armature.faces[:, 0], panels.facets)]
    return np.vstack([edge_ends(edges[edge[torn]]), lone[:, [0, 0]]]), np.r_[
        patch[torn], lone[:, 1]
    ]


def folded_cells(points: Points, mesh: Tessellation, kept: Mask) -> Rows:
    """The kept cells that are flat at the true points, or lie on the same side as a neighbour."""
    rows = np.flatnonzero(kept)
    corners = points[mesh.cells[rows]]
    edges = corners[:, 1:] - corners[:, :1]
    signs = np.zeros(len(kept))
    signs[rows] = np.sign(np.linalg.det(unit(edges))) * ~is_flat(edges)
    cell, corner = np.nonzero(kept[:, None] & kept[mesh.across])
    other = mesh.across[cell, corner]
    facing = np.argmax(mesh.across[other] == cell[:, None], axis=1)
    same = signs[cell] * signs[other] * (1 - 2 * ((corner + facing) % 2)) > 0
    # Of two cells that overlap, it is the one with more such neighbours that has turned over.
    faults = np.bincount(cell[same], minlength=len(kept))
    return np.union1d(rows[signs[rows] == 0], cell[same & (faults[cell] >= faults[other])])
