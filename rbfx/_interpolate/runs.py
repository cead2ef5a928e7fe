"""A derivative of a surface at many concrete queries, level by level and patch by patch.

Queries in one patch are lined up in *runs*, which load its fit once and fill the SIMD lanes. The
host adds up the patches' shares. A level skips the queries at which it cannot show.

A derivative passes through those sums as a *jet*: a function's values with a leading axis of
length 2 for each direction, which holds the function and its derivative along that direction.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy.sparse import csc_array

from .._runtime.compiling import is_small
from .._runtime.machine import in_parallel
from .._runtime.threads import with_settings
from .._runtime.types import Points, Rows
from .._stencil.chunks import map_chunks
from .far_field import dense_values, pays
from .levels import Share
from .surface import Surface

_RUN = 16
# Kernel values in one chunk, and queries that one thread looks up at once.
_CHUNK_ENTRIES, _LOOKUP = 2**19, 2**15

Directions = Float[Array | np.ndarray, "order dimension"]


def chunk_size(entries: int) -> int:
    """How many rows make a chunk, if each takes this many kernel values."""
    return max(1, _CHUNK_ENTRIES // (8 if is_small() else 1) // max(entries, 32))


def _jet(f: Callable[[Array], PyTree], directions: Directions, x: Array) -> PyTree:
    if len(directions) == 0:
        return f(x)
    both = jax.jvp(functools.partial(_jet, f, directions[1:]), (x,), (jnp.asarray(directions[0]),))
    return jax.tree.map(lambda *pair: jnp.stack(pair), *both)


def _chained(f: Callable[..., Array], directions: Directions, x: Array, jets: PyTree) -> Array:
    """The derivative of f(x, g(x)) along all the directions, from g's jet."""
    if len(directions) == 0:
        return f(x, jets)
    values, slopes = (jax.tree.map(lambda jet, k=k: jet[k], jets) for k in (0, 1))
    inner = functools.partial(_chained, f, directions[1:])
    return jax.jvp(inner, (x, values), (jnp.asarray(directions[0]), slopes))[1]


def _shares(surface: Surface, number: int, directions: Directions, *runs: Array) -> Share:
    def at(x: Array, patch: Array) -> Share:
        share = surface.levels.layers[number].share
        return _jet(lambda x: share(jnp.asarray(surface.place(x)), patch), directions, x)

    return jax.vmap(jax.vmap(at, (0, None)))(*runs)


def _beneath(surface: Surface, directions: Directions, x: Array) -> Array:
    def value(x: Array) -> Array | float:
        return surface.levels.beneath(jnp.asarray(surface.place(x)))

    return jax.vmap(functools.partial(_jet, value, directions))(x)


def _clamped(surface: Surface, x: Array) -> Array:
    assert surface.levels.backdrop is not None
    return jax.vmap(surface.levels.backdrop.clamp)(jnp.asarray(surface.place(x)))


def _blended(surface: Surface, directions: Directions, *rows: PyTree) -> Array:
    def at(x: Array, jets: PyTree, slots: list[Array]) -> Array:
        value = _chained(lambda x, parts: surface.blend(x, *parts), directions, x, jets)
        return surface.blanked(value, x, slots)

    return jax.vmap(at)(*rows)


