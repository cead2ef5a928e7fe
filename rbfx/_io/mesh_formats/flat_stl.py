"""An STL file as a mesh, which fills a region only if its triangles lie in a plane."""

from pathlib import Path

import numpy as np

from ..cell_kinds import CellBlock
from ..stl import parse_stl
from .mesh_file import MeshFile


def read_flat_stl(path: Path) -> MeshFile:
    """The triangles on shared points, with a group for each solid if there are several."""
    solids = parse_stl(path.read_bytes())
    if not solids:
        return MeshFile(np.empty((0, 3)), blocks=[], node_sets={})
    corners = np.concatenate([solid.triangles for solid in solids], dtype=float).reshape(-1, 3)
    _, first, labels = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    kept = np.sort(first)
    cells = np.searchsorted(kept, first)[labels].reshape(-1, 3)
    titles = np.repeat([solid.title for solid in solids], [len(s.triangles) for s in solids])
    names = [solid.title for solid in solids if solid.title and len(solids) > 1]
    groups = {name: np.flatnonzero(titles == name) for name in names}
    return MeshFile(corners[kept], [CellBlock("triangle", cells, groups)], node_sets={})
