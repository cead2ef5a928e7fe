"""The levels of a fit with gradients as data, or with no divergence: its functionals, its
covariance from the same likelihood as any other, and its patches.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.kernels import AbstractAnalyticKernel, AbstractKernel
from .._runtime.tracing import detached
from .._runtime.types import Points, Values
from .blocks import Blocks, make_blocks
from .covariance import Covariance
from .estimation import families_of, most_probable
from .frame import Frame
from .hermite import Functionals, HermiteFits, curl_tensor, with_derivatives
from .hermite_layer import HermiteLayer
from .kriging import Sizes, binned, kriging_layer, metric_of, usual_sizes
from .levels import Levels
from .likelihood import Sample
from .methods import AbstractMethod, Global, PartitionOfUnity
from .parameters import Family, Task
from .readings import Readings
from .replicates import centroids, coincident, make_replicates

# The most functionals in one system, and in a patch or a block, up to and above 3-D.
_WHOLE = 2048
_LARGEST = 6144
_BLOCK = 128
_WIDE_BLOCK = 256
_MOST_BLOCKS = 6
# In spacings: the distance within which the variogram is rounded.
_TIP = 0.5


class Observed(NamedTuple):
    """Functionals in the frame's coordinates, and their readings. Missing ones are zero."""

    functionals: Functionals
    data: Float[np.ndarray, "_ rows"]
    entries: int


def values_and_slopes(frame: Frame, points: Points, values: Values, gradients: Values) -> Observed:
    gradients = np.asarray(detached(gradients))
    directions = frame.jacobians(points) * ~np.isnan(gradients)[..., None]
    functionals = np.pad(directions, ((0, 0), (1, 0), (1, 0)))
    functionals[:, 0, 0] = 1.0
    data = np.column_stack([detached(values), np.nan_to_num(gradients)])
    return Observed(functionals[:, :, None], data, entries=1)


def components_of_curl(frame: Frame, points: Points, vectors: Values) -> Observed:
    dimension = points.shape[1]
    directions = np.einsum("rpa,naj->nrpj", curl_tensor(dimension), frame.jacobians(points))
    functionals = np.pad(directions, ((0, 0), (0, 0), (0, 0), (1, 0)))
    return Observed(functionals, np.asarray(detached(vectors)), entries=dimension)


def _in_spacings(functionals: Functionals, matrix: Values) -> Functionals:
    return np.concatenate([functionals[..., :1], functionals[..., 1:] @ matrix], axis=-1)


