import jax
import numpy as np
import pytest

import rbfx

RNG = np.random.default_rng(0)
STENCILS = RNG.random((60, 13, 2))


def epsilon(stencil, rule):
    return rbfx.choose_shape([stencil], rbfx.Basis(shape=rule, degree=0)).epsilon[0]


@pytest.mark.slow
def test_classic_rules_match_their_formulas():
    # The smallest circle is that of an equilateral triangle, wider than any pair of the nodes.
    angles = np.radians([10, 130, 250])
    stencil = np.vstack([2 * np.stack([np.cos(angles), np.sin(angles)], 1), [[0.5, 0], [0.5, 0.3]]])
    assert epsilon(stencil, rbfx.FrankeShape()) == pytest.approx(0.8 * 5**0.5 / 4, rel=1e-9)
    assert epsilon(stencil, rbfx.ModifiedFrankeShape()) == pytest.approx(0.2 * 5**0.25, rel=1e-9)
    assert epsilon([[0.0], [1.0], [4.0]], rbfx.HardyShape()) == pytest.approx(3 / (0.815 * 5))
    assert epsilon([[0.0], [1.0], [4.0]], rbfx.FixedShape(3)) == 3


@pytest.mark.parametrize("kernel", [rbfx.InverseQuadratic(), rbfx.Multiquadric(), rbfx.Matern(1.5)])
def test_the_search_finds_the_centre_of_any_band(kernel):
    basis = rbfx.Basis(kernel=kernel, shape=rbfx.SearchedShape((1e7, 1e9)), degree=2)
    np.testing.assert_allclose(rbfx.choose_shape(STENCILS, basis).condition, 1e8, rtol=2e-3)


def test_the_guard_corrects_the_misses_and_only_them():
    stencils = STENCILS.copy()
    stencils[:5, 1] = stencils[:5, 0] + 1e-11
    alone = rbfx.choose_shape(stencils, rbfx.Basis(shape=rbfx.LearnedShape(guard=False), degree=2))
    guarded = rbfx.choose_shape(stencils, rbfx.Basis(degree=2))
    assert guarded.in_band.all() and not alone.in_band.all() and not alone.corrected.any()
    np.testing.assert_array_equal(guarded.corrected, ~alone.in_band)
    np.testing.assert_array_equal(guarded.epsilon[alone.in_band], alone.epsilon[alone.in_band])


@pytest.mark.slow
def test_the_guard_alone_serves_four_dimensions_also_inside_jit():
    stencils = RNG.random((10, 25, 4))
    basis = rbfx.Basis(degree=1)
    stencils[:3, 1] = stencils[:3, 0] + 1e-6
    eager = rbfx.choose_shape(stencils, basis)
    traced = jax.jit(lambda s: rbfx.choose_shape(s, basis))(stencils)
    assert eager.in_band.all() and eager.corrected.any()
    assert traced.in_band.all()
    np.testing.assert_array_equal(traced.corrected, eager.corrected)
    # A search that starts from a saturated condition may end anywhere in the band's inner half.
    assert (np.abs(np.log10(traced.condition[:3]) - 11) <= 0.5).all()
    np.testing.assert_allclose(traced.epsilon[3:], eager.epsilon[3:], rtol=1e-12)


@pytest.mark.parametrize(
    "stencils",
    [STENCILS[:3, :, :1] * [1.0, 2.0], STENCILS[:3, :6], STENCILS[:3, :4]],
    ids=["collinear", "no spare node", "too few nodes"],
)
def test_an_unreachable_band_is_reported_with_a_safe_epsilon(stencils):
    choice = rbfx.choose_shape(stencils, rbfx.Basis(degree=2))
    hardy = rbfx.choose_shape(stencils, rbfx.Basis(degree=2, shape=rbfx.HardyShape()))
    assert not choice.in_band.any()
    np.testing.assert_allclose(choice.epsilon, hardy.epsilon)


def test_the_guard_finds_the_valley_of_a_stencil_along_a_track():
    # With nodes this near to a conic, the condition is above the band for small and for large ε.
    x = np.linspace(-1, 1, 13)
    noise = np.random.default_rng(3).normal(size=(40, 13)) * np.geomspace(1e-6, 1e-4, 40)[:, None]
    stencils = np.stack([x + 0 * noise, x**2 + noise], axis=2)
    scan = [
        rbfx.choose_shape(stencils, rbfx.Basis(degree=2, shape=rbfx.FixedShape(e))).in_band
        for e in np.geomspace(0.02, 50, 60)
    ]
    reachable = np.any(scan, axis=0)
    assert (reachable & ~scan[-1]).sum() > 5
    assert rbfx.choose_shape(stencils, rbfx.Basis(degree=2)).in_band[reachable].all()


def test_the_guard_reaches_the_band_on_a_straight_track_with_rounded_coordinates():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(-1, 1, (400, 13)), axis=1)
    y = np.round(0.37 * x + 1e-4 * rng.normal(size=x.shape), 4)
    assert rbfx.choose_shape(np.stack([x, y], axis=2), rbfx.Basis(degree=2)).in_band.all()


def test_no_stencils_give_an_empty_choice():
    assert rbfx.choose_shape(STENCILS[:0], rbfx.Basis(degree=2)).epsilon.shape == (0,)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: rbfx.choose_shape(STENCILS[0], rbfx.Basis()), r"\(13, 2\)"),
        (lambda: rbfx.choose_shape(STENCILS, rbfx.Basis(size=9)), r"\(m, 9, d\)"),
        (lambda: rbfx.choose_shape(STENCILS * np.nan, rbfx.Basis()), "NaN"),
        (lambda: rbfx.choose_shape(STENCILS[:, [0, *range(12)]], rbfx.Basis()), "repeated"),
        (lambda: rbfx.FixedShape(-1), "positive"),
        (lambda: rbfx.FixedShape(True), "positive"),
        (lambda: rbfx.FixedShape("2"), "positive"),
        (lambda: rbfx.SearchedShape((1e12, 1e10)), "low < high"),
        (lambda: rbfx.Basis(kernel="gaussian"), r"rbfx.Gaussian\(\)"),
        (lambda: rbfx.Basis(shape=2.0), "FixedShape"),
        (lambda: rbfx.Basis(degree=-1), "at least 0"),
        (lambda: rbfx.LearnedShape("network.rbfx"), "load_network"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_the_networks_epsilon_has_a_gradient():
    # ε is inversely proportional to the stencil's size.
    stencils = np.random.default_rng(0).random((5, 21, 2))
    basis = rbfx.Basis(shape=rbfx.LearnedShape(guard=False), degree=3)
    both = jax.value_and_grad(lambda c: rbfx.choose_shape(c * stencils, basis).epsilon.sum())
    total, slope = both(1.0)
    np.testing.assert_allclose(slope, -total, rtol=1e-6)
