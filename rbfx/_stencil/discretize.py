"""From points to the sparse RBF-FD matrix of an operator.

For L = Σⱼ aⱼ(x) Dⱼ, row i is Σⱼ aⱼ(xᵢ) wᵢⱼ, where wᵢⱼ are the weights of the plain derivative Dⱼ on
the stencil of xᵢ. The weights depend on geometry alone, and the coefficients may be traced.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._core.basis import Basis, ResolvedBasis, as_basis, for_operators, kernel_of
from .._core.kernels import Polyharmonic
from .._core.operators import (
    AbstractOperator,
    Combination,
    Derivative,
    Laplacian,
    Term,
    check_operator,
    combine,
    differentials,
    plain,
)
from .._geometry.surface.nodes import SurfaceNodes
from .._runtime.cache import ByIdentity
from .._runtime.checks import (
    Data,
    as_array,
    as_points,
    as_real,
    check_distinct,
    check_finite,
    require_jax,
)
from .._runtime.host import verified
from .._runtime.tracing import take
from .._runtime.types import Points, Selection, Values, Vector
from .._shape.choice import ShapeChoice, chosen_parameters
from .._shape.learned import LearnedShape
from .._sparse.operator import AbstractSparseOperator
from .chunks import map_stencils
from .neighbours import nearest
from .on_surfaces import check_surface_terms, surface_rows
from .selection import Neighbourhoods, neighbourhoods
from .system import normalise
from .tracks import TrackStencils, grid_steps, on_tracks, track_stencils
from .weights import WeightSolver, check_conditions, stencil_rows

# A stencil on tracks has this many times the usual nodes, to reach across them and yet be fine.
_WIDER_ON_TRACKS = 2


def _check_extent(points: Points) -> None:
    """Raise if the points all lie on one line or plane."""
    offsets = np.ascontiguousarray(points.T) - points[0][:, None]
    offsets /= np.maximum(np.abs(offsets).max(axis=1, keepdims=True), 1e-300)
    gram = np.einsum("an,bn->ab", offsets, offsets)
    rank = np.linalg.matrix_rank(gram, rtol=1e-13)
    if rank < points.shape[1]:
        raise ValueError(
            f"The nodes span only {rank} of their {points.shape[1]} dimensions, so they cannot "
            "determine what happens across the rest. Give coordinates within their line or plane."
        )


class Discretization(AbstractSparseOperator):
    """An RBF-FD matrix: a lineax operator with `.mv(u)` and `.to_scipy()`.

    Attributes:
        indices: The nodes of each row's stencil, of shape `(M, size)`.
        weights: Their weights.
        choice: How each row's ε was chosen.
    """

    indices: Int[Values, "rows size"]
    weights: Float[Values, "rows size"]
    columns: int = eqx.field(static=True)
    choice: ShapeChoice

    @property
    def epsilon(self) -> Float[Values, " rows"]:
        """The ε of each row's stencil."""
        return self.choice.epsilon

    @property
    def condition(self) -> Float[Values, " rows"]:
        """The condition of each row's stencil."""
        return self.choice.condition

    def summary(self) -> str:
        """A few lines on ε, the conditions and the corrections."""
        return self.choice.summary()

    def with_points(self, points: Data) -> "Discretization":
        """The matrix on moved nodes, which may be traced. Each row keeps its stencil and its ε·R.

        Any `at` stays where it was.

        Examples:
            >>> x = np.linspace(0, 1, 20)
            >>> slope = rbfx.discretize(rbfx.Derivative(0), x).with_points(2 * x)
            >>> print(f"{slope.mv(x)[5]:.3f}")
            0.500
        """
        origin = _ORIGINS.get(self)
        if origin is None:
            raise ValueError(
                "Only the very matrix that `discretize` returned knows its operator. Close over "
                "that one, in place of passing it through jit or a file."
            )
        matrix = origin.plan.moved(origin.operator, self.indices, origin.choice, points)
        _ORIGINS.keep(matrix, origin)
        return matrix


