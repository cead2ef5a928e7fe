"""`surface_nodes`: from a domain, a file or some points to nodes on a surface."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._geometry.domains.domain import AbstractDomain
from .._geometry.nodes.found import find_mesh
from .._geometry.nodes.nodes import Boundary, Nodes, as_indices
from .._geometry.nodes.scatter import scatter_nodes
from .._geometry.simplices import Simplices
from .._geometry.surface.nodes import (
    Sheet,
    SurfaceNodes,
    boundary_of,
    default_spacing,
    make_surface_nodes,
)
from .._runtime.checks import Data, as_points, optional_import
from .._runtime.types import Points
from .cell_kinds import CellBlock
from .mesh import read_mesh
from .mesh_formats import ENDINGS, MeshFile, read_mesh_file
from .stl import load_solids, read_surface

_MODELS = (".ply", ".off", ".glb", ".gltf", ".xyz")


def _of_solid(nodes: Nodes) -> Sheet:
    mesh, failure = find_mesh(nodes)
    if mesh is None:
        raise ValueError(f"The solid has no cells from which to take its surface. {failure}")
    return boundary_of(mesh)


def _of_blocks(file: MeshFile) -> Sheet:
    """A quadrilateral is two triangles, and a quadratic cell gives its corners."""
    cells = []
    regions = {}
    rims = {}
    for block in file.blocks:
        for name, rows in block.groups.items() if block.dimension == 1 else ():
            rims[name] = np.vstack([*rims.get(name, []), block.corners[rows]])
        for corner in range(2, block.corners.shape[1]) if block.dimension == 2 else ():
            for name, rows in block.groups.items():
                regions.setdefault(name, []).append(sum(map(len, cells)) + rows)
            cells.append(block.corners[:, [0, corner - 1, corner]])
    return Sheet(
        points=np.pad(file.points, ((0, 0), (0, 3 - file.points.shape[1]))),
        cells=np.vstack(cells) if cells else None,
        regions={name: np.concatenate(rows) for name, rows in regions.items()},
        rims=rims,
    )


def _of_model(path: Path) -> MeshFile:
    trimesh = optional_import("trimesh", "mesh")
    model = trimesh.load(path, process=False)
    model = model.to_geometry() if isinstance(model, trimesh.Scene) else model
    faces = np.asarray(getattr(model, "faces", ()), np.int64).reshape(-1, 3)
    blocks = [CellBlock("triangle", faces, {})] if len(faces) else []
    return MeshFile(np.asarray(model.vertices, float), blocks, node_sets={})


def _of_file(path: Path) -> Sheet:
    suffix = path.suffix.lower()
    if suffix == ".stl":
        corners = np.concatenate([solid.triangles for solid in load_solids(path)], dtype=float)
        return Sheet(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3))
    if suffix in ENDINGS:
        return _of_solid(read_mesh(path))
    file = read_mesh_file(path, _of_model if suffix in _MODELS else None)
    if any(block.dimension == 3 for block in file.blocks):
        return _of_solid(read_mesh(path))
    return _of_blocks(file)


def _as_cells(triangles: Data, points: Points) -> Simplices:
    cells = as_indices(triangles, "triangles")
    count, dimension = points.shape
    if cells.shape[1:] != (dimension,) or not len(cells) or cells.max() >= count:
        raise ValueError(
            f"`triangles` must have shape (C, {dimension}) and entries below {count}, counted from "
            f"0. It has shape {cells.shape} and entries up to {cells.max(initial=0)}."
        )
    return cells


def surface_nodes(
    source: AbstractDomain | Nodes | str | os.PathLike[str] | Data,
    spacing: float | int | Callable[..., Data] | None = None,
    *,
    triangles: Data | None = None,
    normals: Data | None = None,
) -> SurfaceNodes:
    """Nodes on a surface in space, or on a curve in the plane.

    There `Laplacian()` is the Laplace–Beltrami operator, and gradients are tangential. Points keep
    their order. Those that repeat, or are in no triangle, are left out.

    Args:
        source: A domain or a solid's nodes, whose boundaries become regions; the file of a mesh or
            of a point cloud; or points, of shape `(N, 3)` or `(N, 2)`.
        spacing: For a domain, or for new nodes on a closed STL or STEP part.
        triangles: Rows of the points, of shape `(C, 3)`, or on a curve `(C, 2)`. They may face
            either way. Without them, cells are found from the points.
        normals: One for each point. They say which way is out, and help on thin parts.

    Raises:
        ValueError: If the points fill a volume, or three faces share an edge.

    Examples:
        >>> sphere = rbfx.surface_nodes(rbfx.Ball((0, 0, 0), 1), 0.25)
        >>> modes = rbfx.spectrum(rbfx.Laplacian(), sphere, {}, count=2)
        >>> print(f"{modes.eigenvalues[1].real:.2f}")
        -2.00
    """
    is_file = isinstance(source, str | os.PathLike)
    are_points = not (is_file or isinstance(source, AbstractDomain | Nodes))
    if not are_points and (triangles is not None or normals is not None):
        raise ValueError("`triangles` and `normals` go with an array of points. Leave them out.")
    if is_file and spacing is not None and Path(source).suffix.lower() in (".stl", *ENDINGS):
        source = read_surface(source)
    if spacing is not None and not isinstance(source, AbstractDomain):
        raise ValueError("The given points or vertices are the nodes. Leave out `spacing`.")

    if isinstance(source, SurfaceNodes):
        return source
    if isinstance(source, AbstractDomain):
        own_spacing = default_spacing(source) if spacing is None else spacing
        sheet = _of_solid(scatter_nodes(source, own_spacing))
    elif isinstance(source, Nodes):
        sheet = _of_solid(source)
    elif isinstance(source, str | os.PathLike):
        sheet = _of_file(Path(source))
    else:
        points = as_points(source)
        sheet = Sheet(
            points,
            cells=None if triangles is None else _as_cells(triangles, points),
            normals=None if normals is None else Boundary(range(len(points)), normals).normals,
        )
    shape = as_points(sheet.points).shape
    if shape[1] not in (2, 3) or (sheet.normals is not None and sheet.normals.shape != shape):
        raise ValueError(
            f"The points have shape {shape}. A surface needs (N, 3), and a curve (N, 2), for its "
            "points and for any normals."
        )
    return make_surface_nodes(sheet)