def _units(observed: Observed, matrix: Values) -> Float[np.ndarray, " rows"]:
    """The functionals' sizes in the coordinates x @ matrix."""
    sizes = np.linalg.norm(_in_spacings(observed.functionals, matrix), axis=(2, 3)).max(axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def _by_row(blocks: Blocks, is_read: np.ndarray) -> Blocks:
    """The blocks with each node's functionals in place of the node."""
    rows = is_read.shape[1]
    is_real = (blocks.is_real[..., None] & is_read[blocks.nodes]).reshape(len(blocks.nodes), -1)
    neighbours = np.kron(blocks.neighbours, np.ones((rows, rows))) * is_real[:, None]
    is_term = is_real & blocks.is_term.repeat(rows, axis=1)
    return Blocks(np.repeat(blocks.nodes, rows, axis=1), is_real, is_term, neighbours)


def _for_slopes(family: Family, task: Task, observed: Observed) -> Family:
    """The slopes of a sharp tip or of the short structure would pass for noise, which a fit met."""
    family = dataclasses.replace(family, tip=np.asarray(_TIP))
    return family if task.is_exact or observed.entries == 1 else family.without_short()


def _estimated(readings: Readings, observed: Observed, task: Task) -> Covariance:
    points = readings.points
    count, rows = observed.data.shape
    families = families_of(centroids(points, coincident(points)), task)
    families = [_for_slopes(family, task, observed) for family in families]
    units = _units(observed, families[-1].base * families[-1].epsilon)
    functionals = observed.functionals / units[:, None, None]
    is_read = np.any(functionals != 0, axis=(2, 3))
    is_value = functionals[:, :, 0, 0]
    data = (observed.data - observed.data[0, 0] * is_value) / units
    is_slope = is_read & (is_value == 0)
    deviation = np.sqrt(np.mean(data[is_slope] ** 2)) or abs(data).max() or 1.0
    size = max((_BLOCK if points.shape[1] <= 3 else _WIDE_BLOCK) // rows, 12)
    usual_weight = np.median(readings.weights)

    def sample_in(anisotropy: Values) -> Sample:
        blocks = make_blocks(np.asarray(points @ anisotropy), size, _MOST_BLOCKS)
        return Sample(
            blocks=_by_row(blocks, is_read),
            points=points[blocks.nodes],
            values=data[blocks.nodes].reshape(len(blocks.nodes), -1, 1) / deviation,
            noise=np.repeat(usual_weight / readings.weights[blocks.nodes], rows, axis=1),
            functionals=functionals[blocks.nodes],
        )

    found = most_probable(families, sample_in, np.ones(1), task.stretch and count > size)
    covariance = found.family.covariance(found.search.best)
    covariance = dataclasses.replace(
        covariance, nugget=usual_weight * covariance.nugget, variance=(deviation * units[0]) ** 2
    )
    return jax.tree.map(np.asarray, covariance)


class _OfCurl(AbstractAnalyticKernel):
    """The mean covariance of the curl's components, which is −Δφ / d."""

    potential: AbstractKernel
    dimension: int = eqx.field(static=True)

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        s = jnp.asarray(s)
        _, slope, curvature = with_derivatives(self.potential, s)
        return -2 * slope - 4 * s * curvature / self.dimension


def _sizes(observed: Observed, nodes: Points, method: AbstractMethod) -> Sizes:
    count, dimension = nodes.shape
    rows = observed.data.shape[1]
    if isinstance(method, Global) or observed.entries == 3:
        if count * rows > _LARGEST:
            raise ValueError(
                f"This fit is one system, which takes up to {_LARGEST // rows:,} points, and there "
                f"are {count:,}. Thin the points, or fit each part of the region on its own."
            )
        return Sizes(whole=count, patch=count, per_wide_scale=0)
    if dimension > 3:
        return Sizes(whole=2 * _WHOLE // rows, patch=2 * _WHOLE // rows, per_wide_scale=0)
    if observed.entries == 2:  # The curl of a blend magnifies what its patches differ by.
        return Sizes(whole=_WHOLE, patch=_BLOCK, per_wide_scale=0)
    patch = 32 if dimension == 1 else _BLOCK // rows
    return Sizes(whole=_WHOLE // 2 // rows, patch=patch, per_wide_scale=patch // 10)


def hermite_levels(
    readings: Readings,
    observed: Observed,
    task: Task,
    method: AbstractMethod,
    given: Covariance | None,
) -> Levels:
    """Yet to be solved."""
    readings = jax.tree.map(np.asarray, detached(readings))
    node = coincident(readings.points)
    nodes = centroids(readings.points, node)
    if len(nodes) < 2:
        raise ValueError("A fit to derivatives needs two points or more. Give another.")
    covariance = given or _estimated(readings, observed, task)
    if task.is_exact and covariance.nugget:
        covariance = covariance.without_nugget()
    replicates = make_replicates(node, 1 / readings.weights, observed.data)
    replicates = dataclasses.replace(replicates, smoothing=covariance.nugget * replicates.smoothing)

    if observed.entries > 1 and not isinstance(method, Global):
        metric = metric_of(covariance)._replace(
            kernel=_OfCurl(covariance.variogram, observed.entries)
        )
        levels = binned(Levels(replicates, nodes, ()), metric, usual_sizes(2))
        replicates = levels.replicates
        nodes = np.asarray(levels.nodes)

    sizes = _sizes(observed, nodes, method)
    layer = kriging_layer(nodes, metric_of(covariance), PartitionOfUnity(), sizes, degree=0)
    assert layer.anisotropy is not None
    matrix = layer.anisotropy * covariance.epsilon
    shape = observed.functionals.shape
    at_nodes = replicates.mean(observed.functionals.reshape(len(node), -1)).reshape(-1, *shape[1:])
    units = _units(observed, matrix)
    fits = HermiteFits(
        **{field.name: getattr(layer.fits, field.name) for field in dataclasses.fields(layer.fits)},
        functionals=(_in_spacings(at_nodes, matrix) / units[:, None, None])[layer.fits.stencils],
        units=np.tile(units, (len(layer.blending), 1)),
        entries=observed.entries,
    )
    layer = HermiteLayer(layer.locator, fits, layer.blending, layer.anisotropy, layer.box, False)
    return Levels(replicates, nodes, (layer,), covariance)
