"""Gmsh's formats 2 and 4.1, as text or binary.

meshio keeps one physical group for each entity and one group for each name, and fails on
partitions and on entities in no group.
"""

import io
import re
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from .._runtime.types import Points, Rows
from .cell_kinds import ELEMENTS, Block

Take: TypeAlias = Callable[..., np.ndarray]
"""Reads the next numbers of a section, given their kind (int, size or float) and count."""
Raw: TypeAlias = tuple[int, np.ndarray, list[int]]
"""Gmsh's number for a kind of cell, the node tags of some cells, and their physical tags."""

_TYPES = """
    line triangle quad tetra hexahedron wedge pyramid line3 triangle6 quad9 tetra10 hexahedron27
    wedge18 pyramid14 vertex quad8 hexahedron20 wedge15 pyramid13
"""
_KINDS = dict(enumerate(_TYPES.split(), start=1))
_SIZES = {number: len(ELEMENTS[kind].spans) for number, kind in _KINDS.items()}
# Gmsh's order of the nodes after the corners, where it is not VTK's.
_ORDERS = {
    "tetra": "01 12 02 03 23 13",
    "pyramid": "01 03 04 12 14 23 24 34 0123",
    "wedge": "01 02 03 12 14 25 34 35 45 0143 0253 1254",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0123 0154 0374 1265 2376 4567 01234567",
}


def is_msh(text: bytes) -> bool:
    """Whether a file is in a format that `parse_msh` knows."""
    return re.search(rb"\$MeshFormat\s+(2(\.\d)?|4\.1)\s", text) is not None


def parse_msh(text: bytes) -> tuple[Points, list[Block]]:
    """The points of a file, and its cells with their physical groups."""
    header = _section(text, "MeshFormat")
    version, binary, size = header.split()[:3]
    order = ">" if b"\0\0\0\1" in header else "<"
    types = {"int": f"{order}i4", "size": f"{order}u{int(size)}", "float": f"{order}f8"}
    types = types if int(binary) else None
    tags, points, raw = (_version_4 if version == b"4.1" else _version_2)(text, types)
    names, rows = _names(text), np.argsort(tags)
    blocks = []
    for number, cells, physical in raw:
        kind, element = _KINDS[number], ELEMENTS[_KINDS[number]]
        cells = cells[:, _vtk_order(kind)]
        found = rows[np.searchsorted(tags, cells, sorter=rows) % len(rows)]
        if (tags[found] != cells).any():
            raise LookupError("its cells use points that it lacks")
        # A negative tag only says that the group runs against the entity's direction.
        labels = [names.get((element.dimension, abs(t)), str(abs(t))) for t in physical if t]
        blocks.append(Block(kind, found, dict.fromkeys(labels, np.arange(len(cells)))))
    return points, blocks


def _vtk_order(kind: str) -> list[int]:
    element = ELEMENTS[kind]
    spans = element._replace(extra=_ORDERS.get(kind.rstrip("0123456789"), element.extra)).spans
    return [spans.index(span) for span in element.spans]


def _size_of(number: int) -> int:
    if number not in _SIZES:
        raise NotImplementedError(f"Gmsh's type {number}")
    return _SIZES[number]


def _section(text: bytes, name: str, required: bool = True) -> bytes:
    start = re.search(rb"\$%b[ \t]*\r?\n" % name.encode(), text)
    stop = text.find(b"$End" + name.encode(), start.end()) if start else -1
    if start and stop >= 0:
        return text[start.end() : stop]
    if start or required:
        raise EOFError(f"its section ${name} is missing or cut short")
    return b""


def _names(text: bytes) -> dict[tuple[int, int], str]:
    """The name of each physical group, by its dimension and tag."""
    section = _section(text, "PhysicalNames", required=False)
    try:
        lines = section.decode()
    except UnicodeDecodeError:
        lines = section.decode("latin-1")
    found = re.findall(r'^[ \t]*(\d)[ \t]+-?(\d+)[ \t]+"?(.*?)"?[ \t\r]*$', lines, re.MULTILINE)
    return {(int(d), int(tag)): name for d, tag, name in found if name not in ("", "*")}


