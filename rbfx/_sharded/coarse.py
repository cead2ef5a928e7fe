"""The coarse space of the Schwarz preconditioner: a smooth partition of unity.

The prolongation P has a column for each of a few centres among the unknowns. At a point whose
nearest centres are at distances d₁ ≤ … ≤ dₖ, it has Shepard's weights

    Pⱼ ∝ (1 − dⱼ / dₖ)²,    Σⱼ Pⱼ = 1.

They depend on positions alone, so a process can compute any row without asking another.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._geometry.proximity import neighbours_of
from .._runtime.types import Points
from .._sparse.operator import Entries

_UNKNOWNS_PER_CENTRE = 16
# Every device holds the dense inverse of the coarse matrix.
_MAX_CENTRES = 1024


class CoarseSpace(NamedTuple):
    centres: KDTree

    @property
    def size(self) -> int:
        return int(self.centres.n)

    def prolongation(self, points: Points) -> Entries:
        """The rows of P for unknowns at these points."""
        dimension = points.shape[1]
        distances, nearest = neighbours_of(self.centres, points, 2 + 2 * dimension)
        # A little beyond the last, so that some weight is left if all are equally far.
        radius = 1.001 * distances[:, -1:] + 1e-300
        weights = (1 - distances / radius) ** 2
        return Entries(indices=nearest, weights=weights / weights.sum(axis=1, keepdims=True))


def coarse_space(points: Points) -> CoarseSpace:
    """The space for unknowns in `spatial_order`. The middle one of each run of them is a centre."""
    count = int(np.clip(len(points) // _UNKNOWNS_PER_CENTRE, 1, _MAX_CENTRES))
    centres = np.array([run[len(run) // 2] for run in np.array_split(points, count)])
    return CoarseSpace(KDTree(centres))
