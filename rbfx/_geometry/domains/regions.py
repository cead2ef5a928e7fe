"""A domain of several named materials."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from ..._runtime.types import Mask, Points, Rows, Vector
from ..names import check_name
from .brep import OUTSIDE
from .domain import AbstractDomain, check_operand


class Regions(AbstractDomain):
    """The union of some named parts, with nodes and cells that follow their interfaces.

    An interface is no boundary: its nodes are interior, and belong to the regions on both sides.
    The outer boundaries keep their names. `regions - hole` and `regions & box` keep the regions.

    Args:
        parts: A domain for each name. Where parts overlap, the earlier one wins.

    Raises:
        ValueError: If there are no parts, they differ in dimension, or one has regions itself.

    Examples:
        >>> cable = rbfx.Regions({"core": rbfx.Ball((0, 0), 1), "coat": rbfx.Ball((0, 0), 2)})
        >>> nodes = rbfx.scatter_nodes(cable, 0.25)
        >>> len(np.intersect1d(nodes.regions["core"], nodes.regions["coat"]))
        25
    """

    names: tuple[str, ...] = eqx.field(static=True)
    parts: tuple[AbstractDomain, ...]

    def __init__(self, parts: Mapping[str, AbstractDomain]) -> None:
        if not isinstance(parts, Mapping) or not parts:
            raise ValueError(
                "`parts` must be a dict from names to domains, with at least one entry, such as "
                '{"core": rbfx.Ball((0, 0), 1), "coat": rbfx.Ball((0, 0), 2)}.'
            )
        self.names = tuple(str(check_name(name)) for name in parts)
        self.parts = tuple(parts.values())
        for name, part in parts.items():
            if not isinstance(part, AbstractDomain):
                raise ValueError(
                    f"Region {name!r} is a {type(part).__name__}. Give a Box, a Ball or a Polygon, "
                    "or combine them with -, | and &."
                )
            check_operand(part, self.parts[0].dimension)
            if part.regions:
                raise ValueError(
                    f"Region {name!r} has regions of its own. List all the parts in one Regions."
                )

    @property
    def regions(self) -> tuple[str, ...]:
        return self.names

    @property
    def has_patches(self) -> bool:
        return all(part.has_patches for part in self.parts)

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        corners = np.array([part.bounds for part in self.parts])
        return corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)

    def _largest_radius(self) -> float:
        return max(part._largest_radius() for part in self.parts)

    def materials(self, points: Points) -> Rows:
        found = np.full(len(points), OUTSIDE)
        for material, part in enumerate(self.parts):
            unclaimed = np.flatnonzero(found == OUTSIDE)
            found[unclaimed[part.inside(points[unclaimed])]] = material
        return found

    def inside(self, points: Points) -> Mask:
        return self.materials(points) != OUTSIDE

    def primitives(self) -> list[AbstractDomain]:
        return [primitive for part in self.parts for primitive in part.primitives()]
