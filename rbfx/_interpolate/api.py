"""`interpolate`: from points and values to an interpolant."""

import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np

from .._core.basis import Basis, as_basis
from .._geometry.crs import HasWkt, wkt_for
from .._runtime.checks import Data, as_points, as_real, require_concrete, require_jax
from .._runtime.compiling import SMALL, small_input
from .._runtime.progress import progress_bar
from .._runtime.tracing import detached, known
from . import advice
from .arguments import (
    Missing,
    Options,
    Outliers,
    Outside,
    Table,
    as_bounds,
    as_design,
    as_method,
    as_names,
    as_table,
    as_values,
    check_choice,
)
from .coordinates import column_names, in_days
from .extra_data import as_covariates, as_gradients, as_period, check_derivatives, check_transform
from .interpolant import Interpolant
from .joint import diagnostics
from .labels import as_columns_of, unlabelled, variable_names
from .methods import AbstractMethod
from .parts import Part, fitted_parts, groups_of, owners_of
from .record import Record
from .screening import Screening, screen
from .state import ratios_of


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
    outliers: Literal["keep", "drop"] = "keep",
    outside: Literal["extend", "trend", "nan", "hull"] = "extend",
    scale: Data | Literal["auto"] | None = None,
    like: Interpolant | None = None,
    names: Sequence[str] | None = None,
    progress: bool = False,
    crs: str | int | HasWkt | None = None,
    drift: Data | None = None,
    gradients: Data | None = None,
    transform: Literal["auto", "log"] | None = "auto",
    period: Data | None = None,
    divergence_free: bool = False,
) -> Interpolant:
    """Fit a function to values at scattered points.

    The default passes through every value: with high order where they are smooth, and by kriging
    where they are not. For measurements, pass `smoothing="auto"`.

    Args:
        points: Positions of shape `(N, d)`, or `(N,)` in one dimension. They must not be traced.
            Dates count in days since 1970.
        values: Real or complex values of shape `(N, ...)`. They may be traced. An xarray array may
            have its dimensions in any order, and `points` may then name its coordinates.
        basis: The kernel, shape rule, degree and size of each local fit.
        method: `PartitionOfUnity()` (the default), `NearestStencil()`, `Blocks()` or `Global()`.
        smoothing: The amount added to the kernel matrix's diagonal: a number or one per point.
            With no `basis` the kernel is then the thin plate, as in SciPy. `"auto"` estimates a
            variogram, its noise and, with no `scale`, its anisotropy. With a `basis`, it only
            chooses the amount, by cross-validation.
        weights: For each row, the inverse of its noise's variance, up to a factor. The smoothing
            is divided by it. A row of weight 0 is left out.
        bounds: `(low, high)`, which the result stays within. Either may be None.
        missing: `"raise"`, or `"drop"` to leave out the readings with NaN or a mask. Repeated
            marks such as −9999 are always left out. Each column keeps its own gaps.
        outliers: `"keep"` or `"drop"` the readings that are far from what their neighbours say.
            Under `"auto"`, one that is kept changes the fit only as far as the nearest point.
        outside: What a query away from the data gives. `"extend"`: a value that levels off.
            `"trend"`: one that follows the values' plane. `"nan"`: NaN, in holes too. `"hull"`: NaN
            beyond the convex hull.
        scale: For axes in different units, the length that counts as 1 along each, or `"auto"` for
            the data's extents. `None` takes the extents only if an axis would otherwise vanish.
        like: A fit from `smoothing="auto"`, whose variogram, noise and anisotropy are taken again.
        names: The names of the coordinates and then of the value, which are saved with the model.
        progress: Whether to show the stage of the work on standard error.
        crs: The points' coordinate system, such as `"EPSG:32611"`, with east first. It is saved
            with the model, and `to_grid` transforms from it. Queries are in the same system.
        drift: Covariates `(N, k)` that enter the trend. Every query then takes `drift=` too.
        gradients: Slopes as data, `(N, d)`, with NaN where there is none.
        transform: With `smoothing="auto"`, `"auto"` lets the likelihood pick ln(y + c), or none,
            for values that are never negative. The fit is still the mean in their own units.
            `"log"` takes ln y, and `None` the values as they are.
        period: One length for each axis, or None for an axis that does not wrap.
        divergence_free: Whether the values are vectors `(N, d)` of a field with no divergence, in
            two or three dimensions.

    Returns:
        An `Interpolant`, which can be called, differentiated and saved.

    Raises:
        ValueError: For shapes that disagree, entries that are not finite, a point repeated with
            different values and no smoothing, or a basis that needs more points than there are.

    Warns:
        UserWarning: If the values look noisy, readings are marks or outliers, an axis seems to
            have other units, or float32 is too coarse for the points.
        RuntimeWarning: If a basis gives a fit so ill-conditioned that rounding may ruin it.

    Examples:
        >>> points = np.random.default_rng(0).random((500, 2))
        >>> s = rbfx.interpolate(points, np.sin(points[:, 0]) * points[:, 1])
        >>> print(f"{s([0.5, 0.5]):.5f}")
        0.23971
    """
    require_jax()
    check_choice("missing", missing, Missing)
    check_choice("outliers", outliers, Outliers)
    check_choice("outside", outside, Outside)
    is_auto = isinstance(smoothing, str) and smoothing == "auto"
    given = unlabelled(points, values)
    points = given.points
    numbers, dated = in_days(points)
    numbers = as_real(numbers, "points")
    as_points(np.zeros(numbers.shape))  # Their shape, before any rows are dropped.
    values = as_values(given.values, numbers.shape)
    design = as_design(numbers, weights, 0.0 if is_auto else smoothing)
    design = design._replace(
        covariates=as_covariates(as_columns_of(given.stations, drift), len(numbers)),
        gradients=as_gradients(gradients, *design.points.shape),
    )
    table = as_table(design, values, missing)
    dimension = table.points.shape[1]
    names = as_names(names, dimension)
    wkt = None if crs is None else wkt_for(table.points, crs)
    options = Options(
        basis=None if basis is None else as_basis(basis),
        method=as_method(method),
        is_automatic=is_auto or like is not None,
        bounds=as_bounds(bounds, table.values.dtype.kind == "c"),
        outside=outside,
        # A bump would have a divergence.
        outliers="drop" if divergence_free and (is_auto or like is not None) else outliers,
        scale=scale,
        transform=transform,
        period=as_period(period, dimension),
        divergence_free=bool(divergence_free),
    )
    check_transform(transform, table, options)
    check_derivatives(table, options)
    if transform == "auto" and not _may_choose_transform(table, options):
        options = options._replace(transform=None)
    ratios = None
    if like is not None:
        _check_like(like, table, options, is_auto or basis is not None or scale is not None)
        frame = diagnostics(like, "like")[0].fit.surface.frame
        options = options._replace(scale=frame.scale, period=options.period or frame.period)
        if transform == "auto" and options.transform == "auto":
            ratios = np.resize(ratios_of(like), table.values[0].size)
    elif options.seeks_outliers:
        asking = 'smoothing="auto"' if is_auto else 'outliers="drop"'
        require_concrete(
            detached((table.values, table.weights)),
            f"{asking} looks at the values, and these are traced by jit or vmap. Call "
            "interpolate once outside, and use its `with_values` or `like` inside.",
        )
    if outside == "hull" and options.period:
        raise ValueError(
            'outside="hull" does not go with `period`, since an axis that wraps has no hull. Use '
            'outside="nan", which blanks what is far from every point.'
        )

    with small_input(len(table.points) <= SMALL), progress_bar("Fitting", progress):
        screening = screen(table, options, options.seeks_outliers, ratios)
        parts = _parts(table, screening, options, like)
    for text, kind in _warnings(points, table, screening, options, parts):
        if text:
            warnings.warn(text, kind, stacklevel=2)

    record = Record(
        owners=owners_of(parts),
        columns=given.columns or column_names(points) or (names and names[:dimension]),
        dated=dated or given.dated,
        chosen="" if not options.is_automatic else "all" if basis is None else "smoothing",
        has_basis=basis is not None,
        outside=outside,
        outliers=options.outliers,
        crs=wkt,
        covariates=variable_names(drift) or column_names(drift),
        labels=given.labels,
        divergence_free=options.divergence_free,
    )
    return Interpolant(
        points=table.points,
        values=table.values,
        smoothing=np.asarray(parts[0].smoothing) if options.is_automatic else table.smoothing,
        kept=table.kept if missing == "drop" else None,
        _design=design,
        _parts=tuple(part.surface for part in parts),
        _solved_for=table.values,
        names=names,
        method=type(options.method).__name__,
        flat=numbers.ndim == 1,
        _record=record,
    )


