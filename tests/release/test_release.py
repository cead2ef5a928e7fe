"""What was released keeps working: names, signatures, flags and stored models."""

import json
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rbfx

HERE = Path(__file__).parent
SURFACE = runpy.run_path(str(HERE / "surface.py"))
RELEASED = json.loads((HERE / "651510b.json").read_text())
# For each stored file, what 651510b computed from it.
VALUES = json.loads((HERE / "values-v1.json").read_text())
# The same for the files of version 2, from the release that first wrote them.
STORED = {f"{name}-v1": then for name, then in VALUES.items() if name != "network"}
STORED |= json.loads((HERE / "values-v2.json").read_text())


def accepts(now, then):
    """Whether every call that the parameters `then` allowed means the same with `now`."""
    added = [p for p in now if p not in then]
    positional = [p for p in then if "KEYWORD_ONLY" not in p]
    return (
        set(then) <= set(now)
        and now[: len(positional)] == positional
        and all(len(p.split()) > 2 for p in added)
    )


def test_every_name_and_signature_remains():
    now = SURFACE["python_surface"]()
    then = {name: parameters for name, parameters in RELEASED.items() if " " not in name}
    assert not then.keys() - now.keys()
    assert not [name for name, old in then.items() if old and not accepts(now[name], old)]


def test_every_flag_remains_with_its_default_and_choices():
    now = SURFACE["command_surface"]()
    for flag, (default, *choices) in ((k, v) for k, v in RELEASED.items() if " " in k):
        assert now[flag][0] == default and set(choices) <= set(now[flag][1:]), flag


@pytest.mark.parametrize("name", STORED)
def test_a_stored_interpolant_gives_the_values_that_it_gave(name, tmp_path):
    then = {key: np.array(value, float) for key, value in STORED[name].items()}
    model = rbfx.load(HERE / f"{name}.rbfx")

    def check(found, key, tolerance):
        found = np.asarray(found)
        found = np.stack([found.real, found.imag]) if np.iscomplexobj(found) else found
        assert_allclose(found, then[key], rtol=0, atol=tolerance * np.nanmax(np.abs(then[key])))

    # A condition of 1e11 magnifies the differences between processors' rounding.
    check(model(then["query"]), "values", 1e-9)
    check(model.apply(rbfx.Derivative(0), then["query"]), "slopes", 1e-8)
    check(model.with_values(np.cos(model.points.sum(axis=1)))(then["query"]), "refitted", 1e-7)
    check(model.cross_validated_error, "error", 1e-3)
    if "std" in then:
        check(model.std(then["query"], noise=True), "std", 1e-3)
    rbfx.save(tmp_path / "again", model)
    np.testing.assert_array_equal(
        rbfx.load(tmp_path / "again")(then["query"]), model(then["query"])
    )


def test_a_version_1_network_gives_the_values_that_it_gave():
    network, then = rbfx.load(HERE / "network-v1.rbfx"), VALUES["network"]
    assert_allclose(jax.vmap(network)(np.array(then["stencils"])), then["epsilon"], rtol=1e-10)
