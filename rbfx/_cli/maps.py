"""A map that is fit for a report: true to scale, with contours, the data's points and the gaps."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped
from matplotlib.axes import Axes as Panel
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from .._geometry.crs import crs_name, unit_name
from .._io.axes import Axes, UserPoints
from .._io.bands import Band
from .._io.coverage import distance_to_data
from .._io.raster import Ticks
from .queries import Queries

Image: TypeAlias = Float[np.ndarray, "rows columns"]
Shown: TypeAlias = Shaped[np.ndarray, " _"]
"""Coordinates along one axis, as numbers or as dates."""

_MOST_DOTS = 20_000  # A map draws only a sample of more data points than this.


class ColourRange(NamedTuple):
    """The values at the two ends of a colour bar."""

    low: float
    high: float


def draw_map(
    panel: Panel,
    queries: Queries,
    band: Band,
    data: UserPoints,
    measured: Float[np.ndarray, " _"] | None,
) -> None:
    """One band, with the data's points. `measured` is what the band should be at those."""
    axes = queries.axes
    colormap = "YlOrRd" if band.is_error else "viridis"
    if queries.ticks is None:
        remoteness = np.zeros(len(band.values))
    else:
        remoteness = _remoteness(axes, queries.points, data)
    limits = _map_colour_range(band, remoteness, measured)

    legend = []
    if queries.ticks is None:
        x, y = _for_display(axes, list(queries.points.T))
        colours = panel.scatter(
            x,
            y,
            s=np.clip(40_000 / len(band.values), 1, 40),
            c=band.values,
            cmap=colormap,
            norm=_normalize(limits),
            linewidths=0,
            rasterized=True,
        )
    else:
        x, y = _for_display(axes, queries.ticks)
        image = band.values.reshape(len(y), len(x))
        remoteness = remoteness.reshape(image.shape)
        colours = draw_image(panel, axes, queries.ticks, image, limits, colormap)
        if min(image.shape) > 1 and limits is not None and not band.is_error:
            _draw_contours(panel, x, y, np.where(remoteness > 1, np.nan, image), limits)
            legend += _hatch_gaps(panel, x, y, np.where(np.isfinite(image), remoteness, np.nan))
    dots = _draw_data(panel, axes, data)
    frame_map(panel, axes, queries.points)

    panel.figure.colorbar(
        colours,
        ax=panel,
        label=band.name,
        extend=clipped_ends(band.values, limits),
        format=ScalarFormatter(useOffset=False),
    )
    panel.legend(
        handles=[dots, *legend],
        markerscale=6 / dots.get_markersize(),
        frameon=False,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0.2,
        ncols=2,
    )


def draw_image(
    panel: Panel,
    axes: Axes,
    ticks: Ticks,
    image: Image,
    limits: ColourRange | None,
    colormap: str | None = None,
) -> QuadMesh:
    """Values on a grid's first two axes, each as a cell of one colour."""
    x, y = _for_display(axes, ticks)
    return panel.pcolormesh(
        x, y, image, cmap=colormap, norm=_normalize(limits), shading="nearest", rasterized=True
    )


def frame_map(panel: Panel, axes: Axes, points: UserPoints) -> None:
    """Label a map of these points in full digits, and keep it true to scale on the ground."""
    system = ""
    if axes.crs is not None and axes.map_columns == [0, 1]:
        system = f"\n{crs_name(axes.crs)} ({unit_name(axes.crs)})"
    panel.set(xlabel=axes.names[0] + system, ylabel=axes.names[1])
    for name, dated in zip(("x", "y"), axes.dated[:2], strict=True):
        if not dated:
            panel.ticklabel_format(axis=name, useOffset=False, scilimits=(-4, 9))
            panel.locator_params(axis=name, nbins=5)
    if not _have_one_unit(axes, points):
        return
    if axes.are_angles(points) and axes.map_columns == [0, 1]:
        # A degree of longitude shrinks with the cosine of the latitude.
        latitude = (points[:, 1].min() + points[:, 1].max()) / 2
        panel.set_aspect(1 / max(np.cos(2 * np.pi * latitude / axes.turn), 0.1))
    else:
        panel.set_aspect(1)


def colour_range(values: Float[np.ndarray, " _"]) -> ColourRange | None:
    """The values' range, cut at the 1st or 99th percentile where outliers would stretch it."""
    finite = values[np.isfinite(values)]
    if len(finite) == 0:
        return None
    least, low, high, most = np.percentile(finite, [0, 1, 99, 100])
    slack = 0.25 * (high - low) if high > low else np.inf
    return ColourRange(
        low=low if least < low - slack else least,
        high=high if most > high + slack else most,
    )


