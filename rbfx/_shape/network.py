"""The network that predicts ε, or a blend's two parameters, and its stored form.

A small MLP maps a stencil's features to outputs y, which are read in one of three ways:

    as in the paper    ε = |y|
    scale-free         log(ε R) = the flat limit's guess + y / slope        (band.py)
    for the blend      log e and log σ lie sigmoid(y) along their ranges    (_stencil/blend.py)
"""

import itertools
import os
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.elementary import log
from .._core.kernels import AbstractKernel, SplineBlend, kernel_from_record, kernel_record
from .._runtime.archive import read_archive, reading
from .._runtime.types import Same, Scalar, Stencil, Values
from .._stencil.blend import (
    SCALED_EPSILON_RANGE,
    SPLINE_RATIO_RANGE,
    ShapeParameters,
    blend_parameters,
    epsilon_of,
)
from .._stencil.system import normalise
from .band import Band, as_band, flat_guess, flat_slope
from .features import (
    AbstractFeatures,
    CentreFeatures,
    CloudFeatures,
    CoordinateFeatures,
    DistanceFeatures,
    basis_features,
    cloud_features,
)

# By their names in a stored network.
_FEATURES = {
    "centre": CentreFeatures,
    "cloud": CloudFeatures,
    "coordinate": CoordinateFeatures,
    "distance": DistanceFeatures,
}


class MLP(eqx.Module):
    """Standardisation, then dense layers with ReLU between them."""

    mean: Float[Values, " inputs"]
    spread: Float[Values, " inputs"]
    weights: tuple[Float[Values, "_ _"], ...]
    biases: tuple[Float[Values, " _"], ...]

    def __call__(self, inputs: Same) -> Same:
        """The outputs, along the last axis."""
        x: Any = (inputs - self.mean) / self.spread
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            x = x @ weight + bias
            x = np.maximum(x, 0.0) if isinstance(x, np.ndarray) else jax.nn.relu(x)
        return x @ self.weights[-1] + self.biases[-1]


class History(eqx.Module):
    """How training went, epoch by epoch.

    Attributes:
        training: The loss on the training stencils.
        validation: The loss on the validation stencils. The network keeps the best epoch's weights.
        in_band: The fraction of the validation stencils in the band.
    """

    training: Float[Values, " epochs"]
    validation: Float[Values, " epochs"]
    in_band: Float[Values, " epochs"]


def network_inputs(
    features: AbstractFeatures, scale_free: bool, stencil: Stencil
) -> Float[Array, " features"]:
    """Logarithms of the normalised stencil's features; or, as in the paper, inverse distances."""
    if not scale_free:
        return 1 / features(stencil) if features.positive else features(stencil)
    values = features(stencil if features.general else normalise(stencil)[0])
    return log(jnp.maximum(values, 1e-300)) if features.positive else values


