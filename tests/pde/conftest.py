import jax
import numpy as np
import pytest

import rbfx


@pytest.fixture(scope="session")
def square():
    return rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)), 0.05)


@pytest.fixture(scope="session")
def rod():
    return rbfx.grid_nodes(rbfx.Box((0,), (1,)), (41,))


@pytest.fixture(scope="session")
def manufacture():
    """A function's values, and conditions that it meets, of kinds D, N or R by boundary."""

    def make(exact, nodes, kinds):
        values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(exact)))(nodes.points))
        conditions = {}
        for i, (name, boundary) in enumerate(sorted(nodes.boundaries.items())):
            u, flux = values[boundary.indices], (slopes[boundary.indices] * boundary.normals).sum(1)
            options = {
                "D": rbfx.Dirichlet(u),
                "N": rbfx.Neumann(flux),
                "R": rbfx.Robin(2.0, 0.5, 2 * u + 0.5 * flux),
            }
            conditions[name] = options[kinds[i % len(kinds)]]
        return values, conditions

    return make
