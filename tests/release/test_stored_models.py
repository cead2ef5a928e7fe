"""Models that a release stored give the values that they gave."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rbfx
from rbfx._io.axes import Axes

HERE = Path(__file__).parent
# For each stored file, what 651510b computed from it.
VALUES = json.loads((HERE / "values-v1.json").read_text())
# The same for the files of versions 2 and 3, from the release that first wrote them.
STORED = {f"{name}-v1": then for name, then in VALUES.items() if name != "network"}
STORED |= json.loads((HERE / "values-v2.json").read_text())
STORED |= json.loads((HERE / "values-v3.json").read_text())


@pytest.mark.slow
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
    # Estimates of the error are worked out afresh, and across gaps by today's model.
    if not name.startswith("tracks"):
        check(model.cross_validated_error, "error", 1e-3)
    if "std" in then:
        ratios = model.std(then["query"], noise=True) / then["std"]
        assert 0.25 < np.nanmedian(ratios) < 4
    rbfx.save(tmp_path / "again", model)
    np.testing.assert_array_equal(
        rbfx.load(tmp_path / "again")(then["query"]), model(then["query"])
    )


@pytest.mark.slow
def test_a_version_1_network_gives_the_values_that_it_gave():
    network, then = rbfx.load(HERE / "network-v1.rbfx"), VALUES["network"]
    assert_allclose(jax.vmap(network)(np.array(then["stencils"])), then["epsilon"], rtol=1e-10)


def test_the_names_in_a_version_2_file_become_the_axes_meanings():
    sphere = Axes.of(rbfx.load(HERE / "lonlat-v2.rbfx"))
    assert (sphere.names, sphere.value, sphere.lonlat) == (("lon", "lat"), "t", True)
    series = Axes.of(rbfx.load(HERE / "dated-v2.rbfx"))
    assert (series.names, series.dated) == (("date",), (True,))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slopes-v3", "curl-v3", "seasons-v3"])
def test_stored_slopes_curls_covariates_and_periods_give_the_values_that_they_gave(name):
    then = json.loads((HERE / "functionals-v3.json").read_text())[name]
    found = rbfx.load(HERE / f"{name}.rbfx")(then["query"], drift=then.get("drift"))
    assert_allclose(found, then["values"], rtol=1e-6, atol=1e-7)
