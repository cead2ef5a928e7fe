"""The coordinates as the user sees them, and their map to those of the model.

The two are the same, except that a model of longitudes λ and latitudes φ holds the unit vectors

    (cos φ cos λ, cos φ sin λ, sin φ).
"""

import csv
import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from .tables.dates import as_datetimes
from .tables.names import EAST, NORTH, kind_of

if TYPE_CHECKING:
    from .._interpolate.interpolant import Interpolant

UserPoints: TypeAlias = Float[np.ndarray, "_ axes"]
ModelPoints: TypeAlias = Float[np.ndarray, "_ dimension"]

LARGEST_ANGLES = (720, 90)
"""In degrees, the largest longitude and latitude that are taken for such."""

DATE_SUFFIX = " (days since 1970-01-01)"


def gis_library(name: str) -> ModuleType:
    """A package of the `gis` extra."""
    from .._runtime.checks import optional_import  # That module imports JAX.

    return optional_import(name, "gis")


def default_names(dimension: int) -> tuple[str, ...]:
    if dimension <= 3:
        return tuple("xyz"[:dimension])
    return tuple(f"x{axis + 1}" for axis in range(dimension))


def join_names(names: Sequence[str]) -> str:
    """The names of several values as one string, which is a line of CSV."""
    if len(names) == 1:
        return names[0]
    return ",".join(_quoted(name) for name in names)


def _quoted(name: str) -> str:
    if '"' not in name and "," not in name:
        return name
    return '"' + name.replace('"', '""') + '"'


@dataclasses.dataclass(frozen=True)
class Axes:
    """The columns of the input and output.

    Attributes:
        names: The coordinates' names.
        value: The value's name, or those of several as `join_names` gives them.
        dated: For each coordinate, whether it is a date.
        lonlat: Whether the model holds unit vectors, made from longitudes and latitudes.
        projection: With `lonlat`, the WKT of a map whose x and y the user sees in place of angles.
        crs: The coordinate system of the data, if it is known.
    """

    names: tuple[str, ...]
    value: str
    dated: tuple[bool, ...]
    lonlat: bool = False
    projection: str | None = None
    crs: str | None = None

    @staticmethod
    def on_sphere(longitude: str, latitude: str, value: str) -> "Axes":
        """Angles of these names, for a model of unit vectors."""
        return Axes(names=(longitude, latitude), value=value, dated=(False, False), lonlat=True)

    @property
    def angular(self) -> bool:
        """Whether the user's coordinates are angles on the model's sphere."""
        return self.lonlat and self.projection is None

    @property
    def named_as_map(self) -> bool:
        """Whether the first two names are those of east and north."""
        return kind_of(self.names[0]) in EAST and kind_of(self.names[1]) in NORTH

    def in_degrees(self, points: UserPoints) -> bool:
        """Whether these are longitudes and latitudes, even if the fit takes them as a plane's."""
        if self.angular:
            return True
        kinds = [kind_of(name) for name in self.names[:2]]
        return kinds == ["longitude", "latitude"] and bool(np.abs(points[:, 1]).max() <= 90)

    def value_names(self, shape: tuple[int, ...]) -> list[str]:
        """A name for each entry of a value of this shape: its own, or else one like `u_2_1`."""
        listed = next(csv.reader([self.value]))
        if len(listed) != 1 and shape == (len(listed),):
            return listed
        suffixes = ("".join(f"_{i + 1}" for i in index) for index in np.ndindex(shape))
        return [self.value + suffix for suffix in suffixes]

    def for_display(
        self, axis: int, coordinates: Float[np.ndarray, " count"]
    ) -> Shaped[np.ndarray, " count"]:
        """Coordinates along one axis as they are written and drawn: dates are no longer days."""
        return as_datetimes(coordinates) if self.dated[axis] else coordinates

    def labels(self) -> tuple[str, ...]:
        """Names that say what the model's own coordinates are, and then the value's name."""
        if self.lonlat:
            lon, lat = self.names
            return f"cos({lat}) cos({lon})", f"cos({lat}) sin({lon})", f"sin({lat})", self.value
        names = [
            name + DATE_SUFFIX if dated else name
            for name, dated in zip(self.names, self.dated, strict=True)
        ]
        return *names, self.value

    @staticmethod
    def of(model: "Interpolant") -> "Axes":
        """Those that a model holds. One that was made in Python may have only names, or none."""
        *names, value = model.names or (*default_names(model.points.shape[1]), "value")
        meanings = model._record.coordinates
        if meanings is None:
            return Axes(tuple(names), value, dated=(False,) * len(names))
        return Axes(meanings.names, value, meanings.dated, meanings.lonlat, crs=meanings.crs)

    def attached_to(self, model: "Interpolant") -> "Interpolant":
        """The model, which then holds these axes and is saved with them."""
        from .._interpolate.record import Coordinates

        names = self.labels() if self.lonlat else (*self.names, self.value)
        record = model._record._replace(
            columns=names[:-1],
            dated=any(self.dated),
            coordinates=Coordinates(self.names, self.dated, self.lonlat, self.crs),
        )
        return dataclasses.replace(model, names=names, _record=record)

    def to_model(self, points: UserPoints) -> ModelPoints:
        """The user's coordinates as the model's, with NaN where a map reaches past the globe."""
        if not self.lonlat:
            return points
        from .._interpolate.frame import lonlat_to_unit

        angles = self._project(points, "INVERSE")
        on_globe = np.isfinite(angles).all(axis=1, keepdims=True)
        longitude, latitude = np.where(on_globe, angles, 0.0).T
        return np.where(on_globe, lonlat_to_unit(longitude, latitude), np.nan)

    def from_model(self, points: ModelPoints) -> UserPoints:
        """The model's coordinates as the user's, with longitudes in one unbroken range."""
        if not self.lonlat:
            return points
        x, y, z = points.T
        longitude = _unwrapped(np.degrees(np.arctan2(y, x)))
        latitude = np.degrees(np.arctan2(z, np.hypot(x, y)))
        # Rounding gives back the digits that the user wrote.
        angles = np.round(np.stack([longitude, latitude], axis=1), 10)
        projected = self._project(angles, "FORWARD")
        if not np.isfinite(projected).all():
            raise ValueError("Some data lie outside that coordinate system's area. Choose another.")
        return projected

    def _project(self, points: UserPoints, direction: Literal["FORWARD", "INVERSE"]) -> UserPoints:
        """From angles to the map's coordinates, or back."""
        if self.projection is None:
            return points
        pyproj = gis_library("pyproj")
        system = pyproj.CRS(self.projection)
        transformer = pyproj.Transformer.from_crs("EPSG:4326", system, always_xy=True)
        x, y = transformer.transform(points[:, 0], points[:, 1], direction=direction)
        return np.stack([x, y], axis=1)


def _unwrapped(longitude: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
    """Longitudes that start after their widest gap, or at −180° if they go round the globe."""
    ordered = np.sort(longitude)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    west = ordered[gaps.argmax()] if gaps.max() > 90 else -180
    return np.where(longitude < west, longitude + 360, longitude)
