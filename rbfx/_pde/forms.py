"""Choosing between the weak and the strong form, and building a problem's equations in it."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from .._core.basis import Basis, as_basis, kernel_of
from .._core.diffusion import Diffusion
from .._core.equation import has_drift, is_pointwise, mass_of
from .._core.operators import (
    AbstractDifferential,
    AbstractOperator,
    Derivative,
    check_operator,
    differentials,
    plain,
)
from .._geometry.nodes.diagnosis import inner_corners
from .._geometry.nodes.nodes import Nodes
from .._runtime.tracing import known
from .collocation.equations import collocate
from .equations import Posed
from .facts import GET_CELLS, cells_for, cells_or_reason, fact
from .galerkin.assembly import assemble_weak_form
from .problem.cautions import (
    caution,
    leaking_corners,
    warn_of_collocation,
    warn_of_fixed_constraints,
    warn_of_jumps,
    warn_of_open_rim,
)
from .problem.components import Split, split_conditions
from .problem.conditions import Assignment, Conditions
from .problem.sources import PointSource
from .space import Space, StrongSpace, WeakSpace, extended, strong_space, weak_space

Form: TypeAlias = Literal["auto", "weak", "strong"]


def _has_materials(operator: AbstractOperator) -> bool:
    return any(isinstance(term.differential, Diffusion) for term in operator.terms())


def _collocation_is_safe(operator: AbstractOperator, nodes: Nodes, assignment: Assignment) -> bool:
    """It is for a Laplacian: on a line, or with Dirichlet walls on even nodes with no notch."""
    if _has_materials(operator) or any(d.order == 1 for d in differentials(operator)):
        return False
    if operator.order == 0 or nodes.dimension == 1:
        return True
    mixed = any(isinstance(d, Derivative) for d in differentials(operator))
    if mixed or nodes.cells is not None or not assignment.roles.pinned.all():
        return False
    return nodes.visible is None or not len(fact(nodes, inner_corners))


def beyond_collocation(
    operator: AbstractOperator, nodes: Nodes, split: Split, source: object
) -> str:
    """What in a problem only the weak form can do, if anything."""
    reasons = {
        "An Equation, or a coefficient that changes in time,": is_pointwise(operator),
        "A Flux that is not linear in u, or whose slope changes in time,": split.laws,
        "A periodic box": nodes.period is not None,
        "A PointSource": isinstance(source, PointSource),
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def prepare(
    operator: AbstractOperator, nodes: Nodes | Space, conditions: Conditions, basis: Basis | None
) -> tuple[Nodes, Basis, Split]:
    """Check a problem, and give its nodes, its basis and its conditions."""
    space = nodes if isinstance(nodes, Space) else None
    own, kept = (nodes.nodes, nodes.basis) if isinstance(nodes, Space) else (nodes, as_basis(basis))
    if not isinstance(own, Nodes):
        raise ValueError(
            f"`nodes` is a {type(own).__name__}. Make nodes with rbfx.scatter_nodes, "
            "rbfx.grid_nodes, rbfx.read_mesh or rbfx.Nodes(points, boundaries)."
        )
    check_operator(operator, own.dimension, kernel_of(kept))
    if operator.order > 2:
        raise ValueError(
            f"The operator has order {operator.order}, and needs more than one condition on each "
            "boundary. Split it into second-order problems with an rbfx.Equation, or use "
            "rbfx.discretize and add the conditions yourself."
        )
    split = split_conditions(own, conditions, operator)
    if all(len(assignment.fixed) == len(own.points) for assignment in split.assignments):
        raise ValueError(
            f"All {len(own.points)} nodes have a Dirichlet condition, so there is nothing to solve "
            "for. Use a finer spacing, so that some nodes lie inside the domain."
        )
    if space is not None:
        roles = split.roles[: None if space.form == "weak" else 3]
        if basis is not None or not all(map(np.array_equal, roles, space.scaffold.roles)):
            raise ValueError(
                "A Space keeps its basis, and its Dirichlet conditions must cover the same nodes "
                "as when it was planned. To change either, pass `space.nodes` in its place."
            )
        # Collocation may have to lower a degree that the weak form could keep.
        if space.form == "weak":
            kept = space.requested
    return own, kept, split


def needed_by(
    operator: AbstractOperator, assignment: Assignment
) -> tuple[AbstractDifferential, ...]:
    """The differentials whose weights collocation needs."""
    dimension = assignment.points.shape[1]
    slopes = tuple(map(Derivative, range(dimension))) if len(assignment.sides) else ()
    return differentials(plain(operator, dimension)) + slopes


def takes_weak_form(
    operator: AbstractOperator,
    given: Nodes | Space,
    assignment: Assignment,
    task: str,
    form: Form,
    leaning: Form | None = None,
) -> bool:
    """Choose the form, and warn where that is collocation and it is unsafe.

    `task` is what `beyond_collocation` found. The call's options may have a `leaning` to one form,
    which "auto" follows wherever that gives a right answer.
    """
    if form not in get_args(Form):
        raise ValueError(f"`form` must be one of {get_args(Form)}, not {form!r}.")
    if task and form == "strong":
        raise ValueError(f'{task} needs the weak form. Drop `form="strong"`.')
    nodes = given.nodes if isinstance(given, Space) else given
    weak, remedy = form == "weak" or bool(task), 'Use form="auto".'
    if form == "auto" and not task:
        if leaning == "strong":
            weak = _has_materials(operator) or len(leaking_corners(nodes, assignment)) > 0
        elif isinstance(given, Space) and not leaning:
            weak = _has_materials(operator) or given.form == "weak"
        else:
            weak = bool(leaning) or not _collocation_is_safe(operator, nodes, assignment)
        if weak and isinstance(reason := fact(nodes, cells_or_reason), str):
            weak, remedy = False, f'Try form="weak", which needs cells. {GET_CELLS}'
            if reason:
                caution(f"The weak form cannot be used, so collocation is. {reason}")
    if not weak:
        if leaning == "weak":
            caution(f"In collocation, waves may grow without bound. {remedy}")
        warn_of_collocation(nodes, assignment, remedy)
    return weak


def assemble(
    operator: AbstractOperator,
    given: Nodes | Space,
    conditions: Conditions,
    basis: Basis | None,
    form: Form,
    source: object = None,
    leaning: Form | None = None,
    timed: bool = False,
) -> tuple[Posed, Assignment]:
    """Plan a problem's space, and build its equations there.

    If the equations are `timed`, they have a mass, and their functions a time.
    """
    nodes, basis, split = prepare(operator, given, conditions, basis)
    task, assignment = beyond_collocation(operator, nodes, split, source), split.assignments[0]
    weak = takes_weak_form(operator, given, assignment, task, form, leaning)
    if not weak:
        needed = needed_by(operator, assignment)
        if isinstance(given, StrongSpace):
            space = extended(given, needed)
        else:
            space = strong_space(nodes, assignment.roles, basis, needed)
        warn_of_jumps(operator, space)
        return collocate(operator, space, assignment), assignment
    # An incompressible fluid leaves through a `Flux`, not through a wall with given values.
    lined = bool(known(mass := mass_of(operator), 1.0).all()) and len(split.roles.fixed) > 0
    lined = lined and has_drift(operator, nodes.dimension)
    if not (isinstance(space := given, WeakSpace) and space.scaffold.isolates_dirichlet >= lined):
        cells = cells_for(nodes, task or "The weak form")
        space = weak_space(nodes, cells, split.roles, basis, lined)
    cells = space.scaffold.elements.mesh
    bare = np.delete(cells.facets, np.concatenate([np.zeros(0, int), *cells.walls.values()]), 0)
    if nodes.period is None:
        warn_of_open_rim(len(nodes.points), np.intersect1d(bare, nodes.interior), "are insulated")
    warn_of_fixed_constraints(split, mass)
    return assemble_weak_form(operator, space, split, mass if timed else None), assignment
