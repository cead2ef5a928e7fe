"""From an operator and its conditions to the equations of the weak form."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core.equation import has_varying_mass, is_pointwise
from ..._runtime.tracing import known, namespace
from ..._runtime.types import Mask, Rows, Values
from ..problem.coefficients import Jacobian, WeakCoefficients
from ..problem.components import BoundaryConditions
from ..problem.fields import Reading
from ..problem.problem import Problem
from ..problem.reaction import as_equation
from .boundary_data import DirichletData, NaturalData, dirichlet_data, natural_data
from .boundary_terms import FacetConditions
from .capacity import Enthalpy, make_enthalpy, read_mass, record_mass
from .consistent_flux import make_consistent_flux
from .element_matrices import element_matrices
from .elements import Elements
from .equations import BoundaryScaling, Galerkin
from .linear_form import read_linear_form
from .matrix import make_linear_elements
from .nonlinear_assembly import FluxFunction, cell_positions, make_nonlinear_form
from .nonlinear_form import NonlinearForm, Tangent
from .outer_factors import Scales, check_ratios, read_scales
from .quadrature import Quadrature, Quadratures, at_point
from .space import GalerkinSpace
from .stabilisation import make_stabilisation

# Where a traced β is 0, it becomes this fraction of α times the cell's height.
_PENALTY = 1e-10


def _scaled_quadratures(
    elements: Elements, coefficients: WeakCoefficients | None, scales: Scales | None
) -> Quadratures:
    """The quadratures that divide the equation by its σ."""
    quadratures = elements.quadratures
    if scales is not None:
        return Quadratures(
            straight=quadratures.straight.divided_by(scales.straight),
            curved=quadratures.curved.divided_by(scales.curved),
            boundary=quadratures.boundary.divided_by(scales.boundary),
        )
    if coefficients is None:
        return quadratures
    return Quadratures(
        straight=quadratures.straight.divided_by(coefficients.straight.scale),
        curved=quadratures.curved.divided_by(coefficients.curved.scale),
        boundary=quadratures.boundary.divided_by(coefficients.boundary.scale),
    )


def _may_drift(jacobian: Jacobian) -> bool:
    return bool(known(jacobian.advection, 1).any() or known(jacobian.convection, 1).any())


def _central_jacobian(
    coefficients: WeakCoefficients, quadratures: Quadratures, centre: int
) -> Jacobian:
    """The Jacobian at the centre of every cell."""

    def at_centres(array: Values, quadrature: Quadrature) -> Values:
        return at_point(array, centre) * np.ones((len(quadrature.cells), *array.shape[2:]))

    def for_all_cells(on_straight: Values, on_curved: Values) -> Values:
        straight = at_centres(on_straight, quadratures.straight)
        curved = at_centres(on_curved, quadratures.curved)
        return namespace(straight, curved).concatenate([straight, curved])

    return jax.tree.map(for_all_cells, coefficients.straight.jacobian, coefficients.curved.jacobian)


def _linear_stiffness(
    space: GalerkinSpace,
    quadratures: Quadratures,
    coefficients: WeakCoefficients,
    is_dirichlet: Bool[np.ndarray, "facets components"],
    mass: Float[Values, " components"] | None,
) -> Tangent:
    """The element matrices of a linear problem, stabilised if it has a first-order term."""
    xp = namespace(coefficients, quadratures)
    matrices = xp.concatenate(
        [
            element_matrices(quadratures.straight, coefficients.straight.jacobian),
            element_matrices(quadratures.curved, coefficients.curved.jacobian),
            element_matrices(quadratures.boundary, coefficients.boundary.jacobian),
        ]
    )
    if not (_may_drift(coefficients.straight.jacobian) or _may_drift(coefficients.curved.jacobian)):
        return Tangent(matrices, stabilised=np.array(False))
    stabilisation = make_stabilisation(space, quadratures, is_dirichlet, mass)
    central = _central_jacobian(coefficients, quadratures, stabilisation.centre)
    damping = stabilisation.damping(central)
    xp = namespace(damping)
    on_cells = xp.pad(stabilisation.matrices(damping), ((0, len(is_dirichlet)), (0, 0), (0, 0)))
    return Tangent(matrices + on_cells, stabilised=xp.asarray(damping.rates.any()))


def _offset_vectors(
    quadratures: Quadratures, flux: Float[Values, "components cells points dimension"]
) -> Float[Values, "components elements shapes"]:
    vectors = quadratures.all_cells().flux_vectors(flux)
    return namespace(vectors).pad(vectors, ((0, 0), (0, len(quadratures.boundary.cells)), (0, 0)))


def make_equations(
    space: GalerkinSpace,
    coefficients: WeakCoefficients | None,
    is_dirichlet: Bool[np.ndarray, "facets components"],
    dirichlet_entries: Rows,
    *,
    scaling: BoundaryScaling | None = None,
    nonlinear_form: NonlinearForm | None = None,
    mass: Float[Values, " components"] | None = None,
    capacity: Float[Values, "cells points components"] | None = None,
    enthalpy: Enthalpy | None = None,
    scales: Scales | None = None,
    requests: Sequence[Mask] | None = None,
) -> Galerkin:
    """The equations whose terms are those of the coefficients, and those of a nonlinear form.

    `dirichlet_entries` are the entries of a vector that are given, in the order of their values.
    A steady problem has no `mass`. `requests` are each component's `asks_for_dirichlet`, if not
    that of the space.
    """
    components = is_dirichlet.shape[1]
    quadratures = _scaled_quadratures(space.elements, coefficients, scales)
    linear = None
    offset = None
    if coefficients is not None:
        linear = _linear_stiffness(space, quadratures, coefficients, is_dirichlet, mass)
        if coefficients.flux_offset is not None:
            offset = _offset_vectors(quadratures, coefficients.flux_offset)

    dirichlet_dofs, component = np.divmod(dirichlet_entries, components)
    by_component = requests or [space.roles.asks_for_dirichlet] * components
    consistent_fluxes = tuple(
        make_consistent_flux(
            space.nodes, space.unmoved, facets, dirichlet_dofs[component == k], by_component[k]
        )
        for k, facets in enumerate(is_dirichlet.T)
    )
    unknowns = np.delete(np.arange(len(space.points) * components), dirichlet_entries)
    connectivity = np.concatenate([quadrature.connectivity for quadrature in quadratures])
    return Galerkin(
        prolongation=space.prolongation,
        quadratures=quadratures,
        connectivity=space.dofs.representatives[connectivity],
        stiffness=None if linear is None else linear.matrices,
        stabilised=np.array(False) if linear is None else linear.stabilised,
        offset=offset,
        nonlinear_form=nonlinear_form,
        mass=np.ones(components) if mass is None else mass,
        capacity=capacity,
        enthalpy=enthalpy,
        scales=scales,
        time=np.zeros(()),
        scaling=scaling,
        is_dirichlet=is_dirichlet,
        consistent_fluxes=consistent_fluxes,
        linear_elements=make_linear_elements(space.unmoved, components, dirichlet_entries),
        unknowns=unknowns,
        order=np.argsort(np.concatenate([unknowns, dirichlet_entries])),
    )


def _facet_conditions(
    elements: Elements, dirichlet: Sequence[DirichletData], natural: Sequence[NaturalData]
) -> FacetConditions:
    alphas = [data.alpha for data in natural]
    betas = [data.beta for data in natural]
    couplings = [data.coupling for data in natural]
    xp = namespace(alphas, betas, couplings, elements.boundary)
    alpha = xp.stack(alphas, axis=2)
    beta = xp.stack(betas, axis=2)
    heights = 1 / elements.boundary.inverse_heights
    return FacetConditions(
        is_dirichlet=np.stack([data.facets for data in dirichlet], axis=1),
        is_robin=np.stack([data.is_robin for data in natural], axis=1),
        alpha=alpha,
        beta=xp.where(beta == 0, _PENALTY * alpha * heights[..., None], beta),
        coupling=xp.stack(couplings, axis=2),
    )


def _flux_functions(
    split: BoundaryConditions, natural: Sequence[NaturalData]
) -> list[FluxFunction]:
    """Each function once, with all the facets on which it holds."""
    boundary = np.stack([data.boundary for data in natural], axis=1)
    found: dict[int, FluxFunction] = {}
    for name, (function, components) in split.flux_functions.items():
        holds = (boundary == name) & components
        if id(function) in found:
            holds |= found[id(function)].holds
        found[id(function)] = FluxFunction(function, holds)
    return [flux for flux in found.values() if flux.holds.any()]


def _natural_rows(natural: Sequence[NaturalData]) -> Int[np.ndarray, "components facets"]:
    """Each facet's row among the values of all components, or −1."""
    rows = []
    start = 0
    for data in natural:
        rows.append(np.where(data.rows >= 0, start + data.rows, -1))
        start += np.count_nonzero(data.rows >= 0)
    return np.stack(rows)


