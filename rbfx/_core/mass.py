"""An `Equation`'s mass m, the factor of its derivative in time: a capacity, or a density."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.checks import Data, as_array
from .._runtime.recording import Recording
from .._runtime.tracing import known, namespace
from .._runtime.types import Points, Values
from .._runtime.user_functions import NOT_JAX, argument_count, at_points

Material: TypeAlias = Values | Callable[..., Any]
"""One number, one for each component, or a function of (x, u) that returns either."""
Mass: TypeAlias = Material | dict[str, Material]


def _as_material(mass: Any, shape: tuple[int, ...]) -> Material:
    if callable(mass):
        if argument_count(mass) not in (2, None):
            raise ValueError(
                "A function for `mass` must take (x, u), as in lambda x, u: 1 + x[0], even if it "
                "ignores one of them."
            )
        return mass
    values = as_array(mass, "mass").copy()
    seen = known(values, 0.0)
    if values.shape not in ((), shape) or not ((seen >= 0) & (seen < np.inf)).all():
        raise ValueError(
            f"`mass` must be one finite number or have u's shape {shape}, and none may be "
            f"negative. It is {mass!r}."
        )
    return values


def as_mass(
    mass: Data | Callable[..., Any] | Mapping[str, Data | Callable[..., Any]],
    shape: tuple[int, ...],
) -> Mass:
    if not isinstance(mass, Mapping):
        return _as_material(mass, shape)
    if not mass:
        raise ValueError("`mass` is an empty dict. Give a value for each region.")
    return {name: _as_material(material, shape) for name, material in mass.items()}


def material_at(
    material: Material, x: Float[Array, " dimension"], u: Float[Array, "..."]
) -> Float[Array, " components"]:
    """m at one point, where u has the `Equation`'s shape."""
    try:
        value = jnp.asarray(material(x, u) if callable(material) else material)
    except NOT_JAX as error:
        raise ValueError(
            "JAX must trace the function for `mass`. Write it with jax.numpy in place of numpy or "
            "math, and jnp.where in place of if."
        ) from error
    if (value.size != 1 and value.shape != u.shape) or value.dtype.kind == "c":
        raise ValueError(
            f"The function for `mass` returns {value.dtype} of shape {value.shape} at one point, "
            f"and must return one real number, or have u's shape {u.shape}."
        )
    return value.ravel() * jnp.ones(u.size)


def _typical(
    material: Material, shape: tuple[int, ...], points: Points | None
) -> Float[Values, " components"]:
    if not callable(material):
        return (material * np.ones(shape)).reshape(-1)
    if points is None:
        return np.ones(shape).reshape(-1)

    def largest(x: Array) -> Array:
        u = jnp.asarray(np.multiply.outer([-1.0, 0.0, 1.0], np.ones(shape)))
        sizes = abs(jax.vmap(lambda u: material_at(material, x, u))(u))
        return jnp.where(jnp.isfinite(sizes), sizes, 1.0).max(axis=0)

    function = Recording(largest, points[0]).with_stand_ins()
    sizes = np.asarray(at_points(function, "mass", points, None)).max(axis=0).reshape(-1)
    # One field is no constraint, though its m may vanish at the three values of u that are read.
    return np.where(sizes == 0, 1.0, sizes) if shape == () else sizes


def typical_mass(
    mass: Mass, shape: tuple[int, ...], points: Points | None
) -> Float[Values, " components"]:
    """The largest m of each component, so 0 for a constraint. With no points a function gives 1."""
    materials = mass.values() if isinstance(mass, dict) else [mass]
    sizes = [_typical(material, shape, points) for material in materials]
    return namespace(sizes).stack(sizes).max(axis=0)
