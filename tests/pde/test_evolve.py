"""`evolve` and `spectrum` against published values and closed forms."""

import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
import scipy.special

import rbfx
from rbfx import Ball, Box, Dirichlet, Neumann, Polygon, Robin

LAPLACIAN = rbfx.Laplacian()


@pytest.mark.slow
def test_nafems_t3():
    nodes = rbfx.grid_nodes(Box((0,), (0.1,)), (101,))
    ends = {"xmin": Dirichlet(0), "xmax": Dirichlet(lambda t, x: 100 * jnp.sin(np.pi * t / 40))}
    u = rbfx.evolve(35 / (7200 * 440.5) * LAPLACIAN, 0, nodes, ends, t1=32, steps=640)
    assert u.values.shape == (641, 101)
    np.testing.assert_allclose(u.ts, np.linspace(0, 32, 641))
    assert u[-1](0.08) == pytest.approx(36.603116, rel=1e-4)


@pytest.mark.slow
def test_it_is_backward_euler_and_then_bdf2_on_the_eliminated_matrix():
    nodes = rbfx.grid_nodes(Box((0,), (1,)), (10,))
    basis = rbfx.Basis(shape=rbfx.FixedShape(10.0), degree=0, size=10)
    start = np.sin(np.pi * nodes.points[:, 0])
    matrix = rbfx.discretize(LAPLACIAN, nodes.points, basis=basis).to_scipy().toarray()[1:-1, 1:-1]
    levels = [start[1:-1], np.linalg.solve(np.eye(8) - 0.01 * matrix, start[1:-1])]
    for _ in range(19):
        levels.append(np.linalg.solve(3 * np.eye(8) - 0.02 * matrix, 4 * levels[-1] - levels[-2]))
    for way in ("elimination", "injection"):
        options = {"t1": 0.2, "steps": 20, "basis": basis, "dirichlet": way, "form": "strong"}
        u = rbfx.evolve(LAPLACIAN, start, nodes, Dirichlet(0), **options)
        np.testing.assert_allclose(u.values, np.pad(levels, ((0, 0), (1, 1))), atol=1e-12)


@pytest.mark.slow
def test_second_order_with_moving_data_a_reaction_and_dense_output(square):
    def exact(t, x):
        return jnp.cos(3 * t) * (1 + x[0] ** 2 + x[1])

    def source(t, x):
        return -3 * jnp.tan(3 * t) * exact(t, x) - 2 * jnp.cos(3 * t) + exact(t, x) ** 2

    conditions = {
        "xmin": Neumann(0),
        "xmax": Robin(1, 2, lambda t, x: exact(t, x) + 4 * jnp.cos(3 * t)),
        "*": Dirichlet(exact),
    }
    ts, (x, y) = np.array([0.5, 0.3137]), square.points.T
    options = {"t1": 0.5, "ts": ts, "source": source, "reaction": lambda u: -(u**2)}
    errors = []
    for steps in (20, 80):
        u = rbfx.evolve(LAPLACIAN, 1 + x**2 + y, square, conditions, steps=steps, **options)
        errors.append(np.abs(u.values - np.cos(3 * ts)[:, None] * (1 + x**2 + y)).max(axis=1))
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]) / 2, 2, atol=0.2)
    np.testing.assert_allclose(u.apply(rbfx.Derivative(0), [1, 0.4]), 2 * np.cos(3 * ts), atol=1e-3)


@pytest.mark.slow
def test_injection_is_first_order_when_the_boundary_moves(rod):
    def wall(t, x):
        return math.exp(t + x[0])

    def error(way, steps):
        start = np.exp(rod.points[:, 0])
        u = rbfx.evolve(LAPLACIAN, start, rod, Dirichlet(wall), t1=1, steps=steps, dirichlet=way)
        return np.abs(u.values[-1] - np.e * start).max()

    coarse, fine = error("injection", 40), error("injection", 80)
    assert coarse / fine == pytest.approx(2, rel=0.1)
    assert error("elimination", 40) < coarse / 30


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "steps"),
    [
        (diffrax.Heun(), 600),
        (diffrax.ImplicitEuler(), 200),
        (diffrax.HalfSolver(rbfx.BDF2()), 20),
        (diffrax.HalfSolver(diffrax.ImplicitEuler()), 100),
    ],
)
def test_other_solvers(rod, solver, steps):
    start = np.cos(np.pi * rod.points[:, 0] / 2)
    ends = {"xmin": Neumann(0), "xmax": Dirichlet(0)}
    u = rbfx.evolve(LAPLACIAN, start, rod, ends, t1=0.05, steps=steps, solver=solver)
    np.testing.assert_allclose(u.values[-1], np.exp(-0.05 * np.pi**2 / 4) * start, atol=1e-4)


