"""Derivatives with respect to shape, against closed forms and differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rbfx
from rbfx import Ball, Box, Dirichlet, Flux, Laplacian, Neumann, Polygon, scatter_nodes

WALLS = {"inner": Dirichlet(1.0), "*": Dirichlet(0.0)}


def pipes(radius, offset=0.0):
    return Ball((0, 0), 1, name="outer") - Ball((offset, 0), radius, name="inner")


def plate(radius, x=1.0, y=0.5):
    return Box((0, 0), (2, 1)) - Ball((x, y), radius, name="hole")


def check_against_differences(function, at, step=1e-5, rtol=1e-4):
    both = jax.jit(jax.value_and_grad(function))
    differences = (both(at + step)[0] - both(at - step)[0]) / (2 * step)
    assert abs(differences) > 1e-6
    assert_allclose(both(at)[1], differences, rtol=rtol)


@pytest.mark.slow
def test_the_heat_flow_through_an_annulus_from_a_domain_alone():
    def flow(radius):
        return rbfx.solve(Laplacian(), 0.0, pipes(radius), WALLS).flux("inner")

    value, slope = jax.value_and_grad(flow)(0.4)
    assert_allclose(value, -2 * np.pi / np.log(0.4), rtol=1e-4)
    assert_allclose(slope, 2 * np.pi / (0.4 * np.log(0.4) ** 2), rtol=1e-3)


@pytest.mark.slow
def test_eccentric_pipes_under_jit_and_vmap_far_from_the_first_shape():
    nodes = scatter_nodes(pipes(0.3, 0.1), 0.07)

    def flow(numbers):
        return rbfx.solve(Laplacian(), 0.0, nodes.moved(pipes(*numbers)), WALLS).flux("inner")

    def right(numbers):
        radius, offset = numbers
        return 2 * np.pi / jnp.arccosh((1 + radius**2 - offset**2) / (2 * radius))

    numbers = jnp.array([[0.3, 0.1], [0.22, 0.3], [0.4, -0.2]])
    found = jax.jit(jax.vmap(jax.value_and_grad(flow)))(numbers)
    for own, expected in zip(found, jax.vmap(jax.value_and_grad(right))(numbers), strict=True):
        assert_allclose(own, expected, rtol=1e-3)


@pytest.mark.slow
def test_a_spherical_shell():
    def shell(radius):
        return Ball((0, 0, 0), 1) - Ball((0, 0, 0), radius, name="inner")

    nodes = scatter_nodes(shell(0.6), 0.15)
    slope = jax.jit(
        jax.grad(lambda r: rbfx.solve(Laplacian(), 0, nodes.moved(shell(r)), WALLS).flux("inner"))
    )(0.6)
    assert_allclose(slope, 4 * np.pi / 0.4**2, rtol=1e-3)


@pytest.mark.slow
def test_a_rectangles_eigenvalues_and_a_mode():
    nodes = scatter_nodes(Box((0, 0), (1.5, 1)), 0.08)

    def found(numbers):
        width, k = numbers
        moved = nodes.moved(Box((0, 0), (width, 1)))
        result = rbfx.spectrum(k * Laplacian(), moved, Dirichlet(0.0), count=3)
        mode = result.mode(0)
        return jnp.append(result.eigenvalues.real, mode([0.4, 0.5]) / mode([0.8, 0.5]))

    def right(numbers):
        width, k = numbers
        values = -k * np.pi**2 * (np.array([1, 4, 1]) / width**2 + np.array([1, 1, 4]))
        return jnp.append(values, jnp.sin(0.4 * np.pi / width) / jnp.sin(0.8 * np.pi / width))

    numbers = jnp.array([1.4, 2.0])
    expected = jax.jacobian(right)(numbers)
    assert_allclose(jax.jit(jax.jacrev(found))(numbers), expected, rtol=1e-3, atol=1e-6)


@pytest.mark.slow
def test_a_repeated_eigenvalue_has_a_derivative_only_where_it_should():
    nodes = scatter_nodes(Box((0, 0), (1, 1)), 0.1)

    def values(width, height):
        moved = nodes.moved(Box((0, 0), (width, height)))
        return rbfx.spectrum(Laplacian(), moved, Dirichlet(0.0), count=3).eigenvalues.real

    _, pull_back = jax.vjp(lambda width: values(width, 1.0), 1.0)
    assert_allclose(pull_back(jnp.array([0, 0.5, 0.5]))[0], 5 * np.pi**2, rtol=1e-3)
    with pytest.raises(Exception, match="is repeated"):
        jax.block_until_ready(pull_back(jnp.array([0.0, 1.0, 0.0])))
    _, slopes = jax.jvp(values, (1.0, 1.0), (1.0, 1.0))
    assert_allclose(slopes, np.pi**2 * np.array([4, 10, 10]), rtol=1e-3)
    with pytest.raises(Exception, match="is repeated"):
        jax.block_until_ready(jax.jvp(values, (1.0, 1.0), (1.0, 0.0)))


@pytest.mark.slow
def test_an_eigenvalue_of_a_flow_in_its_speed():
    rod = rbfx.grid_nodes(Box(0, 1), 41)

    def lowest(speed):
        operator = Laplacian() - speed * rbfx.Derivative(0)
        return rbfx.spectrum(operator, rod, Dirichlet(0.0), count=2).eigenvalues[0].real

    assert_allclose(jax.grad(lowest)(3.0), -1.5, rtol=1e-4)


@pytest.mark.slow
def test_the_stress_in_a_part_of_rubber():
    nodes = scatter_nodes(plate(0.25), 0.14)
    solid = rbfx.elasticity(1.0, 0.499, plane="strain")
    loads = {"xmin": Dirichlet(0.0), "xmax": Flux([1.0, 0.1]), "*": Flux(0.0)}

    def stress(radius):
        u = rbfx.solve(solid, 0.0, nodes.moved(plate(radius)), loads)
        return rbfx.von_mises(u.evaluate(solid.flux, [1.0, 0.54 + radius])) + u.integrate()[0]

    check_against_differences(stress, 0.27)


@pytest.mark.slow
def test_the_drag_in_a_flow():
    nodes = scatter_nodes(plate(0.2), 0.14)
    inflow = Dirichlet(lambda x: jnp.array([4 * x[1] * (1 - x[1]), 0.0]), components=(0, 1))
    walls = {"xmin": inflow, "xmax": Flux(0.0), "*": Dirichlet(0.0, components=(0, 1))}

    def drag(y):
        moved = nodes.moved(plate(0.2, y=y))
        return rbfx.solve(rbfx.navier_stokes(0.05), 0.0, moved, walls).flux("hole")[0]

    check_against_differences(drag, 0.56)


@pytest.mark.slow
def test_a_transient_with_data_that_stay_in_space():
    nodes = scatter_nodes(plate(0.2), 0.14)
    walls = {"hole": Dirichlet(lambda t, x: t * x[0]), "*": rbfx.Robin(2.0, 1.0, 0.0)}
    operator = rbfx.Diffusion(lambda x: 1 + x[0] * x[1])

    def heat(x):
        moved = nodes.moved(plate(0.2, x=x))
        data = {"source": lambda t, x: jnp.sin(x[0] + t), "t1": 0.2, "steps": 8}
        u = rbfx.evolve(operator, lambda x: x[1], moved, walls, **data)
        return u.integrate()[-1] + u.flux("hole")[-1] + u([0.3, 0.4])[4]

    check_against_differences(heat, 1.1)


@pytest.mark.slow
def test_every_member_of_a_result_that_has_left_jit(tmp_path):
    nodes = scatter_nodes(plate(0.2), 0.08)

    def exact(x):
        return jnp.sin(x[0]) * jnp.exp(x[1]) + x[0] ** 2

    def solved(radius):
        return rbfx.solve(Laplacian(), 2.0, nodes.moved(plate(radius, 1.1)), Dirichlet(exact))

    u = jax.jit(solved)(0.3)
    error = np.abs(u.values - jax.vmap(exact)(u.nodes.points)).max()
    assert error < 1e-4 and 0.3 < u.error_estimate() / error < 5
    assert np.isnan(u([1.35, 0.5])) and abs(u([0.79, 0.5]) - exact(np.array([0.79, 0.5]))) < 1e-4
    assert_allclose(u.gradient([0.5, 0.5]), jax.grad(exact)(jnp.array([0.5, 0.5])), atol=1e-3)
    assert_allclose(u.apply(Laplacian(), [[0.5, 0.5], [1.6, 0.7]]), 2.0, atol=2e-2)
    assert_allclose(u.integrate(lambda x, u, grad: 1.0, over="hole"), 0.6 * np.pi, rtol=1e-5)
    again = rbfx.solve(Laplacian(), 2.0, pickle.loads(pickle.dumps(u)).space, Dirichlet(exact))
    assert_allclose(again.values, u.values, atol=1e-9)
    u.to_vtk(tmp_path / "u.vtu")
    assert u.plot(tmp_path / "u.png") is not None and "weak form" in u.summary()


def test_nodes_slide_along_an_edge_that_a_growing_notch_cuts():
    def notched(radius):
        return Box((0, 0), (2, 1)) - Ball((1, -0.1), radius, name="notch")

    nodes = scatter_nodes(notched(0.3), 0.06)
    for motion in notched(0.55), {"notch": Ball((1, -0.1), 0.55, name="notch")}:
        moved = nodes.moved(motion)
        rim, bottom = (moved.points[moved.boundaries[name].indices] for name in ("notch", "ymin"))
        assert_allclose(np.linalg.norm(rim - [1, -0.1], axis=1), 0.55, atol=1e-9)
        assert_allclose(bottom[:, 1], 0.0, atol=1e-9)
        assert_allclose(moved.boundaries["notch"].normals, ([1, -0.1] - rim) / 0.55, atol=2e-2)


def test_a_bare_mesh_follows_a_function_on_one_boundary():
    made = scatter_nodes(Box((0, 0), (1, 1)), 0.1)
    nodes = rbfx.Nodes(made.points, made.boundaries, cells=made.background().cells)
    moved = nodes.moved({"xmax": lambda x: x * jnp.array([1.8, 1.0])})
    ends = {"xmin": Dirichlet(0.0), "xmax": Dirichlet(1.0), "*": Neumann(0.0)}
    assert_allclose(rbfx.solve(Laplacian(), 0.0, moved, ends).flux("xmax"), 1 / 1.8, rtol=1e-6)


def fillet(radius):
    ell = Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
    corner = Box((1, 1), (1 + radius, 1 + radius)) - Ball((1 + radius, 1 + radius), radius)
    return ell | corner


def coated(radius):
    return rbfx.Regions({"core": Ball((0, 0), radius), "coat": Ball((0, 0), 1)})


SHAPES = {
    "fillet": (fillet, lambda r: 3 + (1 - np.pi / 4) * r**2),
    "polygon": (lambda a: Polygon([(0, 0), (1, 0), (2, 0), (2 * a, 1 + a)]), lambda a: 1 + a),
    "regions": (coated, lambda r: np.pi * r**2),
    "turned": (lambda a: plate(a).rotated(5 * a).translated((a, 0)), lambda a: 2 - np.pi * a**2),
    "drilled": (
        lambda a: Box((0, 0, 0), (1.4, 1, 0.5)) - rbfx.Cylinder((0.7, 0.5, -1), (0.7, 0.5, 1), a),
        lambda a: 0.7 - np.pi * a**2 / 2,
    ),
    "extruded": (lambda a: rbfx.extrude(pipes(a), 2 * a), lambda a: 2 * np.pi * a * (1 - a**2)),
    "revolved": (
        lambda a: rbfx.revolve(Ball((0.5 + a, 0), a)),
        lambda a: np.pi**2 * (1 + 2 * a) * a**2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPES)
def test_the_volume_of_each_kind_of_shape(name):
    shape, volume = SHAPES[name]
    nodes = scatter_nodes(shape(0.3), 0.14)
    part = "core" if name == "regions" else None

    def found(number):
        u = rbfx.solve(Laplacian(), 0.0, nodes.moved(shape(number)), Dirichlet(1.0))
        return u.integrate(over=part)

    assert_allclose(found(0.37), volume(0.37), rtol=1e-3)
    assert_allclose((found(0.301) - found(0.299)) / 2e-3, jax.grad(volume)(0.3), rtol=1e-3)


@pytest.mark.parametrize(
    ("motion", "message"),
    [
        (plate(0.2, x=1.9), r"folds cells near \((1\.[5-9]|2)"),
        (plate(0.2) - Ball((0.3, 0.5), 0.1), "same shapes in the same order"),
        ({"hoel": lambda x: x}, "Did you mean 'hole'"),
        (lambda x: x[0], "new position"),
        (lambda x: np.sin(x), "jax.numpy"),
        (lambda x: x * jnp.array([1, -1]), "folds cells"),
        (np.zeros(2), "a dict of those by boundary"),
    ],
)
def test_a_bad_motion(motion, message):
    with pytest.raises(ValueError, match=message):
        scatter_nodes(plate(0.2), 0.14).moved(motion)


def test_a_hole_that_enters_the_domain_is_refused():
    with pytest.raises(ValueError, match=r"new hole near \("):
        scatter_nodes(plate(0.2, x=3.0), 0.14).moved(plate(0.2))


def test_what_moved_nodes_cannot_do_is_refused():
    moved = scatter_nodes(plate(0.2), 0.14).moved(plate(0.25))
    with pytest.raises(ValueError, match="nodes.moved"):
        jax.jit(lambda r: rbfx.solve(Laplacian(), 1.0, plate(r), Dirichlet(0.0)).values)(0.2)
    with pytest.raises(ValueError, match="cannot be refined"):
        rbfx.solve(Laplacian(), 1.0, moved, Dirichlet(0.0), 1e-3)
    with pytest.raises(ValueError, match="edge of a region"):
        rbfx.solve(Laplacian(), lambda x: 1.0 * (x[0] > 0.53), moved, Dirichlet(0.0))
