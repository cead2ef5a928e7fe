"""Leave-one-out errors of local fits, without refitting.

If B·c = y, leaving node i out gives the error c_i / (B⁻¹)_ii there (Rippa, 1999).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._stencil.chunks import map_stencils
from .._stencil.system import solve_system
from .fits import Fits, system_of
from .locators import AbstractLocator
from .pooling import Pool

_SAMPLE = 2048


def sample_patches(
    stencils: Any, locator: AbstractLocator, nodes: np.ndarray, most: int
) -> tuple[Int[np.ndarray, " sample"], Bool[np.ndarray, "sample size"]]:
    """Up to `most` patches spread over the data, and the nodes that each is the best patch for."""
    owners = locator.owners(nodes)
    patches = np.unique(owners)
    patches = np.sort(np.random.default_rng(0).permutation(patches)[:most])
    return patches, owners[np.asarray(stencils)[patches]] == patches[:, None]


def _errors(_: None, row: Any) -> Array:
    fit, smoothing, values = row
    size = len(values)
    inverse, _ = solve_system(system_of(fit, smoothing), jnp.eye(size + len(fit.dropped), size))
    return inverse[:size] @ (values - values[0]) / jnp.diag(inverse)[:, None]


def leave_one_out(fits: Fits, smoothing: Any, values: Any) -> np.ndarray:
    """Each node's value less its prediction from the rest of its patch: (patches, size, columns)."""
    rows = fits, smoothing[fits.stencils], values[fits.stencils]
    return map_stencils(_errors, None, rows, fits.stencils.shape[1])


def leave_one_out_error(
    fits: Fits, locator: AbstractLocator, nodes: np.ndarray, pool: Pool, columns: np.ndarray
) -> float:
    """The RMS error over the rows of data, each predicted without its own node."""
    if len(nodes) == 1:
        return np.nan
    patches, owned = sample_patches(fits.stencils, locator, nodes, _SAMPLE)
    sample, means = fits.take(patches), np.asarray(pool.mean(columns))
    # Polynomials that need every node leave none to spare, and the constant is then left to predict.
    needed = np.sum(~np.asarray(sample.dropped), axis=1, keepdims=True) >= owned.shape[1]
    sample = sample.changed(
        dropped=sample.dropped | needed & (np.arange(fits.dropped.shape[1]) > 0)
    )
    predicted, tested = means.copy(), np.zeros(len(nodes), bool)
    targets = np.asarray(sample.stencils)[owned]
    predicted[targets] -= leave_one_out(sample, pool.smoothing, means)[owned]
    tested[targets] = True
    return float(np.sqrt(np.mean(np.square(columns - predicted[pool.node])[tested[pool.node]])))
