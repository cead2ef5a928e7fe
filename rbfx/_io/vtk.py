"""`write_vtk`: values at nodes, for ParaView or VisIt."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .._geometry.mesh.display import display_cells
from .._geometry.nodes.nodes import Nodes, check_drawable
from .._runtime.archive import atomic_path
from .._runtime.checks import Data, as_real, optional_import

_SIMPLEX_NAMES = {1: "vertex", 2: "line", 3: "triangle", 4: "tetra"}  # By the number of vertices.
# Both formats store names raw: the legacy one between spaces, and the newer one inside XML.
_UNSAFE_IN_NAMES = {".vtk": r"\s", ".vtu": '[<>&"]'}


def write_vtk(path: str | os.PathLike[str], nodes: Nodes, fields: Mapping[str, Data]) -> None:
    """Write values at nodes for ParaView or VisIt. The file appears whole or not at all.

    Nodes from a mesh keep its cells. Nodes in a domain are joined by Delaunay cells that leave its
    holes open, and your own nodes are written as points.

    Args:
        path: A name that ends in `.vtu` or `.vtk`.
        nodes: `Nodes` in one to three dimensions.
        fields: A dict from names to arrays of shape `(N, ...)`. Vectors in the plane get a third
            component of zero, and a complex field `u` becomes `u_real` and `u_imag`.

    Raises:
        ValueError: If the suffix is another, or a field does not have one row for each node.

    Examples:
        >>> nodes = rbfx.scatter_nodes(rbfx.Ball((0, 0), 1), 0.2)
        >>> rbfx.write_vtk("disc.vtu", nodes, {"x": nodes.points[:, 0]})
    """
    meshio = optional_import("meshio", "mesh")
    suffix = Path(path).suffix.lower()
    if suffix not in (".vtu", ".vtk"):
        raise ValueError(f"Cannot write {path} as VTK. End its name with .vtu or .vtk.")
    count, dimension = check_drawable(nodes, "write_vtk").points.shape
    if not hasattr(fields, "items"):
        raise ValueError('`fields` must be a dict from names to arrays, such as {"u": values}.')

    point_data = {}
    for name, field in fields.items():
        for ending, array in _real_parts(str(name), field, count).items():
            # A VTK vector has three components, and the legacy format has no pairs at all.
            if array.shape[1:] == (2,) and (dimension == 2 or suffix == ".vtk"):
                array = np.pad(array, ((0, 0), (0, 1)))
            label = re.sub(_UNSAFE_IN_NAMES[suffix], "_", f"{name}{ending}")
            point_data[label] = array.reshape(count, -1) if array.ndim > 1 else array
    period = nodes.period
    if period is not None:  # Show the nodes of a periodic side on both of its copies.
        nodes = period.closed
        point_data = {label: array[period.origins] for label, array in point_data.items()}

    only_points = nodes.cells is None and nodes.contains is None
    cells = np.arange(count)[:, None] if only_points else display_cells(nodes)
    points = np.pad(nodes.points, ((0, 0), (0, 3 - dimension)))
    mesh = meshio.Mesh(points, [(_SIMPLEX_NAMES[cells.shape[1]], cells)], point_data=point_data)
    with atomic_path(path) as temporary:
        meshio.write(temporary, mesh, file_format=suffix.removeprefix("."))


def _real_parts(name: str, field: Data, count: int) -> dict[str, Float[np.ndarray, "nodes ..."]]:
    """A field as one real array or two, by the ending of their names."""
    parts = {"": field}
    if np.iscomplexobj(field):
        values = np.asanyarray(field)
        parts = {"_real": np.real(values), "_imag": np.imag(values)}
    arrays = {ending: as_real(part, name) for ending, part in parts.items()}
    for array in arrays.values():
        if array.shape[:1] != (count,):
            raise ValueError(
                f"Field {name!r} has shape {array.shape}, and there are {count} nodes. Give "
                "one row a node."
            )
    return arrays
