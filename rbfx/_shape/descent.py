"""Fitting an MLP by mini-batch descent, with early stopping.

The objective is the mean of a recipe's loss over the stencils, plus penalty · ‖parameters‖².
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from numpy.random import Generator

from .._core.kernels import AbstractKernel
from .._runtime.compiling import Effort, compiled
from .._runtime.types import Scalar, Values
from .band import Band, within
from .network import MLP, History
from .recipes import AbstractRecipe, Examples, Score


class Evaluation(NamedTuple):
    """The objective on some stencils, and the fraction of them in the band."""

    loss: Scalar
    in_band: Scalar


class Objective(eqx.Module):
    """The loss of a recipe for one kernel and band."""

    recipe: AbstractRecipe
    kernel: AbstractKernel
    degree: int
    band: Band

    def __call__(self, mlp: MLP, examples: Examples) -> Evaluation:
        def score(inputs: Float[Array, " inputs"], example: PyTree) -> Score:
            return self.recipe.score(mlp(inputs), example, self.kernel, self.degree, self.band)

        scores = jax.vmap(score)(jnp.asarray(examples.inputs), examples.data)
        squares = sum(jnp.sum(array**2) for array in mlp.weights + mlp.biases)
        return Evaluation(
            loss=jnp.mean(scores.loss) + self.recipe.penalty * squares,
            in_band=jnp.mean(within(scores.condition, self.band), dtype=float),
        )


class _Layers(NamedTuple):
    """The part of an MLP that is trained. Its standardisation is fixed."""

    weights: tuple[Float[Values, "_ _"], ...]
    biases: tuple[Float[Values, " _"], ...]

    def placed_in(self, mlp: MLP) -> MLP:
        return MLP(mean=mlp.mean, spread=mlp.spread, weights=self.weights, biases=self.biases)


class _Progress(NamedTuple):
    layers: _Layers
    optimiser_state: PyTree


def initial_mlp(
    rng: Generator,
    inputs: Float[Values, "examples inputs"],
    recipe: AbstractRecipe,
    dimension: int,
) -> MLP:
    """Standardisation from the training inputs, and He's random weights."""
    deviation = inputs.std(axis=0)
    # The paper divides by the variance, not by the standard deviation.
    spread = deviation if recipe.scale_free else inputs.var(axis=0)
    widths = [inputs.shape[1], *recipe.widths(dimension), recipe.outputs]
    weights = [rng.normal(0, (2 / m) ** 0.5, (m, n)) for m, n in itertools.pairwise(widths)]
    if recipe.scale_free:
        weights[-1] *= 0.1  # Start at the closed-form guess, near the band.
    return MLP(
        mean=inputs.mean(axis=0),
        spread=np.where(deviation > 1e-6, spread, 1.0),  # Some inputs are constant.
        weights=tuple(weights),
        biases=tuple(np.full(width, 0.01) for width in widths[1:]),
    )


def _epoch(
    objective: Objective,
    total_steps: int,
    mlp: MLP,
    examples: Examples,
    progress: _Progress,
    batches: Int[Array, "batches batch"],
) -> tuple[_Progress, Scalar]:
    """One step for each batch of rows, and the mean of their losses."""
    optimiser = objective.recipe.optimiser(total_steps)

    def loss_of(layers: _Layers, batch: Examples) -> Scalar:
        return objective(layers.placed_in(mlp), batch).loss

    def step(progress: _Progress, rows: Int[Array, " batch"]) -> tuple[_Progress, Scalar]:
        batch = jax.tree.map(lambda x: x[rows], examples)
        loss, gradient = jax.value_and_grad(loss_of)(progress.layers, batch)
        # A stencil that is singular to rounding has no gradient to offer.
        gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0.0), gradient)
        updates, state = optimiser.update(gradient, progress.optimiser_state, progress.layers)
        layers = eqx.apply_updates(progress.layers, updates)
        return _Progress(layers=layers, optimiser_state=state), loss

    progress, losses = jax.lax.scan(step, progress, batches)
    return progress, jnp.mean(losses)


def descend(
    rng: Generator,
    objective: Objective,
    mlp: MLP,
    training: Examples,
    validation: Examples,
    epochs: int,
    update_bar: Callable[..., None],
) -> tuple[MLP, History]:
    """The MLP of the epoch with the least validation loss, and the whole history."""
    recipe = objective.recipe
    count = len(training.inputs)
    batches = math.ceil(count / recipe.batch_size)
    batch_size = min(recipe.batch_size, count)
    total_steps = epochs * batches

    mlp, training, validation = jax.device_put((mlp, training, validation))
    run_epoch = compiled(_epoch, objective, total_steps, mlp, training, effort=Effort.LARGE_PROBLEM)
    evaluate = compiled(objective, effort=Effort.LARGE_PROBLEM)
    layers = _Layers(weights=mlp.weights, biases=mlp.biases)
    progress = _Progress(layers=layers, optimiser_state=recipe.optimiser(total_steps).init(layers))

    training_losses = []
    evaluations = []
    best = mlp
    best_epoch = 0
    best_loss = math.inf
    for epoch in range(epochs):
        # The last batch is filled up with rows of the first.
        rows = np.resize(rng.permutation(count), (batches, batch_size))
        progress, loss = run_epoch(progress, rows)
        trained = progress.layers.placed_in(mlp)
        evaluation = evaluate(trained, validation)
        training_losses.append(float(loss))
        evaluations.append(evaluation)
        update_bar(advance=1)
        if float(evaluation.loss) < best_loss:
            best = trained
            best_epoch = epoch
            best_loss = float(evaluation.loss)
        elif epoch - best_epoch >= recipe.patience:
            break

    history = History(
        training=np.array(training_losses),
        validation=np.array([evaluation.loss for evaluation in evaluations]),
        in_band=np.array([evaluation.in_band for evaluation in evaluations]),
    )
    return jax.tree.map(np.asarray, best), history
