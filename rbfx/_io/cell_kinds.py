"""The kinds of cell in mesh files, under meshio's names and with their nodes in VTK's order."""

import itertools
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int
from scipy.optimize import linear_sum_assignment

from .._runtime.types import Points, Rows

Corners: TypeAlias = tuple[int, ...]
"""Some of a cell's corners, by their positions among its nodes."""


class CellKind(NamedTuple):
    """The topology of a kind of cell. Its corners are its first nodes.

    Attributes:
        faces: The corners of each face, anticlockwise when seen from outside. A cell of up to two
            dimensions is its own face.
        midpoints: For each node after the corners, those of the edge, face or cell whose centre
            it is. A linear cell has none.
    """

    dimension: int
    faces: list[Corners]
    midpoints: list[Corners]

    @property
    def corner_count(self) -> int:
        return 1 + max(map(max, self.faces))

    @property
    def node_count(self) -> int:
        return self.corner_count + len(self.midpoints)

    @property
    def node_corners(self) -> list[frozenset[int]]:
        """For each node, the corners whose centre it is."""
        corners = [frozenset([corner]) for corner in range(self.corner_count)]
        return corners + list(map(frozenset, self.midpoints))

    @property
    def sides(self) -> list[Corners]:
        """The corners of each facet: a solid's faces, a polygon's edges, or a line's ends."""
        if self.dimension == 3:
            return self.faces
        (outline,) = self.faces
        if self.dimension == 2:
            return list(itertools.pairwise(outline + outline[:1]))
        return [(corner,) for corner in outline]


class CellBlock(NamedTuple):
    """Cells of one kind.

    Attributes:
        kind: A key of `CELL_KINDS`.
        cells: Each cell's nodes, as rows of the mesh's points.
        groups: The rows of `cells` in each named group.
    """

    kind: str
    cells: Int[np.ndarray, "cells nodes"]
    groups: dict[str, Rows]

    @property
    def dimension(self) -> int:
        return CELL_KINDS[self.kind].dimension

    @property
    def corners(self) -> Int[np.ndarray, "cells corners"]:
        return self.cells[:, : CELL_KINDS[self.kind].corner_count]


def parse_corners(words: str) -> list[Corners]:
    """One digit stands for a corner: "01 12" is [(0, 1), (1, 2)]."""
    return [tuple(int(digit) for digit in word) for word in words.split()]


def _kind(dimension: int, faces: str, midpoints: str = "") -> CellKind:
    return CellKind(dimension, parse_corners(faces), parse_corners(midpoints))


_TETRA_FACES = "021 013 123 203"
_TETRA_EDGES = "01 12 20 03 13 23"
_PYRAMID_FACES = "0321 014 124 234 304"
_PYRAMID_EDGES = "01 12 23 30 04 14 24 34"
_WEDGE_FACES = "021 345 0143 1254 2035"
_WEDGE_EDGES = "01 12 20 34 45 53 03 14 25"
_HEX_FACES = "0473 1265 0154 2376 0321 4567"
_HEX_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"

CELL_KINDS = {
    "vertex": _kind(0, "0"),
    "line": _kind(1, "01"),
    "line3": _kind(1, "01", "01"),
    "triangle": _kind(2, "012"),
    "triangle6": _kind(2, "012", "01 12 20"),
    "quad": _kind(2, "0123"),
    "quad8": _kind(2, "0123", "01 12 23 30"),
    "quad9": _kind(2, "0123", "01 12 23 30 0123"),
    "tetra": _kind(3, _TETRA_FACES),
    "tetra10": _kind(3, _TETRA_FACES, _TETRA_EDGES),
    "pyramid": _kind(3, _PYRAMID_FACES),
    "pyramid13": _kind(3, _PYRAMID_FACES, _PYRAMID_EDGES),
    "pyramid14": _kind(3, _PYRAMID_FACES, f"{_PYRAMID_EDGES} 0123"),
    "wedge": _kind(3, _WEDGE_FACES),
    "wedge15": _kind(3, _WEDGE_FACES, _WEDGE_EDGES),
    "wedge18": _kind(3, _WEDGE_FACES, f"{_WEDGE_EDGES} 0143 1254 2035"),
    "hexahedron": _kind(3, _HEX_FACES),
    "hexahedron20": _kind(3, _HEX_FACES, _HEX_EDGES),
    "hexahedron27": _kind(3, _HEX_FACES, f"{_HEX_EDGES} {_HEX_FACES} 01234567"),
}


def kind_of(shape: str, node_count: int) -> str:
    """The kind of cell with this many nodes and the shape of a linear kind, such as "tetra".

    Raises:
        NotImplementedError: If there is none.
    """
    for name in (shape, f"{shape}{node_count}"):
        if name in CELL_KINDS and CELL_KINDS[name].node_count == node_count:
            return name
    raise NotImplementedError(f"{shape} of {node_count} nodes")


def shape_of(kind_name: str) -> str:
    """The linear kind with the same corners."""
    return kind_name.rstrip("0123456789")


def side_shape(corner_count: int) -> str:
    """The shape of a facet with this many corners."""
    return ("vertex", "line", "triangle", "quad")[corner_count - 1]


def in_vtk_order(block: CellBlock, points: Points) -> CellBlock:
    """Quadratic cells with their later nodes in VTK's order, whichever order they come in.

    Formats list a cell's corners first, but differ on the rest, and converters often write one
    format's order into another. So the nodes' positions decide: the order is the one with the least
    sum of squared distances, over the block, between each node and the centre of its corners.
    However curved the cells, exchanging two nodes lowers that sum only if they have passed each
    other, which tangles the cell.
    """
    kind = CELL_KINDS[block.kind]
    if not kind.midpoints:
        return block
    cells = block.cells
    if kind.dimension == 1:  # Abaqus alone lists a line's midpoint between its ends.
        chords = np.linalg.norm(points[cells[:, 1:]] - points[cells[:, :1]], axis=2).sum(axis=0)
        return block._replace(cells=cells[:, [0, 2, 1]]) if chords[1] > chords[0] else block
    offsets = points[cells] - points[cells[:, :1]]
    centres = np.stack([offsets[:, corners].mean(axis=1) for corners in kind.midpoints], axis=1)
    # Of |centre − node|², only the product of the two depends on the order.
    products = np.tensordot(centres, offsets[:, kind.corner_count :], axes=([0, 2], [0, 2]))
    _, order = linear_sum_assignment(products, maximize=True)
    return block._replace(cells=np.hstack([block.corners, cells[:, kind.corner_count + order]]))
