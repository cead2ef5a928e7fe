"""The warnings of `interpolate`. Each function gives one, or an empty string."""

import numpy as np

from .._runtime.checks import first_rows
from .._runtime.tracing import known
from .._runtime.types import Mask, Points
from .arguments import Options, Table, as_columns
from .coordinates import float32_steps
from .frame import Frame, least_spacing
from .levels import Levels
from .screening import Screening

# Past this condition, rounding leaves a fit about one correct digit in the worst case.
_UNTRUSTED = 1e15
NOISY = (
    "The values look noisy, and this fit passes through every one of them. "
    'For measurements, smoothing="auto" predicts better.'
)


def _listed(table: Table, rows: Mask | np.bool_) -> str:
    """The rows by their numbers as they were given."""
    given = np.zeros(len(table.kept), bool)
    given[table.kept] = rows
    return f"row{'s' * bool(rows.sum() > 1)} {first_rows(given, 20)}, counted from 0"


def on_condition(levels: Levels) -> str:
    top = levels.layers[0]
    if top.fits.shared_kernel is None or top.condition is None:
        return ""
    condition = known(top.condition, 1.0)
    bad = ~(condition < _UNTRUSTED) & known(top.blending, 0.0).any(axis=1)
    if not bad.any():
        return ""
    cause = (
        "ε is too flat for these nodes. Raise it, or let rbfx.LearnedShape() choose it."
        if top.fits.kernel.has_shape
        else "Some nodes are too close together for this kernel. Add smoothing, or omit the basis."
    )
    return (
        f"{bad.sum()} of {len(bad)} local fits (fits {first_rows(bad)}) are ill-conditioned, with "
        f"a condition of up to {condition.max():.1e}, so rounding may ruin their values. {cause}"
    )


def on_marks(table: Table, screening: Screening) -> str:
    if not screening.is_mark.any():
        return ""
    values = np.real(known(table.values, 0.0).reshape(screening.is_mark.shape))
    marks = " and ".join(f"{mark:g}" for mark in np.unique(values[screening.is_mark]))
    return (
        f"Taken for missing readings: {marks}, in {_listed(table, screening.is_mark.any(axis=1))}. "
        "If those are real values, add a constant to all the values."
    )


def on_outliers(table: Table, screening: Screening, options: Options) -> str:
    rows = screening.is_outlier.any(axis=1)
    if not rows.any():
        return ""
    found = f"far from what their neighbours say: {_listed(table, rows)}."
    if options.outliers == "drop":
        return f"Left out as outliers, {found}"
    return (
        f"Suspect readings, {found} The fit meets each, and keeps its effect within the nearest "
        'other point. If they are errors, correct them or pass outliers="drop".'
    )


def on_bounds(table: Table, screening: Screening, options: Options) -> str:
    if options.bounds == (None, None):
        return ""
    seen = known(as_columns(table.values), np.nan)
    is_beyond = (np.abs(seen - np.clip(seen, *options.bounds)) > 0) & screening.is_read
    rows = is_beyond.any(axis=1) & (known(table.smoothing, 1.0) == 0)
    if not rows.any():
        return ""
    return (
        f"The fit cannot pass through the values beyond `bounds`, in {_listed(table, rows)}. "
        "Widen the bounds, or correct those values."
    )


def on_rounding(given: object, points: Points, frame: Frame) -> str:
    steps = float32_steps(given, points) / frame.scale
    if not steps.any() or not np.ptp(points, axis=0).any():
        return ""
    share = steps.max() / least_spacing(frame(points))
    if share < 0.01:
        return ""
    return (
        f"The points are float32, which rounds them by up to {share:.0%} of their spacing. Read "
        "them as float64, or subtract a nearby origin before they become float32."
    )


def on_units(points: Points) -> str:
    """For points in the frame, if an axis is both short and only a few spacings wide."""
    extents = np.ptp(points, axis=0)
    if not extents.max() > 10 * extents.min() or extents.min() > 10 * least_spacing(points):
        return ""
    return (
        f"One axis is {extents.max() / extents.min():.0f} times as long as another, which then "
        'hardly counts. If their units differ, pass scale="auto"; if not, scale=1.'
    )
