"""MED, as Salome and Gmsh write it, in HDF5.

Each node and cell has the number of one *family*, which lists the groups that it is in. meshio
lacks several quadratic cells, and fails on a family with no group.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ..._runtime.types import Rows
from ..cell_kinds import CellBlock, kind_of
from ..text import decode
from .mesh_file import MeshFile, UnsupportedForm, container_library

_SHAPES = {
    code: shape
    for shape, codes in {
        "vertex": "PO1",
        "line": "SE2 SE3",
        "triangle": "TR3 TR6",
        "quad": "QU4 QU8 QU9",
        "tetra": "TE4 T10",
        "pyramid": "PY5 P13",
        "wedge": "PE6 P15 P18",
        "hexahedron": "HE8 H20 H27",
    }.items()
    for code in codes.split()
}


def read_med(path: Path) -> MeshFile:
    """The file's one mesh, with its groups of cells and of nodes."""
    with container_library("h5py").File(path, "r") as file:
        names = list(file.get("ENS_MAA", []))
        if len(names) != 1:
            raise UnsupportedForm(f"holds {len(names)} meshes", "Export one mesh alone.")
        mesh = file["ENS_MAA"][names[0]]
        if mesh.attrs.get("TYP", 0) != 0:
            raise UnsupportedForm("holds a structured grid", "Export it as an unstructured mesh.")
        families = mesh.get("FAS", file.get(f"FAS/{names[0]}", {}))
        step = mesh if "NOE" in mesh else mesh[min(mesh)]

        coordinates = step["NOE/COO"]
        points = coordinates[()].reshape(-1, coordinates.attrs["NBR"]).T.astype(float)
        blocks = []
        for code, entity in step.get("MAI", {}).items():
            if code not in _SHAPES:
                raise NotImplementedError(f"MED's type {code}")
            cells = entity["NOD"][()].reshape(-1, entity["NOD"].attrs["NBR"]).T.astype(np.int64)
            groups = _groups(entity, families.get("ELEME", {}))
            blocks.append(CellBlock(kind_of(_SHAPES[code], cells.shape[1]), cells - 1, groups))
        return MeshFile(points, blocks, node_sets=_groups(step["NOE"], families.get("NOEUD", {})))


def _groups(entity: Any, families: Any) -> dict[str, Rows]:
    """The rows in each group. A family that the file does not describe is a group by its number."""
    if "FAM" not in entity:
        return {}
    numbers = entity["FAM"][()]
    groups_of_family = {number: [str(number)] for number in np.setdiff1d(numbers, [0]).tolist()}
    for family in families.values():
        padded_names = family["GRO/NOM"][()] if "GRO" in family else []
        groups_of_family[int(family.attrs["NUM"])] = [
            decode(name.tobytes().partition(b"\0")[0]).strip() for name in padded_names
        ]
    families_of_group: dict[str, list[int]] = {}
    for number, names in groups_of_family.items():
        for name in names:
            families_of_group.setdefault(name, []).append(number)
    return {name: np.flatnonzero(np.isin(numbers, own)) for name, own in families_of_group.items()}
