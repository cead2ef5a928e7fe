"""Boundary-value problems with the stencils and the matrix spread over devices."""

import numpy as np
from jaxtyping import Float

from .._basis import Basis, ResolvedBasis
from .._checks import Field, require_x64
from .._geometry.nodes import Nodes
from .._operators import AbstractOperator, combine, plain
from .._pde.cautions import warn_of_collocation
from .._pde.collocation import wall_weights, walls_for
from .._pde.conditions import Conditions
from .._pde.equilibrium import floats
from .._pde.fields import Sites, sample
from .._pde.forms import beyond_collocation, needed_by, prepare
from .._pde.scaffold import at_highest_degree, make_scaffold
from .._pde.space import Space, StrongSpace, extended
from .._sparse.operator import SparseOperator
from .._stencil.neighbours import stencil_tree
from .._tracing import take
from .._weights import UndeterminedError, check_conditions
from .devices import Devices, anywhere, as_mesh, gather, shard_rows
from .matrix import solve_by_blocks


def solve_sharded(
    operator: AbstractOperator,
    source: Field,
    nodes: Nodes | Space,
    conditions: Conditions,
    *,
    basis: Basis | None = None,
    devices: Devices = None,
    tolerance: float = 1e-10,
) -> Float[np.ndarray, " nodes"]:
    """The values of `solve` by collocation, with each device holding one compact region.

    Every process must make the call, with the same arguments, and each gets all the values. It
    cannot be differentiated.

    Args:
        operator: As for `solve`, like the source and the basis.
        nodes: The `Nodes`, whose stencils the devices share out, or a `Space` that has them.
        conditions: As for `solve`, but something must fix the level of u.
        devices: By default, those of all processes.
        tolerance: The largest preconditioned residual, relative to the right-hand side's.

    Raises:
        ValueError: For bad input, or if the iteration does not reach the tolerance.

    Examples:
        >>> nodes = rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), (21, 21))
        >>> values = rbfx.solve_sharded(rbfx.Laplacian(), -1.0, nodes, rbfx.Dirichlet(0.0))
        >>> print(f"{values.max():.3f}")
        0.074
    """
    require_x64()
    if not 0 < tolerance < 1:
        raise ValueError(f"`tolerance` must lie between 0 and 1, such as 1e-10, not {tolerance}.")
    mesh = as_mesh(devices)
    own, kept, split = prepare(operator, nodes, conditions, basis)
    if task := beyond_collocation(operator, own, split, source):
        raise ValueError(f"{task} needs the weak form. Use rbfx.solve.")
    assignment = split.assignments[0]
    operator, needed = plain(operator, own.dimension), needed_by(operator, assignment)
    warn_of_collocation(own, assignment, "Use rbfx.solve, whose weak form is right there.")
    if floats(operator, assignment):
        raise ValueError(
            "With Neumann conditions alone, nothing fixes the level of u. Put a Dirichlet or Robin "
            "condition on a part of the boundary, or use rbfx.solve."
        )
    roles = assignment.roles
    space = extended(nodes, needed) if isinstance(nodes, StrongSpace) else None
    scaffold = make_scaffold(own, roles) if space is None else space.scaffold
    points, count, walls = (
        scaffold.points,
        scaffold.count,
        walls_for(operator, scaffold, assignment),
    )
    fixed, flux = walls.values([sample(*part) for part in assignment.fixing + assignment.flowing])
    given = np.zeros(len(points))
    given[assignment.fixed] = fixed

    # A k-d tree's order keeps regions together, and each ghost follows its parent.
    anchors = np.concatenate([np.arange(count), roles.parents])
    rank = np.argsort(stencil_tree(points[:count]).indices)
    unknowns = scaffold.unknowns[np.argsort(rank[anchors[scaffold.unknowns]], kind="stable")]
    place = np.full(len(points), -1, np.int32)
    place[unknowns] = np.arange(len(unknowns))
    padded = -(-len(unknowns) // mesh.size) * mesh.size

    def equations(rows: np.ndarray, basis: ResolvedBasis) -> tuple[np.ndarray, ...]:
        own = unknowns[np.minimum(rows, len(unknowns) - 1)]
        centres, ghostly = anchors[own], own >= count
        if space is None:
            found = scaffold.rows(needed, centres, basis)
            check_conditions(found.choice, basis)
        else:
            found = take(space.rows, np.searchsorted(scaffold.free, centres))
        stencils, ghosts = found.indices, own[ghostly] - count
        weights = np.array(combine(operator, found.by_differential(), points[centres]))
        vector = np.array(sample(source, Sites("source", points[:count], centres)))
        weights[ghostly] = wall_weights(walls.factors[ghosts], take(found, ghostly))
        vector[ghostly] = flux[ghosts]
        vector -= (weights * given[stencils]).sum(axis=1)
        columns = place[stencils]
        weights *= columns >= 0
        # The rows that pad the last device say that their own unknowns are zero.
        spare = rows >= len(unknowns)
        columns[spare], weights[spare], vector[spare] = rows[spare, None], 1.0, 0.0
        return np.maximum(columns, 0), weights, vector

    def everywhere(basis: ResolvedBasis) -> tuple:
        """The sharded equations. Where any process must lower the degree, all of them do."""
        try:
            found = shard_rows(lambda rows: equations(rows, basis), padded, mesh)
        except UndeterminedError:
            anywhere(True, mesh)
            raise
        if anywhere(False, mesh):
            raise UndeterminedError("The nodes of another process need a lower `degree`.")
        return found

    _, (indices, weights, vector) = at_highest_degree(kept, scaffold, everywhere)
    matrix = SparseOperator(indices, weights, padded)
    solution, residual = solve_by_blocks(matrix, vector, mesh, tolerance)
    if not gather(residual) <= tolerance:
        raise ValueError(
            f"The sharded solve stalled at a relative residual of {gather(residual):.1e}. Check "
            "that the problem has one solution; then raise `tolerance`, or use rbfx.solve."
        )
    given[unknowns] = gather(solution)[: len(unknowns)]
    return given[:count]
