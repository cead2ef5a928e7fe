"""What geometry alone decides: the unknowns of a problem, and how their stencils are picked."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._core.basis import Basis, ResolvedBasis, for_operators, kernel_of
from ..._core.operators import AbstractDifferential, Derivative
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.cache import read_only, snapshot
from ..._runtime.types import Indices, Mask, Points, Tree
from ..._stencil.selection import Neighbourhoods, between_walls, in_sight, metric_for
from ..._stencil.weights import StencilRows, UndeterminedError, stencil_rows
from .ghosts import Ghosts, place_ghosts


class Roles(NamedTuple):
    """Which conditions hold where.

    Attributes:
        fixed: The nodes with a Dirichlet value.
        parents, normals: The others that have a flux condition, and their outward normals.
        pinned: For the nodes of each boundary, by name, whether its own condition fixes them.
    """

    fixed: Int[np.ndarray, " fixed"]
    parents: Int[np.ndarray, " ghosts"]
    normals: Points
    pinned: Mask


@dataclasses.dataclass(frozen=True, eq=False)
class Scaffold:
    """Nodes and ghosts, among which stencils are picked.

    Attributes:
        free: The nodes with no Dirichlet value.
        unknowns: Those, and then the ghosts.
    """

    roles: Roles
    picker: Neighbourhoods
    ghosts: Ghosts
    free: Int[np.ndarray, " free"]
    unknowns: Int[np.ndarray, " unknowns"]

    @property
    def count(self) -> int:
        """The number of nodes."""
        return len(self.picker.points)

    @property
    def first_ghost(self) -> int | None:
        """The number of the first ghost, if there is one."""
        return self.count if len(self.roles.parents) else None

    @property
    def points(self) -> Points:
        """The nodes and then the ghosts."""
        return self.ghosts.points

    @property
    def nbytes(self) -> int:
        return 8 * self.points.nbytes

    def around(self, centres: Int[np.ndarray, " stencils"], size: int) -> Indices:
        """Each centre, its ghost, and then the nearest nodes and ghosts."""
        return self.ghosts.join(self.picker.around(centres, size), size)

    def rows(
        self, needed: Iterable[AbstractDifferential], centres: np.ndarray, basis: ResolvedBasis
    ) -> StencilRows:
        """The stencils, ε and weights at these nodes."""
        wanted = to_solve(needed)
        return stencil_rows(
            wanted, self.points, self.around, centres, None, basis, self.first_ghost
        )


def to_solve(needed: Iterable[AbstractDifferential]) -> tuple[AbstractDifferential, ...]:
    """The differentials in one order. The identity is exact without a solve, but ε needs one."""
    found = {(type(d).__name__, getattr(d, "axes", ())): d for d in needed if d.order}
    return tuple(found[key] for key in sorted(found)) or (Derivative(0),)


def make_scaffold(nodes: Nodes, roles: Roles) -> Scaffold:
    points = snapshot(np.asarray(nodes.points))
    free = np.delete(np.arange(len(points)), roles.fixed)
    filters = () if nodes.visible is None else (functools.partial(in_sight, points, nodes.visible),)
    if points.shape[1] == 1:
        walls = points[np.concatenate([roles.fixed, roles.parents])]
        filters += (functools.partial(between_walls, points, walls),)
    picker = Neighbourhoods(points, metric_for(points, graded=True), filters)
    ghosts = place_ghosts(nodes, picker, roles.parents, roles.normals)
    unknowns = np.concatenate([free, np.arange(len(points), len(ghosts.points))])
    return Scaffold(read_only(roles), picker, ghosts, *read_only((free, unknowns)))


def at_highest_degree(
    basis: Basis, scaffold: Scaffold, attempt: Callable[[ResolvedBasis], Tree]
) -> tuple[ResolvedBasis, Tree]:
    """The basis of the highest degree that the nodes determine, and the attempt with it.

    A plate three nodes thick determines no cubics, so a default degree steps down, as far as 2.
    A default size follows it: with the higher degree's nodes to spare, the weights would swing.
    """
    dimension = scaffold.points.shape[1]
    resolved = for_operators(basis, dimension, scaffold.count)
    lowest = max(2, kernel_of(basis).min_degree) if basis.degree is None else basis.degree
    while True:
        try:
            return resolved, attempt(resolved)
        except UndeterminedError:
            if resolved.degree <= lowest:
                raise
        lower = Basis(
            kernel=basis.kernel, shape=basis.shape, degree=resolved.degree - 1, size=basis.size
        )
        resolved = for_operators(lower, dimension, scaffold.count)
