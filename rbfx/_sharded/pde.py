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
from .._core.equation import is_pointwise
from .._core.operators import AbstractOperator, plain
from .._geometry.nodes.nodes import Nodes
from .._pde.equations import Posed
from .._pde.forms import Form, assemble, beyond_collocation, prepare, takes_weak_form
from .._pde.problem.conditions import Assignment, Conditions
from .._pde.problem.fields import Sites, sample
from .._pde.problem.sources import read_source
from .._pde.solvers.equilibrium import floats
from .._pde.space import Space
from .._runtime.checks import Field, require_concrete, require_jax
from .._runtime.tracing import detached, is_traced, known
from .._runtime.types import Points, Rows, Values
from .collocated import collocate_subdomains
from .devices import Devices, as_mesh, gather
from .schwarz import schwarz_gmres
from .subdomains import LocalRows, SystemRows, distribute, local_rows, spatial_order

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
    plain_nodes, checked_basis, split = prepare(operator, nodes, conditions, basis)
    assignment = split.assignments[0]
    node_count = len(plain_nodes.points)
    weak_only_feature = beyond_collocation(operator, plain_nodes, split, source)
    if split.laws or is_pointwise(operator):
        raise ValueError(f"{weak_only_feature} is not solved across devices. Use rbfx.solve.")
    if known(floats(operator, assignment), False):
        raise ValueError(
            "With Neumann conditions alone, nothing fixes the level of u. Put a Dirichlet or Robin "
            "condition on a part of the boundary, or use rbfx.solve."
        )

    weak = takes_weak_form(operator, nodes, assignment, weak_only_feature, form)
    if weak or isinstance(nodes, Space) or _is_traced(operator, source, assignment, checked_basis):
        chosen_form = "weak" if weak else "strong"
        problem = assemble(operator, nodes, conditions, basis, chosen_form, source)[0]
        return _solve_assembled(problem, source, mesh, tolerance)[:node_count]

    system = collocate_subdomains(operator, source, plain_nodes, assignment, checked_basis, mesh)
    values = system.dirichlet_values.copy()
    values[system.unknowns] = _solve_rows(system.rows, system.points, mesh, tolerance)
    return values[:node_count]


def _is_traced(
    operator: AbstractOperator, source: Field, assignment: Assignment, basis: Basis
) -> bool:
    """Whether anything in a problem is traced.

    A function may close over a tracer, which shows only in its values. So each is evaluated.
    """
    points = assignment.points
    boundary_data = [sample(*part) for part in assignment.fixing + assignment.flowing]
    terms = plain(operator, points.shape[1]).terms()
    coefficients = [term.product(points[:1]) for term in terms]
    first_source = sample(source, Sites("source", points, np.zeros(1, int)))
    condition_factors = (assignment.alpha, assignment.beta, assignment.divisors)
    return is_traced(boundary_data, coefficients, first_source, condition_factors, basis)


def _solve_rows(
    rows: LocalRows, points: Float[np.ndarray, "unknowns dimension"], mesh: Mesh, tolerance: float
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
        needs_scaling: As for `local_rows`.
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

        rows = local_rows(system_rows, len(order), self.mesh, self.needs_scaling)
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
    problem: Posed, source: Field, mesh: Mesh, tolerance: float
) -> Float[Values, " dofs"]:
    """The value of every dof, as the root of the affine residual r(x) = J x + r(0)."""
    equations = problem.equations
    dirichlet_values, flux = equations.boundary([sample(*part) for part in problem.parts])
    forcing = read_source(source, problem, False)(0.0)
    inputs = (equations, dirichlet_values, flux, forcing)
    require_concrete(detached(inputs), _ONLY_GRAD)

    def residual(unknowns: Float[Values, " unknowns"]) -> Float[Values, " unknowns"]:
        values = equations.spread(unknowns, dirichlet_values)
        return equations.at_unknowns(equations.balance(values, None, -forcing, flux))

    jacobian = _AssembledMatrix(
        matrix=detached(equations).pencil(1.0, None).to_scipy(),
        points=problem.space.scaffold.points[equations.unknowns],
        needs_scaling=not equations.conserves,
        mesh=mesh,
        tolerance=tolerance,
    )
    root = -jacobian.solve(detached(residual(np.zeros(len(jacobian.points)))))
    if is_traced(inputs):
        # By the implicit function theorem, dx = −J⁻¹dr, which is the derivative of this step.
        root = root - _newton_step_at_root(jacobian, residual(root))
    return equations.spread(root, dirichlet_values)
