"""Domains and scattered nodes, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.path import Path
from scipy.spatial import KDTree

from rbfx import Ball, Box, Polygon, scatter_nodes

SQUARE = Box((0, 0), (1, 1))
CUBE = Box((0, 0, 0), (1, 1, 1))
ELL = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]


def on(nodes, name):
    boundary = nodes.boundaries[name]
    return nodes.points[boundary.indices], boundary.normals


def gaps(nodes):
    return KDTree(nodes.points).query(nodes.points, 2)[0][:, 1]


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "spacing"), [(1, 0.01), (2, 0.03), (3, 0.09)])
@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_a_box_with_a_hole_is_evenly_filled(dimension, spacing, slope):
    centre = np.full(dimension, 0.5)
    domain = Box(0 * centre, 2 * centre) - Ball(centre, 0.25, name="hole")
    nodes = scatter_nodes(domain, (lambda x: spacing * (0.6 + x[0])) if slope else spacing)

    def size(points):
        return spacing * (0.6 + points[:, 0]) if slope else spacing

    points, normals = on(nodes, "hole")
    np.testing.assert_allclose(points + 0.25 * normals, 0.5, atol=1e-14)
    points, normals = on(nodes, "xmax")
    assert (points[:, 0] == 1).all() and (normals == np.eye(dimension)[0]).all()
    assert len(points) == (nodes.points[:, 0] == 1).sum()
    assert np.isin(nodes.points, [0, 1]).all(axis=1).sum() == 2**dimension
    inner = nodes.points[nodes.interior]
    depth = np.minimum(np.linalg.norm(inner - 0.5, axis=1) - 0.25, 0.5 - abs(inner - 0.5).max(1))
    assert (depth > 0.42 * size(inner)).all()
    relative = gaps(nodes) / size(nodes.points)
    assert relative.min() > 0.55 and 0.8 < np.median(relative) < 1.1
    probes = np.random.default_rng(0).random((5000, dimension))
    probes = probes[np.linalg.norm(probes - 0.5, axis=1) > 0.25]
    assert (KDTree(nodes.points).query(probes)[0] < 0.85 * size(probes)).all()


@pytest.mark.parametrize("vertices", [ELL, ELL[::-1], [*ELL, ELL[0]]])
def test_a_polygon_has_outward_normals_in_either_direction(vertices):
    nodes = scatter_nodes(Polygon(vertices), 0.1)
    outline = Path(ELL)
    assert len(nodes.boundaries) == 6
    for edge in range(6):
        points, normals = on(nodes, f"edge{edge}")
        ends = np.array([vertices[edge], vertices[(edge + 1) % 6]])
        assert KDTree(points).query(ends)[0].max() == 0
        assert np.allclose(normals, normals[0]) and normals[0] @ (ends[1] - ends[0]) == 0
        assert not outline.contains_point(ends.mean(axis=0) + 0.01 * normals[0])
    assert outline.contains_points(nodes.points[nodes.interior]).all()


def test_nodes_follow_crowded_vertices():
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    vertices = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    nodes = scatter_nodes(Polygon(vertices, names="circle"), 0.15)
    points, normals = on(nodes, "circle")
    assert len(points) == 400
    np.testing.assert_allclose(normals, points, atol=1e-12)
    assert KDTree(nodes.points[nodes.interior]).query(points)[0].max() < 0.035


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_touching_faces_vanish_from_a_union(dimension):
    rest = [1.0] * (dimension - 1)
    left = Box([0] * dimension, [0.1 + 0.2, *rest])
    nodes = scatter_nodes(left | Box([0.3, *(0 * x for x in rest)], [1, *rest]), 0.1)
    assert (on(nodes, "xmin")[0][:, 0] == 0).all() and (on(nodes, "xmax")[0][:, 0] == 1).all()
    outer = np.isin(nodes.points, [0, 1]).any(axis=1)
    np.testing.assert_array_equal(nodes.interior, np.flatnonzero(~outer))
    assert gaps(nodes).min() > 0.05


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_flush_cut_leaves_no_skin(dimension):
    ones = np.ones(dimension)
    domain = Box(0 * ones, ones) - Box(ones / 2, ones, name="cut")
    nodes = scatter_nodes(domain, 0.1)
    assert not (nodes.points > 0.5).all(axis=1).any()
    assert domain.contains([ones, ones / 2, 0 * ones]).tolist() == [False, True, True]
    points, normals = on(nodes, "cut")
    on_cut = points == 0.5
    np.testing.assert_allclose(normals, on_cut / np.sqrt(on_cut.sum(axis=1, keepdims=True)))


def test_names_merge_vanish_and_go_to_the_left_operand():
    frame = scatter_nodes(SQUARE - Box((0.4, 0.4), (0.6, 0.6)), 0.05)
    points, normals = on(frame, "xmin")
    np.testing.assert_array_equal(normals[:, 0], np.where(points[:, 0] == 0, -1, 1))
    assert set(points[:, 0]) == {0, 0.4}
    assert set(scatter_nodes(SQUARE & Ball((0.5, 0.5), 0.3), 0.1).boundaries) == {"surface"}
    assert "surface" not in scatter_nodes(SQUARE - Ball((5, 5), 0.01), 0.1).boundaries
    twice = Box((0, 0), (1, 1), name="first") | SQUARE
    assert set(scatter_nodes(twice, 0.1).boundaries) == {"first"}


def test_the_edge_of_a_lens_belongs_to_both_spheres():
    nodes = scatter_nodes(Ball((0, 0, 0), 1, name="a") & Ball((0.6, 0.8, 0), 1, name="b"), 0.15)
    edge = np.intersect1d(*(boundary.indices for boundary in nodes.boundaries.values()))
    assert abs(len(edge) - math.pi * math.sqrt(3) / 0.15) < 1
    for name, centre in (("a", (0, 0, 0)), ("b", (0.6, 0.8, 0))):
        points, normals = on(nodes, name)
        np.testing.assert_allclose(points - centre, normals, atol=1e-14)


@pytest.mark.parametrize(("offset", "scale"), [(0, 1e-9), (4e6, 100.0), (1e9, 1e3)])
def test_nodes_move_and_scale_with_the_domain(offset, scale):
    def nodes(offset, scale):
        plate = Box([offset] * 2, [offset + scale] * 2)
        return scatter_nodes(plate - Ball([offset + 0.43 * scale] * 2, 0.2 * scale), 0.05 * scale)

    moved = (nodes(offset, scale).points - offset) / scale
    np.testing.assert_allclose(moved, nodes(0, 1).points, atol=1e-5)


def test_a_spacing_may_be_plain_python_and_undefined_outside():
    ring = Ball((0, 0), 1) - Ball((0, 0), 0.5)
    plain = scatter_nodes(ring, lambda x: 0.1 * math.sqrt(math.hypot(*x) - 0.4))
    made = []

    @jax.jit
    def inside_jit():
        made.append(scatter_nodes(ring, lambda x: 0.1 * jnp.sqrt(jnp.linalg.norm(x) - 0.4)))

    inside_jit()
    assert abs(len(plain.points) - len(made[0].points)) <= 3


def test_work_follows_the_nodes_not_the_finest_spacing_or_the_bounding_box():
    calls = []

    def spacing(x):
        calls.append(float(x[0]))
        return min(0.1, 1e-8 + 0.3 * math.hypot(x[0] - 1, x[1] - 1))

    nodes = scatter_nodes(Polygon(ELL), spacing)
    assert gaps(nodes).min() < 2e-8 and len(nodes.points) < 2500
    assert len(calls) < 30 * len(nodes.points)
    apart = scatter_nodes(SQUARE | Ball((1e5, 1e5), 0.5), 0.05)
    assert 800 < len(apart.points) < 1000
    cap = scatter_nodes(CUBE & Ball((0.5, 0.5, -99.5), 100), 0.1)
    assert 100 < len(cap.boundaries["surface"].indices) < 160


@pytest.mark.slow
def test_hundreds_of_holes():
    domain = Box((0, 0), (20, 10))
    for centre in np.ndindex(20, 10):
        domain -= Ball(np.add(centre, 0.5), 0.2, name="holes")
    assert len(scatter_nodes(domain, 0.2).boundaries["holes"].indices) == 6 * 200


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box((0, 0), (1, 0)), "empty"),
        (lambda: Box((0, 0), (1, 1, 1)), "2 coordinates.*3"),
        (lambda: Ball((0, 0), -1), "positive"),
        (lambda: Ball((0, np.nan), 1), "finite"),
        (lambda: SQUARE - CUBE, "dimension 2.*dimension 3"),
        (lambda: SQUARE | 1, "two domains"),
        (lambda: Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "crosses.*edges 0 and 2"),
        (lambda: Polygon([(0, 0), (2, 0), (2, 1), (1, 0), (0, 1)]), "touches itself"),
        (lambda: Polygon([(0, 0), (1, 1), (2, 2)]), "no area"),
        (lambda: Polygon([(0, 0), (1, 0), (1, 0), (0, 1)]), "rows 1"),
        (lambda: Polygon([(0, 0), (1, 1)]), "three vertices"),
        (lambda: Polygon(ELL, names=["a", "b"]), "2 names for 6 edges"),
        (lambda: scatter_nodes(SQUARE - SQUARE, 0.1), "empty"),
        (lambda: scatter_nodes(SQUARE & Ball((3, 3), 1), 0.1), "empty"),
        (lambda: scatter_nodes(CUBE - Ball((0, 0, 0), 2), 0.1), "empty"),
        (lambda: scatter_nodes(Box(0, 1) - Box(-1, 2), 0.1), "empty"),
        (lambda: scatter_nodes(Box(0, 1), 2), "too coarse"),
        (lambda: scatter_nodes(SQUARE, 5), "too coarse"),
        (lambda: scatter_nodes(Ball((0, 0, 0), 1), 50), "too coarse"),
        (lambda: scatter_nodes(Box(0, 1), 1e-10), "memory"),
        (lambda: scatter_nodes(SQUARE, 1e-6), "memory"),
        (lambda: scatter_nodes(CUBE, lambda x: 1e-4 * (1 + x[0])), "memory"),
        (lambda: scatter_nodes(SQUARE, 0), "positive"),
        (lambda: scatter_nodes(SQUARE, lambda x: x[0] - 0.5), "positive"),
        (lambda: scatter_nodes(SQUARE, lambda x: 0.1 + x), "one number"),
        (lambda: scatter_nodes(Box([0] * 4, [1] * 4), 0.1), "grid_nodes"),
    ],
)
def test_bad_geometry_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def neighbour_pairs(nodes, count=30):
    rows = KDTree(nodes.points).query(nodes.points, count)[1]
    return np.repeat(nodes.points, count, axis=0), nodes.points[rows.ravel()]


@pytest.mark.slow
@pytest.mark.parametrize("width", [1e-2, 1e-6, 1e-11])
@pytest.mark.parametrize("dimension", [2, 3])
def test_no_pair_sees_across_a_slit(width, dimension):
    slit = Box((0.4, 0.5, -1)[:dimension], (2, 0.5 + width, 2)[:dimension], name="slit")
    nodes = scatter_nodes((SQUARE, CUBE)[dimension - 2] - slit, 0.05 * (dimension - 1))
    a, b = neighbour_pairs(nodes)
    seen = nodes.visible(a, b)
    opposite = (a[:, 1] <= 0.5) != (b[:, 1] <= 0.5)
    across = opposite & (np.minimum(a, b)[:, 0] > 0.41)
    assert across.sum() > 500 and not seen[across].any()
    assert seen[~opposite & (a[:, 0] > 0.41)].all() and seen[np.maximum(a, b)[:, 0] < 0.39].all()
    # Not even a node in line with the slit takes two nodes that nearly coincide.
    for row in np.flatnonzero(abs(nodes.points[:, 1] - 0.5) < 0.05):
        stencil = b.reshape(-1, 30, dimension)[row][seen.reshape(-1, 30)[row]]
        assert not KDTree(stencil).query_pairs(1e-4)


def test_no_pair_sees_across_a_curved_gap():
    nodes = scatter_nodes((Ball((0, 0), 1) - Ball((0, 0), 0.5 + 1e-7)) | Ball((0, 0), 0.5), 0.06)
    a, b = neighbour_pairs(nodes)
    inner = [np.linalg.norm(x, axis=1) < 0.5 + 5e-8 for x in (a, b)]
    seen = nodes.visible(a, b)
    assert not seen[inner[0] != inner[1]].any() and seen[inner[0] & inner[1]].all()


def test_holes_and_convex_domains_bar_no_neighbours():
    nodes = scatter_nodes(SQUARE - Ball((0.5, 0.5), 0.2), 0.04)
    assert nodes.visible(*neighbour_pairs(nodes)).all()
    assert scatter_nodes(SQUARE & Ball((0, 0), 1.1), 0.1).visible is None
