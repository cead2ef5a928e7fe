"""A STEP file, meshed by Netgen with quadratic tetrahedra whose nodes lie on the exact faces.

Open CASCADE, which reads the file, gives its lengths in millimetres.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..._runtime.checks import optional_import
from ..cell_kinds import CellBlock
from .mesh_file import MeshFile, UnsupportedForm

ENDINGS = (".step", ".stp")
# Cells on a length of one radius of curvature.
_PER_RADIUS = 1.5
_UNNAMED = "default"


class MeshingFailed(ValueError):
    """The file is sound, and Netgen found no cells for it."""


def _block(kind: str, elements: Any, names: list[str]) -> CellBlock:
    """Netgen counts from 1."""
    of_cells = np.array(names)[elements["index"] - 1]
    groups = {name: np.flatnonzero(of_cells == name) for name in names if name != _UNNAMED}
    return CellBlock(kind, elements["nodes"].astype(np.int64) - 1, groups)


def read_step(
    path: Path, spacing: float | None = None, per_radius: float = _PER_RADIUS
) -> MeshFile:
    occ = optional_import("netgen.occ", "cad")
    # Open CASCADE can crash on a file that is cut short.
    content = path.read_bytes()
    if b"END-ISO-10303-21" not in content[-4096:]:
        raise EOFError("it does not end with END-ISO-10303-21")
    # Netgen knows a format only by an ending in lower case.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "part.step")
        copy.write_bytes(content)
        shape = occ.OCCGeometry(str(copy)).shape
    solids = list(shape.solids)
    if not solids:
        raise UnsupportedForm("has faces but no solid", "Sew them into one, and export it again.")
    for number, solid in enumerate(solids if len(solids) > 1 else [], start=1):
        solid.name = solid.name or str(number)
    volume = sum(abs(solid.mass) for solid in solids)
    spacing = spacing or (volume / 200) ** (1 / 3)
    geometry = occ.OCCGeometry(occ.Glue(solids) if len(solids) > 1 else solids[0])
    try:
        mesh = geometry.GenerateMesh(maxh=spacing, curvaturesafety=per_radius, grading=0.5)
        mesh.SecondOrder()
    except Exception as error:
        raise MeshingFailed(str(error)) from error
    cells = mesh.Elements3D().NumPy()
    if len(np.unique(cells["index"])) < len(solids):
        raise MeshingFailed("a solid got no cells")

    faces = [
        mesh.GetBCName(face.bc - 1) if min(face.domin, face.domout) == 0 else _UNNAMED
        for face in mesh.FaceDescriptors()
    ]
    materials = [mesh.GetMaterial(number + 1) for number in range(mesh.GetNDomains())]
    blocks = [
        _block("tetra10", cells, materials),
        _block("triangle6", mesh.Elements2D().NumPy(), faces),
    ]
    points = np.array(mesh.Coordinates())
    dimensions = np.full(len(points), 3)
    dimensions[blocks[1].cells] = 2
    dimensions[mesh.Elements1D().NumPy()["nodes"] - 1] = 1
    dimensions[[element.vertices[0].nr - 1 for element in mesh.Elements0D()]] = 0
    return MeshFile(points, blocks, node_sets={}, entity_dimensions=dimensions)
