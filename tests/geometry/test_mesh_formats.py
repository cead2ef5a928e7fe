"""One mesh gives the same cells and labels in every format, and a cut file gives none."""

import itertools
import math
import tarfile
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
from pytest import approx

import rbfx
from rbfx._geometry.mesh.from_nodes import mesh_of
from rbfx._io.cell_kinds import CellBlock, in_vtk_order, parse_corners

MODELS = [
    f"{shape}_{order}"
    for shape in ("triangle", "quad", "tetra", "hexahedron", "wedge")
    for order in ("linear", "quadratic", "serendipity")
    if order != "serendipity" or shape not in ("triangle", "tetra")
]
NAMES = {"11": "steel", "12": "foam", "21": "left", "22": "floor"}
CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]], float)
STRIP = np.array([(k % 4, k // 4, 0) for k in range(8)], float)  # Three unit squares in a row.
SQUARES = np.array([[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6]])


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    """What scripts/make_test_meshes.py had Gmsh write."""
    folder = tmp_path_factory.mktemp("exports")
    with tarfile.open(Path(__file__).with_name("meshes") / "exports.tar.xz") as archive:
        for member in archive:
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    return folder


@pytest.fixture
def read(tmp_path):
    def written(name, text, **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return rbfx.read_mesh(tmp_path / name, **options)

    return written


def size(points, simplices):
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.mT)).sum() / math.factorial(edges.shape[1])


def sizes(nodes, names=None):
    """The volume of each region and the area of each boundary, and "all" for the whole volume."""
    points, cells, facets, boundaries, regions, *_ = mesh_of(nodes)
    found = {name: size(points, cells[rows]) for name, rows in regions.items()}
    found |= {name: size(points, facets[rows]) for name, rows in boundaries.items()}
    return {(names or {}).get(k, k): v for k, v in found.items()} | {"all": size(points, cells)}


def bar(nodes):
    rest = 4 if nodes.dimension == 2 else 10
    return {"all": 3, "steel": 1, "foam": 2, "left": 1, "floor": 3, "boundary": rest}


def box(nodes, name):
    """The corners of the box round a boundary, or else round a region."""
    rows = nodes.boundaries[name].indices if name in nodes.boundaries else nodes.regions[name]
    return np.round([nodes.points[rows].min(axis=0), nodes.points[rows].max(axis=0)], 6).tolist()


@pytest.mark.parametrize("model", MODELS)
def test_one_gmsh_model_is_the_same_in_every_format(exports, model, capfd):
    count = len(rbfx.read_mesh(exports / f"{model}.msh").points)
    paths = sorted(exports.glob(f"{model}*"))
    assert len(paths) == 12
    for path in paths:
        if model.startswith("wedge") and path.suffix == ".mesh":  # Gmsh leaves the wedges out.
            continue
        nodes = rbfx.read_mesh(path)
        expected = bar(nodes)
        if path.suffix == ".su2":  # It has no regions.
            del expected["steel"], expected["foam"]
        has_numbers = path.suffix in (".vtk", ".mesh", ".bdf")
        assert sizes(nodes, NAMES if has_numbers else {}) == approx(expected, rel=1e-5), path.name
        assert len(nodes.points) == count, path.name
    assert capfd.readouterr() == ("", "")


def converted(exports, model, path):
    mesh = meshio.read(exports / f"{model}.msh", "gmsh")
    tags = {"gmsh:physical": mesh.cell_data["gmsh:physical"]}
    meshio.write(path, meshio.Mesh(mesh.points, mesh.cells, cell_data=tags))
    return path


@pytest.mark.parametrize(
    ("model", "suffix"),
    [(model, suffix) for model in MODELS[1:10:2] for suffix in ("vtu", "xdmf")]
    + [("tetra_linear", "meshb"), ("quad_linear", "avs")],
)
def test_physical_tags_survive_a_conversion(exports, tmp_path, model, suffix):
    nodes = rbfx.read_mesh(converted(exports, model, tmp_path / f"bar.{suffix}"))
    assert sizes(nodes, NAMES) == approx(bar(nodes))


@pytest.mark.parametrize("suffix", ["exo", "med", "inp", "bdf"])
def test_a_converter_may_leave_quadratic_nodes_in_its_own_order(exports, tmp_path, suffix):
    mesh = meshio.read(exports / "hexahedron_serendipity.msh", "gmsh")
    cells = [("hexahedron20", mesh.get_cells_type("hexahedron20"))]
    meshio.write_points_cells(tmp_path / f"bar.{suffix}", mesh.points, cells)
    found = sizes(rbfx.read_mesh(tmp_path / f"bar.{suffix}"))
    assert (found["all"], found["boundary"]) == approx((3, 14))


def test_mid_side_nodes_are_told_apart_in_a_cell_thinner_than_its_bulge():
    angles = np.array([0, 0, 1, 1, 0, 0.5, 1, 0.5]) * 0.1
    radii = 1 + np.array([0, 1, 1, 0, 0.5, 1, 0.5, 0]) * 1e-3
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), 0 * radii])
    for order in itertools.permutations(range(4, 8)):
        block = CellBlock("quad8", np.array([[0, 1, 2, 3, *order]]), groups={})
        assert in_vtk_order(block, points).cells.tolist() == [list(range(8))]


