"""The gradient from which a nearly incompressible solid's stress is read.

Its equations hold for the projected pressure of `locking`, and λ·∇·u is mostly noise. So a result
keeps the *dilatation* θ that gives the projected pressure, and reports the gradient

    ∇u + (θ − ∇·u)·I/d.

θ is a polynomial on each cell, given at the cell's Lagrange points. On quadratic cells the pressure
still alternates from cell to cell, so it is first smoothed to a continuous linear one.
"""

import numpy as np
from jaxtyping import Float

from ..._runtime.tracing import namespace, scatter_add
from ..._runtime.types import Values
from .elements import Elements
from .locate import basis_at
from .locking import PressureProjection, mean_normal_part
from .nonlinear_form import NonlinearForm, State, at_all_points
from .quadrature import Quadrature
from .space import GalerkinSpace

_SMOOTHING_PASSES = 2


def _smoothed(
    pressure: Float[Values, "cells points"], quadrature: Quadrature, projection: PressureProjection
) -> Float[Values, "cells points"]:
    """Nearly the L² projection on linear elements in each material, by lumped masses."""
    xp = namespace(pressure)
    points = quadrature.reference_points
    hats = xp.column_stack([1 - points.sum(axis=1), points])
    is_projected = projection.fractions[:, None] > 0
    dx = xp.where(is_projected, projection.dx, 0.0)

    def at_vertices(values: Values) -> Values:
        sums = scatter_add(projection.corners, (dx * values) @ hats, projection.corners.size)
        return sums[projection.corners]

    volumes = at_vertices(xp.ones(dx.shape))
    smooth = xp.zeros(dx.shape)
    for _ in range(_SMOOTHING_PASSES):
        smooth += (at_vertices(pressure - smooth) / xp.where(volumes > 0, volumes, 1.0)) @ hats.T
    return xp.where(is_projected, smooth, pressure)


def dilatation(form: NonlinearForm, state: State) -> Float[Values, "cells shapes"]:
    """θ, with the cells in the mesh's order."""
    xp = namespace(form, state)
    integral = form.cells
    assert integral is not None and integral.projection is not None
    projection = integral.projection
    quadrature = integral.quadrature
    arguments = integral.arguments(state)
    flux = at_all_points(integral.operator.value, state.time, arguments).flux
    pressure = mean_normal_part(flux)
    projected = mean_normal_part(projection.flux(flux))
    if projection.polynomials.shape[2] == 1:
        projected = _smoothed(projected, quadrature, projection)
    bulk = xp.where(projection.bulk == 0, 1.0, projection.bulk)[:, None]
    divergence = flux.shape[3] * mean_normal_part(arguments.gradient)
    theta = divergence + (projected - pressure) / bulk

    weighted = quadrature.weights[:, None] * quadrature.values
    fitted = xp.linalg.solve(weighted.T @ quadrature.values, (theta @ weighted).T).T
    return fitted[xp.argsort(quadrature.cells)]


def with_dilatation(
    gradient: Float[Values, "*points components dimension"], theta: Float[Values, " *points"]
) -> Float[Values, "*points components dimension"]:
    identity = np.eye(gradient.shape[-2], gradient.shape[-1])
    change = theta - (gradient * identity).sum(axis=(-2, -1))
    return gradient + change[..., None, None] * identity / gradient.shape[-1]


def dilatation_at(
    space: GalerkinSpace,
    theta: Float[Values, "... cells shapes"],
    points: Float[Values, "points _"],
) -> Float[Values, "... points"]:
    xp = namespace(points)
    points = xp.where(xp.isfinite(points), points, space.unmoved.points[0])
    if space.nodes.period is not None:
        points = space.nodes.period.wrapped(points)
    basis = basis_at(space.locator, points)
    return (namespace(theta, basis).asarray(theta)[..., basis.cell, :] * basis.values).sum(axis=-1)


def dilatation_on(
    elements: Elements, theta: Float[Values, "cells shapes"], quadrature: Quadrature
) -> Float[Values, "_ _"]:
    """θ at a quadrature's points. On facets, that lists each cell's points in another order."""
    own = elements.connectivity[quadrature.cells]
    places = (np.asarray(quadrature.connectivity)[:, :, None] == own[:, None]).argmax(axis=2)
    return theta[quadrature.cells[:, None], places] @ quadrature.values.T
