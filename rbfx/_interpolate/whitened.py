"""Columns as independent errors under a known `Covariance`, by the blocks of its likelihood."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.compiling import Effort
from .._runtime.tracing import detached, namespace, take
from .._runtime.types import Rows, Values
from .._stencil.chunks import map_chunks
from .blocks import Blocks
from .covariance import Covariance
from .likelihood import Sample, kernel_matrix, whitening_matrix
from .readings import Readings


class Whitening(NamedTuple):
    """For each term: the row that it predicts, the rows of its block, and their weights."""

    rows: Rows
    members: Int[np.ndarray, "terms size"]
    weights: Float[Values, "terms size"]
    deviations: Float[Values, " terms"]

    def __call__(self, columns: Values) -> Float[Values, "terms columns"]:
        """Each term's error over its standard deviation."""
        xp = namespace(self.weights, columns)
        return xp.einsum("ts,tsc->tc", self.weights, take(columns, self.members))


def _in_block(covariance: Covariance, sample: Sample) -> Float[Array, "1 terms size"]:
    sample = take(sample, 0)
    return whitening_matrix(kernel_matrix(covariance, sample), sample.blocks.is_real)[None]


def make_whitening(readings: Readings, covariance: Covariance, blocks: Blocks) -> Whitening:
    noise = take(1 / detached(readings.weights), blocks.nodes)
    no_values = np.zeros((*blocks.nodes.shape, 1))
    sample = Sample(blocks, readings.points[blocks.nodes], no_values, noise)
    function = eqx.Partial(_in_block, detached(covariance))
    matrices = map_chunks(function, sample, size=1, effort=Effort.SMALL_CHUNK)
    block, term = np.nonzero(blocks.is_term[:, 1:])
    nodes = np.asarray(blocks.nodes)
    return Whitening(
        rows=nodes[block, term + 1],
        members=nodes[block],
        weights=matrices[block, term],
        deviations=1 / matrices[block, term, term + 1],
    )
