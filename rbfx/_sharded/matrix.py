"""A sparse matrix with its rows on many devices."""

import equinox as eqx
from jaxtyping import Array, Float, Inexact, Int, Shaped
from scipy.sparse import csr_array

from .._runtime.checks import Data
from .._runtime.compiling import Effort, compiled
from .._sparse.csr import to_csr
from .._sparse.operator import AbstractSparseOperator, Entries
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

    def mv(self, vector: Data) -> Inexact[Array, "rows ..."]:
        return self._without_padding(super().mv(vector))

    def to_scipy(self) -> csr_array:
        """The whole matrix in SciPy's CSR format, on every process."""
        indices = gather(self.indices)[: self.rows]
        weights = gather(self.weights)[: self.rows]
        return to_csr(indices, weights, self.columns)

    def entries(self) -> Entries:
        return Entries(self._without_padding(self.indices), self._without_padding(self.weights))

    def _without_padding(
        self, array: Shaped[Array, " padded *rest"]
    ) -> Shaped[Array, " rows *rest"]:
        return compiled(_first_rows, self.rows, effort=Effort.LARGE_CHUNK)(array)


def _first_rows(count: int, array: Shaped[Array, " padded *rest"]) -> Shaped[Array, " rows *rest"]:
    return array[:count]
