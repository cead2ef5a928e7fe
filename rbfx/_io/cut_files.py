"""Signs that a file was cut short, in the formats that have neither counts nor a closing line."""

import os

import numpy as np

from .._geometry.incidence import multiplicities
from .._geometry.simplices import Simplices, all_facets, outer_facets, row_labels
from .._runtime.cautions import caution
from .mesh_formats import Ending, MeshFile


def check_whole(file: MeshFile, simplices: Simplices, path: str | os.PathLike[str]) -> None:
    """Raise if the file's cells, split into these simplices, seem to be only the first of them.

    A cut leaves points that no cell uses, a surface that touches itself where cells are missing,
    and mostly half a line. A whole file may have any one of these too, as the centre of an arc is
    an unused point. So it takes two, or more unused points than a drawing leaves behind.
    """
    if file.ending is Ending.CLOSED:
        return
    used = len(np.unique(simplices))
    unused = len(file.points) - used
    has_gaps = _touches_itself(simplices)
    signs = [file.ending is Ending.WITHIN_A_LINE, unused > 0, has_gaps]
    finding = (
        f"it ends among its cells, which leave {'gaps' if has_gaps else 'some points unused'}. "
        "Export or copy it again. If it is whole, end it with a comment line."
    )
    if sum(signs) >= 2 or unused > max(2, 0.1 * used):
        raise ValueError(f"{path} seems to be cut short: {finding}")
    if unused > 0 or has_gaps:
        caution(f"{path} may be cut short: {finding}")


def _touches_itself(simplices: Simplices) -> bool:
    """Whether more than two outer facets meet at a vertex in the plane, or at an edge in space."""
    if simplices.shape[1] < 3:
        return False
    ridges = all_facets(outer_facets(simplices).vertices).vertices
    return bool((multiplicities(row_labels(ridges)) > 2).any())
