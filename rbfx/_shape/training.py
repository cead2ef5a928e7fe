"""`train`: a network for any kernel, dimension, size, degree and band.

It draws stencils, has the recipe make examples of them, sets a fifth aside, and descends.
"""

from collections.abc import Mapping
from typing import TypeAlias

import jax
import numpy as np
from numpy.random import Generator

from .._core.kernels import AbstractKernel, InverseMultiquadric, SplineBlend
from .._core.polynomials import monomial_count, operator_defaults
from .._runtime.checks import Data, as_count, as_points, require_jax
from .._runtime.progress import progress_bar
from .._runtime.tracing import take
from .._runtime.types import Points
from .band import BAND, Band, as_band
from .descent import Objective, descend, initial_mlp
from .error_recipe import ErrorRecipe
from .features import AbstractFeatures
from .network import Network
from .recipes import AbstractRecipe, BandRecipe
from .samples import Stencils

Mix: TypeAlias = Mapping[tuple[int, int], float]
"""For each (size, degree), its relative number of samples."""

_VALIDATION_FRACTION = 0.2
_DEFAULT_KERNEL = InverseMultiquadric()


def _recipe_for(kernel: AbstractKernel, recipe: AbstractRecipe | None) -> AbstractRecipe:
    """The user's recipe, checked, or the kernel's default."""
    if not isinstance(kernel, AbstractKernel) or not kernel.has_shape:
        raise ValueError(f"{kernel!r} is no kernel with an ε to learn. Try rbfx.Gaussian().")
    is_blend = kernel == SplineBlend()
    if recipe is None:
        return ErrorRecipe() if is_blend else BandRecipe()
    if is_blend != isinstance(recipe, ErrorRecipe):
        raise ValueError(
            f"{type(recipe).__name__} cannot train {kernel}. ErrorRecipe goes with SplineBlend(), "
            "whose weight is left open, and the others with all other kernels. Leave out `recipe`."
        )
    return recipe


def _dimension_of(cloud: Points | None, dimension: int | None) -> int:
    if dimension is None:
        return 2 if cloud is None else cloud.shape[1]
    if cloud is not None and dimension != cloud.shape[1]:
        raise ValueError(f"`points` are {cloud.shape[1]}-D, not {dimension}-D. Drop `dimension`.")
    return as_count(dimension, "dimension")


def _as_mix(dimension: int, size: int | None, degree: int | None, mix: Mix | None) -> Mix:
    """The bases to train for, checked."""
    if mix is not None and (size, degree) != (None, None):
        raise ValueError("Give either `size` and `degree`, or `mix`, not both.")
    if not mix:
        size = None if size is None else as_count(size, "size", 2)
        degree = None if degree is None else as_count(degree, "degree", 0)
        degree, size = operator_defaults(dimension, degree, size)
        mix = {(size, degree): 1.0}
    for size, degree in mix:
        if size <= monomial_count(degree, dimension):
            raise ValueError(
                f"Degree {degree} in {dimension}-D has {monomial_count(degree, dimension)} "
                f"monomials, so ε has no effect on {size} nodes. Raise `size` or lower `degree`."
            )
    return mix


def _training_stencils(
    rng: Generator,
    recipe: AbstractRecipe,
    features: AbstractFeatures,
    cloud: Points | None,
    *,
    count: int,
    size: int,
    dimension: int,
) -> Stencils:
    """Stencils of the user's cloud, or else of the recipe's own."""
    if cloud is None:
        return recipe.draw(rng, count, size, dimension, features)
    needed = max(size, 10)
    if len(cloud) < needed:
        raise ValueError(
            f"Training on stencils of {size} nodes needs at least {needed} distinct points, "
            f"but there are only {len(cloud)}. Leave out `points` to train on generated clouds."
        )
    return recipe.pick(rng, cloud, count, size)


