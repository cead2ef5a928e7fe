"""The mesh: simplices, their boundaries and regions, their curved edges and their creases."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.types import Points, Rows
from ..creases import find_creases
from ..incidence import multiplicities
from ..simplices import Facets, Simplices, all_facets, row_labels


class Mesh(NamedTuple):
    """Cells that fill a domain, meet face to face, and lie in one material each.

    Attributes:
        points: The nodes, and then any vertices that the cells need besides.
        cells: Rows of `points`, in either orientation. None is flat, and they use every point.
        facets: Every facet that belongs to one cell only.
        walls: The rows of `facets` on each boundary of the nodes. They may overlap.
        regions: The rows of `cells` in each named region. They may overlap, or leave some out.
        arcs: The ends of each edge that follows a curved boundary or interface, or bends with a
            thin layer between two.
        middles: Its point halfway along. The edge is the circle through all three.
        creases: The ridges at which the curved boundary has no tangent plane: its corners in the
            plane, and its sharp edges in space. A change of name alone makes no crease.
            The faces of a periodic box count as boundary here.
        interface_creases: The same for the interfaces between regions, with the ridges at which
            an interface branches or ends on the boundary.
    """

    points: Float[np.ndarray, "vertices dimension"]
    cells: Int[np.ndarray, "cells corners"]
    facets: Int[np.ndarray, "facets ends"]
    walls: dict[str, Rows]
    regions: dict[str, Rows]
    arcs: Int[np.ndarray, "arcs 2"]
    middles: Float[np.ndarray, "arcs dimension"]
    creases: Int[np.ndarray, "creases dimension-1"]
    interface_creases: Int[np.ndarray, "interface_creases dimension-1"]


class Arcs(NamedTuple):
    """Curved edges: the ends of each, and its point halfway along."""

    ends: Int[np.ndarray, "arcs 2"]
    middles: Float[np.ndarray, "arcs dimension"]

    def sagittas(self, points: Points) -> Points:
        """The step from the middle of each chord to the middle of its arc."""
        return self.middles - points[self.ends].mean(axis=1)


def make_mesh(
    points: Points,
    cells: Simplices,
    facets: Simplices,
    boundaries: dict[str, Rows],
    regions: dict[str, Rows],
    arcs: Arcs | None = None,
) -> Mesh:
    """The mesh of these parts, with its creases marked. With no `arcs` all edges are straight."""
    if arcs is None:
        arcs = Arcs(ends=np.zeros((0, 2), np.int64), middles=points[:0])
    sagittas = arcs.sagittas(points)
    interfaces = facets[:0]
    if regions:
        interfaces = interface_facets(cells, group_labels(len(cells), regions)).vertices
    return Mesh(
        points=points,
        cells=cells,
        facets=facets,
        walls=boundaries,
        regions=regions,
        arcs=arcs.ends,
        middles=arcs.middles,
        creases=find_creases(points, facets, arcs.ends, sagittas),
        interface_creases=find_creases(points, interfaces, arcs.ends, sagittas),
    )


def group_labels(count: int, groups: dict[str, Rows]) -> Rows:
    """Numbers from 0 that are equal for rows in the same groups: for cells, their materials."""
    labels = np.zeros(count, np.int64)
    for rows in groups.values():
        labels[rows] += labels.max() + 1
        _, labels = np.unique(labels, return_inverse=True)
    return labels


def interface_facets(cells: Simplices, materials: Rows) -> Facets:
    """The facets between two materials, each once, as a facet of the cell in the earlier one."""
    # All vertices of such a facet touch several materials, which leaves few cells to sort.
    some_material = np.zeros(cells.max() + 1, np.int64)
    some_material[cells] = materials[:, None]
    on_interface = np.zeros(len(some_material), bool)
    on_interface[cells[some_material[cells] != materials[:, None]]] = True
    near = on_interface[cells].sum(axis=1) >= cells.shape[1] - 1

    facets = all_facets(cells[near])
    labels = row_labels(facets.vertices)
    own = np.tile(materials[near], cells.shape[1])
    other = np.bincount(labels, own)[labels] - own
    between = (multiplicities(labels) == 2) & (own < other)
    return Facets(facets.vertices[between], facets.opposite[between])
