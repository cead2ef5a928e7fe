"""Wavefront's OBJ, for flat meshes. meshio loses its names, and refuses Blender's normals."""

from collections import defaultdict
from pathlib import Path

from ..text import decode
from .mesh_file import Cell, Ending, MeshFile, from_labels


def read_obj(path: Path) -> MeshFile:
    """The faces and lines, with a group for each object, group and material."""
    text = decode(path.read_bytes())
    points = {}
    cells = {}
    groups = defaultdict(list)
    current: dict[str, list[str]] = {}
    keyword = ""
    for line in filter(str.strip, text.replace("\\\n", " ").split("\n")):
        keyword, *fields = line.partition("#")[0].split() or ["#"]
        if keyword == "v":  # A colour may follow.
            x, y, z = map(float, fields[:3])
            points[len(points) + 1] = [x, y, z]
        elif keyword in ("o", "g", "usemtl"):
            names = fields if keyword == "g" else [" ".join(fields)]
            current[keyword] = [name for name in names if name not in ("", "default", "(null)")]
        elif keyword in ("f", "l"):
            # Each field is vertex/texture/normal, and a negative number counts back from here.
            numbers = [int(field.partition("/")[0]) for field in fields]
            nodes = [number if number > 0 else len(points) + 1 + number for number in numbers]
            # A line has no material, and the object's name is that of its faces.
            names = sum(current.values(), []) if keyword == "f" else current.get("g", [])
            for cell in _cells(keyword, nodes):
                for name in names:
                    groups[name].append(len(cells))
                cells[len(cells)] = cell
    mesh = from_labels(points, cells, groups, node_sets={})
    return mesh if keyword == "#" else mesh._replace(ending=Ending.among_cells(text))


def _cells(keyword: str, nodes: list[int]) -> list[Cell]:
    if keyword == "l":
        return [Cell("line", nodes[k : k + 2]) for k in range(len(nodes) - 1)]
    if len(nodes) < 3:
        raise EOFError("a face has fewer than three vertices")
    if len(nodes) > 4:
        raise NotImplementedError(f"polygon of {len(nodes)} nodes")
    return [Cell("triangle" if len(nodes) == 3 else "quad", nodes)]
