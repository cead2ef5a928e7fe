"""Data and conditions for several fields, taken apart into those of each component."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._core.equation import is_pointwise, mass_of, shape_of
from ..._core.operators import AbstractOperator
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import Data, Field, as_array, as_real
from ..._runtime.dependence import jacobian_dependence
from ..._runtime.tracing import known, namespace
from ..._runtime.types import Values
from ..._runtime.user_functions import NOT_JAX, argument_count
from .assignment import Assignment, BoundaryRoles, assign
from .conditions import AbstractCondition, Conditions, CoupledRobin, Dirichlet, Flux, Neumann, Robin
from .fields import as_field

_Positions: TypeAlias = dict[tuple[int, ...], int]
"""The shapes that a value at one point may have, each with one component's position in it."""


def _component_of_function(
    function: Callable[..., Data], positions: _Positions, name: str
) -> Callable[..., Data]:
    def pick(value: Data) -> Data:
        array = namespace(value).asarray(value)
        if array.shape not in positions:
            raise ValueError(
                f"The function for `{name}` returns shape {array.shape} at one point, and must "
                f"return shape {' or '.join(map(str, positions))}: one number for each component."
            )
        return array.reshape(-1)[positions[array.shape]]

    # The number of arguments says whether it takes the time, so that must be kept.
    match argument_count(function):
        case 1:
            return lambda x: pick(function(x))
        case 2:
            return lambda t, x: pick(function(t, x))
        case None:
            return lambda *arguments: pick(function(*arguments))
    return function  # Reading it will say what is wrong.


def _component(data: Field, positions: _Positions, name: str) -> Field:
    """One component of some data. A single number stands for all components."""
    data = as_field(data, name)
    if callable(data):
        return _component_of_function(data, positions, name)
    if data.shape in positions or data.ndim == 0:
        return data.reshape(-1)[positions.get(data.shape, 0)]
    if data.shape[1:] in positions:
        return data.reshape(len(data), -1)[:, positions[data.shape[1:]]]
    raise ValueError(
        f"`{name}` has shape {data.shape}. Give one number, an array of shape "
        f"{' or '.join(map(str, positions))}, such an array for each node, or a function. To fix "
        "only some components, name them, as in rbfx.Dirichlet((1, 0), components=(0, 1))."
    )


def each_component(data: Field, shape: tuple[int, ...], name: str) -> list[Field]:
    """All the components of data whose value at one point has this shape."""
    if shape == ():
        return [data]
    return [_component(data, {shape: index}, name) for index in range(math.prod(shape))]


def _listed_components(condition: Dirichlet, count: int, name: str) -> list[int]:
    assert condition.components is not None
    if not all(-count <= index < count for index in condition.components):
        raise ValueError(
            f"The condition on {name!r} fixes components {condition.components}, and u has "
            f"{count}. They count from 0."
        )
    return [index % count for index in condition.components]


def _for_component(
    condition: AbstractCondition, index: int, shape: tuple[int, ...], name: str
) -> AbstractCondition | None:
    """What a condition says of one component, which may be nothing."""
    positions = {shape: index}
    if isinstance(condition, Dirichlet) and condition.components is not None:
        listed = _listed_components(condition, math.prod(shape), name)
        if index not in listed:
            return None
        positions[(len(listed),)] = listed.index(index)
        if len(listed) == 1:
            positions[()] = 0
    if shape == ():
        return condition
    value = _component(condition.value, positions, f"value on {name}")
    if isinstance(condition, Robin):
        positions[()] = 0
        alpha = _component(condition.alpha, positions, f"alpha on {name}")
        beta = _component(condition.beta, positions, f"beta on {name}")
        if isinstance(condition, CoupledRobin):
            return CoupledRobin(alpha, beta, value, _component(condition.coupling, positions, name))
        return Robin(alpha, beta, value)
    if isinstance(condition, Dirichlet):
        return Dirichlet(value)
    return Neumann(value) if isinstance(condition, Neumann) else Flux(value)


