"""Integrals in one variable s, of functions that jump or have narrow peaks.

The range is cut into *panels*, on each of which Gauss's rule is exact to about ten digits. First
the points at which any of the function's `Signals` switches are found, each to the last bit, by
sampling ever smaller intervals. Then the panels between those are split until Gauss's rule agrees
with Lobatto's, which sees a panel's ends, and so sees a peak there however narrow it is.

All of it has fixed shapes, so that it also runs under `jit` and `vmap`. A switch moves with the
function's data, as the implicit function theorem says, so an integral has its true derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float, Int

from .._runtime.compiling import Effort, compiled
from .._runtime.signals import Signals
from .._runtime.tracing import detached, is_traced, namespace
from .._runtime.types import Number, Tree, Values

Source: TypeAlias = Callable[[Float[Array, " count"]], Signals]
"""A function's signals at any values of s. It is a pytree."""

# The error that a panel may make, as a fraction of the integral of a signal's size.
_TOLERANCE = 1e-10
_EPSILON = float(np.finfo(float).eps)
# Where an interval is sampled in the search for switches.
_FRACTIONS = np.linspace(0, 1, 17)
# A long sum skips its terms this many at a time.
_BLOCK = 32


def _rule(nodes: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, " nodes"]:
    """The weights on [0, 1] that are exact for polynomials."""
    return np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / (1 + np.arange(len(nodes))))


_LEGENDRE = np.polynomial.Legendre.basis(5, domain=[0, 1])
_GAUSS = np.real(_LEGENDRE.roots())  # A newer NumPy gives them a complex type.
_LOBATTO = np.concatenate([[0], np.real(_LEGENDRE.deriv().roots()), [1]])


class Switches(NamedTuple):
    """The two numbers on either side of each switch, in rising order. Spare rows are the end.

    Attributes:
        total: How many there are. It exceeds the rows if the search ran out of them.
        is_rough: Whether any is a jump or a kink, and not only a possible peak.
        integrals: For each signal to resolve, a lower bound on the integral of its size.
    """

    before: Float[Values, " switches"]
    after: Float[Values, " switches"]
    total: Int[Values, ""]
    is_rough: Bool[Values, ""]
    integrals: Float[Values, " signals"]


class Splits(NamedTuple):
    """The further edges of the panels, with a total as in `Switches`.

    Attributes:
        integrals: Those of the `factors`, from each level to the next.
    """

    points: Float[Values, " splits"]
    total: Int[Values, ""]
    integrals: Float[Values, "intervals factors"]


def _between(start: Array, end: Array, fractions: Values) -> Float[Array, " count"]:
    return jnp.where(fractions == 1, end, start + fractions * (end - start))


def _marks(signals: Signals) -> Float[Array, "count _"]:
    """What is constant between switches."""
    marks = [signals.compared > 0, jnp.floor(signals.rounded), signals.rooted > 0]
    return jnp.concatenate(marks, axis=1)


def _to_resolve(signals: Signals) -> Float[Array, "count signals"]:
    return jnp.concatenate([signals.factors, signals.samples], axis=1)


class _Search(NamedTuple):
    """The interval to sample next, which lies below the level of this number."""

    start: Float[Array, ""]
    end: Float[Array, ""]
    level: Int[Array, ""]
    found: Switches


