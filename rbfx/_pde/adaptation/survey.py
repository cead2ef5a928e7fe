"""Where a signal is rough: its misfit by a cubic, at evenly scattered probes in each simplex.

Probes just inside the corners are kept out of the fit. They show what the others cannot: a jump
exactly on a facet, and a layer or a peak that hugs a vertex.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._geometry.mesh.mesh import Mesh
from ..._geometry.simplices import Simplices
from ..._runtime.cache import read_only
from ..._runtime.types import Points, Rows
from ..galerkin.lagrange import monomials
from .signals import Role, Signal
from .simplices import curved_simplices

_ROUNDING = 1e-13
SNAP = 1e-4
"""Within this fraction of a cell's size from a vertex, a jump counts as being at the vertex."""
JUMP = 0.05
"""A change by less than this fraction of the local values is no jump."""

# By the dimension of the simplices: the least number of probes in all, and in each.
_PROBES = {1: 2**12, 2: 2**15, 3: 2**16}
_PROBES_EACH = {1: 8, 2: 16, 3: 32}
# A simplex is rough if the cubic misses by this fraction of the signal's mean size there.
_ROUGH = 0.02
# No probe of the fit has a smaller barycentric coordinate, since arcs follow a curve only so well.
_MARGIN = 2e-3
# Values that are in memory at once.
_BATCH = 2**22


def scattered(count: int, dimension: int) -> Float[np.ndarray, "count dimension"]:
    """A Kronecker sequence in the unit cube. Its steps are 1/r, ..., 1/r^d for r^(d+1) = r + 1."""
    root = np.roots([1, *[0] * (dimension - 1), -1, -1]).real.max()
    return (0.5 + np.arange(1, count + 1)[:, None] / root ** np.arange(1, dimension + 1)) % 1


class _Probes(NamedTuple):
    """Barycentric coordinates, with those by the corners last, and the cubics at them.

    Attributes:
        basis: Orthonormal over the probes of the fit.
    """

    barycentric: Float[np.ndarray, "probes corners"]
    basis: Float[np.ndarray, "probes cubics"]


@functools.lru_cache(maxsize=32)
def _probes(count: int, dimension: int) -> _Probes:
    corners = dimension + 1
    cube = scattered(count, dimension)
    inner = np.ones((count, 1))
    for axis in range(dimension):  # A simplex is a cone over the one before.
        radius = cube[:, axis, None] ** (1 / (axis + 1))
        inner = np.hstack([radius * inner, 1 - radius])
    inner = _MARGIN + (1 - corners * _MARGIN) * inner
    barycentric = np.vstack([inner, SNAP + (1 - corners * SNAP) * np.eye(corners)])
    cubics = np.asarray(monomials(barycentric[:, 1:], 3))
    basis = cubics @ np.linalg.inv(np.linalg.qr(cubics[:count])[1])
    return read_only(_Probes(barycentric, basis))


class Survey(NamedTuple):
    """A signal f in some simplices. A conductivity has further channels, for 1/f.

    Attributes:
        sizes: The mean of |f|.
        misfits: The mean of |f − p| if the simplex is rough, and otherwise 0.
        at_corners: f just inside each corner.
        corner_misfits: The largest |f − p| there if it is far off, and otherwise 0.
        is_singular: Whether f has a pole at a corner, as 1/r on an axis. That is left as it is.
    """

    measures: Float[np.ndarray, " simplices"]
    sizes: Float[np.ndarray, "simplices channels"]
    misfits: Float[np.ndarray, "simplices channels"]
    at_corners: Float[np.ndarray, "simplices channels corners"]
    corner_misfits: Float[np.ndarray, "simplices channels"]
    is_singular: Bool[np.ndarray, "simplices channels"]


def _with_reciprocals(
    signal: Signal, values: Float[np.ndarray, "rows points _"], is_definite: Bool[np.ndarray, " _"]
) -> Float[np.ndarray, "rows channels points"]:
    values = values.swapaxes(1, 2)
    if signal.role is not Role.CONDUCTIVITY:
        return values
    with np.errstate(all="ignore"):
        return np.concatenate([values, np.where(is_definite[:, None], 1 / values, 0.0)], axis=1)