def train(
    kernel: AbstractKernel = _DEFAULT_KERNEL,
    *,
    dimension: int | None = None,
    size: int | None = None,
    degree: int | None = None,
    band: Band = BAND,
    points: Data | None = None,
    features: AbstractFeatures | None = None,
    recipe: AbstractRecipe | None = None,
    mix: Mix | None = None,
    samples: int | None = None,
    epochs: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Network:
    """Train a network to put stencils' conditions in the band. It needs no labels.

    For `SplineBlend()` it learns ε and the spline's weight that give the most accurate weights.

    Args:
        kernel: Any kernel that has an ε.
        dimension: The dimension; by default that of `points`, or 2.
        size: Nodes in a stencil; by default as for operators.
        degree: The polynomial degree; by default as for operators.
        band: The lowest and highest condition to aim for. For `SplineBlend()` only the highest
            counts, and is 1e14 unless a band is given.
        points: A cloud `(N, d)` whose stencils to train on, in place of generated ones.
        features: What the network sees; by default the recipe's own.
        recipe: `BandRecipe()`, the default, or `PaperRecipe()`; for `SplineBlend()`,
            `ErrorRecipe()`.
        mix: In place of `size` and `degree`, the relative number of samples for each
            `(size, degree)`. The one network then serves their whole range.
        samples: Stencils in all, of which a fifth are for validation; by default the recipe's own.
        epochs: The most passes over them; by default the recipe's own.
        seed: Fixes the samples, the first weights and the batches.
        progress: Whether to show progress bars on standard error.

    Returns:
        The network, for `LearnedShape(network)` and `save`. `.history` holds the losses.

    Raises:
        ValueError: If the kernel has no ε, or no ε brings the stencils into the band.

    Examples:
        >>> network = rbfx.train(rbfx.Matern(2.5), dimension=1, size=6, degree=1, samples=2000)
        >>> bool(network.history.in_band[-1] > 0.95)
        True
    """
    require_jax()
    recipe = _recipe_for(kernel, recipe)
    band = as_band(recipe.band if band is BAND else band)
    features = recipe.features if features is None else features
    cloud = None if points is None else np.unique(as_points(points), axis=0)
    dimension = _dimension_of(cloud, dimension)
    mix = _as_mix(dimension, size, degree, mix)
    sizes = [size for size, _ in mix]
    degrees = [degree for _, degree in mix]
    if kernel == SplineBlend() and min(degrees) < kernel.min_degree:
        raise ValueError("SplineBlend needs a degree of 2 or more. Raise `degree` or `size`.")
    if len(mix) > 1 and not (recipe.scale_free and features.general):
        raise ValueError("A `mix` of bases needs the default recipe and its features.")
    samples = as_count(recipe.samples if samples is None else samples, "samples", 10)
    epochs = as_count(recipe.epochs if epochs is None else epochs, "epochs")
    rng = np.random.default_rng(as_count(seed, "seed", 0))

    parts = []
    for (size, degree), weight in mix.items():
        count = max(1, round(samples * weight / sum(mix.values())))
        stencils = _training_stencils(
            rng, recipe, features, cloud, count=count, size=size, dimension=dimension
        )
        with progress_bar(f"Measuring stencils of {size} nodes", progress):
            parts.append(recipe.examples(stencils, features, kernel, degree, band))
    examples = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    order = recipe.shuffled(rng, len(examples.inputs))
    if len(order) < 5:
        raise ValueError(
            f"No ε brings these stencils into the band {band}: they cannot determine the "
            "polynomials, or the band is out of this kernel's reach. Change `degree` or `band`."
        )
    split = round(_VALIDATION_FRACTION * len(order))
    validation = take(examples, order[:split])
    training = take(examples, order[split:])

    # Only `PaperRecipe` uses the degree here, and it has just one.
    objective = Objective(recipe=recipe, kernel=kernel, degree=min(degrees), band=band)
    with progress_bar("Training", progress, epochs) as update_bar:
        mlp = initial_mlp(rng, training.inputs, recipe, dimension)
        mlp, history = descend(rng, objective, mlp, training, validation, epochs, update_bar)
    return Network(
        mlp=mlp,
        features=features,
        kernel=kernel,
        history=history,
        dimension=dimension,
        sizes=(min(sizes), max(sizes)),
        degrees=(min(degrees), max(degrees)),
        band=band,
        scale_free=recipe.scale_free,
    )
