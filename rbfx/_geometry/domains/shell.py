"""What the makers of nodes and cells need to know about a boundary, whatever it is made of."""

import abc
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Int, Shaped

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..nodes.spacing import Spacing

OUTSIDE = -1
"""The material of a point that is not in the domain. Those of the domain count from 0."""


def outward(sides: Int[np.ndarray, "_ 2"]) -> Lengths:
    """±1 to turn a patch's normal outward, or to the earlier material; 0 where it parts none."""
    return 1.0 * np.sign(sides[:, 0] - sides[:, 1])


def is_wall(sides: Int[np.ndarray, "_ 2"]) -> Mask:
    """Where a patch bounds the domain."""
    return (sides[:, 0] == OUTSIDE) != (sides[:, 1] == OUTSIDE)


@runtime_checkable
class Paths(Protocol):
    """Curves, each with a parameter from `start` to `stop`."""

    @property
    def start(self) -> Lengths: ...

    @property
    def stop(self) -> Lengths: ...

    @property
    def speeds(self) -> Lengths:
        """The length of each for a unit of its parameter."""
        ...

    @property
    def turns(self) -> Lengths:
        """The angle that each turns through."""
        ...

    def on(self, curve: Rows, t: Lengths) -> Points:
        """A point on each of some curves."""
        ...


class Borders(NamedTuple):
    """Curve `curve[i]` borders patch `patch[i]`, which there parts the materials `sides[i]`."""

    curve: np.ndarray
    patch: np.ndarray
    sides: np.ndarray


class AbstractShell(abc.ABC):
    """The walls and interfaces of a domain, as smooth patches.

    Attributes:
        names: The boundary that each patch belongs to, where it is one.
        curved: Which patches are not flat.
        widths: The size of the shape that each is part of.
        regions: The name of each material, or none.
        tolerance: The distance below which rounding cannot tell two positions apart.
    """

    names: Shaped[np.ndarray, " patches"]
    curved: Mask
    widths: Lengths
    regions: tuple[str, ...]
    tolerance: float

    @abc.abstractmethod
    def curves(self) -> tuple[Paths, Borders]:
        """In 2-D the whole boundary, in 3-D the creases between faces, from corner to corner."""

    @abc.abstractmethod
    def face_points(
        self, fixed: tuple[Rows, Points], rim: tuple[Rows, Points, Lengths], spacing: Spacing
    ) -> tuple[Rows, Points]:
        """The patch and position of each node inside a 3-D face.

        Args:
            fixed: The nodes on the creases, once for each of their patches.
            rim: Closer samples of the creases in the same way, with their spacings.
        """

    @abc.abstractmethod
    def materials(self, points: Points) -> Rows:
        """The material at each point."""

    @abc.abstractmethod
    def feet(self, patch: Rows, points: Points) -> tuple[Points, Points]:
        """The nearest point on each point's patch, and the patch's own unit normal there."""

    @abc.abstractmethod
    def sides(self, patch: Rows, points: Points) -> Int[np.ndarray, "_ 2"]:
        """The materials behind and before patches at points on them; equal where none parts two."""

    def live(self, patch: Rows, points: Points) -> Mask:
        """Whether patches part two materials at points on them."""
        return outward(self.sides(patch, points)) != 0
