"""BDF2 on its own, against closed forms and SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rbfx


def stiff_pair(t, y, rate):
    """Kaps' problem, whose solution is (exp(−2t), exp(−t)) at any stiffness."""
    fast, slow = y["fast"], y["slow"]
    return {"fast": -(rate + 2) * fast + rate * slow**2, "slow": fast - slow - slow**2}


@pytest.mark.slow
def test_second_order_on_a_stiff_nonlinear_pytree_with_dense_output():
    ts = np.array([0.013, 0.377, 1.0])

    def error(steps):
        start = {"fast": 1.0, "slow": jnp.array(1.0)}
        term, saveat = diffrax.ODETerm(stiff_pair), diffrax.SaveAt(dense=True)
        dt = jnp.array(1 / steps)
        result = diffrax.diffeqsolve(term, rbfx.BDF2(), 0, 1, dt, start, 1e9, saveat=saveat)
        return np.abs(jax.vmap(result.evaluate)(ts)["fast"] - np.exp(-2 * ts))[1:]

    coarse, fine = error(100), error(400)
    np.testing.assert_allclose(np.log2(coarse / fine) / 2, 2, atol=0.1)


@pytest.mark.slow
def test_uneven_steps_follow_the_textbook_formula():
    ts = np.array([0.0, 0.1, 0.3])
    result = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: -3 * y),
        rbfx.BDF2(),
        0.0,
        0.3,
        None,
        1.0,
        stepsize_controller=diffrax.StepTo(ts),
        saveat=diffrax.SaveAt(ts=[0.1, 0.2, 0.3]),
    )
    euler, middle, last = result.ys
    parabola = np.polynomial.Polynomial.fit(ts, [1, euler, last], 2)
    assert euler == pytest.approx(1 / 1.3)
    assert parabola.deriv()(0.3) == pytest.approx(-3 * last)
    assert parabola(0.2) == pytest.approx(middle)


@pytest.mark.slow
@pytest.mark.parametrize("adaptive", [False, True])
def test_robertson_kinetics_match_radau(adaptive):
    def rates(t, y, args=None):
        a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.array([b - a, a - b - c, c])

    start = np.array([1.0, 0, 0])
    expected = solve_ivp(jax.jit(rates), (0, 40), start, "Radau", rtol=1e-8, atol=1e-12).y[:, -1]
    options = {"stepsize_controller": diffrax.PIDController(1e-6, 1e-10)} if adaptive else {}
    result = diffrax.diffeqsolve(diffrax.ODETerm(rates), rbfx.BDF2(), 0, 40, 0.05, start, **options)
    np.testing.assert_allclose(result.ys[0], expected, rtol=2e-4)
    assert result.stats["num_steps"] <= 800


@pytest.mark.slow
def test_gradient_backwards_in_time():
    def final(rate):
        term = diffrax.ODETerm(lambda t, y, args: -rate * y**2)
        return diffrax.diffeqsolve(term, rbfx.BDF2(), 0.0, -0.5, -0.001, 1.0).ys[0]

    # y = 1 / (1 + rate·t)
    value, slope = jax.value_and_grad(final)(0.8)
    np.testing.assert_allclose([value, slope], [1 / 0.6, 0.5 / 0.36], rtol=1e-4)


def test_a_step_with_no_solution_is_a_failure():
    term = diffrax.ODETerm(lambda t, y, args: 1 + y**2)
    result = diffrax.diffeqsolve(term, rbfx.BDF2(), 0.0, 4.0, 2.0, 1.0, throw=False)
    assert result.result == diffrax.RESULTS.nonlinear_divergence


def final(rates, start, t1, step, rate, controller):
    term = diffrax.ODETerm(rates)
    return diffrax.diffeqsolve(
        term, rbfx.BDF2(), 0.0, t1, step, start, rate, stepsize_controller=controller
    ).ys[0]


@pytest.mark.slow
def test_gradient_through_a_complex_equation_that_is_not_holomorphic():
    def real_part(rate):
        landau = lambda t, y, a: a * y - (1 + 2j) * y * y.conj() * y  # noqa: E731
        return final(landau, 0.5 + 0j, 1.0, 0.05, rate, diffrax.ConstantStepSize()).real

    both = jax.jit(jax.value_and_grad(real_part))
    difference = (both(1 + 1e-5)[0] - both(1 - 1e-5)[0]) / 2e-5
    assert both(1.0)[1] == pytest.approx(float(difference), rel=1e-6)
    assert both(1.0)[1] == pytest.approx(-0.265, abs=1e-3)


@pytest.mark.parametrize("extra", [np.arange(1, 10) / 10, [1e-17], [0.5 + 1e-11, 0.5 + 2e-11]])
def test_steps_of_the_size_of_rounding_cost_no_accuracy(extra):
    steps = diffrax.StepTo(np.union1d(np.linspace(0, 1, 101), extra))
    assert abs(final(lambda t, y, a: -y, 1.0, 1.0, None, None, steps) - np.exp(-1)) < 1.6e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "t1", "expected"),
    [
        (lambda t, y, a: a * y * y, 0.8, (5, 20)),  # The first Newton matrix is singular.
        (lambda t, y, a: 1 - 20 * a * jnp.sqrt(y), 2.0, (0.0025, -0.005)),  # Newton meets NaN.
    ],
)
def test_a_controller_recovers_from_a_failed_newton_step(rates, t1, expected):
    controller = diffrax.PIDController(1e-6, 1e-9)
    both = jax.value_and_grad(lambda rate: final(rates, 1.0, t1, 0.5, rate, controller))
    np.testing.assert_allclose(both(jnp.array(1.0)), expected, rtol=3e-3)
