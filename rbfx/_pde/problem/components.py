"""Data and conditions for several fields, taken apart into those of each *component*."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._core.equation import is_pointwise, mass_of, shape_of
from ..._core.operators import AbstractOperator
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import Data, Field
from ..._runtime.dependence import jacobian_dependence
from ..._runtime.tracing import known, namespace
from ..._runtime.types import Mask
from ..._runtime.user_functions import NOT_JAX, argument_count
from ..collocation.space import Roles
from .conditions import (
    AbstractCondition,
    Assignment,
    Conditions,
    Dirichlet,
    Flux,
    Neumann,
    Robin,
    assign,
)
from .fields import as_field


def component(data: Field, places: dict[tuple[int, ...], int], name: str) -> Field:
    """One component of a field, as a field of its own.

    `places` has the shapes that a value at one point may have, each with the component's place in
    it. A constant number stands for all components.
    """
    wanted = " or ".join(map(str, places))

    def picked(value: Data) -> Data:
        array = namespace(value).asarray(value)
        if array.shape not in places:
            raise ValueError(
                f"The function for `{name}` returns shape {array.shape} at one point, and must "
                f"return shape {wanted}: one number for each component."
            )
        return array.reshape(-1)[places[array.shape]]

    if callable(function := as_field(data, name)):
        forms = {1: lambda x: picked(function(x)), 2: lambda t, x: picked(function(t, x))}
        count = argument_count(function)
        return (lambda *x: picked(function(*x))) if count is None else forms.get(count, function)
    if function.shape in places or function.ndim == 0:
        return function.reshape(-1)[places.get(function.shape, 0)]
    if function.shape[1:] in places:
        return function.reshape(len(function), -1)[:, places[function.shape[1:]]]
    raise ValueError(
        f"`{name}` has shape {function.shape}. Give one number, an array of shape {wanted}, such "
        "an array for each node, or a function. To fix only some components, name them, as in "
        "rbfx.Dirichlet((1, 0), components=(0, 1))."
    )


def each_component(data: Field, shape: tuple[int, ...], name: str) -> list[Field]:
    """All the components of a field."""
    return [component(data, {shape: k}, name) for k in range(math.prod(shape))] if shape else [data]


def _is_nonlinear(function: Callable[..., Data], dimension: int) -> bool:
    """Whether the slope in u of a `Flux` may change with u or in time."""
    if (count := argument_count(function) or 3) not in (3, 4):
        return False
    example = np.zeros(()), np.zeros(dimension), np.zeros(dimension), np.zeros(())
    try:
        return any(
            jacobian_dependence(lambda *x: jnp.asarray(function(*x[-count:]), float), *example)
        )
    except (*NOT_JAX, TypeError):  # `robin_factors` probes such a function, and says what is wrong.
        return False


def _own(condition: Any, index: int, shape: tuple[int, ...], name: str) -> Any:
    """What a condition says of one component, which may be nothing."""
    width, places = math.prod(shape), {shape: index}
    if isinstance(condition, Dirichlet) and condition.components is not None:
        if not all(-width <= k < width for k in condition.components):
            raise ValueError(
                f"The condition on {name!r} fixes components {condition.components}, and u has "
                f"{width}. They count from 0."
            )
        if index not in (listed := [k % width for k in condition.components]):
            return None
        places |= {(len(listed),): listed.index(index)} | ({(): 0} if len(listed) == 1 else {})
    if not shape or not isinstance(condition, AbstractCondition):
        return condition
    value = component(condition.value, places, f"value on {name}")
    if isinstance(condition, Robin):
        alpha = component(condition.alpha, places | {(): 0}, f"alpha on {name}")
        return Robin(alpha, component(condition.beta, places | {(): 0}, f"beta on {name}"), value)
    return next(kind for kind in (Dirichlet, Neumann, Flux) if isinstance(condition, kind))(value)


class Split(NamedTuple):
    """A problem's conditions.

    Attributes:
        assignments: Those of each component.
        laws: By boundary, the function of a `Flux` that is integrated with the equation, and the
            components that it holds for. `assignments` has no flux in its place.
    """

    assignments: tuple[Assignment, ...]
    laws: dict[str, tuple[Callable[..., Data], Mask]]

    @property
    def roles(self) -> Roles:
        """Where any component is fixed."""
        first, *others = (assignment.roles for assignment in self.assignments)
        for other in others:
            fixed, pinned = np.union1d(first.fixed, other.fixed), first.pinned | other.pinned
            first = first._replace(fixed=fixed, pinned=pinned)
        loose = ~np.isin(first.parents, first.fixed)
        return first._replace(parents=first.parents[loose], normals=first.normals[loose])


def split_conditions(nodes: Nodes, conditions: Conditions, operator: AbstractOperator) -> Split:
    """Settle each component's conditions. For a pointwise operator, every function is a law."""
    shape, pointwise, laws = shape_of(operator), is_pointwise(operator), {}
    width = math.prod(shape)
    fluid = not known(mass_of(operator), 1.0)[nodes.dimension :].all()

    def chosen(name: str, given: Any, index: int) -> Any:
        listed = list(given) if isinstance(given, list | tuple) and given else [given]
        for condition in sorted(listed, key=lambda x: not isinstance(x, Dirichlet)):
            function = condition.value if isinstance(condition, Flux) else None
            if callable(function) and (pointwise or _is_nonlinear(function, nodes.dimension)):
                laws.setdefault(name, (function, np.zeros(width, bool)))[1][index] = True
                break
            if (own := _own(condition, index, shape, name)) is not None or condition is None:
                return own
        return Flux(0.0)

    def of_component(index: int) -> Any:
        if not isinstance(conditions, Mapping):
            return chosen("*", conditions, index)
        return {name: chosen(name, given, index) for name, given in conditions.items()}

    axes = [k if fluid and k < nodes.dimension else None for k in range(width)]
    assignments = tuple(assign(nodes, of_component(k), axis) for k, axis in enumerate(axes))
    named = conditions if isinstance(conditions, Mapping) else {}
    keys = {name: name if name in named else "*" for name in nodes.boundaries}
    return Split(assignments, {name: laws[key] for name, key in keys.items() if key in laws})
