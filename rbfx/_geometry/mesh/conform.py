"""The conforming Delaunay mesh of a domain: triangulate, test, add vertices, and repeat.

`_attempt` is one round of that loop. In the plane most domains conform in the first, and meshing is
a small part of a solve. So the same loop serves there, and no constrained triangulation is needed.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.types import Points, Rows, Vector
from ..creases import SMOOTH_IN_POLYGON
from ..domains.brep import OUTSIDE, AbstractBRep, is_boundary
from ..edges import edge_ends, edge_keys, edges_of, find_edges
from ..incidence import entries
from ..simplices import Simplices
from ..vectors import format_point, norm
from .arcs import sagittas_along_curves
from .boundary_complex import BoundaryComplex
from .boundary_recovery import recover_facets, recover_segments, undo_inversions
from .delaunay import Triangulation, delaunay, intervals
from .mesh import Arcs, Mesh, make_mesh
from .partition import (
    Subfacets,
    candidate_subfacets,
    cell_materials,
    confirmed_subfacets,
    find_holes,
    inverted_cells,
    stray_facets,
)
from .quality import jacobian_ratios, with_thin_layers_curved, without_slivers
from .slits import opened_points

_MOST_ROUNDS = 60


class _Conforming(NamedTuple):
    """The cells in the domain, their materials, and their facets on its patches."""

    complex_: BoundaryComplex
    cells: Simplices
    materials: Rows
    subfacets: Subfacets


class _Retry(NamedTuple):
    """The complex to try next, unchanged if no remedy is known, and a place that failed."""

    complex_: BoundaryComplex
    place: Vector


def conforming_mesh(brep: AbstractBRep, complex_: BoundaryComplex) -> Mesh:
    """A mesh on the vertices of a boundary complex, and as few more as it takes.

    Raises:
        ValueError: If no cells are found that follow the boundary.
    """
    found = _recover_boundary(brep, complex_)
    arcs = _arcs(brep, found)
    if complex_.dimension == 2:
        found, arcs = _with_distorting_arcs_halved(brep, found, arcs)
    points = found.complex_.points
    cells = found.cells
    materials = found.materials
    if complex_.dimension == 3:
        cells, materials = without_slivers(points, arcs, cells, materials, found.subfacets.vertices)
    outer = found.subfacets.take(is_boundary(found.subfacets.sides))
    return make_mesh(
        points,
        cells=cells,
        facets=outer.vertices,
        boundaries=_boundaries(brep, outer.patch),
        regions=_regions(brep, materials),
        arcs=arcs,
    )


def interval_mesh(brep: AbstractBRep, points: Points, patch: Rows) -> Mesh:
    """The mesh of a 1-D domain, whose first nodes lie on these patches."""
    cells = intervals(points)
    materials = brep.materials(points[cells].mean(axis=1))
    in_domain = materials != OUTSIDE
    ends = np.flatnonzero(is_boundary(brep.sides(patch, points[: len(patch)])))
    return make_mesh(
        points,
        cells=cells[in_domain],
        facets=ends[:, None],
        boundaries=_boundaries(brep, patch[ends]),
        regions=_regions(brep, materials[in_domain]),
    )


def _recover_boundary(brep: AbstractBRep, complex_: BoundaryComplex) -> _Conforming:
    """Add vertices until the Delaunay triangulation conforms."""
    most_vertices = 4 * len(complex_.points) + 1000
    place = complex_.points[0]
    for _ in range(_MOST_ROUNDS):
        outcome = _attempt(brep, complex_)
        if isinstance(outcome, _Conforming):
            return outcome
        place = outcome.place
        refined = outcome.complex_.welded(len(complex_.points), 100 * brep.tolerance)
        if not refined.differs_from(complex_) or len(refined.points) > most_vertices:
            break
        complex_ = refined
    raise ValueError(
        f"No cells could be fitted to the boundary near {format_point(place)}, where the domain "
        "has a detail far finer than the spacing. Lower the spacing there, remove the detail, or "
        'solve with form="strong".'
    )


def _attempt(brep: AbstractBRep, complex_: BoundaryComplex) -> _Conforming | _Retry:
    """Triangulate once, and remedy the first kind of defect that it finds."""
    points = complex_.points
    triangulation = delaunay(opened_points(brep, complex_), enclosed=True)
    unused = _unused_vertices(triangulation.cells, len(points))
    if len(unused):  # Rounding cannot tell them from their neighbours.
        return _Retry(complex_, points[unused[0]])

    missing = _missing_segments(complex_, triangulation)
    if len(missing):
        return _Retry(recover_segments(complex_, missing), complex_.segments.middles[missing[0]])

    candidates = candidate_subfacets(brep, complex_, triangulation)
    materials = cell_materials(brep, complex_, triangulation, candidates)
    subfacets = confirmed_subfacets(candidates, materials)
    stray = stray_facets(triangulation, subfacets, materials)
    holes = find_holes(complex_, subfacets, stray)
    if len(holes.ends):
        return _Retry(
            recover_facets(brep, complex_, triangulation, holes), points[holes.ends[0, 0]]
        )

    in_domain = materials != OUTSIDE
    cells = triangulation.cells[in_domain]
    far_corners = cells[cells >= len(points)]
    misplaced = np.concatenate([stray.ravel(), _unused_vertices(cells, len(points)), far_corners])
    if len(misplaced):
        return _Retry(complex_, triangulation.points[misplaced[0]])

    inverted = triangulation.cells[inverted_cells(points, triangulation, in_domain)]
    if len(inverted):
        refined = undo_inversions(brep, complex_, triangulation.points, inverted)
        return _Retry(refined, points[inverted[0, 0]])
    return _Conforming(complex_, cells, materials[in_domain], subfacets)


def _unused_vertices(cells: Simplices, count: int) -> Rows:
    """Those of the first `count` vertices that are in no cell."""
    return np.flatnonzero(np.bincount(cells.ravel(), minlength=count)[:count] == 0)


def _missing_segments(complex_: BoundaryComplex, triangulation: Triangulation) -> Rows:
    """The segments that are no edges of the triangulation."""
    vertex, _ = entries(complex_.vertex_patches)
    on_patch = np.zeros(len(triangulation.points), bool)
    on_patch[vertex] = True
    cells = triangulation.cells[on_patch[triangulation.cells].sum(axis=1) > 1]
    return np.flatnonzero(find_edges(edges_of(cells).reshape(-1, 2), complex_.segments.ends) < 0)


def _arcs(brep: AbstractBRep, found: _Conforming) -> Arcs:
    """The curved edges: on curves, inside curved patches, and through thin layers."""
    on_curves = _arcs_on_curves(brep, found.complex_)
    on_patches = _arcs_inside_patches(brep, found.complex_, found.subfacets)
    arcs = Arcs(
        ends=np.vstack([on_curves.ends, on_patches.ends]),
        middles=np.vstack([on_curves.middles, on_patches.middles]),
    )
    points = found.complex_.points
    return with_thin_layers_curved(points, arcs, found.cells, found.subfacets.vertices)


def _arcs_on_curves(brep: AbstractBRep, complex_: BoundaryComplex) -> Arcs:
    segments = complex_.segments
    middles = segments.middles
    on_curved_patch = segments.patches @ brep.curved
    if complex_.dimension == 2:  # A polygon may stand for a curve.
        sagittas = sagittas_along_curves(complex_.points, segments.ends, SMOOTH_IN_POLYGON)
        middles = np.where(on_curved_patch[:, None], middles, middles + sagittas)
    # Even within a plane, the border between two names may be curved.
    ends = complex_.points[segments.ends]
    leaves_chord = norm(middles - ends.mean(axis=1)) > 1e-3 * norm(ends[:, 1] - ends[:, 0])
    curved = on_curved_patch | leaves_chord
    return Arcs(segments.ends[curved], middles[curved])


def _arcs_inside_patches(
    brep: AbstractBRep, complex_: BoundaryComplex, subfacets: Subfacets
) -> Arcs:
    curved = subfacets.take(brep.curved[subfacets.patch])
    edges = edge_keys(edges_of(curved.vertices))
    keys, first = np.unique(edges, return_index=True)
    inner = ~np.isin(keys, edge_keys(complex_.segments.ends))
    ends = edge_ends(keys[inner])
    patch = curved.patch[first[inner] // edges.shape[1]]
    return Arcs(ends, brep.project(patch, complex_.points[ends].mean(axis=1)).points)


def _with_distorting_arcs_halved(
    brep: AbstractBRep, found: _Conforming, arcs: Arcs
) -> tuple[_Conforming, Arcs]:
    """In the plane, halve the arcs that all but invert a cell. That quarters their sagittas."""
    for _ in range(3):
        complex_ = found.complex_
        distorted = found.cells[jacobian_ratios(complex_.points, arcs, found.cells) < 0.1]
        culprits = arcs.ends[np.isin(edge_keys(arcs.ends), edge_keys(edges_of(distorted)))]
        segments = np.flatnonzero(find_edges(culprits, complex_.segments.ends) >= 0)
        if not len(segments):
            break
        try:
            found = _recover_boundary(brep, complex_.with_segments_halved(segments))
        except ValueError:  # The cells so far conform, and were only to be improved.
            break
        arcs = _arcs(brep, found)
    return found, arcs


def _boundaries(brep: AbstractBRep, patch: Rows) -> dict[str, Rows]:
    """The facets on each boundary, given the patch of each."""
    names = brep.names[patch]
    return {str(name): np.flatnonzero(names == name) for name in np.unique(names)}


def _regions(brep: AbstractBRep, materials: Rows) -> dict[str, Rows]:
    """The cells in each region, given the material of each."""
    return {name: np.flatnonzero(materials == number) for number, name in enumerate(brep.regions)}
