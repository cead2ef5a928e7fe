"""The coordinates as the user sees them, and how a model's names remember their meaning."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

import rbfx

_DAYS = " (days since 1970-01-01)"


def default_names(dimension: int) -> tuple[str, ...]:
    return tuple("xyz"[:dimension] if dimension <= 3 else (f"x{i + 1}" for i in range(dimension)))


@dataclasses.dataclass(frozen=True)
class Axes:
    """The columns of the input and output.

    Attributes:
        names: The coordinates' names.
        value: The value's name.
        dated: For each coordinate, whether it is a date.
        lonlat: Whether they are longitude and latitude, which the model holds as unit vectors.
    """

    names: tuple[str, ...]
    value: str
    dated: tuple[bool, ...]
    lonlat: bool = False

    def model_names(self) -> tuple[str, ...]:
        """Names that say what the model's own coordinates are, and then the value's name."""
        if self.lonlat:
            lon, lat = self.names
            return f"cos({lat}) cos({lon})", f"cos({lat}) sin({lon})", f"sin({lat})", self.value
        pairs = zip(self.names, self.dated, strict=True)
        return *(name + _DAYS * dated for name, dated in pairs), self.value

    @staticmethod
    def from_model_names(stored: Sequence[str] | None, dimension: int) -> "Axes":
        """The inverse of `model_names`. A model made in Python may have no names."""
        *names, value = stored or (*default_names(dimension), "value")
        if angles := re.fullmatch(r"cos\((.*)\) cos\((.*)\)", names[0]):
            sphere = Axes((angles[2], angles[1]), value, (False, False), lonlat=True)
            if sphere.model_names() == (*names, value):
                return sphere
        dated = tuple(name.endswith(_DAYS) for name in names)
        return Axes(tuple(name.removesuffix(_DAYS) for name in names), value, dated)

    def to_model(self, points: Float[np.ndarray, "points axes"]) -> Float[np.ndarray, "points _"]:
        """The user's coordinates as the model's."""
        if not self.lonlat:
            return points
        return np.asarray(rbfx.lonlat_to_unit(points[:, 0], points[:, 1]))

    def from_model(self, points: Float[np.ndarray, "points _"]) -> Float[np.ndarray, "points axes"]:
        """The model's coordinates as the user's, with longitudes in one unbroken range."""
        if not self.lonlat:
            return points
        x, y, z = points.T
        longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        ordered = np.sort(longitude)
        gaps = np.diff(ordered, prepend=ordered[-1] - 360)
        west = ordered[gaps.argmax()] if gaps.max() > 90 else -180
        return np.round(np.stack([longitude + 360 * (longitude < west), latitude], axis=1), 10)
