"""Running a function of one stencil over many: `vmap`, arranged for a CPU.

The stencils are cut into *chunks* of one shape, so that a new number of nodes compiles nothing,
and chunks run side by side on the cores. Within a chunk, a loop goes over *blocks* that are small
enough to stay in cache, and `vmap` over the stencils of a block.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from .._runtime.compiling import Effort, chunk_effort, compiled, is_small
from .._runtime.machine import in_parallel
from .._runtime.native import MAX_NATIVE_SIZE
from .._runtime.threads import with_settings
from .._runtime.tracing import eagerly, is_traced
from .._runtime.types import Tree, Values

# Matrix entries in one block of stencils: few enough to stay in a core's own cache.
_BLOCK_ENTRIES = 2**15
_BLOCKS_PER_CHUNK = 32
# A GPU has no use for blocks, and needs this many entries in a chunk to be kept busy.
_ACCELERATOR_ENTRIES = 2**23
_ROWS_PER_GATHER = 8192
# XLA reads an array without a copy if its address is a multiple of this many bytes.
_ALIGNMENT = 64


def _row_count(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


def padded(array: Shaped[Values, " _ *rest"], count: int) -> Shaped[Values, " _ *rest"]:
    """The array with its last row repeated up to `count` rows: such padding is not singular."""
    if len(array) == count:
        return array
    if len(array) == 0:
        return np.zeros((count, *array.shape[1:]), array.dtype)
    return array.take(np.arange(count), axis=0, mode="clip")


def gathered(
    array: Shaped[np.ndarray, "..."], indices: Int[np.ndarray, "..."]
) -> Shaped[np.ndarray, "..."]:
    """`array[indices]`, made on all cores, and aligned so that XLA reads chunks without a copy."""
    shape = indices.shape + array.shape[1:]
    memory = np.empty(math.prod(shape) * array.itemsize + _ALIGNMENT, np.uint8)
    result = np.ndarray(shape, array.dtype, buffer=memory, offset=-memory.ctypes.data % _ALIGNMENT)

    def gather(start: int) -> None:
        rows = slice(start, start + _ROWS_PER_GATHER)
        # In its default mode, `take` writes to a buffer first.
        array.take(indices[rows], axis=0, out=result[rows], mode="clip")

    in_parallel(gather, range(0, len(indices), _ROWS_PER_GATHER))
    return result


def _in_sequence(function: Callable[[PyTree], Tree], rows: PyTree, size: int) -> Tree:
    """`lax.map` over padded groups of `size` rows. A remainder would have a program of its own."""
    count = _row_count(rows)
    groups = max(1, math.ceil(count / size))
    rows = jax.tree.map(lambda x: padded(x, groups * size), rows)
    split = jax.tree.map(lambda x: jnp.reshape(x, (groups, size, *x.shape[1:])), rows)
    results = jax.lax.map(function, split)
    return jax.tree.map(lambda y: y.reshape(groups * size, *y.shape[2:])[:count], results)


def map_chunks(
    function: Callable[..., PyTree], *rows: PyTree, size: int, effort: Effort | None = None
) -> PyTree:
    """Call `function` on chunks of `size` rows of its arguments, and join the results.

    `function` is a module-level function or a pytree, such as an Equinox module; a new closure
    would compile again. Concrete input gives NumPy arrays, even inside `jit`.
    """
    effort = effort or chunk_effort()
    if not is_traced(function, rows):
        return _map_on_threads(function, rows, size, effort)
    program = compiled(function, effort=effort)
    size = max(1, min(size, _row_count(rows)))
    return _in_sequence(lambda chunk: program(*chunk), rows, size)


def _map_on_threads(
    function: Callable[..., PyTree], rows: PyTree, size: int, effort: Effort
) -> PyTree:
    """`map_chunks` for concrete rows."""
    count = _row_count(rows)
    rows = jax.tree.map(np.asarray, rows)
    if count > 4 * size:  # Each call would copy the function's arrays to the device.
        with eagerly():
            function = jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, function)
    program = compiled(function, effort=effort)

    @with_settings
    def run(start: int) -> PyTree:
        chunk = jax.tree.map(lambda x: padded(x[start : start + size], size), rows)
        return jax.tree.map(lambda y: np.asarray(y)[: count - start], program(*chunk))

    def store(start: int, part: PyTree) -> None:
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[start : start + size] = piece

    first = run(0)  # It compiles the program, and tells the shapes of the results.
    results = jax.tree.map(lambda y: np.empty((count, *y.shape[1:]), y.dtype), first)
    store(0, first)
    in_parallel(lambda start: store(start, run(start)), range(size, count, size))
    return results


def _over_rows(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    return jax.vmap(lambda row: function(*row))(rows)


class _Blockwise(eqx.Module):
    """A function of one stencil, over a chunk in blocks. Blocks of padding are skipped."""

    function: Callable[..., PyTree]
    block: int = eqx.field(static=True)

    def __call__(self, numbers: Int[Array, " chunk"], *rows: PyTree) -> PyTree:
        # The rows are numbered in order, and padding repeats the last number.
        is_real = numbers == numbers[0] + jnp.arange(len(numbers))
        # With `jit`, both branches below use one trace.
        compute = jax.jit(jax.vmap(lambda row: self.function(*row)))

        def skip(block: PyTree) -> PyTree:
            return jax.tree.map(jnp.zeros_like, compute.eval_shape(block))

        def step(marked: tuple[PyTree, Bool[Array, " block"]]) -> PyTree:
            block, real = marked
            return jax.lax.cond(real[0], compute, skip, block)

        return _in_sequence(step, (rows, is_real), min(self.block, len(numbers)))


def _block_length(size: int) -> int:
    """How many stencils of this size make a block: a multiple of the 8 SIMD lanes, up to 128."""
    in_cache = _BLOCK_ENTRIES // size**2
    return min(max(in_cache // 8 * 8, 8), 128)


def map_stencils(function: Callable[..., PyTree], *rows: PyTree, size: int) -> PyTree:
    """Like `map_chunks`, for a function of one stencil of `size` nodes."""
    one_by_one = size > MAX_NATIVE_SIZE  # LAPACK solves these, and gains nothing from a batch.
    block = 1 if one_by_one else _block_length(size)
    if jax.default_backend() != "cpu":
        chunk = 2 * block if is_small() else max(_ACCELERATOR_ENTRIES // size**2, 1)
        return map_chunks(eqx.Partial(_over_rows, function), *rows, size=chunk)
    if is_small():  # A loop over blocks would take longer to trace and compile than it saves.
        # Padding costs as much as real stencils here, so large ones do not fill the lanes.
        chunk = 1 if one_by_one else 2 * min(block, _BLOCK_ENTRIES // size**2)
        return map_chunks(eqx.Partial(_over_rows, function), *rows, size=chunk)
    chunk = 1 if one_by_one else _BLOCKS_PER_CHUNK * block
    numbers = np.arange(_row_count(rows))
    return map_chunks(_Blockwise(function, block), numbers, *rows, size=chunk)


def batch_last(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Make `vmap` pass its axis last, to a function of one array that broadcasts over later axes.

    XLA vectorises only the last axis, and a stencil's own axes are too short for that.
    """
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def rule(
        count: int, mapped: object, x: Float[Array, "batch ..."]
    ) -> tuple[Float[Array, "batch ..."], bool]:
        return jnp.moveaxis(batched(jnp.moveaxis(x, 0, -1)), -1, 0), True

    # `custom_vmap` has no reverse mode, so derivatives take the plain function.
    wrapped = jax.custom_jvp(lambda x: batched(x))

    @wrapped.defjvp
    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        _, tangent = jax.jvp(function, primals, tangents)
        return wrapped(*primals), tangent

    return wrapped
