"""Boundary conditions, and which of them holds at each node."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import Data, Field, as_points, check_known, first_rows
from ..._runtime.host import verified
from ..._runtime.tracing import is_traced, namespace
from ..._runtime.types import Points, Values
from ..._runtime.user_functions import argument_count
from ..collocation.ghosts import group_facets
from ..collocation.space import Roles
from .fields import Between, Sites, as_field, sample

# A value of u at which a `Flux` is checked to be linear.
_PROBE = 7.3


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
        >>> wall = rbfx.Dirichlet(lambda x: jnp.sin(x[0]))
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


class Flux(AbstractCondition):
    """n·(k∇u) = value: what flows in through a unit of the wall, whatever the conductivity is.

    k is the coefficient of the operator's second derivatives. For an `Equation` it is n·F = value,
    such as a traction. A `value` that is a function takes `(x, normal, u)`, and in `evolve`
    `(t, x, normal, u)`. Unless it is linear in u, it must be written with `jax.numpy`.

    Examples:
        >>> heater = rbfx.Flux(500.0)
        >>> convection = rbfx.Flux(lambda x, normal, u: 25.0 * (20.0 - u))
        >>> radiation = rbfx.Flux(lambda x, normal, u: 5.67e-8 * (300.0**4 - u**4))
    """

    value: Field = eqx.field(converter=partial(as_field, name="value"))


_OnOne: TypeAlias = AbstractCondition | Sequence[AbstractCondition]
Conditions: TypeAlias = _OnOne | Mapping[str, _OnOne]
Entry: TypeAlias = tuple[AbstractCondition, Sites]


def _entries(nodes: Nodes, conditions: object) -> list[Entry]:
    names, points, entries = list(nodes.boundaries), as_points(nodes.points, "nodes"), []
    if isinstance(conditions, AbstractCondition):
        if not any(len(boundary.indices) for boundary in nodes.boundaries.values()):
            raise ValueError(
                "These nodes have no boundary for the condition to hold on. Name one, as in "
                'rbfx.Nodes(points, {"wall": rbfx.Boundary(indices)}). On a box '
                "that is periodic along every axis, give {} for the conditions."
            )
        conditions = {"*": conditions}
    if not isinstance(conditions, Mapping):
        raise ValueError(
            f"`conditions` is a {type(conditions).__name__}. Give one condition, such as "
            f"rbfx.Dirichlet(0.0), or a dict of them by boundary name: {names}."
        )
    for key, condition in conditions.items():
        if key != "*":
            check_known(key, names, "boundary", ' "*" stands for the rest.')
        if not isinstance(condition, AbstractCondition):
            raise ValueError(
                f"The condition for {key!r} is a {type(condition).__name__}. Wrap it in "
                "rbfx.Dirichlet, rbfx.Neumann, rbfx.Robin or rbfx.Flux."
            )
    rest = [name for name in names if name not in conditions]
    if rest and "*" not in conditions:
        raise ValueError(
            f"The boundaries {rest} have no condition. Give one for each of {names}, or one "
            'under "*" for the rest.'
        )
    lists = [nodes.boundaries[name].indices for name in rest]
    others = lists[0] if len(rest) == 1 else np.unique(np.concatenate([np.zeros(0, int), *lists]))
    # The names' order decides, not the dict's, because JAX sorts a dict that passes through jit.
    for name in sorted(names, key=lambda name: (name in rest, name)):
        rows = np.asarray(nodes.boundaries[name].indices)
        condition, members = (conditions["*"], others) if name in rest else (conditions[name], rows)
        entries.append((condition, Sites(name, points, rows, members)))
    return entries


def _check_robin(alpha: np.ndarray, beta: np.ndarray, name: str, rows: np.ndarray) -> None:
    empty = (alpha == 0) & (beta == 0)
    if empty.any():
        raise ValueError(
            f"The Robin condition on {name!r} has alpha = beta = 0 (rows "
            f"{first_rows(np.bincount(rows[empty]) > 0)}), which says nothing. Make one nonzero."
        )


def _check_linear(slope: np.ndarray, ends: np.ndarray, name: str) -> None:
    if (np.abs(ends[1] - ends[0] - _PROBE * slope) > 1e-9 * np.abs(ends).max(initial=0)).any():
        raise ValueError(
            f"The Flux on {name!r} is not linear in u, or its slope in u changes in time. "
            "Write its function with jax.numpy, so that JAX can differentiate it."
        )


def _flux_at(value: Any, u: float, *arguments: Any) -> Data:
    *t, point = arguments
    half = len(point) // 2
    return value(*t[: (argument_count(value) or 3) - 3], point[:half], point[half:], u)


def facing(sites: Sites, normals: Points) -> Sites:
    """The sites with their normals as more coordinates, as the function of a `Flux` is read."""
    places = np.hstack([sites.places(), normals])
    return sites._replace(between=Between(len(places), lambda: places))


def given_value(condition: AbstractCondition, sites: Sites, normals: Points) -> tuple[Field, Sites]:
    """A flux condition's value where u is 0, and where to read it."""
    value, sites = condition.value, sites._replace(name=f"value on {sites.name}")
    if not (isinstance(condition, Flux) and callable(value)):
        return value, sites
    if argument_count(value) == 4:
        return lambda t, x: _flux_at(value, 0.0, t, x), facing(sites, normals)
    return lambda x: _flux_at(value, 0.0, x), facing(sites, normals)


