"""Two equations of mechanics. Each is an ordinary `Equation`, and a model for your own.

Linear elasticity:    F = 2μ·ε + λ·tr(ε)·I,    with the strain ε = (∇u + ∇uᵀ)/2.
Navier–Stokes:        F = (ν∇v − p·I, 0),      S = −(v·∇v, ∇·v),    for u = (v, p).
"""

from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._runtime.checks import Data, Field, as_array, as_count
from .._runtime.tracing import known
from .equation import Equation


def _material(value: Field, name: str, low: float, high: float) -> Callable[..., Data]:
    """A number within its range, or a function of one point, as such a function."""
    if callable(value):
        return value
    number = as_array(value, name)
    if number.ndim or not low < known(number, low + 0.5) < high:
        raise ValueError(
            f"`{name}` must be one number between {low} and {high}, or a function of one point, "
            f"not {value!r}."
        )
    number = jnp.asarray(number)  # Unlike a Python number, an array is no part of the program.
    return lambda x: number


def elasticity(
    young: Field,
    poisson: Field,
    *,
    dimension: int = 2,
    plane: Literal["stress", "strain"] = "stress",
) -> Equation:
    """∇·σ, for small displacements u of an isotropic solid.

    A `Flux` is a traction, and a body force b is `source=-b`. The equation's `flux` is the stress,
    so `u.evaluate(equation.flux, points)` gives that.

    Args:
        young: Young's modulus: a number or a function of one point.
        poisson: Poisson's ratio, in the same way.
        dimension: The number of coordinates.
        plane: In two dimensions, "stress" is a thin plate and "strain" a long prism.

    Examples:
        >>> bar = rbfx.grid_nodes(rbfx.Box((0, 0), (2, 1)), (13, 7))
        >>> supports = {
        ...     "xmin": rbfx.Dirichlet(0.0, components=0),
        ...     "ymin": rbfx.Dirichlet(0.0, components=1),
        ...     "xmax": rbfx.Flux((10.0, 0.0)),
        ...     "ymax": rbfx.Flux(0.0),
        ... }
        >>> print(rbfx.solve(rbfx.elasticity(100.0, 0.3), 0.0, bar, supports)([2.0, 1.0]).round(4))
        [ 0.2  -0.03]
    """
    if plane not in ("stress", "strain"):
        raise ValueError(f'`plane` must be "stress" or "strain", not {plane!r}.')
    # The solid is free to contract along the axes that a plate or a rod leaves out.
    is_thin = plane == "stress" or dimension == 1
    free_axes = 3 - as_count(dimension, "dimension") if is_thin else 0
    young_at = _material(young, "young", 0.0, np.inf)
    # With a free axis, λ stays finite even for an incompressible solid.
    poisson_at = _material(poisson, "poisson", -1.0, np.nextafter(0.5, 1) if free_axes else 0.5)

    def stress(x: Array, u: Array, grad: Array) -> Array:
        _check_dimension("elasticity", dimension, x)
        ratio = jnp.asarray(poisson_at(x))
        shear = jnp.asarray(young_at(x)) / (1 + ratio) / 2
        lame = 2 * shear * ratio / (1 - (2 - free_axes) * ratio)
        strain = (grad + grad.T) / 2
        return 2 * shear * strain + lame * jnp.trace(strain) * jnp.eye(dimension)

    return Equation(flux=stress, shape=(dimension,))


def navier_stokes(viscosity: Field, *, dimension: int = 2) -> Equation:
    """Incompressible flow of density 1, for u = (velocity, pressure).

    Fix the velocity with `Dirichlet(value, components=range(dimension))`. Its flux is ν∇u − pI, so
    `Flux(0)` is an outflow, and `-u.flux(name)[:dimension]` is the force on a boundary. With no
    outflow, the pressure has a mean of zero over the nodes. A body force b is `source=(*-b, 0)` in
    `solve`, and `source=(*b, 0)` in `evolve`.

    Args:
        viscosity: The kinematic viscosity ν: a number or a function of one point.
        dimension: The number of coordinates.

    Examples:
        >>> channel = rbfx.grid_nodes(rbfx.Box((0, 0), (2, 1)), (13, 7))
        >>> parabola = rbfx.Dirichlet(lambda x: (4 * x[1] * (1 - x[1]), 0), components=(0, 1))
        >>> conditions = {"xmax": rbfx.Flux(0.0), "*": parabola}
        >>> flow = rbfx.solve(rbfx.navier_stokes(0.1), 0.0, channel, conditions)
        >>> print(f"{flow([1.0, 0.5])[0]:.4f} {flow([0.0, 0.5])[2]:.4f}")
        1.0000 1.6000
    """
    viscosity_at = _material(viscosity, "viscosity", 0.0, np.inf)

    def flux(x: Array, u: Array, grad: Array) -> Array:
        _check_dimension("navier_stokes", dimension, x)
        pressure = u[-1]
        velocity_gradient = grad[:-1]
        momentum = jnp.asarray(viscosity_at(x)) * velocity_gradient - pressure * jnp.eye(dimension)
        return jnp.vstack([momentum, jnp.zeros(dimension)])

    def source(x: Array, u: Array, grad: Array) -> Array:
        _check_dimension("navier_stokes", dimension, x)
        velocity = u[:-1]
        velocity_gradient = grad[:-1]
        advection = (velocity_gradient * velocity).sum(axis=1)
        return -jnp.append(advection, jnp.trace(velocity_gradient))

    mass = [1] * as_count(dimension, "dimension") + [0]
    return Equation(flux, source, shape=(dimension + 1,), mass=mass)


def _check_dimension(name: str, dimension: int, x: Array) -> None:
    if len(x) != dimension:
        raise ValueError(
            f"`{name}` was made for {dimension} dimensions, and the nodes have {len(x)}. Give it "
            f"`dimension={len(x)}`."
        )
