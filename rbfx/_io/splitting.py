"""Splitting cells into simplices, so that neighbours split the face between them alike.

A convex piece is the union of the cones from one of its vertices, the apex, over the faces that
lack that vertex. A face is split into triangles in the same way. The apex is the node at the
centre if there is one, and otherwise the vertex with the lowest number in the whole mesh, on which
both sides of a face agree (Dompierre, Labbé, Vallet and Camarero, 1999). Where no neighbour depends
on the choice, as for a quadrilateral in the plane, it is the vertex that gives the best simplices.

A linear cell is one piece. A quadratic cell has each corner cut off through the mid-side nodes
next to it: every corner is then a piece, and so is the core that is left.
"""

import itertools
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from .._geometry.vectors import norm
from .._runtime.types import Points, Rows
from .cell_kinds import CELL_KINDS, CellKind

Cells: TypeAlias = Int[np.ndarray, "cells nodes"]
Cones: TypeAlias = Int[np.ndarray, "cells _ corners"]
"""Equally many simplices for each cell. One that repeats a vertex is a placeholder."""


class Split(NamedTuple):
    """Simplices that are oriented as their cells are, and the row of each one's cell."""

    simplices: Int[np.ndarray, "simplices corners"]
    parents: Rows


class _Face(NamedTuple):
    """A polygon, by the positions of its nodes within the cell, anticlockwise from outside."""

    vertices: tuple[int, ...]
    centre: int | None = None


class _Piece(NamedTuple):
    """A convex part of a cell. Without a fixed apex, each cell chooses its own."""

    faces: list[_Face]
    apex: int | None = None


class _Corner(NamedTuple):
    """A corner of a quadratic face, and the mid-side nodes after it and before it."""

    vertex: int
    after: int
    before: int


def split_cells(kind_name: str, cells: Cells, points: Points) -> Split:
    """Cells of one kind as simplices on the same nodes."""
    kind = CELL_KINDS[kind_name]
    rows = np.arange(len(cells))
    if cells.shape[1] == kind.dimension + 1:
        return Split(cells, rows)
    if kind.dimension == 1:  # The third node of a quadratic line is its midpoint.
        halves = cells[:, [[0, 2], [2, 1]]]
        return Split(halves.reshape(-1, 2), rows.repeat(2))
    cones = [_split_piece(piece, kind.dimension, cells, points) for piece in _pieces(kind)]
    simplices = np.concatenate(cones, axis=1)
    proper = _has_distinct_vertices(simplices)
    parents, _ = np.nonzero(proper)
    return Split(simplices[proper], parents)


def _split_piece(piece: _Piece, dimension: int, cells: Cells, points: Points) -> Cones:
    if piece.apex is not None:
        return _cones(piece, dimension, cells, cells[:, piece.apex])
    vertices = np.unique(np.concatenate([face.vertices for face in piece.faces]))
    # The apex matters to a neighbour only if it decides the diagonal of a face between them.
    if dimension == 3:
        any_apex_conforms = all(len(face.vertices) == 3 for face in piece.faces)
    else:
        any_apex_conforms = points.shape[1] == 2
    if any_apex_conforms and len(vertices) > dimension + 1:
        candidates = [_cones(piece, dimension, cells, cells[:, vertex]) for vertex in vertices]
        return _best_shaped(candidates, points)
    return _cones(piece, dimension, cells, cells[:, vertices].min(axis=1))


