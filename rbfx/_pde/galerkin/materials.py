"""The cells cut apart at their interfaces: stencils within one material, and singular corners."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array

from ..._geometry.domains.patches import dot, unit
from ..._geometry.mesh.mesh import Background
from ..._geometry.simplices import outer_facets, row_labels
from ..._runtime.types import Mask, Points, Rows

# A wall that turns by less than this at a vertex counts as smooth.
_KINK = np.radians(15)
# Rings of neighbours grow until they hold this many times a stencil's nodes.
_SURPLUS = 1.2
_BATCH = 2**14


class Pieces(NamedTuple):
    """The cells over *seats*: a vertex has one in each material that it touches.

    Attributes:
        vertex: The vertex of each seat, in rising order.
        cells: The seats of each cell, in rising order.
    """

    vertex: Rows
    cells: Int[np.ndarray, "cells corners"]


def cut_apart(background: Background) -> Pieces:
    """The pieces, where cells that are in the same regions are one material."""
    material = np.zeros(len(background.cells), np.int64)
    for rows in background.regions.values():
        material *= 2
        material[rows] += 1
        material = np.unique(material, return_inverse=True)[1]
    count = material.max() + 1
    keys = np.sort(background.cells, axis=1) * count + material[:, None]
    seats, cells = np.unique(keys, return_inverse=True)
    return Pieces(seats // count, cells.reshape(keys.shape))


def singular_seats(background: Background, pieces: Pieces, held: Mask) -> Mask:
    """Where solutions are not smooth, given the facets that have a Dirichlet condition.

    Where two facets meet at an angle ω, u goes like r^λ, with λ = π/ω if they are of one kind and
    π/2ω if not. In the plane every corner and every change of boundary is marked. Along an edge
    in space that would be costly, so only those with an unbounded gradient are: λ < 1.
    """
    dimension, marked = background.points.shape[1], np.zeros(len(pieces.vertex), bool)
    if dimension == 1:
        return marked
    facets = outer_facets(pieces.cells)[0]
    kinds = 1 + 1.0 * held
    for number, rows in enumerate(background.walls.values() if dimension == 2 else ()):
        kinds[rows] += 2 * (number + 1)
    labels = row_labels(np.concatenate([background.facets, pieces.vertex[facets]]))
    kind = np.bincount(labels[: len(kinds)], kinds, labels.max() + 1)[labels[len(kinds) :]]

    cells = pieces.cells[np.isin(pieces.cells, facets).any(axis=1)]
    corners = background.points[pieces.vertex[cells]]
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    normals = unit(np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1))
    pairs = list(itertools.combinations(range(dimension + 1), 2))
    angles = np.arccos(np.clip([-dot(normals[:, i], normals[:, j]) for i, j in pairs], -1, 1))
    ridges = np.concatenate([np.delete(facets, k, axis=1) for k in range(dimension)])
    labels = row_labels(np.concatenate([ridges, *(np.delete(cells, p, axis=1) for p in pairs)]))
    own, kind = labels[: len(ridges)], np.tile(kind, dimension)
    angle = np.bincount(labels[len(ridges) :], angles.ravel())[own]
    mixed = np.bincount(own, kind)[own] != kind * np.bincount(own)[own]
    if dimension == 2:
        marked[ridges[mixed | (np.abs(angle - np.pi) > _KINK)]] = True
    else:
        marked[ridges[(1 + mixed) * angle > np.pi + _KINK]] = True
    return marked


def ring_stencils(
    pieces: Pieces, positions: Points, nodes: int, size: int, singular: Mask, lining: Mask
) -> tuple[Int[np.ndarray, "seats size"], Bool[np.ndarray, "seats size"], Mask]:
    """Each seat's nearest nodes among those that a few edges lead to, so never across a slit.

    The seats in the `lining` serve only in each other's stencils.

    Returns:
        The stencils; which of their places are filled, since a small piece has too few nodes; and
        the seats that have a singular one among those neighbours.
    """
    count, corners = len(pieces.vertex), pieces.cells.shape[1]
    starts, ends = np.repeat(pieces.cells, corners, axis=1), np.tile(pieces.cells, corners)
    links = csr_array((np.ones(starts.size, bool), (starts.ravel(), ends.ravel())))
    is_node, seats = 1 * (pieces.vertex < nodes), positions[pieces.vertex]
    stencils, filled = np.zeros((count, size), np.int32), np.zeros((count, size), bool)
    rough = np.zeros(count, bool)

    def pick(rows: Rows, reach: csr_array) -> None:
        lengths = np.diff(reach.indptr)
        places = np.arange(max(size, lengths.max()))
        table = reach.indices[reach.indptr[:-1, None] + np.minimum(places, lengths[:, None] - 1)]
        squares = sum((x[table] - x[rows, None]) ** 2 for x in seats.T)
        allowed = (is_node[table] > 0) & (lining[table] <= lining[rows, None])
        squares = np.where((places < lengths[:, None]) & allowed, squares, np.inf)
        order = np.argsort(squares.astype(np.float32), axis=1, kind="stable")[:, :size]
        filled[rows] = np.isfinite(np.take_along_axis(squares, order, axis=1))
        order = np.where(filled[rows], order, order[:, :1])
        stencils[rows] = pieces.vertex[np.take_along_axis(table, order, axis=1)].clip(max=nodes - 1)
        rough[rows] = singular[table].any(axis=1)

    for rows in np.array_split(np.arange(count), 1 + count // _BATCH):
        reach = links[rows]
        while len(rows):
            wider = reach @ links
            done = (wider @ (is_node * ~lining) >= _SURPLUS * size) | (wider.sum(1) == reach.sum(1))
            if done.any():
                pick(rows[done], wider[done])
            rows, reach = rows[~done], wider[~done]
    return stencils, filled, rough
