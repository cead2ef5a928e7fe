"""The plan of a PDE: its stencils, their ε and their weights, which no coefficient changes."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from .._basis import Basis, ResolvedBasis, as_basis
from .._cache import Cache, fingerprint, sealed, snapshot
from .._geometry.nodes import Nodes
from .._operators import AbstractDifferential
from .._stencil.chunks import map_stencils
from .._tracing import is_traced, take_apart
from .._weights import StencilRows, Weigher, check_conditions
from .scaffold import Roles, Scaffold, at_highest_degree, make_scaffold, to_solve


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Space:
    """Nodes with their stencils, ε and weights: the `.space` of a solution or a spectrum.

    Pass it in place of the nodes to `solve`, `evolve`, `spectrum` or `solve_sharded`, and nothing
    is planned again. The operator and all values may change, as long as the same nodes have
    Dirichlet conditions. It is frozen, and a constant to `jit`, `vmap` and `grad` even as an
    argument.

    Attributes:
        nodes: The `Nodes`.
        basis: The basis, with the degree and size that were used.

    Examples:
        >>> rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), (21,))
        >>> space = rbfx.solve(rbfx.Laplacian(), 2.0, rod, rbfx.Dirichlet(0.0)).space
        >>> print(f"{rbfx.solve(2 * rbfx.Laplacian(), 2.0, space, rbfx.Dirichlet(1.0))(0.5):.4f}")
        0.8750
    """

    nodes: Nodes
    basis: ResolvedBasis
    scaffold: Scaffold
    rows: StencilRows
    # What it was planned from. With a traced basis it is None, and ε and the weights are leaves.
    key: Hashable | None

    def __eq__(self, other: object) -> bool:
        own = self.key or self.scaffold
        return isinstance(other, Space) and own == (other.key or other.scaffold)

    def __hash__(self) -> int:
        return hash(self.key or self.scaffold)

    def __repr__(self) -> str:
        return f"Space({self.scaffold.count} nodes, {len(self.scaffold.roles.parents)} ghosts)"

    def tree_flatten(self) -> tuple[tuple, "Space"]:
        if self.key is not None:
            return (), self
        blank: Any = None
        rows = dataclasses.replace(self.rows, weights=blank, choice=blank)
        leaves = self.basis, self.rows.weights, self.rows.choice
        return leaves, dataclasses.replace(self, basis=blank, rows=rows)

    @classmethod
    def tree_unflatten(cls, space: "Space", leaves: Sequence[Any]) -> "Space":
        if space.key is not None:
            return space
        rows = dataclasses.replace(space.rows, weights=leaves[1], choice=leaves[2])
        return dataclasses.replace(space, basis=leaves[0], rows=rows)

    @property
    def nbytes(self) -> int:
        """Roughly the memory held."""
        rows = sum(array.nbytes for array in jax.tree.leaves(self.rows))
        return rows + 8 * self.scaffold.points.nbytes


SPACES: Cache[Space] = Cache(entries=16, nbytes=2**28)


def space_for(
    nodes: Nodes | Space, roles: Roles, basis: Basis | None, needed: Sequence[AbstractDifferential]
) -> Space:
    """The space with these differentials' weights: the one given, a remembered one or a new one."""
    if isinstance(nodes, Space):
        if basis is not None or not all(map(np.array_equal, roles, nodes.scaffold.roles)):
            raise ValueError(
                "A Space keeps its basis, and its Dirichlet conditions must cover the same nodes "
                "as when it was planned. To change either, pass `space.nodes` in its place."
            )
        return _extended(nodes, needed)
    basis = as_basis(basis)

    def plan(key: Hashable | None) -> Space:
        scaffold, own = make_scaffold(nodes, roles), jax.tree.map(snapshot, basis)
        resolved, rows = at_highest_degree(
            own, scaffold, lambda basis: scaffold.rows(needed, scaffold.free, basis)
        )
        return Space(nodes, resolved, scaffold, sealed(rows), key)

    if is_traced(basis):
        space = plan(None)
    else:
        rest, arrays = take_apart((basis, roles, nodes.points, nodes.boundaries, nodes.cells))
        # Whatever is stored under this key holds the nodes, so their functions' ids are not reused.
        key = rest, fingerprint(*jax.tree.leaves(arrays)), id(nodes.visible), id(nodes.contains)
        space = SPACES.get((key, to_solve(needed)), lambda: plan(key))
    check_conditions(space.rows.choice, space.basis)
    return dataclasses.replace(space, nodes=nodes)


def _extended(space: Space, needed: Sequence[AbstractDifferential]) -> Space:
    """The space with any weights that it lacks, from its own stencils and ε."""
    rows, basis = space.rows, space.basis
    if rows.by_differential().keys() >= set(needed):
        return space
    weigher = Weigher(basis.kernel, basis.degree, to_solve((*rows.differentials, *needed)))
    stencils = space.scaffold.points.take(rows.indices, axis=0)
    trial = map_stencils(weigher, stencils, rows.choice.epsilon, None, size=basis.size)
    rows = StencilRows(weigher.wanted, rows.indices, sealed(trial.weights), rows.choice)
    return dataclasses.replace(space, rows=rows)
