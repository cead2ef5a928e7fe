"""Recipes: the data, layers, loss and optimiser of a training run.

Training needs no labels. The loss is a function of the condition κ at the predicted ε:

    `paper_loss`   0 in the band, and logarithmic in κ's distance from it outside
    `band_loss`    ½ log(1 + m²) + log(1 + max(|m| − 0.6, 0)²),
                   where m is log κ, scaled to run from −1 to 1 across the band

The recipe for the blend is in error_recipe.py.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree
from numpy.random import Generator

from .._core.kernels import AbstractKernel
from .._runtime.checks import Data
from .._runtime.types import Points, Rows, Scalar, Values
from .._stencil.chunks import map_stencils
from .._stencil.selection import neighbourhoods
from .._stencil.solvers import condition_number
from .._stencil.system import LocalSystem, normalise
from .band import BAND, Band, flat_guess, flat_slope, log_centre, log_half_width
from .batch import condition_batch
from .features import AbstractFeatures, CloudFeatures, DistanceFeatures, basis_features
from .guard import search
from .network import network_inputs
from .samples import Stencils, rectangles, sample_stencils

# `BandRecipe` tabulates each condition near the band's centre, and about this far to either side,
# in log κ.
_TABLE_STEP = 2.5


class Examples(NamedTuple):
    """Stencils as training sees them.

    Attributes:
        inputs: The MLP's inputs.
        data: Whatever the recipe needs to know of each stencil to compute its loss.
    """

    inputs: Float[Values, "examples inputs"]
    data: PyTree


class Score(NamedTuple):
    """One stencil's loss and condition, at the MLP's outputs."""

    loss: Scalar
    condition: Scalar


class _ConditionTable(NamedTuple):
    """log κ at three values of the MLP's output."""

    outputs: Float[Values, "*examples 3"]
    log_conditions: Float[Values, "*examples 3"]


def paper_loss(condition: Data, band: Band = BAND) -> Float[Array, "..."]:
    """The paper's piecewise loss, entry by entry: zero in the band, logarithmic outside it.

    Examples:
        >>> print(rbfx.paper_loss(jnp.array([1e5, 1e11, 1e14])).round(2))
        [ 2.3   0.   32.24]
    """
    low, high = band
    condition = jnp.minimum(jnp.asarray(condition, float), 1e300)
    below = jnp.maximum(low - condition, 0.0)
    above = jnp.where(condition > 10 * high, condition, 10 / 9 * jnp.maximum(condition - high, 0.0))
    return 0.1 * jnp.log1p(below) + jnp.log1p(above)


def band_loss(condition: Data, band: Band = BAND) -> Float[Array, "..."]:
    """A loss on log(condition) that pulls to the band's centre, and harder from near its edges.

    Examples:
        >>> print(rbfx.band_loss(jnp.array([1e9, 1e11, 1e13])).round(2))
        [1.89 0.   1.89]
    """
    miss = (jnp.log(jnp.asarray(condition, float)) - log_centre(band)) / log_half_width(band)
    # Both terms level off, so that a few hopeless stencils cannot drag the rest.
    return 0.5 * jnp.log1p(miss**2) + jnp.log1p(jnp.maximum(jnp.abs(miss) - 0.6, 0.0) ** 2)


def _inputs(
    stencils: Stencils, features: AbstractFeatures, scale_free: bool
) -> Float[np.ndarray, "stencils inputs"]:
    inputs = eqx.Partial(network_inputs, features, scale_free)
    return map_stencils(inputs, stencils, size=stencils.shape[1])


def scale_free_inputs(
    stencils: Stencils, features: AbstractFeatures, degree: int
) -> Float[np.ndarray, "stencils inputs"]:
    """What a scale-free network sees of each stencil and of its basis."""
    count, size, dimension = stencils.shape
    context = np.tile(basis_features(size, dimension, degree), (count, 1))
    return np.hstack([_inputs(stencils, features, scale_free=True), context])


