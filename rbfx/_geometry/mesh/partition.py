"""Sort the cells of a triangulation into materials, and test whether it follows the boundary.

A *subfacet* is a facet of the triangulation that lies on a patch. The triangulation conforms if the
subfacets cover every patch with no hole, and are exactly the facets between different materials.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._runtime.types import Mask, Points, Rows
from ..domains.brep import OUTSIDE, AbstractBRep, is_boundary, outward_signs
from ..edges import edge_ends, edge_keys, edges_of, find_edges
from ..incidence import common_patches, components, entries, first_of_each, incidence, is_incident
from ..simplices import Corners, Simplices, facet_normals, is_flat, jacobians, row_labels
from ..vectors import dot, norm, unit
from .boundary_complex import BoundaryComplex
from .delaunay import Triangulation

_UNKNOWN = OUTSIDE - 1
# A subfacet's normal is within this of its patch's at each corner.
_ALIGNED = np.cos(np.radians(50))
_TANGENT = np.cos(np.radians(5))


class Subfacets(NamedTuple):
    """Facets on patches, with the cells and the materials behind and in front of the patch."""

    vertices: Int[np.ndarray, "subfacets dimension"]
    patch: Int[np.ndarray, " subfacets"]
    cells: Int[np.ndarray, "subfacets 2"]
    sides: Int[np.ndarray, "subfacets 2"]

    def take(self, rows: Rows | Mask) -> "Subfacets":
        """Some of them."""
        return Subfacets._make(field[rows] for field in self)

    def separate(self, cell: Rows, other: Rows) -> Mask:
        """Whether one of them lies between each cell and the other."""
        return np.isin(edge_keys(np.column_stack([cell, other])), edge_keys(self.cells))


class HoleEdges(NamedTuple):
    """Edges around the holes that missing facets leave in patches, and the patch of each.

    A vertex that is in no subfacet at all is listed as an edge from itself to itself.
    """

    ends: Int[np.ndarray, "edges 2"]
    patch: Int[np.ndarray, " edges"]


def candidate_subfacets(
    brep: AbstractBRep, complex_: BoundaryComplex, triangulation: Triangulation
) -> Subfacets:
    """The facets that could be part of the boundary or of an interface, the best aligned first.

    Such a facet has all its vertices on one patch, lies along it, and is on a part of it that
    separates two materials.
    """
    opened = triangulation.points
    neighbours = triangulation.neighbours
    cell, corner = np.nonzero(neighbours > np.arange(len(neighbours))[:, None])  # Each facet once.
    facets = triangulation.facets(cell, corner)
    if complex_.dimension == 2:
        segment, patch = entries(complex_.segments.patches)
        row = find_edges(facets, complex_.segments.ends[segment])
        probes = complex_.segments.middles[segment]
    else:
        row, patch = common_patches(complex_.vertex_patches, facets)
        probes = _probes(brep, complex_, opened, facets[row], patch)
    facets = facets[row]
    sides = brep.sides(patch, brep.project(patch, probes).points)

    patch_normals = _corner_normals(brep, patch, complex_.points[facets])
    normals = facet_normals(opened[facets])
    normals *= np.sign(dot(normals, patch_normals.sum(axis=1)))[:, None]
    cells = np.stack([cell[row], neighbours[cell[row], corner[row]]], axis=1)
    # One of the two cells may be all but flat, so their order comes from both opposite vertices.
    first, second = opened[triangulation.cells[cells.T]]
    in_order = dot((second - first).sum(axis=1), normals) > 0
    cells = np.where(in_order[:, None], cells, cells[:, ::-1])

    # Opening a slit tilts the narrow facets in it, so the true facet may be the better aligned.
    true_normals = facet_normals(complex_.points[facets])
    alignment = np.maximum(
        dot(patch_normals, normals[:, None]).min(axis=1),
        np.abs(dot(patch_normals, true_normals[:, None])).min(axis=1),
    )
    rows = np.flatnonzero((outward_signs(sides) != 0) & (alignment > _ALIGNED))
    if complex_.dimension == 3:
        curved = rows[brep.curved[patch[rows]]]
        rows = np.setdiff1d(rows, curved[_are_lids(brep, complex_, facets[curved], patch[curved])])
    rows = rows[np.argsort(-alignment[rows], kind="stable")]
    return Subfacets(facets, patch, cells, sides).take(rows)


def _are_lids(
    brep: AbstractBRep, complex_: BoundaryComplex, triangles: Simplices, patch: Rows
) -> Mask:
    """Which triangles have their circumcentres far off their patch, and over its other vertices.

    A sphere touches a surface of revolution along a whole circle. So Delaunay triangles close the
    hole of a torus or the mouth of a cone, and may be well aligned with it at their corners. A true
    subfacet's circumcentre is over an empty disc of the patch, and nearer than that disc's radius.
    """
    a, b = jacobians(complex_.points, triangles).swapaxes(0, 1)
    normals = np.cross(a, b)
    towards_centres = np.cross(dot(a, a)[:, None] * b - dot(b, b)[:, None] * a, unit(normals))
    offsets = towards_centres / (2 * norm(normals)[:, None] + 1e-300)
    centres = complex_.points[triangles[:, 0]] + offsets
    feet = brep.project(patch, centres).points
    clearance = norm(complex_.steps_to_patch_vertices(patch, feet, 1)[:, 0])
    return norm(centres - feet) > clearance


def _corner_normals(
    brep: AbstractBRep, patch: Rows, corners: Corners
) -> Float[np.ndarray, "_ _ dimension"]:
    """The normals of patches just inside the corners of simplices, since a cone's tip has none."""
    inside = 0.9 * corners + 0.1 * corners.mean(axis=1, keepdims=True)
    projection = brep.project(patch.repeat(corners.shape[1]), inside.reshape(-1, corners.shape[2]))
    return projection.normals.reshape(corners.shape)


