"""The native solver is as accurate as pivoted LU with any lanes; the searches are exact."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rbfx
from rbfx._interpolate.cover import _intersecting, _walked, build_cover
from rbfx._stencil.halves import folded_diagonal
from rbfx._stencil.solvers import StencilMatrix, solve_stencil
from rbfx._stencil.system import LocalSystem
from rbfx._stencil.trees import SearchTree

pytestmark = pytest.mark.skipif(rbfx.stencil_backend() != "native", reason="no native solver")
seeds = st.integers(0, 2**32 - 1)
COUNT = 19  # Fills no whole number of lanes.


@eqx.filter_jit
def systems_of(kernel, stencils, epsilon, degree):
    def one(stencil, epsilon):
        return LocalSystem.on(stencil, kernel, degree, epsilon).matrix()

    systems = jax.vmap(one)(stencils, epsilon)
    return systems, jax.vmap(StencilMatrix.as_matrix)(systems)


@eqx.filter_jit
def solved(systems, rhs, lanes=8):
    return jax.vmap(lambda system, b: solve_stencil(system, b, lanes))(systems, rhs)


def backward_error(matrices, rhs, solution):
    matrices, solution = np.asarray(matrices, np.longdouble), np.asarray(solution, np.longdouble)
    size = np.abs(matrices).sum(axis=2).max(axis=1) * np.abs(solution).max(axis=(1, 2))
    return np.abs(matrices @ solution - rhs).max(axis=(1, 2)) / size


@pytest.mark.parametrize(
    "kernel, dimension, size, degree",
    [
        (rbfx.Gaussian(), 1, 10, 0),
        (rbfx.InverseMultiquadric(), 2, 30, 4),
        (rbfx.Multiquadric(), 2, 13, 2),
        (rbfx.Polyharmonic(7), 2, 13, 1),  # Indefinite even on the null space.
    ],
)
@given(seeds, st.sampled_from(["jittered", "random", "graded"]), st.floats(0.85, 1.2))
def test_it_matches_pivoted_lu_across_the_band(
    clouds, kernel, dimension, size, degree, seed, family, factor
):
    stencils = clouds(seed, family, size, dimension, COUNT)
    basis = rbfx.Basis(kernel=kernel, shape=rbfx.SearchedShape(), degree=degree)
    epsilon = factor * rbfx.choose_shape(stencils, basis).epsilon
    systems, matrices = systems_of(kernel, stencils, epsilon, degree)
    rng = np.random.default_rng(seed)
    # One right-hand side has a modest solution, as weights do; the other a huge one.
    rhs = rng.normal(size=(*matrices.shape[:2], 2))
    rhs[..., :1] = matrices @ rhs[..., :1]
    reference, condition = map(np.asarray, solved(systems, rhs, lanes=0))
    for lanes in (2, 4, 8):
        solution, found = map(np.asarray, solved(systems, rhs, lanes))
        for k in (slice(0, 1), slice(1, 2)):
            assert backward_error(matrices, rhs[..., k], solution[..., k]).max() < 2e-15
        rounding = 1e-15 * condition + 1e-13
        assert (np.abs(found / condition - 1) < rounding).all()
        error = np.abs(solution - reference).max(axis=1) / np.abs(reference).max(axis=1)
        assert (error < rounding[:, None]).all()


@pytest.mark.parametrize("size, monomials, columns", [(1, 1, 1), (7, 6, 4), (20, 10, 2), (5, 3, 8)])
@given(seeds, st.sampled_from([0.0, 0.1, 0.7]), st.sampled_from([2, 4, 8]))
def test_any_monomials_may_be_dropped(size, monomials, columns, seed, share, lanes):
    rng = np.random.default_rng(seed)
    dropped = rng.random((COUNT, monomials)) < share
    diagonal = folded_diagonal(np.full(size, 1.0 * size))
    folded = rng.random((COUNT, *diagonal.shape)) + diagonal
    powers = rng.normal(size=(COUNT, size, monomials)) * ~dropped[:, None]
    systems = jax.vmap(StencilMatrix)(folded, powers, 1.0 * dropped)
    matrices = np.asarray(jax.vmap(StencilMatrix.as_matrix)(systems))
    rhs = rng.normal(size=(COUNT, size + monomials, columns))
    solution, condition = solved(systems, rhs, lanes)
    assert backward_error(matrices, rhs, solution).max() < 2e-15
    np.testing.assert_allclose(condition, np.linalg.cond(matrices, "fro"), rtol=1e-7)


@given(seeds, st.integers(0, COUNT - 1), st.sampled_from(["flat", "repeated", "nan", "point"]))
def test_a_singular_stencil_harms_no_other_lane(seed, victim, harm):
    rng = np.random.default_rng(seed)
    stencils, rhs = rng.random((COUNT, 13, 2)), rng.normal(size=(COUNT, 19, 2))

    def run():
        systems, _ = systems_of(rbfx.Multiquadric(), stencils, np.ones(COUNT), 2)
        return *map(np.asarray, solved(systems, rhs)), gradient(systems, rhs)

    before = run()
    if harm == "flat":
        stencils[victim, :, 1] = 0
    elif harm == "repeated":
        stencils[victim, 1] = stencils[victim, 0]
    else:
        stencils[victim] = np.nan if harm == "nan" else 1.0
    after = run()
    assert after[1][victim] > 1e15
    for old, new in zip(before, after, strict=True):
        np.testing.assert_array_equal(np.delete(new, victim, 0), np.delete(old, victim, 0))


@jax.jit
def gradient(systems, rhs):
    return jax.grad(lambda b: jnp.nansum(solved(systems, b)[0]))(rhs)


@given(
    seeds,
    st.sampled_from(["random", "grid", "repeated", "clustered"]),
    st.integers(1, 3),
    st.sampled_from([1, 2, 25, 600]),
    st.sampled_from([1, 2, 30, 300]),
    st.sampled_from([1e-170, 1.0, 1e140]),
)
def test_the_tree_finds_what_sorting_all_distances_does(seed, family, dimension, n, count, unit):
    rng = np.random.default_rng(seed)
    points = rng.random((n + 40, dimension))
    if family in ("grid", "repeated"):
        points = np.round(points * (16 if family == "grid" else 1))
    elif family == "clustered":
        points *= 10.0 ** rng.integers(-12, 3, (n + 40, 1))
    points, queries = unit * points[:n], unit * points[-300:]
    distances, indices = SearchTree(points).search(queries, count)
    table = np.sqrt(((queries[:, None] - points) ** 2).sum(axis=2))
    np.testing.assert_allclose(distances, np.sort(table)[:, :count], rtol=1e-15)
    np.testing.assert_allclose(np.take_along_axis(table, indices, 1), distances, rtol=1e-15)
    assert (np.diff(np.sort(indices)) > 0).all()
    if unit == 1 and family in ("grid", "repeated"):  # The sums are exact, and so are their ties.
        np.testing.assert_array_equal(indices, np.argsort(table, kind="stable")[:, :count])


@given(seeds, st.integers(1, 4), st.sampled_from([1, 6]))
def test_both_walks_find_the_same_patches_in_the_same_rows(seed, dimension, power):
    rng = np.random.default_rng(seed)
    points, low = rng.random((300, dimension)) ** power, rng.uniform(-0.3, 1.3, (50, dimension))
    cover = build_cover(points, np.zeros(dimension), np.ones(dimension), 9, np.ones(300))
    lower, upper = cover.supports()
    for high in low, low + rng.random(low.shape):
        expected = np.argwhere(((lower[:, None] < high) & (low < upper[:, None])).all(axis=2))
        for rows, patches in _intersecting(cover, low, high), _walked(cover, low, high):
            assert np.count_nonzero(np.diff(patches, prepend=-1)) == len(set(patches))
            found = np.c_[patches, rows][np.argsort(patches, kind="stable")]
            np.testing.assert_array_equal(found, expected)
