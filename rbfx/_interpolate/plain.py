"""The fit with a smoothing that was given. With no basis, it is tame wherever it has to be."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._core.basis import Basis, kernel_of
from .._runtime.tracing import detached, known, namespace
from .._runtime.types import Points, Values
from .frame import smooth_step
from .levels import Layer, Levels, stated_layer, tame_levels
from .methods import AbstractMethod, Global, PartitionOfUnity
from .pooling import Pool, centroids, coincident, make_pool
from .stability import is_guarded
from .tame import steadied, tame_variogram, unit_epsilon
from .trust import smooth_layer


def _relative(layer: Layer, amounts: Values, lengths: Values) -> Float[Values, "patches 1"]:
    """Each fit's smoothing beside a thin plate's rise over its length."""
    return (amounts[layer.fits.stencils].mean(axis=1) / lengths**2)[:, None]


def _handed_over(layer: Layer, amounts: Values) -> Layer:
    """The layer, giving way to the backdrop where the smoothing reaches beyond a local fit."""
    assert layer.fade is not None
    lengths, size = np.maximum(layer.fits.radius, layer.fade), layer.fits.stencils.shape[1]
    trust = 1 - smooth_step(8 * _relative(layer, amounts, lengths) / size)
    return dataclasses.replace(layer, trust=trust)


def _over_tame(
    top: Layer, pool: Pool, nodes: Points, values: Values, whole: bool
) -> tuple[Levels, bool]:
    """The layer over as much as it needs of a tame fit. The pool's smoothing is a thin plate's."""
    amounts = pool.smoothing
    # ConePlate's q ln q is 2ε² times the thin plate's r² ln r.
    pool = dataclasses.replace(pool, smoothing=2 * unit_epsilon(nodes) ** 2 * amounts)
    # Smoothing that a thin plate would not notice leaves the layer in place.
    trust = detached(top.trust * (_relative(top, amounts, top.fits.radius) < 1e-6))
    top = dataclasses.replace(top, trust=trust)
    if known(trust, 0.0).all():
        return Levels(pool, nodes, (top,)), False
    counted = namespace(trust).tile((trust == 0).any(axis=0), values.shape[1] // trust.shape[1])
    variogram, sharp, noisy = tame_variogram(nodes, values, counted, pool.smoothing)
    levels = steadied(tame_levels(pool, nodes, variogram, whole), sharp, values, counted)
    layers = [top] * bool(known(trust, 1.0).any())
    layers += [_handed_over(layer, amounts) for layer in levels.layers]
    return dataclasses.replace(levels, layers=tuple(layers)), noisy


def stated_levels(
    points: Points,
    columns: Values,
    amounts: Values,
    basis: Basis | None,
    method: AbstractMethod,
    entries: int,
) -> tuple[Levels, bool]:
    """The levels for rows with this smoothing, and whether their values look noisy.

    Columns that are a multiple of `entries` apart, as the parts of a complex entry are, share
    their choices.
    """
    node = coincident(points)
    pool, nodes = make_pool(node, amounts, columns), centroids(points, node)
    own, blended = basis or Basis(), isinstance(method, PartitionOfUnity)
    values = detached(pool.mean(columns))
    sizes = abs(values).max(axis=0)
    values = values / (sizes + (sizes == 0))  # Their squares must neither overflow nor vanish.
    free = own.degree is None and kernel_of(own) == kernel_of(Basis()) and is_guarded(own)
    if blended and free and len(nodes) > 1:
        top = smooth_layer(nodes, values, own, method)
        trust = top.trust.reshape(len(top.trust), -1, entries).min(axis=1)
        return _over_tame(dataclasses.replace(top, trust=trust), pool, nodes, values, False)
    top = stated_layer(nodes, own, method)
    if isinstance(method, Global) and basis is None and len(nodes) > 1:
        return _over_tame(top, pool, nodes, values, True)
    return Levels(pool, nodes, (top,), detrended=blended and own.degree != 0), False
