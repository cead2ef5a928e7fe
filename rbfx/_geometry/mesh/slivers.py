"""Keep cells from being so thin that they turn inside out when their edges are bent."""

import itertools

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.types import Lengths, Points, Rows
from ..domains.patches import dot, norm
from .delaunay import edge_keys, edges_of, find_edges
from .mesh import Background

_POOR = 0.06  # A volume times 6, over the cube of the edges' RMS length. At best it is 0.71.


def _sagittas(mesh: Background, ends: np.ndarray) -> np.ndarray:
    """How far the middle of each edge is from that of its chord."""
    sagittas = np.vstack([mesh.middles - mesh.points[mesh.arcs].mean(axis=1), 0 * mesh.points[:1]])
    return sagittas[find_edges(mesh.arcs, ends)]


def least_jacobians(mesh: Background, cells: np.ndarray) -> tuple[Lengths, Lengths]:
    """Each cell's determinant, and the share of it that is left at the worst corner once bent."""
    corners = mesh.points[cells]
    straight, shares = np.linalg.det(corners[:, 1:] - corners[:, :1]), np.ones(len(cells))
    rows = np.flatnonzero((np.isin(cells, mesh.arcs).sum(axis=1) > 1) & (straight != 0))
    for turn in range(cells.shape[1]):
        ends = np.roll(cells[rows], turn, axis=1)
        ends = np.stack(np.broadcast_arrays(ends[:, :1], ends[:, 1:]), axis=2)
        spokes = np.diff(mesh.points[ends], axis=2)[:, :, 0]
        bent = np.linalg.det(spokes + 4 * _sagittas(mesh, ends))
        sign = (-1) ** (turn * (cells.shape[1] - 1))
        shares[rows] = np.minimum(shares[rows], sign * bent / straight[rows])
    return straight, shares


def _qualities(mesh: Background, cells: Int[np.ndarray, "... 4"]) -> Float[np.ndarray, "2 ..."]:
    """The orientation of each tetrahedron, and how far from flat it is once bent."""
    flat = cells.reshape(-1, 4)
    straight, shares = least_jacobians(mesh, flat)
    edges = (
        mesh.points[flat[:, i]] - mesh.points[flat[:, j]]
        for i, j in itertools.combinations(range(4), 2)
    )
    sizes = np.abs(straight) / (sum(dot(edge, edge) for edge in edges) / 6) ** 1.5
    # A fold counts for more than the size of the cell that has it, but a flat cell is worst of all.
    qualities = np.where(sizes < 1e-9, -np.inf, np.where(shares > 0, sizes * shares, shares))
    return np.stack([np.sign(straight), qualities]).reshape(2, *cells.shape[:-1])


def _rings(pairs: Int[np.ndarray, "rings size 2"]) -> Int[np.ndarray, "rings size"]:
    """The vertices of closed loops of edges, in order."""
    ring = [pairs[:, 0, 0], pairs[:, 0, 1]]
    while len(ring) < pairs.shape[1]:
        beside = (pairs == ring[-1][:, None, None])[..., ::-1]
        ring.append((pairs * beside).sum(axis=(1, 2)) - ring[-2])
    return np.stack(ring, axis=1)


def _best_fans(mesh: Background, ends: np.ndarray, ring: np.ndarray) -> tuple[np.ndarray, Lengths]:
    """The best cells that fill the space around each edge without it, and their least quality."""
    size = ring.shape[1]
    fans = (np.arange(size)[:, None, None] + [[0, k, k + 1] for k in range(1, size - 1)]) % size
    triangles = ring[:, fans[: 1 if size == 3 else 2 if size == 4 else size]]
    tips = [np.broadcast_to(end[:, None, None, None], (*triangles.shape[:3], 1)) for end in ends.T]
    cells = np.concatenate([np.concatenate([triangles, tip], axis=3) for tip in tips], axis=2)
    signs, qualities = _qualities(mesh, cells)
    turned = signs * np.repeat([1, -1], size - 2)
    least = np.where(np.ptp(turned, axis=2) == 0, qualities.min(axis=2), -np.inf)
    return cells[np.arange(len(ends)), least.argmax(axis=1)], least.max(axis=1)


