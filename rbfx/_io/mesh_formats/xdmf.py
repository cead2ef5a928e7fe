"""XDMF 2 and 3: XML that describes arrays, which stand in it or in files beside it.

FEniCSx writes the tags of cells and of facets as further grids on the same points. meshio reads one
grid alone, and no mixture of quadratic cells.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Num

from ..._runtime.types import Rows
from ..cell_kinds import CELL_KINDS, CellBlock, kind_of
from .mesh_file import MeshFile, UnsupportedForm, container_library
from .tags import with_tag_groups

# By the first three letters of a topology's type.
_SHAPES = {"EDG": "line", "TRI": "triangle", "QUA": "quad", "TET": "tetra", "PYR": "pyramid"}
_SHAPES |= {"WED": "wedge", "HEX": "hexahedron", "POLYV": "vertex", "POLYL": "line"}
_KIND_OF_CODE = {
    **{1: "vertex", 2: "line", 4: "triangle", 5: "quad", 6: "tetra", 7: "pyramid", 8: "wedge"},
    **{9: "hexahedron", 34: "line3", 35: "quad9", 36: "triangle6", 37: "quad8", 38: "tetra10"},
    **{39: "pyramid13", 40: "wedge15", 41: "wedge18", 48: "hexahedron20", 50: "hexahedron27"},
}
_RESAVE = "Open it in ParaView, apply Merge Blocks, and save it as .vtu."


def read_xdmf(path: Path) -> MeshFile:
    """The cells of all the grids, with groups from their arrays of tags."""
    root = ElementTree.parse(path).getroot()
    for series in root.findall(".//Grid[@CollectionType='Temporal']"):
        for later in series.findall("Grid")[1:]:
            series.remove(later)
    geometries = [_geometry(geometry, path) for geometry in root.iter("Geometry")]
    points = [found for found in geometries if found is not None]
    if not all(np.array_equal(points[0], other) for other in points):
        raise UnsupportedForm("holds several grids, each with its own points", _RESAVE)

    blocks = []
    arrays = defaultdict(dict)
    for grid in root.findall(".//Grid[Topology]"):
        (topology,) = grid.findall("Topology")
        for block, rows in _blocks(topology, path):
            for attribute in grid.findall("Attribute[@Center='Cell']"):
                arrays[attribute.attrib["Name"]][len(blocks)] = _array(attribute, path)[rows]
            blocks.append(block)
    # −1 stands for no tag, on the blocks of other grids.
    filled = {key: _on_all_blocks(values, blocks) for key, values in arrays.items()}
    return MeshFile(points[0], with_tag_groups(blocks, filled, _tag_names(root)), node_sets={})


def _on_all_blocks(
    values: dict[int, Num[np.ndarray, "..."]], blocks: list[CellBlock]
) -> list[Num[np.ndarray, "..."]]:
    shape = next(iter(values.values())).shape[1:]
    untagged = [np.full((len(block.cells), *shape), -1) for block in blocks]
    return [values.get(k, default) for k, default in enumerate(untagged)]


def _tag_names(root: Element) -> dict[tuple[int, int], str]:
    """The names of Gmsh's groups, as meshio stores them when it converts a mesh."""
    text = "".join(information.text or "" for information in root.iter("Information"))
    entries = re.findall(r'<map key="([^"]*)" dim="(\d+)">(\d+)<', text)
    return {(int(dimension), int(tag)): name for name, dimension, tag in entries}


def _geometry(geometry: Element, path: Path) -> Num[np.ndarray, "points axes"] | None:
    """`None` if it only refers to another."""
    if not len(geometry):
        return None
    form = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if form in ("X_Y", "X_Y_Z"):
        return np.column_stack([_data(item, path).ravel() for item in geometry]).astype(float)
    if form not in ("XY", "XYZ"):
        raise UnsupportedForm("holds a structured grid", _RESAVE)
    return _array(geometry, path).reshape(-1, len(form)).astype(float)


def _blocks(topology: Element, path: Path) -> Iterator[tuple[CellBlock, Rows]]:
    """Cells of each kind, and their rows among the topology's."""
    form = topology.get("TopologyType", topology.get("Type", "")).upper()
    if form == "MIXED":
        yield from _mixed_blocks(_array(topology, path).ravel().astype(np.int64))
        return
    shape = _SHAPES.get(form[:3], _SHAPES.get(form[:5]))
    if shape is None:
        raise NotImplementedError(f"XDMF's type {form}")
    cells = _array(topology, path).astype(np.int64) - int(topology.get("BaseOffset", 0))
    if cells.ndim == 1:
        count = re.sub(r"\D", "", form) or topology.get("NodesPerElement")
        cells = cells.reshape(-1, int(count or CELL_KINDS[shape].node_count))
    yield CellBlock(kind_of(shape, cells.shape[1]), cells, groups={}), np.arange(len(cells))


def _mixed_blocks(numbers: Rows) -> Iterator[tuple[CellBlock, Rows]]:
    """Each cell is a code and its nodes. Between them a point or a line has their number."""
    starts = []
    kinds = []
    start = 0
    while start < len(numbers):
        code = int(numbers[start])
        if code not in _KIND_OF_CODE or (code <= 2 and numbers[start + 1] != code):
            raise NotImplementedError(f"XDMF's type {code}")
        kinds.append(_KIND_OF_CODE[code])
        starts.append(start + (2 if code <= 2 else 1))
        start = starts[-1] + CELL_KINDS[kinds[-1]].node_count
    for kind in dict.fromkeys(kinds):
        rows = np.flatnonzero(np.array(kinds) == kind)
        places = np.add.outer(np.array(starts)[rows], np.arange(CELL_KINDS[kind].node_count))
        yield CellBlock(kind, numbers[places], groups={}), rows


def _array(parent: Element, path: Path) -> Num[np.ndarray, "..."]:
    (item,) = parent.findall("DataItem")
    return _data(item, path)


def _data(item: Element, path: Path) -> Num[np.ndarray, "..."]:
    if len(item) or "Reference" in item.attrib:
        raise UnsupportedForm("computes its arrays from others", _RESAVE)
    text = (item.text or "").strip()
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    form = item.get("Format", "XML")
    letter = {"Int": "i", "UInt": "u", "Char": "i", "UChar": "u", "Float": "f"}
    number_type = item.get("NumberType", item.get("DataType", "Float"))
    if form == "XML":
        return np.array(text.split(), float if number_type == "Float" else int).reshape(shape)
    name, _, dataset = text.rpartition(":") if form == "HDF" else (text, "", "")
    # A file may be named as it was where it was written, and have moved since.
    places = [path.parent / name, path.parent / Path(name).name]
    data_file = next((place for place in places if place.is_file()), None)
    if data_file is None:
        raise UnsupportedForm(f"has its arrays in a missing file, {name}", "Put that beside it.")
    if form == "HDF":
        with container_library("h5py").File(data_file, "r") as file:
            return file[dataset][()]
    endian = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
    size = 1 if "Char" in number_type else item.get("Precision", 4)
    dtype = f"{endian}{letter[number_type]}{size}"
    offset = int(item.get("Seek", 0))
    return np.fromfile(data_file, dtype, int(np.prod(shape)), offset=offset).reshape(shape)
