"""Sparse matrices with the same number of entries in every row, as lineax operators."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float, Inexact, Int
from scipy.sparse import csr_array, safely_cast_index_arrays

from .._runtime.cache import snapshot
from .._runtime.checks import Data, first_rows, require_concrete
from .._runtime.tracing import known
from .._runtime.types import Values

Coarser: TypeAlias = tuple[csr_array, csr_array] | None


class Anatomy(NamedTuple):
    """What a matrix knows of its problem, beyond its entries.

    Attributes:
        places: The position of each unknown.
        coarser: Gives any simpler matrix for the same problem, and the map from its unknowns.
        elliptic: Whether multigrid suits it. It does not suit strong advection, or a constraint.
        components: The number of fields.
        thick: Whether its rows reach so far that even a narrow graph has dense cuts.
    """

    places: np.ndarray | None = None
    coarser: Callable[[], Coarser] = lambda: None
    elliptic: bool = True
    components: int = 1
    thick: bool = False


def _check_indices(indices: np.ndarray, columns: int) -> None:
    # JAX clips an index that is out of range, and SciPy reads outside its arrays.
    if indices.size and not 0 <= indices.min() <= indices.max() < columns:
        bad = ((indices < 0) | (indices >= columns)).any(axis=-1)
        raise ValueError(
            f"`indices` must lie from 0 to {columns - 1}, and rows {first_rows(bad)} do not. Count "
            "columns from 0, and wrap periodic ones with `indices % columns`."
        )


def to_csr(
    indices: Int[np.ndarray, "rows size"], weights: Float[np.ndarray, "rows size"], columns: int
) -> csr_array:
    """A new CSR matrix with sorted columns, repeated entries summed and zeros left out."""
    _check_indices(indices, columns)
    rows, size = indices.shape
    starts = np.arange(rows + 1, dtype=np.int32 if indices.size < 2**31 else np.int64) * size
    matrix = csr_array((weights.flatten(), indices.flatten(), starts), shape=(rows, columns))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix


def with_int32_indices(matrix: csr_array) -> csr_array:
    """The matrix with 32-bit indices, the only kind that pyamg 5.3 and the native library take."""
    indices, indptr = safely_cast_index_arrays(matrix, np.int32, "the sparse solvers")
    return csr_array((matrix.data, indices, indptr), shape=matrix.shape)


def _as_vector(vector: Data, length: int) -> Array:
    vector = jnp.asarray(vector)
    if vector.shape[:1] != (length,):
        raise ValueError(
            f"The operator acts on {length} values, but got an array of shape {vector.shape}. "
            "Give one value for each point, along the first axis."
        )
    return vector


@jax.jit
def _gather(indices: Array, weights: Array, vector: Array) -> Array:
    return (weights.reshape(weights.shape + (1,) * (vector.ndim - 1)) * vector[indices]).sum(1)


class AbstractHostMatrix(lx.AbstractLinearOperator):
    """A matrix that JAX can multiply by, and that SciPy can assemble and so solve with."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""

    @abc.abstractmethod
    def to_scipy(self) -> csr_array:
        """The matrix in SciPy's CSR format."""

    @abc.abstractmethod
    def frozen(self) -> "AbstractHostMatrix":
        """The same matrix, with only the arrays that define it, which nobody can change."""

    def anatomy(self) -> Anatomy:
        """What a solver can use besides the entries."""
        return Anatomy()


