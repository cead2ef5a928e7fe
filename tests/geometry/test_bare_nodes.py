"""Undeclared boundaries, and re-entrant corners, found from bare nodes."""

from pathlib import Path

import numpy as np
import pytest
from scipy.stats import qmc

import rbfx
from rbfx import Ball, Boundary, Box, Nodes, Polygon, scatter_nodes
from rbfx._geometry.nodes.nodes import BoundaryPart, gather_boundaries
from rbfx._geometry.nodes.reentrant import find_reentrant_corners
from rbfx._geometry.nodes.undeclared import undeclared_boundary

MESHES = Path(__file__).with_name("meshes")
SQUARE = Box((0, 0), (1, 1))
INSIDES = {
    "grid": lambda x, rng: x,
    "jittered": lambda x, rng: x + rng.uniform(-0.3, 0.3, x.shape) * x.min(),
    "random": lambda x, rng: rng.random(x.shape),
    "halton": lambda x, rng: qmc.Halton(x.shape[1], rng=rng).random(len(x)),
}
MAPS = {
    "plain": lambda x: x,
    "graded": lambda x: np.expm1(2 * x),
    "stretched": lambda x: x * [30, 1, 1][: x.shape[1]],
}


@pytest.mark.parametrize("bend", MAPS)
@pytest.mark.parametrize("inside", INSIDES)
@pytest.mark.parametrize(("dimension", "count"), [(1, 200), (2, 40), (3, 14)])
def test_a_cloud_is_open_only_when_a_face_is_left_out(dimension, count, inside, bend):
    grid = rbfx.grid_nodes(Box([0] * dimension, [1] * dimension), count)
    outer = np.delete(grid.points, grid.interior, axis=0)
    inner = INSIDES[inside](grid.points[grid.interior], np.random.default_rng(0))
    points = MAPS[bend](np.vstack([outer, inner]))
    rows = np.arange(len(outer))
    assert not len(undeclared_boundary(Nodes(points, {"all": Boundary(rows)})))
    found = undeclared_boundary(Nodes(points, {"most": Boundary(rows[outer[:, 0] > 0])}))
    assert np.isin(rows[outer[:, 0] == 0], found).mean() > 0.5


@pytest.mark.parametrize(("dimension", "count"), [(1, 100), (2, 100), (3, 13)])
def test_the_edge_of_a_finer_patch_is_no_boundary(dimension, count):
    grid = rbfx.grid_nodes(Box([0] * dimension, [1] * dimension), count)
    x = grid.points[grid.interior]
    outer = np.delete(grid.points, grid.interior, axis=0)
    points = np.vstack([outer, x[abs(x - 0.5).max(axis=1) > 0.1], 0.4 + 0.2 * x])
    assert not len(undeclared_boundary(Nodes(points, {"all": Boundary(range(len(outer)))})))


def test_random_boundary_nodes_leave_no_opening():
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 2 * np.pi, 5200)
    radii = np.r_[np.ones(200), rng.random(5000) ** 0.5]
    points = np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=1)
    assert not len(undeclared_boundary(Nodes(points, {"circle": Boundary(range(200))})))


@pytest.mark.parametrize(
    ("domain", "names"),
    [
        (Box((0, 0), (4, 1)), {"ymin", "ymax"}),
        (Box((0, 0), (2, 2)) - Ball((1, 1), 0.5), {"surface"}),
    ],
)
def test_the_undeclared_sides_of_a_pipe_and_of_a_hole(domain, names):
    nodes = scatter_nodes(domain, 0.1)
    own = Nodes(nodes.points, {k: v for k, v in nodes.boundaries.items() if k not in names})
    np.testing.assert_array_equal(
        undeclared_boundary(own), np.setdiff1d(own.interior, nodes.interior)
    )


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize(
    ("domain", "corners"),
    [
        (SQUARE - Box((0.5, 0.5), (2, 2)), [(0.5, 0.5)]),
        (SQUARE - Box((0.5, 0.5), (1, 0.5 + 1e-9)), [(0.5, 0.5)]),
        (Polygon([(0, 0), (1, 0), (1, 1), (0.5, 0.75), (0, 1)]), [(0.5, 0.75)]),
        (Polygon([(0, 0), (1, 0), (1, 1), (0.6, 1), (0.5, 0.3), (0.4, 1), (0, 1)]), [(0.5, 0.3)]),
        (Polygon([(0, 0), (1, 0), (0, 0.1)]), []),
        (SQUARE - Ball((0.5, 0.5), 0.1) - Ball((1, 1), 0.3), []),
    ],
    ids=["ell", "crack", "shallow", "notch", "spike", "holes"],
)
def test_inner_corners_in_the_plane(domain, corners, merged):
    nodes = scatter_nodes(domain, 0.05)
    if merged:
        parts = [BoundaryPart("all", b.indices, b.normals) for b in nodes.boundaries.values()]
        nodes = Nodes(nodes.points, gather_boundaries(parts))
    found = nodes.points[find_reentrant_corners(nodes)]
    if merged:  # With one normal each, the two lips of a crack look like an inner corner too.
        found = found[abs(found - [1, 0.5]).max(axis=1) > 1e-8]
    np.testing.assert_allclose(found, np.reshape(corners, (-1, 2)), atol=1e-8)


def test_a_bracket_has_one_inner_edge_and_a_drilled_block_none():
    nodes = rbfx.read_mesh(MESHES / "bracket.msh")
    edge = np.isclose(nodes.points[:, ::2], [1.7, 0.3]).all(axis=1)
    np.testing.assert_array_equal(find_reentrant_corners(nodes), np.flatnonzero(edge))
    assert not len(find_reentrant_corners(rbfx.read_mesh(MESHES / "drilled.msh")))
