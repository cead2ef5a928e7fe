"""What geometry decides for a PDE: its dofs, its stencils, their ε and their weights.

It is planned once and remembered. Data change it only if they are rough between its nodes, or if
they make a solid lock.
"""

import abc
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import numpy as np

from .._core.basis import Basis, ResolvedBasis
from .._geometry.nodes.found import nodes_key
from .._geometry.nodes.nodes import Nodes
from .._runtime.cache import Cache, Memo, fingerprint, snapshot
from .._runtime.compiling import SMALL, small_input
from .._runtime.tracing import is_traced, take_apart
from .._runtime.types import Points, Rows, Tree, Values
from .._shape.choice import ShapeChoice
from .._stencil.weights import check_conditions
from .problem.assignment import BoundaryRoles


@runtime_checkable
class StencilWeights(Protocol):
    """Either form's weights, with the ε of each node that has no Dirichlet value."""

    @property
    def weights(self) -> Values: ...

    @property
    def choice(self) -> ShapeChoice: ...


class _TracedParts(NamedTuple):
    """All of a space that can depend on a traced shape parameter."""

    requested: Basis
    basis: ResolvedBasis
    weights: Values
    choice: ShapeChoice


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Space(abc.ABC):
    """Nodes with their stencils, ε and weights: the `.space` of a solution or a spectrum.

    Pass it in place of the nodes to `solve`, `evolve`, `spectrum` or `solve_sharded`, and nothing
    is planned again. The operator and all values may change, as long as the same nodes have
    Dirichlet conditions. It is frozen, and a constant to `jit`, `vmap` and `grad` even as an
    argument.

    Attributes:
        nodes: The `Nodes`.
        basis: The basis, with the degree and size that were used.
        form: Which form it was planned for: "weak" or "strong".

    Examples:
        >>> rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), (21,))
        >>> space = rbfx.solve(rbfx.Laplacian(), 2.0, rod, rbfx.Dirichlet(0.0)).space
        >>> print(f"{rbfx.solve(2 * rbfx.Laplacian(), 2.0, space, rbfx.Dirichlet(1.0))(0.5):.4f}")
        0.8750
    """

    form: ClassVar[Literal["weak", "strong"]]
    nodes: Nodes
    basis: ResolvedBasis
    requested: Basis  # As the user gave it, with its blanks.
    roles: BoundaryRoles
    stencils: StencilWeights
    key: Hashable = dataclasses.field(default_factory=object)  # Equal for equal plans.
    is_constant: bool = False  # Otherwise the basis is traced, and so are ε and the weights.
    derived: Memo = dataclasses.field(default_factory=Memo)  # What reading a solution needs.

    @property
    @abc.abstractmethod
    def points(self) -> Points:
        """The position of each dof."""

    @property
    @abc.abstractmethod
    def nbytes(self) -> int:
        """Roughly the memory that it takes."""

    @abc.abstractmethod
    def describe(self) -> str:
        """The method, in a line."""

    @property
    def unmoved(self: Tree) -> Tree:
        """The space as it was planned, if its nodes have been moved since."""
        return self

    @property
    def node_count(self) -> int:
        """The first so many dofs are the nodes."""
        return len(self.nodes.points)

    def inner_nodes(self) -> Rows:
        """Nodes at which a positive source surely raises the integral of u."""
        return np.arange(self.node_count)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return f"Space({self.node_count} nodes, {self.form} form)"

    def _with_parts(self, parts: Any) -> "Space":
        stencils: Any = self.stencils
        stencils = dataclasses.replace(stencils, weights=parts.weights, choice=parts.choice)
        return dataclasses.replace(
            self, requested=parts.requested, basis=parts.basis, stencils=stencils
        )

    def tree_flatten(self) -> tuple[tuple[Any, ...], "Space"]:
        if self.is_constant:
            return (), self
        stencils = self.stencils
        parts = _TracedParts(self.requested, self.basis, stencils.weights, stencils.choice)
        return tuple(parts), self._with_parts(_TracedParts._make([None] * len(parts)))

    @classmethod
    def tree_unflatten(cls, space: "Space", parts: tuple[Any, ...]) -> "Space":
        return space if space.is_constant else space._with_parts(_TracedParts._make(parts))


SPACES: Cache[Any] = Cache(entries=16, nbytes=2**28)
_Space = TypeVar("_Space", bound=Space)


def remembered(
    plan: Callable[[Basis], _Space],
    nodes: Nodes,
    roles: BoundaryRoles,
    basis: Basis,
    options: Hashable,
) -> _Space:
    """`plan(basis)`, or an equal space from the cache. `options` is all else that it depends on."""
    if is_traced(basis):
        space = plan(basis)
    else:
        skeleton, arrays = take_apart((basis, roles))
        key = nodes_key(nodes), skeleton, fingerprint(*jax.tree.leaves(arrays)), options

        def plan_constant() -> _Space:
            with small_input(len(nodes.points) <= SMALL):
                planned = plan(jax.tree.map(snapshot, basis))
            return dataclasses.replace(planned, key=key, is_constant=True)

        space = SPACES.get(key, plan_constant)
    check_conditions(space.stencils.choice, space.basis)
    return dataclasses.replace(space, nodes=nodes)
