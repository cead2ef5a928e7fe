"""A sparse matrix with its rows on many devices."""

import equinox as eqx
from jaxtyping import Array, Float, Int
from scipy.sparse import csr_array

from .._runtime.checks import Data
from .._sparse.operator import AbstractSparseOperator, to_csr
from .devices import gather


class ShardedOperator(AbstractSparseOperator):
    """A lineax operator whose rows are dealt out evenly to devices.

    `indices` and `weights` end in rows of zeros, up to a whole number of rows for each device;
    `shape` and `mv` leave those out. Every process must make each call.
    """

    indices: Int[Array, "padded size"]
    weights: Float[Array, "padded size"]
    columns: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    def mv(self, vector: Data) -> Array:
        return _first_rows(super().mv(vector), self.rows)

    def to_scipy(self) -> csr_array:
        """The whole matrix in SciPy's CSR format, on every process."""
        parts = gather(self.indices)[: self.rows], gather(self.weights)[: self.rows]
        return to_csr(*parts, self.columns)

    def entries(self) -> tuple[Array, Array]:
        return _first_rows(self.indices, self.rows), _first_rows(self.weights, self.rows)


@eqx.filter_jit
def _first_rows(array: Array, count: int) -> Array:
    return array[:count]
