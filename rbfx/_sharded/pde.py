"""Boundary-value problems with the stencils and the matrix spread over devices."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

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
from .collocated import collocated_shares
from .devices import Devices, as_mesh, gather
from .schwarz import solve_by_regions
from .subdomains import RegionRows, local_shares, region_order, subdomains

_EAGER = "`solve_sharded` passes through one `jax.grad`, and no `jit` or `vmap`. Use rbfx.solve."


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
    """The values of `solve`, with each device holding one compact region.

    Every process must make the call, with the same arguments, and each gets all the values. It
    passes through `jax.grad`, but not through `jit` or `vmap`.

    Args:
        operator: A linear operator, as for `solve`, like the source, the basis and the form.
        nodes: The `Nodes`, or a `Space`. In collocation, the devices share out their stencils.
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
    own, kept, split = prepare(operator, nodes, conditions, basis)
    assignment, task = split.assignments[0], beyond_collocation(operator, own, split, source)
    if split.laws or is_pointwise(operator):
        raise ValueError(f"{task} is not solved across devices. Use rbfx.solve.")
    if known(floats(operator, assignment), False):
        raise ValueError(
            "With Neumann conditions alone, nothing fixes the level of u. Put a Dirichlet or Robin "
            "condition on a part of the boundary, or use rbfx.solve."
        )
    solved = functools.partial(_solved, mesh=mesh, tolerance=tolerance)
    weak = takes_weak_form(operator, nodes, assignment, task, form)
    if not (weak or isinstance(nodes, Space) or _is_traced(operator, source, assignment, kept)):
        found = collocated_shares(operator, source, own, assignment, kept, mesh)
        shares, places, unknowns, values = found
        values[unknowns] = solved(shares, places)
        return values[: len(own.points)]
    posed = assemble(operator, nodes, conditions, basis, "weak" if weak else "strong", source)[0]
    return _whole(posed, source, mesh, solved)[: len(own.points)]


def _is_traced(
    operator: AbstractOperator, source: Field, assignment: Assignment, basis: Basis
) -> bool:
    """Whether anything in a problem is, be it only what a function closes over."""
    points = assignment.points
    data = [sample(*part) for part in assignment.fixing + assignment.flowing]
    data += [term.product(points[:1]) for term in plain(operator, points.shape[1]).terms()]
    data += [sample(source, Sites("source", points, np.zeros(1, int)))]
    return is_traced(data, assignment.alpha, assignment.beta, assignment.divisors, basis)


def _solved(
    shares: dict[int, RegionRows], places: Points, mesh: Mesh, tolerance: float
) -> np.ndarray:
    found = solve_by_regions(subdomains(shares, places, mesh), mesh, tolerance)
    if not found.residual <= tolerance:
        raise ValueError(
            f"The sharded solve stalled at a relative residual of {found.residual:.1e}. Check "
            "that the problem has one solution; then raise `tolerance`, or use rbfx.solve."
        )
    return gather(found.solution).ravel()[: len(places)]


def _whole(posed: Posed, source: Field, mesh: Mesh, solved: Callable[..., np.ndarray]) -> Values:
    """All values, from equations that every process has planned in full."""
    equations = posed.equations
    fixed, flux = equations.boundary([sample(*part) for part in posed.parts])
    forcing = read_source(source, posed, False)(0.0)
    require_concrete(detached((equations, fixed, flux, forcing)), _EAGER)
    places = posed.space.scaffold.points[equations.unknowns]
    order, matrix = region_order(places), detached(equations).pencil(1.0, None).to_scipy()

    def residual(unknowns: Values) -> Values:
        values = equations.spread(unknowns, fixed)
        return equations.at_unknowns(equations.balance(values, None, -forcing, flux))

    def inverse(vector: Values, transposed: bool) -> np.ndarray:
        require_concrete(vector, _EAGER)
        system, side = (matrix.T.tocsr() if transposed else matrix), np.asarray(vector)[order]

        def rows_of(rows: Rows) -> tuple:
            return system[order[rows]][:, order], side[rows]

        shares = local_shares(rows_of, len(order), mesh, not equations.conserves)
        return solved(shares, places[order])[np.argsort(order)]

    def still(residual: Values) -> Values:
        require_concrete(residual, _EAGER)
        return 0 * residual

    root = -inverse(detached(residual(np.zeros(len(order)))), False)
    if is_traced(equations, fixed, flux, forcing):
        # Newton's step from the root is zero, and has the root's derivatives.
        step = jax.custom_vjp(lambda x: 0 * x)
        step.defvjp(lambda x: (still(x), None), lambda _, x: (jnp.asarray(inverse(x, True)),))
        root = root - step(residual(root))
    return equations.spread(root, fixed)
