"""Keep cells from being so thin that they invert when their edges are curved.

A cell whose edges have sagittas s is x(λ) = Σ λᵢ xᵢ + 4 Σ λᵢ λⱼ sᵢⱼ, in barycentric coordinates λ.
So at corner i, the rows of its Jacobian are xⱼ − xᵢ + 4 sᵢⱼ.

A *sliver* is a tetrahedron that is nearly flat though its edges are not short. Delaunay's are prone
to them. Most go by *edge removal*: the n cells around an edge are replaced by the 2 (n − 2) that
join its two ends to a triangulation of the ring of vertices around it.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..creases import sagittas_of
from ..edges import edge_keys, edges_of, find_edges
from ..incidence import first_of_each
from ..simplices import Simplices, jacobians
from ..vectors import dot, norm
from .mesh import Arcs

_POOR = 0.06  # The quality below which a cell is a sliver. A regular tetrahedron has 0.71.


class _Stars(NamedTuple):
    """Edges with equally many cells around them, and the ring of those cells' other vertices."""

    ends: Int[np.ndarray, "edges 2"]
    cells: Int[np.ndarray, "edges size"]
    rings: Int[np.ndarray, "edges size"]


class _Replacements(NamedTuple):
    """For each edge, cells that fill its star without it, and the least of their qualities."""

    cells: Int[np.ndarray, "edges new 4"]
    qualities: Float[np.ndarray, " edges"]


def jacobian_ratios(points: Points, arcs: Arcs, cells: Simplices) -> Lengths:
    """The least det J at the corners of each curved cell, over det J of the straight one."""
    return _jacobian_ratios(points, arcs, cells, np.linalg.det(jacobians(points, cells)))


def _jacobian_ratios(points: Points, arcs: Arcs, cells: Simplices, straight: Lengths) -> Lengths:
    ratios = np.ones(len(cells))
    rows = np.flatnonzero((np.isin(cells, arcs.ends).sum(axis=1) > 1) & (straight != 0))
    sagittas = arcs.sagittas(points)
    dimension = points.shape[1]
    for shift in range(dimension + 1):
        rotated = np.roll(cells[rows], shift, axis=1)
        edges = np.stack(np.broadcast_arrays(rotated[:, :1], rotated[:, 1:]), axis=2)
        curved = jacobians(points, rotated) + 4 * sagittas_of(edges, arcs.ends, sagittas)
        parity = (-1) ** (shift * dimension)
        ratios[rows] = np.minimum(ratios[rows], parity * np.linalg.det(curved) / straight[rows])
    return ratios


def _qualities(points: Points, arcs: Arcs, cells: Simplices) -> tuple[Lengths, Lengths]:
    """The quality of each tetrahedron, and the sign of its volume.

    The quality is 6 V / ℓ³, with ℓ the RMS length of the edges, times the Jacobian ratio. A cell
    that its arcs invert has that negative ratio alone, and a flat cell is worst of all.
    """
    determinants = np.linalg.det(jacobians(points, cells))
    ratios = _jacobian_ratios(points, arcs, cells, determinants)
    squares = np.zeros(len(cells))
    for i, j in itertools.combinations(range(4), 2):
        edges = points[cells[:, i]] - points[cells[:, j]]
        squares += dot(edges, edges)
    straight = np.abs(determinants) / (squares / 6) ** 1.5
    curved = np.where(ratios > 0, straight * ratios, ratios)
    return np.where(straight < 1e-9, -np.inf, curved), np.sign(determinants)


def without_slivers(
    points: Points, arcs: Arcs, cells: Simplices, materials: Rows, subfacets: Simplices
) -> tuple[Simplices, Rows]:
    """Tetrahedra and their materials, with edges of slivers removed where that improves the worst.

    The edges of the `subfacets`, on the boundary and the interfaces, stay.
    """
    fixed_edges = edge_keys(edges_of(subfacets)).ravel()
    qualities, _ = _qualities(points, arcs, cells)
    for _ in range(6):
        kept = np.ones(len(cells), bool)
        new_cells = []
        new_materials = []
        for stars in _stars_of_edges(cells, cells[qualities < _POOR], fixed_edges):
            best = _best_replacements(points, arcs, stars)
            improves = best.qualities > qualities[stars.cells].min(axis=1)
            chosen = _disjoint(stars, best.qualities, improves & kept[stars.cells].all(axis=1))
            kept[stars.cells[chosen]] = False
            new_cells.append(best.cells[chosen].reshape(-1, 4))
            new_materials.append(materials[stars.cells[chosen, 0]].repeat(best.cells.shape[1]))
        if kept.all():
            break
        added = np.concatenate(new_cells)
        added_qualities, _ = _qualities(points, arcs, added)
        cells = np.vstack([cells[kept], added])
        materials = np.append(materials[kept], np.concatenate(new_materials))
        qualities = np.append(qualities[kept], added_qualities)
    return cells, materials


