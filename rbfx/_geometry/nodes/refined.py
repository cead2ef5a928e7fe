"""Nodes at the vertices of a subdivision of other nodes' mesh."""

import functools

import numpy as np

from ..._runtime.cache import read_only
from ..._runtime.types import Rows
from ..mesh.mesh import Mesh
from ..simplices import InCells, facet_normals, outer_facets, rounding_of
from ..vectors import dot
from .from_mesh import boundary_of, named_facets, visibility_of
from .nodes import Boundary, Nodes
from .periodic import without_images


def _itself(mesh: Mesh) -> Mesh:
    return mesh


def _extended(old: Boundary, of_facets: Boundary) -> Boundary:
    """The old members keep their places and their normals."""
    is_new = ~np.isin(of_facets.indices, old.indices)
    indices = np.append(old.indices, of_facets.indices[is_new])
    if old.normals is None or of_facets.normals is None:
        return Boundary(indices)
    return Boundary(indices, np.vstack([old.normals, of_facets.normals[is_new]]))


def refined_nodes(nodes: Nodes, mesh: Mesh) -> tuple[Nodes, Rows]:
    """The nodes, and for each vertex of their mesh its row in the given one.

    The two differ only in a periodic box, whose images go last.
    """
    period = nodes.period
    points = read_only(mesh).points
    facets, opposite = outer_facets(mesh.cells)
    normals = facet_normals(points[facets])
    normals *= np.sign(dot(points[facets[:, 0]] - points[opposite], normals))[:, None]
    named = named_facets(facets, {name: mesh.facets[rows] for name, rows in mesh.walls.items()})
    boundaries = dict(nodes.boundaries)
    for name in boundaries.keys() & named.keys() & mesh.walls.keys():
        own = named[name]
        boundaries[name] = _extended(
            boundaries[name], boundary_of(points, facets[own], normals[own])
        )

    in_cells = InCells(points, mesh.cells, rounding_of(points))
    closed = Nodes(
        points,
        boundaries,
        cells=None if nodes.cells is None else mesh.cells,
        visible=visibility_of(points, facets, normals, in_cells),
        contains=in_cells if nodes.cells is not None or nodes.contains is None else nodes.contains,
        regions={name: mesh.cells[rows] for name, rows in mesh.regions.items()},
        background=functools.partial(_itself, mesh),
        shapes=nodes.shapes,
    )
    rows = np.arange(len(points))
    if period is None:
        return closed, rows
    is_image = period.origin_rows(points) != rows
    return without_images(closed, period), np.argsort(is_image, kind="stable")
