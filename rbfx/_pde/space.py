"""The part of a problem that only geometry decides: ghosts, stencils and their weights."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from .._basis import Basis, ResolvedBasis, as_basis
from .._cache import Cache, fingerprint
from .._checks import is_traced
from .._geometry import Nodes
from .._operators import AbstractDifferential, Identity
from .._shape.choice import ShapeChoice
from .._stencil.chunks import map_stencils
from .._stencil.neighbours import build_tree, nearest
from .._weights import stencil_weights, weights_of
from .fields import Values, namespace
from .ghosts import GhostedNeighbourhoods

LAYOUTS = Cache(entries=16, nbytes=2**28)


class Layout:
    """The stencils of a node set with given kinds of condition. It keeps what it has computed.

    Attributes:
        points: The `count` nodes and then the ghosts.
        free: The nodes with no Dirichlet value.
        unknowns: Those, and then the ghosts.
        stencils, shape: One row for each free node, once `weights` has been called.
    """

    stencils: Int[np.ndarray, "free size"]
    shape: ShapeChoice

    def __init__(
        self,
        nodes: Nodes,
        basis: Basis,
        fixed: Int[np.ndarray, " fixed"],
        parents: Int[np.ndarray, " ghosts"],
        normals: Float[np.ndarray, "ghosts dimension"],
    ) -> None:
        self.nodes, self.count = nodes, len(nodes.points)
        self.basis = basis.resolve(nodes.dimension, self.count)
        lowest = max(2, basis.kernel.min_degree)
        self._lowest_degree = lowest if basis.degree is None else basis.degree
        self.fixed, self.parents = fixed, parents
        self.free = np.delete(np.arange(self.count), fixed)
        if len(self.free) == 0:
            raise ValueError(
                f"All {self.count} nodes have a Dirichlet condition, so there is nothing to solve "
                "for. Use a finer spacing, so that some nodes lie inside the domain."
            )
        self._search = GhostedNeighbourhoods(nodes, parents, normals)
        self.points, self.on_grid = self._search.points, self._search.on_grid
        self.unknowns = np.concatenate([self.free, np.arange(self.count, len(self.points))])
        self._known: dict[AbstractDifferential, Any] = {}

    @property
    def nbytes(self) -> int:
        """Roughly the memory held."""
        return self.count * self.basis.size * (8 + 8 * len(self._known))

    def solve_stencils(
        self, differentials: tuple[AbstractDifferential, ...], centres: np.ndarray
    ) -> Any:
        """The nodes, weights and ε of the stencils around these nodes, computed afresh."""
        ghosts = np.arange(len(self.points)) >= self.count if len(self.parents) else None
        return stencil_weights(
            differentials, self._search, centres, None, self.basis, ghosts=ghosts
        )

    def weights(
        self, differentials: tuple[AbstractDifferential, ...]
    ) -> dict[AbstractDifferential, Float[Values, "free size"]]:
        """The weights of these differentials, and of the identity, at the free nodes."""
        new = tuple(d for d in dict.fromkeys(differentials) if d not in (*self._known, Identity()))
        while new or not hasattr(self, "stencils"):
            try:
                self.stencils, weights, self.shape = self.solve_stencils(
                    new or (Identity(),), self.free
                )
            except ValueError:
                # A plate three nodes thick determines no cubics, so a default degree steps down.
                old = self.basis
                if hasattr(self, "stencils") or old.degree <= self._lowest_degree:
                    raise
                self.basis = ResolvedBasis(old.kernel, old.shape, old.degree - 1, old.size)
            else:
                self._known.update(zip(new, weights, strict=False))
                break
        identity = np.broadcast_to(np.eye(1, self.basis.size), self.stencils.shape)
        return {**self._known, Identity(): identity}  # pyright: ignore[reportUnhashable]

    @functools.cached_property
    def _everywhere(self) -> tuple[KDTree, Int[np.ndarray, "nodes size"], Float[Values, " nodes"]]:
        """A tree of the nodes, and the stencil and ε of each, fixed ones included."""
        stencils, epsilon = self.stencils, self.shape.epsilon
        if len(self.fixed):
            more, _, shape = self.solve_stencils((*self._known,) or (Identity(),), self.fixed)
            order = np.argsort(np.concatenate([self.free, self.fixed]))
            stencils = np.concatenate([stencils, more])[order]
            epsilon = namespace(epsilon).concatenate([epsilon, shape.epsilon])[order]
        return build_tree(self.points[: self.count]), stencils, epsilon

    def _nearest(self, query: Any) -> Int[np.ndarray, "..."]:
        """The nearest node to each point that is not across a slit from it."""
        tree, query = self._everywhere[0], np.asarray(query)
        points = query.reshape(-1, query.shape[-1])
        found = nearest(tree, points, 1)[:, 0]
        if (visible := self.nodes.visible) is not None:
            hidden = np.flatnonzero(~np.asarray(visible(points, self.points[found])))
            for other in nearest(tree, points[hidden], min(8, self.count)).T[:0:-1]:
                if len(hidden):
                    seen = np.asarray(visible(points[hidden], self.points[other]))
                    found[hidden[seen]] = other[seen]
        return found.reshape(query.shape[:-1])

    def weights_at(
        self, differentials: tuple[AbstractDifferential, ...], at: Float[Values, "rows dimension"]
    ) -> tuple[Int[Values, "rows size"], dict[AbstractDifferential, Float[Values, "rows size"]]]:
        """The stencil of the node nearest to each point, and its weights there."""
        xp = namespace(at)
        stencils, epsilon = (xp.asarray(x) if xp is jnp else x for x in self._everywhere[1:])
        if xp is np:
            at = np.asarray(at)
            centres = self._nearest(at)
        else:
            shape = jax.ShapeDtypeStruct(at.shape[:1], np.int32)
            query = jax.lax.stop_gradient(at)
            centres = jax.pure_callback(self._nearest, shape, query, vmap_method="expand_dims")
        indices = stencils[centres]
        batch = xp.asarray(self.points)[indices], at, epsilon[centres]
        shared = self.basis.kernel, self.basis.degree, differentials
        weights = map_stencils(_weights_within_reach, shared, batch, self.basis.size)
        return indices, dict(zip(differentials, weights.swapaxes(0, 1), strict=True))


def _weights_within_reach(shared: Any, row: Any) -> Any:
    """One stencil's weights at a point, drawn in to its farthest node to keep polynomials tame."""
    stencil, at, epsilon = row
    reach = jnp.sum((stencil - stencil[0]) ** 2, axis=1).max()
    square = jnp.sum((at - stencil[0]) ** 2)
    drawn = stencil[0] + (at - stencil[0]) * jnp.sqrt(reach / jnp.maximum(square, reach))
    at = jnp.where(square > reach, drawn, at)
    return weights_of((*shared, False), (stencil, at, epsilon))[1][0]


def find_layout(
    nodes: Nodes,
    basis: Any,
    fixed: Int[np.ndarray, " fixed"],
    parents: Int[np.ndarray, " ghosts"],
    normals: Float[np.ndarray, "ghosts dimension"],
) -> Layout:
    """The layout of an earlier problem with the same geometry and basis, or else a new one."""
    basis = as_basis(basis)
    make = functools.partial(Layout, nodes, basis, np.sort(fixed), parents, normals)
    if is_traced(basis):
        return make()
    leaves, structure = jax.tree.flatten((basis, nodes.points, nodes.boundaries, nodes.cells))
    arrays = fingerprint(np.sort(fixed), parents, normals, *filter(eqx.is_array, leaves))
    others = tuple(leaf for leaf in leaves if not eqx.is_array(leaf))
    # The layout holds the nodes, so the ids of their functions cannot be reused while it lives.
    return LAYOUTS.get((structure, arrays, others, id(nodes.visible), id(nodes.contains)), make)
