"""VTK, and the rarer formats that meshio reads, with guards where it would hang or lose cells."""

import io
import itertools
import re
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._runtime.checks import optional_import
from ..._runtime.types import Rows
from ..cell_kinds import CELL_KINDS, CellBlock
from .mesh_file import Ending, MeshFile, UnsupportedForm, container_library
from .meshio_vtk import parse_vtk
from .tags import with_tag_groups

if TYPE_CHECKING:
    from meshio import Mesh

# The formats whose readers wait for ever at the end of a cut file, and whether they want text.
_MAY_HANG = {"ply": False, "ansys": False, "mdpa": False, "off": True, "tecplot": True}
_CLOSING_LINES = {"mdpa": rb"End .*\s*\Z", "permas": rb"\$FIN", "netgen": rb"endmesh"}


class _FileThatEnds(io.FileIO):
    """Raises once a reader has plainly failed to notice the end of the file."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._empty_reads = itertools.count()

    def readinto(self, buffer: Any, /) -> int | None:
        count = super().readinto(buffer)
        if count == 0 and next(self._empty_reads) > 100:
            raise EOFError("it ends too early")
        return count


def read_with_meshio(path: Path, form: str | None = None) -> MeshFile:
    """The mesh in a file. `form` names meshio's module for it, if the suffix does not."""
    meshio = optional_import("meshio", "mesh")
    # meshio 5.3.5 parses these kinds, but has left them out of this table.
    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
    form = form or _format_of(meshio, path)
    if form in ("cgns", "h5m", "hmf"):
        container_library("h5py")
    mesh = _parse(meshio, path, form)
    _check_kinds(mesh)
    if form == "permas" and any(cells.type[-1].isdigit() for cells in mesh.cells):
        # meshio leaves mid-side nodes in the places of corners.
        raise UnsupportedForm("holds quadratic cells of PERMAS", "Export it as .inp or .bdf.")

    known = [k for k, cells in enumerate(mesh.cells) if cells.type in CELL_KINDS and len(cells)]
    blocks = [
        CellBlock(mesh.cells[k].type, np.asarray(mesh.cells[k].data, int), _sets(mesh, k, form))
        for k in known
    ]
    arrays = {key: [np.asarray(values[k]) for k in known] for key, values in mesh.cell_data.items()}
    if "gmsh:physical" in arrays:  # A negative tag runs against its entity's direction.
        arrays["gmsh:physical"] = [np.abs(tags) for tags in arrays["gmsh:physical"]]
    blocks = with_tag_groups(blocks, arrays, _tag_names(mesh))
    node_sets = {name: np.asarray(nodes, int) for name, nodes in mesh.point_sets.items()}
    has_no_counts = form == "mdpa" or (form == "flac3d" and not mesh.cell_sets)
    ending = Ending.AFTER_A_CELL if has_no_counts else Ending.CLOSED
    return MeshFile(np.asarray(mesh.points, float), blocks, node_sets, ending=ending)


def _format_of(meshio: ModuleType, path: Path) -> str:
    """The name of meshio's module for this file. A suffix may have parts, as `.vol.gz` does."""
    for start in range(len(path.suffixes)):
        suffix = "".join(path.suffixes[start:]).lower()
        for form in meshio.extension_to_filetypes.get(suffix, ()):
            return form.removesuffix("-xml")
    raise LookupError("its suffix is unknown")


def _parse(meshio: ModuleType, path: Path, form: str) -> "Mesh":
    # `meshio.read` prints its errors and exits, so each format's own reader is called.
    read = getattr(meshio, form).read
    if form in ("vtk", "vtu"):
        return parse_vtk(getattr(meshio, form), path)
    closing_line = None if path.suffix == ".gz" else _CLOSING_LINES.get(form)
    if closing_line and not re.search(closing_line, path.read_bytes()):
        raise EOFError("it lacks its closing line")
    if form == "tetgen":
        for file in (path.with_suffix(".node"), path.with_suffix(".ele")):
            if not re.search(rb"^\s*[^#\s]", file.read_bytes(), re.MULTILINE):
                raise EOFError(f"{file.name} is empty")
    try:
        if form not in _MAY_HANG:
            return read(str(path))
        with io.BufferedReader(_FileThatEnds(path)) as file:
            return read(io.TextIOWrapper(file) if _MAY_HANG[form] else file)
    except (EOFError, MemoryError):
        raise
    except Exception as error:  # meshio knows only a part of each of these formats.
        raise UnsupportedForm(
            f"is cut short, or in a variant of the format {form} ({error!r})",
            "Export it again, for example as Gmsh .msh or as .vtu.",
        ) from error


def _check_kinds(mesh: "Mesh") -> None:
    """Only the cells of the highest dimension must be of known kinds."""
    blocks = [cells for cells in mesh.cells if len(cells)]
    dimension = max((cells.dim for cells in blocks), default=0)
    unknown = {cells.type for cells in blocks if cells.dim == dimension} - set(CELL_KINDS)
    if unknown:
        raise NotImplementedError(", ".join(sorted(unknown)))
    for cells in blocks:
        if cells.type in CELL_KINDS and cells.data.shape[1] != CELL_KINDS[cells.type].node_count:
            raise ValueError(f"a {cells.type} has {cells.data.shape[1]} nodes")


def _tag_names(mesh: "Mesh") -> dict[tuple[int, int], str]:
    """Names by dimension and tag, which meshio keeps among the data of the whole mesh."""
    names = {}
    for name, field in mesh.field_data.items():
        if np.shape(field) == (2,) and np.asarray(field).dtype.kind in "iu":
            tag, dimension = field
            names[int(dimension), int(tag)] = name
    return names


def _sets(mesh: "Mesh", index: int, form: str) -> dict[str, Rows]:
    """The named sets in one block of cells."""
    sets = {
        name: np.asarray(rows[index], int)
        for name, rows in mesh.cell_sets.items()
        if not name.startswith("gmsh:") and index < len(rows) and rows[index] is not None
    }
    if form == "flac3d":  # Its rows count through all the blocks, and names are "zone:name:slot".
        start = sum(map(len, mesh.cells[:index]))
        names = [key.split(":")[1] for key in sets]
        names = names if len(set(names)) == len(names) else list(sets)
        return {name: rows - start for name, rows in zip(names, sets.values(), strict=True)}
    return sets
