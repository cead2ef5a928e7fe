"""Laws of scattered nodes, on random combinations of shapes whose faces often coincide."""

from functools import partial
from math import factorial

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from matplotlib.path import Path
from pytest import approx
from scipy.spatial import KDTree

from rbfx import Ball, Box, Polygon, Regions, scatter_nodes


@st.composite
def shapes(draw, dimension):
    """How to make a box or a ball on a coarse grid, and an independent signed distance.

    The library must not run inside a strategy: checking its annotations draws from `random`.
    """
    centre = np.array(draw(st.tuples(*[st.integers(0, 4)] * dimension))) * 0.2
    if draw(st.booleans()):
        radius = draw(st.integers(2, 3)) * 0.2
        return partial(Ball, centre, radius), lambda x: np.linalg.norm(x - centre, axis=1) - radius
    half = np.array(draw(st.tuples(*[st.integers(1, 3)] * dimension))) * 0.2
    return partial(Box, centre - half, centre + half), lambda x: (abs(x - centre) - half).max(
        axis=1
    )


@st.composite
def domains(draw):
    dimension = draw(st.sampled_from([1, 2, 2, 3]))
    (a, f), (b, g) = draw(shapes(dimension)), draw(shapes(dimension))
    domain, level = draw(
        st.sampled_from(
            [
                (lambda: a() - b(), lambda x: np.maximum(f(x), -g(x))),
                (lambda: a() | b(), lambda x: np.minimum(f(x), g(x))),
                (lambda: a() & b(), lambda x: np.maximum(f(x), g(x))),
            ]
        )
    )
    return domain, level


def filled(make, level):
    """The domain, its signed distance, the spacing, the nodes, and random points inside."""
    domain = make()
    spacing = 0.04 * domain.dimension
    probes = np.random.default_rng(0).uniform(-0.6, 1.4, (20000, domain.dimension))
    assume((level(probes) < -spacing).any())
    try:
        nodes = scatter_nodes(domain, spacing)
    except ValueError as error:  # A difference may leave a sliver beside the main part.
        assume("no room" not in str(error))
        raise
    return domain, level, spacing, nodes, probes[level(probes) < 0]


@given(domains())
def test_nodes_cover_the_domain_and_stay_in_it(case):
    domain, level, spacing, nodes, probes = filled(*case)
    tree = KDTree(nodes.points)
    assert level(nodes.points).max() < 1e-12 and nodes.contains(nodes.points).all()
    assert tree.query(probes)[0].max() < spacing
    assert tree.query(nodes.points[nodes.interior], 2)[0][:, 1].min() > 0.4 * spacing
    np.testing.assert_array_equal(scatter_nodes(domain, spacing).points, nodes.points)


@given(domains())
def test_normals_point_outward(case):
    _, level, _, nodes, _ = filled(*case)
    memberships = np.bincount(np.concatenate([b.indices for b in nodes.boundaries.values()]))
    for boundary in nodes.boundaries.values():
        alone = memberships[boundary.indices] == 1
        points, normals = nodes.points[boundary.indices[alone]], boundary.normals[alone]
        np.testing.assert_allclose(level(points), 0, atol=1e-12)
        assert (level(points + 1e-7 * normals) > -1e-12).all()
        assert (level(points - 1e-7 * normals) < 1e-12).all()


@given(st.lists(st.floats(0.2, 1.0), min_size=3, max_size=30), st.booleans())
def test_a_polygon_contains_what_matplotlib_says(radii, reverse):
    angles = np.linspace(0, 2 * np.pi, len(radii), endpoint=False) * (-1 if reverse else 1)
    vertices = np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=1)
    probes = np.random.default_rng(0).uniform(-1, 1, (500, 2))
    expected = Path(vertices).contains_points(probes)
    np.testing.assert_array_equal(Polygon(vertices).contains(probes), expected)


@given(st.floats(0, 2 * np.pi), st.floats(-10, -2))
def test_a_slit_at_any_angle_parts_its_two_sides(angle, exponent):
    width = 10**exponent
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    outline = [(-1, -1), (1, -1), (1, -width), (0, 0), (1, width), (1, 1), (-1, 1)]
    nodes = scatter_nodes(Polygon(outline @ turn), 0.15)
    near = nodes.points[nodes.points @ turn[0] > 0.01]
    a, b = np.repeat(near, len(near), axis=0), np.tile(near, (len(near), 1))
    np.testing.assert_array_equal(nodes.visible(a, b), (a @ turn[1]) * (b @ turn[1]) > 0)


