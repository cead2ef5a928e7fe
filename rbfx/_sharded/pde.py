"""Boundary-value problems with the stencils and the matrix spread over devices.

There are two ways to the rows of the matrix. In plain collocation each process computes only those
of its own subdomains. In the weak form, given a `Space`, or under `grad`, every process assembles
the whole matrix and picks its rows from that. The iteration is the same.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float
from scipy.sparse import csr_array

from .._core.basis import Basis
from .._core.operators import AbstractOperator, plain
from .._geometry.nodes.nodes import Nodes
from .._pde.collocation.assembly import collocation_problem
from .._pde.discrete import DiscreteProblem
from .._pde.forms import Form, choose_form, discrete_problem, weak_only_feature
from .._pde.problem.conditions import Conditions
from .._pde.problem.fields import sample
from .._pde.problem.problem import Problem, check_problem
from .._pde.problem.sources import PointSource
from .._pde.space import Space
from .._runtime.checks import Field, require_concrete, require_jax
from .._runtime.tracing import detached, is_traced, known
from .._runtime.types import Points, Rows, Values
from .collocated import collocate_subdomains
from .devices import Devices, as_mesh, gather
from .schwarz import schwarz_gmres
from .subdomains import ProcessRows, SystemRows, distribute, process_rows, spatial_order

_ONLY_GRAD = (
    "`solve_sharded` passes through one `jax.grad`, and no `jit` or `vmap`. Use rbfx.solve."
)


def solve_sharded(
    operator: AbstractOperator,
    source: Field,
    nodes: Nodes | Space,
    conditions: Conditions,
    *,
    basis: Basis | None = None,
    devices: Devices = None,
    tolerance: float = 1e-10,
    form: Form = "auto",
) -> Float[Values, " nodes"]:
    """The values of `solve`, with each device holding one compact subdomain.

    Every process must make the call, with the same arguments, and each gets all the values. It
    passes through `jax.grad`, but not through `jit` or `vmap`.

    Args:
        operator: A linear operator, as for `solve`, like the source, the basis and the form.
        nodes: The `Nodes`, or a `Space`. In collocation, each device computes its own stencils.
        conditions: As for `solve`, but something must fix the level of u.
        devices: By default, those of all processes.
        tolerance: The largest preconditioned residual, relative to the right-hand side's.

    Raises:
        ValueError: For bad input, or if the iteration does not reach the tolerance.

    Examples:
        >>> nodes = rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), (21, 21))
        >>> values = rbfx.solve_sharded(rbfx.Laplacian(), -1.0, nodes, rbfx.Dirichlet(0.0))
        >>> print(f"{values.max():.3f}")
        0.074
    """
    require_jax()
    if not 0 < tolerance < 1:
        raise ValueError(f"`tolerance` must lie between 0 and 1, such as 1e-10, not {tolerance}.")
    mesh = as_mesh(devices)
    problem = check_problem(operator, source, nodes, conditions, basis)
    if not problem.has_linear_operator:
        feature = weak_only_feature(problem)
        raise ValueError(f"{feature} is not solved across devices. Use rbfx.solve.")
    if known(problem.allows_any_constant(), False):
        raise ValueError(
            "With Neumann conditions alone, nothing fixes the level of u. Put a Dirichlet or Robin "
            "condition on a part of the boundary, or use rbfx.solve."
        )

    if choose_form(problem, form) == "weak":
        values = _solve_assembled(discrete_problem(problem, "weak"), mesh, tolerance)
    elif problem.space is not None or _is_traced(problem):
        values = _solve_assembled(collocation_problem(problem), mesh, tolerance)
    else:
        system = collocate_subdomains(problem, mesh)
        values = system.dirichlet_values.copy()
        values[system.unknowns] = _solve_rows(system.rows, system.points, mesh, tolerance)
    return values[: len(problem.nodes.points)]


def _is_traced(problem: Problem) -> bool:
    """Whether anything in a problem that collocation can take is traced.

    A function may close over a tracer, which shows only in its values. So each is evaluated.
    """
    assert not isinstance(problem.source, PointSource)
    (assignment,) = problem.conditions.assignments
    free = np.delete(np.arange(len(problem.nodes.points)), assignment.dirichlet.nodes)
    first_node = problem.at_nodes("source", free[:1])
    terms = plain(problem.operator, problem.nodes.dimension).terms()
    return is_traced(
        [sample(data, locations) for data, locations in assignment.readings],
        [term.product(first_node.points()) for term in terms],
        sample(problem.source, first_node),
        assignment.dirichlet,
        assignment.sides,
        problem.basis,
    )


def _solve_rows(
    rows: ProcessRows, points: Float[np.ndarray, "unknowns dimension"], mesh: Mesh, tolerance: float
) -> Float[np.ndarray, " unknowns"]:
    """The whole solution, on every process, of a system of which each has its own rows."""
    outcome = schwarz_gmres(distribute(rows, points, mesh), mesh, tolerance)
    if not outcome.residual <= tolerance:
        raise ValueError(
            f"The sharded solve stalled at a relative residual of {outcome.residual:.1e}. Check "
            "that the problem has one solution; then raise `tolerance`, or use rbfx.solve."
        )
    return gather(outcome.solution).ravel()[: len(points)]


class _AssembledMatrix(NamedTuple):
    """A matrix that every process has in full.

    Attributes:
        points: The position of each unknown.
        needs_scaling: As for `process_rows`.
    """

    matrix: csr_array
    points: Points
    needs_scaling: bool
    mesh: Mesh
    tolerance: float

    def solve(
        self, rhs: Float[Values, " unknowns"], transposed: bool = False
    ) -> Float[np.ndarray, " unknowns"]:
        require_concrete(rhs, _ONLY_GRAD)
        matrix = csr_array(self.matrix.T) if transposed else self.matrix
        order = spatial_order(self.points)
        ordered_rhs = np.asarray(rhs)[order]

        def system_rows(rows: Rows) -> SystemRows:
            return SystemRows(csr_array(matrix[order[rows]][:, order]), ordered_rhs[rows])

        rows = process_rows(system_rows, len(order), self.mesh, self.needs_scaling)
        solution = np.empty(len(order))
        solution[order] = _solve_rows(rows, self.points[order], self.mesh, self.tolerance)
        return solution


def _newton_step_at_root(
    jacobian: _AssembledMatrix, residual: Float[Values, " unknowns"]
) -> Float[Array, " unknowns"]:
    """J⁻¹r for a residual that vanishes. The value is taken as zero, so only a gradient solves."""

    @jax.custom_vjp
    def step(residual: Float[Values, " unknowns"]) -> Float[Values, " unknowns"]:
        return 0 * residual

    def forward(residual: Float[Values, " unknowns"]) -> tuple[Float[Values, " unknowns"], None]:
        require_concrete(residual, _ONLY_GRAD)
        return 0 * residual, None

    def backward(
        _: None, cotangent: Float[Values, " unknowns"]
    ) -> tuple[Float[Array, " unknowns"]]:
        return (jnp.asarray(jacobian.solve(cotangent, transposed=True)),)

    step.defvjp(forward, backward)
    return jnp.asarray(step(residual))


def _solve_assembled(
    discrete: DiscreteProblem, mesh: Mesh, tolerance: float
) -> Float[Values, " dofs"]:
    """The value of every dof, as the root of the affine residual r(x) = J x + r(0)."""
    system = discrete.steady_system()
    constant = detached(system)
    require_concrete(constant, _ONLY_GRAD)
    equations = constant.equations
    jacobian = _AssembledMatrix(
        matrix=equations.matrix().to_scipy(),
        points=discrete.space.points[equations.unknowns],
        needs_scaling=discrete.space.form == "strong",
        mesh=mesh,
        tolerance=tolerance,
    )
    root = -jacobian.solve(constant.residual(np.zeros(len(equations.unknowns))))
    if is_traced(system):
        # By the implicit function theorem, dx = −J⁻¹dr, which is the derivative of this step.
        root = root - _newton_step_at_root(jacobian, system.residual(root))
    return system.values(root)
