"""A fit as a function of the user's coordinates, and its derivatives at many points."""

import dataclasses
from typing import Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._machine import in_parallel
from .._operators import AbstractDifferential
from .._stencil.chunks import map_chunks
from .._stencil.system import square_norm
from .._tracing import amended, detached, is_traced, namespace
from .._types import Points, Rows, Values
from .cover import Cover
from .frame import Bounds, Frame, make_bounds
from .hull import hull_faces
from .levels import Levels
from .limits import Limits, make_limits
from .members import pad_groups
from .reach import make_reach

# Kernel values in one chunk of queries, and queries that are looked up at once.
_CHUNK_ENTRIES = 2**19
_LOOKUP = 2**15
# Each variant of the evaluation compiles anew, which pays only for many queries.
_MANY_QUERIES = 100_000


Outside: TypeAlias = Literal["extend", "trend", "nan", "hull"]


class Surface(eqx.Module):
    """A function of one point.

    Attributes:
        frame: The map to the coordinates of the other fields.
        reach: How far from each node the value is kept before it turns NaN, or None for no limit.
        faces: The half-spaces outside which the value is NaN, or None.
        levels_off: Whether the levels are evaluated at queries clamped to the bounds.
        continues: Whether the values' plane goes on from there.
    """

    frame: Frame
    bounds: Bounds
    levels: Levels
    limits: Limits | None
    reach: Float[Values, " nodes"] | None
    faces: Float[Values, "faces terms"] | None
    levels_off: bool = eqx.field(static=True)
    continues: bool = eqx.field(static=True)

    @property
    def scale(self) -> Float[Values, " dimension"]:
        """The length that counts as 1 along each axis, after any stretch of the variogram's."""
        variogram, scale = self.levels.variogram, self.frame.scale
        if variogram is None or len(variogram.turn) < len(scale):
            return scale
        return scale / (square_norm(variogram.turn) ** 0.5).round(12)

    def solved(self, columns: Values) -> "Surface":
        """The fit to these rows."""
        columns = columns if self.limits is None else self.limits.stretched(columns)
        return dataclasses.replace(self, levels=self.levels.solved(self.levels.pool.mean(columns)))

    def for_any_columns(self) -> "Surface":
        """The surface with its most cautious choice in all columns."""
        layers = self.levels.layers
        layers = [dataclasses.replace(k, trust=k.trust.min(axis=1, keepdims=True)) for k in layers]
        levels = dataclasses.replace(self.levels, layers=tuple(layers))
        limits = jax.tree.map(lambda widths: widths.min(axis=1, keepdims=True), self.limits)
        return dataclasses.replace(self, levels=levels, limits=limits)

    def place(self, x: Values) -> Values:
        """Where the levels are evaluated for the query x."""
        return self.bounds.clamp(self.frame(x)) if self.levels_off else self.frame(x)

    def blend(self, x: Array, slots: tuple[Array, ...]) -> tuple[Array, Array]:
        """The value at x, and the share of it that no level has supplied."""
        value, left = self.levels.blend(jnp.asarray(self.place(x)), slots)
        if self.continues and self.levels.slope is not None:
            value = value + (self.frame(x) - self.place(x)) @ self.levels.slope
        return value if self.limits is None else jnp.asarray(self.limits.squeezed(value)), left

    def supported(self, x: Array, slots: tuple[Array, ...]) -> Array:
        """Whether x lies in the bounds, and in the hull or within reach of a node."""
        y, nodes = self.frame(x), self.levels.nodes
        aside = (x - self.frame.origin) / self.frame.scale - self.frame.directions @ y
        inside = jnp.linalg.norm(aside) <= self.bounds.margin.max()
        if self.faces is not None:
            return inside & jnp.all(self.faces @ jnp.append(y, 1.0) <= 0)
        assert self.reach is not None
        near = slice(None)
        if slots:
            patches = jnp.where(slots[0] < 0, slots[0][0], slots[0])
            near = self.levels.layers[0].fits.stencils[patches]
        inside &= jnp.any(square_norm(y - nodes[near]) <= self.reach[near] ** 2)
        return inside & jnp.all((self.bounds.lower <= y) & (y <= self.bounds.upper))


def make_surface(
    frame: Frame,
    levels: Levels,
    points: Points,
    columns: Values,
    outside: Outside,
    ends: tuple[float | None, float | None],
    levels_off: bool,
) -> Surface:
    """The surface, yet to be solved, of levels that were planned for these rows in the frame."""
    limits = None if ends == (None, None) else make_limits(*ends, columns)
    reach = make_reach(np.asarray(levels.nodes)) if outside == "nan" else None
    faces = hull_faces(points) if outside == "hull" else None
    if continues := outside == "trend":
        backdrop = levels.backdrop and dataclasses.replace(levels.backdrop, envelope=None)
        levels = dataclasses.replace(levels, backdrop=backdrop, detrended=True)
    bounds = make_bounds(points if len(levels.nodes) > 1 else np.asarray(levels.nodes))
    return Surface(frame, bounds, levels, limits, reach, faces, levels_off or continues, continues)


