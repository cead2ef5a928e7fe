"""The most probable `Covariance`, by Fisher's scoring with Marquardt's damping.

    θ ← θ − (F + D)⁻¹ g,        with the gradient g and the information F of `likelihood`.

The same steps run on traced values. The result has no gradient.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._runtime.compiling import small_input
from .._runtime.tracing import detached, namespace, repeat
from .._runtime.types import Points, Values
from .._stencil.chunks import map_chunks
from .._stencil.neighbours import nearest
from .._stencil.trees import SearchTree
from .blocks import BLOCK_SIZE, make_blocks
from .covariance import Covariance
from .frame import sphere_centre
from .likelihood import Expansion, Sample, block_expansion
from .parameters import Family, Vector, make_family

_MOST_STEPS = 60
# The search ends once a step promises to raise the log-likelihood by less than this.
_TOLERANCE = 0.01
_LONGEST_STEP = 3.0
# More columns than this are mixed into this many.
_MOST_COLUMNS = 4
LOG=[]

class _Search(NamedTuple):
    """The best parameters so far with their expansion, and the next to try."""

    best: Vector
    expansion: Expansion
    trial: Vector
    damping: Float[Values, ""]
    promise: Float[Values, ""]
    steps: Int[Values, ""]


def _posterior(family: Family, sample: Sample, shares: Values, parameters: Vector) -> Expansion:
    function = eqx.Partial(block_expansion, family, shares, parameters)
    with small_input(False):
        by_block = map_chunks(function, sample, size=1)
    total = jax.tree.map(lambda parts: parts.sum(axis=0), by_block)
    value, curvatures = family.prior(parameters)
    return Expansion(
        value=total.value + value,
        gradient=total.gradient + curvatures * (parameters - family.start()),
        information=total.information + curvatures * np.eye(len(parameters)),
    )


def _maximise(family: Family, sample: Sample, shares: Values, start: Vector) -> _Search:
    xp = namespace(sample, shares, start)

    def step(search: _Search) -> _Search:
        found = _posterior(family, sample, shares, search.trial)
        is_better = (found.value < search.expansion.value) & xp.isfinite(found.information).all()
        best, expansion = jax.tree.map(
            lambda new, old: xp.where(is_better, new, old),
            (search.trial, found),
            (search.best, search.expansion),
        )
        damping = xp.where(is_better, search.damping / 4, 8 * search.damping + 0.1)
        # A structure that is fading has next to no information, and its own gradient bounds it.
        diagonal = damping + abs(expansion.gradient) / _LONGEST_STEP * 0.3
        is_free = family.clipped(best - 1e-9 * xp.sign(expansion.gradient)) != best
        matrix = expansion.information * is_free * is_free[:, None] + xp.diag(diagonal + 1e-9)
        change = -xp.linalg.solve(matrix, is_free * expansion.gradient)
        promise = -expansion.gradient @ change / 2
        change = change / xp.maximum(abs(change).max() / _LONGEST_STEP, 1.0)
        trial = family.clipped(best + change)
        return _Search(best, expansion, trial, damping, promise, search.steps + 1)

    count = len(start)
    nothing = Expansion(np.asarray(np.inf), np.zeros(count), np.eye(count))
    numbers = np.asarray(4.0), np.asarray(np.inf), np.asarray(0)
    first = jax.tree.map(xp.asarray, _Search(start, nothing, start, *numbers))
    return repeat(lambda s: (s.promise > _TOLERANCE) & (s.steps < _MOST_STEPS), step, first)


class _Spacing(NamedTuple):
    """Some nodes with a neighbour of each; the usual distance between those; the least of all."""

    pairs: Int[np.ndarray, "pairs 2"]
    usual: float
    least: float


def _spacing(nodes: Points) -> _Spacing:
    # In many dimensions an exact search takes quadratic time, and a rough answer will do.
    tree = SearchTree(nodes, slack=0.0 if nodes.shape[1] <= 3 else 2.0)
    distances, indices = tree.search(nodes, 5)
    return _Spacing(indices[:, [0, -1]], float(np.median(distances[:, -1])), distances[:, 1].min())


def _family(nodes: Points, scales: Float[np.ndarray, " dimension"], stretch: bool) -> Family:
    spacing = _spacing(nodes / scales)
    tip = min(spacing.least / spacing.usual / 3, 1 / 64)
    return make_family(np.diag(1 / scales / spacing.usual), tip, stretch)


def estimate(
    nodes: Points, values: Float[Values, "nodes columns"], noise: Values, stretch: bool, again: bool=True
) -> Covariance:
    """For values less their plane at distinct nodes. Columns of zeros do not count.

    Args:
        noise: Each node's variance, up to a factor.
        stretch: Whether to estimate an anisotropy.
    """
    values = detached(values)
    xp = namespace(values)
    dimension = nodes.shape[1]
    stretch = stretch and sphere_centre(nodes) is None
    spreads = nodes.std(axis=0)
    choices = [np.ones(dimension)]
    if stretch and spreads.max() > 3 * spreads.min():
        choices.append(spreads)
    families = [_family(nodes, scales, stretch) for scales in choices]

    pairs = _spacing(nodes / choices[-1]).pairs
    variances = xp.square(values[pairs[:, 0]] - values[pairs[:, 1]]).mean(axis=0) / 2
    values = values / xp.sqrt(xp.where(variances > 0, variances, 1.0))
    if values.shape[1] > _MOST_COLUMNS:
        mixing = np.random.default_rng(0).normal(size=(values.shape[1], _MOST_COLUMNS))
        values = values @ mixing / xp.sqrt(xp.maximum((variances > 0).sum(), 1))
    varies = (values != 0).any(axis=0)
    shares = varies / xp.maximum(varies.sum(), 1)

    def sample_in(anisotropy: Values) -> Sample:
        blocks = make_blocks(nodes @ anisotropy)
        return Sample(blocks, nodes[blocks.nodes], values[blocks.nodes], noise[blocks.nodes])

    sample = sample_in(families[-1].base)
    searches = [_maximise(family, sample, shares, family.start()) for family in families]
    is_last = searches[-1].expansion.value < searches[0].expansion.value
    family, parameters = jax.tree.map(
        lambda last, first: xp.where(is_last, last, first),
        (families[-1], searches[-1].best),
        (families[0], searches[0].best),
    )
    steps=[int(s.steps) for s in searches]
    covariance = family.covariance(parameters)
    if again and len(nodes) > BLOCK_SIZE:
        if np.linalg.cond(np.linalg.solve(families[-1].base, covariance.anisotropy)) > 3:
            s = _maximise(family, sample_in(covariance.anisotropy), shares, parameters)
            parameters=s.best; steps.append(int(s.steps))
            covariance = family.covariance(parameters)
    LOG.append((steps,parameters))
    return dataclasses.replace(covariance, variance=variances.mean())
