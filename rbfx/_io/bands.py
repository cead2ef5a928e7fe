"""A model's results at many points, as named columns or as the bands of a grid."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from .axes import Axes

if TYPE_CHECKING:
    from .._interpolate.interpolant import Interpolant

_BLOCK = 2**19


class Band(NamedTuple):
    """One real number at each point, which is a value or the standard deviation of its error."""

    name: str
    values: Float[np.ndarray, " points"]
    is_error: bool = False


def as_bands(axes: Axes, values: np.ndarray, is_error: bool = False) -> list[Band]:
    """Values of shape (points, ...) as real columns."""
    bands, ending = [], "_std" * is_error
    for name, column in zip(
        axes.value_names(values.shape[1:]), values.reshape(len(values), -1).T, strict=True
    ):
        parts = (
            {"_real": np.real(column), "_imag": np.imag(column)}
            if np.iscomplexobj(column)
            else {"": column}
        )
        bands += [Band(name + part + ending, own, is_error) for part, own in parts.items()]
    return bands


def evaluate_bands(
    model: "Interpolant",
    axes: Axes,
    points: Float[np.ndarray, "points axes"],
    std: bool,
    blank: Callable[[np.ndarray], np.ndarray] | None,
    update: Callable[..., None] = lambda **_: None,
) -> list[Band]:
    """The values, and then their errors if `std`, with NaN wherever `blank` says so."""
    shape, functions = (len(points), *model.values.shape[1:]), [model, model.std][: 1 + std]
    results = [np.full(shape, np.nan, kind) for kind in (model.values.dtype, float)[: 1 + std]]
    size = len(points) // (1 + len(points) // _BLOCK) + 1  # Even blocks take the same programs.
    for start in range(0, len(points), size):
        block = points[start : start + size]
        rows = np.arange(len(block)) if blank is None else np.flatnonzero(~blank(block))
        for function, result in zip(functions, results, strict=True):
            result[start + rows] = function(axes.to_model(block[rows]))
        update(advance=len(block))
    return [band for k, result in enumerate(results) for band in as_bands(axes, result, k > 0)]
