"""Regions of which some are surfaces of triangles. Those may lie in one another, or apart."""

import equinox as eqx
import numpy as np

from ..._runtime.types import Mask, Points, Rows
from .brep import OUTSIDE, Sides
from .closed_surface import ClosedSurface, SurfaceError
from .faceted_booleans import as_surface
from .regions import Regions


class FacetedRegions(ClosedSurface):
    """The surfaces of all the parts together. A normal may point to either side."""

    parts: Regions
    _sides: Sides = eqx.field(repr=False)

    def __init__(self, regions: Regions) -> None:
        surfaces = [as_surface(part) for part in regions.parts]
        self.parts = Regions(dict(zip(regions.names, surfaces, strict=True)))
        corners = np.concatenate([own.vertices[own.faces] for own in surfaces])
        names = np.concatenate([own.names for own in surfaces])
        try:
            super().__init__(corners, lambda rows, *_: list(names[rows]))
        except SurfaceError as error:
            raise ValueError(
                "A region from a file must lie wholly inside or outside each other one, with no "
                "contact. For parts that touch, export them as one STEP file, and use read_mesh. "
                f"{error}"
            ) from None
        centres = self.triangles.corners.mean(axis=1)[self.triangle_of]
        step = 8 * self.tolerance * self.normals
        self._sides = np.stack([self.materials(centres - step), self.materials(centres + step)], 1)
        is_hidden = self._sides[:, 0] == self._sides[:, 1]
        if is_hidden.any():
            raise ValueError(
                f"Region {self.regions[self._sides[is_hidden][0, 0]]!r} covers a later one, or a "
                "body of it. Where parts overlap the earlier one wins, so list inner parts first."
            )

    @property
    def regions(self) -> tuple[str, ...]:
        return self.parts.names

    def materials(self, points: Points) -> Rows:
        return self.parts.materials(points)

    def inside(self, points: Points) -> Mask:
        return self.materials(points) != OUTSIDE

    def sides(self) -> Sides:
        return self._sides