def _probes(
    brep: AbstractBRep, complex_: BoundaryComplex, opened: Points, triangles: Simplices, patch: Rows
) -> Points:
    """For each triangle, a point at which its patch separates materials if the triangle belongs.

    The centroid may miss a thin strip. So the point is just off the triangle's segment if it has
    one, and otherwise leans towards its shortest edge, which may span a slit.
    """
    edges = edges_of(triangles)
    ends = complex_.points[edges]
    origins = complex_.points[triangles[:, 0]]
    weights = norm(ends[:, :, 1] - ends[:, :, 0]) ** -2.0
    weights /= weights.sum(axis=1, keepdims=True)
    probes = origins + np.einsum("fe,fed->fd", weights, ends.mean(axis=2) - origins[:, None])

    segments = complex_.segments
    segment_of_edge = find_edges(segments.ends, edges)
    row, edge = np.nonzero(segment_of_edge >= 0)
    borders_patch = is_incident(segments.patches, segment_of_edge[row, edge], patch[row])
    row = row[borders_patch]
    edge = edge[borders_patch]
    own = segments.take(segment_of_edge[row, edge])
    middles = own.middles
    start, end = opened[own.ends.T]
    third = opened[triangles[row, 2 - edge]]  # Edge k of `edges_of` is opposite corner 2 − k.
    inward = unit(np.cross(brep.project(patch[row], middles).normals, end - start))
    inward *= np.sign(dot(inward, third - (start + end) / 2))[:, None]
    probes[row] = middles + 1000 * brep.tolerance * inward
    return probes


def cell_materials(
    brep: AbstractBRep,
    complex_: BoundaryComplex,
    triangulation: Triangulation,
    subfacets: Subfacets,
) -> Rows:
    """The material of each cell.

    A vertex on no patch says it for certain. Failing one, the cell's subfacets say it, and then the
    cells beside it. A test of its centroid comes last, since a chord leaves a curved patch by more
    than a slit or a layer may be wide.
    """
    cells = triangulation.cells
    far_corners = triangulation.points[len(complex_.points) :]
    points = np.vstack([complex_.points, far_corners])
    materials = _materials_from_subfacets(brep, complex_, points, cells, subfacets)

    on_patch = np.zeros(len(points), bool)
    on_patch[entries(complex_.vertex_patches)[0]] = True
    cell, corner = np.nonzero(~on_patch[cells])
    materials[cell] = brep.materials(points)[cells[cell, corner]]

    materials = _flooded(materials, triangulation, subfacets)
    rest = np.flatnonzero(materials == _UNKNOWN)
    materials[rest] = brep.materials(points[cells[rest]].mean(axis=1))
    return materials