@pytest.mark.parametrize(
    "ending",
    [".msh", ".msh2", "_binary.msh2", ".med", ".su2", ".vtk", "_binary.vtk", ".mesh", ".bdf"]
    + [".inp", "vtu", "xdmf", "exo", "meshb", "ply", "off", "stl", "obj", "mdpa", "vol"],
)
def test_a_file_that_is_cut_short_is_refused(exports, tmp_path, ending):
    path = exports / f"triangle_linear{ending}"
    if "." not in ending:
        whole = rbfx.read_mesh(exports / "triangle_linear.msh")
        path = tmp_path / f"whole.{ending}"
        cells = [("triangle", whole.cells.astype(np.int32))]
        meshio.write_points_cells(path, np.pad(whole.points, ((0, 0), (0, 1))), cells)
    assert sizes(rbfx.read_mesh(path))["all"] == approx(3, rel=1e-5)
    content = path.read_bytes()
    cut = tmp_path / f"cut{path.suffix}"
    for length in np.linspace(0, 0.86 * len(content), 12).astype(int):
        cut.write_bytes(content[:length])
        with pytest.raises(ValueError, match=cut.name):
            rbfx.read_mesh(cut)


def lines(table, first=1):
    return "".join(f"{first + k}, {', '.join(map(str, row))}\n" for k, row in enumerate(table))


STRIP_INP = f"*NODE, NSET=NALL\n{lines(STRIP)}*ELEMENT, TYPE=CPE4R\n{lines(SQUARES + 1)}"
CUBE_PART = f"*Node\n{lines(CUBE)}*Element, type=C3D8R\n1, 1, 2, 3, 4,\n 5, 6, 7, 8\n"


def test_one_stray_point_after_which_nothing_proves_the_file_whole_is_a_warning(read):
    text = STRIP_INP.replace("*ELEMENT", "99, 7, 7\n*ELEMENT")
    with pytest.warns(RuntimeWarning, match="may be cut short"):
        assert sizes(read("a.inp", text))["all"] == approx(3)
    with pytest.raises(ValueError, match="seems to be cut short"):
        read("a.inp", text[:-1])


