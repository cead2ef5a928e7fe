"""Reading a problem's coefficients and conditions where the weak form needs them."""

import functools
from collections.abc import Callable

import numpy as np

from ..._checks import Field
from ..._geometry.patches import norm
from ..._operators import AbstractOperator
from ..._tracing import namespace
from ..._types import Rows, Values
from ..conditions import Assignment, Flux, given_value, robin_factors
from ..equations import Posed
from ..fields import Between, Sites
from ..space import WeakSpace
from .divergence import divergence_form
from .galerkin import Galerkin, WallData
from .groundwork import extension_of

# Where a traced beta is 0, it becomes this share of alpha times the cell's height.
_PENALTY = 1e-10


def _wall_sites(
    space: WeakSpace, sites: Sites, rows: Rows, places: np.ndarray, pick: Callable, bounded: bool
) -> Sites:
    """Places on these rows of a wall, whose values `pick` takes from those at the facets' dofs."""
    trace = space.scaffold.traces[sites.name]
    between = Between(len(places), lambda: places, lambda x: pick(trace.carry(rows, x, bounded)))
    return sites._replace(between=between)


def _held(
    space: WeakSpace, assignment: Assignment
) -> tuple[list[tuple[Field, Sites]], Values, Rows]:
    """The values that fix columns, with their divisors and those columns."""
    plan, elements = space.scaffold, space.scaffold.elements
    parts, divisors, columns = list(assignment.fixing), [assignment.divisors], [assignment.fixed]
    taken = np.zeros(len(elements.points), bool)
    taken[: plan.count] = True
    for condition, sites in assignment.entries:
        if sites.name not in plan.held_rows:
            continue
        rows = plan.held_rows[sites.name]
        dofs = elements.rim.dofs[elements.background.walls[sites.name][rows]][:, elements.on_facet]
        dofs, first = (x[~taken[np.unique(dofs)]] for x in np.unique(dofs, return_index=True))
        taken[dofs] = True
        at = functools.partial(
            _wall_sites,
            space,
            sites,
            rows,
            elements.points[dofs],
            lambda x, first=first: x.ravel()[first],
        )
        parts.append((condition.value, at(False)._replace(name=f"value on {sites.name}")))
        divisors.append(robin_factors(condition, at(True), None)[0])
        columns.append(np.searchsorted(plan.own, dofs))
    return parts, namespace(divisors).concatenate(divisors), np.concatenate(columns)


def _flowing(
    space: WeakSpace, assignment: Assignment
) -> tuple[list, Rows, Values, Values, np.ndarray]:
    """The flux conditions' values; and each facet's place, alpha, beta, and if it has a Flux."""
    elements, left = space.scaffold.elements, ~space.scaffold.held
    rim, points = elements.rim, elements.sites(elements.rim)
    shapes, (_, count, dimension) = rim.jets[:, 0, elements.on_facet].T, points.shape
    parts, claimed, factors, conormal = [], [], [], np.ones(len(left), bool)
    for condition, sites in assignment.entries:
        wall = elements.background.walls.get(sites.name, np.zeros(0, int))
        if not len(rows := np.flatnonzero(left[wall])):
            continue
        claimed.append(facets := wall[rows])
        left[facets], conormal[facets] = False, isinstance(condition, Flux)
        places, normals = (x[facets].reshape(-1, dimension) for x in (points, rim.normals))

        def within(x: Values) -> Values:
            return (x @ shapes).clip(x.min(1, keepdims=True), x.max(1, keepdims=True)).ravel()

        at = functools.partial(_wall_sites, space, sites, rows, places)
        parts.append(given_value(condition, at(lambda x: (x @ shapes).ravel(), False), normals))
        factors.append(robin_factors(condition, at(within, True), normals))
    # The other facets get the entry appended last: no flux.
    facets = np.concatenate([np.zeros(0, int), *claimed])
    places = np.full(len(left), len(facets))
    places[facets] = np.arange(len(facets))
    pairs = zip(*factors, (np.zeros(count), np.ones(count)), strict=True)
    alpha, beta = (namespace(x).concatenate(x).reshape(-1, count)[places] for x in pairs)
    return parts, places, alpha, beta, conormal


def pose_weakly(operator: AbstractOperator, space: WeakSpace, assignment: Assignment) -> Posed:
    """A problem's equations in the weak form."""
    plan, elements, points = space.scaffold, space.scaffold.elements, assignment.points
    (*bodies, on_rim), scales, at_dofs = divergence_form(operator, elements)
    k, normals = on_rim[..., 1:, 1:], elements.rim.normals
    fixing, divisors, fixed = _held(space, assignment)
    flowing, places, alpha, beta, conormal = _flowing(space, assignment)

    # n·k∇u is (n·k n) ∂u/∂n, which the condition gives, plus a part along the wall.
    xp, along = namespace(k, alpha, beta), (normals[..., None, :] @ k)[..., 0, :]
    across = (along * normals).sum(axis=-1)
    beta = xp.where(beta == 0, _PENALTY * alpha / norm(elements.rim.inverse.sum(axis=2)), beta)
    gains = xp.where(conormal[:, None], 1.0, across / beta)
    slopes = ~conormal[:, None, None] * (along - across[..., None] * normals)
    row = xp.concatenate(
        [-(gains * alpha)[..., None], slopes + plan.held[:, None, None] * along], 2
    )
    jets = *bodies, np.eye(row.shape[2], 1) * row[:, :, None], *scales
    at_dofs = at_dofs * np.ones(len(elements.points))
    rim = WallData(divisors, places, gains, at_dofs[elements.rim.dofs], at_dofs[plan.own])
    equations = Galerkin(space, jets, rim, fixed)

    data, nodes = extension_of(plan, space.rows, data=True), np.arange(plan.count)

    def at_sites(values: Values) -> Values:
        field = data.extend(values)
        return namespace(field).concatenate([rule.value(field) for rule in elements.bodies]).ravel()

    def inner_sites() -> np.ndarray:
        return np.concatenate(list(map(elements.sites, elements.bodies))).reshape(
            -1, points.shape[1]
        )

    source = Sites("source", points, nodes, between=Between(1, inner_sites, at_sites))
    free = Between(
        len(plan.free),
        lambda: plan.points[plan.free],
        lambda x: data.extend(x, plan.own[plan.free]),
    )
    state = source._replace(between=free)
    return Posed(space, equations, jets, (*fixing, *flowing), source, state, fixed)
