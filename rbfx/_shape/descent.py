"""Fitting an MLP by mini-batch descent, with early stopping."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree
from numpy.random import Generator

from .._core.kernels import AbstractKernel
from .band import Band
from .choice import within
from .network import MLP, History
from .recipes import AbstractRecipe, Examples


class Objective(eqx.Module):
    """The loss of a recipe for one kernel and band."""

    recipe: AbstractRecipe
    kernel: AbstractKernel
    degree: int
    band: Band

    def __call__(self, mlp: MLP, examples: Examples) -> tuple[Array, Array]:
        """The mean loss with its penalty, and the share of the stencils in the band."""

        def judge(inputs: Any, example: PyTree) -> tuple[Array, Array]:
            outputs = mlp.outputs(inputs)
            return self.recipe.judge(outputs, example, self.kernel, self.degree, self.band)

        losses, conditions = jax.vmap(judge)(*examples)
        squares = sum(jnp.sum(array**2) for array in (*mlp.weights, *mlp.biases))
        loss = jnp.mean(losses) + self.recipe.penalty * squares
        return loss, jnp.mean(within(conditions, self.band), dtype=float)

    def descend(
        self, rng: Generator, mlp: MLP, sets: tuple, epochs: int, update: Callable[..., None]
    ) -> tuple[MLP, History]:
        """From training and validation `Examples`, the best epoch's MLP and the whole history."""
        recipe, count = self.recipe, len(sets[0][0])
        shape = -(-count // recipe.batch_size), min(recipe.batch_size, count)
        steps = epochs * shape[0]
        mlp, (training, validation) = jax.device_put((mlp, sets))
        state = recipe.optimiser(steps).init((mlp.weights, mlp.biases))
        records, best, best_epoch, best_loss = [], mlp, 0, np.inf
        for epoch in range(epochs):
            batches = np.resize(rng.permutation(count), shape)
            mlp, state, loss = _epoch(self, steps, mlp, state, training, batches)
            checked = eqx.filter_jit(Objective.__call__)(self, mlp, validation)
            records.append([float(x) for x in (loss, *checked)])
            update(advance=1)
            if records[-1][1] < best_loss:
                best, best_epoch, best_loss = mlp, epoch, records[-1][1]
            elif epoch - best_epoch >= recipe.patience:
                break
        return jax.tree.map(np.asarray, best), History(*np.array(records).T.copy())


def initial_mlp(rng: Generator, inputs: np.ndarray, recipe: AbstractRecipe, dimension: int) -> MLP:
    """Standardisation from the training inputs, and He's random weights."""
    # The paper divides by the variance, not by the standard deviation.
    spread = inputs.std(axis=0) if recipe.scale_free else inputs.var(axis=0)
    widths = [inputs.shape[1], *recipe.widths(dimension), recipe.outputs]
    weights = [rng.normal(0, (2 / a) ** 0.5, (a, b)) for a, b in itertools.pairwise(widths)]
    biases = [np.full(width, 0.01) for width in widths[1:]]
    if recipe.scale_free:
        weights[-1] *= 0.1  # Start at the closed-form guess, near the band.
    spread = np.where(inputs.std(axis=0) > 1e-6, spread, 1.0)
    return MLP(inputs.mean(axis=0), spread, tuple(weights), tuple(biases))


@eqx.filter_jit
def _epoch(
    objective: Objective, steps: int, mlp: MLP, state: PyTree, examples: Examples, batches: Any
) -> tuple[MLP, optax.OptState, Array]:
    optimiser = objective.recipe.optimiser(steps)

    def with_layers(layers: PyTree) -> MLP:
        return MLP(mlp.mean, mlp.spread, *layers)

    def step(carry: tuple, rows: Array) -> tuple[tuple, Array]:
        layers, state = carry
        batch = jax.tree.map(lambda x: x[rows], examples)
        loss, slope = jax.value_and_grad(lambda w: objective(with_layers(w), batch)[0])(layers)
        # A stencil that is singular to rounding has no gradient to offer.
        slope = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0.0), slope)
        updates, state = optimiser.update(slope, state, layers)
        return (optax.apply_updates(layers, updates), state), loss

    (layers, state), losses = jax.lax.scan(step, ((mlp.weights, mlp.biases), state), batches)
    return with_layers(layers), state, jnp.mean(losses)
