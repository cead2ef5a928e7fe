"""The fits of a basis that the user states. They are linear in the values.

In a partition of unity, a local fit knows nothing of the far side of a gap. So where the nodes
leave one, the fits in it and those on mere curves of nodes give way to a spline that sees across.
"""

import dataclasses

import numpy as np

from .._core.basis import Basis
from .._runtime.tracing import detached, known
from .._runtime.types import Lengths, Mask, Points, Values
from .._stencil.trees import SearchTree
from .cover import Cover
from .fits import Fits, make_fits
from .frame import sphere_centre
from .hull import places_among
from .kriging import Metric, kriging_layer, usual_sizes
from .layers import Layer
from .levels import Levels
from .methods import AbstractMethod, PartitionOfUnity, local_spacing
from .readings import Distinct
from .replicates import centroids, make_replicates
from .stability import ladder, stabilise
from .thin_plate import thin_plate

# A place is in a gap if it is this many local spacings from a node. Random nodes leave none.
_GAP = 4.0
# A stencil lies along a curve or a surface if it is this much thinner than wide.
_THIN = 0.35
# It spans a gap if it is this much wider than it would be on even nodes. In a corner it is twice.
_WIDE = 3.0
# The patches whose leave-one-out errors choose the smoothing.
_MOST_PATCHES = 1024


def _local_layer(nodes: Points, basis: Basis, method: AbstractMethod, spacing: Lengths) -> Layer:
    resolved = method.resolve(basis, nodes.shape[1], len(nodes))
    stencils, locator = method.layout(nodes, resolved, spacing)
    fits = make_fits(nodes, stencils, resolved)
    rungs = ladder(basis, resolved.degree)
    if isinstance(locator, Cover) and len(rungs) > 1:
        fits = stabilise(fits, rungs, locator, nodes, spacing)
    has_plane = isinstance(method, PartitionOfUnity) and basis.degree != 0
    return Layer(locator, fits, np.ones((len(stencils), 1)), has_plane=has_plane)


def _has_gaps(nodes: Points, spacing: Lengths) -> bool:
    distances, near = SearchTree(nodes).search(places_among(nodes), 1)
    return bool(np.any(distances > _GAP * spacing[near]))


def _is_compact(fits: Fits, nodes: Points, spacing: Lengths) -> Mask:
    """Whether each stencil is a solid lump of nodes, and no curve of them or ring round a gap."""
    dimension = nodes.shape[1] - (sphere_centre(nodes) is not None)
    spreads = np.linalg.svd(fits.nodes, compute_uv=False)
    is_thick = spreads[:, dimension - 1] > _THIN * spreads[:, 0]
    # A ball of one local spacing holds 2d + 2 nodes.
    even_radius = (fits.size / (2 * nodes.shape[1] + 2)) ** (1 / dimension)
    finest = np.quantile(spacing[fits.stencils], 0.1, axis=1)
    return is_thick & (fits.radius < _WIDE * even_radius * finest)


def _across_gaps(
    local: Layer, nodes: Points, basis: Basis, spacing: Lengths, smoothing: Values
) -> tuple[Layer, ...]:
    """The layer, over a spline if there are gaps."""
    fits = local.fits
    cover = local.locator
    # The smoothing of a kernel with an ε has no meaning for a spline.
    has_spline = (detached(smoothing) == 0).all() | (not fits.kernel.has_shape)
    if not isinstance(cover, Cover) or len(cover.leaf) == 1:
        return (local,)
    if not (known(has_spline, True) and _has_gaps(nodes, spacing)):
        return (local,)
    if fits.kernel.has_shape:
        metric = thin_plate(nodes, np.zeros(1))
    else:
        metric = Metric(fits.kernel, 1.0, np.eye(nodes.shape[1]))
    degree = max(metric.kernel.min_degree, fits.degree if (basis.degree or 0) > 1 else 0)
    sizes = usual_sizes(nodes.shape[1])
    sizes = sizes._replace(patch=max(sizes.patch, fits.size), whole=max(sizes.whole, fits.size))
    spline = kriging_layer(nodes, metric, PartitionOfUnity(), sizes, degree or None)
    blending = 1.0 * (_is_compact(fits, nodes, spacing) | ~has_spline)[:, None]
    return dataclasses.replace(local, blending=blending), spline


def stated_layers(
    nodes: Points, smoothing: Values, basis: Basis, method: AbstractMethod
) -> tuple[Layer, ...]:
    spacing = local_spacing(nodes)
    local = _local_layer(nodes, basis, method, spacing)
    return _across_gaps(local, nodes, basis, spacing, smoothing)


def _best_smoothing(layer: Layer, nodes: Points, noise: Lengths, values: np.ndarray) -> float:
    """The factor on the nodes' relative noise with the least leave-one-out error."""
    sizes = np.ptp(values, axis=0)
    if len(nodes) < 4 or not sizes.any():
        return 0.0
    values = (values - values[0])[:, sizes > 0] / sizes[sizes > 0]
    values = values / np.sqrt(values.var(axis=0) * values.shape[1])
    kernel = layer.fits.kernel
    unit = 1.0 if kernel.has_shape else np.median(layer.fits.radius) ** (kernel.smoothness + 1)
    patches = np.random.default_rng(0).permutation(np.unique(layer.owners(nodes)))[:_MOST_PATCHES]

    def error(power: float) -> float:
        errors, _ = layer.leave_one_out(nodes, noise * unit * 10.0**power, values, patches)
        total = np.sum(np.square(errors) / noise[:, None])
        return total if np.isfinite(total) else np.inf

    errors = {power: error(power) for power in (-np.inf, *np.arange(-12.0, 3, 2))}
    for step in (1, 0.5, 0.25):
        middle = min(errors, key=errors.__getitem__)
        errors |= {p: error(p) for p in (middle - step, middle + step) if p not in errors}
    best = min(errors, key=errors.__getitem__)
    is_needless = errors[-np.inf] <= 1.02 * errors[best] + 1e-12 * len(nodes)
    return 0.0 if is_needless else float(unit * 10.0**best)


def smoothed_levels(
    distinct: Distinct, basis: Basis, method: AbstractMethod
) -> tuple[Levels, float]:
    """The levels of a basis with the smoothing that cross-validation chooses, and that amount."""
    (points, columns, weights), node, original = distinct
    nodes = centroids(points, node)
    averaged = make_replicates(node, 1 / weights, columns)
    noise = np.asarray(detached(averaged.smoothing))
    spacing = local_spacing(nodes)
    local = _local_layer(nodes, basis, method, spacing)
    amount = _best_smoothing(local, nodes, noise, np.asarray(detached(averaged.mean(columns))))
    replicates = averaged.with_copies(original)
    replicates = dataclasses.replace(replicates, smoothing=amount * averaged.smoothing)
    layers = _across_gaps(local, nodes, basis, spacing, replicates.smoothing)
    return Levels(replicates, nodes, layers), amount
