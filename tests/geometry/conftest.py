"""Measures of a mesh that do not use the library's own geometry."""

import itertools
import math
import pickle
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest


def _cubic_rule(order):
    """Barycentric points and weights that integrate cubics exactly on a simplex."""
    centre = np.full(order + 1, 1 / (order + 1))
    others = (1 + 2 * np.eye(order + 1)) / (order + 3)
    weight = (order + 3) ** 2 / (4 * (order + 1) * (order + 2))
    weights = np.append(1 - (order + 1) * weight, np.full(order + 1, weight))
    return np.vstack([centre, others]), weights


def _quadratic_measures(mesh, simplices):
    """The size of each simplex with its arcs as parabolas, and its least over its mean Jacobian."""
    points = mesh.points
    order = simplices.shape[1] - 1
    if not order:
        return np.ones(len(simplices)), np.ones(len(simplices))
    sagittas = mesh.middles - points[mesh.arcs].mean(axis=1)
    sagitta_of = dict(zip(map(frozenset, mesh.arcs.tolist()), sagittas, strict=True))
    rule, weights = _cubic_rule(order)
    places = np.vstack([rule, np.eye(order + 1)])  # The corners count for the least Jacobian.
    gradients = np.vstack([-np.ones(order), np.eye(order)])
    straight = points[simplices[:, 1:]] - points[simplices[:, :1]]
    jacobians = np.repeat(straight[:, None], len(places), axis=1)
    for i, j in itertools.combinations(range(order + 1), 2):
        edges = simplices[:, [i, j]].tolist()
        own = [sagitta_of.get(frozenset(edge), 0 * points[0]) for edge in edges]
        bubble = 4 * (places[:, i, None] * gradients[j] + places[:, j, None] * gradients[i])
        jacobians += bubble[..., None] * np.reshape(own, (-1, 1, 1, points.shape[1]))
    if order == points.shape[1]:
        sizes = np.linalg.det(jacobians) * np.sign(np.linalg.det(straight))[:, None]
    else:
        sizes = np.linalg.svd(jacobians, compute_uv=False).prod(axis=2)
    means = sizes[:, : len(weights)] @ weights
    return means / math.factorial(order), sizes.min(axis=1) / means


def _measured(nodes):
    mesh = pickle.loads(pickle.dumps(nodes.background))()
    np.testing.assert_array_equal(mesh.points[: len(nodes.points)], nodes.points)
    assert len(np.unique(mesh.cells)) == len(mesh.points)
    sides = list(itertools.combinations(range(nodes.dimension + 1), nodes.dimension))
    facets = np.sort(mesh.cells)[:, sides].reshape(-1, nodes.dimension)
    counts = Counter(map(tuple, facets.tolist()))
    outer = sorted(facet for facet, count in counts.items() if count == 1)
    assert max(counts.values()) == 2
    assert outer == sorted(map(tuple, np.sort(mesh.facets).tolist()))
    assert set(mesh.walls) == set(nodes.boundaries)
    volumes, thinnest = _quadratic_measures(mesh, mesh.cells)
    areas, _ = _quadratic_measures(mesh, mesh.facets)
    areas = {name: areas[rows].sum() for name, rows in mesh.walls.items()}
    return SimpleNamespace(
        mesh=mesh,
        volume=volumes.sum(),
        thinnest=thinnest.min(),
        areas=areas,
        regions={name: volumes[rows].sum() for name, rows in mesh.regions.items()},
    )


@pytest.fixture(scope="session")
def measured():
    """Check that some nodes' cells meet face to face, and measure them."""
    return _measured
