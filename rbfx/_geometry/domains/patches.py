"""The smooth pieces that the boundaries of shapes are made of.

A plane or a sphere has the height h(x) = (x − o)·n, or |x − o| − r. A *revolved* patch is one of
those in each half-plane through its axis. With e for the unit vector from the axis towards x,

    o = origin + ring·e,        n = normal + slope·e.

So a line gives a cylinder, a cone or a disc, and a circle gives a torus.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ..._runtime.tracing import is_traced, namespace
from ..._runtime.types import Lengths, Mask, Points, Values

PARALLEL = 1e-12
"""Unit vectors that differ by less than this are the same but for rounding."""
_ON_AXIS = 1e-13


def _dot(a: Values, b: Values) -> Values:
    return (a * b).sum(axis=-1) if is_traced(a, b) else np.einsum("...i,...i->...", a, b)


def lengths_and_directions(vectors: Values) -> tuple[Values, Values]:
    """|a| and a / |a|. Both are 0 for a = 0, with finite derivatives."""
    xp = namespace(vectors)
    squares = _dot(vectors, vectors)
    lengths = xp.sqrt(xp.where(squares > 0, squares, 1.0))
    return xp.where(squares > 0, lengths, 0.0), vectors / lengths[..., None]


class Level(NamedTuple):
    """h and ∇h at some points."""

    heights: Float[Any, "..."]
    normals: Float[Any, "... dimension"]


class Patch(NamedTuple):
    """A part of the surface h = 0. The fields may have a leading axis, and are NumPy's arrays
    unless the shape's numbers are traced.

    Which side is out is not recorded, since that depends on how its shape is combined with others.

    Attributes:
        radius: r, or 0 for a plane.
        axis: A unit vector through the origin, or 0 if it is not revolved.
        lower, upper: A box that holds it.
        is_loose: Whether that box holds more of the surface than the patch.
        basis: Vectors that turn and stretch with the patch when its shape's numbers change.
    """

    name: str | Shaped[np.ndarray, " patches"]
    origin: Float[Any, "*patches dimension"]
    normal: Float[Any, "*patches dimension"]
    radius: Float[Any, "*patches"]
    axis: Float[Any, "*patches dimension"]
    ring: Float[Any, "*patches"]
    slope: Float[Any, "*patches"]
    lower: Float[Any, "*patches dimension"]
    upper: Float[Any, "*patches dimension"]
    is_loose: Bool[np.ndarray, "*patches"]
    basis: Float[Any, "*patches dimension dimension"]

    @staticmethod
    def planes(
        names: Sequence[str], origin: Values, normal: Values, far: Values, basis: Values
    ) -> "Patch":
        """Each fills the box between its origin and its `far` corner."""
        xp = namespace(origin, far)
        zeros = np.zeros(len(names))
        return Patch(
            name=np.array(names),
            origin=origin,
            normal=normal,
            radius=zeros,
            axis=np.zeros(origin.shape),
            ring=zeros,
            slope=zeros,
            lower=xp.minimum(origin, far),
            upper=xp.maximum(origin, far),
            is_loose=np.zeros(len(names), bool),
            basis=basis,
        )

    @staticmethod
    def join(stacks: Sequence["Patch"]) -> "Patch":
        return Patch._make(
            namespace(fields).concatenate(fields) for fields in zip(*stacks, strict=True)
        )

    def take(self, index: Int[np.ndarray, "..."] | np.integer | int) -> "Patch":
        """One or some of a stack of patches."""
        return Patch._make(field[index] for field in self)  # pyright: ignore

    @property
    def far(self) -> Float[Any, "*patches dimension"]:
        """For a segment in the plane, its other end."""
        return namespace(self).where(self.origin == self.lower, self.upper, self.lower)

    @property
    def is_curved(self) -> Bool[np.ndarray, "*patches"]:
        return np.asarray((self.radius > 0) | (np.abs(self.slope) > PARALLEL))

    @property
    def has_axis(self) -> Bool[np.ndarray, "*patches"]:
        """Whether it is a cylinder, a cone or a torus."""
        return np.where(self.radius > 0, self.ring != 0, np.abs(self.slope) > PARALLEL)

    @property
    def tube_radii(self) -> Lengths:
        """That of a cylinder, of a torus's section, or of a cone's wider end; or else infinity."""
        of_line = np.linalg.norm(self.basis[:, 0], axis=1)
        return np.where(self.has_axis, np.where(self.radius > 0, self.radius, of_line), np.inf)

    def level(self, points: Values) -> Level:
        """On the axis, the normal has only its part along the axis."""
        xp = namespace(self, points)
        offsets = points - self.origin
        along = _dot(offsets, self.axis)
        distances, outward = lengths_and_directions(offsets - along[..., None] * self.axis)
        outward = outward * (distances > _ON_AXIS * abs(along))[..., None]
        across = distances - self.ring
        is_round = self.radius > 0
        radii = xp.sqrt(xp.where(is_round, across**2 + along**2 + 1e-300, 1.0))
        of_circle = (across[..., None] * outward + along[..., None] * self.axis) / radii[..., None]
        of_line = self.normal + self.slope[..., None] * outward
        above_line = _dot(offsets, self.normal) + self.slope * across
        return Level(
            heights=xp.where(is_round, radii - self.radius, above_line),
            normals=xp.where(is_round[..., None], of_circle, of_line),
        )

    def normals(self, points: Float[np.ndarray, "... dimension"]) -> Float[np.ndarray, "..."]:
        """Unit normals at points on the patch. At a tip, they are along the axis."""
        normals = np.asarray(self.level(points).normals)
        return np.asarray(lengths_and_directions(normals)[1]) if self.axis.any() else normals

    def heights(self, points: Float[np.ndarray, "... dimension"]) -> Float[np.ndarray, "..."]:
        """Signed distances from the whole surface."""
        return np.asarray(self.level(points).heights)

    def project(self, points: Points) -> Points:
        """The nearest points on the whole surface, and exactly on the face of a box."""
        heights, normals = self.level(points)
        return np.where(self.lower == self.upper, self.lower, points - heights[:, None] * normals)

    def covers(self, points: Points, tolerance: float | Lengths) -> Mask:
        """Which points lie on the surface, within the box."""
        slack = np.asarray(tolerance)[..., None]
        in_box = (points >= self.lower - slack) & (points <= self.upper + slack)
        return (np.abs(self.heights(points)) <= tolerance) & in_box.all(axis=1)
