"""Closed STL surfaces, as domains."""

import codecs
import io
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np

from .._geometry.domains.closed_surface import ClosedSurface, SurfaceError
from .._geometry.domains.shapes import AbstractDomain
from .._geometry.nodes.nodes import check_name
from .._runtime.checks import first_rows, optional_import
from .._runtime.types import Points, Rows

_SOLID = re.compile(r"^[ \t]*solid\b(.*?)$(.*?)^[ \t]*endsolid\b.*?$", re.I | re.M | re.S)


def read_surface(
    path: str | os.PathLike[str],
    *,
    name: str | Callable[[np.ndarray, np.ndarray], str | None] = "surface",
) -> AbstractDomain:
    """The inside of a closed surface in an STL file, as a domain for `scatter_nodes`.

    The file may be binary or text, and hold cavities or several separate bodies. Its triangles may
    face either way. The domain cannot be combined with others. It needs the `mesh` extra.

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
    file, default = Path(path), "surface" if callable(name) else check_name(name)
    if not file.is_file():
        raise ValueError(f"There is no file {file}. Check the name and the folder.")
    stl = optional_import("trimesh.exchange.stl", "mesh")
    try:
        solids = _solids(stl, file.read_bytes())
    except (ValueError, KeyError) as error:
        raise ValueError(
            f"{file} is damaged or is not an STL file ({error}). Export it again as STL."
        ) from error
    if not solids:
        raise ValueError(f"{file} holds no triangles. Export the part again as STL.")
    corners = np.concatenate([part for _, part in solids], dtype=float)
    if (bad := ~np.isfinite(corners).all(axis=(1, 2))).any():
        raise ValueError(
            f"{file} is damaged: triangles {first_rows(bad)} have corners that are not finite. "
            "Export it again."
        )
    titles = [check_name(title) if title and len(solids) > 1 else default for title, _ in solids]
    names = np.repeat(titles, [len(part) for _, part in solids])
    try:
        return ClosedSurface(corners, partial(_names, names, name))
    except SurfaceError as error:
        raise ValueError(f"{file} bounds no solid. {error}") from None


def _names(
    given: np.ndarray, name: object, rows: Rows, centres: Points, normals: Points
) -> list[str]:
    if not callable(name):
        return given[rows].tolist()
    chosen = map(name, centres.copy(), normals.copy())
    return [
        str(old if new is None else check_name(new))
        for old, new in zip(given[rows], chosen, strict=True)
    ]


def _solids(stl: ModuleType, data: bytes) -> list[tuple[str, np.ndarray]]:
    """The name and the triangles of each solid that has any."""
    count = int.from_bytes(data[80:84], "little")
    size = 84 + 50 * count
    # A text file's letters would count billions of triangles. Some writers pad a binary file.
    if len(data) >= size and not data[size:].strip(b"\0\r\n\x1a "):
        return [("", _corners(stl.load_stl_binary(io.BytesIO(data[:size]))))] if count else []
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    text = re.sub(r"\r\n?", "\n", text)
    # trimesh would rename solids of equal name, and pass over one that breaks off.
    solids = _SOLID.findall(text)
    if (
        text.strip()
        and not solids
        or re.search(r"^\s*(vertex|solid)\b", _SOLID.sub("", text), re.I | re.M)
    ):
        binary = "\0" in text and len(data) >= 84
        raise ValueError(
            f"it should have {size} bytes for its {count} triangles, and has {len(data)}"
            if binary
            else 'its triangles must stand between lines "solid" and "endsolid"'
        )
    found = []
    for title, body in solids:
        facets, vertices = (body.lower().count(word) for word in ("endloop", "vertex"))
        if facets or vertices:
            corners = _corners(stl.load_stl_ascii(io.BytesIO(f"solid\n{body}\nendsolid".encode())))
            if not 3 * len(corners) == 3 * facets == vertices:
                raise ValueError("each facet must have three vertices of three numbers")
            found.append((title.strip(), corners))
    return found


def _corners(loaded: dict) -> np.ndarray:
    return loaded["vertices"][loaded["faces"]]
