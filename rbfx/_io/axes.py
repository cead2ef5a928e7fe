"""The coordinates as the user sees them, and how a model's names remember their meaning."""

import csv
import dataclasses
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .tables.names import EAST, NORTH, kind_of

_DAYS = " (days since 1970-01-01)"


def default_names(dimension: int) -> tuple[str, ...]:
    return tuple("xyz"[:dimension] if dimension <= 3 else (f"x{i + 1}" for i in range(dimension)))


def joined(names: Sequence[str]) -> str:
    """Several values' names as one, as in a line of CSV."""
    quoted = [
        '"' + name.replace('"', '""') + '"' if re.search('[",]', name) else name for name in names
    ]
    return names[0] if len(names) == 1 else ",".join(quoted)


@dataclasses.dataclass(frozen=True)
class Axes:
    """The columns of the input and output.

    Attributes:
        names: The coordinates' names.
        value: The value's name, or those of several as in `joined`.
        dated: For each coordinate, whether it is a date.
        lonlat: Whether they are longitude and latitude, which the model holds as unit vectors.
        projection: With `lonlat`, the system of a map whose x and y stand in for those.
    """

    names: tuple[str, ...]
    value: str
    dated: tuple[bool, ...]
    lonlat: bool = False
    projection: str | None = None

    @property
    def angular(self) -> bool:
        """Whether the user's coordinates are angles on the model's sphere."""
        return self.lonlat and self.projection is None

    @property
    def named_as_map(self) -> bool:
        """Whether the first two names are those of east and north."""
        return kind_of(self.names[0]) in EAST and kind_of(self.names[1]) in NORTH

    def in_degrees(self, points: Float[np.ndarray, "points axes"]) -> bool:
        """Whether these are longitudes and latitudes, even if the fit takes them as a plane's."""
        named = [*map(kind_of, self.names[:2])] == ["longitude", "latitude"]
        return self.angular or (named and np.abs(points[:, 1]).max() <= 90)

    def value_names(self, shape: tuple[int, ...]) -> list[str]:
        """A name for each entry of a value of this shape."""
        listed = next(csv.reader([self.value]))
        if shape == (len(listed),) != (1,):
            return listed
        return ["_".join([self.value, *(str(i + 1) for i in index)]) for index in np.ndindex(shape)]

    def _projected(self, points: np.ndarray, direction: str) -> np.ndarray:
        if self.projection is None:
            return points
        from .._runtime.checks import optional_import

        pyproj = optional_import("pyproj", "gis")
        system = pyproj.CRS(self.projection)
        change = pyproj.Transformer.from_crs("EPSG:4326", system, always_xy=True)
        return np.stack(change.transform(*points.T, direction=direction), axis=1)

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
        from .._interpolate.frame import lonlat_to_unit

        angles = self._projected(points, "INVERSE")
        known = np.isfinite(angles).all(axis=1, keepdims=True)  # A map may reach past the globe.
        return np.where(known, lonlat_to_unit(*np.where(known, angles, 0.0).T), np.nan)

    def from_model(self, points: Float[np.ndarray, "points _"]) -> Float[np.ndarray, "points axes"]:
        """The model's coordinates as the user's, with longitudes in one unbroken range."""
        if not self.lonlat:
            return points
        x, y, z = points.T
        longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        ordered = np.sort(longitude)
        gaps = np.diff(ordered, prepend=ordered[-1] - 360)
        west = ordered[gaps.argmax()] if gaps.max() > 90 else -180
        angles = np.round(np.stack([longitude + 360 * (longitude < west), latitude], axis=1), 10)
        if not np.isfinite(found := self._projected(angles, "FORWARD")).all():
            raise ValueError("Some data lie outside that coordinate system's area. Choose another.")
        return found