@pytest.mark.parametrize(
    "save",
    [str.encode, lambda text: text.lower().replace("\n", "\r\n").encode("utf-8-sig")]
    + [lambda text: text.encode("utf-16"), lambda text: text.rstrip().encode("latin-1")],
)
def test_abaqus_sets_and_surfaces(read, tmp_path, save):
    (tmp_path / "sets.inp").write_bytes(save("*ELSET, ELSET=foam\n2,\n*Elset, elset=wood\n3\n"))
    text = STRIP_INP + (
        '*Include, input=sets.inp\n** a comment\n*Elset, elset="weiß, hart"\n1\n'
        "*Elset, elset=soft\nFOAM, Wood\n*Elset, elset=roof_S3, generate\n1, 3, 1\n"
        "*Surface, name=roof\nroof_S3, S3\n*Nset, nset=clamp,\n generate\n1, 5, 4\n"
        "*Nset, nset=foam, elset=foam\n*Node Output\nU\n"
    )
    expected = {"weiß, hart": 1, "foam": 1, "wood": 1, "soft": 2, "roof": 3, "clamp": 1}
    nodes = read("a.inp", save(text))
    assert sizes(nodes) == approx(expected | {"boundary": 4, "all": 3})
    assert box(nodes, "soft") == [[1, 0], [3, 1]]
    assert box(nodes, "roof") == [[0, 1], [3, 1]]
    assert box(nodes, "clamp") == [[0, 0], [0, 1]]


def test_abaqus_instances_are_moved_then_rotated_and_tied(read):
    text = f"""*Heading
*Part, name=Block
{CUBE_PART}*Elset, elset=Set-1\n1,\n*Nset, nset=Set-1, generate\n1, 8, 1
*Surface, name=joint\nSet-1, S4
*End Part
*Part, name=Cap
{CUBE_PART}*Elset, elset=Set-1\n1,\n*Elset, elset=_PickedSet2, internal\n1,
*Solid Section, elset=_PickedSet2, material=Rubber\n,
*End Part
*Assembly, name=Assembly
*Instance, name=Block-1, part=Block\n*End Instance
*Instance, name=Cap-1, part=Cap\n2., 0., 0.\n2., 0., 0., 2., 0., 1., 90.\n*End Instance
*Node\n1, 9., 9., 9.
*Elset, elset=_Load_S3, internal, instance=Cap-1\n1,
*Surface, type=ELEMENT, name=Load\n_Load_S3, S3
*Surface, name=mate\nCap-1.1, S5
*Nset, nset=Fixed, instance=Block-1\n1, 4, 5, 8
*Tie, name=glue\nmate, Block-1.joint
*End Assembly
"""
    nodes = read("a.inp", text)
    regions = {"Block-1.Set-1": 1, "Cap-1.Set-1": 1, "Rubber": 1}
    assert sizes(nodes) == approx(regions | {"Load": 1, "Fixed": 1, "boundary": 8, "all": 2})
    assert len(nodes.points) == 12
    assert box(nodes, "Load") == [[2, 0, 0], [2, 1, 1]]
    assert box(nodes, "Rubber") == [[1, 0, 0], [2, 1, 1]]
    with pytest.raises(ValueError, match=r"cut short.*no \*End Assembly"):
        read("a.inp", text[:-40])
    with pytest.raises(ValueError, match=r"cut short.*no \*Assembly"):
        read("a.inp", text[: text.index("*Assembly")])


