"""A user's own nodes, and grids."""

import pickle

import numpy as np
import pytest

import rbfx
from rbfx import Boundary, Box, Nodes

TRIANGLE = [[0, 0], [1, 0], [0, 1]]


def test_nodes_hold_their_own_float64_copy():
    points = np.array(TRIANGLE, np.float64)
    nodes = Nodes(points, {"base": Boundary([0, 1], [0, -3])})
    points[0] = 9
    np.testing.assert_array_equal(nodes.points, TRIANGLE)
    np.testing.assert_array_equal(nodes.boundaries["base"].normals, [[0, -1], [0, -1]])
    np.testing.assert_array_equal(nodes.interior, [2])


def test_one_dimensional_nodes_take_flat_lists():
    nodes = Nodes([0, 1, 2], {"ends": Boundary([0, 2], [-1, 1])})
    assert nodes.points.shape == (3, 1)
    np.testing.assert_array_equal(nodes.boundaries["ends"].normals, [[-1], [1]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Boundary([0, 1, 0]), "repeats nodes .entries 2"),
        (lambda: Boundary([0.5]), "whole numbers"),
        (lambda: Boundary([True, False]), "flatnonzero"),
        (lambda: Boundary([0, 1], [[1, 0], [0, 0]]), "zero in rows 1"),
        (lambda: Boundary([0, 1], [[1, 0], [0, np.nan]]), "rows 1"),
        (lambda: Boundary([0, 1, 2], [[1, 0], [0, 1]]), r"\(2, 2\).*3 indices"),
        (lambda: Nodes(TRIANGLE, {"a": Boundary([3])}), "beyond the 3 points"),
        (lambda: Nodes(TRIANGLE, {"a": Boundary([0], [[0, 0, 1]])}), r"\(1, 3\).*\(3, 2\)"),
        (lambda: Nodes(TRIANGLE, {"a": [0]}), "rbfx.Boundary"),
        (lambda: Nodes(TRIANGLE, {"*": Boundary([0])}), "cannot name"),
        (lambda: Nodes(TRIANGLE, [Boundary([0])]), "Give a dict"),
        (lambda: Nodes([*TRIANGLE, [1, 0]], {}), "1 and 3"),
        (lambda: Nodes(TRIANGLE, {}, cells=[[0, 1, 3]]), "entries below 3"),
        (lambda: rbfx.grid_nodes(Box(0, 1), 1), "at least 2"),
        (lambda: rbfx.grid_nodes(Box(0, 1), (3, 3)), "2 entries.*1 axes"),
        (lambda: rbfx.grid_nodes(Box((0, 0), (1, 1)), 10**7), "memory"),
        (lambda: rbfx.grid_nodes(rbfx.Ball(0, 1), 5), "scatter_nodes"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("counts", [(5,), (4, 3), (2, 3, 4), (2, 3, 2, 3)])
def test_a_grid_is_in_c_order_with_every_face_whole(counts):
    upper = np.arange(1.0, len(counts) + 1)
    box = Box(-upper, upper)
    nodes = rbfx.grid_nodes(box, counts)
    indices = np.array(list(np.ndindex(*counts)))
    np.testing.assert_allclose(nodes.points, upper * (2 * indices / np.subtract(counts, 1) - 1))
    assert tuple(nodes.boundaries) == box.names
    for face, boundary in enumerate(nodes.boundaries.values()):
        normal = np.eye(len(counts))[face // 2] * (-1, 1)[face % 2]
        expected = np.flatnonzero(nodes.points @ normal == upper[face // 2])
        np.testing.assert_array_equal(boundary.indices, expected)
        assert (boundary.normals == normal).all()


def test_nodes_survive_pickling():
    slit = Box((0, 0), (1, 1)) - Box((0.5, 0.5), (2, 0.501))
    nodes = pickle.loads(pickle.dumps(rbfx.scatter_nodes(slit, lambda x: 0.1 + 0 * x[0])))
    assert not nodes.visible([[0.8, 0.45]], [[0.8, 0.55]])[0]
    assert nodes.contains([[0.8, 0.45], [0.8, 0.5005]]).tolist() == [True, False]
