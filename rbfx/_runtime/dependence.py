"""Which arguments a function's result depends on, read from its program and not from its values.

An operation is taken to pass each of its inputs to each of its results. So a dependence may be
reported that is not real, but none is missed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from .recording import Recording


def _dependent_results(jaxpr: Any, dependent_inputs: list[bool]) -> list[bool]:
    pairs = zip(jaxpr.invars, dependent_inputs, strict=True)
    dependent = {id(variable) for variable, is_dependent in pairs if is_dependent}
    for operation in jaxpr.eqns:
        inputs = [id(variable) in dependent for variable in operation.invars]
        if operation.primitive.name == "jit":  # Most of jax.numpy is, so look inside.
            results = _dependent_results(operation.params["jaxpr"].jaxpr, inputs)
        else:
            results = [any(inputs)] * len(operation.outvars)
        pairs = zip(operation.outvars, results, strict=True)
        dependent |= {id(variable) for variable, is_dependent in pairs if is_dependent}
    return [id(variable) in dependent for variable in jaxpr.outvars]


def _depends_on_input(jaxpr: Any, position: int) -> bool:
    wanted = jaxpr.invars[position]
    return any(_dependent_results(jaxpr, [variable is wanted for variable in jaxpr.invars]))


def depends_on(function: Callable[..., Any], position: int, *example: PyTree) -> bool:
    """Whether a function of arrays computes anything from its argument in this position."""
    return _depends_on_input(jax.make_jaxpr(function)(*example).jaxpr, position)


class JacobianDependence(NamedTuple):
    """Whether ∂f/∂u of a function f(t, x, ..., u) may change with t, with u, and with x."""

    unsteady: bool
    nonlinear: bool
    varies: bool


def jacobian_dependence(function: Callable[..., Any], *example: PyTree) -> JacobianDependence:
    """For a function whose first argument is the time and whose last is the unknown."""
    jacobian = jax.jacfwd(function, len(example) - 1)
    jaxpr = jax.make_jaxpr(jacobian)(*example).jaxpr
    return JacobianDependence(
        unsteady=_depends_on_input(jaxpr, 0),
        nonlinear=_depends_on_input(jaxpr, -1),
        varies=_depends_on_input(jaxpr, 1),
    )


def reads(recording: Recording, leaf: int) -> bool:
    """Whether a recorded function computes anything from this one of its arguments' arrays."""
    return _depends_on_input(recording.operations.jaxpr, leaf)
