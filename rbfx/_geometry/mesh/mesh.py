"""Simplices between the nodes, on which the weak form integrates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.types import Rows


class Background(NamedTuple):
    """Cells that fill a domain, meet face to face, and lie in one material each.

    Attributes:
        points: The nodes, and then any vertices that the cells need besides.
        cells: Rows of `points`, in either orientation. None is flat, and they use every point.
        facets: Every facet that belongs to one cell only.
        walls: The rows of `facets` on each boundary of the nodes. They may overlap.
        regions: The rows of `cells` in each named region. They may overlap, or leave some out.
        arcs: The ends of each edge that follows a curved wall or interface, or bends with a thin
            layer between two.
        middles: Its point halfway along. The edge is the circle through all three.
    """

    points: Float[np.ndarray, "vertices dimension"]
    cells: Int[np.ndarray, "cells corners"]
    facets: Int[np.ndarray, "facets dimension"]
    walls: dict[str, Rows]
    regions: dict[str, Rows]
    arcs: Int[np.ndarray, "arcs 2"]
    middles: Float[np.ndarray, "arcs dimension"]
