"""The learned blend: its kernel, its weights, and where it is the default."""

import dataclasses
import itertools
import math
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import rbfx
from rbfx._shape.training_problems import log_errors
from rbfx._stencil.blend import BlendParameters, system_for

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "scripts" / "benchmarks"))
from clouds import Problem

POINTS = np.random.default_rng(0).random((300, 2))
LAPLACIAN = rbfx.Laplacian()
IMQ = rbfx.InverseMultiquadric()


def test_the_taylor_remainder_gives_the_weights_of_the_whole_kernel():
    nodes = np.random.default_rng(1).random((13, 2))
    epsilon = 0.02
    weight = 1e-3
    parameters = BlendParameters(jnp.array(epsilon), jnp.array(weight))
    system = system_for(nodes, rbfx.SplineBlend(), 2, parameters)
    system = dataclasses.replace(system, smoothing=None)
    found = jax.jit(lambda s: s.weights([(LAPLACIAN, s.nodes[:1] + 0.1)])[0][0])(system)

    def kernel(x, y, a, b):
        square = mp.mpf(epsilon) ** 2 * ((x - a) ** 2 + (y - b) ** 2)
        return 1 / mp.sqrt(1 + square) - weight * square**2.5

    with mp.workdps(50):
        exact = [tuple(map(mp.mpf, node)) for node in nodes]
        functions = [lambda x, y, c=c: kernel(x, y, *c) for c in exact]
        functions += [lambda x, y, i=i, j=j: x**i * y**j for i in range(3) for j in range(3 - i)]
        matrix = mp.zeros(19)
        at = list(nodes[0] + 0.1 * system.radius)
        for (i, node), (j, function) in itertools.product(enumerate(exact), enumerate(functions)):
            matrix[i, j] = matrix[j, i] = function(*node)
        sides = mp.matrix([mp.diff(f, at, (2, 0)) + mp.diff(f, at, (0, 2)) for f in functions])
        expected = np.array(mp.lu_solve(matrix, sides).tolist(), float)[:13, 0]
    np.testing.assert_allclose(found, expected, atol=2e-5 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("family, gain", [("jittered", 3), ("Halton", 3), ("random", 1.2)])
def test_the_default_beats_the_highest_spline(family, gain):
    problems = [Problem(family, side, 99) for side in (22, 27, 32)]

    def log_error(basis):
        return np.log([problem.errors(basis) for problem in problems]).mean()

    ours = log_error(rbfx.Basis())
    theirs = log_error(rbfx.Basis(kernel=rbfx.Polyharmonic(9)))
    assert theirs - ours > np.log(gain)


@pytest.mark.slow
def test_no_mode_grows_where_the_spline_has_some():
    problems = [Problem("random", 13, seed) for seed in range(20)]
    assert any(problem.grows(rbfx.Basis(kernel=rbfx.Polyharmonic(9))) for problem in problems)
    problems += [Problem("grid", side, 0) for side in (9, 14)]
    problems += [Problem(f, 15, s, 2, True) for f in ("Halton", "random") for s in range(8)]
    assert not any(problem.grows(rbfx.Basis()) for problem in problems)


@pytest.mark.slow
@pytest.mark.parametrize(
    "basis, blends",
    [
        (rbfx.Basis(degree=2, size=13), True),
        (dataclasses.replace(rbfx.Basis(size=13), degree=2), True),
        (rbfx.Basis(kernel=IMQ, degree=2, size=13), False),
        (rbfx.Basis(kernel=rbfx.SplineBlend(1e-3), degree=2, size=13), False),
        (rbfx.Basis(shape=rbfx.HardyShape(), degree=2, size=13), False),
        (rbfx.Basis(degree=0, size=9), False),
    ],
)
def test_only_an_open_choice_takes_the_learned_blend(basis, blends):
    matrix = rbfx.discretize(LAPLACIAN, POINTS, basis=basis)
    assert (matrix.choice.spline_weight is not None) == blends == ("spline" in matrix.summary())


@pytest.mark.slow
def test_a_fifth_derivative_takes_the_smoother_kernel():
    x = np.linspace(0, 1, 30)
    fifth = rbfx.Derivative(0, 0, 0, 0, 0)
    basis = rbfx.Basis(degree=6)
    rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), (30,))
    np.testing.assert_allclose(rbfx.discretize(fifth, x, basis=basis).mv(x**5), 120, rtol=1e-5)
    u = rbfx.solve(LAPLACIAN, 20 * x**3, rod, rbfx.Dirichlet(lambda p: p[0] ** 5), basis=basis)
    np.testing.assert_allclose(u.apply(fifth, 0.4), 120, rtol=1e-5)


