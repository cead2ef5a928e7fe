"""The equations of collocation: a row for the PDE at each free node, and one for each ghost."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._runtime.cache import read_only
from ..._runtime.compiling import compiled, effort_for
from ..._runtime.tracing import namespace, take
from ..._runtime.types import Number, Rows, Values
from ..._sparse.operator import AbstractHostMatrix, OperatorWithPoints, SparseOperator
from ..._sparse.solver import Inverse
from ..equations import AbstractEquations, BoundaryData, BoundaryResponse
from ..problem.coefficients import Coefficients, NaturalFactors, StrongCoefficients
from ..problem.reaction import NodalReaction
from .natural import BoundaryScaling, natural_weights
from .rows import centre_mask, product, restrict, stack
from .space import CollocationSpace


class Collocation(AbstractEquations):
    """A(u) = interior·u + reaction(t, u) at the free nodes, and natural·u at the ghosts.

    Attributes:
        scaling: None if the caller has the right sides already.
        unknowns, points: The free nodes and then the ghosts, and their positions.
        ghost_depth: The largest distance of a ghost from its parent.
    """

    is_conservative: ClassVar[bool] = False
    interior: SparseOperator
    natural: SparseOperator
    reaction: NodalReaction | None
    scaling: BoundaryScaling | None
    mass: Float[Values, " components"]
    time: Float[Values, ""]
    unknowns: Int[Values, " unknowns"]
    order: Int[Values, " entries"]
    points: Float[Values, "unknowns dimension"]
    ghost_depth: Float[Values, ""]

    @property
    def ghost_count(self) -> int:
        return len(self.natural.indices)

    @property
    def natural_shape(self) -> tuple[int, ...]:
        return (self.ghost_count,)

    @property
    def has_functions_of_u(self) -> bool:
        return self.reaction is not None

    @property
    def has_constant_jacobian(self) -> bool:
        return self.reaction is None

    def at(self, t: Number) -> "Collocation":
        if self.reaction is None:
            return self
        return dataclasses.replace(self, time=jnp.asarray(t, float))

    def _at_free_nodes(self, vector: Float[Values, " entries"]) -> Float[Values, " free"]:
        free = self.unknowns[: len(self.interior.indices)]
        return namespace(vector, free).asarray(vector)[free]

    # Vectors

    def boundary_data(self, readings: list[Float[Values, " _"]]) -> BoundaryData:
        assert self.scaling is not None
        return self.scaling(readings)

    def residual(
        self,
        values: Float[Values, " entries"] | None,
        rates: Float[Values, " entries"] | None,
        source: Float[Values, "..."],
        natural: Float[Values, "..."],
    ) -> Float[Values, " unknowns"]:
        at_nodes = source.reshape(-1) + np.zeros(len(self.interior.indices))
        at_ghosts = -natural
        if values is not None:
            at_nodes = at_nodes + product(self.interior, values)
            at_ghosts = at_ghosts + product(self.natural, values)
            if self.reaction is not None:
                at_nodes = at_nodes + self.reaction(self.time, self._at_free_nodes(values))
        if rates is not None:
            at_nodes = at_nodes + self._at_free_nodes(rates)
        return namespace(at_nodes, at_ghosts).concatenate([at_nodes, at_ghosts])

    def boundary_fluxes(
        self, values: Values, rates: Values | None, source: Values, natural: Values
    ) -> None:
        return None

    # Matrices

    def tangent(self, values: Float[Values, " entries"], natural: Values) -> "Collocation":
        if self.reaction is None:
            return self
        u = self._at_free_nodes(values)
        slope = compiled(NodalReaction.slope, self.reaction, effort=effort_for(u))(self.time, u)
        rows = self.interior
        weights = rows.weights + namespace(slope).asarray(slope)[:, None] * centre_mask(rows)
        interior = SparseOperator(rows.indices, weights, rows.columns)
        return dataclasses.replace(self, interior=interior, reaction=None)

    def matrix(self, stiffness: Number = 1.0, mass: Number | None = None) -> OperatorWithPoints:
        assert self.reaction is None
        rows = restrict(stack(self.interior, self.natural), self.unknowns)
        weights = stiffness * rows.weights
        if mass is not None:
            diagonal = np.arange(rows.columns) < len(self.interior.indices)
            weights = weights + mass * (diagonal[:, None] * centre_mask(rows))
        return OperatorWithPoints(rows.indices, read_only(weights), rows.columns, self.points)

    def pinned(
        self, matrix: AbstractHostMatrix, pins: Float[Values, " unknowns"]
    ) -> OperatorWithPoints:
        assert isinstance(matrix, OperatorWithPoints)
        weights = matrix.weights * (1 + pins[:, None] * centre_mask(matrix))
        return OperatorWithPoints(matrix.indices, read_only(weights), matrix.columns, self.points)

    # The equations as an ODE

    def auxiliary_inverse(self, explicit: bool) -> Inverse | None:
        """That of the natural conditions, as equations for the ghosts."""
        if self.ghost_count == 0:
            return None
        ghosts = self.unknowns[-self.ghost_count :]
        return Inverse(restrict(self.natural, ghosts), repeated=True, strict=False)

    def with_ghosts(
        self, values: Float[Array, " entries"], natural: Values, auxiliary: Inverse | None
    ) -> Float[Array, " entries"]:
        """The ghosts' values must be 0 on entry."""
        if auxiliary is None:
            return values
        return values.at[-self.ghost_count :].set(auxiliary(natural - self.natural.mv(values)))

    def solve_mass(
        self, residual: Float[Values, " unknowns"], auxiliary: Inverse | None
    ) -> Float[Array, " _"]:
        return jnp.asarray(residual[: len(self.interior.indices)])

    def reaction_gain(self, values: Values, natural: Values) -> Float[Values, "..."]:
        if self.reaction is None:
            return np.zeros(0)
        u = self._at_free_nodes(values)
        return jnp.sign(u) * self.reaction(self.time, u)

    def boundary_response(self, coefficients: Coefficients) -> BoundaryResponse:
        assert isinstance(coefficients, StrongCoefficients)
        interior = coefficients.at_free_nodes
        # A natural condition's row is scaled like a second derivative.
        advection = np.abs(interior.advection).max() * self.ghost_depth
        return BoundaryResponse(
            rate=float(np.abs(interior.diffusion).max() + advection),
            feedback=-float(coefficients.natural.of_value.min(initial=0.0)),
        )


def make_equations(
    space: CollocationSpace,
    weights: Float[Values, "free size"],
    factors: NaturalFactors,
    dirichlet_nodes: Rows,
    *,
    scaling: BoundaryScaling | None = None,
    reaction: NodalReaction | None = None,
) -> Collocation:
    """From the operator's weights. `dirichlet_nodes` are in the order of their values."""
    dof_count = len(space.points)
    at_parents = take(space.stencils, np.searchsorted(space.free, space.dofs.parents))
    unknowns = space.dofs.unknowns(dirichlet_nodes)
    return Collocation(
        interior=SparseOperator(space.stencils.indices, weights, dof_count),
        natural=SparseOperator(at_parents.indices, natural_weights(factors, at_parents), dof_count),
        reaction=reaction,
        scaling=scaling,
        mass=np.ones(1),
        time=np.zeros(()),
        unknowns=unknowns,
        order=np.argsort(np.append(unknowns, dirichlet_nodes)),
        points=read_only(space.points[unknowns]),
        ghost_depth=np.asarray(np.linalg.norm(space.dofs.offsets, axis=1).max(initial=0.0)),
    )
