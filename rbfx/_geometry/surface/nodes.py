"""`SurfaceNodes`, from cells or from bare points."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._runtime.cache import read_only
from ..._runtime.types import Indices, Mask, Points, Rows
from ..creases import SMOOTH_IN_MESH
from ..domains.domain import AbstractDomain
from ..edges import edge_ends, edge_keys, edges_of, find_edges
from ..incidence import components
from ..mesh.arcs import sagittas_along_curves
from ..mesh.mesh import Arcs, Mesh
from ..nodes.nodes import BoundaryPart, Motion, Nodes, gather_boundaries
from ..proximity import build_tree, neighbours_of
from ..simplices import Simplices, is_among, outer_facets
from ..vectors import dot, norm, unit
from . import heights
from .cells import (
    area_vectors,
    at_vertices,
    check_manifold,
    first_copies,
    longest_edges,
    oriented,
    proper_rows,
    unflattened,
)
from .reconstruction import reconstructed

# The cells at a resolved node lie within this of its tangent plane.
_ALONG = np.cos(np.radians(30))
# Points fill a volume if a typical stencil's least variance is this share of its largest.
_FILLS = 0.3


class Sheet(NamedTuple):
    """A surface as it was given.

    Attributes:
        regions, rims: Named rows of `cells`, and named facets.
        arcs: The curved edges, if they are known.
    """

    points: Points
    cells: Simplices | None = None
    normals: Points | None = None
    regions: dict[str, Rows] = {}  # noqa: RUF012
    rims: dict[str, Simplices] = {}  # noqa: RUF012
    arcs: Arcs | None = None


def _same(mesh: Mesh) -> Mesh:
    return mesh


class SurfaceNodes(Nodes):
    """What `surface_nodes` returns: `Nodes` on a surface, whose `boundaries` are its rims.

    Attributes:
        cells: Triangles, or on a curve segments.
        normals: Unit normals, which point out of a closed surface.
        curvatures: The principal curvatures in rising order, positive on a sphere.
        is_resolved: Where the nodes show a smooth surface, so that the cells are curved.
        stencils: Each node and its nearest neighbours on the same side of the surface.
    """

    normals: Float[np.ndarray, "nodes dimension"]
    curvatures: Float[np.ndarray, "nodes tangents"]
    is_resolved: Bool[np.ndarray, " nodes"]
    stencils: Int[np.ndarray, "nodes size"]
    origin: str = eqx.field(static=True)

    def __init__(self, mesh: Mesh, shape: "_LocalShape", origin: str) -> None:
        conormals = _conormals(mesh)
        corners = mesh.facets.shape[1]
        rims = [
            BoundaryPart(name, mesh.facets[rows].ravel(), conormals[rows].repeat(corners, axis=0))
            for name, rows in mesh.walls.items()
        ]
        super().__init__(
            mesh.points,
            gather_boundaries(rims),
            regions={name: mesh.cells[rows].ravel() for name, rows in mesh.regions.items()},
            background=partial(_same, read_only(mesh)),
        )
        self.cells = mesh.cells
        self.normals, self.curvatures, self.is_resolved, self.stencils = read_only(shape)
        self.origin = origin

    @property
    def mean_curvature(self) -> Float[np.ndarray, " nodes"]:
        """The mean of the principal curvatures: 1 / R on a sphere."""
        return self.curvatures.mean(axis=1)

    @property
    def gaussian_curvature(self) -> Float[np.ndarray, " nodes"]:
        """Their product."""
        return self.curvatures.prod(axis=1)

    def summary(self) -> str:
        """Where the cells came from, and how much of the surface the nodes resolve."""
        return (
            f"{len(self.points)} nodes on a surface, {self.origin}\n"
            f"{self.is_resolved.mean():.1%} resolve it to high order; elsewhere it is of low order"
        )

    def moved(self, motion: Motion) -> Nodes:
        """Not available on a surface."""
        raise ValueError("Nodes on a surface cannot be moved. Make new ones with surface_nodes.")


class _LocalShape(NamedTuple):
    normals: Points
    curvatures: Float[np.ndarray, "nodes _"]
    is_resolved: Mask
    stencils: Indices


def _conormals(mesh: Mesh) -> Points:
    """For each facet of a rim, the unit vector that leaves its cell at a right angle to it."""
    facets = outer_facets(mesh.cells)
    corners = mesh.points[facets.vertices]
    away = corners[:, 0] - mesh.points[facets.opposite]
    if corners.shape[1] == 2:
        along = unit(corners[:, 1] - corners[:, 0])
        away = away - dot(away, along)[:, None] * along
    return unit(away)


def _nearest(points: Points, count: int) -> Indices:
    return neighbours_of(build_tree(points), points, min(count, len(points))).rows


def _on_own_side(points: Points, normals: Points, near: Indices) -> Indices:
    """Neighbours that face the other way, as across a thin part or a gap, give way to others."""
    size = near.shape[1]
    rows = np.flatnonzero((dot(normals[near], normals[:, None]) < 0).any(axis=1))
    wider = neighbours_of(build_tree(points), points[rows], min(4 * size, len(points))).rows
    order = np.argsort(dot(normals[wider], normals[rows, None]) < 0, axis=1, kind="stable")
    stencils = near.copy()
    stencils[rows] = np.take_along_axis(wider, order[:, :size], axis=1)
    return stencils


def _local_shape(points: Points, cells: Simplices, near: Indices) -> _LocalShape:
    areas = area_vectors(points, cells)
    rough_normals = at_vertices(cells, areas, len(points))
    # Where the cells' normals cancel, any of them will do.
    rough_normals[cells[:, 0]] += 1e-9 * areas
    rough_normals = unit(rough_normals)
    stencils = _on_own_side(points, rough_normals, near)
    frames = heights.frames_of(rough_normals)
    fits = heights.fit_heights(points, stencils, frames, heights.DEGREE)
    normals = fits.normals(frames)
    is_resolved = fits.are_resolved
    # A sliver's own normal says nothing of the surface.
    is_plump = norm(areas) > 0.1 * longest_edges(points, cells) ** (points.shape[1] - 1)
    leaves_plane = dot(normals[cells], unit(areas)[:, None]) < _ALONG
    is_resolved[cells[leaves_plane & is_plump[:, None]]] = False

    curvatures = fits.curvatures()
    rest = np.flatnonzero(~is_resolved)
    if len(rest):
        normals[rest] = rough_normals[rest]
        curvatures[rest] = heights.fit_heights(points, stencils[rest], frames[rest], 2).curvatures()
    return _LocalShape(normals, curvatures, is_resolved, stencils)


def _arcs(points: Points, cells: Simplices, facets: Simplices, shape: _LocalShape) -> Arcs:
    """Each edge between resolved nodes becomes a circular arc.

    Its middle is that of the cubic that is tangent to the surface at both ends.
    """
    ends = edge_ends(np.unique(edge_keys(edges_of(cells))))
    normals = shape.normals[ends]
    steps = points[ends] - points[ends[:, ::-1]]
    sagittas = (dot(steps, normals)[..., None] * normals).sum(axis=1) / 8
    sagittas *= shape.is_resolved[ends].all(axis=1, keepdims=True)
    if facets.shape[1] == 2 and len(facets):  # A rim may bend within the surface too.
        of_rims = sagittas_along_curves(points, facets, SMOOTH_IN_MESH, np.zeros(len(points), bool))
        bends = of_rims.any(axis=1)
        sagittas[find_edges(ends, facets[bends])] = of_rims[bends]
    is_curved = norm(sagittas) > 1e-9 * norm(steps[:, 0])
    return Arcs(ends[is_curved], (points[ends].mean(axis=1) + sagittas)[is_curved])


def _rims(points: Points, facets: Simplices, named: dict[str, Simplices]) -> dict[str, Rows]:
    """Those with no name are "rim"; or if there are several, "rim0" and on, in the nodes' order."""
    rims = {name: np.flatnonzero(is_among(facets, own)) for name, own in named.items()}
    rest = np.setdiff1d(np.arange(len(facets)), np.concatenate([[], *rims.values()]))
    loop = components(len(points), facets[rest, 0], facets[rest, -1])[facets[rest, 0]]
    loops = np.unique(loop)
    for number, label in enumerate(loops):
        rims[f"rim{number}" if len(loops) > 1 else "rim"] = rest[loop == label]
    return {name: rows for name, rows in rims.items() if len(rows)}