def _reader(section: bytes, types: dict[str, str] | None) -> Take:
    """Text is first turned into binary floats, after which both forms read alike."""
    data = section if types else np.fromstring(section, sep=" ").tobytes()
    stream = io.BytesIO(data)

    def take(kind: str, count: int | np.integer = 1) -> np.ndarray:
        dtype = np.dtype(types[kind] if types else float)
        length = int(count) * dtype.itemsize
        if not 0 <= length <= len(data) - stream.tell():
            raise EOFError("a section holds fewer numbers than it announces")
        values = np.frombuffer(stream.read(length), dtype)
        return values.astype(float if kind == "float" else np.int64)

    return take


def _version_4(text: bytes, types: dict[str, str] | None) -> tuple[Rows, Points, list[Raw]]:
    physical = {}
    for name in ("Entities", "PartitionedEntities"):
        if section := _section(text, name, required=False):
            physical |= dict(_entities(_reader(section, types), name != "Entities"))
    take, tags, points = _reader(_section(text, "Nodes"), types), [], []
    for _ in range(take("size", 4)[0]):
        (dimension, _, parametric), (count,) = take("int", 3), take("size")
        width = 3 + dimension * parametric
        tags.append(take("size", count))
        points.append(take("float", count * width).reshape(count, width)[:, :3])
    take, raw = _reader(_section(text, "Elements"), types), []
    for _ in range(take("size", 4)[0]):
        (dimension, entity, number), (count,) = take("int", 3).tolist(), take("size")
        width = 1 + _size_of(number)
        cells = take("size", count * width).reshape(count, width)[:, 1:]
        raw.append((number, cells, physical.get((dimension, entity), [])))
    return np.concatenate(tags), np.concatenate(points), raw


def _entities(take: Take, partitioned: bool) -> Iterator[tuple[tuple[int, int], list[int]]]:
    """The physical tags of each entity, after its dimension and its own tag."""
    if partitioned:
        take("int", 2 * take("size", 2)[1])  # ghost entities
    for dimension, count in enumerate(take("size", 4)):
        for _ in range(count):
            tag, parent_dimension = int(take("int")[0]), dimension
            if partitioned:
                parent_dimension = take("int", 2)[0]
                take("int", take("size")[0])  # its partitions
            take("float", 6 if dimension else 3)  # a bounding box, or a position
            physical = take("int", take("size")[0]).tolist()
            if dimension:
                take("int", take("size")[0])  # the entities that bound it
            # A seam between partitions carries the tags of the entity that it cuts.
            yield (dimension, tag), physical if parent_dimension == dimension else []


def _version_2(text: bytes, types: dict[str, str] | None) -> tuple[Rows, Points, list[Raw]]:
    count, _, section = _section(text, "Nodes").lstrip().partition(b"\n")
    if types:
        record = np.dtype([("tag", types["int"]), ("point", types["float"], 3)])
        table = np.frombuffer(section, record, int(count))
        tags, points = table["tag"].astype(np.int64), table["point"].astype(float)
    else:
        table = np.fromstring(section, sep=" ").reshape(int(count), 4)
        tags, points = table[:, 0].astype(np.int64), table[:, 1:]
    count, _, section = _section(text, "Elements").lstrip().partition(b"\n")
    if types:
        numbers = np.frombuffer(section, types["int"], len(section) // 4).astype(np.int64)
    else:
        numbers = np.fromstring(section, np.int64, sep=" ")
    starts: dict[tuple[int, int], list[int]] = {}
    for number, physical, start in _records(numbers.tolist(), int(count), bool(types)):
        starts.setdefault((number, physical), []).append(start)
    raw = [
        (number, numbers[np.add.outer(rows, np.arange(_SIZES[number]))], [physical])
        for (number, physical), rows in starts.items()
    ]
    return tags, points, raw


def _records(numbers: list[int], count: int, binary: bool) -> Iterator[tuple[int, int, int]]:
    """Each cell's kind, its physical tag, and where among the numbers its nodes start."""
    at = 0
    while count > 0:
        # Text: (cell, kind, tags) before each cell. Binary: (kind, cells, tags) before a run.
        first, second, tags = numbers[at : at + 3]
        number, run = (first, second) if binary else (second, 1)
        if run < 1 or tags < 0:
            raise ValueError("a count of cells or tags is out of range")
        at, count, size = at + 3, count - run, _size_of(number)
        for _ in range(run):
            at += binary  # the cell's own number
            yield number, numbers[at] if tags else 0, at + tags
            at += tags + size