class AbstractSparseOperator(AbstractHostMatrix):
    """A matrix whose row m holds `weights[m]` in the columns `indices[m]`.

    Entries in the same row and column add up.
    """

    indices: eqx.AbstractVar[Int[Values, "rows size"]]
    weights: eqx.AbstractVar[Float[Values, "rows size"]]
    columns: eqx.AbstractVar[int]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.indices.shape[0], self.columns

    def mv(self, vector: Data) -> Inexact[Array, "rows ..."]:
        """The product with values of shape (columns, ...)."""
        return _gather(self.indices, self.weights, _as_vector(vector, self.columns))

    def to_scipy(self) -> csr_array:
        """The matrix in SciPy's CSR format."""
        require_concrete(
            (self.indices, self.weights),
            "The weights are traced by jit, vmap or grad, and SciPy needs concrete numbers. "
            "Use .mv(u) there, or call .to_scipy() outside the transformed function.",
        )
        indices, weights = map(np.asarray, self.entries())
        return to_csr(indices, weights, self.columns)

    def frozen(self) -> "AbstractSparseOperator":
        indices, weights = map(snapshot, self.entries())
        return SparseOperator(indices, weights, self.columns)

    def entries(self) -> tuple[Values, Values]:
        """`indices` and `weights`, without any rows of padding."""
        return self.indices, self.weights

    def as_matrix(self) -> Float[Array, "rows columns"]:
        """The dense matrix."""
        (indices, weights), rows = self.entries(), jnp.arange(self.shape[0])[:, None]
        return jnp.zeros(self.shape).at[rows, indices].add(weights)

    def transpose(self) -> "TransposedSparseOperator":
        return TransposedSparseOperator(self)

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.columns,), self.weights.dtype)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape[:1], self.weights.dtype)


class SparseOperator(AbstractSparseOperator):
    """A plain sparse matrix: row m holds `weights[m]` in the columns `indices[m]`.

    Raises:
        ValueError: If an index is not one of the `columns`.
    """

    indices: Int[Values, "rows size"]
    weights: Float[Values, "rows size"]
    columns: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        _check_indices(known(self.indices, 0), self.columns)


class PlacedOperator(AbstractSparseOperator):
    """A square matrix that knows the position of each unknown."""

    indices: Int[Values, "rows size"]
    weights: Float[Values, "rows size"]
    columns: int = eqx.field(static=True)
    places: Float[Values, "rows dimension"]

    def anatomy(self) -> Anatomy:
        return Anatomy(np.asarray(self.places))

    def frozen(self) -> "PlacedOperator":
        return jax.tree.map(snapshot, self)


class TransposedSparseOperator(lx.AbstractLinearOperator):
    """The transpose of a sparse operator, which shares its storage."""

    operator: AbstractSparseOperator

    def mv(self, vector: Data) -> Inexact[Array, "columns ..."]:
        """The product with values of shape (rows, ...)."""
        vector = _as_vector(vector, self.operator.shape[0])
        indices, weights = self.operator.entries()
        entries = jnp.einsum("mn,m...->mn...", weights, vector)
        total = jnp.zeros((self.operator.columns, *vector.shape[1:]), entries.dtype)
        return total.at[indices].add(entries)

    def to_scipy(self) -> csr_array:
        """The matrix in SciPy's CSR format."""
        return self.operator.to_scipy().T.tocsr()

    def as_matrix(self) -> Float[Array, "columns rows"]:
        return self.operator.as_matrix().T

    def transpose(self) -> AbstractSparseOperator:
        return self.operator

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return self.operator.out_structure()

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.operator.in_structure()


Sparse: TypeAlias = AbstractSparseOperator | TransposedSparseOperator


def _band(operator: Sparse, offset: int) -> Array:
    """The entries (i, i + offset)."""
    if isinstance(operator, TransposedSparseOperator):
        return _band(operator.operator, -offset)
    (rows, columns), (indices, weights) = operator.shape, operator.entries()
    on_band = indices == jnp.arange(rows)[:, None] + offset
    return jnp.where(on_band, weights, 0).sum(1)[max(0, -offset) : columns - offset]


for _kind in (AbstractHostMatrix, TransposedSparseOperator):
    for _unchanged in (lx.linearise, lx.materialise, lx.conj):
        _unchanged.register(_kind, lambda operator: operator)
    for _structure in (
        lx.is_symmetric,
        lx.is_diagonal,
        lx.is_tridiagonal,
        lx.has_unit_diagonal,
        lx.is_lower_triangular,
        lx.is_upper_triangular,
        lx.is_positive_semidefinite,
        lx.is_negative_semidefinite,
    ):
        _structure.register(_kind, lambda operator: False)
for _kind in (AbstractSparseOperator, TransposedSparseOperator):
    lx.diagonal.register(_kind, lambda operator: _band(operator, 0))
    lx.tridiagonal.register(_kind, lambda op: (_band(op, 0), _band(op, -1), _band(op, 1)))
