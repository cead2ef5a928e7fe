"""Periodic boxes. Nodes are made for the closed box, and those on its far faces become *images*."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._runtime.tracing import namespace
from ..._runtime.types import Mask, Points, Rows, Values, Vector
from ..mesh.mesh import Background
from ..proximity import build_tree

SEAM = "<periodic>"
"""The name of a periodic face."""


@dataclasses.dataclass(frozen=True, eq=False)
class Period:
    """How nodes repeat.

    Attributes:
        lower, lengths: The box's corner, and its length along each periodic axis, or else 0.
        closed: The `Nodes` followed by their images, for pictures.
        origins: The node that each of those is, or copies.
    """

    lower: Vector
    lengths: Vector
    closed: Any = None
    origins: Rows = dataclasses.field(default_factory=lambda: np.zeros(0, np.int64))

    def _at(self, points: Points, side: int) -> np.ndarray:
        reach = 1e-10 * self.lengths + 4 * np.spacing(np.abs(self.lower) + self.lengths)
        return (np.abs(points - self.lower - side * self.lengths) < reach) & (self.lengths > 0)

    def on_seam(self, points: Points) -> Mask:
        return np.asarray((self._at(points, 0) | self._at(points, 1)).any(axis=1))

    def across(self, points: Points, axis: int) -> Points:
        """The points, with those on this axis's two faces moved to the opposite one."""
        moves = (1.0 * self._at(points, 0) - self._at(points, 1)) * self.lengths
        return points + moves * (np.arange(len(self.lengths)) == axis)

    def wrapped(self, points: Values) -> Values:
        """The points, moved into the box by whole periods."""
        turns = (points - self.lower) / np.where(self.lengths > 0, self.lengths, np.inf)
        return points - namespace(points).floor(turns) * self.lengths

    def twins(self, points: Points) -> Rows:
        """Each point's own row, or for one on a far face that of the point on the near ones."""
        twins, seam = np.arange(len(points)), np.flatnonzero(self.on_seam(points))
        far = self._at(points[seam], 1)
        near, images = seam[~far.any(axis=1)], seam[far.any(axis=1)]
        moved = (points[seam] - far * self.lengths)[far.any(axis=1)]
        gaps, rows = build_tree(points[near]).query(moved) if len(near) else (np.ones(1), near)
        lonely = [*images[gaps > 1e-7 * self.lengths.max()], *np.delete(near, rows)]
        if lonely:
            raise ValueError(
                f"Opposite faces of the periodic box do not match near {points[lonely[0]]}. Cut "
                "both faces alike, and keep other walls a few spacings away from them."
            )
        twins[images] = near[rows]
        return twins


def renumbered(make: Callable[[], Background], order: Rows) -> Background:
    """The cells, with their first vertices in this order, and no wall on the seam."""
    cells = make()
    order = np.append(order, np.arange(len(order), len(cells.points)))
    rank = np.argsort(order)
    walls = {name: rows for name, rows in cells.walls.items() if name != SEAM}
    indices = {name: rank[getattr(cells, name)] for name in ("cells", "facets", "arcs")}
    return cells._replace(points=cells.points[order], walls=walls, **indices)
