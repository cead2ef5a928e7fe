"""Periodic boxes. Nodes are made for the closed box, and those on its upper faces become *images*.

An image is no node of its own: it stands for the node one period away, on a lower face.
"""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool

from ..._runtime.tracing import namespace
from ..._runtime.types import Mask, Points, Rows, Values, Vector
from ..proximity import build_tree, nearest

if TYPE_CHECKING:
    from .nodes import Nodes
else:
    Nodes = object  # That module imports this one.


@dataclasses.dataclass(frozen=True, eq=False)
class PeriodicBox:
    """A box's lower corner, and its length along each periodic axis, with 0 along the others."""

    lower: Vector
    lengths: Vector

    def _on_lower_faces(self, points: Points) -> Bool[np.ndarray, "_ dimension"]:
        """For each point and axis, whether it lies on the lower periodic face."""
        reach = 1e-10 * self.lengths + 4 * np.spacing(np.abs(self.lower) + self.lengths)
        return (np.abs(points - self.lower) < reach) & (self.lengths > 0)

    def _on_upper_faces(self, points: Points) -> Bool[np.ndarray, "_ dimension"]:
        return self._on_lower_faces(points - self.lengths)

    def on_seam(self, points: Points) -> Mask:
        """Which points lie on a periodic face."""
        return np.asarray((self._on_lower_faces(points) | self._on_upper_faces(points)).any(axis=1))

    def across(self, points: Points, axis: int) -> Points:
        """The points, with those on this axis's two faces moved to the opposite one."""
        moved = points.copy()
        moved[self._on_lower_faces(points)[:, axis], axis] += self.lengths[axis]
        moved[self._on_upper_faces(points)[:, axis], axis] -= self.lengths[axis]
        return moved

    def wrapped(self, points: Values) -> Values:
        """The points, moved into the box by whole periods."""
        xp = namespace(points)  # Queries may be traced, and concrete ones should compile nothing.
        periods = (points - self.lower) / np.where(self.lengths > 0, self.lengths, np.inf)
        return points - xp.floor(periods) * self.lengths

    def origin_rows(self, points: Points) -> Rows:
        """Each point's own row, or for an image the row of the point that it stands for."""
        seam = np.flatnonzero(self.on_seam(points))
        on_upper = self._on_upper_faces(points[seam])
        is_image = on_upper.any(axis=1)
        originals = seam[~is_image]
        images = seam[is_image]
        twins = np.arange(len(points))
        unmatched = images
        if len(originals):
            moved = points[images] - np.where(on_upper[is_image], self.lengths, 0.0)
            match = nearest(build_tree(points[originals]), moved)
            twins[images] = originals[match.rows]
            misplaced = images[match.distances > 1e-7 * self.lengths.max()]
            unmatched = np.append(misplaced, np.delete(originals, match.rows))
        if len(unmatched):
            raise ValueError(
                f"Opposite faces of the periodic box do not match near {points[unmatched[0]]}. Cut "
                "both faces alike, and keep other boundaries a few spacings away from them."
            )
        return twins


@dataclasses.dataclass(frozen=True, eq=False)
class Period(PeriodicBox):
    """How the nodes of a periodic box repeat.

    Attributes:
        closed: The nodes followed by their images, for pictures.
        origins: The node that each of those is, or stands for.
    """

    closed: Nodes
    origins: Rows
