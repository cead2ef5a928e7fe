"""Rough values, holes and tracks, against SciPy's global splines and against planes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.ndimage import gaussian_filter

import rbfx

pytestmark = pytest.mark.filterwarnings("ignore:The values look noisy")

RNG = np.random.default_rng(0)
POINTS, QUERY = RNG.random((200, 2)), RNG.uniform(0.1, 0.9, (300, 2))
NOISE = RNG.normal(size=200)
TURN = np.array([[3**0.5, 1], [-1, 3**0.5]]) / 2
# Too many for one system: eight wavy tracks.
ALONG = RNG.random(3600)
TRACKS = np.c_[ALONG, np.arange(3600) % 8 / 7 + 0.01 * np.sin(9 * ALONG)]


def wave(p):
    return np.sin(3 * p[..., 0]) * np.cos(2 * p[..., 1])


def terrain(p):
    """A sum of waves whose variogram is about that of a Brownian surface."""
    rng = np.random.default_rng(1)
    numbers = np.geomspace(3, 1000, 300)
    directions = np.exp(2j * np.pi * rng.random(300)) * numbers
    return np.cos(p @ [directions.real, directions.imag] + 7 * rng.random(300)) @ numbers**-0.5


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.fixture(scope="module")
def tracked():
    return rbfx.interpolate(TRACKS, terrain(TRACKS))


@pytest.mark.slow
def test_noise_swings_no_more_than_with_a_thin_plate():
    with pytest.warns(UserWarning, match='smoothing="auto"') as seen:
        s = rbfx.interpolate(POINTS, NOISE)
    assert len(seen) == 1
    assert_allclose(s(POINTS), NOISE, atol=1e-7)
    box = np.random.default_rng(1).uniform(-0.1, 1.1, (4000, 2))
    assert np.ptp(s(box)) < min(np.ptp(RBFInterpolator(POINTS, NOISE)(box)), 1.1 * np.ptp(NOISE))


@pytest.mark.filterwarnings("error")
def test_smooth_values_raise_no_warning():
    assert_allclose(rbfx.interpolate(POINTS, wave(POINTS))(QUERY), wave(QUERY), atol=5e-5)


@pytest.mark.slow
def test_each_place_and_column_has_its_own_choice():
    points = np.random.default_rng(2).random((900, 2))
    stepped = wave(points) + (points[:, 0] > 0.8)
    s = rbfx.interpolate(points, np.c_[stepped, wave(points)])
    found, far = np.asarray(s(QUERY)), QUERY[:, 0] < 0.4
    assert_allclose(found[:, 1], wave(QUERY), atol=1e-6)
    assert_allclose(found[far, 0], wave(QUERY[far]), atol=1e-6)
    assert np.abs(found[:, 0] - wave(QUERY) - 0.5).max() < 0.7


@pytest.mark.slow
def test_jit_makes_the_same_choice_and_grad_keeps_it():
    fit = jax.jit(jax.value_and_grad(lambda v: rbfx.interpolate(POINTS, v)(QUERY).sum()))
    for values in NOISE, np.where(POINTS[:, 0] > 0.9, NOISE, wave(POINTS)):
        s, (total, gradient) = rbfx.interpolate(POINTS, values), fit(values)
        assert_allclose(total, s(QUERY).sum(), rtol=1e-8)
        assert_allclose(gradient @ NOISE[::-1], s.with_values(NOISE[::-1])(QUERY).sum(), rtol=1e-6)


@pytest.mark.slow
def test_many_tracks_are_about_as_good_as_one_global_cone(tracked):
    peer = RBFInterpolator(TRACKS, terrain(TRACKS), kernel="linear")
    error = rms(tracked(QUERY) - terrain(QUERY))
    assert error < 1.05 * rms(peer(QUERY) - terrain(QUERY))
    assert_allclose(tracked(TRACKS[:300]), terrain(TRACKS[:300]), atol=1e-6)
    assert rms(tracked.residuals) < error / 3
    assert_allclose(tracked.cross_validated_error, error, rtol=0.35)
    assert 0.8 < np.mean(abs(tracked(QUERY) - terrain(QUERY)) < 1.645 * tracked.std(QUERY)) < 0.99


@pytest.mark.slow
def test_a_plane_between_many_tracks(tracked):
    assert_allclose(tracked.with_values(TRACKS @ [1, 2])(QUERY), QUERY @ [1, 2], atol=1e-8)


@pytest.mark.slow
def test_turning_the_points_turns_the_map():
    # Without noise these values are smooth to rounding along a track, and rounding then has a say.
    values = terrain(TRACKS) + 0.01 * np.random.default_rng(5).normal(size=len(TRACKS))
    turned, s = (rbfx.interpolate(p, values) for p in (TRACKS @ TURN, TRACKS))
    assert_allclose(turned(QUERY @ TURN), s(QUERY), atol=1e-5)


@pytest.mark.slow
def test_turning_a_symmetric_grid_turns_the_map():
    grid = np.indices((20, 20)).reshape(2, -1).T / 19
    turned, s = (rbfx.interpolate(p, terrain(grid), smoothing="auto") for p in (grid @ TURN, grid))
    assert_allclose(turned(QUERY @ TURN), s(QUERY), atol=1e-6)


@pytest.mark.slow
def test_an_undersampled_wave_does_not_swing_in_a_hole_and_std_knows_its_error():
    def ripple(p):
        return np.sin(40 * p[:, 0]) * np.cos(32 * p[:, 1])

    points = np.random.default_rng(2).random((1000, 2))
    points, inside = (
        p[k * (np.hypot(*(p - 0.5).T) - 0.2) > 0] for k, p in ((1, points), (-1, QUERY))
    )
    s = rbfx.interpolate(points, ripple(points))
    assert np.abs(s(inside)).max() < 2
    assert 0.5 < rms(s(inside) - ripple(inside)) / rms(s.std(inside)) < 2


@pytest.mark.slow
def test_a_plane_inside_a_cylinder():
    points = np.c_[np.cos(7 * POINTS[:, 0]), np.sin(7 * POINTS[:, 0]), POINTS[:, 1]]
    inside = np.c_[QUERY - 0.5, QUERY[::-1, 0]]
    assert_allclose(
        rbfx.interpolate(points, points @ [1, 2, 3])(inside), inside @ [1, 2, 3], 0, 1e-8
    )


@pytest.mark.slow
def test_a_fit_on_a_cap_goes_on_to_the_corners_of_its_region():
    def on_globe(p):
        return rbfx.lonlat_to_unit(176 + 7 * p[:, 0], 40 + 5 * p[:, 1])

    corners = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])
    s = rbfx.interpolate(on_globe(POINTS), POINTS @ [7, 10], scale=1)
    assert_allclose(s(on_globe(corners)), [0, 10, 7, 17], atol=0.01)


@pytest.mark.slow
def test_a_trend_fills_the_box_and_levels_off_beyond_it_unless_it_is_asked_for():
    points = np.where(POINTS.sum(axis=1, keepdims=True) > 1, 1 - POINTS, POINTS)
    values, far = points.sum(axis=1) + 0.001 * NOISE, np.array([[1.0, 1.0], [-7.0, 30.0]])
    s = rbfx.interpolate(points, values)
    assert_allclose(s([0.9, 0.9]), 1.8, rtol=0.005)
    assert s(far[1]) < 1.2 and abs(s(far[1]) - 23) < 2 * s.std(far[1])
    assert_allclose(rbfx.interpolate(points, values, outside="trend")(far), [2, 23], rtol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("basis", [None, rbfx.Basis(kernel=rbfx.Polyharmonic(2))])
def test_a_shift_of_landmarks_goes_on_beyond_them(basis):
    points = 150 + 200 * POINTS[:9]
    s = rbfx.interpolate(points, points + [5, 3], basis=basis, outside="trend")
    assert_allclose(s([0.0, 0.0]), [5, 3], atol=1e-8)


@pytest.mark.slow
def test_pitching_an_aerofoil_folds_no_cell():
    ring = np.exp(2j * np.pi * np.arange(100) / 100)[:, None].view(float)
    foil, far = ring * [0.5, 0.06], 10 * ring
    moved = foil @ [[np.cos(0.2), np.sin(0.2)], [-np.sin(0.2), np.cos(0.2)]] + [0, 0.3]
    s, query = rbfx.interpolate(np.r_[foil, far], np.r_[moved, far]), 4 * QUERY - 2
    slopes = np.stack([s.apply(rbfx.Derivative(axis), query) for axis in (0, 1)], axis=1)
    assert np.linalg.det(slopes).min() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("amount", [1e-3, 1.0, np.linspace(0.1, 1, 200)])
def test_a_number_smooths_as_in_scipy(amount):
    values = wave(POINTS) + 0.1 * NOISE
    peer = RBFInterpolator(3 * POINTS, values, smoothing=amount)(3 * QUERY)
    assert_allclose(
        rbfx.interpolate(3 * POINTS, values, smoothing=amount)(3 * QUERY), peer, 0, 1e-8
    )


@pytest.mark.slow
def test_more_smoothing_smooths_more_on_many_points():
    values = wave(TRACKS) + np.random.default_rng(3).normal(size=3600)
    fits = (rbfx.interpolate(TRACKS, values, smoothing=amount) for amount in (1e-4, 1, 1e6))
    light, right, heavy = (np.asarray(s(QUERY)) for s in fits)
    assert rms(right - wave(QUERY)) < 0.12 < rms(light - wave(QUERY))
    plane = np.linalg.lstsq(np.c_[TRACKS, np.ones(3600)], values)[0]
    assert_allclose(heavy, QUERY @ plane[:2] + plane[2], atol=0.01)


@pytest.mark.slow
def test_twelve_dimensions_take_one_global_fit():
    points = np.random.default_rng(4).random((700, 12))
    values = np.sin(points @ np.linspace(0.1, 0.5, 12))
    fits = rbfx.interpolate, RBFInterpolator
    ours, peer = (rms(f(points[100:], values[100:])(points[:100]) - values[:100]) for f in fits)
    assert ours < peer / 2


def ring(count):
    turns = np.exp(2j * np.pi * np.arange(count) / count)
    return np.c_[turns.real, turns.imag]


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(30, 60), (40, 60), (80, 40), (120, 80)])
@pytest.mark.parametrize("jitter", [0.0, 1e-9, 1e-4])
def test_pitching_an_aerofoil_in_a_fixed_far_field_hardly_squeezes_a_cell(counts, jitter):
    foil, far = ring(counts[0]) * [0.5, 0.06], 10 * ring(counts[1])
    turn = np.array([[np.cos(0.2), np.sin(0.2)], [-np.sin(0.2), np.cos(0.2)]])
    points, moves = np.r_[foil, far], np.r_[foil @ turn - foil + [0, 0.3], 0 * far]
    s = rbfx.interpolate(points + jitter * np.random.default_rng(0).normal(size=moves.shape), moves)
    mesh = np.stack(np.meshgrid(*2 * [np.linspace(-7, 7, 60)]), axis=-1).reshape(-1, 2)
    slopes = np.stack([s(mesh + h) - s(mesh - h) for h in 1e-5 * np.eye(2)], axis=1) / 2e-5
    assert np.linalg.det(np.eye(2) + slopes).min() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, rbfx.Polyharmonic(3)])
def test_a_stated_basis_folds_no_cell_between_two_curves(kernel):
    foil, far = ring(120) * [0.5, 0.06], 5 * ring(120)
    turn = np.array([[np.cos(0.2), np.sin(0.2)], [-np.sin(0.2), np.cos(0.2)]])
    points, moves = np.r_[foil, far[::3]], np.r_[foil @ turn - foil, 0 * far[::3]]
    s = rbfx.interpolate(points, moves, basis=rbfx.Basis(kernel=kernel, degree=1))
    share = np.linspace(0, 1, 60)[:, None, None] ** 2
    mesh = (1 - share) * foil + share * far
    slopes = np.stack([s(mesh + h) - s(mesh - h) for h in 1e-5 * np.eye(2)], axis=-2) / 2e-5
    assert np.linalg.det(np.eye(2) + slopes).min() > 0.5
    assert_allclose(s(points), moves, atol=1e-8)


@pytest.mark.slow
def test_a_stated_basis_keeps_its_order_beside_a_hole():
    points = np.random.default_rng(2).random((1500, 2))
    points, query = (p[np.hypot(*(p - 0.5).T) > r] for p, r in ((points, 0.3), (QUERY, 0.32)))
    s = rbfx.interpolate(points, wave(points), basis=rbfx.Basis(degree=4))
    assert "over" in s.summary()
    assert rms(s(query) - wave(query)) < 0.1 * rms(
        RBFInterpolator(points, wave(points))(query) - wave(query)
    )


@pytest.mark.slow
def test_a_field_of_three_scales_is_filled_across_wide_gaps():
    rng = np.random.default_rng(3)

    def blur(width):
        field = gaussian_filter(rng.normal(size=(120, 120)), width)
        return field.ravel() / field.std()

    values, hidden = blur(1.2) + blur(6) + 1.5 * blur(25), blur(7) > 0.5
    points = np.indices((120, 120)).reshape(2, -1).T * 1.0
    s = rbfx.interpolate(points[~hidden], values[~hidden], smoothing="auto")
    errors = s(points[hidden]) - values[hidden]
    peer = RBFInterpolator(points[~hidden][::4], values[~hidden][::4], kernel="linear")
    assert rms(errors) < rms(peer(points[hidden]) - values[hidden])
    assert 0.85 < np.mean(abs(errors) < 1.645 * s.std(points[hidden], noise=True)) < 0.95
