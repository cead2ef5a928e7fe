"""Training the blend's network on the error of a solve, and on the stability of the weights.

For a training problem (see training_problems.py) on stencils of n nodes, the loss is

    ¾ log ‖error of u‖ + ¼ log ‖error of ∇u‖
    + instability · mean of softplus₄(log(‖w‖₁ / (1.1 √n |w₀|)))
    + log(1 + 10 κ / the band's top),

where w is a stencil's Laplacian, w₀ its centre weight, and softplus₄(x) = log(1 + e⁴ˣ) / 4. It is
tabulated once, on a grid of the blend's two parameters, and training reads that table.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.random import Generator

from .._core.kernels import AbstractKernel
from .._core.operators import Derivative, Laplacian
from .._runtime.types import Points, Rows, Scalar, Stencil, Values
from .._stencil.blend import SCALED_EPSILON_RANGE, SPLINE_RATIO_RANGE, blend_parameters, system_for
from .._stencil.chunks import map_stencils
from .._stencil.dominance import dominant_weights
from .._stencil.system import normalise
from .band import BLEND_BAND, Band
from .features import AbstractFeatures, CentreFeatures
from .network import fractions_of_ranges
from .recipes import BandRecipe, Examples, Score, scale_free_inputs
from .samples import Stencils
from .training_problems import UNKNOWNS, draw_problems, log_errors, problems_among

# The table's grid. Each of its points is a *choice*.
_SCALED_EPSILONS, _SPLINE_RATIOS = np.meshgrid(
    np.geomspace(*SCALED_EPSILON_RANGE, 6), np.geomspace(*SPLINE_RATIO_RANGE, 11), indexing="ij"
)
_CHOICES = _SCALED_EPSILONS.size
_GRADIENT_FRACTION = 0.25
# ‖w‖₁ / |w₀| is 2 at best. It is penalised from about this times √n.
_PENALISED_NORM = 1.1


class _LossTable(NamedTuple):
    """The first two terms of the loss, and log κ, at each choice."""

    losses: Float[Values, "*examples epsilons ratios"]
    log_conditions: Float[Values, "*examples epsilons ratios"]


def _weights_at(
    kernel: AbstractKernel, degree: int, nodes: Stencil, scaled_epsilon: Scalar, ratio: Scalar
) -> tuple[Float[Array, "terms size"], Scalar]:
    """The Laplacian and the slopes on normalised nodes, at one choice; and the condition."""
    shape = blend_parameters(np.ones(()), degree, scaled_epsilon, ratio)
    wanted = [Laplacian()] + [Derivative(axis) for axis in range(nodes.shape[1])]
    local = dominant_weights(system_for(nodes, kernel, degree, shape), wanted, None, None)
    return local.weights, local.condition


def _weights_at_all_choices(
    stencils: Stencils, kernel: AbstractKernel, degree: int
) -> tuple[Float[np.ndarray, "stencils choices terms size"], Float[np.ndarray, "stencils choices"]]:
    """The weights and the condition of each stencil at each choice."""
    count, size, dimension = stencils.shape
    nodes, _, radius = normalise(stencils)
    weights, condition = map_stencils(
        eqx.Partial(_weights_at, kernel, degree),
        nodes.repeat(_CHOICES, axis=0),
        np.tile(_SCALED_EPSILONS.ravel(), count),
        np.tile(_SPLINE_RATIOS.ravel(), count),
        size=size,
    )
    orders = np.array([2] + [1] * dimension)
    weights = weights.reshape(count, _CHOICES, len(orders), size)
    weights = weights / radius[:, None, None, None] ** orders[:, None]
    return weights, condition.reshape(count, _CHOICES)


def _interpolated(table: Float[Array, "epsilons ratios"], outputs: Float[Array, " 2"]) -> Scalar:
    """A Gaussian mean of the table about the network's choice.

    Straight lines between the entries would trap the descent at one of them.
    """

    def window(length: int, fraction: Scalar) -> Float[Array, " length"]:
        return jax.nn.softmax(-2 * (np.arange(length) - (length - 1) * fraction) ** 2)

    epsilons, ratios = table.shape
    along_epsilon, along_ratio = fractions_of_ranges(outputs)
    return jnp.sum(table * window(epsilons, along_epsilon)[:, None] * window(ratios, along_ratio))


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
    features: ClassVar[AbstractFeatures] = CentreFeatures()
    samples: ClassVar[int] = 60_000
    epochs: ClassVar[int] = 20

    def draw(
        self, rng: Generator, count: int, size: int, dimension: int, features: AbstractFeatures
    ) -> Stencils:
        return draw_problems(rng, count, size, dimension)

    def pick(self, rng: Generator, points: Points, count: int, size: int) -> Stencils:
        return problems_among(rng, points, count, size)

    def shuffled(self, rng: Generator, count: int) -> Rows:
        """The stencils of a problem have one loss, and so they stay together."""
        places = rng.permutation(count // UNKNOWNS + 1)
        return np.argsort(places[np.arange(count) // UNKNOWNS], kind="stable")

    def _problem_losses(
        self, stencils: Stencils, weights: Float[np.ndarray, "stencils choices terms size"]
    ) -> Float[np.ndarray, " choices"]:
        """The first two terms for one problem, less their least value."""
        errors = log_errors(stencils, weights)
        error = (1 - _GRADIENT_FRACTION) * errors.solution + _GRADIENT_FRACTION * errors.gradient

        laplacian = np.abs(weights[:, :, 0])
        dominance = laplacian[..., 0] / laplacian.sum(axis=2)
        allowed = _PENALISED_NORM * stencils.shape[1] ** 0.5
        log_excess = -np.log(allowed * dominance + 1e-12)
        excess = np.logaddexp(0, 4 * log_excess).mean(axis=0) / 4

        losses = error + self.instability * excess
        return losses - losses.min()

    def examples(
        self,
        stencils: Stencils,
        features: AbstractFeatures,
        kernel: AbstractKernel,
        degree: int,
        band: Band,
    ) -> Examples:
        _, top = band
        # Single precision halves the tables, of which a shipped network takes a million.
        losses = np.full((len(stencils), _CHOICES), np.nan, np.float32)
        logs = losses.copy()
        for start in range(0, len(stencils), UNKNOWNS):
            problem = stencils[start : start + UNKNOWNS]
            weights, condition = _weights_at_all_choices(problem, kernel, degree)
            # A stencil that no choice brings into the band counts as a known node.
            solvable = np.isfinite(condition).all(axis=1) & (condition < top).any(axis=1)
            if solvable.any():
                rows = start + np.flatnonzero(solvable)
                losses[rows] = self._problem_losses(problem[solvable], weights[solvable])
                logs[rows] = np.log(condition[solvable])

        usable = np.isfinite(losses).all(axis=1) & np.isfinite(logs).all(axis=1)
        shape = (-1, *_SCALED_EPSILONS.shape)
        table = _LossTable(
            losses=losses[usable].reshape(shape), log_conditions=logs[usable].reshape(shape)
        )
        return Examples(inputs=scale_free_inputs(stencils, features, degree)[usable], data=table)

    def condition(
        self, output: Float[Array, " 2"], example: PyTree, kernel: AbstractKernel, degree: int
    ) -> Scalar:
        return jnp.exp(_interpolated(example.log_conditions, output))

    def loss(self, condition: Float[Array, "*shape"], band: Band) -> Float[Array, "*shape"]:
        _, top = band
        return jnp.log1p(10 * condition / top)

    def score(
        self,
        outputs: Float[Array, " 2"],
        example: PyTree,
        kernel: AbstractKernel,
        degree: int,
        band: Band,
    ) -> Score:
        condition = self.condition(outputs, example, kernel, degree)
        loss = _interpolated(example.losses, outputs) + self.loss(condition, band)
        return Score(loss=loss, condition=condition)
