"""`std`: the variance of a guess from the nearest sites, scaled to match the errors around it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.tracing import namespace, take
from .._runtime.types import Values
from .._stencil.chunks import map_stencils
from .._stencil.neighbours import nearest
from .._stencil.system import square_norm
from .backdrop import Variogram
from .frame import smooth_step
from .levels import Levels, trend
from .locators import nearest_nodes
from .pooling import TIGHT, centroids, leaders, sites, totals_by
from .readings import covering
from .validation import gap_errors, kriged, variogram_of

_BLOCK = 2**16


class Witnesses(NamedTuple):
    """For each site: where it is, its noise, and what happens when it is left out.

    Attributes:
        rest: Its values less their plane.
        variance: That of the guess from the other sites, plus the noise of a reading.
        scales: The squared error over its variance: of the fit, and of a guess across a gap.
    """

    points: Float[Values, "*sites dimension"]
    noise: Float[Values, "*sites"]
    rest: Float[Values, "*sites columns"]
    variance: Float[Values, "*sites"]
    scales: Float[Values, "*sites 2 columns"]


class Calibration(eqx.Module):
    """What `std` needs to know of a fit: `slope` is its plane's, and it may be `exact` at nodes."""

    variogram: Variogram
    sites: Witnesses
    slope: Float[Values, "dimension columns"]
    exact: bool = eqx.field(static=True)

    @property
    def nbytes(self) -> int:
        return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(self))

    def variances(self, x: Values, fitted: Values) -> tuple[Values, Values]:
        """At each x, the variance of the error of the `fitted` values, and of a new reading's."""
        points, turn, parts = self.sites.points, self.variogram.turn, []
        width, count = np.ptp(points, axis=0), _neighbours(len(points))
        x = namespace(x).clip(x, points.min(axis=0) - 100 * width, points.max(axis=0) + 100 * width)
        function, rest = (
            eqx.Partial(_variances, self.variogram, self.exact),
            fitted - x @ self.slope,
        )
        for start in range(0, len(x), _BLOCK):
            block = x[start : start + _BLOCK]
            near = take(self.sites, nearest_nodes(points @ turn, block @ turn, count))
            parts.append(
                map_stencils(function, near, block, rest[start : start + _BLOCK], size=count)
            )
        return jax.tree.map(lambda *blocks: namespace(blocks).concatenate(blocks), *parts)


def _neighbours(sites: int) -> int:
    """How many sites a guess takes. Too few overstate the error of a fit that smooths much."""
    return min(sites, 64 if sites < 5000 else 32)


def _tapered(squares: Values) -> Values:
    """Weights that add up to 1, and fall to 0 at the farthest of these squared distances."""
    weights = (1 - squares / (1.001 * squares.max(axis=-1, keepdims=True) + 1e-300)) ** 2
    return weights / weights.sum(axis=-1, keepdims=True)


def _variances(
    variogram: Variogram, exact: bool, near: Witnesses, x: Array, rest: Array
) -> tuple[Array, Array]:
    guess, error = variogram.krige(near.points, near.noise, x)
    error, swing = jnp.abs(error) + 1e-300, 0.0
    squares, total = square_norm((near.points - x) @ variogram.turn), error + variogram.noise
    own, across = jnp.tensordot(weights := _tapered(squares), near.scales, 1)
    # A gap starts at twice the variance of the left-out sites, and is complete at eight times.
    in_gap = smooth_step(jnp.log(total / (2 * weights @ near.variance)) / np.log(4))
    scale = own * jnp.maximum(across / own, 1.0) ** in_gap
    if exact:  # The fit takes the noise for signal, of which it is sure at the sites.
        error = total * (
            1 - (1 - squares[0] / squares[1]) * jnp.minimum(variogram.noise / error, 1)
        )
        # In a gap the scale is that of the guess, from which a flatter fit may swing far.
        swing = in_gap * jnp.square(rest - guess @ near.rest)
    return scale * error + swing, scale * total + swing


def calibrate(levels: Levels, columns: np.ndarray, residuals: np.ndarray) -> Calibration:
    """The calibration of a fit to rows with these values and leave-one-out errors."""
    pool, nodes = levels.pool, np.asarray(levels.nodes)
    means, used = pool.mean(columns), np.asarray(pool.share) > 0
    (variogram, node_noise), site = variogram_of(levels, means), sites(nodes, TIGHT)
    points, members = centroids(nodes, site), np.bincount(site)
    count, turned = len(points), points @ np.asarray(variogram.turn)
    values = totals_by(means, site, count) / members[:, None]
    noise = totals_by(node_noise, site, count) / members
    near = nearest(turned, turned, min(_neighbours(count) + 1, count))[:, 1:]
    weights, variance = map(np.asarray, kriged(variogram, points, noise, points, near))
    slope, variance = trend(points, values), np.abs(variance) + 1e-300
    rest = values - points @ slope
    guesses = values - rest + np.einsum("sk,skc->sc", weights, rest[near])

    node, share, columns = np.asarray(pool.node)[used], pool.share[used], columns[used]
    at = site[node]
    guessed = columns - guesses[at]
    # A near repeat gives a node away, so the fit's own error says nothing there.
    errors = np.stack([np.where(members[at, None] > 1, guessed, residuals[used]), guessed], axis=1)
    # A reading that is merely listed twice has its node's noise.
    differ = totals_by(np.abs(columns - columns[leaders(node)][node]).sum(1), node, len(nodes)) > 0
    row_noise = node_noise[node] / np.where(differ[node], share, 1.0)
    squares = np.square(errors) / (variance[at] + row_noise)[:, None, None]
    scales = totals_by(squares, at, count) / np.bincount(at)[:, None, None]
    # The floor keeps a few lucky neighbours from promising too much.
    scales += 0.1 * np.median(scales, axis=0) + 1e-6 * scales.mean(axis=0) + 1e-150
    # A site's own value is in the errors of its nearest neighbours, as a new reading's is not.
    others = near[:, min(2 * points.shape[1], near.shape[1] // 4) :]
    weights = _tapered(square_norm(turned[others] - turned[:, None]))
    around = np.einsum("sk,skjc->sjc", weights, scales[others])
    factors = covering(squares / around[at])
    if (found := gap_errors(variogram, points, noise, values)) is not None:
        targets, misses, spread = found
        factors[1] = covering(misses**2 / ((spread + noise[targets])[:, None] * around[targets, 1]))
    kept = Witnesses(points, noise, rest, variance + variogram.noise, scales * factors + 1e-150)
    return Calibration(variogram, kept, slope, not np.any(pool.smoothing))
