"""Coordinate reference systems, through pyproj.

A point on a map is (x, y) in the order of a GIS, which is east and then north, whatever order the
system's definition has. Both are in the system's own unit: metres, feet, degrees or grads.
Heights are never converted. Whatever has a place on the ground carries a system, or None, and
`Transformation` takes it into another's.
"""

import math
import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from jaxtyping import Bool, Float

if TYPE_CHECKING:
    from pyproj import CRS as Crs
else:
    Crs = object  # pyproj is optional, and slow to import.

MapPoints: TypeAlias = Float[np.ndarray, "points 2"]

WGS84 = "EPSG:4326"
EARTH_RADIUS = 6371.0088
"""The mean radius, in kilometres."""


@runtime_checkable
class HasWkt(Protocol):
    """A coordinate system of pyproj, rasterio or cartopy."""

    def to_wkt(self) -> str: ...


def _pyproj() -> ModuleType:
    from .._runtime.checks import optional_import  # That module imports JAX.

    return optional_import("pyproj", "gis")


def as_crs(given: str | int | HasWkt) -> Crs:
    """The system of a code, a PROJ string or WKT. It must be one for maps."""
    pyproj = _pyproj()
    try:
        crs = pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"{given!r} is no known coordinate system. Give a code such as EPSG:32611, or its WKT."
        ) from None
    if not (crs.is_geographic or crs.is_projected or crs.is_engineering):
        raise ValueError(f"{crs.name} is not a system for maps. Give one such as EPSG:32611.")
    return crs


def declared_crs(text: str) -> Crs | None:
    """The system that a file declares, unless that is a GeoPackage's way to say it has none."""
    crs = as_crs(text)
    return None if crs.name.lower().replace("_", " ").startswith("undefined ") else crs


def crs_name(crs: Crs) -> str:
    """A short name for messages."""
    if crs.name not in ("unknown", "unnamed"):
        return crs.name
    return crs.srs.removesuffix(" +type=crs") if crs.srs.startswith("+") else "an unnamed system"


def unit_name(crs: Crs) -> str:
    return crs.axis_info[0].unit_name


def are_same(first: Crs, second: Crs) -> bool:
    """Whether two definitions say the same of a point in the order of a GIS."""
    return first.equals(second, ignore_axis_order=first.is_geographic)


def full_turn(crs: Crs) -> float:
    """360 or 400: the period of a geographic system's longitude."""
    return round(2 * math.pi / crs.axis_info[0].unit_conversion_factor, 9)


def is_in_degrees(crs: Crs) -> bool:
    return crs.is_geographic and full_turn(crs) == 360


def are_angles(points: MapPoints, turn: float = 360.0) -> Bool[np.ndarray, " points"]:
    """Which points can be a longitude and a latitude. A track may wind twice round the globe."""
    return (np.abs(points[:, 0]) <= 2 * turn) & (np.abs(points[:, 1]) <= turn / 4)


def require_plausible(points: MapPoints, crs: Crs) -> None:
    """Raise for points that are said to be angles, and cannot be."""
    if not crs.is_geographic:
        return
    off_globe = ~are_angles(points, full_turn(crs))
    if off_globe.any():
        x, y = points[off_globe.argmax()]
        raise ValueError(
            f"{crs_name(crs)} is in {unit_name(crs).lower()}s, and ({x:.10g}, {y:.10g}) is not a "
            "longitude and then a latitude. Correct it, or give the system that the points are in."
        )


def are_unit_vectors(points: Float[np.ndarray, "points dimension"]) -> bool:
    """Whether these come from `lonlat_to_unit`."""
    return points.shape[1] == 3 and np.allclose((points**2).sum(axis=1), 1)


def wkt_for(points: Float[np.ndarray, "points dimension"], given: str | int | HasWkt) -> str:
    """The WKT of the system that these points are said to be in."""
    crs = as_crs(given)
    if points.shape[1] < 2:
        raise ValueError("`crs` is for points with east and north. Leave it out.")
    if are_unit_vectors(points) and not is_in_degrees(crs):
        raise ValueError(
            f"The points are unit vectors, and {crs_name(crs)} is not in degrees. Give `crs` as "
            "that of the longitudes and latitudes, and a grid's own system to `to_grid`."
        )
    return crs.to_wkt()


def radius(crs: Crs) -> float:
    """The mean radius of the system's planet, in kilometres."""
    shape = crs.ellipsoid
    if shape is None:
        return EARTH_RADIUS
    return (2 * shape.semi_major_metre + shape.semi_minor_metre) / 3000


def standard_angles(crs: Crs) -> Crs:
    """What plain "longitude and latitude" mean beside this system: on Earth, WGS 84."""
    is_earth = math.isclose(radius(crs), EARTH_RADIUS, rel_tol=0.01)
    return as_crs(WGS84) if is_earth or crs.geodetic_crs is None else crs.geodetic_crs


