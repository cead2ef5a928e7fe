"""Spatial searches among things of very different sizes, without Python loops over the things."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from .._runtime.types import Lengths, Points, Rows


def build_tree(points: Points, leafsize: int = 10) -> KDTree:
    """A tree that is quick to build."""
    return KDTree(points, leafsize, balanced_tree=False, compact_nodes=False)


def expand(starts: Rows, stops: Rows) -> tuple[Rows, Rows]:
    """Every (i, j) with starts[i] <= j < stops[i]."""
    counts = np.maximum(stops - starts, 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (starts - np.cumsum(counts) + counts)[owners]


def batches(costs: np.ndarray, limit: int = 1 << 20) -> list[Rows]:
    """Consecutive rows in groups that each cost about `limit` at most."""
    group = np.cumsum(costs) // limit
    return np.split(np.arange(len(costs)), np.flatnonzero(np.diff(group)) + 1)


def size_classes(sizes: Lengths) -> Iterator[tuple[Rows, float]]:
    """The rows whose sizes agree within a factor of two, with the largest size among them."""
    classes = np.frexp(sizes / (sizes.max(initial=0.0) * 1.001 or 1.0))[1]
    for value in np.unique(classes):
        rows = np.flatnonzero(classes == value)
        yield rows, float(sizes[rows].max())


class Balls:
    """Balls of any mixture of radii, indexed to find those that touch other balls."""

    def __init__(self, centres: Points, radii: Lengths) -> None:
        self.radii = radii
        self.classes = [(rows, top, build_tree(centres[rows])) for rows, top in size_classes(radii)]

    def touching(self, centres: Points, radii: Lengths) -> tuple[Rows, Rows]:
        """Every (i, j) for which given ball i touches ball j, ordered by i."""
        found = [np.zeros((2, 0), np.int64)]
        for rows, reach in size_classes(radii):
            tree = build_tree(centres[rows])
            for others, top, other_tree in self.classes:
                pairs = tree.sparse_distance_matrix(other_tree, reach + top, output_type="ndarray")
                i, j = rows[pairs["i"]], others[pairs["j"]]
                found.append(np.stack([i, j])[:, pairs["v"] <= radii[i] + self.radii[j]])
        i, j = np.concatenate(found, axis=1)
        order = np.argsort(i, kind="stable")
        return i[order], j[order]


def neighbours_of(
    tree: KDTree, points: Points, count: int, slack: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The distances and rows of each point's `count` nearest neighbours, or of all there are."""
    count = min(count, tree.n)
    distances, rows = tree.query(points, count, eps=slack)
    return np.reshape(distances, (-1, count)), np.reshape(rows, (-1, count))


def nearest_within(tree: KDTree, points: Points, reach: Lengths) -> tuple[Lengths, Rows]:
    """The distance to each point's nearest neighbour and its row; infinity and 0 beyond reach."""
    distances, rows = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
    for part, top in size_classes(reach):
        distances[part], rows[part] = tree.query(points[part], distance_upper_bound=top)
    far = distances > reach
    return np.where(far, np.inf, distances), np.where(far, 0, rows)


def clusters(points: Points, reach: float) -> Rows:
    """A label for each point, shared by those that steps of at most `reach` connect."""
    i, j = build_tree(points).query_pairs(reach, output_type="ndarray").T
    links = coo_array((np.ones(len(i)), (i, j)), shape=(len(points), len(points)))
    return csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def survivors(count: int, first: Rows, second: Rows) -> np.ndarray:
    """Keep as many rows as possible but never both of a pair, preferring the earlier row."""
    early, late = np.minimum(first, second), np.maximum(first, second)
    keep = np.ones(count, bool)
    for chunk in np.array_split(np.argsort(early, kind="stable"), 1 + len(early) // 65536):
        for i, j in zip(early[chunk].tolist(), late[chunk].tolist(), strict=True):
            if i != j and keep[i]:
                keep[j] = False
    return keep
