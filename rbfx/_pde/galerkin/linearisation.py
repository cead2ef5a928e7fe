"""A linear problem with the same solution as a nonlinear one, for the error estimate.

At a solution, each function of (u, ∇u) is written as J·(u, ∇u) + remainder. The remainders become
data. Solving that problem in a finer space is one step of Newton's method there. In a cell, J is
the Jacobian at its centre.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._core.equation import SourceAndFlux
from ..._runtime.tracing import added_at, namespace
from ..._runtime.types import Values
from ..problem.coefficients import Jacobian, ScaledJacobian, WeakCoefficients, reaction_jacobian
from .equations import Galerkin
from .nonlinear_form import Arguments, NonlinearForm, State, at_all_points


class LinearProblem(NamedTuple):
    """Coefficients, the source at the quadrature points, and the loads on the boundary facets."""

    coefficients: WeakCoefficients
    source: Float[Values, "components _"]
    natural_loads: Float[Values, "components facets points"]


class _Expansion(NamedTuple):
    """J and the remainders, in all cells if the form has them, and on all boundary facets."""

    cell_jacobian: Jacobian | None
    cell_remainder: SourceAndFlux | None
    facet_jacobian: Jacobian
    facet_remainder: Float[Values, "facets points components"]


def _linear_part(jacobian: Jacobian, at: Arguments) -> SourceAndFlux:
    """J·(u, ∇u), over cells and points."""
    u = at.u[:, :, None]
    gradient = at.gradient[:, :, None]
    source = jacobian.reaction * u + (jacobian.advection * gradient).sum(axis=-1)
    flux = jacobian.convection * u[..., None]
    flux = flux + (jacobian.diffusion * gradient[..., None, :]).sum(axis=-1)
    return SourceAndFlux(source=source.sum(axis=3), flux=flux.sum(axis=3))


def _expand(form: NonlinearForm, state: State) -> _Expansion:
    components, facets, points = state.natural.shape
    first = form.cells or form.natural[0]
    xp = namespace(form, state)
    no_reaction = xp.zeros((facets, points, components, components))
    facet_jacobian = reaction_jacobian(no_reaction, first.position.x.shape[-1])
    facet_remainder = xp.zeros((facets, points, components))
    for integral in form.natural:
        rows = integral.facets
        jacobian = integral.jacobian(state)
        remainder = integral.flux(state) - _linear_part(jacobian, integral.arguments(state)).source
        facet_remainder = added_at(facet_remainder, rows, remainder)
        facet_jacobian = jax.tree.map(
            lambda whole, part, rows=rows: added_at(whole, rows, part),
            facet_jacobian,
            jacobian,
        )
    if form.cells is None:
        return _Expansion(None, None, facet_jacobian, facet_remainder)

    arguments = form.cells.arguments(state)
    central = form.cells.central_jacobian(state.time, arguments)
    cell_jacobian = jax.tree.map(lambda x: x[:, None], central)
    value = at_all_points(form.cells.operator.value, state.time, arguments)
    cell_remainder = jax.tree.map(xp.subtract, value, _linear_part(cell_jacobian, arguments))
    return _Expansion(cell_jacobian, cell_remainder, facet_jacobian, facet_remainder)


def linearise(
    equations: Galerkin,
    linear_terms: WeakCoefficients | None,
    values: Float[Values, " entries"],
    source: Float[Values, "components _"],
    natural: Float[Values, "components facets points"],
) -> LinearProblem:
    """The problem about these values. `linear_terms` are those that the nonlinear form lacks."""
    expansion = equations.run(_expand, values, natural)
    loads = equations.natural_loads(natural) + expansion.facet_remainder.transpose(2, 0, 1)
    if linear_terms is not None:
        boundary = linear_terms.boundary
        boundary = boundary._replace(jacobian=boundary.jacobian.plus(expansion.facet_jacobian))
        return LinearProblem(linear_terms._replace(boundary=boundary), source, loads)

    remainder = expansion.cell_remainder
    assert remainder is not None
    straight_count = len(equations.quadratures.straight.cells)
    straight = jax.tree.map(lambda x: x[:straight_count], expansion.cell_jacobian)
    curved = jax.tree.map(lambda x: x[straight_count:], expansion.cell_jacobian)
    unscaled = np.ones((1, 1))
    scales = equations.scales
    coefficients = WeakCoefficients(
        straight=ScaledJacobian(straight, unscaled if scales is None else scales.straight),
        curved=ScaledJacobian(curved, unscaled if scales is None else scales.curved),
        boundary=ScaledJacobian(
            expansion.facet_jacobian, unscaled if scales is None else scales.boundary
        ),
        flux_offset=remainder.flux.transpose(2, 0, 1, 3),
    )
    source_remainder = remainder.source.transpose(2, 0, 1).reshape(equations.components, -1)
    return LinearProblem(coefficients, source - source_remainder, loads)