def test_an_abaqus_face_has_all_the_nodes_of_a_quadratic_cell(read):
    corners = CUBE[[0, 1, 3, 4]]
    middles = corners[[[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]].mean(axis=1)
    text = f"*System\n5, 0, 0, 5, 1, 0\n*Node\n{lines(np.vstack([corners, middles]))}"
    text += f"*Element, type=C3D10M\n{lines([range(1, 11)])}*Surface, name=slope\n1, S3\n"
    nodes = read("a.inp", text)
    assert len(nodes.boundaries["slope"].indices) == 6
    np.testing.assert_allclose(nodes.boundaries["slope"].normals * 3**0.5, [[-1, 1, 1]] * 6)
    assert box(nodes, "slope") == [[4, 0, 0], [5, 1, 1]]


def test_nastran_fields_systems_and_includes(read, tmp_path):
    (tmp_path / "cells.blk").write_text(
        "cquad4,1,7,1,2,6,5,30.\nCQUAD4\t2\t7\t2\t3\t7\t6\n"
        "CQUAD4         3       9       3       4       8       7      0.     .01\n"
    )
    grids = "".join(f"GRID,{k + 1},,{x},{y},\n" for k, (x, y, _) in enumerate(STRIP[:6]))
    text = f"""SOL 101\nCEND\nSET 1 = 1, 2\nBEGIN BULK\n$ A comment, with commas\n{grids}\
GRID*                  7                           20.-1            1.+0*G7
*G7                   0.
CORD2C,5,,3.,0.,0.,3.,0.,1.,+A
+A,4.,0.,0.
GRID           8       5      1.     90.      0.
INCLUDE 'cells.blk'
SET3,4,GRID,5,THRU,8
ENDDATA 0a1b2c
"""
    nodes = read("a.bdf", text)
    assert sizes(nodes) == approx({"7": 2, "9": 1, "set4": 3, "boundary": 5, "all": 3})
    np.testing.assert_allclose(nodes.points, STRIP[:, :2], atol=1e-15)


def write_exodus(path, points, blocks, side_sets, node_sets, form="NETCDF3_64BIT_OFFSET"):
    """Each of the three is a dict by (number, name)."""
    with netCDF4.Dataset(path, "w", format=form) as file:

        def store(key, values, dtype="i4"):
            axes = [f"{key}{axis}" for axis in range(np.ndim(values))]
            for axis, length in zip(axes, np.shape(values), strict=True):
                file.createDimension(axis, length)
            file.createVariable(key, dtype, axes)[:] = values
            return file[key]

        file.createDimension("num_dim", points.shape[1])
        for prefix, entities in (("eb", blocks), ("ss", side_sets), ("ns", node_sets)):
            store(f"{prefix}_prop1", [number for number, _ in entities])
            names = np.array([name for _, name in entities], "S33")
            store(f"{prefix}_names", names.view("S1").reshape(-1, 33), "S1")
        for k, (element_type, cells) in enumerate(blocks.values(), start=1):
            store(f"connect{k}", np.add(cells, 1)).elem_type = element_type
        for k, (elements, sides) in enumerate(side_sets.values(), start=1):
            store(f"elem_ss{k}", elements)
            store(f"side_ss{k}", sides)
        for k, members in enumerate(node_sets.values(), start=1):
            store(f"node_ns{k}", np.add(members, 1))
        for axis, values in zip("xyz", points.T, strict=False):
            store(f"coord{axis}", values, "f8")


@pytest.mark.parametrize(("element_type", "first_edge"), [("QUAD4", 1), ("SHELL4", 3)])
def test_exodus_blocks_side_sets_and_node_sets(tmp_path, element_type, first_edge):
    blocks = {(10, "steel"): (element_type, SQUARES[:1]), (20, ""): (element_type, SQUARES[1:])}
    side_sets = {(1, ""): ([3], [first_edge + 1]), (2, "roof"): ([1, 2], [first_edge + 2] * 2)}
    write_exodus(tmp_path / "a.g", STRIP, blocks, side_sets, {(1, ""): [0, 4]})
    nodes = rbfx.read_mesh(tmp_path / "a.g")
    expected = {"steel": 1, "20": 2, "1": 1, "roof": 2, "nodeset1": 1, "boundary": 4, "all": 3}
    assert sizes(nodes) == approx(expected)
    assert box(nodes, "1") == [[3, 0], [3, 1]]
    assert box(nodes, "roof") == [[0, 1], [2, 1]]
    (tmp_path / "cut.g").write_bytes((tmp_path / "a.g").read_bytes()[:-70])
    with pytest.raises(ValueError, match="cut short"):
        rbfx.read_mesh(tmp_path / "cut.g")


def test_the_six_sides_of_an_exodus_hexahedron_of_20_nodes(tmp_path):
    edges = parse_corners("01 12 23 30 04 15 26 37 45 56 67 74")
    points = np.vstack([CUBE, CUBE[edges].mean(axis=1)])
    side_sets = {(side, ""): ([1], [side]) for side in range(1, 7)}
    blocks = {(9, ""): ("HEX20", [range(20)])}
    write_exodus(tmp_path / "a.e", points, blocks, side_sets, {(7, "all"): range(20)}, "NETCDF4")
    nodes = rbfx.read_mesh(tmp_path / "a.e")
    assert sizes(nodes) == approx(dict.fromkeys([*"1234569", "all"], 1))
    normals = [nodes.boundaries[side].normals.mean(axis=0) for side in "123456"]
    expected = [[0, -1, 0], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, 0, -1], [0, 0, 1]]
    np.testing.assert_allclose(normals, expected, atol=1e-12)


