"""The picture of `--plot`: a curve, a map, or slices through a volume."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import rbfx

from .._io.axes import Axes
from .._io.bands import Band, as_bands
from .maps import colour_limits, cut_ends, draw_map, frame, image, shown
from .queries import Queries

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".eps")
_MOST_SLICES = 6


def check_picture(path: Path | None, axes: Axes) -> None:
    from .._runtime.checks import optional_import

    if path is None:
        return
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"Cannot draw {path}: its name must end in one of {', '.join(_FORMATS)}.")
    if len(axes.names) > 3:
        raise ValueError(f"--plot draws up to 3 coordinates, not {len(axes.names)}. Leave it out.")
    optional_import("matplotlib", "plot")


def draw(path: Path, queries: Queries, bands: list[Band], model: "rbfx.Interpolant") -> None:
    """Draw a panel for each band, with the model's data."""
    import matplotlib
    from matplotlib.figure import Figure

    axes, dimension = queries.axes, len(queries.axes.names)
    data, measured = (
        axes.from_model(np.asarray(model.points)),
        as_bands(axes, np.asarray(model.values)),
    )
    values = [band for band in bands if not band.is_error]
    errors = [band.values for band in bands if band.is_error]
    count = len(values if dimension == 1 else bands)
    across = min(count, 1 if dimension == 1 else 2)
    down = -(-count // across)
    # A dollar sign in a column's name must not start a formula.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph")
        size = 8 * across**0.8, (4.5 if dimension == 1 else 6) * down
        figure = Figure(figsize=size, layout="compressed")
        parts = (
            figure.subfigures(down, across, squeeze=False).ravel()
            if dimension == 3 and count > 1
            else [figure] * count
        )
        for number, band in enumerate(bands[:count]):
            own = None if band.is_error else measured[number].values
            if dimension == 3:
                (_slices if queries.ticks else _cloud)(parts[number], queries, band)
            elif dimension == 2:
                draw_map(
                    figure.add_subplot(down, across, number + 1), axes, queries, band, data, own
                )
            else:
                error = errors[number * len(errors) // count] if errors else None
                _curve(
                    figure.add_subplot(down, across, number + 1), queries, band, error, (data, own)
                )
        figure.savefig(path, dpi=130, bbox_inches="tight")


def _curve(panel: Any, queries: Queries, band: Band, error: np.ndarray | None, data: tuple) -> None:
    (points, measured), axes = data, queries.axes
    style = {"color": "0.45", "markersize": 4, "rasterized": True}
    panel.plot(shown(axes, 0, points[:, 0]), measured, ".", label="data", **style)
    order = np.argsort(queries.points[:, 0])
    x, y = shown(axes, 0, queries.points[order, 0]), band.values[order]
    panel.plot(x, y, "o-" if queries.ticks is None and len(order) < 100 else "-", label="fit")
    if error is not None:
        panel.fill_between(
            x, y - 2 * error[order], y + 2 * error[order], alpha=0.25, label="±2 std"
        )
    panel.set(xlabel=axes.names[0], ylabel=band.name)
    panel.legend()


def _cloud(figure: Any, queries: Queries, band: Band) -> None:
    panel = figure.add_subplot(projection="3d")
    colours = panel.scatter(*queries.points.T, c=band.values, depthshade=False)
    panel.set(**dict(zip(("xlabel", "ylabel", "zlabel"), queries.axes.model_names(), strict=False)))
    figure.colorbar(colours, label=band.name, shrink=0.7, pad=0.1)


def _slices(figure: Any, queries: Queries, band: Band) -> None:
    axes, ticks = queries.axes, queries.ticks or []
    volume = band.values.reshape([len(axis) for axis in ticks[::-1]])
    levels = np.unique(np.linspace(0, len(volume) - 1, _MOST_SLICES).round().astype(int))
    limits, images = colour_limits(band.values), []
    for place, level in enumerate(levels, 1):
        panel = figure.add_subplot((len(levels) + 1) // 2, min(len(levels), 2), place)
        images.append(image(panel, axes, ticks, volume[level], **limits))
        height = shown(axes, 2, ticks[2])[level]
        panel.set_title(f"{axes.names[2]} = {height if axes.dated[2] else f'{height:g}'}", size=10)
        frame(panel, axes, queries.points)
        panel.label_outer()
    figure.colorbar(images[0], ax=figure.axes, label=band.name, extend=cut_ends(volume, limits))
