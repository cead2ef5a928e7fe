"""Conditioning a `Covariance` on data, in time and memory that are linear in the nodes.

Few nodes make one system, with a plane. More make a partition of unity, whose patches have nodes at
wide scales beside those nearby, and so see across gaps. A patch has no plane of its own, which a
single track could not determine: the variogram's random plane stands in for it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.basis import Basis
from .._core.kernels import AbstractKernel
from .._runtime.compiling import padded_size
from .._runtime.tracing import detached, is_traced, known
from .._runtime.types import Number, Points, Values
from .bins import make_bins
from .covariance import Covariance, Variogram
from .fits import place_fits
from .frame import make_bounds, principal_axes
from .layers import Layer
from .levels import Levels
from .local_shape import with_local_shapes
from .methods import (
    AbstractMethod,
    PartitionOfUnity,
    Patchwork,
    local_spacing,
    one_patch,
    overlapping_patches,
)
from .readings import Distinct
from .replicates import centroids, make_replicates


class Sizes(NamedTuple):
    """The most nodes for one system; beyond that, those of a patch, and of each wide scale."""

    whole: int
    patch: int
    per_wide_scale: int


def usual_sizes(dimension: int) -> Sizes:
    if dimension > 3:  # No few neighbours screen the others there.
        return Sizes(whole=2048, patch=2048, per_wide_scale=0)
    return {
        1: Sizes(whole=512, patch=64, per_wide_scale=6),
        2: Sizes(whole=512, patch=96, per_wide_scale=12),
        3: Sizes(whole=2048, patch=128, per_wide_scale=12),
    }[dimension]


class Metric(NamedTuple):
    """A kernel φ(ε ‖(x − x′) A‖), with the anisotropy A."""

    kernel: AbstractKernel
    epsilon: Number
    anisotropy: Float[Values, "dimension dimension"]


def metric_of(covariance: Covariance) -> Metric:
    return Metric(covariance.variogram, covariance.epsilon, covariance.anisotropy)


def _turned(nodes: Points, metric: Metric) -> Float[np.ndarray, "dimension dimension"]:
    """The anisotropy, and then a rotation that makes the patches turn with the nodes."""
    anisotropy = np.asarray(metric.anisotropy)
    return anisotropy @ principal_axes(nodes @ anisotropy) if len(anisotropy) <= 3 else anisotropy


def _patches(nodes: Points, method: AbstractMethod, sizes: Sizes) -> Patchwork:
    count, dimension = nodes.shape
    if not isinstance(method, PartitionOfUnity):
        basis = method.resolve(Basis(degree=0), dimension, count)
        return method.layout(nodes, basis, local_spacing(nodes))
    if count <= sizes.whole:
        return one_patch(count)
    return overlapping_patches(nodes, sizes.patch, local_spacing(nodes), sizes.per_wide_scale)


def kriging_layer(
    nodes: Points, metric: Metric, method: AbstractMethod, sizes: Sizes, degree: int | None = None
) -> Layer:
    """The layer of this kernel. By default one system has a plane, and a patch a constant."""
    anisotropy = _turned(nodes, metric)
    stretched = nodes @ anisotropy
    stencils, locator = _patches(stretched, method, sizes)
    kernel = metric.kernel
    if len(stencils) == 1:
        size = stencils.shape[1]
        places = np.arange(padded_size(size)).clip(max=size - 1)
        fits = place_fits(stretched, stencils, 1 if degree is None else degree, places)
        if isinstance(kernel, Variogram) and fits.degree:  # The plane makes it needless.
            kernel = dataclasses.replace(kernel, slope=0.0)
    else:
        fits = place_fits(stretched, stencils, degree or 0)
    if kernel.has_shape:
        fits = dataclasses.replace(fits, epsilon=metric.epsilon * np.ones(len(stencils)))
        fits = fits.with_kernel(kernel)
    else:
        fits = dataclasses.replace(fits, shared_kernel=kernel)
    box = make_bounds(stretched) if len(stencils) > 1 else None
    return Layer(locator, fits, np.ones((len(stencils), 1)), anisotropy, box)


def binned(levels: Levels, metric: Metric, sizes: Sizes) -> Levels:
    """The levels, which have no layers yet, with their nodes in bins where that loses nothing."""
    nodes = np.asarray(levels.nodes)
    smoothing = known(levels.replicates.smoothing, 0.0)
    metric = detached(metric)
    if len(nodes) <= sizes.whole or not smoothing.any() or is_traced(metric):
        return levels
    points = np.asarray(nodes @ _turned(nodes, metric) * metric.epsilon)
    group = make_bins(points, smoothing, metric.kernel, sizes.whole // 2)
    weights = 1 / np.where(smoothing > 0, smoothing, 1.0)
    return Levels(levels.replicates.merged(group), centroids(nodes, group, weights), ())


def averaged(distinct: Distinct, covariance: Covariance, in_bins: bool = True) -> Levels:
    """The nodes of these readings, with their noise and with no layers yet."""
    (points, columns, weights), node, original = distinct
    replicates = make_replicates(node, 1 / weights, columns).with_copies(original)
    is_exact = not known(covariance.nugget, 1.0)
    smoothing = np.zeros(node.max() + 1) if is_exact else covariance.nugget * replicates.smoothing
    replicates = dataclasses.replace(replicates, smoothing=smoothing)
    levels = Levels(replicates, centroids(points, node), ())
    sizes = usual_sizes(points.shape[1])
    return binned(levels, metric_of(covariance), sizes) if in_bins else levels


def conditioned(distinct: Distinct, covariance: Covariance, method: AbstractMethod) -> Levels:
    """The levels, yet to be solved, of this model for these readings."""
    levels = averaged(distinct, covariance, in_bins=isinstance(method, PartitionOfUnity))
    nodes = np.asarray(levels.nodes)
    layer = kriging_layer(nodes, metric_of(covariance), method, usual_sizes(nodes.shape[1]))
    values = levels.replicates.mean(distinct.readings.columns[distinct.original])
    layer = with_local_shapes(layer, covariance, nodes, levels.replicates.smoothing, values)
    return Levels(levels.replicates, nodes, (layer,), covariance)
