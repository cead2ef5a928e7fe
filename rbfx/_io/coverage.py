"""How well the data cover a place: its distance from them, and whether their hull holds it."""

import re
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from .axes import Axes

Blank: TypeAlias = float | int | Literal["hull"] | str | None
_Points: TypeAlias = Float[np.ndarray, "_ axes"]
_KM_PER_DEGREE = 111.195


def distances(axes: Axes, data: _Points, rank: int = 1) -> Callable[[_Points], np.ndarray]:
    """The distance to the nearest data, or to the `rank`-th; on the sphere, in degrees of arc."""
    from scipy.spatial import KDTree

    place = axes.to_model if axes.angular else np.asarray
    tree: Any = KDTree(np.unique(place(data), axis=0))

    def measure(points: _Points) -> np.ndarray:
        found = np.ravel(tree.query(place(points), [min(rank, tree.n)], workers=-1)[0])
        return np.degrees(2 * np.arcsin(np.minimum(found / 2, 1))) if axes.angular else found

    return measure


def _outside_hull(axes: Axes, data: _Points) -> Callable[[_Points], Bool[np.ndarray, " _"]]:
    from scipy.spatial import ConvexHull, QhullError

    lower, extent = data.min(axis=0), np.ptp(data, axis=0)
    extent = extent + (extent == 0)
    try:
        flat = data.shape[1] == 1
        faces = (
            np.array([[-1, 0], [1, -1]]) if flat else ConvexHull((data - lower) / extent).equations
        )
    except QhullError:
        raise ValueError(
            "The data lie on a line or a plane, so their hull is empty. Blank by a distance."
        ) from None

    def outside(points: _Points) -> np.ndarray:
        offsets, found = points - lower, np.zeros(len(points), bool)
        if axes.angular:
            offsets[:, 0] = (offsets[:, 0] + 1e-9) % 360 - 1e-9
        for *normal, height in faces:
            found |= offsets @ (normal / extent) + height > 1e-9
        return found

    return outside


def _kilometres(axes: Axes) -> float:
    """The length of the grid's unit."""
    from .._runtime.checks import optional_import

    if not axes.lonlat:
        raise ValueError("A distance in km is for a fit on the sphere. Use the grid's own unit.")
    if axes.projection is None:
        return _KM_PER_DEGREE
    system = optional_import("pyproj", "gis").CRS(axes.projection)
    return system.axis_info[0].unit_conversion_factor / 1000


def blanking(blank: Blank, axes: Axes, data: _Points) -> Callable[[_Points], np.ndarray] | None:
    """The test of which points to leave blank."""
    if blank is None:
        return None
    if blank == "hull":
        return _outside_hull(axes, data)
    match = re.fullmatch(r"([\d.]+(?:e[+-]?\d+)?) ?(km)?", str(blank).lower())
    if not match or match[1].count(".") > 1 or not float(match[1].rstrip(".") or 0) > 0:
        raise ValueError(f'To blank, give "hull" or a positive distance, not {blank!r}.')
    unit = _kilometres(axes) if match[2] else 1.0
    reach, measure = float(match[1]) / unit, distances(axes, data)
    return lambda points: measure(points) > reach
