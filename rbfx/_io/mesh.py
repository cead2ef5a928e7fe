"""Meshes in and VTK out."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._geometry.mesh.triangulate import triangulate
from .._geometry.nodes.from_mesh import mesh_nodes
from .._geometry.nodes.nodes import Nodes, check_nodes
from .._geometry.simplices import row_labels
from .._runtime.archive import atomic_path
from .._runtime.checks import Data, as_points, as_real, optional_import
from .._runtime.types import Points
from .cell_kinds import ELEMENTS, Block, split_cells
from .msh import is_msh, parse_msh

_SIMPLICES = ("vertex", "line", "triangle", "tetra")
_PARTS = ("_real", np.real), ("_imag", np.imag)
_REMESH = (
    "Mesh the part with linear or quadratic triangles, quadrilaterals, tetrahedra, hexahedra, "
    "wedges or pyramids."
)


def read_mesh(path: str | os.PathLike[str]) -> Nodes:
    """The nodes and cells of a mesh from Gmsh, or in any format that meshio reads.

    Each physical group on the surface becomes a boundary with outward normals, and each group of
    cells a region, named by its number if it has no name. The rest of the surface is one more
    boundary, `"boundary"`. A constant coordinate and unused points are dropped, all cells are split
    into simplices, and quadratic cells keep their mid-side nodes. Coinciding nodes are taken as
    the two faces of a crack.

    Raises:
        ValueError: If the file is missing or damaged, or its cells do not fill a region.
        ImportError: If its format needs a package that is not installed.

    Examples:
        >>> rbfx.write_vtk("square.vtu", rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), 4), {})
        >>> nodes = rbfx.read_mesh("square.vtu")
        >>> nodes.points.shape, len(nodes.boundaries["boundary"].indices)
        ((16, 2), 12)
    """
    points, blocks = _load(Path(path))
    blocks = [block for block in blocks if len(block.cells)]
    dimension = max((ELEMENTS[block.kind].dimension for block in blocks), default=0)
    if not dimension:
        raise ValueError(f"{path} holds no cells. {_REMESH}")
    solid, faces = (
        [block for block in blocks if ELEMENTS[block.kind].dimension == wanted]
        for wanted in (dimension, dimension - 1)
    )
    used = np.unique(np.concatenate([block.cells.ravel() for block in solid]))
    if any(block.cells.min() < 0 or block.cells.max() >= len(points) for block in solid + faces):
        raise ValueError(f"{path} is damaged: its cells use points that it lacks. Export it again.")
    renumbered = np.full(len(points), -1)
    renumbered[used] = np.arange(len(used))
    points = as_points(points[used], f"the points of {path}")
    extent = np.ptp(points, axis=0)
    points = points[:, extent > 1e-9 * extent.max()]
    if points.shape[1] != dimension:
        raise ValueError(
            f"{path} has {solid[0].kind} cells whose points vary along {points.shape[1]} "
            "axes, so they do not fill a region. Mesh the inside too, and in Gmsh put it in a "
            "physical group, or it is not saved. Turn a flat mesh into the xy-plane."
        )
    cells, regions = _simplices(solid, renumbered, points)
    facets, walls = _simplices(faces, renumbered, points) if faces else (cells, {})
    return mesh_nodes(points, cells, {name: facets[rows] for name, rows in walls.items()}, regions)


def _simplices(
    blocks: list[Block], renumbered: np.ndarray, points: Points
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The distinct simplices of some blocks, and the rows of those in each group."""
    parts, groups, count = [], {}, 0
    for block in blocks:
        simplices, owners = split_cells(block.kind, renumbered[block.cells], points)
        for name, rows in block.groups.items():
            groups.setdefault(name, []).append(count + np.flatnonzero(np.isin(owners, rows)))
        parts.append(simplices)
        count += len(simplices)
    # Gmsh 2 lists a cell once for each physical group that it is in.
    simplices = np.concatenate(parts)
    _, first, labels = np.unique(row_labels(simplices), return_index=True, return_inverse=True)
    kept = np.sort(first)
    place = np.searchsorted(kept, first)[labels]
    rows = {name: np.unique(place[np.concatenate(found)]) for name, found in groups.items()}
    return simplices[kept], {name: found for name, found in rows.items() if len(found)}


