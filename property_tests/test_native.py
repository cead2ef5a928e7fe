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

from .strategies import clouds, integer_arrays, numbers, stencil_batches

pytestmark = pytest.mark.skipif(rbfx.stencil_backend() != "native", reason="no native solver")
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
    """‖Bx − b‖ over ‖B‖‖x‖ for each system, in extended precision."""
    matrices = np.asarray(matrices, np.longdouble)
    solution = np.asarray(solution, np.longdouble)
    size = np.abs(matrices).sum(axis=2).max(axis=1) * np.abs(solution).max(axis=(1, 2))
    return np.abs(matrices @ solution - rhs).max(axis=(1, 2)) / size


def right_hand_sides(unknowns, count):
    """For each system, `count` vectors whose entries vary in sign and in size.

    The bound on the backward error is for such vectors. The roundings of a constant one add up.
    """
    wave = np.cos(np.arange(unknowns) ** 2)[:, None]
    return numbers((COUNT, unknowns, count), 2.0).map(lambda drawn: wave + drawn)


@pytest.mark.parametrize(
    "kernel, dimension, size, degree",
    [
        (rbfx.Gaussian(), 1, 10, 0),
        (rbfx.InverseMultiquadric(), 2, 30, 4),
        (rbfx.Multiquadric(), 2, 13, 2),
        (rbfx.Polyharmonic(7), 2, 13, 1),  # Indefinite even on the null space.
    ],
)
@given(st.data(), st.floats(0.85, 1.2))
def test_it_matches_pivoted_lu_across_the_band(kernel, dimension, size, degree, data, factor):
    families = "jittered", "random", "graded"
    stencils = data.draw(stencil_batches(COUNT, size, dimension, families), label="stencils")
    basis = rbfx.Basis(kernel=kernel, shape=rbfx.SearchedShape(), degree=degree)
    epsilon = factor * rbfx.choose_shape(stencils, basis).epsilon
    systems, matrices = systems_of(kernel, stencils, epsilon, degree)
    # One right-hand side has a modest solution, as weights do; the other a huge one.
    rhs = data.draw(right_hand_sides(matrices.shape[1], 2), label="right-hand sides")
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


@pytest.mark.parametrize("size, monomials, sides", [(1, 1, 1), (7, 6, 4), (20, 10, 2), (5, 3, 8)])
@given(st.data(), st.sampled_from([0, 1, 7]), st.sampled_from([2, 4, 8]))
def test_any_monomials_may_be_dropped(size, monomials, sides, data, tenths, lanes):
    dropped = data.draw(integer_arrays((COUNT, monomials), 0, 9), label="ranks") >= 10 - tenths
    diagonal = folded_diagonal(np.full(size, 1.0 * size))
    folded = diagonal + 0.5 + data.draw(numbers((COUNT, *diagonal.shape), 0.5), label="kernel")
    drawn = data.draw(numbers((COUNT, size, monomials), 1.0), label="polynomials")
    powers = np.where(dropped[:, None], 0.0, np.sqrt(2) * np.eye(size, monomials) + drawn)
    systems = jax.vmap(StencilMatrix)(folded, powers, dropped.astype(float))
    matrices = np.asarray(jax.vmap(StencilMatrix.as_matrix)(systems))
    rhs = data.draw(right_hand_sides(size + monomials, sides), label="right-hand sides")
    solution, condition = solved(systems, rhs, lanes)
    assert backward_error(matrices, rhs, solution).max() < 2e-15
    np.testing.assert_allclose(condition, np.linalg.cond(matrices, "fro"), rtol=1e-7)


@jax.jit
def gradient(systems, rhs):
    return jax.grad(lambda b: jnp.nansum(solved(systems, b)[0]))(rhs)


@given(
    clouds(COUNT * 13, 2),
    right_hand_sides(13 + 6, 2),
    st.integers(0, COUNT - 1),
    st.sampled_from(["flat", "repeated", "nan", "point"]),
)
def test_a_singular_stencil_harms_no_other_lane(points, rhs, victim, harm):
    def results(stencils):
        systems, _ = systems_of(rbfx.Multiquadric(), stencils, np.ones(COUNT), 2)
        solution, condition = solved(systems, rhs)
        return {"solution": solution, "condition": condition, "gradient": gradient(systems, rhs)}

    sound = points.reshape(COUNT, 13, 2)
    harmed = sound.copy()
    if harm == "flat":
        harmed[victim, :, 1] = 0
    elif harm == "repeated":
        harmed[victim, 1] = harmed[victim, 0]
    else:
        harmed[victim] = np.nan if harm == "nan" else 1.0
    before = results(sound)
    after = results(harmed)
    assert after["condition"][victim] > 1e15
    for name, old in before.items():
        np.testing.assert_array_equal(np.delete(after[name], victim, 0), np.delete(old, victim, 0))


@given(
    data=st.data(),
    family=st.sampled_from(["random", "grid", "repeated", "clustered"]),
    dimension=st.integers(1, 3),
    stored=st.sampled_from([1, 2, 25, 600]),
    wanted=st.sampled_from([1, 2, 30, 300]),
    unit=st.sampled_from([1e-170, 1.0, 1e140]),
)
def test_the_tree_finds_what_sorting_all_distances_does(
    data, family, dimension, stored, wanted, unit
):
    cloud = data.draw(clouds(stored + 40, dimension), label="points")
    if family in ("grid", "repeated"):
        cloud = np.round(cloud * (16 if family == "grid" else 1))
    elif family == "clustered":
        cloud = cloud * 10.0 ** data.draw(integer_arrays((len(cloud), 1), -12, 2), label="decades")
    points = unit * cloud[:stored]
    queries = unit * cloud[-300:]
    distances, indices = SearchTree(points).search(queries, wanted)
    table = np.sqrt(((queries[:, None] - points) ** 2).sum(axis=2))
    np.testing.assert_allclose(distances, np.sort(table)[:, :wanted], rtol=1e-15)
    np.testing.assert_allclose(np.take_along_axis(table, indices, 1), distances, rtol=1e-15)
    assert (np.diff(np.sort(indices)) > 0).all()
    if unit == 1 and family in ("grid", "repeated"):  # The sums are exact, and so are their ties.
        np.testing.assert_array_equal(indices, np.argsort(table, kind="stable")[:, :wanted])


@given(st.data(), st.integers(1, 4), st.sampled_from([1, 6]))
def test_both_walks_find_the_same_patches_in_the_same_rows(data, dimension, power):
    points = data.draw(clouds(300, dimension), label="points") ** power
    low = 0.5 + data.draw(numbers((50, dimension), 0.8), label="lower corners")
    sides = 0.5 + data.draw(numbers((50, dimension), 0.5), label="sides")
    cover = build_cover(points, np.zeros(dimension), np.ones(dimension), 9, np.ones(300))
    lower, upper = cover.supports()
    for high in low, low + sides:
        expected = np.argwhere(((lower[:, None] < high) & (low < upper[:, None])).all(axis=2))
        for rows, patches in _intersecting(cover, low, high), _walked(cover, low, high):
            assert np.count_nonzero(np.diff(patches, prepend=-1)) == len(set(patches))
            found = np.c_[patches, rows][np.argsort(patches, kind="stable")]
            np.testing.assert_array_equal(found, expected)
