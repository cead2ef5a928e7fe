"""Values at some points from a cubic that is fitted, by least squares, to those at others nearby.

The fit is to the differences from the nearest known value, so a constant is carried exactly. Where
the known points leave a cubic undetermined, as in a thin plate, the lower degrees are preferred.
"""

import numpy as np
from jaxtyping import Float

from ..._geometry.proximity import in_chunks
from ..._runtime.types import Points
from ..._sparse.operator import SparseOperator
from ..._stencil.neighbours import nearest
from ..galerkin.lagrange import monomials

_DEGREE = 3
_POINTS_PER_TERM = 3
# The size of a stencil in its own coordinates, so each degree counts this much less than the last.
_RADIUS = 0.1
# Terms that the points determine less well than this are left out.
_CUT_OFF = 1e-6


def _monomials(
    offsets: Float[np.ndarray, "*points dimension"],
) -> Float[np.ndarray, "*points terms"]:
    """Those of degrees 1 to 3, along a last axis in place of the coordinates."""
    return np.asarray(monomials(offsets, _DEGREE))[..., 1:]


def extrapolation(known: Points, wanted: Points) -> SparseOperator:
    """The matrix from values at the known points to values at the wanted ones."""
    size = min(_POINTS_PER_TERM * (1 + _monomials(known[0]).size), len(known))
    indices = nearest(known, wanted, size)
    weights = np.empty(indices.shape)
    for rows in in_chunks(np.arange(len(wanted)), 2048):
        stencils = known[indices[rows]]
        origins = stencils[:, :1]
        targets = wanted[rows, None]
        unit = np.linalg.norm(stencils[:, -1:] - targets, axis=2, keepdims=True) / _RADIUS
        fits = np.linalg.pinv(_monomials((stencils - origins) / unit), _CUT_OFF)
        weights[rows] = (_monomials((targets - origins) / unit) @ fits)[:, 0]
    weights[:, 0] += 1 - weights.sum(axis=1)
    return SparseOperator(indices, weights, len(known))
