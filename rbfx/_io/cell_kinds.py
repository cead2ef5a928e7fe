"""The kinds of cell in mesh files, and how each is split into simplices whose faces match.

A piece is the cone from one of its vertices over those of its faces that lack that vertex, and a
face is split in the same way. The vertex is the centre if there is one, and otherwise that of the
lowest number, so the cells on both sides of a face split it alike. A quadratic cell first loses
its corners, each of which is a piece, and its other nodes span the last piece.
"""

import functools
import itertools
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from .._geometry.domains.patches import norm
from .._runtime.types import Points, Rows

Face: TypeAlias = tuple[int, ...]
Simplices: TypeAlias = Int[np.ndarray, "_ corners"]


class Element(NamedTuple):
    """A kind of cell. A digit stands for a corner, and a word for the corners of a face or edge.

    Attributes:
        faces: Each with its corners in order; a cell of up to two dimensions is its own face.
        extra: What each further node is the middle of, in VTK's order.
    """

    dimension: int
    faces: str
    extra: str = ""

    @property
    def spans(self) -> list[frozenset[int]]:
        """For each node, the corners that it is the middle of."""
        words = [*sorted(set(self.faces) - {" "}), *self.extra.split()]
        return [frozenset(map(int, word)) for word in words]


class Block(NamedTuple):
    """Cells of one kind, as rows of the points, and the rows of those in each named group."""

    kind: str
    cells: Int[np.ndarray, "cells _"]
    groups: dict[str, np.ndarray]


_TETRA, _PYRAMID, _WEDGE = "021 013 123 203", "0321 014 124 234 304", "021 345 0143 1254 2035"
_BRICK = "0473 1265 0154 2376 0321 4567"
_PYRAMID_EDGES, _WEDGE_EDGES = "01 12 23 30 04 14 24 34", "01 12 20 34 45 53 03 14 25"
_BRICK_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
ELEMENTS = {
    "vertex": Element(0, "0"),
    "line": Element(1, "01"),
    "line3": Element(1, "01", "01"),
    "triangle": Element(2, "012"),
    "triangle6": Element(2, "012", "01 12 20"),
    "quad": Element(2, "0123"),
    "quad8": Element(2, "0123", "01 12 23 30"),
    "quad9": Element(2, "0123", "01 12 23 30 0123"),
    "tetra": Element(3, _TETRA),
    "tetra10": Element(3, _TETRA, "01 12 20 03 13 23"),
    "pyramid": Element(3, _PYRAMID),
    "pyramid13": Element(3, _PYRAMID, _PYRAMID_EDGES),
    "pyramid14": Element(3, _PYRAMID, f"{_PYRAMID_EDGES} 0123"),
    "wedge": Element(3, _WEDGE),
    "wedge15": Element(3, _WEDGE, _WEDGE_EDGES),
    "wedge18": Element(3, _WEDGE, f"{_WEDGE_EDGES} 0143 1254 2035"),
    "hexahedron": Element(3, _BRICK),
    "hexahedron20": Element(3, _BRICK, _BRICK_EDGES),
    "hexahedron27": Element(3, _BRICK, f"{_BRICK_EDGES} {_BRICK} 01234567"),
}


class _Piece(NamedTuple):
    """A convex part of a cell: its outward faces, and their centres or None."""

    faces: list[Face]
    centres: list[int | None]
    apex: int | None = None


def split_cells(kind: str, cells: np.ndarray, points: Points) -> tuple[Simplices, Rows]:
    """Simplices that are oriented as their cells are, and the row of each one's cell."""
    element = ELEMENTS[kind]
    if cells.shape[1] == element.dimension + 1:
        return cells, np.arange(len(cells))
    if element.dimension == 1:
        return cells[:, [[0, 2], [2, 1]]].reshape(-1, 2), np.arange(len(cells)).repeat(2)
    parts = []
    for piece in _pieces(kind):
        if element.dimension == 3:
            free = all(len(face) == 3 for face in piece.faces)
        else:
            free = points.shape[1] == 2
        split = functools.partial(_cone, piece, cells, solid=element.dimension == 3)
        corners = np.unique(np.concatenate(piece.faces))
        if piece.apex is not None:
            parts.append(split(np.full(len(cells), piece.apex)))
        elif free and len(corners) > element.dimension + 1:  # No neighbour minds how it is cut.
            options = [split(np.full(len(cells), corner)) for corner in corners]
            parts.append(_roundest(options, points))
        else:
            parts.append(split(corners[cells[:, corners].argmin(axis=1)]))
    simplices = np.concatenate(parts, axis=1)
    real = _distinct(simplices)
    return simplices[real], np.nonzero(real)[0]


