"""The native passes and fronts do what their plain definitions say, with any threads."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial import KDTree

import rbfx
from rbfx._sparse import multifrontal, passes
from rbfx._sparse.passes import Kind, Pass, PassList, in_blocks

pytestmark = pytest.mark.skipif(rbfx.stencil_backend() != "native", reason="no native library")
numbers = st.integers(-64, 64).map(lambda k: k / 64)


def swept(dense, x, b, rows):
    x = x.copy()
    for row in rows:
        x[row] += (b[row] - dense[row] @ x) / dense[row, row]
    return x


@given(st.sampled_from([1, 7, 150]), st.sampled_from(Kind), st.data())
def test_a_pass_is_its_formula_with_any_threads(count, kind, data):
    columns = np.arange(count)[:, None] + np.arange(-2, 3)
    weights = data.draw(arrays(float, columns.shape, elements=numbers)) + [0, 0, 9, 0, 0]
    matrix = rbfx.SparseOperator(columns.clip(0, count - 1), weights, count).to_scipy()
    x, b, start = data.draw(arrays(float, (3, count), elements=numbers))

    def run(cores):
        out = start.copy()
        is_sweep = kind in (Kind.FORWARD_SWEEP, Kind.BACKWARD_SWEEP)
        with mock.patch.multiple(passes, _BLOCK_ENTRIES=8, cores=lambda: cores):
            blocked = in_blocks(matrix)
            PassList([Pass(kind, blocked, out=out, x=out if is_sweep else x, b=b)]).run()
        return out, blocked.block_size

    found, block_size = run(cores=1)
    np.testing.assert_array_equal(run(cores=3)[0], found)
    dense = matrix.toarray()
    even_blocks_first = np.argsort(np.arange(count) // block_size % 2, kind="stable")
    expected = {
        Kind.PRODUCT: dense @ x,
        Kind.RESIDUAL: b - dense @ x,
        Kind.ADD_PRODUCT: start + dense @ x,
        Kind.FORWARD_SWEEP: swept(dense, start, b, even_blocks_first),
        Kind.BACKWARD_SWEEP: swept(dense, start, b, even_blocks_first[::-1]),
        Kind.CLEAR: np.zeros(count),
    }
    np.testing.assert_allclose(found, expected[kind], atol=1e-13)


def coupled(rng, points, size):
    """A matrix that couples each point to its neighbours, and has no symmetry."""
    count = len(points)
    size = min(size, count)
    neighbours = KDTree(points).query(points, size)[1].ravel()
    weights = rng.normal(size=neighbours.size)
    row_starts = np.arange(count + 1) * size
    return scipy.sparse.csr_array((weights, neighbours, row_starts), shape=(count, count))


# Pivots stay within a front, so the factors exist only for generic entries. Hence the seed.
@given(
    seed=st.integers(0, 2**32 - 1),
    dimension=st.integers(1, 3),
    count=st.sampled_from([1, 20, 300]),
    in_two_parts=st.booleans(),
    transposed=st.booleans(),
)
def test_fronts_solve_with_any_threads_and_with_none(
    seed, dimension, count, in_two_parts, transposed
):
    rng = np.random.default_rng(seed)
    points = rng.random((count, dimension))
    b = rng.normal(size=count)
    if in_two_parts:  # The separator between them is empty.
        points[::2] += 5
    matrix = coupled(rng, points, 12)
    with mock.patch.multiple(multifrontal, _LEAF_SIZE=4, _BYTES_PER_THREAD=1):
        factors = multifrontal.MultifrontalLU(matrix.tocsc(), points)
        with mock.patch.object(multifrontal, "cores", lambda: 1):
            one_thread = factors.solve(b, transposed)
        with mock.patch.object(multifrontal, "cores", lambda: 3):
            three_threads = factors.solve(b, transposed)
        with mock.patch.object(multifrontal, "native_library", lambda: None):
            in_python = factors.solve(b, transposed)
    np.testing.assert_array_equal(one_thread, three_threads)
    for x in one_thread, in_python:
        assert np.abs((matrix.T if transposed else matrix) @ x - b).max() < 1e-8 * np.abs(x).max()
