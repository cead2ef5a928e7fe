"""`read_mesh`: from the cells and groups of a mesh file to `Nodes`."""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._geometry.domains.parameters import as_length
from .._geometry.mesh.joints import coincident_labels, join_parts, uncertainties
from .._geometry.names import check_name
from .._geometry.nodes.from_mesh import NamingRule, mesh_nodes
from .._geometry.nodes.nodes import Nodes
from .._geometry.simplices import Simplices, row_labels
from .._runtime.checks import as_points
from .._runtime.types import Points, Rows
from .cell_kinds import CELL_KINDS, CellBlock, in_vtk_order
from .cut_files import check_whole
from .mesh_formats import REMESH, MeshFile, read_mesh_file, step
from .named_facets import quadratic_sides, sides_in_node_sets
from .splitting import split_cells


class _GroupedSimplices(NamedTuple):
    """Distinct simplices, and the rows of those in each named group."""

    simplices: Int[np.ndarray, "simplices corners"]
    groups: dict[str, Rows]


def read_mesh(
    path: str | os.PathLike[str],
    name: str | NamingRule | None = None,
    *,
    spacing: float | int | None = None,
    scale: float | int = 1.0,
) -> Nodes:
    """The nodes and cells of a mesh from Gmsh, Abaqus, Nastran, Exodus, MED, VTK and others.

    Each group, side set or node set on the surface becomes a boundary with outward normals, and
    each group of cells or material number a region, named by its number if it has no name. The rest
    of the surface is one more boundary, `"boundary"`. A constant coordinate and unused points are
    dropped, all cells are split into simplices, and quadratic cells keep their mid-side nodes.
    Parts that touch are joined, unless a group names the faces that touch: those are a crack.

    Args:
        path: The file. Its suffix gives the format. A STEP part is meshed, with the extra `cad`:
            its named faces are boundaries, and its solids are regions.
        name: For the facets of the surface that the file does not name: a function of a facet's
            centre and outward normal that returns its name, or `None` for `"boundary"`; or one name
            for them all.
        spacing: For a STEP part, the longest edge, after the `scale`. Small features get less.
        scale: A factor on all lengths. A STEP part is in millimetres, and 1e-3 gives metres.

    Raises:
        ValueError: If the file is missing, damaged or cut short, if its cells do not fill a region,
            or if parts touch where their nodes do not match.
        ImportError: If its format needs a package that is not installed.

    Examples:
        >>> rbfx.write_vtk("square.vtu", rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), 4), {})
        >>> nodes = rbfx.read_mesh("square.vtu")
        >>> nodes.points.shape, len(nodes.boundaries["boundary"].indices)
        ((16, 2), 12)
        >>> nodes = rbfx.read_mesh("square.vtu", name=lambda x, n: "lid" if n[1] > 0.9 else None)
        >>> list(nodes.boundaries)
        ['lid', 'boundary']
    """
    rule = name if name is None or callable(name) else _always(check_name(name))
    factor = float(as_length(scale, "scale", "mesh").value)
    reader = None
    if spacing is not None:
        if Path(path).suffix.lower() not in step.ENDINGS:
            raise ValueError(f"{path} is meshed already. Leave out `spacing`.")
        longest = float(as_length(spacing, "spacing", "mesh").value) / factor
        reader = functools.partial(step.read_step, spacing=longest)
    file = read_mesh_file(Path(path), reader)
    file = file._replace(points=factor * file.points)
    cell_blocks, facet_blocks = _cells_and_facets(file, path)
    dimension = cell_blocks[0].dimension

    used = np.unique(np.concatenate([block.cells.ravel() for block in cell_blocks]))
    new_rows = np.full(len(file.points), -1)
    new_rows[used] = np.arange(len(used))
    points = _without_constant_axes(as_points(file.points[used], f"the points of {path}"))
    if points.shape[1] != dimension:
        raise ValueError(
            f"{path} has {cell_blocks[0].kind} cells whose points vary along {points.shape[1]} "
            "axes, so they do not fill a region. Mesh the inside too, and in Gmsh put it in a "
            "physical group, or it is not saved. Rotate a flat mesh into the xy-plane."
        )

    cells = _as_simplices(cell_blocks, new_rows, points)
    check_whole(file, cells.simplices, path)

    radii = uncertainties(points, cells.simplices)
    place = coincident_labels(points, radii)
    # How a face is split depends on the order of its nodes, so copies of a node must sort alike.
    order = np.argsort(place, kind="stable")
    ranks = np.append(np.argsort(order), -1)[new_rows]
    if place.max() + 1 < len(points):
        cells = _as_simplices(cell_blocks, ranks, points[order])
        cells = cells._replace(simplices=order[cells.simplices])

    facet_blocks += quadratic_sides(cell_blocks, facet_blocks)
    boundaries = _facet_groups(facet_blocks, ranks, order, points)
    joined = join_parts(points, cells.simplices, boundaries, radii, place)
    # Node sets come after the joining, so they make no cracks: solvers use them to tie parts.
    node_sets = {key: nodes for key, nodes in file.node_sets.items() if key not in boundaries}
    sides = sides_in_node_sets(cell_blocks, node_sets)
    boundaries |= _facet_groups(sides, ranks, order, points)

    kept, merged_rows = np.unique(joined.representatives, return_inverse=True)
    return mesh_nodes(
        points[kept],
        cells=merged_rows[np.vstack([cells.simplices, joined.fillers])],
        groups={key: merged_rows[facets] for key, facets in boundaries.items()},
        regions=cells.groups,
        entity_dimensions=_entity_dimensions(file, cell_blocks)[used[kept]],
        naming_rule=rule,
    )


