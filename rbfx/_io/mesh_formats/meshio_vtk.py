"""VTK files through meshio, which stumbles over some of what ParaView and Gmsh write."""

import re
import tempfile
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from .mesh_file import UnsupportedForm

if TYPE_CHECKING:
    from meshio import Mesh

# What meshio cannot read, or reads wrongly: of several pieces it keeps only the last.
_REFUSED = {
    rb"\nDATASET\s+POLYDATA": "holds VTK's POLYDATA",
    rb"</Piece>\s*<Piece\s": "holds a grid in several pieces",
    rb'compressor="vtkLZ4': "is compressed with LZ4",
    rb"\d (utf8_)?string\r?\n": "holds an array of text",
}
# Changes that leave the mesh as it is.
_REWRITTEN = {
    rb'(?s)<(Data|)Array type="String"[^>]*?(/>|>.*?</\1Array>)': b"",
    rb'(?<=type="UnstructuredGrid" version=")2\.\d': b"1.0",
}
# In the legacy format 5.1 meshio knows integers only by their sizes, and reads 8 bytes for an int.
_TYPES_IN_VERSION_5 = {
    b"char": b"vtktypeint8",
    b"signed_char": b"vtktypeint8",
    b"unsigned_char": b"vtktypeuint8",
    b"short": b"vtktypeint16",
    b"unsigned_short": b"vtktypeuint16",
    b"int": b"vtktypeint32",
    b"vtkIdType": b"vtktypeint32",
    b"unsigned_int": b"vtktypeuint32",
    b"long": b"vtktypeint64",
    b"unsigned_long": b"vtktypeuint64",
}
_RESAVE = "In ParaView, apply Tetrahedralize, and save it as .vtu with only the arrays of numbers."


def parse_vtk(module: ModuleType, path: Path) -> "Mesh":
    """Read with `meshio.vtk` or `meshio.vtu`, and see that no cell is lost."""
    content = path.read_bytes()
    for pattern, form in _REFUSED.items():
        if re.search(pattern, content):
            raise UnsupportedForm(form, _RESAVE)
    for pattern, replacement in _REWRITTEN.items():
        content = re.sub(pattern, replacement, content)
    types = _TYPES_IN_VERSION_5 if b"Version 5.1" in content[:30] else {b"vtkIdType": b"int"}
    type_of_array = rb"(?<= )(%b)(?=( \d)? ?\r?\n)" % b"|".join(types)
    content = re.sub(type_of_array, lambda match: types[match[1]], content)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_bytes(content + b"\n")  # Gmsh writes no line end after binary data.
        try:
            mesh = module.read(str(copy))
        except Exception as error:
            is_whole = content.rstrip().endswith(b"</VTKFile>")
            if is_whole or re.search("pixel|cannot handle", str(error)):
                raise UnsupportedForm(
                    f"holds a kind of cell or array ({error!r})", _RESAVE
                ) from error
            raise
    announced = re.search(rb"(?:\nCELL_TYPES\s+|NumberOfCells=[\"']\s*)(\d+)", content)
    if announced and int(announced[1]) != sum(map(len, mesh.cells)):
        raise UnsupportedForm("is cut short, or holds cells such as voxels or strips", _RESAVE)
    return mesh
