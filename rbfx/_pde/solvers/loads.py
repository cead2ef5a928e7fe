"""Loads f(t) integrated over each step, so that a pulse delivers its heat.

With Qₙ = ∫ f dt over step n, whose length is h, the load of that step is

    Qₙ / h                  for backward Euler and the midpoint rule,
    (3 Qₙ − Qₙ₋₁) / 2h      for BDF2,

and the heat gained then equals the heat put in at every level. The second is an extrapolation,
which overshoots a jump by half. So around a jump or a narrow peak BDF2 *restarts*: it takes
backward-Euler steps there. A term whose Jacobian depends on t must not get a negative weight, and
in a BDF2 step it is sampled.

Smooth loads that the steps resolve are sampled too. That is the more accurate, since a stiff mode
follows its load at once: its error would otherwise be h² f″/3.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._runtime.compiling import Effort, compiled
from ..._runtime.dependence import depends_on, reads
from ..._runtime.host import verified
from ..._runtime.recording import Recording
from ..._runtime.tracing import detached, is_traced, namespace
from ..._runtime.types import Tree, Values
from ..panels import (
    Panels,
    Source,
    Splits,
    Switches,
    find_splits,
    find_switches,
    gauss_integral,
    if_smooth,
    make_panels,
    sum_over,
)
from .bdf2 import Time
from .load_signals import example_of, is_function

Scheme: TypeAlias = Literal["bdf2", "midpoint", "other"]

# BDF2 restarts where its load would miss f by this fraction of f's range over the nearby steps.
_OVERSHOOT = 0.05
_NEARBY = 8
# Smooth loads are sampled if the heat then errs by less than this fraction, at every level, beyond
# the 2/N² that N steps lose of any load.
_HEAT_ERROR = 5e-3
# The room for switches and for splits, beyond a few for each step. A traced plan has the first.
_ROOM = 2**10
_MOST_ROOM = 2**18
# And room for the panels of two steps, in a traced plan.
_TRACED_PANELS = 2**9
# Up to this many steps, the time to compile the survey matters.
_QUICK_STEPS = 2**13


class _Survey(NamedTuple):
    """What the loads are like. `integrates` is false where the result would be the sample."""

    switches: Switches
    splits: Splits
    integrates: Bool[Values, " steps"]
    restarts: Bool[Values, " steps"]
    is_complete: Bool[Values, ""]
    is_poorly_sampled: Bool[Values, ""] | np.bool_


class _Sampling(NamedTuple):
    """Where sampling the loads differs from integrating them, and where BDF2 would overshoot."""

    differs: Bool[Values, " steps"]
    restarts: Bool[Values, " steps"]
    is_poor: Bool[Values, ""] | np.bool_


def _largest_nearby(values: Float[Values, "steps factors"]) -> Float[Values, "steps factors"]:
    xp = namespace(values)
    padded = xp.pad(values, ((_NEARBY, _NEARBY), (0, 0)), "edge")
    return functools.reduce(xp.maximum, [padded[k:][: len(values)] for k in range(2 * _NEARBY + 1)])


def _judge_sampling(
    means: Float[Values, "steps factors"], samples: Float[Values, "steps factors"]
) -> _Sampling:
    xp = namespace(means, samples)
    earlier = xp.concatenate([means[:1], means[:-1]])
    misses = 1.5 * means - 0.5 * earlier - samples
    rounding = 1e-12 * abs(means).max(axis=0)
    highest = _largest_nearby(xp.maximum(means, samples))
    lowest = -_largest_nearby(-xp.minimum(means, samples))
    # The first step is backward Euler's anyway, whose load is no estimate of f at its end.
    overshoots = (abs(misses) > _OVERSHOOT * (highest - lowest) + rounding).any(axis=1)[1:]
    heat_errors = abs(misses.cumsum(axis=0) + misses[0] / 2).max(axis=0)
    allowed = (_HEAT_ERROR + 2 / len(means) ** 2) * abs(means).sum(axis=0)
    return _Sampling(
        differs=(abs(misses) + abs(means - samples) > rounding).any(axis=1),
        restarts=xp.append(True, overshoots) | xp.append(overshoots, False),
        is_poor=overshoots.any() | (heat_errors > allowed).any(),
    )


def _survey(source: Source, capacity: int, levels: Float[Array, " levels"]) -> _Survey:
    switches = find_switches(source, levels, capacity)
    splits = find_splits(source, levels, switches, 4 * capacity)
    means = splits.integrals / jnp.diff(levels)[:, None]
    sampling = _judge_sampling(means, source(levels[1:]).factors)
    is_complete = (switches.total <= capacity) & (splits.total <= 4 * capacity)
    is_needed = is_complete & (switches.is_rough | sampling.is_poor)
    return _Survey(
        switches=switches,
        splits=splits,
        integrates=is_needed & sampling.differs,
        restarts=is_needed & sampling.restarts,
        is_complete=is_complete,
        is_poorly_sampled=sampling.is_poor,
    )


class Schedule(eqx.Module):
    """How each step takes its loads.

    Attributes:
        integrates, restarts: Whether a step integrates them, and whether they jump near it.
        most: A bound on the panels of two steps.
    """

    panels: Panels
    integrates: Bool[Values, " steps"]
    restarts: Bool[Values, " steps"]
    scheme: Scheme = eqx.field(static=True)
    most: int = eqx.field(static=True)

    def is_discontinuous(self, step: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether a solver must forget the steps before this one."""
        restarts = jnp.asarray(self.restarts)
        return restarts[step] | (restarts[step - 1] & (self.scheme == "other"))

    def load(
        self, step: Int[Array, ""], function: Callable[[Array], Tree], may_extrapolate: bool = True
    ) -> tuple[Bool[Array, ""], Tree]:
        """Whether this step integrates f(t), and if so its load."""
        edges = jnp.asarray(self.panels.edges)
        at_levels = jnp.asarray(self.panels.at_levels)
        restarts = jnp.asarray(self.restarts)[step]
        extrapolates = ~restarts & (self.scheme == "bdf2" and may_extrapolate)
        own = at_levels[step]
        first = jnp.where(extrapolates, at_levels[step - 1], own)
        h = edges[at_levels[step + 1]] - edges[own]

        def on_panel(k: Array) -> Tree:
            weight = jnp.where(extrapolates, jnp.where(first + k < own, -0.5, 1.5), 1.0) / h
            integral = gauss_integral(function, edges[first + k], edges[first + k + 1])
            return jax.tree.map(lambda x: weight * x, integral)

        # Even where the sample is the integral, its derivative may have a moving switch's part.
        has_switch = at_levels[step + 1] - first > 1 + extrapolates
        is_planned = jnp.asarray(self.restarts).any()
        integrates = is_planned & (jnp.asarray(self.integrates)[step] | has_switch)
        integrates &= restarts | extrapolates | (self.scheme == "midpoint")
        count = jnp.where(integrates, at_levels[step + 1] - first, 0)
        return integrates, sum_over(on_panel, count, self.most)

    def fields(self, step: Int[Array, ""], fields: list[Callable[[Time], Values]]) -> list[PyTree]:
        """These functions of t alone, as this step takes them."""
        integrates, loads = self.load(step, lambda t: [field(t) for field in fields])
        pairs = zip(fields, loads, strict=True)
        return [eqx.Partial(_load_or_sample, integrates, load, field) for field, load in pairs]

    def functions(self, step: Int[Array, ""], equations: Tree) -> Tree:
        """The equations with their functions of t and u as this step takes them."""

        def in_step(part: object) -> object:
            if not (isinstance(part, Recording) and reads(part, 0)):
                return part
            return eqx.Partial(_in_step, self, step, part, _has_steady_jacobian(part))

        return jax.tree.map(in_step, equations, is_leaf=is_function)


