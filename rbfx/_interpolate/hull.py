"""The data's convex hull: its faces, and places within it."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import ConvexHull, QhullError

from .._runtime.types import Points
from .._stencil.neighbours import ranked_distance
from .._stencil.trees import rough_tree
from .frame import onto_sphere, sphere_centre

# The number of a hull's faces grows exponentially with the dimension.
_MOST_DIMENSIONS = 6
_PLACES = 256
# The least radius of a void, over the nodes' extent.
_VOID = 0.15


def hull_faces(points: Points) -> Float[np.ndarray, "faces terms"]:
    """Rows (n, b) with n·x + b ≤ 0 in the hull. On a sphere, the hull is taken within it."""
    low = points.min(axis=0)
    width = np.ptp(points, axis=0)
    centre = sphere_centre(points)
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


def encloses_void(nodes: Points) -> bool:
    """Whether the nodes lie along the rim of a region, and leave most of its inside empty."""
    places = places_among(nodes)
    if len(places) == 0:
        return False
    tree = rough_tree(nodes)
    gaps, near = tree.search(places, 1)
    spacing = np.median(ranked_distance(tree, nodes[near[:, 0]], 1))
    return bool(gaps.max() > max(_VOID * np.ptp(nodes, axis=0).max(), 3 * spacing))


def places_among(nodes: Points) -> Points:
    """Random points in the convex hull, or on the sphere above them. Above 3-D there are none."""
    count, dimension = nodes.shape
    if dimension > 3 or count <= dimension + 1:
        return nodes[:0]
    low = nodes.min(axis=0)
    width = np.ptp(nodes, axis=0)
    places = np.random.default_rng(0).random((8 * _PLACES, dimension))
    centre = sphere_centre(nodes)
    if dimension > 1:
        # Every node on a sphere is a corner of the hull, so a sample must do there.
        corners = nodes if centre is None else nodes[:: 1 + count // 1000]
        try:
            faces = ConvexHull((corners - low) / width).equations
        except QhullError:
            return nodes[:0]
        places = places[np.all(places @ faces[:, :-1].T + faces[:, -1] <= 0, axis=1)]
    places = low + width * places[:_PLACES]
    return places if centre is None else onto_sphere(places, centre, nodes[0])
