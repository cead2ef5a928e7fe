"""The picture of `--plot`: a curve, a map, or slices through a volume."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._io.tables.dates import as_datetimes
from .axes import Axes
from .queries import Queries

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".eps")
_MOST_SLICES = 6
_MOST_MARKERS = 2000  # More would hide the map.


def check_picture(path: Path | None, axes: Axes) -> None:
    from .._checks import optional_import

    if path is None:
        return
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"Cannot draw {path}: its name must end in one of {', '.join(_FORMATS)}.")
    if len(axes.names) > 3:
        raise ValueError(f"--plot draws up to 3 coordinates, not {len(axes.names)}. Leave it out.")
    optional_import("matplotlib", "plot")


def draw(path: Path, axes: Axes, queries: Queries, values: np.ndarray, data: tuple) -> None:
    """Draw `values` at the `queries`, with the `data`: points and what was measured there."""
    import matplotlib
    from matplotlib.figure import Figure

    if values.size != len(values) or np.iscomplexobj(values):
        raise ValueError("--plot draws one real value a point, and this model has more.")
    # A dollar sign in a column's name must not start a formula.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph")
        figure = Figure(figsize=(8, 4.5 if len(axes.names) == 1 else 6), layout="compressed")
        if len(axes.names) == 1:
            _curve(figure.add_subplot(), axes, queries, values.ravel(), data)
        elif len(axes.names) == 2:
            _map(figure, axes, queries, values.ravel(), data[0])
        elif queries.ticks is None:
            _cloud(figure, axes, queries, values.ravel())
        else:
            _slices(figure, axes, queries.ticks, values.ravel())
        figure.savefig(path, dpi=130, bbox_inches="tight")


def _shown(axes: Axes, axis: int, coordinates: np.ndarray) -> np.ndarray:
    return as_datetimes(coordinates) if axes.dated[axis] else coordinates


def _curve(panel: Any, axes: Axes, queries: Queries, values: np.ndarray, data: tuple) -> None:
    points, measured = data
    style = {"color": "0.45", "markersize": 4, "rasterized": True}
    panel.plot(_shown(axes, 0, points[:, 0]), measured, ".", label="data", **style)
    order = np.argsort(queries.points[:, 0])
    line = "o-" if queries.ticks is None and len(order) < 100 else "-"
    panel.plot(_shown(axes, 0, queries.points[order, 0]), values[order], line, label="fit")
    panel.set(xlabel=axes.names[0], ylabel=axes.value)
    panel.legend()


def _image(panel: Any, axes: Axes, ticks: list, values: np.ndarray, **style: Any) -> Any:
    x, y = (_shown(axes, axis, ticks[axis]) for axis in (0, 1))
    return panel.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)


def _frame(panel: Any, axes: Axes, spans: np.ndarray) -> None:
    """Label a map, and keep it true to scale if its axes seem to share a unit."""
    panel.set(xlabel=axes.names[0], ylabel=axes.names[1])
    if not any(axes.dated[:2]) and spans.max() < 5 * spans.min():
        panel.set_aspect("equal")


def _map(figure: Any, axes: Axes, queries: Queries, values: np.ndarray, points: np.ndarray) -> None:
    panel = figure.add_subplot()
    if queries.ticks is None:
        x, y = (_shown(axes, axis, queries.points[:, axis]) for axis in (0, 1))
        size = np.clip(40_000 / len(values), 1, 40)
        colours = panel.scatter(x, y, size, values, linewidths=0, rasterized=True)
    else:
        colours = _image(panel, axes, queries.ticks, values.reshape(-1, len(queries.ticks[0])))
        if len(points) <= _MOST_MARKERS:
            x, y = (_shown(axes, axis, points[:, axis]) for axis in (0, 1))
            panel.plot(x, y, "k.", markersize=2.5, scalex=False, scaley=False)
    _frame(panel, axes, np.ptp(queries.points, axis=0))
    figure.colorbar(colours, label=axes.value)


def _cloud(figure: Any, axes: Axes, queries: Queries, values: np.ndarray) -> None:
    panel = figure.add_subplot(projection="3d")
    colours = panel.scatter(*queries.points.T, c=values, depthshade=False)
    panel.set(**dict(zip(("xlabel", "ylabel", "zlabel"), axes.model_names(), strict=False)))
    figure.colorbar(colours, label=axes.value, shrink=0.7, pad=0.1)


def _slices(figure: Any, axes: Axes, ticks: list[np.ndarray], values: np.ndarray) -> None:
    volume = values.reshape([len(axis) for axis in ticks[::-1]])
    levels = np.unique(np.linspace(0, len(volume) - 1, _MOST_SLICES).round().astype(int))
    known = values[np.isfinite(values)]
    limits = {"vmin": known.min(), "vmax": known.max()} if len(known) else {}
    images = []
    for place, level in enumerate(levels, 1):
        panel = figure.add_subplot((len(levels) + 1) // 2, min(len(levels), 2), place)
        images.append(_image(panel, axes, ticks, volume[level], **limits))
        height = _shown(axes, 2, ticks[2])[level]
        panel.set_title(f"{axes.names[2]} = {height if axes.dated[2] else f'{height:g}'}", size=10)
        _frame(panel, axes, np.array([np.ptp(axis) for axis in ticks[:2]]))
        panel.label_outer()
    figure.colorbar(images[0], ax=figure.axes, label=axes.value)
