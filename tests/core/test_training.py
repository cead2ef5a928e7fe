import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rbfx
from rbfx._stencil.solvers import condition_number
from rbfx._stencil.system import LocalSystem


def test_the_papers_loss_has_its_printed_values():
    conditions = np.array([1e4, 1e10, 5e11, 4e12, 1e15])
    printed = [0.1 * np.log(1e10 - 1e4 + 1), 0, 0, np.log(10 / 9 * 3e12 + 1), np.log(1e15 + 1)]
    np.testing.assert_allclose(rbfx.paper_loss(conditions), printed, rtol=1e-14)


def test_the_papers_features_of_a_grid():
    block = np.indices((3, 3)).reshape(2, 9).T * [3.0, 4.0] + 7
    printed = [4, 8, 3, 5, np.hypot(3, 8), 6, np.hypot(6, 4), 10]
    np.testing.assert_allclose(rbfx.DistanceFeatures()(block), printed)
    offsets = [*np.repeat([-3, 0, 3], 3), *np.tile([-4, 0, 4], 3)]
    np.testing.assert_allclose(rbfx.CoordinateFeatures()(block[::-1]), offsets, atol=1e-14)


def test_the_conditions_gradient_matches_differences():
    nodes = jnp.linspace(-1, 1, 6)[:, None]
    condition = jax.jit(
        lambda e: condition_number(LocalSystem.on(nodes, rbfx.Gaussian(), 1, e).matrix())
    )
    difference = (condition(0.80001) - condition(0.79999)) / 2e-5
    assert jax.jit(jax.grad(condition))(0.8) == pytest.approx(float(difference), rel=1e-6)


@pytest.mark.slow
def test_the_papers_recipe_standardises_by_the_variance_and_keeps_the_best_epoch(tmp_path):
    recipe = rbfx.PaperRecipe(learning_rate=0.05, patience=3, method=optax.adam)
    settings = dict(dimension=1, size=10, degree=0, recipe=recipe, samples=1250)
    network = rbfx.train(**settings, epochs=200)
    assert [w.shape for w in network.mlp.weights] == [(9, 14), (14, 8), (8, 3), (3, 1)]
    assert (network.mlp.spread > 10 * network.mlp.mean).all()  # 1 / gap has a heavy tail.
    best = network.history.validation.argmin()
    assert len(network.history.validation) == best + 4 < 200
    assert network.history.validation[best] < network.history.training[0]
    stopped = rbfx.train(**settings, epochs=int(best) + 1)
    np.testing.assert_allclose(stopped.mlp.weights[0], network.mlp.weights[0])
    rbfx.save(tmp_path / "network", network)
    stencil = np.linspace(0, 1, 10)[:, None]
    assert rbfx.load_network(tmp_path / "network")(stencil) == network(stencil)


@pytest.mark.slow
def test_training_on_a_users_cloud_reaches_another_band():
    rng = np.random.default_rng(0)
    points = rng.random((3000, 2)) ** 2
    band = (1e7, 1e9)
    network = rbfx.train(rbfx.Multiquadric(), points=points, size=8, degree=1, band=band)
    basis = rbfx.Basis(kernel=rbfx.Multiquadric(), shape=rbfx.LearnedShape(network, guard=False))
    matrix = rbfx.discretize(rbfx.Laplacian(), rng.random((500, 2)) ** 2, basis=basis)
    assert matrix.indices.shape == (500, 8)
    assert np.mean((matrix.condition > 1e7) & (matrix.condition < 1e9)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments, message",
    [
        (dict(kernel=rbfx.Polyharmonic(3)), "no kernel with an ε"),
        (dict(size=6, degree=2), "no effect"),
        (dict(size=13, recipe=rbfx.PaperRecipe()), "BandRecipe"),
        (dict(points=np.eye(2), size=9), "at least 10"),
        (dict(epochs=0), "epochs"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        rbfx.train(**arguments)
