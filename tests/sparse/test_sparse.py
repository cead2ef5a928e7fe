"""The sparse operator and its solvers, against dense NumPy."""

from unittest import mock

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pyamg
import pytest
import scipy.sparse.linalg
from scipy.spatial import KDTree

import rbfx
from rbfx._runtime.cache import Cache
from rbfx._sparse.accuracy import SolveError
from rbfx._sparse.direct import Direct
from rbfx._sparse.dissection import _Cut, _narrowed
from rbfx._sparse.factorisation import factorise
from rbfx._sparse.hints import CoarseLevel, SolverHints
from rbfx._sparse.iterative import Iterative
from rbfx._sparse.multifrontal import MultifrontalLU
from rbfx._sparse.operator import OperatorWithPoints
from rbfx._sparse.ordering import banded_order, bandwidth, graph_width
from rbfx._sparse.solver import FACTORISATIONS, Inverse


def random_operator(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    indices = rng.integers(columns, size=(rows, 4)).astype(np.int32)
    indices[:, 0] = np.arange(rows) % columns
    return rbfx.SparseOperator(indices, rng.normal(size=(rows, 4)) + [5, 0, 0, 0], columns)


def dense(operator):
    matrix = np.zeros(operator.shape)
    np.add.at(matrix, (np.arange(len(matrix))[:, None], operator.indices), operator.weights)
    return matrix


def five_point(side, shift=0.0, periodic=False):
    """−Δ − shift on a square grid of unit spacing."""
    i, j = np.divmod(np.arange(side**2), side)
    a = i[:, None] + [0, 1, -1, 0, 0]
    b = j[:, None] + [0, 0, 0, 1, -1]
    inside = periodic | ((a >= 0) & (a < side) & (b >= 0) & (b < side))
    indices = (a % side * side + b % side).astype(np.int32)
    return rbfx.SparseOperator(indices, inside * np.array([4.0 - shift, -1, -1, -1, -1]), side**2)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(7, 7), (9, 5)])
def test_every_view_is_the_same_matrix(shape):
    operator = random_operator(*shape)
    for view, matrix in ((operator, dense(operator)), (operator.T, dense(operator).T)):
        vectors = np.random.default_rng(1).normal(size=(matrix.shape[1], 2))
        np.testing.assert_allclose(view.mv(vectors), matrix @ vectors)
        np.testing.assert_allclose(view.to_scipy().toarray(), matrix)
        np.testing.assert_allclose(view.as_matrix(), matrix)
        np.testing.assert_allclose(lx.diagonal(view), np.diag(matrix))
    with pytest.raises(ValueError, match="acts on"):
        operator.mv(np.ones(shape[1] + 1))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(12, 12), (20, 12), (12, 20)])
