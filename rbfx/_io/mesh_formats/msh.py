"""Gmsh's formats 2 and 4.1, as text or binary, after "Gmsh file formats" in its manual.

A file is a series of sections, from `$Name` to `$EndName`. Nodes, geometric entities and physical
groups each have a *tag*, which need not be consecutive. In format 2 a cell lists its physical
group; in 4.1 it belongs to an entity, which lists its groups.

meshio cannot stand in: it keeps one physical group for each entity and one group for each name,
and fails on partitions and on entities in no group. Gmsh's own library is under the GPL.
"""

import io
import re
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.types import Rows
from ..cell_kinds import CELL_KINDS, CellBlock
from ..text import decode
from .mesh_file import MeshFile, UnsupportedForm
from .meshio_reader import read_with_meshio

Key: TypeAlias = tuple[int, int]
"""The dimension and tag of an entity or of a physical group."""

# Gmsh's element types 1, 2, 3, ...
_KIND_NAMES = """
    line triangle quad tetra hexahedron wedge pyramid line3 triangle6 quad9 tetra10 hexahedron27
    wedge18 pyramid14 vertex quad8 hexahedron20 wedge15 pyramid13
"""
_KIND_OF_TYPE = dict(enumerate(_KIND_NAMES.split(), start=1))
_NODE_COUNTS = {number: CELL_KINDS[kind].node_count for number, kind in _KIND_OF_TYPE.items()}
_PHYSICAL_NAME = re.compile(r'^[ \t]*(\d)[ \t]+-?(\d+)[ \t]+"?(.*?)"?[ \t\r]*$', re.MULTILINE)


class _Binary(NamedTuple):
    """NumPy's names for the C types `int`, `size_t` and `double` of a binary file."""

    integer: str
    size: str
    real: str


class _TaggedPoints(NamedTuple):
    tags: Rows
    points: Float[np.ndarray, "points 3"]
    entity_dimensions: Int[np.ndarray, " points"]


class _Elements(NamedTuple):
    """Cells of one of Gmsh's types, which are all in the same physical groups."""

    element_type: int
    node_tags: Int[np.ndarray, "cells nodes"]
    physical_tags: list[int]
    entities: Int[np.ndarray, " cells"]


def read_msh(path: Path) -> MeshFile:
    """The points of a file, and its cells with their physical groups."""
    content = path.read_bytes()
    if content.lstrip().startswith(b"("):  # Fluent uses the same suffix.
        return read_with_meshio(path, "ansys")
    is_first_format = content.startswith(b"$NOD")
    header = b"1 0 8" if is_first_format else _section(content, "MeshFormat")
    version, file_type, size_bytes = header.split()[:3]
    if version == b"4.0":  # As meshio writes it, which is not as Gmsh writes its "4".
        _section(content, "Elements")
        return read_with_meshio(path, "gmsh")
    if version != b"4.1" and not version.startswith(b"2"):
        raise UnsupportedForm(
            f"is in Gmsh's old format {float(version):g}", "Save it as 4.1 or 2.2."
        )
    binary = None
    if int(file_type) != 0:
        endian = ">" if b"\0\0\0\1" in header else "<"  # The header ends with a binary 1.
        binary = _Binary(f"{endian}i4", f"{endian}u{int(size_bytes)}", f"{endian}f8")
    if version == b"4.1":
        physical_tags = _physical_tags_v4(content, binary)
        nodes = _nodes_v4(content, binary)
        runs = _elements_v4(content, binary, physical_tags)
    else:
        nodes = _nodes_v2(content, binary)
        runs = _elements_v2(content, binary)

    names = _physical_names(content)
    by_tag = np.argsort(nodes.tags)
    blocks = []
    for run in runs:
        kind = _KIND_OF_TYPE[run.element_type]
        cells = by_tag[np.searchsorted(nodes.tags, run.node_tags, sorter=by_tag) % len(by_tag)]
        if (nodes.tags[cells] != run.node_tags).any():
            raise LookupError("its cells use points that it lacks")
        # Tag 0 is no group. A negative one says that the group runs against the entity's direction.
        tags = [abs(tag) for tag in run.physical_tags if tag != 0]
        labels = [names.get((CELL_KINDS[kind].dimension, tag), str(tag)) for tag in tags]
        blocks.append(CellBlock(kind, cells, groups=dict.fromkeys(labels, np.arange(len(cells)))))
    dimensions = nodes.entity_dimensions
    if version != b"4.1":
        dimensions = _entity_dimensions_v2(len(nodes.points), runs, blocks)
    return MeshFile(nodes.points, blocks, node_sets={}, entity_dimensions=dimensions)


