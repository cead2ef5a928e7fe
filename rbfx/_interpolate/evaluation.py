"""A derivative of a surface at queries: traced ones, a few, or many."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from .._core.operators import AbstractDifferential, Derivative, Laplacian, differential_key
from .._runtime.cache import ByIdentity
from .._runtime.compiling import SMALL, Effort, compiled, padded_size, small_input
from .._runtime.tracing import detached, eagerly, is_traced, take
from .._runtime.types import Points, Tree, Values
from .._stencil.chunks import gathered, map_chunks, padded
from .cover import Cover
from .levels import Layer
from .members import pad_groups
from .runs import chunk_size, derivative_in_runs, in_strips
from .surface import Surface

# Up to this many queries go one by one through a program that does everything.
_FEW = 16
# Numbers in the result of the queries that are in work at once.
_BLOCK_ENTRIES = 2**20


def _bare(surface: Surface) -> Surface:
    """The surface without what only solving needs."""
    levels = surface.levels
    backdrop = levels.backdrop and dataclasses.replace(levels.backdrop, cluster=np.zeros(0, int))
    nodes = levels.nodes[: 1 if surface.reach is None else None]
    pool = take(levels.pool, slice(0))
    levels = dataclasses.replace(levels, pool=pool, nodes=nodes, backdrop=backdrop)
    return dataclasses.replace(surface, levels=levels)


def _padded_rows(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: padded(x, padded_size(len(x))), tree)


def _padded_layer(layer: Layer) -> Layer:
    if not isinstance(cover := layer.locator, Cover):
        return layer
    rows = _padded_rows(dataclasses.replace(layer, turn=None, bounds=None))
    patch = np.pad(
        cover.patch, (0, padded_size(len(cover.patch)) - len(cover.patch)), constant_values=-1
    )
    cover = dataclasses.replace(rows.locator, patch=patch, overlap=max(cover.overlap, 8))
    return dataclasses.replace(rows, locator=cover, turn=layer.turn, bounds=layer.bounds)


class _Prepared(NamedTuple):
    """A concrete surface, ready for many calls.

    Attributes:
        host: With NumPy arrays, for looking up patches.
        packed: On the device, and padded so that small fits share their programs.
        programs: Those for a single query, by their differential and the result's shape.
    """

    host: Surface
    packed: Surface
    programs: dict[Any, Callable[..., Array]]


_PREPARED: ByIdentity[_Prepared] = ByIdentity()


def _prepared(surface: Surface) -> _Prepared | None:
    """None for a traced surface."""
    if (found := _PREPARED.get(surface)) is not None or is_traced(surface):
        return found
    host = _bare(jax.tree.map(np.asarray, surface))
    nodes, reach = _padded_rows((host.levels.nodes, host.reach))
    layers = tuple(map(_padded_layer, host.levels.layers))
    levels = dataclasses.replace(host.levels, nodes=nodes, layers=layers)
    with eagerly():
        packed = jax.device_put(dataclasses.replace(host, levels=levels, reach=reach))
    return _PREPARED.keep(surface, _Prepared(host, packed, {}))


def _found(surface: Surface, layers: Sequence[Layer], x: Points) -> list[np.ndarray]:
    """Each layer's patches at concrete queries, padded with -1."""
    with jax.ensure_compile_time_eval():  # The frame may hold JAX arrays, and `jit` be running.
        y = surface.place(np.asarray(x))
        found = [layer.locator.find(np.asarray(layer.place(y))) for layer in layers]
    widths = [2 ** int(np.bincount(rows).max() - 1).bit_length() for rows, _ in found]
    return [pad_groups(*pairs, len(x), width) for pairs, width in zip(found, widths, strict=True)]


def _found_traced(surface: Surface, x: Values) -> list[Values]:
    y = surface.place(jnp.asarray(x))
    found = [detached((k.locator, jnp.asarray(k.place(y)))) for k in surface.levels.layers]
    return [locator.find_traced(places) for locator, places in found]


def _at(
    surface: Surface, differential: AbstractDifferential, x: Array, slots: list, alone: bool = False
) -> Array:
    return surface.blanked(differential(lambda x: surface.value(x, slots, alone))(x), x, slots)


