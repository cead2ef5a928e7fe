import itertools
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import rbfx
from rbfx._shape.learned import SHIPPED_KERNELS, shipped_epsilons, shipped_path
from rbfx._shape.samples import rectangles, sample_stencils
from rbfx._stencil.neighbours import nearest

KERNELS = [rbfx.Gaussian(), rbfx.InverseMultiquadric()]
ALONE = rbfx.LearnedShape(guard=False)
SHIPPED = shipped_path(rbfx.Gaussian, 1)


def fraction_in_band(stencils, kernel, degree, shape=ALONE):
    rng = np.random.default_rng(1)
    scales = 10 ** rng.uniform(-5, 3, (len(stencils), 1, 1))
    moved = scales * (stencils + rng.normal(0, 10, (len(stencils), 1, stencils.shape[2])))
    basis = rbfx.Basis(kernel=kernel, shape=shape, degree=degree)
    return rbfx.choose_shape(moved, basis).in_band.mean()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@pytest.mark.parametrize("size", [5, 7, 10, 9])
def test_the_papers_stencils_land_in_the_band(kernel, size):
    rng = np.random.default_rng(12345)
    stencils = rng.random((1000, size, 1))
    if size == 9:
        stencils = rectangles(10 ** rng.random((1000, 2)))
    assert fraction_in_band(stencils, kernel, 0) >= 0.95
    assert fraction_in_band(stencils, kernel, 0, rbfx.LearnedShape()) == 1


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_one_sided_grid_stencils_land_in_the_band(kernel):
    points = np.indices((5, 5)).reshape(2, -1).T * 1.0
    stencils = points[nearest(points, points, 9)]
    stretched = np.concatenate([stencils * [aspect, 1] for aspect in (1, 1.3, 2, 4, 7, 10)])
    assert fraction_in_band(stretched, kernel, 0) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@pytest.mark.parametrize("dimension, size, degree", [(1, 10, 4), (2, 30, 4), (3, 20, 2)])
def test_unseen_clouds_land_in_the_band(kernel, dimension, size, degree):
    families = ["jittered", "halton", "random", "graded"]
    stencils = sample_stencils(np.random.default_rng(999), 800, size, dimension, families)
    assert fraction_in_band(stencils, kernel, degree) >= 0.9


def test_all_shipped_networks_are_there_and_small():
    paths = [shipped_path(*key) for key in itertools.product(SHIPPED_KERNELS, (1, 2, 3))]
    assert sum(path.stat().st_size for path in paths) < 1e6


def test_a_network_refuses_another_basis():
    shape = rbfx.LearnedShape(rbfx.load_network(SHIPPED))
    with pytest.raises(ValueError, match=r"trained for Gaussian\(\).*rbfx.train"):
        rbfx.choose_shape(np.arange(5.0).reshape(1, 5, 1), rbfx.Basis(shape=shape))
    basis = rbfx.Basis(kernel=rbfx.Multiquadric(), shape=ALONE)
    with pytest.raises(ValueError, match="No network is shipped.*rbfx.train"):
        rbfx.choose_shape(np.arange(5.0).reshape(1, 5, 1), basis)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:9000] + b"\xff" * 8 + b[9008:]],
    ids=["cut", "empty", "overwritten"],
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    (tmp_path / "network").write_bytes(damage(SHIPPED.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        rbfx.load_network(tmp_path / "network")


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "network", "w") as archive:
        archive.writestr("rbfx.json", json.dumps({"version": 4}))
    with pytest.raises(ValueError, match="version 4.*Upgrade"):
        rbfx.load_network(tmp_path / "network")


@pytest.mark.slow
def test_a_version_1_network_keeps_its_prediction():
    network = rbfx.load(Path(__file__).parents[1] / "release" / "network-v1.rbfx")
    k = np.arange(13.0)
    stencil = np.stack([np.sin(k * k), np.cos(3 * k)], axis=1)
    assert float(network(stencil, 2)) == pytest.approx(0.08574968444453056, rel=1e-9)


@pytest.mark.parametrize(("size", "dimension", "degree"), [(12, 1, 5), (52, 2, 6), (80, 3, 4)])
def test_the_shipped_networks_give_the_same_in_numpy(size, dimension, degree):
    stencils = np.random.default_rng(0).random((5, size, dimension))
    radii = np.linalg.norm(stencils - stencils.mean(axis=1, keepdims=True), axis=2).max(axis=1)
    basis = rbfx.Basis(shape=rbfx.LearnedShape(guard=False), degree=degree)
    found = shipped_epsilons(stencils, rbfx.InverseMultiquadric(), degree) / radii
    np.testing.assert_allclose(found, rbfx.choose_shape(stencils, basis).epsilon, rtol=1e-9)
