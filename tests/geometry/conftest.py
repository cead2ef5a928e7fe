"""Measures of background cells that do not use the library's own geometry."""

import itertools
import math
import pickle
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest


def _quadratic_measures(background, simplices):
    """The size of each simplex with its arcs as parabolas, and its least over its mean Jacobian."""
    points, order = background.points, simplices.shape[1] - 1
    if not order:
        return np.ones(len(simplices)), np.ones(len(simplices))
    sagittas = background.middles - points[background.arcs].mean(axis=1)
    bends = dict(zip(map(frozenset, background.arcs.tolist()), sagittas, strict=True))
    # The centre, with sites that make the rule exact for cubics; and then the corners.
    sites = np.vstack(
        [np.full(order + 1, 1 / (order + 1)), (1 + 2 * np.eye(order + 1)) / (order + 3)]
    )
    weight = (order + 3) ** 2 / (4 * (order + 1) * (order + 2))
    weights = np.r_[1 - (order + 1) * weight, [weight] * (order + 1)]
    sites, slopes = (
        np.vstack([sites, np.eye(order + 1)]),
        np.vstack([-np.ones(order), np.eye(order)]),
    )
    spokes = points[simplices[:, 1:]] - points[simplices[:, :1]]
    maps = np.repeat(spokes[:, None], len(sites), axis=1)
    for i, j in itertools.combinations(range(order + 1), 2):
        bend = [bends.get(frozenset(edge), 0 * points[0]) for edge in simplices[:, [i, j]].tolist()]
        shape = 4 * (sites[:, i, None] * slopes[j] + sites[:, j, None] * slopes[i])
        maps += shape[..., None] * np.reshape(bend, (-1, 1, 1, points.shape[1]))
    if order == points.shape[1]:
        sizes = np.linalg.det(maps) * np.sign(np.linalg.det(spokes))[:, None]
    else:
        sizes = np.linalg.svd(maps, compute_uv=False).prod(axis=2)
    means = sizes[:, : len(weights)] @ weights
    return means / math.factorial(order), sizes.min(axis=1) / means


def _measured(nodes):
    background = pickle.loads(pickle.dumps(nodes.background))()
    points, cells = background.points, background.cells
    np.testing.assert_array_equal(points[: len(nodes.points)], nodes.points)
    assert len(np.unique(cells)) == len(points)
    sides = itertools.combinations(range(cells.shape[1]), nodes.dimension)
    counts = Counter(
        map(tuple, np.sort(cells)[:, list(sides)].reshape(-1, nodes.dimension).tolist())
    )
    outer = sorted(facet for facet, count in counts.items() if count == 1)
    assert max(counts.values()) == 2 and outer == sorted(
        map(tuple, np.sort(background.facets).tolist())
    )
    assert set(background.walls) == set(nodes.boundaries)
    volumes, thinnest = _quadratic_measures(background, cells)
    areas = _quadratic_measures(background, background.facets)[0]
    return SimpleNamespace(
        background=background,
        volume=volumes.sum(),
        thinnest=thinnest.min(),
        walls={name: areas[rows].sum() for name, rows in background.walls.items()},
        regions={name: volumes[rows].sum() for name, rows in background.regions.items()},
    )


@pytest.fixture(scope="session")
def measured():
    """Check that some nodes' cells meet face to face, and measure them."""
    return _measured
