"""Reading a problem's source, which may act at single points, and its first state."""

import math
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._runtime.checks import Data, Field, as_array, as_queries, first_rows
from ..._runtime.host import verified
from ..._runtime.recording import Recording
from ..._runtime.tracing import namespace, scatter_add
from ..._runtime.types import Number, Values
from ..equations import Posed
from ..galerkin.locate import Locator, basis_at
from ..sampling import locator_of
from ..space import WeakSpace
from .components import each_component
from .fields import TimeField, as_field, sample, sample_in_time


class PointSource(eqx.Module):
    """A source that acts at single points: strength times Dirac's delta. It needs the weak form.

    Add it to another, or to any other source, with `+`. It has the sign of every source: a heater
    or a force is negative in `solve`, and positive in `evolve`.

    Args:
        points: One position, or several, in the domain or on its boundary.
        strength: A value of u's shape, or one for each point. In `evolve`, also a function of t
            that returns either.

    Examples:
        >>> rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), (41,))
        >>> u = rbfx.solve(rbfx.Laplacian(), rbfx.PointSource(0.25, -4.0), rod, rbfx.Dirichlet(0))
        >>> print(f"{u(0.75):.3f} {u.flux('xmin'):.3f}")
        0.250 -3.000
    """

    spots: tuple[tuple[Values, Values | Callable[..., Data]], ...]
    rest: tuple[Values | Callable[..., Data], ...]

    __array_ufunc__ = None  # Makes `array + source` defer to `__radd__`.

    def __init__(self, points: Data, strength: Field = 1.0) -> None:
        self.spots, self.rest = ((as_array(points, "points"), as_field(strength, "strength")),), ()

    def __add__(self, other: "PointSource | Field") -> "PointSource":
        if isinstance(other, PointSource):
            parts = self.spots + other.spots, self.rest + other.rest
        else:
            parts = self.spots, (*self.rest, as_field(other, "source"))
        return eqx.tree_at(lambda source: [source.spots, source.rest], self, list(parts))

    __radd__ = __add__


def _check_inside(points: np.ndarray, locator: Locator, contains: Callable | None) -> None:
    outside = ~np.isfinite(points).all(axis=1)
    if not outside.any():
        outside = locator(points)[2] if contains is None else ~contains(points)
    if outside.any():
        raise ValueError(
            f"A PointSource lies outside the domain, at {points[outside][0]} (rows "
            f"{first_rows(outside)}). Move it inside, or onto the boundary."
        )


def _spike(space: WeakSpace, points: Values) -> tuple[Values, Values]:
    """The sites of each point's cell, and the values there that the shapes take for a delta."""
    elements, nodes, locator = space.scaffold.elements, space.nodes, locator_of(space)
    points = as_queries(points, nodes.dimension, flat=nodes.dimension == 1)[0]
    points = points if nodes.period is None else nodes.period.wrapped(points)
    basis = basis_at(locator, verified(points, _check_inside, locator, nodes.contains))
    xp, rule, interior = (
        namespace(basis),
        elements.quadratures.straight,
        elements.quadratures.interior,
    )
    shapes, count = rule.values, len(rule.weights)
    dual = np.linalg.solve(shapes.T @ (rule.weights[:, None] * shapes), shapes.T)
    row = xp.asarray(np.argsort(np.concatenate([r.cells for r in interior])))[basis.cell]
    sizes = xp.concatenate([r.measures * np.ones(count) for r in interior])
    return row[:, None] * count + np.arange(count), basis.values @ dual / sizes[row]


def _spread(
    strength: Callable[..., Data] | Values,
    sites: Values,
    spike: Values,
    shape: tuple[int, ...],
    count: int,
    t: Number,
) -> Values:
    value = as_array(strength(t), "strength") if callable(strength) else strength
    if value.shape not in (shape, (len(sites), *shape)):
        raise ValueError(
            f"The strength of a PointSource has shape {value.shape}, and must have u's shape "
            f"{shape}, or {(len(sites), *shape)} for one at each point."
        )
    parts = [
        scatter_add(sites, x[:, None] * spike, count) for x in value.reshape(-1, math.prod(shape)).T
    ]
    return namespace(parts).stack(parts)


def _total(fields: list[list[TimeField]], spots: list[TimeField], t: Number) -> Values:
    total = np.zeros((1, 1))
    for field in fields:
        xp = namespace(parts := [part(t) for part in field])
        total = total + xp.stack(xp.broadcast_arrays(*parts))
    return sum((spot(t) for spot in spots), total)


def read_source(source: PointSource | Field, posed: Posed, timed: bool) -> TimeField:
    """The source at its sites, with a row for each component, as a function of the time."""
    spots, rest = (source.spots, source.rest) if isinstance(source, PointSource) else ((), [source])
    fields = [
        [
            sample_in_time(part, posed.source, timed)
            for part in each_component(x, posed.shape, "source")
        ]
        for x in rest
    ]
    spikes = []
    for points, strength in spots:
        assert isinstance(space := posed.space, WeakSpace)
        elements = space.scaffold.elements
        if callable(strength) and not timed:
            raise ValueError("Only in `evolve` may a PointSource's strength be a function of time.")
        if callable(strength):
            strength = Recording(strength, np.zeros(()))
        count = len(elements.connectivity) * len(elements.quadratures.straight.weights)
        spikes.append(eqx.Partial(_spread, strength, *_spike(space, points), posed.shape, count))
    return eqx.Partial(_total, fields, spikes)


def read_state(data: Field, posed: Posed, name: str) -> Float[Values, " _"]:
    """A value for each component of each column in `posed.state`."""
    sites = posed.state._replace(name=name)
    parts = [sample(part, sites) for part in each_component(data, posed.shape, name)]
    return namespace(parts).stack(parts, axis=1).ravel()
