"""Which coordinate system a table is in. The first of these that applies decides:

1. `--data-crs` or `--at-crs`.
2. The file's own: a layer's for its geometry, or that of a `.prj` file beside a CSV file.
3. WGS 84, for `--lonlat`, and for longitudes and latitudes that would be taken for lengths.
4. `--crs`.
5. For queries the data's, and for data that of the queries.
"""

from pathlib import Path

import numpy as np

from .._geometry.crs import (
    Crs,
    Transformation,
    are_angles,
    are_same,
    as_crs,
    crs_name,
    declared_crs,
    full_turn,
    is_in_degrees,
    is_outside_area,
    standard_angles,
    unbroken_longitudes,
)
from .._io.axes import Axes, UserPoints
from .._io.side_files import existing_prj, other_owner_of_prj, read_prj
from .._runtime.progress import say

_SAMPLE_SIZE = 1000


def parse_crs(text: str | None) -> Crs | None:
    """That of an option, which may also name a `.prj` file."""
    if text is None:
        return None
    return as_crs(read_prj(Path(text)) if text.lower().endswith(".prj") else text)


def prj_of_table(path: str) -> Path | None:
    """The `.prj` file of a CSV file's stem, as in GDAL, unless it is about another file."""
    table = Path(path)
    if table.suffix.lower() != ".csv" or other_owner_of_prj(table) is not None:
        return None
    return existing_prj(table)


def as_declared(source: str, text: str, axes: Axes, points: UserPoints) -> Axes:
    """The axes in the system that their file declares, unless the coordinates belie it.

    GeoJSON counts as WGS 84 when it says nothing, and is often written in metres.
    """
    try:
        crs = declared_crs(text)
    except ValueError:
        say(f"warning: {source} has no coordinate system for maps that rbfx knows; it is not used")
        return axes
    if crs is None:
        return axes.named_as_lengths() if _are_lengths(axes, points) else axes
    if crs.is_geographic and _are_lengths(axes, points, full_turn(crs)):
        say(f"warning: {source} says {crs_name(crs)}, but these are no angles; that is not used")
        return axes.named_as_lengths()
    if crs.is_projected and axes.are_angles(points):
        say(f"warning: {source} says {crs_name(crs)}, but these are angles; that is not used")
        return axes
    return axes.stating(crs, points)


def _are_lengths(axes: Axes, points: UserPoints, turn: float = 360.0) -> bool:
    """Whether most points cannot be angles. A few that cannot are mistakes."""
    return bool(are_angles(points[:, axes.map_columns], turn).mean() < 0.5)


def in_degrees(axes: Axes, points: UserPoints) -> tuple[Axes, UserPoints]:
    """Data for a fit on the sphere. Those in a projection or in grads are taken to WGS 84."""
    if axes.crs is None or is_in_degrees(axes.crs) or axes.map_columns != [0, 1]:
        return axes, points
    angles = standard_angles(axes.crs)
    say(f"the data are transformed from {crs_name(axes.crs)} to degrees")
    to_angles = Transformation(axes.crs, angles)
    to_angles.warn_of_omissions(points[0, :2])
    moved = np.column_stack([to_angles(points[:, :2]), points[:, 2:]])
    if np.isnan(moved).any():
        raise ValueError(
            f"Some data are no places in {crs_name(axes.crs)}. Give their system with --data-crs."
        )
    return axes.named_for(angles).stating(angles, moved), moved


def with_data_crs(axes: Axes, data: UserPoints, crs: Crs | None) -> Axes:
    """A saved model's axes, given `--data-crs`."""
    if crs is None:
        return axes
    if axes.lonlat and not is_in_degrees(crs):
        raise ValueError(
            f"The model is on the sphere, and {crs_name(crs)} is not in degrees. "
            "Give the grid's coordinate system with --crs."
        )
    return axes.stating(crs, data)


def settle_data(source: str, axes: Axes, data: UserPoints, crs: Crs | None) -> Axes:
    """The data's axes, given `--crs`, with a word on any doubt about them."""
    settled = axes.presuming(crs, data)
    if settled.crs is not None:
        verb = "taken to be in" if axes.crs is None else "in"
        differs = crs is not None and not are_same(crs, settled.crs)
        remedy = "; --data-crs would overrule that" if differs else ""
        say(f"{source}: {verb} {crs_name(settled.crs)}{remedy}")
        _warn_if_misplaced(source, settled, data)
    if not settled.lonlat and settled.are_angles(data):
        longitudes = data[:, settled.map_columns[0]]
        if np.ptp(unbroken_longitudes(longitudes, settled.turn)) < np.ptp(longitudes) - 1e-9:
            say(
                f"warning: {source}: the longitudes jump by a full turn, which tears the data in "
                "two. --lonlat fits on the sphere, with no seam"
            )
    return settled


def system_of_queries(
    source: str, own: Axes, points: UserPoints, axes: Axes, data: UserPoints, crs: Crs | None
) -> Crs | None:
    """That of a table whose `own` axes may have none, for data in `axes`, given `--crs`."""
    if not axes.map_columns:
        return None
    default = crs or axes.crs
    if own.map_columns == axes.map_columns[::-1] and (own.crs or default or axes.lonlat):
        first, second = (own.names[axis] for axis in sorted(own.map_columns))
        raise ValueError(
            f"{source}: the coordinates are {first!r} and then {second!r}, which is not the "
            "data's order. Swap them in --at-coords."
        )
    wants_angles = axes.are_angles(data) if default is None else default.is_geographic
    turn = 360.0 if default is None else full_turn(default)
    if own.crs is None and wants_angles and not are_angles(points[:, axes.map_columns], turn).all():
        raise ValueError(
            f"{source}: the coordinates are not longitudes and then latitudes, as the data's are. "
            "Give their coordinate system with --at-crs."
        )
    own = own.presuming(default, points)
    if axes.crs is None and not axes.are_angles(data):
        _check_unknown_data(source, own, points, data[:, axes.map_columns])
    if own.crs is not None:
        say(f"{source}: in {crs_name(own.crs)}")
        _warn_if_misplaced(source, own, points)
    return own.crs


def _check_unknown_data(source: str, own: Axes, points: UserPoints, data: UserPoints) -> None:
    """Data with no system are taken to be in that of the queries, unless they cannot be."""
    if own.are_angles(points):
        differ = not are_angles(data, own.turn).all()
    elif own.crs is not None:
        differ = is_outside_area(_sample(data), own.crs) and not _is_misplaced(own, points)
    else:
        return
    if differ:
        system = "longitude and latitude" if own.crs is None else crs_name(own.crs)
        raise ValueError(
            f"{source} is in {system}, and the data are in another coordinate system. "
            "Say which with --data-crs, as in --data-crs EPSG:32611."
        )
    if own.crs is not None:
        say(
            "warning: the data have no coordinate system, and are taken to be in that of "
            f"{source}. --data-crs gives another"
        )


def _sample(points: UserPoints) -> UserPoints:
    return points[:: len(points) // _SAMPLE_SIZE + 1]


def _is_misplaced(axes: Axes, points: UserPoints) -> bool:
    return axes.crs is not None and is_outside_area(_sample(points)[:, axes.map_columns], axes.crs)


def _warn_if_misplaced(source: str, axes: Axes, points: UserPoints) -> None:
    if axes.crs is not None and _is_misplaced(axes, points):
        say(
            f"warning: {source}: the points lie outside the area of {crs_name(axes.crs)}. Check "
            "the system, its unit, and which column is east"
        )
