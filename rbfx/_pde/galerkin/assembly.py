"""Reading a problem's coefficients and conditions where the weak form needs them."""

import functools
from collections.abc import Callable

import numpy as np

from ..._core.equation import is_pointwise, shape_of
from ..._core.operators import AbstractOperator
from ..._geometry.domains.patches import norm
from ..._runtime.checks import Field
from ..._runtime.tracing import namespace
from ..._runtime.types import Mask, Rows, Values
from ..equations import Posed
from ..problem.coefficients import Jets
from ..problem.components import Split
from ..problem.conditions import Assignment, Flux, given_value, robin_factors
from ..problem.fields import Between, Sites
from ..space import WeakSpace
from .divergence import divergence_form
from .elements import Elements
from .equations import Galerkin, WallData
from .nonlinear_assembly import RimTerms, make_law
from .space import extension_of, held_facets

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
) -> tuple[list[tuple[Field, Sites]], Values, Rows, Mask]:
    """The values that fix columns, with their divisors and those columns; and the facets."""
    plan, elements = space.scaffold, space.scaffold.elements
    parts, divisors, columns = list(assignment.fixing), [assignment.divisors], [assignment.fixed]
    taken = np.arange(len(elements.points)) < plan.count
    held_rows, held = held_facets(space.nodes, elements.background, assignment.roles)
    for condition, sites in assignment.entries:
        if sites.name not in held_rows:
            continue
        rows = held_rows[sites.name]
        dofs = elements.rim.dofs[elements.background.walls[sites.name][rows]][:, elements.on_facet]
        dofs, first = np.unique(plan.twins[dofs], return_index=True)
        dofs, first = dofs[~taken[dofs]], first[~taken[dofs]]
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
        columns.append(plan.columns_of(dofs))
    return parts, namespace(divisors).concatenate(divisors), np.concatenate(columns), held


def _flowing(
    space: WeakSpace, assignment: Assignment, held: Mask
) -> tuple[list, Rows, Values, Values, Mask, np.ndarray]:
    """The flux conditions' values; each facet's place, alpha, beta, mark of a Flux, and wall."""
    elements, left, owners = space.scaffold.elements, ~held, np.full(len(held), "", object)
    rim, points = elements.rim, elements.sites(elements.rim)
    shapes, (_, count, dimension) = rim.jets[:, 0, elements.on_facet].T, points.shape
    parts, claimed, factors, conormal = [], [], [], np.ones(len(left), bool)
    for condition, sites in assignment.entries:
        wall = elements.background.walls.get(sites.name, np.zeros(0, int))
        if not len(rows := np.flatnonzero(left[wall])):
            continue
        claimed.append(facets := wall[rows])
        left[facets], conormal[facets] = False, isinstance(condition, Flux)
        owners[facets] = sites.name
        places, normals = (x[facets].reshape(-1, dimension) for x in (points, rim.normals))

        def within(x: Values) -> Values:
            return (x @ shapes).clip(x.min(1, keepdims=True), x.max(1, keepdims=True)).ravel()

        at = functools.partial(_wall_sites, space, sites, rows, places)
        parts.append(given_value(condition, at(lambda x: (x @ shapes).ravel(), False), normals))
        factors.append(robin_factors(condition, at(within, True), normals))
    # The other facets get the entry appended last: no flux.
    facets = np.concatenate([np.zeros(0, int), *claimed])
    places = np.full(len(left), -1)
    places[facets] = np.arange(len(facets))
    pairs = zip(*factors, (np.zeros(count), np.ones(count)), strict=True)
    alpha, beta = (namespace(x).concatenate(x).reshape(-1, count)[places] for x in pairs)
    return parts, places, alpha, beta, conormal, owners


