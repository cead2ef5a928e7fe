"""Meshes in and VTK out, through meshio."""

import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._archive import atomic_path
from .._checks import Data, as_points, as_real, optional_import
from .._geometry.cells import mesh_nodes, row_labels
from .._geometry.nodes import Nodes, check_nodes
from .._geometry.triangulate import triangulate

_SIMPLICES = ("vertex", "line", "triangle", "tetra")
_PARTS = ("_real", np.real), ("_imag", np.imag)

# Each kind of cell as simplices over its own nodes, which are in VTK's order.
_SPLITS = {
    "vertex": "0",
    "line": "01",
    "line3": "02 21",
    "triangle": "012",
    "triangle6": "035 314 542 345",
    "quad": "012 023",
    "quad8": "047 154 265 376 456 467",
    "quad9": "047 154 265 376 458 568 678 748",
    "tetra": "0123",
    "tetra10": "0467 4158 6529 7893 4678 4568 6789 5698",
}


def read_mesh(path: str | os.PathLike[str]) -> Nodes:
    """The nodes of a mesh of triangles or tetrahedra, in any format that meshio reads.

    Each physical group on the surface becomes a boundary with outward normals, named by its
    number if it has no name. The rest of the surface is one more boundary, `"boundary"`. A
    constant coordinate and unused points are dropped, and quadratic cells keep their mid-side
    nodes. Coinciding nodes are taken as the two faces of a crack.

    Raises:
        ValueError: If the file is missing or damaged, or its cells do not fill a region.

    Examples:
        >>> rbfx.write_vtk("square.vtu", rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), 4), {})
        >>> nodes = rbfx.read_mesh("square.vtu")
        >>> nodes.points.shape, len(nodes.boundaries["boundary"].indices)
        ((16, 2), 12)
    """
    mesh = _load(Path(path))
    blocks = [block for block in mesh.cells if len(block.data)]
    dimension = max((block.dim for block in blocks), default=0)
    unknown = {b.type for b in blocks if b.dim == dimension and b.type not in _SPLITS}
    if unknown or not dimension:
        raise ValueError(
            f"{path} holds {', '.join(sorted(unknown)) or 'no'} cells. Mesh the part with linear "
            "or quadratic triangles or tetrahedra."
        )
    cells = np.concatenate([_split(block) for block in blocks if block.dim == dimension])
    if cells.min() < 0 or cells.max() >= len(mesh.points):
        raise ValueError(f"{path} is damaged: its cells use points that it lacks. Export it again.")
    # Gmsh 2.2 lists a cell once for each physical group that it is in.
    cells = cells[np.sort(np.unique(row_labels(cells), return_index=True)[1])]
    used = np.unique(cells)
    points = as_points(mesh.points[used], f"the points of {path}")
    extent = np.ptp(points, axis=0)
    varies = extent > 1e-9 * extent.max()
    if varies.sum() != dimension:
        raise ValueError(
            f"{path} has {_SIMPLICES[dimension]} cells whose points vary along {varies.sum()} "
            "axes, so they do not fill a region. Mesh the inside too, and in Gmsh put it in a "
            "physical group, or it is not saved. Turn a flat mesh into the xy-plane."
        )
    renumbered = np.full(len(mesh.points), -1)
    renumbered[used] = np.arange(len(used))
    groups = {name: renumbered[facets] for name, facets in _groups(mesh, dimension - 1).items()}
    volumes = _groups(mesh, dimension)
    labels = row_labels(np.concatenate([cells, *volumes.values()]))
    own, *tagged = np.split(labels, np.cumsum([len(cells), *map(len, volumes.values())])[:-1])
    rows = (np.flatnonzero(np.isin(own, tags)) for tags in tagged)
    regions = {name: found for name, found in zip(volumes, rows, strict=True) if len(found)}
    return mesh_nodes(points[:, varies], renumbered[cells], groups, regions)


def _load(path: Path) -> Any:
    meshio = optional_import("meshio", "mesh")
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Check the name and the folder.")
    try:
        # `meshio.read` prints its errors and exits, so each format's own reader is called.
        suffixes = ("".join(path.suffixes[start:]).lower() for start in range(len(path.suffixes)))
        formats = [name for s in suffixes for name in meshio.extension_to_filetypes.get(s, ())]
        if not formats:
            raise LookupError("its suffix is unknown")
        # ANSYS files, which start with a bracket, share Gmsh's suffix.
        if "gmsh" not in formats or (text := path.read_bytes()).lstrip().startswith(b"("):
            return getattr(meshio, formats[0].removesuffix("-xml").replace("-", "")).read(str(path))
        if b"$EndElements" not in text:
            raise EOFError("it ends before its elements do")
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder) / "mesh.msh").write_bytes(_tag_every_entity(text))
            return meshio.gmsh.read(copy)
    except Exception as error:  # Its parsers fail in every way.
        reason = f" ({error})" if str(error) else ""
        raise ValueError(
            f"{path} is damaged or is not a mesh that meshio can read{reason}. Export it again, "
            "for example as Gmsh .msh or as .vtu."
        ) from error


def _tag_every_entity(text: bytes) -> bytes:
    """Put Gmsh 4.1 entities without a physical group in group 0, or meshio rejects the file."""
    section = re.search(rb"\$Entities\s+(.*?)\s+\$EndEntities", text, re.DOTALL)
    if section is None or not re.search(rb"\$MeshFormat\s+4\.1 0", text):
        return text
    counts, *entities = (line.split() for line in section[1].splitlines())
    for row, fields in enumerate(entities):
        column = 4 if row < int(counts[0]) else 7  # after a position, or a bounding box
        if fields[column] == b"0":
            fields[column] = b"1 0"
    lines = b"\n".join(map(b" ".join, [counts, *entities]))
    return text[: section.start(1)] + lines + text[section.end(1) :]


def _split(block: Any, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    pattern = np.array([list(map(int, word)) for word in _SPLITS[block.type].split()])
    return np.asarray(block.data, np.int64)[rows][:, pattern].reshape(-1, pattern.shape[1])


def _groups(mesh: Any, dimension: int) -> dict[str, np.ndarray]:
    """The cells of one dimension in each physical group or named set."""
    named = [(name, tag) for name, tag in mesh.field_data.items() if np.shape(tag) == (2,)]
    names = {int(tag[0]): name for name, tag in named if tag[1] == dimension}
    tags = mesh.cell_data.get("gmsh:physical", mesh.cell_data.get("medit:ref", []))
    groups: dict[str, list[np.ndarray]] = {}
    for index, block in enumerate(mesh.cells):
        if block.dim != dimension or block.type not in _SPLITS:
            continue
        for tag in np.setdiff1d(tags[index : index + 1], [0]).astype(int).tolist():
            rows = np.ravel(tags[index]) == tag
            groups.setdefault(names.get(tag, str(tag)), []).append(_split(block, rows))
        for name, sets in mesh.cell_sets.items():
            if not name.startswith("gmsh:") and index < len(sets) and sets[index] is not None:
                groups.setdefault(name, []).append(_split(block, np.asarray(sets[index], int)))
    return {name: np.concatenate(parts) for name, parts in groups.items()}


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
    bare = nodes.cells is None and nodes.contains is None
    cells = np.arange(count)[:, None] if bare else triangulate(nodes)
    points = np.pad(nodes.points, ((0, 0), (0, 3 - dimension)))
    with atomic_path(path) as temporary:
        mesh = meshio.Mesh(points, [(_SIMPLICES[cells.shape[1] - 1], cells)], point_data=data)
        meshio.write(temporary, mesh, file_format=suffix[1:])
