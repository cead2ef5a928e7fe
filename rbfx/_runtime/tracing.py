"""One formula for concrete and traced arrays.

Run one operation at a time, JAX compiles each for every new shape. So concrete arrays go through
NumPy and Python, and traced ones through JAX. Both ways compute the same thing.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Bool

from .forks import require_live_threads
from .types import Number, Selection, Tree, Values


def is_traced(*trees: object) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def eagerly() -> AbstractContextManager[object]:
    """Within this block, operations on concrete arrays run at once, even inside `jit`."""
    require_live_threads()
    return jax.core.eval_context()  # pyright: ignore[reportAttributeAccessIssue]


def namespace(*trees: object) -> ModuleType:
    """The array library for these operands."""
    return jnp if is_traced(trees) else np


def detached(tree: Tree) -> Tree:
    """The tree with no gradient. What only `grad` was tracing becomes concrete again."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Tracer) else x, tree)


def in_numpy(tree: Tree) -> Tree:
    """The tree with NumPy's arrays of numbers in place of JAX's, unless any is traced."""

    def is_of_numbers(leaf: object) -> bool:
        return isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)

    if is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: np.asarray(leaf) if is_of_numbers(leaf) else leaf, tree)


def known(array: Number | np.bool_, unknown: Number) -> np.ndarray:
    """The array's values, or `unknown` in each place if this process cannot see them yet.

    It serves early checks and short cuts, for which `unknown` is the cautious answer.
    """
    array = detached(array)
    if is_traced(array) or not getattr(array, "is_fully_addressable", True):
        return np.broadcast_to(unknown, np.shape(array))
    return np.asarray(array)


class Skeleton(NamedTuple):
    """A pytree without its arrays. It is hashable, so it can identify a compiled program."""

    structure: Any
    static: tuple[Hashable, ...]

    def filled(self, arrays: list) -> Any:
        """The pytree, from the list that `take_apart` gave or another like it."""
        pairs = zip(arrays, self.static, strict=True)
        leaves = [static if array is None else array for array, static in pairs]
        return jax.tree.unflatten(self.structure, leaves)


def take_apart(tree: object) -> tuple[Skeleton, list]:
    """The tree's skeleton, and its leaves with None for each that is no array.

    `eqx.partition` is slower at this.
    """
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    pairs = zip(arrays, leaves, strict=True)
    static = tuple(leaf if array is None else None for array, leaf in pairs)
    return Skeleton(structure, static), arrays


def largest(array: Values, axis: int = -1) -> Values:
    """`array.max(axis)`, with a derivative that does not depend on rounding.

    JAX's own rule looks for the entries that equal the maximum. XLA may compute them twice with
    different roundings, and then none does, which gives 0 / 0.
    """
    return _largest(array, axis) if is_traced(array) else array.max(axis=axis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _largest(array: Values, axis: int) -> Values:
    return array.max(axis=axis)


@_largest.defjvp
def _largest_slope(axis: int, primals: tuple[Values], tangents: tuple[Values]) -> tuple[Any, Any]:
    (array,) = primals
    is_chosen = jax.nn.one_hot(array.argmax(axis=axis), array.shape[axis], axis=axis, dtype=bool)
    return _largest(array, axis), jnp.where(is_chosen, tangents[0], 0.0).sum(axis=axis)


def take(tree: Tree, rows: Values | slice | int) -> Tree:
    """These rows of each array."""
    xp = namespace(rows)
    return jax.tree.map(lambda x: (xp.asarray(x) if isinstance(x, np.ndarray) else x)[rows], tree)


def concatenated(trees: Sequence[Tree]) -> Tree:
    """The rows of each array, from one tree after the other."""
    return jax.tree.map(lambda *arrays: namespace(arrays).concatenate(arrays), *trees)


def amended(
    old: Tree,
    mask: Bool[Values, " rows"],
    compute: Callable[[Selection], Tree],
    in_place: bool = False,
) -> Tree:
    """`old`, with `compute(rows)` in the rows where `mask` is true.

    Concrete arrays compute those rows alone. Traced ones have fixed shapes, and compute them all.
    With `in_place`, the arrays of `old` may be overwritten.
    """
    if is_traced(old, mask):
        return jax.tree.map(lambda a, b: jnp.where(mask, a.T, b.T).T, compute(slice(None)), old)
    rows = np.flatnonzero(mask)
    if len(rows) == 0:
        return old
    if len(rows) == len(mask):
        return compute(slice(None))

    def merged(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
        whole = np.require(whole, requirements="W") if in_place else np.array(whole)
        whole[rows] = part
        return whole

    return jax.tree.map(merged, compute(rows), old)


def repeat(unfinished: Callable[[Tree], object], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply `step` while the state is unfinished. The result has no gradient."""
    state = detached(state)
    if is_traced(state):
        return jax.lax.while_loop(unfinished, lambda state: detached(step(state)), state)
    while unfinished(state):
        state = detached(step(state))
    return state


def when(condition: object, step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`step(state)` if the condition holds, with no gradient. `vmap` too skips it where it can."""
    # `vmap` runs both branches of a `cond`, but a loop only while some lane needs it.
    start: Any = {"due": condition, "state": state}
    end = repeat(lambda x: x["due"], lambda x: {"due": False, "state": step(x["state"])}, start)
    return end["state"]


def added_at(array: Values, index: Any, values: Values) -> Values:
    """The array with values added at an index that repeats no place."""
    if is_traced(array, index, values):
        return jnp.asarray(array).at[index].add(values, unique_indices=True)
    result = np.array(array)
    result[index] += values
    return result


def scatter_add(indices: Values, values: Values, count: int) -> Values:
    """For each number below `count`, the sum of the values that have it as their index."""
    if is_traced(indices, values):
        return jnp.zeros(count).at[indices].add(values)
    values = np.broadcast_to(values, indices.shape)
    return np.bincount(np.ravel(indices), values.ravel(), count).astype(float, copy=False)
