"""Meshes in the formats that meshio reads, with their groups of cells."""

from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from .._runtime.types import Rows
from .cell_kinds import CELL_KINDS, CellBlock, MeshFile

if TYPE_CHECKING:
    from meshio import Mesh


def read_with_meshio(meshio: ModuleType, path: Path, content: bytes) -> MeshFile:
    """The mesh in a file. Its `content` is needed only if it has one of Gmsh's suffixes.

    Raises:
        NotImplementedError: With the kinds of cell that cannot be used. A damaged file may raise
            anything.
    """
    # `meshio.read` prints its errors and exits, so each format's own reader is called.
    reader = getattr(meshio, _format_of(meshio, path, content))
    try:
        mesh = reader.read(str(path))
    except KeyError as error:
        if error.args[0] in CELL_KINDS:
            raise NotImplementedError(f"{error.args[0]}, except from Gmsh files") from error
        raise
    _check_kinds(mesh)
    blocks = [
        CellBlock(cells.type, np.asarray(cells.data, np.int64), _groups(mesh, index))
        for index, cells in enumerate(mesh.cells)
        if cells.type in CELL_KINDS
    ]
    return MeshFile(mesh.points, blocks)


def _format_of(meshio: ModuleType, path: Path, content: bytes) -> str:
    """The name of meshio's module for this file. A suffix may have parts, as `.vol.gz` does."""
    formats = []
    for start in range(len(path.suffixes)):
        suffix = "".join(path.suffixes[start:]).lower()
        formats += meshio.extension_to_filetypes.get(suffix, ())
    if not formats:
        raise LookupError("its suffix is unknown")
    is_ansys = content.lstrip().startswith(b"(")  # ANSYS uses Gmsh's suffix too.
    if "gmsh" not in formats or is_ansys:
        return formats[0].removesuffix("-xml").replace("-", "")
    if b"$EndElements" not in content:
        raise EOFError("it ends before its elements do")
    return "gmsh"


def _check_kinds(mesh: "Mesh") -> None:
    """Only the cells of the highest dimension must be of known kinds."""
    blocks = [cells for cells in mesh.cells if len(cells)]
    dimension = max((cells.dim for cells in blocks), default=0)
    unknown = {cells.type for cells in blocks if cells.dim == dimension} - set(CELL_KINDS)
    if unknown:
        raise NotImplementedError(", ".join(sorted(unknown)))


def _groups(mesh: "Mesh", index: int) -> dict[str, Rows]:
    """The groups in one block of cells: by physical tag or Medit reference, and by named set."""
    names = {}
    for name, field in mesh.field_data.items():
        if np.shape(field) == (2,):
            tag, dimension = field
            names[int(dimension), int(tag)] = name
    groups = {}
    block_tags = mesh.cell_data.get("gmsh:physical", mesh.cell_data.get("medit:ref", []))
    if index < len(block_tags):
        tags = np.abs(np.ravel(block_tags[index])).astype(int)
        for tag in np.setdiff1d(tags, [0]).tolist():
            name = names.get((mesh.cells[index].dim, tag), str(tag))
            groups[name] = np.flatnonzero(tags == tag)
    for name, sets in mesh.cell_sets.items():
        if not name.startswith("gmsh:") and index < len(sets) and sets[index] is not None:
            groups[name] = np.asarray(sets[index], int)
    return groups
