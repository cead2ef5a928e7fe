"""Write small Gmsh files for tests/geometry. Needs gmsh, which the tests themselves do not."""

import contextlib
import itertools
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import gmsh

FOLDER = Path(__file__).parents[1] / "tests/geometry/meshes"
# The version of the format, and whether it is binary.
FORMS = {"22": (2.2, 0), "22_binary": (2.2, 1), "41": (4.1, 0), "41_binary": (4.1, 1)}
# With a tag type of 2, formats that have one number for a cell get that of its physical group.
EXPORT_DEFAULTS = {"SaveElementTagType": 2, "Binary": 0, "SaveParametric": 0, "BdfFieldFormat": 1}
EXPORTS = {
    **{ending: {} for ending in (".msh", ".inp", ".med", ".su2", ".vtk", ".mesh", ".bdf")},
    ".msh2": {"SaveParametric": 1},
    "_binary.msh2": {"SaveParametric": 1, "Binary": 1},
    "_binary.vtk": {"Binary": 1},
    "_free.bdf": {"BdfFieldFormat": 0},
    "_large.bdf": {"BdfFieldFormat": 2},
}
model = gmsh.model
occ = gmsh.model.occ


@contextlib.contextmanager
def session() -> Iterator[None]:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield
    finally:
        gmsh.finalize()


def save(name: str, **options: float) -> None:
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.write(str(FOLDER / f"{name}.msh"))


def within(dimension: int, lower: list[float], upper: list[float]) -> list[int]:
    """The tags of the entities of this dimension that lie in a box."""
    box = [x - 1e-3 for x in lower] + [x + 1e-3 for x in upper]
    return [tag for _, tag in model.getEntitiesInBoundingBox(*box, dimension)]


def groups() -> None:
    """Two unit squares side by side, in groups that overlap, repeat names and run backwards."""
    occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
    occ.synchronize()
    left = within(1, [0, 0, 0], [0, 1, 0])
    floor = within(1, [0, 0, 0], [2, 0, 0])
    model.addPhysicalGroup(1, [floor[0], -floor[1]], 1, "steel")
    model.addPhysicalGroup(1, left, 7)
    model.addPhysicalGroup(1, left + floor, 8)
    model.addPhysicalGroup(2, [1], 1, "steel")
    model.addPhysicalGroup(2, [1, -2], 7)
    model.addPhysicalGroup(2, [2], 3, "côté droit")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
    model.mesh.generate(2)
    for form, (version, binary) in FORMS.items():
        save(f"groups_{form}", MshFileVersion=version, Binary=binary)
    save("groups_41_binary_all", SaveAll=1, SaveParametric=1)
    gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
    model.mesh.partition(3)
    for form, (version, binary) in FORMS.items():
        options = {"SaveAll": 0, "SaveParametric": 0}
        save(f"groups_{form}_partitioned", MshFileVersion=version, Binary=binary, **options)


def mixed() -> None:
    """A 2 x 1 x 2 block: hexahedra beside wedges, under pyramids and tetrahedra."""
    occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
    occ.extrude([(2, 1), (2, 2)], 0, 0, 1, [1], recombine=True)
    occ.synchronize()
    occ.extrude([(2, tag) for tag in within(2, [0, 0, 1], [2, 1, 1])], 0, 0, 1)
    occ.synchronize()
    for _, tag in model.getEntities(1):
        model.mesh.setTransfiniteCurve(tag, 2)
    model.mesh.setTransfiniteSurface(1)
    model.mesh.setRecombine(2, 1)
    model.addPhysicalGroup(2, within(2, [0, 0, 0], [2, 0, 2]), name="front")
    model.addPhysicalGroup(3, within(3, [0, 0, 0], [2, 1, 1]), name="lower")
    model.addPhysicalGroup(3, within(3, [0, 0, 1], [2, 1, 2]), name="upper")
    model.mesh.generate(3)
    save("mixed", Binary=0)
    for name, incomplete in (("mixed_quadratic", 0), ("mixed_serendipity", 1)):
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
        model.mesh.setOrder(1)
        model.mesh.setOrder(2)
        save(name)


def drilled() -> None:
    """A unit cube with a hole of radius 0.25 along z, a fillet of 0.3 and a chamfer of 0.1."""
    occ.addBox(0, 0, 0, 1, 1, 1)
    occ.synchronize()
    occ.fillet([1], within(1, [1, 1, 0], [1, 1, 1]), [0.3])
    occ.synchronize()
    wedge = occ.addWedge(0, 0, 0, 0.1, 0.1, 1)
    occ.cut([(3, 1)], [(3, wedge), (3, occ.addCylinder(0.45, 0.45, 0, 0, 0, 1, 0.25))])
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.2)
    model.addPhysicalGroup(3, [1])
    model.mesh.generate(3)
    save("drilled", Binary=1)


def two_materials(shape: str) -> None:
    """A 3 x 1 (x 1) bar of "steel" up to x = 1 and "foam" beyond, with "left" and "floor"."""
    dimension = 2 if shape in ("triangle", "quad") else 3
    occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 2, 1))])
    if dimension == 3:
        layers = [] if shape == "tetra" else [1]
        occ.extrude([(2, 1), (2, 2)], 0, 0, 1, layers, recombine=bool(layers))
    occ.synchronize()
    for _, tag in model.getEntities(1):
        model.mesh.setTransfiniteCurve(tag, 2 if shape == "tetra" else 3)
    if shape in ("quad", "hexahedron"):
        for tag in (1, 2):
            model.mesh.setTransfiniteSurface(tag)
            model.mesh.setRecombine(2, tag)
    model.addPhysicalGroup(dimension, within(dimension, [0, 0, 0], [1, 1, 1]), 11, "steel")
    model.addPhysicalGroup(dimension, within(dimension, [1, 0, 0], [3, 1, 1]), 12, "foam")
    model.addPhysicalGroup(dimension - 1, within(dimension - 1, [0, 0, 0], [0, 1, 1]), 21, "left")
    model.addPhysicalGroup(dimension - 1, within(dimension - 1, [0, 0, 0], [3, 0, 1]), 22, "floor")
    model.mesh.generate(dimension)


def exports() -> None:
    """That bar with each shape and order of cell, in each format, packed into one archive."""
    shapes = ("triangle", "quad", "tetra", "hexahedron", "wedge")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        tarfile.open(FOLDER / "exports.tar.xz", "w:xz") as archive,
    ):
        for shape, order in itertools.product(shapes, ("linear", "quadratic", "serendipity")):
            if order == "serendipity" and shape in ("triangle", "tetra"):
                continue
            with session():
                two_materials(shape)
                gmsh.option.setNumber("Mesh.SecondOrderIncomplete", order == "serendipity")
                model.mesh.setOrder(1 if order == "linear" else 2)
                for ending, options in EXPORTS.items():
                    for option, value in (EXPORT_DEFAULTS | options).items():
                        gmsh.option.setNumber(f"Mesh.{option}", value)
                    name = f"{shape}_{order}{ending}"
                    gmsh.write(name)
                    archive.add(name)


if __name__ == "__main__":
    exports()
    for write in (groups, mixed, drilled):
        with session():
            write()
