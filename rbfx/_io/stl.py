"""`read_surface`: a closed STL surface as a domain.

trimesh parses the triangles. The file's structure is checked here, because trimesh renames solids
of equal name, passes over one that breaks off, and takes a padded or cut binary file for text.
"""

import functools
import io
import os
import re
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from .._geometry.domains.closed_surface import ClosedSurface, SurfaceError
from .._geometry.domains.domain import AbstractDomain
from .._geometry.names import check_name
from .._geometry.simplices import is_among, outer_facets
from .._runtime.checks import first_rows, optional_import
from .._runtime.types import Points, Rows, Vector
from .cell_kinds import in_vtk_order
from .text import decode

Triangles: TypeAlias = Float[np.ndarray, "_ 3 3"]

# A binary file has 80 bytes of comment, the number of triangles in 4 more, and then the triangles.
_COMMENT_BYTES = 80
_HEADER_BYTES = 84
_TRIANGLE_BYTES = 50
_PADDING = b"\0\r\n\x1a "  # What some writers append to a binary file.

# A STEP part's quadratic triangles on one radius of curvature, and the flat ones in each.
_PER_RADIUS = 5.0
_QUARTERS = [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]

_FLAGS = re.IGNORECASE | re.MULTILINE
_SOLID = re.compile(r"^[ \t]*solid\b(.*?)$(.*?)^[ \t]*endsolid\b.*?$", _FLAGS | re.DOTALL)
_KEYWORD = re.compile(r"^\s*(vertex|solid)\b", _FLAGS)


class Solid(NamedTuple):
    title: str
    triangles: Triangles


def read_surface(
    path: str | os.PathLike[str],
    *,
    name: str | Callable[[Vector, Vector], str | None] = "surface",
) -> AbstractDomain:
    """The inside of a closed surface in an STL file, as a domain for `scatter_nodes`.

    The file may be binary or text, and hold cavities or several separate bodies. Its triangles may
    face either way. It combines with shapes by `-`, `|` and `&`. It needs the `mesh` extra.
    A STEP part is cut into triangles, with the extra `cad`; `read_mesh` keeps its curved faces.

    Args:
        path: The file.
        name: The name of the boundary; or a function of a triangle's centre and outward normal that
            returns its name, or `None` for `"surface"`. If a text file has several named solids,
            their names take the place of the string, and of `None`.

    Raises:
        ValueError: If the file is missing, empty or damaged, or the surface is open, or crosses or
            touches itself.
        ImportError: If trimesh is not installed.

    Examples:
        >>> import trimesh
        >>> _ = trimesh.creation.box((2, 1, 1)).export("bar.stl")
        >>> bar = rbfx.read_surface("bar.stl", name=lambda x, n: "top" if n[2] > 0.9 else None)
        >>> sorted(rbfx.scatter_nodes(bar, 0.25).boundaries)
        ['surface', 'top']
    """
    file = Path(path)
    default = "surface" if callable(name) else check_name(name)
    solids = load_solids(file)
    triangles = np.concatenate([solid.triangles for solid in solids], dtype=float)
    not_finite = ~np.isfinite(triangles).all(axis=(1, 2))
    if not_finite.any():
        raise ValueError(
            f"{file} is damaged: triangles {first_rows(not_finite)} have corners that are not "
            "finite. Export it again."
        )
    # The title of a file's only solid names the part, and not a boundary.
    titles = [
        check_name(solid.title) if solid.title and len(solids) > 1 else default for solid in solids
    ]
    default_names = np.repeat(titles, [len(solid.triangles) for solid in solids])
    rule = name if callable(name) else None
    try:
        return ClosedSurface(triangles, functools.partial(_boundary_names, default_names, rule))
    except SurfaceError as error:
        raise ValueError(f"{file} bounds no solid. {error}") from None


