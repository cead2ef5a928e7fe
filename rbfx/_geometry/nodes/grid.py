"""Nodes on a regular grid, and their mesh by Kuhn's triangulation of the cube."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
from jaxtyping import Int

from ..._runtime.checks import as_count
from ..._runtime.types import Points
from ..domains.shapes import Box
from ..mesh.mesh import Mesh, make_mesh
from ..simplices import Simplices
from .nodes import BoundaryPart, MadeFrom, Nodes, check_fits, gather_boundaries
from .periodic import period_of, without_images


def grid_nodes(box: Box, counts: int | Sequence[int] | np.ndarray) -> Nodes:
    """Nodes on a regular grid that includes the faces of a box.

    The last axis varies fastest, so `values.reshape(counts)` is indexed `[i, j]` for x and y. Along
    a periodic axis the upper face has no nodes, and the step is the length over the count.

    Args:
        box: A `Box` of any dimension.
        counts: The number of nodes along every axis, or one number for each axis; at least 2.

    Raises:
        ValueError: If `box` is not a `Box`, or the counts do not fit it or the memory.

    Examples:
        >>> nodes = rbfx.grid_nodes(rbfx.Box((0, 0), (2, 1)), (3, 2))
        >>> nodes.points[nodes.boundaries["xmax"].indices]
        array([[2., 0.],
               [2., 1.]])
    """
    if not isinstance(box, Box):
        raise ValueError(
            f"grid_nodes needs a Box, not a {type(box).__name__}. Use scatter_nodes for other "
            "domains."
        )
    if box.is_traced:
        return grid_nodes(cast(Box, box.concrete()), counts).moved(box)
    shape = _closed_shape(box, counts)
    check_fits(float(math.prod(shape)), "Lower the counts.", bytes_each=40 * box.dimension)
    axes = [
        np.linspace(lower, upper, count)
        for lower, upper, count in zip(box.lower, box.upper, shape, strict=True)
    ]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, box.dimension)
    grid = np.arange(len(points)).reshape(shape)
    parts = []
    for face, name in enumerate(box.names):
        axis, side = divmod(face, 2)
        indices = _face_of(grid, face).ravel()
        normals = np.zeros((len(indices), box.dimension))
        normals[:, axis] = 1.0 if side == 1 else -1.0
        parts.append(BoundaryPart(name, indices, normals))
    nodes = Nodes(
        points,
        gather_boundaries(parts),
        contains=partial(Box.contains, box),
        background=partial(_grid_mesh, points, shape, box.names) if box.dimension <= 3 else None,
        shapes=MadeFrom(box),
    )
    return without_images(nodes, period_of(box))


def _closed_shape(box: Box, counts: object) -> tuple[int, ...]:
    """The number of points along each axis, with those on the upper periodic faces."""
    given = np.asarray(counts).tolist()
    if not isinstance(given, list):
        given = [given] * box.dimension
    if len(given) != box.dimension:
        raise ValueError(
            f"`counts` has {len(given)} entries, and the box has {box.dimension} axes. Give one "
            "number, or one for each axis."
        )
    checked = [as_count(count, "counts", minimum=2) for count in given]
    return tuple(
        count + 1 if periodic else count
        for count, periodic in zip(checked, box.periodic, strict=True)
    )


def _face_of(grid: Int[np.ndarray, "..."], face: int) -> Int[np.ndarray, "..."]:
    """The lower face along axis k, for face 2k; the upper one, for face 2k + 1."""
    axis, side = divmod(face, 2)
    return np.asarray(grid.take(-1 if side == 1 else 0, axis=axis))


def _kuhn_simplices(grid: Int[np.ndarray, "..."]) -> Simplices:
    """Cut each cube of a grid into the d! simplices that climb its axes in every order."""
    lowest_corners = np.ravel(grid[(slice(-1),) * grid.ndim])
    strides = [grid[tuple(step)] - grid.flat[0] for step in np.eye(grid.ndim, dtype=int)]
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    return (lowest_corners[:, None, None] + paths).reshape(-1, grid.ndim + 1)


def _grid_mesh(points: Points, shape: tuple[int, ...], names: tuple[str, ...]) -> Mesh:
    grid = np.arange(len(points)).reshape(shape)
    faces = [_kuhn_simplices(_face_of(grid, face)) for face in range(len(names))]
    facet_names = np.repeat(names, [len(facets) for facets in faces])
    return make_mesh(
        points,
        cells=_kuhn_simplices(grid),
        facets=np.concatenate(faces),
        boundaries={name: np.flatnonzero(facet_names == name) for name in names},
        regions={},
    )
