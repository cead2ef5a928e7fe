"""A problem's source: data over the domain, and strengths at single points."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._runtime.checks import Data, Field, as_array
from ..._runtime.tracing import namespace
from ..._runtime.types import Number, Values
from .components import each_component
from .fields import Locations, TimeField, as_field, sample_in_time


class Deltas(NamedTuple):
    """Some points, and the strength there."""

    points: Float[Values, "..."]
    strength: Float[Values, "..."] | Callable[..., Data]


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

    deltas: tuple[Deltas, ...]
    distributed: tuple[Float[Values, "..."] | Callable[..., Data], ...]

    __array_ufunc__ = None  # Makes `array + source` defer to `__radd__`.

    def __init__(self, points: Data, strength: Field = 1.0) -> None:
        self.deltas = (Deltas(as_array(points, "points"), as_field(strength, "strength")),)
        self.distributed = ()

    def __add__(self, other: "PointSource | Field") -> "PointSource":
        if isinstance(other, PointSource):
            parts = [self.deltas + other.deltas, self.distributed + other.distributed]
        else:
            parts = [self.deltas, (*self.distributed, as_field(other, "source"))]
        return eqx.tree_at(lambda source: [source.deltas, source.distributed], self, parts)

    __radd__ = __add__


def _stacked(components: list[TimeField], t: Number) -> Float[Values, "components _"]:
    parts = [component(t) for component in components]
    xp = namespace(parts)
    return xp.stack(xp.broadcast_arrays(*parts))


def _sum(terms: list[TimeField], t: Number) -> Float[Values, "_ _"]:
    return sum((term(t) for term in terms), np.zeros((1, 1)))


def read_source(
    source: PointSource | Field,
    locations: Locations,
    shape: tuple[int, ...],
    timed: bool,
    deltas: Sequence[TimeField] = (),
) -> TimeField:
    """The source at the locations, with a row for each component of u, which has this `shape`.

    `deltas` are the values that stand for those of a `PointSource` there.
    """
    terms: list[TimeField] = []
    for data in source.distributed if isinstance(source, PointSource) else [source]:
        parts = each_component(data, shape, "source")
        components = [sample_in_time(part, locations, timed) for part in parts]
        terms.append(eqx.Partial(_stacked, components))
    return eqx.Partial(_sum, [*terms, *deltas])
