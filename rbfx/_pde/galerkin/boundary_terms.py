"""The boundary term ∮ v·q, with the conormal flux q = n·F, under each kind of condition.

- A `Flux` gives q itself.
- `Neumann` and `Robin` give α·u + β·∂u/∂n = g. Then q = n·F(u, G), where G is ∇u with its normal
  part replaced by (g − α·u)/β.
- On a `Dirichlet` facet, q = n·F(u, ∇u). It enters only the rows of Dirichlet dofs, which are not
  solved. They serve the consistent flux.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.tracing import namespace
from ..._runtime.types import Values
from ..problem.coefficients import Jacobian, reaction_jacobian


class FacetConditions(NamedTuple):
    """What holds on each boundary facet, for each component.

    Attributes:
        is_dirichlet, is_robin: The kind. Neumann counts as Robin, and what is neither is a Flux.
        alpha, beta: As above. A Flux that is linear in u is q = g − α·u.
        coupling: In the real form of a complex problem, the factor of u's other part beside α·u.
    """

    is_dirichlet: Bool[Values, "facets components"]
    is_robin: Bool[Values, "facets components"]
    alpha: Float[Values, "facets points components"]
    beta: Float[Values, "facets points components"]
    coupling: Float[Values, "facets points components"]


class ConormalJacobian(NamedTuple):
    """The derivatives of q: in (u, ∇u), as those of a source; and in the given values g."""

    in_solution: Jacobian
    in_given: Float[Values, "facets points components components"]


def _other_parts(
    values: Float[Values, "*points components"],
) -> Float[Values, "*points components"]:
    """The real and the imaginary parts, exchanged."""
    return namespace(values).roll(values, values.shape[-1] // 2, axis=-1)


def imposed_gradient(
    conditions: FacetConditions,
    normals: Float[Values, "facets points dimension"],
    given: Float[Values, "facets points components"],
    u: Float[Values, "facets points components"],
    gradient: Float[Values, "facets points components dimension"],
) -> Float[Values, "facets points components dimension"]:
    """G, which is ∇u itself for a component with no Robin condition."""
    normals = normals[:, :, None]
    given = given - conditions.coupling * _other_parts(u)
    change = (given - conditions.alpha * u) / conditions.beta - (gradient * normals).sum(axis=-1)
    change = namespace(change).where(conditions.is_robin[:, None], change, 0.0)
    return gradient + change[..., None] * normals


def conormal_jacobian(
    jacobian: Jacobian,
    conditions: FacetConditions,
    normals: Float[Values, "facets points dimension"],
    equations: Bool[Values, "facets components"],
) -> ConormalJacobian:
    """The chain rule for q = n·F(u, G), from the Jacobian of F. It is 0 but in these equations."""
    xp = namespace(jacobian, conditions, normals)
    normals = normals[:, :, None, None]
    wanted = equations[:, None, :, None]
    is_robin = conditions.is_robin[:, None, None, :]

    in_imposed = (normals[..., None] * jacobian.diffusion).sum(axis=-2)  # ∂q/∂G
    in_slope = xp.where(is_robin, (in_imposed * normals).sum(axis=-1), 0.0)  # ∂q/∂(n·G)
    in_given = in_slope / conditions.beta[:, :, None]
    in_u = (normals * jacobian.convection).sum(axis=-1) - in_given * conditions.alpha[:, :, None]
    in_u = in_u - _other_parts(in_given * conditions.coupling[:, :, None])
    in_gradient = in_imposed - in_slope[..., None] * normals

    in_solution = reaction_jacobian(xp.where(wanted, in_u, 0.0), normals.shape[-1])
    in_solution = in_solution._replace(advection=xp.where(wanted[..., None], in_gradient, 0.0))
    return ConormalJacobian(in_solution, in_given)


def linear_boundary_jacobian(
    jacobian: Jacobian,
    conditions: FacetConditions,
    normals: Float[Values, "facets points dimension"],
) -> ConormalJacobian:
    """The derivatives of q on all facets, where F and every Flux are linear in u."""
    xp = namespace(jacobian, conditions)
    uses_operator = conditions.is_dirichlet | conditions.is_robin
    conormal = conormal_jacobian(jacobian, conditions, normals, uses_operator)
    is_flux = ~uses_operator[:, None, :, None]
    identity = np.eye(uses_operator.shape[1])
    flux_slope = xp.where(is_flux, -conditions.alpha[..., None] * identity, 0.0)
    return ConormalJacobian(
        in_solution=conormal.in_solution.plus(reaction_jacobian(flux_slope, normals.shape[-1])),
        in_given=xp.where(is_flux, identity, conormal.in_given),
    )
