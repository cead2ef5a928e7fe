"""Evaluating the blend of local fits, and its derivatives, at many points."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._machine import in_parallel
from .._operators import AbstractDifferential
from .._stencil.chunks import map_chunks
from .._stencil.system import square_norm
from .._tracing import detached, is_traced, namespace, take
from .._types import Points, Rows, Values
from .cover import Cover
from .fits import Fits
from .frame import Bounds, Frame
from .locators import AbstractLocator
from .members import pad_groups

# Kernel values in one chunk of queries, and queries that are looked up at once.
_CHUNK_ENTRIES = 2**19
_LOOKUP = 2**15
_MANY_QUERIES = 100_000


class Surface(eqx.Module):
    """A function of one point: the weighted mean of the local fits that count there.

    Attributes:
        frame: The map to the coordinates of the other fields.
        reach: How far from each node the value is kept before it turns NaN, or None for no limit.
        levels_off: Whether queries are clamped to the bounds.
    """

    frame: Frame
    bounds: Bounds
    locator: AbstractLocator
    fits: Fits
    coefficients: Float[Values, "patches columns unknowns"]
    reach: Float[Values, " nodes"] | None
    levels_off: bool = eqx.field(static=True)

    def place(self, x: Values) -> Values:
        """Where the fits are evaluated for the query x."""
        return self.bounds.clamp(self.frame(x)) if self.levels_off else self.frame(x)

    def blend(self, x: Array, slots: Array) -> Array:
        """The value at x, from the patches in `slots`, which are padded with -1."""
        y, patches = self.place(x), jnp.where(slots < 0, slots[0], slots)
        fits, coefficients = take((self.fits, self.coefficients), patches)
        values = jax.vmap(lambda fit, own: fit.system().value(own, y))(fits, coefficients)
        if len(slots) == 1:
            return values[0]
        weights = jnp.where(slots < 0, 0.0, self.locator.weight(y, patches))
        return jnp.sum(weights[:, None] * values, axis=0) / jnp.sum(weights)

    def supported(self, x: Array, slots: Array, reach: Values) -> Array:
        """Whether x lies in the bounds, and within reach of a node."""
        y, fits = self.frame(x), take(self.fits, jnp.where(slots < 0, slots[0], slots))
        squares = square_norm(((y - fits.centre) / fits.radius[:, None])[:, None] - fits.nodes.mT)
        near = jnp.any(squares * fits.radius[:, None] ** 2 <= reach[fits.stencils] ** 2)
        aside = (x - self.frame.origin) / self.frame.scale - self.frame.directions @ y
        level = jnp.linalg.norm(aside) <= self.bounds.margin.max()
        return near & level & jnp.all((self.bounds.lower <= y) & (y <= self.bounds.upper))


def _chunk(surface: Surface, differential: AbstractDifferential, x: Array, slots: Array) -> Array:
    def at(x: Array, slots: Array) -> Array:
        value = differential(lambda x: surface.blend(x, slots))(x)
        if surface.reach is None:
            return value
        inside = surface.supported(jax.lax.stop_gradient(x), slots, surface.reach)
        return jnp.where(inside, value, jnp.nan)

    return jax.vmap(at)(x, slots)


def _with_slots(
    surface: Surface, differential: AbstractDifferential, x: Values, slots: Values
) -> Values:
    _, columns, unknowns = surface.coefficients.shape
    size = max(1, _CHUNK_ENTRIES // (slots.shape[1] * unknowns * -(-columns // 4)))
    return map_chunks(eqx.Partial(_chunk, surface, differential), x, slots, size=size)


def _look_up(surface: Surface, x: Points, least: int) -> dict[int, tuple[Rows, np.ndarray]]:
    """Rows of `x` and their slots, grouped by the number of slots: a power of 2, from `least`."""
    with jax.ensure_compile_time_eval():  # The frame may hold JAX arrays, and `jit` be running.
        rows, patches = surface.locator.find(np.asarray(surface.place(x)))
    counts = np.bincount(rows)
    widths = np.maximum(2 ** np.ceil(np.log2(counts)).astype(int), least)
    table = pad_groups(rows, patches, len(x), int(widths.max()))
    groups = {int(width): np.flatnonzero(widths == width) for width in np.unique(widths)}
    return {width: (members, table[members, :width]) for width, members in groups.items()}


def evaluate_surface(surface: Surface, differential: AbstractDifferential, x: Values) -> Values:
    """A derivative of the surface at finite points `x`, with shape (queries, columns)."""
    if is_traced(x, surface.locator, surface.frame, surface.bounds):
        locator, y = detached((surface.locator, surface.place(jnp.asarray(x))))
        return _with_slots(surface, differential, x, locator.find_traced(jnp.asarray(y)))
    # Each number of slots compiles anew, which pays only for many queries.
    blended = isinstance(surface.locator, Cover) and len(surface.coefficients) > 1
    least = 8 if blended and len(x) < _MANY_QUERIES else 1
    starts = range(0, len(x), _LOOKUP)
    blocks = in_parallel(lambda i: _look_up(surface, np.asarray(x[i : i + _LOOKUP]), least), starts)
    order, results = [], []
    for width in sorted(set().union(*blocks)):
        found = [(i, *part[width]) for i, part in zip(starts, blocks, strict=True) if width in part]
        rows = np.concatenate([i + members for i, members, _ in found])
        slots = np.concatenate([table for _, _, table in found])
        # Neighbours in a row use the same patches, which then stay in the cache.
        nearby = np.argsort(slots[:, 0].astype(np.uint16), kind="stable")
        order.append(rows[nearby])
        results.append(_with_slots(surface, differential, x[order[-1]], slots[nearby]))
    position = np.empty(len(x), np.intp)
    position[np.concatenate(order)] = np.arange(len(x))
    return namespace(results).concatenate(results)[position]
