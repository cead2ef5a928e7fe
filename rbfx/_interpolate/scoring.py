"""The most probable parameters, by Fisher's scoring with Marquardt's damping:

    θ ← θ − (α F + D)⁻¹ g,

with the gradient g and the information F of the negative log-posterior. The same steps run on
traced values. The result has no gradient.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._runtime.compiling import Effort
from .._runtime.tracing import namespace, repeat
from .._runtime.types import Values
from .._stencil.chunks import map_chunks
from .likelihood import Expansion, Sample, block_expansion
from .parameters import Family, Vector

# The search ends once a step promises to raise the log-likelihood by less than this.
_TOLERANCE = 0.02
_LONGEST_STEP = 3.0
_LEAST_STIFFNESS = 0.5


class Search(NamedTuple):
    """The best parameters so far with their expansion, and the next to try.

    Attributes:
        stiffness, damping: α and D.
        promise: The fall that the expansion predicts at the trial.
    """

    best: Vector
    expansion: Expansion
    trial: Vector
    stiffness: Float[Values, ""]
    damping: Float[Values, ""]
    promise: Float[Values, ""]
    steps: Int[Values, ""]


def posterior(family: Family, sample: Sample, shares: Values, parameters: Vector) -> Expansion:
    function = eqx.Partial(block_expansion, family, shares, parameters)
    by_block = map_chunks(function, sample, size=1, effort=Effort.LONG_FORMULA)
    total = jax.tree.map(lambda parts: parts.sum(axis=0), by_block)
    prior = family.prior(parameters)
    return Expansion(
        value=total.value + prior.value,
        gradient=total.gradient + prior.gradient,
        information=total.information + prior.curvatures * np.eye(len(parameters)),
        squared_error=total.squared_error,
    )


def _step(family: Family, sample: Sample, shares: Values, search: Search) -> Search:
    found = posterior(family, sample, shares, search.trial)
    xp = namespace(found)
    is_better = (found.value < search.expansion.value) & xp.isfinite(found.information).all()
    best, expansion = jax.tree.map(
        lambda new, old: xp.where(is_better, new, old),
        (search.trial, found),
        (search.best, search.expansion),
    )
    # A parabola through the last step tells how far the information missed the curvature.
    fall = xp.where(is_better, search.expansion.value - found.value, 0.0)
    ratio = xp.where(search.steps == 0, 1.0, fall / search.promise)
    stiffness = xp.clip(search.stiffness * (2 - ratio), _LEAST_STIFFNESS, None)
    damping = xp.where(is_better, search.damping / 4, 8 * search.damping + 0.1)

    gradient = expansion.gradient
    is_free = family.clipped(best - 1e-9 * xp.sign(gradient)) != best
    matrix = stiffness * expansion.information * is_free * is_free[:, None]
    # A structure that is fading has next to no information, and its own gradient bounds it.
    matrix = matrix + xp.diag(damping + abs(gradient) / 10 + 1e-9)
    change = -xp.linalg.solve(matrix, is_free * gradient)
    length = 1 / xp.maximum(abs(change).max() / _LONGEST_STEP, 1.0)
    return Search(
        best=best,
        expansion=expansion,
        trial=family.clipped(best + length * change),
        stiffness=stiffness,
        damping=damping,
        promise=-gradient @ change * length * (1 - length / 2),
        steps=search.steps + 1,
    )


def search_from(start: Vector) -> Search:
    count = len(start)
    return Search(
        best=start,
        expansion=Expansion(np.asarray(1e300), np.zeros(count), np.eye(count), np.asarray(1e300)),
        trial=start,
        stiffness=np.ones(()),
        damping=np.asarray(4.0),
        promise=np.asarray(1e300),
        steps=np.asarray(0),
    )


def continued(search: Search, family: Family, sample: Sample, shares: Values, steps: int) -> Search:
    """The search at its end, or after this many steps in all."""
    search = jax.tree.map(namespace(sample, shares).asarray, search)
    step = functools.partial(_step, family, sample, shares)
    return repeat(lambda s: (s.promise > _TOLERANCE) & (s.steps < steps), step, search)
