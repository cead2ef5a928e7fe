"""Nested dissection by coordinate bisection.

A *separator* is a set of unknowns without which the others fall into two uncoupled halves. If the
halves are eliminated first and the separator last, neither half fills in the other. Each half is
cut in the same way, which gives a tree with separators inside and small sets at the leaves.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from .._runtime.types import Lengths, Mask, Points, Rows
from .csr import shape_of

TreePath: TypeAlias = tuple[int, ...]
"""The way from the root of the tree: 0 for the lower half of each cut, and 1 for the upper."""

# The separators above this depth are the *trunk*. The subtrees under it, the *branches*, are
# coupled only through the trunk, so threads can substitute in them at the same time.
_TRUNK_DEPTH = 2
_TRUNK: TreePath = (2,)  # It sorts after every path.
# A smaller separator is eliminated in less time than it takes to narrow.
_WORTH_NARROWING = 128


class Part(NamedTuple):
    """A node of the tree: a separator, whose two halves are its children, or a leaf."""

    unknowns: Rows
    path: TreePath
    is_separator: bool = False

    @property
    def children(self) -> list[TreePath]:
        return [(*self.path, 0), (*self.path, 1)] if self.is_separator else []

    @property
    def branch(self) -> TreePath:
        """A key that is the same throughout a branch, and sorts the trunk last."""
        if self.is_separator and len(self.path) < _TRUNK_DEPTH:
            return _TRUNK
        return self.path[:_TRUNK_DEPTH]


class _Cut(NamedTuple):
    lower: Rows
    separator: Rows
    upper: Rows


def _along_longest_axis(points: Points) -> Lengths:
    """The coordinate in which the points are spread the most."""
    if len(points) == 0:
        return np.zeros(0)
    return points[:, np.ptp(points, axis=0).argmax()]


def _cut_below(graph: csr_array, unknowns: Rows, is_upper: Mask) -> _Cut:
    """The cut with this upper half. Its separator is whatever else is coupled to that half."""
    upper = unknowns[is_upper]
    rest = unknowns[~is_upper]
    indicator = np.zeros(shape_of(graph).rows, np.float32)
    indicator[upper] = 1
    touches_upper = graph[rest] @ indicator > 0
    return _Cut(lower=rest[~touches_upper], separator=rest[touches_upper], upper=upper)


def _narrowed(graph: csr_array, cut: _Cut) -> _Cut:
    """The cut with the fewest unknowns that cover the couplings of its separator to the upper half.

    By König's theorem they are a minimum cut of the network

        source → separator → upper half → sink,

    where each unknown passes a flow of 1. Dinic's method finds it in O(edges · √unknowns). SciPy's
    bipartite matching has no such bound, and stalls for seconds on the cuts of some flows.
    """
    couplings = csr_array(graph[cut.separator][:, cut.upper])
    separator = np.arange(len(cut.separator))
    upper = len(separator) + np.arange(len(cut.upper))
    source = len(separator) + len(upper)
    sink = source + 1
    # The edges that leave the separator, the upper half, the source and the sink.
    heads = np.concatenate([upper[couplings.indices], np.full_like(upper, sink), separator])
    counts = np.concatenate([np.diff(couplings.indptr), np.ones_like(upper), [len(separator), 0]])
    starts = np.append(0, np.cumsum(counts))
    edges = np.ones(len(heads), np.int32), heads.astype(np.int32), starts.astype(np.int32)
    capacities = csr_array(edges, shape=(sink + 1, sink + 1))
    capacities.sort_indices()
    has_room = capacities > maximum_flow(capacities, source, sink, method="dinic").flow
    is_reached = np.zeros(sink + 1, bool)
    is_reached[breadth_first_order(has_room, source, return_predecessors=False)] = True
    stays = ~is_reached[separator]
    joins = is_reached[upper]
    return _Cut(
        lower=np.append(cut.lower, cut.separator[~stays]),
        separator=np.append(cut.separator[stays], cut.upper[joins]),
        upper=cut.upper[~joins],
    )


def _bisect(graph: csr_array, points: Points, unknowns: Rows) -> _Cut | None:
    """A cut into nearly equal halves across the longest axis, if a useful one exists."""
    coordinate = _along_longest_axis(points[unknowns])
    is_upper = coordinate > np.median(coordinate)
    if not is_upper.any():
        return None
    cut = _cut_below(graph, unknowns, is_upper)
    # That separator came out of the lower half alone. Moving it up by half its size evens them.
    fraction_below = min(0.9, 0.5 + len(cut.separator) / len(unknowns) / 2)
    is_upper = coordinate > np.quantile(coordinate, fraction_below)
    if is_upper.any():
        cut = _cut_below(graph, unknowns, is_upper)
    if len(cut.separator) > _WORTH_NARROWING:
        cut = _narrowed(graph, cut)
    return None if len(cut.separator) > 0.7 * len(unknowns) else cut


def dissect(graph: csr_array, points: Points, leaf_size: int) -> list[Part]:
    """The parts in the order of elimination: branch by branch, and children before their parent.

    Args:
        graph: A symmetric matrix, with a positive entry wherever two unknowns are coupled.
        points: The position of each unknown.
        leaf_size: A set of up to this many unknowns is not cut.
    """

    def subtree(unknowns: Rows, path: TreePath) -> list[Part]:
        cut = _bisect(graph, points, unknowns) if len(unknowns) > leaf_size else None
        if cut is None:
            return [Part(unknowns, path)]
        # In this order, a descendant is coupled to a few runs of the separator, which are quicker
        # to add to than scattered entries.
        order = _along_longest_axis(points[cut.separator]).argsort(kind="stable")
        separator = Part(cut.separator[order], path, is_separator=True)
        return [*subtree(cut.lower, (*path, 0)), *subtree(cut.upper, (*path, 1)), separator]

    return sorted(subtree(np.arange(len(points)), ()), key=lambda part: part.branch)