def _load_or_sample(
    integrates: Array, load: Array, field: Callable[[Time], Values], t: Time
) -> Array:
    return jnp.where(integrates, load, field(t))


def _has_steady_jacobian(function: Recording) -> bool:
    """Its last arguments are u for a source or a flux alone, and u and ∇u for both."""
    example = example_of(function)
    known_count = len(example) - len(function.operations.jaxpr.outvars)

    def slope(*arguments: Array) -> PyTree:
        unknown = arguments[known_count:]
        return jax.jvp(lambda *u: function(*arguments[:known_count], *u), unknown, unknown)[1]

    return not depends_on(slope, 0, *example)


def _in_step(
    schedule: Schedule, step: Array, function: Recording, is_additive: bool, t: Time, *rest: PyTree
) -> PyTree:
    integrates, load = schedule.load(step, lambda t: function(t, *rest), is_additive)
    return jax.tree.map(lambda x, y: jnp.where(integrates, x, y), load, function(t, *rest))


def _check_room(_: object, lacks_room: Bool[np.ndarray, ""]) -> None:
    if lacks_room:
        raise ValueError(
            "A load switches or oscillates too often to be integrated over the steps. Take more "
            "steps, give its mean over many periods, or keep its data out of `jit` and `vmap`."
        )


def _rounded_up(count: Values | np.integer | int) -> int:
    """The next of 256, 4096, ..., so that most loads share a program."""
    return 16 ** max(2, -(-int(count).bit_length() // 4))


def _most_panels(panels: Panels) -> Int[Values, ""] | np.integer:
    """In two steps."""
    at_levels = panels.at_levels
    return (at_levels[1:] - at_levels[np.maximum(np.arange(len(at_levels) - 1) - 1, 0)]).max()


def plan_loads(source: Source, levels: Float[Values, " levels"], scheme: Scheme) -> Schedule | None:
    """None if all loads can be sampled."""
    fixed = detached(source)
    if not is_traced(fixed, detached(levels)) and len(levels) <= _QUICK_STEPS:
        smooth = if_smooth(fixed, np.asarray(detached(levels)))
        if smooth is not None and not _judge_sampling(*smooth).is_poor:
            return None

    def surveyed(room: int) -> _Survey:
        capacity = room + 2 * len(levels)
        return compiled(_survey, fixed, capacity, effort=Effort.SMALL_PROBLEM)(detached(levels))

    survey = surveyed(_ROOM)
    is_known = not is_traced(survey)
    if is_known and not survey.is_complete:
        survey = surveyed(_MOST_ROOM)
    if is_known:
        survey = jax.tree.map(np.asarray, survey)
        _check_room(None, np.asarray(survey.is_poorly_sampled & ~survey.is_complete))
        if not survey.restarts.any():
            return None
    switches, splits, integrates, restarts, is_complete, is_poorly_sampled = survey
    if is_known:
        rows = slice(_rounded_up(switches.total))
        switches = switches._replace(before=switches.before[rows], after=switches.after[rows])
        splits = splits._replace(points=splits.points[: _rounded_up(splits.total)])
    if is_traced(source, levels):
        program = compiled(make_panels, source, effort=Effort.SMALL_PROBLEM)
        panels = program(levels, switches, splits)
    else:
        panels = make_panels(source, np.asarray(levels), switches, splits)
    if is_known:
        most = _rounded_up(_most_panels(jax.tree.map(np.asarray, detached(panels))))
        return Schedule(panels, integrates, restarts, scheme, most)
    fits = _most_panels(panels) <= _TRACED_PANELS
    lacks_room = is_poorly_sampled & ~(is_complete & fits)
    panels = panels._replace(edges=verified(panels.edges, _check_room, lacks_room))
    return Schedule(panels, integrates & fits, restarts & fits, scheme, _TRACED_PANELS)
