"""Nodes with named boundaries: what a PDE is solved on."""

from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._runtime.cache import snapshot
from ..._runtime.checks import Data, as_points, as_real, check_distinct, check_finite, first_rows
from ..._runtime.machine import memory
from ..._runtime.types import Points
from ..domains.patches import norm
from ..mesh.mesh import Background
from .period import Period


def _as_indices(data: Data, name: str) -> Int[np.ndarray, "..."]:
    array = as_real(data, name)
    if np.asarray(data).dtype == bool:
        raise ValueError(f"`{name}` is a mask. Give row numbers: numpy.flatnonzero(mask).")
    bad = ~(np.isfinite(array) & (array == np.round(array)) & (array >= 0))
    if bad.any():
        raise ValueError(
            f"`{name}` must hold row numbers counted from 0, and entries {first_rows(bad)} are "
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
        rows = np.atleast_1d(_as_indices(indices, "indices"))
        if rows.ndim != 1:
            raise ValueError(f"`indices` has shape {rows.shape}. Give a flat list of row numbers.")
        repeated = np.ones(len(rows), bool)
        repeated[np.unique(rows, return_index=True)[1]] = False
        if repeated.any():
            raise ValueError(
                f"`indices` repeats nodes (entries {first_rows(repeated)}). List each node once."
            )
        self.indices = snapshot(rows)
        self.normals = None if normals is None else snapshot(_unit_normals(normals, len(rows)))


def _unit_normals(normals: Data, count: int) -> Float[np.ndarray, "members dimension"]:
    array = np.atleast_1d(as_real(normals, "normals"))
    if array.ndim == 1:
        signs = len(array) == count and (np.abs(array) == 1).all()  # as in one dimension
        array = array[:, None] if signs else np.tile(array, (count, 1))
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
        background: Makes cells that follow curved walls. The functions that make nodes set it.
        period: How the nodes of a periodic `Box` repeat. Those functions set it too.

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
    visible: Callable[..., np.ndarray] | None = eqx.field(static=True)
    contains: Callable[..., np.ndarray] | None = eqx.field(static=True)
    regions: dict[str, Int[np.ndarray, " _"]]
    background: Callable[[], Background] | None = eqx.field(static=True)
    period: Period | None = eqx.field(static=True)

    def __init__(
        self,
        points: Data,
        boundaries: Mapping[str, Boundary],
        *,
        cells: Data | None = None,
        visible: Callable[..., np.ndarray] | None = None,
        contains: Callable[..., np.ndarray] | None = None,
        regions: Mapping[str, Data] | None = None,
        background: Callable[[], Background] | None = None,
        period: Period | None = None,
    ) -> None:
        self.points = snapshot(as_points(points))
        count, dimension = self.points.shape
        if not isinstance(boundaries, Mapping):
            raise ValueError(
                f"`boundaries` is a {type(boundaries).__name__}. Give a dict from names to "
                'boundaries, such as {"wall": rbfx.Boundary(indices, normals)}.'
            )
        for name, boundary in boundaries.items():
            _check_boundary(name, boundary, count, dimension)
        check_distinct(self.points)
        self.boundaries = dict(boundaries)
        if cells is not None:
            cells = snapshot(_as_indices(cells, "cells"))
            if cells.shape[1:] != (dimension + 1,) or cells.max(initial=0) >= count:
                raise ValueError(
                    f"`cells` must have shape (C, {dimension + 1}) and entries below {count}. It "
                    f"has shape {cells.shape} and entries up to {cells.max(initial=0)}."
                )
        self.cells, self.visible, self.contains = cells, visible, contains
        self.regions = {
            check_name(name): _region_rows(name, rows, count)
            for name, rows in (regions or {}).items()
        }
        self.background, self.period = background, period

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.points.shape[1]

    @property
    def interior(self) -> Int[np.ndarray, " interior"]:
        """The rows of the nodes that are on no boundary."""
        free = np.ones(len(self.points), bool)
        for boundary in self.boundaries.values():
            free[boundary.indices] = False
        return np.flatnonzero(free)


def check_name(name: object) -> str:
    """A boundary name: any text except the wildcard."""
    if not isinstance(name, str) or name in ("", "*"):
        raise ValueError(
            f'{name!r} cannot name a boundary. Use a non-empty string other than "*", which '
            "stands for the rest of the boundary."
        )
    return name


def _region_rows(name: str, data: Data, count: int) -> Int[np.ndarray, " members"]:
    rows = np.unique(_as_indices(data, f"regions[{name!r}]"))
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


def gather_boundaries(parts: Iterable[tuple[str, np.ndarray, np.ndarray]]) -> dict[str, Boundary]:
    """Join (name, indices, normals) by name. A node listed twice gets the sum of its normals."""
    named: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for name, indices, normals in parts:
        if len(indices):
            named.setdefault(name, []).append((indices, normals))
    boundaries = {}
    for name, pieces in named.items():
        indices, normals = map(np.concatenate, zip(*pieces, strict=True))
        members, first, slot = np.unique(indices, return_index=True, return_inverse=True)
        total = np.zeros((len(members), normals.shape[1]))
        np.add.at(total, slot, normals)
        cancelled = norm(total) < 1e-9 * norm(normals[first])
        boundaries[name] = Boundary(members, np.where(cancelled[:, None], normals[first], total))
    return boundaries


def check_fits(count: float | int, remedy: str, bytes_each: int = 1000) -> None:
    """Raise if making this many nodes would take more memory than the machine has."""
    if not count * bytes_each < memory():
        raise ValueError(
            f"That would be about {count:.1e} nodes, too many to fit in this machine's "
            f"{memory() / 2**30:.0f} GiB of memory. {remedy}"
        )


def check_nodes(nodes: object, caller: str) -> Nodes:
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
