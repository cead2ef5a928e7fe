"""Nodes with named boundaries: what a PDE is solved on."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._runtime.cache import snapshot
from ..._runtime.checks import Data, as_points, as_real, check_distinct, check_finite, first_rows
from ..._runtime.machine import memory
from ..._runtime.types import Mask, Points, Rows
from ..domains.domain import AbstractDomain
from ..incidence import first_of_each
from ..mesh.mesh import Mesh
from ..names import check_name
from ..vectors import norm
from .period import Period

Predicate: TypeAlias = Callable[..., Mask]
"""A function of one or two arrays of points, with one answer for each row."""
Motion: TypeAlias = (
    AbstractDomain | Callable[..., Data] | Mapping[str, AbstractDomain | Callable[..., Data]]
)


@dataclasses.dataclass(frozen=True, eq=False)
class MadeFrom:
    """The domain of some nodes. To JAX it is a constant, known by its identity."""

    domain: AbstractDomain


def as_indices(data: Data, name: str) -> Int[np.ndarray, "..."]:
    array = as_real(data, name)
    if np.asarray(data).dtype == bool:
        raise ValueError(f"`{name}` is a mask. Give row numbers: numpy.flatnonzero(mask).")
    bad = ~(np.isfinite(array) & (array == np.round(array)) & (array >= 0))
    if bad.any():
        raise ValueError(
            f"`{name}` must be row numbers counted from 0, and entries {first_rows(bad)} are "
            "negative or not whole numbers."
        )
    return array.astype(np.int64)


class Boundary(eqx.Module):
    """The nodes on one named part of a boundary.

    Args:
        indices: Rows of the points, shape `(M,)`, each at most once.
        normals: Outward normals, shape `(M, d)`, or `(d,)` for a flat boundary. They are scaled
            to length 1. Only Neumann and Robin conditions need them.

    Raises:
        ValueError: If an index is repeated, a normal is zero, or the shapes do not match.

    Examples:
        >>> rbfx.Boundary([0, 1], normals=[0, -2]).normals
        array([[ 0., -1.],
               [ 0., -1.]])
    """

    indices: Int[np.ndarray, " members"]
    normals: Float[np.ndarray, "members dimension"] | None

    def __init__(self, indices: Data, normals: Data | None = None) -> None:
        rows = np.atleast_1d(as_indices(indices, "indices"))
        if rows.ndim != 1:
            raise ValueError(f"`indices` has shape {rows.shape}. Give a flat list of row numbers.")
        repeated = np.ones(len(rows), bool)
        repeated[first_of_each(rows)] = False
        if repeated.any():
            raise ValueError(
                f"`indices` repeats nodes (entries {first_rows(repeated)}). List each node once."
            )
        self.indices = snapshot(rows)
        self.normals = None if normals is None else snapshot(_unit_normals(normals, len(rows)))


def _unit_normals(normals: Data, count: int) -> Float[np.ndarray, "members dimension"]:
    array = np.atleast_1d(as_real(normals, "normals"))
    if array.ndim == 1:
        # In one dimension a flat list gives ±1 for each node. Otherwise it is one normal for all.
        one_sign_each = len(array) == count and (np.abs(array) == 1).all()
        array = array[:, None] if one_sign_each else np.tile(array, (count, 1))
    if array.ndim != 2 or len(array) != count:
        raise ValueError(
            f"`normals` has shape {array.shape}, and there are {count} indices. Give one normal "
            f"a node: shape ({count}, d)."
        )
    check_finite(array, "normals")
    lengths = np.linalg.norm(array, axis=1, keepdims=True)
    if not lengths.all():
        raise ValueError(
            f"`normals` is zero in rows {first_rows(lengths == 0)}. Give each node a direction "
            "that points out of the domain."
        )
    return array / lengths


class Nodes(eqx.Module):
    """Points that fill a domain, with the names of those on its boundary.

    `scatter_nodes`, `grid_nodes` and `read_mesh` make them, and so can you. A node where several
    boundaries meet belongs to each of them, with that boundary's own normal.

    Args:
        points: Distinct positions, shape `(N, d)`, or `(N,)` in one dimension.
        boundaries: A `Boundary` for each name.
        cells: Triangles or tetrahedra over the points, shape `(C, d + 1)`, for the weak form,
            pictures and VTK.
        visible: A function of two `(K, d)` arrays that says for each row whether the second point
            may be in the stencil of the first. `None` allows every pair.
        contains: A function that says which of `(K, d)` points lie in the domain or on its
            boundary. `None` if that is not known.
        regions: The rows of the nodes in each named part. A node on an interface is in both.
        background: Makes a mesh that follows curved boundaries. The functions that make nodes
            set it.
        period: How the nodes of a periodic `Box` repeat. Those functions set it too.
        shapes: The domain that they were made from, likewise.

    Raises:
        ValueError: If points repeat or are not finite, or a boundary does not fit the points.

    Examples:
        >>> ends = {"left": rbfx.Boundary([0], [[-1]]), "right": rbfx.Boundary([4], [[1]])}
        >>> rbfx.Nodes(np.linspace(0, 1, 5), ends).interior
        array([1, 2, 3])
    """

    points: Points
    boundaries: dict[str, Boundary]
    cells: Int[np.ndarray, "cells corners"] | None
    visible: Predicate | None = eqx.field(static=True)
    contains: Predicate | None = eqx.field(static=True)
    regions: dict[str, Int[np.ndarray, " _"]]
    background: Callable[[], Mesh] | None = eqx.field(static=True)
    period: Period | None = eqx.field(static=True)
    shapes: MadeFrom | None = eqx.field(static=True)

    def __init__(
        self,
        points: Data,
        boundaries: Mapping[str, Boundary],
        *,
        cells: Data | None = None,
        visible: Predicate | None = None,
        contains: Predicate | None = None,
        regions: Mapping[str, Data] | None = None,
        background: Callable[[], Mesh] | None = None,
        period: Period | None = None,
        shapes: MadeFrom | None = None,
    ) -> None:
        self.points = snapshot(as_points(points))
        count, dimension = self.points.shape
        if not isinstance(boundaries, Mapping):
            raise ValueError(
                f"`boundaries` is a {type(boundaries).__name__}. Give a dict from names to "
                'boundaries, such as {"left": rbfx.Boundary(indices, normals)}.'
            )
        for name, boundary in boundaries.items():
            _check_boundary(name, boundary, count, dimension)
        check_distinct(self.points)
        self.boundaries = dict(boundaries)
        self.cells = None if cells is None else _as_cells(cells, count, dimension)
        self.visible = visible
        self.contains = contains
        self.regions = {
            check_name(name): _region_rows(name, rows, count)
            for name, rows in (regions or {}).items()
        }
        self.background = background
        self.period = period
        self.shapes = shapes

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.points.shape[1]

    @property
    def interior(self) -> Int[np.ndarray, " interior"]:
        """The rows of the nodes that are on no boundary."""
        return np.flatnonzero(~boundary_mask(self))

    def moved(self, motion: Motion) -> "Nodes":
        """The same nodes, cells and stencils in a new place, also under `jit`, `vmap` and `grad`.

        Args:
            motion: The domain with other numbers; or a JAX function that takes any point to its
                new position; or a dict of those by boundary. The other boundaries then stay, and
                nodes slide along those that are flat.

        Raises:
            ValueError: If cells fold, as when a hole reaches the edge.

        Examples:
            >>> nodes = rbfx.scatter_nodes(rbfx.Ball((0, 0), 1), 0.3)
            >>> wider = nodes.moved(rbfx.Ball((0, 0), 1.5))
            >>> print(np.linalg.norm(wider.points, axis=1).max().round(9))
            1.5
        """
        from ..motion.moved import move

        return move(self, motion)


def boundary_mask(nodes: Nodes) -> Mask:
    """Which nodes are on some boundary."""
    on_boundary = np.zeros(len(nodes.points), bool)
    for boundary in nodes.boundaries.values():
        on_boundary[boundary.indices] = True
    return on_boundary


def summed_normals(nodes: Nodes) -> Points:
    """The sum of each node's normals on all its boundaries; zero if it has none."""
    sums = np.zeros_like(nodes.points)
    for boundary in nodes.boundaries.values():
        if boundary.normals is not None:
            sums[boundary.indices] += boundary.normals
    return sums


