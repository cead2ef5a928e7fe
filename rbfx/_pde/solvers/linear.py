"""The steady state of linear equations.

Let g have the Dirichlet values, and 0 at the unknowns. Then u = g + x, where A x = source − A g in
the rows of the unknowns.
"""

import numpy as np

from ..discrete import LeastSquares, Nullities, SteadyState
from ..equations import SteadySystem
from ..space import Space
from .deflation import make_deflation


def solve_linear(
    space: Space,
    system: SteadySystem,
    nullities: Nullities,
    least_squares: LeastSquares | None = None,
    check_balance: bool = True,
) -> SteadyState:
    """Without `check_balance`, an incompatible source is shifted however far, and in silence."""
    equations = system.equations
    no_unknowns = np.zeros(0)
    right_side = -system.residual(no_unknowns)
    deflation = make_deflation(space, equations, nullities)
    inverse = deflation.invert(equations, equations.matrix())

    shift = 0.0
    if deflation.components and check_balance:
        (shift,) = deflation.shifts(inverse, right_side, [right_side])
        right_side = right_side - shift * inverse.unit_loads[0]

    if least_squares is None:
        unknowns = inverse(right_side)
    else:
        unknowns = least_squares(system.values(no_unknowns), right_side, shift, nullities[0])
        unknowns = unknowns - inverse.null_part(unknowns)
    return SteadyState(system.values(unknowns), system.source - shift, nullities)
