"""The kinds of points, values and queries that users bring."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rbfx

RNG = np.random.default_rng(0)
POINTS = RNG.random((600, 2))
QUERY = RNG.uniform(0.05, 0.95, (200, 2))


def wave(p):
    return np.sin(3 * p[..., 0]) * np.cos(2 * p[..., 1])


@pytest.fixture(scope="module")
def s():
    return rbfx.interpolate(POINTS, wave(POINTS))


def test_equal_repeats_change_nothing(s):
    points = np.vstack([POINTS, POINTS[:50]])
    assert_allclose(rbfx.interpolate(points, wave(points))(QUERY), s(QUERY), atol=1e-12)


def test_conflicting_repeats_need_smoothing():
    points, values = np.vstack([POINTS, POINTS[7]]), np.append(wave(POINTS), wave(POINTS[7]) + 1)
    with pytest.raises(ValueError, match=r"rows 7, 600.*smoothing"):
        rbfx.interpolate(points, values)
    fitted = rbfx.interpolate(points, values, smoothing=1e-12)
    assert_allclose(fitted(POINTS[7]), wave(POINTS[7]) + 0.5, atol=1e-4)


@pytest.mark.parametrize("width", [1e-12, 1e-7, 1e-3])
def test_close_pairs_and_tight_clusters(width):
    jitter = width * np.random.default_rng(1).random((120, 2))
    points = np.vstack([POINTS, POINTS[:20] + jitter[:20], 0.4 + jitter[20:]])
    query = np.vstack([QUERY, 0.4 + jitter[:20]])
    assert_allclose(rbfx.interpolate(points, wave(points))(query), wave(query), atol=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The values look noisy")
def test_noisy_tracks_stay_bounded():
    x, y = np.meshgrid(np.linspace(0, 1, 400), np.linspace(0, 1, 6))
    points = np.c_[x.ravel(), y.ravel() + 1e-3 * np.sin(40 * x.ravel())]
    values = wave(points) + 0.01 * np.random.default_rng(1).normal(size=len(points))
    assert_allclose(rbfx.interpolate(points, values)(QUERY), wave(QUERY), atol=0.1)


@pytest.mark.slow
def test_flat_data_act_as_in_the_lower_dimension(s):
    def lifted(p):
        return np.insert(p, 1, 7.0, axis=1)

    assert_allclose(rbfx.interpolate(lifted(POINTS), wave(POINTS))(lifted(QUERY)), s(QUERY))
    tilt = np.array([[0.6, 0.0, 0.8], [0.0, 1.0, 0.0]])
    tilted = rbfx.interpolate(POINTS @ tilt + 3, wave(POINTS))
    assert_allclose(tilted(QUERY @ tilt + 3), wave(QUERY), atol=1e-5)
    t, u, line = POINTS[:, :1], QUERY[:, :1], np.array([0.6, 0.8])
    along = rbfx.interpolate(t * line, np.sin(t))(u * line)
    assert_allclose(along, rbfx.interpolate(t, np.sin(t))(u), atol=1e-9)


def test_few_points():
    assert rbfx.interpolate([[1.0, 2.0]], [5.0])([9.0, 9.0]) == 5
    assert_allclose(rbfx.interpolate([[0, 0], [1, 0], [0, 1]], [1, 2, 3])([0.25, 0.25]), 1.75)
    with pytest.raises(ValueError, match=r"30 nodes.*only 5"):
        rbfx.interpolate(POINTS[:5], np.ones(5), basis=rbfx.Basis(size=30))


@pytest.mark.parametrize(("shift", "width"), [(1e9, 1e3), (0.0, 1e-9)])
def test_far_and_tiny_domains(s, shift, width):
    moved = rbfx.interpolate(shift + width * POINTS, wave(POINTS))
    assert_allclose(moved(shift + width * QUERY), s(QUERY), atol=1e-8)


@pytest.mark.parametrize("scale", [None, "auto", (1e5, 1e-3)])
def test_axes_in_different_units(scale):
    units = np.array([1e5, 1e-3])
    fitted = rbfx.interpolate(POINTS * units, wave(POINTS), scale=scale)
    assert_allclose(fitted(QUERY * units), wave(QUERY), atol=1e-5)


@pytest.mark.slow
def test_pole_and_date_line():
    rng = np.random.default_rng(2)
    points = rbfx.lonlat_to_unit(
        rng.uniform(0, 360, 800), np.degrees(np.arcsin(rng.uniform(-1, 1, 800)))
    )
    query = rbfx.lonlat_to_unit([180, -180, 0, 77, 179.9], [10, 10, 90, -90, -45])
    assert_allclose(query[2], [0, 0, 1], atol=1e-15)
    fitted = rbfx.interpolate(points, wave(points) + points[:, 2])
    assert_allclose(fitted(query), wave(query) + query[:, 2], atol=2e-3)
    with pytest.raises(ValueError, match="longitude first"):
        rbfx.lonlat_to_unit(10, 120)


def test_missing_entries(s):
    values = np.ma.masked_array(wave(POINTS), np.arange(600) == 4)
    values[9] = np.inf
    with pytest.raises(ValueError, match=r"2 of its 600 rows \(rows 4, 9\)"):
        rbfx.interpolate(POINTS, values)
    query = np.array([[0.5, 0.5], [np.nan, 0.5], [0.2, np.inf]])
    assert_allclose(s(query), [wave(query[0]), np.nan, np.nan], atol=1e-5)


def test_other_array_types():
    table = pd.DataFrame({"x": np.arange(30), "y": np.arange(30, dtype=np.float32) ** 2})
    result = rbfx.interpolate(table["x"], table["y"])([2.5, 7])
    assert result.dtype == np.float64
    assert_allclose(result, [6.25, 49])


@pytest.mark.slow
def test_matrix_and_complex_values(s):
    factors = np.array([[1, 2j], [3 - 1j, 0]])
    fitted = s.with_values(wave(POINTS)[:, None, None] * factors)
    assert_allclose(fitted(QUERY), s(QUERY)[:, None, None] * factors, atol=1e-10)


@pytest.mark.parametrize("shape", [(), (4, 5), (0,)])
def test_query_shapes(s, shape):
    query = QUERY[: int(np.prod(shape))].reshape(*shape, 2)
    assert s(query).shape == shape
    assert_allclose(s(query), wave(query), atol=1e-5)


def test_many_queries_match_few(s):
    query = np.random.default_rng(3).random((100_001, 2))
    assert_allclose(s(query)[::500], s(query[::500]), atol=1e-12)


def test_wrong_shapes(s):
    with pytest.raises(ValueError, match=r"\(2, 600\).*\(600,\).*points.T"):
        rbfx.interpolate(POINTS.T, wave(POINTS))
    with pytest.raises(ValueError, match=r"\(600, 2\).*\(599,\)"):
        s.with_values(np.ones(599))
    with pytest.raises(ValueError, match=r"\(2, 200\)"):
        s(QUERY.T)


@pytest.mark.parametrize(
    "options",
    [
        {"smoothing": -1},
        {"smoothing": "yes"},
        {"smoothing": [1, 2]},
        {"outside": "zero"},
        {"scale": (1, 0)},
        {"names": ("x",)},
        {"method": rbfx.Global},
        {"basis": "cubic"},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rbfx.interpolate(POINTS, wave(POINTS), **options)


@pytest.mark.slow
def test_no_jump_between_patches(s):
    rough = s.with_values(np.random.default_rng(4).normal(size=600))

    def largest_step(operator, count):
        path = np.linspace([-0.1, 0.3], [1.1, 0.6], count)
        return np.abs(np.diff(rough.apply(operator, path))).max()

    # Steps of a continuous function shrink with the spacing, and a jump does not.
    for operator in (rbfx.Identity(), rbfx.Derivative(0), rbfx.Derivative(0, 0)):
        assert largest_step(operator, 16_000) < 0.35 * largest_step(operator, 4000)


@pytest.mark.slow
def test_outside_and_in_a_hole():
    points = POINTS[np.hypot(*(POINTS - 0.5).T) > 0.3]
    query = np.array([[0.5, 0.5], [3.0, 0.5], [-1e9, 1e9], [0.1, 0.1]])
    assert np.abs(rbfx.interpolate(points, wave(points))(query)).max() < 1.2
    masked = rbfx.interpolate(points, wave(points), outside="nan")
    assert_allclose(masked(query), [np.nan, np.nan, np.nan, wave(query[3])], atol=1e-4)


@pytest.mark.slow
def test_derivatives_at_nodes(s):
    nodes = POINTS[(np.abs(POINTS - 0.5) < 0.4).all(axis=1)]
    slope = 3 * np.cos(3 * nodes[:, 0]) * np.cos(2 * nodes[:, 1])
    assert_allclose(s.apply(rbfx.Derivative(0), nodes), slope, atol=1e-4)
    gradient = jax.jit(jax.vmap(jax.grad(lambda x, s: s(x)), (0, None)))(nodes, s)
    assert_allclose(gradient[:, 0], slope, atol=1e-4)
    assert_allclose(s.apply(rbfx.Laplacian() + 13 * rbfx.Identity(), nodes), 0, atol=1e-2)


@pytest.mark.slow
def test_jit_matches_eager(s):
    assert_allclose(jax.jit(s)(3 * QUERY - 1), s(3 * QUERY - 1), atol=1e-12)


@pytest.mark.slow
def test_gradient_with_respect_to_values(s):
    gradient = jax.jit(jax.grad(lambda v: rbfx.interpolate(POINTS, v)(QUERY).sum()))(jnp.ones(600))
    direction = np.random.default_rng(5).normal(size=600)
    assert_allclose(gradient @ direction, s.with_values(direction)(QUERY).sum(), rtol=1e-7)


@pytest.mark.slow
def test_the_transpose_gives_the_weights_of_the_values(s):
    (weights,) = jax.linear_transpose(lambda v: s.with_values(v)(QUERY[0]), s.values)(1.0)
    assert_allclose(weights @ POINTS, QUERY[0], atol=1e-8)


def test_saving_and_pickling_keep_every_bit(s, tmp_path):
    rbfx.save(tmp_path / "model", s)
    assert_array_equal(rbfx.load(tmp_path / "model")(QUERY), s(QUERY))
    assert_array_equal(pickle.loads(pickle.dumps(s))(QUERY), s(QUERY))


@pytest.mark.slow
def test_five_dimensions():
    points = np.random.default_rng(6).random((1100, 5))
    fitted = rbfx.interpolate(points[100:], wave(points[100:]) + points[100:, 4])
    assert np.std(fitted(points[:100]) - wave(points[:100]) - points[:100, 4]) < 0.04


@pytest.mark.slow
def test_an_interpolant_on_a_device_can_be_closed_over():
    x = np.random.default_rng(0).random((80, 2))
    s = jax.device_put(rbfx.interpolate(x, x[:, 0] * x[:, 1]))
    np.testing.assert_allclose(jax.jit(lambda q: s(q) + s([0.5, 0.5]))(x[0]), x[0].prod() + 0.25)
