import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rbfx
from rbfx._runtime import compiling
from rbfx._runtime.compiling import Effort, compiled, compiler_options
from rbfx._runtime.machine import in_parallel
from rbfx._runtime.recording import Recording

ENDS = np.array([0.0, 1.0])


def plain(level):
    table = np.full(2, level)
    return lambda s: jnp.interp(s, ENDS, table)


def with_slope(level):
    """The identity in value, whose derivative is `level`."""
    function = jax.custom_jvp(lambda s: s)
    function.defjvps(lambda change, *_: level * change)
    return function


# Functions that equal `level` everywhere, and hide it in different places.
HIDING_PLACES = {
    "closure": plain,
    "literal": lambda level: lambda s: 0 * s + level,
    "jit": lambda level: jax.jit(plain(level)),
    "jit in jit": lambda level: jax.jit(lambda s: jax.jit(plain(level))(s) + 0),
    "literal in jit": lambda level: jax.jit(lambda s: 0 * s + level),
    "branch": lambda level: lambda s: jax.lax.cond(s > -1, jax.jit(plain(level)), jnp.sin, s),
    "loop": lambda level: lambda s: jax.lax.fori_loop(0, 2, lambda _, x: plain(level)(x), s),
    "checkpoint": lambda level: jax.checkpoint(jax.jit(plain(level))),
    "callback": lambda level: lambda s: jax.pure_callback(lambda _: np.float64(level), s, s),
}


def run(function):
    return compiled(Recording(function, np.zeros(())), effort=Effort.SMALL_PROBLEM)


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_a_second_function_does_not_get_the_data_of_the_first(place):
    found = [run(HIDING_PLACES[place](level))(np.array(0.5)) for level in (1.0, 5.0)]
    assert_allclose(found, [1.0, 5.0])


def test_a_second_function_does_not_get_the_derivative_of_the_first():
    assert_allclose([jax.grad(run(with_slope(level)))(0.5) for level in (1.0, 5.0)], [1.0, 5.0])


@pytest.mark.slow
def test_a_second_solve_reads_its_own_table():
    rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), 21)
    cold = rbfx.Dirichlet(0.0)
    for level in 1.0, 5.0:
        table = jax.jit(plain(level))
        heated = rbfx.evolve(
            rbfx.Laplacian(), 0.0, rod, cold, source=lambda t, x, f=table: f(t), t1=2.0, steps=20
        )
        assert_allclose(heated.values[-1].max(), level / 8, rtol=1e-3)
        conduction = rbfx.Equation(flux=lambda x, u, grad, k=table: k(u) * grad)
        assert_allclose(rbfx.solve(conduction, -1.0, rod, cold).values.max(), 1 / (8 * level))


def test_the_same_operations_on_other_data_are_one_program():
    def make(level):
        table = np.full(2, level)
        return lambda s: jax.lax.cond(s > 0, lambda: jnp.interp(s, ENDS, table), lambda: s)

    first, second = (Recording(make(level), np.zeros(())) for level in (1.0, 5.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)


@pytest.mark.slow
def test_old_programs_are_let_go():
    def live_programs():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    counts = []
    for k in range(19):
        run(lambda t, k=k: k * t)(np.ones(()))
        counts += [live_programs()] if k in (16, 18) else []
    assert counts[1] <= counts[0], counts


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options concern a CPU")
def test_an_option_that_xla_lacks_leaves_the_others(monkeypatch):
    monkeypatch.setitem(compiling._UNOPTIMISED, "xla_no_such_option", True)
    assert "xla_no_such_option" in Effort.SMALL_PROBLEM.value
    options = compiler_options(Effort.SMALL_PROBLEM)
    assert options["xla_backend_optimization_level"] == 0
    assert "xla_no_such_option" not in options


def test_parallel_tasks_keep_their_order_and_raise_the_first_failure():
    assert in_parallel(lambda k: k * k, range(50)) == [k * k for k in range(50)]
    with pytest.raises(KeyError, match="7"):
        in_parallel(lambda k: dict.fromkeys(range(7))[k], range(50))


def test_a_basis_prints_the_kernel_that_it_was_given():
    named = rbfx.Basis(kernel=rbfx.InverseMultiquadric())
    assert rbfx.Basis().kernel is None and repr(named) != repr(rbfx.Basis())
    square = rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), 15)

    def kernel_with(basis):
        u = rbfx.solve(rbfx.Laplacian(), 1.0, square, rbfx.Dirichlet(0.0), basis=basis)
        return u.space.basis.kernel

    assert kernel_with(jax.tree.map(lambda leaf: leaf, rbfx.Basis())) == rbfx.SplineBlend()
    assert kernel_with(named) == named.kernel


def test_a_conductivity_that_jax_cannot_differentiate_is_refused():
    x = np.linspace(0, 1, 20)
    with pytest.raises(ValueError, match="jax.numpy"):
        rbfx.discretize(rbfx.Diffusion(lambda x: 1 + x[0].item() ** 2), x)


def test_a_coefficient_may_compute_a_python_number_under_jit():
    operator = (lambda x: float(jnp.sqrt(4.0)) * x[0]) * rbfx.Derivative(0)
    assert jax.jit(operator(jnp.sum))(jnp.full(1, 3.0)) == 6.0
