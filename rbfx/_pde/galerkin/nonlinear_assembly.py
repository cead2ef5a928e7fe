"""Building a `NonlinearForm`: the user's functions are traced once, and placed on the mesh."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.equation import (
    SourceAndFlux,
    by_region,
    checked_at_point,
    has_drift,
    shape_of,
    source_and_flux,
)
from ..._core.operators import AbstractOperator
from ..._runtime.cache import Memo
from ..._runtime.checks import Data, as_array
from ..._runtime.dependence import JacobianDependence, jacobian_dependence
from ..._runtime.recording import Recording
from ..._runtime.tracing import take
from ..._runtime.types import Number, Values
from ..._runtime.user_functions import at_time, record
from .boundary_terms import FacetConditions
from .elements import Elements
from .kirchhoff import KirchhoffIntegral, rough_conductivity
from .linear_form import by_regions
from .nonlinear_form import (
    AbstractFacetIntegral,
    CellIntegral,
    ConormalIntegral,
    FluxIntegral,
    NonlinearForm,
    PointOperator,
    Position,
)
from .quadrature import Quadrature, Quadratures
from .space import GalerkinSpace
from .stabilisation import Stabilisation, make_stabilisation


class FluxFunction(NamedTuple):
    """The function of a `Flux`, and where it holds."""

    function: Callable[..., Data]
    holds: Bool[np.ndarray, "facets components"]


class _Traced(NamedTuple):
    function: Recording
    dependence: JacobianDependence


def _trace_operator(
    operator: AbstractOperator,
    regions: Sequence[str],
    components: int,
    dimension: int,
    timed: bool,
    floor: Number | None,
) -> _Traced:
    def at_point(t: Array, position: Position, u: Array, gradient: Array) -> SourceAndFlux:
        time = t if timed else None
        x = jnp.asarray(position.x)
        both = source_and_flux(operator, time, x, u, gradient, position.inside, floor)
        return jax.tree.map(lambda part: as_array(part, "operator"), both)

    t = np.zeros(())
    position = Position(np.zeros(dimension), {name: np.zeros((), bool) for name in regions})
    u = np.zeros(components)
    gradient = np.zeros((components, dimension))
    function = record(at_point, t, position, u, gradient)

    def of_one_unknown(t: Array, position: Position, unknown: Array) -> SourceAndFlux:
        u, gradient = jnp.split(unknown, [components])
        return function(t, position, u, gradient.reshape(components, dimension))

    dependence = jacobian_dependence(of_one_unknown, t, position, np.append(u, gradient))
    return _Traced(function, dependence)


def _trace_flux(
    flux: Callable[..., Data], shape: tuple[int, ...], dimension: int, timed: bool
) -> _Traced:
    def at_point(t: Array, x: Array, normal: Array, u: Array) -> Array:
        value = at_time(flux, "Flux", t if timed else None, x, normal, u.reshape(shape))
        return jnp.asarray(as_array(checked_at_point(value, shape, "a Flux"), "Flux")).ravel()

    example = np.zeros(()), np.zeros(dimension), np.zeros(dimension), np.zeros(shape).ravel()
    function = record(at_point, *example)
    return _Traced(function, jacobian_dependence(function, *example))


def _regions_named(operator: AbstractOperator, elements: Elements) -> list[str]:
    """The regions that the operator names, which must exist and leave no cell without a value."""
    names = set()
    for label, by_name in by_region(operator):
        by_regions(by_name, elements.mesh, label)
        names |= set(by_name) - {"*"}
    return sorted(names)


def _position(elements: Elements, quadrature: Quadrature, regions: Sequence[str]) -> Position:
    inside = {}
    for name in regions:
        in_region = np.isin(quadrature.cells, elements.mesh.regions[name])
        inside[name] = in_region[:, None].repeat(len(quadrature.weights), axis=1)
    return Position(elements.quadrature_points(quadrature), inside)


def cell_positions(operator: AbstractOperator, elements: Elements) -> Position:
    """The quadrature points of all cells, in the regions that the operator names."""
    return _position(elements, elements.quadratures.all_cells(), _regions_named(operator, elements))


def _cell_integral(
    operator: PointOperator,
    regions: Sequence[str],
    space: GalerkinSpace,
    quadratures: Quadratures,
    is_dirichlet: Bool[np.ndarray, "facets components"],
    mass: Float[Values, " components"] | None,
    stabilised: bool,
    dependence: JacobianDependence,
) -> CellIntegral:
    quadrature = quadratures.all_cells()
    has_scale = quadratures.straight.measures.shape[1] > 1
    is_uniform = not (dependence.nonlinear or dependence.varies or has_scale)
    return CellIntegral(
        operator=operator,
        quadrature=quadrature,
        position=_position(space.elements, quadrature, regions),
        centre=quadrature.centre,
        uniform_count=len(quadratures.straight.cells) if is_uniform else 0,
        stabilisation=(
            make_stabilisation(space, quadratures, is_dirichlet, mass) if stabilised else None
        ),
    )


def _kirchhoff_integral(cells: CellIntegral, unmoved: Elements) -> KirchhoffIntegral | None:
    """For one field, if its conductivity jumps in u."""

    def flux(t: Array, x: Array, inside: dict[str, Values], u: Array, gradient: Array) -> Array:
        return cells.operator.function(t, Position(x, inside), u[None], gradient[None]).flux[0]

    x = np.asarray(unmoved.quadrature_points(unmoved.quadratures.all_cells()))
    inside = {name: mask[:, 0] for name, mask in cells.position.inside.items()}
    conductivity = rough_conductivity(flux, x[:, 0], inside)
    if conductivity is None:
        return None
    return KirchhoffIntegral(conductivity, cells.quadrature, cells.position.x, inside)


def _conormal_integral(
    operator: PointOperator,
    regions: Sequence[str],
    elements: Elements,
    boundary: Quadrature,
    conditions: FacetConditions,
    holds: Bool[Values, "facets components"],
) -> ConormalIntegral | None:
    facets = np.flatnonzero(holds.any(axis=1))
    if not len(facets):
        return None
    quadrature = boundary.restricted(facets)
    return ConormalIntegral(
        facets=facets,
        equations=holds[facets],
        quadrature=quadrature,
        position=_position(elements, quadrature, regions),
        operator=operator,
        conditions=take(conditions, facets),
    )


def _flux_integral(
    function: Recording,
    elements: Elements,
    boundary: Quadrature,
    holds: Bool[np.ndarray, "facets components"],
) -> FluxIntegral:
    facets = np.flatnonzero(holds.any(axis=1))
    quadrature = boundary.restricted(facets)
    return FluxIntegral(
        facets=facets,
        equations=holds[facets],
        quadrature=quadrature,
        position=_position(elements, quadrature, regions=()),
        function=function,
    )


def make_nonlinear_form(
    operator: AbstractOperator | None,
    flux_functions: Sequence[FluxFunction],
    space: GalerkinSpace,
    conditions: FacetConditions,
    quadratures: Quadratures,
    mass: Float[Values, " components"] | None,
    floor: Number | None,
    memo: Memo,
) -> NonlinearForm:
    """The form of an operator, if there is one, and of these functions.

    The `quadratures` divide them by σ: that of any linear terms, or the operator's own if it has a
    `floor`. With a `mass` they may take t. The `memo` keeps traces for other meshes.
    """
    elements = space.elements
    dimension = elements.dimension
    timed = mass is not None
    cells = None
    kirchhoff = None
    dirichlet = None
    natural: list[AbstractFacetIntegral | None] = []
    dependences = []
    if operator is not None:
        regions = _regions_named(operator, elements)
        is_dirichlet = np.asarray(conditions.is_dirichlet)
        arguments = operator, regions, is_dirichlet.shape[1], dimension, timed, floor
        trace = functools.partial(_trace_operator, *arguments)
        traced = memo.get(_trace_operator, trace) if floor is None else trace()
        dependences.append(traced.dependence)
        at_point = PointOperator(traced.function)
        stabilised = memo.get(Stabilisation, lambda: has_drift(operator, dimension))
        cells = _cell_integral(
            at_point, regions, space, quadratures, is_dirichlet, mass, stabilised, traced.dependence
        )
        if stabilised and traced.dependence.nonlinear and is_dirichlet.shape[1] == 1:
            kirchhoff = _kirchhoff_integral(cells, space.unmoved.elements)
        if operator.order == 2:  # Otherwise it has no flux, and so no boundary term.
            is_robin = conditions.is_robin
            on_boundary = at_point, regions, elements, quadratures.boundary
            natural.append(_conormal_integral(*on_boundary, conditions, is_robin))
            unconstrained = conditions._replace(is_robin=np.zeros_like(is_dirichlet))
            dirichlet = _conormal_integral(*on_boundary, unconstrained, is_dirichlet)

    shape = () if operator is None else shape_of(operator)
    for flux in flux_functions:
        traced = _trace_flux(flux.function, shape, dimension, timed)
        dependences.append(traced.dependence)
        natural.append(_flux_integral(traced.function, elements, quadratures.boundary, flux.holds))
    return NonlinearForm(
        cells=cells,
        kirchhoff=kirchhoff,
        natural=tuple(integral for integral in natural if integral is not None),
        dirichlet=dirichlet,
        cell_count=len(elements.connectivity),
        shape_count=elements.connectivity.shape[1],
        nonlinear=any(dependence.nonlinear for dependence in dependences),
        unsteady=any(dependence.unsteady for dependence in dependences),
    )
