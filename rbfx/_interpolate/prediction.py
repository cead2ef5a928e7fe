"""A surface's fit in the values' own units: its layers, plus the drift, through the transform."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.operators import AbstractDifferential
from .._runtime.compiling import Effort, compiled
from .._runtime.tracing import namespace
from .._runtime.types import Values
from .evaluation import VALUE, evaluate_surface, terms_of
from .surface import Surface
from .variances import reading_variances

Columns = Float[Values, "queries columns"]


def with_drift(surface: Surface, latent: Values, covariates: Values | None) -> Columns:
    """The fit before any transform, from the latent surface's."""
    if surface.drift is None:
        return latent
    assert covariates is not None
    value = namespace(latent).asarray(latent) + surface.drift(covariates)
    return value if surface.outer_limits is None else surface.outer_limits.squeezed(value)


def latent_variances(surface: Surface, x: Values) -> Columns:
    """Those of a new reading, for a surface that has `nodal` values."""
    levels = surface.levels
    layer = levels.layers[0]
    assert levels.covariance is not None and surface.nodal is not None
    values = surface.nodal if layer.plane is None else surface.nodal - layer.plane(levels.nodes)
    y = surface.frame(x)
    smoothing = levels.replicates.smoothing
    nugget = levels.covariance.nugget
    found = reading_variances(layer, smoothing, values, nugget, surface.bounds.clamp(y))
    # A suspect reading is met exactly.
    return found if surface.bumps is None else found * surface.bumps.clearance(y)


def _mean(surface: Surface, covariates: Values | None, x: Values) -> Columns:
    centre = with_drift(surface, evaluate_surface(surface, VALUE, x), covariates)
    if surface.transform is None:
        return centre
    centre = namespace(centre).asarray(centre)
    if surface.nodal is None:
        return surface.transform.inverse(centre)
    return surface.transform.mean(centre, latent_variances(surface, x))


def _along(f: Callable[[Array], Array], axis: int) -> Callable[[Array], Array]:
    """The derivative of a function whose rows each depend on that row of x alone."""
    return lambda x: jax.jvp(f, (x,), (0 * x + np.eye(x.shape[1])[axis],))[1]


def _derivative_of_mean(
    surface: Surface, differential: AbstractDifferential, covariates: Array | None, x: Array
) -> Array:
    mean = functools.partial(_mean, surface, covariates)
    terms = terms_of(differential, x.shape[1])
    return sum(functools.reduce(_along, axes, mean)(x) for axes in terms)  # pyright: ignore


def predicted(
    surface: Surface, differential: AbstractDifferential, x: Values, covariates: Values | None
) -> Columns:
    """A plain derivative of the mean, with the covariates held fixed."""
    if differential.order == 0:
        return _mean(surface, covariates, x)
    if surface.transform is None and surface.outer_limits is None:
        return evaluate_surface(surface, differential, x)
    program = compiled(_derivative_of_mean, surface, differential, effort=Effort.LARGE_PROBLEM)
    return program(covariates, x)
