"""How a fit honours suspect readings, which would spoil it far and wide if it were solved for them.

Each adds h (1 − r²/ρ²)³ within the distance ρ of the nearest other point. Its height h is the
reading less the fit to the others.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.tracing import namespace
from .._runtime.types import Mask, Points, Values
from .._stencil.neighbours import ranked_distance
from .._stencil.system import square_norm
from .replicates import centroids, coincident


class Bumps(eqx.Module):
    """One bump for each suspect row.

    Attributes:
        shares: 1 over the number of rows at its point.
        centres: In the coordinates x @ anisotropy.
    """

    rows: Int[Values, " bumps"]
    shares: Float[Values, " bumps"]
    centres: Float[Values, "bumps dimension"]
    radii: Float[Values, " bumps"]
    anisotropy: Float[Values, "dimension dimension"]
    heights: Float[Values, "bumps columns"] | None = None

    def _shapes(self, x: Values) -> Float[Values, "*queries bumps"]:
        squares = square_norm((x @ self.anisotropy)[..., None, :] - self.centres) / self.radii**2
        return namespace(squares).maximum(1 - squares, 0.0) ** 3

    def __call__(self, x: Values) -> Float[Array, " columns"]:
        return jnp.matmul(self._shapes(x), jnp.asarray(self.heights))

    def clearance(self, x: Values) -> Float[Values, "queries 1"]:
        """0 at each suspect reading, and 1 beyond the bumps."""
        return (1 - self._shapes(x)).prod(axis=1, keepdims=True)


def make_bumps(
    points: Points,
    is_read: Mask,
    is_suspect: Mask,
    anisotropy: Float[np.ndarray, "dimension dimension"],
) -> Bumps:
    """For the suspects among the rows that have a reading."""
    stretched = points[is_read] @ anisotropy
    node = coincident(stretched)
    centres = points[is_suspect] @ anisotropy
    return Bumps(
        rows=np.flatnonzero(is_suspect),
        shares=1 / np.bincount(node)[node[is_suspect[is_read]]],
        centres=centres,
        radii=ranked_distance(centroids(stretched, node), centres, 1),
        anisotropy=anisotropy,
    )
