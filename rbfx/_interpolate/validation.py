"""Leave-one-out errors of local fits, without refitting."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from .._stencil.chunks import map_stencils
from .._tracing import take
from .._types import Values
from .fits import Fits
from .locators import AbstractLocator

_SAMPLE = 1024


def _errors(fit: Fits, smoothing: Array, values: Array) -> Array:
    return fit.system(smoothing).leave_one_out(values)


def leave_one_out_at(
    fits: Fits, locator: AbstractLocator, nodes: np.ndarray, wanted: np.ndarray | None = None
) -> Callable[[Values, Values], tuple[np.ndarray, np.ndarray]]:
    """A function from the nodes' smoothing and values to some nodes and their errors.

    These include the nodes marked in `wanted`, or else are a sample. Each is predicted from the
    rest of the patch that suits it best.
    """
    owners = locator.owners(nodes)
    patches = np.unique(owners if wanted is None else owners[wanted])
    if wanted is None:
        patches = np.random.default_rng(0).permutation(patches)[:_SAMPLE]
    sample = take(fits, patches)
    stencils, dropped = np.asarray(sample.stencils), np.asarray(sample.dropped)
    owned = owners[stencils] == patches[:, None]
    # Polynomials that need every node leave none to spare, and then the constant predicts alone.
    needed = np.sum(~dropped, axis=1, keepdims=True) >= stencils.shape[1]
    dropped = dropped | needed & (np.arange(dropped.shape[1]) > 0)
    sample = dataclasses.replace(sample, dropped=dropped)

    def errors(smoothing: Values, values: Values) -> tuple[np.ndarray, np.ndarray]:
        rows = sample, smoothing[stencils], values[stencils]
        return stencils[owned], map_stencils(_errors, *rows, size=stencils.shape[1])[owned]

    return errors
