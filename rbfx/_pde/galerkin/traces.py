"""Carrying values from a boundary's nodes to the dofs between them, along the wall."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array, csgraph

from ..._core.polynomials import size_for
from ..._geometry.domains.patches import dot, norm, tangents, unit
from ..._geometry.nodes.nodes import Nodes
from ..._geometry.proximity import build_tree, neighbours_of
from ..._geometry.simplices import row_labels
from ..._runtime.tracing import namespace, take
from ..._runtime.types import Mask, Points, Rows, Values
from .elements import Elements
from .lagrange import lattice, shape_jets
from .regression import regression_weights

# Facets whose normals differ by more than this where they meet are on two sides of a crease.
_CREASE = np.radians(12)
# Beside a crease a fit may have to reach a spacing beyond its nodes, which amplifies this much.
_STRETCH = 50.0


class Trace(NamedTuple):
    """For each facet of a boundary, some nodes, by their place in it, and their weights."""

    places: Int[np.ndarray, "facets size"]
    weights: Float[np.ndarray, "facets shapes size"]

    def carry(self, rows: Rows, values: Float[Values, " members"], bounded: bool = False) -> Values:
        """The values at the dofs of these facets; if `bounded`, within the range of those near."""
        near = namespace(values).asarray(values)[self.places[rows]]
        found = (self.weights[rows] * near[:, None]).sum(axis=2)
        return (
            found.clip(near.min(1, keepdims=True), near.max(1, keepdims=True)) if bounded else found
        )


Traces: TypeAlias = dict[str, Trace]


def _sides(elements: Elements, facet: Rows, wall: Rows) -> tuple[np.ndarray, Points, Rows]:
    """The vertices and mean normal of these facets, and a label for each smooth side of a wall."""
    dofs, dimension = elements.rim.dofs[facet], elements.points.shape[1]
    corners = dofs[:, np.ptp(lattice(elements.degree, dimension), axis=1) == 0][:, 1:]
    normals = unit(elements.rim.normals[facet].mean(axis=1))
    if dimension == 1:
        return corners, normals, np.arange(len(facet))
    slopes = shape_jets((1 - np.eye(dimension)) / (dimension - 1), elements.degree)[:, 1:]
    maps = (slopes @ elements.offsets(dofs)[:, None]).swapaxes(2, 3)
    at_ridge = unit(np.linalg.inv(maps).sum(axis=2)).reshape(-1, dimension)
    ridges = np.stack([np.delete(corners, k, axis=1) for k in range(dimension)], axis=1)
    owner = np.repeat(np.arange(len(facet)), dimension)
    keys = row_labels(ridges.reshape(len(owner), -1)) * (wall.max() + 1) + wall[owner]
    order = np.argsort(keys)
    a, b = order[:-1], order[1:]
    smooth = (keys[a] == keys[b]) & (dot(at_ridge[a], at_ridge[b]) > np.cos(_CREASE))
    links = coo_array((smooth[smooth], (owner[a[smooth]], owner[b[smooth]])), (len(facet),) * 2)
    return corners, normals, csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def _chart(offsets: np.ndarray, normals: Points) -> np.ndarray:
    """Coordinates along a wall: the direction in its tangent plane, times the distance."""
    if normals.shape[1] == 1:
        return offsets
    axes = tangents(normals) if normals.shape[1] == 3 else [normals[:, ::-1] * [1.0, -1.0]]
    return unit(offsets @ np.stack(axes, axis=2)) * norm(offsets)[..., None]


def make_traces(nodes: Nodes, elements: Elements, held: Mask) -> Traces:
    """Each boundary's trace. No fit reaches round a crease."""
    walls = {name: rows for name, rows in elements.background.walls.items() if len(rows)}
    if not walls:
        return {}
    points, (count, dimension) = elements.points, nodes.points.shape
    facet = np.concatenate(list(walls.values()))
    wall = np.repeat(np.arange(len(walls)), [len(rows) for rows in walls.values()])
    corners, normals, side = _sides(elements, facet, wall)
    members = [nodes.boundaries[name].indices for name in walls]
    listed = np.concatenate([number * len(points) + rows for number, rows in enumerate(members)])
    places = np.concatenate([np.arange(len(rows)) for rows in members])

    # The candidates: each node once for each side that it is on.
    keys, first, slot = np.unique(side[:, None] * len(points) + corners, True, True)
    own_side, node, own_wall = keys // len(points), keys % len(points), wall[first // dimension]
    facing = np.zeros((len(keys), dimension))
    np.add.at(facing, slot.reshape(corners.shape), normals[:, None])
    named = own_wall * len(points) + node
    usable = np.isin(named, listed)
    # On a crease, a flux is given along the mean of two normals, and is right for neither side.
    repeated, sides = np.unique(named, return_counts=True)
    clear = usable & (held[facet[first // dimension]] | ~np.isin(named, repeated[sides > 1]))
    usable = clear | (usable & (np.bincount(own_side, clear) == 0)[own_side])
    own_side, own_wall, node, facing = take((own_side, own_wall, node, facing), usable)
    place = places[np.argsort(listed)][np.searchsorted(np.sort(listed), named[usable])]

    centres, degree = points[corners].mean(axis=1), elements.degree + 2
    # Along a curve the fit can pass through its nodes. On a face it needs some to spare.
    size = size_for(degree, 2) if dimension == 3 else 2 * (degree // 2 + 1)
    apart = 4 * np.ptp(points[:count], axis=0).max()  # Two more axes part the sides and the walls.

    def parted(x: Points, side: Rows, wall: Rows) -> np.ndarray:
        return np.column_stack([x, apart * side, apart * len(facet) * wall])

    tree = build_tree(parted(points[node], own_side, own_wall))
    near = neighbours_of(tree, parted(centres, side, wall), size)[1]
    filled = (own_side[near] == side[:, None]) & (dot(facing[near], normals[:, None]) > 0)
    filled[:, 0] = True
    near = np.where(filled, near, near[:, :1])
    dofs = elements.rim.dofs[facet][:, elements.on_facet]
    charts = (_chart(points[x] - centres[:, None], normals) for x in (node[near], dofs))
    weights = regression_weights(next(charts), filled, next(charts), degree, _STRETCH)
    exact = (dofs[:, :, None] == node[near][:, None]) & filled[:, None]
    weights = np.where(exact.any(axis=2, keepdims=True), exact, weights)
    rows = np.split(np.arange(len(facet)), np.flatnonzero(np.diff(wall)) + 1)
    return {name: Trace(place[near[r]], weights[r]) for name, r in zip(walls, rows, strict=True)}