def _survey_batch(
    signal: Signal, mesh: Mesh, simplices: Simplices, normals: Points, count: int, chunk: int | None
) -> Survey:
    probes = _probes(count, simplices.shape[1] - 1)
    curved = curved_simplices(mesh, simplices)
    read = signal(curved.points(probes.barycentric), normals, chunk)
    is_definite = np.asarray(~((read > 0).any(axis=(0, 1)) & (read < 0).any(axis=(0, 1))))
    values = _with_reciprocals(signal, read, is_definite)
    is_singular = np.asarray(~np.isfinite(values).all(axis=2))
    values = np.where(is_singular[..., None], 0.0, values)

    flat = values.reshape(-1, values.shape[2])
    fit = flat[:, :count] @ probes.basis[:count] @ probes.basis.T
    residuals = np.abs(flat - fit).reshape(values.shape)
    sizes = np.abs(values[..., :count]).mean(axis=2)
    unfitted = 1 - probes.basis.shape[1] / count  # The fit absorbs the rest of a misfit's square.
    misfits = residuals[..., :count].mean(axis=2) / math.sqrt(unfitted)
    corner_misfits = residuals[..., count:].max(axis=2)
    at_corners = values[..., count:]

    is_steep = np.abs(at_corners) > 10 * sizes[..., None]
    rows = np.flatnonzero(is_steep.any(axis=(1, 2)))
    if len(rows):
        at_vertices = signal(curved.corners[rows], normals[rows], chunk)
        at_vertices = _with_reciprocals(signal, at_vertices, is_definite)
        is_bounded = np.abs(at_vertices) <= 100 * np.abs(at_corners[rows])
        is_singular[rows] |= (is_steep[rows] & ~is_bounded).any(axis=2)
    # A load that is 0 but for rounding, as a traction along a free face is, is not rough.
    smooth = _ROUGH * sizes + (signal.role is Role.LOAD) * _ROUNDING * sizes.max(initial=0.0)
    return Survey(
        measures=curved.measures,
        sizes=sizes,
        misfits=misfits * ((misfits > smooth) & ~is_singular),
        at_corners=at_corners,
        corner_misfits=corner_misfits * ((corner_misfits > 10 * smooth) & ~is_singular),
        is_singular=is_singular,
    )


def survey(
    signal: Signal, mesh: Mesh, simplices: Simplices, normals: Points, chunk: int | None = None
) -> Survey:
    """The fewer the simplices, the more closely each is probed. `chunk` is as for the signal."""
    corners = simplices.shape[1]
    total = _PROBES[corners - 1] // min(len(signal.times), 4)
    count = max(_PROBES_EACH[corners - 1], total // len(simplices) - corners)
    probe_count = len(simplices) * (count + corners)
    if chunk is not None:
        chunk = min(max(chunk, probe_count // 8), _BATCH // 4)
    batches = np.array_split(
        np.arange(len(simplices)), 1 + probe_count * len(signal.times) // _BATCH
    )
    parts = [_survey_batch(signal, mesh, simplices[x], normals[x], count, chunk) for x in batches]
    return Survey(*map(np.concatenate, zip(*parts, strict=True)))


def jumping_vertices(found: Survey, simplices: Simplices, pieces: Rows) -> Rows:
    """The vertices at which two simplices of one piece disagree: a jump runs between those."""
    copies = simplices * (pieces.max() + 1) + pieces[:, None]
    regular = ~found.is_singular.any(axis=1)
    copies = copies[regular]
    values = found.at_corners[regular].swapaxes(1, 2)
    sizes = np.maximum(np.abs(values), found.sizes[regular, None])
    first = np.zeros(copies.max(initial=0) + 1, np.int64)
    first[copies.ravel()] = np.arange(copies.size)
    other = np.divmod(first[copies], copies.shape[1])
    differences = np.abs(values - values[other])
    negligible = 1e-6 * found.sizes.max(axis=0)
    jumps = differences > JUMP * np.maximum(sizes, sizes[other]) + negligible
    return np.unique(simplices[regular][jumps.any(axis=2)])
