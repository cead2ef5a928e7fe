"""The weak form's matrices, Eᵀ K E, kept as their factors."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import bsr_array, coo_array, csr_array, diags_array, eye_array, kron

from ..._runtime.cache import read_only
from ..._runtime.machine import in_parallel
from ..._runtime.tracing import scatter_add
from ..._runtime.types import Values
from ..._sparse.operator import AbstractHostMatrix, Anatomy, Coarser, to_csr
from .blocks import times
from .prolongation import Extension

# Entries of cells' blocks that are assembled at once.
_BATCH = 2**21


def _assembled(blocks: np.ndarray, rows: np.ndarray, count: int) -> Any:
    """The sum of the cells' blocks, with a small block for the components in each entry."""
    size, rows = rows.shape[1], rows.astype(np.int32)
    places, width = (np.repeat(rows, size), np.tile(rows, size).ravel()), blocks.shape[1] // size
    pairs = blocks.reshape(-1, width, size, width, size).transpose(1, 3, 0, 2, 4)
    parts = [coo_array((x.ravel(), places), (count, count)).tocsr() for row in pairs for x in row]
    data = np.stack([part.data for part in parts], axis=1).reshape(-1, width, width)
    return bsr_array((data, parts[0].indices, parts[0].indptr), (count * width,) * 2)


def _reblocked(matrix: Any, rows: int, columns: int) -> Any:
    """The same entries, with each small block in another shape."""
    counts = np.floor_divide(matrix.shape, matrix.blocksize)
    parts = matrix.data.reshape(-1, rows, columns), matrix.indices, matrix.indptr
    return bsr_array(parts, (counts[0] * rows, counts[1] * columns))


def _between(left: Any, matrix: Any, right: Any) -> Any:
    """leftᵀ·matrix·right, for all pairs of components at once."""
    width = matrix.blocksize[0]
    half = _reblocked(matrix, width**2, 1) @ right.tobsr((1, 1))
    return _reblocked(left.T.tocsr().tobsr((1, 1)) @ _reblocked(half, 1, width**2), width, width)


class Hats(NamedTuple):
    """Linear elements on the same cells.

    Attributes:
        table: Each corner's hat function at each shape's point.
        points, means: For each column, its position and the vertices whose mean it is.
        loose: For each vertex, the components that have no Dirichlet value.
    """

    table: Float[Values, "shapes corners"]
    points: Float[Values, "columns dimension"]
    means: Int[Values, "columns degree"]
    loose: Bool[Values, "vertices components"]


class WeakMatrix(AbstractHostMatrix):
    """The sum over its terms of Eᵀ K E D, in the rows and columns of the unknowns.

    JAX only ever multiplies by it, which is all that its derivatives need.

    Attributes:
        terms: The blocks of each K, and for one component the diagonal of its D if it has one.
        damped: Whether any cell is stabilised.
        diagonal: Something to add to the matrix's diagonal.
    """

    extension: Extension
    dofs: Int[Values, "cells shapes"]
    unknowns: Int[Values, " unknowns"]
    hats: Hats
    terms: tuple[tuple[Float[Values, "cells size size"], Values | None], ...]
    damped: Bool[Values, ""]
    diagonal: Values | None = None
    flipped: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.unknowns.shape * 2  # pyright: ignore[reportReturnType]

    def mv(self, vector: Float[Values, " unknowns"]) -> Float[Array, " unknowns"]:
        extension, total = self.extension, 0.0 if self.diagonal is None else self.diagonal * vector
        for blocks, scale in self.terms:
            before, after = (1.0, scale) if self.flipped else (scale, 1.0)
            scaled = vector if before is None else before * vector
            values = scatter_add(
                self.unknowns, scaled, extension.columns * self.hats.loose.shape[1]
            )
            local = extension.fields(values)[:, self.dofs]
            local = times(blocks.swapaxes(1, 2) if self.flipped else blocks, local)
            found = extension.loads(self.dofs, local)[self.unknowns]
            total = total + (found if after is None else after * found)
        return jnp.asarray(total)

    def to_scipy(self) -> csr_array:
        width, dofs = self.hats.loose.shape[1], np.asarray(self.dofs)
        columns, rank = np.unique(np.asarray(self.unknowns) // width, return_inverse=True)
        extension = self.extension.to_scipy()[:, columns]

        def part(cells: np.ndarray) -> Any:
            rows, local = np.unique(dofs[cells], return_inverse=True)
            own, local, total = extension[rows], local.reshape(len(cells), -1), []
            for blocks, scale in self.terms:
                stiff = _assembled(np.asarray(blocks)[cells], local, len(rows))
                total.append(
                    _between(own, stiff, own if scale is None else own @ diags_array(scale))
                )
            return sum(total[1:], total[0])

        count = 1 + self.terms[0][0].size // _BATCH
        parts = in_parallel(part, np.array_split(np.arange(len(dofs)), count))
        while len(parts) > 1:
            parts.append(parts.pop(0) + parts.pop(0))
        parts[0].sort_indices()
        matrix = parts.pop().tocsr()
        if len(rank) < matrix.shape[0]:
            kept = rank * width + np.asarray(self.unknowns) % width
            matrix = matrix[kept][:, kept]
        if self.diagonal is not None:
            matrix = matrix + diags_array(np.asarray(self.diagonal))
        return csr_array(matrix.T if self.flipped else matrix)

    def _coarser(self) -> Coarser:
        table, _, means, loose = map(np.asarray, self.hats)
        (count, width), corners = loose.shape, np.asarray(self.dofs)[:, table.argmax(axis=0)]
        up = to_csr(means, np.full(means.shape, 1 / means.shape[1]), count)
        up = csr_array(kron(up, eye_array(width), format="csr"))[np.asarray(self.unknowns)]
        table, loose, total = np.kron(np.eye(width), table), loose.ravel(), []
        for blocks, scale in self.terms:
            linear = _assembled(table.T @ np.asarray(blocks) @ table, corners, count).tocsr()
            near = None if scale is None else (up.T @ scale) / up.sum(axis=0).clip(1e-9)
            total.append(linear if near is None else linear @ diags_array(near))
        total += [] if self.diagonal is None else [up.T @ diags_array(self.diagonal) @ up]
        matrix = csr_array(sum(total[1:], total[0]))[loose][:, loose]
        return csr_array(matrix.T if self.flipped else matrix), up[:, loose]

    def anatomy(self) -> Anatomy:
        width = self.hats.loose.shape[1]
        places = np.asarray(self.hats.points)[np.asarray(self.unknowns) // width]
        return Anatomy(places, self._coarser, not self.damped, width, thick=True)

    def frozen(self) -> "WeakMatrix":
        return read_only(self)

    def as_matrix(self) -> Float[Array, "unknowns unknowns"]:
        return jax.vmap(self.mv, out_axes=1)(jnp.eye(self.shape[0]))

    def transpose(self) -> "WeakMatrix":
        return dataclasses.replace(self, flipped=not self.flipped)

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape[:1], np.float64)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()
