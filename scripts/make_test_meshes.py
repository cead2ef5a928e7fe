"""Write small Gmsh files for tests/geometry. Needs gmsh, which the tests themselves do not."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import gmsh

FOLDER = Path(__file__).parents[1] / "tests/geometry/meshes"
# The version of the format, and whether it is binary.
FORMS = {"22": (2.2, 0), "22_binary": (2.2, 1), "41": (4.1, 0), "41_binary": (4.1, 1)}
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


if __name__ == "__main__":
    for write in (groups, mixed, drilled):
        with session():
            write()
