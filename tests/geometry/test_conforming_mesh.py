"""The meshes of grids and scattered nodes, against exact volumes and areas."""

import math

import numpy as np
import pytest
from pytest import approx

from rbfx import Ball, Box, Polygon, Regions, grid_nodes, scatter_nodes

SQUARE = Box((0, 0), (1, 1))
CUBE = Box((0, 0, 0), (1, 1, 1))
ELL = Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])


def block(dimension, lower, upper, **options):
    """A box that is given on its first axes, and runs from 0 to 1 on the others."""
    return Box([*lower, 0, 0][:dimension], [*upper, 1, 1][:dimension], **options)


def ball_volume(dimension, radius):
    return (2, math.pi, 4 * math.pi / 3)[dimension - 1] * radius**dimension


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_grid_is_cut_into_simplices(dimension, measured):
    sides = [2, 3, 5][:dimension]
    found = measured(grid_nodes(Box([0] * dimension, sides), [4, 3, 2][:dimension]))
    assert found.volume == approx(math.prod(sides))
    assert list(found.areas.values()) == approx(np.repeat(math.prod(sides) / np.array(sides), 2))
    assert (found.mesh.points[found.mesh.facets[found.mesh.walls["xmax"]], 0] == 2).all()
    assert grid_nodes(Box([0] * 4, [1] * 4), 2).background is None


@pytest.mark.parametrize(("offset", "scale"), [(0, 1.0), (0, 1e-9), (1e9, 1e3)])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_arcs_follow_a_hole_at_any_scale(dimension, offset, scale, measured):
    centre = np.full(dimension, offset + 0.45 * scale)
    radius = 0.3 * scale
    box = Box([offset] * dimension, [offset + scale] * dimension)
    found = measured(
        scatter_nodes(box - Ball(centre, radius, name="hole"), 0.04 * dimension * scale)
    )
    assert found.volume / scale**dimension == approx(1 - ball_volume(dimension, 0.3), rel=2e-4)
    assert found.areas["hole"] / (dimension * ball_volume(dimension, radius) / radius) == approx(
        1, rel=1e-3
    )
    assert np.linalg.norm(found.mesh.middles - centre, axis=1) / radius == approx(1, rel=1e-8)
    assert found.thinnest > 0.05


def test_the_middles_of_a_crease_lie_on_both_its_spheres(measured):
    nodes = scatter_nodes(Ball((0, 0, 0), 1, name="a") & Ball((0.6, 0.8, 0), 1, name="b"), 0.2)
    found = measured(nodes)
    crease = np.intersect1d(*(boundary.indices for boundary in nodes.boundaries.values()))
    middles = found.mesh.middles[np.isin(found.mesh.arcs, crease).all(axis=1)]
    assert len(middles) == len(crease) and found.volume == approx(5 * math.pi / 12, rel=2e-4)
    for centre in ((0, 0, 0), (0.6, 0.8, 0)):
        assert np.linalg.norm(middles - centre, axis=1) == approx(1, abs=1e-14)


@pytest.mark.parametrize("width", [0.02, 1e-4, 1e-9])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_slit_with_staggered_nodes_stays_open(dimension, width, measured):
    body = block(dimension, [0], [1]) | block(dimension, [0], [1.13, 0.5], name="step")
    slit = block(dimension, [0.4, 0.5, -1], [2, 0.5 + width, 2], name="slit")
    found = measured(scatter_nodes(body - slit, 0.05 * dimension))
    assert found.volume == approx(1.065 - 0.6 * width, rel=1e-9)
    assert found.areas["slit"] + found.areas["step"] == approx(
        1.83 + width + 0.13 * (dimension - 1)
    )
    corners = found.mesh.points[found.mesh.cells]
    assert not np.ptp(1 * (corners[corners[..., 0].min(axis=1) > 0.41, :, 1] > 0.5), axis=1).any()


def test_a_slit_may_open_into_a_sphere(measured):
    slit = Box((0.1, -1, 0.25), (1, 1, 0.25 + 1e-7), name="slit")
    found = measured(scatter_nodes(Ball((0, 0, 0), 0.6) - slit, 0.13))
    square = 0.6**2 - 0.25**2
    segment = square * math.acos(0.1 / square**0.5) - 0.1 * (square - 0.01) ** 0.5
    assert found.areas["slit"] == approx(2 * segment, rel=1e-3)
    assert found.volume == approx(ball_volume(3, 0.6), rel=2e-4)


@pytest.mark.parametrize(
    ("domain", "spacing", "volume"),
    [
        (Ball((0, 0), 1) | Ball((2, 0), 1), 0.2, 2 * math.pi),
        (Ball((0, 0), 1) - Ball((0.5, 0), 0.5), 0.1, 0.75 * math.pi),
        (Ball((0, 0, 0), 1) - Ball((0.5, 0, 0), 0.5), 0.22, 7 * math.pi / 6),
        (Ball((0, 0), 1) - Ball((0, 0), 0.5 + 1e-7) | Ball((0, 0), 0.5), 0.1, math.pi),
        (SQUARE - Ball((0.5, 0.5), 0.11), 0.1, 1 - 0.0121 * math.pi),
        (SQUARE | Polygon([(1, 0.49), (1.3, 0.7), (1, 0.5)]), 0.1, 1.0015),
        (SQUARE | Ball((1e5, 1e5), 0.5), 0.2, 1 + math.pi / 4),
        (ELL, lambda x: min(0.2, 1e-8 + 0.4 * math.hypot(x[0] - 1, x[1] - 1)), 3),
    ],
    ids=["touching", "cusps", "cusp", "curved gap", "coarse hole", "spike", "apart", "graded"],
)
def test_awkward_domains_are_filled(domain, spacing, volume, measured):
    assert measured(scatter_nodes(domain, spacing)).volume == approx(volume, rel=1e-4)