def find_switches(source: Source, levels: Float[Values, " levels"], capacity: int) -> Switches:
    """Those from the first level to the last. Each interval between levels is sampled."""
    source = detached(source)
    levels = jnp.asarray(detached(levels))

    def advance(search: _Search) -> _Search:
        start, end, level, found = search
        points = _between(start, end, _FRACTIONS)
        signals = source(points)
        sizes = abs(_to_resolve(signals))
        integrals = (end - start) * jnp.minimum(sizes[1:], sizes[:-1]).mean(axis=0)

        marks = _marks(signals)
        differs = marks != marks[0]
        has_switch = differs.any()
        first = differs.any(axis=1).argmax()
        before = points[first - 1]
        after = points[first]
        # Near 0 the numbers lie ever closer, and the search must stop somewhere.
        least = _EPSILON**2 * (levels[level] - levels[level - 1])
        is_found = has_switch & (after <= jnp.maximum(jnp.nextafter(before, end), before + least))
        is_rough = differs[first, : marks.shape[1] - signals.rooted.shape[1]].any()
        row = jnp.where(is_found, found.total, capacity)
        found = Switches(
            before=jnp.asarray(found.before).at[row].set(before, mode="drop"),
            after=jnp.asarray(found.after).at[row].set(after, mode="drop"),
            total=found.total + is_found,
            is_rough=found.is_rough | (is_found & is_rough),
            integrals=jnp.maximum(found.integrals, integrals),
        )

        start = jnp.where(is_found, after, jnp.where(has_switch, before, end))
        level = level + (start >= levels[level])
        return _Search(start, jnp.where(has_switch & ~is_found, after, levels[level]), level, found)

    def is_unfinished(search: _Search) -> Array:
        return (search.start < levels[-1]) & (search.found.total <= capacity)

    spare = jnp.full(capacity, levels[-1])
    resolved = jax.eval_shape(lambda: _to_resolve(source(levels[:1])))
    none = Switches(spare, spare, jnp.zeros((), int), jnp.array(False), jnp.zeros(resolved.size))
    first = _Search(levels[0], levels[1], jnp.ones((), int), none)
    return jax.lax.while_loop(is_unfinished, advance, first).found


class _March(NamedTuple):
    """The panel to try next, which lies below the level and the switch of these numbers."""

    start: Float[Array, ""]
    width: Float[Array, ""]
    level: Int[Array, ""]
    switch: Int[Array, ""]
    splits: Splits


def find_splits(
    source: Source, levels: Float[Values, " levels"], switches: Switches, capacity: int
) -> Splits:
    """Where to split the panels between the levels and the switches."""
    source = detached(source)
    levels = jnp.asarray(detached(levels))
    stops = jnp.append(jnp.stack([switches.before, switches.after], axis=1).ravel(), levels[-1])
    factor_count = jax.eval_shape(lambda: source(levels[:1])).factors.size
    span = levels[-1] - levels[0]

    def advance(march: _March) -> _March:
        start, width, level, switch, splits = march
        stop = jnp.minimum(levels[level], stops[switch])
        end = jnp.minimum(start + width, stop)
        width = end - start
        values = _to_resolve(source(_between(start, end, np.append(_GAUSS, _LOBATTO))))
        at_gauss, at_lobatto = jnp.split(values, [len(_GAUSS)])
        integrals = width * (_rule(_GAUSS) @ at_gauss)
        errors = abs(integrals - width * (_rule(_LOBATTO) @ at_lobatto))
        allowed = _TOLERANCE * jnp.maximum(switches.integrals, abs(integrals))
        resolution = 4 * _EPSILON * (abs(end) + _EPSILON * span)  # That of s itself.
        is_resolved = (errors <= allowed + resolution * jnp.ptp(values, axis=0)).all()
        is_accepted = is_resolved | ~(width > resolution)

        is_split = is_accepted & (end < stop)
        row = jnp.where(is_split, splits.total, capacity)
        added = jnp.where(is_accepted, integrals[:factor_count], 0.0)
        splits = Splits(
            points=jnp.asarray(splits.points).at[row].set(end, mode="drop"),
            total=splits.total + is_split,
            integrals=jnp.asarray(splits.integrals).at[level - 1].add(added),
        )
        return _March(
            start=jnp.where(is_accepted, end, start),
            width=jnp.where(is_split, 2 * width, jnp.where(is_accepted, 2 * span, width / 2)),
            level=level + (is_accepted & (end >= levels[level])),
            switch=switch + (is_accepted & (end >= stops[switch])),
            splits=splits,
        )

    def is_unfinished(march: _March) -> Array:
        return (march.start < levels[-1]) & (march.splits.total <= capacity)

    zero = jnp.zeros((), int)
    none = Splits(jnp.full(capacity, levels[-1]), zero, jnp.zeros((len(levels) - 1, factor_count)))
    first = _March(levels[0], 2 * span, zero + 1, zero, none)
    return jax.lax.while_loop(is_unfinished, advance, first).splits