def clipped_ends(
    values: Float[np.ndarray, " _"], limits: ColourRange | None
) -> Literal["neither", "min", "max", "both"]:
    """The ends of the colour bar that some values pass, which get an arrow."""
    if limits is None:
        return "neither"
    above = (values > limits.high).any()
    if (values < limits.low).any():
        return "both" if above else "min"
    return "max" if above else "neither"


def _normalize(limits: ColourRange | None) -> Normalize:
    return Normalize() if limits is None else Normalize(limits.low, limits.high)


def _for_display(axes: Axes, coordinates: Ticks) -> tuple[Shown, Shown]:
    return axes.for_display(0, coordinates[0]), axes.for_display(1, coordinates[1])


def _have_one_unit(axes: Axes, points: UserPoints) -> bool:
    """Whether the first two axes seem to be lengths on the ground. Their names are evidence."""
    extents = np.ptp(points[:, :2], axis=0)
    is_map = axes.lonlat or axes.named_as_map or axes.crs is not None
    largest_ratio = 50 if is_map else 5
    return not any(axes.dated[:2]) and bool(extents.max() < largest_ratio * extents.min())


def _remoteness(axes: Axes, points: UserPoints, data: UserPoints) -> Float[np.ndarray, " _"]:
    """Each point's distance from the data, over the distance beyond which it counts as far.

    That is 1.5 times the data's usual spacing, and at least 3% of their extent.
    """
    if not _have_one_unit(axes, data):  # Measure in the data's unit box.
        lower = data.min(axis=0)
        extent = np.ptp(data, axis=0)
        extent = np.where(extent == 0, 1.0, extent)
        points = (points - lower) / extent
        data = (data - lower) / extent
        axes = Axes(("x", "y"), axes.value, axes.dated)
    sample = data[:: len(data) // 5000 + 1]
    # The nearest point to a data point is itself, so this is its third neighbour.
    spacing = np.percentile(distance_to_data(axes, data, rank=4)(sample), 75)
    far = max(1.5 * spacing, 0.03 * np.ptp(data, axis=0).max(), 1e-300)
    return distance_to_data(axes, data)(points) / far


def _map_colour_range(
    band: Band,
    remoteness: Float[np.ndarray, " points"],
    measured: Float[np.ndarray, " _"] | None,
) -> ColourRange | None:
    """A range that suits the values near the data. An error is of most interest far from them."""
    near = band.values if band.is_error else band.values[remoteness <= 1]
    limits = colour_range(near) or colour_range(band.values)
    of_data = None if measured is None else colour_range(measured)
    if limits is None or of_data is None:
        return limits
    # One outlier can lift much more than 1% of the map, but is still only one of the data.
    common = ColourRange(max(limits.low, of_data.low), min(limits.high, of_data.high))
    return common if common.low < common.high else limits


def _draw_contours(panel: Panel, x: Shown, y: Shown, image: Image, limits: ColourRange) -> None:
    """Contours at round levels, each labelled once, in the middle of its longest piece."""
    locator = MaxNLocator(9, steps=[1, 2, 2.5, 5, 10])
    levels = np.asarray(locator.tick_values(limits.low, limits.high))
    levels = levels[(limits.low < levels) & (levels < limits.high)]
    if len(levels) == 0 or not np.isfinite(image).any():
        return
    contours = panel.contour(x, y, image, levels, colors="w", linewidths=0.5, linestyles="solid")
    longest = [max(pieces, key=len) for pieces in contours.allsegs if pieces]
    positions = [piece[len(piece) // 2] for piece in longest if len(piece) > 20]
    panel.clabel(contours, fontsize=7, fmt="%.10g", manual=positions)


def _hatch_gaps(panel: Panel, x: Shown, y: Shown, remoteness: Image) -> list[Patch]:
    """Veil what is far from the data, and give the legend's entry if anything is."""
    if not (remoteness > 1).any():
        return []
    veil = panel.contourf(x, y, remoteness, [1, np.inf], colors=[(1, 1, 1, 0.6)], hatches=["///"])
    veil.set(edgecolor=(0.4, 0.4, 0.4, 0.5), linewidth=0)
    return [Patch(facecolor="0.9", edgecolor="0.5", hatch="///", label="far from any data")]


def _draw_data(panel: Panel, axes: Axes, data: UserPoints) -> Line2D:
    """A dot at each point, which is smaller where there are many."""
    points = data[:: len(data) // _MOST_DOTS + 1]
    x, y = _for_display(axes, list(points.T))
    (dots,) = panel.plot(
        x,
        y,
        "k.",
        markersize=np.clip(90 / len(points) ** 0.5, 0.5, 4),
        markeredgewidth=0,
        label="data",
        scalex=False,
        scaley=False,
        rasterized=True,
    )
    return dots
