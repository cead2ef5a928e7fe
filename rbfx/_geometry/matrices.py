"""Matrices of order 1 to 3, by cofactors: two batched LAPACK calls at once can deadlock XLA."""

import numpy as np
from jaxtyping import Float

from .._runtime.tracing import namespace
from .._runtime.types import Values

Matrices = Float[Values, "*batch order order"]


def cofactors(matrices: Matrices) -> Matrices:
    order = matrices.shape[-1]
    if order == 1:
        return np.ones(matrices.shape)
    if order == 2:
        return matrices[..., ::-1, ::-1] * np.array([[1.0, -1.0], [-1.0, 1.0]])
    return namespace(matrices).cross(matrices[..., [1, 2, 0], :], matrices[..., [2, 0, 1], :])


def determinants(matrices: Matrices) -> Float[Values, "*batch"]:
    return (matrices[..., 0, :] * cofactors(matrices)[..., 0, :]).sum(axis=-1)


def inverses(
    matrices: Float[Values, "*batch rows columns"],
) -> Float[Values, "*batch columns rows"]:
    """With fewer rows than columns, as on a surface, the pseudo-inverses Aᵀ (A Aᵀ)⁻¹."""
    transposed = matrices.swapaxes(-1, -2)
    if matrices.shape[-2] < matrices.shape[-1]:
        return transposed @ inverses(matrices @ transposed)
    return cofactors(matrices).swapaxes(-1, -2) / determinants(matrices)[..., None, None]
