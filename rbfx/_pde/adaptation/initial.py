"""An initial value f that jumps, or has a narrow peak, as values at the dofs that keep its heat.

Near where f is rough, a vertex takes the mean of f under its hat function λ,

    ∫ c·λ·f / ∫ c·λ,        with the capacity c,

and the other dofs lie linearly between those. Such means stay within the range of f. The space's
functions are no hats, so one number then corrects ∫ c·u, by a change that keeps to that range too.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..._runtime.checks import Data, Field
from ..._runtime.tracing import namespace, scatter_add
from ..._runtime.types import Mask, Number, Rows, Values
from ..._runtime.user_functions import at_points
from ..galerkin.elements import make_elements
from ..galerkin.moved import check_no_jumps
from ..galerkin.space import GalerkinSpace
from .adapt import Adaptation, resolve
from .signals import Role, field_signals


def _resolve(space: GalerkinSpace, function: Callable[..., Data]) -> Adaptation | None:
    """A mesh to integrate it on, or None if it is smooth."""
    mesh = space.elements.mesh
    everywhere = np.ones(len(mesh.cells), bool)
    signals = list(field_signals("initial", Role.LOAD, function, everywhere, mesh))
    chunk = len(space.points)
    period = space.nodes.period
    return resolve(mesh, space.key, signals, period, chunk=chunk, across_regions=True).adaptation


def _hats(
    adaptation: Adaptation, cells: Rows, points: Float[np.ndarray, "cells points dimension"]
) -> Float[np.ndarray, "cells points corners"]:
    """Those of the corners of these coarse cells, as if the cells were straight."""
    corners = adaptation.coarse.points[adaptation.coarse.cells[cells]]
    others = (points - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    hats = np.concatenate([1 - others.sum(axis=2, keepdims=True), others], axis=2).clip(0)
    return hats / hats.sum(axis=2, keepdims=True)


def _with_total(
    values: Float[Values, " dofs"],
    weights: Float[Values, " dofs"],
    total: Number,
    adjustable: Mask,
    f: Float[Values, "..."],
) -> Float[Values, " dofs"]:
    """The values with weights·values = total. Those at either end of f's range stay."""
    xp = namespace(values, weights, total)
    extent = xp.where(f.max() > f.min(), f.max() - f.min(), 1.0)
    level = xp.clip((values - f.min()) / extent, 0, 1)
    leeway = adjustable * level * (1 - level)
    effect = weights @ leeway
    amount = (total - weights @ values) / xp.where(effect == 0, 1.0, effect)
    return values + xp.clip(amount, -extent, extent) * leeway


def _local_means(
    space: GalerkinSpace,
    adaptation: Adaptation,
    function: Callable[..., Data],
    sampled: Float[Values, " dofs"],
    capacities: Float[Values, " cells"],
) -> Float[Values, " dofs"]:
    """One component at all dofs, given the function's own values there."""
    elements = space.elements
    representatives = space.dofs.representatives
    vertex_count = len(elements.mesh.points)
    fine = make_elements(adaptation.mesh, elements.degree, elements.degree + 1)
    quadrature = fine.quadratures.all_cells()
    points = np.asarray(fine.quadrature_points(quadrature))
    cells = adaptation.origins[quadrature.cells]
    f = at_points(function, "initial", points.reshape(-1, fine.dimension)).reshape(points.shape[:2])
    dm = capacities[cells, None] * quadrature.dx

    weighted_hats = dm[..., None] * _hats(adaptation, cells, points)
    corners = representatives[elements.mesh.cells[cells]]
    heats = scatter_add(corners, (f[..., None] * weighted_hats).sum(axis=1), vertex_count)
    masses = scatter_add(corners, weighted_hats.sum(axis=1), vertex_count)
    xp = namespace(heats, sampled)
    means = heats / xp.where(masses > 0, masses, 1.0)

    parents = representatives[elements.parents[space.dofs.lagrange_points]]
    is_near = np.asarray(np.isin(parents, representatives[adaptation.rough]).any(axis=1))
    is_free = np.isin(np.arange(len(is_near)), space.dofs.free)
    # A Dirichlet dof may have no sample, yet its part of the heat must not go to the others.
    values = xp.where(is_near | (~is_free & (sampled == 0)), means[parents].mean(axis=1), sampled)

    own = elements.quadratures.all_cells()
    of_shapes = own.source_vectors(capacities[None, own.cells, None])
    weights = space.prolongation.assemble(representatives[own.connectivity], of_shapes)
    return _with_total(values, weights, heats.sum(), is_near & is_free, f)


def state_of(
    space: GalerkinSpace,
    data: Field,
    sampled: Float[Values, " dofs"],
    capacities: Float[Values, " cells"],
) -> Float[Values, " dofs"]:
    """One component of an initial value, from its samples. Those of a smooth one stay."""
    if not callable(data):
        return sampled
    adaptation = _resolve(space.unmoved, data)
    if space.unmoved is not space:
        check_no_jumps(adaptation)
    if adaptation is None or space.unmoved is not space:
        return sampled
    return _local_means(space, adaptation, data, sampled, capacities)
