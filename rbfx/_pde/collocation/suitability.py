"""Where collocation is known to be right, and where it is known to be wrong.

Each test gives its objection as a clause for a message, or "" if it has none.
"""

from typing import NamedTuple

import numpy as np

from ..._core.diffusion import Diffusion
from ..._core.operators import Derivative, Identity, Laplacian, plain
from ..._geometry.nodes.found import found_once
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import Field, first_rows
from ..._runtime.dependence import depends_on
from ..._runtime.tracing import known
from ..._stencil.neighbours import ranked_distance
from ..problem.coefficients import nodal_coefficients, varies
from ..problem.conditions import Dirichlet
from ..problem.problem import Problem
from ..problem.sources import PointSource
from ..topology import undeclared_boundary_nodes
from .regularity import has_convex_boundary, is_evenly_spaced
from .resolution import boundary_probes, domain_probes, is_resolved

# Beyond this speed × spacing / diffusivity, central differences oscillate.
_LARGEST_PECLET = 2.0
_UNEVEN = "the nodes are unevenly spaced, or under five across"


def has_materials(problem: Problem) -> bool:
    return any(isinstance(term.differential, Diffusion) for term in problem.operator.terms())


def has_advection(problem: Problem) -> bool:
    return any(term.differential.order == 1 for term in problem.operator.terms())


def _objection_to_equation(problem: Problem) -> str:
    dimension = problem.nodes.dimension
    for term in problem.operator.terms():
        differential = term.differential
        on_line = dimension == 1 and differential == Derivative(0, 0)
        if varies(term) or not (isinstance(differential, Laplacian | Identity) or on_line):
            return "the operator is not aΔu + cu with constant a and c"
    example = [np.zeros(()), np.zeros(dimension), np.zeros(())]
    if problem.reaction is not None and depends_on(problem.reaction, 1, *example):
        return "the reaction depends on x"
    if not problem.conditions.roles.asks_for_dirichlet.all():
        return "a condition is not Dirichlet"
    return ""


def _objection_to_nodes(nodes: Nodes) -> str:
    if nodes.cells is not None:
        return "the nodes are the vertices of a mesh"
    # On a line no stencil reaches past a boundary node, so each interval is a domain of its own.
    if nodes.dimension > 1 and not has_convex_boundary(nodes):
        return "the boundaries do not enclose a convex domain"
    if not is_evenly_spaced(nodes):
        return _UNEVEN
    return objection_to_open_boundary(nodes)


def objection_to_open_boundary(nodes: Nodes) -> str:
    if nodes.background is not None:  # Nodes that rbfx made have all their boundaries.
        return ""
    rows = undeclared_boundary_nodes(nodes)
    if len(rows) == 0:
        return ""
    return (
        f"{len(rows)} nodes at the edge (rows {first_rows(np.bincount(rows))}) are on no boundary, "
        "and belong in an rbfx.Boundary"
    )


class _Function(NamedTuple):
    """One of a problem's data, the boundaries on which it is read if any, and for how long."""

    name: str
    data: Field | PointSource
    boundaries: list[str] | None = None
    duration: float | None = None
    is_load: bool = False


def _data_of(problem: Problem, initial: Field) -> list[_Function]:
    duration = problem.duration
    found = [
        _Function("source", problem.source, None, duration, is_load=True),
        _Function("initial", initial),
    ]
    for term in problem.operator.terms():
        found += [_Function("coefficient", factor) for factor in term.factors]
    (assignment,) = problem.conditions.assignments
    names_by_condition: dict[int, list[str]] = {}
    for condition, locations in assignment.conditions:
        names = names_by_condition.setdefault(id(condition), [])
        if isinstance(condition, Dirichlet) and not names:
            found.append(_Function(locations.of("value").name, condition.value, names, duration))
        names.append(locations.name)
    return found


def _objection_to_data(problem: Problem, initial: Field) -> str:
    """Numbers and arrays have nothing between the nodes, so only functions are examined."""
    for name, data, boundaries, duration, is_load in _data_of(problem, initial):
        if isinstance(data, PointSource) or not callable(data):
            continue
        if boundaries is None:
            probes = found_once(domain_probes, problem.nodes)
        else:
            by_name = found_once(boundary_probes, problem.nodes)
            probes = np.concatenate([by_name[boundary] for boundary in boundaries])
        if not is_resolved(data, name, probes, duration, is_load):
            return f"`{name}` has a jump or a peak that the spacing does not resolve"
    return ""


def _objection_to_advection(problem: Problem) -> str:
    if not has_advection(problem):
        return ""
    nodes = problem.nodes
    points = nodes.points[nodes.interior]
    coefficients = nodal_coefficients(plain(problem.operator, nodes.dimension), points)
    speed = np.linalg.norm(known(coefficients.advection, 0.0), axis=1)
    diffusivity = np.abs(known(coefficients.diffusion, np.inf)).max(axis=(1, 2))
    spacing = ranked_distance(nodes.points, points, 1)
    if (speed * spacing > _LARGEST_PECLET * diffusivity).any():
        return "advection outweighs diffusion over one spacing"
    return ""


def why_not_known_right(problem: Problem, initial: Field) -> str:
    """The rule of form="auto", with its cheapest tests first."""
    return (
        _objection_to_equation(problem)
        or found_once(_objection_to_nodes, problem.nodes)
        or _objection_to_data(problem, initial)
    )


def why_known_wrong(problem: Problem, initial: Field) -> str:
    """For a call that asks for collocation by some other option than `form`."""
    if not found_once(is_evenly_spaced, problem.nodes):
        return _UNEVEN
    return _objection_to_advection(problem) or _objection_to_data(problem, initial)
