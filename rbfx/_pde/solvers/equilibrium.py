"""The steady state of linear equations, whether or not anything fixes its level."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..._core.operators import AbstractOperator
from ..._runtime.tracing import known, namespace
from ..._runtime.types import Values
from ..equations import AbstractEquations
from ..problem.conditions import Assignment
from ..space import Space
from .deflation import Leveller


def floats(operator: AbstractOperator, assignment: Assignment) -> Values:
    """Whether adding a constant to u changes no equation. It is as traced as the coefficients."""
    if len(assignment.fixed) or known(assignment.alpha, 0.0).any():
        return np.array(False)
    terms = [term for term in operator.terms() if term.differential.order == 0]
    level = sum((term.product(assignment.points) for term in terms), np.zeros(1))
    alpha = assignment.alpha
    return namespace(level, alpha).asarray((level == 0).all() & (alpha == 0).all())


def equilibrium(
    space: Space,
    equations: AbstractEquations,
    source: Values,
    fixed: Values,
    flux: Values,
    kinds: list[Values],
    fit: Callable[..., Values] | None = None,
    checked: bool = True,
) -> tuple[Float[Values, " columns"], Values]:
    """All values of the u with A·u = source, and the source that it meets.

    `kinds` says how each component floats. `fit`, if given, takes the place of the sparse solve.
    Unless `checked`, loads that do not balance are evened out whatever their size.
    """
    given = equations.spread(np.zeros(0), fixed)
    vector = -equations.at_unknowns(equations.balance(given, None, -source, flux))
    leveller, shift = Leveller(space, equations, kinds, flux), 0.0
    solver = leveller(equations, equations.pencil(1.0, None))
    if leveller.components and checked:
        shift = leveller.excess(solver, vector, [vector])[0]
        vector = vector - shift * solver.even[0]
    if fit is None:
        return equations.spread(solver(vector), fixed), source - shift
    found = fit(given, vector, shift, kinds[0])
    return equations.spread(found - solver.drift(found), fixed), source - shift