def _lined_up(surface: Surface, number: int, x: Points) -> tuple[np.ndarray, ...]:
    """Runs: their rows of x, which of those are no padding, and their patches."""
    layer = surface.levels.layers[number]
    places = layer.place(surface.place(np.asfortranarray(x)))  # NumPy is slow along a short axis.
    found, patches = layer.locator.find(np.asarray(places))
    if not (trusted := np.any(layer.trust, axis=1)).all():
        shows = np.bincount(found, trusted[patches], len(x))[found] > 0
        found, patches = found[shows], patches[shows]
    starts = np.flatnonzero(np.diff(patches, prepend=-1))
    counts = np.diff(starts, append=len(patches))
    owners = np.repeat(np.arange(len(counts)), runs := -(-counts // _RUN))
    firsts = _RUN * np.arange(len(owners)) + (starts - _RUN * (np.cumsum(runs) - runs))[owners]
    places, ends = firsts[:, None] + np.arange(_RUN), (starts + counts)[owners, None]
    return found.take(np.minimum(places, ends - 1)), places < ends, patches[firsts]


def _totals(
    surface: Surface, packed: Surface, number: int, directions: Directions, x: Points, rows: Rows
) -> Share:
    """The jet of a layer's total at each query. Where it is skipped, it lets everything through."""
    layer = surface.levels.layers[number]
    columns, unknowns = np.shape(layer.coefficients)[1:]  # pyright: ignore
    function = eqx.Partial(_shares, packed, number, directions)
    size = chunk_size(_RUN * max(unknowns, columns))
    widths = 1, columns if layer.trust.shape[1] > 1 else 1, columns
    totals = Share(*(np.zeros((len(x), *[2] * len(directions), width)) for width in widths))

    @with_settings
    def add_up(block: Rows) -> None:
        queries, real, patches = _lined_up(surface, number, here := x.take(block, axis=0))
        shares = map_chunks(function, here.take(queries, axis=0), patches, size=size)
        entries = real.ravel() * 1.0, queries.ravel(), np.arange(real.size + 1, dtype=np.int32)
        adding = csc_array(entries, (len(block), real.size))
        whole = len(rows) == len(x) > 0  # A slice is much quicker to fill.
        where = slice(block[0], block[-1] + 1) if whole else block
        for total, part in zip(totals, shares, strict=True):
            flat = part.reshape(real.size, np.prod(part.shape[2:]))
            total[where] = (adding @ flat).reshape(len(block), *part.shape[2:])

    in_parallel(add_up, np.array_split(rows, 1 + len(rows) // _LOOKUP))
    first = slice(None), *[0] * len(directions)
    skipped = totals.weight[first] == 0
    totals.weight[first] += skipped
    totals.through[first] += skipped
    return totals


def in_strips(surface: Surface, x: Points) -> Rows:
    """An order in which the queries that are looked up together share patches, and fill runs."""
    along = np.einsum("ij,j", x, np.asarray(surface.frame.directions[:, 0] / surface.frame.scale))
    strips = np.interp(along, (along.min(), along.max()), (0, 255)).astype(np.uint8)
    return np.argsort(strips, kind="stable")


def derivative_in_runs(
    surface: Surface, packed: Surface, directions: Directions, x: Points, slots: list[np.ndarray]
) -> np.ndarray:
    """The derivative along all the directions. Only `outside="nan"` needs the top layer's slots.

    `packed` is the same surface, as programs take it.
    """
    levels, totals, first = surface.levels, [], (slice(None), *[0] * len(directions))
    rows, beneath = np.arange(len(x)), np.zeros((len(x), *[2] * len(directions), 1))
    for number in range(len(levels.layers)):
        totals.append(_totals(surface, packed, number, directions, x, rows))
        rows = rows[np.any(totals[-1].through[first] > 0, axis=1)[rows]]
    if levels.backdrop is not None:
        columns, unknowns = levels.backdrop.coefficients.shape
        beneath = beneath.repeat(columns, axis=-1)
        if len(directions) == 0 and levels.variogram and pays(levels.backdrop, len(rows)):
            places = map_chunks(eqx.Partial(_clamped, packed), x[rows], size=chunk_size(64))
            beneath[rows] = dense_values(levels.backdrop, levels.variogram, places)
        elif len(rows):
            function = eqx.Partial(_beneath, packed, directions)
            beneath[rows] = map_chunks(function, x[rows], size=chunk_size(max(unknowns, columns)))
    entries = max(level.shape[-1] for level in jax.tree.leaves((totals, beneath)))
    entries += 0 if surface.faces is None else len(surface.faces)
    if surface.reach is not None:
        entries += slots[0].shape[1] * levels.layers[0].fits.stencils.shape[1] if slots else 4096
    function = eqx.Partial(_blended, packed, directions)
    return map_chunks(function, x, (totals, beneath), slots, size=chunk_size(entries))
