"""Making the nodes of a periodic domain from those of the closed one."""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._runtime.types import Lengths, Points
from ..domains.outline import Outline
from ..domains.shapes import AbstractDomain
from .boundary_nodes import BoundaryNodes
from .nodes import Boundary, Nodes
from .period import SEAM, Period, renumbered


def period_of(domain: AbstractDomain) -> Period | None:
    """That of the periodic boxes in a domain, if there are any."""
    shapes = domain.shapes() if domain.combines else []
    faces = [patch for shape in shapes for patch in shape if patch.name == SEAM]
    if not faces:
        return None
    lower, upper = domain.bounds
    return Period(lower, (upper - lower) * np.any([face.normal != 0 for face in faces], axis=0))


def alike_across(sizes: Callable[[Points], Lengths], period: Period, points: Points) -> Lengths:
    """A spacing that on periodic faces is the least of those at all copies of a point."""
    found, rows = np.array(sizes(points)), np.flatnonzero(period.on_seam(points))
    copies = [points[rows]]
    for axis in np.flatnonzero(period.lengths).tolist() if len(rows) else ():
        copies += [period.across(copy, axis) for copy in copies]
    found[rows] = np.min([found[rows], *map(sizes, copies[1:])], axis=0)
    return found


def with_faces_alike(
    surface: BoundaryNodes, edges: np.ndarray, shell: Outline, period: Period
) -> BoundaryNodes:
    """In space, copy the nodes inside each near face to the far one. `edges` are on curves."""
    inner = (shell.names[surface.patch] == SEAM) & ~np.isin(surface.node, edges)
    near = inner & (surface.normals.sum(axis=1) < 0)
    if not near.any():
        return surface
    kept = surface.only(~inner | near)
    used = np.delete(np.arange(len(surface.points)), surface.node[inner & ~near])
    node = np.searchsorted(used, kept.node)
    copies = surface.only(near)
    points = surface.points[copies.node] - copies.normals * period.lengths
    patch = np.zeros(len(points), np.int64)
    for index in np.flatnonzero(shell.names == SEAM)[::-1]:
        patch[shell.patches.take(index).covers(points, 100 * shell.tolerance)] = index
    added = len(used) + np.arange(len(points)), patch, -copies.normals, shell.sides(patch, points)
    fields = map(np.concatenate, zip((node, *kept[3:]), added, strict=True))
    return BoundaryNodes(np.vstack([surface.points[used], points]), surface.corners, *fields)


def without_images(closed: Nodes, period: Period | None) -> Nodes:
    """The nodes less their images, with no boundary on the periodic faces."""
    if period is None:
        return closed
    twins = period.twins(closed.points)
    own = twins == np.arange(len(twins))
    order = np.argsort(~own, kind="stable")
    rank, boundaries = np.argsort(order), {}
    for name, boundary in closed.boundaries.items():
        if name != SEAM and boundary.normals is not None:
            rows, first = np.unique(rank[twins[boundary.indices]], return_index=True)
            boundaries[name] = Boundary(rows, boundary.normals[first])
    walls = {name: Boundary(rank[b.indices], b.normals) for name, b in closed.boundaries.items()}
    background = closed.background and partial(renumbered, closed.background, order)
    common: dict = {"visible": closed.visible, "contains": closed.contains}
    whole = Nodes(closed.points[order], walls, background=background, **common)
    return Nodes(
        closed.points[own],
        boundaries,
        regions={name: rank[twins[rows]] for name, rows in closed.regions.items()},
        background=background,
        period=dataclasses.replace(period, closed=whole, origins=rank[twins[order]]),
        **common,
    )
