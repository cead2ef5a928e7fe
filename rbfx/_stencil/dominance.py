"""A correction that makes each row's diagonal weight large enough, so that no mode grows.

The Laplacian's row belongs to its centre, which it must weigh below zero. A flux condition's row
belongs to its ghost, which the slope towards that ghost must weigh above zero. Next to a boundary
or to a close pair of nodes, any kernel can fail at that. With w the row, signed so that its
diagonal weight wᵢ should be positive, the aim is a weak form of diagonal dominance:

    wᵢ ≥ Σⱼ θⱼ |wⱼ| over j ≠ i,        θⱼ = 0.6 · min(1, h² / ‖xⱼ − x₀‖²),

where h is the stencil's spacing and x₀ its centre. Column i of B⁻¹, called z, is a multiple of node
i's leave-one-out error. It vanishes on the polynomials, and of all such rows it moves wᵢ at the
least cost in accuracy. So w becomes w + (deficit / zᵢ) z, which keeps its order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.operators import AbstractDifferential, Derivative, Laplacian
from .._runtime.tracing import largest
from .._runtime.types import Scalar, Values
from .system import LocalSystem, square_norm

_NEAR_THETA = 0.6
# The places of the centre and of its ghost in a stencil.
_CENTRE = 0
_GHOST = 1


class LocalWeights(NamedTuple):
    """One stencil's weights for some differentials, its condition, and its centre's Laplacian."""

    weights: Float[Array, "wanted size"]
    condition: Scalar
    laplacian: Float[Array, " size"] | None


def _correction(
    row: Float[Array, " size"], z: Float[Array, " size"], node: int, theta: Float[Array, " size"]
) -> Float[Array, " size"]:
    """(deficit / zᵢ) z, for i = `node`."""
    others = jnp.where(jnp.arange(len(row)) == node, 0.0, theta * jnp.abs(row))
    deficit = jnp.maximum(jnp.sum(others) - row[node], 0.0)
    # A node that the polynomials cannot do without has z = 0, and its weight cannot move.
    movable = jnp.abs(z[node]) > 1e-6
    return jnp.where(movable, deficit / jnp.where(movable, z[node], 1.0), 0.0) * z


def _theta(nodes: Float[Values, "size dimension"]) -> Float[Array, " size"]:
    size, dimension = nodes.shape
    squares = square_norm(nodes - nodes[:1])
    h_squared = largest(squares) / size ** (2 / dimension)
    return _NEAR_THETA * h_squared / jnp.maximum(squares, h_squared)


def _is_surrounded(nodes: Float[Values, "size dimension"]) -> Bool[Array, ""]:
    """Whether some node lies beyond the centre, as seen from the centroid, which is at 0."""
    offsets = nodes - nodes[:1]
    beyond = sum(offsets[:, axis] * nodes[_CENTRE, axis] for axis in range(nodes.shape[1]))
    return jnp.max(beyond) > 1e-12


def _part_of_laplacian(differential: AbstractDifferential, dimension: int) -> float:
    """How much of the Laplacian's correction it takes, so that the ∂²/∂xₐ² still add up to Δ."""
    if differential == Laplacian():
        return 1.0
    if isinstance(differential, Derivative) and differential.order == 2:
        first, second = differential.axes
        return 1 / dimension if first == second else 0.0
    return 0.0


def _centre_correction(
    nodes: Float[Values, "size dimension"],
    laplacian: Float[Array, " size"],
    z: Float[Array, " size"],
) -> Float[Array, " size"]:
    """What is added to the Laplacian. At an end or a corner, its one-sided weights are right."""
    correction = -_correction(-laplacian, z, _CENTRE, _theta(nodes))
    return jnp.where(_is_surrounded(nodes), correction, 0.0)


def _ghost_correction(
    nodes: Float[Values, "size dimension"],
    gradient: Float[Array, "dimension size"],
    z: Float[Array, " size"],
) -> Float[Array, "dimension size"]:
    """What is added to the gradient. It changes only the slope towards the ghost."""
    offset = nodes[_GHOST] - nodes[_CENTRE]
    normal = offset / jnp.sqrt(square_norm(offset))
    return normal[:, None] * _correction(normal @ gradient, z, _GHOST, _theta(nodes))


def dominant_weights(
    system: LocalSystem,
    wanted: Sequence[AbstractDifferential],
    at: Float[Values, " dimension"] | None,
    has_ghost: Bool[Values, ""] | None,
) -> LocalWeights:
    """The weights at a normalised point, or else at the centre. Only the centre's are corrected."""
    nodes = system.nodes
    dimension = nodes.shape[1]
    centre = nodes[:1]
    slopes = [] if has_ghost is None else [Derivative(axis) for axis in range(dimension)]

    # One solve gives the rows at `at`, then the rows at the centre, then the columns z.
    at_point = [] if at is None else [(d, at[None]) for d in wanted]
    central = [*wanted, Laplacian(), *slopes] if at is None else [Laplacian(), *slopes]
    central = list(dict.fromkeys(central))
    functionals = at_point + [(d, centre) for d in central]
    rows, condition = system.weights(functionals, inverse=1 if has_ghost is None else 2)
    at_centre = dict(zip(central, rows[len(at_point) : len(functionals)], strict=True))
    z = rows[len(functionals) :]

    to_laplacian = _centre_correction(nodes, at_centre[Laplacian()], z[_CENTRE])
    corrections = {d: _part_of_laplacian(d, dimension) * to_laplacian for d in wanted}
    if has_ghost is not None:
        gradient = jnp.stack([at_centre[d] for d in slopes])
        to_gradient = jnp.where(has_ghost, _ghost_correction(nodes, gradient, z[_GHOST]), 0.0)
        corrections.update(zip(slopes, to_gradient, strict=True))
    correction = jnp.stack([corrections[d] for d in wanted])

    if at is None:
        weights = jnp.stack([at_centre[d] for d in wanted]) + correction
    else:
        is_centre = square_norm(at - nodes[_CENTRE]) < 1e-24
        weights = rows[: len(wanted)] + jnp.where(is_centre, correction, 0.0)
    return LocalWeights(weights, condition, laplacian=at_centre[Laplacian()] + to_laplacian)