def test_solution_and_gradient_match_the_pseudo_inverse(shape):
    operator = random_operator(*shape)
    vector = np.cos(np.arange(shape[0]))

    def loss(weights, vector, solver):
        matrix = rbfx.SparseOperator(operator.indices, weights, operator.columns)
        return jnp.sum(jnp.sin(lx.linear_solve(matrix, vector, solver).value))

    found = lx.linear_solve(operator, vector, rbfx.SparseSolver())
    np.testing.assert_allclose(found.value, np.linalg.pinv(dense(operator)) @ vector, atol=1e-12)
    gradient = jax.jit(jax.grad(loss, (0, 1)), static_argnums=2)
    ours, svd = (gradient(operator.weights, vector, s) for s in (rbfx.SparseSolver(), lx.SVD()))
    for a, b in zip(ours, svd, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


def test_vmap_over_matrices_and_vectors():
    operator = random_operator(8, 8)
    vectors = np.random.default_rng(2).normal(size=(3, 8))
    scales = np.array([1.0, 4.0])

    def solve(scale, vector):
        return Inverse(rbfx.SparseOperator(operator.indices, scale * operator.weights, 8))(vector)

    found = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(scales, vectors)
    expected = np.linalg.solve(dense(operator), vectors.T).T / scales[:, None, None]
    np.testing.assert_allclose(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("way", ["native", "shuffled", "python"])
def test_multigrid_is_as_accurate_as_lu(transposed, way, monkeypatch):
    matrix = five_point(100).to_scipy().multiply(1 + np.arange(10**4)[:, None] / 1e4).tocsr()
    exact = np.sin(np.arange(10**4) / 700)
    if way == "shuffled":
        order = np.random.default_rng(0).permutation(10**4)
        matrix = matrix[order][:, order]
        exact = exact[order]
        order = banded_order(matrix)
        assert bandwidth(matrix) > 9000 and bandwidth(matrix[order][:, order]) <= 200
    elif way == "python":
        monkeypatch.setattr("rbfx._sparse.passes.native_library", lambda: None)
    assert graph_width(matrix) == 10**4 / 199  # The level sets are the grid's diagonals.
    solver = Iterative(matrix.copy())
    found = solver.solve((matrix.T if transposed else matrix) @ exact, transposed).solution
    assert np.abs(found - exact).max() < 1e-11


@pytest.mark.parametrize("route", ["classical", "aggregation"])
def test_multigrid_takes_64_bit_indices(route, monkeypatch):
    def strict(setup):
        """The set-up as pyamg 5.3 has it, whichever version is installed."""

        def checked(matrix, **options):
            assert matrix.indices.dtype == matrix.indptr.dtype == np.int32
            return setup(matrix, **options)

        return checked

    def widened(matrix):
        matrix = scipy.sparse.csr_array(matrix)
        matrix.indices = matrix.indices.astype(np.int64)
        matrix.indptr = matrix.indptr.astype(np.int64)
        return matrix

    for name in "ruge_stuben_solver", "smoothed_aggregation_solver":
        monkeypatch.setattr(pyamg, name, strict(getattr(pyamg, name)))
    matrix = five_point(40, shift=-0.1, periodic=True).to_scipy()  # Each row sums to 0.1.
    pairs = scipy.sparse.kron(scipy.sparse.eye_array(800), np.ones((2, 1)), format="csr")
    coarse = CoarseLevel(widened(pairs.T @ matrix @ pairs), widened(pairs))
    hints = SolverHints(coarse_level=lambda: coarse) if route == "aggregation" else SolverHints()
    found = factorise(widened(matrix), "multigrid", False, hints).solve(np.ones(1600)).solution
    np.testing.assert_allclose(found, 10, rtol=1e-10)


def test_a_stalled_iteration_falls_back_to_lu():
    operator = five_point(60, shift=1.3)
    matrix = operator.to_scipy()
    with pytest.raises(SolveError, match="stalled"):
        Iterative(matrix.copy()).solve(np.ones(3600))
    found = lx.linear_solve(operator, np.ones(3600), rbfx.SparseSolver("multigrid")).value
    np.testing.assert_allclose(found, scipy.sparse.linalg.spsolve(matrix, np.ones(3600)), atol=1e-9)


def test_the_method_follows_the_width_of_the_graph():
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(40, 40))
    cube = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line).tocsr()
    rod = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=cube.shape).tocsr()
    assert isinstance(factorise(cube, "auto", False), Iterative)
    assert isinstance(factorise(rod, "auto", False), Direct)


def test_a_wide_matrix_with_points_is_dissected():
    points = np.indices((14, 14, 14)).reshape(3, -1).T * 1.0
    near = KDTree(points).query(points, 40)[1]
    weights = np.random.default_rng(0).normal(size=near.shape) + 9 * np.eye(1, 40)
    operator = OperatorWithPoints(near, weights, len(points), points)
    solver = factorise(operator.to_scipy(), "direct", False, operator.snapshot().hints())
    assert isinstance(solver._lu, MultifrontalLU)
    exact = np.sin(points.sum(axis=1))
    np.testing.assert_allclose(solver.solve(operator.to_scipy() @ exact)[0], exact, atol=1e-9)


