"""Training for what users see: the error and the stability of the weights."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.random import Generator

from .._kernels import AbstractKernel
from .._operators import Derivative, Laplacian
from .._stencil.chunks import map_stencils
from .._stencil.lift import lifted_weights
from .._stencil.system import normalise
from .._stencil.tail import FLATNESS, TRACE, system_for, tuning_for
from .._types import Values
from .band import BLEND_BAND, Band
from .network import blend_place
from .recipes import BandRecipe, Examples, Features, scale_free_inputs
from .samples import FAMILIES, HARD_FAMILIES, PER_CLOUD, cloud_stencils

# The smooth functions are plane waves: these wavenumbers times 1 / R, each in several directions.
_WAVENUMBERS, _DIRECTIONS = np.array([0.5, 1.0, 2.0]), 12
# The values of the flatness and of the trace at which each stencil is solved.
_TABLE = np.geomspace(*FLATNESS, 6), np.geomspace(*TRACE, 10)
# A Laplacian's spread, ‖w‖₁ over its centre weight, is 2 at best. It is penalised from about this
# times √size.
_TAME = 1.1
_BATCH = 4096


def _weighed(
    kernel: AbstractKernel, degree: int, nodes: Array, flatness: Array, trace: Array
) -> tuple[Array, Array]:
    system = system_for(nodes, kernel, degree, tuning_for(np.ones(()), degree, flatness, trace))
    wanted = Laplacian(), *map(Derivative, range(nodes.shape[1]))
    return lifted_weights(system, wanted, None, None)[:2]


def _waves(
    nodes: np.ndarray,
) -> tuple[Float[np.ndarray, "stencils size waves"], Float[np.ndarray, "terms waves"]]:
    """Cosines and sines at the nodes, and their Laplacians and gradients at the centre."""
    dimension = nodes.shape[2]
    ways = np.random.default_rng(0).normal(size=(_DIRECTIONS if dimension > 1 else 1, dimension))
    if dimension == 2:
        ways = np.exp(1j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)[:, None].view(float)
    ways = ways / np.linalg.norm(ways, axis=1, keepdims=True)
    k = (_WAVENUMBERS[:, None, None] * ways).reshape(-1, dimension).T
    exact = np.ascontiguousarray(np.vstack([-(k**2).sum(axis=0), 1j * k]))
    return np.exp(1j * ((nodes - nodes[:, :1]) @ k)).view(float), exact.view(float)


def _measured(
    stencils: np.ndarray, kernel: AbstractKernel, degree: int
) -> Float[np.ndarray, "stencils 3 flatness trace"]:
    """The logarithms of the truncation error, of the Laplacian's spread, and of the condition."""
    nodes, (count, size, _) = normalise(stencils)[0], stencils.shape
    (waves, exact), task = _waves(np.asarray(nodes)), eqx.Partial(_weighed, kernel, degree)
    table = np.empty((count, 3, *map(len, _TABLE)))
    for i, j in np.ndindex(table.shape[2:]):
        pair = np.full(count, _TABLE[0][i]), np.full(count, _TABLE[1][j])
        weights, condition = map_stencils(task, nodes, *pair, size=size)
        misses = weights @ waves - exact
        squares = (misses**2).reshape(*misses.shape[:2], len(_WAVENUMBERS), -1).sum(axis=3)
        second, first = (np.log(x + 1e-300) / 2 for x in (squares[:, 0], squares[:, 1:].sum(1)))
        spread = np.abs(weights[:, 0]).sum(axis=1) / (np.abs(weights[:, 0, 0]) + 1e-9)
        error = (3 * second + first).mean(axis=1) / 4
        table[:, :, i, j] = np.stack([error, np.log(spread), np.log(condition)], axis=1)
    return table


def _pooled(losses: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """For each stencil, the mean over the usable ones of its cloud."""
    starts = np.arange(0, len(losses), PER_CLOUD)
    sums = np.add.reduceat(np.where(usable[:, None, None], losses, 0.0), starts)
    means = sums / np.maximum(np.add.reduceat(1.0 * usable, starts), 1)[:, None, None]
    return np.repeat(means, PER_CLOUD, axis=0)[: len(losses)]


def _read(table: Float[Array, "flatness trace"], outputs: Float[Array, " 2"]) -> Array:
    """A table at the network's choice. Straight lines between entries would trap it at one."""
    steps = (
        np.arange(n) - (n - 1) * x for n, x in zip(table.shape, blend_place(outputs), strict=True)
    )
    rows, columns = (jax.nn.softmax(-2 * step**2) for step in steps)
    return jnp.sum(table * rows[:, None] * columns)


class ErrorRecipe(BandRecipe):
    """The training for `SplineBlend()`: the ε and spline's weight that give the best weights.

    The loss is the logarithm of the truncation error on plane waves, plus a penalty on Laplacians
    whose centre weight is small beside ‖w‖₁, plus one on conditions near the band's top. It is
    tabulated once for each stencil. The first two terms are averaged over stencils of one cloud,
    because neighbours with very different kernels make a matrix less accurate and less stable.

    Args:
        hidden, learning_rate, penalty, batch_size, patience: As in `BandRecipe`.
        instability: The factor on the second term. A lower one gives flatter kernels, which are
            more accurate on even nodes, and more often have growing modes on uneven ones.
    """

    hidden: tuple[int, ...] = (32, 16)
    penalty: float = 1e-4
    instability: float = 3.5

    band: ClassVar[Band] = BLEND_BAND
    outputs: ClassVar[int] = 2
    samples: ClassVar[int] = 20_000
    epochs: ClassVar[int] = 40

    def draw(
        self, rng: Generator, count: int, size: int, dimension: int, features: Features
    ) -> np.ndarray:
        families = np.resize(rng.permutation([*FAMILIES, *HARD_FAMILIES]), -(-count // PER_CLOUD))
        clouds = [cloud_stencils(rng, family, PER_CLOUD, size, dimension) for family in families]
        return np.concatenate(clouds)[:count]

    def examples(
        self, stencils: Values, features: Features, kernel: AbstractKernel, degree: int, band: Band
    ) -> Examples:
        parts = np.array_split(np.asarray(stencils), -(-len(stencils) // _BATCH))
        table = np.concatenate([_measured(part, kernel, degree) for part in parts])
        # The last trace is nearly the spline alone. Where even that misses, the choice is moot.
        usable = np.isfinite(table).all(axis=(1, 2, 3)) & (table[:, 2, 0, -1] < np.log(band[1]))
        error, spread, condition = np.where(usable, table.T, 0.0).T.swapaxes(0, 1)
        excess = spread - np.log(_TAME * stencils.shape[1] ** 0.5)
        losses = error + self.instability * np.logaddexp(0, 4 * excess) / 4
        losses = _pooled(losses - losses.min(axis=(1, 2), keepdims=True), usable)
        inputs = scale_free_inputs(stencils, features, degree)
        return inputs[usable], (losses[usable], condition[usable])

    def condition(
        self, output: Array, example: PyTree, kernel: AbstractKernel, degree: int
    ) -> Array:
        return jnp.exp(_read(example[1], output))

    def loss(self, condition: Array, band: Band) -> Array:
        return jnp.log1p(10 * condition / band[1])

    def judge(
        self, outputs: Array, example: PyTree, kernel: AbstractKernel, degree: int, band: Band
    ) -> tuple[Array, Array]:
        condition = self.condition(outputs, example, kernel, degree)
        return _read(example[0], outputs) + self.loss(condition, band), condition
