"""The steady state of a problem's equations, whether or not anything fixes its level."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._host import verified
from .._operators import AbstractOperator
from .._sparse.solver import Inverse
from .._tracing import known, namespace
from .._types import Values
from .conditions import Assignment
from .equations import AbstractEquations
from .space import Space, StrongSpace


def floats(operator: AbstractOperator, assignment: Assignment) -> Values:
    """Whether adding a constant to u changes no equation. It is as traced as the coefficients."""
    if len(assignment.fixed) or known(assignment.alpha, 0.0).any():
        return np.array(False)
    terms = [term for term in operator.terms() if term.differential.order == 0]
    level = sum((term.product(assignment.points) for term in terms), np.zeros(1))
    alpha = assignment.alpha
    return namespace(level, alpha).asarray((level == 0).all() & (alpha == 0).all())


def _check_balance(terms: np.ndarray, total: np.ndarray, tolerance: float) -> None:
    if (imbalance := abs(terms.sum()) / (abs(terms).sum() + 1e-300)) > tolerance:
        shift = terms.sum() / total
        raise ValueError(
            "With only Neumann conditions the source and the flux through the boundary must "
            f"balance, and these are incompatible by {imbalance:.1%}. Subtract {shift:.6g} from "
            "the source, correct the flux (normals point outward), or put a Dirichlet or Robin "
            "condition on a part of the boundary."
        )


def _anchor(space: Space) -> Float[np.ndarray, " unknowns"]:
    """1 at a node where the left null vector of a floating problem does not vanish, else 0.

    That vector is a quadrature rule, and safely positive away from the walls. So take the most
    central node whose stencil has no ghost.
    """
    points, count = np.asarray(space.nodes.points), space.scaffold.count
    inner = np.arange(count)
    if isinstance(space, StrongSpace) and (clear := (space.rows.indices < count).all(axis=1)).any():
        inner = inner[clear]
    node = inner[np.argmin(np.linalg.norm(points[inner] - points.mean(axis=0), axis=1))]
    return 1.0 * (space.scaffold.unknowns == node)


def equilibrium(
    space: Space,
    equations: AbstractEquations,
    source: Values,
    fixed: Values,
    flux: Values,
    floating: Values,
    fit: Callable[..., Values] | None = None,
) -> tuple[Float[Values, " columns"], Values]:
    """All values of the u with A·u = source, and the source that it meets.

    `fit`, if given, takes the place of the sparse solve.

    Where `floating`, constants are in A's null space. One larger diagonal entry makes it regular,
    and keeps it sparse. Once the source's excess is taken off, the solution is zero at that node,
    and so solves the unchanged equations too. It is then moved to a mean of zero.
    """
    given, count = equations.spread(np.zeros(0), fixed), space.scaffold.count
    vector = -equations.at_unknowns(equations.balance(given, None, -source, flux))
    if not known(floating, True):
        found = (
            fit(given, vector, 0.0, floating)
            if fit
            else Inverse(equations.pencil(1.0, None))(vector)
        )
        return equations.spread(found, fixed), source
    unit = _anchor(space)
    inverse = Inverse(equations.anchored(floating * unit))
    quadrature = inverse(unit, transposed=True)
    even = equations.at_unknowns(equations.balance(None, None, np.ones(1), np.zeros(flux.shape)))
    total = namespace(quadrature, floating).where(floating, quadrature @ even, 1.0)
    # Discretisation alone upsets the balance, by about a layer of nodes if the data jump.
    tolerance = min(0.1, count ** (-1 / space.nodes.dimension))
    shift = verified(floating * quadrature * vector, _check_balance, total, tolerance).sum() / total
    vector = vector - shift * even
    values = equations.spread(
        fit(given, vector, shift, floating) if fit else inverse(vector), fixed
    )
    return values - floating * values[:count].mean(), source - shift
