"""The levels of a fit whose smoothing was given.

With no basis, high-order fits count where the values are smooth. Elsewhere an exact fit is kriged
with an estimated covariance, and one that smooths is a thin plate's.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.basis import Basis, kernel_of
from .._runtime.tracing import detached, known
from .._runtime.types import Points, Rows, Values
from .arguments import Options
from .estimation import estimate
from .high_order import MOST_DIMENSIONS, high_order_layer
from .kriging import binned, kriging_layer, metric_of, usual_sizes
from .layers import Layer
from .levels import Levels
from .local_shape import with_local_shapes
from .methods import Global, PartitionOfUnity
from .parameters import Task
from .readings import Readings
from .replicates import centroids, coincident, make_replicates
from .stability import is_guarded
from .stated import stated_layers
from .thin_plate import plate_smoothing, thin_plate

# Up to this many entries of a value get a covariance each.
MOST_PLAIN_MODELS = 8
# Up to this many nodes, a thin plate is one system, and so equals SciPy's.
_WHOLE_PLATE = 3000
# Smoothing below this share of a thin plate's rise across a patch leaves its fit in place.
_UNNOTICED = 1e-6
# Values look noisy if the nugget is this share of the variance between neighbours.
_NOISY = 0.25
_FEWEST_TO_TELL = 30


class Plan(NamedTuple):
    """Levels that are yet to be solved, for some entries of a value.

    Attributes:
        is_noisy: Whether values that look noisy are met exactly.
        smoothing: That which was chosen, if any was.
    """

    entries: Rows
    levels: Levels
    is_noisy: bool = False
    smoothing: float | None = None


def _has_free_order(basis: Basis) -> bool:
    return basis.degree is None and kernel_of(basis) == kernel_of(Basis()) and is_guarded(basis)


def top_layer(nodes: Points, values: Values, basis: Basis, entries: int) -> Layer:
    """High-order fits. Columns that are `entries` apart, as a complex entry's are, choose alike."""
    values = detached(values)
    sizes = abs(values).max(axis=0)
    layer = high_order_layer(nodes, values / (sizes + (sizes == 0)), basis)
    blending = layer.blending.reshape(len(layer.blending), -1, entries).min(axis=1)
    return dataclasses.replace(layer, blending=blending)


def _where_it_counts(top: Layer | None, entries: Rows) -> tuple[Layer, ...]:
    """The layer for these entries, unless it is known to count nowhere."""
    if top is None or not known(top.blending[:, entries], 1.0).any():
        return ()
    return (dataclasses.replace(top, blending=top.blending[:, entries]),)


def _exact_plans(
    levels: Levels, top: Layer | None, values: Float[Values, "nodes columns"], entries: int
) -> list[Plan]:
    """Entries for which the top layer does not count everywhere are kriged under it."""
    nodes = np.asarray(levels.nodes)
    is_smooth = np.zeros(entries, bool) if top is None else known(top.blending, 0.0).all(axis=0)
    plans = []
    if is_smooth.any():
        smooth = np.flatnonzero(is_smooth)
        plans.append(
            Plan(smooth, dataclasses.replace(levels, layers=_where_it_counts(top, smooth)))
        )
    rough = np.flatnonzero(~is_smooth)
    groups = list(rough[:, None]) if entries <= MOST_PLAIN_MODELS else [rough]
    for group in groups if len(rough) else ():
        columns = values.reshape(len(nodes), -1, entries)[..., group]
        if top is not None:  # `jit` does not know which columns are smooth, so those are zeroed.
            columns = columns * (top.blending[:, group] == 0).any(axis=0)
        readings = Readings(nodes, columns.reshape(len(nodes), -1), np.ones(len(nodes)))
        covariance = estimate(readings, np.arange(len(nodes)), Task(stretch=False, is_exact=True))
        is_noisy = len(nodes) >= _FEWEST_TO_TELL and bool(known(covariance.nugget, 0.0) > _NOISY)
        covariance = covariance.without_nugget()
        sizes = usual_sizes(nodes.shape[1])
        layer = kriging_layer(nodes, metric_of(covariance), PartitionOfUnity(), sizes)
        layer = with_local_shapes(layer, covariance, nodes, np.zeros(len(nodes)), readings.columns)
        layers = (*_where_it_counts(top, group), layer)
        plans.append(Plan(group, Levels(levels.replicates, nodes, layers, covariance), is_noisy))
    return plans


def _smoothed_levels(levels: Levels, top: Layer | None, entries: int, options: Options) -> Levels:
    """A thin plate, under those of the top layer's fits that its smoothing would not move."""
    nodes = np.asarray(levels.nodes)
    amounts = levels.replicates.smoothing
    replicates = dataclasses.replace(levels.replicates, smoothing=plate_smoothing(nodes, amounts))
    levels = Levels(replicates, nodes, ())
    if top is not None:
        relative = detached(amounts)[top.fits.stencils].mean(axis=1) / top.fits.radius**2
        blending = top.blending * (relative < _UNNOTICED)[:, None] * np.ones(entries)
        top = dataclasses.replace(top, blending=blending)
        if known(blending, 0.0).all():
            return dataclasses.replace(levels, layers=(top,))
    above = _where_it_counts(top, np.arange(entries))
    metric = thin_plate(nodes, replicates.smoothing)
    sizes = usual_sizes(nodes.shape[1])._replace(whole=_WHOLE_PLATE)
    if not above and isinstance(options.method, PartitionOfUnity):
        levels = binned(levels, metric, sizes)
    layer = kriging_layer(np.asarray(levels.nodes), metric, options.method, sizes)
    return dataclasses.replace(levels, layers=(*above, layer))


def plain_plans(
    readings: Readings, smoothing: Values, entries: int, options: Options
) -> list[Plan]:
    """For readings with this many entries in each value, and with this smoothing."""
    points, columns, weights = readings
    is_exact = not known(smoothing, 1.0).any()
    node = coincident(points)
    amounts = np.zeros(len(points)) if is_exact else smoothing / weights
    levels = Levels(make_replicates(node, amounts, columns), centroids(points, node), ())
    nodes = np.asarray(levels.nodes)
    basis = options.basis or Basis()
    everything = np.arange(entries)

    is_free = isinstance(options.method, PartitionOfUnity) and _has_free_order(basis)
    is_plate = isinstance(options.method, Global) and options.basis is None and not is_exact
    if len(nodes) == 1 or not (is_free or is_plate):
        layers = stated_layers(nodes, levels.replicates.smoothing, basis, options.method)
        return [Plan(everything, dataclasses.replace(levels, layers=layers))]

    values = levels.replicates.mean(columns)
    is_noticed = known(amounts, 0.0).min() > _UNNOTICED * np.sum(np.ptp(nodes, axis=0) ** 2)
    has_top = is_free and (options.basis is not None or nodes.shape[1] <= MOST_DIMENSIONS)
    top = top_layer(nodes, values, basis, entries) if has_top and not is_noticed else None
    if is_exact:
        return _exact_plans(levels, top, values, entries)
    return [Plan(everything, _smoothed_levels(levels, top, entries, options))]
