"""Running a function over many stencils, in chunks of one shape so that it compiles once."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._runtime.compiling import chunk_effort, compiled, is_small
from .._runtime.machine import in_parallel
from .._runtime.native import LARGE
from .._runtime.tracing import eagerly, is_traced
from .._runtime.types import Tree, Values

# Matrix entries in one block of stencils: few enough to stay in a core's own cache.
_BLOCK_ENTRIES = 2**15
_BLOCKS_PER_CHUNK = 32
# Rows that one thread gathers at once, and the bytes to which XLA wants an array aligned.
_GATHER, _ALIGNMENT = 8192, 64


def padded(array: Values, count: int) -> Values:
    """The array with its last row repeated up to `count` rows: such padding is not singular."""
    if len(array) == count:
        return array
    if len(array) == 0:
        return np.zeros((count, *array.shape[1:]), array.dtype)
    return array.take(np.arange(count), axis=0, mode="clip")


def gathered(array: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """`array[indices]`, made on all cores, and aligned so that XLA reads chunks without a copy."""
    shape = *indices.shape, *array.shape[1:]
    raw = np.empty(math.prod(shape) * array.itemsize + _ALIGNMENT, np.uint8)
    found = np.ndarray(shape, array.dtype, raw, -raw.ctypes.data % _ALIGNMENT)
    parts = [slice(start, start + _GATHER) for start in range(0, len(indices), _GATHER)]
    in_parallel(lambda rows: array.take(indices[rows], 0, found[rows], "clip"), parts)
    return found


def _in_sequence(function: Callable[[PyTree], Tree], rows: PyTree, size: int) -> Tree:
    """`lax.map` over whole chunks. A remainder would have a program of its own."""
    count = len(jax.tree.leaves(rows)[0])
    chunks = max(1, -(-count // size))
    rows = jax.tree.map(lambda x: padded(x, chunks * size), rows)
    split = jax.tree.map(lambda x: jnp.reshape(x, (chunks, size, *x.shape[1:])), rows)
    results = jax.lax.map(function, split)
    return jax.tree.map(lambda y: y.reshape(chunks * size, *y.shape[2:])[:count], results)


def with_settings(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The function, for any thread. JAX's settings belong to one, so a worker takes them again."""
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

    def call(*arguments: object) -> Tree:
        with eagerly(), jax.enable_x64(True), jax.default_device(device):
            return function(*arguments)

    return call


def map_chunks(function: Callable[..., PyTree], *rows: PyTree, size: int) -> PyTree:
    """Call `function` on chunks of `size` rows of its arguments, and join the results.

    `function` is a module-level function or a pytree, such as an Equinox module; a new closure
    would compile again. Concrete input gives NumPy arrays, even inside `jit`.
    """
    count = len(jax.tree.leaves(rows)[0])
    if is_traced(function, rows):
        program = compiled(function, effort=chunk_effort())
        return _in_sequence(lambda chunk: program(*chunk), rows, max(1, min(size, count)))

    rows = jax.tree.map(np.asarray, rows)
    if count > 4 * size:  # Each call would copy the function's arrays to the device.
        with eagerly():
            function = jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, function)
    program = compiled(function, effort=chunk_effort())

    @with_settings
    def run(start: int) -> PyTree:
        chunk = jax.tree.map(lambda x: padded(x[start : start + size], size), rows)
        return jax.tree.map(lambda y: np.asarray(y)[: count - start], program(*chunk))

    def store(start: int, part: PyTree) -> None:
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[start : start + size] = piece

    first = run(0)
    results = jax.tree.map(lambda y: np.empty((count, *y.shape[1:]), y.dtype), first)
    store(0, first)
    in_parallel(lambda start: store(start, run(start)), range(size, count, size))
    return results


class _Blockwise(eqx.Module):
    """A function of one stencil, over a chunk in blocks. Blocks of padding are skipped."""

    function: Callable[..., PyTree]
    block: int = eqx.field(static=True)

    def __call__(self, numbers: Array, *rows: PyTree) -> PyTree:
        real = numbers == numbers[0] + jnp.arange(len(numbers))  # Padding repeats the last number.
        compute = jax.jit(jax.vmap(lambda row: self.function(*row)))

        def skip(part: PyTree) -> PyTree:
            return jax.tree.map(jnp.zeros_like, compute.eval_shape(part))

        def step(part: PyTree) -> PyTree:
            return jax.lax.cond(part[1][0], compute, skip, part[0])

        return _in_sequence(step, (rows, real), min(self.block, len(numbers)))


def _over_rows(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    return jax.vmap(lambda row: function(*row))(rows)


def map_stencils(function: Callable[..., PyTree], *rows: PyTree, size: int) -> PyTree:
    """Like `map_chunks`, for a function of one stencil of `size` nodes."""
    numbers = np.arange(len(jax.tree.leaves(rows)[0]))
    block = 1 if size > LARGE else min(max(_BLOCK_ENTRIES // size**2 // 8 * 8, 8), 128)
    if is_small():  # A loop over blocks would take longer to trace and compile than it saves.
        return map_chunks(eqx.Partial(_over_rows, function), *rows, size=block * (1 + (block > 1)))
    chunk = 1 if size > LARGE else block * _BLOCKS_PER_CHUNK
    return map_chunks(_Blockwise(function, block), numbers, *rows, size=chunk)


def batch_last(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Make `vmap` pass its axis last, to a function of one array that broadcasts over later axes.

    XLA vectorises only the last axis, and a stencil's own axes are too short for that.
    """
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def rule(count: int, mapped: object, x: Array) -> tuple[Array, bool]:
        return jnp.moveaxis(batched(jnp.moveaxis(x, 0, -1)), -1, 0), True

    # `custom_vmap` has no reverse mode, so derivatives take the plain function.
    wrapped = jax.custom_jvp(lambda x: batched(x))
    wrapped.defjvp(lambda x, change: (wrapped(*x), jax.jvp(function, x, change)[1]))
    return wrapped
