"""A map that is fit for a report: true to scale, with contours, the sites and the gaps."""

from typing import Any

import numpy as np

from .._io.axes import Axes
from .._io.bands import Band
from .._io.coverage import distances
from .._io.tables.dates import as_datetimes
from .queries import Queries

_MOST_SITES = 20_000


def shown(axes: Axes, axis: int, coordinates: np.ndarray) -> np.ndarray:
    return as_datetimes(coordinates) if axes.dated[axis] else coordinates


def image(panel: Any, axes: Axes, ticks: list, values: np.ndarray, **style: Any) -> Any:
    x, y = (shown(axes, axis, ticks[axis]) for axis in (0, 1))
    return panel.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)


def _on_ground(axes: Axes, points: np.ndarray) -> bool:
    """Whether the first two axes are named as a map's, or else seem to share a unit."""
    spans = np.ptp(points[:, :2], axis=0)
    ratio = 50 if axes.lonlat or axes.named_as_map else 5
    return not any(axes.dated[:2]) and spans.max() < ratio * spans.min()


def frame(panel: Any, axes: Axes, points: np.ndarray) -> None:
    """Label a map of these points in full digits, and keep it true to scale on the ground."""
    panel.set(xlabel=axes.names[0], ylabel=axes.names[1])
    for axis, name in enumerate("xy"):
        if not axes.dated[axis]:
            panel.ticklabel_format(axis=name, useOffset=False, scilimits=(-4, 9))
            panel.locator_params(axis=name, nbins=5)
    if _on_ground(axes, points):
        middle = (points[:, 1].min() + points[:, 1].max()) / 2
        panel.set_aspect(1 / max(np.cos(np.radians(middle)), 0.1) if axes.in_degrees(points) else 1)


def colour_limits(values: np.ndarray) -> dict[str, float]:
    """Limits that a few wild values cannot stretch."""
    if not len(known := values[np.isfinite(values)]):
        return {}
    least, low, high, most = np.percentile(known, [0, 1, 99, 100])
    slack = 0.25 * (high - low) or np.inf
    low, high = low if least < low - slack else least, high if most > high + slack else most
    return {"vmin": low, "vmax": high}


def cut_ends(values: np.ndarray, limits: dict[str, float]) -> str:
    """The ends of the colour bar that some values pass."""
    below, above = values < limits.get("vmin", -np.inf), values > limits.get("vmax", np.inf)
    return ("neither", "min", "max", "both")[int(below.any()) + 2 * int(above.any())]


def _gaps(axes: Axes, queries: Queries, data: np.ndarray) -> np.ndarray:
    """Each point's distance from the data, over the distance beyond which it counts as far."""
    if not _on_ground(axes, data):
        axes, lower, extent = Axes(axes.names, "", axes.dated), data.min(0), np.ptp(data, axis=0)
        data, points = ((x - lower) / (extent + (extent == 0)) for x in (data, queries.points))
    else:
        points = queries.points
    usual = np.percentile(distances(axes, data, 4)(data[:: len(data) // 5000 + 1]), 75)
    return distances(axes, data)(points) / max(
        1.5 * usual, 0.03 * np.ptp(data, axis=0).max(), 1e-300
    )


def draw_map(
    panel: Any,
    axes: Axes,
    queries: Queries,
    band: Band,
    data: np.ndarray,
    measured: np.ndarray | None,
) -> None:
    """One band, with the sites of the data. `measured` is what the band should be there."""
    style: dict[str, Any] = {"cmap": "YlOrRd" if band.is_error else "viridis"}
    ticks, values, keys = queries.ticks, band.values, []
    gaps = np.zeros(len(values)) if ticks is None else _gaps(axes, queries, data)
    near = values[(gaps <= 1) | band.is_error]
    limits = colour_limits(near if np.isfinite(near).any() else values)
    if measured is not None and limits:  # One blunder can lift a wide patch of the map.
        own = colour_limits(measured)
        low, high = max(limits["vmin"], own["vmin"]), min(limits["vmax"], own["vmax"])
        limits = {"vmin": low, "vmax": high} if low < high else limits
    if ticks is None:
        x, y = (shown(axes, axis, queries.points[:, axis]) for axis in (0, 1))
        size = np.clip(40_000 / len(values), 1, 40)
        colours = panel.scatter(
            x, y, size, values, linewidths=0, rasterized=True, **style, **limits
        )
    else:
        values, gaps = (x.reshape(-1, len(ticks[0])) for x in (values, gaps))
        colours = image(panel, axes, ticks, values, **style, **limits)
        if min(values.shape) > 1 and limits and not band.is_error:
            keys += _overlay(
                panel, [shown(axes, k, ticks[k]) for k in (0, 1)], values, gaps, limits
            )
    sites = data[:: len(data) // _MOST_SITES + 1]
    x, y = (shown(axes, axis, sites[:, axis]) for axis in (0, 1))
    dots = {"markersize": np.clip(90 / len(sites) ** 0.5, 0.5, 4), "markeredgewidth": 0}
    keys += panel.plot(
        x, y, "k.", scalex=False, scaley=False, rasterized=True, label="data", **dots
    )
    frame(panel, axes, queries.points)
    bar = panel.figure.colorbar(colours, ax=panel, label=band.name, extend=cut_ends(values, limits))
    bar.formatter.set_useOffset(False)
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2, "ncols": 2}
    panel.legend(handles=keys[::-1], frameon=False, markerscale=6 / dots["markersize"], **place)


def _overlay(panel: Any, ticks: list, values: np.ndarray, gaps: np.ndarray, limits: dict) -> list:
    """Draw contours near the data and a veil far from them, and give the veil's key."""
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    levels = np.asarray(
        MaxNLocator(9, steps=[1, 2, 2.5, 5, 10]).tick_values(limits["vmin"], limits["vmax"])
    )
    levels, near = (
        levels[(levels > limits["vmin"]) & (levels < limits["vmax"])],
        np.where(gaps > 1, np.nan, values),
    )
    if len(levels) and np.isfinite(near).any():
        lines = panel.contour(*ticks, near, levels, colors="w", linewidths=0.5, linestyles="solid")
        longest = [
            max(parts, key=len)
            for parts in lines.allsegs
            if parts and len(max(parts, key=len)) > 20
        ]
        panel.clabel(
            lines, fontsize=7, fmt="%.10g", manual=[part[len(part) // 2] for part in longest]
        )
    if not ((gaps > 1) & np.isfinite(values)).any():
        return []
    far = np.where(np.isfinite(values), gaps, np.nan)
    veil = panel.contourf(*ticks, far, [1, np.inf], colors=[(1, 1, 1, 0.6)], hatches=["///"])
    veil.set(edgecolor=(0.4, 0.4, 0.4, 0.5), linewidth=0)
    return [Patch(facecolor="0.9", edgecolor="0.5", hatch="///", label="far from any data")]
