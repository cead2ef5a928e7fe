"""The feature edges of a closed surface of triangles: those on which nodes must lie.

An edge is a feature if it bends sharply, separates two names, or bounds a flat face that is wide
against the spacing. Feature edges join into polylines, which end in corners by the same rule.
Narrower facets are taken to stand for a curved face, and nodes ignore their edges.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..creases import SMOOTH_IN_STL
from ..edges import half_edges
from ..incidence import components, first_of_each
from ..nodes.spacing import Spacing
from ..simplices import Simplices
from ..vectors import angles_between, norm, unit
from .closed_surface import ClosedSurface, resolution

_WIDE = 0.75  # A flat face or a straight run of this many spacings is meant as it is drawn.


class Polylines(NamedTuple):
    """Curves through `knots`, laid end to end along one parameter, which is arc length.

    Attributes:
        parameters: The parameter at each knot.
        start, stop: The range of it that each curve takes.
        total_curvatures: The sum of the bends of each.
    """

    knots: Float[np.ndarray, "knots 3"]
    parameters: Float[np.ndarray, " knots"]
    start: Float[np.ndarray, " curves"]
    stop: Float[np.ndarray, " curves"]
    total_curvatures: Float[np.ndarray, " curves"]

    @property
    def speeds(self) -> Lengths:
        return np.ones(len(self.start))

    def on(self, curve: Rows, t: Lengths) -> Points:
        """The point at t[i], which by itself tells the curve."""
        return np.stack([np.interp(t, self.parameters, x) for x in self.knots.T], axis=1)


class Tips(NamedTuple):
    """Sharp vertices on no feature edge, like a cone's apex, with a triangle at each."""

    points: Float[np.ndarray, "tips 3"]
    triangle: Int[np.ndarray, " tips"]


