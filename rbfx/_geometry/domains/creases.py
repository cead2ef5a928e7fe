"""Divide a surface of triangles into smooth patches, with the curves between them.

An edge is a crease if it is sharp, parts two names, or bounds a flat face that is wide against the
spacing. Creases meet in corners by the same rule. Finer facets are taken to stand for a curve.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.sparse import csgraph

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..incidence import incidence
from ..nodes.spacing import Spacing
from ..triangles import half_edges
from .closed_surface import ClosedSurface, resolution
from .patches import dot, norm, unit

SHARP = np.radians(40)
_WIDE = 0.75  # In spacings.


class Polylines(NamedTuple):
    """Curves through `knots`, which they reach at the lengths `marks`, from `start` to `stop`.

    Attributes:
        turns: The angle that each turns through.
    """

    knots: Points
    marks: Lengths
    start: Lengths
    stop: Lengths
    turns: Lengths

    @property
    def speeds(self) -> Lengths:
        return np.ones(len(self.start))

    def on(self, curve: Rows, t: Lengths) -> Points:
        """A point on each of some curves."""
        return np.stack([np.interp(t, self.marks, x) for x in self.knots.T], axis=1)


def angles_between(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The angles between 3-D vectors."""
    return np.arctan2(norm(np.cross(one, other)), dot(one, other))


def joined_across(surface: ClosedSurface, edges: Mask) -> Rows:
    """A label for each triangle, shared by those that these half-edges connect."""
    rows, count = np.flatnonzero(edges), len(surface.faces)
    links = incidence(rows // 3, surface.twin[rows] // 3, (count, count))
    return csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def find_creases(surface: ClosedSurface, spacing: Spacing) -> Mask:
    """Which half-edges are creases."""
    corners, twin = surface.vertices[surface.faces], surface.twin
    own, other = np.arange(len(twin)) // 3, twin // 3
    edges = np.roll(corners, -1, axis=1) - corners
    areas, lengths = norm(np.cross(edges[:, 0], edges[:, 1])) / 2, norm(edges).ravel()
    bends = angles_between(surface.normals[own], surface.normals[other])
    heights = 2 * np.minimum(areas[own], areas[other]) / lengths
    level = (bends * heights <= 4 * resolution(surface.vertices)) & (bends < SHARP / 10)
    face = joined_across(surface, level)
    border = face[own] != face[other]
    sizes = np.bincount(face, areas * spacing(corners.mean(axis=1)))
    rims, areas = np.bincount(face[own], lengths * border), np.bincount(face, areas)
    wide = (2 * areas**2 > _WIDE * sizes * rims)[face]  # Twice the area over the rim is a width.
    named = surface.names[own] != surface.names[other]
    return (bends > SHARP) | named | (border & (wide[own] | wide[other]))


def _chains(ends: Int[np.ndarray, "_ 2"], stops: Mask) -> list[tuple[list[int], int]]:
    """Paths along edges, from stop to stop or all round a loop: their vertices and first edge."""
    links: dict[int, list[tuple[int, int]]] = {}
    for edge, (a, b) in enumerate(ends.tolist()):
        links.setdefault(a, []).append((b, edge))
        links.setdefault(b, []).append((a, edge))
    chains, done = [], set()
    for start in sorted(links, key=lambda vertex: not stops[vertex]):
        for vertex, first in links[start]:
            if first in done:
                continue
            path, edge = [start, vertex], first
            while not stops[vertex] and vertex != start:
                vertex, edge = next(link for link in links[vertex] if link[1] != edge)
                path.append(vertex)
                done.add(edge)
            done.add(first)
            chains.append((path, first))
    return chains


def _crease_corners(points: Points, ends: np.ndarray, spacing: Spacing) -> Mask:
    """The vertices at which creases branch, end, turn sharply, or leave a long straight run."""
    corners = np.bincount(ends.ravel(), minlength=len(points)) != 2
    order = np.argsort(ends.ravel(), kind="stable")
    pairs = order[~corners[ends.ravel()[order]]].reshape(-1, 2)
    vertex, edge = ends.ravel()[pairs[:, 0]], pairs // 2
    arms = points[ends.ravel()[pairs ^ 1]] - points[vertex, None]
    bends = angles_between(-arms[:, 0], arms[:, 1])
    straight = (bends * norm(arms).min(axis=1) <= 4 * resolution(points)) & (bends < SHARP / 10)
    links = incidence(edge[straight, 0], edge[straight, 1], (len(ends), len(ends)))
    run = csgraph.connected_components(links, directed=False)[1]
    lengths = np.bincount(run, norm(points[ends[:, 1]] - points[ends[:, 0]]))[run]
    long = lengths[edge].max(axis=1) > _WIDE * spacing(points[vertex])
    corners[vertex] = (bends > SHARP) | (long & ~straight)
    return corners


def crease_curves(
    surface: ClosedSurface, creases: Mask, spacing: Spacing
) -> tuple[Polylines, Rows]:
    """The creases from corner to corner, and one half-edge of each."""
    rows = np.flatnonzero(creases & (np.arange(len(creases)) < surface.twin))
    points, ends = surface.vertices, half_edges(surface.faces)[rows]
    if not len(rows):
        return Polylines(points[:1], np.zeros(1), *np.zeros((3, 0))), rows
    paths, first = zip(*_chains(ends, _crease_corners(points, ends, spacing)), strict=True)
    knots, curve = (
        points[np.concatenate(paths)],
        np.repeat(np.arange(len(paths)), list(map(len, paths))),
    )
    steps, inner = np.diff(knots, axis=0), np.diff(curve) == 0
    marks = np.r_[0.0, np.cumsum(np.where(inner, norm(steps), norm(steps[inner]).mean()))]
    bends = angles_between(unit(steps[:-1]), unit(steps[1:])) * (inner[:-1] & inner[1:])
    bounds = np.searchsorted(curve, np.arange(len(paths) + 1))
    turns = np.bincount(curve[1:-1], bends, len(paths))
    return Polylines(knots, marks, marks[bounds[:-1]], marks[bounds[1:] - 1], turns), rows[
        list(first)
    ]