def _as_cells(data: Data, count: int, dimension: int) -> Int[np.ndarray, "cells corners"]:
    cells = as_indices(data, "cells")
    if cells.shape[1:] != (dimension + 1,) or cells.max(initial=0) >= count:
        raise ValueError(
            f"`cells` must have shape (C, {dimension + 1}) and entries below {count}. It "
            f"has shape {cells.shape} and entries up to {cells.max(initial=0)}."
        )
    return snapshot(cells)


def _region_rows(name: str, data: Data, count: int) -> Int[np.ndarray, " members"]:
    rows = np.unique(as_indices(data, f"regions[{name!r}]"))
    if rows.max(initial=0) >= count:
        raise ValueError(
            f"Region {name!r} has indices beyond the {count} points. Rows count from 0."
        )
    return snapshot(rows)


def _check_boundary(name: object, boundary: object, count: int, dimension: int) -> None:
    check_name(name)
    if not isinstance(boundary, Boundary):
        raise ValueError(
            f"Boundary {name!r} is a {type(boundary).__name__}. Wrap its rows as "
            "rbfx.Boundary(indices, normals)."
        )
    if (boundary.indices >= count).any():
        raise ValueError(
            f"Boundary {name!r} has indices beyond the {count} points of dimension {dimension} "
            f"(entries {first_rows(boundary.indices >= count)}). Points go one a row, and rows "
            "count from 0."
        )
    if boundary.normals is not None and boundary.normals.shape[1] != dimension:
        raise ValueError(
            f"Boundary {name!r} has normals of shape {boundary.normals.shape}, and the points "
            f"have shape {(count, dimension)}. Give shape {(len(boundary.indices), dimension)}."
        )


