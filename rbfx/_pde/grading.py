"""Stencils for steeply graded nodes."""

import functools

import numpy as np
from jaxtyping import Float, Int

from .._stencil.neighbours import Neighbourhoods

# A stencil is lopsided when its centroid is this share of its reach away from its centre, and
# graded when the spacing within it varies by this factor.
_LOPSIDED = 0.12
_GRADED = 1.8
_CANDIDATES = 6
_POWER = 0.75


class GradedNeighbourhoods(Neighbourhoods):
    """Counts distance in something like local spacings, where those change quickly.

    The nearest nodes would all lie on the fine side there, and cut the coarse side off.
    """

    @functools.cached_property
    def _spacing(self) -> Float[np.ndarray, " points"]:
        rank = min(3 * self.points.shape[1] + 1, len(self.points))
        return np.asarray(self.tree.query(self.points, [rank], workers=-1)[0])[:, 0]

    def around(
        self, centres: Int[np.ndarray, " stencils"], size: int
    ) -> Int[np.ndarray, "stencils size"]:
        stencils = super().around(centres, size)
        if self.points.shape[1] == 1 or self.positions is not self.points:
            return stencils
        origins = self.points[centres]
        centroids = np.stack([x.take(stencils).mean(axis=1) for x in self.points.T.copy()], axis=1)
        reach = np.linalg.norm(self.points[stencils[:, -1]] - origins, axis=1)
        rows = np.flatnonzero(np.linalg.norm(centroids - origins, axis=1) > _LOPSIDED * reach)
        spacings = self._spacing[stencils[rows]]
        rows = rows[spacings.max(axis=1) > _GRADED * spacings.min(axis=1)]
        wider = super().around(centres[rows], min(_CANDIDATES * size, len(self.points)))
        distances = np.linalg.norm(self.points[wider] - origins[rows, None], axis=2)
        distances /= self._spacing[wider] ** _POWER
        distances[~self._seen(centres[rows], wider)] = np.inf
        order = np.sort(np.argsort(distances, axis=1, kind="stable")[:, :size], axis=1)
        stencils[rows] = np.take_along_axis(wider, order, axis=1)
        return stencils
