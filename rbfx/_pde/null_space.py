"""What a problem may leave undetermined: the level of a component, or a rigid motion."""

import enum
from typing import TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._runtime.tracing import known
from .._runtime.types import Values


class Nullity(enum.IntEnum):
    """Whether the equations have a null vector that goes with some field."""

    NONE = 0
    EXACT = 1  # The field itself can be added to u.
    OTHER = 2  # Some other function can, and the field is a null vector of the transpose.


class NullMode(eqx.Module):
    """An affine field z(x) = a + B·x that may be a null vector.

    Attributes:
        coefficients: A row (a, B) for each component. They stay concrete under `jit`.
        nullity: Its `Nullity`, which may be traced.
    """

    coefficients: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    nullity: Int[Values, ""]

    def __init__(
        self, coefficients: Float[np.ndarray, "components _"], nullity: Int[Values, ""]
    ) -> None:
        self.coefficients = tuple(map(tuple, coefficients.tolist()))
        self.nullity = nullity

    @property
    def uniform(self) -> Float[np.ndarray, " components"]:
        """The field, if it is the same everywhere, and otherwise 0."""
        table = np.array(self.coefficients)
        return np.zeros(len(table)) if table[:, 1:].any() else table[:, 0]

    def at(self, points: Values) -> Float[Values, "_ components"]:
        return affine_field(np.array(self.coefficients), points)


NullSpace: TypeAlias = list[NullMode]


def affine_field(
    coefficients: Float[np.ndarray, "components _"], points: Values
) -> Float[Values, "_ components"]:
    return coefficients[:, 0] + points @ coefficients[:, 1:].T


def constant_field(
    component: int, components: int, dimension: int
) -> Float[np.ndarray, "components _"]:
    """The coefficients of 1 in one component."""
    coefficients = np.zeros((components, 1 + dimension))
    coefficients[component, 0] = 1.0
    return coefficients


def possible(modes: NullSpace) -> NullSpace:
    """Without those that are known to be no null vector."""
    return [mode for mode in modes if known(mode.nullity, int(Nullity.OTHER)) != Nullity.NONE]