def _smooth_faces(brep: AbstractBRep, complex_: BoundaryComplex, subfacets: Subfacets) -> Rows:
    """A number for each patch, which curved ones share if they meet with one outward normal."""
    count = len(brep.names)
    signs = np.sign(np.bincount(subfacets.patch, outward_signs(subfacets.sides), count))
    segment, patch = entries(complex_.segments.patches)
    segment = segment[brep.curved[patch]]
    patch = patch[brep.curved[patch]]
    normals = signs[patch, None] * brep.project(patch, complex_.segments.middles[segment]).normals
    joins = (segment[1:] == segment[:-1]) & (dot(normals[1:], normals[:-1]) > _TANGENT)
    return components(count, patch[1:][joins], patch[:-1][joins])


def _are_inscribed(
    complex_: BoundaryComplex, cells: Simplices, subfacets: Subfacets, face_of_patch: Rows
) -> Bool[np.ndarray, "subfacets 2"]:
    """Whether each cell beside a subfacet has all its corners on that one's face."""
    vertex, patch = entries(complex_.vertex_patches)
    on_faces = incidence(vertex, face_of_patch[patch], (len(complex_.points), len(face_of_patch)))
    cell, face = common_patches(on_faces, cells)
    return np.isin(subfacets.cells << 32 | face_of_patch[subfacets.patch, None], cell << 32 | face)


def _materials_from_subfacets(
    brep: AbstractBRep,
    complex_: BoundaryComplex,
    points: Points,
    cells: Simplices,
    subfacets: Subfacets,
) -> Rows:
    """The material that all subfacets of a cell agree on; or `_UNKNOWN`."""
    # A tetrahedron with all its corners on a patch may lie on either side, whatever its facets do.
    # So may one whose last corner is on a patch that continues that one smoothly.
    inscribed = np.zeros(subfacets.cells.shape, bool)
    unsure = inscribed
    if complex_.dimension == 3:
        inscribed = _are_inscribed(complex_, cells, subfacets, np.arange(len(brep.names)))
        faces = _smooth_faces(brep, complex_, subfacets)
        unsure = _are_inscribed(complex_, cells, subfacets, faces)

    least = np.full(len(cells), np.iinfo(np.int64).max)
    greatest = np.full(len(cells), _UNKNOWN)
    np.minimum.at(least, subfacets.cells[~unsure], subfacets.sides[~unsure])
    np.maximum.at(greatest, subfacets.cells[~unsure], subfacets.sides[~unsure])
    materials = np.where(least == greatest, greatest, _UNKNOWN)

    row, side = np.nonzero(inscribed & (materials[subfacets.cells] == _UNKNOWN))
    cell = subfacets.cells[row, side]
    materials[cell] = _inscribed_materials(brep, subfacets.take(row), points[cells[cell]])
    return materials


def _inscribed_materials(brep: AbstractBRep, subfacets: Subfacets, corners: Corners) -> Rows:
    """The materials of cells that have all their corners on the patch of one of their subfacets."""
    centroids = corners.mean(axis=1)
    nearest, normals = brep.project(subfacets.patch, centroids)
    behind, in_front = subfacets.sides.T
    centroid_side = np.where(dot(centroids - nearest, normals) > 0, in_front, behind)
    # If the normals at its corners agree, the cell is a sliver along the patch. On the boundary it
    # is left out, since it would have no volume once its edges were curved.
    is_sliver = norm(_corner_normals(brep, subfacets.patch, corners).mean(axis=1)) > 0.8
    as_sliver = np.where(is_boundary(subfacets.sides), OUTSIDE, centroid_side)
    return np.where(is_sliver, as_sliver, brep.materials(centroids))


def _flooded(materials: Rows, triangulation: Triangulation, subfacets: Subfacets) -> Rows:
    """Spread the known materials from cell to cell, but never through a subfacet."""
    materials = materials.copy()
    unknown = np.flatnonzero(materials == _UNKNOWN)
    cell = unknown.repeat(triangulation.cells.shape[1])
    other = triangulation.neighbours[unknown].ravel()
    connected = ~subfacets.separate(cell, other)
    while True:
        spreads = connected & (materials[cell] == _UNKNOWN) & (materials[other] != _UNKNOWN)
        if not spreads.any():
            return materials
        materials[cell[spreads]] = materials[other[spreads]]


def confirmed_subfacets(candidates: Subfacets, materials: Rows) -> Subfacets:
    """The candidates whose cells have the materials that they should, each facet once."""
    confirmed = candidates.take(
        np.asarray((materials[candidates.cells] == candidates.sides).all(1))
    )
    return confirmed.take(first_of_each(row_labels(confirmed.vertices)))


