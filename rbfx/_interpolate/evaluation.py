"""A derivative of a surface at queries: traced ones, a few, or many."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree

from .._core.operators import (
    AbstractDifferential,
    Derivative,
    Identity,
    Laplacian,
    differential_key,
)
from .._runtime.cache import ByIdentity
from .._runtime.compiling import SMALL, Effort, compiled, padded_size, small_input
from .._runtime.tracing import detached, eagerly, is_traced, namespace, take
from .._runtime.types import Indices, Points, Tree, Values
from .._stencil.chunks import gathered, map_chunks, padded
from .bumps import Bumps
from .cover import Cover
from .hermite import curl_tensor
from .hermite_layer import HermiteLayer
from .layers import Layer
from .members import pad_groups
from .runs import chunk_size, derivative_in_runs, extra_entries, in_strips
from .surface import Surface

VALUE = Identity()
# Up to this many queries go one by one through a program that does everything.
_FEW = 16
# Numbers in the result of the queries that are in work at once.
_BLOCK_ENTRIES = 2**20


def _for_queries(surface: Surface) -> Surface:
    """The surface without what only solving needs, whose sizes would compile programs anew."""
    levels = dataclasses.replace(
        surface.levels,
        replicates=take(surface.levels.replicates, slice(0)),
        nodes=surface.levels.nodes[: 1 if surface.reach is None else None],
        covariance=None,
    )
    return dataclasses.replace(surface.latent(), levels=levels)


def _padded_rows(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: padded(x, padded_size(len(x))), tree)


def _padded_layer(layer: Layer) -> Layer:
    cover = layer.locator
    if not isinstance(cover, Cover):
        return layer
    patch = np.full(padded_size(len(cover.patch)), -1, np.int32)
    patch[: len(cover.patch)] = cover.patch
    cover = dataclasses.replace(_padded_rows(cover), patch=patch, overlap=max(cover.overlap, 8))
    layer = dataclasses.replace(layer, slopes=None) if isinstance(layer, HermiteLayer) else layer
    by_patch = ("fits", "blending", "coefficients", "condition")
    rows = {name: _padded_rows(getattr(layer, name)) for name in by_patch}
    return dataclasses.replace(layer, locator=cover, **rows)


def _padded_bumps(bumps: Bumps | None) -> Bumps | None:
    if bumps is None:
        return None
    rows = _padded_rows(bumps)
    is_real = np.arange(len(rows.rows)) < len(bumps.rows)
    heights = np.where(is_real[:, None], np.asarray(rows.heights), 0.0)
    return dataclasses.replace(rows, anisotropy=bumps.anisotropy, heights=heights)


class _Prepared(NamedTuple):
    """A concrete surface, ready for many calls.

    Attributes:
        host: With NumPy arrays, for looking up patches.
        packed: On the device, and padded so that fits of like size share their programs.
        programs: Those for a single query, by their differential and the result's shape.
    """

    host: Surface
    packed: Surface
    programs: dict[Hashable, Callable[..., Array]]


_PREPARED: ByIdentity[_Prepared] = ByIdentity()


def _prepared(surface: Surface) -> _Prepared | None:
    """None for a traced surface."""
    found = _PREPARED.get(surface)
    if found is not None or is_traced(surface):
        return found
    host = _for_queries(jax.tree.map(np.asarray, surface))
    layers = tuple(map(_padded_layer, host.levels.layers))
    levels = dataclasses.replace(host.levels, nodes=_padded_rows(host.levels.nodes), layers=layers)
    packed = dataclasses.replace(
        host, levels=levels, reach=_padded_rows(host.reach), bumps=_padded_bumps(host.bumps)
    )
    with eagerly():
        packed = jax.device_put(packed)
    return _PREPARED.keep(surface, _Prepared(host, packed, {}))


def _slots(surface: Surface, layers: Sequence[Layer], x: Points) -> list[Indices]:
    """Each layer's patches at concrete queries, padded with −1."""
    slots = []
    for layer in layers:
        with jax.ensure_compile_time_eval():  # The frame may hold JAX arrays, and `jit` be running.
            rows, patches = layer.locator.find(np.asarray(layer.located(surface.place(x))))
        width = 2 ** int(np.bincount(rows).max() - 1).bit_length()
        slots.append(pad_groups(rows, patches, len(x), width))
    return slots


def _traced_slots(surface: Surface, x: Values) -> list[Values]:
    y = surface.place(jnp.asarray(x))
    return [
        detached(layer.locator).find_traced(detached(jnp.asarray(layer.located(y))))
        for layer in surface.levels.layers
    ]


def _at(
    surface: Surface,
    differential: AbstractDifferential,
    x: Array,
    slots: list[Array],
    alone: bool = False,
) -> Array:
    return surface.blanked(differential(lambda x: surface.value(x, slots, alone))(x), x, slots)


def _chunk(surface: Surface, differential: AbstractDifferential, *rows: PyTree) -> Array:
    return jax.vmap(functools.partial(_at, surface, differential))(*rows)


