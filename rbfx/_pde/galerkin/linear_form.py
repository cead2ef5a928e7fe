"""The Jacobian of a linear operator, read once from its coefficients at the quadrature points.

Automatic differentiation, as in `nonlinear_form`, would give the same. Reading the coefficients
spares a compilation for each new mesh, and lets them be any Python functions.

A factor s outside a second derivative has to be moved inside it: s·∇·(k∇u) = ∇·(s k∇u) − ∇s·k∇u.
That is unstable where s jumps. So the whole equation is first divided by σ = Σ|s|, over all such
terms. With one term, the ratio s/σ is then constant.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.diffusion import Conductivity, Diffusion, conductivity_at
from ..._core.operators import AbstractOperator, Term
from ..._geometry.mesh.mesh import Mesh
from ..._runtime.checks import check_known
from ..._runtime.tracing import namespace
from ..._runtime.types import Number, Points, Rows, Tree, Values
from ..problem.coefficients import (
    Jacobian,
    ScalarCoefficients,
    ScaledJacobian,
    WeakCoefficients,
    unit_coefficients,
    varies,
    zero_coefficients,
)
from .boundary_terms import FacetConditions, linear_boundary_jacobian
from .elements import Elements
from .quadrature import Quadrature

# σ stays above this fraction of its largest value, as if a little diffusion were left everywhere.
_FAINTEST = 1e-9


class LinearForm(NamedTuple):
    """A linear operator with its boundary conditions.

    Attributes:
        load_factors: The n·F that a given boundary value of 1 makes.
        scale: σ at the Lagrange points.
    """

    coefficients: WeakCoefficients
    load_factors: Float[Values, "components facets points"]
    scale: Float[Values, " lagrange"]


class _Scaling(NamedTuple):
    """At the Lagrange points: σ, which is at least `floor`, and each second-order term's s/σ."""

    scale: Float[Values, " lagrange"]
    floor: Number
    ratios: list[Float[Values, " lagrange"]]


def by_regions(by_name: dict[str, Tree], mesh: Mesh, label: str) -> tuple[list[Tree], Rows]:
    """The values, and which each cell has. In an overlap, the first name in order wins."""
    names = sorted(set(by_name) - {"*"})
    choice = np.full(len(mesh.cells), len(names))
    for number, name in reversed(list(enumerate(names))):
        advice = " They come from rbfx.Regions, or from a mesh's volume groups."
        check_known(name, list(mesh.regions), "region", advice)
        choice[mesh.regions[name]] = number
    unnamed = choice == len(names)
    if "*" not in by_name and unnamed.any():
        missing = [name for name, cells in mesh.regions.items() if unnamed[cells].any()]
        raise ValueError(
            f"`{label}` has no value for {missing or 'the cells outside every region'}. Give one "
            'for each region, or one under "*" for the rest.'
        )
    return [by_name[name] for name in (*names, "*") if name in by_name], choice


def _conductivity(
    k: Conductivity | dict[str, Conductivity], elements: Elements, quadrature: Quadrature
) -> Float[Values, "_ _ dimension dimension"]:
    """k over cells and points. Either axis has length 1 if k does not change along it."""
    if not (callable(k) or isinstance(k, dict)):
        return conductivity_at(k, elements.points)[None]
    materials, choice = by_regions(k if isinstance(k, dict) else {"*": k}, elements.mesh, "k")
    choice = choice[quadrature.cells]
    if not any(map(callable, materials)):
        constants = [conductivity_at(material, elements.points) for material in materials]
        return namespace(constants).stack(constants)[choice]

    points = elements.quadrature_points(quadrature)
    parts = []
    for number, material in enumerate(materials):
        inside = points[choice == number].reshape(-1, elements.dimension)
        parts.append(conductivity_at(material, inside) * np.ones((len(inside), 1, 1)))
    by_material = namespace(parts).concatenate(parts).reshape(*points.shape, elements.dimension)
    return by_material[np.argsort(np.argsort(choice, kind="stable"))]


def _factor(term: Term, elements: Elements, quadrature: Quadrature) -> Float[Values, "_ _"]:
    """A term's factor over cells and points, or once for all if it is constant."""
    points = elements.quadrature_points(quadrature) if varies(term) else elements.points[None, :1]
    return term.coefficients(points.reshape(-1, elements.dimension)).reshape(points.shape[:2])