def _may_choose_transform(table: Table, options: Options) -> bool:
    is_estimated = options.is_automatic and options.basis is None
    is_free = options.allows_any_positive_value and table.values.dtype.kind != "c"
    return is_estimated and is_free and table.gradients is None and not options.divergence_free


def _check_like(like: object, table: Table, options: Options, is_stated: bool) -> None:
    if not (isinstance(like, Interpolant) and like._record.chosen == "all"):
        raise ValueError(
            '`like` must be a fit from smoothing="auto" with no basis. To repeat any other fit, '
            "pass its arguments again."
        )
    if is_stated or known(table.smoothing, 1.0).any():
        raise ValueError("`like` sets the smoothing, the basis and the scale. Leave those out.")
    if like._record.divergence_free != options.divergence_free:
        raise ValueError("`like` has another `divergence_free`. Pass the same one.")
    has_entries = len(like._parts) == 1 or len(like._record.owners) == table.values[0].size
    if like.points.shape[1] != table.points.shape[1] or not has_entries:
        raise ValueError(
            f"`like` has points of shape {like.points.shape} and values of shape "
            f"{like.values.shape}. Give as many coordinates, and as many entries in each value."
        )


def _parts(
    table: Table, screening: Screening, options: Options, like: Interpolant | None
) -> list[Part]:
    """In the order of their first entries."""
    sources = np.resize((0,) if like is None else like._record.owners, table.values[0].size)
    parts = []
    for group in groups_of(screening, options, sources):
        if like is None:
            parts += fitted_parts(table, group, options)
        else:
            earlier = diagnostics(like, "like")[sources[group.entries[0]]]
            own = options._replace(scale=earlier.fit.surface.frame.scale)
            parts += fitted_parts(table, group, own, earlier.choice)
    return sorted(parts, key=lambda part: part.entries[0])


def _warnings(
    given: object, table: Table, screening: Screening, options: Options, parts: list[Part]
) -> list[tuple[str, type[Warning]]]:
    first = parts[0].surface
    texts = [
        advice.on_rounding(given, table.points, first.frame),
        advice.on_marks(table, screening),
        advice.on_outliers(table, screening, options),
    ]
    if not options.is_automatic:
        texts.append(advice.NOISY if any(part.is_noisy for part in parts) else "")
        texts.append(advice.on_units(first.frame(table.points)) if options.scale is None else "")
        texts.append(advice.on_bounds(table, screening, options))
    condition = (advice.on_condition(first.levels), RuntimeWarning)
    return [*((text, UserWarning) for text in texts), condition]