def stray_facets(triangulation: Triangulation, subfacets: Subfacets, materials: Rows) -> Simplices:
    """The facets between two materials that are no subfacets."""
    neighbours = triangulation.neighbours
    cell, corner = np.nonzero((materials[:, None] > materials[neighbours]) & (neighbours >= 0))
    stray = ~subfacets.separate(cell, neighbours[cell, corner])
    return triangulation.facets(cell[stray], corner[stray])


def find_holes(complex_: BoundaryComplex, subfacets: Subfacets, stray: Simplices) -> HoleEdges:
    """Where the subfacets fail to cover a patch, or stray facets meet one."""
    if complex_.dimension == 2:
        segment, patch = entries(complex_.segments.patches)
        ends = complex_.segments.ends[segment]
        uncovered = ~np.isin(edge_keys(ends), edge_keys(subfacets.vertices))
        return HoleEdges(ends[uncovered], patch[uncovered])
    unpaired = _unpaired_edges(complex_, subfacets)
    isolated = ~np.isin(complex_.face_vertex, subfacets.vertices)
    loops = complex_.face_vertex[isolated, None].repeat(2, axis=1)
    stray_edges = edges_of(stray).reshape(-1, 2)
    stray_edge, stray_patch = common_patches(complex_.vertex_patches, stray_edges)

    ends = np.vstack([unpaired.ends, loops, stray_edges[stray_edge]])
    patch = np.concatenate([unpaired.patch, complex_.face_patch[isolated], stray_patch])
    distinct = np.unique(np.column_stack([ends, patch]), axis=0)
    return HoleEdges(ends=distinct[:, :2], patch=distinct[:, 2])


def _unpaired_edges(complex_: BoundaryComplex, subfacets: Subfacets) -> HoleEdges:
    """The edges at which the triangles of a patch do not form a surface with the right border.

    A segment must have a triangle in each patch that it borders. Any other edge must have two
    triangles in its patch, and none in another.
    """
    segments = complex_.segments
    segment, bordered = entries(segments.patches)
    triangle_keys = edge_keys(edges_of(subfacets.vertices)).ravel()
    # One *use* of an edge in a patch for each side of a triangle, and then for each segment.
    keys = np.append(triangle_keys, edge_keys(segments.ends)[segment])
    patch_of_use = np.append(subfacets.patch.repeat(3), bordered)
    edges, edge_of_use = np.unique(keys, return_inverse=True)
    pair_keys = edge_of_use * segments.patch_count + patch_of_use
    pairs, pair_of_use = np.unique(pair_keys, return_inverse=True)
    edge, patch = np.divmod(pairs, segments.patch_count)

    triangles = np.bincount(pair_of_use[: len(triangle_keys)], minlength=len(pairs))
    is_border = np.bincount(pair_of_use[len(triangle_keys) :], minlength=len(pairs)) > 0
    all_uses = np.bincount(edge_of_use)[edge]
    unpaired = np.where(is_border, triangles == 0, (triangles != 2) | (all_uses != 2))
    return HoleEdges(edge_ends(edges[edge[unpaired]]), patch[unpaired])


def inverted_cells(points: Points, triangulation: Triangulation, in_domain: Mask) -> Rows:
    """The cells of the domain that at the true points are flat, or overlap a neighbour."""
    neighbours = triangulation.neighbours
    rows = np.flatnonzero(in_domain)
    edges = jacobians(points, triangulation.cells[rows])
    orientations = np.zeros(len(in_domain))
    orientations[rows] = np.where(is_flat(edges), 0.0, np.sign(np.linalg.det(unit(edges))))

    cell, corner = np.nonzero(in_domain[:, None] & in_domain[neighbours])
    other = neighbours[cell, corner]
    other_corner = np.argmax(neighbours[other] == cell[:, None], axis=1)
    # Vertices are in rising order, so corner k is on side (−1)^k × orientation of its facet.
    parity = np.where((corner + other_corner) % 2 == 0, 1, -1)
    overlap = orientations[cell] * orientations[other] * parity > 0
    # Of two cells that overlap, the one with more such neighbours is the inverted one.
    overlaps = np.bincount(cell[overlap], minlength=len(in_domain))
    inverted = cell[overlap & (overlaps[cell] >= overlaps[other])]
    return np.union1d(rows[orientations[rows] == 0], inverted)