def without_slivers(
    mesh: Background, materials: Rows, fixed: np.ndarray
) -> tuple[np.ndarray, Rows]:
    """Cells and their materials, with edges of poor tetrahedra removed where that improves them.

    Args:
        fixed: The edges on walls and interfaces, which stay.
    """
    cells, qualities = mesh.cells, _qualities(mesh, mesh.cells)[1]
    for _ in range(6):
        poor = cells[qualities < _POOR]
        loose = np.setdiff1d(edge_keys(edges_of(poor)), edge_keys(fixed))
        near = np.flatnonzero(np.isin(cells, poor).sum(axis=1) > 1)
        edges = edges_of(cells[near])
        row, slot = np.nonzero(np.isin(edge_keys(edges), loose))
        order = np.argsort(edge_keys(edges[row, slot]), kind="stable")
        row, slot = row[order], slot[order]
        _, first, sizes = np.unique(
            edge_keys(edges[row, slot]), return_index=True, return_counts=True
        )
        free, added = np.ones(len(cells), bool), []
        for size in range(3, 8):
            around = first[sizes == size, None] + np.arange(size)
            old, ends = near[row[around]], edges[row, slot][around[:, 0]]
            new, least = _best_fans(mesh, ends, _rings(edges[row[around], 5 - slot[around]]))
            better = np.flatnonzero((least > qualities[old].min(axis=1)) & free[old].all(axis=1))
            # Where edges share a cell, the best one goes.
            better = better[np.argsort(-least[better], kind="stable")]
            rank = np.full(len(cells), len(better))
            np.minimum.at(rank, old[better], np.arange(len(better))[:, None])
            better = better[rank[old[better]].min(axis=1) == np.arange(len(better))]
            free[old[better]] = False
            added.append(
                (new[better].reshape(-1, 4), materials[old[better, 0]].repeat(new.shape[1]))
            )
        if free.all():
            break
        new, kinds = map(np.concatenate, zip(*added, strict=True))
        cells, materials = np.vstack([cells[free], new]), np.r_[materials[free], kinds]
        qualities = np.r_[qualities[free], _qualities(mesh, new)[1]]
    return cells, materials


def with_bent_layers(mesh: Background, walls: np.ndarray) -> Background:
    """Bend each edge that slants through a thin curved layer like the arc beside it.

    Args:
        walls: The facets on walls and interfaces. An edge of theirs bends only within its facet.
    """
    cells = mesh.cells[np.isin(mesh.cells, mesh.arcs).all(axis=1)]
    found = [np.zeros((0, 3), np.int64)]
    for simplices, barred in ((walls, walls[:0]), (cells, walls)):
        if simplices.shape[1] > 2:
            triples = simplices[
                :, list(itertools.permutations(range(simplices.shape[1]), 3))
            ].reshape(-1, 3)
            found.append(triples[find_edges(edges_of(barred).reshape(-1, 2), triples[:, :2]) < 0])
    a, b, twin = (triples := np.concatenate(found)).T
    thin = norm(mesh.points[b] - mesh.points[twin]) < 0.2 * norm(mesh.points[b] - mesh.points[a])
    arcs = [find_edges(mesh.arcs, np.c_[a, end]) >= 0 for end in (b, twin)]
    triples = triples[thin & ~arcs[0] & arcs[1] & np.isin(b, mesh.arcs)]
    triples = triples[np.unique(edge_keys(triples[:, :2]), return_index=True)[1]]
    middles: Points = mesh.points[triples[:, :2]].mean(axis=1) + _sagittas(mesh, triples[:, ::2])
    return mesh._replace(
        arcs=np.vstack([mesh.arcs, triples[:, :2]]), middles=np.vstack([mesh.middles, middles])
    )
