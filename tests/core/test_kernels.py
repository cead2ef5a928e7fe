import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import rbfx


class Sech(rbfx.AbstractKernel):
    width: float = 1.0

    def phi(self, r):
        return 1 / jnp.cosh(r / self.width)


class Wendland(rbfx.AbstractKernel):
    def phi(self, r):
        return jnp.maximum(1 - r, 0) ** 4 * (4 * r + 1)


def matern(nu):
    def phi(r):
        t = mp.sqrt(2 * nu) * r
        return 2 ** (1 - nu) / mp.gamma(nu) * t**nu * mp.besselk(nu, t) if r else mp.mpf(1)

    return phi


CASES = [
    (rbfx.Gaussian(), lambda r: mp.exp(-(r**2)), -2),
    (rbfx.InverseMultiquadric(), lambda r: 1 / mp.sqrt(1 + r**2), -1),
    (rbfx.Multiquadric(), lambda r: mp.sqrt(1 + r**2), 1),
    (rbfx.InverseQuadratic(), lambda r: 1 / (1 + r**2), -2),
    (rbfx.Matern(1.5), matern(1.5), -3),
    (rbfx.Matern(3.5), matern(3.5), -7 / 5),
    (rbfx.Polyharmonic(3), lambda r: r**3, 0),
    (rbfx.Polyharmonic(4), lambda r: r**4 * mp.log(r), 0),
    (Sech(2.0), lambda r: mp.sech(r / 2), -1 / 4),
    (Wendland(), lambda r: (1 - r) ** 4 * (4 * r + 1), -20),
]


@pytest.mark.parametrize("kernel, phi, curvature", CASES, ids=lambda case: type(case).__name__)
def test_values_and_laplacians_match_mpmath_down_to_zero(kernel, phi, curvature):
    radii = [0.0, 1e-15, 1e-6, 9e-4, 1.1e-3, 0.7]
    laplacian = rbfx.Laplacian()(lambda x: kernel.of_square(x @ x))
    found = jax.jit(jax.vmap(laplacian))(np.outer(radii, [0.6, 0.8]))
    assert found[0] == pytest.approx(2 * curvature, abs=1e-14)
    with mp.workdps(60):
        assert kernel.phi(0.7) == pytest.approx(float(phi(mp.mpf(0.7))), rel=1e-13)
        for r, value in zip(radii[1:], found[1:], strict=True):
            exact = mp.diff(phi, r, 2, h=1e-25) + mp.diff(phi, r, h=1e-25) / r
            assert value == pytest.approx(float(exact), abs=1e-10)


def test_smoothness_is_read_from_phi():
    assert Wendland().smoothness == 2
    assert Sech().smoothness == math.inf
    assert rbfx.Matern(0.5).smoothness == 0
    assert rbfx.Polyharmonic(2).smoothness == 1


def test_a_users_kernel_gives_accurate_weights():
    x = np.linspace(0, 1, 40)
    matrix = rbfx.discretize(rbfx.Laplacian(), x, basis=rbfx.Basis(kernel=Sech()))
    np.testing.assert_allclose(matrix.mv(np.sin(x)), -np.sin(x), atol=1e-4)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: rbfx.Matern(1.0), "0.5, 1.5"),
        (lambda: rbfx.Polyharmonic(0), "at least 1"),
        (lambda: rbfx.Polyharmonic(2.5), "whole number"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(ValueError, match=message):
        make()