@pytest.mark.slow
def test_corrected_rows_agree_however_they_are_asked_for():
    basis = rbfx.Basis(degree=2, size=13)
    seconds = rbfx.Derivative(0, 0) + rbfx.Derivative(1, 1)
    rows = rbfx.discretize(LAPLACIAN, POINTS, basis=basis).weights
    again = rbfx.discretize(seconds, POINTS, at=POINTS, basis=basis).weights
    assert (np.abs(again - rows).max(axis=1) < 1e-6 * np.abs(rows).max(axis=1)).all()
    assert (rows[np.abs(POINTS - 0.5).max(axis=1) < 0.45, 0] < 0).all()


def test_row_sums_have_no_bias():
    weights = np.asarray(rbfx.discretize(LAPLACIAN, Problem("jittered", 60, 0).dofs.points).weights)
    sums = np.array([math.fsum(row) for row in weights]) / np.abs(weights[:, 0])
    assert abs(sums.mean()) < 2e-17


def test_the_guard_holds_the_top_of_the_band_with_nodes_that_nearly_coincide():
    points = np.vstack([POINTS, POINTS[:30] + np.geomspace(1e-12, 1e-3, 30)[:, None]])
    matrix = rbfx.discretize(LAPLACIAN, points)
    assert matrix.choice.in_band.all() and matrix.condition.max() <= 1e14
    np.testing.assert_allclose(matrix.mv(np.exp(points[:, 0])), np.exp(points[:, 0]), rtol=1e-3)


@pytest.mark.slow
def test_a_trained_blend_is_saved_brings_its_kernel_and_keeps_its_band(tmp_path):
    settings = dict(dimension=1, size=8, degree=2, samples=1200, epochs=60, band=(10, 1e9))
    rbfx.save(tmp_path / "network", rbfx.train(rbfx.SplineBlend(), **settings))
    network = rbfx.load_network(tmp_path / "network")
    assert network.history.validation.min() < network.history.validation[0]
    x = np.sort(np.random.default_rng(0).random(200))
    matrix = rbfx.discretize(LAPLACIAN, x, basis=rbfx.Basis(shape=rbfx.LearnedShape(network)))
    assert matrix.choice.spline_weight is not None and matrix.condition.max() <= 1e9
    np.testing.assert_allclose(matrix.mv(np.sin(x)), -np.sin(x), atol=1e-2)
    few = rbfx.discretize(LAPLACIAN, x[::10], basis=rbfx.Basis(shape=rbfx.LearnedShape(network)))
    np.testing.assert_allclose(few.mv(np.sin(x[::10])), -np.sin(x[::10]), atol=1e-2)


def test_a_training_problem_gives_the_error_of_solving_with_its_weights():
    """Central differences on a line: both errors fall as the square of the step."""
    x = np.arange(40.0)
    found = []
    for step in 1, 2:
        stencils = (x[:, None] + step * np.array([0, -1, 1]))[..., None]
        weights = np.array([[-2, 1, 1], [0, -0.5, 0.5]]) / np.array([[step**2], [step]])
        wide = np.concatenate([stencils, (x[:, None] + np.array([-3, 3]))[..., None]], axis=1)
        found.append(log_errors(wide, np.tile(np.pad(weights, [(0, 0), (0, 2)]), (40, 1, 1, 1))))
    np.testing.assert_allclose(np.exp(np.diff(found, axis=0)), 4, rtol=0.15)


@pytest.mark.slow
def test_a_blend_trains_on_the_users_own_points():
    x = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 900)) / 900
    network = rbfx.train(rbfx.SplineBlend(), points=x, size=8, degree=2, epochs=60)
    u = np.sin(30 * x)

    def error(basis):
        return np.median(np.abs(rbfx.discretize(LAPLACIAN, x, basis=basis).mv(u) + 900 * u))

    ours = error(rbfx.Basis(shape=rbfx.LearnedShape(network)))
    spline = error(rbfx.Basis(kernel=rbfx.Polyharmonic(5), size=8, degree=2))
    assert ours < spline / 3


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [rbfx.SplineBlend(), rbfx.SplineBlend(1e-3)], ids=str)
def test_the_blend_interpolates(kernel):
    surface = rbfx.interpolate(POINTS, np.sin(POINTS.sum(axis=1)), basis=rbfx.Basis(kernel=kernel))
    assert surface([0.4, 0.5]) == pytest.approx(np.sin(0.9), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: rbfx.SplineBlend(-1.0), "positive number or None"),
        (lambda: rbfx.train(rbfx.SplineBlend(), degree=1), "degree of 2"),
        (lambda: rbfx.train(rbfx.SplineBlend(), recipe=rbfx.BandRecipe()), "Leave out `recipe`"),
        (lambda: rbfx.train(recipe=rbfx.ErrorRecipe()), "goes with SplineBlend"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