def robin_factors(
    condition: AbstractCondition, sites: Sites, normals: Points | None
) -> tuple[Values, Values]:
    """alpha and beta, with the other conditions as special cases of Robin."""
    ones = np.ones(len(sites.rows) if sites.between is None else sites.between.count)
    if isinstance(condition, Robin):
        alpha = sample(condition.alpha, sites._replace(name=f"alpha on {sites.name}"))
        return alpha, sample(condition.beta, sites._replace(name=f"beta on {sites.name}"))
    value = condition.value
    if not (isinstance(condition, Flux) and callable(value)) or normals is None:
        return (ones, 0 * ones) if isinstance(condition, Dirichlet) else (0 * ones, ones)
    if argument_count(value) not in (3, 4, None):
        raise ValueError(
            f"The function of the Flux on {sites.name!r} takes {argument_count(value)} arguments, "
            "and must take (x, normal, u), or in `evolve` (t, x, normal, u)."
        )
    name, sites = sites.name, facing(sites, normals)._replace(name=f"value on {sites.name}")
    probes = (0.0, 0.0), (0.0, 1.0), (0.61, 0.0), (0.61, _PROBE)
    zero, one, *ends = (
        sample(lambda x, t=t, u=u: _flux_at(value, u, t, x), sites) for t, u in probes
    )
    return -verified(one - zero, _check_linear, namespace(ends).stack(ends), name), ones


def _coefficients(
    nodes: Nodes, condition: AbstractCondition, sites: Sites
) -> tuple[Values, Values]:
    alpha, beta = robin_factors(condition, sites, nodes.boundaries[sites.name].normals)
    if isinstance(condition, Robin):
        alpha = verified(alpha, _check_robin, beta, sites.name, sites.rows)
    return alpha, beta


