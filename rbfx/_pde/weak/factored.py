"""The weak form's matrices, Eᵀ K E, kept as their factors."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import coo_array, csr_array, diags_array

from ..._cache import sealed
from ..._machine import in_parallel
from ..._sparse.operator import AbstractHostMatrix, Coarser, to_csr
from ..._tracing import namespace, summed
from ..._types import Values
from .extension import Extension

# Entries of cells' blocks that are assembled at once.
_BATCH = 2**21


def times(
    blocks: Float[Values, "cells shapes shapes"], local: Float[Values, "cells shapes"]
) -> Float[Values, "cells shapes"]:
    """Each cell's block times its values."""
    return namespace(blocks, local).einsum("cij,cj->ci", blocks, local)


def _assembled(blocks: np.ndarray, rows: np.ndarray, count: int) -> csr_array:
    size, rows = rows.shape[1], rows.astype(np.int32)
    places = np.repeat(rows, size), np.tile(rows, size).ravel()
    return coo_array((blocks.ravel(), places), (count, count)).tocsr()


class Hats(NamedTuple):
    """Linear elements on the same cells.

    Attributes:
        table: Each corner's hat function at each shape's point.
        means: For each unknown, the vertices whose mean it is.
        loose: The vertices that have no Dirichlet value.
    """

    table: Float[Values, "shapes corners"]
    means: Int[Values, "unknowns degree"]
    loose: Bool[Values, " vertices"]


class WeakMatrix(AbstractHostMatrix):
    """The sum over its terms of Eᵀ K E D, in the rows and columns of the unknowns.

    JAX only ever multiplies by it, which is all that its derivatives need.

    Attributes:
        terms: The blocks of each K, and the diagonal of its D if it has one.
        diagonal: Something to add to the matrix's diagonal.
    """

    extension: Extension
    dofs: Int[Values, "cells shapes"]
    unknowns: Int[Values, " unknowns"]
    hats: Hats
    terms: tuple[tuple[Float[Values, "cells shapes shapes"], Values | None], ...]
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
            local = extension.extend(summed(self.unknowns, scaled, extension.columns))[self.dofs]
            local = times(blocks.swapaxes(1, 2) if self.flipped else blocks, local)
            found = extension.gather(summed(self.dofs, local, len(extension.sources)))[
                self.unknowns
            ]
            total = total + (found if after is None else after * found)
        return jnp.asarray(total)

    def to_scipy(self) -> csr_array:
        extension, dofs = self.extension.to_scipy()[:, self.unknowns], np.asarray(self.dofs)

        def part(cells: np.ndarray) -> csr_array:
            rows, local = np.unique(dofs[cells], return_inverse=True)
            own, total = extension[rows], []
            for blocks, scale in self.terms:
                stiff = _assembled(
                    np.asarray(blocks)[cells], local.reshape(len(cells), -1), len(rows)
                )
                total.append(stiff @ (own if scale is None else own @ diags_array(scale)))
            return own.T.tocsr() @ sum(total[1:], total[0])

        count = 1 + dofs.size * dofs.shape[1] // _BATCH
        parts = in_parallel(part, np.array_split(np.arange(len(dofs)), count))
        parts += [] if self.diagonal is None else [diags_array(np.asarray(self.diagonal)).tocsr()]
        while len(parts) > 1:
            parts.append(parts.pop(0) + parts.pop(0))
        matrix = csr_array(parts[0].T if self.flipped else parts[0])
        matrix.sort_indices()
        return matrix

    def coarser(self) -> Coarser:
        table, means, loose = map(np.asarray, self.hats)
        up = to_csr(means, np.full(means.shape, 1 / means.shape[1]), len(loose))
        corners, total = np.asarray(self.dofs)[:, table.argmax(axis=0)], []
        for blocks, scale in self.terms:
            linear = _assembled(table.T @ np.asarray(blocks) @ table, corners, len(loose))
            near = None if scale is None else (up.T @ scale) / up.sum(axis=0).clip(1e-9)
            total.append(linear if near is None else linear @ diags_array(near))
        total += [] if self.diagonal is None else [up.T @ diags_array(self.diagonal) @ up]
        matrix = csr_array(sum(total[1:], total[0]))[loose][:, loose]
        return csr_array(matrix.T if self.flipped else matrix), up[:, loose]

    def frozen(self) -> "WeakMatrix":
        return sealed(self)

    def as_matrix(self) -> Float[Array, "unknowns unknowns"]:
        return jax.vmap(self.mv, out_axes=1)(jnp.eye(self.shape[0]))

    def transpose(self) -> "WeakMatrix":
        parts = self.extension, self.dofs, self.unknowns, self.hats, self.terms, self.diagonal
        return WeakMatrix(*parts, not self.flipped)

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape[:1], np.float64)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()
