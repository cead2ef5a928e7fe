"""The curved walls that a mesh's flat facets stand for."""

import numpy as np

from .._types import Points, Rows
from .background import Background


def with_arcs(
    points: Points,
    cells: np.ndarray,
    facets: np.ndarray,
    walls: dict[str, Rows],
    regions: dict[str, Rows],
) -> Background:
    """The background of these cells."""
    return Background(points, cells, facets, walls, regions, np.zeros((0, 2), int), points[:0])
