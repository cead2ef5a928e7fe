"""What a result keeps of a collocated problem, and that problem at a higher degree."""

import contextlib
import itertools

import numpy as np
from jaxtyping import Float

from ..._core.basis import Basis
from ..._core.operators import AbstractDifferential, Derivative, Identity
from ..._runtime.types import Values
from ..discrete import AbstractRecord, Refinement, SteadyData
from ..problem.coefficients import ScalarCoefficients, StrongCoefficients
from ..space import Space
from .equations import make_equations
from .space import CollocationSpace, collocation_space


def _by_differential(
    coefficients: ScalarCoefficients,
) -> dict[AbstractDifferential, Float[Values, " _"]]:
    """The factor of each derivative up to the second."""
    k = coefficients.diffusion
    axes = range(k.shape[-1])
    factors: dict[AbstractDifferential, Values] = {}
    factors[Identity()] = coefficients.reaction
    for i in axes:
        factors[Derivative(i)] = coefficients.advection[:, i]
    for i, j in itertools.combinations_with_replacement(axes, 2):
        factors[Derivative(i, j)] = k[:, i, i] if i == j else k[:, i, j] + k[:, j, i]
    return factors


def _space_of_other_degree(space: Space, needed: list[AbstractDifferential]) -> CollocationSpace:
    """Odd degrees gain little in a second derivative, so the next even one is tried first.

    Where the nodes allow no higher degree, a lower one serves.
    """
    degree = space.basis.degree
    next_even = max(4, degree + 2 - degree % 2)
    for other in next_even, degree + 1, degree - 1:
        with contextlib.suppress(ValueError):
            return collocation_space(space.nodes, space.roles, Basis(degree=other), needed)
    raise ValueError("There are too few nodes to estimate the error. Use a finer spacing.")


class CollocationRecord(AbstractRecord):
    coefficients: StrongCoefficients
    steady: SteadyData | None

    def refined(self, space: Space, values: Float[Values, " entries"]) -> Refinement:
        factors = _by_differential(self.coefficients.at_free_nodes)
        finer = _space_of_other_degree(space, list(factors))
        unit_weights = finer.stencils.by_differential()
        weights = np.zeros(1)
        for differential, factor in factors.items():
            weights = weights + factor[:, None] * unit_weights[differential]
        dirichlet = space.roles.dirichlet
        equations = make_equations(finer, weights, self.coefficients.natural, dirichlet)
        return Refinement(finer, equations, values[dirichlet])
