"""A model's results at many points, as named real columns, which a grid calls bands."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .axes import Axes, UserPoints
from .coverage import BlankTest
from .directions import COSINE, SINE, angle, angle_std

if TYPE_CHECKING:
    from .._interpolate.interpolant import Interpolant

# The most points that are evaluated at once, which bounds the working memory.
_LARGEST_BLOCK = 2**19


class Band(NamedTuple):
    """One real number at each point: a value, or the standard deviation of its error."""

    name: str
    values: Float[np.ndarray, " points"]
    is_error: bool = False
    is_direction: bool = False


def as_bands(
    axes: Axes,
    values: Inexact[np.ndarray, "points ..."],
    errors: Float[np.ndarray, "points ..."] | None = None,
) -> list[Band]:
    """One band for each entry of a value, or two if it is complex; and then one for each error.

    The sine and the cosine of a direction make one band.
    """
    names = axes.value_names(values.shape[1:])
    columns = values.reshape(len(values), -1).T
    stds = None if errors is None else errors.reshape(len(errors), -1).T
    bands = []
    error_bands = []
    for entry, (name, column) in enumerate(zip(names, columns, strict=True)):
        std = None if stds is None else stds[entry]
        if name.endswith(COSINE):
            continue
        if name.endswith(SINE):
            name = name.removesuffix(SINE)
            vector = columns[entry : entry + 2]
            bands.append(Band(name, angle(*vector), is_direction=True))
            std = None if stds is None else angle_std(vector, stds[entry : entry + 2])
        elif np.iscomplexobj(column):
            bands.append(Band(f"{name}_real", np.real(column)))
            bands.append(Band(f"{name}_imag", np.imag(column)))
        else:
            bands.append(Band(name, column))
        if std is not None:
            error_bands.append(Band(f"{name}_std", std, is_error=True))
    return bands + error_bands


def count_bands(values: Inexact[np.ndarray, "points ..."], std: bool) -> int:
    """How many a model of these values gives."""
    per_entry = 2 if np.iscomplexobj(values) else 1
    return values[0].size * (per_entry + std)


def evaluate_bands(
    model: "Interpolant",
    axes: Axes,
    points: UserPoints,
    *,
    std: bool,
    is_blank: BlankTest | None,
    on_progress: Callable[[int], None] | None = None,
) -> list[Band]:
    """The values, and then their errors if `std`, with NaN at the blank points.

    `on_progress` is told the number of points in each block that is done.
    """
    if axes.to_data is not None:
        sample = points[:: len(points) // 997 + 1, axes.map_columns]
        axes.to_data.warn_of_omissions(np.median(sample, axis=0))
    shape = (len(points), *model.values.shape[1:])
    values = np.full(shape, np.nan, model.values.dtype)
    errors = np.full(shape, np.nan) if std else None
    # Blocks of nearly equal length run the same compiled programs.
    block_count = 1 + len(points) // _LARGEST_BLOCK
    length = 1 + len(points) // block_count
    for start in range(0, len(points), length):
        block = points[start : start + length]
        rows = np.arange(len(block)) if is_blank is None else np.flatnonzero(~is_blank(block))
        queries = axes.to_model(block[rows])
        values[start + rows] = model(queries)
        if errors is not None:
            errors[start + rows] = model.std(queries)
        if on_progress is not None:
            on_progress(len(block))
    return as_bands(axes, values, errors)
