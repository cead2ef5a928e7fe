"""The smooth pieces that every boundary is made of: flat faces and spheres."""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime.types import Lengths, Mask, Points


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Inner products along the last axis."""
    return np.asarray(np.einsum("...i,...i->...", a, b))


def norm(a: np.ndarray) -> np.ndarray:
    """Lengths along the last axis."""
    return np.asarray(np.sqrt(dot(a, a)))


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
    not recorded, since that depends on how the shape was combined with others. The fields may
    also be stacked, to pair one patch with each point.
    """

    name: Any
    origin: np.ndarray
    normal: np.ndarray
    radius: Any
    lower: np.ndarray
    upper: np.ndarray

    def take(self, index: np.ndarray | np.integer | int) -> "Patch":
        """Some of a stack of patches."""
        return Patch(*(field[index] for field in self))

    def normals(self, points: Points) -> Points:
        """Unit normals at points on the patch."""
        curved = np.greater(self.radius, 0)[..., None]
        return np.where(curved, unit(points - self.origin), self.normal)

    def heights(self, points: Points) -> Lengths:
        """Signed distances from the whole sphere or plane."""
        offset = points - self.origin
        return np.where(self.radius > 0, norm(offset) - self.radius, dot(offset, self.normal))

    def project(self, points: Points) -> Points:
        """The nearest points on the whole sphere or plane."""
        moved = points - self.heights(points)[:, None] * self.normals(points)
        return np.where(self.lower == self.upper, self.lower, moved)

    def covers(self, points: Points, tolerance: float) -> Mask:
        """Which points lie on the patch."""
        within = (points >= self.lower - tolerance) & (points <= self.upper + tolerance)
        return (np.abs(self.heights(points)) <= tolerance) & within.all(axis=1)
