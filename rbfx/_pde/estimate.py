"""Estimating a steady solution's error, by solving its problem again at a higher degree."""

import contextlib
import itertools

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._core.basis import Basis
from .._core.operators import AbstractDifferential, Derivative, Identity
from .._core.polynomials import size_for
from .._runtime.tracing import namespace
from .._runtime.types import Number, Values
from .collocation.equations import Collocation
from .equations import AbstractEquations, Posed
from .galerkin.assembly import make_equations
from .galerkin.dofs import dirichlet_facets
from .galerkin.equations import Galerkin
from .galerkin.lagrange import lagrange_points, shape_functions
from .galerkin.linearisation import linearise
from .problem.coefficients import (
    Coefficients,
    ScalarCoefficients,
    StrongCoefficients,
    WeakCoefficients,
)
from .solvers.equilibrium import equilibrium
from .space import Space, StrongSpace, WeakSpace, strong_space, weak_space

# At a singular corner a higher degree removes only about half of the error.
_SAFETY = 2.0


class Record(eqx.Module):
    """A problem as the numbers that were read of it, so that a result holds none of its functions.

    Attributes:
        coefficients: As in `Posed`.
        source, flux, kinds: As for `equilibrium`, if the problem is a steady one.
        held, pinned: For several components, masks of the facets and the nodes that fix each.
    """

    coefficients: Coefficients | None
    source: Values | None = None
    flux: Values | None = None
    kinds: list[Values] | None = None
    held: bytes = eqx.field(static=True, default=b"")
    pinned: bytes = eqx.field(static=True, default=b"")


def linear_record(
    posed: Posed, values: Values, source: Values, flux: Values, kinds: list[Values]
) -> Record:
    """That of a linear problem with the same solution, so that the estimate is one Newton step."""
    equations, nodes = posed.equations, posed.space.scaffold.count
    assert isinstance(equations, Galerkin) and not isinstance(
        posed.coefficients, StrongCoefficients
    )
    linear = linearise(equations, posed.coefficients, values, source, flux)
    return Record(
        coefficients=linear.coefficients,
        source=linear.source,
        flux=linear.boundary_loads,
        kinds=kinds,
        held=np.asarray(equations.is_dirichlet).T.tobytes(),
        pinned=np.isin(np.arange(nodes * equations.components), posed.fixed).tobytes(),
    )


def _finer_weak(
    space: WeakSpace, record: Record, values: Values
) -> tuple[Space, AbstractEquations, Values]:
    plan, dimension = space.scaffold, space.nodes.dimension
    coarse, degree = plan.elements, max(space.basis.degree, plan.elements.degree) + 1
    basis = Basis(size=min(size_for(degree, dimension), plan.count))
    with contextlib.suppress(ValueError):  # A few nodes determine no higher degree.
        basis = Basis(degree=degree, size=basis.size).resolve(dimension, plan.count)
    finer = weak_space(
        space.nodes, coarse.mesh, plan.roles, basis, plan.isolates_dirichlet, finer=space
    )
    fine, own, width = (
        finer.scaffold.elements,
        finer.scaffold.dofs.lagrange_points,
        len(values) // len(plan.points),
    )
    held = dirichlet_facets(space.nodes, coarse.mesh, plan.roles).mask[None]
    fixed = np.zeros((len(own), width), bool)
    fixed[plan.roles.fixed] = True
    if record.pinned:
        held = np.frombuffer(record.held, bool).reshape(width, -1)
        fixed[: plan.count] = np.frombuffer(record.pinned, bool).reshape(-1, width)
    for k, facets in enumerate(held):
        fixed[finer.scaffold.dofs.at(fine.facet_connectivity[facets]), k] = True
    # The fixed values are those of the coarser polynomial, in any cell that holds their dof.
    entry, (column, part) = np.zeros(len(fine.points), np.int64), np.nonzero(fixed)
    entry[fine.connectivity.ravel()] = np.arange(fine.connectivity.size)
    cell, shape = np.divmod(entry[own[column]], fine.connectivity.shape[1])
    shapes = shape_functions(lagrange_points(fine.degree, dimension), coarse.degree).values[shape]
    near = space.prolongation.fields(values, coarse.connectivity[cell])
    given = (near[part, np.arange(len(part))] * shapes).sum(axis=1)
    assert isinstance(record.coefficients, WeakCoefficients)
    return finer, make_equations(finer, record.coefficients, held.T, np.flatnonzero(fixed)), given


def _factor_of(differential: AbstractDifferential, coefficients: ScalarCoefficients) -> Values:
    if not isinstance(differential, Derivative):
        return coefficients.reaction
    if differential.order == 1:
        return coefficients.advection[:, differential.axes[0]]
    i, j = differential.axes
    k = coefficients.diffusion
    return k[:, i, i] if i == j else k[:, i, j] + k[:, j, i]


def _finer_strong(
    space: StrongSpace, coefficients: StrongCoefficients, values: Values
) -> tuple[Space, AbstractEquations, Values]:
    dimension, roles, degree = space.nodes.dimension, space.scaffold.roles, space.basis.degree
    picks = list(itertools.combinations_with_replacement(range(dimension + 1), 2))
    needed = [
        Derivative(*(k - 1 for k in pick if k)) if any(pick) else Identity() for pick in picks
    ]
    # Odd degrees gain little in a second derivative. Where nodes allow no more, a lower one serves.
    for other in (max(4, degree + 2 - degree % 2), degree + 1, degree - 1):
        with contextlib.suppress(ValueError):
            finer = strong_space(space.nodes, roles, Basis(degree=other), needed)
            break
    else:
        raise ValueError("There are too few nodes to estimate the error. Use a finer spacing.")
    parts = finer.rows.by_differential()
    factors = [_factor_of(differential, coefficients.at_free_nodes) for differential in needed]
    weights = sum(
        (f[:, None] * parts[d] for f, d in zip(factors, needed, strict=True)), np.zeros(1)
    )
    return (
        finer,
        Collocation(finer, weights, coefficients.flux_factors, None, roles.fixed),
        values[roles.fixed],
    )


def largest_error(space: Space, record: Record, values: Float[Values, " columns"]) -> Number:
    """The estimate for each component of one solution."""
    assert record.source is not None and record.flux is not None and record.kinds is not None
    if isinstance(space, WeakSpace):
        finer, equations, fixed = _finer_weak(space, record, values)
    else:
        assert isinstance(space, StrongSpace) and isinstance(
            record.coefficients, StrongCoefficients
        )
        finer, equations, fixed = _finer_strong(space, record.coefficients, values)
    data = record.source, fixed, record.flux, record.kinds
    better, width = equilibrium(finer, equations, *data, checked=False)[0], equations.components
    count = space.scaffold.count * width
    errors = namespace(better, values).abs(better[:count] - values[:count])
    return _SAFETY * errors.reshape(-1, width).max(axis=0)
