"""Nastran's bulk data, after "Format of Bulk Data Entries" in its Quick Reference Guide.

An entry is a name and fields, over one line or more. Fields are parted by commas, or are 8 columns
wide, or 16 if the name has a star. meshio refuses what Gmsh writes, and ignores coordinate systems.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._runtime.types import Vector
from ..cell_kinds import CELL_KINDS, kind_of
from ..text import decode
from .abaqus_keywords import included_file
from .mesh_file import Cell, MeshFile, UnsupportedForm, from_labels

# The shape of each element, and the most nodes that it may have.
_ELEMENTS = {
    name: (shape, count)
    for shape, count, names in [
        ("line", 2, "CBAR CBEAM CROD CTUBE"),
        ("triangle", 3, "CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3"),
        ("triangle", 6, "CTRIA6 CTRIAX CTRIAX6 CTRAX6 CPLSTN6 CPLSTS6"),
        ("quad", 4, "CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4"),
        ("quad", 8, "CQUAD8 CQUADX8 CPLSTN8 CPLSTS8"),
        ("quad", 9, "CQUAD CQUAD9 CQUADX"),
        ("tetra", 10, "CTETRA"),
        ("pyramid", 14, "CPYRAM CPYRA"),
        ("wedge", 18, "CPENTA"),
        ("hexahedron", 27, "CHEXA"),
    ]
    for name in names.split()
}
_INCLUDE = re.compile(r"""^INCLUDE\s+(?:['"]([^'"]*)['"]|(\S+))""", re.IGNORECASE | re.MULTILINE)
_FLATTEN = "Export it again as plain bulk data, with every node in the basic coordinate system."


class _Entry(NamedTuple):
    name: str
    fields: list[str]

    def integer(self, index: int) -> int:
        """A blank is 0."""
        return int(self.fields[index] or 0) if index < len(self.fields) else 0

    def point(self, index: int) -> Vector:
        """Three reals. Nastran writes 1.5e-3 as 1.5-3, or as 1.5D-3."""
        fields = [*self.fields[index : index + 3], "", "", ""][:3]
        spelt = [re.sub(r"(?<=[\d.])D?(?=[+-])|D", "E", field) for field in fields]
        return np.array([float(field or 0) for field in spelt])


def read_nastran(path: Path) -> MeshFile:
    """The elements, with a group for each property and each SET3."""
    entries = list(_entries(_with_includes(path, path.parent)))
    systems = {entry.integer(0): entry for entry in entries if entry.name.startswith("CORD2")}
    default_system = next((entry.integer(1) for entry in entries if entry.name == "GRDSET"), 0)
    points = {}
    cells = {}
    cell_sets = defaultdict(list)
    node_sets = {}
    for entry in entries:
        if entry.name == "GRID":
            system = entry.integer(1) if entry.fields[1] else default_system
            points[entry.integer(0)] = _in_basic_system(entry.point(2), system, systems).tolist()
        elif entry.name in _ELEMENTS:
            cell = _cell(entry)
            if cells.setdefault(entry.integer(0), cell) != cell:
                raise ValueError(f"two elements have the number {entry.integer(0)}")
            if entry.integer(1):
                cell_sets[str(entry.integer(1))].append(entry.integer(0))
        elif entry.name == "SET3" and entry.fields[1] in ("GRID", "ELEM"):
            sets = node_sets if entry.fields[1] == "GRID" else cell_sets
            sets[f"set{entry.integer(0)}"] = _set_members(entry.fields[2:])
        elif re.match("CTRI|CQUAD|CTET|CPYR|CPENT|CHEX|CIF", entry.name):
            raise NotImplementedError(f"Nastran's {entry.name}")
        elif entry.name.startswith("="):
            raise UnsupportedForm('repeats entries by "="', _FLATTEN)
    return from_labels(points, cells, cell_sets, node_sets)


def _with_includes(path: Path, folder: Path) -> str:
    def included(match: re.Match[str]) -> str:
        name = re.sub(r"\s*\n\s*", "", match[1] or match[2])
        return _with_includes(included_file(folder, name), folder)

    return _INCLUDE.sub(included, decode(path.read_bytes()))


def _entries(text: str) -> Iterator[_Entry]:
    """Those between BEGIN BULK, which a file of bulk data alone lacks, and ENDDATA."""
    text = re.sub(r"\$.*|^(#|//).*", "", text.upper(), flags=re.MULTILINE)
    bulk = re.split(r"^\s*BEGIN +BULK.*", text, maxsplit=1, flags=re.MULTILINE)[-1]
    bulk, end, _ = bulk.partition("ENDDATA")
    if not end:
        raise EOFError("it lacks the closing line ENDDATA")
    if re.search(r"^\s*BEGIN +(BULK +)?(SUPER|MODULE)", text, re.MULTILINE):
        raise UnsupportedForm("has superelements or modules", _FLATTEN)
    entry = _Entry("", [])
    for line in filter(str.strip, bulk.split("\n")):
        first, fields = _split_line(line)
        if first[:1] in ("", "+", "*"):
            entry.fields.extend(fields)
        else:
            yield entry
            entry = _Entry(first.rstrip("*_ "), fields)
    yield entry


def _split_line(line: str) -> tuple[str, list[str]]:
    """The first field, and the data. A last field only marks that the entry goes on."""
    if "," in line:
        first, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in first else 8
        if len(fields) == count + 1 and not re.fullmatch(r"-?[\d.].*", fields[-1]):
            fields.pop()
        fields = [field for field in fields if not re.fullmatch(r"[+*]([A-Z].*)?", field)]
        return first, fields + [""] * (count - len(fields))
    line = line.expandtabs(8)
    first = line[:8].strip()
    width = 16 if "*" in first else 8
    return first, [line[start : start + width].strip() for start in range(8, 72, width)]


def _cell(entry: _Entry) -> Cell:
    shape, most = _ELEMENTS[entry.name]
    nodes = [entry.integer(2 + k) for k in range(most)]
    if entry.name == "CTRIAX6":  # It lists its nodes in turn round the triangle.
        nodes = nodes[::2] + nodes[1::2]
    while len(nodes) > CELL_KINDS[shape].node_count and nodes[-1] == 0:
        nodes.pop()
    if 0 in nodes:
        raise NotImplementedError(f"a {entry.name} that leaves out some of its nodes")
    return Cell(kind_of(shape, len(nodes)), nodes)


def _set_members(fields: list[str]) -> list[int]:
    """Numbers, and ranges such as 3 THRU 9."""
    members = []
    for first, last in re.findall(r"(\d+)(?: +THRU +(\d+))?", " ".join(fields)):
        members += range(int(first), int(last or first) + 1)
    return members


def _in_basic_system(point: Vector, number: int, systems: dict[int, _Entry]) -> Vector:
    """A CORD2 entry gives an origin, a point on the z-axis and one in the xz-plane."""
    if number == 0:
        return point
    if number not in systems:
        raise UnsupportedForm(f"has nodes in a system {number} with no CORD2 entry", _FLATTEN)
    system = systems[number]
    if system.name == "CORD2S":  # From (r, θ, φ) to the cylinder's (r, φ, z).
        polar = np.radians(point[1])
        point = np.array([point[0] * np.sin(polar), point[2], point[0] * np.cos(polar)])
    if system.name != "CORD2R":
        azimuth = np.radians(point[1])
        point = np.array([point[0] * np.cos(azimuth), point[0] * np.sin(azimuth), point[2]])
    origin, on_axis, in_plane = (
        _in_basic_system(system.point(index), system.integer(1), systems) for index in (2, 5, 8)
    )
    z = on_axis - origin
    y = np.cross(z, in_plane - origin)
    axes = np.array([np.cross(y, z), y, z])
    return origin + point @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
