"""`train`: a network for any kernel, dimension, size, degree and band."""

from collections.abc import Mapping

import jax
import numpy as np

from .._core.kernels import AbstractKernel, InverseMultiquadric, SplineBlend
from .._core.polynomials import monomial_count, operator_defaults
from .._runtime.checks import Data, as_count, as_points, require_jax
from .._runtime.progress import progress_bar
from .._runtime.tracing import take
from .band import BAND, Band, as_band
from .descent import Objective, initial_mlp
from .error_recipe import ErrorRecipe
from .features import AbstractFeatures
from .network import Network
from .recipes import AbstractRecipe, BandRecipe

Mix = Mapping[tuple[int, int], float]
_VALIDATION_SHARE = 0.2
_DEFAULT_KERNEL = InverseMultiquadric()


def _bases(dimension: int, size: int | None, degree: int | None, mix: Mix | None) -> Mix:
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
        mix: In place of `size` and `degree`, a share of the samples for each `(size, degree)`. The
            one network then serves their whole range.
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
    if not isinstance(kernel, AbstractKernel) or not kernel.has_shape:
        raise ValueError(f"{kernel!r} is no kernel with an ε to learn. Try rbfx.Gaussian().")
    blend = kernel == SplineBlend()
    recipe = recipe or (ErrorRecipe() if blend else BandRecipe())
    if blend != isinstance(recipe, ErrorRecipe):
        raise ValueError(
            f"{type(recipe).__name__} cannot train {kernel}. ErrorRecipe goes with SplineBlend(), "
            "whose weight is left open, and the others with all other kernels. Leave out `recipe`."
        )
    band = as_band(recipe.band if band is BAND else band)
    features = features or recipe.features
    cloud = None if points is None else np.unique(as_points(points), axis=0)
    if cloud is not None and dimension not in (None, cloud.shape[1]):
        raise ValueError(f"`points` are {cloud.shape[1]}-D, not {dimension}-D. Drop `dimension`.")
    usual = 2 if cloud is None else cloud.shape[1]
    dimension = as_count(usual if dimension is None else dimension, "dimension")
    mix = _bases(dimension, size, degree, mix)
    if blend and min(degree for _, degree in mix) < kernel.min_degree:
        raise ValueError("SplineBlend needs a degree of 2 or more. Raise `degree` or `size`.")
    if len(mix) > 1 and not (recipe.scale_free and features.general):
        raise ValueError("A `mix` of bases needs the default recipe and its features.")
    samples = as_count(recipe.samples if samples is None else samples, "samples", 10)
    epochs = as_count(recipe.epochs if epochs is None else epochs, "epochs")
    rng = np.random.default_rng(as_count(seed, "seed", 0))

    parts = []
    for (size, degree), share in mix.items():
        count = max(1, round(samples * share / sum(mix.values())))
        if cloud is None:
            stencils = recipe.draw(rng, count, size, dimension, features)
        elif len(cloud) < (needed := max(size, 10)):
            raise ValueError(
                f"Training on stencils of {size} nodes needs at least {needed} distinct points, "
                f"but there are only {len(cloud)}. Leave out `points` to train on generated clouds."
            )
        else:
            stencils = recipe.pick(rng, cloud, count, size)
        with progress_bar(f"Measuring stencils of {size} nodes", progress):
            parts.append(recipe.examples(stencils, features, kernel, degree, band))
    examples = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    order = recipe.shuffled(rng, len(examples[0]))
    if len(order) < 5:
        raise ValueError(
            f"No ε brings these stencils into the band {band}: they cannot determine the "
            "polynomials, or the band is out of this kernel's reach. Change `degree` or `band`."
        )
    split = round(_VALIDATION_SHARE * len(order))
    validation, training = take(examples, order[:split]), take(examples, order[split:])
    sizes, degrees = ((min(column), max(column)) for column in zip(*mix, strict=True))
    objective = Objective(recipe, kernel, degrees[0], band)
    with progress_bar("Training", progress, epochs) as update:
        mlp = initial_mlp(rng, training[0], recipe, dimension)
        mlp, history = objective.descend(rng, mlp, (training, validation), epochs, update)
    settings = dimension, sizes, degrees, band, recipe.scale_free
    return Network(mlp, features, kernel, history, *settings)
