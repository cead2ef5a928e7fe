"""What a PDE asks of a set of nodes: its mesh, its re-entrant corners and its undeclared boundary.

The choice of form asks for these on every call, before there is a space to keep them.
"""

from .._geometry.mesh.mesh import Mesh
from .._geometry.nodes.found import find_mesh, found_once
from .._geometry.nodes.nodes import Nodes, check_fits
from .._geometry.nodes.reentrant import find_reentrant_corners
from .._geometry.nodes.undeclared import undeclared_boundary
from .._runtime.types import Rows
from .collocation.regularity import lies_on_surface

# The weak form takes about this many bytes for each node, times 2 for each dimension.
_WEAK_FORM_BYTES = 6500


def reentrant_corners(nodes: Nodes) -> Rows:
    return found_once(find_reentrant_corners, nodes)


def undeclared_boundary_nodes(nodes: Nodes) -> Rows:
    """Those that lie on the surface of the cloud, and in none of its `boundaries`."""
    return found_once(undeclared_boundary, nodes)


def check_fills_domain(nodes: Nodes) -> None:
    if nodes.background is None and found_once(lies_on_surface, nodes):
        raise ValueError(
            f"The nodes lie on a surface or a curve, and do not fill a domain of {nodes.dimension} "
            "dimensions. For a PDE along the surface, use rbfx.surface_nodes(points). Otherwise "
            "give nodes that fill the solid."
        )


def check_mesh_fits(nodes: Nodes, remedy: str) -> None:
    check_fits(len(nodes.points), remedy, _WEAK_FORM_BYTES * 2 ** min(nodes.dimension, 3))


def require_mesh(nodes: Nodes, task: str) -> Mesh:
    """The mesh without which this task cannot be done."""
    check_mesh_fits(nodes, f"{task} needs cells between them. Use fewer nodes.")
    mesh, failure = find_mesh(nodes)
    if mesh is None:
        check_fills_domain(nodes)
        raise ValueError(f"{task} needs cells between the nodes. {failure}")
    return mesh
