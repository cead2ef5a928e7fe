"""STL surfaces as domains, against closed forms."""

import math

import numpy as np
import pytest
import trimesh
from pytest import approx
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from rbfx import Ball, Regions, read_surface, scatter_nodes

CUBE = np.array(trimesh.creation.box(bounds=[(0, 0, 0), (1, 1, 1)]).triangles)


def binary(triangles):
    records = np.zeros(len(triangles), [("normal", "<f4", 3), ("at", "<f4", (3, 3)), ("_", "<u2")])
    records["at"] = triangles
    return b"solid, but binary".ljust(80) + np.uint32(len(records)).tobytes() + records.tobytes()


def text(triangles, name="part"):
    loops = ("".join(f"vertex {x!r} {y!r} {z!r}\n" for x, y, z in t) for t in triangles.tolist())
    facets = "".join(f"facet normal 0 0 0\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops)
    return f"solid {name}\n{facets}endsolid {name}\n".encode()


@pytest.fixture
def read(tmp_path):
    def written(data, **options):
        (tmp_path / "part.stl").write_bytes(data)
        return read_surface(tmp_path / "part.stl", **options)

    return written


def prism(outline, ears):
    """The triangles around a polygon, which `ears` triangulate, drawn out from z = 0 to 1."""
    low, high = (np.c_[outline, np.full(len(outline), z)] for z in (0.0, 1.0))
    ahead = np.roll(np.arange(len(outline)), -1)
    sides = np.stack([low, low[ahead], high], 1), np.stack([low[ahead], high[ahead], high], 1)
    return np.concatenate([*sides, low[np.array(ears)], high[np.array(ears)]])


def test_a_tilted_cube_gets_corners_edges_and_outward_normals_however_it_is_wound(read, measured):
    rotation = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
    triangles = CUBE.copy()
    triangles[::3] = triangles[::3, ::-1]
    cube = read(
        binary(triangles @ rotation.T),
        name=lambda x, n: "top" if n @ rotation[:, 2] > 0.9 else None,
    )
    nodes = scatter_nodes(cube, 0.125)
    local = nodes.points @ rotation
    top = nodes.boundaries["top"]
    faces = np.isclose(abs(local - 0.5), 0.5, atol=1e-6).sum(axis=1)
    assert np.bincount(faces)[2:].tolist() == [12 * 7, 8]
    np.testing.assert_array_equal(nodes.interior, np.flatnonzero(faces == 0))
    np.testing.assert_array_equal(top.indices, np.flatnonzero(local[:, 2] > 1 - 1e-6))
    np.testing.assert_allclose(top.normals @ rotation[:, 2], 1)
    assert KDTree(local).query(local, 2)[0][:, 1].min() > 0.5 * 0.125
    probes = np.random.default_rng(0).uniform(-0.2, 1.2, (2000, 3))
    within = abs(probes - 0.5).max(axis=1) < 0.5
    np.testing.assert_array_equal(cube.contains(probes @ rotation.T), within)
    assert KDTree(local).query(probes[within] ** 8)[0].max() < 0.125
    assert cube.contains(nodes.points).all() and nodes.visible is None
    found = measured(nodes)
    assert found.volume == approx(1) and found.areas == approx({"top": 1, "surface": 5})


def test_named_solids_name_a_cavity(read, measured):
    cavity = trimesh.creation.icosphere(3, 0.3)
    solids = (
        text(CUBE[:5], "outer wall")
        + text(cavity.triangles + 0.5, "vertex")
        + text(CUBE[5:], "outer wall")
    )
    nodes = scatter_nodes(read(solids), lambda x: 0.08 + 0.08 * x[0])
    hole = nodes.boundaries["vertex"]
    found = measured(nodes)
    np.testing.assert_allclose(nodes.points[hole.indices] + 0.3 * hole.normals, 0.5, atol=0.03)
    assert found.volume == approx(1 - cavity.volume, rel=5e-4)
    assert found.areas == approx({"outer wall": 6, "vertex": cavity.area}, rel=3e-3)


def test_a_saw_cut_is_neither_seen_across_nor_bridged(read, measured):
    outline = [(0, 0), (1.13, 0), (1.13, 0.5), (0.4, 0.5), (1, 0.501), (1, 1), (0, 1)]
    part = read(text(prism(outline, [(0, 1, 2), (0, 2, 3), (0, 3, 6), (3, 4, 5), (3, 5, 6)])))
    nodes = scatter_nodes(part, 0.17)
    seen = nodes.visible([(0.8, 0.4, 0.5), (0.2, 0.4, 0.5)], [(0.8, 0.6, 0.5), (0.2, 0.6, 0.5)])
    assert seen.tolist() == [False, True]
    assert measured(nodes).volume == approx(1.065 - 0.0003, rel=1e-9)


def test_a_cone_has_a_node_at_its_tip_and_an_even_edge(read, measured):
    cone = trimesh.creation.cone(0.6, 1, sections=200)
    nodes = scatter_nodes(read(binary(cone.triangles)), 0.15)
    on_base_edge = np.linalg.norm(nodes.points[:, :2], axis=1) > 0.599
    assert (nodes.points == (0, 0, 1)).all(axis=1).any()
    assert on_base_edge.sum() == round(1.2 * math.pi / 0.15)
    assert measured(nodes).volume == approx(cone.volume, rel=1e-3)


def with_needle():
    """A cube with a vertex halfway along one triangle's edge, and a flat triangle to close it."""
    a, b, c = CUBE[0]
    return np.concatenate(
        [CUBE[1:], [(a, (a + b) / 2, c), ((a + b) / 2, b, c), (a, b, (a + b) / 2)]]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        binary(CUBE) + b"\0\0",
        text(CUBE).upper().replace(b"\n", b"\r"),
        text(CUBE).decode().encode("utf-16"),
        text(CUBE, "Gehäuse").decode().encode("latin-1"),
        text(CUBE + 1e-8 * np.random.default_rng(0).random(CUBE.shape)),
        binary(np.concatenate([CUBE, CUBE[:1], CUBE[:1, [0, 0, 1]]])),
        binary(with_needle()),
    ],
    ids=["padded", "capitals", "utf-16", "latin-1", "rounded", "repeats", "needle"],
)
def test_untidy_files_give_the_same_solid(data, read, measured):
    assert measured(scatter_nodes(read(data, name="all"), 0.4)).areas == approx({"all": 6})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "no triangles"),
        (binary(CUBE[:0]), "no triangles"),
        (b"x,y,z\n1,2,3\n", "not an STL"),
        (binary(CUBE)[:-30], "684 bytes for its 12 triangles, and has 654"),
        (text(CUBE) + text(CUBE + 2)[:-200], "endsolid"),
        (text(CUBE).replace(b".", b","), "damaged"),
        (text(CUBE).replace(b"vertex 0.0 0.0 0.0\n", b"", 3), "damaged"),
        (binary(np.where(CUBE == 1, np.nan, CUBE)), "not finite"),
        (binary(0 * CUBE), "no area"),
        (binary(CUBE[1:]), "is open: 3 edges"),
        (binary(np.concatenate([CUBE, CUBE + (1, 1, 0)])), r"touches itself.*\(1, 1, 0.5\)"),
        (binary(np.concatenate([CUBE, CUBE + (0.5, 0.3, 0.2)])), "crosses itself"),
        (binary(np.concatenate([CUBE, CUBE / 2 + (1, 0.1, 0.3)])), "lies on itself"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named(data, message, read):
    with pytest.raises(ValueError, match=rf"part\.stl.*{message}"):
        read(data)


def test_bad_uses_are_named(read, tmp_path):
    cube = read(binary(CUBE))
    ball = Ball((0, 0, 0), 0.5)
    for make in (lambda: Regions({"a": ball}) - cube, lambda: Regions({"a": cube}) - ball):
        with pytest.raises(ValueError, match="before you make Regions"):
            make()
    with pytest.raises(ValueError, match="no file"):
        read_surface(tmp_path / "missing.stl")
    with pytest.raises(ValueError, match="cannot name"):
        read(binary(CUBE), name=lambda x, n: 3)