def _in_slots(
    surface: Surface, differential: AbstractDifferential, x: Values, host: Surface | None = None
) -> Values:
    """Each query with its own patches, in one program. A `host` copy looks the patches up."""
    host = host or surface
    layers = surface.levels.layers
    geometry = [(layer.locator, layer.anisotropy, layer.box) for layer in layers]
    if is_traced(x, geometry, surface.frame, surface.bounds):
        slots = _traced_slots(surface, x)
    else:
        slots = _slots(host, host.levels.layers, np.asarray(x))
    entries = extra_entries(surface)
    for layer, own in zip(layers, slots, strict=True):
        columns, unknowns = np.shape(layer.coefficients)[1:]  # pyright: ignore
        entries += own.shape[1] * unknowns * -(-columns // 4)
    function = eqx.Partial(_chunk, surface, differential)
    return map_chunks(function, x, slots, size=chunk_size(entries))


def _at_one(
    surface: Surface, differential: AbstractDifferential, shape: tuple[int, ...], rows: Array
) -> Array:
    x = rows[0]
    y = surface.place(x)
    layers = surface.levels.layers
    slots = [jnp.asarray(layer.locator.find_one(jnp.asarray(layer.located(y)))) for layer in layers]
    return _at(surface, differential, x, slots, alone=True).reshape(shape)


def _one_by_one(
    prepared: _Prepared, differential: AbstractDifferential, x: Points, shape: tuple[int, ...]
) -> Values:
    key = (differential_key(differential), shape)
    if key not in prepared.programs:
        program = compiled(_at_one, prepared.packed, differential, shape, effort=Effort.QUERY)
        prepared.programs[key] = program
    found = [prepared.programs[key](x[k : k + 1]) for k in range(len(x))]
    return found[0] if len(x) == 1 else np.concatenate(found)


def terms_of(differential: AbstractDifferential, dimension: int) -> list[list[int]]:
    """The axes of the partial derivatives whose sum it is."""
    if isinstance(differential, Laplacian):
        return [[axis, axis] for axis in range(dimension)]
    return [list(differential.axes) if isinstance(differential, Derivative) else []]


def _in_runs(prepared: _Prepared, differential: AbstractDifferential, x: Points) -> np.ndarray:
    host = prepared.host
    units = np.eye(x.shape[1])
    terms = terms_of(differential, len(units))
    columns = len(host.levels.layers[0].skipped().value)
    size = max(_BLOCK_ENTRIES // columns // 2**differential.order, _FEW)
    x = np.ascontiguousarray(x)  # A grid's points are often not, and each `take` would copy them.
    order = in_strips(host, x)
    results = np.empty((len(x), columns))
    for start in range(0, len(x), size):
        rows = order[start : start + size]
        block = gathered(x, rows)
        slots = [] if host.reach is None else _slots(host, host.levels.layers[:1], block)
        parts = (derivative_in_runs(host, prepared.packed, units[k], block, slots) for k in terms)
        results[rows] = functools.reduce(np.add, parts)
    return results


def _curl(surface: Surface, differential: AbstractDifferential, x: Values) -> Values:
    dimension = x.shape[1]
    slopes = [
        sum(
            _of_levels(surface, Derivative(axis, *axes), x)
            for axes in terms_of(differential, dimension)
        )
        for axis in range(dimension)
    ]
    return namespace(slopes).einsum(
        "cpa,aqp->qc", curl_tensor(dimension), namespace(slopes).asarray(slopes)
    )


def evaluate_surface(
    surface: Surface,
    differential: AbstractDifferential,
    x: Values,
    single: tuple[int, ...] = (1, -1),
    in_one_program: bool = False,
) -> Values:
    """A plain derivative of the latent surface at finite points, with shape (queries, columns).

    Concrete input gives a NumPy array, but for a single query, whose result stays on the device.
    That has the shape `single`, because a reshape would cost half as much again. Asking for
    it `in_one_program` compiles least, for a surface that is evaluated only once.
    """
    if surface.levels.layers[0].fits.are_potentials:
        return _curl(surface, differential, x)
    return _of_levels(surface, differential, x, single, in_one_program)


def _of_levels(
    surface: Surface,
    differential: AbstractDifferential,
    x: Values,
    single: tuple[int, ...] = (1, -1),
    in_one_program: bool = False,
) -> Values:
    prepared = None if isinstance(x, Tracer) else _prepared(surface)
    if prepared is None:
        return _in_slots(_for_queries(surface), differential, x)
    x = np.asarray(x)
    if in_one_program:
        with small_input(True):
            return _in_slots(prepared.packed, differential, x, prepared.host)
    if len(x) == 1:
        return _one_by_one(prepared, differential, x, single)
    # Runs pay where many queries share a patch. With the other methods, each may have its own.
    layers = prepared.host.levels.layers
    shared = all(isinstance(layer.locator, Cover) or len(layer.blending) == 1 for layer in layers)
    if shared and len(x) <= _FEW:
        return _one_by_one(prepared, differential, x, (1, -1))
    with small_input(len(x) <= SMALL):
        if shared:
            return _in_runs(prepared, differential, x)
        return _in_slots(prepared.host, differential, x)
