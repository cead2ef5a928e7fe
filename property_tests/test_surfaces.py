"""Laws of PDEs on surfaces that are given as bare points, whether smooth, coarse or noisy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rbfx

from .strategies import between, numbers, orthogonal_matrices, patterns, powers_of_ten

pytestmark = pytest.mark.slow
COUNT = 250


@st.composite
def surfaces(draw):
    """A dented ellipsoid, through a golden spiral whose points are shaken."""
    z = (2 * np.arange(COUNT) + 1) / COUNT - 1
    around = np.pi * (1 + 5**0.5) * np.arange(COUNT)
    points = np.column_stack([np.cos(around), np.sin(around), z / np.sqrt(1 - z**2)])
    points *= np.sqrt(1 - z**2)[:, None]
    points += draw(between(0.0, 0.01)) * np.resize(draw(patterns()), points.shape)
    dents = 1 + draw(between(0.0, 0.15)) * np.sin(points @ draw(numbers(3)))
    return points * dents[:, None] * [draw(between(1.0, 1.6)), 1.0, draw(between(1.0, 0.7))]


def eigenvalues(points, count=None):
    nodes = rbfx.surface_nodes(points)
    return rbfx.spectrum(rbfx.Laplacian(), nodes, {}, count=count).eigenvalues


@settings(max_examples=6)
@given(surfaces())
def test_no_mode_grows_and_only_the_constant_stays(points):
    found = np.sort(eigenvalues(points).real)
    assert abs(found[-1]) < 1e-7 and found[-2] < -0.3


@settings(max_examples=2)
@given(surfaces(), patterns())
def test_a_closed_surface_keeps_its_heat(points, pattern):
    nodes = rbfx.surface_nodes(points)
    u = rbfx.evolve(rbfx.Laplacian(), 5 + np.resize(pattern, COUNT), nodes, {}, t1=0.3, steps=6)
    assert_allclose(u.integrate(), u.integrate()[0], rtol=1e-10)


@settings(max_examples=6)
@given(surfaces(), orthogonal_matrices(3), numbers(3), powers_of_ten(0, -6))
def test_a_rigid_motion_or_another_unit_changes_nothing(points, rotation, shift, unit):
    moved = unit * (points @ rotation + shift)
    assert_allclose(unit**2 * eigenvalues(moved, 6), eigenvalues(points, 6), atol=1e-7)
