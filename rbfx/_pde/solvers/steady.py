"""Boundary-value problems."""

import functools

from ..._core.basis import Basis
from ..._core.operators import AbstractOperator
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import Data, Field, require_jax
from ..._runtime.compiling import compiled, effort_for
from ..._runtime.tracing import is_traced, namespace
from ..collocation.equations import Collocation
from ..collocation.least_squares import extra_points, fit
from ..estimate import Record, linear_record
from ..forms import Form, assemble
from ..galerkin.equations import Galerkin
from ..problem.cautions import caution
from ..problem.conditions import Conditions
from ..problem.fields import sample
from ..problem.sources import PointSource, read_source, read_state
from ..solution import Solution, split_values
from ..space import Space, StrongSpace, WeakSpace
from .continuation import Balance, steady_state
from .deflation import HELD, SHIFTS
from .equilibrium import equilibrium, floats


def solve(
    operator: AbstractOperator,
    source: Field | PointSource,
    nodes: Nodes | Space,
    conditions: Conditions,
    *,
    basis: Basis | None = None,
    at: Data | Nodes | None = None,
    oversampling: float | int | None = None,
    form: Form = "auto",
    guess: Field | None = None,
) -> Solution:
    """Solve operator(u) = source.

    It works under `jit`, `vmap` and `grad` with respect to the source, the conditions and the
    operator's coefficients. A repeated call reuses the stencils and, if the matrix is unchanged,
    its factorisation. If nothing fixes the level of u, as with Neumann conditions alone, the result
    is the solution whose mean over the nodes is zero.

    Args:
        operator: A linear operator of order 2 at most, or an `Equation`.
        source: A constant, an array with a row for each node, a function of one point, or a
            `PointSource`.
        nodes: The `Nodes`, or the `.space` of an earlier result, to reuse its stencils.
        conditions: One condition for the whole boundary, or a dict by boundary name in which
            `"*"` means the rest.
        basis: The local approximation. The default converges at about fourth order.
        at: More points in the domain, shape `(M, d)`, at which the equation should hold as well.
            It is then solved by least squares, and Dirichlet values stay exact.
        oversampling: Instead of `at`: about this many equations for each node.
        form: "strong" is collocation at the nodes, as in the paper. "weak" is a Galerkin form that
            conserves flux, and needs cells. "auto" takes it wherever collocation is unsafe.
        guess: For a nonlinear problem, where Newton's method starts, given like a source. The
            default is 0.

    Raises:
        ValueError: If the input is malformed, a boundary has no condition, Neumann data are
            incompatible with the source, the problem is singular, or Newton's method fails. Under
            `jit`, a failure that depends on traced values makes the result NaN, and JAX raises a
            runtime error with the same message.

    Examples:
        >>> nodes = rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), (21, 21))
        >>> u = rbfx.solve(rbfx.Laplacian(), -1.0, nodes, rbfx.Dirichlet(0.0))
        >>> print(f"{u([0.5, 0.5]):.3f}")
        0.074
    """
    require_jax()
    oversampled = at is not None or oversampling is not None
    if oversampled and form == "weak":
        raise ValueError(
            '`at` and `oversampling` belong to collocation. Drop them, or `form="weak"`.'
        )
    leaning = "strong" if oversampled else None
    posed, assignment = assemble(operator, nodes, conditions, basis, form, source, leaning)
    space, equations, fitted = posed.space, posed.equations, None
    if isinstance(space, StrongSpace) and isinstance(equations, Collocation):
        if (extra := extra_points(space, at, oversampling)) is not None:
            fitted = functools.partial(fit, operator, source, space, extra, equations)
    elif oversampled:
        caution(
            "Least squares is wrong where a flux condition meets a re-entrant corner or k jumps, "
            "and takes no Equation, so the weak form ran in its place. Drop `at` or `oversampling`."
        )
    fixed, flux = equations.boundary([sample(*part) for part in posed.parts])
    forcing = read_source(source, posed, False)(0.0)
    if isinstance(equations, Galerkin) and isinstance(space, WeakSpace) and equations.has_law:
        start = read_state(0.0 if guess is None else guess, posed, "guess")
        problem = Balance(equations, forcing, fixed, flux)
        values, forcing, kinds = steady_state(space, problem, posed.fixed, start)
        record = linear_record(posed, values, forcing, flux, kinds)
    else:
        floating = floats(operator, assignment)
        kinds = [namespace(floating).where(floating, SHIFTS, HELD)]
        values, forcing = equilibrium(space, equations, forcing, fixed, flux, kinds, fitted)
        record = Record(posed.coefficients, forcing, equations.wall_loads(flux), kinds)
    state = values, None, -forcing, flux
    if is_traced(equations, state):  # `grad` alone would compile each operation.
        totals = compiled(type(equations).fluxes, equations, effort=effort_for(equations))(*state)
    else:
        totals = equations.fluxes(*state)
    return Solution(*split_values(values, space, posed.shape), space, totals, record, posed.shape)
