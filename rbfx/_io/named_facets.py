"""Groups of facets, from the ways in which files name a part of the surface.

A file may list the facets by their corners alone though its cells are quadratic, or list only their
nodes. Either way they are found among the sides of the cells, which have all their nodes.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from .._geometry.simplices import row_labels
from .._runtime.types import Rows
from .cell_kinds import CELL_KINDS, CellBlock, kind_of, shape_of, side_shape


def quadratic_sides(cell_blocks: list[CellBlock], facet_blocks: list[CellBlock]) -> list[CellBlock]:
    """The sides of quadratic cells that have the corners of named facets, in those groups."""
    quadratic = [block for block in cell_blocks if CELL_KINDS[block.kind].midpoints]
    named = [block for block in facet_blocks if block.groups]
    if not quadratic or not named:
        return []
    found = []
    for sides in _sides_on(np.concatenate([block.corners.ravel() for block in named]), quadratic):
        for facets in (block for block in named if shape_of(block.kind) == shape_of(sides.kind)):
            labels = row_labels(np.vstack([sides.corners, facets.corners]))
            side_labels, facet_labels = np.split(labels, [len(sides.cells)])
            groups = {
                name: np.flatnonzero(np.isin(side_labels, facet_labels[rows]))
                for name, rows in facets.groups.items()
            }
            found.append(sides._replace(groups=groups))
    return found


def sides_in_node_sets(
    cell_blocks: list[CellBlock], node_sets: Mapping[str, Rows]
) -> list[CellBlock]:
    """The sides of cells that have all their corners in a node set, in a group of its name.

    A set of the nodes of a body names no surface, and is passed over.
    """
    return [
        sides._replace(groups={name: np.arange(len(sides.cells))})
        for name, nodes in node_sets.items()
        if not _is_body(nodes, cell_blocks)
        for sides in _sides_on(nodes, cell_blocks)
    ]


def _is_body(nodes: Rows, cell_blocks: list[CellBlock]) -> bool:
    """Whether those of the nodes that cells use are just the nodes of some whole cells."""
    used = []
    in_whole_cells = []
    for block in cell_blocks:
        is_listed = np.isin(block.cells, nodes)
        used.append(block.cells[is_listed])
        in_whole_cells.append(block.cells[is_listed.all(axis=1)].ravel())
    return bool(np.isin(np.concatenate(used), np.concatenate(in_whole_cells)).all())


def _sides_on(nodes: Rows, cell_blocks: list[CellBlock]) -> Iterator[CellBlock]:
    """The sides of cells that have all their corners among these nodes."""
    for block in cell_blocks:
        kind = CELL_KINDS[block.kind]
        node_between = {corners: node for node, corners in enumerate(kind.node_corners)}
        is_listed = np.isin(block.corners, nodes)
        for side in kind.sides:
            edges = zip(side, side[1:] + side[:1], strict=True)
            centres = [node_between.get(frozenset(corners)) for corners in [*edges, side]]
            columns = list(dict.fromkeys([*side, *(k for k in centres if k is not None)]))
            cells = block.cells[is_listed[:, side].all(axis=1)][:, columns]
            if len(cells):
                yield CellBlock(kind_of(side_shape(len(side)), len(columns)), cells, groups={})
