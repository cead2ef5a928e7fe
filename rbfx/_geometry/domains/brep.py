"""The boundary representation (B-rep): what nodes and meshes need to know of a boundary.

The boundary and the interfaces consist of smooth *patches*. In space those meet along *curves*; in
the plane the patches are themselves the curves. A patch in space is also called a *face*, except on
a surface of triangles, where a face is one of those. A patch has a normal of its own, and at each
point two *sides*: the materials behind it and in front of it. Where they are equal it separates
nothing, and is no part of the boundary.
"""

import abc
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from jaxtyping import Float, Int, Shaped

from ..._runtime.types import Lengths, Mask, Points, Rows

OUTSIDE = -1
"""The material of a point that is not in the domain. Those of the domain count from 0."""

Sides: TypeAlias = Int[np.ndarray, "_ 2"]
"""The materials behind and in front of a patch, along its own normal."""


def outward_signs(sides: Sides) -> Lengths:
    """±1 to point a patch's normal outward, or into the earlier material; 0 between equal ones."""
    return np.sign(sides[:, 0] - sides[:, 1]).astype(float)


def is_boundary(sides: Sides) -> Mask:
    """Where a patch separates the domain from the outside."""
    return (sides[:, 0] == OUTSIDE) != (sides[:, 1] == OUTSIDE)


@runtime_checkable
class Curves(Protocol):
    """Curves x(t) of constant speed, each for t from `start` to `stop`."""

    @property
    def start(self) -> Lengths: ...

    @property
    def stop(self) -> Lengths: ...

    @property
    def speeds(self) -> Lengths:
        """|dx/dt| on each."""
        ...

    @property
    def total_curvatures(self) -> Lengths:
        """∫ |κ| ds: the angle through which the tangent of each rotates."""
        ...

    def on(self, curve: Rows, t: Lengths) -> Points:
        """The point at t[i] on curve curve[i]."""
        ...


class Borders(NamedTuple):
    """Curve `curve[i]` borders patch `patch[i]`, with the sides `sides[i]`. Sorted by curve."""

    curve: Int[np.ndarray, " borders"]
    patch: Int[np.ndarray, " borders"]
    sides: Int[np.ndarray, "borders 2"]


class Projection(NamedTuple):
    """The nearest points on patches, and the patches' own unit normals there."""

    points: Float[np.ndarray, "points dimension"]
    normals: Float[np.ndarray, "points dimension"]


class AbstractBRep(abc.ABC):
    """The boundary and the interfaces of a domain. Its methods pair `patch[i]` with `points[i]`.

    Attributes:
        names: The boundary that each patch belongs to, where it is one.
        curved: Which patches are not flat.
        widths: The size of the shape that each patch is part of.
        regions: The name of each material, or none.
        tolerance: The distance below which rounding cannot tell two positions apart.
    """

    names: Shaped[np.ndarray, " patches"]
    curved: Mask
    widths: Lengths
    regions: tuple[str, ...]
    tolerance: float

    @abc.abstractmethod
    def curves(self) -> tuple[Curves, Borders]:
        """In 2-D the whole boundary, in 3-D the edges between patches, from corner to corner."""

    @abc.abstractmethod
    def materials(self, points: Points) -> Rows:
        """The material at each point."""

    @abc.abstractmethod
    def project(self, patch: Rows, points: Points) -> Projection:
        """The nearest point on each patch, which is continued beyond its borders."""

    @abc.abstractmethod
    def sides(self, patch: Rows, points: Points) -> Sides:
        """The sides of patches at points on them."""

    def separates(self, patch: Rows, points: Points) -> Mask:
        """Whether patches separate two materials at points on them."""
        sides = self.sides(patch, points)
        return sides[:, 0] != sides[:, 1]

    def outward_normals(self, patch: Rows, points: Points, sides: Sides) -> Points:
        """The normals of patches with these sides, outward or into the earlier material."""
        return outward_signs(sides)[:, None] * self.project(patch, points).normals
