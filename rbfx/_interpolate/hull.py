"""The data's convex hull: testing whether a query is in it, and levelling off beyond it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import ConvexHull

from .._runtime.types import Points, Values
from .frame import eased, onto_sphere, sphere_centre

_DIRECTIONS, _POWER = 32, 24
# How far beyond the envelope a fit goes on, as a share of the way from the centre.
_ROOM = 0.12
# The number of a hull's faces grows exponentially with the dimension.
_MOST_DIMENSIONS = 6


class Envelope(eqx.Module):
    """A smooth convex body around the hull: the x with ‖max(0, (x − centre) @ normals)‖₂₄ ≤ 1."""

    centre: Float[Values, " dimension"]
    normals: Float[Values, "dimension faces"]

    def clamp(self, x: Array) -> Array:
        """x inside and nearby; beyond, a C² map towards the centre that comes to rest."""
        power = jnp.sum(jnp.maximum((x - self.centre) @ self.normals, 0.0) ** _POWER)
        gauge = jnp.where(power > 1, power, 1.0) ** (1 / _POWER)
        return x + (x - self.centre) * (eased(gauge, 0.0, 1 + _ROOM, 2 * _ROOM) / gauge - 1)


def make_envelope(nodes: Points) -> Envelope:
    """The envelope of nodes that have no flat direction."""
    centre = nodes.mean(axis=0)
    centred = nodes - centre
    # The faces look towards the bounding box's surface, as seen with the nodes' spread evened out.
    sides = np.cbrt(np.random.default_rng(0).uniform(-1, 1, (len(centre), _DIRECTIONS)))
    widths = centred.std(axis=0)
    _, spreads, axes = np.linalg.svd(centred / widths, full_matrices=False)
    normals = (axes.T / spreads) @ axes @ np.c_[sides, -sides] / widths[:, None]
    if (middle := sphere_centre(nodes)) is not None:
        # A cap is thin, and the sphere curves out of it at once. The room follows the sphere.
        beyond = onto_sphere(nodes + _ROOM * centred, middle, nodes[0])
        centred = np.r_[centred, (beyond - centre) / (1 + _ROOM)]
    powers = np.zeros(len(centred))
    for normal in normals.T:
        heights = centred @ normal
        normal /= heights.max()
        powers += (heights / heights.max()).clip(0.1) ** _POWER
    return Envelope(centre, normals / powers.max() ** (1 / _POWER))


def hull_faces(points: Points) -> Float[np.ndarray, "faces terms"]:
    """Rows (n, b) with n·x + b ≤ 0 in the hull. On a sphere, the hull is taken within it."""
    low, width, centre = points.min(axis=0), np.ptp(points, axis=0), sphere_centre(points)
    if len(low) > _MOST_DIMENSIONS:
        raise ValueError(
            f'outside="hull" takes up to {_MOST_DIMENSIONS} dimensions, and the points span '
            f'{len(low)}. Use outside="nan", which blanks what is far from every point.'
        )
    width = np.where(width > 0, width, 1.0)
    unit = (points - low) / width
    if len(low) == 1:
        faces = np.array([[-1.0, 0.0], [1.0, -unit.max()]])
    elif centre is None:
        faces = np.unique(ConvexHull(unit).equations, axis=0)
    else:
        apex = (centre - low) / width
        faces = ConvexHull(np.vstack([unit, apex])).equations
        faces = faces[np.abs(faces @ np.append(apex, 1)) < 1e-9]
    normals = faces[:, :-1] / width
    # The slack keeps points on a face inside, whatever their rounding.
    return np.c_[normals, faces[:, -1] - normals @ low - 1e-9]
