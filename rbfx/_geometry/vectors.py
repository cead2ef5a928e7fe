"""Euclidean vectors along the last axis of an array."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

Vectors: TypeAlias = Float[np.ndarray, "..."]
"""Coordinates come last, and the axes before them broadcast."""

Scalars: TypeAlias = Float[np.ndarray, "..."]
"""One number for each vector."""


def dot(a: Vectors, b: Vectors) -> Scalars:
    """a · b."""
    return np.asarray(np.einsum("...i,...i->...", a, b))


def norm(a: Vectors) -> Scalars:
    """|a|."""
    return np.asarray(np.sqrt(dot(a, a)))


def unit(a: Vectors) -> Vectors:
    """a / |a|, where zero stays zero."""
    length = norm(a)[..., None]
    return a / np.where(length > 0, length, 1.0)


def perpendicular(a: Vectors) -> Vectors:
    """Vectors in the plane, rotated clockwise by a right angle."""
    return a[..., ::-1] * [1.0, -1.0]


def angles_between(a: Vectors, b: Vectors) -> Scalars:
    """The angles between 3-D vectors. Unlike an arccosine, this is accurate near 0 and π."""
    return np.asarray(np.arctan2(norm(np.cross(a, b)), dot(a, b)))


def tangents(normals: Vectors) -> tuple[Vectors, Vectors]:
    """An orthonormal basis of the plane across each 3-D unit normal n, the same for n and −n."""
    axis = np.eye(3)[np.argmin(np.round(np.abs(normals), 6), axis=-1)]
    first = unit(axis - dot(axis, normals)[..., None] * normals)
    second = np.cross(normals, first)
    # A generic direction fixes the sign.
    signs = np.where(second @ [1.0, np.e, np.pi] < 0, -1.0, 1.0)
    return first, second * signs[..., None]


def format_point(point: Float[np.ndarray, " dimension"]) -> str:
    """A point as it appears in messages."""
    return "(" + ", ".join(f"{x:.9g}" for x in point) + ")"
