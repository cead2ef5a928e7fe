"""Laws of the features, the networks, the guard and the losses."""

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import rbfx

from .strategies import clouds, orthogonal_matrices, stencil_batches

scales = st.floats(-5, 3).map(lambda power: 10**power)
shifts = st.floats(-100, 100)
bases = pytest.mark.parametrize("dimension, size, degree", [(1, 10, 0), (2, 13, 2), (3, 20, 2)])
ALONE = rbfx.LearnedShape(guard=False)
cloud_features = jax.jit(jax.vmap(rbfx.CloudFeatures()))
centre_features = jax.jit(jax.vmap(rbfx.CentreFeatures()))


@given(arrays(float, 9, elements=st.floats(0.01, 1)), shifts, st.permutations(range(10)))
def test_distance_features_are_the_gaps_wherever_the_stencil_lies(gaps, shift, order):
    stencil = shift + np.cumsum([0, *gaps])[order, None]
    np.testing.assert_allclose(rbfx.DistanceFeatures()(stencil), gaps, atol=1e-12)


@pytest.mark.slow
@bases
@given(st.data(), scales, shifts)
def test_similar_stencils_have_equal_features_and_scaled_epsilon(
    dimension, size, degree, data, scale, shift
):
    stencils = data.draw(stencil_batches(16, size, dimension), label="stencils")
    rotation = data.draw(orthogonal_matrices(dimension), label="rotation")
    order = data.draw(st.permutations(range(size)), label="order")
    similar = scale * (stencils[:, order] @ rotation + shift)
    np.testing.assert_allclose(cloud_features(similar), cloud_features(stencils), rtol=1e-6)
    basis = rbfx.Basis(shape=ALONE, degree=degree)
    before = rbfx.choose_shape(stencils, basis).epsilon
    after = rbfx.choose_shape(similar, basis).epsilon
    np.testing.assert_allclose(after * scale, before, rtol=1e-6)


@bases
@given(st.data(), scales, shifts)
def test_centre_features_single_out_the_first_node_and_nothing_else(
    dimension, size, degree, data, scale, shift
):
    stencils = data.draw(stencil_batches(16, size, dimension), label="stencils")
    rotation = data.draw(orthogonal_matrices(dimension), label="rotation")
    others = data.draw(st.permutations(range(1, size)), label="order")
    similar = scale * (stencils[:, [0, *others]] @ rotation + shift)
    np.testing.assert_allclose(centre_features(similar), centre_features(stencils), rtol=1e-6)
    assert not np.allclose(centre_features(stencils[:, ::-1]), centre_features(stencils))


@bases
@given(st.data(), scales)
def test_the_network_alone_keeps_the_condition_in_the_band(dimension, size, degree, data, scale):
    stencils = scale * data.draw(stencil_batches(240, size, dimension), label="stencils")
    condition = rbfx.choose_shape(stencils, rbfx.Basis(shape=ALONE, degree=degree)).condition
    assert np.mean((condition >= 1e10) & (condition <= 1e12)) >= 0.8
    assert 3e10 < np.median(condition) < 3e11


@bases
@given(st.data(), scales, st.floats(-11, 0))
def test_the_guard_reaches_the_band_however_close_two_nodes_are(
    dimension, size, degree, data, scale, closeness
):
    drawn = data.draw(stencil_batches(16, size, dimension), label="stencils")
    stencils = drawn - drawn[:, :1]
    stencils[:, 1] *= 10**closeness
    basis = rbfx.Basis(degree=degree)
    choice = rbfx.choose_shape(scale * stencils, basis)
    # A very steep kernel leaves the polynomials' own condition, which no ε can lower.
    steep = rbfx.choose_shape(stencils, rbfx.Basis(shape=rbfx.FixedShape(1e15), degree=degree))
    reachable = steep.condition < 1e11
    assert ((choice.condition >= 1e10) & (choice.condition <= 1e12))[reachable].all()
    assert choice.in_band[reachable].all()
    assert reachable.any()


@pytest.mark.parametrize(
    "rule",
    [rbfx.HardyShape(), rbfx.FrankeShape(), rbfx.ModifiedFrankeShape(), rbfx.SearchedShape()],
)
@given(clouds(4 * 13, 2), st.permutations(range(13)), scales, shifts)
def test_every_rule_scales_like_one_over_length(rule, points, order, scale, shift):
    stencils = points.reshape(4, 13, 2)
    basis = rbfx.Basis(shape=rule, degree=2)
    before = rbfx.choose_shape(stencils, basis)
    after = rbfx.choose_shape(scale * (stencils[:, order] + shift), basis)
    np.testing.assert_allclose(after.epsilon * scale, before.epsilon, rtol=1e-3)
    np.testing.assert_allclose(after.condition, before.condition, rtol=1e-2)


@example(1e10, -0.01)
@example(1e12, 0.01)
@example(1e13, 0.01)
@given(st.sampled_from([1e10, 1e12, 1e13]) | st.floats(1, 1e15), st.floats(-0.5, 0.5))
def test_the_papers_loss_is_continuous(condition, step):
    change = rbfx.paper_loss(condition + step) - rbfx.paper_loss(condition)
    # A logarithm's slope falls with the distance from the band, so only a jump can exceed this.
    slope = 10 / 9 / max(1e10 - condition, condition - 1e12, 1)
    assert abs(change) <= slope * (abs(step) + np.spacing(condition)) + 1e-13


@given(st.floats(0, 8), st.floats(0.01, 1), st.sampled_from([-1, 1]))
def test_the_losses_grow_away_from_the_band(decades, step, side):
    near = 10 ** (11 + side * decades)
    far = 10 ** (11 + side * (decades + step))
    assert 0 < rbfx.band_loss(far) - rbfx.band_loss(near) < 2 * step
    assert rbfx.paper_loss(far) >= rbfx.paper_loss(near)
    assert (rbfx.paper_loss(far) == 0) == (1e10 <= far <= 1e12)
