"""Draw the two faces of a thin slit apart, so that a triangulation can tell which is which.

A slit may be a billion times narrower than the cells beside it. The triangulation is made on the
opened points, and only its connectivity is kept: the mesh has the true points.
"""

import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.types import Points
from ..domains.brep import OUTSIDE, AbstractBRep, is_boundary, outward_signs
from ..incidence import entries
from ..vectors import norm
from .boundary_complex import BoundaryComplex

OPENING = 2e-2
"""How far each face of a slit moves back, in lengths of an edge."""

# Where the solid behind the face is too thin for that, the largest of these that fits.
_OPENINGS = np.array([OPENING, 2e-3, 2e-4])


def opened_points(brep: AbstractBRep, complex_: BoundaryComplex) -> Points:
    """The vertices, with those on a face of a slit moved back into the solid."""
    vertex, patch = entries(complex_.vertex_patches)
    points = complex_.points[vertex]
    ring_size = 3 if complex_.dimension == 2 else 7  # The vertex itself and its neighbours.
    steps = complex_.steps_to_patch_vertices(patch, points, ring_size)
    # Rounding decides what lies along a patch's border, so probe from a little way inside it.
    origins, normals = brep.project(patch, points + 0.05 * steps.mean(axis=1))
    sides = brep.sides(patch, origins)
    normals = outward_signs(sides)[:, None] * normals

    depths = norm(steps[:, 1:2]) * _OPENINGS
    reach = 3 * (depths[..., None] * normals[:, None])
    faces_slit = is_boundary(sides) & _in_domain(brep, origins[:, None] + reach).any(axis=1)
    fits = _in_domain(brep, origins[:, None] - reach)
    depth = np.where(fits & faces_slit[:, None], depths, 0.0).max(axis=1)

    moves = np.zeros_like(complex_.points)
    np.add.at(moves, vertex, -depth[:, None] * normals)
    return complex_.points + moves * 0.1 ** complex_.restraints[:, None]


def _in_domain(
    brep: AbstractBRep, probes: Float[np.ndarray, "points probes dimension"]
) -> Bool[np.ndarray, "points probes"]:
    materials = brep.materials(probes.reshape(-1, probes.shape[2]))
    return materials.reshape(probes.shape[:2]) != OUTSIDE
