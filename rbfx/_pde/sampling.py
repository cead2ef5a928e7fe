"""Weights anywhere in a space: each point takes the stencil of its nearest node."""

import contextlib
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from .._cache import Cache, sealed
from .._geometry.nodes import Nodes
from .._host import on_host
from .._operators import AbstractDifferential
from .._stencil.chunks import map_stencils
from .._stencil.neighbours import nearest, stencil_tree
from .._tracing import namespace, take
from .._types import Indices, Values
from .._weights import UndeterminedError, Weigher
from .space import Space

# Coordinates are clipped to this, beyond which squared distances overflow.
_FAR = 1e150


@dataclasses.dataclass(frozen=True, eq=False)
class _Finder:
    """The stencil and ε of every node, fixed ones included, and which node serves a point."""

    tree: KDTree
    nodes: Nodes
    stencils: Indices
    epsilon: Values

    @property
    def nbytes(self) -> int:
        return self.stencils.nbytes + 4 * self.tree.data.nbytes

    def __call__(self, query: np.ndarray) -> Int[np.ndarray, "..."]:
        """The nearest node to each point that is not across a slit from it."""
        points, nodes = query.reshape(-1, query.shape[-1]), self.tree.data
        found = nearest(self.tree, points, 1)[:, 0]
        if (visible := self.nodes.visible) is not None:
            hidden = np.flatnonzero(~np.asarray(visible(points, nodes[found])))
            for other in nearest(self.tree, points[hidden], min(8, len(nodes))).T[:0:-1]:
                if len(hidden):
                    seen = np.asarray(visible(points[hidden], nodes[other]))
                    found[hidden[seen]] = other[seen]
        return found.reshape(query.shape[:-1])


FINDERS: Cache[_Finder] = Cache(entries=16, nbytes=2**26)


def _finder(space: Space) -> _Finder:
    scaffold, rows = space.scaffold, space.rows
    centres, stencils, epsilon = scaffold.free, rows.indices, rows.choice.epsilon
    # The degree was settled at the free nodes. If it is too high for the rest, those serve alone.
    with contextlib.suppress(UndeterminedError):
        more = scaffold.rows(rows.differentials, scaffold.roles.fixed, space.basis)
        order = np.argsort(centres := np.concatenate([centres, scaffold.roles.fixed]))
        centres, stencils = centres[order], np.concatenate([stencils, more.indices])[order]
        epsilon = namespace(epsilon).concatenate([epsilon, more.choice.epsilon])[order]
    tree = stencil_tree(scaffold.points[centres])
    return _Finder(tree, space.nodes, *sealed((stencils, epsilon)))


def _within_reach(weigher: Weigher, stencil: Array, epsilon: Array, at: Array) -> Values | None:
    """One stencil's weights at a point, drawn in to its farthest node to keep polynomials tame."""
    reach = jnp.sum((stencil - stencil[0]) ** 2, axis=1).max()
    square = jnp.sum((at - stencil[0]) ** 2)
    drawn = stencil[0] + (at - stencil[0]) * jnp.sqrt(reach / jnp.maximum(square, reach))
    return weigher(stencil, epsilon, jnp.where(square > reach, drawn, at)).weights


def weights_at(
    space: Space, wanted: tuple[AbstractDifferential, ...], at: Float[Values, "rows dimension"]
) -> tuple[Int[Values, "rows size"], dict[AbstractDifferential, Float[Values, "rows size"]]]:
    """The stencil for each point, and each differential's weights there."""
    key, basis = (space.key, space.rows.differentials), space.basis
    finder = _finder(space) if space.key is None else FINDERS.get(key, lambda: _finder(space))
    at, shape = at.clip(-_FAR, _FAR), jax.ShapeDtypeStruct(at.shape[:1], np.int32)
    centres = on_host(finder, shape, at, vmap_method="expand_dims")
    indices, epsilon = take((finder.stencils, finder.epsilon), centres)
    task = eqx.Partial(_within_reach, Weigher(basis.kernel, basis.degree, wanted))
    weights = map_stencils(task, take(space.scaffold.points, indices), epsilon, at, size=basis.size)
    return indices, dict(zip(wanted, weights.swapaxes(0, 1), strict=True))