def test_med_families_are_in_several_groups_or_none(tmp_path):
    mesh = meshio.Mesh(
        STRIP,
        [("quad", SQUARES)],
        point_data={"point_tags": np.array([1, 0, 0, 0, 1, 0, 0, 0])},
        cell_data={"cell_tags": [np.array([-1, -2, -3])]},
    )
    mesh.cell_tags = {-1: ["steel", "stiff"], -2: ["stiff"], -3: ["none"]}
    mesh.point_tags = {1: ["clamp"]}
    meshio.write(tmp_path / "a.med", mesh)
    with h5py.File(tmp_path / "a.med", "a") as file:
        del file["FAS/mesh/ELEME/FAM_-3_none/GRO"]
    expected = {"steel": 1, "stiff": 2, "clamp": 1, "boundary": 7, "all": 3}
    assert sizes(rbfx.read_mesh(tmp_path / "a.med")) == approx(expected)


def test_the_tags_of_fenicsx_are_further_grids(read):
    def item(values, number_type="Int"):
        shape = " ".join(map(str, np.shape(values)))
        numbers = " ".join(map(str, np.ravel(values)))
        return f'<DataItem Dimensions="{shape}" NumberType="{number_type}">{numbers}</DataItem>'

    def tags(name, kind, cells, values):
        return (
            f'<Grid><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
            f'<Topology TopologyType="{kind}">{item(cells)}</Topology>'
            f'<Attribute Name="{name}" Center="Cell">{item(np.c_[values])}</Attribute></Grid>'
        )

    text = f"""<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
<Grid><Topology TopologyType="Quadrilateral">{item(SQUARES)}</Topology>
<Geometry GeometryType="XY">{item(STRIP[:, :2], "Float")}</Geometry></Grid>
{tags("cell_tags", "Quadrilateral", SQUARES[::-1], [2, 2, 1])}
{tags("facet_tags", "PolyLine", [[0, 4], [3, 7]], [5, 0])}</Domain></Xdmf>"""
    nodes = read("a.xdmf", text)
    assert sizes(nodes) == approx({"1": 1, "2": 2, "5": 1, "boundary": 7, "all": 3})
    assert box(nodes, "1") == [[0, 0], [1, 1]]


def test_a_plane_from_blender(read):
    vertices = "".join(f"v {x} 0.000000 {-y}\n" for x, y, _ in STRIP)
    faces = ["f " + " ".join(f"{k + 1}/1/1" for k in square) + "\n" for square in SQUARES]
    text = f"# Blender\no Plane\n{vertices}vn 0 1 0\nvt 0 0\ns 0\nusemtl Wood.001\n"
    text += f"{faces[0]}usemtl Glass\n{faces[1]}f -6 -5 -1 -2\n"
    expected = {"Plane": 3, "Wood.001": 1, "Glass": 2, "boundary": 8, "all": 3}
    assert sizes(read("a.obj", text)) == approx(expected)


