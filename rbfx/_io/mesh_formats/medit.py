"""Medit's format, as text and binary, after the manual of libMeshb.

A keyword is followed by a count, and then by that many rows, each with a reference number last.
meshio refuses quadratic cells in text, and passes over them in binary.
"""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Num

from ..cell_kinds import CELL_KINDS, CellBlock, kind_of, shape_of
from ..text import decode
from .mesh_file import MeshFile, UnsupportedForm
from .tags import groups_of

_SHAPES = {
    "Edges": "line",
    "Triangles": "triangle",
    "Quadrilaterals": "quad",
    "Tetrahedra": "tetra",
    "Pyramids": "pyramid",
    "Prisms": "wedge",
    "Hexahedra": "hexahedron",
    "Hexaedra": "hexahedron",
}
_KIND_OF_CODE = {
    **{5: "line", 6: "triangle", 7: "quad", 8: "tetra", 9: "wedge", 10: "hexahedron"},
    **{24: "triangle6", 25: "line3", 27: "quad9", 30: "tetra10", 33: "hexahedron27"},
    **{49: "pyramid", 86: "wedge18", 87: "pyramid14"},
}
_DIMENSION_CODE = 3
_VERTICES_CODE = 4
_END_CODE = 54


def read_medit(path: Path) -> MeshFile:
    """The cells of a text file, with a group for each reference number."""
    text = decode(path.read_bytes())
    if text.startswith("MFEM"):
        raise UnsupportedForm("is in MFEM's format", "Save it as VTK.")
    _, *words = re.split(r"(?<!\S)([A-Z]\w+)", re.sub(r"#.*", "", text))
    sections = list(zip(words[::2], words[1::2], strict=True))
    if "End" not in words:
        raise EOFError("it lacks the closing line End")
    dimension = int(dict(sections)["Dimension"])
    points = _table(dict(sections)["Vertices"], float)[:, :dimension]
    blocks = []
    for keyword, body in sections:
        match = re.fullmatch(r"([A-Za-z]+?)(?:[PQ]\d)?", keyword)
        if match and match[1] in _SHAPES and body.split(maxsplit=1)[0] != "0":
            table = _table(body, np.int64)
            # Gmsh writes quadratic quadrilaterals and hexahedra under the linear keyword.
            blocks.append(_block(_SHAPES[match[1]], table))
    return MeshFile(points, blocks, node_sets={})


def read_medit_binary(path: Path) -> MeshFile:
    """The cells of a binary file. Each keyword's code is followed by the place of the next."""
    content = path.read_bytes()
    endian = "<" if content[:1] == b"\1" else ">"

    def read(dtype: str | np.dtype, start: int, count: int = 1) -> np.ndarray:
        dtype = np.dtype(dtype).newbyteorder(endian)
        if start + count * dtype.itemsize > len(content):
            raise EOFError("it ends too early")
        return np.frombuffer(content, dtype, count, start)

    version = int(read("i4", 4)[0])
    real = "f4" if version == 1 else "f8"
    place = np.dtype("i4" if version < 3 else "i8")
    integer = np.dtype("i4" if version < 4 else "i8")
    dimension = 3
    points = np.empty((0, dimension))
    blocks = []
    start = 8
    while read("i4", start)[0] != _END_CODE:
        code = int(read("i4", start)[0])
        body = start + 4 + place.itemsize
        rows = body + integer.itemsize
        if code == _DIMENSION_CODE:
            dimension = int(read("i4", body)[0])
        elif code == _VERTICES_CODE:
            record = np.dtype([("point", real, dimension), ("reference", integer)])
            points = read(record, rows, int(read(integer, body)[0]))["point"].astype(float)
        elif code in _KIND_OF_CODE:
            width = CELL_KINDS[_KIND_OF_CODE[code]].node_count + 1
            table = read(integer, rows, width * int(read(integer, body)[0])).reshape(-1, width)
            blocks.append(_block(shape_of(_KIND_OF_CODE[code]), table.astype(np.int64)))
        following = int(read(place, start + 4)[0])
        if following <= start:
            raise ValueError("its sections are out of order")
        start = following
    return MeshFile(points, blocks, node_sets={})


def _table(body: str, dtype: type) -> Num[np.ndarray, "rows columns"]:
    numbers = np.fromstring(body, dtype, sep=" ")
    return numbers[1:].reshape(int(numbers[0]), -1)


def _block(shape: str, table: Num[np.ndarray, "rows columns"]) -> CellBlock:
    kind = kind_of(shape, table.shape[1] - 1)
    return CellBlock(kind, table[:, :-1] - 1, groups_of(np.abs(table[:, -1])))
