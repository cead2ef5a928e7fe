"""A solution and its gradient at any point, from the polynomial of the cell that holds it."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._core.operators import AbstractDifferential, AbstractOperator, Derivative, Identity, combine
from ..._runtime.host import on_host
from ..._runtime.tracing import is_traced, namespace
from ..._runtime.types import Mask, Points, Values
from .lagrange import shape_functions
from .locate import FAR, basis_at, locate
from .space import GalerkinSpace


def _still_outside(
    contains: Callable[[Points], Mask],
    points: Float[np.ndarray, "*points dimension"],
    outside: Bool[np.ndarray, "*points"],
) -> Bool[np.ndarray, "*points"]:
    result = np.array(outside)
    with np.errstate(over="ignore", invalid="ignore"):
        result[outside] = ~np.asarray(contains(points[outside].clip(-FAR, FAR)))
    return result


def outside_domain(
    space: GalerkinSpace,
    points: Float[Values, "points dimension"],
    outside: Bool[Values, " points"],
) -> Bool[Values, " points"]:
    """Those outside the mesh that are not in the domain either, which it only approximates."""
    contains = space.nodes.contains
    if contains is None or not (is_traced(outside) or outside.any()):
        return outside
    result_type = jax.ShapeDtypeStruct(outside.shape, np.bool_)
    return on_host(
        _still_outside, result_type, contains, points, outside, vmap_method="expand_dims"
    )


def element_evaluator(
    space: GalerkinSpace, operator: AbstractOperator, values: Float[Values, "... dofs"]
) -> Callable[[Values], Float[Values, "... points"]]:
    """The function from points to an operator of first order, applied to the solution there."""
    locator = space.locator
    prolongation = space.prolongation

    @functools.cache
    def fields() -> Values:
        return prolongation.apply(values)

    def evaluate(points: Float[Values, "points dimension"]) -> Float[Values, "... points"]:
        if (
            isinstance(operator, Identity)
            and values.ndim == 2
            and not is_traced(points, values, space)
        ):
            cell, reference, outside = locate(locator, points)
            shapes = shape_functions(reference, space.elements.degree).values
            result = np.einsum("cps,ps->cp", fields()[:, space.elements.connectivity[cell]], shapes)
            return np.where(outside_domain(space, points, outside), np.nan, result)
        basis = basis_at(locator, points)
        unit_weights: dict[AbstractDifferential, Values] = {}
        unit_weights[Identity()] = basis.values
        for axis in range(points.shape[1]):
            unit_weights[Derivative(axis)] = basis.gradients[:, axis]
        outside = outside_domain(space, points, basis.outside)
        # The operator's coefficients need not be defined outside.
        within = namespace(points, outside, space).where(outside[:, None], space.points[0], points)
        weights = combine(operator, unit_weights, within)
        result = (weights * prolongation.apply(values, basis.connectivity)).sum(axis=-1)
        return namespace(result).where(outside, np.nan, result)

    return evaluate


def _over_batches(
    evaluate: Callable[[Values], Values], points: Float[np.ndarray, "... points dimension"]
) -> Float[np.ndarray, "..."]:
    """The leading axes of `vmap` lead the result too."""
    found = np.asarray(evaluate(points.reshape(-1, points.shape[-1])))
    found = found.reshape(*found.shape[:-1], -1, points.shape[-2])
    found = np.moveaxis(found, -2, 0)
    return found.reshape(*points.shape[:-2], *found.shape[1:])


def read_on_host(
    space: GalerkinSpace, operator: AbstractOperator, values: Float[np.ndarray, "... dofs"]
) -> Callable[[Values], Float[Values, "... points"]]:
    """Like `element_evaluator`, for concrete values at traced points.

    To a program it is one call, so it holds none of the mesh and is quick to compile. Only a
    derivative in the points needs the traced formula.
    """
    evaluate = element_evaluator(space, operator, values)
    in_batches = functools.partial(_over_batches, evaluate)

    @jax.custom_jvp
    def read(points: Values) -> Values:
        result = jax.ShapeDtypeStruct((*values.shape[:-1], len(points)), values.dtype)
        return on_host(in_batches, result, points, vmap_method="expand_dims")

    @read.defjvp
    def derivative(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
        return jax.jvp(evaluate, primals, tangents)

    return read
