"""Nodes inside the faces of a domain in space, once their edges have theirs."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.types import Lengths, Mask, Points
from ..domains.faceted_brep import FacetedBRep, Lifted
from ..domains.patches import Patch
from ..domains.shape_brep import ShapeBRep
from ..incidence import first_of_each
from ..vectors import norm, unit
from .fill import even_out, fill
from .seeds import BoundarySamples, Chart, FillDomain, Parameters, rounded_selection
from .spacing import Spacing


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
    """New nodes on that part of one plane or sphere which separates materials."""

    def inside(points: Points) -> Mask:
        return brep.separates(np.full(len(points), index), points)

    patch = brep.patches.take(index)
    has_border = len(border.points) > 0
    if patch.radius == 0 and not has_border:  # It is cut away entirely.
        return fixed[:0]
    charts = _sphere_charts(patch) if patch.radius > 0 else [_plane_chart(patch, border.points)]
    points = fill(FillDomain(inside, border, patch.project), charts, fixed, spacing)
    if len(points) or has_border:
        return points
    # A sphere far too small for the spacing gets one node, so that it is noticed and refused.
    pole = patch.origin[None] + patch.radius * np.eye(3)[0]
    return pole[inside(pole)]


def _plane_chart(patch: Patch, border: Points) -> Chart:
    """The rectangle around some points on a box's face."""
    axis = int(np.argmax(patch.normal))
    parameters = np.delete(border, axis, axis=1)
    embed = partial(np.insert, obj=axis, values=patch.origin[axis], axis=1)
    return Chart(parameters.min(axis=0), parameters.max(axis=0), embed)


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

    # A body far too small for the spacing gets one node, so that it is noticed and refused.
    bare = np.setdiff1d(np.arange(len(brep.names)), np.append(patch, fixed.patch))
    centres = brep.triangles.corners[first_of_each(brep.patch)[bare]].mean(axis=1)
    return PatchPoints(np.append(patch, bare), np.vstack([lifted[:, :3], centres]))
