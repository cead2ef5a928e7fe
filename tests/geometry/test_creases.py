"""The creases that a mesh marks, against the corners and edges of its domain."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import rbfx
from rbfx import Ball, Box, Polygon, Regions, grid_nodes, scatter_nodes
from rbfx._geometry.nodes.from_mesh import mesh_nodes

SQUARE = Box((0, 0), (1, 1))
CUBE = Box((0, 0, 0), (1, 1, 1))
UNIT_CORNERS = [[0, 0], [0, 1], [1, 0], [1, 1]]


def positions(mesh, ridges):
    return sorted(mesh.points[ridges[:, 0]].round(6).tolist())


def total_length(mesh, ridges):
    starts, ends = mesh.points[ridges.T]
    return np.linalg.norm(ends - starts, axis=1).sum()


def regular_polygon(sides):
    angles = np.arange(sides) * 2 * np.pi / sides
    return Polygon(np.stack([np.cos(angles), np.sin(angles)], axis=1))


@pytest.mark.parametrize(
    ("domain", "corners"),
    [
        (SQUARE - Ball((0.5, 0.5), 0.06), UNIT_CORNERS),
        (
            SQUARE - Box((0.5, 0.5), (2, 0.5 + 1e-9)),
            [*UNIT_CORNERS, [0.5, 0.5], [1, 0.5], [1, 0.5]],
        ),
        (Polygon([(0, 0), (0.5, 0), (1, 0), (0, 1)]), [[0, 0], [0, 1], [1, 0]]),
        (regular_polygon(60), []),
    ],
    ids=["coarse hole", "slit", "change of name", "sampled circle"],
)
def test_creases_in_the_plane_are_the_corners(domain, corners):
    mesh = scatter_nodes(domain, 0.1).background()
    assert positions(mesh, mesh.creases) == sorted(corners)
    assert not len(mesh.interface_creases)


def test_a_polygon_of_24_sides_keeps_its_corners():
    assert len(scatter_nodes(regular_polygon(24), 0.25).background().creases) == 24


def test_an_interface_has_creases_where_it_ends_and_the_boundary_has_none_there():
    parts = Regions({"core": Ball((0.5, 0), 0.25) & SQUARE, "rest": SQUARE})
    mesh = scatter_nodes(parts, 0.1).background()
    assert positions(mesh, mesh.creases) == UNIT_CORNERS
    assert positions(mesh, mesh.interface_creases) == [[0.25, 0], [0.75, 0]]


@pytest.mark.parametrize(
    "make",
    [
        lambda: grid_nodes(CUBE, (3, 4, 5)),
        lambda: grid_nodes(Box((0, 0, 0), (1, 1, 1), periodic=(True, False, False)), 3),
        lambda: scatter_nodes(CUBE - Ball((0.5, 0.5, 0.5), 0.25), 0.16),
    ],
    ids=["grid", "periodic", "coarse cavity"],
)
def test_the_creases_of_a_cube_are_its_twelve_edges(make):
    mesh = make().background()
    assert total_length(mesh, mesh.creases) == approx(12)
    assert (np.isin(mesh.points[mesh.creases], [0, 1]).sum(axis=2) >= 2).all()


def test_a_drilled_hole_is_creased_only_at_its_mouths():
    mesh = rbfx.read_mesh(Path(__file__).with_name("meshes") / "drilled.msh").background()
    ends = mesh.points[mesh.creases]
    on_hole = np.isclose(np.linalg.norm(ends[..., :2] - 0.45, axis=2), 0.25).all(axis=1)
    assert np.isin(ends[on_hole, :, 2], [mesh.points[:, 2].min(), mesh.points[:, 2].max()]).all()
    assert total_length(mesh, mesh.creases[on_hole]) == approx(2 * 2 * np.pi * 0.25, rel=0.02)


def test_an_interval_has_no_creases():
    mesh = scatter_nodes(Regions({"a": Box(0, 1), "b": Box(1, 2)}), 0.2).background()
    assert mesh.creases.shape == mesh.interface_creases.shape == (0, 0)


def test_the_normal_at_a_hexagon_s_corner_bisects_it_however_its_sides_are_cut():
    corners = regular_polygon(6).vertices
    outline = np.stack([corners, 0.8 * corners + 0.2 * np.roll(corners, -1, axis=0)], axis=1)
    points = np.vstack([outline.reshape(12, 2), [0, 0]])
    cells = np.array([[k, (k + 1) % 12, 12] for k in range(12)])
    nodes = mesh_nodes(points, cells, groups={}, regions={})
    np.testing.assert_allclose(nodes.boundaries["boundary"].normals[::2], corners, atol=1e-14)
    assert nodes.background().creases.ravel().tolist() == [0, 2, 4, 6, 8, 10]
