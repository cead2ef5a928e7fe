"""Mesh files in, and VTK files and pictures out."""

import itertools
import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import meshio
import numpy as np
import pytest
from matplotlib.image import imread
from scipy.spatial import ConvexHull, Delaunay

import rbfx
from rbfx import Ball, Box
from rbfx._geometry.box_tree import BoxTree
from rbfx._geometry.mesh.from_nodes import mesh_of
from rbfx._geometry.mesh.surface_normals import _fitted_normals
from rbfx._geometry.simplices import outer_facets

MESHES = Path(__file__).with_name("meshes")
SQUARE_41 = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "floor"
1 2 "walls"
$EndPhysicalNames
$Entities
0 3 1 0
1 0 0 0 1 0 0 2 1 2 0
2 1 0 0 1 1 0 1 2 0
3 0 1 0 1 1 0 0 0
1 0 0 0 1 1 0 0 0
$EndEntities
$Nodes
1 6 1 6
2 1 0 6
1 2 3 4 5 6
9 9 0
0 0 0
1 0 0
1 1 0
0 1 0
0.5 0.5 0
$EndNodes
$Elements
4 7 1 7
1 1 1 1
1 3 2
1 2 1 1
2 3 4
1 3 1 1
3 4 5
2 1 2 4
4 2 3 6
5 4 3 6
6 4 5 6
7 2 5 6
$EndElements
"""


def bricks(counts, upper):
    """A box of simplices, half of them inside out."""
    points = rbfx.grid_nodes(Box([0] * len(counts), upper), counts).points
    index = np.arange(len(points)).reshape(counts)
    first = index[(slice(-1),) * len(counts)].ravel()
    strides = np.array(index.strides) // 8
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    return points, np.concatenate([first[:, None] + path for path in paths])


def read(tmp_path, points, cells, **data):
    meshio.write(tmp_path / "part.vtu", meshio.Mesh(points, cells, **data))
    return rbfx.read_mesh(tmp_path / "part.vtu")


def volumes(points, cells):
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return np.linalg.det(edges) / math.factorial(points.shape[1])


def area(points, facets):
    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.mT)).sum() / (points.shape[1] - 1)


def measures(nodes):
    """The area of each boundary and the volume of each region, of cells that meet face to face."""
    points, cells, facets, walls, regions, *_ = mesh_of(nodes)
    assert {*map(frozenset, facets)} == {*map(frozenset, outer_facets(cells)[0])}
    return (
        {name: area(points, facets[rows]) for name, rows in walls.items()},
        {name: abs(volumes(points, cells[rows])).sum() for name, rows in regions.items()},
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [f"{v}{b}{p}" for v in ("22", "41") for b in ("", "_binary") for p in ("", "_partitioned")]
    + ["41_binary_all"],
)
def test_groups_that_overlap_repeat_a_name_or_run_backwards(form):
    nodes = pickle.loads(pickle.dumps(rbfx.read_mesh(MESHES / f"groups_{form}.msh")))
    areas, regions = measures(nodes)
    assert areas == pytest.approx({"steel": 2, "7": 1, "8": 3, "boundary": 3})
    assert regions == pytest.approx({"steel": 1, "7": 2, "côté droit": 1})
    x = nodes.points[:, 0]
    np.testing.assert_array_equal(nodes.regions["steel"], np.flatnonzero(x < 1 + 1e-9))
    np.testing.assert_array_equal(nodes.boundaries["7"].indices, np.flatnonzero(x == 0))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("negative_tag", {"wall": 4}),
        ("partitioned", {"a": 1, "boundary": 3}),
        ("saveall_binary", {"left": 1}),
    ],
)
def test_files_as_gmsh_saves_them(name, expected):
    areas = measures(rbfx.read_mesh(MESHES / f"{name}.msh"))[0]
    assert {key: areas[key] for key in expected} == pytest.approx(expected)


@pytest.mark.parametrize("name", ["mixed", "mixed_quadratic", "mixed_serendipity"])
def test_hexahedra_wedges_pyramids_and_tetrahedra_together(name):
    nodes = rbfx.read_mesh(MESHES / f"{name}.msh")
    areas, regions = measures(nodes)
    assert areas == pytest.approx({"front": 4, "boundary": 12})
    assert regions == pytest.approx({"lower": 2, "upper": 2})
    assert volumes(nodes.points, nodes.cells).min() > 0
    assert len(np.unique(nodes.cells)) == len(nodes.points)


@pytest.mark.parametrize("kind", ["hexahedron", "wedge", "collapsed"])
def test_warped_bricks_in_any_numbering_match_face_to_face(tmp_path, kind):
    rng = np.random.default_rng(0)
    grid = rbfx.grid_nodes(Box((0, 0, 0), (1, 1, 1)), 5)
    points = grid.points.copy()
    points[grid.interior] += rng.uniform(-0.04, 0.04, (27, 3))
    first = np.arange(125).reshape(5, 5, 5)[:-1, :-1, :-1].reshape(-1, 1)
    order = rng.permutation(125)
    cells = np.argsort(order)[first + [0, 25, 30, 5, 1, 26, 31, 6]]
    halves = {
        "hexahedron": [range(8)],
        "wedge": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]],
        "collapsed": [[0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]],
    }[kind]
    blocks = [("wedge" if kind == "wedge" else "hexahedron", cells[:, half]) for half in halves]
    nodes = read(tmp_path, points[order], blocks)
    assert measures(nodes)[0] == pytest.approx({"boundary": 6})
    assert volumes(nodes.points, nodes.cells).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize("shift", range(4))
@pytest.mark.parametrize("way", [1, -1])
def test_a_dart_is_cut_along_its_inner_diagonal(tmp_path, shift, way):
    dart = np.array([[0, 0], [2, -1], [1, 0], [2, 1.0]])
    nodes = read(tmp_path, dart, [("quad", [np.roll(range(4), shift)[::way]])])
    np.testing.assert_allclose(way * volumes(nodes.points, nodes.cells), [0.5, 0.5])


def test_a_flat_triangle_is_taken_out(tmp_path):
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.3, 0.3]])
    nodes = read(tmp_path, points, [("triangle", [[0, 1, 2], [0, 2, 4], [0, 4, 3], [4, 2, 3]])])
    assert measures(nodes)[0] == pytest.approx({"boundary": 4})
    areas = abs(volumes(*mesh_of(nodes)[:2]))
    np.testing.assert_allclose(np.sort(areas), [0.15, 0.15, 0.35, 0.35])


@pytest.mark.parametrize("seed", range(3))
def test_the_flat_tetrahedra_of_a_delaunay_grid_are_taken_out(tmp_path, seed):
    grid = rbfx.grid_nodes(Box((0, 0, 0), (1, 1, 1)), 4).points
    points = np.vstack([grid, [[-9, -8, -7], [20, -6, -5], [-4, 21, -3], [-2, -1.5, 22]]])
    cells = Delaunay(points + 1e-7 * np.random.default_rng(seed).normal(size=(68, 3))).simplices
    assert (abs(volumes(points, cells)) < 1e-12).sum() > 20
    tags = 1 + (cells < 64).all(axis=1)
    nodes = read(tmp_path, points, [("tetra", cells)], cell_data={"gmsh:physical": [tags]})
    hull = ConvexHull(points)
    areas, regions = measures(nodes)
    assert areas == pytest.approx({"boundary": hull.area})
    assert regions == pytest.approx({"1": hull.volume - 1, "2": 1})
    assert abs(volumes(*mesh_of(nodes)[:2])).min() > 1e-5


def test_a_tangled_mesh_is_left_to_collocation(tmp_path):
    points, cells = bricks((4, 4), (1, 1))
    points = np.where(np.arange(16)[:, None] == 5, [0.8, 0.4], points)
    with pytest.warns(RuntimeWarning, match="inside out"):
        assert mesh_of(read(tmp_path, points, [("triangle", cells)])) is None


def test_a_missing_package_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    (tmp_path / "part.med").write_bytes(b"")
    with pytest.raises(ImportError, match="pip install h5py"):
        rbfx.read_mesh(tmp_path / "part.med")


def test_the_gmsh_annulus(shared, capfd):
    nodes = rbfx.read_mesh(shared("data/annulus.msh"))
    assert nodes.points.shape == (60, 2) and set(nodes.boundaries) == {"inter", "exter"}
    for name, radius in (("inter", -0.1), ("exter", 0.5)):
        boundary = nodes.boundaries[name]
        ring = nodes.points[boundary.indices]
        np.testing.assert_allclose(boundary.normals, ring / radius, atol=1e-8)
    edges = nodes.points[nodes.cells]
    assert nodes.visible(edges.reshape(-1, 2), np.roll(edges, 1, axis=1).reshape(-1, 2)).all()
    assert nodes.contains([[0, 0], [0.3, 0], [0.6, 0]]).tolist() == [False, True, False]
    assert capfd.readouterr() == ("", "")


def test_gmsh_41_with_overlapping_groups_untagged_entities_and_an_unused_point(tmp_path):
    (tmp_path / "square.msh").write_text(SQUARE_41)
    nodes = rbfx.read_mesh(tmp_path / "square.msh")
    found = {name: boundary.indices.tolist() for name, boundary in nodes.boundaries.items()}
    assert found == {"floor": [0, 1], "walls": [0, 1, 2], "boundary": [0, 2, 3]}
    expected = [[0, -1], [0.5**0.5, -(0.5**0.5)], [1, 0]]
    np.testing.assert_allclose(nodes.boundaries["walls"].normals, expected)
    assert nodes.points.shape == (5, 2) and nodes.visible is None


@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_22_thin_plate_with_repeated_cells(tmp_path, binary):
    points, cells = bricks((5, 4, 2), (1, 1, 1e-3))
    faces = np.concatenate([np.delete(cells, corner, axis=1) for corner in range(4)])
    top, end = (faces[(points[faces, axis] == at).all(axis=1)] for axis, at in ((2, 1e-3), (0, 0)))
    blocks = [("triangle", top), ("triangle", end), ("tetra", cells), ("tetra", cells)]
    tags = [np.full(len(data), tag) for (_, data), tag in zip(blocks, (1, 7, 1, 2), strict=True)]
    mesh = meshio.Mesh(
        points,
        blocks,
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"boundary": np.array([1, 2]), "solid": np.array([1, 3])},
    )
    meshio.write(tmp_path / "plate.msh", mesh, file_format="gmsh22", binary=binary)
    nodes = rbfx.read_mesh(tmp_path / "plate.msh")
    assert list(nodes.boundaries) == ["boundary", "7", "boundary2"]
    np.testing.assert_allclose(nodes.boundaries["boundary"].normals, [[0, 0, 1]] * 20)
    np.testing.assert_allclose(nodes.boundaries["7"].normals, [[-1, 0, 0]] * 8)
    assert nodes.contains(points).all() and not nodes.contains(points + [0, 0, 2e-3]).any()


def test_normals_are_exact_on_an_uneven_sphere(tmp_path):
    points = np.random.default_rng(0).normal(size=(600, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    cells = np.pad(ConvexHull(points).simplices, ((0, 0), (0, 1)), constant_values=600)
    nodes = read(tmp_path, np.vstack([points, [0, 0, 0]]), [("tetra", cells)])
    np.testing.assert_allclose(nodes.boundaries["boundary"].normals, points, atol=1e-10)


@pytest.mark.parametrize("kind", ["triangle6", "tetra10"])
def test_quadratic_cells_keep_their_middle_nodes(tmp_path, kind):
    dimension = 3 if kind == "tetra10" else 2
    points, cells = bricks((3,) * dimension, [1] * dimension)
    inverted = volumes(points, cells) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    pairs = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)][: 3 * (dimension - 1)]
    full = np.concatenate([points[cells], points[cells[:, pairs]].mean(axis=2)], axis=1)
    points, cells = np.unique(full.reshape(-1, dimension), axis=0, return_inverse=True)
    nodes = read(tmp_path, points, [(kind, cells.reshape(len(full), -1))])
    assert (len(nodes.points), len(nodes.interior)) == (5**dimension, 3**dimension)
    np.testing.assert_allclose(volumes(nodes.points, nodes.cells), 1 / len(nodes.cells))


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.0, 1e-9, 1e-2])
@pytest.mark.parametrize("dimension", [2, 3])
def test_no_pair_sees_across_a_crack(tmp_path, width, dimension):
    points, cells = bricks((7, 7, 3)[:dimension], [1] * dimension)
    crack = (points[:, 1] == 0.5) & (points[:, 0] > 0.4)
    above = points[cells, 1].mean(axis=1, keepdims=True) > 0.5
    cells = np.where(above & crack[cells], len(points) + cells, cells)
    lifted = points + width * np.eye(dimension)[1]
    kind = "triangle" if dimension == 2 else "tetra"
    nodes = read(tmp_path, np.vstack([points, lifted]), [(kind, cells)])
    near = nodes.points[nodes.points[:, 0] > 0.4]
    a = np.repeat(near, len(near), axis=0)
    b = np.tile(near, (len(near), 1))
    np.testing.assert_array_equal(nodes.visible(a, b), (a[:, 1] > 0.5) == (b[:, 1] > 0.5))


def test_a_segment_tries_few_facets_and_misses_none(monkeypatch):
    nodes = rbfx.read_mesh(MESHES / "bracket_fine_hole.msh")
    rng = np.random.default_rng(0)
    a, b = nodes.points[rng.integers(len(nodes.points), size=(2, 500))]
    walls = nodes.visible.obstacles
    seen = nodes.visible(a, b)
    count = len(walls.normals)
    assert count > 500 and len(walls.boxes.pierced(a, b)[0]) < 25 * len(a)
    monkeypatch.setattr(BoxTree, "pierced", lambda _, a, b: np.divmod(range(len(a) * count), count))
    np.testing.assert_array_equal(nodes.visible(a, b), seen)
    assert 0.1 < seen.mean() < 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("empty.msh", ""),
        ("cut.msh", SQUARE_41[:-40]),
        ("letters.msh", SQUARE_41.replace("0.5 0.5", "a b")),
        ("index.msh", SQUARE_41.replace("7 2 5 6", "7 2 5 66")),
        ("words.vtu", "not a mesh"),
        ("words.vtk", "not a mesh"),
        ("table.csv", "x,y"),
    ],
)
def test_a_damaged_file_is_one_quiet_error(tmp_path, capfd, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=f"{name} is damaged"):
        rbfx.read_mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")


def test_meshes_that_fill_no_region_are_refused(tmp_path):
    corners = np.array(list(np.ndindex(2, 2, 2)), float)
    with pytest.raises(ValueError, match="no file"):
        rbfx.read_mesh(tmp_path / "absent.msh")
    with pytest.raises(ValueError, match="do not fill a region"):
        read(tmp_path, corners, [("triangle", ConvexHull(corners).simplices)])
    with pytest.raises(ValueError, match="cannot use .polygon"):
        read(tmp_path, corners, [("polygon", [[0, 1, 3, 2, 4]])])
    (tmp_path / "cubic.msh").write_text(SQUARE_41.replace("2 1 2 4", "2 1 21 4"))
    with pytest.raises(ValueError, match="type 21.*linear or quadratic"):
        rbfx.read_mesh(tmp_path / "cubic.msh")


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_vtk_holds_the_fields_and_cells_that_leave_a_notch_open(tmp_path, suffix, dimension):
    ones = np.ones(dimension)
    path = tmp_path / f"out.{suffix}"
    nodes = rbfx.scatter_nodes(Box(0 * ones, ones) - Box(ones / 2, ones), 0.125)
    x = nodes.points[:, 0]
    rbfx.write_vtk(path, nodes, {"u": x + 2j * x, "flux": nodes.points})
    mesh = meshio.read(path)
    np.testing.assert_array_equal(mesh.points[:, :dimension], nodes.points)
    np.testing.assert_array_equal(mesh.point_data["u_imag"], 2 * x)
    assert mesh.point_data["flux"].size == len(x) * (1 if dimension == 1 else 3)
    corners = nodes.points[mesh.cells[0].data]
    volume = np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / math.factorial(dimension)
    assert volume == pytest.approx(1 - 0.5**dimension, rel=1e-2)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="one row a node"):
        rbfx.write_vtk(path, nodes, {"u": x[1:]})
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("own", [False, True])
def test_a_picture_leaves_the_hole_open(tmp_path, own):
    nodes = rbfx.scatter_nodes(Ball((0, 0), 1) - Ball((0, 0), 0.5), 0.1)
    nodes = rbfx.Nodes(nodes.points, nodes.boundaries) if own else nodes
    ax = rbfx.plot_field(nodes, nodes.points[:, 0])
    ax.figure.savefig(tmp_path / "ring.png")
    pixels = imread(tmp_path / "ring.png")[::-1, :, :3]
    hole, low, high = (
        pixels[j, i] for i, j in ax.transData.transform([(0, 0), (-0.9, 0), (0.9, 0)]).astype(int)
    )
    assert hole.min() == 1 and low[2] > low[1] and high[1] > high[2]


@pytest.mark.parametrize("dimension", [1, 3])
def test_curves_and_solids_are_drawn(tmp_path, dimension):
    nodes = rbfx.scatter_nodes(Ball([0] * dimension, 1), 0.3)
    rbfx.plot_field(nodes, (nodes.points**2).sum(axis=1), tmp_path / "ball.png")
    assert np.ptp(imread(tmp_path / "ball.png")[..., :3], axis=2).mean() > 1e-3  # It has colour.
    with pytest.raises(ValueError, match="one number or vector for each"):
        rbfx.plot_field(nodes, [1.0, 2.0])


def test_meshes_from_threads_leave_the_output_alone(tmp_path, capfd):
    nodes = rbfx.grid_nodes(rbfx.Box((0, 0, 0), (1, 1, 1)), 6)
    streams = (sys.stdout, sys.stderr)

    def round_trip(k):
        path = tmp_path / f"{k}.{'vtu' if k % 2 else 'vtk'}"
        rbfx.write_vtk(path, nodes, {"pair": nodes.points[:, :2]})
        assert (sys.stdout, sys.stderr) == streams
        return len(rbfx.read_mesh(path).points)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(round_trip, range(16))) == {216}
    assert (sys.stdout, sys.stderr) == streams and capfd.readouterr() == ("", "")


def test_two_fans_of_one_vertex_spoil_no_normal():
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 0], [1, 1, 0]], float)
    links = np.array([[0, 1], [0, 2], [1, 2], [1, 3], [3, 4], [1, 4]])
    upward = np.tile([0.0, 0.0, 1.0], (5, 1))
    np.testing.assert_allclose(_fitted_normals(points, links, upward, 0 * points), upward)