def joined_across(surface: ClosedSurface, crossable: Mask) -> Rows:
    """A label for each face, equal for those that the crossable half-edges connect."""
    half_edge = np.flatnonzero(crossable)
    return components(len(surface.faces), half_edge // 3, surface.twin[half_edge] // 3)


def _is_rounding(bends: Lengths, arms: Lengths, vertices: Points) -> Mask:
    """Which bends are just the file's rounding, at the end of a lever of this length."""
    return (bends * arms <= 4 * resolution(vertices)) & (bends < SMOOTH_IN_STL / 10)


def find_feature_edges(surface: ClosedSurface, spacing: Spacing) -> Mask:
    """Which half-edges are feature edges."""
    corners = surface.vertices[surface.faces]
    own = np.arange(len(surface.twin)) // 3
    other = surface.twin // 3
    edges = np.roll(corners, -1, axis=1) - corners
    lengths = norm(edges).ravel()
    areas = norm(np.cross(edges[:, 0], edges[:, 1])) / 2
    bends = angles_between(surface.normals[own], surface.normals[other])
    altitudes = 2 * np.minimum(areas[own], areas[other]) / lengths

    plane = joined_across(surface, _is_rounding(bends, altitudes, surface.vertices))
    between_planes = plane[own] != plane[other]
    plane_areas = np.bincount(plane, areas)
    perimeters = np.bincount(plane[own], np.where(between_planes, lengths, 0.0))
    spacing_integrals = np.bincount(plane, areas * spacing(corners.mean(axis=1)))
    # A plane's width is 2 area / perimeter, and its mean spacing is ∫ h dA / area.
    wide = (2 * plane_areas**2 > _WIDE * spacing_integrals * perimeters)[plane]

    sharp = bends > SMOOTH_IN_STL
    between_names = surface.names[own] != surface.names[other]
    return sharp | between_names | (between_planes & (wide[own] | wide[other]))


def find_tips(surface: ClosedSurface, features: Mask) -> Tips:
    """The vertices off the feature edges at which the angles of the faces are far from 2π."""
    corners = surface.vertices[surface.faces]
    vertex = surface.faces.ravel()
    to_previous = np.roll(corners, 1, axis=1) - corners
    to_next = np.roll(corners, -1, axis=1) - corners
    angle_sums = np.bincount(vertex, angles_between(to_previous, to_next).ravel())
    sharp = np.abs(angle_sums - 2 * np.pi) > SMOOTH_IN_STL
    sharp[half_edges(surface.faces)[features]] = False
    face = first_of_each(vertex)[sharp] // 3
    return Tips(surface.vertices[sharp], surface.triangle_of[face])


def feature_curves(
    surface: ClosedSurface, features: Mask, spacing: Spacing
) -> tuple[Polylines, Rows]:
    """The feature edges joined from corner to corner, and one half-edge of each such curve."""
    half_edge = np.flatnonzero(features & (np.arange(len(features)) < surface.twin))
    points = surface.vertices
    if not len(half_edge):
        none = np.zeros(0)
        empty = Polylines(points[:1], np.zeros(1), start=none, stop=none, total_curvatures=none)
        return empty, half_edge
    ends = half_edges(surface.faces)[half_edge]
    chains = _chains(ends, _corners(points, ends, spacing))
    polylines = _polylines(points, [chain.vertices for chain in chains])
    return polylines, half_edge[[chain.first_edge for chain in chains]]


def _corners(points: Points, ends: Simplices, spacing: Spacing) -> Mask:
    """The vertices at which edges branch, end, bend sharply, or leave a long straight run."""
    vertex_at = ends.ravel()  # Entry 2e + k is end k of edge e, and entry i ^ 1 its other end.
    is_corner = np.bincount(vertex_at, minlength=len(points)) != 2
    order = np.argsort(vertex_at, kind="stable")
    joints = order[~is_corner[vertex_at[order]]].reshape(-1, 2)
    vertex = vertex_at[joints[:, 0]]
    edges = joints // 2
    arms = points[vertex_at[joints ^ 1]] - points[vertex, None]
    bends = angles_between(-arms[:, 0], arms[:, 1])

    straight = _is_rounding(bends, norm(arms).min(axis=1), points)
    run = components(len(ends), edges[straight, 0], edges[straight, 1])
    run_lengths = np.bincount(run, norm(points[ends[:, 1]] - points[ends[:, 0]]))[run]
    beside_long_run = run_lengths[edges].max(axis=1) > _WIDE * spacing(points[vertex])
    is_corner[vertex] = (bends > SMOOTH_IN_STL) | (beside_long_run & ~straight)
    return is_corner


class _Chain(NamedTuple):
    vertices: list[int]
    first_edge: int


class _Link(NamedTuple):
    vertex: int
    edge: int


def _chains(ends: Simplices, is_corner: Mask) -> list[_Chain]:
    """Paths along the edges from corner to corner, and then the loops that have no corner."""
    links: dict[int, list[_Link]] = {}
    for edge, (a, b) in enumerate(ends.tolist()):
        links.setdefault(a, []).append(_Link(b, edge))
        links.setdefault(b, []).append(_Link(a, edge))
    chains = []
    visited = set()
    for start in sorted(links, key=lambda vertex: not is_corner[vertex]):
        for first in links[start]:
            if first.edge in visited:
                continue
            path = [first]
            while not is_corner[path[-1].vertex] and path[-1].vertex != start:
                vertex, edge = path[-1]
                path.append(next(link for link in links[vertex] if link.edge != edge))
            visited.update(link.edge for link in path)
            chains.append(_Chain([start] + [link.vertex for link in path], first.edge))
    return chains


def _polylines(points: Points, paths: list[list[int]]) -> Polylines:
    knots = points[np.concatenate(paths)]
    curve = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
    steps = np.diff(knots, axis=0)
    on_curve = np.diff(curve) == 0
    gap = norm(steps[on_curve]).mean()  # Between one curve's parameters and the next one's.
    parameters = np.append(0.0, np.cumsum(np.where(on_curve, norm(steps), gap)))
    bends = angles_between(unit(steps[:-1]), unit(steps[1:]))
    bends = np.where(on_curve[:-1] & on_curve[1:], bends, 0.0)
    bounds = np.searchsorted(curve, np.arange(len(paths) + 1))
    return Polylines(
        knots=knots,
        parameters=parameters,
        start=parameters[bounds[:-1]],
        stop=parameters[bounds[1:] - 1],
        total_curvatures=np.bincount(curve[1:-1], bends, len(paths)).astype(float),
    )
