"""The signals of a problem: those of its coefficients, its source and its natural conditions.

A constant and an array give none.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.diffusion import Diffusion
from ..._core.equation import Equation
from ..._geometry.mesh.mesh import Mesh
from ..._runtime.dependence import depends_on
from ..._runtime.types import Mask, Number, Values
from ..._runtime.user_functions import argument_count
from ..galerkin.linear_form import by_regions
from ..problem.conditions import Dirichlet, Flux, Robin
from ..problem.problem import Problem
from ..problem.sources import PointSource
from .signals import Function, Role, Signal, as_real, field_signals, make_signal


def _by_support(given: object, mesh: Mesh, name: str) -> list[tuple[Any, Mask]]:
    """An argument that may differ by region, with the cells in which each of its values holds."""
    by_name = dict(given) if isinstance(given, Mapping) else {"*": given}
    values, choice = by_regions(by_name, mesh, name)
    return [(value, choice == number) for number, value in enumerate(values)]


def _generic(shape: tuple[int, ...]) -> Float[np.ndarray, "..."]:
    """Numbers near 1 with no symmetry."""
    count = np.arange(1, 1 + np.prod(shape, dtype=int))
    return (1 + 0.618 * count**2 % 1).reshape(shape)


def _state_signals(
    name: str, function: Function, shape: tuple[int, ...], support: Mask, mesh: Mesh
) -> Iterator[Signal]:
    """Those of a flux or a source of (t, x, u, ∇u): its value at rest, and its slopes elsewhere.

    They are kept apart because they have different units, so one could hide another in a sum.
    """
    timed = argument_count(function) == 4
    u = _generic(shape)
    gradient = _generic((*shape, mesh.points.shape[1])) / 16

    direction = gradient  # A flux counts by its part along this.

    def at(t: Number, x: Values, u: Values, gradient: Number) -> Array:
        arguments = jnp.asarray(x), jnp.asarray(u), jnp.asarray(gradient)
        value = jnp.asarray(function(t, *arguments) if timed else function(*arguments), float)
        return (value.reshape(direction.shape) * direction).sum(-1) if name == "flux" else value

    def at_rest(t: Number, x: Values, normal: Values) -> Array:
        return at(t, x, 0 * u, 0 * gradient)

    def in_u(t: Number, x: Values, normal: Values) -> Array:
        return jax.jvp(lambda u: at(t, x, u, gradient), (u,), (u,))[1]

    def in_gradient(t: Number, x: Values, normal: Values) -> Array:
        return jax.jvp(lambda gradient: at(t, x, u, gradient), (gradient,), (gradient,))[1]

    def slopes(t: Number, x: Values, normal: Values) -> Array:
        return jnp.append(in_u(t, x, normal), in_gradient(t, x, normal))

    make = functools.partial(make_signal, name, support=support, mesh=mesh, takes_time=timed)
    try:
        reads_x = depends_on(at, 1, np.zeros(()), mesh.points[0], u, gradient)
    except Exception:
        return
    if reads_x:
        yield from make(Role.LOAD, at_rest)
        yield from make(Role.CONDUCTIVITY if name == "flux" else Role.COEFFICIENT, slopes)


def _times_u(mass: Callable[..., Any]) -> Function:
    """A mass of (x, u) as a source whose slope it is."""
    return lambda x, u, grad: mass(x, u) * u


def _operator_signals(problem: Problem, mesh: Mesh) -> Iterator[Signal]:
    everywhere = np.ones(len(mesh.cells), bool)
    for term in problem.operator.terms():
        differential = term.differential
        role = Role.CONDUCTIVITY if differential.order == 2 else Role.COEFFICIENT
        for factor in term.factors:
            yield from field_signals("coefficient", role, factor, everywhere, mesh)
        if isinstance(differential, Diffusion):
            for k, support in _by_support(differential.k, mesh, "k"):
                yield from field_signals("k", role, k, support, mesh)
        if isinstance(differential, Equation):
            for name, part in (("flux", differential.flux), ("source", differential.source)):
                for function, support in [] if part is None else _by_support(part, mesh, name):
                    yield from _state_signals(name, function, problem.shape, support, mesh)
            for mass, support in _by_support(differential.mass, mesh, "mass"):
                if callable(mass):
                    yield from _state_signals("mass", _times_u(mass), problem.shape, support, mesh)
    reaction = problem.reaction
    if reaction is not None:
        yield from _state_signals(
            "reaction", lambda t, x, u, grad: reaction(t, x, u), (), everywhere, mesh
        )


def _flux_signals(
    flux: Function, shape: tuple[int, ...], support: Mask, mesh: Mesh
) -> Iterator[Signal]:
    """Those of a `Flux`: its value at u = 0, and its change from there."""
    timed = argument_count(flux) == 4

    def at(u: Number, t: Number, x: Values, normal: Values) -> Values:
        return as_real(flux(t, x, normal, u) if timed else flux(x, normal, u))

    at_rest = functools.partial(at, np.zeros(shape)[()])

    def change(t: Number, x: Values, normal: Values) -> Number:
        before = 1.0 * at_rest(t, x, normal)
        difference = at(_generic(shape)[()], t, x, normal) - before
        return difference * (abs(difference) > 1e-12 * abs(before))  # Less is only rounding.

    for role, function in ((Role.LOAD, at_rest), (Role.COEFFICIENT, change)):
        options = {"takes_time": timed, "on_facets": True}
        yield from make_signal("Flux", role, function, support, mesh, **options)


def _boundary_signals(problem: Problem, mesh: Mesh) -> Iterator[Signal]:
    """Each function of a natural condition once, on all the facets where it holds."""
    listed: list[tuple[str, str, Any]] = [
        ("Flux", boundary, flux.function)
        for boundary, flux in problem.conditions.flux_functions.items()
    ]
    for assignment in problem.conditions.assignments:
        for condition, locations in assignment.conditions:
            boundary = locations.name
            if isinstance(condition, Robin):
                listed += [("alpha", boundary, condition.alpha), ("beta", boundary, condition.beta)]
            if not isinstance(condition, Dirichlet):
                listed.append(
                    ("Flux" if isinstance(condition, Flux) else "value", boundary, condition.value)
                )

    supports: dict[tuple[str, int], Mask] = {}
    functions: dict[int, Any] = {
        id(function): function for _, _, function in listed if callable(function)
    }
    for name, boundary, function in listed:
        if callable(function) and boundary in mesh.walls:
            support = supports.setdefault((name, id(function)), np.zeros(len(mesh.facets), bool))
            support[mesh.walls[boundary]] = True
    for (name, identity), support in supports.items():
        function = functions[identity]
        role = Role.LOAD if name == "value" else Role.COEFFICIENT
        if name == "Flux":
            yield from _flux_signals(function, problem.shape, support, mesh)
        else:
            yield from field_signals(name, role, function, support, mesh, on_facets=True)


def problem_signals(problem: Problem, mesh: Mesh) -> list[Signal]:
    """Those of the operator, the source and the natural conditions."""
    signals = list(_operator_signals(problem, mesh))
    source = problem.source
    everywhere = np.ones(len(mesh.cells), bool)
    for data in source.distributed if isinstance(source, PointSource) else [source]:
        signals += field_signals("source", Role.LOAD, data, everywhere, mesh)
    if problem.nodes.dimension > 1:
        signals += _boundary_signals(problem, mesh)
    return signals
