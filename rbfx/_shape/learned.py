"""The default shape rule: a network's prediction, checked by the guard."""

import functools
from pathlib import Path
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._core.kernels import AbstractKernel, Gaussian, InverseMultiquadric, SplineBlend
from .._runtime.machine import in_parallel
from .._runtime.types import Scalar, Stencil
from .._stencil.blend import ShapeParameters
from .band import BAND, Band, flat_guess
from .network import Network, load_network
from .rules import AbstractShape, guessed_epsilon

# Stencils whose features stay in a core's cache.
_BLOCK = 512
SHIPPED_KERNELS: dict[type[AbstractKernel], str] = {
    Gaussian: "gaussian",
    InverseMultiquadric: "imq",
    SplineBlend: "blend",
}


def shipped_path(kind: type[AbstractKernel], dimension: int) -> Path:
    """Where the shipped network of a kernel class and dimension is kept."""
    return Path(__file__).parent / "networks" / f"{SHIPPED_KERNELS[kind]}-{dimension}d.rbfx"


@functools.cache
def _shipped(kind: type[AbstractKernel], dimension: int) -> Network | None:
    if kind not in SHIPPED_KERNELS or not shipped_path(kind, dimension).exists():
        return None
    return load_network(shipped_path(kind, dimension))


def shipped_epsilons(
    stencils: Float[np.ndarray, "stencils size dimension"], kernel: AbstractKernel, degree: int
) -> Float[np.ndarray, " stencils"]:
    """εR from the shipped network, or else the closed-form guess, with no guard and in NumPy."""
    count, size, dimension = stencils.shape
    network = _shipped(type(kernel), dimension)
    if network is None or not network.serves(kernel, dimension, size, degree):
        return np.full(count, np.exp(flat_guess(kernel, size, dimension, BAND)))
    blocks = np.array_split(stencils, 1 + count // _BLOCK)
    return np.concatenate(
        in_parallel(lambda block: network._scaled_epsilons(block, degree), blocks)
    )


def _span(limits: tuple[int, int]) -> str:
    lowest, highest = limits
    return str(lowest) if lowest == highest else f"{lowest} to {highest}"


class LearnedShape(AbstractShape):
    """ε from a network, with a guard that corrects each stencil that misses the band.

    For `SplineBlend()` the network chooses the spline's weight too, and the guard raises that
    where the condition is above 1e14.

    Args:
        network: A network from `train` or `load_network`. `None` takes the shipped one; where there
            is none for the basis, the guard starts from a closed-form guess.
        guard: Whether to correct misses, and to back ε off where weights would be unstable.

    Raises:
        ValueError: On use, if the network was trained for another basis, or if there is neither a
            network nor a guard.

    Examples:
        >>> basis = rbfx.Basis(shape=rbfx.LearnedShape(guard=False), degree=0)
        >>> print(rbfx.choose_shape(np.arange(10.0).reshape(1, 10, 1), basis).in_band)
        [ True]
    """

    network: Network | None = None
    guard: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        if not isinstance(self.network, Network | None):
            raise ValueError(
                f"`network` must come from rbfx.train or rbfx.load_network(path), not be a "
                f"{type(self.network).__name__}."
            )

    def _network_for(
        self, kernel: AbstractKernel, dimension: int, size: int, degree: int
    ) -> Network | None:
        """The user's network or else the shipped one, if it was trained for this basis."""
        network = _shipped(type(kernel), dimension) if self.network is None else self.network
        if network is None or not network.serves(kernel, dimension, size, degree):
            return None
        return network

    def blends(self, dimension: int, size: int, degree: int) -> bool:
        """Whether it has a network for `SplineBlend()` on such stencils."""
        return self._network_for(SplineBlend(), dimension, size, degree) is not None

    def prepare(
        self, kernel: AbstractKernel, dimension: int, size: int, degree: int
    ) -> AbstractShape:
        network = self._network_for(kernel, dimension, size, degree)
        if network is not None:
            return LearnedShape(network, self.guard)
        basis = f"{kernel} on {size} nodes in {dimension}-D with degree {degree}"
        remedy = f"rbfx.train({kernel}, dimension={dimension}, size={size}, degree={degree})"
        if self.network is not None:
            own = self.network
            raise ValueError(
                f"The network was trained for {own.kernel} on {_span(own.sizes)} nodes in "
                f"{own.dimension}-D with degree {_span(own.degrees)}, not for {basis}. "
                f"Give the Basis those settings, or make a network with {remedy}."
            )
        if not self.guard:
            raise ValueError(
                f"No network is shipped for {basis}. Keep guard=True, or make one with {remedy}."
            )
        return self

    def propose(self, stencil: Stencil, kernel: AbstractKernel, degree: int) -> Scalar:
        if self.network is None:
            return guessed_epsilon(stencil, kernel, BAND)
        return self.network(stencil, degree)

    def tuning(self, stencil: Stencil, kernel: AbstractKernel, degree: int) -> ShapeParameters:
        if self.network is None:
            return self.propose(stencil, kernel, degree)
        return self.network.tuning(stencil, degree)

    @property
    def target(self) -> Band:
        return BAND if self.network is None else self.network.band

    @property
    def search(self) -> Literal["none", "guard", "centre"]:
        return "guard" if self.guard else "none"
