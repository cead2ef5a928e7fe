"""Bending edges onto a surface on which data jump, given its normal at each vertex that is on it.

An edge whose ends have normals at an angle of 2α becomes the arc with sagitta
(length / 2)·tan(α / 2). That is exact on a sphere. A vertex that is on no jump has the normal 0.
"""

import numpy as np
from jaxtyping import Int

from ..._geometry.edges import edge_keys, edges_of, find_edges
from ..._geometry.mesh.mesh import Mesh, group_labels, interface_facets
from ..._geometry.nodes.period import PeriodicBox
from ..._geometry.simplices import Simplices, facet_normals
from ..._geometry.vectors import dot, norm, unit
from ..._runtime.types import Mask, Points, Rows
from .simplices import sagittas_of
from .subdivision import with_sagittas
from .survey import SNAP


def rigid_facets(mesh: Mesh) -> Simplices:
    """The boundary and the interfaces between regions, which no cut may move."""
    if not mesh.regions:
        return mesh.facets
    materials = group_labels(len(mesh.cells), mesh.regions)
    return np.vstack([mesh.facets, interface_facets(mesh.cells, materials).vertices])


def follows_jump(mesh: Mesh, normals: Points, ends: Int[np.ndarray, "edges 2"]) -> Mask:
    """Which edges join two points of one smooth jump, or of two that run side by side."""
    points = mesh.points
    start = normals[ends[:, 0]]
    end = normals[ends[:, 1]]
    cosines = dot(start, end)
    mean = (start + np.sign(cosines)[:, None] * end) / 2
    slopes = dot(unit(points[ends[:, 1]] - points[ends[:, 0]]), mean)
    return (np.abs(cosines) > 0.7) & (np.abs(slopes) < 0.15)


def _within_facets(mesh: Mesh, ends: Int[np.ndarray, "edges 2"], normals: Points) -> Points:
    """For each edge, a step of 1 along this normal that keeps to any rigid facet. Or else 0."""
    facets = rigid_facets(mesh)
    if mesh.points.shape[1] == 2:
        return normals * (find_edges(facets, ends) < 0)[:, None]
    planes = np.repeat(facet_normals(mesh.points[facets]), 3, axis=0)
    plane = np.pad(planes, ((0, 1), (0, 0)))[find_edges(edges_of(facets).reshape(-1, 2), ends)]
    directions = normals - dot(normals, plane)[:, None] * plane
    progress = dot(directions, normals)
    creases = np.vstack([mesh.creases, mesh.interface_creases])
    is_free = (progress > 0.1) & (find_edges(creases, ends) < 0)
    return directions * (is_free / progress.clip(0.1))[:, None]


def _nearest_on_jump(mesh: Mesh, normals: Points, edges: Int[np.ndarray, "edges 2"]) -> Rows:
    """Each vertex itself, or if it is on no jump, the nearest that one of these edges leads to."""
    points = mesh.points
    is_on = np.asarray(normals.any(axis=1))
    edges = np.vstack([edges, edges[:, ::-1]])
    edges = edges[~is_on[edges[:, 0]] & is_on[edges[:, 1]]]
    edges = edges[np.argsort(norm(points[edges[:, 1]] - points[edges[:, 0]]))]
    vertices, shortest = np.unique(edges[:, 0], return_index=True)
    nearest = np.arange(len(points))
    nearest[vertices] = edges[shortest, 1]
    return nearest


def bent(mesh: Mesh, normals: Points, is_new: Mask, period: PeriodicBox | None) -> Mesh:
    """The mesh whose edges around these vertices are bent onto the jumps that they follow.

    An edge that runs close beside a jump bends with it, or the sliver between them would fold.
    """
    if mesh.points.shape[1] == 1:
        return mesh
    ends = edges_of(mesh.cells[is_new[mesh.cells].any(axis=1)]).reshape(-1, 2)
    ends = ends[np.unique(edge_keys(ends), return_index=True)[1]]
    if period is not None:
        ends = ends[~period.on_seam(mesh.points[ends].mean(axis=1))]
    guides = _nearest_on_jump(mesh, normals, ends)[ends]
    is_due = is_new[guides].any(axis=1) & follows_jump(mesh, normals, guides)
    ends = ends[is_due]
    guides = guides[is_due]

    start = normals[guides[:, 0]]
    end = normals[guides[:, 1]]
    end = end * np.sign(dot(start, end))[:, None]
    chords = mesh.points[guides[:, 1]] - mesh.points[guides[:, 0]]
    half_angles = np.arcsin(dot(unit(chords), end - start) / 2)
    half_angles *= np.abs(half_angles) > SNAP  # Less is the error of the normals.
    bulges = norm(chords) / 2 * np.tan(half_angles / 2)
    across = unit(start + end)
    distances = norm(mesh.points[ends] - mesh.points[guides]).sum(axis=1)
    closeness = np.clip(1 - distances / norm(np.diff(mesh.points[ends], axis=1)[:, 0]), 0, 1)
    sagittas = sagittas_of(mesh, ends)
    steps = closeness * (bulges - dot(sagittas, across))
    directions = _within_facets(mesh, ends, across)
    return with_sagittas(mesh, ends, sagittas + steps[:, None] * directions)
