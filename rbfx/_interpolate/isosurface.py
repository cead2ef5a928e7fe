"""Where a function of two or three coordinates has a level, by marching cubes or squares.

The function is evaluated only at the corners of cells that the surface may cross. On a coarse grid
those are all the cells. On each finer one they are the parts of the crossed cells and the cells of
the data, and then any that the surface goes on to through a face.

Sources:
    Bloomenthal, Polygonization of implicit surfaces (1988).
    Lewiner, Lopes, Vieira and Tavares, Efficient implementation of marching cubes' cases with
    topological guarantees (2003), which scikit-image implements.
"""

import itertools
import numbers
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._geometry.domains.closed_surface import ClosedSurface
from .._geometry.domains.domain import AbstractDomain
from .._geometry.names import check_name
from .._runtime.archive import atomic_path
from .._runtime.checks import optional_import
from .._runtime.machine import memory
from .._runtime.types import Points, Values

Cells = Int[np.ndarray, "_ dimension"]
"""The lowest corner of each, counted along the axes of the finest grid."""

# The coarsest grid has at least this many cells along its longest side.
_COARSEST = 16
_BYTES_PER_VERTEX = 16
# How far a closed surface may reach beyond its points' box, over the box's longest side.
_MARGIN = 0.05
# No vertex lies nearer to the grid's than about this share of an edge, so no triangle is flat.
_CLEARANCE = 1e-3


class Isosurface(NamedTuple):
    """Points, and the triangles or the segments between them."""

    vertices: Float[np.ndarray, "vertices dimension"]
    cells: Int[np.ndarray, "cells dimension"]

    def _triangles(self, name: str) -> Float[np.ndarray, "cells 3 3"]:
        if self.vertices.shape[1] != 3 or len(self.cells) == 0:
            raise ValueError(f"`{name}` needs triangles in space, and this isosurface has none.")
        return self.vertices[self.cells]

    def to_stl(self, path: str | os.PathLike[str]) -> None:
        """Write the triangles as text, which keeps all the digits of a map's coordinates."""
        self._triangles("to_stl")
        trimesh = optional_import("trimesh", "mesh")
        mesh = trimesh.Trimesh(self.vertices, self.cells, process=False)
        with atomic_path(path) as temporary:
            mesh.export(temporary, file_type="stl_ascii")

    def domain(self, name: str = "surface") -> AbstractDomain:
        """The solid inside, with this name for its boundary. The surface must be closed."""
        check_name(name)
        return ClosedSurface(self._triangles("domain"), lambda rows, *_: [name] * len(rows))


class _Grid(NamedTuple):
    """`heights` is the function less the level, and is infinite where it is not yet known."""

    lower: Float[np.ndarray, " dimension"]
    steps: Float[np.ndarray, " dimension"]
    heights: Float[np.ndarray, "..."]

    @property
    def last(self) -> Int[np.ndarray, " dimension"]:
        return np.array(self.heights.shape) - 1

    def distinct(self, cells: Cells) -> Cells:
        """Those that are inside, once each."""
        inside = cells[np.all((cells >= 0) & (cells < self.last), axis=1)]
        flat = np.unique(np.ravel_multi_index(tuple(inside.T), self.heights.shape))
        return np.stack(np.unravel_index(flat, self.heights.shape), axis=1)


def _corners(dimension: int) -> Cells:
    return np.array(list(itertools.product((0, 1), repeat=dimension)))


def _heights(height: Callable[[Points], np.ndarray], grid: _Grid, vertices: Cells) -> np.ndarray:
    flat = np.asarray(np.ravel_multi_index(tuple(vertices.T), grid.heights.shape))
    new = np.unique(flat[np.isinf(grid.heights.flat[flat])])
    if len(new):
        places = np.stack(np.unravel_index(new, grid.heights.shape), axis=1)
        grid.heights.flat[new] = height(grid.lower + grid.steps * places)
    return grid.heights.flat[flat]