@pytest.mark.parametrize("method", ["direct", "multigrid"])
@pytest.mark.parametrize("consistent", [False, True])
def test_a_singular_matrix_is_reported(method, consistent):
    operator = five_point(30, periodic=True)
    vector = np.cos(np.arange(900.0))
    vector = operator.to_scipy() @ vector if consistent else vector + 1
    found = lx.linear_solve(operator, vector, rbfx.SparseSolver(method), throw=False)
    assert found.result == lx.RESULTS.singular
    with pytest.raises(ValueError, match="singular.*residual"):
        Inverse(operator)(vector)


def test_a_failure_under_jit_states_the_residual():
    with pytest.raises(Exception, match="singular.*residual"):
        jax.jit(Inverse(five_point(5, periodic=True)).__call__)(np.ones(25)).block_until_ready()


def test_bad_matrices_are_refused():
    operator = random_operator(6, 6)
    for entry, message in ((np.nan, "NaN.*rows 2"), (0.0, "row of zeros")):
        weights = operator.weights.copy()
        weights[2] = entry
        with pytest.raises(ValueError, match=message):
            Inverse(rbfx.SparseOperator(operator.indices, weights, 6))(np.ones(6))
    tall = random_operator(12, 5)
    with pytest.raises(ValueError, match="singular"):
        Inverse(rbfx.SparseOperator(tall.indices, tall.weights, 6))(np.ones(12))
    with pytest.raises(ValueError, match="discretize"):
        lx.linear_solve(lx.MatrixLinearOperator(jnp.eye(2)), jnp.ones(2), rbfx.SparseSolver())
    with pytest.raises(ValueError, match="method"):
        rbfx.SparseSolver("lu")


def test_least_squares_survives_a_condition_that_cannot_be_squared():
    count = 30_000
    indices = np.arange(count)[:, None] + [0, -1, 1]
    weights = ((indices >= 0) & (indices < count)) * np.array([2.0, -1, -1])
    twice = rbfx.SparseOperator(np.tile(indices % count, (2, 1)), np.tile(weights, (2, 1)), count)
    exact = np.sin(np.linspace(0, 3, count))
    np.testing.assert_allclose(Inverse(twice)(twice.to_scipy() @ exact), exact, atol=1e-6)


def test_only_a_changed_matrix_is_factorised_again(monkeypatch):
    splu = mock.Mock(wraps=scipy.sparse.linalg.splu)
    monkeypatch.setattr(scipy.sparse.linalg, "splu", splu)
    FACTORISATIONS.clear()
    Inverse(random_operator(9, 9))(np.ones(9))
    Inverse(random_operator(9, 9).T)(np.arange(9.0))
    assert splu.call_count == 1
    Inverse(random_operator(9, 9, seed=1))(np.ones(9))
    assert splu.call_count == 2


def test_the_cache_is_bounded_and_keeps_what_was_used_last():
    cache = Cache(entries=3, nbytes=1000)
    first = cache.get("first", lambda: np.zeros(1))
    for key in range(10):
        cache.get(key, lambda: np.zeros(1))
        assert cache.get("first", lambda: None) is first
    assert len(cache) == 3
    for key in "abc":
        cache.get(key, lambda: np.zeros(1000))
    assert len(cache) == 1
    for key in range(10):
        cache.get(key, lambda: np.zeros(50))
        assert cache.nbytes <= 1000


def test_the_cache_counts_each_result_once():
    cache = Cache(entries=2, nbytes=1000)
    # The same result is stored while it is being made, as by another thread.
    cache.get("a", lambda: cache.get("a", lambda: np.zeros(1)).copy())
    assert cache.nbytes == 8
    cache.get("b", lambda: np.zeros(2))
    cache.get("c", lambda: np.zeros(4))
    assert cache.nbytes == 48
    cache.clear()
    assert cache.nbytes == 0