@dataclasses.dataclass(frozen=True, eq=False)
class RowPlan:
    """Where each row of a matrix is centred, from which any of the rows can be computed.

    Attributes:
        centres: The node whose stencil each row uses.
        at: The point at which each row evaluates, if that is not its centre.
        steps: On a stretched grid, the unit of length along each axis in which stencils are solved.
    """

    neighbours: Neighbourhoods | TrackStencils
    basis: ResolvedBasis
    centres: Int[np.ndarray, " rows"]
    at: Points | None
    steps: Vector | None = None

    def apply(self, operator: AbstractOperator, rows: Selection) -> Discretization:
        """These rows of the operator's matrix."""
        points = self.neighbours.points
        centres = self.centres[rows]
        at = take(self.at, rows)
        operator = plain(operator, points.shape[1])
        row_points = points[centres] if at is None else at
        if self.steps is not None:
            operator = _in_steps(operator, self.steps)
            points = points / self.steps
            at = None if at is None else at / self.steps
        wanted = differentials(operator)
        solved = stencil_rows(wanted, points, self.neighbours.around, centres, at, self.basis)
        check_conditions(solved.choice, self.basis)
        weights = combine(operator, solved.by_differential(), row_points)
        return Discretization(
            indices=solved.indices, weights=weights, columns=len(points), choice=solved.choice
        )

    def moved(
        self, operator: AbstractOperator, indices: Values, choice: ShapeChoice, given: Data
    ) -> Discretization:
        """All the rows, with the stencils and the choice that they have, on other points."""
        old = self.neighbours.points
        points = as_array(given, "points")
        if points.shape != old.shape and (*points.shape, 1) != old.shape:
            raise ValueError(
                f"`points` has shape {points.shape}. Give a new place for each node: {old.shape}."
            )
        points = verified(points.reshape(old.shape), check_finite, "points")
        operator = plain(operator, old.shape[1])
        row_points = points[self.centres] if self.at is None else self.at
        steps = 1.0 if self.steps is None else self.steps
        if self.steps is not None:
            operator = _in_steps(operator, self.steps)
        stencils = points[indices] / steps
        growth = normalise(stencils).radius / normalise(old[indices] / steps).radius
        choice = dataclasses.replace(choice, epsilon=choice.epsilon / growth)
        wanted = differentials(operator)
        solver = WeightSolver(self.basis.kernel, self.basis.degree, wanted)
        at = None if self.at is None else self.at / steps
        found = map_stencils(solver, stencils, chosen_parameters(choice), at, size=indices.shape[1])
        choice = dataclasses.replace(choice, condition=found.condition)
        check_conditions(choice, self.basis)
        by_differential = dict(zip(wanted, found.weights.swapaxes(0, 1), strict=True))
        weights = combine(operator, by_differential, row_points)
        return Discretization(indices=indices, weights=weights, columns=len(old), choice=choice)


class _Origin(NamedTuple):
    plan: RowPlan
    operator: AbstractOperator
    choice: ShapeChoice


# A matrix holds none of the user's functions, so that it can enter and leave `jit`.
_ORIGINS: ByIdentity[_Origin] = ByIdentity()


def _in_steps(operator: AbstractOperator, steps: Vector) -> AbstractOperator:
    """A plain operator with its derivatives taken by ξ = x / steps: ∂/∂xₖ = ∂/∂ξₖ / stepₖ."""
    terms = []
    for term in operator.terms():
        parts = [term.differential]
        if isinstance(term.differential, Laplacian):
            parts = [Derivative(axis, axis) for axis in range(len(steps))]
        for part in parts:
            axes = list(part.axes) if isinstance(part, Derivative) else []
            terms.append(Term((*term.factors, np.asarray(1 / steps[axes].prod())), part))
    return Combination(tuple(terms))


def _as_row_points(at: Data, points: Points) -> Points:
    """A user's `at` as rows. It may be a single point."""
    dimension = points.shape[1]
    given = as_real(at, "at")
    rows = as_points(given[None] if given.shape in ((), (dimension,)) else given, "at")
    if rows.shape[1] != dimension:
        raise ValueError(
            f"`at` has shape {given.shape}, but `points` has shape {points.shape}. "
            f"Give `at` as (M, {dimension})."
        )
    return rows


