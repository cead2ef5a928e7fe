"""A model's results at many points, as named real columns, which a grid calls bands."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Inexact

from .axes import Axes, ModelPoints, UserPoints
from .covariates import CovariateFunction
from .coverage import BlankTest
from .directions import COSINE, SINE, angle, angle_std

if TYPE_CHECKING:
    from jaxtyping import PRNGKeyArray

    from .._interpolate.interpolant import Interpolant

Kind: TypeAlias = Literal["value", "std", "quantile", "probability", "simulation"]
Covariate: TypeAlias = CovariateFunction | Float[np.ndarray, " _"]
"""A function of the points, or a number for each of them."""

# The most points, and the most numbers, that are evaluated at once. They bound the working memory.
_LARGEST_BLOCK = 2**19
_MOST_NUMBERS = 2**23


class Band(NamedTuple):
    """One real number at each point.

    Attributes:
        about: The name of the value that it describes.
    """

    name: str
    values: Float[np.ndarray, " points"]
    about: str
    kind: Kind = "value"
    is_direction: bool = False

    @property
    def is_error(self) -> bool:
        """Whether it tells of the uncertainty, in other terms than the values'."""
        return self.kind in ("std", "probability")


class Statistics(NamedTuple):
    """What is wanted beside the values.

    Attributes:
        quantiles: The probabilities of staying below.
        above: The levels whose probabilities of being exceeded are wanted.
        key: That of the simulations, or the seed of one.
    """

    std: bool = False
    quantiles: tuple[float, ...] = ()
    above: tuple[float, ...] = ()
    simulations: int = 0
    key: "PRNGKeyArray | int" = 0

    def labels(self) -> list[tuple[Kind, str]]:
        """The kind of each array of `_evaluate`, and what it adds to the value's name."""
        labels: list[tuple[Kind, str]] = [("value", "")]
        if self.std:
            labels.append(("std", "_std"))
        for share in self.quantiles:
            labels.append(("quantile", f"_q{'0' * (share < 0.1)}{100 * share:.12g}"))
        for level in self.above:
            # A NetCDF name has no room for a sign.
            digits = np.format_float_positional(level, trim="-").replace("-", "minus_")
            labels.append(("probability", f"_above_{digits}"))
        return labels + [("simulation", f"_sim_{k + 1}") for k in range(self.simulations)]

    def count_bands(self, values: Inexact[np.ndarray, "points ..."]) -> int:
        """How many a model of these values gives, at most."""
        fields = (2 if np.iscomplexobj(values) else 1) * (1 + self.simulations)
        return values[0].size * (fields + self.std + len(self.quantiles) + len(self.above))

    def check(self, axes: Axes, values: Inexact[np.ndarray, "points ..."]) -> None:
        """Raise for statistics that need an order, of values that have none."""
        if not (self.quantiles or self.above):
            return
        argument = "`quantiles`" if self.quantiles else "`above`"
        if np.iscomplexobj(values):
            raise ValueError(
                f"{argument} needs real values, and {axes.value!r} is complex. Fit its two parts "
                "in turn."
            )
        for band in as_bands(axes, values[:1]):
            if band.is_direction:
                raise ValueError(
                    f"{argument} needs values that have an order, and {band.name!r} is a "
                    "direction. Use `std` or `simulations`, or fit the other values alone."
                )


def as_bands(axes: Axes, values: Inexact[np.ndarray, "points ..."]) -> list[Band]:
    """One band for each entry of a value, or two if it is complex.

    The sine and the cosine of a direction make one band.
    """
    columns = values.reshape(len(values), -1).T
    bands = []
    for entry, name in enumerate(axes.value_names(values.shape[1:])):
        column = columns[entry]
        if name.endswith(SINE):
            name = name.removesuffix(SINE)
            bands.append(Band(name, angle(column, columns[entry + 1]), name, is_direction=True))
        elif np.iscomplexobj(column):
            bands.append(Band(f"{name}_real", np.real(column), f"{name}_real"))
            bands.append(Band(f"{name}_imag", np.imag(column), f"{name}_imag"))
        elif not name.endswith(COSINE):
            bands.append(Band(name, column, name))
    return bands


def _error_bands(
    axes: Axes, values: Inexact[np.ndarray, "points ..."], errors: Float[np.ndarray, "points ..."]
) -> list[Band]:
    """One for each entry of a value, even a complex one, and one for each direction."""
    columns = values.reshape(len(values), -1).T
    stds = errors.reshape(len(errors), -1).T
    bands = []
    for entry, name in enumerate(axes.value_names(values.shape[1:])):
        if name.endswith(SINE):
            name = name.removesuffix(SINE)
            pair = slice(entry, entry + 2)
            bands.append(Band(name, angle_std(columns[pair], stds[pair]), name))
        elif not name.endswith(COSINE):
            bands.append(Band(name, stds[entry], name))
    return bands


def evaluate_bands(
    model: "Interpolant",
    axes: Axes,
    points: UserPoints,
    *,
    statistics: Statistics,
    covariates: Sequence[Covariate],
    is_blank: BlankTest | None,
    on_progress: Callable[[int], None] | None = None,
) -> list[Band]:
    """The values and then their statistics, with NaN where it is blank or a covariate is NaN.

    `on_progress` is told the number of points in each block that is done.
    """
    if axes.to_data is not None:
        sample = points[:: len(points) // 997 + 1, axes.map_columns]
        axes.to_data.warn_of_omissions(np.median(sample, axis=0))
    labels = statistics.labels()
    shape = (len(points), *model.values.shape[1:])
    results = [
        np.full(shape, np.nan, float if kind == "std" else model.values.dtype) for kind, _ in labels
    ]
    # Blocks of nearly equal length run the same compiled programs.
    numbers = len(results) * results[0].size
    block_count = 1 + max(len(points) // _LARGEST_BLOCK, numbers // _MOST_NUMBERS)
    length = 1 + len(points) // block_count
    for start in range(0, len(points), length):
        block = np.arange(start, min(start + length, len(points)))
        rows = block if is_blank is None else block[~is_blank(points[block])]
        if len(rows):
            columns = [own(points[rows]) if callable(own) else own[rows] for own in covariates]
            drift = np.column_stack(columns) if columns else None
            found = _evaluate(model, axes.to_model(points[rows]), drift, statistics)
            for result, part in zip(results, found, strict=True):
                result[rows] = part
        if on_progress is not None:
            on_progress(len(block))

    bands = []
    for (kind, suffix), result in zip(labels, results, strict=True):
        own = _error_bands(axes, results[0], result) if kind == "std" else as_bands(axes, result)
        bands += [band._replace(name=band.name + suffix, kind=kind) for band in own]
    return bands


def _evaluate(
    model: "Interpolant",
    queries: ModelPoints,
    drift: Float[np.ndarray, "_ covariates"] | None,
    statistics: Statistics,
) -> list[Inexact[np.ndarray, "_ ..."]]:
    """The values and each statistic, in the order of `Statistics.labels`."""
    import jax

    found = [np.asarray(model(queries, drift=drift))]
    if statistics.std:
        found.append(np.asarray(model.std(queries, drift=drift)))
    if statistics.quantiles:
        found.extend(np.asarray(model.quantile(queries, statistics.quantiles, drift=drift)))
    for level in statistics.above:
        found.append(np.asarray(model.probability_above(queries, level, drift=drift)))
    if statistics.simulations:
        # One key gives the same fields in every block.
        key = statistics.key
        key = jax.random.key(key) if isinstance(key, int) else key
        found.extend(
            np.asarray(model.sample(queries, statistics.simulations, key=key, drift=drift))
        )
    return found
