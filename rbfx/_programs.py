"""Programs that hold users' functions: compiling them, and reading what depends on what."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from ._tracing import Skeleton, take_apart


# Each of the user's functions makes a new program. `jit` itself would keep thousands of them.
@functools.lru_cache(maxsize=8)
def _program(call: Skeleton, places: tuple[int, ...]) -> Callable[[list], Any]:
    def run(arrays: list) -> Any:
        function, *arguments = call.filled([arrays[k] for k in places])
        return function(*arguments)

    return jax.jit(run)


def compiled(function: Callable[..., Any], *arguments: object) -> Any:
    """`function(*arguments)` under `jit`. An array that occurs several times is passed once."""
    call, arrays = take_apart((function, *arguments))
    distinct = {id(array): array for array in arrays}
    place = {key: number for number, key in enumerate(distinct)}
    return _program(call, tuple(place[id(array)] for array in arrays))([*distinct.values()])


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


def slope_varies(function: Callable[..., Any], *arguments: object) -> tuple[bool, bool]:
    """Whether the Jacobian in the last argument may change with the first, and with the last.

    This reads the program, not its values, so it cannot miss a dependence.
    """
    jaxpr = jax.make_jaxpr(jax.jacfwd(function, len(arguments) - 1))(*arguments).jaxpr
    places = range(len(jaxpr.invars))
    first, last = (any(_reached(jaxpr, [k == end for k in places])) for end in (0, places[-1]))
    return first, last
