"""How well the data cover a point: its distance from them, and whether their hull holds it."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from .._geometry.crs import EARTH_RADIUS, Transformation, radius, standard_angles
from .axes import Axes, ModelPoints, UserPoints, unit_vectors

Blank: TypeAlias = float | int | Literal["hull"] | str | None
"""Where to give no value: beyond a distance such as 120 or "25km", or beyond the convex hull."""
BlankTest: TypeAlias = Callable[[UserPoints], Bool[np.ndarray, " _"]]
Distance: TypeAlias = Callable[[UserPoints], Float[np.ndarray, " _"]]

_ROUNDING = 1e-9  # A point on the hull is inside it.
_DISTANCE = re.compile(r"(?P<number>(\d+\.?\d*|\.\d+)(e[+-]?\d+)?) ?(?P<km>km)?")


def blank_test(
    blank: Blank, axes: Axes, model_points: ModelPoints, period: Sequence[float | None] = ()
) -> BlankTest | None:
    """The test of which points get no value, if there are to be any."""
    if blank is None:
        return None
    if axes.lonlat and len(axes.names) > 2:
        return _on_the_map(blank, axes, model_points)
    if not any(period):
        return _blank_test(blank, axes, model_points)
    # Within one period, the data and their copies in the periods around it are all that count.
    lengths = np.array([length or 0.0 for length in period])
    start = model_points.min(axis=0)

    def wrapped(points: UserPoints) -> UserPoints:
        turns = np.floor((points - start) / np.where(lengths > 0, lengths, np.inf))
        return points - turns * lengths

    shifts = np.array(list(itertools.product(*({-length, 0.0, length} for length in lengths))))
    copies = (wrapped(model_points) + shifts[:, None]).reshape(-1, len(lengths))
    is_blank = _blank_test(blank, axes, copies)
    return lambda points: is_blank(wrapped(points))


def _on_the_map(blank: Blank, axes: Axes, model_points: ModelPoints) -> BlankTest:
    """On the sphere, a time or a depth has no part in a distance."""
    of_map = dataclasses.replace(axes, names=axes.names[:2], dated=axes.dated[:2])
    is_blank = _blank_test(blank, of_map, model_points[:, :3])
    return lambda points: is_blank(points[:, :2])


def _blank_test(blank: Blank, axes: Axes, model_points: ModelPoints) -> BlankTest:
    data = axes.from_model(model_points)
    if blank == "hull" and axes.angular:
        is_outside = _outside_hull(data)
        return lambda points: is_outside(axes.beside(points, data))
    if blank == "hull":  # It is taken where the fit was made, as a projection may split the data.
        is_outside = _outside_cone(model_points) if axes.lonlat else _outside_hull(model_points)
        return lambda points: is_outside(axes.to_model(points))
    match = _DISTANCE.fullmatch(str(blank).lower())
    if not match or float(match["number"]) == 0:
        raise ValueError(f'To blank, give "hull" or a positive distance, not {blank!r}.')
    limit = float(match["number"])
    distance = _kilometres_to_data(axes, data) if match["km"] else distance_to_data(axes, data)
    return lambda points: distance(points) > limit


def distance_to_data(axes: Axes, data: UserPoints, rank: int = 1) -> Distance:
    """The distance to the nearest data point, or to the `rank`-th; on the sphere, as an angle."""
    if axes.angular:
        degrees_per_unit = 360 / axes.turn
        arc = _arc_to(data * degrees_per_unit, rank)
        return lambda points: np.degrees(arc(points * degrees_per_unit)) / degrees_per_unit
    distance = _distance_to(data, rank)
    return lambda points: distance(axes.beside(points, data))


def _kilometres_to_data(axes: Axes, data: UserPoints) -> Distance:
    """On the ground, however the map stretches it."""
    crs = axes.crs
    is_on_globe = axes.are_angles(data) or (crs is not None and crs.is_projected)
    if len(axes.names) != 2 or not is_on_globe:
        raise ValueError(
            "A distance in km is for a map in degrees, or in a known coordinate system. "
            "Use the grid's own unit."
        )
    columns = axes.map_columns
    to_degrees = np.asarray if crs is None else Transformation(crs, standard_angles(crs))
    kilometres = EARTH_RADIUS if crs is None else radius(crs)
    arc = _arc_to(to_degrees(data[:, columns]), rank=1)
    return lambda points: kilometres * arc(to_degrees(points[:, columns]))


def _arc_to(degrees: Float[np.ndarray, "_ 2"], rank: int) -> Distance:
    """In radians, along a great circle."""
    chord = _distance_to(unit_vectors(degrees), rank)
    return lambda points: 2 * np.arcsin(np.minimum(chord(unit_vectors(points)) / 2, 1))


def _distance_to(data: Float[np.ndarray, "_ _"], rank: int) -> Distance:
    """In a straight line. A point that is NaN is infinitely far."""
    from scipy.spatial import KDTree

    tree = KDTree(np.unique(data[np.isfinite(data).all(axis=1)], axis=0))

    def distance(points: UserPoints) -> Float[np.ndarray, " _"]:
        lengths, _ = tree.query(np.nan_to_num(points), [min(rank, tree.n)], workers=-1)  # pyright: ignore[reportArgumentType]
        return np.where(np.isnan(points).any(axis=1), np.inf, np.ravel(lengths))

    return distance


def _outside_hull(data: Float[np.ndarray, "_ _"]) -> BlankTest:
    """The hull is taken in the data's unit box, so the axes may have any units."""
    lower = data.min(axis=0)
    extent = np.ptp(data, axis=0)
    extent = np.where(extent == 0, 1.0, extent)
    half_spaces = _half_spaces((data - lower) / extent)

    def is_outside(points: UserPoints) -> Bool[np.ndarray, " _"]:
        offsets = points - lower
        outside = np.zeros(len(points), bool)
        for half_space in half_spaces:
            normal = half_space[:-1] / extent
            outside |= offsets @ normal + half_space[-1] > _ROUNDING
        return outside

    return is_outside


def _outside_cone(vectors: Float[np.ndarray, "_ 3"]) -> BlankTest:
    """On the sphere, the hull is bounded by those faces of hull(vectors, 0) that pass through 0."""
    half_spaces = _half_spaces(np.vstack([vectors, np.zeros(3)]))
    normals = half_spaces[np.abs(half_spaces[:, -1]) < _ROUNDING, :-1]

    def is_outside(points: Float[np.ndarray, "_ 3"]) -> Bool[np.ndarray, " _"]:
        outside = np.zeros(len(points), bool)
        for normal in normals:
            outside |= points @ normal > _ROUNDING
        return outside

    return is_outside


def _half_spaces(points: UserPoints) -> Float[np.ndarray, "facets axes+1"]:
    """Rows (n, c) such that n·x + c ≤ 0 within the points' hull. On a line it is [0, 1]."""
    from scipy.spatial import ConvexHull, QhullError

    if points.shape[1] == 1:
        return np.array([[-1.0, 0.0], [1.0, -1.0]])
    try:
        return ConvexHull(points).equations
    except QhullError:
        raise ValueError(
            "The data lie on a line or a plane, so their hull is empty. Blank by a distance."
        ) from None
