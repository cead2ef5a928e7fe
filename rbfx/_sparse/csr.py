"""Making and measuring SciPy's matrices in compressed sparse row format."""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, safely_cast_index_arrays

from .._runtime.checks import first_rows


def check_indices(indices: Int[np.ndarray, "*rows size"], columns: int) -> None:
    """Refuse an index that is out of range: JAX would clip it, and SciPy read beyond its arrays."""
    if indices.size and not 0 <= indices.min() <= indices.max() < columns:
        bad = ((indices < 0) | (indices >= columns)).any(axis=-1)
        raise ValueError(
            f"`indices` must lie from 0 to {columns - 1}, and rows {first_rows(bad)} do not. Count "
            "columns from 0, and wrap periodic ones with `indices % columns`."
        )


def to_csr(
    indices: Int[np.ndarray, "rows size"], weights: Float[np.ndarray, "rows size"], columns: int
) -> csr_array:
    """A new matrix with sorted columns, repeated entries summed and zeros left out."""
    check_indices(indices, columns)
    rows, size = indices.shape
    index_type = np.int32 if indices.size < 2**31 else np.int64
    row_starts = np.arange(rows + 1, dtype=index_type) * size
    matrix = csr_array((weights.flatten(), indices.flatten(), row_starts), shape=(rows, columns))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix


def with_int32_indices(matrix: csr_array) -> csr_array:
    """The matrix in contiguous arrays of float64 and int32.

    pyamg 5.3 and the native library take nothing else. Arrays that qualify are not copied.
    """
    indices, row_starts = safely_cast_index_arrays(matrix, np.int32, "multigrid")
    entries = np.ascontiguousarray(matrix.data, np.float64)
    arrays = (entries, np.ascontiguousarray(indices), np.ascontiguousarray(row_starts))
    return csr_array(arrays, shape=matrix.shape)


class Shape(NamedTuple):
    rows: int
    columns: int


def shape_of(matrix: csr_array) -> Shape:
    """`matrix.shape`, which SciPy leaves untyped."""
    rows, columns = cast(tuple[int, int], matrix.shape)
    return Shape(int(rows), int(columns))


def stored_bytes(matrix: csr_array) -> int:
    return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