def test_a_matrix_of_noise_fills_in_no_more_than_pivoted_lu():
    grid = five_point(80)
    noise = grid.weights * np.random.default_rng(0).normal(size=grid.weights.shape)
    matrix = rbfx.SparseOperator(grid.indices, noise, grid.columns).to_scipy()
    solver = factorise(matrix.copy(), "direct", False)
    found = solver.solve(matrix @ np.ones(6400)).solution
    np.testing.assert_allclose(found, 1, atol=1e-6)
    assert solver.nbytes <= 12 * (matrix.nnz + scipy.sparse.linalg.splu(matrix.tocsc()).nnz)


@pytest.mark.parametrize("shift", [-1, 1])
def test_indices_out_of_range_are_refused(shift):
    good = random_operator(9, 9)
    with pytest.raises(ValueError, match="from 0 to 8"):
        rbfx.SparseOperator(good.indices + shift, good.weights, 9)

    def solve(indices):
        operator = rbfx.SparseOperator(indices, good.weights, 9)
        return lx.linear_solve(operator, jnp.ones(9), rbfx.SparseSolver(), throw=False)

    found = jax.jit(solve)(good.indices + shift)
    assert found.result != lx.RESULTS.successful and np.isnan(found.value).all()


def test_editing_a_matrix_changes_no_other_solve():
    indices = np.arange(5)[:, None]
    weights = np.full((5, 1), 2.5)
    solver = rbfx.SparseSolver()
    edited = rbfx.SparseOperator(indices, weights, 5)
    state = solver.init(edited, {})
    weights *= 4
    np.testing.assert_allclose(lx.linear_solve(edited, jnp.ones(5), solver, state=state).value, 0.4)
    np.testing.assert_allclose(lx.linear_solve(edited, jnp.ones(5), solver).value, 0.1)
    fresh = rbfx.SparseOperator(indices, np.full((5, 1), 2.5), 5)
    np.testing.assert_allclose(lx.linear_solve(fresh, jnp.ones(5), solver).value, 0.4)


def test_a_failure_is_nan_even_where_its_exception_is_lost(monkeypatch):
    monkeypatch.setattr("rbfx._runtime.host._announce", lambda message: np.True_)
    assert np.isnan(jax.jit(Inverse(five_point(6, periodic=True)).__call__)(np.ones(36))).all()
    rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), 12)
    unbalanced = jax.jit(lambda f: rbfx.solve(rbfx.Laplacian(), f, rod, rbfx.Neumann(0)).values)
    assert np.isnan(unbalanced(1.0)).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_narrowed_separator_is_as_small_as_the_largest_matching(seed):
    couplings = scipy.sparse.random_array((40, 60), density=0.03, rng=seed, format="csr")
    graph = scipy.sparse.block_array([[None, couplings], [couplings.T, None]], format="csr")
    cut = _narrowed(graph, _Cut(np.zeros(0, int), np.arange(40), np.arange(40, 100)))
    assert sorted(np.concatenate(cut)) == list(range(100))
    assert graph[cut.lower][:, cut.upper].nnz == 0
    assert len(cut.separator) == scipy.sparse.csgraph.structural_rank(couplings)


def test_a_zero_pivot_in_a_front_leaves_the_matrix_to_pivoted_lu():
    """A cyclic shift is orthogonal, but no smaller block on its diagonal has an inverse."""
    size = 400
    shift = scipy.sparse.csr_array(np.roll(np.eye(size), 1, axis=1))
    with pytest.raises(SolveError) as failure:
        Direct(shift.copy(), pivoted=False, points=np.arange(float(size))[:, None])
    solver = factorise(shift, failure.value.fallback, repeated=False)
    np.testing.assert_array_equal(solver.solve(np.arange(400.0)).solution, np.roll(range(400), 1))