def _without_factor(term: Term, elements: Elements, quadrature: Quadrature) -> ScalarCoefficients:
    if not isinstance(term.differential, Diffusion):
        return unit_coefficients(term.differential, elements.dimension)
    k = _conductivity(term.differential.k, elements, quadrature)
    return zero_coefficients(k.shape[:2], elements.dimension)._replace(diffusion=k)


def _sum_of_terms(
    terms: Sequence[Term], elements: Elements, quadrature: Quadrature
) -> ScalarCoefficients:
    total = zero_coefficients((1, 1), elements.dimension)
    for term in terms:
        factor = _factor(term, elements, quadrature)
        total = total.plus(_without_factor(term, elements, quadrature).times(factor))
    return total


def _scaling(second_order: Sequence[Term], points: Points) -> _Scaling:
    factors = [term.coefficients(points) for term in second_order]
    xp = namespace(factors)
    total = sum(map(abs, factors), np.zeros(1))
    floor = xp.where(total.max() == 0, 1.0, _FAINTEST * total.max())
    scale = xp.maximum(total, floor)
    # Where all factors vanish their ratios are not defined, and take their means.
    ratios = [xp.where(total > floor, s / scale, s.sum() / (total.sum() + floor)) for s in factors]
    return _Scaling(scale, floor, ratios)


def _as_jacobian(coefficients: ScalarCoefficients) -> Jacobian:
    advection = coefficients.advection[:, :, None, None]
    return Jacobian(
        reaction=coefficients.reaction[:, :, None, None],
        advection=advection,
        convection=np.zeros(advection.shape),
        diffusion=coefficients.diffusion[:, :, None, None],
    )


def _divergence_form(
    terms: Sequence[Term], scaling: _Scaling | None, elements: Elements, quadrature: Quadrature
) -> ScaledJacobian:
    """With r = s/σ, a second-order term over σ is ∇·(r k∇u) − ∇r·k∇u. This gives σ times that."""
    if scaling is None:
        total = _sum_of_terms(terms, elements, quadrature)
        return ScaledJacobian(_as_jacobian(total), scale=np.ones((1, 1)))
    second_order = [term for term in terms if term.differential.order == 2]
    lower_order = [term for term in terms if term.differential.order < 2]
    scale = sum(abs(_factor(term, elements, quadrature)) for term in second_order)
    scale = namespace(scale, scaling.floor).maximum(scale, scaling.floor)
    total = _sum_of_terms(lower_order, elements, quadrature)
    for term, ratio in zip(second_order, scaling.ratios, strict=True):
        scaled = _without_factor(term, elements, quadrature).times(scale)
        inside = scaled.times(quadrature.value_of(ratio))
        drift = (quadrature.gradient_of(ratio)[..., None, :] @ scaled.diffusion)[..., 0, :]
        total = total.plus(inside._replace(advection=-drift))
    return ScaledJacobian(_as_jacobian(total), scale)


def read_linear_form(
    operator: AbstractOperator, elements: Elements, conditions: FacetConditions
) -> LinearForm:
    """The form of an operator that has no `Equation` and does not change in time."""
    terms = operator.terms()
    second_order = [term for term in terms if term.differential.order == 2]
    scaling = _scaling(second_order, elements.points) if any(map(varies, second_order)) else None
    straight, curved, boundary = elements.quadratures

    # Only the flux matters on the boundary, where the other coefficients may be singular.
    flux = _divergence_form(second_order, scaling, elements, boundary)
    conormal = linear_boundary_jacobian(flux.jacobian, conditions, boundary.normals)
    coefficients = WeakCoefficients(
        straight=_divergence_form(terms, scaling, elements, straight),
        curved=_divergence_form(terms, scaling, elements, curved),
        boundary=ScaledJacobian(conormal.in_solution, flux.scale),
    )
    return LinearForm(
        coefficients=coefficients,
        load_factors=conormal.in_given[None, :, :, 0, 0],
        scale=np.ones(len(elements.points)) if scaling is None else scaling.scale,
    )
