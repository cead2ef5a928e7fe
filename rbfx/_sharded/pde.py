"""Boundary-value problems with the stencils and the matrix spread over devices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._checks import Data, require_x64
from .._operators import Derivative, Identity, combine, differentials
from .._pde.equations import boundary_values, flux_shares, prepare
from .._pde.fields import sample
from .._pde.steady import floats
from .._sparse import SparseOperator
from .._stencil.neighbours import build_tree
from .devices import as_mesh, gather, shard_rows
from .matrix import solve_by_blocks


def solve_sharded(
    operator: Data,
    source: Data,
    nodes: Data,
    conditions: Data,
    *,
    basis: Data = None,
    devices: Sequence[Any] | None = None,
    tolerance: float = 1e-10,
) -> Float[np.ndarray, " nodes"]:
    """The values of `solve`, with each device holding the equations of one compact region.

    Every process must make the call, with the same arguments, and each gets all the values. It
    cannot be differentiated.

    Args:
        operator: As for `solve`, like the source, nodes, conditions and basis.
        source: The right-hand side.
        nodes: The `Nodes`.
        conditions: The boundary conditions. Something must fix the level of u.
        basis: The local approximation.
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
    layout, assignment, sides = prepare(operator, nodes, conditions, basis)
    if floats(operator, layout, assignment):
        raise ValueError(
            "With Neumann conditions alone, nothing fixes the level of u. Put a Dirichlet or Robin "
            "condition on a part of the boundary, or use rbfx.solve."
        )
    points, count = layout.points, layout.count
    shares, factors = flux_shares(layout, assignment, sides)
    fixed, flux = boundary_values(shares, sides, assignment.divisors, assignment.values(sample))
    known = np.zeros(len(points))
    known[assignment.fixed] = fixed

    # A k-d tree's order keeps regions together, and each ghost follows its parent.
    anchors = np.concatenate([np.arange(count), layout.parents])
    rank = np.argsort(build_tree(points[:count]).indices)
    unknowns = layout.unknowns[np.argsort(rank[anchors[layout.unknowns]], kind="stable")]
    place = np.full(len(points), -1, np.int32)
    place[unknowns] = np.arange(len(unknowns))
    slopes = (Identity(), *map(Derivative, range(points.shape[1]))) if len(flux) else ()
    needed = tuple(dict.fromkeys(differentials(operator) + slopes))

    def equations(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own = unknowns[np.minimum(rows, len(unknowns) - 1)]
        centres, ghostly = anchors[own], own >= count
        stencils, stacked, _ = layout.solve_stencils(needed, centres)
        parts = dict(zip(needed, stacked, strict=True))
        weights = np.array(combine(operator, parts, points[centres]))
        vector = np.array(sample(source, "source", points[:count], centres))
        ghosts = own[ghostly] - count
        vector[ghostly] = flux[ghosts]
        weights[ghostly] = sum(
            factors[ghosts, k, None] * parts[s][ghostly] for k, s in enumerate(slopes)
        )
        vector -= (weights * known[stencils]).sum(axis=1)
        columns = place[stencils]
        weights *= columns >= 0
        # The rows that pad the last device say that their own unknowns are zero.
        spare = rows >= len(unknowns)
        columns[spare], weights[spare], vector[spare] = rows[spare, None], 1.0, 0.0
        return np.maximum(columns, 0), weights, vector

    padded = -(-len(unknowns) // mesh.size) * mesh.size
    indices, weights, vector = shard_rows(equations, padded, mesh)
    solution, residual = solve_by_blocks(
        SparseOperator(indices, weights, padded), vector, mesh, tolerance
    )
    if not gather(residual) <= tolerance:
        raise ValueError(
            f"The sharded solve stalled at a relative residual of {gather(residual):.1e}. Check "
            "that the problem has one solution; then raise `tolerance`, or use rbfx.solve."
        )
    known[unknowns] = gather(solution)[: len(unknowns)]
    return known[:count]
