"""Nodes on the boundary and the interfaces of a domain: corners first, then curves, then faces."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..domains.brep import AbstractBRep, Borders, Curves, Sides, is_boundary, outward_signs
from ..domains.faceted_brep import FacetedBRep
from ..domains.shape_brep import ShapeBRep
from ..incidence import first_of_each, incidence
from ..mesh.boundary_complex import Segments
from ..proximity import clusters, matching_pairs
from ..vectors import tangents
from .on_curves import divide_curves, sample_curves
from .on_faces import PatchPoints, face_nodes
from .seeds import BoundarySamples
from .spacing import Spacing


class BoundaryNodes(NamedTuple):
    """Points on patches, with one *incidence* for each patch that a point lies on.

    Attributes:
        points: The first `corner_count` of them are corners.
        node, patch: The point and the patch of each incidence.
        normals, sides: The patch's outward normal there, and the materials that it separates.
    """

    points: Float[np.ndarray, "nodes dimension"]
    corner_count: int
    node: Int[np.ndarray, " incidences"]
    patch: Int[np.ndarray, " incidences"]
    normals: Float[np.ndarray, "incidences dimension"]
    sides: Int[np.ndarray, "incidences 2"]

    def only(self, rows: Rows | Mask) -> "BoundaryNodes":
        """The same points, with some of the incidences."""
        return self._replace(
            node=self.node[rows],
            patch=self.patch[rows],
            normals=self.normals[rows],
            sides=self.sides[rows],
        )

    def extended(
        self, points: Points, patch: Rows, normals: Points, sides: Sides
    ) -> "BoundaryNodes":
        """With more points, each on one patch."""
        return self._replace(
            points=np.vstack([self.points, points]),
            node=np.append(self.node, len(self.points) + np.arange(len(points))),
            patch=np.append(self.patch, patch),
            normals=np.vstack([self.normals, normals]),
            sides=np.vstack([self.sides, sides]),
        )


class DiscreteBoundary(NamedTuple):
    """A boundary with its nodes.

    Attributes:
        segments: The pieces of its curves between those nodes, for the mesh.
        samples: Closer points all over it, from which the interior nodes keep their distance.
        spacing: The spacing, made finer where a polygon's vertices crowd.
    """

    nodes: BoundaryNodes
    segments: Segments
    samples: BoundarySamples
    spacing: Spacing


class _Samples(NamedTuple):
    """Points on patches, each with its spacing, outward normal and sides."""

    points: Float[np.ndarray, "samples dimension"]
    sizes: Float[np.ndarray, " samples"]
    normals: Float[np.ndarray, "samples dimension"]
    sides: Int[np.ndarray, "samples 2"]


def discretise_boundary(brep: ShapeBRep | FacetedBRep, spacing: Spacing) -> DiscreteBoundary:
    """Put nodes on the boundary and the interfaces of a domain in two or three dimensions."""
    curves, borders = brep.curves()
    corners, corner_at_end = _corners(curves, brep.tolerance)
    dimension = corners.shape[1]
    if dimension == 2:
        spacing = _refined_at_short_edges(spacing, curves, corners, corner_at_end)
    along = sample_curves(curves, spacing)
    inner_curve, inner_t = divide_curves(curves, along)

    # A corner is listed once for each curve that ends in it.
    points = np.vstack([corners, curves.on(inner_curve, inner_t)])
    node = np.append(corner_at_end, len(corners) + np.arange(len(inner_t)))
    curve = np.append(np.tile(np.arange(len(curves.start)), 2), inner_curve)
    t = np.concatenate([curves.start, curves.stop, inner_t])
    segments = _segments(brep, curves, borders, node, curve, t)
    nodes = _on_bordering_patches(brep, borders, points, node, curve)
    nodes = nodes._replace(corner_count=len(corners))

    sample_points = curves.on(along.curve, along.t)
    close = _on_bordering_patches(
        brep, borders, sample_points, np.arange(len(along.t)), along.curve
    )
    close_points = sample_points[close.node]
    close_sizes = along.sizes[close.node]
    samples = [_Samples(close_points, close_sizes, close.normals, close.sides)]
    if dimension == 3:
        on_curves = PatchPoints(close.patch, close_points)
        nodes = _with_face_nodes(brep, nodes, on_curves, close_sizes, spacing)
        samples += _face_samples(brep, nodes, spacing)
    return DiscreteBoundary(nodes, segments, _facing_inward(samples), spacing)


def _corners(curves: Curves, tolerance: float) -> tuple[Points, Rows]:
    """The distinct ends of the curves, and which of them each start and then each stop is."""
    curve = np.tile(np.arange(len(curves.start)), 2)
    ends = curves.on(curve, np.append(curves.start, curves.stop))
    # Faces that meet at a small angle magnify the rounding of their corner.
    width = np.ptp(ends, axis=0).max() if len(ends) else 0.0
    corner = clusters(ends, max(100 * tolerance, 3e-11 * width))
    # The start of a segment is a vertex as the user gave it, free of rounding, so it is preferred.
    order = np.argsort(curves.total_curvatures[curve] > 0, kind="stable")
    return ends[order[first_of_each(corner[order])]], corner


def _refined_at_short_edges(
    spacing: Spacing, curves: Curves, corners: Points, corner_at_end: Rows
) -> Spacing:
    """Every corner gets a node, so where corners crowd, the nodes nearby must be as close."""
    lengths = (curves.stop - curves.start) * curves.speeds
    longest = np.zeros(len(corners))
    np.maximum.at(longest, corner_at_end, np.tile(lengths, 2))
    crowded = longest < 0.499999 * spacing(corners)  # An edge of just half a spacing must not tie.
    if not crowded.any():
        return spacing
    return spacing.refined(corners[crowded], 1.2 * longest[crowded])


def _segments(
    brep: AbstractBRep, curves: Curves, borders: Borders, node: Rows, curve: Rows, t: Lengths
) -> Segments:
    """Join the nodes that follow each other on a curve."""
    order = np.lexsort([t, curve])
    pairs = np.stack([order[:-1], order[1:]], axis=1)[np.diff(curve[order]) == 0]
    owner = curve[pairs[:, 0]]
    curve_patches = incidence(borders.curve, borders.patch, (len(curves.start), len(brep.names)))
    return Segments(curves, ends=node[pairs], curve=owner, t=t[pairs], patches=curve_patches[owner])


def _on_bordering_patches(
    brep: AbstractBRep, borders: Borders, points: Points, node: Rows, curve: Rows
) -> BoundaryNodes:
    """Given that point node[i] lies on curve curve[i], its incidences with the patches beside."""
    row, border = matching_pairs(curve, borders.curve)
    patch = borders.patch[border]
    sides = borders.sides[border]
    normals = brep.outward_normals(patch, points[node[row]], sides)
    return BoundaryNodes(
        points, corner_count=0, node=node[row], patch=patch, normals=normals, sides=sides
    )


def _with_face_nodes(
    brep: ShapeBRep | FacetedBRep,
    nodes: BoundaryNodes,
    samples: PatchPoints,
    sizes: Lengths,
    spacing: Spacing,
) -> BoundaryNodes:
    patch, node = np.unique([nodes.patch, nodes.node], axis=1)
    fixed = PatchPoints(patch, nodes.points[node])
    patch, points = face_nodes(brep, fixed, samples, sizes, spacing)
    sides = brep.sides(patch, points)
    return nodes.extended(points, patch, brep.outward_normals(patch, points, sides), sides)


def _face_samples(brep: AbstractBRep, nodes: BoundaryNodes, spacing: Spacing) -> list[_Samples]:
    """Each node, and a ring of six points around it on each of its patches."""
    centres = nodes.points[nodes.node]
    sizes = spacing(nodes.points)[nodes.node]
    u, v = tangents(nodes.normals)
    samples = [_Samples(centres, sizes, nodes.normals, nodes.sides)]
    for angle in np.arange(6) * np.pi / 3 + 0.33:
        steps = 0.38 * sizes[:, None] * (np.cos(angle) * u + np.sin(angle) * v)
        points = brep.project(nodes.patch, centres + steps).points
        sides = brep.sides(nodes.patch, points)
        normals = brep.outward_normals(nodes.patch, points, sides)
        on_face = outward_signs(sides) != 0
        samples.append(_Samples(points[on_face], sizes[on_face], normals[on_face], sides[on_face]))
    return samples


def _facing_inward(parts: list[_Samples]) -> BoundarySamples:
    """All samples with their inward normals. One on an interface is listed for both sides."""
    points = np.concatenate([part.points for part in parts])
    sizes = np.concatenate([part.sizes for part in parts])
    normals = np.concatenate([part.normals for part in parts])
    on_interface = ~is_boundary(np.concatenate([part.sides for part in parts]))
    return BoundarySamples(
        points=np.vstack([points, points[on_interface]]),
        sizes=np.append(sizes, sizes[on_interface]),
        inward=np.vstack([-normals, normals[on_interface]]),
    )
