"""What a mesh file holds, in any format."""

import enum
import importlib
from collections.abc import Hashable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.types import Rows
from ..cell_kinds import CellBlock


class UnsupportedForm(Exception):
    """A file that may well be valid, in a form that is not read. Its name precedes the message."""

    def __init__(self, form: str, remedy: str) -> None:
        super().__init__(f"{form}, which rbfx does not read. {remedy}")


class Ending(enum.Enum):
    """How a file ends. Only counts, a closing line or later data prove that no cell is missing."""

    CLOSED = enum.auto()
    AFTER_A_CELL = enum.auto()
    WITHIN_A_LINE = enum.auto()

    @staticmethod
    def among_cells(text: str) -> "Ending":
        return Ending.AFTER_A_CELL if text.endswith("\n") else Ending.WITHIN_A_LINE


class MeshFile(NamedTuple):
    """Points, and blocks of cells of any dimensions. A side set is a group in a block of facets.

    Attributes:
        node_sets: The rows of `points` in each named set.
        entity_dimensions: That of the curve, surface or volume that each point lies inside.
    """

    points: Float[np.ndarray, "points coordinates"]
    blocks: list[CellBlock]
    node_sets: dict[str, Rows]
    entity_dimensions: Int[np.ndarray, " points"] | None = None
    ending: Ending = Ending.CLOSED


class Cell(NamedTuple):
    """One cell: a key of `CELL_KINDS`, and the labels of its nodes."""

    kind: str
    nodes: Sequence[Hashable]


def from_labels(
    points: Mapping[Any, Sequence[float]],
    cells: Mapping[Any, Cell],
    cell_sets: Mapping[str, Sequence[Hashable]],
    node_sets: Mapping[str, Sequence[Hashable]],
) -> MeshFile:
    """The mesh of a format that labels each point and cell. A set may hold unused labels."""
    point_rows = {label: row for row, label in enumerate(points)}
    blocks = []
    for kind in dict.fromkeys(cell.kind for cell in cells.values()):
        labels = [label for label, cell in cells.items() if cell.kind == kind]
        cell_rows = {label: row for row, label in enumerate(labels)}
        nodes = [[point_rows.get(node, -1) for node in cells[label].nodes] for label in labels]
        blocks.append(CellBlock(kind, np.array(nodes), groups=_rows_in_sets(cell_sets, cell_rows)))
    coordinates = np.array(list(points.values()), float).reshape(-1, 3)
    return MeshFile(coordinates, blocks, node_sets=_rows_in_sets(node_sets, point_rows))


def _rows_in_sets(
    sets: Mapping[str, Sequence[Hashable]], rows: Mapping[Any, int]
) -> dict[str, Rows]:
    found = {name: [rows[label] for label in sets[name] if label in rows] for name in sets}
    return {name: np.array(members) for name, members in found.items() if members}


def container_library(package: str) -> ModuleType:
    """Import h5py or netCDF4, which the `mesh` extra leaves out since few formats need them."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"This format needs {package}, which is not installed. Run pip install {package}, or "
            "export the mesh as Gmsh .msh or as .vtu."
        ) from error
