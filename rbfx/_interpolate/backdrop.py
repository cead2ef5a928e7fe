"""One global fit, which sees across every gap: to all the nodes, or to the means of clusters."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.kernels import AbstractKernel
from .._core.operators import Identity
from .._runtime.compiling import padded_size
from .._runtime.tracing import namespace
from .._runtime.types import Number, Points, Scalar, Values
from .._stencil.chunks import map_chunks, padded
from .._stencil.halves import unfolded
from .._stencil.system import LocalSystem, square_norm
from .fits import smoothing_sign
from .hull import Envelope
from .pooling import totals_by


class Variogram(eqx.Module):
    """How values differ with distance: by kernel(ε‖(x − y) @ turn‖), and by noise.

    Attributes:
        turn: A stretch and a rotation that keep volumes.
        noise: The smoothing of a row whose weight is 1.
    """

    turn: Float[Values, "dimension dimension"]
    kernel: AbstractKernel
    epsilon: Number
    noise: Number

    def system(self, nodes: Values, smoothing: Values, degree: int) -> LocalSystem:
        """The system of nodes that are not yet turned."""
        system = LocalSystem.on(nodes @ self.turn, self.kernel, degree, self.epsilon)
        return dataclasses.replace(system, smoothing=smoothing_sign(self.kernel) * smoothing)

    def krige(self, nodes: Values, smoothing: Values, x: Array) -> tuple[Array, Scalar]:
        """The nodes' weights in the best guess at x, and the variance of its error."""
        system, x = self.system(nodes, smoothing, 0), x @ self.turn
        weights = system.weights([(Identity(), system.unit(x)[None])])[0][0]
        to_x = self.kernel.of_square(self.epsilon**2 * square_norm(nodes @ self.turn - x))
        spread = weights @ (unfolded(system.matrix().folded, len(nodes)) @ weights - 2 * to_x)
        return weights, smoothing_sign(self.kernel) * (self.kernel.of_square(0.0) + spread)


class Backdrop(eqx.Module):
    """A kernel at each centre plus a plane, which levels off beyond the envelope if there is one.

    Attributes:
        cluster: Each node's centre. Centres beyond the last are padding, with no coefficient.
        condition: An estimate of the system's condition.
    """

    cluster: Int[Values, " nodes"]
    envelope: Envelope | None
    centres: Float[Values, "centres dimension"]
    coefficients: Float[Values, "columns unknowns"]
    condition: Float[Values, " 1"]

    def clamp(self, x: Array) -> Array:
        return x if self.envelope is None else self.envelope.clamp(x)

    def value(self, variogram: Variogram, x: Array) -> Float[Array, " columns"]:
        system = variogram.system(self.centres, np.zeros(()), 1)
        return system.fitted(self.coefficients, self.clamp(x) @ variogram.turn)

    def values(self, variogram: Variogram, x: Points) -> Float[Values, "queries columns"]:
        bare = dataclasses.replace(self, cluster=np.zeros(0, int))  # Its length would recompile.
        return map_chunks(eqx.Partial(_values, bare, variogram), x, size=256)

    def solved(
        self, variogram: Variogram, nodes: Values, smoothing: Values, values: Values
    ) -> "Backdrop":
        """The fit to values at the nodes."""
        rows, count = (self.cluster, nodes, smoothing, values), max(len(nodes), len(self.centres))
        rows = jax.tree.map(lambda x: padded(x, count)[None], rows)
        found = map_chunks(eqx.Partial(_solve, variogram, len(self.centres)), *rows, size=1)
        return Backdrop(self.cluster, self.envelope, *(x[0] for x in found))


def blank_backdrop(nodes: Points, cluster: np.ndarray, envelope: Envelope | None) -> Backdrop:
    """A backdrop that is yet to be solved."""
    centres = np.zeros((padded_size(int(cluster.max()) + 1), nodes.shape[1]))
    return Backdrop(cluster, envelope, centres, np.zeros((0, 0)), np.ones(1))


def _values(backdrop: Backdrop, variogram: Variogram, x: Array) -> Array:
    return jax.vmap(lambda x: backdrop.value(variogram, x))(x)


def _coarsened(variogram: Variogram, count: int, *fine: Values) -> tuple[Values, Values, Values]:
    """The position, smoothing and value of each cluster's mean."""
    cluster, nodes, smoothing, values = fine
    if count == len(nodes):
        return nodes, smoothing, values
    smoothing = smoothing + 1e-30 * (1 + smoothing.max())
    total = totals_by(1 / smoothing, cluster, count)
    share = (1 / smoothing / total[cluster])[:, None]
    centres = totals_by(share * nodes, cluster, count)
    squares = square_norm((nodes - centres[cluster]) @ variogram.turn * variogram.epsilon)
    spread = totals_by(share[:, 0] * squares, cluster, count)
    # A mean misses the value at its centre by a part of a second difference across the cluster.
    at = [variogram.kernel.of_square(k * k * spread) for k in range(3)]
    miss = namespace(at).abs(6 * at[0] - 8 * at[1] + 2 * at[2]) / 36
    return centres, 1 / total + miss, totals_by(share * values, cluster, count)


def _solve(variogram: Variogram, count: int, *batch: Array) -> tuple[Values, ...]:
    centres, smoothing, values = _coarsened(variogram, count, *(x[0] for x in batch))
    matrix = variogram.system(centres, smoothing, 1).matrix().as_matrix()
    real = jnp.r_[jnp.arange(count) <= batch[0].max(), jnp.ones(len(matrix) - count, bool)][:, None]
    matrix = jnp.where(real & real.T, matrix, 0.0)
    # Random columns measure the inverse's norm, at a part of the inverse's cost.
    random = np.random.default_rng(0).choice([-0.5, 0.5], (len(matrix), 4))
    rhs = jnp.hstack([random, jnp.pad(values - values[0], ((0, len(matrix) - count), (0, 0)))])
    solution = jnp.linalg.solve(matrix + jnp.diag(1.0 - real[:, 0]), real * rhs)
    condition = jax.lax.stop_gradient(jnp.linalg.norm(matrix) * jnp.linalg.norm(solution[:, :4]))
    coefficients = solution[:, 4:].at[count].add(values[0]).T
    return centres[None], coefficients[None], condition[None, None]
