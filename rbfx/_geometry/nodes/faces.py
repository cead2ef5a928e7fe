"""Nodes inside the face of a box, or on a sphere."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._runtime.types import Mask, Points
from ..domains.patches import Patch, norm, unit
from .fill import Chart, Region, Rim, fill
from .spacing import Spacing


def fill_face(
    patch: Patch, live: Callable[[Points], Mask], rim: Rim, fixed: Points, spacing: Spacing
) -> Points:
    """New nodes on the live part of a 3-D patch, among the fixed ones on its rim."""
    if not patch.radius and not len(rim.points):
        return fixed[:0]
    charts = _sphere_charts(patch) if patch.radius else [_flat_chart(patch, rim.points)]
    points = fill(Region(charts, live, rim, patch.project), fixed, spacing)
    if len(points) or len(rim.points):
        return points
    pole = patch.origin[None] + patch.radius * np.eye(3)[0]
    return pole[live(pole)]  # A sphere far too small must not vanish unseen.


def _flat_chart(patch: Patch, rim: Points) -> Chart:
    axis = int(np.argmax(patch.normal))
    flat = np.delete(rim, axis, axis=1)
    embed = partial(np.insert, obj=axis, values=patch.origin[axis], axis=1)
    return Chart(flat.min(axis=0), flat.max(axis=0), embed)


def _sphere_charts(patch: Patch) -> list[Chart]:
    """The six faces of a cube around the sphere, projected from its centre."""
    radius = float(patch.radius)

    def embed(axis: int, side: float, flat: np.ndarray) -> np.ndarray:
        return patch.origin + radius * unit(np.insert(flat, axis, side, axis=1))

    def stretch(flat: np.ndarray) -> np.ndarray:
        return (1 + norm(flat / radius) ** 2) ** -1.5

    corner = np.full(2, radius)
    faces = itertools.product(range(3), (-radius, radius))
    return [Chart(-corner, corner, partial(embed, *face), stretch) for face in faces]