def _distinct(simplices: np.ndarray) -> np.ndarray:
    """Which have no corner twice, as some do in a cone or in a wedge stored as a hexahedron."""
    pairs = itertools.combinations(np.moveaxis(simplices, -1, 0), 2)
    return np.logical_and.reduce([one != other for one, other in pairs])


def _pieces(kind: str) -> list[_Piece]:
    element = ELEMENTS[kind]
    faces = [tuple(map(int, word)) for word in element.faces.split()]
    if not element.extra:
        return [_Piece(faces, [None] * len(faces))]
    node = {span: row for row, span in enumerate(element.spans)}
    inner = [
        tuple(node[frozenset(edge)] for edge in itertools.pairwise(face + face[:1]))
        for face in faces
    ]
    centres = [node.get(frozenset(face)) for face in faces]
    ears = [
        (corner, middles[k], middles[k - 1])
        for face, middles in zip(faces, inner, strict=True)
        for k, corner in enumerate(face)
    ]
    apex = len(node) - 1 if len(element.spans[-1]) > 2 else None
    if element.dimension == 2:
        return [*(_Piece([ear], [None], ear[0]) for ear in ears), _Piece(inner, centres, apex)]
    pieces, cuts = [], []
    for corner in sorted({ear[0] for ear in ears}):
        following = {first: second for tip, first, second in ears if tip == corner}
        cut = [min(following)]
        while len(cut) < len(following):
            cut.append(following[cut[-1]])
        cuts.append(tuple(cut))
        pieces.append(_Piece([cuts[-1][::-1]], [None], corner))
    return [*pieces, _Piece(inner + cuts, centres + [None] * len(cuts), apex)]


def _cone(piece: _Piece, cells: np.ndarray, apex: np.ndarray, solid: bool) -> np.ndarray:
    """Simplices of shape (cells, simplices, corners), some of them empty, from a column each."""
    tip = np.take_along_axis(cells, apex[:, None], axis=1)
    parts = []
    for face, centre in zip(piece.faces, piece.centres, strict=True):
        ring = cells[:, face]
        hub = ring.min(axis=1, keepdims=True) if centre is None else cells[:, [centre]]
        if solid:
            touches = ((ring == tip) | (hub == tip)).any(axis=1, keepdims=True)
            leading = [tip, np.where(touches, tip, hub)]
        else:
            leading = [tip]
        parts.append(np.stack(np.broadcast_arrays(*leading, ring, np.roll(ring, -1, 1)), axis=2))
    return np.concatenate(parts, axis=1)


def _roundest(options: list[np.ndarray], points: Points) -> np.ndarray:
    """For each cell, the split whose worst simplex is best, and so not inside out."""
    scores = []
    for simplices in options:
        real = _distinct(simplices)
        corners = points[simplices[real]]
        volumes, scales = np.zeros(real.shape), np.ones(real.shape)
        volumes[real] = np.linalg.det(corners[:, 1:] - corners[:, :1])
        spread = norm(corners - corners.mean(axis=1, keepdims=True)).max(axis=1)
        scales[real] = np.where(spread > 0, spread, 1.0) ** points.shape[1]
        quality = np.sign(volumes.sum(axis=1, keepdims=True)) * volumes / scales
        scores.append(np.where(real, quality, np.inf).min(axis=1))
    # Rounding must not pick between equal splits, or a grid's diagonals would be random.
    best = np.round(scores, 6).argmax(axis=0)
    return np.stack(options)[best, np.arange(len(best))]
