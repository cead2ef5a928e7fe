import numpy as np
import pytest

from rbfx._shape.samples import sample_stencils


@pytest.fixture(scope="session")
def clouds():
    """Stencils of one family of clouds, from a seed that Hypothesis draws."""

    def draw(seed, family, size, dimension, count=16):
        return sample_stencils(np.random.default_rng(seed), count, size, dimension, [family])

    return draw
