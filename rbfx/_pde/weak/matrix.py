"""The weak form's matrices, Eᵀ K E, kept as their factors."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import coo_array, csr_array, diags_array

from ..._cache import sealed
from ..._machine import in_parallel
from ..._sparse.operator import AbstractHostMatrix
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
            local = local.astype(np.int32).reshape(len(cells), -1)
            places = np.repeat(local, local.shape[1]), np.tile(local, local.shape[1]).ravel()
            own, total = extension[rows], []
            for blocks, scale in self.terms:
                stiff = coo_array((np.asarray(blocks)[cells].ravel(), places)).tocsr()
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

    def frozen(self) -> "WeakMatrix":
        return sealed(self)

    def as_matrix(self) -> Float[Array, "unknowns unknowns"]:
        return jax.vmap(self.mv, out_axes=1)(jnp.eye(self.shape[0]))

    def transpose(self) -> "WeakMatrix":
        parts = self.extension, self.dofs, self.unknowns, self.terms, self.diagonal
        return WeakMatrix(*parts, not self.flipped)

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape[:1], np.float64)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()
