"""The strong form: the PDE at each free node, and each flux condition at its node."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.operators import AbstractOperator, Derivative, Identity, combine, plain
from ..._runtime.cache import read_only
from ..._runtime.tracing import namespace, scatter_add, take
from ..._runtime.types import Number, Rows, Values
from ..._sparse.operator import (
    AbstractHostMatrix,
    AbstractSparseOperator,
    PlacedOperator,
    SparseOperator,
)
from ..._sparse.solver import Inverse
from ..._stencil.weights import StencilRows
from ..equations import AbstractEquations, Posed
from ..problem.coefficients import (
    Coefficients,
    StrongCoefficients,
    conductivity,
    nodal_coefficients,
)
from ..problem.conditions import Assignment
from ..problem.fields import Sites
from ..space import StrongSpace
from .space import Scaffold


def product(matrix: SparseOperator, vector: Float[Values, " columns"]) -> Float[Values, " rows"]:
    """`matrix.mv(vector)`, with no compilation if nothing is traced."""
    xp = namespace(matrix, vector)
    return xp.einsum("mn,mn->m", matrix.weights, xp.asarray(vector)[matrix.indices])


def restrict(matrix: SparseOperator, columns: Int[Values, " kept"]) -> SparseOperator:
    """The matrix with only these columns, in this order."""
    xp = namespace(matrix.indices, columns)
    place = (
        scatter_add(columns, np.arange(1.0, len(columns) + 1), matrix.columns).astype(np.int32) - 1
    )
    indices = xp.asarray(place)[matrix.indices]
    entries = xp.maximum(indices, 0), matrix.weights * (indices >= 0)
    return SparseOperator(*read_only(entries), len(columns))


def stack(upper: SparseOperator, lower: SparseOperator) -> SparseOperator:
    """One matrix above the other."""
    if len(lower.indices) == 0:
        return upper
    indices = namespace(upper.indices).concatenate([upper.indices, lower.indices])
    weights = namespace(upper, lower).concatenate([upper.weights, lower.weights])
    return SparseOperator(indices, weights, upper.columns)


class Walls(eqx.Module):
    """The conditions as equations. At a corner, the flux row is the sum of its sides' conditions.

    Attributes:
        sides, shares: The facets in each flux row, and factors that give them a common scale.
        factors: Each flux row's factors of u and of its first derivatives.
        divisors: As in `Assignment`.
    """

    sides: Int[Values, "ghosts sides"]
    shares: Float[Values, "ghosts sides"]
    factors: Float[Values, "ghosts terms"]
    divisors: Float[Values, " fixed"]

    def __init__(
        self, scaffold: Scaffold, assignment: Assignment, beta: Values, ways: Values
    ) -> None:
        xp, sides = namespace(assignment.alpha, beta, ways), assignment.sides
        # The padding of `sides` picks the entries appended here.
        alpha = xp.append(assignment.alpha, 0.0)[sides]
        beta = xp.append(beta, 1.0)[sides]
        outward = np.pad(assignment.normals, ((0, 1), (0, 0)))[sides]
        offsets = scaffold.points[scaffold.count :] - scaffold.points[scaffold.roles.parents]
        depth = np.linalg.norm(offsets, axis=1, keepdims=True)
        if scaffold.picker.metric.on_grid:
            # Sides count by their area, as in a finite volume. That matters in flat cells.
            across = np.abs(np.sum(offsets[:, None] * outward, axis=2))
            depth = np.where(across > 0, across, depth)
        # Each side is scaled like a second derivative.
        signs = (sides >= 0) * xp.where(beta < 0, -1, 1)
        shares = signs / (depth * (abs(alpha) * depth + abs(beta)))
        slopes = ((shares * beta)[:, :, None] * xp.pad(ways, ((0, 1), (0, 0)))[sides]).sum(1)
        self.factors = xp.concatenate([(shares * alpha).sum(1)[:, None], slopes], axis=1)
        self.sides, self.shares, self.divisors = sides, shares, assignment.divisors

    def values(self, parts: list[Values]) -> tuple[Values, Values]:
        """The fixed values and the flux rows' right-hand side, from the values that were read."""
        values = namespace(self, parts).concatenate([*parts, np.zeros(1)])
        count = len(self.divisors)
        return values[:count] / self.divisors, (self.shares * values[count:][self.sides]).sum(1)


def wall_weights(factors: Float[Values, "ghosts terms"], at_parents: StencilRows) -> Values:
    """The flux rows with these factors."""
    parts = at_parents.by_differential()
    weights = factors[:, :1] * parts[Identity()]
    for axis in range(factors.shape[1] - 1 if len(factors) else 0):
        weights = weights + factors[:, 1 + axis, None] * parts[Derivative(axis)]
    return weights


