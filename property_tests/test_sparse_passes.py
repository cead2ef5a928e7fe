"""The native passes, fronts and products do what their plain definitions say, with any threads."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial import KDTree

import rbfx
from rbfx._pde.galerkin import triple_product
from rbfx._sparse import multifrontal, passes, symbolic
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
    with mock.patch.object(symbolic, "_LEAF_SIZE", 4):
        # The first leaves its analysis to the second.
        multifrontal.MultifrontalLU(coupled(rng, points, 12).tocsc(), points)
        factors = multifrontal.MultifrontalLU(matrix.tocsc(), points)
    with mock.patch.object(multifrontal, "_BYTES_PER_THREAD", 1):
        with mock.patch.object(multifrontal, "cores", lambda: 1):
            one_thread = factors.solve(b, transposed)
        with mock.patch.object(multifrontal, "cores", lambda: 3):
            three_threads = factors.solve(b, transposed)
        with mock.patch.object(multifrontal, "native_library", lambda: None):
            in_python = factors.solve(b, transposed)
    np.testing.assert_array_equal(one_thread, three_threads)
    for x in one_thread, in_python:
        assert np.abs((matrix.T if transposed else matrix) @ x - b).max() < 1e-8 * np.abs(x).max()


@pytest.mark.parametrize("components", [1, 2, 3, 4, 5])
@given(data=st.data(), elements=st.integers(1, 4), shapes=st.integers(1, 3))
def test_the_triple_product_is_that_of_dense_matrices(components, data, elements, shapes):
    points = data.draw(st.integers(1, 6))
    dofs = data.draw(st.integers(1, 5))
    size = components * shapes
    matrices = data.draw(arrays(float, (elements, size, size), elements=numbers))
    connectivity = data.draw(arrays(int, (elements, shapes), elements=st.integers(0, points - 1)))
    prolongation = data.draw(arrays(float, (points, dofs), elements=numbers))
    by_component = matrices.reshape(elements, components, shapes, components, shapes)
    local = prolongation[connectivity]
    expected = np.einsum("eap,eiajb,ebq->piqj", local, by_component, local)

    arguments = matrices, connectivity, scipy.sparse.csr_array(prolongation)
    native = triple_product.triple_product(*arguments)
    with mock.patch.object(triple_product, "native_library", lambda: None):
        in_scipy = triple_product.triple_product(*arguments)
    for product in native, in_scipy:
        assert product.has_sorted_indices
        np.testing.assert_array_equal(product.toarray().reshape(expected.shape), expected)
