"""The plan of a PDE: its stencils, their ε and their weights, which no coefficient changes."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax

from .._core.basis import Basis, ResolvedBasis
from .._core.operators import AbstractDifferential
from .._geometry.mesh.mesh import Background
from .._geometry.nodes.nodes import Nodes
from .._runtime.cache import Cache, fingerprint, read_only, snapshot
from .._runtime.compiling import SMALL, small_input
from .._runtime.tracing import is_traced, take_apart
from .._stencil.chunks import gathered, map_stencils
from .._stencil.weights import StencilRows, Weigher, check_conditions
from .collocation.space import Roles, Scaffold, at_highest_degree, make_scaffold, to_solve
from .galerkin.prolongation import Prolongation
from .galerkin.space import GalerkinSpace, cell_degree, make_galerkin_space
from .galerkin.tiles import TileWeights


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
    requested: Basis  # As the user gave it, with its blanks.
    basis: ResolvedBasis
    scaffold: Scaffold | GalerkinSpace
    rows: StencilRows | TileWeights
    # What it was planned from. With a traced basis it is None, and ε and the weights are leaves.
    key: Hashable | None

    def __eq__(self, other: object) -> bool:
        own = self.key or self.scaffold
        return isinstance(other, Space) and own == (other.key or other.scaffold)

    def __hash__(self) -> int:
        return hash(self.key or self.scaffold)

    def __repr__(self) -> str:
        return f"Space({self.scaffold.count} nodes, {self.form} form)"

    @property
    def form(self) -> str:
        """Which form it was planned for: "weak" or "strong"."""
        return "weak" if isinstance(self, WeakSpace) else "strong"

    def tree_flatten(self) -> tuple[tuple, "Space"]:
        if self.key is not None:
            return (), self
        blank: Any = None
        rows = dataclasses.replace(self.rows, weights=blank, choice=blank)
        leaves = self.basis, self.rows.weights, self.rows.choice, self.requested
        return leaves, dataclasses.replace(self, requested=blank, basis=blank, rows=rows)

    @classmethod
    def tree_unflatten(cls, space: "Space", leaves: Sequence[Any]) -> "Space":
        if space.key is not None:
            return space
        rows = dataclasses.replace(space.rows, weights=leaves[1], choice=leaves[2])
        return dataclasses.replace(space, requested=leaves[3], basis=leaves[0], rows=rows)

    @property
    def nbytes(self) -> int:
        """Roughly the memory held."""
        rows = sum(array.nbytes for array in jax.tree.leaves(self.rows))
        return rows + self.scaffold.nbytes


@jax.tree_util.register_pytree_node_class
class StrongSpace(Space):
    """The plan of collocation."""

    scaffold: Scaffold
    rows: StencilRows


@jax.tree_util.register_pytree_node_class
class WeakSpace(Space):
    """The plan of the weak form."""

    scaffold: GalerkinSpace
    rows: TileWeights

    @property
    def galerkin(self) -> GalerkinSpace:
        return self.scaffold

    @property
    def prolongation(self) -> Prolongation:
        """From values at the dofs to all the Lagrange points."""
        return self.scaffold.prolongation(self.rows)

    @property
    def nodal_interpolation(self) -> Prolongation:
        """From values at the nodes alone to all the Lagrange points."""
        return self.scaffold.nodal_interpolation(self.rows)


SPACES: Cache[Any] = Cache(entries=16, nbytes=2**28)
_Kind = TypeVar("_Kind", bound=Space)


def nodes_key(nodes: Nodes) -> Hashable:
    """What identifies nodes. Whatever is stored under it holds them, so no id is used again."""
    rest, arrays = take_apart((nodes.points, nodes.boundaries, nodes.cells, nodes.regions))
    functions = nodes.visible, nodes.contains, nodes.background, nodes.period
    return rest, fingerprint(*jax.tree.leaves(arrays)), *map(id, functions)


def _remembered(
    nodes: Nodes, roles: Roles, basis: Basis, task: Hashable, plan: Callable[..., _Kind]
) -> _Kind:
    if is_traced(basis):
        space = plan(basis, None)
    else:
        rest, arrays = take_apart((basis, roles))
        key = nodes_key(nodes), rest, fingerprint(*jax.tree.leaves(arrays)), task
        with small_input(len(nodes.points) <= SMALL):
            space = SPACES.get(key, lambda: plan(jax.tree.map(snapshot, basis), key))
    check_conditions(space.rows.choice, space.basis)
    return dataclasses.replace(space, nodes=nodes)


def strong_space(
    nodes: Nodes, roles: Roles, basis: Basis, needed: Sequence[AbstractDifferential]
) -> StrongSpace:
    """The space with these differentials' weights: a remembered one or a new one."""

    def plan(basis: Basis, key: Hashable | None) -> StrongSpace:
        scaffold = make_scaffold(nodes, roles)
        resolved, rows = at_highest_degree(
            basis, scaffold, lambda basis: scaffold.rows(needed, scaffold.free, basis)
        )
        return StrongSpace(nodes, basis, resolved, scaffold, read_only(rows), key)

    return _remembered(nodes, roles, basis, to_solve(needed), plan)


def weak_space(
    nodes: Nodes,
    cells: Background,
    roles: Roles,
    basis: Basis,
    isolates_dirichlet: bool,
    finer: WeakSpace | None = None,
) -> WeakSpace:
    """The space on these cells. To be `finer` than another, it keeps that one's quadrature."""

    def plan(basis: Basis, key: Hashable | None) -> WeakSpace:
        resolved = basis.resolve(nodes.dimension, len(nodes.points))
        degree = cell_degree(resolved if finer is None else finer.basis)
        orders = degree + bool(finer), degree + 1
        parts = make_galerkin_space(nodes, cells, roles, resolved, *orders, isolates_dirichlet)
        return WeakSpace(nodes, basis, resolved, *parts, key)

    return _remembered(
        nodes, roles, basis, (isolates_dirichlet, finer and cell_degree(finer.basis)), plan
    )


def extended(space: StrongSpace, needed: Sequence[AbstractDifferential]) -> StrongSpace:
    """The space with any weights that it lacks, from its own stencils and ε."""
    rows, basis = space.rows, space.basis
    if rows.by_differential().keys() >= set(needed):
        return space
    weigher = Weigher(basis.kernel, basis.degree, to_solve((*rows.differentials, *needed)))
    stencils = gathered(space.scaffold.points, rows.indices)
    shapes = rows.shapes(space.scaffold.first_ghost)
    trial = map_stencils(weigher, stencils, shapes, None, size=basis.size)
    rows = StencilRows(weigher.wanted, rows.indices, read_only(trial.weights), rows.choice)
    return dataclasses.replace(space, rows=rows)