class Transformation:
    """The map from one system's coordinates to another's. A point that it cannot take gives NaN."""

    def __init__(self, source: Crs, target: Crs) -> None:
        pyproj = _pyproj()
        self.source = source
        self.target = target
        try:
            self._transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
        except pyproj.exceptions.ProjError:
            raise ValueError(
                f"No transformation is known from {crs_name(source)} to {crs_name(target)}. "
                "Give all the coordinates in one of them."
            ) from None

    def __call__(self, points: MapPoints) -> MapPoints:
        return self._apply(points, "FORWARD")

    def inverse(self, points: MapPoints) -> MapPoints:
        return self._apply(points, "INVERSE")

    def _apply(self, points: MapPoints, direction: str) -> MapPoints:
        x, y = self._transformer.transform(points[:, 0], points[:, 1], direction=direction)
        moved = np.column_stack([x, y])
        moved[~np.isfinite(moved).all(axis=1)] = np.nan
        return moved

    def warn_of_omissions(self, point: Float[np.ndarray, " 2"]) -> None:
        """Warn of what is not converted at this point of the source: the datum, or heights."""
        names = f"{crs_name(self.source)} and {crs_name(self.target)}"
        heights = [_vertical_part(crs) for crs in (self.source, self.target)]
        if None not in heights and heights[0] != heights[1]:
            warnings.warn(f"Heights are not converted between {names}.", stacklevel=2)
        if not np.isfinite(self(point[None])).all():
            return
        try:
            operation = self._transformer.get_last_used_operation()
        except _pyproj().exceptions.ProjError:  # There is only one, and it changes nothing.
            operation = self._transformer
        if "ballpark geographic" in operation.description.lower():
            warnings.warn(
                f"PROJ knows no shift between the datums of {names} here, so it applies none. "
                "Places may be off by some hundred metres.",
                stacklevel=2,
            )


def _vertical_part(crs: Crs) -> Crs | None:
    return next((part for part in crs.sub_crs_list if part.is_vertical), None)


def is_outside_area(points: MapPoints, crs: Crs) -> bool:
    """Whether none of the points lies in the area for which a projection is meant."""
    area = crs.area_of_use
    if area is None or not crs.is_projected:
        return False
    longitude, latitude = Transformation(crs, standard_angles(crs))(points).T
    width = (area.east - area.west) % 360 or 360
    in_longitude = (longitude - area.west) % 360 <= width
    in_latitude = (area.south <= latitude) & (latitude <= area.north)
    return not (in_longitude & in_latitude).any()


def places_alike(found: str | Crs | None, crs: Crs, points: MapPoints) -> bool:
    """Whether what a file makes of a system puts these points where the system itself does."""
    try:
        other = None if found is None else as_crs(found)
        if other is None or are_same(other, crs):
            return other is not None
        angles = standard_angles(crs)
        expected = Transformation(crs, angles)(points)
        placed = Transformation(other, angles)(points)
    except ValueError:
        return False
    # In degrees: about a centimetre.
    return np.allclose(placed, expected, rtol=0, atol=1e-7, equal_nan=True)


def prj_text(crs: Crs, points: MapPoints) -> str | None:
    """The WKT for a `.prj` file, in the oldest dialect that keeps these points in their places."""
    for dialect in ("WKT1_ESRI", "WKT1_GDAL"):
        try:
            text = crs.to_wkt(dialect)
        except _pyproj().exceptions.CRSError:
            continue
        if places_alike(text, crs, points):
            return text
    return None


def cf_grid_mapping(crs: Crs, points: MapPoints) -> dict[str, Any]:
    """The attributes of a grid mapping by the CF conventions: the WKT, and any true parameters.

    The parameters have no units, so those of a system in grads or feet would be misread.
    """
    pyproj = _pyproj()
    with warnings.catch_warnings(action="ignore"):  # Of lost parameters, which the check finds.
        parameters = crs.to_cf()
    wkt = parameters.pop("crs_wkt")
    try:
        described = pyproj.CRS.from_cf(parameters)
    except (pyproj.exceptions.CRSError, KeyError):
        described = None
    kept = parameters if places_alike(described, crs, points) else {}
    return kept | {"crs_wkt": wkt, "spatial_ref": wkt}


def cf_axes(crs: Crs) -> list[dict[str, str]]:
    """The names and units of x and of y, by the CF conventions."""
    factor = crs.axis_info[0].unit_conversion_factor
    if not crs.is_geographic:
        unit = "metre" if factor == 1 else f"{factor:.15g} metre"
        return [{"units": unit}, {"units": unit}]
    if is_in_degrees(crs) and not crs.is_derived:
        return [
            {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
            {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
        ]
    unit = "degrees" if is_in_degrees(crs) else f"{360 / full_turn(crs):.15g} degrees"
    return [
        {"standard_name": "grid_longitude", "long_name": "longitude", "units": unit},
        {"standard_name": "grid_latitude", "long_name": "latitude", "units": unit},
    ]


def near_longitudes(
    longitudes: Float[np.ndarray, " points"], west: float, east: float, turn: float
) -> Float[np.ndarray, " points"]:
    """The same meridians, named by the numbers that are nearest to the range from west to east."""
    turns = np.round((longitudes - (west + east) / 2) / turn)
    is_inside = (west <= longitudes) & (longitudes <= east)
    return np.where(is_inside, longitudes, longitudes - turn * turns)


def unbroken_longitudes(
    longitudes: Float[np.ndarray, " points"], turn: float
) -> Float[np.ndarray, " points"]:
    """Longitudes that start after their widest gap. Those that go round the globe stay the same."""
    ordered = np.sort(longitudes)
    gaps = np.diff(ordered, prepend=ordered[-1] - turn)
    west = ordered[gaps.argmax()] if gaps.max() > turn / 4 else ordered[0]
    return np.where(longitudes < west, longitudes + turn, longitudes)