class AbstractRecipe(eqx.Module):
    """The data, layers, loss and optimiser of `train`.

    An `example` is one stencil's part of `Examples.data`.
    """

    scale_free: eqx.AbstractClassVar[bool]
    features: eqx.AbstractClassVar[AbstractFeatures]
    samples: eqx.AbstractClassVar[int]
    epochs: eqx.AbstractClassVar[int]
    batch_size: eqx.AbstractVar[int]
    patience: eqx.AbstractVar[int]
    penalty: eqx.AbstractVar[float]
    band: ClassVar[Band] = BAND
    outputs: ClassVar[int] = 1

    @abc.abstractmethod
    def draw(
        self, rng: Generator, count: int, size: int, dimension: int, features: AbstractFeatures
    ) -> Stencils:
        """Training stencils."""

    def pick(self, rng: Generator, points: Points, count: int, size: int) -> Stencils:
        """Up to `count` training stencils among these points."""
        centres = rng.permutation(len(points))[:count]
        return points[neighbourhoods(points).around(centres, size)]

    def shuffled(self, rng: Generator, count: int) -> Rows:
        """An order of the examples, in which the first are fit to validate on."""
        return rng.permutation(count)

    @abc.abstractmethod
    def examples(
        self,
        stencils: Stencils,
        features: AbstractFeatures,
        kernel: AbstractKernel,
        degree: int,
        band: Band,
    ) -> Examples:
        """What training takes from these stencils."""

    @abc.abstractmethod
    def condition(
        self, output: Scalar, example: PyTree, kernel: AbstractKernel, degree: int
    ) -> Scalar:
        """One stencil's condition at the MLP's output."""

    @abc.abstractmethod
    def loss(self, condition: Float[Array, "*shape"], band: Band) -> Float[Array, "*shape"]:
        """Each stencil's loss for its condition."""

    def score(
        self,
        outputs: Float[Array, " outputs"],
        example: PyTree,
        kernel: AbstractKernel,
        degree: int,
        band: Band,
    ) -> Score:
        """One stencil's whole loss, and its condition."""
        condition = self.condition(outputs[0], example, kernel, degree)
        return Score(loss=self.loss(condition, band), condition=condition)

    @abc.abstractmethod
    def widths(self, dimension: int) -> tuple[int, ...]:
        """The hidden layers."""

    @abc.abstractmethod
    def optimiser(self, steps: int) -> optax.GradientTransformation:
        """The optimiser for a run of at most `steps` batches."""


class PaperRecipe(AbstractRecipe):
    """The paper's training as printed. It seldom reaches the band: see the manual.

    It draws 4400 + 1100 uniformly random 1-D stencils or 3×3 rectangles, divides centred inverse
    distances by their variance, and predicts ε itself with hidden layers of 14 (2-D: 16), 8 and 3.

    Args:
        learning_rate: The step of the gradient descent.
        penalty: β, the weight of the squared parameters in the loss.
        batch_size: Stencils in one step.
        patience: Epochs without a better validation loss after which training stops.
        method: Makes the optax optimiser from the learning rate.
    """

    learning_rate: float = 1e-4
    penalty: float = 1e-5
    batch_size: int = 500
    patience: int = 100
    method: Callable[[float], optax.GradientTransformation] = optax.sgd

    scale_free: ClassVar[bool] = False
    features: ClassVar[AbstractFeatures] = DistanceFeatures()
    samples: ClassVar[int] = 5500
    epochs: ClassVar[int] = 1000

    def draw(
        self, rng: Generator, count: int, size: int, dimension: int, features: AbstractFeatures
    ) -> Stencils:
        if dimension == 1:
            return np.sort(rng.random((count, size, 1)), axis=1)
        if (size, dimension) != (9, 2):
            raise ValueError(
                f"The paper trains on 1-D stencils and 3×3 grids, not on {size} nodes in "
                f"{dimension}-D. Use BandRecipe, or pass `points`."
            )
        return rectangles(rng.random((count, 2)))

    def examples(
        self,
        stencils: Stencils,
        features: AbstractFeatures,
        kernel: AbstractKernel,
        degree: int,
        band: Band,
    ) -> Examples:
        return Examples(inputs=_inputs(stencils, features, scale_free=False), data=stencils)

    def condition(
        self, output: Scalar, example: PyTree, kernel: AbstractKernel, degree: int
    ) -> Scalar:
        return condition_number(LocalSystem.on(example, kernel, degree, output).matrix())

    def loss(self, condition: Float[Array, "*shape"], band: Band) -> Float[Array, "*shape"]:
        return paper_loss(condition, band)

    def widths(self, dimension: int) -> tuple[int, ...]:
        return (14 if dimension == 1 else 16, 8, 3)

    def optimiser(self, steps: int) -> optax.GradientTransformation:
        return self.method(self.learning_rate)


