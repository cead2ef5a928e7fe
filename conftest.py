"""Settings and fixtures for tests/, property_tests/ and the docstring examples."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """Find a public data file in the folder `shared` beside the project, or skip the test."""

    def find(name):
        path = Path(__file__).resolve().parent.parent / "shared" / name
        if not path.exists():
            pytest.skip(f"{name} is not available")
        return path

    return find


@pytest.fixture(autouse=True)
def _docstring_examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        import rbfx

        doctest_namespace.update(rbfx=rbfx, np=np, jnp=jnp, jax=jax)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