def _stars_of_edges(cells: Simplices, slivers: Simplices, fixed_edges: Rows) -> list[_Stars]:
    """The stars of the slivers' removable edges: those of 3 cells, of 4, and so on up to 7."""
    removable = np.setdiff1d(edge_keys(edges_of(slivers)), fixed_edges)
    near = np.flatnonzero(np.isin(cells, slivers).sum(axis=1) > 1)
    edges = edges_of(cells[near])
    keys = edge_keys(edges)
    row, slot = np.nonzero(np.isin(keys, removable))
    order = np.argsort(keys[row, slot], kind="stable")
    row = row[order]
    slot = slot[order]
    _, first, sizes = np.unique(keys[row, slot], return_index=True, return_counts=True)
    stars = []
    for size in range(3, 8):
        around = first[sizes == size, None] + np.arange(size)
        opposite_edges = edges[row[around], 5 - slot[around]]  # Edge k is opposite edge 5 − k.
        ends = edges[row[around[:, 0]], slot[around[:, 0]]]
        stars.append(_Stars(ends, cells=near[row[around]], rings=_rings(opposite_edges)))
    return stars


def _rings(edges: Int[np.ndarray, "rings size 2"]) -> Int[np.ndarray, "rings size"]:
    """The vertices of closed loops of edges, in order."""
    ring = [edges[:, 0, 0], edges[:, 0, 1]]
    while len(ring) < edges.shape[1]:
        # The last vertex has two neighbours: the one before it, and the next.
        is_neighbour = (edges == ring[-1][:, None, None])[..., ::-1]
        ring.append(np.where(is_neighbour, edges, 0).sum(axis=(1, 2)) - ring[-2])
    return np.stack(ring, axis=1)


def _best_replacements(points: Points, arcs: Arcs, stars: _Stars) -> _Replacements:
    """Try each triangulation of the ring that is a fan from one of its vertices."""
    count, size = stars.rings.shape
    fan = np.array([[0, k, k + 1] for k in range(1, size - 1)])
    distinct_fans = size if size > 4 else size - 2  # A triangle has one, and a square two.
    triangles = stars.rings[:, (np.arange(distinct_fans)[:, None, None] + fan) % size]
    # The cells on the side of the edge's first end, and then those on the side of its second.
    cells = np.empty((count, distinct_fans, 2, len(fan), 4), stars.rings.dtype)
    cells[..., :3] = triangles[:, :, None]
    cells[..., 3] = stars.ends[:, None, :, None]
    cells = cells.reshape(count, distinct_fans, 2 * len(fan), 4)

    qualities, signs = _qualities(points, arcs, cells.reshape(-1, 4))
    # The cells fill the star if every triangle has the two ends on its two sides, in the same way.
    signs = signs.reshape(cells.shape[:3]) * np.repeat([1, -1], len(fan))
    valid = np.ptp(signs, axis=2) == 0
    least = np.where(valid, qualities.reshape(cells.shape[:3]).min(axis=2), -np.inf)
    return _Replacements(cells[np.arange(count), least.argmax(axis=1)], least.max(axis=1))


def _disjoint(stars: _Stars, qualities: Lengths, eligible: Mask) -> Rows:
    """Eligible stars that have no cell in common. Where some do, the best one wins."""
    rows = np.flatnonzero(eligible)
    rows = rows[np.argsort(-qualities[rows], kind="stable")]
    ranks = np.arange(len(rows))
    best_claim = np.full(stars.cells.max(initial=0) + 1, len(rows))
    np.minimum.at(best_claim, stars.cells[rows], ranks[:, None])
    return rows[best_claim[stars.cells[rows]].min(axis=1) == ranks]


def with_thin_layers_curved(
    points: Points, arcs: Arcs, cells: Simplices, subfacets: Simplices
) -> Arcs:
    """More arcs: each edge that slants through a thin curved layer bends like the arc beside it.

    In a triangle (a, b, c) with b very near c and an arc from a to c, the edge from a to b gets the
    same sagitta. An edge of the `subfacets` does so only by a triangle among those, so that it
    stays on its patch.
    """
    triples = _ordered_triples(cells[np.isin(cells, arcs.ends).all(axis=1)])
    triples = triples[find_edges(edges_of(subfacets).reshape(-1, 2), triples[:, :2]) < 0]
    triples = np.vstack([_ordered_triples(subfacets), triples])
    a, b, c = triples.T
    thin = norm(points[b] - points[c]) < 0.2 * norm(points[b] - points[a])
    is_straight = find_edges(arcs.ends, np.column_stack([a, b])) < 0
    beside_arc = find_edges(arcs.ends, np.column_stack([a, c])) >= 0
    triples = triples[thin & is_straight & beside_arc & np.isin(b, arcs.ends)]
    triples = triples[first_of_each(edge_keys(triples[:, :2]))]

    slanting = triples[:, [0, 1]]
    sagittas = sagittas_of(triples[:, [0, 2]], arcs.ends, arcs.sagittas(points))
    return Arcs(
        ends=np.vstack([arcs.ends, slanting]),
        middles=np.vstack([arcs.middles, points[slanting].mean(axis=1) + sagittas]),
    )


def _ordered_triples(simplices: Simplices) -> Int[np.ndarray, "_ 3"]:
    """Every three vertices of each simplex, in every order. An edge has none."""
    orders = np.array(list(itertools.permutations(range(simplices.shape[1]), 3)), np.int64)
    return simplices[:, orders].reshape(-1, 3)
