"""A user's function as a pytree, so that gradients reach its data and its program is reused.

In a sweep, the user makes a new closure for each call. Tracing it separates the arrays that it
closes over from its operations, and the same operations need no second compilation.

Two traces count as the same only if that is certain. Their operations must match one by one, with
equal constants and with parameters that JAX itself takes for equal. Whatever `_describe` cannot
account for makes them differ, which costs a compilation and never a wrong result.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import PyTree

from .cache import fingerprint
from .tracing import detached, is_traced


class _Opaque(Exception):
    """A program reads a value that is neither an input, a result of its own, nor a known number."""


def _describe(program: Any, inputs: Sequence[Any]) -> Hashable:
    """A value that two programs share only if they compute the same from their inputs."""
    numbers: dict[int, int] = {}

    def define(variables: Sequence[Any]) -> Hashable:
        for variable in variables:
            numbers.setdefault(id(variable), len(numbers))
        return tuple((variable.aval, numbers[id(variable)]) for variable in variables)

    def read(operand: Any) -> Hashable:
        if id(operand) in numbers:
            return numbers[id(operand)]
        if isinstance(operand, Literal):
            try:
                return operand.aval, fingerprint(np.asarray(operand.val))
            except TypeError:  # It is traced, or is a random key.
                pass
        raise _Opaque

    lines = [define(inputs)]
    for operation in program.eqns:
        parameters = _describe_parameter(tuple(operation.params.items()))
        operands = tuple(map(read, operation.invars))
        lines.append((operation.primitive, parameters, operands, define(operation.outvars)))
    lines.append(tuple(map(read, program.outvars)))
    return tuple(lines)


def _describe_parameter(parameter: Any) -> Hashable:
    if type(parameter) is tuple:
        return tuple(map(_describe_parameter, parameter))
    if isinstance(parameter, Jaxpr | ClosedJaxpr):
        # The body of an inner `jit`, loop or branch. Arrays that it closes over are not among its
        # inputs, so with any of those it is equal only to itself.
        body = getattr(parameter, "jaxpr", parameter)
        try:
            return _describe(body, body.invars)
        except _Opaque:
            return id(parameter)
    try:
        return type(parameter), hash(parameter), parameter
    except TypeError:
        return object()


@dataclasses.dataclass(frozen=True)
class _Operations:
    """A trace, compared by its description. `jaxpr` is kept so that no `id` in that is reused.

    Neither is printed: JAX takes the text of each function that it traces, and theirs is slow.
    """

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    description: Hashable = dataclasses.field(repr=False)
    results: Any


class Recording(eqx.Module):
    """A function of arrays, traced on an example of its arguments.

    Attributes:
        arrays: Those that the function closes over.
    """

    arrays: list
    operations: _Operations = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *example: PyTree) -> None:
        # The new lambda defeats the cache of traces, since the function's data may have changed.
        trace, results = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*example)
        jaxpr = trace.jaxpr
        try:
            description = _describe(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
        except _Opaque:
            description = object()
        self.arrays = list(trace.consts)
        self.operations = _Operations(jaxpr, description, jax.tree.structure(results))

    def __call__(self, *arguments: PyTree) -> Any:
        results = eval_jaxpr(self.operations.jaxpr, self.arrays, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.operations.results, results)

    def with_stand_ins(self, size: float = 1.0) -> "Recording":
        """The same on concrete arrays, for a plan that looks for the function's jumps and peaks.

        What only `grad` traces has its value. What `jit` or `vmap` traces is taken to be about
        `size`, and unlike the rest, so a jump between two such values shows if its place is known.
        """
        arrays = []
        for number, array in enumerate(detached(self.arrays)):
            if is_traced(array):
                count = number + np.arange(array.size).reshape(array.shape)
                array = np.asarray(size * (1 + (0.618 * (count + 1)) % 1), array.dtype)
            arrays.append(array)
        return eqx.tree_at(lambda recording: recording.arrays, self, arrays)
