"""The short cut for dense queries in 2-D, against the plain sum."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rbfx
from rbfx._interpolate import far_field
from rbfx._interpolate.backdrop import Backdrop, Variogram

RNG = np.random.default_rng(0)
CENTRES, COEFFICIENTS = RNG.random((300, 2)), RNG.normal(size=(2, 303))
TURN = np.array([[1.2, 0.3], [-0.4, 0.9]])


class Rimmed(rbfx.AbstractKernel):
    def phi(self, r):
        return jnp.maximum(1 - r, 0) ** 2


def grid(low, high, count):
    return np.stack(np.meshgrid(*2 * [np.linspace(low, high, count)]), axis=-1).reshape(-1, 2)


QUERIES = [
    grid(0, 1, 250),
    grid(0.5, 0.501, 100),
    np.linspace([0, 0.3], [1, 0.3], 9000),
    np.full((1000, 2), 0.5),
    np.r_[RNG.normal(0.3, 0.05, (9000, 2)), [[40.0, -3.0]]],
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel", [rbfx.TensionSpline(1.5, 1e-3), rbfx.Matern(1.5), rbfx.Gaussian(), Rimmed()]
)
def test_it_gives_the_plain_sum_to_rounding_even_for_a_kernel_with_a_rim(kernel):
    backdrop = Backdrop(np.arange(300), None, CENTRES, COEFFICIENTS, np.ones(1))
    for epsilon in 2.0, 15.0:
        variogram = Variogram(TURN, kernel, np.array(epsilon), np.zeros(()))
        sizes = dataclasses.replace(backdrop, coefficients=abs(COEFFICIENTS))
        for x in QUERIES:
            rounding = 2e-14 * np.abs(sizes.values(variogram, x[::7])).max()
            found = far_field.dense_values(backdrop, variogram, x)[::7]
            assert_allclose(found, backdrop.values(variogram, x[::7]), rtol=0, atol=rounding)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The values look noisy")
def test_a_large_map_sums_few_kernels_and_has_the_values_of_its_parts(monkeypatch):
    rng, counts, plain = np.random.default_rng(1), [], far_field._Sum.__call__
    points, x = 500 + rng.random((1100, 2)), grid(499.8, 501.2, 520)
    s = rbfx.interpolate(points, np.sin(4 * points[:, 0]) + 0.1 * rng.normal(size=1100))

    def counted(self, x):
        counts.append(len(self.centres) * len(x))
        return plain(self, x)

    monkeypatch.setattr(far_field._Sum, "__call__", counted)
    assert_allclose(s(x)[::97], s(x[::97]), rtol=0, atol=1e-10)
    assert 0 < sum(counts) < len(points) * len(x) / 3
