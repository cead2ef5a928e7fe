"""Sort Delaunay cells into materials, and find where their facets do not follow the walls."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.types import Mask, Points, Rows
from ..domains.patches import dot, norm, unit
from ..domains.shell import OUTSIDE, AbstractShell, is_wall, outward
from ..incidence import entries, holds, shared_patches
from ..simplices import facet_normals, is_flat, row_labels, spokes_of
from .boundary_complex import Armature
from .delaunay import Tessellation, edge_ends, edge_keys, edges_of, find_edges

_UNKNOWN = OUTSIDE - 1
_ALIGNED = np.cos(np.radians(50))  # A facet on a patch is within this of its normal at each corner.


class Panels(NamedTuple):
    """Facets that lie on a patch, with the cells and the materials behind and before it."""

    facets: Int[np.ndarray, "panels dimension"]
    patch: Int[np.ndarray, " panels"]
    cells: Int[np.ndarray, "panels 2"]
    sides: Int[np.ndarray, "panels 2"]

    def take(self, rows: np.ndarray | np.bool_) -> "Panels":
        return Panels(*(field[rows] for field in self))


def _corner_normals(
    shell: AbstractShell, patch: Rows, corners: np.ndarray
) -> Float[np.ndarray, "_ corners dimension"]:
    """The normals just inside the corners, since a tip has none."""
    flat = (0.9 * corners + 0.1 * corners.mean(axis=1, keepdims=True)).reshape(-1, corners.shape[2])
    return shell.feet(np.repeat(patch, corners.shape[1]), flat)[1].reshape(corners.shape)


def _probes(
    shell: AbstractShell, armature: Armature, opened: Points, facets: np.ndarray, patch: Rows
) -> Points:
    """A point of each 3-D facet's patch that is live if the facet belongs there.

    Its centre may miss a thin strip. So the point is just off its segment if it has one, and
    otherwise leans towards its shortest edge, which may span a slit.
    """
    wire, ends = armature.wire, armature.points[edges_of(facets)]
    weights = norm(ends[:, :, 1] - ends[:, :, 0]) ** -2.0
    probes = (
        np.einsum(
            "fe,fed->fd",
            weights / weights.sum(axis=1, keepdims=True),
            ends.mean(axis=2) - ends[:, :1, 0],
        )
        + ends[:, 0, 0]
    )
    segment = find_edges(wire.ends, edges_of(facets))
    row, edge = np.nonzero(segment >= 0)
    segment = segment[row, edge]
    mine = np.flatnonzero(holds(wire.beside, segment, patch[row]))
    row, segment, third = row[mine], segment[mine], facets[row, 2 - edge][mine]
    middles, (start, end) = wire.take(segment).middles, opened[wire.ends[segment].T]
    across = unit(np.cross(shell.feet(patch[row], middles)[1], end - start))
    across *= np.sign(dot(across, opened[third] - (start + end) / 2))[:, None]
    probes[row] = middles + 1000 * shell.tolerance * across
    return probes


def find_panels(shell: AbstractShell, armature: Armature, mesh: Tessellation) -> Panels:
    """The facets that could be part of a wall or an interface, the best aligned first."""
    cell, corner = np.nonzero(mesh.across > np.arange(len(mesh.cells))[:, None])
    facets, wire = mesh.facets(cell, corner), armature.wire
    if facets.shape[1] == 2:
        segment, patch = entries(wire.beside)
        row, probes = find_edges(facets, wire.ends[segment]), wire.middles[segment]
    else:
        row, patch = shared_patches(armature.on, facets)
        probes = _probes(shell, armature, mesh.points, facets[row], patch)
    cell, corner, facets = cell[row], corner[row], facets[row]
    own = facet_normals(mesh.points[facets])
    normals = _corner_normals(shell, patch, armature.points[facets])
    own *= np.sign(dot(own, normals.sum(axis=1)))[:, None]
    cells = np.stack([cell, mesh.across[cell, corner]], axis=1)
    # One of the two cells may be all but flat, so the other must have its say.
    rise = (mesh.points[mesh.cells[cells[:, 1]]] - mesh.points[mesh.cells[cell]]).sum(axis=1)
    cells = np.where(dot(rise, own)[:, None] > 0, cells, cells[:, ::-1])
    sides = shell.sides(patch, shell.feet(patch, probes)[0])
    # Opening a slit tilts the narrow facets in it.
    true = np.abs(dot(normals, facet_normals(armature.points[facets])[:, None])).min(axis=1)
    aligned = np.maximum(dot(normals, own[:, None]).min(axis=1), true)
    order = np.argsort(-aligned, kind="stable")
    live = (outward(sides) != 0) & (aligned > _ALIGNED)
    return Panels(facets, patch, cells, sides).take(order[live[order]])


def cell_materials(
    shell: AbstractShell, armature: Armature, mesh: Tessellation, panels: Panels
) -> Rows:
    """The material of each cell, from its vertices, its panels, or else the cells beside it.

    A test of each cell's centre comes last, since a chord leaves a curved wall by more than a slit
    or a layer may be wide.
    """
    count, on = len(mesh.cells), armature.on
    points = np.vstack([armature.points, mesh.points[len(armature.points) :]])
    skin, patch = np.zeros((2, 0), np.int64)
    if points.shape[1] == 3:
        skin, patch = shared_patches(on, mesh.cells)
    # A cell with all its corners on a patch may lie on either side of it, whatever its facets do.
    claims = ~np.isin(panels.cells << 32 | panels.patch[:, None], skin << 32 | patch)
    least, most = np.full(count, np.iinfo(np.int64).max), np.full(count, _UNKNOWN)
    np.minimum.at(least, panels.cells[claims], panels.sides[claims])
    np.maximum.at(most, panels.cells[claims], panels.sides[claims])
    materials = np.where(least == most, most, _UNKNOWN)
    row, side = np.nonzero(~claims & (materials[panels.cells] == _UNKNOWN))
    skin = panels.cells[row, side]
    materials[skin] = _skin_materials(shell, panels.take(row), points[mesh.cells[skin]])
    free = np.r_[np.diff(on.indptr) == 0, np.ones(len(points) - len(armature.points), bool)]
    cell, corner = np.nonzero(free[mesh.cells])
    materials[cell] = shell.materials(points)[mesh.cells[cell, corner]]
    rest = np.flatnonzero(materials == _UNKNOWN)
    cell, other = np.repeat(rest, mesh.cells.shape[1]), mesh.across[rest].ravel()
    joined = ~np.isin(edge_keys(np.c_[cell, other]), edge_keys(panels.cells))
    cell, other = cell[joined], other[joined]
    while (fresh := (materials[cell] == _UNKNOWN) & (materials[other] != _UNKNOWN)).any():
        materials[cell[fresh]] = materials[other[fresh]]
    rest = np.flatnonzero(materials == _UNKNOWN)
    materials[rest] = shell.materials(points[mesh.cells[rest]].mean(axis=1))
    return materials


def _skin_materials(shell: AbstractShell, panels: Panels, corners: np.ndarray) -> Rows:
    """The materials of cells that have all their corners on the patch of one of their panels."""
    centres, sides = corners.mean(axis=1), panels.sides
    feet, normals = shell.feet(panels.patch, centres)
    nearer = np.where(dot(centres - feet, normals) > 0, sides[:, 1], sides[:, 0])
    along = norm(_corner_normals(shell, panels.patch, corners).mean(axis=1)) > 0.8
    # A sliver along a wall is left out: it would have no volume once its edges were bent.
    return np.where(along, np.where(is_wall(sides), OUTSIDE, nearer), shell.materials(centres))


def walls_between(
    mesh: Tessellation, panels: Panels, materials: Rows
) -> tuple[Panels, Int[np.ndarray, "_ dimension"]]:
    """The panels that part the materials they should, and the other facets between materials."""
    panels = panels.take((materials[panels.cells] == panels.sides).all(axis=1))
    panels = panels.take(np.unique(row_labels(panels.facets), return_index=True)[1])
    cell, corner = np.nonzero((materials[:, None] > materials[mesh.across]) & (mesh.across >= 0))
    stray = ~np.isin(edge_keys(np.c_[cell, mesh.across[cell, corner]]), edge_keys(panels.cells))
    return panels, mesh.facets(cell[stray], corner[stray])


def torn_edges(armature: Armature, panels: Panels, stray: np.ndarray) -> tuple[np.ndarray, Rows]:
    """The edges, and their patches, at which the panels leave a patch open, or of stray facets.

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
    loose = edges_of(stray).reshape(-1, 2)
    row, under = shared_patches(armature.on, loose)
    ends = np.vstack([edge_ends(edges[edge[torn]]), lone[:, [0, 0]], loose[row]])
    tears = np.unique(np.c_[ends, np.r_[patch[torn], lone[:, 1], under]], axis=0)
    return tears[:, :2], tears[:, 2]


def folded_cells(points: Points, mesh: Tessellation, kept: Mask) -> Rows:
    """The kept cells that are flat at the true points, or lie on the same side as a neighbour."""
    rows = np.flatnonzero(kept)
    edges = spokes_of(points, mesh.cells[rows])
    signs = np.zeros(len(kept))
    signs[rows] = np.sign(np.linalg.det(unit(edges))) * ~is_flat(edges)
    cell, corner = np.nonzero(kept[:, None] & kept[mesh.across])
    other = mesh.across[cell, corner]
    facing = np.argmax(mesh.across[other] == cell[:, None], axis=1)
    same = signs[cell] * signs[other] * (1 - 2 * ((corner + facing) % 2)) > 0
    # Of two cells that overlap, it is the one with more such neighbours that has turned over.
    faults = np.bincount(cell[same], minlength=len(kept))
    return np.union1d(rows[signs[rows] == 0], cell[same & (faults[cell] >= faults[other])])
