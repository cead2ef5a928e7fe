"""Integrals of a solution over its domain, a region or a boundary, by quadrature on elements.

The weak form has its own elements. For collocation some are made, and the solution is interpolated
to their Lagrange points.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float, Int

from .._core.basis import Basis
from .._core.operators import Identity
from .._geometry.nodes.found import found_once
from .._geometry.nodes.nodes import Nodes
from .._runtime.checks import Data, check_known
from .._runtime.tracing import namespace, take
from .._runtime.types import Number, Values
from .._runtime.user_functions import argument_count, at_points
from .by_region import Integrand, read_by_region
from .collocation.evaluation import stencil_evaluator
from .collocation.space import CollocationSpace
from .galerkin.dilatation import dilatation_on, with_dilatation
from .galerkin.elements import Elements, make_elements
from .galerkin.locate import locate, make_locator
from .galerkin.quadrature import Quadrature
from .galerkin.space import GalerkinSpace, cell_degree
from .space import Space
from .topology import require_mesh

# Points that are interpolated at once.
_BATCH = 2**16


def _make_elements(nodes: Nodes) -> Elements:
    degree = cell_degree(Basis().resolve(nodes.dimension, len(nodes.points)))
    return make_elements(require_mesh(nodes, "An integral"), degree, degree + 1)


def elements_of(space: Space) -> Elements:
    if isinstance(space, GalerkinSpace):
        return space.elements
    return found_once(_make_elements, space.nodes)


def field_of(
    space: Space, entries: Float[Values, " entries"]
) -> Float[Values, "components lagrange"]:
    """One set of values at the Lagrange points of `elements_of`."""
    if isinstance(space, GalerkinSpace):
        return space.prolongation.fields(entries)
    assert isinstance(space, CollocationSpace)
    evaluate = stencil_evaluator(space, Identity(), entries[None])
    points = elements_of(space).points
    parts = [evaluate(batch) for batch in np.array_split(points, 1 + len(points) // _BATCH)]
    return namespace(parts).concatenate(parts, axis=1)


def quadratures_over(space: Space, name: str | None) -> list[Quadrature]:
    """Quadrature over everything, or over the region or else the boundary of this name."""
    elements = elements_of(space)
    mesh = elements.mesh
    interior = elements.quadratures.interior
    if name is None:
        return list(interior)
    if name in mesh.regions:
        return [part.restricted(np.isin(part.cells, mesh.regions[name])) for part in interior]
    check_known(name, [*mesh.regions, *space.nodes.boundaries], "region or boundary")
    return [elements.boundary.restricted(mesh.walls.get(name, np.zeros(0, int)))]


def function_at(
    f: Callable[..., Data],
    points: Float[Values, "points dimension"],
    values: Float[Values, "points ..."],
    gradients: Float[Values, "points ... dimension"],
    t: Number | None = None,
) -> Float[Values, "points ..."]:
    """f(x, u, grad) at each point. If there is a time, f may take that first."""
    count = argument_count(f) if callable(f) else 0
    takes_time = count == 4 and t is not None
    if not (takes_time or count in (3, None)):
        raise ValueError(
            "`f` must be a function of (x, u, grad), as in lambda x, u, grad: grad @ grad. To "
            "integrate over a part, name it with `over=`."
        )
    # `at_points` reads a function of one vector, so the three arguments travel as one.
    dimension = points.shape[1]
    shape = values.shape[1:]
    size = math.prod(shape)

    def of_one_vector(vector: Float[Values, " _"]) -> Data:
        x = np.real(vector[:dimension])
        u = vector[dimension : dimension + size].reshape(shape)
        grad = vector[dimension + size :].reshape(*shape, dimension)
        return f(t, x, u, grad) if takes_time else f(x, u, grad)

    parts = [points, values.reshape(-1, size), gradients.reshape(-1, size * dimension)]
    return at_points(of_one_vector, "f", namespace(parts).hstack(parts), shape=None)


def _in_cells(
    f: Integrand,
    elements: Elements,
    cells: Int[Values, " points"],
    arguments: tuple[Values, Values, Values],
    t: Number | None,
) -> Float[Values, "points ..."]:
    """`function_at` for points in these cells, each of which has the f of its region."""
    if not isinstance(f, Mapping):
        return function_at(f, *arguments, t)

    def read(own: Callable[..., Data], rows: Int[Values, " _"]) -> Float[Values, "_ ..."]:
        return function_at(own, *take(arguments, rows), t)

    return read_by_region(read, f, elements.mesh, cells)


def function_in_domain(
    f: Integrand,
    space: Space,
    points: Float[Values, "points dimension"],
    values: Float[Values, "points ..."],
    gradients: Float[Values, "points ... dimension"],
    t: Number | None = None,
) -> Float[Values, "points ..."]:
    """f(x, u, grad) at any points, and NaN where u is, as outside the domain."""
    if len(points) == 0:
        return np.zeros(0)
    xp = namespace(points, values, gradients)
    is_nan = xp.isnan(xp.asarray(values)).reshape(len(points), -1).any(axis=1)

    def filled(array: Values, filling: Number) -> Values:
        xp = namespace(array, is_nan)
        return xp.where(is_nan, filling, xp.asarray(array).T).T

    # Another point stands in for those, so that no gradient meets a NaN.
    rows = xp.where(is_nan, is_nan.argmin(), xp.arange(len(points)))
    arguments = take((points, values, gradients), rows)
    if not isinstance(f, Mapping):
        return filled(function_at(f, *arguments, t), np.nan)
    elements = elements_of(space)
    if isinstance(space, GalerkinSpace):
        locator = space.locator
    else:
        locator = space.derived.get(make_locator, lambda: make_locator(elements))
    positions = namespace(arguments[0]).nan_to_num(arguments[0])
    if space.nodes.period is not None:
        positions = space.nodes.period.wrapped(positions)
    return filled(_in_cells(f, elements, locate(locator, positions).cell, arguments, t), np.nan)


def integral(
    f: Integrand | None,
    elements: Elements,
    quadratures: list[Quadrature],
    field: Float[Values, "components lagrange"],
    shape: tuple[int, ...],
    t: Number | None,
    dilatation: Float[Values, "cells shapes"] | None,
) -> Number:
    """The integral of a field of this shape, or of a function of it."""
    xp = namespace(field, quadratures)
    dimension = elements.dimension
    dx = xp.concatenate([part.dx.ravel() for part in quadratures])

    def by_point(parts: list[Float[Values, "components _ _ ..."]]) -> Values:
        return xp.moveaxis(xp.concatenate(parts, axis=1), 0, 2)

    integrand = by_point([part.value_of(field) for part in quadratures]).reshape(len(dx), *shape)
    if f is not None:
        points = xp.concatenate([elements.quadrature_points(part) for part in quadratures])
        gradients = by_point([part.gradient_of(field) for part in quadratures])
        gradients = gradients.reshape(len(dx), *shape, dimension)
        if dilatation is not None:
            parts = [dilatation_on(elements, dilatation, part).ravel() for part in quadratures]
            gradients = with_dilatation(gradients, namespace(parts).concatenate(parts))
        cells = np.concatenate([part.cells.repeat(len(part.weights)) for part in quadratures])
        arguments = (points.reshape(-1, dimension), integrand, gradients)
        integrand = _in_cells(f, elements, cells, arguments, t)
    return namespace(dx, integrand).tensordot(dx, integrand, 1)
