"""Stencils whose nodes determine the polynomials: P has full column rank, by a margin.

The nearest nodes fail at that when they lie on a few lines or planes, as along survey tracks or
at the face of a grid. No ε can then make B regular, so farther nodes replace some of the nearest.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.polynomials import exponents
from .._runtime.types import Indices, Mask, Points, Scalar, Stencil
from .chunks import map_stencils
from .selection import WIDER_SEARCHES, Around, cheapest
from .system import normalise, undetermined

# About this many entries of the candidates' matrices P are in memory at once.
_BATCH_ENTRIES = 2**21
# A pivot must be this fraction of the largest. A low threshold lets near nodes be preferred.
_PIVOT_THRESHOLD = 0.02


def _determines(degree: int, tolerance: Scalar, stencil: Stencil) -> Bool[Array, ""]:
    nodes = jnp.asarray(normalise(stencil).nodes)
    return ~undetermined(nodes, degree, tolerance).any()


def determines(
    stencils: Float[np.ndarray, "stencils size dimension"], degree: int, margin: float = 10.0
) -> Bool[np.ndarray, " stencils"]:
    """Which stencils determine the polynomials `margin` times better than they must."""
    if len(stencils) == 0:
        return np.zeros(0, bool)
    # Even on good nodes, lower degrees match a monomial about three times better with each degree.
    tolerance = np.array(margin * 2e-5 * 0.3**degree)
    test = eqx.Partial(_determines, degree, tolerance)
    return map_stencils(test, stencils, size=stencils.shape[1])


def _polynomial_blocks(
    candidates: Float[np.ndarray, "stencils candidates dimension"], degree: int
) -> Float[np.ndarray, "stencils candidates monomials"]:
    """P for each row of candidates, scaled into the unit cube about its centre."""
    offsets = candidates - candidates[:, :1]
    offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True)
    powers = offsets[..., None] ** np.arange(degree + 1)
    by_axis = exponents(degree, candidates.shape[2]).T
    return np.prod([powers[:, :, axis, k] for axis, k in enumerate(by_axis)], axis=0)


def _pivot_nodes(
    candidates: Float[np.ndarray, "stencils candidates dimension"], degree: int
) -> Bool[np.ndarray, "stencils candidates"]:
    """One candidate for each monomial, by Gram–Schmidt on the rows of P with threshold pivoting."""
    residual = _polynomial_blocks(candidates, degree)
    count, width, monomials = residual.shape
    rows = np.arange(count)
    is_pivot = np.zeros((count, width), bool)
    for _ in range(monomials):
        lengths = np.sqrt(np.einsum("scm,scm->sc", residual, residual))
        large_enough = lengths >= _PIVOT_THRESHOLD * lengths.max(axis=1, keepdims=True)
        pivot = np.argmax(large_enough, axis=1)  # The first, and so the nearest.
        is_pivot[rows, pivot] = True
        direction = residual[rows, pivot] / np.maximum(lengths[rows, pivot], 1e-300)[:, None]
        residual -= (residual @ direction[:, :, None]) * direction[:, None]
    return is_pivot


def widened(points: Points, around: Around, stencils: Indices, degree: int) -> tuple[Indices, Mask]:
    """The stencils, picked again as the pivots of a wider search and then the nearest other nodes.

    The mask tells which of them still do not determine the polynomials.
    """
    stencils = stencils.copy()
    count, size = stencils.shape
    failed = np.ones(count, bool)
    for factor in WIDER_SEARCHES:
        width = min(factor * size, len(points))
        rows = np.flatnonzero(failed)
        step = max(1, _BATCH_ENTRIES // (width * size))
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            candidates = around(stencils[part, 0], width)
            costs = np.where(_pivot_nodes(points[candidates], degree), 0.0, 1.0)
            stencils[part] = cheapest(candidates, costs, size)
        failed[rows] = ~determines(points[stencils[rows]], degree)
    # With no wider search left, a stencil passes without the margin.
    failed[failed] = ~determines(points[stencils[failed]], degree, margin=1.0)
    return stencils, failed
