"""A problem in the weak form: its space, its equations, and where its data are read."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from ..._geometry.surface.nodes import SurfaceNodes
from ..._runtime.checks import Field
from ..._runtime.tracing import known, namespace
from ..._runtime.types import Number, Rows, Values
from ..adaptation.adapt import Adaptation
from ..adaptation.indicators import TOLERANCE
from ..adaptation.initial import state_of
from ..adaptation.problem import resolve_data
from ..discrete import DataErrors, DiscreteProblem, SteadyData, SteadyState
from ..equations import SteadySystem
from ..null_space import NullSpace
from ..problem.cautions import warn_of_dirichlet_constraints, warn_of_undeclared_boundary
from ..problem.coefficients import WeakCoefficients
from ..problem.components import each_component
from ..problem.fields import Locations, OffNodes
from ..problem.problem import Problem
from ..problem.sources import PointSource, read_source
from ..space import remembered
from ..topology import require_mesh
from .assembly import assemble
from .data_errors import data_errors
from .dilatation import dilatation
from .equations import Galerkin
from .linearisation import LinearProblem, linearise
from .moved import moved_space
from .null_space import find_null_space
from .point_sources import read_deltas
from .record import GalerkinRecord
from .richer import richer_space
from .space import Enrichment, GalerkinSpace, galerkin_space
from .surface import make_surface_space
from .systems import System, inspect_system


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class GalerkinProblem(DiscreteProblem):
    """A problem in the weak form.

    Attributes:
        unresolved: The relative error that roughness may leave in the integral of a load.
    """

    space: GalerkinSpace
    equations: Galerkin
    coefficients: WeakCoefficients | None
    unresolved: float
    system: System

    def richer(self) -> "GalerkinProblem":
        """The same problem in the richer space, with its data read afresh."""
        return _in_space(self.problem, richer_space(self.space), self.system, self.unresolved)

    def read_state(self, data: Field, name: str) -> Float[Values, " entries"]:
        """A rough initial value is averaged, so that it keeps its integral."""
        sampled = super().read_state(data, name)
        if not (self.problem.timed and callable(data)) or self.problem.is_on_surface:
            return sampled
        functions = each_component(data, self.problem.shape, name)
        columns = sampled.reshape(-1, len(functions))
        parts = [
            state_of(self.space, function, columns[:, k], self._capacities(k))
            for k, function in enumerate(functions)
        ]
        return namespace(parts).stack(parts, axis=1).ravel()

    def _capacities(self, component: int) -> Float[Values, " cells"]:
        """A component's mean mass in each cell, up to a factor. None is quite 0."""
        quadrature = self.space.elements.quadratures.all_cells()
        if self.equations.capacity is None:
            return np.ones(len(quadrature.cells))
        mass = self.equations.capacity[..., component]
        means = (mass * quadrature.dx).sum(axis=1) / quadrature.dx.sum(axis=1)
        largest = namespace(means).where(means.max() > 0, means.max(), 1.0)
        return means[np.argsort(quadrature.cells)] / largest + 1e-15

    def null_space(
        self, system: SteadySystem, unknowns: Float[Values, " _"], candidates: Rows
    ) -> NullSpace:
        if not self.equations.has_functions_of_u:
            return super().null_space(system, unknowns, candidates)
        sliding = self.problem.symmetry_planes
        entries = self.dirichlet_entries
        return find_null_space(self.space, system, unknowns, entries, candidates, sliding)

    def data_errors(self, system: SteadySystem) -> DataErrors:
        unresolved = max(self.unresolved, 0.0 if self.space.adaptation is None else TOLERANCE)
        return data_errors(self.space.unmoved, system, self.dirichlet_entries, unresolved)

    @property
    def has_dilatation(self) -> bool:
        form = self.equations.nonlinear_form
        return not (form is None or form.cells is None or form.cells.projection is None)

    def dilatation(
        self, t: Number, values: Float[Values, " entries"]
    ) -> Float[Values, "..."] | None:
        if not self.has_dilatation:
            return None
        return self.equations.at(t).run(dilatation, values, np.zeros(self.equations.natural_shape))

    def record(self, system: SteadySystem, state: SteadyState) -> GalerkinRecord:
        equations = self.equations
        natural = system.boundary.natural
        if equations.has_functions_of_u:
            linear = linearise(equations, self.coefficients, state.values, state.source, natural)
        else:
            assert self.coefficients is not None
            loads = equations.natural_loads(natural)
            linear = LinearProblem(self.coefficients, state.source, loads)
        is_dirichlet = np.zeros(len(equations.order), bool)
        is_dirichlet[self.dirichlet_entries] = True
        return GalerkinRecord(
            coefficients=linear.coefficients,
            steady=SteadyData(linear.source, linear.natural_loads, state.null_space),
            dirichlet_facets=np.asarray(equations.is_dirichlet).tobytes(),
            dirichlet_nodes=is_dirichlet[: self.space.node_count * equations.components].tobytes(),
        )