def _load(path: Path) -> tuple[Points, list[Block]]:
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Check the name and the folder.")
    text = path.read_bytes() if path.suffix.lower() in (".msh", ".msh2", ".msh4") else b""
    meshio = None if is_msh(text) else optional_import("meshio", "mesh")
    try:
        return parse_msh(text) if meshio is None else _from_meshio(_read(meshio, path, text))
    except ImportError as error:
        raise ImportError(
            f"Reading {path} needs {error.name}, which is not installed. Run pip install "
            f"{error.name}, or export the mesh as Gmsh .msh or as .vtu."
        ) from error
    except NotImplementedError as error:
        raise ValueError(f"{path} holds cells that rbfx cannot use ({error}). {_REMESH}") from error
    except Exception as error:  # Parsers fail in every way.
        reason = f" ({error})" if str(error) else ""
        raise ValueError(
            f"{path} is damaged or is not a mesh that rbfx can read{reason}. Export it again, "
            "for example as Gmsh .msh or as .vtu."
        ) from error


def _read(meshio: Any, path: Path, text: bytes) -> Any:
    """`meshio.read` prints its errors and exits, so each format's own reader is called."""
    suffixes = ("".join(path.suffixes[start:]).lower() for start in range(len(path.suffixes)))
    formats = [name for s in suffixes for name in meshio.extension_to_filetypes.get(s, ())]
    if not formats:
        raise LookupError("its suffix is unknown")
    # ANSYS files, which start with a bracket, share Gmsh's suffix.
    gmsh = "gmsh" in formats and not text.lstrip().startswith(b"(")
    if gmsh and b"$EndElements" not in text:
        raise EOFError("it ends before its elements do")
    name = "gmsh" if gmsh else formats[0].removesuffix("-xml").replace("-", "")
    try:
        return getattr(meshio, name).read(str(path))
    except KeyError as error:
        if error.args[0] in ELEMENTS:
            raise NotImplementedError(f"{error.args[0]}, except from Gmsh files") from error
        raise


def _from_meshio(mesh: Any) -> tuple[Points, list[Block]]:
    top = max((cells.dim for cells in mesh.cells if len(cells)), default=0)
    if unknown := {c.type for c in mesh.cells if c.dim == top and len(c)} - set(ELEMENTS):
        raise NotImplementedError(", ".join(sorted(unknown)))
    pairs = [(name, pair) for name, pair in mesh.field_data.items() if np.shape(pair) == (2,)]
    names = {(int(dimension), int(tag)): name for name, (tag, dimension) in pairs}
    physical = mesh.cell_data.get("gmsh:physical", mesh.cell_data.get("medit:ref", []))
    blocks = []
    for index, cells in enumerate(mesh.cells):
        tags = np.abs(np.ravel(physical[index : index + 1])).astype(int)
        groups = {
            names.get((cells.dim, tag), str(tag)): np.flatnonzero(tags == tag)
            for tag in np.setdiff1d(tags, [0]).tolist()
        }
        for name, sets in mesh.cell_sets.items():
            if not name.startswith("gmsh:") and index < len(sets) and sets[index] is not None:
                groups[name] = np.asarray(sets[index], int)
        if cells.type in ELEMENTS:
            blocks.append(Block(cells.type, np.asarray(cells.data, np.int64), groups))
    return mesh.points, blocks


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
    count, dimension = check_nodes(nodes, "write_vtk").points.shape
    if not hasattr(fields, "items"):
        raise ValueError('`fields` must be a dict from names to arrays, such as {"u": values}.')
    data = {}
    for name, field in fields.items():
        for ending, part in _PARTS if np.iscomplexobj(field) else [("", lambda x: x)]:
            array = as_real(part(field), str(name))
            if array.shape[:1] != (count,):
                raise ValueError(
                    f"Field {name!r} has shape {array.shape}, and there are {count} nodes. Give "
                    "one row a node."
                )
            if array.shape[1:] == (2,) and (dimension == 2 or suffix == ".vtk"):
                array = np.pad(array, ((0, 0), (0, 1)))
            # Both formats store names raw: the old one between spaces, the new one inside XML.
            label = re.sub(r"\s" if suffix == ".vtk" else '[<>&"]', "_", f"{name}{ending}")
            data[label] = array.reshape(count, -1) if array.ndim > 1 else array
    if (period := nodes.period) is not None:
        nodes, data = period.closed, {name: array[period.origins] for name, array in data.items()}
    bare = nodes.cells is None and nodes.contains is None
    cells = np.arange(count)[:, None] if bare else triangulate(nodes)
    points = np.pad(nodes.points, ((0, 0), (0, 3 - dimension)))
    with atomic_path(path) as temporary:
        mesh = meshio.Mesh(points, [(_SIMPLICES[cells.shape[1] - 1], cells)], point_data=data)
        meshio.write(temporary, mesh, file_format=suffix[1:])
