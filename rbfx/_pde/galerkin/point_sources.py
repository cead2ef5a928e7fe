"""Dirac's delta at x, as values at the quadrature points.

In the cell that holds x it becomes the polynomial δₕ with ∫ v·δₕ = v(x) for every shape function v.
It is then a source like any other.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._runtime.checks import Data, as_array, as_queries, first_rows
from ..._runtime.host import verified
from ..._runtime.recording import Recording
from ..._runtime.tracing import namespace, scatter_add
from ..._runtime.types import Mask, Number, Points, Values
from ..problem.fields import TimeField
from ..problem.sources import Deltas
from .locate import basis_at
from .space import GalerkinSpace


def _check_inside(
    _: object, points: Points, off_mesh: Mask, contains: Callable[[Points], Mask] | None
) -> None:
    is_outside = ~np.isfinite(points).all(axis=1)
    if not is_outside.any():
        is_outside = off_mesh if contains is None else ~contains(points)
    if is_outside.any():
        raise ValueError(
            f"A PointSource lies outside the domain, at {points[is_outside][0]} (rows "
            f"{first_rows(is_outside)}). Move it inside, or onto the boundary."
        )


class _DiscreteDeltas(NamedTuple):
    """For each delta, the rows of its cell's points among all quadrature points, and δₕ there."""

    rows: Int[Values, "deltas points"]
    values: Float[Values, "deltas points"]


def _discrete_deltas(space: GalerkinSpace, positions: Float[Values, "..."]) -> _DiscreteDeltas:
    nodes = space.nodes
    points, _ = as_queries(positions, nodes.dimension, flat=nodes.dimension == 1)
    if nodes.period is not None:
        points = nodes.period.wrapped(points)
    basis = basis_at(space.locator, namespace(points).nan_to_num(points))
    values = verified(basis.values, _check_inside, points, basis.outside, nodes.contains)

    cells = space.elements.quadratures.all_cells()
    shapes = cells.values
    reference_mass = shapes.T @ (cells.weights[:, None] * shapes)
    dual_shapes = np.linalg.solve(reference_mass, shapes.T)
    xp = namespace(basis)
    cell_row = xp.asarray(np.argsort(cells.cells))[basis.cell]
    count = len(cells.weights)
    return _DiscreteDeltas(
        rows=cell_row[:, None] * count + np.arange(count),
        values=values @ dual_shapes / xp.asarray(cells.measures)[cell_row],
    )


def _at_time(
    strength: Callable[..., Data] | Float[Values, "..."],
    deltas: _DiscreteDeltas,
    shape: tuple[int, ...],
    point_count: int,
    t: Number,
) -> Float[Values, "components points"]:
    value = as_array(strength(t) if callable(strength) else strength, "strength")
    one_each = (len(deltas.rows), *shape)
    if value.shape not in (shape, one_each):
        raise ValueError(
            f"The strength of a PointSource has shape {value.shape}, and must have u's shape "
            f"{shape}, or {one_each} for one at each point."
        )
    parts = [
        scatter_add(deltas.rows, component[:, None] * deltas.values, point_count)
        for component in value.reshape(-1, math.prod(shape)).T
    ]
    return namespace(parts).stack(parts)


def read_deltas(
    space: GalerkinSpace, deltas: Deltas, shape: tuple[int, ...], timed: bool
) -> TimeField:
    """These deltas times their strength, at all quadrature points, for a u of this shape."""
    strength = deltas.strength
    if callable(strength):
        if not timed:
            raise ValueError("Only in `evolve` may a PointSource's strength be a function of time.")
        strength = Recording(strength, np.zeros(()))
    elements = space.elements
    point_count = len(elements.connectivity) * len(elements.quadratures.straight.weights)
    discrete = _discrete_deltas(space, deltas.points)
    return eqx.Partial(_at_time, strength, discrete, shape, point_count)
