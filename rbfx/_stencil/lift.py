"""Weights in which each equation leans on its own unknown, which keeps modes from growing.

The Laplacian must weigh its centre below zero, and the slope towards a ghost must weigh that ghost
above zero. Next to a wall or a close pair, any kernel can fail at that. Column i of B⁻¹ is node
i's value less the fit to the others: it vanishes on the polynomials, and of all such rows it moves
weight i at the least cost in accuracy. The *lift* adds as much of it as is lacking.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.operators import AbstractDifferential, Derivative, Laplacian
from .._runtime.types import Scalar, Values
from .system import LocalSystem, square_norm

# What the centre and the ghost must weigh, beside the sum of the other nodes nearby.
_SHARE = 0.6


def _lift(row: Array, column: Array, node: int, shares: Array) -> Array:
    """The multiple of a column of B⁻¹ that raises a node's weight to these shares of the rest."""
    others = jnp.where(jnp.arange(len(row)) == node, 0.0, shares * jnp.abs(row))
    lacking = jnp.maximum(jnp.sum(others) - row[node], 0.0)
    # A node that the polynomials cannot do without has a column of zeros.
    spare = jnp.abs(column[node]) > 1e-6
    return jnp.where(spare, lacking / jnp.where(spare, column[node], 1.0), 0.0) * column


def _trace(differential: AbstractDifferential, dimension: int) -> float:
    """Its part in the Laplacian, so that the second derivatives still add up to that."""
    axes = differential.axes if isinstance(differential, Derivative) else ()
    return (differential == Laplacian()) + (len(axes) == 2 and axes[0] == axes[1]) / dimension


def lifted_weights(
    system: LocalSystem,
    wanted: Sequence[AbstractDifferential],
    at: Float[Values, " dimension"] | None,
    ghost: Bool[Values, ""] | None,
) -> tuple[Float[Array, "wanted size"], Scalar, Float[Array, " size"]]:
    """The weights at a normalised point or at the centre; the condition; the centre's Laplacian.

    Only weights at the centre are lifted.
    """
    (size, dimension), centre = system.nodes.shape, system.nodes[:1]
    offsets = system.nodes - centre
    slopes = () if ghost is None else tuple(map(Derivative, range(dimension)))
    probes = list(dict.fromkeys([*(wanted if at is None else ()), Laplacian(), *slopes]))
    functionals = [] if at is None else [(d, at[None]) for d in wanted]
    first, functionals = len(functionals), functionals + [(d, centre) for d in probes]
    rows, condition = system.weights(functionals, inverse=1 if ghost is None else 2)
    probed, columns = dict(zip(probes, rows[first:], strict=False)), rows[len(functionals) :]

    # A node with none behind it is an end or a corner, whose one-sided weights are right.
    inside = jnp.max(sum(offsets[:, axis] * centre[0, axis] for axis in range(dimension))) > 1e-12
    squares = square_norm(offsets)
    spacing = jnp.max(squares) / size ** (2 / dimension)
    shares = _SHARE * spacing / jnp.maximum(squares, spacing)
    change = -_lift(-probed[Laplacian()], columns[0], 0, shares) * inside
    changes = jnp.array([_trace(d, dimension) for d in wanted])[:, None] * change

    if ghost is not None:
        way = offsets[1] / jnp.sqrt(squares[1])
        slope = way @ jnp.stack([probed[d] for d in slopes])
        parts = jnp.array([way[slopes.index(d)] if d in slopes else 0.0 for d in wanted])
        changes += parts[:, None] * ghost * _lift(slope, columns[1], 1, shares)
    if at is None:
        weights = jnp.stack([probed[d] for d in wanted]) + changes
    else:
        weights = rows[:first] + (square_norm(at - centre[0]) < 1e-24) * changes
    return weights, condition, probed[Laplacian()] + change
