"""Training for what users see: the error of a solve, and the stability of the weights."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.random import Generator

from .._core.kernels import AbstractKernel
from .._core.operators import Derivative, Laplacian
from .._runtime.types import Points, Values
from .._stencil.chunks import map_stencils
from .._stencil.lift import lifted_weights
from .._stencil.system import normalise
from .._stencil.tail import FLATNESS, TRACE, system_for, tuning_for
from .band import BLEND_BAND, Band
from .features import CentreFeatures
from .network import blend_place
from .recipes import BandRecipe, Examples, Features, scale_free_inputs
from .training_problems import UNKNOWNS, Stencils, cut_exercises, draw_exercises, log_errors

# The flatness and the trace at which each stencil is solved.
_TABLE = np.array(np.meshgrid(np.geomspace(*FLATNESS, 6), np.geomspace(*TRACE, 11), indexing="ij"))
# The gradient's share in the error.
_SLOPES = 0.25
# A Laplacian's spread, ‖w‖₁ over its centre weight, is 2 at best. It is penalised from about this
# times √size.
_TAME = 1.1


def _weighed(
    kernel: AbstractKernel, degree: int, nodes: Array, flatness: Array, trace: Array
) -> tuple[Array, Array]:
    system = system_for(nodes, kernel, degree, tuning_for(np.ones(()), degree, flatness, trace))
    wanted = Laplacian(), *map(Derivative, range(nodes.shape[1]))
    return lifted_weights(system, wanted, None, None)[:2]


def _tabulated(
    stencils: Stencils, kernel: AbstractKernel, degree: int
) -> tuple[Float[np.ndarray, "stencils choices terms size"], Float[np.ndarray, "stencils choices"]]:
    """The weights and the condition of each stencil at each entry of the table."""
    (nodes, _, radius), (count, size, dimension) = normalise(stencils), stencils.shape
    pairs, task = _TABLE.reshape(2, -1), eqx.Partial(_weighed, kernel, degree)
    rows = nodes.repeat(pairs.shape[1], axis=0), *np.tile(pairs, count)
    weights, condition = map_stencils(task, *rows, size=size)
    units = radius[:, None, None, None] ** np.array([2] + [1] * dimension)[:, None]
    return weights.reshape(count, -1, 1 + dimension, size) / units, condition.reshape(count, -1)


def _read(table: Float[Array, "flatness trace"], outputs: Float[Array, " 2"]) -> Array:
    """A table at the network's choice. Straight lines between entries would trap it at one."""
    steps = (
        np.arange(n) - (n - 1) * x for n, x in zip(table.shape, blend_place(outputs), strict=True)
    )
    rows, columns = (jax.nn.softmax(-2 * step**2) for step in steps)
    return jnp.sum(table * rows[:, None] * columns)


class ErrorRecipe(BandRecipe):
    """The training for `SplineBlend()`: the ε and spline's weight that give the best weights.

    Each run of 256 stencils makes a small Poisson problem whose solutions are plane waves. The loss
    is the logarithm of the error that the weights' truncation leaves in them, plus a penalty on
    Laplacians whose centre weight is small beside ‖w‖₁, plus one on conditions near the band's top.
    It is tabulated once. The first two terms are those of one choice for the whole problem, because
    neighbours with very different kernels make a matrix less accurate and less stable.

    Args:
        hidden, learning_rate, penalty, batch_size, patience: As in `BandRecipe`.
        instability: The factor on the second term. A lower one gives flatter kernels, which are
            more accurate on even nodes, and more often have growing modes on uneven ones.
    """

    hidden: tuple[int, ...] = (24, 12)
    penalty: float = 1e-4
    instability: float = 4.5

    band: ClassVar[Band] = BLEND_BAND
    outputs: ClassVar[int] = 2
    features: ClassVar[Features] = CentreFeatures()
    samples: ClassVar[int] = 60_000
    epochs: ClassVar[int] = 20

    def draw(
        self, rng: Generator, count: int, size: int, dimension: int, features: Features
    ) -> np.ndarray:
        return draw_exercises(rng, count, size, dimension)

    def pick(self, rng: Generator, points: Points, count: int, size: int) -> np.ndarray:
        return cut_exercises(rng, points, count, size)

    def shuffled(self, rng: Generator, count: int) -> np.ndarray:
        """The stencils of an exercise share their loss, and so they stay together."""
        places = rng.permutation(count // UNKNOWNS + 1)
        return np.argsort(places[np.arange(count) // UNKNOWNS], kind="stable")

    def _losses(self, stencils: Stencils, weights: np.ndarray) -> Float[np.ndarray, " choices"]:
        """The first two terms for one exercise, less their least value."""
        solution, slopes = log_errors(stencils, weights)
        sizes = np.abs(weights[:, :, 0])
        centre, norm = sizes[..., 0] / sizes.sum(axis=2), _TAME * stencils.shape[1] ** 0.5
        excess = np.logaddexp(0, -4 * np.log(norm * centre + 1e-12)).mean(axis=0) / 4
        losses = (1 - _SLOPES) * solution + _SLOPES * slopes + self.instability * excess
        return losses - losses.min()

    def examples(
        self, stencils: Values, features: Features, kernel: AbstractKernel, degree: int, band: Band
    ) -> Examples:
        stencils = np.asarray(stencils)
        table = np.full((2, len(stencils), _TABLE[0].size), np.nan, np.float32)
        for start in range(0, len(stencils), UNKNOWNS):
            weights, condition = _tabulated(stencils[start : start + UNKNOWNS], kernel, degree)
            # A stencil that no choice brings into the band counts as a known node.
            sound = np.isfinite(condition).all(axis=1) & (condition < band[1]).any(axis=1)
            if len(rows := start + np.flatnonzero(sound)):
                table[0, rows] = self._losses(stencils[rows], weights[sound])
                table[1, rows] = np.log(condition[sound])
        usable = np.isfinite(table).all(axis=(0, 2))
        inputs = scale_free_inputs(stencils, features, degree)
        return inputs[usable], tuple(table[:, usable].reshape(2, -1, *_TABLE[0].shape))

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
