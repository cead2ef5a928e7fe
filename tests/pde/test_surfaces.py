"""PDEs on surfaces and curves, against closed forms."""

import functools
import pickle

import jax
import numpy as np
import pytest
import trimesh
from numpy import pi
from numpy.testing import assert_allclose

import rbfx
from rbfx import Derivative, Dirichlet, Identity, Laplacian, Neumann, surface_nodes

# −l(l + 1), each 2l + 1 times.
HARMONICS = -np.repeat([2.0, 6.0, 12.0], [3, 5, 7])


def on_sphere(count, seed=0):
    points = np.random.default_rng(seed).normal(size=(count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@functools.cache
def sphere():
    return surface_nodes(on_sphere(1000))


def eigenvalues(nodes, count=16, conditions=None):
    return rbfx.spectrum(Laplacian(), nodes, conditions or {}, count=count).eigenvalues.real


def xyz(x):
    return x[0] * x[1] * x[2]


def test_a_spheres_eigenvalues_and_curvatures_from_random_points():
    nodes = sphere()
    assert len(nodes.cells) == 2 * 1000 - 4 and not nodes.boundaries
    assert_allclose(eigenvalues(nodes)[1:], HARMONICS, rtol=1e-3)
    assert_allclose(nodes.normals, nodes.points, atol=1e-3)
    assert_allclose([nodes.mean_curvature, nodes.gaussian_curvature], 1.0, atol=2e-2)


@pytest.mark.slow
def test_a_steady_problem_and_every_member_of_its_result(tmp_path):
    nodes = sphere()
    exact = xyz(nodes.points.T)
    u = rbfx.solve(Identity() - Laplacian(), 13 * exact, nodes, {})
    error = np.abs(u.values - exact).max()
    assert error < 2e-3 and 0.2 < u.error_estimate() / error < 5
    query = on_sphere(50, 1)
    assert_allclose(u(query), xyz(query.T), atol=2e-3)
    slopes = jax.vmap(jax.grad(xyz))(query) - 3 * xyz(query.T)[:, None] * query
    assert_allclose(u.gradient(query), slopes, atol=4e-2)
    assert_allclose(jax.grad(u)(query[0]), u.gradient(query[0]), atol=1e-6)
    assert np.median(np.abs(u.apply(Laplacian(), query) + 12 * xyz(query.T))) < 0.1
    assert np.isnan(u([0.5, 0.0, 0.0])) and "on a surface" in u.summary()
    assert_allclose(u.integrate(lambda x, u, grad: 1.0), 4 * pi, rtol=2e-4)
    assert_allclose(pickle.loads(pickle.dumps(u))(query), u(query))
    u.to_vtk(tmp_path / "u.vtu")
    assert_allclose(surface_nodes(tmp_path / "u.vtu").points, nodes.points)
    assert u.plot(tmp_path / "u.png") is not None


def test_poissons_equation_on_a_closed_surface_needs_a_source_that_balances():
    u = rbfx.solve(Laplacian(), lambda x: -12 * xyz(x), sphere(), {})
    assert_allclose(u.values, xyz(sphere().points.T), atol=2e-3)
    with pytest.raises(ValueError, match="balance"):
        rbfx.solve(Laplacian(), 1.0, sphere(), {})


@pytest.mark.slow
def test_a_nonlinear_equation_has_a_gradient():
    nodes = surface_nodes(on_sphere(300))

    def level(strength):
        equation = rbfx.Equation(
            flux=lambda x, u, grad: (1 + u**2) * grad, source=lambda x, u, grad: -(u**3) - u
        )
        return rbfx.solve(equation, -strength, nodes, {})([0.0, 0.0, 1.0])

    assert_allclose(jax.value_and_grad(level)(2.0), [1.0, 0.25], rtol=1e-6)


@pytest.mark.slow
def test_a_hill_turns_with_a_globe_and_keeps_its_heat():
    turning = (lambda x: x[1]) * Derivative(0) - (lambda x: x[0]) * Derivative(1)
    operator = 0.01 * Laplacian() + turning
    globe = surface_nodes(trimesh.creation.icosphere(3).vertices)
    u = rbfx.evolve(operator, lambda x: 1 + x[0], globe, {}, t1=pi / 2, steps=40)
    assert_allclose(u.values[-1], 1 + np.exp(-0.01 * pi) * globe.points[:, 1], atol=5e-3)
    assert_allclose(u.integrate(), u.integrate()[0], rtol=1e-4)


def test_a_tube_has_two_rims_that_take_conditions():
    angles, z = np.meshgrid(np.arange(40) * pi / 20, np.linspace(0, 2, 14))
    nodes = surface_nodes(np.stack([np.cos(angles), np.sin(angles), z], axis=2).reshape(-1, 3))
    assert_allclose(nodes.boundaries["rim1"].normals - [0, 0, 1], 0, atol=1e-9)
    ends = {"rim0": Dirichlet(np.zeros(40)), "rim1": Neumann(3.0)}
    u = rbfx.solve(rbfx.Diffusion(2.0), 0.0, nodes, ends)
    assert_allclose(u.values, 3 * z.ravel(), atol=1e-3)
    assert_allclose(u.flux("rim0"), -12 * pi, rtol=1e-3)


def test_a_solids_surface_keeps_its_creases_and_its_names():
    can = surface_nodes(rbfx.Cylinder((0, 0, 0), (0, 0, 1), 0.5), 0.15)
    heating = rbfx.solve(Identity() - rbfx.Diffusion({"side": 2.0, "*": 1.0}), 1.0, can, {})
    assert_allclose([heating.integrate(over="side"), heating.integrate()], [pi, 1.5 * pi], 1e-3)
    cube = trimesh.creation.box().subdivide().subdivide().subdivide()
    nodes = surface_nodes(cube.vertices, triangles=cube.faces)
    assert_allclose(rbfx.solve(Identity() - Laplacian(), 1.0, nodes, {}).integrate(), 6.0)


@pytest.mark.parametrize("ending", ["obj", "ply", "stl"])
def test_a_file_with_repeated_vertices_and_faces_either_way(ending, tmp_path):
    model = trimesh.creation.icosphere(3)
    corners = model.triangles.copy()
    corners[::3] = corners[::3, ::-1]
    faces = np.arange(corners.size // 3).reshape(-1, 3)
    trimesh.Trimesh(corners.reshape(-1, 3), faces, process=False).export(tmp_path / f"a.{ending}")
    nodes = surface_nodes(tmp_path / f"a.{ending}")
    assert len(nodes.points) == 642
    assert_allclose(nodes.normals, nodes.points, atol=1e-3)


@pytest.mark.parametrize("bare", [False, True])
def test_a_closed_curve_has_the_modes_of_its_length(bare):
    angles = 2 * pi * (np.arange(120) + np.random.default_rng(0).uniform(-0.3, 0.3, 120)) / 120
    circle = 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    nodes = surface_nodes(circle) if bare else surface_nodes(rbfx.Ball((0, 0), 2))
    assert_allclose(eigenvalues(nodes, 5)[1:], [-0.25, -0.25, -1, -1], rtol=1e-5)
    assert_allclose(nodes.mean_curvature, 0.5, rtol=2e-3)


def test_noisy_points_are_smoothed_and_say_so():
    noise = 0.3 * np.sqrt(4 * pi / 1500) * np.random.default_rng(1).normal(size=(1500, 1))
    nodes = surface_nodes(on_sphere(1500) * (1 + noise))
    assert "smoothed" in nodes.summary() and "smoothed" not in sphere().summary()
    assert_allclose(eigenvalues(nodes)[1:], HARMONICS, rtol=0.04)
    matrix = rbfx.discretize(rbfx.Diffusion(lambda x: 1 + 0 * x[0]), nodes).to_scipy().toarray()
    assert_allclose(np.sort(np.linalg.eigvals(matrix).real)[-4:], [-2, -2, -2, 0], atol=0.1)


def test_nothing_passes_between_sheets_that_are_closer_than_the_nodes():
    inner = trimesh.creation.icosphere(2)
    points = np.vstack([inner.vertices, 1.05 * inner.vertices])
    outward = np.vstack([-inner.vertices, inner.vertices])
    triangles = np.vstack([inner.faces, inner.faces + 162])
    nodes = surface_nodes(points, triangles=triangles, normals=outward)
    step = np.repeat([0.0, 1.0], 162)
    assert_allclose(rbfx.discretize(Laplacian(), nodes).mv(step), 0.0, atol=1e-9)


def test_the_two_sides_of_a_thin_part_are_no_noise():
    lens = trimesh.creation.icosphere(4).apply_scale([1, 1, 0.04])
    nodes = surface_nodes(lens.vertices, normals=lens.vertex_normals)
    right = eigenvalues(surface_nodes(lens.vertices, triangles=lens.faces), 6)
    assert "smoothed" not in surface_nodes(lens.vertices).summary()
    assert_allclose(eigenvalues(nodes, 6)[1:], right[1:], rtol=0.02)


def test_derivatives_of_samples_in_the_tangent_planes():
    nodes = sphere()
    points = nodes.points
    values = xyz(points.T)
    matrix = rbfx.discretize(Laplacian(), nodes)
    assert matrix.epsilon.shape == (1000,)
    assert np.abs(matrix.mv(values) + 12 * values).mean() < 5e-3
    slope = points[:, 1] * points[:, 2] - 3 * values * points[:, 0]
    assert_allclose(rbfx.discretize(Derivative(0), nodes).mv(values), slope, atol=2e-3)


FIN = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, -1, 0)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: surface_nodes(np.random.default_rng(0).random((500, 3))), "fill a volume"),
        (lambda: surface_nodes(FIN, triangles=[(0, 1, 2), (0, 1, 3), (0, 1, 4)]), r"\(0.5, 0, 0\)"),
        (lambda: surface_nodes(FIN, triangles=[(1, 2, 5)]), "counted from 0"),
        (lambda: surface_nodes(FIN, 0.1), "Leave out `spacing`"),
        (lambda: surface_nodes("none.ply"), "no file"),
        (lambda: surface_nodes(np.zeros((9, 4))), r"\(N, 3\)"),
        (lambda: rbfx.solve(Laplacian(), 0.0, rbfx.Nodes(on_sphere(300), {}), {}), "surface_nodes"),
        (lambda: rbfx.solve(Laplacian(), 0.0, sphere(), {}, 1e-3), "cannot be refined"),
        (lambda: rbfx.solve(Laplacian(), 0.0, sphere(), {}, form="strong"), "weak form"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
