"""Estimating a steady solution's error, by solving its problem again at a higher degree."""

import contextlib
import itertools

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._basis import Basis
from .._operators import Derivative, Identity
from .._polynomials import exponents, size_for
from .._tracing import namespace
from .._types import Number, Values
from .coefficients import Jets
from .collocation import Collocation
from .equations import AbstractEquations
from .equilibrium import equilibrium
from .space import Space, StrongSpace, WeakSpace, strong_space, weak_space
from .weak.galerkin import Galerkin
from .weak.groundwork import extension_of
from .weak.lagrange import shape_jets

# At a singular corner a higher degree removes only about half of the error.
_SAFETY = 2.0


class Record(eqx.Module):
    """A problem as the numbers that were read of it, so that a result holds none of its functions.

    Attributes:
        jets: As in `Posed`.
        source, flux, floating: As for `equilibrium`, if the problem is a steady one.
    """

    jets: Jets
    source: Values | None = None
    flux: Values | None = None
    floating: Values | None = None


def _finer_weak(
    space: WeakSpace, jets: Jets, values: Values
) -> tuple[Space, AbstractEquations, Values]:
    plan, dimension = space.scaffold, space.nodes.dimension
    coarse, degree = plan.elements, max(space.basis.degree, plan.elements.degree) + 1
    basis = Basis(size=min(size_for(degree, dimension), plan.count))
    with contextlib.suppress(ValueError):  # A few nodes determine no higher degree.
        basis = Basis(degree=degree, size=basis.size).resolve(dimension, plan.count)
    finer = weak_space(space.nodes, coarse.background, plan.roles, basis, finer=space)
    fine, fixed = (
        finer.scaffold.elements,
        np.delete(np.arange(len(finer.scaffold.own)), finer.scaffold.free),
    )
    # The fixed values are those of the coarser polynomial, in any cell that holds their dof.
    entry = np.zeros(len(fine.points), np.int64)
    entry[fine.dofs.ravel()] = np.arange(fine.dofs.size)
    cell, shape = np.divmod(entry[finer.scaffold.own[fixed]], fine.dofs.shape[1])
    shapes = shape_jets(exponents(fine.degree, dimension) / fine.degree, coarse.degree)[shape, 0]
    given = (extension_of(plan, space.rows).extend(values, coarse.dofs[cell]) * shapes).sum(axis=1)
    return finer, Galerkin(finer, jets, None, fixed), given


def _finer_strong(
    space: StrongSpace, jets: Jets, values: Values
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
    factors = [jets[0][:, i, j] + (jets[0][:, j, i] if 0 < i < j else 0.0) for i, j in picks]
    weights = sum(
        (f[:, None] * parts[d] for f, d in zip(factors, needed, strict=True)), np.zeros(1)
    )
    return finer, Collocation(finer, weights, jets[1], None, roles.fixed), values[roles.fixed]


def largest_error(space: Space, record: Record, values: Float[Values, " columns"]) -> Number:
    """The estimate for one solution."""
    assert record.source is not None and record.flux is not None and record.floating is not None
    if isinstance(space, WeakSpace):
        finer, equations, fixed = _finer_weak(space, record.jets, values)
    else:
        assert isinstance(space, StrongSpace)
        finer, equations, fixed = _finer_strong(space, record.jets, values)
    better, _ = equilibrium(
        finer,
        equations,
        record.source,
        fixed,
        record.flux,
        namespace(record.floating).asarray(record.floating > 0),
    )
    count = space.scaffold.count
    return _SAFETY * namespace(better, values).abs(better[:count] - values[:count]).max()
