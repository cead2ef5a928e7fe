"""Global, Blocks and NearestStencil against SciPy and plain NumPy, and their saved files."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RBFInterpolator

import rbfx

RNG = np.random.default_rng(0)
POINTS, VALUES, QUERY = 5 * RNG.random((40, 2)), RNG.normal(size=40), 6 * RNG.random((30, 2))


def reference(points, values, query, epsilon):
    options = {"kernel": "inverse_multiquadric", "epsilon": epsilon, "degree": 0}
    return RBFInterpolator(points, values, **options)(query[None])[0]


@pytest.mark.parametrize(
    ("kernel", "name"),
    [
        (rbfx.Polyharmonic(2), "thin_plate_spline"),
        (rbfx.Polyharmonic(1), "linear"),
        (rbfx.Multiquadric(), "multiquadric"),
    ],
)
def test_global_matches_scipy_with_smoothing_and_repeats(kernel, name):
    points, values = np.vstack([POINTS, POINTS[:3]]), np.append(VALUES, [1, 2, 3])
    smoothing = np.linspace(0.1, 1, 43)
    basis = rbfx.Basis(kernel=kernel, shape=rbfx.FixedShape(1.0), degree=1)
    s = rbfx.interpolate(points, values, basis=basis, method=rbfx.Global(), smoothing=smoothing)
    peer = RBFInterpolator(points, values, kernel=name, epsilon=1, degree=1, smoothing=smoothing)
    assert_allclose(s(QUERY), peer(QUERY), atol=1e-9)
    if name == "linear":
        with pytest.raises(ValueError, match="order 2"):
            s.apply(rbfx.Laplacian(), QUERY)


def test_cross_validated_error_is_that_of_refitting():
    basis = rbfx.Basis(shape=rbfx.FixedShape(1.0), degree=0)
    s = rbfx.interpolate(POINTS, VALUES, basis=basis, method=rbfx.Global())
    others = ~np.eye(40, dtype=bool)
    left_out = [
        reference(POINTS[o], VALUES[o], x, 1.0) for o, x in zip(others, POINTS, strict=True)
    ]
    assert_allclose(s.cross_validated_error, np.sqrt(np.mean((left_out - VALUES) ** 2)))


def test_global_refuses_what_cannot_fit():
    with pytest.raises(ValueError, match="GiB.*PartitionOfUnity"):
        rbfx.interpolate(np.arange(1e5), np.ones(100_000), method=rbfx.Global())


@pytest.mark.slow
def test_nearest_stencil(tmp_path):
    basis = rbfx.Basis(shape=rbfx.FixedShape(2.0), degree=0, size=9)
    s = rbfx.interpolate(POINTS, VALUES, basis=basis, method=rbfx.NearestStencil())
    expected = []
    for x in QUERY:
        centre = POINTS[np.argmin(np.linalg.norm(POINTS - x, axis=1))]
        stencil = np.argsort(np.linalg.norm(POINTS - centre, axis=1))[:9]
        expected.append(reference(POINTS[stencil], VALUES[stencil], x, 2.0))
    assert_allclose(s(QUERY), expected, atol=1e-10)
    assert_allclose(jax.vmap(s)(QUERY), expected, atol=1e-10)
    rbfx.save(tmp_path / "model", s)
    assert_array_equal(rbfx.load(tmp_path / "model")(QUERY), s(QUERY))


def test_blocks_with_a_remainder_and_unsorted_points():
    x, order = np.linspace(0, 1, 23)[:, None], np.random.default_rng(1).permutation(23)
    basis = rbfx.Basis(shape=rbfx.FixedShape(9.0), degree=0, size=10)
    s = rbfx.interpolate(x[order], VALUES[order], basis=basis, method=rbfx.Blocks())
    for query, first in ((0.39, 0), (0.43, 9), (0.8, 9), (0.84, 13)):
        block = slice(first, first + 10)
        assert_allclose(s(query), reference(x[block], VALUES[block], np.array([query]), 9.0))


def test_far_too_flat_warns_and_computes():
    x, basis = np.linspace(0, 1, 19), rbfx.Basis(shape=rbfx.FixedShape(0.1), degree=0, size=10)
    with pytest.warns(RuntimeWarning, match=r"condition of up to .*LearnedShape"):
        s = rbfx.interpolate(x, x, basis=basis, method=rbfx.Blocks())
    assert s(x).shape == (19,)


def test_version_1_file_stays_readable():
    s = rbfx.load(Path(__file__).parents[1] / "release" / "sine-v1.rbfx")
    x = np.linspace(0, 3, 50)
    assert s.names == ("t", "sine")
    assert_allclose(s(x), np.sin(x), atol=1e-5)
    assert_allclose(s.with_values(np.cos(s.points[:, 0]))(x), np.cos(x), atol=1e-5)


def test_damaged_and_newer_files(tmp_path, monkeypatch):
    whole, path = Path(__file__).parents[1] / "release" / "sine-v1.rbfx", tmp_path / "model"
    path.write_bytes(whole.read_bytes()[:3000])
    with pytest.raises(ValueError, match="damaged"):
        rbfx.load(path)
    with monkeypatch.context() as patch:
        patch.setattr("rbfx._runtime.archive.FORMAT_VERSION", 4)
        rbfx.save(path, rbfx.load(whole))
    with pytest.raises(ValueError, match="version 4"):
        rbfx.load(path)


@pytest.mark.slow
def test_one_query_a_few_and_many_agree_with_traced_ones():
    rng = np.random.default_rng(3)
    points, query = rng.random((200, 2)), rng.random((40, 2))
    rough = np.sin(3 * points[:, 0]) + (points[:, 1] > 0.7) * np.sin(40 * points[:, 0]) / 10
    s, mixed = rbfx.interpolate(points, rough, bounds=(0, None)), rbfx.Derivative(0, 1)
    assert "over one global fit" in s.summary()
    traced = jax.jit(lambda x: s.apply(mixed, x))(query)
    for count in (1, 3, 40):
        assert_allclose(s.apply(mixed, query[:count]), traced[:count], rtol=1e-6, atol=1e-6)
    assert_allclose([s(x) for x in query], s(query), atol=1e-9)


@pytest.mark.slow
def test_one_more_sample_compiles_nothing(caplog):
    points = np.random.default_rng(3).random((60, 2))

    def fit(count):
        return rbfx.interpolate(points[:count], points[:count].prod(axis=1))([0.5, 0.5])

    fit(30)
    with jax.log_compiles():
        assert_allclose([fit(count) for count in (31, 45, 52, 60)], 0.25, atol=1e-9)
    assert "Compiling" not in caplog.text