def _space_for(
    problem: Problem, adaptation: Adaptation | None, enrichment: Enrichment, task: str
) -> GalerkinSpace:
    roles = problem.conditions.roles
    # A flow may leave through a Dirichlet boundary, and form a layer there. An incompressible
    # fluid, whose pressure has no mass, leaves through a `Flux` instead.
    may_have_layers = (
        bool(known(problem.mass, 1.0).all()) and len(roles.dirichlet) > 0 and problem.has_drift
    )
    given = problem.space
    if (
        isinstance(given, GalerkinSpace)
        and given.adaptation is adaptation
        and enrichment in (given.enrichment, Enrichment())
        and (given.isolates_dirichlet or not may_have_layers)
    ):
        return given
    mesh = require_mesh(problem.nodes, task)
    nodes = problem.nodes
    if isinstance(nodes, SurfaceNodes):
        plan = functools.partial(
            make_surface_space, nodes, mesh, roles, isolates_dirichlet=may_have_layers
        )
        return remembered(plan, nodes, roles, problem.basis, may_have_layers)
    return galerkin_space(
        problem.nodes,
        mesh,
        roles,
        problem.basis,
        may_have_layers,
        enrichment,
        adaptation=adaptation,
    )


def _warn_of_bare_facets(space: GalerkinSpace) -> None:
    if space.nodes.period is None:
        mesh = space.elements.mesh
        named = np.concatenate([np.zeros(0, int), *mesh.walls.values()])
        bare = np.intersect1d(np.delete(mesh.facets, named, axis=0), space.nodes.interior)
        warn_of_undeclared_boundary(bare, "are insulated")


def _at_quadrature_points(space: GalerkinSpace, nodal: Locations) -> Locations:
    """The quadrature points of all cells. A constant is not repeated for them."""
    elements = space.elements
    quadratures = elements.quadratures.interior

    def points() -> Values:
        parts = [elements.quadrature_points(quadrature) for quadrature in quadratures]
        return namespace(parts).concatenate(parts).reshape(-1, elements.dimension)

    def interpolate(values: Values) -> Values:
        field = space.nodal_interpolation.apply(values)
        parts = [quadrature.value_of(field) for quadrature in quadratures]
        return namespace(field).concatenate(parts).ravel()

    return nodal._replace(off_nodes=OffNodes(1, points, interpolate))


def _at_dofs(space: GalerkinSpace, nodal: Locations, dofs: Rows) -> Locations:
    def interpolate(values: Values) -> Values:
        return space.nodal_interpolation.apply(values, space.dofs.lagrange_points[dofs])

    return nodal._replace(off_nodes=OffNodes(len(dofs), lambda: space.points[dofs], interpolate))


def galerkin_problem(problem: Problem, task: str) -> GalerkinProblem:
    """Plan the space, and build the problem's equations in it. `task` is what needs the mesh."""
    system = inspect_system(problem, task)
    resolved = resolve_data(problem, task)
    space = _space_for(problem, resolved.adaptation, system.enrichment, task)
    _warn_of_bare_facets(space)
    warn_of_dirichlet_constraints(problem)
    if problem.moved is not None:
        space = moved_space(space, problem.moved)
    return _in_space(problem, space, system, resolved.load_error)


def _in_space(
    problem: Problem, space: GalerkinSpace, system: System, unresolved: float
) -> GalerkinProblem:
    assembled = assemble(problem, space)
    assembled = assembled._replace(equations=system.fitted(assembled.equations, space))

    nodal = problem.at_nodes("source", np.arange(space.node_count))
    deltas = problem.source.deltas if isinstance(problem.source, PointSource) else ()
    source = read_source(
        problem.source,
        _at_quadrature_points(space, nodal),
        problem.shape,
        problem.timed,
        [read_deltas(space, part, problem.shape, problem.timed) for part in deltas],
    )
    # Dirichlet values replace an initial value, but a guess's own start the continuation. With
    # several components, a dof may be Dirichlet in only some.
    needs_only_free = problem.timed and not problem.projects and assembled.equations.components == 1
    state_dofs = space.dofs.free if needs_only_free else np.arange(len(space.points))
    return GalerkinProblem(
        problem=problem,
        space=space,
        equations=assembled.equations,
        coefficients=assembled.coefficients,
        unresolved=unresolved,
        system=system,
        source=source,
        boundary=assembled.readings,
        dirichlet_entries=assembled.dirichlet_entries,
        state_dofs=state_dofs,
        state_locations=_at_dofs(space, nodal, state_dofs),
    )