def _crossed(height: Callable[[Points], np.ndarray], grid: _Grid, cells: Cells, size: int) -> Cells:
    """The cells of this size on the pieces of surface that pass through these."""
    corners = _corners(cells.shape[1])
    is_seen = np.zeros(grid.last // size + 1, bool)
    found = [cells[:0]]
    while len(cells):
        is_seen[tuple(cells.T // size)] = True
        vertices = np.minimum(cells[:, None] + size * corners, grid.last)
        heights = _heights(height, grid, vertices.reshape(-1, len(grid.last)))
        heights = heights.reshape(len(cells), -1)
        is_above = heights > 0
        is_crossed = is_above.any(axis=1) & ~is_above.all(axis=1) & ~np.isnan(heights).any(axis=1)
        found.append(cells[is_crossed])
        beyond = []
        for unit, side in itertools.product(np.eye(len(grid.last), dtype=int), (0, 1)):
            face = is_above[:, corners @ unit == side]
            is_open = is_crossed & face.any(axis=1) & ~face.all(axis=1)
            beyond.append(cells[is_open] + (2 * side - 1) * size * unit)
        cells = grid.distinct(np.vstack(beyond))
        cells = cells[~is_seen[tuple(cells.T // size)]]
    return np.vstack(found)


def _band(height: Callable[[Points], np.ndarray], grid: _Grid, points: Points) -> Cells:
    """The crossed cells of the finest grid."""
    size = 2 ** max(int(np.log2(grid.last.max() / _COARSEST)), 0)
    ticks = [np.arange(0, last, size) for last in grid.last]
    cells = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, len(ticks))
    seeds = ((points - grid.lower) / grid.steps).astype(int)
    while True:
        cells = grid.distinct(np.vstack([cells, seeds // size * size]))
        cells = _crossed(height, grid, cells, size)
        if size == 1:
            return cells
        size //= 2
        cells = (cells[:, None] + size * _corners(len(ticks))).reshape(-1, len(ticks))


def _marched(heights: np.ndarray, cells: Cells) -> Isosurface:
    """In the grid's own coordinates, and only within these cells."""
    measure = optional_import("skimage.measure", "mesh")
    is_known = np.isfinite(heights)
    usual = np.median(abs(heights[tuple(cells.T)])) or abs(heights[is_known]).max()
    known = heights[is_known] / usual
    volume = np.ones(heights.shape, np.float32)
    volume[is_known] = np.where(known > 0, 1, -1) * np.maximum(abs(known), _CLEARANCE)
    if heights.ndim == 3:
        vertices, pieces, _, _ = measure.marching_cubes(volume, 0.0)
    else:
        lines = measure.find_contours(volume, 0.0)
        ends = np.vstack([np.hstack([line[:-1], line[1:]]) for line in lines]).reshape(-1, 2)
        vertices, pieces = np.unique(ends, axis=0, return_inverse=True)
        pieces = pieces.reshape(-1, 2)
    is_crossed = np.zeros(heights.shape, bool)
    is_crossed[tuple(cells.T)] = True
    pieces = pieces[is_crossed[tuple(vertices[pieces].mean(axis=1).astype(int).T)]]
    used, numbered = np.unique(pieces, return_inverse=True)
    return Isosurface(vertices[used].astype(float), numbered.reshape(pieces.shape))


def _make_grid(points: Points, spacing: float, is_closed: bool) -> _Grid:
    extents = np.ptp(points, axis=0)
    margin = _MARGIN * extents.max() + spacing if is_closed else 0.0
    sides = np.maximum(extents + 2 * margin, spacing)
    counts = np.ceil(sides / spacing)
    needed = _BYTES_PER_VERTEX * np.prod(counts + 1)
    if needed > memory():
        raise ValueError(
            f"A spacing of {spacing:g} needs {needed / 2**30:,.0f} GiB of memory, "
            f"and the machine has {memory() / 2**30:.0f} GiB. Give a wider spacing."
        )
    heights = np.full(counts.astype(int) + 1, np.inf)
    return _Grid(points.min(axis=0) - margin, sides / counts, heights)


def find_isosurface(
    function: Callable[[Points], Values],
    points: Points,
    level: object,
    spacing: object,
    is_closed: bool,
) -> Isosurface:
    """Within the points' box; or a little beyond, for a surface that `is_closed` round them."""
    dimension = points.shape[1]
    if dimension not in (2, 3):
        raise ValueError(f"`isosurface` needs points in 2 or 3 dimensions, and not {dimension}.")
    if not (isinstance(level, numbers.Real) and np.isfinite(float(level))):
        raise ValueError(f"`level` must be one number, not {level!r}.")
    if not (isinstance(spacing, numbers.Real) and 0 < float(spacing) < np.inf):
        raise ValueError(f"`spacing` must be a positive length, not {spacing!r}.")
    grid = _make_grid(points, float(spacing), is_closed)
    cells = _band(lambda x: np.asarray(function(x)).ravel() - level, grid, points)
    if len(cells) == 0:
        return Isosurface(np.zeros((0, dimension)), np.zeros((0, dimension), int))
    vertices, pieces = _marched(grid.heights, cells)
    return Isosurface(grid.lower + grid.steps * vertices, pieces)
