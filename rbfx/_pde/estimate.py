"""Estimating a steady solution's error, by solving its problem again at a higher degree."""

import contextlib
import itertools

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._core.basis import Basis
from .._core.operators import Derivative, Identity
from .._core.polynomials import exponents, size_for
from .._runtime.tracing import namespace
from .._runtime.types import Number, Values
from .collocation.equations import Collocation
from .equations import AbstractEquations, Posed
from .galerkin.equations import Galerkin
from .galerkin.lagrange import shape_jets
from .galerkin.space import extension_of, held_facets
from .problem.coefficients import Jets
from .solvers.equilibrium import equilibrium
from .space import Space, StrongSpace, WeakSpace, strong_space, weak_space

# At a singular corner a higher degree removes only about half of the error.
_SAFETY = 2.0


class Record(eqx.Module):
    """A problem as the numbers that were read of it, so that a result holds none of its functions.

    Attributes:
        jets: As in `Posed`.
        source, flux, kinds: As for `equilibrium`, if the problem is a steady one.
        held, pinned: For several components, masks of the facets and the nodes that fix each.
    """

    jets: Jets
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
    assert isinstance(equations, Galerkin) and equations.law is not None
    (straight, _, rim), width = equations.rules, equations.components
    parts, facets = equations.stand_ins(values, flux), flux.shape[1]
    xp, size = namespace(parts, source, posed.jets), width * rim.jets.shape[1]
    jets = list(posed.jets or [np.zeros((1, 1, size, size))] * 3 + [np.ones((1, 1))] * 3)
    flux = equations.wall_loads(flux)
    for piece, (slopes, rest) in zip(equations.law.pieces, parts, strict=True):
        slopes = slopes.reshape(*slopes.shape[:2], size, size)
        if piece.damper is not None:
            jets[:2] = xp.split(slopes, [len(straight.dofs)])
            rest = rest.transpose(2, 0, 1, 3).reshape(width, -1, rest.shape[3])
            source = source[..., None] * np.eye(1, rest.shape[2]) - rest
            continue
        place = np.full(facets, -1)
        place[piece.rows - (len(equations.dofs) - facets)] = np.arange(len(piece.rows))
        slopes, rest = (xp.concatenate([x, 0 * x[:1]])[place] for x in (slopes, rest[..., 0]))
        jets[2], flux = jets[2] + slopes, flux + rest.transpose(2, 0, 1)
    pinned = np.isin(np.arange(nodes * width), posed.fixed).tobytes()
    return Record(tuple(jets), source, flux, kinds, np.asarray(equations.held).tobytes(), pinned)


def _finer_weak(
    space: WeakSpace, record: Record, values: Values
) -> tuple[Space, AbstractEquations, Values]:
    plan, dimension = space.scaffold, space.nodes.dimension
    coarse, degree = plan.elements, max(space.basis.degree, plan.elements.degree) + 1
    basis = Basis(size=min(size_for(degree, dimension), plan.count))
    with contextlib.suppress(ValueError):  # A few nodes determine no higher degree.
        basis = Basis(degree=degree, size=basis.size).resolve(dimension, plan.count)
    finer = weak_space(space.nodes, coarse.background, plan.roles, basis, plan.lined, finer=space)
    fine, own, width = finer.scaffold.elements, finer.scaffold.own, len(values) // len(plan.own)
    held = held_facets(space.nodes, coarse.background, plan.roles)[1][None]
    fixed = np.zeros((len(own), width), bool)
    fixed[plan.roles.fixed] = True
    if record.pinned:
        held = np.frombuffer(record.held, bool).reshape(width, -1)
        fixed[: plan.count] = np.frombuffer(record.pinned, bool).reshape(-1, width)
    for k, facets in enumerate(held):
        fixed[finer.scaffold.columns_of(fine.rim.dofs[facets][:, fine.on_facet]), k] = True
    # The fixed values are those of the coarser polynomial, in any cell that holds their dof.
    entry, (column, part) = np.zeros(len(fine.points), np.int64), np.nonzero(fixed)
    entry[fine.dofs.ravel()] = np.arange(fine.dofs.size)
    cell, shape = np.divmod(entry[own[column]], fine.dofs.shape[1])
    shapes = shape_jets(exponents(fine.degree, dimension) / fine.degree, coarse.degree)[shape, 0]
    near = extension_of(plan, space.rows).fields(values, coarse.dofs[cell])
    given = (near[part, np.arange(len(part))] * shapes).sum(axis=1)
    return finer, Galerkin(finer, record.jets, None, held, np.flatnonzero(fixed)), given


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
    """The estimate for each component of one solution."""
    assert record.source is not None and record.flux is not None and record.kinds is not None
    if isinstance(space, WeakSpace):
        finer, equations, fixed = _finer_weak(space, record, values)
    else:
        assert isinstance(space, StrongSpace)
        finer, equations, fixed = _finer_strong(space, record.jets, values)
    data = record.source, fixed, record.flux, record.kinds
    better, width = equilibrium(finer, equations, *data, checked=False)[0], equations.components
    count = space.scaffold.count * width
    errors = namespace(better, values).abs(better[:count] - values[:count])
    return _SAFETY * errors.reshape(-1, width).max(axis=0)
