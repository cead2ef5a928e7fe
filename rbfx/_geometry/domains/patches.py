"""The smooth pieces that the boundaries of shapes are made of: planes and spheres."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..vectors import dot, norm, unit


class Patch(NamedTuple):
    """The sphere |x − origin| = radius, or with radius 0 the plane (x − origin) · normal = 0.

    It is cut to the box from `lower` to `upper`, and so describes a polygon's edge as well as a
    box's face. Which side is out is not recorded, since that depends on how its shape is combined
    with others. The fields may have a leading axis, to pair one patch with each point.
    """

    name: str | Shaped[np.ndarray, " patches"]
    origin: Float[np.ndarray, "*patches dimension"]
    normal: Float[np.ndarray, "*patches dimension"]
    radius: Float[np.ndarray, "*patches"]
    lower: Float[np.ndarray, "*patches dimension"]
    upper: Float[np.ndarray, "*patches dimension"]

    @staticmethod
    def stack(patches: Sequence["Patch"]) -> "Patch":
        """Single patches as one, with a leading axis."""
        return Patch(
            name=np.array([patch.name for patch in patches]),
            origin=np.array([patch.origin for patch in patches]),
            normal=np.array([patch.normal for patch in patches]),
            radius=np.array([patch.radius for patch in patches]),
            lower=np.array([patch.lower for patch in patches]),
            upper=np.array([patch.upper for patch in patches]),
        )

    def take(self, index: Rows | np.integer | int) -> "Patch":
        """One or some of a stack of patches."""
        return Patch._make(np.asarray(field)[index] for field in self)

    def normals(self, points: Points) -> Points:
        """Unit normals at points on the patch."""
        is_sphere = np.greater(self.radius, 0)[..., None]
        return np.where(is_sphere, unit(points - self.origin), self.normal)

    def heights(self, points: Points) -> Lengths:
        """Signed distances from the whole sphere or plane."""
        offsets = points - self.origin
        return np.where(self.radius > 0, norm(offsets) - self.radius, dot(offsets, self.normal))

    def project(self, points: Points) -> Points:
        """The nearest points on the whole sphere or plane, and exactly on the face of a box."""
        moved = points - self.heights(points)[:, None] * self.normals(points)
        return np.where(self.lower == self.upper, self.lower, moved)

    def covers(self, points: Points, tolerance: float) -> Mask:
        """Which points lie on the patch."""
        in_box = (points >= self.lower - tolerance) & (points <= self.upper + tolerance)
        return (np.abs(self.heights(points)) <= tolerance) & in_box.all(axis=1)
