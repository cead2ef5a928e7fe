"""The table of `--residuals`: how far each reading is from what the others predict.

The score of a residual r is r / σ, with the robust scale σ = 1.4826 median |r|, which is the
standard deviation if the residuals are normal.
"""

import io

import numpy as np
from jaxtyping import Float, Int

import rbfx

from .._io.axes import Axes
from .._io.bands import Band, as_bands
from .._io.tables.writing import write_csv
from .._runtime.progress import say
from .inputs import Survey

_SUSPECT_SCORE = 6.0  # In standard deviations, as the median absolute residual estimates them.
_MOST_NAMED = 5


def write_residuals(file: io.TextIOBase, model: "rbfx.Interpolant", survey: Survey) -> None:
    """Write each row with its residuals, their scores and its line, and name the worst rows."""
    axes = survey.axes
    lines = survey.columns.lines
    names = list(axes.names)
    columns = [axes.for_display(axis, column) for axis, column in enumerate(survey.points.T)]
    for band in as_bands(axes, np.asarray(model.values)):
        names.append(band.name)
        columns.append(band.values)
    residuals = _residuals(axes, np.asarray(model.values), np.asarray(model.residuals))
    for band in residuals:
        scores = _scores(band.values)
        prefix = f"{band.name}_" if len(residuals) > 1 else ""
        names += [f"{prefix}residual", f"{prefix}score"]
        columns += [band.values, scores]
        _name_suspects(band, scores, lines)
    write_csv(file, [*names, "line"], [*columns, lines])


def _residuals(
    axes: Axes, values: Float[np.ndarray, "rows ..."], residuals: Float[np.ndarray, "rows ..."]
) -> list[Band]:
    """Those of a direction are the angles from the predictions, the short way round."""
    bands = []
    for own, measured, predicted in zip(
        *(as_bands(axes, part) for part in (residuals, values, values - residuals)), strict=True
    ):
        turn = (measured.values - predicted.values + 180) % 360 - 180
        bands.append(own._replace(values=turn) if own.is_direction else own)
    return bands


def _scores(residuals: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    sizes = np.abs(np.nan_to_num(residuals))
    scale = 1.4826 * np.median(sizes)
    if scale == 0:  # Most rows are predicted exactly.
        scale = sizes.mean() or 1.0
    return residuals / scale


def _name_suspects(
    residuals: Band, scores: Float[np.ndarray, " rows"], lines: Int[np.ndarray, " rows"]
) -> None:
    suspects = np.flatnonzero(np.abs(scores) > _SUSPECT_SCORE)
    if len(suspects) == 0:
        return
    worst_first = suspects[np.argsort(-np.abs(residuals.values[suspects]), kind="stable")]
    named = [
        f"line {lines[row]} ({residuals.values[row]:+.3g})" for row in worst_first[:_MOST_NAMED]
    ]
    if len(suspects) > _MOST_NAMED:
        named.append("...")
    say(f"suspect readings of {residuals.name}, {len(suspects):,} in all: {', '.join(named)}")