def fractions_of_ranges(outputs: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """Where a blend's outputs put log e and log σ, from 0 to 1 along their ranges."""
    return jax.nn.sigmoid(outputs)


class Network(eqx.Module):
    """A trained map from a stencil to its ε, as `train` and `load_network` return it.

    One for `SplineBlend()` gives the spline's weight too, by `.tuning(stencil)`.

    Attributes:
        kernel: The kernel that it was trained for.
        dimension: The dimension that it was trained for.
        sizes: The smallest and largest stencil size that it serves.
        degrees: The lowest and highest polynomial degree that it serves.
        band: The conditions that it aims for.
        features: What it sees of a stencil.
        scale_free: Whether it predicts log(ε·R) from the normalised stencil, and not, as in the
            paper, ε itself from the stencil as it lies.
        history: The losses during training.
    """

    mlp: MLP
    features: AbstractFeatures
    kernel: AbstractKernel
    history: History
    dimension: int = eqx.field(static=True)
    sizes: tuple[int, int] = eqx.field(static=True)
    degrees: tuple[int, int] = eqx.field(static=True)
    band: Band = eqx.field(static=True)
    scale_free: bool = eqx.field(static=True)

    def __call__(
        self, stencil: Float[Values, "size dimension"], degree: int | None = None
    ) -> Scalar:
        """ε for one stencil. `degree` defaults to the lowest that the network serves."""
        return jnp.asarray(epsilon_of(self.tuning(stencil, degree)))

    def tuning(
        self, stencil: Float[Values, "size dimension"], degree: int | None = None
    ) -> ShapeParameters:
        """All that it chooses: ε, or for `SplineBlend()` an `.epsilon` and a `.spline_weight`."""
        stencil = jnp.asarray(stencil)
        inputs = network_inputs(self.features, self.scale_free, stencil)
        if not self.scale_free:
            return jnp.abs(self.mlp(inputs)[0]) + 1e-300  # Kernels depend on ε² alone.

        size, dimension = stencil.shape
        degree = min(self.degrees) if degree is None else degree
        radius = normalise(stencil).radius
        outputs = self.mlp(jnp.concatenate([inputs, basis_features(size, dimension, degree)]))
        if self.kernel == SplineBlend():
            low, high = np.log([SCALED_EPSILON_RANGE, SPLINE_RATIO_RANGE]).T
            scaled_epsilon, spline_ratio = jnp.exp(
                low + (high - low) * fractions_of_ranges(outputs)
            )
            return blend_parameters(radius, degree, scaled_epsilon, spline_ratio)

        return jnp.exp(self._log_scaled_epsilon(outputs[0], size, dimension)) / radius

    def _log_scaled_epsilon(self, output: Values, size: int, dimension: int) -> Values:
        """log εR. The output is the amount by which the guess misses the band, in log κ."""
        guess = flat_guess(self.kernel, size, dimension, self.band)
        return guess + (output / flat_slope(self.kernel, size, dimension)).clip(-15.0, 15.0)

    def _scaled_epsilons(
        self, stencils: Float[np.ndarray, "stencils size dimension"], degree: int
    ) -> Float[np.ndarray, " stencils"]:
        """εR from a network with `CloudFeatures`, for many stencils and with nothing compiled."""
        count, size, dimension = stencils.shape
        features = cloud_features(np.ascontiguousarray(stencils.T)).T
        context = np.tile(basis_features(size, dimension, degree), (count, 1))
        inputs = np.hstack([np.log(np.maximum(features, 1e-300)), context])
        output = jax.tree.map(np.asarray, self.mlp)(inputs)[:, 0]
        return np.exp(self._log_scaled_epsilon(output, size, dimension))

    def serves(self, kernel: AbstractKernel, dimension: int, size: int, degree: int) -> bool:
        """Whether it was trained for this basis."""
        return (
            kernel_record(kernel) == kernel_record(self.kernel)
            and dimension == self.dimension
            and min(self.sizes) <= size <= max(self.sizes)
            and min(self.degrees) <= degree <= max(self.degrees)
        )


def network_record(network: Network) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A network as the header and arrays of an archive."""
    names = {kind: name for name, kind in _FEATURES.items()}
    if type(network.features) not in names:
        raise ValueError(
            f"A network with {type(network.features).__name__} cannot be stored in rbfx's format. "
            "Use equinox.tree_serialise_leaves for it."
        )
    mlp = network.mlp
    header = {
        "kernel": kernel_record(network.kernel),
        "features": names[type(network.features)],
        "dimension": network.dimension,
        "sizes": network.sizes,
        "degrees": network.degrees,
        "band": network.band,
        "scale_free": network.scale_free,
        "layers": len(mlp.weights),
    }
    arrays = {
        "mean": mlp.mean,
        "spread": mlp.spread,
        "training": network.history.training,
        "validation": network.history.validation,
        "in_band": network.history.in_band,
    }
    arrays |= {f"weight{i}": weight for i, weight in enumerate(mlp.weights)}
    arrays |= {f"bias{i}": bias for i, bias in enumerate(mlp.biases)}
    return header, {name: np.asarray(array) for name, array in arrays.items()}


def _mlp_from_arrays(arrays: dict[str, np.ndarray], layers: int) -> MLP:
    """The stored MLP. `reading` puts the file's name before its errors."""
    mlp = MLP(
        mean=arrays["mean"],
        spread=arrays["spread"],
        weights=tuple(arrays[f"weight{i}"] for i in range(layers)),
        biases=tuple(arrays[f"bias{i}"] for i in range(layers)),
    )
    widths = [len(mlp.spread), *map(len, mlp.biases)]
    if [weight.shape for weight in mlp.weights] != list(itertools.pairwise(widths)):
        raise ValueError("its layers do not fit together")
    if not all(np.isfinite(array).all() for array in jax.tree.leaves(mlp)):
        raise ValueError("its weights are not finite")
    return mlp


def network_from_record(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Network:
    """The network that `network_record` described."""
    smallest, largest = header["sizes"]
    lowest, highest = header["degrees"]
    return Network(
        mlp=_mlp_from_arrays(arrays, header["layers"]),
        features=_FEATURES[header["features"]](),
        kernel=kernel_from_record(header["kernel"]),
        history=History(
            training=arrays["training"], validation=arrays["validation"], in_band=arrays["in_band"]
        ),
        dimension=header["dimension"],
        sizes=(smallest, largest),
        degrees=(lowest, highest),
        band=as_band(header["band"]),
        scale_free=header["scale_free"],
    )


def load_network(path: str | os.PathLike[str]) -> Network:
    """Read a network that `save` or `rbfx train` wrote.

    Raises:
        ValueError: If the file is missing, damaged, of a newer format, or holds something else.
    """
    kind, header, arrays = read_archive(path)
    if kind != "network":
        raise ValueError(f"{path} holds no network but a model of kind {kind!r}. Use rbfx.load.")
    with reading(path):
        return network_from_record(header, arrays)
