"""Cylinders, extrusions, revolutions, rigid motions and STEP parts, by their volumes and areas."""

import numpy as np
import pytest
import trimesh
from numpy import pi
from numpy.testing import assert_allclose

import rbfx
from rbfx import Ball, Box, Cylinder, Polygon, Regions, extrude, revolve, scatter_nodes
from rbfx._pde.galerkin.elements import make_elements
from rbfx._pde.topology import require_mesh

PLATE = Box((0, 0), (2, 1)) - Ball((1, 0.5), 0.25, name="hole")
ALONG_X = Cylinder((-1, 0, 0), (1, 0, 0), 0.5)
RING = revolve(Ball((1, 0), 0.4))
BEND = RING & Box((0, 0, -1), (2, 2, 1))


def measures(nodes):
    """The volume, and the area of each boundary."""
    elements = make_elements(require_mesh(nodes, "This"), 2, 3)
    areas = {name: elements.boundary.dx[rows].sum() for name, rows in elements.mesh.walls.items()}
    return sum(part.dx.sum() for part in elements.quadratures.interior), areas


SOLIDS = {
    "slanted": (Cylinder((0, 1, 0), (1, 2, -1), 0.5), pi * 3**0.5 / 4, {"start": pi / 4}),
    "flush bore": (
        Box((0, 0, 0), (2, 1, 0.5)) - Cylinder((1, 0.5, 0), (1, 0.5, 0.5), 0.25, "bore"),
        1 - pi / 32,
        {"bore": pi / 4, "zmax": 2 - pi / 16},
    ),
    "turned plate": (
        extrude(PLATE, 0.5).rotated(0.7, (1, 2, 3)).translated((5e3, 1, 1)),
        1 - pi / 32,
        {"hole": pi / 4, "xmin": 0.5},
    ),
    "torus": (RING, 0.32 * pi**2, {"surface": 1.6 * pi**2}),
    "cone": (revolve(Polygon([(0, 0), (1, 0), (0, 1.5)])), pi / 2, {"edge1": pi * 3.25**0.5}),
    "capsule": (Cylinder((0, 0, 0), (0, 0, 1), 0.5) | Ball((0, 0, 1), 0.5), pi / 3, {"side": pi}),
    "rounded end": (extrude(Box((0, 0), (1, 1)) | Ball((1, 0.5), 0.5), 0.5), 0.5 + pi / 16, {}),
    "oblique bore": (
        Box((0, 0, 0), (2, 2, 1)) - Cylinder((0.4, 1, -1), (1.6, 1, 2), 0.3),
        4 - 0.09 * pi * np.hypot(1, 0.4),
        {},
    ),
    "Steinmetz": (ALONG_X & Cylinder((0, -1, 0), (0, 1, 0), 0.5), 2 / 3, {"side": 4.0}),
    "tee": (ALONG_X | Cylinder((0, 0, 0), (0, 1, 0), 0.5), 0.75 * pi - 1 / 3, {}),
    "elbow": (BEND | Cylinder((1, 0, 0), (1, -1, 0), 0.4), 0.08 * pi**2 + 0.16 * pi, {}),
    "ring and bead": (RING | Ball((0.1, 0, 0), 0.3), 0.32 * pi**2 + 0.036 * pi, {}),
    "ring and hub": (RING | Box((-0.2, -0.2, -0.6), (0.2, 0.2, 0.2)), 0.32 * pi**2 + 0.128, {}),
    "wire": (Cylinder((0, 0, 0), (0, 0, 0.5), 0.03), 0.00045 * pi, {"side": 0.03 * pi}),
    "fin": (Box((0, 0, 0), (1, 1, 0.5)) | Box((0.5, 0, 0), (0.53, 1, 1.5)), 0.53, {}),
    "pin hole": (Box((0, 0, 0), (1, 1, 1)) - Ball([0.5] * 3, 0.02), 1.0, {"xmin": 1.0}),
    "strip": (Box((0, 0), (1, 0.01)), 0.01, {"xmin": 0.01}),
}


@pytest.mark.parametrize("name", SOLIDS)
def test_volumes_and_areas(name):
    domain, volume, areas = SOLIDS[name]
    nodes = scatter_nodes(domain, 0.17)
    found = measures(nodes)
    assert_allclose(found[0], volume, rtol=1e-3)
    assert_allclose([found[1][key] for key in areas], list(areas.values()), rtol=1e-3)
    assert nodes.contains(nodes.points).all()


ELL = Polygon([(0, 0), (0, 2), (0.4, 2), (0.4, 0.3), (2, 0.3), (2, 0)])
BORE = Cylinder((0.5, 0.5, 0), (0.5, 0.5, 0.3), 0.25, "bore")
WITH_A_FILE = {
    "flush bore": (lambda slab: slab - BORE, 0.3 - 0.3 * pi / 16, {"bore": 0.15 * pi}),
    "dome": (
        lambda slab: Ball((0.5, 0.5, 0.3), 0.28, name="dome") | slab,
        0.3 + 2 / 3 * pi * 0.28**3,
        {},
    ),
    "cut": (
        lambda slab: slab & extrude(ELL, 1).translated((-0.1, 0, -0.5)),
        0.153,
        {"edge2": 0.21},
    ),
    "two files": (lambda slab: slab | slab.translated((0.5, 0.5, 0)), 0.525, {"top": 1.75}),
}


