"""The coefficients of a problem, as each form keeps them.

An axis of points has length 1 where the coefficients are the same at all of them.
"""

from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from ..._core.operators import AbstractDifferential, AbstractOperator, Derivative, Laplacian, Term
from ..._runtime.types import Points, Values


class ScalarCoefficients(NamedTuple):
    """Those of a linear operator on one field: of u, of ∇u, and of the second derivatives."""

    reaction: Float[Values, " *points"]
    advection: Float[Values, "*points dimension"]
    diffusion: Float[Values, "*points dimension dimension"]

    def times(self, factor: Float[Values, "..."]) -> "ScalarCoefficients":
        return ScalarCoefficients(
            reaction=factor * self.reaction,
            advection=factor[..., None] * self.advection,
            diffusion=factor[..., None, None] * self.diffusion,
        )

    def plus(self, other: "ScalarCoefficients") -> "ScalarCoefficients":
        return jax.tree.map(lambda own, more: own + more, self, other)


class Jacobian(NamedTuple):
    """The derivatives of the source S and the flux F in u and ∇u. They make the linear operator

        ∇·(diffusion·∇u + convection·u) + advection·∇u + reaction·u.

    After the axes of points come the equation i and the component j, and then the directions.

    Attributes:
        reaction: ∂Sᵢ/∂uⱼ.
        advection: ∂Sᵢ/∂(∇uⱼ).
        convection: ∂Fᵢ/∂uⱼ.
        diffusion: ∂Fᵢ/∂(∇uⱼ), with the direction of F first.
    """

    reaction: Float[Values, "*points components components"]
    advection: Float[Values, "*points components components dimension"]
    convection: Float[Values, "*points components components dimension"]
    diffusion: Float[Values, "*points components components dimension dimension"]

    def plus(self, other: "Jacobian") -> "Jacobian":
        return jax.tree.map(lambda own, more: own + more, self, other)


def reaction_jacobian(
    reaction: Float[Values, "*points components components"], dimension: int
) -> Jacobian:
    """That of S = reaction·u, with no flux."""
    return Jacobian(
        reaction=reaction,
        advection=np.zeros((*reaction.shape, dimension)),
        convection=np.zeros((*reaction.shape, dimension)),
        diffusion=np.zeros((*reaction.shape, dimension, dimension)),
    )


class ScaledJacobian(NamedTuple):
    """A Jacobian at the points of one quadrature, and the σ by which the equation is divided."""

    jacobian: Jacobian
    scale: Float[Values, "#cells #points"]


class WeakCoefficients(NamedTuple):
    """A linear problem in the weak form.

    Attributes:
        straight, curved: The operator on these cells.
        boundary: On the boundary facets, n·F under their conditions, as a source.
        flux_offset: If F is affine and not linear in u, its value where u is 0.
    """

    straight: ScaledJacobian
    curved: ScaledJacobian
    boundary: ScaledJacobian
    flux_offset: Float[Values, "components cells points dimension"] | None = None

    def interior(self) -> list[ScalarCoefficients]:
        """The coefficients inside the domain, of a problem with one component."""
        return [
            ScalarCoefficients(
                reaction=jacobian.reaction[:, :, 0, 0],
                advection=jacobian.advection[:, :, 0, 0],
                diffusion=jacobian.diffusion[:, :, 0, 0],
            )
            for jacobian in (self.straight.jacobian, self.curved.jacobian)
        ]


class NaturalFactors(NamedTuple):
    """In collocation, the factors of u and of ∇u in the row of each natural condition."""

    of_value: Float[Values, " ghosts"]
    of_gradient: Float[Values, "ghosts dimension"]


class StrongCoefficients(NamedTuple):
    """A problem in the strong form.

    Attributes:
        at_free_nodes: The operator there.
        boundary_conductivity: k at the Dirichlet nodes, and then at the ghosts' parents.
    """

    at_free_nodes: ScalarCoefficients
    natural: NaturalFactors
    boundary_conductivity: Float[Values, "#nodes dimension dimension"]

    def interior(self) -> list[ScalarCoefficients]:
        """The coefficients inside the domain."""
        return [self.at_free_nodes]


Coefficients: TypeAlias = WeakCoefficients | StrongCoefficients


def zero_coefficients(points_shape: tuple[int, ...], dimension: int) -> ScalarCoefficients:
    return ScalarCoefficients(
        reaction=np.zeros(points_shape),
        advection=np.zeros((*points_shape, dimension)),
        diffusion=np.zeros((*points_shape, dimension, dimension)),
    )


def unit_coefficients(differential: AbstractDifferential, dimension: int) -> ScalarCoefficients:
    """Those of an `Identity`, a `Derivative` or a `Laplacian`, with no axis of points."""
    zero = zero_coefficients((), dimension)
    axes = np.eye(dimension)
    if isinstance(differential, Laplacian):
        return zero._replace(diffusion=axes)
    if not isinstance(differential, Derivative):
        return zero._replace(reaction=np.ones(()))
    if differential.order == 1:
        return zero._replace(advection=axes[differential.axes[0]])
    first, second = differential.axes
    pair = np.outer(axes[first], axes[second])
    return zero._replace(diffusion=(pair + pair.T) / 2)


def varies(term: Term) -> bool:
    """Whether a term's factor is a function of the point."""
    return any(map(callable, term.factors))


def _sum_of_terms(terms: list[Term], points: Points) -> ScalarCoefficients:
    dimension = points.shape[1]
    total = zero_coefficients((1,), dimension)
    for term in terms:
        factor = term.product(points if varies(term) else points[:1])
        total = total.plus(unit_coefficients(term.differential, dimension).times(factor))
    return total


def nodal_coefficients(operator: AbstractOperator, points: Points) -> ScalarCoefficients:
    """Those of an operator of plain terms, at these points."""
    return _sum_of_terms(list(operator.terms()), points)


def conductivity(
    operator: AbstractOperator, points: Points
) -> Float[Values, "#points dimension dimension"]:
    """Only its second-order part. The other terms need not be finite at these points."""
    second_order = [term for term in operator.terms() if term.differential.order == 2]
    return _sum_of_terms(second_order, points).diffusion
