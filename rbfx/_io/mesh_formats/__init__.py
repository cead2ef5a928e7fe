"""The points, cells and labels of a mesh file, in any format.

    mesh_file       What every reader gives
    msh             Gmsh
    abaqus          Abaqus and CalculiX, whose keywords `abaqus_keywords` parses
    nastran, medit, su2, obj, flat_stl
    exodus          Through netCDF4
    med, xdmf       Through h5py
    step            CAD parts, which Netgen meshes
    meshio_reader   The rest, and with `meshio_vtk` VTK
    tags            Groups from arrays of numbers on the cells

A format has a reader here only where meshio loses its labels, or refuses or misreads what common
programs write. Each module says which. A reader need not order the nodes of a quadratic cell, but
for its corners: see `cell_kinds.in_vtk_order`.
"""

from collections.abc import Callable
from pathlib import Path

from .abaqus import read_abaqus
from .exodus import read_exodus
from .flat_stl import read_flat_stl
from .med import read_med
from .medit import read_medit, read_medit_binary
from .mesh_file import Ending, MeshFile, UnsupportedForm
from .meshio_reader import read_with_meshio
from .msh import read_msh
from .nastran import read_nastran
from .obj import read_obj
from .step import ENDINGS, MeshingFailed, read_step
from .su2 import read_su2
from .xdmf import read_xdmf

__all__ = ["ENDINGS", "REMESH", "Ending", "MeshFile", "read_mesh_file"]

REMESH = (
    "Mesh the part with linear or quadratic triangles, quadrilaterals, tetrahedra, hexahedra, "
    "wedges or pyramids."
)
_READERS = {
    **dict.fromkeys([".msh", ".msh2", ".msh4"], read_msh),
    **dict.fromkeys([".bdf", ".nas", ".fem"], read_nastran),
    **dict.fromkeys([".e", ".exo", ".ex2", ".exii", ".g", ".gen"], read_exodus),
    **dict.fromkeys([".med", ".rmed"], read_med),
    **dict.fromkeys([".xdmf", ".xmf"], read_xdmf),
    **dict.fromkeys(ENDINGS, read_step),
    ".inp": read_abaqus,
    ".mesh": read_medit,
    ".meshb": read_medit_binary,
    ".obj": read_obj,
    ".stl": read_flat_stl,
    ".su2": read_su2,
}
_NOT_READ = (".unv", ".cdb", ".k", ".key", ".neu", ".odb", ".cae", ".cub", ".hdf", ".pvd", ".pvtu")
_NOT_READ += (".vtp", ".vts", ".vtr", ".vti", ".vtm", ".vtkhdf", ".mphtxt", ".geo")


def read_mesh_file(path: Path, reader: Callable[[Path], MeshFile] | None = None) -> MeshFile:
    """Parse a file, and give any failure a message with a remedy."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Check the name and the folder.")
    if path.suffix.lower() in _NOT_READ:
        raise ValueError(
            f"{path} is a {path.suffix} file, which rbfx does not read. Export a mesh from it as "
            "Gmsh .msh, .inp, .med or .vtu."
        )
    try:
        return (reader or _READERS.get(path.suffix.lower(), read_with_meshio))(path)
    except (ImportError, MemoryError, PermissionError):
        raise
    except UnsupportedForm as error:
        raise ValueError(f"{path} {error}") from None
    except MeshingFailed as error:
        raise ValueError(
            f"Netgen could not mesh {path} ({error}). Lower the `spacing`, or remove its smallest "
            "details in the CAD program."
        ) from None
    except NotImplementedError as error:
        raise ValueError(f"{path} holds cells that rbfx cannot use ({error}). {REMESH}") from error
    except EOFError as error:
        raise ValueError(
            f"{path} is damaged or cut short: {error}. Export or copy it again."
        ) from error
    except Exception as error:  # A damaged file can make a parser fail in any way.
        reason = f" ({error})" if str(error) else ""
        raise ValueError(
            f"{path} is damaged or is not a mesh that rbfx can read{reason}. Export it again, "
            "for example as Gmsh .msh or as .vtu."
        ) from error
