"""What is found out once about a set of nodes, such as their cells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .._geometry.mesh.from_nodes import background_of, fitted_background
from .._geometry.mesh.mesh import Background
from .._geometry.nodes.nodes import Nodes, check_fits
from .._runtime.cache import Cache
from .space import nodes_key

# The weak form takes about this much for each node, times 2 for each dimension.
_BYTES = 6500
GET_CELLS = (
    "Nodes from scatter_nodes, grid_nodes or read_mesh have cells in 1 to 3 dimensions, and your "
    "own take them as rbfx.Nodes(points, boundaries, cells=...)."
)


class _Fact(NamedTuple):
    nodes: Nodes
    value: Any
    nbytes: int


FACTS: Cache[_Fact] = Cache(entries=64, nbytes=2**27)


def fact(nodes: Nodes, function: Callable[[Nodes], Any]) -> Any:
    """A function of the nodes alone, remembered."""

    def find() -> _Fact:
        value = function(nodes)
        sizes = [getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(value)]
        return _Fact(nodes, value, nodes.points.nbytes + sum(sizes))

    return FACTS.get((nodes_key(nodes), function), find).value


def cells_or_reason(nodes: Nodes) -> Background | str:
    """The cells; or why they could not be made, which is "" if there simply are none."""
    try:
        if nodes.background is not None or nodes.cells is not None:
            check_fits(len(nodes.points), "Use fewer nodes.", _BYTES * 2 ** min(nodes.dimension, 3))
        return background_of(nodes) or ""
    except ValueError as error:
        return str(error)


def cells_for(nodes: Nodes, task: str) -> Background:
    """The nodes' cells, without which this task cannot be done. Bare points may get some."""
    if (cells := fact(nodes, cells_or_reason)) == "" and nodes.cells is None:
        cells = fact(nodes, fitted_background) or ""
    if isinstance(cells, str):
        raise ValueError(f"{task} needs cells between the nodes. {cells or GET_CELLS}")
    return cells