def test_flac3d_groups_count_through_faces_and_zones(read):
    text = "".join(f"G {k + 1} {x} {y} {z}\n" for k, (x, y, z) in enumerate(CUBE))
    text += 'Z B8 1 1 2 4 5 3 8 6 7\nZGROUP "rock" SLOT 1\n1\n* FACES\nF Q4 1 1 2 3 4\n'
    text += 'FGROUP "base" SLOT 1\n1\n'
    assert sizes(read("a.f3grid", text)) == approx({"rock": 1, "base": 1, "boundary": 5, "all": 1})


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"mat_id": [1, 2, 2], "GlobalElementId": [7, 8, 9], "partition": [1, 1, 2]}, "12"),
        ({"MaterialIDs": [0.0, 1.0, 1.0], "stress": [1.0, 2.0, 2.0], "level": [3, 3, 4]}, "01"),
        ({"rock": [4, 5, 5], "number": [1, 2, 3]}, "45"),
        ({"a": [1, 2, 2], "b": [0, 0, 0], "c": [-1, -1, -1]}, "12"),
        ({"a": [1, 2, 2], "b": [3, 3, 3]}, ["a=1", "a=2", "b=3"]),
    ],
)
def test_the_array_of_material_numbers_is_found_among_others(tmp_path, arrays, expected):
    data = {key: [np.array(values)] for key, values in arrays.items()}
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(STRIP, [("quad", SQUARES)], cell_data=data))
    nodes = rbfx.read_mesh(tmp_path / "a.vtu")
    assert list(nodes.regions) == list(expected)
    assert box(nodes, expected[1]) == [[1, 0], [3, 1]]


def test_a_rule_names_only_the_facets_that_have_no_name(exports):
    def rule(centre, normal):
        if normal[0] > 0.9:
            return "floor"
        return "lid" if abs(normal[1]) > 0.9 and centre[0] < 1 else None

    path = exports / "hexahedron_quadratic.inp"
    nodes = rbfx.read_mesh(path, name=rule)
    assert sizes(nodes) == approx(bar(nodes) | {"floor": 4, "lid": 1, "boundary": 8})
    assert list(rbfx.read_mesh(path, "skin").boundaries) == ["left", "floor", "skin"]
    with pytest.raises(ValueError, match="cannot name"):
        rbfx.read_mesh(path, name=lambda centre, normal: 3)


def piece(types, offsets, connectivity):
    arrays = {"connectivity": connectivity, "offsets": offsets, "types": types}
    cells = "".join(
        f'<DataArray type="Int32" Name="{key}" format="ascii">{text}</DataArray>'
        for key, text in arrays.items()
    )
    return (
        f'<Piece NumberOfPoints="8" NumberOfCells="{len(types.split())}"><Points><DataArray '
        f'type="Float64" NumberOfComponents="3" format="ascii">{" ".join(map(str, CUBE.flat))}'
        f"</DataArray></Points><Cells>{cells}</Cells></Piece>"
    )


def vtu(body):
    start = '<VTKFile type="UnstructuredGrid" version="2.2"><UnstructuredGrid>'
    return f"{start}{body}</UnstructuredGrid></VTKFile>"


TETRA_PIECE = piece("10", "4", "0 1 3 4")


def test_paraviews_binary_legacy_file_has_integers_of_four_bytes(read):
    def block(header, values, dtype):
        return f"{header}\n".encode() + np.array(values, dtype).tobytes() + b"\n"

    content = b"# vtk DataFile Version 5.1\nvtk output\nBINARY\nDATASET UNSTRUCTURED_GRID\n"
    content += block("POINTS 8 float", STRIP, ">f4")
    content += block("CELLS 4 12\nOFFSETS vtktypeint64", [0, 4, 8, 12], ">i8")
    content += block("CONNECTIVITY vtktypeint64", SQUARES, ">i8")
    content += block("CELL_TYPES 3", [9, 9, 9], ">i4")
    content += block("CELL_DATA 3\nSCALARS material int \nLOOKUP_TABLE default", [1, 2, 2], ">i4")
    content += block("FIELD FieldData 1\nvtkOriginalCellIds 1 3 vtkIdType", [0, 1, 2], ">i4")
    assert sizes(read("a.vtk", content)) == approx({"1": 1, "2": 2, "boundary": 8, "all": 3})


