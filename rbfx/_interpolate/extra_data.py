"""Checks of `drift`, `gradients`, `period` and `divergence_free`, and of what goes with each."""

import numpy as np
from jaxtyping import Float

from .._runtime.checks import Data, as_array, require_concrete
from .._runtime.tracing import detached, known
from .._runtime.types import Values
from .arguments import Options, Table
from .coordinates import in_days
from .frame import Period
from .methods import Global, PartitionOfUnity


def as_covariates(drift: Data | None, count: int) -> Float[Values, "rows covariates"] | None:
    if drift is None:
        return None
    covariates = as_array(drift, "drift").copy()
    if covariates.ndim not in (1, 2) or len(covariates) != count or covariates.size == 0:
        raise ValueError(
            f"`drift` has shape {covariates.shape}, but there are {count} points. Give the "
            f"covariates at each, as ({count},) or ({count}, k)."
        )
    return covariates.reshape(count, -1)


def as_gradients(
    gradients: Data | None, count: int, dimension: int
) -> Float[Values, "rows dimension"] | None:
    if gradients is None:
        return None
    slopes = as_array(gradients, "gradients").copy()
    if slopes.shape != (count, dimension) and not (dimension == 1 and slopes.shape == (count,)):
        raise ValueError(
            f"`gradients` has shape {slopes.shape}, and needs that of the points: "
            f"({count}, {dimension}). Write NaN where a slope is not known."
        )
    if np.isinf(known(slopes, 0.0)).any():
        raise ValueError("`gradients` has an infinite entry. Write NaN where a slope is not known.")
    return slopes.reshape(count, dimension)


def as_period(period: object, dimension: int) -> Period:
    if period is None:
        return ()
    try:
        given = list(period) if np.iterable(period) else [period] * (dimension == 1)
        lengths = [None if own is None else float(in_days(own)[0]) for own in given]  # pyright: ignore
    except (TypeError, ValueError):
        lengths = []
    if len(lengths) != dimension or not all(own is None or 0 < own < np.inf for own in lengths):
        raise ValueError(
            f"`period` needs an entry for each of the {dimension} axes: a positive length, or None "
            f"for one that does not wrap. It is {period!r}."
        )
    return tuple(lengths) if any(lengths) else ()


def check_transform(transform: object, table: Table, options: Options) -> None:
    if not (transform is None or (isinstance(transform, str) and transform in ("auto", "log"))):
        raise ValueError(f'`transform` must be "auto", "log" or None, not {transform!r}.')
    if transform == "log" and table.values.dtype.kind == "c":
        raise ValueError('transform="log" needs real values. Leave it out for complex ones.')
    if transform == "log" and not options.allows_any_positive_value:
        raise ValueError(
            'transform="log" keeps the result above 0, and takes no other `bounds`. Leave out one '
            "of the two."
        )


def check_derivatives(table: Table, options: Options) -> None:
    """Raise unless a fit with `gradients` or with no divergence can be made."""
    if table.gradients is None and not options.divergence_free:
        return
    name = "divergence_free" if options.divergence_free else "gradients"
    dimension = table.points.shape[1]
    shape = table.values.shape[1:]
    is_real = table.values.dtype.kind != "c"
    if options.divergence_free and not (is_real and dimension in (2, 3) and shape == (dimension,)):
        raise ValueError(
            "`divergence_free` needs real vectors of the points' shape, (N, 2) or (N, 3). The "
            f"points are {table.points.shape} and the values {table.values.shape}."
        )
    if not options.divergence_free and not (is_real and shape in ((), (1,))):
        raise ValueError(
            f"`gradients` needs one real value at each point, and the values have shape "
            f"{table.values.shape}. Fit each entry on its own."
        )
    others = {
        "`gradients`": options.divergence_free and table.gradients is not None,
        "`period`": options.divergence_free and options.period,
        "`drift`": table.covariates is not None,
        "`basis`": options.basis is not None,
        "this `method`": not isinstance(options.method, PartitionOfUnity | Global),
        "`bounds`": options.bounds != (None, None),
        'transform="log"': options.transform == "log",
        'outside="trend"': options.outside == "trend",
        'a number for `smoothing`, though with "auto"': known(table.smoothing, 1.0).any(),
    }
    for other, is_given in others.items():
        if is_given:
            raise ValueError(f"`{name}` does not go with {other}. Leave one of them out.")
    require_concrete(
        detached((table.values, table.weights, table.gradients)),
        f"A fit with `{name}` looks at the values, and these are traced by jit or vmap. Call "
        "interpolate once outside, and use its `with_values` inside.",
    )