class Assembled(NamedTuple):
    """The equations, and the parts of a `DiscreteProblem` that are made with them."""

    equations: Galerkin
    coefficients: WeakCoefficients | None
    readings: tuple[Reading, ...]
    dirichlet_entries: Rows


def assemble(problem: Problem, space: GalerkinSpace) -> Assembled:
    """A linear operator is read once. What is a function of u goes into a nonlinear form."""
    operator = problem.operator
    split = problem.conditions
    mass = problem.mass if problem.timed else None
    elements = space.elements
    components = len(split.assignments)
    dirichlet = [dirichlet_data(space.nodes, space, own) for own in split.assignments]
    natural = [
        natural_data(space, own, data.facets)
        for own, data in zip(split.assignments, dirichlet, strict=True)
    ]
    conditions = _facet_conditions(elements, dirichlet, natural)
    flux_functions = _flux_functions(split, natural)

    pointwise = is_pointwise(operator)
    scales = read_scales(operator, elements) if pointwise else None
    if scales is not None:
        check_ratios(operator, elements, scales.floor, problem.times)
    if pointwise:
        coefficients = None
        # The value of a Robin condition enters through the nonlinear form, and is no load.
        is_load = ~conditions.is_robin.T[..., None]
        load_factors = np.where(is_load, np.ones(len(elements.boundary.weights)), 0.0)
        scale = np.ones(len(elements.points)) if scales is None else scales.lagrange
    else:
        coefficients, load_factors, scale = read_linear_form(operator, elements, conditions)
    in_cells = operator if pointwise else None
    if problem.reaction is not None:
        in_cells = as_equation(problem.reaction, shape=())
    nonlinear_form = None
    if in_cells is not None or flux_functions:
        quadratures = _scaled_quadratures(elements, coefficients, scales)
        floor = None if scales is None else scales.floor
        nonlinear_form = make_nonlinear_form(
            in_cells, flux_functions, space, conditions, quadratures, mass, floor, problem.memo
        )
    capacity = None
    enthalpy = None
    if problem.timed and has_varying_mass(operator):
        position = cell_positions(operator, elements)
        varying = record_mass(operator, position)
        enthalpy = make_enthalpy(varying, position, components)
        if enthalpy is None:
            capacity = read_mass(varying, position, components)

    alphas = [data.alpha for data in dirichlet]
    scaling = BoundaryScaling(
        dirichlet_alpha=namespace(alphas).concatenate(alphas),
        natural_rows=_natural_rows(natural),
        load_factors=load_factors,
        scale_on_facets=scale[elements.boundary.connectivity],
        scale_at_dofs=scale[space.dofs.lagrange_points],
    )
    entries = np.concatenate([data.dofs * components + k for k, data in enumerate(dirichlet)])
    equations = make_equations(
        space,
        coefficients,
        np.asarray(conditions.is_dirichlet),
        entries,
        scaling=scaling,
        nonlinear_form=nonlinear_form,
        mass=mass,
        capacity=capacity,
        enthalpy=enthalpy,
        scales=scales,
        requests=[own.roles.asks_for_dirichlet for own in split.assignments],
    )

    readings = tuple(reading for data in (*dirichlet, *natural) for reading in data.readings)
    return Assembled(equations, coefficients, readings, entries)