@pytest.mark.slow
def test_a_stiff_reaction(rod):
    def reaction(t, x, u):
        return 1e6 * ((1 + t + x[0]) ** 3 - u**3)

    ends = {"xmin": Neumann(-1), "xmax": Neumann(1)}
    u = rbfx.evolve(LAPLACIAN, 1.0, rod, ends, t1=1, steps=10, reaction=reaction)
    np.testing.assert_allclose(u.values[-1], 2 + rod.points[:, 0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["weak", "strong"])
def test_a_reaction_beside_a_coefficient_in_plain_python(rod, form):
    """u = exp(−t)·(1 + x²) under k Δu, whose weak form is divided by k."""

    def k(x):
        return math.exp(x[0])

    def exact(t, x):
        return jnp.exp(-t) * (1 + x[0] ** 2)

    def reaction(t, x, u):
        return exact(t, x) ** 2 - u**2 - u - 2 * jnp.exp(x[0] - t)

    start = 1 + rod.points[:, 0] ** 2
    options = {"t1": 1.0, "steps": 200, "reaction": reaction, "form": form}
    u = rbfx.evolve(k * LAPLACIAN, start, rod, Dirichlet(exact), **options)
    np.testing.assert_allclose(u.values[-1], start / np.e, atol=1e-5)


@pytest.mark.slow
def test_factorisations_are_made_once(square, monkeypatch):
    calls, splu = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k)
    )
    for start in (1.0, 2.0):
        rbfx.evolve(0.123 * LAPLACIAN, start, square, Dirichlet(0), t1=1, steps=50)
    assert len(calls) == 2


@pytest.mark.slow
def test_a_blow_up_raises_with_its_time(rod):
    def source(t, x):
        return jnp.sqrt(0.55 - t)

    with pytest.raises(ValueError, match=r"finite.*t = 0\.6\. "):
        rbfx.evolve(LAPLACIAN, 0, rod, Dirichlet(0), t1=1, steps=10, source=source)
    with pytest.raises(ValueError, match=r"finite.*t = 0\.\d"):
        rbfx.evolve(LAPLACIAN, 1, rod, Dirichlet(0), t1=1, steps=500, solver=diffrax.Euler())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": 0}, "steps"),
        ({"steps": 2.5}, "steps"),
        ({"steps": 10**10}, "GiB of memory.*`ts`"),
        ({"steps": 10**13, "ts": [1.0]}, "GiB of memory.*fewer steps"),
        ({"t1": -1.0}, "positive"),
        ({"t1": [1, 2]}, "one number"),
        ({"ts": [0.5, 1.1]}, r"within \[0, t1\].*entries 1"),
        ({"ts": [-0.1]}, "within"),
        ({"ts": []}, "at least one"),
        ({"initial": np.zeros(40)}, r"shape \(40,\).*41"),
        ({"initial": np.full(41, np.nan)}, "NaN"),
        ({"source": lambda t, x: jnp.ones(2)}, "one number"),
        ({"reaction": lambda t, u: u}, r"\(t, x, u\)"),
        ({"reaction": lambda u: math.sin(u)}, "jax.numpy"),
        ({"solver": "rk4"}, "diffrax solver"),
        ({"solver": diffrax.KenCarp3()}, "several terms"),
        ({"solver": diffrax.SemiImplicitEuler()}, "several terms"),
        ({"adjoint": diffrax.BacksolveAdjoint()}, "DirectAdjoint"),
        ({"adjoint": diffrax.ImplicitAdjoint()}, "DirectAdjoint"),
        ({"adjoint": "forward"}, "DirectAdjoint"),
        ({"dirichlet": "penalty"}, "injection"),
    ],
)
def test_bad_input(rod, change, message):
    arguments = {"initial": 0.0, "nodes": rod, "conditions": Dirichlet(0), "t1": 1.0, "steps": 5}
    with pytest.raises(ValueError, match=message):
        rbfx.evolve(LAPLACIAN, **{**arguments, **change})