def _cones(piece: _Piece, dimension: int, cells: Cells, apexes: Int[np.ndarray, " cells"]) -> Cones:
    """A simplex from each cell's apex to each edge of each face of the piece."""
    apex = apexes[:, None]
    cones = []
    for face in piece.faces:
        starts = cells[:, face.vertices]
        ends = np.roll(starts, -1, axis=1)
        if dimension == 2:
            vertices = [apex, starts, ends]
        else:
            if face.centre is None:
                face_apex = starts.min(axis=1, keepdims=True)
            else:
                face_apex = cells[:, [face.centre]]
            # The cone over a face that holds the apex is flat, so it becomes a placeholder.
            holds_apex = ((starts == apex) | (face_apex == apex)).any(axis=1, keepdims=True)
            vertices = [apex, np.where(holds_apex, apex, face_apex), starts, ends]
        cones.append(np.stack(np.broadcast_arrays(*vertices), axis=2))
    return np.concatenate(cones, axis=1)


def _has_distinct_vertices(cones: Cones) -> Bool[np.ndarray, "cells _"]:
    """False for placeholders, and for the flat parts of a wedge that is stored as a hexahedron."""
    pairs = itertools.combinations(np.moveaxis(cones, -1, 0), 2)
    return np.logical_and.reduce([one != other for one, other in pairs])


def _best_shaped(candidates: list[Cones], points: Points) -> Cones:
    """For each cell, the split whose worst simplex is best, and so is not inside out."""
    qualities = [_worst_quality(cones, points) for cones in candidates]
    # Rounding must not pick between equal splits, or a grid's diagonals would be random.
    best = np.round(qualities, 6).argmax(axis=0)
    return np.stack(candidates)[best, np.arange(len(best))]


def _worst_quality(cones: Cones, points: Points) -> Float[np.ndarray, " cells"]:
    """The least volume / radiusᵈ in each cell, negative if it opposes the cell's orientation."""
    proper = _has_distinct_vertices(cones)
    vertices = points[cones[proper]]
    volumes = np.zeros(proper.shape)
    volumes[proper] = np.linalg.det(vertices[:, 1:] - vertices[:, :1])
    radii = norm(vertices - vertices.mean(axis=1, keepdims=True)).max(axis=1)
    scales = np.ones(proper.shape)
    scales[proper] = np.where(radii > 0, radii, 1.0) ** points.shape[1]
    orientation = np.sign(volumes.sum(axis=1, keepdims=True))
    return np.where(proper, orientation * volumes / scales, np.inf).min(axis=1)


def _pieces(kind: CellKind) -> list[_Piece]:
    """The convex pieces of a cell of two or three dimensions."""
    if not kind.midpoints:
        return [_Piece([_Face(face) for face in kind.faces])]
    node_between = {corners: node for node, corners in enumerate(kind.node_corners)}
    core_faces = []
    corners = []
    for face in kind.faces:
        edges = itertools.pairwise(face + face[:1])
        midsides = tuple(node_between[frozenset(edge)] for edge in edges)
        core_faces.append(_Face(midsides, centre=node_between.get(frozenset(face))))
        for k, vertex in enumerate(face):
            corners.append(_Corner(vertex, after=midsides[k], before=midsides[k - 1]))
    # Centres come last among the nodes. The very last, if it is one, is the core's apex.
    has_centre = len(kind.midpoints[-1]) > 2
    core_apex = len(node_between) - 1 if has_centre else None

    pieces = []
    if kind.dimension == 2:
        for corner in corners:
            triangle = _Face((corner.vertex, corner.after, corner.before))
            pieces.append(_Piece([triangle], apex=corner.vertex))
    else:
        for vertex in sorted({corner.vertex for corner in corners}):
            cut = _midsides_around(vertex, corners)
            core_faces.append(_Face(cut))
            pieces.append(_Piece([_Face(cut[::-1])], apex=vertex))
    return [*pieces, _Piece(core_faces, apex=core_apex)]


def _midsides_around(vertex: int, corners: list[_Corner]) -> tuple[int, ...]:
    """The polygon that cuts a vertex off a solid cell, anticlockwise when seen from the vertex."""
    following = {corner.after: corner.before for corner in corners if corner.vertex == vertex}
    polygon = [min(following)]
    while len(polygon) < len(following):
        polygon.append(following[polygon[-1]])
    return tuple(polygon)