def _welded(sheet: Sheet) -> Sheet:
    """With no repeated or unused points, and the others in their order."""
    first = first_copies(sheet.points)
    used = np.unique(first)
    cells = sheet.cells
    regions = {}
    if cells is not None:
        rows = proper_rows(first[cells])
        regions = {name: np.flatnonzero(np.isin(rows, own)) for name, own in sheet.regions.items()}
        used = np.unique(first[cells[rows]])
        cells = cells[rows]
    new_row = np.full(len(first), -1)
    new_row[used] = np.arange(len(used))
    new_row = new_row[first]
    arcs = sheet.arcs
    if arcs is not None:
        stays = (new_row[arcs.ends] >= 0).all(axis=1)
        arcs = Arcs(new_row[arcs.ends[stays]], arcs.middles[stays])
    return Sheet(
        points=sheet.points[used],
        cells=None if cells is None else new_row[cells],
        normals=None if sheet.normals is None else sheet.normals[used],
        regions=regions,
        rims={name: new_row[facets] for name, facets in sheet.rims.items()},
        arcs=arcs,
    )


def _with_cells(sheet: Sheet, near: Indices) -> tuple[Points, Simplices, str]:
    """For bare points: where they are taken to be, their cells, and how those were made."""
    points = sheet.points
    stencils = near if sheet.normals is None else _on_own_side(points, sheet.normals, near)
    sample = stencils[:: 1 + len(points) // 1000]
    thickness, _ = heights.plane_normals(points, sample)
    if np.median(thickness) > _FILLS:
        raise ValueError(
            "The points fill a volume or an area, or are too few to show a surface. For a solid, "
            "use rbfx.Nodes. Otherwise give more points, or the `triangles`."
        )
    origin = "with cells from its points"
    if heights.is_noisy(points, sample):
        points = heights.smoothed(heights.smoothed(points, stencils), stencils)
        moved = np.sqrt(np.mean(norm(points - sheet.points) ** 2))
        origin += f", which were noisy and are smoothed by {moved:.2g} (RMS)"
    cells = reconstructed(points, near, sheet.normals)
    if len(np.unique(cells)) < len(points):
        raise ValueError(
            "No surface could be fitted through all the points. They may lie on a curve in space, "
            "or on lines that are far apart. Give the `triangles`."
        )
    return points, cells, origin


def make_surface_nodes(given: Sheet) -> SurfaceNodes:
    sheet = _welded(given)
    count, dimension = sheet.points.shape
    if count < dimension:
        raise ValueError(f"There are {count} distinct points in use, which make no surface.")
    near = _nearest(sheet.points, heights.STENCIL_SIZES[dimension])
    if sheet.cells is None:
        points, cells, origin = _with_cells(sheet, near)
    else:
        check_manifold(sheet.points, sheet.cells)
        points = sheet.points
        cells = sheet.cells
        origin = "with its own cells"
    points = unflattened(points, cells)
    cells = oriented(points, cells, sheet.normals)
    shape = _local_shape(points, cells, near)
    facets = outer_facets(cells).vertices
    arcs = sheet.arcs or _arcs(points, cells, facets, shape)
    no_creases = np.zeros((0, dimension - 1), np.int64)
    mesh = Mesh(
        points=points,
        cells=cells,
        facets=facets,
        walls=_rims(points, facets, sheet.rims),
        regions=sheet.regions,
        arcs=arcs.ends,
        middles=arcs.middles,
        creases=no_creases,
        interface_creases=no_creases,
    )
    return SurfaceNodes(mesh, shape, origin)


def boundary_of(mesh: Mesh) -> Sheet:
    """The surface of a solid, with a region for each of its boundaries."""
    on_surface = find_edges(edges_of(mesh.facets).reshape(-1, 2), mesh.arcs) >= 0
    arcs = Arcs(mesh.arcs[on_surface], mesh.middles[on_surface])
    return Sheet(mesh.points, mesh.facets, regions=mesh.walls, arcs=arcs)


def default_spacing(domain: AbstractDomain) -> float:
    """It puts about 2,000 nodes on the faces of the domain's box, or 200 on its edges."""
    lower, upper = domain.bounds
    sides = upper - lower
    return float(
        sides.sum() / 100 if len(sides) == 2 else np.sqrt(sides @ np.roll(sides, 1) / 1000)
    )