def test_no_cell_folds_in_a_ligament_or_under_a_sphere(measured):
    assert (
        measured(
            scatter_nodes(Ball((0, 0), 1) & Box((-2, -2), (2, 2)) - Ball((0.3, 0.4), 0.497), 0.2)
        ).thinnest
        > 0
    )
    for spacing in (0.13, 0.17):
        assert measured(scatter_nodes(CUBE - Ball((0.5, 0.5, 0.9), 0.3), spacing)).thinnest > 0


def test_cells_that_cannot_conform_are_refused():
    parts = {"a": SQUARE, "film": Box((1, 0), (1 + 1e-12, 1)), "b": Box((0, 0), (2, 1))}
    with pytest.raises(ValueError, match=r"No cells.*near \(1, .*Lower the spacing"):
        scatter_nodes(Regions(parts), 0.2).background()


@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_core_and_its_coat(dimension, overlap, measured):
    core, whole = (Ball([0] * dimension, r, name=name) for r, name in ((0.5, "in"), (1, "out")))
    nodes = scatter_nodes(
        Regions({"core": core, "coat": whole if overlap else whole - core}), 0.07 * dimension
    )
    radii = np.linalg.norm(nodes.points, axis=1)
    found = measured(nodes)
    assert list(nodes.boundaries) == ["out"] and nodes.visible is None
    np.testing.assert_array_equal(nodes.interior, np.flatnonzero(radii < 1 - 1e-12))
    np.testing.assert_array_equal(nodes.regions["core"], np.flatnonzero(radii < 0.5 + 1e-12))
    np.testing.assert_array_equal(nodes.regions["coat"], np.flatnonzero(radii > 0.5 - 1e-12))
    inner, outer = (ball_volume(dimension, r) for r in (0.5, 1))
    assert found.regions == approx({"core": inner, "coat": outer - inner}, rel=2e-3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_regions_meet_in_part_of_a_face_and_in_threes_and_survive_a_cut(dimension, measured):
    parts = {
        "a": block(dimension, [0], [1], name="a"),
        "b": block(dimension, [1, 0.2], [2, 0.5]),
        "c": block(dimension, [1, 0.5], [2, 0.8]),
    }
    notch = block(dimension, [0.2, 0.3], [0.6, 0.7], name="notch")
    nodes = scatter_nodes(
        block(dimension, [-1, -1, -1], [1.5, 2, 2]) & (Regions(parts) - notch), 0.06 * dimension
    )
    found = measured(nodes)
    assert found.regions == approx({"a": 0.84, "b": 0.15, "c": 0.15})
    assert found.areas["a"] == approx(3.4 + 1.68 * (dimension - 2))
    junction = nodes.points[
        np.intersect1d(nodes.regions["a"], np.intersect1d(nodes.regions["b"], nodes.regions["c"]))
    ]
    assert len(junction) and (junction[:, :2] == (1, 0.5)).all()
    assert nodes.visible([[0.9, 0.4, 0.5][:dimension]], [[1.1, 0.6, 0.5][:dimension]]).all()


def test_both_faces_of_a_thin_curved_layer_have_nodes_and_its_cells_bend_with_it(measured):
    nodes = scatter_nodes(Regions({"a": Ball((0, 0), 1), "skin": Ball((0, 0), 1.0001)}), 0.15)
    found = measured(nodes)
    assert len(nodes.regions["skin"]) == 2 * len(nodes.boundaries["surface"].indices) == 84
    assert found.regions["skin"] == approx(math.pi * (1.0001**2 - 1), rel=1e-4)
    assert found.thinnest > 0.5


@pytest.mark.parametrize("centre", [(0.5, 0.5, 0.5), (0.93, 0.43, 0.7)])
def test_a_grain_with_no_node_inside_it_has_cells(centre, measured):
    found = measured(scatter_nodes(Regions({"grain": Ball(centre, 0.12), "rest": CUBE}), 0.2))
    assert found.regions["grain"] == approx(ball_volume(3, 0.12), rel=0.05)


HALVES = Regions({"a": SQUARE, "b": Box((1, 0), (2, 1))})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Regions({}), "at least one"),
        (lambda: Regions([SQUARE]), "must be a dict"),
        (lambda: Regions({"*": SQUARE}), "cannot name"),
        (lambda: Regions({"a": 1}), "'a' is a int"),
        (lambda: Regions({"a": SQUARE, "b": CUBE}), "dimension 2.*dimension 3"),
        (lambda: Regions({"both": HALVES - SQUARE}), "regions of its own"),
        (lambda: HALVES | SQUARE, "one Regions"),
        (lambda: SQUARE | HALVES, "one Regions"),
        (lambda: HALVES & HALVES, "one Regions"),
        (lambda: scatter_nodes(HALVES - SQUARE, 0.2), "Nothing is left of region 'a'"),
        (lambda: scatter_nodes(Regions({"a": Box(0, 2), "b": Box(0, 1)}), 0.2), "'b'.*earlier"),
    ],
)
def test_bad_regions_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
