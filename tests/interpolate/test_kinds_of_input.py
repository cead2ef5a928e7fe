"""Tables, labelled levels and options that meet."""

import numpy as np
import pyarrow
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import rbfx

POINTS = np.random.default_rng(0).random((50, 2))


def test_points_may_be_an_arrow_table():
    table = pyarrow.table({"x": POINTS[:, 0], "y": POINTS[:, 1]})
    assert_allclose(rbfx.interpolate(table, POINTS.sum(axis=1))([0.5, 0.25]), 0.75, atol=1e-7)


def test_an_axis_that_wraps_has_no_hull():
    hours = np.arange(24.0)
    with pytest.raises(ValueError, match="has no hull"):
        rbfx.interpolate(hours, np.sin(hours * np.pi / 12), period=24, outside="hull")


@pytest.mark.slow
def test_a_map_of_levels_serves_every_time():
    places = {"x": ("site", POINTS[:, 0]), "y": ("site", POINTS[:, 1])}
    values = xr.DataArray(POINTS[:, :1] + np.arange(3.0), places, ("site", "time"))
    grid = xr.Dataset(coords={"x": [0.2, 0.5, 0.7], "y": [0.4, 0.6, 0.8]})
    level = 0.1 + 2 * grid.y + 0 * grid.x
    found = rbfx.interpolate(("x", "y"), values).probability_above(grid, level + 0.05)
    right = grid.x + xr.DataArray(np.arange(3.0), dims="time") > level + 0.05
    assert_allclose(found, right.transpose(*found.dims), atol=1e-6)
