"""The rows of collocation, each planned by the process that needs it."""

import numpy as np
from jax.sharding import Mesh
from scipy.sparse import csr_array

from .._core.basis import Basis, ResolvedBasis
from .._core.operators import AbstractOperator, combine, plain
from .._geometry.nodes.nodes import Nodes
from .._pde.collocation.equations import wall_weights, walls_for
from .._pde.collocation.space import at_highest_degree, make_scaffold
from .._pde.forms import needed_by
from .._pde.problem.conditions import Assignment
from .._pde.problem.fields import Sites, sample
from .._runtime.checks import Field
from .._runtime.compiling import SMALL, small_input
from .._runtime.tracing import take
from .._runtime.types import Points, Rows
from .._sparse.operator import to_csr
from .._stencil.weights import UndeterminedError, check_conditions
from .devices import largest
from .subdomains import RegionRows, local_shares, region_order


def collocated_shares(
    operator: AbstractOperator,
    source: Field,
    nodes: Nodes,
    assignment: Assignment,
    basis: Basis,
    mesh: Mesh,
) -> tuple[dict[int, RegionRows], Points, Rows, np.ndarray]:
    """This process's shares; each unknown's position and column; and the columns' given values."""
    operator, needed = plain(operator, nodes.dimension), needed_by(operator, assignment)
    scaffold = make_scaffold(nodes, assignment.roles)
    points, count = scaffold.points, scaffold.count
    walls = walls_for(operator, scaffold, assignment)
    fixed, flux = walls.values([sample(*part) for part in assignment.fixing + assignment.flowing])
    given = np.zeros(len(points))
    given[assignment.fixed] = fixed
    # Each ghost stands with its parent.
    anchors = np.concatenate([np.arange(count), assignment.roles.parents])
    unknowns = scaffold.unknowns[region_order(points[anchors[scaffold.unknowns]])]
    place = np.full(len(points), -1, np.int32)
    place[unknowns] = np.arange(len(unknowns))

    def equations(rows: Rows, basis: ResolvedBasis) -> tuple[csr_array, np.ndarray]:
        own = unknowns[rows]
        centres, ghostly = anchors[own], own >= count
        with small_input(count <= SMALL):  # The programs of `solve`, and so its rounding.
            found = scaffold.rows(needed, centres, basis)
        check_conditions(found.choice, basis)
        stencils, ghosts = found.indices, own[ghostly] - count
        weights = np.array(combine(operator, found.by_differential(), points[centres]))
        vector = np.array(sample(source, Sites("source", points[:count], centres)))
        weights[ghostly] = wall_weights(walls.factors[ghosts], take(found, ghostly))
        vector[ghostly] = flux[ghosts]
        vector -= (weights * given[stencils]).sum(axis=1)
        columns = place[stencils]
        return to_csr(columns.clip(0), weights * (columns >= 0), len(unknowns)), vector

    def everywhere(basis: ResolvedBasis) -> dict[int, RegionRows]:
        """Where any process must lower the degree, all of them do."""
        try:
            found = local_shares(lambda rows: equations(rows, basis), len(unknowns), mesh, True)
        except UndeterminedError:
            largest([1], mesh)
            raise
        if largest([0], mesh)[0]:
            raise UndeterminedError("The nodes of another process need a lower `degree`.")
        return found

    shares = at_highest_degree(basis, scaffold, everywhere)[1]
    return shares, points[anchors[unknowns]], unknowns, given
