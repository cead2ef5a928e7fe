"""How well the data cover a point: its distance from them, and whether their hull holds it."""

import re
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from .axes import Axes, UserPoints, gis_library

Blank: TypeAlias = float | int | Literal["hull"] | str | None
"""Where to give no value: beyond a distance such as 120 or "25km", or beyond the convex hull."""
BlankTest: TypeAlias = Callable[[UserPoints], Bool[np.ndarray, " _"]]
Distance: TypeAlias = Callable[[UserPoints], Float[np.ndarray, " _"]]

_KM_PER_DEGREE = 111.195  # Along a great circle of the mean Earth.
_ROUNDING = 1e-9  # A point on the hull is inside it.
_DISTANCE = re.compile(r"(?P<number>(\d+\.?\d*|\.\d+)(e[+-]?\d+)?) ?(?P<km>km)?")


def blank_test(blank: Blank, axes: Axes, data: UserPoints) -> BlankTest | None:
    """The test of which points get no value, if there are to be any."""
    if blank is None:
        return None
    if blank == "hull":
        return _outside_hull(axes, data)
    match = _DISTANCE.fullmatch(str(blank).lower())
    if not match or float(match["number"]) == 0:
        raise ValueError(f'To blank, give "hull" or a positive distance, not {blank!r}.')
    limit = float(match["number"])
    if match["km"]:
        limit /= _kilometres_per_unit(axes)
    distance = distance_to_data(axes, data)
    return lambda points: distance(points) > limit


def distance_to_data(axes: Axes, data: UserPoints, rank: int = 1) -> Distance:
    """The distance to the nearest data point, or to the `rank`-th; on the sphere, in degrees."""
    from scipy.spatial import KDTree

    embed = axes.to_model if axes.angular else np.asarray
    tree = KDTree(np.unique(embed(data), axis=0))

    def distance(points: UserPoints) -> Float[np.ndarray, " _"]:
        chords, _ = tree.query(embed(points), [min(rank, tree.n)], workers=-1)  # pyright: ignore[reportArgumentType]
        chords = np.ravel(chords)
        if axes.angular:
            return np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))
        return chords

    return distance


def _outside_hull(axes: Axes, data: UserPoints) -> BlankTest:
    """The hull is taken in the data's unit box, so the axes may have any units."""
    lower = data.min(axis=0)
    extent = np.ptp(data, axis=0)
    extent = np.where(extent == 0, 1.0, extent)
    half_spaces = _half_spaces((data - lower) / extent)

    def is_outside(points: UserPoints) -> Bool[np.ndarray, " _"]:
        offsets = points - lower
        if axes.angular:
            offsets[:, 0] = (offsets[:, 0] + _ROUNDING) % 360 - _ROUNDING
        outside = np.zeros(len(points), bool)
        for half_space in half_spaces:
            normal = half_space[:-1] / extent
            outside |= offsets @ normal + half_space[-1] > _ROUNDING
        return outside

    return is_outside


def _half_spaces(points: UserPoints) -> Float[np.ndarray, "facets axes+1"]:
    """Rows (n, c) such that n·x + c ≤ 0 within the hull of points that span the unit box."""
    from scipy.spatial import ConvexHull, QhullError

    if points.shape[1] == 1:
        return np.array([[-1.0, 0.0], [1.0, -1.0]])
    try:
        return ConvexHull(points).equations
    except QhullError:
        raise ValueError(
            "The data lie on a line or a plane, so their hull is empty. Blank by a distance."
        ) from None


def _kilometres_per_unit(axes: Axes) -> float:
    if not axes.lonlat:
        raise ValueError("A distance in km is for a fit on the sphere. Use the grid's own unit.")
    if axes.projection is None:
        return _KM_PER_DEGREE
    system = gis_library("pyproj").CRS(axes.projection)
    return system.axis_info[0].unit_conversion_factor / 1000
