import numpy as np

import rbfx


def test_steep_grading_at_a_reentrant_corner_keeps_the_far_field():
    shape = rbfx.Polygon([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)])
    nodes = rbfx.scatter_nodes(shape, lambda x: min(0.1, 2e-3 + 0.25 * np.hypot(*x)))
    x, y = nodes.points.T
    r, angle = np.hypot(x, y), (np.arctan2(y, x) + 0.5) % (2 * np.pi) - 0.5
    exact = r ** (2 / 3) * np.sin(2 * angle / 3)
    conditions = {name: rbfx.Dirichlet(exact[b.indices]) for name, b in nodes.boundaries.items()}
    error = rbfx.solve(rbfx.Laplacian(), 0.0, nodes, conditions).values - exact
    assert np.sqrt(np.mean(error[r > 0.3] ** 2)) < 1e-3
