"""`write_vtk`: values at nodes, for ParaView or VisIt."""

import html
import os
import string
import urllib.parse
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias
from xml.etree import ElementTree

import numpy as np
from jaxtyping import Float, Int

from .._geometry.mesh.display import display_cells
from .._geometry.nodes.nodes import Nodes, check_drawable
from .._runtime.archive import atomic_path
from .._runtime.checks import Data, as_real, optional_import

_SIMPLEX_NAMES = {1: "vertex", 2: "line", 3: "triangle", 4: "tetra"}  # By the number of vertices.

Fields: TypeAlias = dict[str, Float[np.ndarray, "..."]]


class _Grid(NamedTuple):
    """What is drawn. Each point shows the values of the node that is its origin."""

    points: Float[np.ndarray, "points 3"]
    cells: Int[np.ndarray, "cells corners"]
    origins: Int[np.ndarray, " points"]
    dimension: int


def write_vtk(
    path: str | os.PathLike[str],
    nodes: Nodes,
    fields: Mapping[str, Data],
    *,
    times: Data | None = None,
) -> None:
    """Write values at nodes for ParaView or VisIt. Each file appears whole or not at all.

    Nodes from a mesh keep its cells. Nodes in a domain are joined by Delaunay cells that leave its
    holes open, and your own nodes are written as points.

    Args:
        path: A name that ends in `.vtu` or `.vtk`, or in `.pvd` for a time series. `run.pvd` lists
            one file for each time, in the folder `run_frames` beside it.
        nodes: `Nodes` in one to three dimensions.
        fields: A dict from names to arrays of shape `(N, ...)`, or `(T, N, ...)` for a series.
            Vectors in the plane get a third component of zero, and a complex field `u` becomes
            `u_real` and `u_imag`.
        times: The `T` times of a series, in increasing order.

    Raises:
        ValueError: If the suffix is another, a field does not have one row for each node, or two
            fields have one name.

    Examples:
        >>> nodes = rbfx.scatter_nodes(rbfx.Ball((0, 0), 1), 0.2)
        >>> x = nodes.points[:, 0]
        >>> rbfx.write_vtk("disc.vtu", nodes, {"x": x})
        >>> rbfx.write_vtk("disc.pvd", nodes, {"u": [x, x / 2]}, times=[0.0, 0.25])
    """
    file = Path(path)
    suffix = file.suffix.lower()
    if suffix not in (".vtu", ".vtk", ".pvd"):
        raise ValueError(f"Cannot write {path} as VTK. End its name with .vtu, .vtk or .pvd.")
    if (suffix == ".pvd") != (times is not None):
        raise ValueError(
            f"Cannot write {path}: a time series needs both its times and a name that ends in "
            ".pvd. For a single state, give no times, and end the name with .vtu."
        )
    count = len(check_drawable(nodes, "write_vtk").points)
    if not hasattr(fields, "items"):
        raise ValueError('`fields` must be a dict from names to arrays, such as {"u": values}.')
    if times is None:
        _write_grid(file, _grid(nodes), _real_fields(fields, (count,)))
        return
    times = as_real(times, "times")
    is_sequence = times.ndim == 1 and len(times) > 0 and np.isfinite(times).all()
    if not is_sequence or (np.diff(times) <= 0).any():
        raise ValueError("`times` must be a list of finite numbers that increase.")
    _write_series(file, _grid(nodes), _real_fields(fields, (len(times), count)), times)


def _grid(nodes: Nodes) -> _Grid:
    count, dimension = nodes.points.shape
    origins = np.arange(count)
    if nodes.period is not None:  # Show the nodes of a periodic side on both of its copies.
        origins = nodes.period.origins
        nodes = nodes.period.closed
    only_points = nodes.cells is None and nodes.contains is None
    return _Grid(
        points=np.pad(nodes.points, ((0, 0), (0, 3 - dimension))),
        cells=np.arange(len(origins))[:, None] if only_points else display_cells(nodes),
        origins=origins,
        dimension=dimension,
    )


def _write_grid(path: Path, grid: _Grid, fields: Fields) -> None:
    meshio = optional_import("meshio", "mesh")
    form = path.suffix.lower().removeprefix(".")
    point_data = {}
    for name, array in fields.items():
        # A VTK vector has three components, and the legacy format has no pairs at all.
        if array.shape[1:] == (2,) and (grid.dimension == 2 or form == "vtk"):
            array = np.pad(array, ((0, 0), (0, 1)))
        columns = array.reshape(len(array), -1) if array.ndim > 1 else array
        point_data[_escaped(name, form)] = columns[grid.origins]
    cells = [(_SIMPLEX_NAMES[grid.cells.shape[1]], grid.cells)]
    with atomic_path(path) as temporary:
        meshio.write(temporary, meshio.Mesh(grid.points, cells, point_data), file_format=form)


def _escaped(name: str, form: str) -> str:
    """A name in ASCII that VTK's reader turns back into it. meshio writes names as they are."""
    if form == "vtk":
        return urllib.parse.quote(name, safe=string.punctuation.replace("%", ""))
    return "".join(c if " " <= c <= "~" else f"&#{ord(c)};" for c in html.escape(name))


def _write_series(
    path: Path, grid: _Grid, fields: Fields, times: Float[np.ndarray, " times"]
) -> None:
    """A file for each time, and last the collection that lists them."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    with atomic_path(path) as temporary:
        folder = path.with_name(f"{path.stem}_frames")
        folder.mkdir(exist_ok=True)
        for k, time in enumerate(times.tolist()):
            frame = folder / f"{path.stem}_{k:04}.vtu"
            _write_grid(frame, grid, {name: array[k] for name, array in fields.items()})
            relative = f"{folder.name}/{frame.name}"
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=relative)
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)


def _real_fields(fields: Mapping[str, Data], leading_shape: tuple[int, ...]) -> Fields:
    """Each field as one real array or two."""
    arrays = {}
    for key, field in fields.items():
        parts = {str(key): field}
        if np.iscomplexobj(field):
            values = np.asanyarray(field)
            parts = {f"{key}_real": np.real(values), f"{key}_imag": np.imag(values)}
        for name, part in parts.items():
            if not name or name in arrays:
                raise ValueError(f"Give each field a name of its own. {name!r} is empty or taken.")
            arrays[name] = as_real(part, name)
            if arrays[name].shape[: len(leading_shape)] != leading_shape:
                each_time = " for each time" if len(leading_shape) > 1 else ""
                raise ValueError(
                    f"Field {key!r} has shape {arrays[name].shape}, which should start with "
                    f"{leading_shape}. Give one row a node{each_time}."
                )
    return arrays
