"""Laws of scattered nodes, on drawn combinations of shapes whose faces often coincide."""

from math import factorial
from typing import Literal, NamedTuple

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from matplotlib.path import Path
from scipy.spatial import KDTree

from rbfx import Ball, Box, Polygon, Regions, scatter_nodes

# Centres and sizes are multiples of this, which makes faces coincide and touch.
UNIT = 0.2


class Round(NamedTuple):
    """A ball. Its `level`, like that of the other shapes, is negative inside and zero on it."""

    centre: tuple[int, ...]
    radius: int

    def domain(self):
        return Ball(UNIT * np.array(self.centre), UNIT * self.radius)

    def level(self, x):
        return np.linalg.norm(x - UNIT * np.array(self.centre), axis=1) - UNIT * self.radius


class Rectangular(NamedTuple):
    centre: tuple[int, ...]
    half_sides: tuple[int, ...]

    def domain(self):
        centre = UNIT * np.array(self.centre)
        half_sides = UNIT * np.array(self.half_sides)
        return Box(centre - half_sides, centre + half_sides)

    def level(self, x):
        offsets = abs(x - UNIT * np.array(self.centre))
        return (offsets - UNIT * np.array(self.half_sides)).max(axis=1)


class Combination(NamedTuple):
    left: Round | Rectangular
    operation: Literal["-", "|", "&"]
    right: Round | Rectangular

    def domain(self):
        if self.operation == "-":
            return self.left.domain() - self.right.domain()
        if self.operation == "|":
            return self.left.domain() | self.right.domain()
        return self.left.domain() & self.right.domain()

    def level(self, x):
        if self.operation == "-":
            return np.maximum(self.left.level(x), -self.right.level(x))
        if self.operation == "|":
            return np.minimum(self.left.level(x), self.right.level(x))
        return np.maximum(self.left.level(x), self.right.level(x))

    @property
    def spacing(self):
        return 0.04 * len(self.left.centre)

    def inner_probes(self):
        probes = np.random.default_rng(0).uniform(-0.6, 1.4, (20000, len(self.left.centre)))
        return probes[self.level(probes) < 0]


@st.composite
def combinations(draw):
    dimension = draw(st.sampled_from([1, 2, 2, 3]))
    centres = st.tuples(*[st.integers(0, 4)] * dimension)
    boxes = st.builds(Rectangular, centres, st.tuples(*[st.integers(1, 3)] * dimension))
    shapes = boxes | st.builds(Round, centres, st.integers(2, 3))
    return draw(st.builds(Combination, shapes, st.sampled_from("-|&"), shapes))


def nodes_in(shape):
    """The nodes of a combination. One that is too thin for its spacing is rejected."""
    assume((shape.level(shape.inner_probes()) < -shape.spacing).any())
    try:
        return scatter_nodes(shape.domain(), shape.spacing)
    except ValueError as error:  # A difference may leave a sliver beside the main part.
        assume("no room" not in str(error))
        raise


@pytest.mark.slow
@given(combinations())
def test_nodes_cover_the_domain_and_stay_in_it(shape):
    nodes = nodes_in(shape)
    assert shape.level(nodes.points).max() < 1e-12
    assert nodes.contains(nodes.points).all()
    tree = KDTree(nodes.points)
    to_nearest, _ = tree.query(shape.inner_probes())
    assert to_nearest.max() < shape.spacing
    to_neighbour, _ = tree.query(nodes.points[nodes.interior], [2])
    assert to_neighbour.min() > 0.4 * shape.spacing
    np.testing.assert_array_equal(scatter_nodes(shape.domain(), shape.spacing).points, nodes.points)


@given(combinations())
def test_normals_point_outward(shape):
    nodes = nodes_in(shape)
    memberships = np.bincount(np.concatenate([b.indices for b in nodes.boundaries.values()]))
    for boundary in nodes.boundaries.values():
        alone = memberships[boundary.indices] == 1
        points = nodes.points[boundary.indices[alone]]
        normals = boundary.normals[alone]
        np.testing.assert_allclose(shape.level(points), 0, atol=1e-12)
        assert (shape.level(points + 1e-7 * normals) > -1e-12).all()
        assert (shape.level(points - 1e-7 * normals) < 1e-12).all()


def rotation(angle):
    """The matrix that rotates rows of points from the right. Its rows are the new axes."""
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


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
    along, across = rotation(angle)
    outline = [(-1, -1), (1, -1), (1, -width), (0, 0), (1, width), (1, 1), (-1, 1)]
    nodes = scatter_nodes(Polygon(outline @ rotation(angle)), 0.15)
    near = nodes.points[nodes.points @ along > 0.01]
    starts = np.repeat(near, len(near), axis=0)
    ends = np.tile(near, (len(near), 1))
    on_one_side = (starts @ across) * (ends @ across) > 0
    np.testing.assert_array_equal(nodes.visible(starts, ends), on_one_side)