def test_paraviews_text_and_newer_version_do_no_harm(read):
    title = '<FieldData><Array type="String" Name="Title" format="ascii">97 0</Array></FieldData>'
    assert sizes(read("a.vtu", vtu(title + TETRA_PIECE)))["all"] == approx(1 / 6)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.vtu", vtu(2 * TETRA_PIECE), "several pieces"),
        ("a.vtu", vtu(piece("10 11", "4 12", "0 1 3 4 0 1 3 2 4 5 7 6")), "voxels"),
        ("a.vtk", "# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\n", "POLYDATA"),
        ("a.inp", STRIP_INP + "*ELGEN\n1, 2, 1\n", r"by \*ELGEN"),
        ("a.inp", STRIP_INP.replace("CPE4R", "COH2D4"), "type COH2D4"),
        ("a.inp", STRIP_INP + "*INCLUDE, INPUT=gone.inp\n", "missing file, gone.inp"),
        ("a.bdf", "CTETRA,1,1,1,2,3,4,,6\nENDDATA\n", "leaves out some of its nodes"),
        ("a.bdf", "GRID,1,3,0.,0.,0.\nENDDATA\n", "system 3"),
        ("a.msh", "$MeshFormat\n4 0 8\n$EndMeshFormat\n", "old format 4"),
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("a.unv", "    -1\n", r"\.unv file"),
    ],
    ids=lambda value: value[:12],
)
def test_a_form_that_is_not_read_is_named_and_not_called_damaged(read, name, text, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(name, text)
    assert "is damaged" not in str(caught.value)


def test_vtk_files_keep_the_names_of_fields(tmp_path):
    nodes = rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), 3)
    names = ["a b", "a_b", "50%", 'σ <"&">']
    fields = {name: np.full(9, k) for k, name in enumerate(names)}
    escaped = ["a%20b", "a_b", "50%25", '%CF%83%20<"&">']  # As VTK's own writer has them.
    for suffix, expected in (("vtu", names), ("vtk", escaped)):
        rbfx.write_vtk(tmp_path / f"a.{suffix}", nodes, fields)
        found = meshio.read(tmp_path / f"a.{suffix}").point_data
        assert {name: values[0] for name, values in found.items()} == dict(
            zip(expected, range(4), strict=True)
        )
    with pytest.raises(ValueError, match="'u_real' is empty or taken"):
        rbfx.write_vtk(tmp_path / "a.vtu", nodes, {"u": np.full(9, 1j), "u_real": np.ones(9)})


@pytest.mark.slow
def test_a_time_series_lists_a_file_for_each_of_its_times(tmp_path):
    rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), (21,))
    u = rbfx.evolve(rbfx.Laplacian(), 0.0, rod, rbfx.Dirichlet(1.0), t1=0.3, steps=3)
    u.to_vtk(tmp_path / "heat & time.pvd", name="T")
    frames = ElementTree.parse(tmp_path / "heat & time.pvd").findall("Collection/DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == u.ts.tolist()
    values = [meshio.read(tmp_path / frame.get("file")).point_data["T"] for frame in frames]
    np.testing.assert_array_equal(values, u.values)
    with pytest.raises(ValueError, match="needs both its times"):
        u[0].to_vtk(tmp_path / "state.pvd")
    with pytest.raises(ValueError, match="that increase"):
        rbfx.write_vtk(tmp_path / "back.pvd", rod, {"T": u.values}, times=-u.ts)
    with pytest.raises(ValueError, match="for each time"):
        rbfx.write_vtk(tmp_path / "one.pvd", rod, {"T": u.values[0]}, times=u.ts)
    assert len(list(tmp_path.iterdir())) == 2
