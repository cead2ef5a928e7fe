"""Isoparametric cells: Lagrange points are displaced so that edges follow the mesh's arcs.

The arc from vertex i to vertex j displaces the point with barycentric coordinates λ by
λᵢλⱼ·q((1 + λⱼ − λᵢ)/2), where t(1 − t)·q(t) is the arc's offset from its chord. This blend is
smooth in the whole cell, so the elements keep their order of accuracy.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._geometry.matrices import determinants, inverses
from ..._geometry.mesh.mesh import Mesh
from ..._geometry.vectors import norm
from ..._runtime.tracing import namespace
from ..._runtime.types import Points, Rows, Values
from .lagrange import is_corner, lagrange_points, shape_functions, simplex_dimension

# A curved cell keeps at least this fraction of its straight volume everywhere.
THINNEST = 0.05
# The arcs of a cell that does not are flattened by this factor, until it does.
_FLATTENING = 0.7


class _Blends(NamedTuple):
    """Pairs of a Lagrange point and an arc that displaces it."""

    point: Rows
    arc: Rows


def local_coordinates(
    vertices: Values, displacements: Values, connectivity: Int[Values, "*cells shapes"], degree: int
) -> Float[Values, "*cells shapes dimension"]:
    """Each cell's Lagrange points less its first vertex, which is exact far from the origin."""
    xp = namespace(vertices, connectivity)
    dimension = simplex_dimension(degree, connectivity.shape[-1])
    corners = xp.asarray(vertices)[connectivity[..., is_corner(degree, dimension)]]
    edges = corners[..., 1:, :] - corners[..., :1, :]
    return lagrange_points(degree, dimension) @ edges + xp.asarray(displacements)[connectivity]


def arc_offsets(chords: Points, sagittas: Points, t: Float[np.ndarray, " arcs"]) -> Points:
    """q(t): a circular arc's offset from its chord at the fraction t of the way, over t(1 − t)."""
    half_angle = 2 * np.arctan2(2 * norm(sagittas), norm(chords)) / np.pi  # In units of π.
    stretch = np.sinc((2 * t - 1) * half_angle) / np.sinc(half_angle) - 1
    along = (2 * t - 1) / 2 * stretch / (t * (1 - t))
    across = 4 * np.sinc(t * half_angle) * np.sinc((1 - t) * half_angle)
    across = across / np.sinc(half_angle / 2) ** 2
    return along[:, None] * chords + across[:, None] * sagittas


def _blends(
    parents: Int[np.ndarray, "lagrange degree"], arcs: Int[np.ndarray, "arcs 2"], vertex_count: int
) -> _Blends:
    """One pair for each two parents of a point that are an arc's ends: degree²·λᵢλⱼ in all."""
    keys = arcs @ [vertex_count, 1]
    order = np.argsort(keys)
    candidates = np.flatnonzero(np.isin(parents, arcs).sum(axis=1) > 1)
    points = []
    found = []
    for pair in itertools.combinations(range(parents.shape[1]), 2):
        wanted = parents[candidates][:, pair] @ [vertex_count, 1]
        arc = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
        is_arc = keys[arc] == wanted
        points.append(candidates[is_arc])
        found.append(arc[is_arc])
    return _Blends(point=np.concatenate(points), arc=np.concatenate(found))


def arc_displacements(
    mesh: Mesh,
    parents: Int[np.ndarray, "lagrange degree"],
    connectivity: Int[np.ndarray, "cells shapes"],
) -> Float[np.ndarray, "lagrange dimension"]:
    """How far each Lagrange point moves from the mean of its parent vertices."""
    vertices = mesh.points
    degree = parents.shape[1]
    dimension = mesh.cells.shape[1] - 1
    arcs = np.sort(mesh.arcs, axis=1)
    undisplaced = np.zeros((len(parents), vertices.shape[1]))
    if not len(arcs):
        return undisplaced

    point, arc = _blends(parents, arcs, len(vertices))
    start_coordinate = np.mean(parents[point] == arcs[arc, :1], axis=1)
    end_coordinate = np.mean(parents[point] == arcs[arc, 1:], axis=1)
    t = (1 + end_coordinate - start_coordinate) / 2
    chords = vertices[arcs[:, 1]] - vertices[arcs[:, 0]]
    sagittas = mesh.middles - vertices[arcs[:, 0]] - chords / 2
    offsets = arc_offsets(chords[arc], sagittas[arc], t) / degree**2

    cells = connectivity[np.isin(connectivity, point).any(axis=1)]
    gradients = shape_functions(lagrange_points(2 * degree, dimension), degree).gradients
    straight = local_coordinates(vertices, undisplaced, cells, degree)
    # On a surface, a cell's volume is that of its shadow on the straight one.
    to_reference = inverses(gradients[0] @ straight)
    kept_fraction = np.ones(len(arcs))
    while True:
        displacements = np.zeros_like(undisplaced)
        np.add.at(displacements, point, kept_fraction[arc, None] * offsets)
        curved = local_coordinates(vertices, displacements, cells, degree)
        ratios = determinants(gradients @ (curved @ to_reference)[:, None])
        too_thin = (ratios < THINNEST).any(axis=1)
        if not too_thin.any():
            return displacements
        kept_fraction[arc[np.isin(point, cells[too_thin])]] *= _FLATTENING
