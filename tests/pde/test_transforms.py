"""`jit`, `vmap` and `grad` through `solve` and `evolve`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbfx
from rbfx import Derivative, Dirichlet, Neumann, Robin

LAPLACIAN = rbfx.Laplacian()


def assert_gradient_matches_differences(loss, start):
    both = jax.jit(jax.value_and_grad(loss))
    steps = 1e-4 * np.eye(len(start))
    differences = [(both(start + h)[0] - both(start - h)[0]) / 2e-4 for h in steps]
    assert np.abs(differences).min() > 1e-4
    np.testing.assert_allclose(both(start)[1], differences, rtol=1e-5)


def steady(p, nodes, **options):
    operator = (lambda x: 1 + p[0] * x[0]) * LAPLACIAN + p[1] * Derivative(0)
    conditions = {"xmin": Dirichlet(p[2]), "ymin": Neumann(p[3]), "*": Robin(p[4], p[5], p[6])}
    return rbfx.solve(operator, lambda x: p[7] * x[1], nodes, conditions, **options)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"oversampling": 2}])
def test_gradient_of_solve(square, options):
    def loss(p):
        u = steady(p, square, **options)
        return jnp.mean(u.values**2) + u.apply(Derivative(0), [1.0, 0.3])

    assert_gradient_matches_differences(loss, np.linspace(0.5, 1.5, 8))


@pytest.mark.slow
def test_gradient_with_only_neumann_conditions(square):
    def loss(p):
        source = p[1] * np.cos(np.pi * square.points[:, 0])
        return jnp.mean(rbfx.solve(p[0] * LAPLACIAN, source, square, Neumann(0)).values ** 2)

    assert_gradient_matches_differences(loss, np.array([0.7, 1.2]))


@pytest.mark.slow
def test_vmap_jit_and_eager_agree_and_share_their_stencils(square, monkeypatch):
    batch = np.random.default_rng(0).uniform(0.5, 1.5, (3, 8))
    eager = [steady(p, square)([0.3, 0.4]) for p in batch]
    monkeypatch.setattr("rbfx._pde.galerkin.space.make_galerkin_space", None)
    together = jax.jit(jax.vmap(lambda p: steady(p, square)))(batch)
    np.testing.assert_allclose(together([0.3, 0.4]), eager, rtol=1e-9)


@pytest.mark.slow
def test_gradient_in_the_query_also_at_a_node(square):
    u = rbfx.solve(LAPLACIAN, 2.0, square, Dirichlet(lambda x: x[0] ** 2 + x[0] * x[1]))
    query = np.vstack([square.points[::50], [[0.31, 0.77]]])
    expected = np.stack([2 * query[:, 0] + query[:, 1], query[:, 0]], axis=1)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(u)))(query), expected, atol=1e-7)


def transient(p, nodes, **options):
    conditions = {"xmin": Dirichlet(lambda t, x: p[0] * t), "xmax": Robin(p[1], p[2], p[3])}
    return rbfx.evolve(
        p[4] * LAPLACIAN,
        lambda x: p[5] * x[0],
        nodes,
        conditions,
        t1=0.3,
        steps=12,
        source=lambda t, x: p[6] * jnp.cos(t + x[0]),
        **options,
    )


@pytest.mark.slow
def test_gradient_of_evolve(rod):
    def loss(p):
        u = transient(p, rod, ts=[0.11, 0.3], reaction=lambda u: -p[7] * u**3)
        return jnp.mean(u.values**2)

    assert_gradient_matches_differences(loss, np.linspace(0.5, 1.5, 8))


@pytest.mark.slow
def test_vmap_and_forward_mode_of_evolve(rod):
    def mean(p):
        return transient(p, rod, adjoint=diffrax.ForwardMode()).values.mean()

    start, direction = np.linspace(0.5, 1.5, 7), np.cos(np.arange(7))
    below, above = jax.jit(jax.vmap(mean))(start + np.outer([-1e-4, 1e-4], direction))
    slope = jax.jit(lambda p: jax.jvp(mean, (p,), (direction,))[1])(start)
    np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=1e-6)


def test_traced_failures_still_raise(square):
    def values(source):
        return rbfx.solve(LAPLACIAN, source, square, Neumann(0)).values

    with pytest.raises(Exception, match="incompatible"):
        jax.jit(values)(1.0).block_until_ready()
    with pytest.raises(ValueError, match="close over"):
        jax.jit(lambda nodes: rbfx.solve(LAPLACIAN, 0, nodes, Dirichlet(0)).values)(square)


@pytest.mark.slow
@pytest.mark.parametrize("wall", [Dirichlet, lambda value: Robin(1.0, 2.0, value)])
def test_the_transpose_of_a_solve(square, wall):
    def values(data):
        return rbfx.solve(LAPLACIAN, data, square, wall(2 * data)).values

    a, b = np.random.default_rng(0).normal(size=(2, len(square.points)))
    (back,) = jax.linear_transpose(values, a)(jnp.asarray(b))
    np.testing.assert_allclose(back @ a, b @ values(a), rtol=1e-8)


@pytest.mark.slow
def test_a_singular_step_is_refused(rod):
    with pytest.raises(ValueError, match="singular"):
        rbfx.evolve(10 * rbfx.Identity(), 1.0, rod, Dirichlet(0), t1=1.0, steps=10)
