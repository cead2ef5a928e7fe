"""Boundary conditions, each as a case of α·u + β·∂u/∂n = g."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._runtime.checks import Data, Field
from ..._runtime.host import verified
from ..._runtime.tracing import namespace
from ..._runtime.types import Number, Values
from ..._runtime.user_functions import argument_count
from .fields import Locations, OffNodes, Reading, as_field, sample

# Arbitrary values of u, at which a `Flux` in plain Python is checked to be linear.
_PROBE_VALUES = (0.0, 7.3, 7.3e4, -7.3e4)
# The slope is then read over this range of u, which no ambient value in any unit drowns.
_WIDE_RANGE = 2.0**200


def _as_components(components: int | Iterable[int] | None) -> tuple[int, ...] | None:
    if components is None:
        return None
    listed = np.ravel(list(components) if isinstance(components, Iterable) else components)
    if listed.dtype.kind not in "iu" or len(set(listed)) < len(listed):
        raise ValueError(
            f"`components` must be one or more distinct whole numbers, as in components=(0, 1), "
            f"not {components!r}."
        )
    return tuple(listed.tolist())


class AbstractCondition(eqx.Module):
    """A condition on a part of the boundary.

    Its `value` is a number, an array or a function of one point; in `evolve`, of (t, x). An array
    has one entry for each node of the boundary, in the order of its `indices`, or one for each of
    all the nodes. Where one condition covers several boundaries, their nodes count once each, in
    increasing order. For an `Equation` with a `shape`, the value at each point has that shape.
    """

    value: eqx.AbstractVar[Field]


class Dirichlet(AbstractCondition):
    """u = value. Where it meets another kind of condition, it wins.

    With `components` it fixes only those, and `value` has an entry for each of them. No flux of the
    others passes, unless a second condition in a list with this one says otherwise.

    Examples:
        >>> given = rbfx.Dirichlet(lambda x: jnp.sin(x[0]))
        >>> roller = rbfx.Dirichlet(0.0, components=1)
    """

    value: Field = eqx.field(converter=partial(as_field, name="value"))
    components: tuple[int, ...] | None = eqx.field(
        converter=_as_components, static=True, default=None, kw_only=True
    )


class Neumann(AbstractCondition):
    """∂u/∂n = value, along the outward normal.

    Examples:
        >>> insulated = rbfx.Neumann(0.0)
    """

    value: Field = eqx.field(converter=partial(as_field, name="value"))


class Robin(AbstractCondition):
    """alpha·u + beta·∂u/∂n = value, along the outward normal.

    `alpha` and `beta` take the same forms as `value`, but do not depend on time.

    Examples:
        >>> convection = rbfx.Robin(750.0, 52.0, 750.0 * 20)  # h·u + k·∂u/∂n = h·ambient
    """

    alpha: Field = eqx.field(converter=partial(as_field, name="alpha"))
    beta: Field = eqx.field(converter=partial(as_field, name="beta"))
    value: Field = eqx.field(converter=partial(as_field, name="value"))


class CoupledRobin(Robin):
    """A Robin condition with a complex alpha, for the real and imaginary parts of u.

    Each component's condition has one more term: `coupling` times its other part.
    """

    coupling: Field = eqx.field(converter=partial(as_field, name="alpha"))


class Flux(AbstractCondition):
    """n·(k∇u) = value: what flows in through a unit of area, whatever the conductivity is.

    k is the coefficient of the operator's second derivatives. For an `Equation` it is n·F = value,
    such as a traction. A `value` that is a function takes `(x, normal, u)`, and in `evolve`
    `(t, x, normal, u)`. Unless it is linear in u, it must be written with `jax.numpy`.

    Examples:
        >>> heater = rbfx.Flux(500.0)
        >>> convection = rbfx.Flux(lambda x, normal, u: 25.0 * (20.0 - u))
        >>> radiation = rbfx.Flux(lambda x, normal, u: 5.67e-8 * (300.0**4 - u**4))
    """

    value: Field = eqx.field(converter=partial(as_field, name="value"))


class Symmetry(eqx.Module):
    """A plane of symmetry at any angle, or a frictionless support.

    A displacement has no part across it, and no traction along it. One field has no flux there.

    Examples:
        >>> supports = {"cut": rbfx.Symmetry(), "*": rbfx.Flux(0.0)}
    """


OnOneBoundary: TypeAlias = AbstractCondition | Symmetry | Sequence[AbstractCondition]
Conditions: TypeAlias = OnOneBoundary | Mapping[str, OnOneBoundary]


class RobinFactors(NamedTuple):
    """α and β."""

    alpha: Float[Values, " points"]
    beta: Float[Values, " points"]


def _flux_at(
    function: Callable[..., Data], u: float, t: Number, point_and_normal: Float[Values, " _"]
) -> Data:
    dimension = len(point_and_normal) // 2
    arguments = [point_and_normal[:dimension], point_and_normal[dimension:], u]
    return function(t, *arguments) if argument_count(function) == 4 else function(*arguments)


def _with_normals(locations: Locations, normals: Values) -> Locations:
    """The locations with their normals as more coordinates, as `_flux_at` takes them."""
    parts = [locations.points(), normals]
    points = namespace(parts).hstack(parts)
    return locations._replace(off_nodes=OffNodes(len(points), lambda: points))


def natural_value(condition: AbstractCondition, locations: Locations, normals: Values) -> Reading:
    """The g of a natural condition. For the function of a `Flux`, that is its value at u = 0."""
    value = condition.value
    locations = locations.of("value")
    if not (isinstance(condition, Flux) and callable(value)):
        return Reading(value, locations)
    locations = _with_normals(locations, normals)
    if argument_count(value) == 4:
        return Reading(lambda t, x: _flux_at(value, 0.0, t, x), locations)
    return Reading(lambda x: _flux_at(value, 0.0, 0.0, x), locations)


def _check_linear(
    slope: Float[np.ndarray, " points"],
    fluxes: Float[np.ndarray, "times values points"],
    values: Float[np.ndarray, " values"],
    name: str,
) -> None:
    """The first of the values of u is 0."""
    misses = fluxes - fluxes[:, :1] - values[:, None] * slope
    sizes = np.maximum(abs(fluxes), abs(fluxes[:, :1])).max(axis=2, keepdims=True, initial=0)
    if not (abs(misses) <= 1e-9 * sizes).all():
        raise ValueError(
            f"The Flux on {name!r} is not linear in u, or its slope in u changes in time. "
            "Write its function with jax.numpy, so that JAX can differentiate it."
        )


def slope_in_u(
    function: Callable[..., Data],
    locations: Locations,
    normals: Values,
    times: Sequence[float] = (0.0,),
) -> Float[Values, " _"]:
    """That of the function of a `Flux`, which must be the same for every u and at all times."""
    if argument_count(function) not in (3, 4, None):
        raise ValueError(
            f"The function of the Flux on {locations.name!r} takes {argument_count(function)} "
            "arguments, and must take (x, normal, u), or in `evolve` (t, x, normal, u)."
        )
    with_normals = _with_normals(locations.of("value"), normals)

    def flux(t: float, u: float) -> Float[Values, " _"]:
        return sample(lambda x: _flux_at(function, u, t, x), with_normals)

    def checked(slope: Values, values: tuple[float, ...]) -> Values:
        fluxes = [[flux(t, u) for u in values] for t in times]
        stacked = namespace(fluxes).asarray(fluxes)
        return verified(slope, _check_linear, stacked, np.array(values), locations.name)

    # Small values come first, since a function that is not linear may overflow at the others.
    at_zero = flux(0.0, 0.0)
    near_zero = checked(flux(0.0, 1.0) - at_zero, _PROBE_VALUES[:2])
    slope = (flux(0.0, _WIDE_RANGE) - at_zero) / _WIDE_RANGE
    return checked(slope, _PROBE_VALUES) + 0 * near_zero


def robin_factors(
    condition: AbstractCondition, locations: Locations, normals: Values | None
) -> RobinFactors:
    """The α and β of any condition, at these locations on one boundary."""
    if isinstance(condition, Robin):
        alpha = sample(condition.alpha, locations.of("alpha"))
        return RobinFactors(alpha, sample(condition.beta, locations.of("beta")))
    off_nodes = locations.off_nodes
    count = len(locations.rows) if off_nodes is None else off_nodes.repeats
    if isinstance(condition, Dirichlet):
        return RobinFactors(np.ones(count), np.zeros(count))
    if isinstance(condition, Flux) and callable(condition.value) and normals is not None:
        return RobinFactors(-slope_in_u(condition.value, locations, normals), np.ones(count))
    return RobinFactors(np.zeros(count), np.ones(count))
