"""The smooth pieces that every boundary is made of: flat faces and spheres."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

Points: TypeAlias = Float[np.ndarray, "_ dimension"]
Vector: TypeAlias = Float[np.ndarray, " dimension"]
Mask: TypeAlias = Bool[np.ndarray, " _"]


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Inner products along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def norm(a: np.ndarray) -> np.ndarray:
    """Lengths along the last axis."""
    return np.sqrt(dot(a, a))


def unit(a: np.ndarray) -> np.ndarray:
    """Directions along the last axis; zero stays zero."""
    length = norm(a)[..., None]
    return a / np.where(length > 0, length, 1.0)


def tangents(normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two unit vectors at right angles to each other and to each 3-D normal, whatever its sign."""
    axis = np.eye(3)[np.argmin(np.round(np.abs(normals), 6), axis=-1)]
    first = unit(axis - dot(axis, normals)[..., None] * normals)
    second = np.cross(normals, first)
    return first, second * np.where(second @ [1.0, np.e, np.pi] < 0, -1.0, 1.0)[..., None]


class Patch(NamedTuple):
    """A sphere about `origin`, or with radius 0 the plane through it, cut to a box.

    A plane cut to a box describes a polygon's edge as well as a box's face. Which side is out is
    not recorded, since that depends on how the shape was combined with others.
    """

    name: str
    origin: np.ndarray
    normal: np.ndarray
    radius: float
    lower: np.ndarray
    upper: np.ndarray

    def normals(self, points: Points) -> Points:
        """Unit normals at points on the patch."""
        if self.radius:
            return unit(points - self.origin)
        return np.broadcast_to(self.normal, points.shape)

    def project(self, points: Points) -> Points:
        """The nearest points on the whole sphere or plane."""
        if self.radius:
            return self.origin + self.radius * self.normals(points)
        return points - ((points - self.origin) @ self.normal)[:, None] * self.normal

    def covers(self, points: Points, tolerance: float) -> Mask:
        """Which points lie on the patch."""
        offset = points - self.origin
        height = norm(offset) - self.radius if self.radius else offset @ self.normal
        within = (points >= self.lower - tolerance) & (points <= self.upper + tolerance)
        return (np.abs(height) <= tolerance) & within.all(axis=1)