def _has_varying_slope(function: Callable[..., Data], dimension: int) -> bool:
    """Whether the slope in u of the function of a `Flux` may change with u or in time."""
    count = argument_count(function)
    if count not in (3, 4, None):
        return False

    def flux(t: Array, x: Array, normal: Array, u: Array) -> Array:
        value = function(t, x, normal, u) if count == 4 else function(x, normal, u)
        return jnp.asarray(as_array(value, "Flux"))

    number = np.zeros(())
    vector = np.zeros(dimension)
    try:
        return any(jacobian_dependence(flux, number, vector, vector, number))
    except (*NOT_JAX, TypeError):  # `robin_factors` probes such a function, and says what is wrong.
        return False


class NonlinearFlux(NamedTuple):
    """The function of a `Flux` that is evaluated at u, and the components for which it holds."""

    function: Callable[..., Data]
    components: Bool[np.ndarray, " components"]


class BoundaryConditions(NamedTuple):
    """All of a problem's conditions.

    Attributes:
        assignments: Those of each component.
        flux_functions: By boundary. Where one holds, `assignments` has a `Flux` of 0.
    """

    assignments: tuple[Assignment, ...]
    flux_functions: dict[str, NonlinearFlux]

    @property
    def roles(self) -> BoundaryRoles:
        """The roles in which a node is Dirichlet if it is so for any component."""
        each = [assignment.roles for assignment in self.assignments]
        if len(each) == 1:
            return each[0]
        dirichlet = np.unique(np.concatenate([roles.dirichlet for roles in each]))
        stays_natural = ~np.isin(each[0].natural, dirichlet)
        return BoundaryRoles(
            dirichlet=dirichlet,
            natural=each[0].natural[stays_natural],
            normals=each[0].normals[stays_natural],
            asks_for_dirichlet=np.asarray(np.any([r.asks_for_dirichlet for r in each], axis=0)),
        )


class _OnBoundary(NamedTuple):
    """Each component's condition on one boundary. What is no condition is left for `assign`."""

    by_component: list[object]
    flux: NonlinearFlux | None


def _split_on_boundary(
    name: str, given: object, operator: AbstractOperator, dimension: int
) -> _OnBoundary:
    """Each component takes the first Dirichlet condition that names it, or else the first other."""
    shape = shape_of(operator)
    count = math.prod(shape)
    listed = list(given) if isinstance(given, list | tuple) and given else [given]
    by_component: dict[int, object] = {}
    flux = None
    for condition in sorted(listed, key=lambda condition: not isinstance(condition, Dirichlet)):
        remaining = [index for index in range(count) if index not in by_component]
        if not remaining:
            break
        if not isinstance(condition, AbstractCondition):
            return _OnBoundary([condition] * count, None)
        value = condition.value
        if (
            isinstance(condition, Flux)
            and callable(value)
            and (is_pointwise(operator) or _has_varying_slope(value, dimension))
        ):
            flux = NonlinearFlux(value, np.isin(np.arange(count), remaining))
            break
        for index in remaining:
            own = _for_component(condition, index, shape, name)
            if own is not None:
                by_component[index] = own
    return _OnBoundary([by_component.get(index, Flux(0.0)) for index in range(count)], flux)


def split_conditions(
    nodes: Nodes, points: Values, conditions: Conditions, operator: AbstractOperator
) -> BoundaryConditions:
    """Settle each component's conditions. They are read at `points`, where the nodes now are."""
    dimension = nodes.dimension
    given = conditions if isinstance(conditions, Mapping) else {"*": conditions}
    split = {key: _split_on_boundary(key, given[key], operator, dimension) for key in given}
    # The first components of a fluid are its velocity, and a later one is a constraint.
    mass = known(mass_of(operator, as_real(nodes.points, "nodes")), 1.0)
    is_fluid = not mass[dimension:].all()

    assignments = []
    for index in range(math.prod(shape_of(operator))):
        own = {key: on_boundary.by_component[index] for key, on_boundary in split.items()}
        axis = index if is_fluid and index < dimension else None
        assignments.append(assign(nodes, points, own if given is conditions else own["*"], axis))

    flux_functions = {}
    for name in nodes.boundaries:
        flux = split[name if name in split else "*"].flux
        if flux is not None:
            flux_functions[name] = flux
    return BoundaryConditions(tuple(assignments), flux_functions)