def _always(name: str) -> NamingRule:
    return lambda centre, normal: name


def _cells_and_facets(
    file: MeshFile, path: str | os.PathLike[str]
) -> tuple[list[CellBlock], list[CellBlock]]:
    """The blocks of the highest dimension, and those of one less."""
    blocks = [block for block in file.blocks if len(block.cells)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 0:
        raise ValueError(f"{path} holds no cells, or is cut short before them. {REMESH}")
    blocks = [block for block in blocks if block.dimension >= dimension - 1]
    if any(block.cells.min() < 0 or block.cells.max() >= len(file.points) for block in blocks):
        raise ValueError(f"{path} is damaged: its cells use points that it lacks. Export it again.")
    # Points that are not finite are reported later, and only if cells use them.
    finite_points = np.nan_to_num(file.points, posinf=0.0, neginf=0.0)
    blocks = [in_vtk_order(block, finite_points) for block in blocks]
    cell_blocks = [block for block in blocks if block.dimension == dimension]
    return cell_blocks, [block for block in blocks if block.dimension < dimension]


def _entity_dimensions(file: MeshFile, cell_blocks: list[CellBlock]) -> Rows:
    """Those that the file gives. A quadratic cell's sides are smooth by definition."""
    dimensions = np.zeros(len(file.points), np.int64)
    if file.entity_dimensions is not None:
        dimensions[:] = file.entity_dimensions
    for block in cell_blocks:
        midpoints = block.cells[:, CELL_KINDS[block.kind].corner_count :]
        dimensions[midpoints[dimensions[midpoints] == 0]] = block.dimension - 1
    return dimensions


def _facet_groups(
    blocks: list[CellBlock], ranks: Rows, order: Rows, points: Points
) -> dict[str, Simplices]:
    """The simplices in each group. The file's point k is `points[order[ranks[k]]]`, if used."""
    if not blocks:
        return {}
    facets = _as_simplices(blocks, ranks, points[order])
    simplices = np.append(order, -1)[facets.simplices]
    is_used = simplices.min(axis=1) >= 0
    return {name: simplices[rows[is_used[rows]]] for name, rows in facets.groups.items()}


def _without_constant_axes(points: Points) -> Float[np.ndarray, "_ varying"]:
    """Files give three coordinates even to a mesh of a line or a plane."""
    extent = np.ptp(points, axis=0)
    return points[:, extent > 1e-9 * extent.max()]


def _as_simplices(blocks: list[CellBlock], new_rows: Rows, points: Points) -> _GroupedSimplices:
    """Split blocks of one dimension. The file's point k is `points[new_rows[k]]`."""
    parts = []
    members: dict[str, list[Rows]] = {}
    offset = 0
    for block in blocks:
        split = split_cells(block.kind, new_rows[block.cells], points)
        for name, cells in block.groups.items():
            rows = np.flatnonzero(np.isin(split.parents, cells))
            members.setdefault(name, []).append(offset + rows)
        parts.append(split.simplices)
        offset += len(split.simplices)
    simplices = np.concatenate(parts)

    # Gmsh 2 lists a cell once for each physical group that it is in. The first copy stays.
    _, first, labels = np.unique(row_labels(simplices), return_index=True, return_inverse=True)
    kept = np.sort(first)
    row_among_kept = np.searchsorted(kept, first)[labels]
    groups = {}
    for name, listed in members.items():
        rows = np.unique(row_among_kept[np.concatenate(listed)])
        if len(rows):
            groups[name] = rows
    return _GroupedSimplices(simplices[kept], groups)