def _entity_dimensions_v2(point_count: int, runs: list[_Elements], blocks: list[CellBlock]) -> Rows:
    """Format 2 gives the entities of cells. A node is inside one if it is not on its border."""
    dimensions = np.zeros(point_count, np.int64)
    dimension = max((block.dimension for block in blocks), default=0) - 1
    own = [k for k, block in enumerate(blocks) if block.dimension == dimension]
    if dimension < 1 or not own:
        return dimensions
    # Programs with no model fill in one entity for all, or a copy of the physical group.
    is_copy = all((runs[k].entities == runs[k].physical_tags[0]).all() for k in own)
    if is_copy or np.ptp(np.concatenate([runs[k].entities for k in own])) == 0:
        return dimensions

    ridges = []
    for k in own:
        rows = np.column_stack([runs[k].entities, blocks[k].cells])
        (face,) = CELL_KINDS[blocks[k].kind].faces
        for corner in range(len(face)):
            ends = 1 + np.roll(face, corner)[:dimension]
            ridges.append(np.column_stack([rows[:, 0], np.sort(rows[:, ends], axis=1)]))
        dimensions[blocks[k].cells] = dimension
    distinct, counts = np.unique(np.concatenate(ridges), axis=0, return_counts=True)
    # A ridge inside an entity has two cells, and each is listed once for each of its groups.
    listings = _listings([runs[k] for k in own], distinct[:, 0])
    dimensions[distinct[counts != 2 * listings, 1:]] = 0
    return dimensions


def _listings(runs: list[_Elements], entities: Rows) -> Rows:
    """How many physical groups each of these entities is in."""
    counts = np.zeros(len(entities), np.int64)
    for tag in {run.physical_tags[0] for run in runs}:
        members = [run.entities for run in runs if run.physical_tags[0] == tag]
        counts += np.isin(entities, np.concatenate(members))
    return counts


def _node_count(element_type: int) -> int:
    if element_type not in _NODE_COUNTS:
        raise NotImplementedError(f"Gmsh's type {element_type}")
    return _NODE_COUNTS[element_type]


def _section(content: bytes, name: str, required: bool = True) -> bytes:
    """What stands between `$name` and `$Endname`. An optional section that is absent is empty."""
    opening = re.search(rb"\$%b[ \t]*\r?\n" % name.encode(), content)
    if opening is None and not required:
        return b""
    if opening is not None:
        end = content.find(b"$End" + name.encode(), opening.end())
        if end >= 0:
            return content[opening.end() : end]
    raise EOFError(f"its section ${name} is missing or has no end")


def _physical_names(content: bytes) -> dict[Key, str]:
    text = decode(_section(content, "PhysicalNames", required=False))
    return {
        (int(dimension), int(tag)): name
        for dimension, tag, name in _PHYSICAL_NAME.findall(text)
        if name not in ("", "*")
    }


class _Numbers:
    """The numbers of a section, which are read in order.

    Text is first converted to binary doubles, after which both forms read alike.
    """

    def __init__(self, section: bytes, binary: _Binary | None) -> None:
        if binary is None:
            section = np.fromstring(section, sep=" ").tobytes()
            binary = _Binary(integer="f8", size="f8", real="f8")
        self._types = binary
        self._length = len(section)
        self._stream = io.BytesIO(section)

    def _read(self, dtype: str, count: int) -> bytes:
        length = count * np.dtype(dtype).itemsize
        if not 0 <= length <= self._length - self._stream.tell():
            raise EOFError("a section holds fewer numbers than it announces")
        return self._stream.read(length)

    def integers(self, count: int) -> list[int]:
        dtype = self._types.integer
        return np.frombuffer(self._read(dtype, count), dtype).astype(np.int64).tolist()

    def sizes(self, count: int) -> Rows:
        dtype = self._types.size
        return np.frombuffer(self._read(dtype, count), dtype).astype(np.int64)

    def reals(self, count: int) -> Float[np.ndarray, " _"]:
        dtype = self._types.real
        return np.frombuffer(self._read(dtype, count), dtype).astype(float)

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def counted_integers(self) -> list[int]:
        """A length, and then that many integers."""
        return self.integers(self.size())

    def block_count(self) -> int:
        """The header of `$Nodes` or `$Elements`."""
        blocks = self.size()
        self.sizes(3)  # The number of entries, and their least and greatest tags.
        return blocks


def _nodes_v4(content: bytes, binary: _Binary | None) -> _TaggedPoints:
    numbers = _Numbers(_section(content, "Nodes"), binary)
    tags = []
    points = []
    dimensions = []
    for _ in range(numbers.block_count()):
        dimension, _entity, parametric = numbers.integers(3)
        count = numbers.size()
        width = 3 + dimension if parametric else 3  # x, y, z, and then any u, v, w
        tags.append(numbers.sizes(count))
        points.append(numbers.reals(count * width).reshape(count, width)[:, :3])
        dimensions.append(np.full(count, dimension))
    return _TaggedPoints(np.concatenate(tags), np.concatenate(points), np.concatenate(dimensions))


def _elements_v4(
    content: bytes, binary: _Binary | None, physical_tags: dict[Key, list[int]]
) -> list[_Elements]:
    numbers = _Numbers(_section(content, "Elements"), binary)
    runs = []
    for _ in range(numbers.block_count()):
        dimension, entity, element_type = numbers.integers(3)
        count = numbers.size()
        width = 1 + _node_count(element_type)  # Each cell's own tag comes first.
        node_tags = numbers.sizes(count * width).reshape(count, width)[:, 1:]
        groups = physical_tags.get((dimension, entity), [])
        runs.append(_Elements(element_type, node_tags, groups, np.full(count, entity)))
    return runs


