"""The mesh, the re-entrant corners and the undeclared boundary of a set of nodes.

The choice of form asks for these on every call, before there is a space to keep them. Even in the
plane, meshing takes about as long as a solve that reuses its space, so they have their own cache.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from .._geometry.mesh.from_nodes import fitted_mesh, mesh_of
from .._geometry.mesh.mesh import Mesh
from .._geometry.nodes.nodes import Nodes, check_fits
from .._geometry.nodes.reentrant import find_reentrant_corners
from .._geometry.nodes.undeclared import undeclared_boundary
from .._runtime.cache import Cache, fingerprint
from .._runtime.tracing import take_apart
from .._runtime.types import Rows, Tree

# The weak form takes about this many bytes for each node, times 2 for each dimension.
_WEAK_FORM_BYTES = 6500

HOW_TO_GET_CELLS = (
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


def reentrant_corners(nodes: Nodes) -> Rows:
    return found_once(find_reentrant_corners, nodes)


def undeclared_boundary_nodes(nodes: Nodes) -> Rows:
    """Those that lie on the surface of the cloud, and in none of its `boundaries`."""
    return found_once(undeclared_boundary, nodes)


class MeshAttempt(NamedTuple):
    """The nodes' own mesh, if they have one; and the `failure`, if making it was tried in vain."""

    mesh: Mesh | None
    failure: str = ""


def _attempt_mesh(nodes: Nodes) -> MeshAttempt:
    try:
        if nodes.background is not None or nodes.cells is not None:
            bytes_each = _WEAK_FORM_BYTES * 2 ** min(nodes.dimension, 3)
            check_fits(len(nodes.points), "Use fewer nodes.", bytes_each)
        return MeshAttempt(mesh_of(nodes))
    except ValueError as error:
        return MeshAttempt(None, str(error))


def attempt_mesh(nodes: Nodes) -> MeshAttempt:
    return found_once(_attempt_mesh, nodes)


def require_mesh(nodes: Nodes, task: str) -> Mesh:
    """The mesh without which this task cannot be done. Bare points may get one fitted."""
    mesh, failure = attempt_mesh(nodes)
    if mesh is None and not failure and nodes.cells is None:
        mesh = found_once(fitted_mesh, nodes)
    if mesh is None:
        raise ValueError(f"{task} needs cells between the nodes. {failure or HOW_TO_GET_CELLS}")
    return mesh
