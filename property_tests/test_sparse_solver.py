"""Laws of `SparseSolver`, on matrices of advection and diffusion with drawn coefficients."""

import lineax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rbfx

from .internals import superlu_sizes
from .strategies import numbers, rough_values

transposed_or_not = pytest.mark.parametrize("transposed", [False, True], ids=["A", "AT"])


@st.composite
def five_point_matrices(draw, side):
    """The indices and weights of a matrix on a side × side grid, with u = 0 beyond the grid.

    It has no symmetry. Its rows have either sign and differ in size by up to a factor of 10⁴, and
    its unknowns are numbered with a drawn stride, so that neighbours need not be close.
    """
    count = side**2
    stride = draw(st.sampled_from([1, 37, 1009]))  # Each is prime to the count.
    numbering = (stride * np.arange(count) % count).reshape(side, side)
    framed = np.pad(numbering, 1, constant_values=-1)
    shifted = [framed[:-2, 1:-1], framed[2:, 1:-1], framed[1:-1, :-2], framed[1:-1, 2:]]
    neighbours = np.stack(shifted, axis=-1).reshape(count, 4)[np.argsort(numbering.ravel())]

    couplings = [1.02, 0.98, 1.0, 1.0] + draw(numbers((count, 4), 0.2))
    diagonal = couplings.sum(axis=1, keepdims=True)
    weights = np.hstack([diagonal, np.where(neighbours < 0, 0.0, -couplings)])
    signs = np.where(draw(numbers((count, 1))) < 0, -1.0, 1.0)
    scales = 10 ** draw(numbers((count, 1), 2.0))
    return np.c_[np.arange(count), neighbours.clip(0)], signs * scales * weights


def solved(matrix, rhs, transposed, method="auto"):
    operator = matrix.transpose() if transposed else matrix
    return lineax.linear_solve(operator, rhs, rbfx.SparseSolver(method), throw=False).value


def assert_the_solve_undoes_the_product(entries, exact, transposed, method):
    indices, weights = entries
    matrix = rbfx.SparseOperator(indices, weights, len(exact))
    # Aᵀx weighs each entry of x by the size of its row, so that is how errors are measured.
    unit = 1 / np.abs(weights).sum(axis=1) if transposed else 1.0
    product = matrix.to_scipy().T if transposed else matrix.to_scipy()
    found = solved(matrix, product @ (unit * exact), transposed, method)
    assert_allclose(found / unit, exact, rtol=0, atol=1e-8)


@transposed_or_not
@settings(max_examples=8)
@given(five_point_matrices(8), rough_values(8**2))
def test_lu_undoes_the_product(transposed, entries, exact):
    assert_the_solve_undoes_the_product(entries, exact, transposed, "direct")


@transposed_or_not
@settings(max_examples=4)
@given(five_point_matrices(256), rough_values(256**2))
def test_multigrid_undoes_the_product_with_no_help_from_lu(transposed, entries, exact):
    """On a grid this large, GMRES stalls if the coarse levels do not do their part."""
    with superlu_sizes() as sizes:
        assert_the_solve_undoes_the_product(entries, exact, transposed, "multigrid")
    assert len(exact) not in sizes


@transposed_or_not
@settings(max_examples=8)
@given(numbers((30, 3), 0.4), rough_values(30))
def test_a_rectangular_solve_is_the_pseudo_inverse(transposed, changes, values):
    """A tall matrix gives the least residual, and a wide one the least norm."""
    indices = (np.arange(30)[:, None] + [0, 1, 5]) % 12
    matrix = rbfx.SparseOperator(indices, [3.0, 0.5, -0.5] + changes, 12)
    inverse = np.linalg.pinv(matrix.to_scipy().toarray())
    rhs = values[:12] if transposed else values
    expected = rhs @ inverse if transposed else inverse @ rhs
    assert_allclose(solved(matrix, rhs, transposed), expected, rtol=0, atol=1e-12)
