"""Running a function over many stencils, in chunks of one shape so that it compiles once."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from .native import LARGE, stencil_backend

# Matrix entries in one block of stencils: few enough to stay in a core's own cache.
_BLOCK_ENTRIES = 2**15
_BLOCKS_PER_CHUNK = 32


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(task: Callable[[int], None], starts: range, parallel: bool = True) -> None:
    """Call `task` for each start, with a thread for each core."""
    if parallel and len(starts) > 1:
        with ThreadPoolExecutor(cores()) as pool:
            list(pool.map(task, starts))
    else:
        for start in starts:
            task(start)


def _call(function: Callable[..., Any], static: Any, arrays: list[Any], chunk: Any) -> Any:
    structure, leaves = static
    return function(jax.tree.unflatten(structure, eqx.combine(list(leaves), arrays)), chunk)


_traced_call = jax.jit(_call, static_argnums=(0, 1))


@functools.cache
def _concrete_call() -> Any:
    """`_call`, compiled for one core where chunks already run side by side on all of them."""
    options = {
        "xla_cpu_enable_concurrency_optimized_scheduler": False,
        "xla_cpu_multi_thread_eigen": False,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    if stencil_backend() != "native":
        return _traced_call
    try:
        jax.jit(jnp.negative, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:  # XLA's options change between releases.
        return _traced_call
    return jax.jit(_call, static_argnums=(0, 1), compiler_options=options)


def _padded(array: Any, count: int) -> Any:
    """The array with its last row repeated up to `count` rows: such padding is not singular."""
    if len(array) == count:
        return array
    if len(array) == 0:
        return np.zeros((count, *array.shape[1:]), array.dtype)
    return array[np.minimum(np.arange(count), len(array) - 1)]


def _in_sequence(function: Callable[[Any], Any], batched: Any, size: int) -> Any:
    """`lax.map` over whole chunks. A remainder would run beside the loop, and can deadlock."""
    count = len(jax.tree.leaves(batched)[0])
    chunks = max(1, -(-count // size))
    split = jax.tree.map(
        lambda x: jnp.reshape(_padded(x, chunks * size), (chunks, size, *x.shape[1:])), batched
    )
    results = jax.lax.map(function, split)
    return jax.tree.map(lambda y: y.reshape(chunks * size, *y.shape[2:])[:count], results)


def map_chunks(function: Callable[[Any, Any], Any], shared: Any, batched: Any, *, size: int) -> Any:
    """Call `function(shared, chunk)` on chunks of `size` rows of `batched`, and join the results.

    `function` must be hashable and compare equal between calls, or it compiles again. Concrete
    input gives NumPy arrays, even inside `jit`; traced input gives traced arrays.
    """
    count = len(jax.tree.leaves(batched)[0])
    leaves, structure = jax.tree.flatten(shared)
    arrays, static = eqx.partition(leaves, eqx.is_array)
    fixed = function, (structure, tuple(static))
    if is_traced(shared, batched):
        call = functools.partial(_traced_call, *fixed, arrays)
        return _in_sequence(call, batched, max(1, min(size, count)))

    batched = jax.tree.map(np.asarray, batched)
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

    def run(start: int) -> Any:
        chunk = jax.tree.map(lambda x: _padded(x[start : start + size], size), batched)
        # JAX's settings belong to a thread, so each worker takes them again.
        with jax.core.eval_context(), jax.enable_x64(True), jax.default_device(device):  # pyright: ignore[reportAttributeAccessIssue]
            results = _concrete_call()(*fixed, arrays, chunk)
            return jax.tree.map(lambda y: np.asarray(y)[: count - start], results)

    def store(start: int, part: Any) -> None:
        for whole, rows in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[start : start + size] = rows

    if count > 4 * size:
        with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
            arrays = jax.device_put(arrays)
    first = run(0)
    results = jax.tree.map(lambda y: np.empty((count, *y.shape[1:]), y.dtype), first)
    store(0, first)
    # Batched LAPACK, which the pure JAX solver uses, must not run twice at once.
    parallel = stencil_backend() == "native"
    in_parallel(lambda start: store(start, run(start)), range(size, count, size), parallel)
    return results


@functools.cache
def _blockwise(function: Callable[[Any, Any], Any], block: int) -> Callable[[Any, Any], Any]:
    def over_chunk(shared: Any, chunk: Any) -> Any:
        rows, numbers = chunk
        # Padding repeats the last row's number. Blocks that hold nothing else are skipped.
        real = numbers == numbers[0] + jnp.arange(len(numbers))
        compute = jax.jit(jax.vmap(functools.partial(function, shared)))

        def skip(part: Any) -> Any:
            return jax.tree.map(jnp.zeros_like, compute.eval_shape(part))

        def step(part: Any) -> Any:
            return jax.lax.cond(part[1][0], compute, skip, part[0])

        return _in_sequence(step, (rows, real), min(block, len(numbers)))

    return over_chunk


def map_stencils(function: Callable[[Any, Any], Any], shared: Any, batched: Any, size: int) -> Any:
    """Like `map_chunks`, for a `function(shared, row)` of one stencil of `size` nodes."""
    batched = batched, np.arange(len(jax.tree.leaves(batched)[0]))
    if size > LARGE:
        return map_chunks(_blockwise(function, 1), shared, batched, size=1)
    block = int(np.clip(_BLOCK_ENTRIES // size**2 // 8 * 8, 8, 128))
    return map_chunks(_blockwise(function, block), shared, batched, size=block * _BLOCKS_PER_CHUNK)


def batch_last(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Make `vmap` pass its axis last, to a function of one array that broadcasts over later axes.

    XLA vectorises only the last axis, and a stencil's own axes are too short for that.
    """
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def rule(count: int, mapped: Any, x: Any) -> tuple[Any, bool]:
        return jnp.moveaxis(batched(jnp.moveaxis(x, 0, -1)), -1, 0), True

    # `custom_vmap` has no reverse mode, so derivatives take the plain function.
    wrapped = jax.custom_jvp(lambda x: batched(x))
    wrapped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return wrapped
