"""Compiling a function with an effort that suits its work.

LLVM can take longer to optimise a program than the program then saves. The caller states the
effort from the size of its input, so that a result never depends on what was compiled before.
"""

import contextlib
import contextvars
import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .tracing import Skeleton, eagerly, is_traced, take_apart

SMALL = 1024
"""Up to this many points or queries, optimising a program takes longer than it saves."""

# Unoptimised code loses about as much time on this many array entries as optimising it takes.
_LITTLE_WORK = 10**8

_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# XLA keeps to 256 bits unless told, even where the processor has more.
_OPTIMISED = {
    "xla_backend_optimization_level": 3,
    "xla_cpu_use_fusion_emitters": True,
    "xla_cpu_prefer_vector_width": 512,
}
_ONE_CORE = {
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# The sums of one query are too short to be worth splitting.
_ONE_QUERY = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


class Effort(enum.Enum):
    """What a program is for, with the options of XLA that suit it.

    A *problem* is a whole computation, such as all the steps of `evolve`. A *chunk* keeps to one
    core, because chunks run side by side. A *long formula* is a chunk that XLA's older code
    generator compiles in half the time. A *query* is one point, perhaps in a long loop.
    """

    SMALL_PROBLEM = _UNOPTIMISED
    LARGE_PROBLEM = _OPTIMISED
    SMALL_CHUNK = _UNOPTIMISED | _ONE_CORE
    LARGE_CHUNK = _OPTIMISED | _ONE_CORE
    LONG_FORMULA = _OPTIMISED | _ONE_CORE | {"xla_cpu_use_fusion_emitters": False}
    QUERY = _UNOPTIMISED | _ONE_CORE | _ONE_QUERY


def effort_for(*data: PyTree, passes: int = 30) -> Effort:
    """The effort for a problem that makes about this many passes over its data."""
    arrays = {id(leaf): leaf for leaf in take_apart(data)[1] if leaf is not None}
    work = passes * sum(np.size(array) for array in arrays.values())
    return Effort.SMALL_PROBLEM if work < _LITTLE_WORK else Effort.LARGE_PROBLEM


@functools.cache
def _exists(option: str, value: object) -> bool:
    """Whether this XLA takes the option. They come and go between releases."""
    try:
        with eagerly():
            jax.jit(lambda x: x, compiler_options={option: value}).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(effort: Effort) -> dict[str, Any]:
    """Those of the effort's options that apply here. All of them concern a CPU."""
    if jax.default_backend() != "cpu":
        return {}
    return {option: value for option, value in effort.value.items() if _exists(option, value)}


def _jit(call: Skeleton, slots: tuple[int, ...], effort: Effort | None) -> Callable[..., Any]:
    def run(distinct: list, arguments: tuple[PyTree, ...]) -> PyTree:
        function, *bound = call.filled([distinct[slot] for slot in slots])
        return function(*bound, *arguments)

    return jax.jit(run, compiler_options=None if effort is None else compiler_options(effort))


# `jit` itself keeps thousands of programs. A problem's is large, and each new function of a user's
# makes another, so few are kept. Those of chunks and queries are small, and recur.
_PROBLEMS = functools.lru_cache(maxsize=16)(_jit)
_PARTS = functools.lru_cache(maxsize=256)(_jit)


def compiled(function: Callable[..., Any], *bound: object, effort: Effort) -> Callable[..., Any]:
    """`functools.partial(function, *bound)` under `jit`, for further arguments that are arrays.

    The function and the bound arguments may be any pytrees. Their arrays are the program's data,
    and the rest identifies it, so a new closure compiles again. Concrete data give concrete
    results, even inside an enclosing `jit`.
    """
    call, arrays = take_apart((function, *bound))
    by_identity = {id(array): array for array in arrays}  # One that recurs is passed once.
    slot_of = {identity: slot for slot, identity in enumerate(by_identity)}
    slots = tuple(slot_of[id(array)] for array in arrays)
    distinct = list(by_identity.values())
    programs = _PROBLEMS if effort in (Effort.SMALL_PROBLEM, Effort.LARGE_PROBLEM) else _PARTS
    outermost = None if is_traced(distinct) else programs(call, slots, effort)

    def run(*arguments: PyTree) -> Any:
        if outermost is None or is_traced(arguments):
            # JAX takes options only for a program that no other encloses.
            return programs(call, slots, None)(distinct, arguments)
        with eagerly():
            return outermost(distinct, arguments)

    return run


_is_small = contextvars.ContextVar("is_small", default=False)


@contextlib.contextmanager
def small_input(small: bool) -> Iterator[None]:
    """Say whether the chunks that this thread runs within the block belong to a small input."""
    token = _is_small.set(small)
    try:
        yield
    finally:
        _is_small.reset(token)


def is_small() -> bool:
    return _is_small.get()


def chunk_effort() -> Effort:
    """The effort for chunks that the enclosing `small_input` asks for."""
    return Effort.SMALL_CHUNK if is_small() else Effort.LARGE_CHUNK


def padded_size(count: int) -> int:
    """The next of 64, 128, 192, 256, 384, ..., so that inputs of like size share their programs.

    Beyond small inputs, where padding takes time and memory, it adds an eighth at most.
    """
    steps_per_octave = 2 if count <= SMALL else 8
    step = max(64, 2 ** (count - 1).bit_length() // 2 // steps_per_octave)
    return -(-count // step) * step


def whole_vectors(length: int) -> int:
    """The next length that fills the widest SIMD vectors."""
    return -(-length // 8) * 8
