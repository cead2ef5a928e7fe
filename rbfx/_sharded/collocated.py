"""The rows of collocation, each computed only by the processes that need it.

They are the rows of `solve`. A free node has the operator's weights at itself. A ghost has the flux
condition at its parent, the boundary node that it stands behind. Dirichlet values are known, so
their terms move to the right-hand side.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from .._core.basis import ResolvedBasis
from .._core.operators import combine, plain
from .._pde.collocation.assembly import needed_differentials
from .._pde.collocation.natural import boundary_rows, natural_weights
from .._pde.collocation.space import at_highest_degree, make_dofs, rows_at
from .._pde.problem.fields import sample
from .._pde.problem.problem import Problem
from .._pde.problem.sources import PointSource
from .._runtime.compiling import SMALL, small_input
from .._runtime.tracing import take
from .._runtime.types import Rows
from .._sparse.csr import to_csr
from .._stencil.weights import UndeterminedError, check_conditions
from .devices import max_over_processes
from .subdomains import ProcessRows, SystemRows, process_rows, spatial_order


class CollocatedSystem(NamedTuple):
    """One process's part of a system. The dofs are the nodes and then the ghosts.

    Attributes:
        rows: Those of its subdomains.
        unknowns: The dof of each unknown of the whole system.
        points: The position of each unknown. A ghost counts as being at its parent.
        dirichlet_values: Zero at the dofs that are unknown.
    """

    rows: ProcessRows
    unknowns: Int[np.ndarray, " unknowns"]
    points: Float[np.ndarray, "unknowns dimension"]
    dirichlet_values: Float[np.ndarray, " dofs"]


@contextlib.contextmanager
def _undetermined_together(mesh: Mesh) -> Iterator[None]:
    """If the block raises an `UndeterminedError` on any process, all of them raise one."""
    try:
        yield
    except UndeterminedError:
        max_over_processes(1, mesh)
        raise
    if max_over_processes(0, mesh):
        raise UndeterminedError("The nodes of another process need a lower `degree`.")


def collocate_subdomains(problem: Problem, mesh: Mesh) -> CollocatedSystem:
    """This process's rows, at the highest degree that all the stencils of all processes allow."""
    source = problem.source
    assert not isinstance(source, PointSource)
    (assignment,) = problem.conditions.assignments
    differentials = needed_differentials(problem)
    operator = plain(problem.operator, problem.nodes.dimension)
    ghosted = make_dofs(problem.nodes, assignment.roles)
    node_count = ghosted.node_count
    dof_count = len(ghosted.points)

    boundary = boundary_rows(operator, ghosted, assignment)
    given = boundary.scaling([sample(data, locations) for data, locations in assignment.readings])
    dirichlet_values = np.zeros(dof_count)
    dirichlet_values[assignment.dirichlet.nodes] = given.dirichlet

    # The node at which each dof's equation holds. Ordering by it keeps a ghost with its parent.
    centre_of = np.concatenate([np.arange(node_count), ghosted.parents])
    unknowns = ghosted.unknowns(assignment.dirichlet.nodes)
    unknowns = unknowns[spatial_order(ghosted.points[centre_of[unknowns]])]
    unknown_of = np.full(dof_count, -1, np.int32)
    unknown_of[unknowns] = np.arange(len(unknowns))

    def system_rows(basis: ResolvedBasis, rows: Rows) -> SystemRows:
        dofs = unknowns[rows]
        centres = centre_of[dofs]
        with small_input(node_count <= SMALL):  # The programs of `solve`, and so its rounding.
            stencils = rows_at(ghosted, centres, differentials, basis)
        check_conditions(stencils.choice, basis)
        weights = np.array(combine(operator, stencils.by_differential(), ghosted.points[centres]))
        rhs = np.array(sample(source, problem.at_nodes("source", centres)))

        is_ghost = dofs >= node_count
        ghosts = dofs[is_ghost] - node_count
        weights[is_ghost] = natural_weights(
            take(boundary.factors, ghosts), take(stencils, is_ghost)
        )
        rhs[is_ghost] = given.natural[ghosts]

        rhs -= (weights * dirichlet_values[stencils.indices]).sum(axis=1)
        columns = unknown_of[stencils.indices]
        weights[columns < 0] = 0.0
        return SystemRows(to_csr(columns.clip(0), weights, len(unknowns)), rhs)

    def rows_in(basis: ResolvedBasis) -> ProcessRows:
        with _undetermined_together(mesh):
            rows_of = functools.partial(system_rows, basis)
            return process_rows(rows_of, len(unknowns), mesh, needs_scaling=True)

    _, rows = at_highest_degree(problem.basis, problem.nodes, rows_in)
    return CollocatedSystem(
        rows=rows,
        unknowns=unknowns,
        points=ghosted.points[centre_of[unknowns]],
        dirichlet_values=dirichlet_values,
    )