def sizes_of(nodes):
    """The volume of each region and the area of each wall, of straight cells that fit together."""
    mesh, dimension = nodes.background(), nodes.dimension
    np.testing.assert_array_equal(mesh.points[: len(nodes.points)], nodes.points)
    assert len(np.unique(mesh.cells)) == len(mesh.points)
    sides = np.concatenate([np.delete(mesh.cells, k, axis=1) for k in range(dimension + 1)])
    facets, counts = np.unique(np.sort(sides), axis=0, return_counts=True)
    assert counts.max() == 2
    np.testing.assert_array_equal(facets[counts == 1], np.unique(np.sort(mesh.facets), axis=0))

    def size(simplices):
        spokes = mesh.points[simplices[:, 1:]] - mesh.points[simplices[:, :1]]
        return np.linalg.svd(spokes, compute_uv=False).prod(axis=1).sum() / factorial(
            spokes.shape[1]
        )

    regions = {name: size(mesh.cells[rows]) for name, rows in mesh.regions.items()}
    walls = {name: size(mesh.facets[rows]) for name, rows in mesh.walls.items()}
    return regions or size(mesh.cells), walls


CUT = st.tuples(
    st.floats(-9, -1.5), st.floats(0.2, 0.8), st.floats(-0.05, 0.05), st.floats(0.9, 1.1)
)


@given(st.lists(CUT, min_size=1, max_size=3), st.floats(0, 7), st.floats(0.05, 0.15))
def test_cells_have_the_area_and_the_edges_of_a_sawn_plate(cuts, angle, spacing):
    outline = [(0, 0), (1.2, 0), (1.2, 1)]
    for x, (exponent, depth, slant, top) in zip((0.9, 0.6, 0.3), cuts, strict=False):
        # Faces of different lengths have staggered nodes.
        outline += [
            (x + 10**exponent, 1),
            (x + slant, 1 - depth),
            (x + slant * (1 - top) / depth, top),
        ]
    x, y = (
        (np.array([*outline, (0, 1)]) @ [1, 1j] * np.exp(1j * angle)).view(float).reshape(-1, 2).T
    )
    area, walls = sizes_of(scatter_nodes(Polygon(np.c_[x, y]), spacing))
    assert area == approx((x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2, rel=1e-12)
    lengths = np.hypot(np.roll(x, -1) - x, np.roll(y, -1) - y)
    assert walls == approx({f"edge{i}": length for i, length in enumerate(lengths)}, rel=1e-12)


SPAN = st.lists(st.integers(0, 4), min_size=2, max_size=2, unique=True).map(sorted)


@settings(max_examples=12)
@given(st.integers(2, 3), st.lists(st.tuples(SPAN, SPAN, SPAN), min_size=2, max_size=2))
def test_cells_of_regions_and_a_pocket_match_a_count_of_voxels(dimension, spans):
    inlay, pocket = np.array(spans)[:, :dimension]
    voxels = np.full([4] * dimension, "bulk", "U6")
    for name, span in (("inlay", inlay), ("pocket", pocket)):
        voxels[tuple(slice(*ends) for ends in span)] = name
    assume((voxels == "bulk").any() and (voxels == "inlay").any())
    parts = {
        "inlay": Box(*inlay.T, name="outer"),
        "bulk": Box([0] * dimension, [4] * dimension, name="outer"),
    }
    regions, walls = sizes_of(
        scatter_nodes(Regions(parts) - Box(*pocket.T, name="pocket"), 0.24 * dimension)
    )
    assert regions == approx({name: (voxels == name).sum() for name in parts})
    solid = voxels != "pocket"
    inner = sum(np.diff(solid, axis=axis).sum() for axis in range(dimension))
    outer = sum(solid.take([0, -1], axis).sum() for axis in range(dimension))
    assert walls.get("pocket", 0) + walls["outer"] == approx(inner + outer)
    assert walls["outer"] >= outer - 1e-9
