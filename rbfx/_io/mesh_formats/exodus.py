"""Exodus II, as Cubit writes it, after G. Sjaardema et al., "Exodus: a finite element data model".

Elements are counted from 1 through all the blocks, and a side set lists pairs of an element and one
of its sides. meshio reads neither those nor the blocks' names, and lacks many names of elements.
"""

from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..._runtime.types import Points, Rows
from ..cell_kinds import CellBlock, kind_of, parse_corners, shape_of, side_shape
from ..text import decode
from .mesh_file import MeshFile, container_library

# By the first three letters of an element's type.
_SHAPES = {
    **dict.fromkeys(["SPH", "CIR", "POI"], "vertex"),
    **dict.fromkeys(["BAR", "BEA", "TRU", "EDG", "ROD"], "line"),
    **dict.fromkeys(["QUA", "SHE"], "quad"),
    **{"TRI": "triangle", "TET": "tetra", "PYR": "pyramid", "WED": "wedge", "HEX": "hexahedron"},
}
# The corners of sides 1, 2, ...
_SIDES = {
    "vertex": "",
    "line": "0 1",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "013 123 032 021",
    "pyramid": "014 124 234 043 0321",
    "wedge": "0143 1254 0352 021 345",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}


def read_exodus(path: Path) -> MeshFile:
    """The blocks as regions, with the side sets and node sets."""
    netcdf = container_library("netCDF4")
    with _raw(netcdf.Dataset(path)) as file:
        if file.data_model.startswith("NETCDF3") and _is_cut(file, path, netcdf):
            raise EOFError("it holds fewer numbers than it announces")
        blocks = []
        element_types = []
        for name, variable in _entities(file, "eb", "connect"):
            element_types.append(variable.elem_type.strip("\0 ").upper())
            if element_types[-1][:3] not in _SHAPES:
                raise NotImplementedError(f"Exodus's type {element_types[-1]}")
            cells = variable[:].astype(np.int64) - 1
            kind = kind_of(_SHAPES[element_types[-1][:3]], cells.shape[1])
            blocks.append(CellBlock(kind, cells, groups={name: np.arange(len(cells))}))
        sides = list(_side_sets(file, blocks, element_types))
        taken = {name for block in sides for name in block.groups}
        node_sets = {
            f"nodeset{name}" if name in taken and name.isdigit() else name: variable[:] - 1
            for name, variable in _entities(file, "ns", "node_ns")
        }
        return MeshFile(_points(file), blocks + sides, node_sets)


def _raw(file: Any) -> Any:
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file


def _is_cut(file: Any, path: Path, netcdf: ModuleType) -> bool:
    """Past the end of a classic file netCDF reads zeros. So see if other bytes there would show."""
    content = path.read_bytes()
    sizes = [variable.size * variable.dtype.itemsize for variable in file.variables.values()]
    if sum(sizes) > len(content):
        return True
    padding = b"\1" * (len(content) + 2**16)
    with _raw(netcdf.Dataset("padded", memory=content + padding)) as padded:
        return any(file[key][:].tobytes() != padded[key][:].tobytes() for key in file.variables)


def _points(file: Any) -> Points:
    if "coord" in file.variables:
        return file["coord"][:].T.astype(float)
    axes = [file[f"coord{axis}"][:] for axis in "xyz" if f"coord{axis}" in file.variables]
    return np.column_stack(axes).astype(float)


def _entities(file: Any, prefix: str, stem: str) -> Iterator[tuple[str, Any]]:
    """The name or number of each block or set that is not empty, and its variable."""
    variables = file.variables
    suffixes = [key.removeprefix(stem) for key in variables if key.startswith(stem)]
    for place in sorted(int(suffix) for suffix in suffixes if suffix.isdigit()):
        name = ""
        if f"{prefix}_names" in variables:
            name = decode(file[f"{prefix}_names"][place - 1].tobytes().partition(b"\0")[0]).strip()
        number = file[f"{prefix}_prop1"][place - 1] if f"{prefix}_prop1" in variables else place
        yield name or str(number), file[f"{stem}{place}"]


def _side_sets(file: Any, blocks: list[CellBlock], element_types: list[str]) -> Iterator[CellBlock]:
    sets = [
        (name, elements[:] - 1, file[elements.name.replace("elem_", "side_")][:])
        for name, elements in _entities(file, "ss", "elem_ss")
    ]
    if not sets:
        return
    all_sides = np.concatenate([sides for _, _, sides in sets])
    start = 0
    for block, element_type in zip(blocks, element_types, strict=True):
        table = parse_corners(_SIDES[shape_of(block.kind)])
        if _is_shell(element_type, blocks, all_sides, len(file.dimensions["num_dim"])):
            table = 2 * [tuple(range(len(table)))] + table
        for name, elements, sides in sets:
            in_block = (start <= elements) & (elements < start + len(block.cells))
            for side in np.unique(sides[in_block]):
                corners = table[side - 1]
                facets = block.cells[elements[in_block & (sides == side)] - start][:, corners]
                # In a flat mesh a shell's face is no boundary, and its block is a region already.
                if len(corners) <= 2 or any(other.dimension == 3 for other in blocks):
                    yield CellBlock(
                        side_shape(len(corners)), facets, {name: np.arange(len(facets))}
                    )
        start += len(block.cells)


def _is_shell(element_type: str, blocks: list[CellBlock], sides: Rows, axes: int) -> bool:
    """Whether sides 1 and 2 are the element's two faces, so that its edges start at 3.

    The standard takes every triangle in space for a shell. But libMesh gives a flat mesh three axes
    and counts its edges from 1, so the sides that are in use tell.
    """
    if "SHELL" in element_type:
        return True
    if not element_type.startswith("TRI") or axes < 3:
        return False
    return any(block.dimension == 3 for block in blocks) or sides.max() > 4 or sides.min() > 2
