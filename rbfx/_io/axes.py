"""The coordinates as the user sees them, and their map to those of the model.

    the user's  ──transformation──▶  the data's  ──on the sphere──▶  the model's

The first step is needed where a grid or a table of queries has another coordinate system than the
data. The second takes longitudes λ and latitudes φ to the unit vectors

    (cos φ cos λ, cos φ sin λ, sin φ).
"""

import csv
import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from .._geometry.crs import (
    Crs,
    Transformation,
    are_same,
    are_unit_vectors,
    as_crs,
    full_turn,
    near_longitudes,
    require_plausible,
    standard_angles,
    unbroken_longitudes,
)
from .tables.dates import as_datetimes
from .tables.names import EAST, NORTH, kind_of

if TYPE_CHECKING:
    from .._interpolate.interpolant import Interpolant

UserPoints: TypeAlias = Float[np.ndarray, "_ axes"]
ModelPoints: TypeAlias = Float[np.ndarray, "_ dimension"]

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
        lonlat: Whether the model holds unit vectors in place of the first two coordinates, which
            are the longitude and the latitude.
        crs: The coordinate system of these coordinates, if it is known. That of the data of a model
            on the sphere is in degrees.
        to_data: The transformation to the data's system, if that is another.
        data_longitudes: The westmost and the eastmost, for a model that takes angles as a plane's
            coordinates, and so would not know −170° for 190°.
        covariates: Their names, if the model has any.
    """

    names: tuple[str, ...]
    value: str
    dated: tuple[bool, ...]
    lonlat: bool = False
    crs: Crs | None = None
    to_data: Transformation | None = None
    data_longitudes: tuple[float, float] | None = None
    covariates: tuple[str, ...] = ()

    @staticmethod
    def on_sphere(longitude: str, latitude: str, value: str, crs: Crs | None = None) -> "Axes":
        """Angles of these names, for a model of unit vectors."""
        return Axes((longitude, latitude), value, dated=(False, False), lonlat=True, crs=crs)

    @property
    def angular(self) -> bool:
        """Whether the user's coordinates are angles on the model's sphere."""
        return self.lonlat and (self.crs is None or self.crs.is_geographic)

    @property
    def turn(self) -> float:
        """A full turn, if the coordinates are angles."""
        return 360.0 if self.crs is None else full_turn(self.crs)

    @property
    def map_columns(self) -> list[int]:
        """Those of east and north: by their names, or else the first two that are not dates."""
        lengths = [axis for axis, dated in enumerate(self.dated) if not dated]
        east = [axis for axis in lengths if kind_of(self.names[axis]) in EAST]
        north = [axis for axis in lengths if kind_of(self.names[axis]) in NORTH]
        if east and north:
            return [east[0], north[0]]
        return lengths[:2] if len(lengths) > 1 else []

    @property
    def named_as_map(self) -> bool:
        """Whether the first two names are those of east and north."""
        return kind_of(self.names[0]) in EAST and kind_of(self.names[1]) in NORTH

    @property
    def named_as_angles(self) -> bool:
        kinds = [kind_of(self.names[axis]) for axis in self.map_columns]
        return kinds == ["longitude", "latitude"]

    def are_angles(self, points: UserPoints) -> bool:
        """Whether these are longitudes and latitudes, even if the fit takes them as a plane's."""
        if self.crs is not None:
            return self.crs.is_geographic
        if self.lonlat:
            return True
        # Some tables have metres under these names. A few bad rows do not make them so.
        return self.named_as_angles and bool(np.median(np.abs(points[:, self.map_columns])) <= 360)

    def presuming(self, crs: Crs | None, points: UserPoints) -> "Axes":
        """These axes, in `crs` if they have no system yet. Angles are never taken for lengths."""
        if crs is None or self.crs is not None:
            return self
        if self.lonlat or (crs.is_projected and self.are_angles(points)):
            crs = standard_angles(crs)
        return self.stating(crs, points)

    def stating(self, crs: Crs, points: UserPoints) -> "Axes":
        """These axes, if their points are in `crs`. Nothing is moved."""
        if not self.map_columns:
            raise ValueError(
                "A coordinate system needs two coordinates that are not dates, and these are "
                f"{', '.join(self.names)}. Leave it out."
            )
        require_plausible(points[:, self.map_columns], crs)
        return dataclasses.replace(self, crs=crs)

    def seen_in(self, crs: Crs | None, model_points: ModelPoints) -> "Axes":
        """From the data's axes, those of queries in `crs`, or with None in the data's system."""
        data = self.from_model(model_points)
        axes = self.presuming(crs, data)
        if axes.crs is not None:
            require_plausible(data[:, axes.map_columns], axes.crs)
        if not axes.lonlat and axes.are_angles(data):
            longitudes = data[:, axes.map_columns[0]]
            axes = dataclasses.replace(axes, data_longitudes=(longitudes.min(), longitudes.max()))
        if crs is None or axes.crs is None:
            return axes
        if are_same(crs, axes.crs):
            return dataclasses.replace(axes, crs=crs)
        to_data = Transformation(crs, axes.crs)
        return dataclasses.replace(axes.named_for(crs), crs=crs, to_data=to_data)

    def named_for(self, crs: Crs) -> "Axes":
        """With names for east and north that are true in another system."""
        if not crs.is_geographic:
            return self._renamed("x", "y")
        return self if self.named_as_angles else self._renamed("longitude", "latitude")

    def named_as_lengths(self) -> "Axes":
        return self._renamed("x", "y") if self.named_as_angles else self

    def _renamed(self, east: str, north: str) -> "Axes":
        renamed = dict(zip(self.map_columns, (east, north), strict=True))
        names = [renamed.get(axis, name) for axis, name in enumerate(self.names)]
        return dataclasses.replace(self, names=tuple(names))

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
        """Names that say what numbers the coordinates are, and then the value's name."""
        names = [
            name + DATE_SUFFIX if dated else name
            for name, dated in zip(self.names, self.dated, strict=True)
        ]
        return *names, self.value

    def model_names(self) -> tuple[str, ...]:
        if not self.lonlat:
            return self.names
        lon, lat, *others = self.names
        return f"cos({lat}) cos({lon})", f"cos({lat}) sin({lon})", f"sin({lat})", *others

    @staticmethod
    def of(model: "Interpolant") -> "Axes":
        """Those that a model holds. One that was made in Python may have only names, or none."""
        known = model._design.covariates
        count = 0 if known is None else known.shape[1]
        names = model._record.covariates or tuple(f"drift_{k + 1}" for k in range(count))
        return dataclasses.replace(Axes._of_points(model), covariates=names)

    @staticmethod
    def _of_points(model: "Interpolant") -> "Axes":
        record = model._record
        crs = None if record.crs is None else as_crs(record.crs)
        *names, value = model.names or (*default_names(model.points.shape[1]), "value")
        meanings = record.coordinates
        if meanings is not None:
            return Axes(meanings.names, value, meanings.dated, meanings.lonlat, crs)
        if crs is not None and are_unit_vectors(np.asarray(model.points)):
            return Axes.on_sphere("lon", "lat", value, crs)
        axes = Axes(tuple(names), value, dated=(False,) * len(names), crs=crs)
        if model.names is None and record.columns is not None:
            # A data frame's names count if they say which way is east.
            kinds = {kind_of(name) for name in record.columns}
            if kinds & set(EAST) and kinds & set(NORTH):
                return dataclasses.replace(axes, names=record.columns)
        return axes

    def attached_to(self, model: "Interpolant") -> "Interpolant":
        """The model, which then holds these axes and is saved with them."""
        from .._interpolate.record import Coordinates

        names = (*self.model_names(), self.value)
        record = model._record._replace(
            columns=names[:-1],
            dated=any(self.dated),
            coordinates=Coordinates(self.names, self.dated, self.lonlat),
            crs=None if self.crs is None else self.crs.to_wkt(),
            covariates=self.covariates or None,
        )
        return dataclasses.replace(model, names=names, _record=record)

    def to_model(self, points: UserPoints) -> ModelPoints:
        """The user's coordinates as the model's, with NaN where a map reaches past the globe."""
        if self.to_data is None and self.data_longitudes is None and not self.lonlat:
            return points
        columns = self.map_columns
        points = points.copy()
        if self.to_data is not None:
            points[:, columns] = self.to_data(points[:, columns])
        if self.data_longitudes is not None:
            turn = self.turn if self.to_data is None else full_turn(self.to_data.target)
            longitudes = points[:, columns[0]]
            points[:, columns[0]] = near_longitudes(longitudes, *self.data_longitudes, turn)
        return np.hstack([unit_vectors(points[:, :2]), points[:, 2:]]) if self.lonlat else points

    def from_model(self, points: ModelPoints) -> UserPoints:
        """The model's coordinates as the user's, without the points that their map cannot show.

        Longitudes that had to be worked out come in one unbroken range.
        """
        if self.to_data is None and not self.lonlat:
            return points
        columns = self.map_columns
        points = (
            np.hstack([_angles(points[:, :3]), points[:, 3:]]) if self.lonlat else points.copy()
        )
        if self.to_data is not None:
            points[:, columns] = self.to_data.inverse(points[:, columns])
            points = points[np.isfinite(points).all(axis=1)]
        if len(points) == 0:
            raise ValueError("The data lie outside that coordinate system's area. Choose another.")
        if self.are_angles(points):
            points[:, columns[0]] = unbroken_longitudes(points[:, columns[0]], self.turn)
            # Rounding gives back the digits that the user wrote.
            points[:, columns] = np.round(points[:, columns], 10)
        return points

    def beside(self, points: UserPoints, others: UserPoints) -> UserPoints:
        """The points, with any longitudes named by the numbers that are nearest to the others'."""
        if not self.are_angles(others):
            return points
        east = self.map_columns[0]
        points = points.copy()
        points[:, east] = near_longitudes(
            points[:, east], others[:, east].min(), others[:, east].max(), self.turn
        )
        return points


def unit_vectors(degrees: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, "points 3"]:
    """Those of longitudes and latitudes, with NaN for NaN."""
    from .._interpolate.frame import lonlat_to_unit

    on_globe = np.isfinite(degrees).all(axis=1, keepdims=True)
    longitude, latitude = np.where(on_globe, degrees, 0.0).T
    return np.where(on_globe, lonlat_to_unit(longitude, latitude), np.nan)


def _angles(vectors: Float[np.ndarray, "points 3"]) -> Float[np.ndarray, "points 2"]:
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