def plan_rows(
    operator: AbstractOperator, points: Data, at: Data | None, basis: Basis | None
) -> RowPlan:
    """Check the input of `discretize`, and find each row's centre."""
    require_jax()
    points = as_points(points).copy()  # The plan outlives the call, for `with_points`.
    count, dimension = points.shape
    if dimension > count:
        raise ValueError(
            f"`points` has shape {points.shape}: {count} nodes in {dimension} dimensions. "
            "Give one node a row; it may need transposing."
        )
    check_distinct(points)
    requested = as_basis(basis)
    check_operator(operator, dimension, kernel_of(requested))
    basis = for_operators(requested, dimension, count, operator.order)
    if operator.order > 0 or basis.degree > 0:
        _check_extent(points)
    at = None if at is None else _as_row_points(at, points).copy()
    centres = np.arange(count) if at is None else nearest(points, at, 1)[:, 0]
    nearby = neighbourhoods(points)
    plan = RowPlan(neighbours=nearby, basis=basis, centres=centres, at=at)
    has_network = isinstance(requested.shape, LearnedShape) and requested.shape.network is not None
    if requested.size is not None or has_network:
        return plan
    if on_tracks(nearby, basis.degree, basis.size):
        for trial in _bases_for_tracks(requested, basis.degree, points, operator.order):
            stencils = track_stencils(nearby, trial.degree, trial.size)
            if stencils.are_even:
                return RowPlan(neighbours=stencils, basis=trial, centres=centres, at=at)
    if _leaves_kernel_open(requested):
        return dataclasses.replace(plan, steps=grid_steps(nearby))
    return plan


def _leaves_kernel_open(basis: Basis) -> bool:
    return basis.kernel is None and basis.shape == LearnedShape()


def _bases_for_tracks(
    requested: Basis, highest: int, points: Points, order: int
) -> list[ResolvedBasis]:
    """The bases to try in turn: of ever lower degree, for tracks that are too few for the last.

    The default kernel is a spline. A flat one acts like a polynomial of higher degree, which would
    again be read off the tracks' wobble.
    """
    if _leaves_kernel_open(requested):
        odd_power = max(3, (order + 1) | 1)
        requested = dataclasses.replace(requested, kernel=Polyharmonic(odd_power))
    count, dimension = points.shape
    lowest = max(order, 1, kernel_of(requested).min_degree)
    lower = range(highest - 1, lowest - 1, -1) if requested.degree is None else ()
    bases = [requested, *(dataclasses.replace(requested, degree=degree) for degree in lower)]
    resolved = [for_operators(basis, dimension, count, order) for basis in bases]
    return [
        dataclasses.replace(basis, size=min(_WIDER_ON_TRACKS * basis.size, count))
        for basis in resolved
    ]


def _on_surface(operator: AbstractOperator, nodes: SurfaceNodes, basis: Basis) -> Discretization:
    require_jax()
    check_operator(operator, nodes.dimension, kernel_of(basis))
    check_surface_terms(operator, nodes)
    operator = plain(operator, nodes.dimension)
    rows = surface_rows(tuple(differentials(operator)), nodes, basis)
    weights = combine(operator, rows.by_differential(), nodes.points)
    return Discretization(rows.indices, weights, len(nodes.points), rows.choice)


def discretize(
    operator: AbstractOperator,
    points: Data | SurfaceNodes,
    *,
    at: Data | None = None,
    basis: Basis | None = None,
) -> Discretization:
    """The sparse matrix from values at `points` to an operator's values at `at`.

    Args:
        operator: A linear differential operator. Its coefficients may be traced.
        points: The nodes, `(N, d)`, or `(N,)` in one dimension; or those of `surface_nodes`.
        at: Where to evaluate, `(M, d)`; by default the nodes. Each row comes from the stencil of
            the nearest node.
        basis: The local approximation; by default `Basis()`.

    Raises:
        ValueError: For wrong shapes, NaN, repeated nodes, or too few nodes for the basis.

    Examples:
        >>> x = np.linspace(0, 1, 50)
        >>> slope = rbfx.discretize(rbfx.Derivative(0), x)
        >>> np.allclose(slope.mv(np.sin(x)), np.cos(x), atol=1e-7)
        True
    """
    if isinstance(points, SurfaceNodes):
        if at is not None:
            raise ValueError("On a surface, the rows are those of the nodes. Leave out `at`.")
        return _on_surface(operator, points, as_basis(basis))
    plan = plan_rows(operator, points, at, basis)
    matrix = plan.apply(operator, slice(None))
    _ORIGINS.keep(matrix, _Origin(plan, operator, matrix.choice))
    return matrix