def _physical_tags_v4(content: bytes, binary: _Binary | None) -> dict[Key, list[int]]:
    """The physical groups of each entity, whole or partitioned."""
    physical_tags = {}
    for name, partitioned in (("Entities", False), ("PartitionedEntities", True)):
        section = _section(content, name, required=False)
        if section:
            physical_tags |= _read_entities(_Numbers(section, binary), partitioned)
    return physical_tags


def _read_entities(numbers: _Numbers, partitioned: bool) -> dict[Key, list[int]]:
    if partitioned:
        numbers.size()  # The number of partitions.
        numbers.integers(2 * numbers.size())  # Each ghost entity, and its partition.
    physical_tags = {}
    for dimension, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            (tag,) = numbers.integers(1)
            parent_dimension = dimension
            if partitioned:
                parent_dimension, _parent = numbers.integers(2)
                numbers.counted_integers()  # Its partitions.
            numbers.reals(6 if dimension > 0 else 3)  # A bounding box, or a position.
            groups = numbers.counted_integers()
            if dimension > 0:
                numbers.counted_integers()  # The entities that bound it.
            # A seam between partitions carries the tags of the entity that it cuts.
            is_seam = parent_dimension != dimension
            physical_tags[dimension, tag] = [] if is_seam else groups
    return physical_tags


def _counted_section_v2(content: bytes, name: str) -> tuple[int, bytes]:
    """The number of entries, which is text even in a binary file, and the entries."""
    count, _, entries = _section(content, name).lstrip().partition(b"\n")
    return int(count), entries


def _nodes_v2(content: bytes, binary: _Binary | None) -> _TaggedPoints:
    if b"$ParametricNodes" in content:
        return _parametric_nodes_v2(content, binary)
    count, entries = _counted_section_v2(content, "Nodes")
    unknown = np.zeros(count, np.int64)
    if binary is None:
        table = np.fromstring(entries, sep=" ").reshape(count, 4)
        return _TaggedPoints(table[:, 0].astype(np.int64), table[:, 1:], unknown)
    record = np.dtype([("tag", binary.integer), ("point", binary.real, 3)])
    table = np.frombuffer(entries, record, count)
    return _TaggedPoints(table["tag"].astype(np.int64), table["point"].astype(float), unknown)


def _parametric_nodes_v2(content: bytes, binary: _Binary | None) -> _TaggedPoints:
    """After each point come its entity's dimension and tag, and its place on a curve or surface."""
    count, entries = _counted_section_v2(content, "ParametricNodes")
    numbers = _Numbers(entries, binary)
    tags = []
    points = []
    for _ in range(count):
        tags += numbers.integers(1)
        points.append(numbers.reals(3))
        dimension, _entity = numbers.integers(2)
        numbers.reals(dimension if dimension < 3 else 0)
    return _TaggedPoints(np.array(tags), np.array(points), np.zeros(count, np.int64))


def _elements_v2(content: bytes, binary: _Binary | None) -> list[_Elements]:
    count, entries = _counted_section_v2(content, "Elements")
    if binary is None:
        numbers = np.fromstring(entries, np.int64, sep=" ")
    else:
        numbers = np.frombuffer(entries, binary.integer, len(entries) // 4).astype(np.int64)
    starts = _node_list_starts(numbers.tolist(), count, is_binary=binary is not None)
    runs = []
    for (element_type, physical_tag), listed in starts.items():
        positions, entities = np.transpose(listed)
        node_tags = numbers[np.add.outer(positions, np.arange(_node_count(element_type)))]
        runs.append(_Elements(element_type, node_tags, [physical_tag], entities))
    return runs


def _node_list_starts(
    numbers: list[int], count: int, is_binary: bool
) -> dict[tuple[int, int], list[tuple[int, int]]]:
    """By element type and physical tag, where each cell's nodes start, and its entity.

    Text has (cell, type, number of tags) before each cell. Binary has (type, number of cells,
    number of tags) before a run of cells, and (cell) before each. Then come a cell's tags, of which
    the first is the physical one and the second the entity, and its nodes.
    """
    starts: dict[tuple[int, int], list[tuple[int, int]]] = {}
    position = 0
    while count > 0:
        if is_binary:
            element_type, run_length, tag_count = numbers[position : position + 3]
        else:
            _cell, element_type, tag_count = numbers[position : position + 3]
            run_length = 1
        if run_length < 1 or tag_count < 0:
            raise ValueError("a count of cells or tags is out of range")
        position += 3
        count -= run_length
        node_count = _node_count(element_type)
        for _ in range(run_length):
            if is_binary:
                position += 1
            physical_tag = numbers[position] if tag_count > 0 else 0
            entity = numbers[position + 1] if tag_count > 1 else 0
            listed = starts.setdefault((element_type, physical_tag), [])
            listed.append((position + tag_count, entity))
            position += tag_count + node_count
    return starts
