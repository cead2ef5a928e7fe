"""Keeping the local fits of a basis that the user chose bounded, judged by their nodes alone.

A flat kernel with high-degree polynomials is the most accurate fit for smooth values, and the
wildest for rough ones. A fit's *risk* is its error on a Brownian surface, over the amount by which
that surface varies across the patch. Each patch goes down a ladder of ever tamer fits until its
risk is acceptable. The values play no part, so the interpolant stays linear in them.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.basis import Basis, kernel_of
from .._core.operators import Identity
from .._core.polynomials import exponents
from .._runtime.tracing import amended, detached, namespace, take
from .._runtime.types import Selection
from .._shape.learned import LearnedShape
from .._stencil.chunks import map_stencils
from .._stencil.system import square_distances, square_norm
from .cover import Cover
from .fits import Fits
from .frame import onto_sphere, sphere_centre

# With the default degree, polynomials supply the accuracy. Raising the band's ε by this factor
# then costs smooth data little, and cuts the error on rough data several times.
FIRMER = 4.0
# The risk allowed where a cell is filled with nodes, and where it lies in a gap. A cell is filled
# if no probe is more than `_FILLED` local spacings from a node.
_RISK_FILLED, _RISK_IN_GAP, _FILLED = 50.0, 1.0, 2.0
WORST_CONDITION = 1e13


class Rung(NamedTuple):
    """A fit: its degree, and a factor on the rule's ε."""

    degree: int
    factor: float


def is_guarded(basis: Basis) -> bool:
    """Whether the basis leaves its ε to rbfx."""
    return (
        isinstance(basis.shape, LearnedShape) and basis.shape.guard and kernel_of(basis).has_shape
    )


def ladder(basis: Basis, degree: int) -> list[Rung]:
    """The fits to try, in order. They keep to whatever the user's basis states."""
    guarded = is_guarded(basis)
    if basis.degree is not None:
        return [Rung(degree, factor) for factor in (1, 2, 4, 16)] if guarded else []
    degrees = range(degree, kernel_of(basis).min_degree - 1, -1)
    return [Rung(k, FIRMER if guarded else 1.0) for k in degrees]


def cell_probes(cover: Cover, nodes: np.ndarray) -> Float[np.ndarray, "patches probes dimension"]:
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


def _assess(fit: Fits, probes: Array) -> tuple[Array, Array]:
    """One patch's risk, and the longest way from a probe to its nearest node."""
    system = fit.system()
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


def stabilise(
    fits: Fits, rungs: list[Rung], cover: Cover, nodes: np.ndarray, spacing: np.ndarray
) -> Fits:
    """Put each patch on its first rung of acceptable risk, or else on its least risky one."""
    count, size = fits.stencils.shape
    probes, typical = cell_probes(cover, nodes), np.median(spacing[fits.stencils], axis=1)
    xp, fields = namespace(fits), ("epsilon", "dropped")
    # The fields of each patch's best rung so far, that rung's risk, and whether it must go on.
    state = [getattr(fits, name) for name in fields], np.full(count, np.inf), np.ones(count, bool)
    for rung in rungs:

        def step(rows: Selection, rung: Rung = rung, state: tuple = state) -> tuple:
            trial, (best, least, _) = _on_rung(take(fits, rows), rung), take(state, rows)
            risk, gap = map_stencils(_assess, detached(trial), probes[rows], size=size)
            better, new = ~(risk > least), [getattr(trial, name) for name in fields]
            best = [xp.where(better, a.T, b.T).T for a, b in zip(new, best, strict=True)]
            filled = _FILLED * typical[rows] / xp.maximum(gap, _FILLED * typical[rows])
            risky = risk > xp.maximum(_RISK_FILLED * filled**6, _RISK_IN_GAP)
            return best, xp.where(better, risk, least), risky

        state = amended(state, state[2], step)
    return dataclasses.replace(fits, **dict(zip(fields, state[0], strict=True)))
