"""The first nodes in a domain: as few as show its shape."""

import numpy as np

from ..._geometry.domains.domain import AbstractDomain
from ..._geometry.nodes.nodes import Nodes
from ..._geometry.nodes.scatter import scatter_nodes
from ..._geometry.nodes.spacing import Spacing, quasi_random
from ..._geometry.proximity import build_tree, neighbours_of
from ..._runtime.types import Lengths, Points

# About how many an even spacing puts inside, by the dimension.
_COUNTS = {1: 24, 2: 160, 3: 220}
# How fast the spacing grows away from a small feature.
_GRADING = 0.4
# The spacing on a ball, over its radius.
_ON_BALLS = 0.5


def _even_spacing(domain: AbstractDomain) -> float:
    lower, upper = domain.bounds
    probes = lower + (upper - lower) * quasi_random(4096, domain.dimension)
    volume = np.prod(upper - lower) * max(domain.inside(probes).mean(), 1e-3)
    return float(abs(volume / _COUNTS[domain.dimension]) ** (1 / domain.dimension))


def _graded(even: float, places: Points, radii: Lengths, sizes: Lengths) -> Spacing | float:
    """The spacing that has these sizes on spheres of these radii."""
    is_finer = sizes < even
    if not is_finer.any():
        return even
    tree = build_tree(places[is_finer])
    radii = radii[is_finer]
    sizes = sizes[is_finer]

    def function(points: Points) -> Lengths:
        near = neighbours_of(tree, points, 8)
        limits = sizes[near.rows] + _GRADING * np.abs(near.distances - radii[near.rows])
        return np.minimum(limits.min(axis=1), even)

    return Spacing(finest=0.0, function=function)


def first_nodes(domain: AbstractDomain) -> Nodes:
    """The spacing follows the curvature of balls."""
    if domain.dimension > 3:
        return scatter_nodes(domain, 1.0)  # It raises.
    even = _even_spacing(domain)
    places = np.zeros((0, domain.dimension))
    radii = np.zeros(0)
    if domain.has_patches:
        patches = domain.all_patches()
        balls = patches.take(np.flatnonzero(patches.is_curved & ~patches.has_axis))
        places = np.asarray(balls.origin)
        radii = np.asarray(balls.radius)
    return scatter_nodes(domain, _graded(even, places, radii, _ON_BALLS * radii))
