"""A derivative of a surface at many concrete queries, layer by layer and patch by patch.

Queries in one patch are lined up in *runs*, which load its fit once and fill the SIMD lanes. The
host adds up the patches' shares. A layer skips the queries at which it cannot show.

A derivative passes through those sums as a *jet*: a function's values with a leading axis of
length 2 for each direction, which holds the function and its derivative along that direction.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from scipy.sparse import csc_array

from .._runtime.compiling import is_small
from .._runtime.machine import in_parallel
from .._runtime.threads import with_settings
from .._runtime.types import Indices, Points, Rows
from .._stencil.chunks import map_chunks
from .layers import Layer, Share
from .surface import Surface

_RUN = 16
# Kernel values in one chunk.
_CHUNK_ENTRIES = 2**19
# Queries that one thread looks up at once.
_LOOKUP = 2**15

Directions = Float[Array | np.ndarray, "order dimension"]


class Runs(NamedTuple):
    """The queries of each run, which of them are no padding, and the run's patch."""

    queries: Int[np.ndarray, "runs length"]
    is_real: Bool[np.ndarray, "runs length"]
    patches: Int[np.ndarray, " runs"]

    def summing(self, count: int) -> csc_array:
        """The matrix that adds the runs' entries up for each of `count` queries."""
        size = self.is_real.size
        columns = np.arange(size + 1, dtype=np.int32)
        return csc_array((self.is_real.ravel() * 1.0, self.queries.ravel(), columns), (count, size))


def line_up(queries: Rows, patches: Rows, length: int) -> Runs:
    """Runs of this length, from pairs in which those of one patch are adjacent."""
    starts = np.flatnonzero(np.diff(patches, prepend=-1))
    counts = np.diff(starts, append=len(patches))
    runs = -(-counts // length)
    group = np.repeat(np.arange(len(counts)), runs)
    rank = np.arange(len(group)) - (np.cumsum(runs) - runs)[group]
    firsts = starts[group] + length * rank
    places = firsts[:, None] + np.arange(length)
    ends = (starts + counts)[group, None]
    return Runs(queries.take(np.minimum(places, ends - 1)), places < ends, patches[firsts])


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
    values = jax.tree.map(lambda jet: jet[0], jets)
    slopes = jax.tree.map(lambda jet: jet[1], jets)
    inner = functools.partial(_chained, f, directions[1:])
    return jax.jvp(inner, (x, values), (jnp.asarray(directions[0]), slopes))[1]


def _shares(surface: Surface, number: int, directions: Directions, *runs: Array) -> Share:
    def at(x: Array, patch: Array) -> Share:
        share = surface.levels.layers[number].share
        return _jet(lambda x: share(jnp.asarray(surface.place(x)), patch), directions, x)

    return jax.vmap(jax.vmap(at, (0, None)))(*runs)


def _blended(surface: Surface, directions: Directions, *rows: PyTree) -> Array:
    def at(x: Array, totals: list[Share], slots: list[Array]) -> Array:
        return surface.blanked(_chained(surface.blend, directions, x, totals), x, slots)

    return jax.vmap(at)(*rows)


def _runs_that_show(surface: Surface, layer: Layer, x: Points) -> Runs:
    places = layer.located(surface.place(np.asfortranarray(x)))  # NumPy is slow along a short axis.
    queries, patches = layer.locator.find(np.asarray(places))
    counts = np.any(layer.blending, axis=1)
    if not counts.all():
        shows = np.bincount(queries, counts[patches], len(x))[queries] > 0
        queries = queries[shows]
        patches = patches[shows]
    return line_up(queries, patches, _RUN)


def _totals(
    surface: Surface, packed: Surface, number: int, directions: Directions, x: Points, rows: Rows
) -> Share:
    """The jet of a layer's total at each query. Only these rows are worked out."""
    layer = surface.levels.layers[number]
    columns, unknowns = np.shape(layer.coefficients)[1:]  # pyright: ignore
    function = eqx.Partial(_shares, packed, number, directions)
    size = chunk_size(_RUN * max(unknowns, columns))
    jet_shape = [2] * len(directions)
    totals = Share(*(np.zeros((len(x), *jet_shape, len(part))) for part in layer.skipped()))

    @with_settings
    def add_up(block: Rows) -> None:
        here = x.take(block, axis=0)
        runs = _runs_that_show(surface, layer, here)
        shares = map_chunks(function, here.take(runs.queries, axis=0), runs.patches, size=size)
        summing = runs.summing(len(block))
        # A slice is much quicker to fill.
        where = slice(block[0], block[-1] + 1) if len(rows) == len(x) else block
        for total, part in zip(totals, shares, strict=True):
            flat = part.reshape(runs.is_real.size, np.prod(part.shape[2:]))
            total[where] = (summing @ flat).reshape(len(block), *part.shape[2:])

    if len(rows):
        in_parallel(add_up, np.array_split(rows, 1 + len(rows) // _LOOKUP))
    values = (slice(None), *[0] * len(directions))
    is_skipped = totals.weight[values] == 0
    totals.weight[values] += is_skipped
    totals.passed[values] += is_skipped
    return totals


def in_strips(surface: Surface, x: Points) -> Rows:
    """An order in which the queries that are looked up together share patches, and fill runs."""
    frame = surface.frame
    along = np.einsum("ij,j", x, np.asarray(frame.directions[: x.shape[1], 0] / frame.scale))
    strips = np.interp(along, (along.min(), along.max()), (0, 255)).astype(np.uint8)
    return np.argsort(strips, kind="stable")


def derivative_in_runs(
    surface: Surface, packed: Surface, directions: Directions, x: Points, slots: list[Indices]
) -> np.ndarray:
    """The derivative along all the directions. Only `outside="nan"` needs the top layer's slots.

    `packed` is the same surface, as programs take it.
    """
    layers = surface.levels.layers
    values = (slice(None), *[0] * len(directions))
    rows = np.arange(len(x))
    totals = []
    for number in range(len(layers)):
        totals.append(_totals(surface, packed, number, directions, x, rows))
        rows = rows[np.any(totals[-1].passed[values] > 0, axis=1)[rows]]
    entries = totals[0].value.shape[-1] + extra_entries(packed)
    if surface.reach is not None:
        entries += slots[0].shape[1] * layers[0].fits.size
    function = eqx.Partial(_blended, packed, directions)
    return map_chunks(function, x, totals, slots, size=chunk_size(entries))


def extra_entries(surface: Surface) -> int:
    """The work of a query beside that of the layers, in kernel values."""
    faces = 0 if surface.faces is None else len(surface.faces)
    return faces + (0 if surface.bumps is None else len(surface.bumps.rows))