class Smooth(NamedTuple):
    """The mean of each factor from one level to the next, and its value at the next."""

    means: Float[Values, "intervals factors"]
    samples: Float[Values, "intervals factors"]


def if_smooth(source: Source, levels: Float[np.ndarray, " levels"]) -> Smooth | None:
    """The result, if concrete signals plainly need no panels. This compiles far sooner."""
    program = compiled(source, effort=Effort.SMALL_PROBLEM)
    fractions = np.sort(np.append(_GAUSS, _LOBATTO)).astype(float)
    grid = (np.outer(levels[:-1], 1 - fractions) + np.outer(levels[1:], fractions)).ravel()

    def read(points: Float[np.ndarray, " count"]) -> Signals:
        signals = program(np.resize(points, len(grid)))
        return jax.tree.map(lambda x: np.asarray(x)[: len(points)], signals)

    on_grid = read(grid)
    values = np.hstack([on_grid.factors, on_grid.samples]).reshape(
        -1, len(fractions), on_grid.factors.shape[1] + on_grid.samples.shape[1]
    )
    means = _rule(_GAUSS) @ values[:, 1::2]
    errors = abs(means - _rule(_LOBATTO) @ values[:, ::2])
    signs = np.sign(on_grid.rooted)
    row, column = np.nonzero(signs[:-1] * signs[1:] < 0)
    if (errors > _TOLERANCE**0.5 * abs(means).max(axis=0)).any() or len(row) > len(grid):
        return None

    # A narrow peak would be at a root, which the secant method finds.
    seen = [on_grid]
    root = grid[row + 1]
    at_root = on_grid.rooted[row + 1, column]
    at_start = on_grid.rooted[row, column]
    for _ in range(3 if len(row) else 0):
        fraction = at_start / np.where(at_start == at_root, np.inf, at_start - at_root)
        root = grid[row] + fraction * (root - grid[row])
        seen.append(read(root))
        at_root = seen[-1].rooted[np.arange(len(row)), column]
        nearby = values[row // len(fractions)]
        peaks = abs(np.hstack([seen[-1].factors, seen[-1].samples]) - nearby[:, 0])
        if (peaks > 2 * np.ptp(nearby, axis=1) + _TOLERANCE * abs(nearby[:, 0])).any():
            return None
    marks = np.vstack([np.hstack([x.compared > 0, np.floor(x.rounded)]) for x in seen])
    count = on_grid.factors.shape[1]
    return None if (marks != marks[0]).any() else Smooth(means[:, :count], values[:, -1, :count])


@eqx.filter_custom_jvp
def _motion(
    source: Source, *, before: Float[Values, " switches"], after: Float[Values, " switches"]
) -> Float[Array, " switches"]:
    """0, with the derivatives that the switches have in the function's data."""
    return jnp.zeros(len(after))


def _motion_jvp(
    primals: tuple[Source], tangents: tuple[Source], *, before: Values, after: Values
) -> tuple[Array, Array]:
    """A switch is where some g(s) has a fixed value, so ds = −dg / g′."""

    def deciding(source: Source, s: Array) -> Array:
        signals = source(s)
        return jnp.concatenate([signals.compared, signals.rounded], axis=1)

    (source,) = primals
    s = jnp.asarray(after)
    _, slopes = jax.jvp(lambda s: deciding(source, s), (s,), (jnp.ones_like(s),))
    _, changes = eqx.filter_jvp(lambda source: deciding(source, s), primals, tangents)
    differs = _marks(source(jnp.asarray(before))) != _marks(source(s))
    decides = differs[:, : slopes.shape[1]] & (slopes != 0) & jnp.isfinite(slopes)
    is_first = decides & (decides.cumsum(axis=1) == 1)
    if changes is None:
        return jnp.zeros(len(s)), jnp.zeros(len(s))
    motions = -jnp.where(is_first, changes, 0.0) / jnp.where(is_first, slopes, 1.0)
    return jnp.zeros(len(s)), motions.sum(axis=1)


_motion.def_jvp(_motion_jvp)


def motion_of(
    source: Source, before: Float[Values, " switches"], after: Float[Values, " switches"]
) -> Float[Values, " switches"]:
    """0, with the derivatives that the switches have in any traced data."""
    if is_traced(source):
        return _motion(source, before=before, after=after)
    return np.zeros(len(after))


def is_rough(
    source: Source, before: Float[Values, " switches"], after: Float[Values, " switches"]
) -> Bool[Array, " switches"]:
    """Which switches are jumps or kinks, and not only possible peaks."""
    signals = source(jnp.asarray(before))
    differs = _marks(signals) != _marks(source(jnp.asarray(after)))
    return differs[:, : differs.shape[1] - signals.rooted.shape[1]].any(axis=1)


class Panels(NamedTuple):
    """The edges of all panels in rising order, and the position of each level among them."""

    edges: Float[Values, " edges"]
    at_levels: Int[Values, " levels"]


def make_panels(
    source: Source, levels: Float[Values, " levels"], switches: Switches, splits: Splits
) -> Panels:
    xp = namespace(source, levels, switches, splits)
    motion = motion_of(source, switches.before, switches.after)
    # A switch may lie at a level. In this order the level never comes between its two sides, and
    # the spare rows come after the last level.
    afters = xp.where(np.arange(len(motion)) < switches.total, switches.after, jnp.inf)
    keys = xp.concatenate([afters, detached(levels), switches.before, splits.points])
    edges = [switches.after + motion, levels, switches.before + motion, splits.points]
    order = xp.argsort(keys, stable=True)
    at_levels = xp.argsort(order)[len(motion) : len(motion) + len(levels)]
    return Panels(xp.concatenate(edges)[order], at_levels)


def gauss_integral(function: Callable[[Array], Tree], start: Array, end: Array) -> Tree:
    """∫ f ds over one panel. If its ends are arrays, f takes one like them and returns another."""
    values = jax.vmap(lambda fraction: function(start + fraction * (end - start)))(_GAUSS)

    def integral(values: Array) -> Array:
        width = jnp.expand_dims(end - start, range(jnp.ndim(end), values.ndim - 1))
        is_empty = abs(width) <= 2**6 * _EPSILON * jnp.reshape(abs(end), width.shape)
        values = jnp.where(is_empty & ~jnp.isfinite(values), 0.0, values)  # As 1/√s at 0.
        return width * jnp.tensordot(_rule(_GAUSS), values, 1)

    return jax.tree.map(integral, values)


def sum_over(term: Callable[[Int[Array, ""]], Tree], count: Number, most: int) -> Tree:
    """Σ term(k) over k < count ≤ most. It has derivatives, and takes time for `count` terms."""
    term = jax.jit(term)  # So it is traced once.
    shapes = jax.eval_shape(term, jnp.zeros((), int))

    def add_from(first: Array, length: int, total: Tree) -> Tree:
        """The terms of one block, which is skipped unless some lane of a `vmap` needs it."""

        def add_block() -> Tree:
            if length == 1:
                terms = term(first)
                return jax.tree.map(lambda x, y: x + jnp.where(first < count, y, 0.0), total, terms)
            stride = 1 if length <= _BLOCK else _BLOCK

            def add(total: Tree, offset: Array) -> tuple[Tree, None]:
                return add_from(first + offset, stride, total), None

            add = jax.checkpoint(add)  # pyright: ignore[reportPrivateImportUsage]
            return jax.lax.scan(add, total, jnp.arange(0, length, stride))[0]

        return jax.lax.cond(unvmap_any(first < count), add_block, lambda: total)

    return add_from(jnp.zeros((), int), most, jax.tree.map(lambda x: jnp.zeros(x.shape), shapes))
