"""Operations on matrices of stencil rows, which stay in NumPy if they are concrete."""

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.cache import read_only
from ..._runtime.tracing import namespace, scatter_add
from ..._runtime.types import Values
from ..._sparse.operator import AbstractSparseOperator, SparseOperator


def product(matrix: SparseOperator, vector: Float[Values, " columns"]) -> Float[Values, " rows"]:
    """`matrix.mv(vector)`."""
    xp = namespace(matrix, vector)
    return xp.einsum("mn,mn->m", matrix.weights, xp.asarray(vector)[matrix.indices])


def restrict(matrix: SparseOperator, columns: Int[Values, " kept"]) -> SparseOperator:
    """The matrix with only these columns, in this order."""
    xp = namespace(matrix.indices, columns)
    counted_from_one = scatter_add(columns, np.arange(1.0, len(columns) + 1), matrix.columns)
    new_column = xp.asarray(counted_from_one.astype(np.int32) - 1)[matrix.indices]
    indices = read_only(xp.maximum(new_column, 0))
    weights = read_only(matrix.weights * (new_column >= 0))
    return SparseOperator(indices, weights, len(columns))


def stack(upper: SparseOperator, lower: SparseOperator) -> SparseOperator:
    """One matrix above the other."""
    if len(lower.indices) == 0:
        return upper
    indices = namespace(upper.indices, lower.indices).concatenate([upper.indices, lower.indices])
    weights = namespace(upper, lower).concatenate([upper.weights, lower.weights])
    return SparseOperator(indices, weights, upper.columns)


def centre_mask(matrix: AbstractSparseOperator) -> Float[np.ndarray, "1 size"]:
    """1 at each row's first entry, which is that of its own node."""
    return np.eye(1, matrix.indices.shape[1])
