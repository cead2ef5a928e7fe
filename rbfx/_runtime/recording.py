"""Programs that hold users' functions: compiling them, and reading what depends on what."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .cache import fingerprint
from .compiling import compiler_options
from .tracing import Skeleton, is_traced, take_apart

# Unoptimised code loses about as much time on this many entries as optimising it would take.
_LITTLE = 10**8


def _described(part: Any) -> Hashable:
    """Something that is equal for parts of programs only if they do the same."""
    if isinstance(part, Jaxpr):
        names: dict[int, int] = {}

        def named(variables: Any) -> Hashable:
            return tuple(
                (v.aval, fingerprint(np.asarray(v.val)))
                if isinstance(v, Literal) and not is_traced(v.val)
                else (v.aval, names.setdefault(id(v), len(names)), isinstance(v, Literal) and id(v))
                for v in variables
            )

        inputs = named(part.constvars), named(part.invars)
        steps = [
            (s.primitive, _described(s.params), named(s.invars + s.outvars)) for s in part.eqns
        ]
        return inputs, tuple(steps), named(part.outvars)
    if isinstance(part, ClosedJaxpr):
        return _described(part.jaxpr), tuple(map(id, part.consts))
    if type(part) in (dict, list, tuple):
        return tuple(map(_described, part.items() if isinstance(part, dict) else part))
    try:
        return hash(part), part
    except TypeError:
        return id(part)


@dataclasses.dataclass(frozen=True)
class _Steps:
    jaxpr: Any = dataclasses.field(compare=False)
    description: Hashable
    results: Any


class Recording(eqx.Module):
    """A function of arrays, traced on an example.

    The arrays that it closes over become leaves, which gradients reach. Two recordings of the same
    steps are one program to `compiled`, though their functions were made anew.
    """

    arrays: list
    steps: _Steps = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *example: object) -> None:
        closed, results = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*example)
        self.arrays = list(closed.consts)
        self.steps = _Steps(closed.jaxpr, _described(closed.jaxpr), jax.tree.structure(results))

    def __call__(self, *arguments: object) -> Any:
        found = eval_jaxpr(self.steps.jaxpr, self.arrays, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.steps.results, found)


# Each of the user's functions makes a new program. `jit` itself would keep thousands of them.
@functools.lru_cache(maxsize=16)
def _program(
    call: Skeleton, places: tuple[int, ...], small: bool, outermost: bool
) -> Callable[[list], Any]:
    def run(arrays: list) -> Any:
        function, *arguments = call.filled([arrays[k] for k in places])
        return function(*arguments)

    return jax.jit(run, compiler_options=compiler_options(small) if outermost else None)


def compiled(function: Callable[..., Any], *arguments: object, passes: int = 30) -> Any:
    """`function(*arguments)` under `jit`. An array that occurs several times is passed once.

    It is compiled cheaply if about this many `passes` over its arrays are little work.
    """
    call, arrays = take_apart((function, *arguments))
    distinct = {id(array): array for array in arrays}
    place = {key: number for number, key in enumerate(distinct)}
    small = passes * sum(map(np.size, distinct.values())) < _LITTLE
    # Only an outermost program takes options. Within `jit`, even a new array is traced.
    outermost = not is_traced(arrays, jax.lax.iota(int, 1))
    places = tuple(place[id(array)] for array in arrays)
    return _program(call, places, small, outermost)([*distinct.values()])


def in_one_piece(function: Callable[..., Any], *arguments: object) -> Any:
    """`compiled` if anything is traced, so that `grad` alone does not compile each operation."""
    return compiled(function, *arguments) if is_traced(arguments) else function(*arguments)


def _reached(jaxpr: Any, marks: list[bool]) -> list[bool]:
    """Which results are computed from the marked inputs."""
    marked = {id(var) for var, mark in zip(jaxpr.invars, marks, strict=True) if mark}
    for step in jaxpr.eqns:
        given = [id(var) in marked for var in step.invars]
        found = [any(given)] * len(step.outvars)
        if step.primitive.name in ("jit", "pjit"):
            inner = step.params["jaxpr"]
            found = _reached(getattr(inner, "jaxpr", inner), given)
        marked |= {id(var) for var, mark in zip(step.outvars, found, strict=True) if mark}
    return [id(var) in marked for var in jaxpr.outvars]


def reads(function: Callable[..., Any], place: int, *arguments: object) -> bool:
    """Whether a function of arrays computes anything from the one in this place."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return any(_reached(jaxpr, [var is jaxpr.invars[place] for var in jaxpr.invars]))


def slope_varies(function: Callable[..., Any], *arguments: object) -> tuple[bool, bool]:
    """Whether the Jacobian in the last argument may change with the first, and with the last.

    This reads the program, not its values, so it cannot miss a dependence.
    """
    jaxpr = jax.make_jaxpr(jax.jacfwd(function, len(arguments) - 1))(*arguments).jaxpr
    places = range(len(jaxpr.invars))
    first, last = (any(_reached(jaxpr, [k == end for k in places])) for end in (0, places[-1]))
    return first, last
