"""The native solver is as accurate as pivoted LU, with every instruction set."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rbfx
from rbfx._stencil.solvers import StencilMatrix, solve_stencil
from rbfx._stencil.system import LocalSystem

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
