"""The table of `--residuals`: how far each reading is from what the others predict."""

from typing import TextIO

import numpy as np

import rbfx

from .._io.axes import Axes
from .._io.bands import as_bands
from .._io.tables.columns import Columns
from .._io.tables.writing import write_csv
from .._runtime.progress import say
from .maps import shown

# A reading is named when its residual is this many times the usual one.
_SUSPECT = 6.0


def write_residuals(file: TextIO, model: "rbfx.Interpolant", axes: Axes, data: Columns) -> None:
    """Write each row with its residuals, their scores and its line, and name the worst rows."""
    values, errors = (as_bands(axes, np.asarray(x)) for x in (model.values, model.residuals))
    names = [*axes.names, *(band.name for band in values)]
    columns = [shown(axes, k, x) for k, x in enumerate(data.numbers.T[: len(axes.names)])]
    columns += [band.values for band in values]
    for name, error, _ in errors:
        sizes, own = np.abs(np.nan_to_num(error)), f"{name}_" * (len(errors) > 1)
        # For normal errors, this multiple of the median size is their standard deviation.
        score = error / (1.4826 * np.median(sizes) or sizes.mean() or 1.0)
        names, columns = [*names, f"{own}residual", f"{own}score"], [*columns, error, score]
        worst = np.argsort(-sizes, kind="stable")[: np.sum(np.abs(score) > _SUSPECT)]
        if len(worst):
            listed = ", ".join(f"line {data.lines[k]} ({error[k]:+.3g})" for k in worst[:5])
            more = ", ..." * (len(worst) > 5)
            say(f"suspect readings of {name}, {len(worst):,} in all: {listed}{more}")
    write_csv(file, [*names, "line"], [*columns, data.lines])
