"""The picture of `--plot`: a curve, a map, or slices through a volume."""

import math
import warnings
from pathlib import Path

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes as Panel
from matplotlib.figure import Figure, FigureBase

import rbfx

from .._io.axes import UserPoints
from .._io.bands import Band, as_bands
from .._io.raster import Ticks
from .maps import clipped_ends, colour_range, draw_image, draw_map, frame_map
from .queries import Queries

_MOST_SLICES = 6


def draw(path: Path, queries: Queries, bands: list[Band], model: "rbfx.Interpolant") -> None:
    """Draw the bands with the model's data. Of the simulations, only the first is shown."""
    bands = [band for band in bands if band.kind != "simulation" or band.name.endswith("_sim_1")]
    axes = queries.axes
    data = axes.beside(axes.from_model(np.asarray(model.points)), queries.points)
    measured = as_bands(axes, np.asarray(model.values))
    # A dollar sign in a column's name must not start a formula.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph")  # A name may be in any script.
        if len(axes.names) == 1:
            figure = _curves(queries, bands, data, measured)
        elif len(axes.names) == 2:
            figure = _maps(queries, bands, data, measured)
        else:
            figure = _volumes(queries, bands)
        figure.savefig(path, dpi=130, bbox_inches="tight")


def _two_columns(count: int) -> tuple[int, int]:
    """The rows and columns of a layout for this many panels."""
    return math.ceil(count / 2), min(count, 2)


def _new_figure(rows: int, columns: int, row_height: float = 6) -> Figure:
    return Figure(figsize=(8 * columns**0.8, row_height * rows), layout="compressed")


def _curves(queries: Queries, bands: list[Band], data: UserPoints, measured: list[Band]) -> Figure:
    """A panel for each value, with its error round the curve, and one for each probability."""
    values = [band for band in bands if band.kind == "value"]
    errors = [band for band in bands if band.kind == "std"]
    probabilities = [band for band in bands if band.kind == "probability"]
    rows = len(values) + len(probabilities)
    figure = _new_figure(rows, 1, row_height=4.5)
    panels = figure.subplots(rows, 1, squeeze=False)[:, 0]
    for panel, band in zip(panels[len(values) :], probabilities, strict=True):
        _draw_curve(panel, queries, band, None, [])
    for number, band in enumerate(values):
        panel = panels[number]
        panel.plot(
            queries.axes.for_display(0, data[:, 0]),
            measured[number].values,
            ".",
            label="data",
            color="0.45",
            markersize=4,
            rasterized=True,
        )
        # The real and imaginary parts of a complex value have one error between them.
        std = errors[number * len(errors) // len(values)].values if errors else None
        alike = [other for other in bands if other.kind in ("quantile", "simulation")]
        _draw_curve(panel, queries, band, std, [own for own in alike if own.about == band.about])
    return figure


def _draw_curve(
    panel: Panel,
    queries: Queries,
    band: Band,
    std: Float[np.ndarray, " points"] | None,
    others: list[Band],
) -> None:
    order = np.argsort(queries.points[:, 0])
    x = queries.axes.for_display(0, queries.points[order, 0])
    y = band.values[order]
    few_points = queries.ticks is None and len(order) < 100
    panel.plot(x, y, "o-" if few_points else "-", label="fit")
    for other in others:
        panel.plot(x, other.values[order], linewidth=0.8, label=other.name)
    if std is not None:
        panel.fill_between(x, y - 2 * std[order], y + 2 * std[order], alpha=0.25, label="±2 std")
    panel.set(xlabel=queries.axes.names[0], ylabel=band.name)
    panel.legend()


def _maps(queries: Queries, bands: list[Band], data: UserPoints, measured: list[Band]) -> Figure:
    rows, columns = _two_columns(len(bands))
    figure = _new_figure(rows, columns)
    for number, band in enumerate(bands):
        panel = figure.add_subplot(rows, columns, number + 1)
        draw_map(
            panel, queries, band, data, measured[number].values if band.kind == "value" else None
        )
    return figure


def _volumes(queries: Queries, bands: list[Band]) -> Figure:
    rows, columns = _two_columns(len(bands))
    figure = _new_figure(rows, columns)
    parts = figure.subfigures(rows, columns, squeeze=False).ravel() if len(bands) > 1 else [figure]
    for part, band in zip(parts, bands, strict=False):  # The last row may have a part to spare.
        if queries.ticks is None:
            _draw_cloud(part, queries, band)
        else:
            _draw_slices(part, queries, queries.ticks, band)
    return figure


def _draw_cloud(figure: FigureBase, queries: Queries, band: Band) -> None:
    panel = figure.add_subplot(projection="3d")
    x, y, z = queries.points.T
    colours = panel.scatter(x, y, z, c=band.values, depthshade=False)
    names = queries.axes.labels()  # Dates are drawn as days here, which these names say.
    panel.set(xlabel=names[0], ylabel=names[1], zlabel=names[2])
    figure.colorbar(colours, label=band.name, shrink=0.7, pad=0.1)


def _draw_slices(figure: FigureBase, queries: Queries, ticks: Ticks, band: Band) -> None:
    """Maps at a few values of the third coordinate, on one colour scale."""
    axes = queries.axes
    volume = band.values.reshape(len(ticks[2]), len(ticks[1]), len(ticks[0]))
    levels = np.unique(np.linspace(0, len(volume) - 1, _MOST_SLICES).round().astype(int))
    heights = axes.for_display(2, ticks[2])
    limits = colour_range(band.values)
    rows, columns = _two_columns(len(levels))
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(len(levels))]
    images = []
    for panel, level in zip(panels, levels, strict=True):
        images.append(draw_image(panel, axes, ticks, volume[level], limits))
        height = str(heights[level]) if axes.dated[2] else f"{heights[level]:g}"
        panel.set_title(f"{axes.names[2]} = {height}", size=10)
        frame_map(panel, axes, queries.points)
        panel.label_outer()
    extend = clipped_ends(band.values, limits)
    figure.colorbar(images[0], ax=panels, label=band.name, extend=extend)
