"""From the rows of a square system to the arrays that each device iterates with.

A device's *subdomain* is its own run of the unknowns, and its *halo* the other unknowns that its
rows read. It also gets the halo's rows, so that the blocks of the preconditioner overlap.

All devices run one program, so their arrays are padded to the same shapes. A *local vector* is

    [ own unknowns, padding | halo, padding ].
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int
from scipy.sparse import csr_array, diags_array, vstack
from scipy.spatial import KDTree

from .._runtime.types import Points, Rows, Values
from .._sparse.csr import to_csr
from .._sparse.operator import Entries
from .coarse import CoarseSpace, coarse_space
from .devices import (
    local_ranks,
    max_over_processes,
    one_per_device,
    pad_rows,
    rows_of_rank,
    rows_per_device,
)


class SystemRows(NamedTuple):
    """Some rows of A x = b, over all the unknowns."""

    matrix: csr_array
    rhs: Float[np.ndarray, " rows"]


class SubdomainRows(NamedTuple):
    """The equations of one subdomain, on the host.

    Attributes:
        own, halo: Their unknowns, each in ascending order.
        block: The rows and columns of A for `own` and then `halo`.
    """

    own: Int[np.ndarray, " own"]
    halo: Int[np.ndarray, " halo"]
    block: csr_array
    rhs: Float[np.ndarray, " own"]


ProcessRows: TypeAlias = dict[int, SubdomainRows]
"""The subdomains of this process's devices, by rank."""


class HaloPlan(NamedTuple):
    """How a device gets its halo. It receives a message of the same length from every device.

    Attributes:
        requests: For each device, the positions among that one's own unknowns which it is to send.
        slots: The position of each halo unknown in the received messages, laid end to end.
    """

    requests: Int[Values, "*devices ranks message"]
    slots: Int[Values, "*devices halo"]


class Subdomain(NamedTuple):
    """The arrays of one device, or of all of them with a first axis over the devices.

    Attributes:
        block: Aᵢ, over a local vector. Its first rows are the device's own rows of A.
        prolongation: Its own rows of P.
        coarse_term: What its own rows add to PᵀAP.
    """

    block: Entries
    rhs: Float[Values, "*devices own"]
    halo: HaloPlan
    prolongation: Entries
    coarse_term: Float[Values, "*devices coarse coarse"]


class _PaddedSizes(NamedTuple):
    """The most that any device has of own unknowns, of halo, in one message, and in one row."""

    own: int
    halo: int
    message: int
    row: int


def spatial_order(points: Points) -> Rows:
    """The order of a k-d tree's leaves, in which any run of the points is compact."""
    return KDTree(points).indices


def _equilibrated(system: SystemRows, rows: Rows) -> SystemRows:
    """As `_sparse.accuracy.equilibrate`, but for some rows of a system, which may be zero."""
    diagonal = system.matrix[np.arange(len(rows)), rows]
    signed_norms = np.where(diagonal < 0, -1, 1) * abs(system.matrix).sum(axis=1)
    scale = 1 / np.where(signed_norms != 0, signed_norms, 1.0)
    return SystemRows(csr_array(diags_array(scale) @ system.matrix), scale * system.rhs)


def process_rows(
    rows_of: Callable[[Rows], SystemRows], count: int, mesh: Mesh, needs_scaling: bool
) -> ProcessRows:
    """This process's subdomains of a system with `count` unknowns in `spatial_order`.

    Args:
        rows_of: Computes any rows of the system.
        needs_scaling: Whether the rows differ in size and sign, as in collocation. PᵀAP adds rows
            up, so they must first be made alike. Those of the weak form are integrals already.
    """

    def read(rows: Rows) -> SystemRows:
        if len(rows) == 0:
            return SystemRows(csr_array((0, count)), np.zeros(0))
        system = rows_of(rows)
        return _equilibrated(system, rows) if needs_scaling else system

    subdomains: ProcessRows = {}
    for rank in local_ranks(mesh):
        own = rows_of_rank(rank, count, mesh)
        own_rows = read(own)
        halo = np.setdiff1d(own_rows.matrix.indices, own)
        overlapping = csr_array(vstack([own_rows.matrix, read(halo).matrix]))
        block = csr_array(overlapping[:, np.concatenate([own, halo])])
        subdomains[rank] = SubdomainRows(own=own, halo=halo, block=block, rhs=own_rows.rhs)
    return subdomains


def _padded_sizes(subdomains: ProcessRows, count: int, mesh: Mesh) -> _PaddedSizes:
    own = rows_per_device(count, mesh)
    local = subdomains.values()
    halo = max(len(rows.halo) for rows in local)
    message = max(int(np.bincount(rows.halo // own).max(initial=1)) for rows in local)
    row = max(int(np.diff(rows.block.indptr).max(initial=1)) for rows in local)
    return _PaddedSizes(
        own=own,
        halo=max_over_processes(halo, mesh),
        message=max_over_processes(message, mesh),
        row=max_over_processes(row, mesh),
    )


def _padded_block(rows: SubdomainRows, sizes: _PaddedSizes) -> Entries:
    """The block over a local vector, with rows of equal length."""
    length = sizes.own + sizes.halo
    slots = np.concatenate([np.arange(len(rows.own)), sizes.own + np.arange(len(rows.halo))])
    row_lengths = np.zeros(length, int)
    row_lengths[slots] = np.diff(rows.block.indptr)
    is_entry = np.arange(sizes.row) < row_lengths[:, None]
    indices = np.zeros(is_entry.shape, np.int32)
    weights = np.zeros(is_entry.shape)
    indices[is_entry] = slots[rows.block.indices]
    weights[is_entry] = rows.block.data

    # Rows of the identity keep the padding apart, and the block regular.
    padding = np.setdiff1d(np.arange(length), slots)
    indices[padding, 0] = padding
    weights[padding, 0] = 1.0
    return Entries(indices, weights)


def _halo_plan(halo: Rows, sizes: _PaddedSizes, mesh: Mesh) -> HaloPlan:
    owner, position_at_owner = np.divmod(halo, sizes.own)
    # The halo is sorted, so the unknowns of one owner are consecutive.
    position_in_message = np.arange(len(halo)) - np.searchsorted(owner, owner)
    requests = np.zeros((mesh.size, sizes.message), np.int32)
    requests[owner, position_in_message] = position_at_owner
    slots = owner * sizes.message + position_in_message
    return HaloPlan(requests=requests, slots=pad_rows(slots, sizes.halo))


def _subdomain(
    rows: SubdomainRows, points: Points, coarse: CoarseSpace, sizes: _PaddedSizes, mesh: Mesh
) -> Subdomain:
    own = slice(len(rows.own))
    indices, weights = coarse.prolongation(points[np.concatenate([rows.own, rows.halo])])
    prolongation = to_csr(np.asarray(indices), np.asarray(weights), coarse.size)
    return Subdomain(
        block=_padded_block(rows, sizes),
        rhs=pad_rows(rows.rhs, sizes.own),
        halo=_halo_plan(rows.halo, sizes, mesh),
        prolongation=Entries(pad_rows(indices[own], sizes.own), pad_rows(weights[own], sizes.own)),
        coarse_term=(prolongation[own].T @ rows.block[own] @ prolongation).toarray(),
    )


def distribute(subdomains: ProcessRows, points: Points, mesh: Mesh) -> Subdomain:
    """The sharded arrays, for unknowns at these points. All processes must call it."""
    sizes = _padded_sizes(subdomains, len(points), mesh)
    coarse = coarse_space(points)
    return one_per_device(
        lambda rank: _subdomain(subdomains[rank], points, coarse, sizes, mesh), mesh
    )