@dataclasses.dataclass(frozen=True, eq=False)
class Assignment:
    """The conditions, sorted into fixed nodes and flux conditions.

    Each flux condition at a node is a *facet*; a corner has one for each side.

    Attributes:
        entries: Each condition with its boundary's nodes, the one that wins a tie first.
        fixing, flowing: The values that fix nodes, and those of the facets, with their sites.
        fixed: The nodes whose values are given.
        divisors: What each of those values is divided by: alpha, for a Robin condition.
        normals, alpha, beta, conormal: One row for each facet; the last marks those of a `Flux`.
        sides: The facets of each node in `roles.parents`, padded with −1.
    """

    points: Points
    entries: tuple[Entry, ...]
    fixing: tuple[tuple[Field, Sites], ...]
    flowing: tuple[tuple[Field, Sites], ...]
    fixed: Int[np.ndarray, " fixed"]
    divisors: Float[Values, " fixed"]
    normals: Points
    alpha: Float[Values, " facets"]
    beta: Float[Values, " facets"]
    conormal: Bool[np.ndarray, " facets"]
    sides: Int[np.ndarray, "ghosts sides"]
    roles: Roles


def _squareness(nodes: Nodes, name: str, axis: int | None) -> np.ndarray:
    """How squarely an axis crosses a boundary, at each of its nodes."""
    rows, normals = nodes.boundaries[name].indices, nodes.boundaries[name].normals
    return np.ones(len(rows)) if axis is None or normals is None else np.abs(normals[:, axis])


def assign(nodes: Nodes, conditions: Conditions, axis: int | None = None) -> Assignment:
    """Check the conditions, and settle which holds at each node.

    For a fluid's velocity along an `axis`, a corner goes to the wall it crosses, lest that leak.
    """
    entries, points = _entries(nodes, conditions), as_points(nodes.points, "nodes")
    coefficients = [_coefficients(nodes, *entry) for entry in entries]
    taken, pinned, fixing, flowing = np.zeros(len(points), bool), {}, [], []
    fixed: list[tuple] = [(np.zeros(0, int), np.zeros(0))]
    facets: list[tuple] = [(np.zeros(0, int), points[:0], np.zeros(0), np.zeros(0), taken[:0])]
    squarest = np.zeros(len(points))
    for (_, sites), (_, beta) in zip(entries, coefficients, strict=True):
        # A beta that may change needs the slope in its equation, even where it is 0 for now.
        pinned[sites.name] = np.zeros(len(beta), bool) if is_traced(beta) else np.asarray(beta) == 0
        np.maximum.at(
            squarest, sites.rows, pinned[sites.name] * _squareness(nodes, sites.name, axis)
        )
    for (condition, sites), (alpha, _) in zip(entries, coefficients, strict=True):
        wins = _squareness(nodes, sites.name, axis) > squarest[sites.rows] - 1e-6
        if (new := pinned[sites.name] & wins & ~taken[sites.rows]).any():
            own = sites._replace(name=f"value on {sites.name}", rows=sites.rows[new])
            taken[own.rows] = True
            fixing.append((condition.value, own))
            fixed.append((own.rows, alpha[new]))
    for (condition, sites), (alpha, beta) in zip(entries, coefficients, strict=True):
        left, outward = ~taken[sites.rows], nodes.boundaries[sites.name].normals
        if not left.any():
            continue
        if outward is None:
            raise ValueError(
                f"Boundary {sites.name!r} has no normals, and a condition on the flux needs "
                "them. Give them as rbfx.Boundary(indices, normals), pointing outward."
            )
        own, outward = sites._replace(rows=sites.rows[left]), np.asarray(outward)[left]
        flowing.append(given_value(condition, own, outward))
        kind = np.full(len(outward), isinstance(condition, Flux))
        facets.append((own.rows, outward, alpha[left], beta[left], kind))
    columns = [*zip(*fixed, strict=True), *zip(*facets, strict=True)]
    held, divisors, at, normals, alpha, beta, conormal = (
        namespace(x).concatenate(x) for x in columns
    )
    parents, sides, mean = group_facets(at, normals)
    marks = np.concatenate([taken[:0], *(pinned[name] for name in sorted(pinned))])
    lists = tuple(entries), tuple(fixing), tuple(flowing)
    roles = Roles(np.sort(held), parents, mean, marks)
    return Assignment(points, *lists, held, divisors, normals, alpha, beta, conormal, sides, roles)
