"""What the laws compare with. Nothing here calls the library."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


def monomial_powers(degree: int, dimension: int) -> Int[np.ndarray, "terms dimension"]:
    """Every multi-index α with |α| ≤ degree."""
    every = itertools.product(range(degree + 1), repeat=dimension)
    return np.array([powers for powers in every if sum(powers) <= degree])


class Polynomial(NamedTuple):
    """p(x) = Σ c_α x^α, at one point or at many."""

    powers: Int[np.ndarray, "terms dimension"]
    coefficients: Float[np.ndarray, " terms"]

    def __call__(self, x):
        return (np.asarray(x)[..., None, :] ** self.powers).prod(axis=-1) @ self.coefficients

    @property
    def dimension(self) -> int:
        return self.powers.shape[1]

    def derivative(self, axis: int) -> "Polynomial":
        lowered = self.powers - np.eye(self.dimension, dtype=int)[axis]
        return Polynomial(lowered.clip(0), self.coefficients * self.powers[:, axis])

    def gradient(self, x):
        return np.stack([self.derivative(axis)(x) for axis in range(self.dimension)], axis=-1)

    def diffusion(self, conductivity, x):
        """∇·(k∇p), for a constant matrix k."""
        axes = range(self.dimension)
        return sum(self.derivative(axis).gradient(x) @ conductivity[axis] for axis in axes)

    def laplacian(self, x):
        return self.diffusion(np.eye(self.dimension), x)
