"""The numbers that define a shape. Concrete ones are constants to JAX, even in an argument."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..._runtime.checks import Data, as_array
from ..._runtime.tracing import detached, is_traced, known
from ..._runtime.types import Tree, Values


class Parameter(eqx.Module):
    """An array, which is a leaf of its pytree only if it is traced."""

    traced: Float[Values, "..."] | None
    constants: tuple[float, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, array: Float[Values, "..."]) -> None:
        self.traced = array if is_traced(array) else None
        self.constants = () if is_traced(array) else tuple(np.ravel(array).tolist())
        self.shape = array.shape

    @property
    def value(self) -> Float[Values, "..."]:
        return np.reshape(self.constants, self.shape) if self.traced is None else self.traced

    @property
    def plain(self) -> tuple[float, ...] | Float[Values, "..."]:
        """Python's numbers, unless they are traced."""
        return self.constants if self.traced is None else self.traced


def as_position(data: Data, name: str) -> Parameter:
    array = as_array(data, name)
    if array.ndim > 1 or not array.size or not np.isfinite(known(array, 0.0)).all():
        raise ValueError(f"`{name}` must be one finite number for each axis, not {data!r}.")
    return Parameter(array.reshape(-1))


def as_length(data: Data, name: str, shape: str) -> Parameter:
    array = as_array(data, name)
    if array.ndim or not 0 < known(array, 1.0) < np.inf:
        raise ValueError(
            f"`{name}` must be one positive number, or the {shape} is empty. It is {data!r}."
        )
    return Parameter(array)


def without_gradients(tree: Tree) -> Tree:
    """The tree as if it had been made of concrete numbers, where only `grad` traces it."""

    def concrete(leaf: object) -> object:
        if isinstance(leaf, Parameter):
            return Parameter(detached(leaf.value))
        leaf = detached(leaf)
        return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf

    return jax.tree.map(concrete, tree, is_leaf=lambda leaf: isinstance(leaf, Parameter))
