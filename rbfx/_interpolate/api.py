"""`interpolate`: from points and values to an interpolant."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from .._core.basis import Basis, as_basis
from .._runtime.checks import Data, require_jax
from .._runtime.compiling import SMALL, small_input
from .._runtime.progress import progress_bar
from . import advice
from .arguments import as_bounds, as_columns, as_method, as_names, as_table, own_columns
from .coordinates import column_names
from .frame import make_frame
from .interpolant import Interpolant, Provenance
from .methods import AbstractMethod, PartitionOfUnity
from .plans import automatic_plan, check_like, repeated_plan, stated_plan
from .pooling import agreed
from .surface import Outside, make_surface


def interpolate(
    points: Data,
    values: Data,
    *,
    basis: Basis | None = None,
    method: AbstractMethod | None = None,
    smoothing: Data | Literal["auto"] = 0.0,
    weights: Data | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    missing: Literal["raise", "drop"] = "raise",
    outside: Literal["extend", "trend", "nan", "hull"] = "extend",
    scale: Data | Literal["auto"] | None = None,
    like: Interpolant | None = None,
    names: Sequence[str] | None = None,
    progress: bool = False,
) -> Interpolant:
    """Fit a function to values at scattered points.

    The default passes through every value: with high order where they are smooth, and with a
    low-order spline where they are not. For measurements, pass `smoothing="auto"`.

    Args:
        points: Positions of shape `(N, d)`, or `(N,)` in one dimension. They must not be traced.
            Dates count in days since 1970.
        values: Real or complex values of shape `(N, ...)`. They may be traced.
        basis: The kernel, shape rule, degree and size of each local fit.
        method: `PartitionOfUnity()` (the default), `NearestStencil()`, `Blocks()` or `Global()`.
        smoothing: The amount added to the kernel matrix's diagonal: a number or one per point.
            With no `basis` the kernel is then the thin plate, as in SciPy. `"auto"` chooses the
            amount by cross-validation and leaves out blunders; with no `basis`, it also chooses
            the kernel, its length scale and, with no `scale`, a stretch of space.
        weights: For each row, the inverse of its noise's variance, up to a factor. The smoothing
            is divided by it. A row of weight 0 is left out.
        bounds: `(low, high)`, which the result stays within. Either may be None.
        missing: `"raise"`, or `"drop"` to leave out the rows with NaN or a mask.
        outside: What a query away from the data gives. `"extend"`: a value that levels off.
            `"trend"`: one that follows the values' plane. `"nan"`: NaN, in holes too. `"hull"`: NaN
            beyond the convex hull.
        scale: For axes in different units, the length that counts as 1 along each, or `"auto"` for
            the data's extents. `None` takes the extents only if an axis would otherwise vanish.
        like: A fit from `smoothing="auto"`, whose kernel, stretch and smoothing are taken again.
        names: The names of the coordinates and then of the value, which are saved with the model.
        progress: Whether to show the stage of the work on standard error.

    Returns:
        An `Interpolant`, which can be called, differentiated and saved.

    Raises:
        ValueError: For shapes that disagree, entries that are not finite, a point repeated with
            different values and no smoothing, or a basis that needs more points than there are.

    Warns:
        UserWarning: If the values look noisy, rows are left out as outliers, an axis seems to have
            other units, or float32 is too coarse for the points.
        RuntimeWarning: If a basis gives a fit so ill-conditioned that rounding may ruin it.

    Examples:
        >>> points = np.random.default_rng(0).random((500, 2))
        >>> s = rbfx.interpolate(points, np.sin(points[:, 0]) * points[:, 1])
        >>> print(f"{s([0.5, 0.5]):.5f}")
        0.23971
    """
    require_jax()
    automatic = isinstance(smoothing, str) and smoothing == "auto"
    table = as_table(points, values, 0.0 if automatic else smoothing, weights, missing)
    dimension, columns = table.points.shape[1], as_columns(table.values)
    names, ends = as_names(names, dimension), as_bounds(bounds, table.values.dtype.kind == "c")
    basis, method = None if basis is None else as_basis(basis), as_method(method)
    if outside not in get_args(Outside):
        raise ValueError(f'`outside` must be "extend", "trend", "nan" or "hull", not {outside!r}.')
    if like is not None:
        check_like(like, table, automatic or basis is not None or scale is not None)
        scale = like._parts[0].frame.scale
    chosen = "" if not automatic and like is None else "all" if basis is None else "smoothing"

    stage = "Cross-validating" if automatic else "Laying out fits"
    with small_input(len(columns) <= SMALL), progress_bar(stage, progress) as update:
        frame = make_frame(table.points[table.used], scale)
        placed, parts = frame(table.points), []
        _warn(advice.on_rounding(points, table.points, frame))
        if like is not None:
            plan = repeated_plan(placed, table, like, method)
        elif automatic:
            plan = automatic_plan(placed, table, basis, method, scale is None)
        else:
            plan = stated_plan(placed, table, basis, method)
        update(description="Solving")
        for number, (levels, used) in enumerate(plan.parts):
            own = own_columns(columns, plan.owners, number)
            levels = dataclasses.replace(levels, pool=levels.pool.among(used))
            own = own if chosen else agreed(table.points, own, levels.pool)
            rows = placed[used], own[np.flatnonzero(used)]
            blended = isinstance(method, PartitionOfUnity)
            parts.append(make_surface(frame, levels, *rows, outside, ends, blended).solved(own))

    _warn(advice.on_blunders(table, [used for _, used in plan.parts]))
    if not chosen:
        _warn(advice.NOISY * plan.noisy)
        _warn(advice.on_units(placed) if scale is None else "")
        _warn(advice.on_bounds(table, ends))
    _warn(advice.on_condition(parts[0].levels), RuntimeWarning)
    labels = column_names(points) or (names and names[:dimension])
    data = table.points, table.values, plan.smoothing, table.kept if missing == "drop" else None
    record = Provenance(plan.owners, labels, table.dated, chosen)
    return Interpolant(*data, tuple(parts), names, type(method).__name__, table.flat, record)


def _warn(text: str, kind: type[Warning] = UserWarning) -> None:
    if text:
        warnings.warn(text, kind, stacklevel=3)