def _read_once(
    operator: AbstractOperator, elements: Elements, walls: RimTerms
) -> tuple[Jets, Values, Values]:
    """The jets of a plain operator; what turns the conditions' values into loads; σ at the dofs."""
    (*bodies, on_rim), scales, at_dofs = divergence_form(operator, elements)
    k, normals = on_rim[..., 1:, 1:], elements.rim.normals
    held, sloped, alpha, beta = (x[0] for x in walls[:4])
    # n·k∇u is (n·k n) ∂u/∂n, which the condition gives, plus a part along the wall.
    xp, along = namespace(k, alpha, beta), (normals[..., None, :] @ k)[..., 0, :]
    across = (along * normals).sum(axis=-1)
    gains = xp.where(sloped[:, None], across / beta, 1.0)
    slopes = sloped[:, None, None] * (along - across[..., None] * normals)
    row = xp.concatenate([-(gains * alpha)[..., None], slopes + held[:, None, None] * along], 2)
    return (*bodies, np.eye(row.shape[2], 1) * row[:, :, None], *scales), gains[None], at_dofs


def pose_weakly(
    operator: AbstractOperator, space: WeakSpace, split: Split, mass: Values | None
) -> Posed:
    """A problem's equations in the weak form. A steady one has no `mass`."""
    plan, elements, points = space.scaffold, space.scaffold.elements, split.assignments[0].points
    fixing, divisors, fixed, held = zip(*(_held(space, a) for a in split.assignments), strict=True)
    flowing, *rest = zip(
        *map(functools.partial(_flowing, space), split.assignments, held), strict=True
    )
    places, alpha, beta, conormal, owners = (namespace(x).stack(x) for x in rest)
    counts = (places >= 0).sum(axis=1, keepdims=True)
    places = np.where(places >= 0, places + counts.cumsum(axis=0) - counts, counts.sum())
    fixed = np.concatenate([columns * len(held) + k for k, columns in enumerate(fixed)])
    slack = _PENALTY * alpha / norm(elements.rim.inverse.sum(axis=2))
    beta, laws = namespace(alpha, beta).where(beta == 0, slack, beta), {}
    for name, (function, on) in split.laws.items():
        where = on[:, None] & (owners == name)
        laws[id(function)] = function, where | laws.get(id(function), (None, False))[1]
    walls = RimTerms(np.stack(held), ~conormal, alpha, beta, [*laws.values()], 1.0)

    shape, law = shape_of(operator), None
    if is_pointwise(operator):
        jets, gains, at_dofs = (), conormal[..., None] * np.ones(alpha.shape), 1.0
        law = make_law(operator, shape, plan, walls, mass)
    else:
        jets, gains, at_dofs = _read_once(operator, elements, walls)
        if any(where.any() for _, where in walls.laws):
            law = make_law(None, shape, plan, walls._replace(scale=jets[5]), mass)
    at_dofs, divisors = (
        at_dofs * np.ones(len(elements.points)),
        namespace(divisors).concatenate(divisors),
    )
    rim = WallData(divisors, places, gains, at_dofs[elements.rim.dofs], at_dofs[plan.own])
    equations = Galerkin(space, jets, rim, walls.held, fixed, mass, law)

    data, nodes = extension_of(plan, space.rows, data=True), np.arange(plan.count)

    def at_sites(values: Values) -> Values:
        field = data.extend(values)
        return namespace(field).concatenate([rule.value(field) for rule in elements.bodies]).ravel()

    def inner_sites() -> np.ndarray:
        return np.concatenate(list(map(elements.sites, elements.bodies))).reshape(
            -1, points.shape[1]
        )

    source = Sites("source", points, nodes, between=Between(1, inner_sites, at_sites))
    own = plan.free if law is None else np.arange(len(plan.own))
    columns = Between(len(own), lambda: plan.points[own], lambda x: data.extend(x, plan.own[own]))
    parts = tuple(part for group in (*fixing, *flowing) for part in group)
    return Posed(
        space, equations, jets, parts, source, source._replace(between=columns), fixed, shape
    )
