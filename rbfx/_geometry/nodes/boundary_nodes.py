"""Nodes on the boundary of a domain: corners first, then curves, then faces."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._runtime.types import Lengths, Points, Rows
from ..domains.patches import tangents
from ..domains.shell import AbstractShell, Borders, Paths, is_wall, outward
from ..incidence import incidence
from ..mesh.boundary_complex import Wire
from ..proximity import build_tree, clusters, expand
from .fill import Rim
from .spacing import Spacing, check_count


class BoundaryNodes(NamedTuple):
    """Nodes on walls and interfaces, corners first.

    Node `node[i]` is on `patch[i]`, between the materials `sides[i]`, with `normals[i]` outward.
    """

    points: np.ndarray
    corners: int
    node: np.ndarray
    patch: np.ndarray
    normals: np.ndarray
    sides: np.ndarray

    def only(self, rows: np.ndarray) -> "BoundaryNodes":
        """The same points, on some of their patches."""
        return BoundaryNodes(*self[:2], *(field[rows] for field in self[2:]))


class Samples(NamedTuple):
    """Parameters `t` on curves, in order, at most a quarter of the spacing apart."""

    curve: np.ndarray
    t: np.ndarray
    sizes: np.ndarray


def sample_curves(curves: Paths, spacing: Spacing) -> Samples:
    """Halve steps along all curves at once until they are short against the spacing."""
    curve, step = np.divmod(np.arange(5 * len(curves.start)), 5)
    t = curves.start[curve] + step / 4 * (curves.stop - curves.start)[curve]
    sizes, speed = spacing(curves.on(curve, t)), curves.speeds
    while True:
        steps = np.where(np.diff(curve) == 0, np.diff(t), 0.0) * speed[curve[1:]]
        check_count(float((steps / np.maximum(sizes[1:], sizes[:-1])).sum() + len(t)))
        long = np.flatnonzero(steps > 0.2501 * np.minimum(sizes[1:], sizes[:-1]))
        if not len(long):
            return Samples(curve, t, sizes)
        middle = (t[long] + t[long + 1]) / 2
        sizes = np.insert(sizes, long + 1, spacing(curves.on(curve[long], middle)))
        t, curve = np.insert(t, long + 1, middle), np.insert(curve, long + 1, curve[long])


def divide_curves(curves: Paths, samples: Samples) -> tuple[Rows, Lengths]:
    """The curve and parameter of each node between the curves' ends, in equal steps of spacing."""
    curve, t, sizes = samples
    if not len(curve):
        return curve, t
    steps = np.diff(t) * curves.speeds[curve[1:]] * (1 / sizes[1:] + 1 / sizes[:-1]) / 2
    travelled = np.r_[0.0, np.cumsum(np.where(np.diff(curve) == 0, steps, 1.0))]
    bounds = np.searchsorted(curve, np.arange(len(curves.start) + 1))
    first, total = travelled[bounds[:-1]], travelled[bounds[1:] - 1] - travelled[bounds[:-1]]
    arcs = np.maximum(np.ceil(curves.turns / 1.05), 1)
    parts = np.maximum(np.round(total + 0.1), arcs).astype(np.int64)
    owner, step = expand(np.ones_like(parts), parts)
    return owner, np.interp(first[owner] + total[owner] * step / parts[owner], travelled, t)


def _corners(curves: Paths, tolerance: float) -> tuple[Points, Rows]:
    """The distinct ends of the curves, and which of them each start and then each stop is."""
    ends = curves.on(np.tile(np.arange(len(curves.start)), 2), np.r_[curves.start, curves.stop])
    labels = clusters(ends, 100 * tolerance)
    # The start of a segment is a vertex as the user gave it, free of rounding.
    order = np.argsort(np.tile(curves.turns > 0, 2), kind="stable")
    return ends[order[np.unique(labels[order], return_index=True)[1]]], labels


def _refine_at_short_edges(
    curves: Paths, corners: Points, labels: Rows, spacing: Spacing
) -> Spacing:
    """Every vertex gets a node, so where they crowd the nodes nearby must be as close."""
    longest = np.zeros(len(corners))
    np.maximum.at(longest, labels, np.tile((curves.stop - curves.start) * curves.speeds, 2))
    crowded = longest < 0.5 * spacing(corners)
    if not crowded.any():
        return spacing
    limits = np.maximum(1.2 * longest[crowded], spacing.finest)
    return dataclasses.replace(spacing, anchors=(build_tree(corners[crowded]), limits))


