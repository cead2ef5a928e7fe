"""Laws of the gradients of `solve`, in both forms.

The problem is ∇·(k∇u) − b·∇u − cu = f, with u = g on the hole, αu + ∂u/∂n = r on the right, and
∂u/∂n = q elsewhere. What is differentiated is a weighted sum J of u's values and of one flux.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jaxtyping import Float

import rbfx

from .strategies import between, conductivities, numbers, patterns, rough_values

both_forms = pytest.mark.parametrize("form", ["strong", "weak"])
# Central differences err by about STEP², and by the solver's 1e-12 over STEP.
STEP = 1e-4


class Coefficients(NamedTuple):
    conductivity: Float[np.ndarray, "2 2"]
    velocity: Float[np.ndarray, " 2"]
    decay: Float[np.ndarray, ""]
    transfer: Float[np.ndarray, ""]


class Loads(NamedTuple):
    """f, g, r and q, each as a pattern that repeats over the nodes."""

    source: Float[np.ndarray, " pattern"]
    dirichlet: Float[np.ndarray, " pattern"]
    robin: Float[np.ndarray, " pattern"]
    neumann: Float[np.ndarray, " pattern"]


# The cells' Péclet number stays below 1, clear of the kink at which stabilisation sets in.
coefficient_sets = st.builds(
    Coefficients,
    conductivity=conductivities(2, decades=(0, 0.5)),
    velocity=numbers(2, 1.0).map(lambda drawn: drawn + [2.0, 0.0]),
    decay=between(1, 3).map(np.array),
    transfer=between(1, 3).map(np.array),
)
coefficient_changes = st.builds(
    Coefficients,
    conductivity=conductivities(2, decades=(-1, 0)),
    velocity=rough_values(2),
    decay=st.just(np.array(1.0)),
    transfer=st.just(np.array(1.0)),
)
load_sets = st.builds(Loads, patterns(), patterns(), patterns(), patterns())


@functools.cache
def plate():
    domain = rbfx.Box((0, 0), (1, 1)) - rbfx.Ball((0.4, 0.5), 0.2, name="hole")
    return rbfx.scatter_nodes(domain, 0.08)


def at_nodes(pattern):
    return pattern[np.arange(len(plate().points)) % len(pattern)]


def objective(coefficients, loads, weights, form):
    k, b, c, alpha = coefficients
    advection = b[0] * rbfx.Derivative(0) + b[1] * rbfx.Derivative(1)
    operator = rbfx.Diffusion(k) - advection - c * rbfx.Identity()
    conditions = {
        "hole": rbfx.Dirichlet(at_nodes(loads.dirichlet)),
        "xmax": rbfx.Robin(alpha, 1.0, at_nodes(loads.robin)),
        "*": rbfx.Neumann(at_nodes(loads.neumann)),
    }
    u = rbfx.solve(operator, at_nodes(loads.source), plate(), conditions, form=form)
    return at_nodes(weights) @ u.values + u.flux("hole")


gradients = jax.jit(jax.grad(objective, argnums=(0, 1)), static_argnames="form")


def central_difference(function, point, name, direction):
    """The derivative of a function of a record, along a change in one of its fields."""
    value = getattr(point, name)
    above = function(point._replace(**{name: value + STEP * direction}))
    below = function(point._replace(**{name: value - STEP * direction}))
    return (above - below) / (2 * STEP)


@pytest.mark.slow
@both_forms
@settings(max_examples=4)
@given(coefficient_sets, load_sets, patterns(), coefficient_changes)
def test_gradients_in_coefficients_are_those_of_differences(
    form, coefficients, loads, weights, changes
):
    found, _ = gradients(coefficients, loads, weights, form)
    function = functools.partial(objective, loads=loads, weights=weights, form=form)
    for name, change in changes._asdict().items():
        expected = central_difference(function, coefficients, name, change)
        slope = np.vdot(getattr(found, name), change)
        assert slope == pytest.approx(float(expected), rel=1e-6, abs=1e-6), name


@both_forms
@settings(max_examples=4)
@given(coefficient_sets, load_sets, patterns())
def test_gradients_in_loads_satisfy_the_adjoint_identity(form, coefficients, loads, weights):
    """J is linear in the loads, so ∂J/∂f · f is the J of f alone, and likewise for the others."""
    _, found = gradients(coefficients, loads, weights, form)
    no_loads = jax.tree.map(np.zeros_like, loads)
    for name, load in loads._asdict().items():
        expected = objective(coefficients, no_loads._replace(**{name: load}), weights, form)
        slope = np.vdot(getattr(found, name), load)
        assert slope == pytest.approx(float(expected), rel=1e-9, abs=1e-9), name
