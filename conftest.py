"""Settings and fixtures for tests/, property_tests/ and the docstring examples."""

import ctypes
import gc
import re
import shlex
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from hypothesis import HealthCheck, settings

from rbfx._cli import main
from rbfx._runtime.cache import Cache

jax.config.update("jax_enable_x64", True)
# Tracing makes many small objects, and records where each operation came from.
gc.set_threshold(50_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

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


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    """Run the Python blocks and the `$ rbfx` lines of a page of the manual, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(text, name):
        namespace = {"__name__": "__main__"}
        blocks = re.findall(r"^```(python|console)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
        for language, code in blocks:
            if language == "python":
                exec(compile(code, name, "exec"), namespace)
                continue
            for line in re.findall(r"^\$ (rbfx .*)", code.replace("\\\n", " "), re.MULTILINE):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line

    return run


def _forget_plans():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("rbfx._")]
    for thing in (thing for module in modules for thing in vars(module).values()):
        if issubclass(type(thing), Cache):
            thing.clear()


def _memory_after(forget):
    forget()
    gc.collect()
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    return psutil.Process().memory_info().rss


@pytest.fixture(scope="session")
def _allowance():
    return {"bytes": 2**30}


@pytest.fixture(autouse=True)
def _bounded_memory(_allowance):
    """Start each test within 1 GiB, giving up first what is cheapest to make again.

    Unrelated tests fill rbfx's caches and JAX's store of programs with what none of them will use
    again, and glibc keeps the pages that each of XLA's threads has freed. The allowance stays a
    little above what cannot be given up, or every test would pay for trying.
    """
    spare = 2**28
    if psutil.Process().memory_info().rss <= _allowance["bytes"]:
        return
    if _memory_after(_forget_plans) > _allowance["bytes"] - spare / 4:
        _allowance["bytes"] = max(2**30, _memory_after(jax.clear_caches) + spare)
