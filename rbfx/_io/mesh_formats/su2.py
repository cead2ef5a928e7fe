"""SU2's format: counted lists of cells and points, and markers. meshio loses the markers' names."""

import itertools
import re
from collections import defaultdict
from pathlib import Path

from ..cell_kinds import CELL_KINDS
from ..text import decode
from .mesh_file import Cell, MeshFile, UnsupportedForm, from_labels

# VTK's numbers for the kinds of cell.
_KINDS = {
    **{3: "line", 5: "triangle", 9: "quad", 10: "tetra", 12: "hexahedron", 13: "wedge"},
    **{14: "pyramid", 21: "line3", 22: "triangle6", 23: "quad8", 24: "tetra10"},
    **{25: "hexahedron20", 26: "wedge15", 27: "pyramid13", 28: "quad9", 29: "hexahedron27"},
    **{32: "wedge18"},
}


def read_su2(path: Path) -> MeshFile:
    """The cells, and the facets under each marker."""
    lines = filter(str.strip, re.sub(r"%.*", "", decode(path.read_bytes())).split("\n"))

    def table(count: str) -> list[list[str]]:
        length = int(count.split()[0])
        rows = [line.split() for line in itertools.islice(lines, length)]
        if len(rows) < length:
            raise EOFError("it holds fewer lines than it announces")
        return rows

    settings = {}
    points = {}
    cells = {}
    markers = defaultdict(list)
    marker_count = 0
    for line in lines:
        key, _, value = (part.strip() for part in line.partition("="))
        settings[key] = value
        if key == "NZONE" and int(value) > 1:
            raise UnsupportedForm("has several zones", "Save each in a file of its own.")
        if key == "NPOIN":
            dimension = int(settings["NDIME"])
            padding = [0.0] * (3 - dimension)
            points = dict(
                enumerate([*map(float, row[:dimension]), *padding] for row in table(value))
            )
        elif key in ("NELEM", "MARKER_ELEMS"):
            first = len(cells)
            cells.update(enumerate(map(_cell, table(value)), start=first))
            if key == "MARKER_ELEMS":
                markers[settings["MARKER_TAG"]] += range(first, len(cells))
                marker_count += 1
    if "NMARK" not in settings or marker_count < int(settings["NMARK"]) or not points:
        raise EOFError("it lacks its points, or some of its markers")
    return from_labels(points, cells, markers, node_sets={})


def _cell(row: list[str]) -> Cell:
    """A kind, its nodes, and perhaps the cell's own number."""
    if int(row[0]) not in _KINDS:
        raise NotImplementedError(f"SU2's type {row[0]}")
    kind = _KINDS[int(row[0])]
    count = CELL_KINDS[kind].node_count
    if len(row) <= count:
        raise EOFError("a cell lacks some of its nodes")
    if len(row) > count + 2:  # Gmsh gives quadratic pyramids the linear type.
        raise NotImplementedError(f"{kind} of {len(row) - 2} nodes")
    return Cell(kind, [int(node) for node in row[1 : 1 + count]])