def _chunk(surface: Surface, differential: AbstractDifferential, *rows: Any) -> Array:
    return jax.vmap(functools.partial(_at, surface, differential))(*rows)


def _in_slots(surface: Surface, differential: AbstractDifferential, x: Values) -> Values:
    """Each query with its own patches, in one program."""
    levels, entries = surface.levels, 0 if surface.faces is None else len(surface.faces)
    places = [(layer.locator, layer.turn, layer.bounds) for layer in levels.layers]
    hidden = is_traced(x, places, surface.frame, surface.bounds)
    slots = _found_traced(surface, x) if hidden else _found(surface, levels.layers, np.asarray(x))
    for level, own in zip((*levels.layers, levels.backdrop), (*slots, x[:, :1]), strict=True):
        if level is not None and level.coefficients is not None:
            columns, unknowns = level.coefficients.shape[-2:]
            entries += own.shape[1] * unknowns * -(-columns // 4)
    function = eqx.Partial(_chunk, surface, differential)
    return map_chunks(function, x, slots, size=chunk_size(entries))


def _at_one(
    surface: Surface, differential: AbstractDifferential, shape: tuple[int, ...], rows: Array
) -> Array:
    x = rows[0]
    y = surface.place(x)
    slots = [k.locator.find_one(jnp.asarray(k.place(y))) for k in surface.levels.layers]
    return _at(surface, differential, x, slots, alone=True).reshape(shape)


def _one_by_one(
    prepared: _Prepared, differential: AbstractDifferential, x: Points, shape: tuple[int, ...]
) -> Values:
    key = differential_key(differential), shape
    if key not in prepared.programs:
        bound = prepared.packed, differential, shape
        prepared.programs[key] = compiled(_at_one, *bound, effort=Effort.QUERY)
    found = [prepared.programs[key](x[k : k + 1]) for k in range(len(x))]
    return found[0] if len(x) == 1 else np.concatenate(found)


def _in_runs(prepared: _Prepared, differential: AbstractDifferential, x: Points) -> np.ndarray:
    host, units = prepared.host, np.eye(x.shape[1])
    terms = [list(differential.axes) if isinstance(differential, Derivative) else []]
    if isinstance(differential, Laplacian):
        terms = [[axis, axis] for axis in range(len(units))]
    columns = np.shape((*host.levels.layers, host.levels.backdrop)[0].coefficients)[-2]  # pyright: ignore
    size = max(_BLOCK_ENTRIES // columns // 2**differential.order, _FEW)
    x = np.ascontiguousarray(x)  # A grid's points are often not, and each `take` would copy them.
    order, results = in_strips(host, x), np.empty((len(x), columns))
    for rows in (order[start : start + size] for start in range(0, len(x), size)):
        block = gathered(x, rows)
        slots = [] if host.reach is None else _found(host, host.levels.layers[:1], block)
        parts = (derivative_in_runs(host, prepared.packed, units[k], block, slots) for k in terms)
        results[rows] = functools.reduce(np.add, parts)
    return results


def evaluate_surface(
    surface: Surface,
    differential: AbstractDifferential,
    x: Values,
    single: tuple[int, ...] = (1, -1),
) -> Values:
    """A plain derivative of the surface at finite points `x`, with shape (queries, columns).

    Concrete input gives a NumPy array, but for a single query, whose result stays on the device.
    That has the shape `single`, because a reshape would cost half as much again.
    """
    if isinstance(x, Tracer) or (prepared := _prepared(surface)) is None:
        return _in_slots(_bare(surface), differential, x)
    if len(x) == 1:
        return _one_by_one(prepared, differential, np.asarray(x), single)
    # Runs pay where patches overlap. Otherwise a query has one patch, and often to itself.
    blended = all(isinstance(layer.locator, Cover) for layer in prepared.host.levels.layers)
    if blended and len(x) <= _FEW:
        return _one_by_one(prepared, differential, np.asarray(x), (1, -1))
    with small_input(len(x) <= SMALL):
        if blended:
            return _in_runs(prepared, differential, np.asarray(x))
        return _in_slots(prepared.host, differential, x)