class BoundaryPart(NamedTuple):
    """Nodes of one face or edge of a boundary, with their outward normals on it."""

    name: str
    indices: Int[np.ndarray, " members"]
    normals: Float[np.ndarray, "members dimension"]


def gather_boundaries(parts: Iterable[BoundaryPart]) -> dict[str, Boundary]:
    """Join the parts that have one name. A node in several gets the sum of its normals."""
    by_name: dict[str, list[BoundaryPart]] = {}
    for part in parts:
        if len(part.indices):
            by_name.setdefault(part.name, []).append(part)
    return {
        name: _merged_boundary(
            np.concatenate([part.indices for part in named]),
            np.concatenate([part.normals for part in named]),
        )
        for name, named in by_name.items()
    }


def _merged_boundary(indices: Rows, normals: Points) -> Boundary:
    members, first, slot = np.unique(indices, return_index=True, return_inverse=True)
    sums = np.zeros((len(members), normals.shape[1]))
    np.add.at(sums, slot, normals)
    cancelled = norm(sums) < 1e-9 * norm(normals[first])  # As at a cusp.
    return Boundary(members, np.where(cancelled[:, None], normals[first], sums))


def check_fits(count: float | int, remedy: str, bytes_each: int = 1000) -> None:
    """Raise if making this many nodes would take more memory than the machine has."""
    if not count * bytes_each < memory():
        raise ValueError(
            f"That would be about {count:.1e} nodes, too many to fit in this machine's "
            f"{memory() / 2**30:.0f} GiB of memory. {remedy}"
        )


def check_drawable(nodes: object, caller: str) -> Nodes:
    """Nodes that can be drawn: in one to three dimensions."""
    if not isinstance(nodes, Nodes):
        raise ValueError(
            f"{caller} needs Nodes, not a {type(nodes).__name__}. Wrap bare points as "
            "rbfx.Nodes(points, {})."
        )
    if nodes.dimension > 3:
        raise ValueError(
            f"{caller} works in 1 to 3 dimensions, and the nodes have {nodes.dimension}. Take a "
            "slice first."
        )
    return nodes
