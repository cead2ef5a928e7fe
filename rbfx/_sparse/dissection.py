"""Nested dissection: cutting a matrix's unknowns in two by their positions, again and again."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._runtime.types import Points, Rows

# The cuts above this depth are the trunk of the tree, and the rest falls into branches.
_TRUNK = 2


class Part(NamedTuple):
    """The unknowns of a cut or a leaf.

    Attributes:
        path: The side of each cut that leads to it.
        has_children: Whether it is a cut, whose two sides come before it.
    """

    rows: Rows
    path: tuple[int, ...]
    has_children: bool = False

    @property
    def branch(self) -> tuple[int, ...]:
        """A key that sorts the branches apart, and the trunk last."""
        return (2,) if self.has_children and len(self.path) < _TRUNK else self.path[:_TRUNK]


def dissect(graph: csr_array, places: Points, leaf: int) -> list[Part]:
    """The parts, branch by branch. One with up to `leaf` unknowns is not cut."""
    side = np.zeros(len(places), np.float32)

    def halves(rows: Rows, upper: np.ndarray) -> tuple[Rows, Rows, Rows]:
        """What touches the upper half from below, what is left there, and that half."""
        side[:] = 0
        side[rows[upper]] = 1
        touching = graph[rows[~upper]] @ side > 0
        return rows[~upper][touching], rows[~upper][~touching], rows[upper]

    def cut(rows: Rows, path: tuple[int, ...]) -> list[Part]:
        x = places[rows, np.ptp(places[rows], axis=0).argmax()] if len(rows) else np.zeros(0)
        if len(rows) <= leaf or not (upper := x > np.median(x)).any():
            return [Part(rows, path)]
        # A first cut shows how wide it is, and so how to share it between the halves.
        wall, lower, higher = halves(rows, upper)
        if (upper := x > np.quantile(x, min(0.9, 0.5 + len(wall) / len(rows) / 2))).any():
            wall, lower, higher = halves(rows, upper)
        if len(wall) > 0.7 * len(rows):
            return [Part(rows, path)]
        along = np.ptp(places[wall], axis=0).argmax() if len(wall) else 0
        own = Part(wall[places[wall, along].argsort(kind="stable")], path, True)
        return [*cut(lower, (*path, 0)), *cut(higher, (*path, 1)), own]

    return sorted(cut(np.arange(len(places)), ()), key=lambda part: part.branch)