class BandRecipe(AbstractRecipe):
    """The default training: scale-free inputs, an output of log(ε·R), and `band_loss`.

    Each stencil's condition is tabulated once, at three ε around the band, and interpolated during
    training. A step then costs no solve, never meets the noise of conditions above 1e16, and can
    mix stencil sizes. Stencils that no ε brings into the band are left out.

    Args:
        hidden: The widths of the hidden layers.
        learning_rate: Adam's peak step, from which it decays along a cosine.
        penalty: The weight of the squared parameters in the loss.
        batch_size: Stencils in one step.
        patience: Epochs without a better validation loss after which training stops.
    """

    hidden: tuple[int, ...] = (48, 32, 16)
    learning_rate: float = 5e-3
    penalty: float = 1e-6
    batch_size: int = 500
    patience: int = 100

    scale_free: ClassVar[bool] = True
    features: ClassVar[AbstractFeatures] = CloudFeatures()
    samples: ClassVar[int] = 40_000
    epochs: ClassVar[int] = 100

    def draw(
        self, rng: Generator, count: int, size: int, dimension: int, features: AbstractFeatures
    ) -> Stencils:
        families = ("grid",) if isinstance(features, DistanceFeatures) and dimension > 1 else None
        stencils = sample_stencils(rng, count, size, dimension, families)
        if (size, dimension) == (9, 2):  # The paper's blocks, up to an aspect ratio of 11.
            stencils[::4] = rectangles(11 ** rng.random((len(stencils[::4]), 2)))
        return stencils

    def examples(
        self,
        stencils: Stencils,
        features: AbstractFeatures,
        kernel: AbstractKernel,
        degree: int,
        band: Band,
    ) -> Examples:
        _, size, dimension = stencils.shape
        slope = flat_slope(kernel, size, dimension)
        centre = log_centre(band)
        guess = math.exp(flat_guess(kernel, size, dimension, band)) / normalise(stencils).radius

        batch = condition_batch(stencils, kernel, degree)
        guessed = batch.solve(guess)
        missed = np.abs(np.log(guessed.condition) - centre) > 1
        middle = search(batch, guessed, missed, log_target=centre, tolerance=1.0, slope=slope)
        flatter = batch.solve(middle.epsilon * np.exp(-_TABLE_STEP / slope))
        steeper = batch.solve(middle.epsilon * np.exp(_TABLE_STEP / slope))

        entries = (flatter, middle, steeper)
        outputs = np.stack([slope * np.log(entry.epsilon / guess) for entry in entries], axis=1)
        logs = np.stack([np.log(entry.condition) for entry in entries], axis=1)
        # A stencil is of use if it reached the band, and its condition falls there as ε grows.
        usable = (np.abs(logs[:, 1] - centre) <= 1) & np.isfinite(logs).all(axis=1)
        usable[usable] = (np.diff(logs[usable], axis=1) < -0.1).all(axis=1)
        inputs = scale_free_inputs(stencils, features, degree)
        table = _ConditionTable(outputs=outputs[usable], log_conditions=logs[usable])
        return Examples(inputs=inputs[usable], data=table)

    def condition(
        self, output: Scalar, example: PyTree, kernel: AbstractKernel, degree: int
    ) -> Scalar:
        # log κ is taken to be linear on either side of the table's middle entry.
        left, right = jnp.diff(example.log_conditions) / jnp.diff(example.outputs)
        offset = output - example.outputs[1]
        log_condition = example.log_conditions[1] + jnp.where(offset < 0, left, right) * offset
        return jnp.exp(jnp.clip(log_condition, -300, 300))

    def loss(self, condition: Float[Array, "*shape"], band: Band) -> Float[Array, "*shape"]:
        return band_loss(condition, band)

    def widths(self, dimension: int) -> tuple[int, ...]:
        return self.hidden

    def optimiser(self, steps: int) -> optax.GradientTransformation:
        rate = optax.warmup_cosine_decay_schedule(
            init_value=0.0,
            peak_value=self.learning_rate,
            warmup_steps=steps // 50,
            decay_steps=steps + 1,
        )
        return optax.adam(rate)
