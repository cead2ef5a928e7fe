"""A problem as the user stated it, checked, and before any form is chosen."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ..._core.basis import Basis, as_basis, kernel_of
from ..._core.equation import has_drift, is_pointwise, mass_of, shape_of
from ..._core.operators import AbstractOperator, check_operator
from ..._geometry.motion.moved import MovedNodes
from ..._geometry.nodes.nodes import Nodes
from ..._geometry.surface.nodes import SurfaceNodes
from ..._runtime.cache import Memo
from ..._runtime.checks import Data, Field
from ..._runtime.recording import Recording
from ..._runtime.tracing import known, namespace
from ..._runtime.types import Number, Rows, Values
from ..._runtime.user_functions import argument_count
from ..space import Space
from .assignment import BoundaryRoles
from .components import BoundaryConditions, split_conditions
from .conditions import Conditions, Flux, slope_in_u
from .fields import Locations
from .reaction import as_equation, record_reaction, with_all_arguments
from .sources import PointSource
from .symmetry import symmetry_planes, with_springs


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An operator, a source and conditions on some nodes.

    Attributes:
        space: One that the user passed in place of the nodes.
        moved: The user's nodes, if they are moved. `nodes` and `space` are then those from before.
        timed: Whether there is a derivative in time, so that functions may take t.
        reaction: A source r(t, x, u), unless it has become a term of an `Equation`.
        symmetry_planes: The boundaries whose `Flux` stands for a `Symmetry`.
        duration: The last time, up to which functions of t are searched for rough places.
        tolerance: That of the solution, if nodes are being chosen for one.
        projects: Whether the first step takes up a jump from the initial value to the Dirichlet
            values through the mass matrix. That is a projection, which loses no heat beside the
            boundary, whereas overwriting those values leaves an error of second order.
        memo: The traces of the operator, which serve the same problem on other nodes too.
    """

    operator: AbstractOperator
    source: Field | PointSource
    nodes: Nodes
    conditions: BoundaryConditions
    basis: Basis
    space: Space | None
    moved: MovedNodes | None
    timed: bool
    reaction: Recording | None
    symmetry_planes: tuple[str, ...]
    duration: float | None
    tolerance: float | None = None
    projects: bool = False
    memo: Memo = dataclasses.field(default_factory=Memo)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of u at one point."""
        return shape_of(self.operator)

    @property
    def mass(self) -> Float[Values, " components"]:
        """The typical mass of each component, which is 0 for a constraint."""
        return mass_of(self.operator, np.asarray(self.nodes.points))

    @property
    def has_linear_operator(self) -> bool:
        """Whether the operator and the conditions are given by coefficients, constant in time."""
        return not (is_pointwise(self.operator) or self.conditions.flux_functions)

    @property
    def times(self) -> Float[np.ndarray, " times"] | None:
        """A few from the start to the end, at which to check functions of time."""
        return None if self.duration is None else np.linspace(0, self.duration, 8)

    @property
    def is_on_surface(self) -> bool:
        return isinstance(self.nodes, SurfaceNodes)

    @property
    def has_drift(self) -> bool:
        return self.memo.get(has_drift, lambda: has_drift(self.operator, self.nodes.dimension))

    def at_nodes(self, name: str, rows: Rows) -> Locations:
        return Locations(name, np.asarray(self.nodes.points), rows)

    def allows_any_constant(self) -> Bool[Values, ""]:
        """For a linear operator, whether adding a constant to u changes no equation."""
        (assignment,) = self.conditions.assignments
        alpha = assignment.sides.alpha
        if len(assignment.dirichlet.nodes) or known(alpha, 0.0).any():
            return np.array(False)
        terms = [term for term in self.operator.terms() if term.differential.order == 0]
        points = np.asarray(self.nodes.points)
        factor_of_u = sum((term.product(points) for term in terms), np.zeros(1))
        return namespace(factor_of_u, alpha).asarray((factor_of_u == 0).all() & (alpha == 0).all())


def _check_order(operator: AbstractOperator) -> None:
    if operator.order > 2:
        raise ValueError(
            f"The operator has order {operator.order}, and needs more than one condition on each "
            "boundary. Split it into second-order problems with an rbfx.Equation, or use "
            "rbfx.discretize and add the conditions yourself."
        )


def _check_has_unknowns(conditions: BoundaryConditions, node_count: int) -> None:
    if all(len(own.dirichlet.nodes) == node_count for own in conditions.assignments):
        raise ValueError(
            f"All {node_count} nodes have a Dirichlet condition, so there is nothing to solve "
            "for. Use a finer spacing, so that some nodes lie inside the domain."
        )


def _check_slopes_are_steady(problem: Problem) -> None:
    """The function of a `Flux` that is not among the `flux_functions` is read as a Robin's."""
    if problem.times is None:
        return
    for condition, locations in problem.conditions.assignments[0].conditions:
        function = condition.value
        normals = problem.nodes.boundaries[locations.name].normals
        if not (isinstance(condition, Flux) and callable(function)) or normals is None:
            continue
        if argument_count(function) == 4:
            slope_in_u(function, locations, normals, problem.times.tolist())


def _check_space_fits(space: Space, roles: BoundaryRoles, basis: Basis | None) -> None:
    if space.form == "strong":  # Only the weak form's facets depend on these requests.
        roles = roles._replace(asks_for_dirichlet=space.roles.asks_for_dirichlet)
    if basis is not None or not all(map(np.array_equal, roles, space.roles)):
        raise ValueError(
            "A Space keeps its basis, and its Dirichlet conditions must cover the same nodes "
            "as when it was planned. To change either, pass `space.nodes` in its place."
        )


def check_problem(
    operator: AbstractOperator,
    source: Field | PointSource,
    nodes: Nodes | Space,
    conditions: Conditions,
    basis: Basis | None,
    *,
    timed: bool = False,
    reaction: Callable[..., Data] | None = None,
    t1: Number = 0.0,
) -> Problem:
    """The problem that the arguments of a public call state."""
    if isinstance(nodes, Space):
        space = nodes.unmoved
        nodes = nodes.nodes
        # Collocation may have to lower a degree that the weak form could keep.
        own_basis = space.requested if space.form == "weak" else space.basis
    elif isinstance(nodes, Nodes):
        space = None
        own_basis = as_basis(basis)
    else:
        raise ValueError(
            f"`nodes` is a {type(nodes).__name__}. Make nodes with rbfx.scatter_nodes, "
            "rbfx.grid_nodes, rbfx.read_mesh or rbfx.Nodes(points, boundaries)."
        )
    points = nodes.points
    moved = nodes if isinstance(nodes, MovedNodes) else None
    nodes = nodes if moved is None else moved.reference
    check_operator(operator, nodes.dimension, kernel_of(own_basis))
    _check_order(operator)

    recorded = None
    if reaction is not None and is_pointwise(operator):
        operator = operator + as_equation(with_all_arguments(reaction), shape_of(operator))
    elif reaction is not None:
        recorded = record_reaction(with_all_arguments(reaction), nodes.dimension)

    split = split_conditions(
        nodes, points, with_springs(operator, nodes, conditions, timed), operator
    )
    _check_has_unknowns(split, len(nodes.points))
    if space is not None:
        _check_space_fits(space, split.roles, basis)
    problem = Problem(
        operator=operator,
        source=source,
        nodes=nodes,
        conditions=split,
        basis=own_basis,
        space=space,
        moved=moved,
        timed=timed,
        reaction=recorded,
        symmetry_planes=symmetry_planes(nodes, conditions),
        duration=float(known(t1, 1.0)) if timed else None,
    )
    _check_slopes_are_steady(problem)
    return problem
