"""A steady solution's error, from the same problem in a richer space on the same nodes:

    error ≈ 2·|u_finer − u|.

For a nonlinear problem, u_finer is one step of Newton's method from u.
"""

from jaxtyping import Float

from .._runtime.types import Values
from .discrete import AbstractRecord
from .equations import BoundaryData, SteadySystem
from .solvers.linear import solve_linear
from .space import Space

# At a singular corner a higher degree removes only about half of the error.
_SAFETY = 2.0


def steady_errors(
    space: Space, record: AbstractRecord, values: Float[Values, " entries"]
) -> Float[Values, "nodes components"]:
    """The estimate for one solution."""
    data = record.steady
    assert data is not None
    finer = record.refined(space, values)
    boundary = BoundaryData(finer.dirichlet, data.natural_loads)
    system = SteadySystem(finer.equations, data.source, boundary)
    better = solve_linear(finer.space, system, data.null_space, errors=None).values

    components = finer.equations.components
    at_nodes = slice(space.node_count * components)
    differences = abs(better[at_nodes] - values[at_nodes])
    return _SAFETY * differences.reshape(-1, components)