def _on_patches(
    shell: AbstractShell, borders: Borders, curve: Rows, points: Points
) -> tuple[Rows, Rows, Points, np.ndarray]:
    """Pair points on curves with the patches beside them: row, patch, outward normal and sides."""
    row, border = expand(*np.searchsorted(borders.curve, [curve, curve + 1]))
    patch, sides = borders.patch[border], borders.sides[border]
    return row, patch, outward(sides)[:, None] * shell.feet(patch, points[row])[1], sides


def _rim(points: Points, sizes: Lengths, normals: Points, sides: np.ndarray) -> Rim:
    """Samples that face inward, and on an interface both ways."""
    rows = np.r_[np.arange(len(points)), np.flatnonzero(~is_wall(sides))]
    return Rim(points[rows], sizes[rows], np.vstack([-normals, normals[~is_wall(sides)]]))


def _wire(curves: Paths, beside: csr_array, node: Rows, curve: Rows, t: Lengths) -> Wire:
    """Join the nodes that follow each other on a curve."""
    order = np.lexsort([t, curve])
    pairs = np.stack([order[:-1], order[1:]], axis=1)[np.diff(curve[order]) == 0]
    return Wire(curves.on, node[pairs], curve[pairs[:, 0]], t[pairs], beside[curve[pairs[:, 0]]])


def surface_nodes(
    shell: AbstractShell, spacing: Spacing
) -> tuple[BoundaryNodes, Wire, Rim, Spacing]:
    """The boundary nodes of a 2-D or 3-D domain, their wire, closer samples, and the spacing."""
    curves, borders = shell.curves()
    beside = incidence(borders.curve, borders.patch, (len(curves.start), len(shell.names)))
    corners, labels = _corners(curves, shell.tolerance)
    dimension = corners.shape[1]
    if dimension == 2:
        spacing = _refine_at_short_edges(curves, corners, labels, spacing)
    samples = sample_curves(curves, spacing)
    curve, t = divide_curves(curves, samples)
    points = np.vstack([corners, curves.on(curve, t)])
    node = np.r_[labels, len(corners) + np.arange(len(t))]
    curve = np.r_[np.tile(np.arange(len(curves.start)), 2), curve]
    wire = _wire(curves, beside, node, curve, np.r_[curves.start, curves.stop, t])
    row, *fields = _on_patches(shell, borders, curve, points[node])
    surface = BoundaryNodes(points, len(corners), node[row], *fields)
    close = curves.on(samples.curve, samples.t)
    row, patch, normals, sides = _on_patches(shell, borders, samples.curve, close)
    edges = close[row], samples.sizes[row], normals, sides
    if dimension == 2:
        return surface, wire, _rim(*edges), spacing
    surface = _with_faces(shell, surface, (patch, *edges[:2]), spacing)
    parts = zip(edges, *_face_samples(shell, surface, spacing), strict=True)
    return surface, wire, _rim(*map(np.concatenate, parts)), spacing


def _with_faces(
    shell: AbstractShell, edges: BoundaryNodes, rim: tuple[Rows, Points, Lengths], spacing: Spacing
) -> BoundaryNodes:
    patch, node = np.unique([edges.patch, edges.node], axis=1)
    patch, points = shell.face_points((patch, edges.points[node]), rim, spacing)
    sides = shell.sides(patch, points)
    normals = outward(sides)[:, None] * shell.feet(patch, points)[1]
    faces = len(edges.points) + np.arange(len(points)), patch, normals, sides
    fields = map(np.concatenate, zip(edges[2:], faces, strict=True))
    return BoundaryNodes(np.vstack([edges.points, points]), edges.corners, *fields)


def _face_samples(
    shell: AbstractShell, surface: BoundaryNodes, spacing: Spacing
) -> Iterator[tuple[Points, Lengths, Points, np.ndarray]]:
    """Each node of a face and a ring about it, with their spacings, outward normals and sides."""
    centres, sizes = surface.points[surface.node], spacing(surface.points)[surface.node]
    u, v = tangents(surface.normals)
    yield centres, sizes, surface.normals, surface.sides
    for angle in np.arange(6) * np.pi / 3 + 0.33:
        step = 0.38 * sizes[:, None] * (np.cos(angle) * u + np.sin(angle) * v)
        points = shell.feet(surface.patch, centres + step)[0]
        sides = shell.sides(surface.patch, points)
        normals = outward(sides)[:, None] * shell.feet(surface.patch, points)[1]
        live = outward(sides) != 0
        yield points[live], sizes[live], normals[live], sides[live]