def _boundary_names(
    default_names: Shaped[np.ndarray, " triangles"],
    rule: Callable[[Vector, Vector], str | None] | None,
    rows: Rows,
    centres: Points,
    normals: Points,
) -> list[str]:
    """The names of some of the file's triangles, once the surface knows their outward normals."""
    names = default_names[rows].tolist()
    if rule is None:
        return names
    chosen = map(rule, centres.copy(), normals.copy())  # The user's function may change its input.
    return [
        default if name is None else str(check_name(name))
        for default, name in zip(names, chosen, strict=True)
    ]


def _tessellated(file: Path) -> list[Solid]:
    """The outer faces of a STEP part: the named ones, and the rest."""
    from .mesh_formats import read_mesh_file, step  # That package reads flat STL through this one.

    part = read_mesh_file(file, functools.partial(step.read_step, per_radius=_PER_RADIUS))
    cells, faces = part.blocks
    is_outer = is_among(faces.corners, outer_facets(cells.corners).vertices)
    triangles = part.points[in_vtk_order(faces, part.points).cells[:, _QUARTERS]]
    titles = np.full(len(triangles), "", object)
    for name, rows in faces.groups.items():
        titles[rows] = name
    return [
        Solid(title, triangles[is_outer & (titles == title)].reshape(-1, 3, 3))
        for title in sorted(set(titles[is_outer]))
    ]


def load_solids(file: Path) -> list[Solid]:
    """The solids of a file, which must have at least one."""
    if not file.is_file():
        raise ValueError(f"There is no file {file}. Check the name and the folder.")
    if file.suffix.lower() in (".step", ".stp"):
        return _tessellated(file)
    try:
        solids = parse_stl(file.read_bytes())
    except (ValueError, KeyError) as error:
        raise ValueError(
            f"{file} is damaged or is not an STL file ({error}). Export it again as STL."
        ) from error
    if not solids:
        raise ValueError(f"{file} holds no triangles. Export the part again as STL.")
    return solids


def parse_stl(content: bytes) -> list[Solid]:
    """The solids in a binary or a text file that have any triangles."""
    stl = optional_import("trimesh.exchange.stl", "mesh")
    count = int.from_bytes(content[_COMMENT_BYTES:_HEADER_BYTES], "little")
    length = _HEADER_BYTES + _TRIANGLE_BYTES * count
    # A binary file may start with "solid" too, so its length decides. The letters of a text file
    # would count as hundreds of millions of triangles.
    if len(content) >= length and not content[length:].strip(_PADDING):
        if count == 0:
            return []
        mesh = stl.load_stl_binary(io.BytesIO(content[:length]))
        return [Solid("", mesh["vertices"][mesh["faces"]])]

    text = decode(content)
    sections = _SOLID.findall(text)
    has_no_solid = text.strip() and not sections
    has_stray_lines = _KEYWORD.search(_SOLID.sub("", text))
    if has_no_solid or has_stray_lines:
        if b"\0" in content and len(content) >= _HEADER_BYTES:
            raise ValueError(
                f"it should have {length} bytes for its {count} triangles, and has {len(content)}"
            )
        raise ValueError('its triangles must stand between lines "solid" and "endsolid"')
    solids = [Solid(title.strip(), _parse_facets(stl, body)) for title, body in sections]
    return [solid for solid in solids if len(solid.triangles)]


def _parse_facets(stl: ModuleType, body: str) -> Triangles:
    """The triangles between the lines "solid" and "endsolid"."""
    facet_count = body.lower().count("endloop")
    vertex_count = body.lower().count("vertex")
    if facet_count == vertex_count == 0:
        return np.empty((0, 3, 3))
    mesh = stl.load_stl_ascii(io.BytesIO(f"solid\n{body}\nendsolid".encode()))
    triangles = mesh["vertices"][mesh["faces"]]
    if len(triangles) != facet_count or vertex_count != 3 * facet_count:
        raise ValueError("each facet must have three vertices of three numbers")
    return triangles
