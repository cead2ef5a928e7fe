"""Signs that a file was cut short, in the formats that have neither counts nor a closing line."""

import numpy as np

from .._geometry.incidence import multiplicities
from .._geometry.simplices import Simplices, all_facets, outer_facets, row_labels
from .mesh_formats import Ending


def looks_cut(ending: Ending, simplices: Simplices, unused_points: int) -> bool:
    """Whether the cells of a file that ends as this one does seem to be only the first of them.

    A cut leaves points that no cell uses, a surface that touches itself where cells are missing,
    and mostly half a line. A whole file may have any one of these too, as the centre of an arc is
    an unused point. So it takes two, or more unused points than a drawing leaves behind.
    """
    if ending is Ending.CLOSED:
        return False
    if unused_points > max(2, 0.1 * len(np.unique(simplices))):
        return True
    signs = [ending is Ending.WITHIN_A_LINE, unused_points > 0, _touches_itself(simplices)]
    return sum(signs) >= 2


def _touches_itself(simplices: Simplices) -> bool:
    """Whether more than two outer facets meet at a vertex in the plane, or at an edge in space."""
    if simplices.shape[1] < 3:
        return False
    ridges = all_facets(outer_facets(simplices).vertices).vertices
    return bool((multiplicities(row_labels(ridges)) > 2).any())
