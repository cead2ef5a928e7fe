"""Keeping each local fit of a partition of unity bounded, judged by its nodes alone.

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

from .._basis import Basis
from .._kernels import InverseMultiquadric
from .._operators import Identity
from .._polynomials import exponents
from .._shape.learned import LearnedShape
from .._stencil.chunks import map_stencils
from .._stencil.system import square_distances, square_norm
from .._tracing import amended, detached, namespace, take
from .._types import Scalar, Selection
from .cover import Cover
from .fits import Fits

# With the default degree, polynomials supply the accuracy. Raising the band's ε by this factor
# then costs smooth data little, and cuts the error on rough data several times.
_FIRMER = 4.0
# The risk allowed where a cell is filled with nodes, and where it lies in a gap. A cell is filled
# if no probe is more than `_FILLED` local spacings from a node.
_RISK_FILLED, _RISK_IN_GAP, _FILLED = 50.0, 1.0, 2.0
_WORST_CONDITION = 1e13


class Rung(NamedTuple):
    """A fit: its degree, and a factor on the rule's ε or, if conical, its own ε·R."""

    degree: int
    factor: float
    conical: bool = False


def ladder(basis: Basis, degree: int) -> list[Rung]:
    """The fits to try, in order. They keep to whatever the user's basis states."""
    guarded = isinstance(basis.shape, LearnedShape) and basis.shape.guard and basis.kernel.has_shape
    if basis.degree is not None:
        return [Rung(degree, factor) for factor in (1, 2, 4, 16)] if guarded else []
    factor = _FIRMER if guarded else 1.0
    degrees = range(degree, basis.kernel.min_degree - 1, -1)
    if not (guarded and basis.kernel == InverseMultiquadric()):
        return [Rung(k, factor) for k in degrees]
    # As ε·R grows, a multiquadric turns into the cone ‖x‖, whose fits hardly overshoot at all.
    cones = [(2, 5.0), (1, 20.0), (1, np.inf), (0, np.inf)]
    smooth = [Rung(k, factor) for k in degrees if k == degree or k >= 3]
    return smooth + [Rung(min(k, degree), sharpness, True) for k, sharpness in cones]


def _probes(cover: Cover, nodes: np.ndarray) -> Float[np.ndarray, "patches probes dimension"]:
    """Points that span each cell; on the sphere if all the nodes are."""
    centres, half = cover.cells()
    dimension = centres.shape[1]
    if dimension <= 3:
        ticks = np.linspace(-1, 1, {1: 8, 2: 3, 3: 2}[dimension])
        pattern = np.array(list(itertools.product(ticks, repeat=dimension)))
    else:
        pattern = np.random.default_rng(0).uniform(-0.7, 0.7, (8, dimension))
    probes = centres[:, None] + half[:, None] * pattern
    if dimension == 3 and len(nodes) > 9:
        width = np.ptp(nodes)
        design = np.c_[2 * nodes / width, np.ones(len(nodes))]
        squares = np.square(nodes / width).sum(1)
        sphere = np.linalg.lstsq(design, squares)[0]
        if np.abs(design @ sphere - squares).max() < 1e-6:
            middle = sphere[:3] * width
            lengths = np.linalg.norm(probes - middle, axis=2, keepdims=True) + 1e-300
            probes = middle + (probes - middle) * np.linalg.norm(nodes[0] - middle) / lengths
    return probes


def _assess(fit: Fits, probes: Array) -> tuple[Array, Array]:
    """One patch's risk, and the longest way from a probe to its nearest node."""
    system = fit.system()
    units = system.unit(probes)
    weights, condition = system.weights([(Identity(), units)])
    to_probes = jnp.sqrt(square_norm(units[:, None] - system.nodes))
    between = jnp.sqrt(square_distances(system.nodes))
    variance = jnp.sum(weights * (to_probes - weights @ between / 2), axis=1)
    risk = jnp.where(condition < _WORST_CONDITION, jnp.sqrt(jnp.abs(variance).max()), jnp.inf)
    return risk, to_probes.min(axis=1).max() * fit.radius


def _on_rung(fits: Fits, rung: Rung) -> Fits:
    degrees, factor = exponents(fits.degree, fits.centre.shape[1]).sum(axis=1), rung.factor
    fits = dataclasses.replace(fits, dropped=fits.dropped | (degrees > rung.degree))
    if not rung.conical:
        return dataclasses.replace(fits, epsilon=fits.epsilon * factor)
    if factor == np.inf:
        closest = map_stencils(_closest_pair, fits.nodes, size=fits.nodes.shape[2])
        factor = np.maximum(3 / closest, 100)
    return dataclasses.replace(fits, epsilon=factor / fits.radius, conical=~fits.conical)


def _closest_pair(nodes: Float[Array, "dimension size"]) -> Scalar:
    squares = square_distances(nodes.T)
    return jnp.sqrt(jnp.min(jnp.where(squares > 0, squares, 1.0)))


def stabilise(
    fits: Fits, rungs: list[Rung], cover: Cover, nodes: np.ndarray, spacing: np.ndarray
) -> Fits:
    """Put each patch on its first rung of acceptable risk, or else on its least risky one."""
    count, size = fits.stencils.shape
    probes, typical = _probes(cover, nodes), np.median(spacing[fits.stencils], axis=1)
    xp, fields = namespace(fits), ("epsilon", "dropped", "conical")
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
