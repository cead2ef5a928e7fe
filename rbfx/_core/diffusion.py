"""The operator ∇·(k∇u), whose conductivity may vary, jump or depend on direction.

The weak form takes its flux k∇u as it is. Collocation expands it into plain derivatives:

    ∇·(k∇u) = Σᵢⱼ kᵢⱼ ∂ᵢ∂ⱼu + Σⱼ (Σᵢ ∂ᵢkᵢⱼ) ∂ⱼu.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._runtime.checks import Data, Field, as_array, as_numbers, check_finite
from .._runtime.tracing import known
from .._runtime.types import Values
from .._runtime.user_functions import NOT_JAX, NeedsJax, at_points
from .operators import AbstractDifferential, Derivative, Function, Laplacian, Term

Conductivity: TypeAlias = Values | Callable[..., Data]
"""A number, a d × d matrix, or a function of one point that returns either."""


def _as_conductivity(k: Field) -> Conductivity:
    if callable(k):
        return k
    value = as_numbers(k, "k")
    is_square = value.ndim == 2 and value.shape[0] == value.shape[1]
    if not (value.ndim == 0 or is_square) or not np.isfinite(known(value, 0.0)).all():
        raise ValueError(
            f"`k` must be a finite number, a d × d matrix or a function of one point, and has "
            f"shape {value.shape}. For one value an axis, write numpy.diag(values); for values at "
            "the nodes, pass rbfx.interpolate(points, values) as the function."
        )
    return value.copy()


def conductivity_at(
    k: Conductivity, points: Float[Values, "_ dimension"]
) -> Float[Values, "#points dimension dimension"]:
    """k as a matrix at each point, or once for all if it is constant."""
    dimension = points.shape[1]
    if callable(k):
        values = at_points(k, "k", points, (dimension, dimension))
    else:
        values = as_array(k, "k")[None]
    check_finite(known(values, 0.0), "k")
    if values.shape[1:] not in ((), (dimension, dimension)):
        raise ValueError(
            f"`k` has shape {values.shape[1:]}, and the nodes have {dimension} dimension(s). Give "
            f"a number or a matrix of shape {(dimension, dimension)}."
        )
    return values[:, None, None] * np.eye(dimension) if values.ndim == 1 else values


def conductivity_matrix(k: Conductivity, x: Float[Array, " dimension"]) -> Inexact[Array, "..."]:
    """k at one point, in JAX."""
    try:
        value = 1.0 * jnp.asarray(k(x) if callable(k) else k)
    except NOT_JAX as error:
        raise NeedsJax(
            "Outside the weak form, `k` is differentiated by JAX. Write it with jax.numpy in place "
            "of numpy or math."
        ) from error
    return value.reshape(()) * jnp.eye(len(x)) if value.size == 1 else value


def _entry(k: Conductivity, i: int, j: int, x: Array) -> Float[Array, ""]:
    return conductivity_matrix(k, x)[i, j]


def _column_divergence(k: Conductivity, j: int, x: Array) -> Float[Array, ""]:
    """Σᵢ ∂ᵢkᵢⱼ."""
    return jnp.trace(jax.jacfwd(lambda y: conductivity_matrix(k, y)[:, j])(x))


class Diffusion(AbstractDifferential):
    """∇·(k∇u): conduction, or any flow down a gradient.

    In the weak form the flux k∇u is continuous even where k jumps. A jump is most accurate on an
    interface of `Regions`. Collocation and `discretize` need a smooth k.

    Args:
        k: A number, a d × d matrix, a function of one point that returns either, or a dict of
            those by region, in which `"*"` means the rest.

    Examples:
        >>> slab = rbfx.Regions({"brick": rbfx.Box((0,), (1,)), "foam": rbfx.Box((1,), (2,))})
        >>> heat = rbfx.Diffusion({"brick": 9.0, "foam": 1.0})
        >>> ends = {"xmin": rbfx.Dirichlet(0.0), "xmax": rbfx.Dirichlet(20.0)}
        >>> u = rbfx.solve(heat, 0.0, rbfx.scatter_nodes(slab, 0.1), ends)
        >>> print(f"{u(1.0):.3f} {u.flux('xmax'):.3f}")
        2.000 18.000
    """

    k: Conductivity | dict[str, Conductivity]

    def __init__(self, k: Field | Mapping[str, Field]) -> None:
        if isinstance(k, Mapping):
            self.k = {name: _as_conductivity(value) for name, value in k.items()}
        else:
            self.k = _as_conductivity(k)

    @property
    def order(self) -> int:
        return 2

    def _without_regions(self) -> Conductivity:
        if isinstance(self.k, dict):
            raise ValueError(
                "A conductivity by region needs the weak form of `solve`, `evolve` or `spectrum`, "
                "on nodes from rbfx.Regions or from a mesh with volume groups."
            )
        return self.k

    def __call__(self, f: Function) -> Function:
        k = self._without_regions()

        def flux(x: Array) -> Array:
            return jax.jacfwd(f)(x) @ conductivity_matrix(k, x).T

        def divergence(x: Values) -> Array:
            return jnp.trace(jax.jacfwd(flux)(jnp.asarray(x, float)), axis1=-2, axis2=-1)

        return divergence

    def expand(self, dimension: int) -> tuple[Term, ...]:
        k = self._without_regions()
        axes = range(dimension)
        pairs = list(itertools.product(axes, axes))
        if callable(k):
            second = [Term((eqx.Partial(_entry, k, i, j),), Derivative(i, j)) for i, j in pairs]
            first = [Term((eqx.Partial(_column_divergence, k, j),), Derivative(j)) for j in axes]
            return (*second, *first)
        if k.ndim == 0:
            return (Term((k,), Laplacian()),)
        matrix = conductivity_at(k, np.zeros((1, dimension)))[0]
        return tuple(Term((matrix[i, j, ...],), Derivative(i, j)) for i, j in pairs)