@pytest.mark.slow
def test_modes_of_a_drum():
    nodes = rbfx.scatter_nodes(Ball((0, 0), 1), 0.1)
    for condition, zeros in (
        (Dirichlet(0), [scipy.special.jn_zeros(k, 1)[0] for k in (0, 1, 1, 2, 2)]),
        (Neumann(0), [0] + [scipy.special.jnp_zeros(k, 1)[0] for k in (1, 1, 2, 2)]),
    ):
        few = rbfx.spectrum(LAPLACIAN, nodes, condition, count=5)
        every = rbfx.spectrum(LAPLACIAN, nodes, condition)
        np.testing.assert_allclose(few.eigenvalues, -np.square(zeros), rtol=2e-3, atol=1e-8)
        np.testing.assert_allclose(every.eigenvalues[:5].real, few.eigenvalues.real, atol=1e-8)
    first = rbfx.spectrum(LAPLACIAN, nodes, Dirichlet(0), count=1).mode(0)
    ratio = first([0.5, 0.0]) / first([0.0, 0.0])
    assert ratio == pytest.approx(scipy.special.j0(0.5 * 2.404826), rel=1e-3)


STAR = [
    (0.4 + k % 2 * 0.4) * np.array([np.cos(k * np.pi / 5), np.sin(k * np.pi / 5)])
    for k in range(10)
]
INSULATED = {
    "square": Box((0, 0), (1, 1)),
    "disc": Ball((0, 0), 0.56),
    "ring": Ball((0, 0), 0.6) - Ball((0, 0), 0.15, name="hole"),
    "plate": Box((0, 0), (1.5, 0.75)) - Ball((0.7, 0.37), 0.12, name="hole"),
    "star": Polygon(STAR),
    "slot": Box((0, 0), (1, 1)) - Box((0.4, 0.499), (2, 0.501), name="slot"),
    "discs": Ball((0, 0), 0.45) | Ball((0.7, 0), 0.4, name="second"),
    "wedge": Polygon([(0, 0), (2.5, 0), (2.5, 0.7)]),
    "ball": Ball((0, 0, 0), 0.3),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "form"),
    [(name, "weak") for name in ("star", "slot", "discs", "wedge", "ball")]
    + [(name, "strong") for name in ("square", "disc", "ring", "plate", "wedge", "ball")],
)
@pytest.mark.filterwarnings("ignore:Collocation loses flux")  # The coarsest hole has seven nodes.
def test_insulated_walls_have_no_growing_mode(name, form):
    for spacing in (0.11, 0.1, 0.09, 0.08, 0.07) if form == "strong" else (0.13,):
        nodes = rbfx.scatter_nodes(INSULATED[name], spacing)
        rates = rbfx.spectrum(LAPLACIAN, nodes, Neumann(0), form=form).eigenvalues.real
        assert abs(rates[0]) < 1e-8 and rates[1] < -1


@pytest.mark.slow
@pytest.mark.parametrize("form", ["weak", "strong"])
def test_a_reaction_may_start_where_its_slope_is_infinite(rod, form):
    """u' = 1 + √u takes the time 2√u − 2 log(1 + √u) to reach u."""
    options = {"t1": 2 - 2 * np.log(2), "steps": 100, "source": 1.0, "form": form}
    root = lambda u: jnp.sqrt(jnp.maximum(u, 0))  # noqa: E731
    u = rbfx.evolve(LAPLACIAN, 0.0, rod, Neumann(0), reaction=root, **options)
    np.testing.assert_allclose(u.values[-1], 1.0, rtol=3e-3)


@pytest.mark.slow
def test_a_reaction_between_the_nodes_is_no_instability(rod):
    def heater(t, x):
        return jnp.where(abs(x[0] - 0.5125) < 0.011, 1.0, 0.0)

    options = {"t1": 0.1, "steps": 10, "form": "weak"}
    reacting = lambda t, x, u: heater(t, x)  # noqa: E731
    found = rbfx.evolve(LAPLACIAN, 0.0, rod, Dirichlet(0), reaction=reacting, **options)
    wanted = rbfx.evolve(LAPLACIAN, 0.0, rod, Dirichlet(0), source=heater, **options)
    assert wanted.values.max() > 1e-3
    np.testing.assert_allclose(found.values, wanted.values, atol=1e-12)


def test_a_spectrum_does_not_read_the_boundary_values(rod):
    conduction = rbfx.Equation(flux=lambda x, u, grad: grad)
    modes = rbfx.spectrum(conduction, rod, Dirichlet(lambda x: 1 / x[0]), count=1)
    np.testing.assert_allclose(modes.eigenvalues, -(np.pi**2), rtol=1e-5)
