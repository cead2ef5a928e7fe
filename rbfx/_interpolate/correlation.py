"""How the errors at different points go together.

Under the model's global variogram, the error of kriging a field z with the weights λᵢ(x) is

    e(x) = z(x) − Σᵢ λᵢ(x) (z(xᵢ) + noiseᵢ) + g(x)ᵀξ,

where the last term is the error of the drift's coefficients. Everything here is of e(x) over its
standard deviation. `std` gives that its size, which follows the data from place to place.

Source: Journel and Huijbregts, Mining Geostatistics (1978), on conditioning by kriging.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32
from scipy.sparse import csc_array

from .._runtime.compiling import Effort, padded_size
from .._runtime.tracing import is_traced, namespace, scatter_add, take
from .._runtime.types import Points, Values
from .._stencil.chunks import map_chunks, padded
from .._stencil.system import square_norm
from .covariance import ROUNDING, Covariance, Variogram
from .fits import kernel_rises
from .kriging import kriging_layer, metric_of, usual_sizes
from .layers import Layer
from .levels import Levels
from .methods import PartitionOfUnity
from .variances import cardinals, in_blocks, kriged
from .waves import Spectrum, make_spectrum, random_fields, variance_of_sum

_NODES_AT_ONCE = 512
_FIELDS_AT_ONCE = 256


class Places(NamedTuple):
    """Queries in the frame; the points whose patches serve them; and g."""

    x: Float[Values, "queries dimension"]
    placed: Float[Values, "queries dimension"]
    of_drift: Float[Values, "queries covariates"]


class Stationary(NamedTuple):
    """The kriging of the global variogram.

    Attributes:
        layer: Solved for zeros.
        smoothing: That of the nodes.
        rounding: The noise that stands for rounding.
    """

    covariance: Covariance
    spectrum: Spectrum
    nodes: Points
    layer: Layer
    smoothing: Float[np.ndarray, " nodes"]
    rounding: float

    @property
    def noise(self) -> Float[np.ndarray, " nodes"]:
        return self.smoothing + self.rounding

    def in_spacings(self, x: Values) -> Values:
        return (x - self.nodes[0]) @ (self.covariance.anisotropy * self.covariance.epsilon)


def make_stationary(levels: Levels) -> Stationary:
    covariance = levels.covariance
    assert covariance is not None
    nodes = np.asarray(levels.nodes)
    smoothing = np.asarray(levels.replicates.smoothing)
    sizes = usual_sizes(nodes.shape[1])
    layer = kriging_layer(nodes, metric_of(covariance), PartitionOfUnity(), sizes)
    layer = dataclasses.replace(layer, has_plane=False)
    layer = layer.solved(nodes, smoothing, np.zeros((len(nodes), 1)))
    variogram = take(layer.fits.own_kernels, 0)
    assert isinstance(variogram, Variogram)
    covariance = dataclasses.replace(covariance, variogram=jax.tree.map(np.asarray, variogram))

    radii = np.asarray(layer.fits.radius * layer.fits.epsilon)
    rounding = ROUNDING * kernel_rises(covariance.variogram, np.median(radii)[None] ** 2)
    extent = np.linalg.norm(np.ptp(nodes @ covariance.anisotropy, axis=0)) * covariance.epsilon
    spectrum = make_spectrum(covariance.variogram, nodes.shape[1], float(extent))
    return Stationary(covariance, spectrum, nodes, layer, smoothing, float(rounding[0]))


def _deviations(variances: Values, places: Places) -> Float[Values, "queries 1"]:
    return (variances + (places.of_drift**2).sum(axis=1, keepdims=True)) ** 0.5


def _normals(count: int, keys: Array) -> Float[Array, "fields count"]:
    return jax.vmap(lambda key: jax.random.normal(jax.random.fold_in(key, 4), (count,)))(keys)


def _simulated(model: Stationary, places: Places, keys: Values) -> Values:
    count = len(model.nodes)
    draw = eqx.Partial(_normals, padded_size(count + places.of_drift.shape[1]))
    normals = map_chunks(draw, keys, size=16, effort=Effort.LARGE_CHUNK).T
    readings = random_fields(model.spectrum, keys, model.in_spacings(model.nodes))
    readings = readings + np.sqrt(model.noise)[:, None] * normals[:count]
    layer = model.layer.solved(model.nodes, model.smoothing, readings)

    def at(own: Places) -> Values:
        variances, predicted, _ = kriged(layer, model.smoothing, own.x, own.placed)
        errors = random_fields(model.spectrum, keys, model.in_spacings(own.x)) - predicted
        errors = errors + own.of_drift @ normals[count : count + own.of_drift.shape[1]]
        return errors / _deviations(variances, own)

    return in_blocks(at, 4 * len(keys), places)


def simulated_errors(
    model: Stationary, places: Places, keys: UInt32[Values, "fields 2"]
) -> Float[Values, "queries fields"]:
    """Each has the variance 1. Time and memory are linear in the queries and in the nodes."""
    size = min(len(keys), max(1, min(_FIELDS_AT_ONCE, 2**24 // len(model.nodes))))
    groups = [keys[start : start + size] for start in range(0, len(keys), size)]
    found = [_simulated(model, places, padded(group, size))[:, : len(group)] for group in groups]
    return namespace(found).hstack(found)


def _kernels(variogram: Variogram, others: Array, x: Array) -> Array:
    return variogram.of_square(square_norm(x[:, None] - others))


def _kernel_matrix(model: Stationary, x: Values, others: Values) -> Values:
    """−γ between each x and each of the others."""
    columns = padded(model.in_spacings(others), padded_size(len(others)))
    function = eqx.Partial(_kernels, model.covariance.variogram, columns)
    found = map_chunks(function, model.in_spacings(x), size=64, effort=Effort.LONG_FORMULA)
    return found[:, : len(others)]


def correlations(model: Stationary, places: Places) -> Float[Values, "queries queries"]:
    """From cov e = K − Λ Kₙ − (Λ Kₙ)ᵀ + Λ (Kₙₙ + noise) Λᵀ, with the matrix Λ of the weights."""
    xp = namespace(places)
    x = places.x
    queries, nodes, entries = cardinals(model.layer, model.smoothing, x, places.placed)
    if is_traced(entries):
        used = np.arange(len(model.nodes))
        weights = jnp.zeros((len(x), len(used))).at[queries, nodes].add(entries)
    else:
        used, nodes = np.unique(nodes, return_inverse=True)
        weights = csc_array((entries, (queries, nodes)), (len(x), len(used)))
        weights = weights.toarray() if len(model.layer.blending) == 1 else weights

    points = model.nodes[used]
    half = (_kernel_matrix(model, x, x) + places.of_drift @ places.of_drift.T) / 2
    for start in range(0, len(used), _NODES_AT_ONCE):
        block = slice(start, start + _NODES_AT_ONCE)
        among = _kernel_matrix(model, points, points[block])
        among[block] += np.diag(model.noise[used[block]])
        crossed = weights @ among / 2 - _kernel_matrix(model, x, points[block])
        half = half + weights[:, block] @ crossed.T
    matrix = half + half.T
    deviations = xp.sqrt(xp.maximum(xp.diag(matrix), model.rounding))
    found = xp.clip(matrix / deviations / deviations[:, None], -1.0, 1.0)
    return xp.where(np.eye(len(x), dtype=bool), 1.0, found)


def variance_of_weighted_sum(model: Stationary, places: Places, weights: Values) -> Values:
    """wᵀ `correlations` w, to a few per cent, in linear time."""
    xp = namespace(places, weights)

    def of_block(own: Places, weights: Values) -> tuple[Values, Values]:
        variances = kriged(model.layer, model.smoothing, own.x, own.placed).variance
        weights = weights / _deviations(variances, own)[:, 0]
        queries, nodes, entries = cardinals(model.layer, model.smoothing, own.x, own.placed)
        return weights, scatter_add(nodes, entries * take(weights, queries), len(model.nodes))[None]

    weights, of_nodes = in_blocks(of_block, 2 * model.layer.fits.size, places, weights)
    of_nodes = of_nodes.sum(axis=0)
    points = model.in_spacings(xp.vstack([places.x, model.nodes]))
    of_field = variance_of_sum(model.spectrum, points, xp.concatenate([weights, -of_nodes]))
    return of_field + of_nodes**2 @ model.noise + ((weights @ places.of_drift) ** 2).sum()
