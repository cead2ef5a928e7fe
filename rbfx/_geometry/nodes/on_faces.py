"""Nodes inside the faces of a domain in space, once their edges have theirs."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.types import Lengths, Mask, Points
from ..domains.faceted_brep import FacetedBRep, Lifted
from ..domains.patches import PARALLEL, Patch
from ..domains.shape_brep import ShapeBRep
from ..incidence import first_of_each
from ..vectors import norm, tangents, unit
from .fill import even_out, fill
from .seeds import BoundarySamples, Chart, FillDomain, Parameters, rounded_selection
from .spacing import Spacing

_MOST_CHARTS = 8


class PatchPoints(NamedTuple):
    """Points with their patches. One that lies on several is listed for each."""

    patch: Int[np.ndarray, " points"]
    points: Float[np.ndarray, "points 3"]


def face_nodes(
    brep: ShapeBRep | FacetedBRep,
    fixed: PatchPoints,
    samples: PatchPoints,
    sizes: Lengths,
    spacing: Spacing,
) -> PatchPoints:
    """New nodes inside every face.

    Args:
        brep: The boundary.
        fixed: The nodes on its curves.
        samples, sizes: Closer points on those curves, and the spacing at each.
        spacing: The spacing.
    """
    if isinstance(brep, FacetedBRep):
        return _on_triangles(brep, fixed, samples, sizes, spacing)
    faces = []
    for patch in range(len(brep.names)):
        own = samples.patch == patch
        border = BoundarySamples(samples.points[own], sizes[own])
        faces.append(_on_patch(brep, patch, fixed.points[fixed.patch == patch], border, spacing))
    patches = np.repeat(np.arange(len(faces)), [len(points) for points in faces])
    return PatchPoints(patches, np.concatenate(faces))


def _on_patch(
    brep: ShapeBRep, index: int, fixed: Points, border: BoundarySamples, spacing: Spacing
) -> Points:
    """New nodes on that part of one patch which separates materials."""

    def inside(points: Points) -> Mask:
        return brep.separates(np.full(len(points), index), points)

    patch = brep.patches.take(index)
    has_border = len(border.points) > 0
    if patch.radius == 0 and not has_border:  # It is cut away entirely.
        return fixed[:0]
    tips = _tips(patch)
    tips = tips[inside(tips)]
    if len(tips):
        sizes = np.append(border.sizes, spacing(tips))
        border = BoundarySamples(np.vstack([border.points, tips]), sizes)
    if patch.has_axis:
        charts = _revolved_charts(patch, border.points)
    else:
        charts = _sphere_charts(patch) if patch.is_curved else [_plane_chart(patch, border.points)]
    region = FillDomain(inside, border, patch.project)
    points = np.vstack([tips, fill(region, charts, np.vstack([fixed, tips]), spacing)])
    if len(points) or has_border:
        return points
    # A body far too small for the spacing gets one node, so that the spacing shrinks there.
    pole = charts[0].embed(charts[0].lower[None] / 2 + charts[0].upper / 2)
    return pole[inside(pole)]


def _tips(patch: Patch) -> Points:
    """Where a cone, or a torus with no hole, meets its axis."""
    heights = np.zeros(0)
    if patch.has_axis and abs(patch.ring) < patch.radius:
        heights = np.sqrt(patch.radius**2 - patch.ring**2) * np.array([-1.0, 1.0])
    elif patch.has_axis and norm(patch.normal) > PARALLEL:
        heights = np.array([patch.ring * patch.slope / (patch.normal @ patch.axis)])
    return patch.origin + heights[:, None] * patch.axis


def _plane_chart(patch: Patch, border: Points) -> Chart:
    """The rectangle around some points on a plane."""
    frame = np.array(tangents(patch.normal))
    parameters = border @ frame.T

    def embed(parameters: Parameters) -> Points:
        return patch.project(parameters @ frame)

    return Chart(parameters.min(axis=0), parameters.max(axis=0), embed)


def _revolved_charts(patch: Patch, border: Points) -> list[Chart]:
    """Squares that tile the lengths along the profile and round its widest circle."""
    u, v = tangents(patch.axis)
    heading = np.array([patch.normal @ patch.axis, -patch.slope])

    def profile(lengths: Lengths) -> Parameters:
        """The distance from the axis, and the height along it."""
        if patch.radius == 0:
            return [patch.ring, 0.0] + lengths[:, None] * heading
        angles = lengths / patch.radius
        return [patch.ring, 0.0] + patch.radius * np.column_stack([np.cos(angles), np.sin(angles)])

    if patch.radius > 0:
        ends = np.array([0.0, 2 * np.pi * patch.radius])
    else:
        offsets = border - patch.origin
        places = np.column_stack([norm(np.cross(offsets, patch.axis)), offsets @ patch.axis])
        lengths = (places - [patch.ring, 0.0]) @ heading
        ends = np.array([lengths.min(), lengths.max()])
    sides = np.array([np.ptp(ends), 2 * np.pi * profile(ends)[:, 0].max()])
    side = max(sides.min(), sides.max() / _MOST_CHARTS)
    counts = np.maximum(np.ceil(sides / side - 1e-9), 1).astype(int)
    scales = sides / (counts * side)

    def embed(parameters: Parameters) -> Points:
        distances, heights = profile(ends[0] + scales[0] * parameters[:, 0]).T
        angles = 2 * np.pi * parameters[:, 1:] / (counts[1] * side)
        outward = np.cos(angles) * u + np.sin(angles) * v
        return patch.origin + heights[:, None] * patch.axis + distances[:, None] * outward

    def area_factor(parameters: Parameters) -> Lengths:
        distances = profile(ends[0] + scales[0] * parameters[:, 0])[:, 0]
        return scales.prod() * 2 * np.pi * distances.clip(0) / sides[1]

    corners = side * np.array(list(np.ndindex(*counts)), float)
    return [Chart(corner, corner + side, embed, area_factor) for corner in corners]


def _sphere_charts(patch: Patch) -> list[Chart]:
    """The cubed sphere: the six faces of a cube around it, projected towards its centre."""
    radius = float(patch.radius)

    def embed(axis: int, side: float, parameters: Parameters) -> Points:
        return patch.origin + radius * unit(np.insert(parameters, axis, side, axis=1))

    def area_factor(parameters: Parameters) -> Lengths:
        return (1 + norm(parameters / radius) ** 2) ** -1.5

    corner = np.full(2, radius)
    faces = itertools.product(range(3), (-radius, radius))
    return [Chart(-corner, corner, partial(embed, axis, side), area_factor) for axis, side in faces]


def _on_triangles(
    brep: FacetedBRep, fixed: PatchPoints, samples: PatchPoints, sizes: Lengths, spacing: Spacing
) -> PatchPoints:
    """New nodes on all patches of a closed surface at once, lifted so that they do not interact."""

    def inside(lifted: Lifted) -> Mask:
        return brep.separates(brep.patch_of(lifted), lifted[:, :3])

    def project(lifted: Lifted) -> Lifted:
        projected = brep.project(brep.patch_of(lifted), lifted[:, :3]).points
        return np.column_stack([projected, lifted[:, 3]])

    def lifted_spacing(lifted: Lifted) -> Lengths:
        return spacing(lifted[:, :3])

    # The leaves of the k-d tree are in an order in which neighbours are close in space.
    order = brep.sample_tree.indices
    seeds = brep.sample_tree.data[order[rounded_selection(brep.samples.nodes_due[order])]]
    tips = brep.lift(brep.patch[brep.tips.triangle], brep.tips.points)
    border = BoundarySamples(
        np.vstack([brep.lift(samples.patch, samples.points), tips]),
        np.append(sizes, spacing(brep.tips.points)),
    )
    anchors = np.vstack([brep.lift(fixed.patch, fixed.points), tips])
    inner = even_out(FillDomain(inside, border, project), seeds, anchors, lifted_spacing, 2)
    lifted = np.vstack([tips, inner])
    patch = brep.patch_of(lifted)

    # A body far too small for the spacing gets one node, so that the spacing shrinks there.
    bare = np.setdiff1d(np.arange(len(brep.names)), np.append(patch, fixed.patch))
    centres = brep.triangles.corners[first_of_each(brep.patch)[bare]].mean(axis=1)
    return PatchPoints(np.append(patch, bare), np.vstack([lifted[:, :3], centres]))