def _chunk(
    surface: Surface, differential: AbstractDifferential, x: Array, slots: tuple[Array, ...]
) -> tuple[Array, Array]:
    def at(x: Array, slots: tuple[Array, ...]) -> tuple[Array, Array]:
        value = differential(lambda x: surface.blend(x, slots)[0])(x)
        fixed = jax.lax.stop_gradient(x)
        if surface.reach is not None or surface.faces is not None:
            value = value * jnp.where(surface.supported(fixed, slots), 1.0, jnp.nan)
        return value, jnp.any(surface.blend(fixed, slots)[1] > 0)

    return jax.vmap(at)(x, slots)


def _with_slots(
    surface: Surface, differential: AbstractDifferential, x: Values, slots: tuple[Values, ...]
) -> tuple[Values, Values]:
    levels, entries = surface.levels, 0 if surface.faces is None else len(surface.faces)
    for level, own in zip((*levels.layers, levels.backdrop), (*slots, x[:, :1]), strict=True):
        if level is not None and level.coefficients is not None:
            columns, unknowns = level.coefficients.shape[-2:]
            entries += own.shape[1] * unknowns * -(-columns // 4)
    size = min(max(1, _CHUNK_ENTRIES // entries), 2**12)
    # Without the rows, fits to as many nodes share a compiled program.
    surface = eqx.tree_at(lambda surface: surface.levels.pool, surface, None)
    return map_chunks(eqx.Partial(_chunk, surface, differential), x, slots, size=size)


def _look_up(surface: Surface, x: Points, least: int) -> dict[int, tuple[Rows, list[np.ndarray]]]:
    """Rows of `x` and their slots, grouped by the number of slots: a power of 2, from `least`."""
    with jax.ensure_compile_time_eval():  # The frame may hold JAX arrays, and `jit` be running.
        y = surface.place(x)
        found = [layer.locator.find(np.asarray(layer.place(y))) for layer in surface.levels.layers]
    counts = np.max([np.bincount(rows) for rows, _ in found], axis=0)
    widths = np.maximum(2 ** np.ceil(np.log2(counts)).astype(int), least)
    tables = [pad_groups(*pairs, len(x), int(widths.max())) for pairs in found]
    groups = {int(width): np.flatnonzero(widths == width) for width in np.unique(widths)}
    return {width: (rows, [t[rows, :width] for t in tables]) for width, rows in groups.items()}


def _evaluated(
    surface: Surface, differential: AbstractDifferential, x: Values
) -> tuple[Values, Values]:
    """The result at each query, and whether it lacks a share from a lower level."""
    layers = surface.levels.layers
    places = [(layer.locator, layer.turn, layer.bounds) for layer in layers]
    if not layers:
        return _with_slots(surface, differential, x, ())
    if is_traced(x, places, surface.frame, surface.bounds):
        y = surface.place(jnp.asarray(x))
        found = [detached((layer.locator, jnp.asarray(layer.place(y)))) for layer in layers]
        return _with_slots(surface, differential, x, tuple(a.find_traced(b) for a, b in found))
    blended = any(isinstance(k.locator, Cover) and len(k.trust) > 1 for k in layers)
    least = 8 if blended and len(x) < _MANY_QUERIES else 1
    starts = range(0, len(x), _LOOKUP)
    blocks = in_parallel(lambda i: _look_up(surface, np.asarray(x[i : i + _LOOKUP]), least), starts)
    order, results = [], []
    for width in sorted(set().union(*blocks)):
        parts = [(i, *part[width]) for i, part in zip(starts, blocks, strict=True) if width in part]
        rows = np.concatenate([i + members for i, members, _ in parts])
        slots = [np.concatenate(tables) for tables in zip(*(p[2] for p in parts), strict=True)]
        # Neighbours in a row use the same patches, which then stay in the cache.
        nearby = np.argsort(slots[0][:, 0].astype(np.uint16), kind="stable")
        order.append(rows[nearby])
        sorted_slots = tuple(table[nearby] for table in slots)
        results.append(_with_slots(surface, differential, x[order[-1]], sorted_slots))
    position = np.empty(len(x), np.intp)
    position[np.concatenate(order)] = np.arange(len(x))
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts)[position], *results)


def evaluate_surface(surface: Surface, differential: AbstractDifferential, x: Values) -> Values:
    """A derivative of the surface at finite points `x`, with shape (queries, columns)."""
    levels = surface.levels
    if len(x) < _MANY_QUERIES or is_traced(surface, x) or not (levels.layers and levels.backdrop):
        return _evaluated(surface, differential, x)[0]
    # The backdrop costs most, and most queries do without it.
    upper = dataclasses.replace(surface, levels=dataclasses.replace(levels, backdrop=None))
    result, lacking = _evaluated(upper, differential, x)
    return amended(result, lacking, lambda rows: _evaluated(surface, differential, x[rows])[0])
