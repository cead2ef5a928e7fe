"""The sparse matrices K = Σ Kₑ and Eᵀ K E, from the element matrices Kₑ.

Each entry is a small dense block for the components, so all pairs of them take one pass over the
indices. The native library makes the product where there is one, and otherwise SciPy does.
"""

import ctypes
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import bsr_array, coo_array, csr_array

from ..._runtime.native import native_library
from ..._sparse.csr import shape_of, with_int32_indices

Sparse: TypeAlias = Any  # SciPy's sparse arrays, whose results have no usable types.


def assemble(
    matrices: Float[np.ndarray, "elements size size"],
    connectivity: Int[np.ndarray, "elements shapes"],
    count: int,
) -> Sparse:
    """K over `count` points, with a small dense block for the components in each entry."""
    shapes = connectivity.shape[1]
    components = matrices.shape[1] // shapes
    connectivity = connectivity.astype(np.int32)
    indices = np.repeat(connectivity, shapes), np.tile(connectivity, shapes).ravel()
    by_pair = matrices.reshape(-1, components, shapes, components, shapes).transpose(1, 3, 0, 2, 4)
    parts = [
        coo_array((by_pair[i, j].ravel(), indices), shape=(count, count)).tocsr()
        for i, j in np.ndindex(components, components)
    ]
    blocks = np.stack([part.data for part in parts], axis=1).reshape(-1, components, components)
    size = count * components
    return bsr_array((blocks, parts[0].indices, parts[0].indptr), shape=(size, size))


def _reblocked(matrix: Sparse, height: int, width: int) -> Sparse:
    """The same entries, with each small block in another shape."""
    block_rows, block_columns = np.floor_divide(matrix.shape, matrix.blocksize)
    blocks = matrix.data.reshape(-1, height, width)
    shape = block_rows * height, block_columns * width
    return bsr_array((blocks, matrix.indices, matrix.indptr), shape=shape)


def _by_scipy(stiffness: Sparse, prolongation: Sparse) -> Sparse:
    components = stiffness.blocksize[0]
    half = _reblocked(stiffness, components**2, 1) @ prolongation.tobsr((1, 1))
    whole = prolongation.T.tocsr().tobsr((1, 1)) @ _reblocked(half, 1, components**2)
    whole.sort_indices()
    return _reblocked(whole, components, components)


def _natively(
    library: ctypes.CDLL,
    matrices: Float[np.ndarray, "elements size size"],
    connectivity: Int[np.ndarray, "elements shapes"],
    prolongation: csr_array,
) -> Sparse:
    points, dofs = shape_of(prolongation)
    components = matrices.shape[1] // connectivity.shape[1]
    factors = [with_int32_indices(csr_array(factor)) for factor in (prolongation, prolongation.T)]
    arrays = [(factor.indptr, factor.indices, factor.data) for factor in factors]
    starts = np.empty(dofs + 1, np.int64)
    product = library.RbfxTripleProduct(
        np.ascontiguousarray(matrices, np.float64),
        np.ascontiguousarray(connectivity, np.int32),
        *connectivity.shape,
        components,
        np.array([[array.ctypes.data for array in struct] for struct in arrays]),
        points,
        dofs,
        starts,
    )
    if product is None:
        raise MemoryError(f"There is no room to assemble a matrix of {dofs * components} rows.")
    columns = np.empty(starts[-1], np.int32)
    blocks = np.empty((starts[-1], components, components))
    library.RbfxTakeProduct(product, columns, blocks)
    size = dofs * components
    return bsr_array((blocks, columns, starts.astype(np.int32)), shape=(size, size))


def triple_product(
    matrices: Float[np.ndarray, "elements size size"],
    connectivity: Int[np.ndarray, "elements shapes"],
    prolongation: csr_array,
) -> Sparse:
    """Eᵀ K E for one batch of elements, with the columns of each row in rising order."""
    library = native_library()
    if library is None:
        stiffness = assemble(matrices, connectivity, shape_of(prolongation).rows)
        return _by_scipy(stiffness, prolongation)
    return _natively(library, matrices, connectivity, prolongation)