def conforming_mesh(nodes):
    """The nodes' mesh, after checking that its cells fit together and end at its facets."""
    mesh = nodes.background()
    np.testing.assert_array_equal(mesh.points[: len(nodes.points)], nodes.points)
    assert len(np.unique(mesh.cells)) == len(mesh.points)
    sides = np.concatenate([np.delete(mesh.cells, k, axis=1) for k in range(nodes.dimension + 1)])
    facets, counts = np.unique(np.sort(sides), axis=0, return_counts=True)
    assert counts.max() == 2
    np.testing.assert_array_equal(facets[counts == 1], np.unique(np.sort(mesh.facets), axis=0))
    return mesh


def measure(mesh, simplices):
    """The total length, area or volume of straight simplices."""
    edges = mesh.points[simplices[:, 1:]] - mesh.points[simplices[:, :1]]
    return np.linalg.svd(edges, compute_uv=False).prod(axis=1).sum() / factorial(edges.shape[1])


def boundary_measures(mesh):
    return {name: measure(mesh, mesh.facets[rows]) for name, rows in mesh.walls.items()}


class Cut(NamedTuple):
    """A saw cut into a plate's top. Its faces differ in length, so their nodes are staggered.

    Attributes:
        decades: log₁₀ of its width at the top.
        slant: How far along x its tip lies from its mouth.
        top: The y at which its left face ends.
    """

    decades: float
    depth: float
    slant: float
    top: float

    def outline(self, x):
        right = x + 10**self.decades, 1
        tip = x + self.slant, 1 - self.depth
        left = x + self.slant * (1 - self.top) / self.depth, self.top
        return [right, tip, left]


CUTS = st.builds(
    Cut,
    decades=st.floats(-9, -1.5),
    depth=st.floats(0.2, 0.8),
    slant=st.floats(-0.05, 0.05),
    top=st.floats(0.9, 1.1),
)


@given(st.lists(CUTS, min_size=1, max_size=3), st.floats(0, 7), st.floats(0.05, 0.15))
def test_cells_have_the_area_and_the_edges_of_a_sawn_plate(cuts, angle, spacing):
    outline = [(0, 0), (1.2, 0), (1.2, 1)]
    for x, cut in zip((0.9, 0.6, 0.3), cuts, strict=False):
        outline += cut.outline(x)
    starts = [*outline, (0, 1)] @ rotation(angle)
    ends = np.roll(starts, -1, axis=0)
    mesh = conforming_mesh(scatter_nodes(Polygon(starts), spacing))
    shoelace = (starts[:, 0] @ ends[:, 1] - starts[:, 1] @ ends[:, 0]) / 2
    assert measure(mesh, mesh.cells) == pytest.approx(shoelace, rel=1e-12)
    lengths = np.linalg.norm(ends - starts, axis=1)
    expected = {f"edge{i}": length for i, length in enumerate(lengths)}
    assert boundary_measures(mesh) == pytest.approx(expected, rel=1e-12)


SPAN = st.lists(st.integers(0, 4), min_size=2, max_size=2, unique=True).map(sorted)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(2, 3), st.lists(st.tuples(SPAN, SPAN, SPAN), min_size=2, max_size=2))
def test_cells_of_regions_and_a_pocket_match_a_count_of_voxels(dimension, spans):
    inlay, pocket = np.array(spans)[:, :dimension]
    voxels = np.full([4] * dimension, "bulk", "U6")
    for name, span in (("inlay", inlay), ("pocket", pocket)):
        voxels[tuple(slice(*ends) for ends in span)] = name
    assume((voxels == "bulk").any() and (voxels == "inlay").any())
    parts = {
        "inlay": Box(inlay[:, 0], inlay[:, 1], name="outer"),
        "bulk": Box([0] * dimension, [4] * dimension, name="outer"),
    }
    domain = Regions(parts) - Box(pocket[:, 0], pocket[:, 1], name="pocket")
    mesh = conforming_mesh(scatter_nodes(domain, 0.24 * dimension))
    volumes = {name: measure(mesh, mesh.cells[rows]) for name, rows in mesh.regions.items()}
    assert volumes == pytest.approx({name: (voxels == name).sum() for name in parts})
    solid = voxels != "pocket"
    inner = sum(np.diff(solid, axis=axis).sum() for axis in range(dimension))
    outer = sum(solid.take([0, -1], axis).sum() for axis in range(dimension))
    areas = boundary_measures(mesh)
    assert areas.get("pocket", 0) + areas["outer"] == pytest.approx(inner + outer)
    assert areas["outer"] >= outer - 1e-9
