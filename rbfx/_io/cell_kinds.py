"""The kinds of cell in mesh files, under meshio's names and with their nodes in VTK's order."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from .._runtime.types import Rows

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
    def node_corners(self) -> list[frozenset[int]]:
        """For each node, the corners whose centre it is. This identifies it in any ordering."""
        corners = sorted({corner for face in self.faces for corner in face})
        return [frozenset([corner]) for corner in corners] + list(map(frozenset, self.midpoints))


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


class MeshFile(NamedTuple):
    """What a mesh file holds, in any format."""

    points: Float[np.ndarray, "points coordinates"]
    blocks: list[CellBlock]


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