class Collocation(AbstractEquations):
    """The rows of a problem, over the columns of all nodes and then the ghosts.

    Attributes:
        interior, flux: The operator at each free node, and the condition at each ghost's parent.
        unknowns, places: The free nodes, and then the ghosts; and their positions.
        depth: The largest distance of a ghost from its parent.
    """

    conserves: ClassVar[bool] = False
    interior: SparseOperator
    flux: SparseOperator
    walls: Walls | None
    order: Int[Values, " columns"]
    unknowns: Int[Values, " unknowns"]
    places: Float[Values, "unknowns dimension"]
    depth: Float[Values, ""]

    def __init__(
        self, space: StrongSpace, weights: Values, factors: Values, walls: Walls | None, fixed: Rows
    ) -> None:
        scaffold, rows = space.scaffold, space.rows
        self.interior = SparseOperator(rows.indices, weights, len(scaffold.points))
        rim = take(rows, np.searchsorted(scaffold.free, scaffold.roles.parents))
        self.flux = SparseOperator(rim.indices, wall_weights(factors, rim), len(scaffold.points))
        self.walls, self.unknowns = walls, scaffold.unknowns
        self.places = read_only(scaffold.points[scaffold.unknowns])
        self.order = np.argsort(np.append(scaffold.unknowns, fixed))
        offsets = scaffold.points[scaffold.count :] - scaffold.points[scaffold.roles.parents]
        self.depth = np.asarray(np.linalg.norm(offsets, axis=1).max(initial=0.0))

    def boundary(self, parts: list[Values]) -> tuple[Values, Values]:
        assert self.walls is not None
        return self.walls.values(parts)

    def balance(
        self, values: Values | None, rates: Values | None, source: Values, flux: Values
    ) -> Values:
        values = np.zeros(len(self.order)) if values is None else values
        inner = product(self.interior, values) + source.reshape(-1)
        if rates is not None:
            inner = inner + namespace(rates).asarray(rates)[self.unknowns[: len(inner)]]
        return namespace(inner, flux).concatenate([inner, product(self.flux, values) - flux])

    def at_unknowns(self, balance: Values) -> Values:
        return balance

    def _square(self, rows: AbstractSparseOperator, weights: Values) -> PlacedOperator:
        """The rows with other weights, which it takes over."""
        return PlacedOperator(rows.indices, read_only(weights), rows.columns, self.places)

    def pencil(self, stiffness: Number, mass: Number | None) -> PlacedOperator:
        rows = restrict(stack(self.interior, self.flux), self.unknowns)
        if mass is None:
            return self._square(rows, stiffness * rows.weights)
        diagonal = (np.arange(rows.columns) < len(self.interior.indices)) * mass
        return self._square(rows, stiffness * rows.weights + _first(rows) * diagonal[:, None])

    def anchored(self, matrix: AbstractHostMatrix, unit: Values) -> PlacedOperator:
        assert isinstance(matrix, PlacedOperator)
        return self._square(matrix, matrix.weights * (1 + unit[:, None] * _first(matrix)))

    def instant(self, explicit: bool) -> Inverse | None:
        if not len(ghosts := self.unknowns[len(self.interior.indices) :]):
            return None
        return Inverse(restrict(self.flux, ghosts), repeated=True, strict=False)

    def complete(self, values: Array, flux: Values, instant: Inverse | None) -> Array:
        if instant is None:
            return values
        return values.at[-len(flux) :].set(instant(flux - self.flux.mv(values)))

    def rate(self, balance: Values, instant: Inverse | None) -> Array:
        return jnp.asarray(balance[: len(self.interior.indices)])

    def fluxes(self, values: Values, rates: Values | None, source: Values, flux: Values) -> None:
        return None

    def leaks(self, coefficients: Coefficients) -> tuple[float, float]:
        assert isinstance(coefficients, StrongCoefficients)
        interior = coefficients.at_free_nodes
        # A flux row is scaled like a second derivative.
        leak = np.abs(interior.diffusion).max() + np.abs(interior.advection).max() * self.depth
        return float(leak), -float(coefficients.flux_factors[:, 0].min(initial=0.0))


def _first(rows: AbstractSparseOperator) -> np.ndarray:
    """Picks each row's first entry, which is that of its own node."""
    return np.eye(1, rows.indices.shape[1])


def walls_for(operator: AbstractOperator, scaffold: Scaffold, assignment: Assignment) -> Walls:
    """The conditions as equations, where a `Flux` takes its direction from the operator."""
    normals, beta = assignment.normals, assignment.beta
    if assignment.conormal.any():
        at = np.concatenate([sites.rows for _, sites in assignment.flowing])
        along = (normals[:, None] @ conductivity(operator, assignment.points[at]))[:, 0]
        xp, across = namespace(along, beta), (along * normals).sum(axis=1)
        turned = assignment.conormal & (across != 0)  # On an axis nothing flows, and u is level.
        beta = xp.where(turned, across, beta)
        normals = xp.where(turned[:, None], along / xp.where(turned, across, 1)[:, None], normals)
    return Walls(scaffold, assignment, beta, normals)


def collocate(operator: AbstractOperator, space: StrongSpace, assignment: Assignment) -> Posed:
    """A problem's equations in the strong form."""
    scaffold, points = space.scaffold, assignment.points
    operator = plain(operator, points.shape[1])
    walls = walls_for(operator, scaffold, assignment)
    weights = combine(operator, space.rows.by_differential(), points[scaffold.free])
    equations = Collocation(space, weights, walls.factors, walls, assignment.fixed)
    rim = np.concatenate([scaffold.roles.fixed, scaffold.roles.parents])
    coefficients = StrongCoefficients(
        at_free_nodes=nodal_coefficients(operator, points[scaffold.free]),
        flux_factors=walls.factors,
        boundary_conductivity=conductivity(operator, points[rim]),
    )
    sites, parts = Sites("source", points, scaffold.free), assignment.fixing + assignment.flowing
    return Posed(space, equations, coefficients, parts, sites, sites, assignment.fixed)
