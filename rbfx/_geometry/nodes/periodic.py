"""The nodes of a periodic domain: make opposite faces of the closed one alike, then drop one."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._runtime.types import Lengths, Points, Rows
from ..domains.domain import AbstractDomain
from ..domains.shape_brep import ShapeBRep
from ..mesh.mesh import Mesh
from ..names import SEAM
from .boundary_nodes import BoundaryNodes
from .nodes import Boundary, Nodes
from .period import Period, PeriodicBox
from .spacing import SizeFunction


def period_of(domain: AbstractDomain) -> PeriodicBox | None:
    """The period of the periodic boxes in a domain, if there are any."""
    patches = domain.all_patches() if domain.has_patches else None
    if patches is None or SEAM not in patches.name:
        return None
    lower, upper = domain.bounds
    is_periodic = np.any(patches.normal[patches.name == SEAM] != 0, axis=0)
    return PeriodicBox(lower, lengths=np.where(is_periodic, upper - lower, 0.0))


def periodic_sizes(spacing: SizeFunction, period: PeriodicBox, points: Points) -> Lengths:
    """A spacing that on periodic faces is the least of those at all copies of a point."""
    sizes = np.array(spacing(points))
    seam = np.flatnonzero(period.on_seam(points))
    if not len(seam):
        return sizes
    copies = [points[seam]]
    for axis in np.flatnonzero(period.lengths).tolist():
        copies += [period.across(copy, axis) for copy in copies]
    for copy in copies[1:]:
        sizes[seam] = np.minimum(sizes[seam], spacing(copy))
    return sizes


def with_matching_faces(
    boundary: BoundaryNodes, on_curves: Rows, brep: ShapeBRep, period: PeriodicBox
) -> BoundaryNodes:
    """In space, replace the nodes inside each upper periodic face by copies of the lower one's.

    The nodes `on_curves` match already, since opposite curves are divided alike.
    """
    in_face = (brep.names[boundary.patch] == SEAM) & ~np.isin(boundary.node, on_curves)
    in_lower = in_face & (boundary.normals.sum(axis=1) < 0)
    in_upper = in_face & ~in_lower
    if not in_lower.any():
        return boundary
    lower = boundary.only(in_lower)
    copies = boundary.points[lower.node] - lower.normals * period.lengths
    patch = np.zeros(len(copies), np.int64)
    for face in np.flatnonzero(brep.names == SEAM)[::-1]:  # So that the leftmost shape wins.
        patch[brep.covers(np.full(len(copies), face), copies, 100 * brep.tolerance)] = face

    staying = np.delete(np.arange(len(boundary.points)), boundary.node[in_upper])
    rest = boundary.only(~in_upper)
    rest = rest._replace(points=boundary.points[staying], node=np.searchsorted(staying, rest.node))
    return rest.extended(copies, patch, -lower.normals, brep.sides(patch, copies))


def without_images(closed: Nodes, period: PeriodicBox | None) -> Nodes:
    """The nodes less their images, with no boundary on the periodic faces."""
    if period is None:
        return closed
    twins = period.origin_rows(closed.points)
    is_image = twins != np.arange(len(twins))
    order = np.argsort(is_image, kind="stable")  # The images go last.
    new_row = np.argsort(order)
    node_of = new_row[twins]

    deferred_mesh = closed.background and partial(_reordered_mesh, closed.background, order)
    with_images = Nodes(
        closed.points[order],
        {name: Boundary(new_row[b.indices], b.normals) for name, b in closed.boundaries.items()},
        visible=closed.visible,
        contains=closed.contains,
        background=deferred_mesh,
    )
    boundaries = {}
    for name, boundary in closed.boundaries.items():
        if name != SEAM and boundary.normals is not None:
            rows, first = np.unique(node_of[boundary.indices], return_index=True)
            boundaries[name] = Boundary(rows, boundary.normals[first])
    return Nodes(
        closed.points[~is_image],
        boundaries,
        visible=closed.visible,
        contains=closed.contains,
        regions={name: node_of[rows] for name, rows in closed.regions.items()},
        background=deferred_mesh,
        period=Period(period.lower, period.lengths, closed=with_images, origins=node_of[order]),
    )


def _reordered_mesh(deferred_mesh: Callable[[], Mesh], order: Rows) -> Mesh:
    """The mesh with its first vertices in this order, and no boundary on the periodic faces."""
    mesh = deferred_mesh()
    order = np.append(order, np.arange(len(order), len(mesh.points)))
    new_row = np.argsort(order)
    return Mesh(
        points=mesh.points[order],
        cells=new_row[mesh.cells],
        facets=new_row[mesh.facets],
        walls={name: rows for name, rows in mesh.walls.items() if name != SEAM},
        regions=mesh.regions,
        arcs=new_row[mesh.arcs],
        middles=mesh.middles,
        creases=new_row[mesh.creases],
        interface_creases=new_row[mesh.interface_creases],
    )
