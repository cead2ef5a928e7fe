"""What is found out about a set of nodes, such as its mesh, and then remembered.

Even in the plane, meshing takes about as long as a solve that reuses its space.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from ..._runtime.cache import Cache, fingerprint
from ..._runtime.tracing import take_apart
from ..._runtime.types import Tree
from ..mesh.from_nodes import fitted_mesh, mesh_of
from ..mesh.mesh import Mesh
from .nodes import Nodes

_HOW_TO_GET_CELLS = (
    "Nodes from scatter_nodes, grid_nodes or read_mesh have cells in 1 to 3 dimensions, and your "
    "own take them as rbfx.Nodes(points, boundaries, cells=...)."
)


def nodes_key(nodes: Nodes) -> Hashable:
    """What identifies nodes. Whatever is stored under it keeps them, so no `id` is used again."""
    skeleton, arrays = take_apart((nodes.points, nodes.boundaries, nodes.cells, nodes.regions))
    functions = [nodes.visible, nodes.contains, nodes.background, nodes.period]
    return skeleton, fingerprint(*jax.tree.leaves(arrays)), tuple(map(id, functions))


class _Entry(NamedTuple):
    nodes: Nodes
    value: Any
    nbytes: int


_FOUND: Cache[_Entry] = Cache(entries=64, nbytes=2**27)


def found_once(function: Callable[[Nodes], Tree], nodes: Nodes) -> Tree:
    """A function of the nodes alone, remembered."""

    def find() -> _Entry:
        value = function(nodes)
        sizes = [getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(value)]
        return _Entry(nodes, value, nodes.points.nbytes + sum(sizes))

    return _FOUND.get((nodes_key(nodes), function), find).value


class MeshAttempt(NamedTuple):
    """The nodes' mesh; or if there is none, the `failure`, with its remedy."""

    mesh: Mesh | None
    failure: str


def _attempt_mesh(nodes: Nodes) -> MeshAttempt:
    try:
        mesh = mesh_of(nodes)
        if mesh is None and nodes.cells is None:
            mesh = fitted_mesh(nodes)
    except ValueError as error:
        return MeshAttempt(None, str(error))
    return MeshAttempt(mesh, _HOW_TO_GET_CELLS if mesh is None else "")


def find_mesh(nodes: Nodes) -> MeshAttempt:
    """The nodes' own mesh, or for bare points one that is fitted to them."""
    return found_once(_attempt_mesh, nodes)
