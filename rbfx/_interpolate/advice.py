"""The warnings of `interpolate`. Each function gives one, or an empty string."""

import numpy as np

from .._runtime.checks import first_rows
from .._runtime.tracing import known
from .._runtime.types import Mask, Points
from .arguments import Given, as_columns
from .coordinates import float32_steps
from .frame import Frame, least_spacing
from .levels import Levels

# Past this condition, rounding leaves a fit about one correct digit in the worst case.
_UNTRUSTED = 1e15
NOISY = (
    "The values look noisy, and this fit passes through every one of them. "
    'For measurements, smoothing="auto" predicts better.'
)


def _listed(table: Given, rows: Mask) -> str:
    """The rows by their numbers as they were given."""
    given = np.zeros(len(table.kept), bool)
    given[table.kept] = rows
    return f"row{'s' * bool(rows.sum() > 1)} {first_rows(given, 20)}"


def on_condition(levels: Levels) -> str:
    if levels.variogram is not None or levels.layers[0].condition is None:
        return ""
    condition = known(levels.layers[0].condition, 1.0)
    if not (bad := ~(condition < _UNTRUSTED)).any():
        return ""
    cause = (
        "ε is too flat for these nodes. Raise it, or let rbfx.LearnedShape() choose it."
        if levels.kernel.has_shape
        else "Some nodes are too close together for this kernel. Add smoothing, or omit the basis."
    )
    return (
        f"{bad.sum()} of {len(bad)} local fits (fits {first_rows(bad)}) are ill-conditioned, with "
        f"a condition of up to {condition.max():.1e}, so rounding may ruin their values. {cause}"
    )


def on_blunders(table: Given, used: list[Mask]) -> str:
    if not (rows := table.used & ~np.all(used, axis=0)).any():
        return ""
    return (
        f"Left out as blunders, far from what their neighbours say: {_listed(table, rows)}, "
        "counted from 0. Correct them, or give a number for `smoothing`, which keeps every row."
    )


def on_bounds(table: Given, ends: tuple[float | None, float | None]) -> str:
    if ends == (None, None):
        return ""
    seen = known(as_columns(table.values), np.nan)
    beyond = (np.abs(seen - np.clip(seen, *ends)) > 0).any(axis=1)
    if not (beyond := beyond & table.used & (known(table.smoothing, 1.0) == 0)).any():
        return ""
    return (
        f"The fit cannot pass through the values beyond `bounds`, in {_listed(table, beyond)}. "
        "Widen the bounds, or correct those values."
    )


def on_rounding(table: object, points: Points, frame: Frame) -> str:
    steps = float32_steps(table, points) / frame.scale
    if not steps.any() or not np.ptp(points, axis=0).any():
        return ""
    if (share := steps.max() / least_spacing(frame(points))) < 0.01:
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
