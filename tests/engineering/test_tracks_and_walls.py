"""Derivatives of rounded data on tracks, and arrays of data on curved and faceted walls."""

import numpy as np
import pytest
import trimesh

import rbfx
from rbfx import Ball, Box
from rbfx._pde.galerkin.elements import make_elements
from rbfx._pde.galerkin.traces import make_traces
from rbfx._stencil.selection import neighbourhoods


def tracks(count, wobble, height=1.0):
    x, y = np.meshgrid(np.linspace(0, 1, 120), np.linspace(0, height, count))
    return np.c_[x.ravel(), y.ravel() + np.random.default_rng(0).normal(0, wobble, x.size)]


def slope_error(points):
    x, y = points.T[:2]
    slope = rbfx.discretize(rbfx.Derivative(1), points).mv((np.sin(3 * x) * np.cos(2 * y)).round(4))
    return abs(slope + 2 * np.sin(3 * x) * np.sin(2 * y)).max()


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0.0, 0.6])
@pytest.mark.parametrize("wobble", [0.0, 1e-6, 1e-3])
def test_tracks_do_not_magnify_rounding(wobble, angle):
    rotation = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    assert slope_error(tracks(11, wobble) @ rotation) < 0.05


@pytest.mark.slow
def test_three_tracks_lower_the_degree():
    assert slope_error(tracks(3, 1e-5, height=0.2)) < 0.05


@pytest.mark.slow
def test_boreholes_do_not_magnify_rounding():
    points = rbfx.grid_nodes(Box((0, 0, 0), (0.5, 0.5, 0.5)), (7, 7, 30)).points
    assert slope_error(points + np.random.default_rng(0).normal(0, 1e-5, points.shape)) < 0.05


@pytest.mark.slow
def test_a_stretched_grid_keeps_its_resolution_and_its_coefficients():
    points = tracks(11, 0.0)
    x, y = points.T
    operator = rbfx.Laplacian() + (lambda p: p[1]) * rbfx.Derivative(0, 1)
    found = rbfx.discretize(operator, points, at=points[::7]).mv(np.sin(20 * x) * y**2)
    exact = np.sin(20 * x) * (2 - 400 * y**2) + 40 * np.cos(20 * x) * y**2
    np.testing.assert_allclose(found, exact[::7], atol=0.02 * 400)


@pytest.mark.parametrize("jitter", [0.1, 0.4, 5.0])
def test_other_clouds_keep_their_nearest_nodes(jitter):
    points = rbfx.grid_nodes(Box((0, 0), (19, 19)), 20).points
    points = points + np.random.default_rng(0).uniform(-jitter, jitter, points.shape)
    nearest = neighbourhoods(points).around(np.arange(400), 30)
    np.testing.assert_array_equal(rbfx.discretize(rbfx.Derivative(1), points).indices, nearest)


def faceted(solid, spacing, folder):
    solid.export(folder / "part.stl")
    return rbfx.scatter_nodes(rbfx.read_surface(folder / "part.stl"), spacing)


WALLS = {
    "holes": lambda _: rbfx.scatter_nodes(Box((0, 0), (1, 1)) - Ball((1, 1), 0.1), 0.1),
    "bite": lambda _: rbfx.scatter_nodes(Box((0, 0, 0), (1, 1, 1)) - Ball((1, 1, 1), 0.25), 0.2),
    "ball": lambda _: rbfx.scatter_nodes(Ball((0, 0, 0), 1), 0.35),
    "cone": lambda folder: faceted(trimesh.creation.cone(0.5, 1), 0.15, folder),
    "polyhedron": lambda folder: faceted(trimesh.creation.icosphere(1), 0.35, folder),
}


@pytest.mark.parametrize(
    ("wall", "degree"), [("holes", 1), ("bite", 1), ("polyhedron", 1), ("ball", 2), ("cone", 2)]
)
def test_boundary_arrays_reproduce_polynomials(wall, degree, tmp_path):
    nodes = WALLS[wall](tmp_path)
    mesh = nodes.background()
    elements = make_elements(mesh, 2, 3)
    values = (1 + elements.points @ [1.0, 2.0, 3.0][: nodes.dimension]) ** degree
    for name, trace in make_traces(nodes, elements, np.ones(len(mesh.facets), bool)).items():
        facets = mesh.walls[name]
        given = values[nodes.boundaries[name].indices]
        found = trace.interpolate(np.arange(len(facets)), given, bounded=False)
        np.testing.assert_allclose(found, values[elements.facet_connectivity[facets]], atol=1e-10)


@pytest.mark.slow
def test_a_network_keeps_its_own_size_on_tracks():
    x, y = np.meshgrid(np.linspace(0, 1, 120), np.linspace(0, 1, 11))
    points = np.c_[x.ravel(), y.ravel() + np.random.default_rng(0).normal(0, 1e-3, x.size)]
    network = rbfx.train(points=points, samples=200, epochs=1)
    basis = rbfx.Basis(shape=rbfx.LearnedShape(network))
    matrix = rbfx.discretize(rbfx.Derivative(0), points, basis=basis)
    np.testing.assert_allclose(matrix.mv(points[:, 0] ** 2), 2 * points[:, 0], atol=1e-4)
