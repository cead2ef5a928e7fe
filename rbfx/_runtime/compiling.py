"""Compiling with an effort that suits the input: cheaply if it is small, and fully if not.

The caller says which it is, so that a result never depends on what was compiled before.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator

import jax

SMALL = 1024
"""Up to this many points or queries, LLVM takes longer to optimise a program than that saves."""

_CHEAP = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# XLA keeps to 256 bits unless told, even where the processor has more.
_FULL = {"xla_cpu_prefer_vector_width": 512}
_ONE_CORE = {
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# Little is left to optimise in one query, whose sums are too short to be worth splitting.
_ONE_QUERY = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": _ONE_CORE["xla_disable_hlo_passes"] + ",tree_reduction_rewriter",
}
_is_small = contextvars.ContextVar("is_small", default=False)


@contextlib.contextmanager
def small_input(small: bool) -> Iterator[None]:
    """Say whether the programs that this thread runs within the block have a small input."""
    token = _is_small.set(small)
    try:
        yield
    finally:
        _is_small.reset(token)


def is_small() -> bool:
    return _is_small.get()


@functools.cache
def _options_exist() -> bool:
    """XLA's options change between releases, and these are a CPU's."""
    try:
        with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
            jax.jit(lambda x: x, compiler_options=_CHEAP | _FULL | _ONE_CORE).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def compiler_options(small: bool, one_core: bool = False) -> dict[str, object] | None:
    """The options of a `jax.jit` that no other transformation encloses."""
    options = (_CHEAP if small else _FULL) | (_ONE_CORE if one_core else {})
    return dict(options) if _options_exist() else None


def query_options() -> dict[str, object] | None:
    """The options of a program for a single query, which may be called in a long loop."""
    options = compiler_options(small=True, one_core=True)
    return options and options | _ONE_QUERY


def padded_size(count: int) -> int:
    """The next of 64, 128, 192, 256, 384, ..., so that small inputs share a few programs."""
    step = max(64, 2 ** ((count - 1).bit_length() - 2))
    return count if count > SMALL else -(-count // step) * step


def whole_vectors(length: int) -> int:
    """The next length that fills the widest SIMD vectors."""
    return -(-length // 8) * 8
