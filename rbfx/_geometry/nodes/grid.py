"""Nodes on a regular grid."""

import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._runtime.checks import as_count
from ..._runtime.types import Points
from ..domains.shapes import Box
from ..mesh.mesh import Background
from .nodes import Nodes, check_fits, gather_boundaries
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
    given = np.asarray(counts).tolist()
    given = given if isinstance(given, list) else [given] * box.dimension
    if len(given) != box.dimension:
        raise ValueError(
            f"`counts` has {len(given)} entries, and the box has {box.dimension} axes. Give one "
            "number, or one for each axis."
        )
    shape = [as_count(count, "counts", minimum=2) for count in given]
    shape = [count + periodic for count, periodic in zip(shape, box.periodic, strict=True)]
    check_fits(float(math.prod(shape)), "Lower the counts.", bytes_each=40 * box.dimension)
    axes = [np.linspace(*axis) for axis in zip(box.lower, box.upper, shape, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, box.dimension)
    rows = np.arange(len(points)).reshape(shape)
    parts = []
    for face, name in enumerate(box.names):
        axis, side = divmod(face, 2)
        indices = np.ravel(rows.take(-side, axis=axis))
        normals = np.zeros((len(indices), box.dimension))
        normals[:, axis] = 2 * side - 1
        parts.append((name, indices, normals))
    contains = partial(Box.contains, box)
    background = partial(_grid_cells, points, tuple(shape), box.names) if len(shape) < 4 else None
    nodes = Nodes(points, gather_boundaries(parts), contains=contains, background=background)
    return without_images(nodes, period_of(box))


def _kuhn(rows: np.ndarray) -> np.ndarray:
    """Cut each cube of a grid into the simplices that climb its axes in every order."""
    origins = np.ravel(rows[(slice(-1),) * rows.ndim])
    steps = [rows[tuple(axis)] - rows.flat[0] for axis in np.eye(rows.ndim, dtype=int)]
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(steps)])
    return (origins[:, None, None] + paths).reshape(-1, rows.ndim + 1)


def _grid_cells(points: Points, shape: tuple[int, ...], names: tuple[str, ...]) -> Background:
    rows = np.arange(len(points)).reshape(shape)
    faces = [_kuhn(np.asarray(rows.take(-(face % 2), face // 2))) for face in range(len(names))]
    name = np.repeat(names, [len(face) for face in faces])
    walls = {key: np.flatnonzero(name == key) for key in names}
    straight = np.zeros((0, 2), np.int64), points[:0]
    return Background(points, _kuhn(rows), np.concatenate(faces), walls, {}, *straight)
