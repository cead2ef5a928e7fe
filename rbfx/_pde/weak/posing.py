"""Reading a problem's coefficients and conditions where the weak form needs them."""

import difflib
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..._checks import Field
from ..._diffusion import Conductivity, Diffusion, conductivity_at
from ..._geometry.patches import norm
from ..._operators import AbstractOperator, Term
from ..._tracing import namespace
from ..._types import Rows, Values
from ..coefficients import unit_jet, varies
from ..conditions import Assignment, Flux, given_value, robin_factors
from ..equations import Posed
from ..fields import Between, Sites
from ..space import WeakSpace
from .elements import Elements, Quadrature
from .galerkin import Galerkin, Rim
from .groundwork import extension_of

# Where a traced beta is 0, it becomes this share of alpha times the cell's height.
_PENALTY = 1e-10


def _by_region(k: dict[str, Conductivity], elements: Elements) -> tuple[list[Conductivity], Rows]:
    """The conductivities, and which of them each cell has. Named ones win, by their names' order."""
    regions, names = elements.background.regions, sorted(set(k) - {"*"})
    which = np.full(len(elements.dofs), len(names))
    for number, name in reversed(list(enumerate(names))):
        if name not in regions:
            close = difflib.get_close_matches(str(name), list(regions), 1)
            raise ValueError(
                f"There is no region named {name!r}. The names are {list(regions)}; they come from "
                "rbfx.Regions, or from a mesh's volume groups."
                + (f" Did you mean {close[0]!r}?" if close else "")
            )
        which[regions[name]] = number
    if "*" not in k and (left := which == len(names)).any():
        missing = [name for name, cells in regions.items() if left[cells].any()]
        raise ValueError(
            f"`k` has no value for {missing or 'the cells outside every region'}. Give one for each "
            'region, or one under "*" for the rest.'
        )
    return [k[name] for name in (*names, "*") if name in k], which


def _conductivity(
    k: Conductivity | dict[str, Conductivity], elements: Elements, rule: Quadrature
) -> Float[Values, "#cells #sites dimension dimension"]:
    values, which = _by_region(k, elements) if isinstance(k, dict) else ([k], None)
    shape = (elements.points.shape[1],) * 2
    if not any(map(callable, values)):
        each = namespace(values).stack([conductivity_at(k, elements.points) for k in values])
        return each if which is None else each[which[rule.cells]]
    which = np.zeros(len(rule.cells), int) if which is None else which[rule.cells]
    sites, parts = elements.sites(rule), []
    for number, own in enumerate(values):
        at = sites[which == number].reshape(-1, shape[0])
        parts.append(conductivity_at(own, at) * np.ones((len(at), 1, 1)))
    joined = namespace(parts).concatenate(parts).reshape(*sites.shape[:2], *shape)
    return joined[np.argsort(np.argsort(which, kind="stable"))]


def _term_jets(term: Term, elements: Elements, rules: tuple[Quadrature, ...]) -> list[Values]:
    """A term's J in divergence form: s·∇·(k∇u) is ∇·(s k∇u) − ∇s·k∇u.

    s is interpolated between the dofs, so it has a gradient even where it jumps.
    """
    differential, dimension, found = term.differential, elements.points.shape[1], []
    ramp = varies(term) and differential.order == 2
    factor = term.coefficients(elements.points) if ramp else np.zeros(0)
    for rule in rules:
        if isinstance(differential, Diffusion):
            k = _conductivity(differential.k, elements, rule)
            jet = namespace(k).pad(k, ((0, 0), (0, 0), (1, 0), (1, 0)))
        else:
            jet = unit_jet(differential, dimension)[None, None]
        if ramp:
            drift = rule.slope(factor)[..., None, :] @ jet[..., 1:, :]
            found.append(
                rule.value(factor)[..., None, None] * jet - np.eye(dimension + 1, 1) * drift
            )
        else:
            sites = elements.sites(rule) if varies(term) else elements.points[None, :1]
            factors = term.coefficients(sites.reshape(-1, dimension))
            found.append(factors.reshape(*sites.shape[:2], 1, 1) * jet)
    return found


def _jets(operator: AbstractOperator, elements: Elements) -> tuple[list[Values], Values]:
    """J on the two bodies, and k on the rim."""
    dimension = elements.points.shape[1]
    totals: list[Values] = [np.zeros((1, 1, dimension + 1, dimension + 1))] * 3
    for term in operator.terms():
        rules = (*elements.bodies, elements.rim)[: 2 + (term.differential.order == 2)]
        for number, jet in enumerate(_term_jets(term, elements, rules)):
            totals[number] = totals[number] + jet
    return totals[:2], totals[2][..., 1:, 1:]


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
    """The flux conditions' values; and for each facet its place, alpha, beta and if it has a Flux."""
    elements, left = space.scaffold.elements, ~space.scaffold.held
    rim, points = elements.rim, elements.sites(elements.rim)
    assert rim.normals is not None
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
    (bodies, k), normals = _jets(operator, elements), elements.rim.normals
    assert normals is not None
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
    jets = *bodies, np.eye(row.shape[2], 1) * row[:, :, None]
    equations = Galerkin(space, jets, Rim(divisors, places, gains), fixed)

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
