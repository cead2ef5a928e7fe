"""Keeping the local fits of a basis that the user chose bounded, judged by their nodes alone.

A flat kernel with high-degree polynomials is the most accurate fit for smooth values, and the
wildest for rough ones. A fit's *risk* is its error on a Brownian surface, over the amount by which
that surface varies across the patch. Each patch goes down a ladder of fits of ever lower order
until its risk is acceptable. The values play no part, so the interpolant stays linear in them.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.basis import Basis, kernel_of
from .._core.operators import Identity
from .._core.polynomials import exponents
from .._runtime.tracing import amended, detached, namespace, take
from .._runtime.types import Lengths, Points, Scalar, Selection, Values
from .._shape.learned import LearnedShape
from .._stencil.chunks import map_stencils
from .._stencil.system import square_distances, square_norm
from .cover import Cover
from .fits import Fits
from .frame import onto_sphere, sphere_centre

FIRMER = 4.0
"""With the default degree, polynomials supply the accuracy. Raising the band's ε by this factor
then costs smooth data little, and cuts the error on rough data several times."""
WORST_CONDITION = 1e13
# A cell is filled with nodes if no probe is more than this many local spacings from one.
_FILLED = 2.0
_RISK_WHERE_FILLED = 50.0
_RISK_IN_GAP = 1.0


class Rung(NamedTuple):
    """A fit: its degree, and a factor on the rule's ε."""

    degree: int
    factor: float


class _Choice(NamedTuple):
    """Each patch's least risky fit so far, and whether it must go on down the ladder."""

    epsilon: Float[Values, " patches"]
    dropped: Bool[Values, "patches monomials"]
    risk: Float[Values, " patches"]
    is_too_risky: Bool[Values, " patches"]


def is_guarded(basis: Basis) -> bool:
    """Whether the basis leaves its ε to rbfx."""
    is_learned = isinstance(basis.shape, LearnedShape) and basis.shape.guard
    return is_learned and kernel_of(basis).has_shape


def ladder(basis: Basis, degree: int) -> list[Rung]:
    """The fits to try, in order. They keep to whatever the user's basis states."""
    guarded = is_guarded(basis)
    if basis.degree is not None:
        return [Rung(degree, factor) for factor in (1, 2, 4, 16)] if guarded else []
    degrees = range(degree, kernel_of(basis).min_degree - 1, -1)
    return [Rung(k, FIRMER if guarded else 1.0) for k in degrees]


def cell_probes(cover: Cover, nodes: Points) -> Float[np.ndarray, "patches probes dimension"]:
    """Points that span each cell; on the sphere if all the nodes are."""
    centres, half = cover.cells()
    dimension = centres.shape[1]
    if dimension <= 3:
        ticks = np.linspace(-1, 1, {1: 8, 2: 3, 3: 2}[dimension])
        pattern = np.array(list(itertools.product(ticks, repeat=dimension)))
    else:
        pattern = np.random.default_rng(0).uniform(-0.7, 0.7, (8, dimension))
    probes = centres[:, None] + half[:, None] * pattern
    middle = sphere_centre(nodes)
    return probes if middle is None else onto_sphere(probes, middle, nodes[0])


def _assess(fit: Fits, probes: Array) -> tuple[Scalar, Scalar]:
    """One patch's risk, and the longest way from a probe to its nearest node."""
    system = fit.functions()
    units = system.unit(probes)
    weights, condition = system.weights([(Identity(), units)])
    to_probes = jnp.sqrt(square_norm(units[:, None] - system.nodes))
    between = jnp.sqrt(square_distances(system.nodes))
    variance = jnp.sum(weights * (to_probes - weights @ between / 2), axis=1)
    risk = jnp.where(condition < WORST_CONDITION, jnp.sqrt(jnp.abs(variance).max()), jnp.inf)
    return risk, to_probes.min(axis=1).max() * fit.radius


def _on_rung(fits: Fits, rung: Rung) -> Fits:
    dropped = fits.dropped | (exponents(fits.degree, fits.centre.shape[1]).sum(1) > rung.degree)
    return dataclasses.replace(fits, dropped=dropped, epsilon=fits.epsilon * rung.factor)


def stabilise(fits: Fits, rungs: list[Rung], cover: Cover, nodes: Points, spacing: Lengths) -> Fits:
    """Put each patch on its first rung of acceptable risk, or else on its least risky one."""
    xp = namespace(fits)
    probes = cell_probes(cover, nodes)
    reach = _FILLED * np.median(spacing[fits.stencils], axis=1)

    def step(rung: Rung, choice: _Choice, rows: Selection) -> _Choice:
        trial = _on_rung(take(fits, rows), rung)
        best = take(choice, rows)
        risk, gap = map_stencils(_assess, detached(trial), probes[rows], size=fits.size)
        is_better = ~(risk > best.risk)
        filled = reach[rows] / xp.maximum(gap, reach[rows])
        return _Choice(
            epsilon=xp.where(is_better, trial.epsilon, best.epsilon),
            dropped=xp.where(is_better[:, None], trial.dropped, best.dropped),
            risk=xp.where(is_better, risk, best.risk),
            is_too_risky=risk > xp.maximum(_RISK_WHERE_FILLED * filled**6, _RISK_IN_GAP),
        )

    count = len(fits.radius)
    choice = _Choice(fits.epsilon, fits.dropped, np.full(count, np.inf), np.ones(count, bool))
    for rung in rungs:
        choice = amended(choice, choice.is_too_risky, functools.partial(step, rung, choice))
    return dataclasses.replace(fits, epsilon=choice.epsilon, dropped=choice.dropped)
