"""Integrals of a solution over its domain, a region or a boundary."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.basis import Basis
from .._geometry.nodes.nodes import Nodes
from .._runtime.checks import Data, check_known
from .._runtime.tracing import namespace
from .._runtime.types import Number, Values
from .._runtime.user_functions import argument_count, at_points
from .facts import cells_for, fact
from .galerkin.elements import Elements, make_elements
from .galerkin.quadrature import Quadrature
from .galerkin.space import cell_degree
from .galerkin.traces import Trace, make_traces
from .space import Space, WeakSpace


class _Cells(NamedTuple):
    elements: Elements
    traces: dict[str, Trace]


def _cells(nodes: Nodes) -> _Cells:
    degree = cell_degree(Basis().resolve(nodes.dimension, len(nodes.points)))
    elements = make_elements(cells_for(nodes, "An integral"), degree, degree + 1)
    return _Cells(elements, make_traces(nodes, elements, np.ones(len(elements.mesh.facets), bool)))


def elements_of(space: Space) -> Elements:
    """The weak form's own elements, or for collocation some that are made to integrate on."""
    return (
        space.scaffold.elements
        if isinstance(space, WeakSpace)
        else fact(space.nodes, _cells).elements
    )


def rules_over(nodes: Nodes, elements: Elements, name: str | None) -> list[Quadrature]:
    """Quadrature over everything, or over the region or else the boundary of this name."""
    cells = elements.mesh
    if name is None:
        return list(elements.quadratures.interior)
    if name in cells.regions:
        return [
            r.restricted(np.isin(r.cells, cells.regions[name]))
            for r in elements.quadratures.interior
        ]
    check_known(name, [*cells.regions, *nodes.boundaries], "region or boundary")
    return [elements.boundary.restricted(cells.walls.get(name, np.zeros(0, int)))]


def function_at(
    f: Callable[..., Data], points: Values, values: Values, slopes: Values, t: Number | None = None
) -> Values:
    """f(x, u, grad) at each point; with a time, f may take that first."""
    count = argument_count(f) if callable(f) else 0
    if count not in (3, None, 3 + (t is not None)):
        raise ValueError(
            "`f` must be a function of (x, u, grad), as in lambda x, u, grad: grad @ grad. To "
            "integrate over a part, name it with `over=`."
        )
    parts, times = (points, values, slopes), [t] if count == 4 else []
    ends = np.cumsum([0] + [math.prod(part.shape[1:]) for part in parts])

    def at(z: Values) -> Data:
        return f(
            *times, *(z[ends[k] : ends[k + 1]].reshape(x.shape[1:]) for k, x in enumerate(parts))
        )

    flat = [
        part.reshape(len(points), size) for part, size in zip(parts, np.diff(ends), strict=True)
    ]
    return at_points(at, "f", namespace(flat).hstack(flat), shape=None)


def integral(
    f: Callable[..., Data] | None,
    elements: Elements,
    rules: list[Quadrature],
    field: Float[Values, "components dofs"],
    shape: tuple[int, ...],
    t: Number | None = None,
) -> Number:
    """The integral of a field of this shape, or of a function of it."""
    xp, dimension = namespace(field), elements.points.shape[1]
    weights = np.concatenate([rule.dx.ravel() for rule in rules])

    def joined(parts: list[Values], *tail: int) -> Values:
        whole = xp.moveaxis(xp.concatenate(parts, axis=1), 0, 2)
        return whole.reshape(len(weights), *shape, *tail)

    found = joined([rule.value_of(field) for rule in rules])
    if f is not None:
        sites = np.concatenate(
            [elements.quadrature_points(rule).reshape(-1, dimension) for rule in rules]
        )
        found = function_at(
            f, sites, found, joined([r.gradient_of(field) for r in rules], dimension), t
        )
    return namespace(found).tensordot(weights, found, 1)


def wall_flux(
    space: Space, name: str, k: Float[Values, "#rim dimension dimension"], field: Values
) -> Number:
    """The integral of n·k∇u over a boundary, from k at the fixed nodes and the ghosts' parents."""
    (elements, traces), roles = fact(space.nodes, _cells), space.scaffold.roles
    if name not in traces:
        raise ValueError(f"Boundary {name!r} lies inside the part, so it has no area to integrate.")
    rule = elements.boundary.restricted(elements.mesh.walls[name])
    if len(k) > 1:
        rim = np.concatenate([roles.fixed, roles.parents])
        rows = np.argsort(rim)[np.searchsorted(np.sort(rim), space.nodes.boundaries[name].indices)]
        trace, shapes = traces[name], rule.values[:, elements.on_facet]
        k = namespace(k).einsum("fqn,fnij->fqij", shapes @ trace.weights, k[rows[trace.stencils]])
    flow = ((k @ rule.gradient_of(field)[..., None])[..., 0] * rule.normals).sum(axis=-1)
    return (flow * rule.dx).sum()
