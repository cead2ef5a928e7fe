"""`interpolate`: from points and values to an interpolant."""

import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np

from .._basis import Basis, as_basis
from .._checks import Data, as_points, first_rows, require_x64
from .._kernels import AbstractKernel
from .._progress import progress_bar
from .._tracing import known
from .._types import Values
from .arguments import as_columns, as_names, as_smoothing, as_values
from .auto import choose
from .fits import solve_fits
from .frame import make_bounds, make_frame, mean_spacing
from .interpolant import Interpolant
from .methods import AbstractMethod, PartitionOfUnity, make_plan
from .pooling import centroids, coincident, make_pool, node_values
from .surface import Surface

# Past this condition, rounding leaves a fit about one correct digit in the worst case.
_UNTRUSTED = 1e15


def _check_condition(condition: Values, kernel: AbstractKernel) -> None:
    condition = known(condition, 1.0)
    if not (bad := ~(condition < _UNTRUSTED)).any():
        return
    cause = (
        "ε is too flat for these nodes. Raise it, or let rbfx.LearnedShape() choose it."
        if kernel.has_shape
        else "Some nodes are too close together for this kernel. Add smoothing, or omit the basis."
    )
    warnings.warn(
        f"{bad.sum()} of {len(bad)} local fits (fits {first_rows(bad)}) are ill-conditioned, with "
        f"a condition of up to {condition.max():.1e}, so rounding may ruin their values. {cause}",
        RuntimeWarning,
        stacklevel=3,
    )


def interpolate(
    points: Data,
    values: Data,
    *,
    basis: Basis | None = None,
    method: AbstractMethod | None = None,
    smoothing: Data | Literal["auto"] = 0.0,
    outside: Literal["extend", "nan"] = "extend",
    scale: Data | Literal["auto"] | None = None,
    names: Sequence[str] | None = None,
    progress: bool = False,
) -> Interpolant:
    """Fit a function to values at scattered points.

    The default passes through every value, and suits smooth functions. For measurements, pass
    `smoothing="auto"`.

    Args:
        points: Positions of shape `(N, d)`, or `(N,)` in one dimension. They must not be traced.
        values: Real or complex values of shape `(N, ...)`. They may be traced.
        basis: The kernel, shape rule, degree and size of each local fit.
        method: `PartitionOfUnity()` (the default), `NearestStencil()`, `Blocks()` or `Global()`.
        smoothing: The amount added to the kernel matrix's diagonal: a number or one per point.
            `"auto"` chooses it by cross-validation; with no `basis`, also the kernel, its length
            scale and, with no `scale`, a stretch of the axes.
        outside: What a query far from the data gives: `"extend"` for a value, or `"nan"`.
        scale: For axes in different units, the length that counts as 1 along each, or `"auto"` for
            the data's extents. `None` takes the extents only if an axis would otherwise vanish.
        names: The names of the coordinates and then of the value, which are saved with the model.
        progress: Whether to show the stage of the work on standard error.

    Returns:
        An `Interpolant`, which can be called, differentiated and saved.

    Raises:
        ValueError: For shapes that disagree, entries that are not finite, a point repeated with
            different values and no smoothing, or a basis that needs more points than there are.

    Warns:
        RuntimeWarning: If a local fit is so ill-conditioned that rounding may ruin it.

    Examples:
        >>> points = np.random.default_rng(0).random((500, 2))
        >>> s = rbfx.interpolate(points, np.sin(points[:, 0]) * points[:, 1])
        >>> print(f"{s([0.5, 0.5]):.5f}")
        0.23971
    """
    require_x64()
    given, points = points, as_points(points).copy()
    values = as_values(values, np.shape(given))
    columns, names = as_columns(values), as_names(names, points.shape[1])
    method = PartitionOfUnity() if method is None else method
    if not isinstance(method, AbstractMethod):
        raise ValueError(
            "`method` must be rbfx.PartitionOfUnity(), NearestStencil(), Blocks() or Global(), "
            f"with its parentheses, not {method!r}."
        )
    if outside not in ("extend", "nan"):
        raise ValueError(f'`outside` must be "extend" or "nan", not {outside!r}.')
    automatic = isinstance(smoothing, str) and smoothing == "auto"
    amounts = None if automatic else as_smoothing(smoothing, len(points))

    with progress_bar("Laying out local fits", progress) as update:
        frame = make_frame(points, scale)
        if amounts is None:
            basis = None if basis is None else as_basis(basis)
            update(description="Cross-validating")
            chosen = choose(points, columns, frame, basis, method, scale is None)
            frame, pool, plan, smoothing = chosen
        else:
            pool = make_pool(node := coincident(frame(points)), amounts, columns)
            plan = make_plan(centroids(frame(points), node), as_basis(basis), method)
            smoothing = amounts if np.ndim(smoothing) else amounts[0, ...]
        update(description="Solving")
        means = pool.mean(columns) if automatic else node_values(points, columns, pool)
        coefficients, condition = solve_fits(plan.fits, pool.smoothing, means)
    _check_condition(condition, plan.fits.kernel)

    placed = frame(points)
    reach = np.maximum(2 * mean_spacing(placed), 1.5 * plan.spacing) if outside == "nan" else None
    levels_off = isinstance(method, PartitionOfUnity)
    bounds = make_bounds(centroids(placed, np.asarray(pool.node)))
    surface = Surface(frame, bounds, plan.locator, plan.fits, coefficients, reach, levels_off)
    flat, kind = np.ndim(given) == 1, type(method).__name__
    return Interpolant(points, values, smoothing, condition, pool, surface, names, kind, flat)
