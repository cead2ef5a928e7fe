"""Choosing between the weak and the strong form, and discretising a problem in it.

"auto" collocates aΔu + cu with constant a and c, under Dirichlet conditions, on evenly spaced
points that fill a convex domain and resolve the data, and takes the weak form for all else.
"""

import dataclasses
from typing import Literal, TypeAlias, get_args

from .._core.equation import is_pointwise
from .._geometry.nodes.found import find_mesh
from .._runtime.cautions import caution
from .._runtime.checks import Field
from .collocation.assembly import collocation_problem
from .collocation.least_squares import Oversampling
from .collocation.suitability import (
    has_advection,
    has_materials,
    objection_to_open_boundary,
    why_known_wrong,
    why_not_known_right,
)
from .discrete import DiscreteProblem
from .galerkin.problem import galerkin_problem
from .problem.cautions import leaking_corners, warn_of_collocation
from .problem.problem import Problem
from .problem.sources import PointSource
from .topology import check_fills_domain, check_mesh_fits

Form: TypeAlias = Literal["auto", "weak", "strong"]


def weak_only_feature(problem: Problem) -> str:
    """What in a problem only the weak form can do, or "" if there is nothing."""
    if is_pointwise(problem.operator):
        return "An Equation, or a coefficient that changes in time,"
    if problem.conditions.flux_functions:
        return "A Flux that is not linear in u, or whose slope changes in time,"
    if problem.moved is not None:
        return "A problem on moved nodes"
    if problem.is_on_surface:
        return "A problem on a surface"
    if problem.nodes.period is not None:
        return "A periodic box"
    if isinstance(problem.source, PointSource):
        return "A PointSource"
    return ""


def _why_weak_form(problem: Problem, preference: Form, initial: Field) -> str:
    """Why "auto" does not collocate, or "" if it does."""
    if preference == "weak":
        return "waves may grow without bound"
    if has_materials(problem):
        return "a Diffusion's k may jump"
    space = problem.space
    if preference == "auto" and space is None:
        return why_not_known_right(problem, initial)
    if preference == "auto" and space is not None and space.form == "weak":
        return "the Space is that of the weak form"

    # An option asks for collocation, or a Space that was planned for it does.
    if len(leaking_corners(problem)):
        return "a flux condition meets a re-entrant corner"
    if preference == "auto":
        return "there is advection" if has_advection(problem) else why_known_wrong(problem, initial)
    fault = why_known_wrong(problem, initial)
    if fault:
        caution(
            "`at`, `oversampling` or a `solver` of your own asks for collocation, which may be "
            f'far off here: {fault}. Drop that option, or give form="strong" to keep it.'
        )
    return ""


def _check_has_cells(problem: Problem, reason: str) -> None:
    nodes = problem.nodes
    check_mesh_fits(nodes, 'Use fewer nodes, or form="strong", which takes less.')
    mesh, failure = find_mesh(nodes)
    if mesh is None:
        check_fills_domain(nodes)
        raise ValueError(
            f"Collocation may be wrong here, as {objection_to_open_boundary(nodes) or reason}. The "
            f'weak form needs cells between the nodes. {failure} Or give form="strong" to '
            "collocate regardless, and check the result on finer nodes."
        )


def choose_form(
    problem: Problem, form: Form, preference: Form = "auto", initial: Field = 0.0
) -> Form:
    """The form to run. The call's other options may have a `preference`, which "auto" heeds."""
    if form not in get_args(Form):
        raise ValueError(f"`form` must be one of {get_args(Form)}, not {form!r}.")
    feature = weak_only_feature(problem)
    if feature and form == "strong":
        raise ValueError(f'{feature} needs the weak form. Drop `form="strong"`.')
    if feature or form == "weak":
        return "weak"
    if form == "strong" or preference == "strong":
        check_fills_domain(problem.nodes)

    reason = _why_weak_form(problem, preference, initial) if form == "auto" else ""
    if reason:
        _check_has_cells(problem, reason)
        return "weak"
    if preference == "weak":
        caution('In collocation, waves may grow without bound. Use form="auto".')
    warn_of_collocation(problem)
    return "strong"


def discrete_problem(
    problem: Problem,
    form: Form,
    preference: Form = "auto",
    oversampling: Oversampling | None = None,
    initial: Field = 0.0,
) -> DiscreteProblem:
    """Choose the form, plan its space, and build the problem's equations there."""
    if oversampling is not None:
        if form == "weak":
            raise ValueError(
                '`at` and `oversampling` belong to collocation. Drop them, or `form="weak"`.'
            )
        preference = "strong"
    if choose_form(problem, form, preference, initial) == "strong":
        return collocation_problem(problem, oversampling)
    if oversampling is not None:
        caution(
            "Least squares is wrong where a flux condition meets a re-entrant corner or k jumps, "
            "and takes no Equation, so the weak form ran in its place. Drop `at` or `oversampling`."
        )
    if problem.space is not None:  # Collocation's defaults are not those of the weak form.
        problem = dataclasses.replace(problem, basis=problem.space.requested)
    return galerkin_problem(problem, weak_only_feature(problem) or "The weak form")