@pytest.mark.parametrize("name", WITH_A_FILE)
def test_a_surface_from_a_file_combines_with_shapes(name, tmp_path):
    combine, volume, areas = WITH_A_FILE[name]
    trimesh.creation.box(bounds=[(0, 0, 0), (1, 1, 0.3)]).export(tmp_path / "slab.stl")
    slab = rbfx.read_surface(tmp_path / "slab.stl", name=lambda x, n: "top" if n[2] > 0.9 else None)
    found = measures(scatter_nodes(combine(slab), 0.12))
    assert_allclose(found[0], volume, rtol=1e-3)
    assert_allclose([found[1][key] for key in areas], list(areas.values()), rtol=2e-3)


def test_a_surface_from_a_file_is_a_region_inside_a_shape(tmp_path):
    trimesh.creation.box((1, 0.5, 0.5)).export(tmp_path / "bar.stl")
    bar = rbfx.read_surface(tmp_path / "bar.stl")
    room = Box((-1, -1, -1), (1, 1, 1))
    nodes = scatter_nodes(Regions({"bar": bar, "air": room}).translated((1, 0, 0)), 0.25)
    assert "surface" not in nodes.boundaries
    ends = {"xmin": rbfx.Dirichlet(0.0), "xmax": rbfx.Dirichlet(2.0), "*": rbfx.Neumann(0.0)}
    u = rbfx.solve(rbfx.Diffusion({"bar": 3.0, "air": 3.0}), 0.0, nodes, ends)
    assert_allclose([u.integrate(over="bar"), u.integrate(), u.flux("xmax")], [0.25, 8.0, 12.0])
    with pytest.raises(ValueError, match="inner parts first"):
        scatter_nodes(Regions({"air": room, "bar": bar}), 0.25)
    with pytest.raises(ValueError, match="one STEP file"):
        scatter_nodes(Regions({"bar": bar.translated((0.7, 0.1, 0)), "air": room}), 0.25)


def test_a_turn_is_anticlockwise_and_keeps_names_and_regions():
    turned = Box((1, 0), (2, 1)).rotated(pi / 2).translated((0, 1))
    assert turned.contains([[-0.5, 2.5], [0.5, -0.5]]).tolist() == [True, False]
    assert Box((1, 0, 0), (2, 1, 1)).rotated(pi / 2, (0, 1, 0)).contains([0.5, 0.5, -1.5])
    nodes = scatter_nodes(turned, 0.3)
    assert_allclose(nodes.boundaries["xmax"].normals - [0, 1], 0, atol=1e-12)
    cable = extrude(Regions({"core": Ball((0, 0), 0.4), "coat": Ball((0, 0), 0.8)}), 0.6)
    nodes = scatter_nodes(cable.rotated(pi / 2, (1, 0, 0)), 0.2)
    core = nodes.points[nodes.regions["core"]]
    assert_allclose(np.linalg.norm(core[:, ::2], axis=1).max(), 0.4)


def test_no_stencil_looks_across_a_bore():
    nodes = scatter_nodes(extrude(PLATE, 0.5), 0.17)
    starts = np.array([[0.7, 0.5, 0.2], [0.7, 0.1, 0.2]])
    assert nodes.visible(starts, starts + [0.6, 0, 0]).tolist() == [False, True]


@pytest.mark.slow
def test_heat_through_a_pipes_wall_to_a_tolerance():
    pipe = revolve(Box((0.5, 0), (1, 0.5)))
    walls = {"xmin": rbfx.Dirichlet(1.0), "xmax": rbfx.Dirichlet(0.0), "*": rbfx.Neumann(0.0)}
    u = rbfx.solve(rbfx.Laplacian(), 0.0, pipe, walls, 1e-2)
    assert_allclose(u.flux("xmin"), pi / np.log(2), rtol=2e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: revolve(Ball((0.3, 2), 0.5)), r"crosses the axis.*\(-0.2, 2\)"),
        (lambda: revolve(Ball((0, 0, 0), 1)), "in the plane"),
        (lambda: extrude(PLATE, -1), "`height` must be one positive"),
        (lambda: Cylinder((0, 0), (1, 1), 1), "use a Ball"),
        (lambda: Cylinder((1, 1, 1), (1, 1, 1), 1), "same point"),
        (lambda: PLATE.rotated(1.0, (0, 0, 1)), "no `axis`"),
        (lambda: PLATE.translated((1, 2, 3)), "one for each axis"),
        (lambda: Box((0, 0), (1, 1), periodic=True).rotated(1.0), "periodic"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_a_step_part_keeps_its_curved_faces_its_names_and_its_solids(tmp_path):
    occ = pytest.importorskip("netgen.occ")
    block = occ.Box((0, 0, 0), (20, 10, 5)) - occ.Cylinder((10, 5, -1), occ.Z, 2, 10)
    block.faces.Min(occ.X).name = "clamp"
    block.solids.name = "steel"
    pad = occ.Box((20, 0, 0), (24, 10, 5))
    pad.solids.name = "rubber"
    path = tmp_path / "part.STEP"
    occ.Compound([block, pad]).WriteStep(str(path))
    nodes = rbfx.read_mesh(
        path, lambda x, n: "end" if n[0] > 0.99 and x[0] > 0.02 else None, scale=1e-3
    )
    volume, areas = measures(nodes)
    assert_allclose(
        [volume, areas["clamp"], areas["end"]], [1e-9 * (1200 - 20 * pi), 5e-5, 5e-5], 1e-4
    )
    assert_allclose(nodes.points[nodes.regions["rubber"], 0].min(), 0.02)
    volume, areas = measures(scatter_nodes(rbfx.read_surface(path).translated((1, 0, 0)), 1.5))
    assert_allclose([volume, areas["clamp"]], [1200 - 20 * pi, 50], rtol=1e-3)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="cut short"):
        rbfx.read_mesh(path)
