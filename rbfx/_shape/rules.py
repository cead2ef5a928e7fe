"""What a shape rule is, and the rules that need no network.

A rule *proposes* ε for one stencil, and says whether a search on the condition is to follow.
choice.py carries both out.
"""

import abc
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.kernels import AbstractKernel
from .._runtime.checks import as_array
from .._runtime.tracing import known
from .._runtime.types import Number, Scalar, Stencil, Values
from .._stencil.blend import ShapeParameters
from .._stencil.system import normalise, square_distances, square_norm
from .band import BAND, Band, as_band, flat_guess


class AbstractShape(eqx.Module):
    """A rule for ε. Subclass it and write `propose`.

    Examples:
        >>> class InverseWidth(rbfx.AbstractShape):
        ...     def propose(self, stencil, kernel, degree):
        ...         return 1 / jnp.ptp(stencil)
        >>> basis = rbfx.Basis(shape=InverseWidth(), degree=0)
        >>> print(rbfx.choose_shape([[[0.0], [1.0], [4.0]]], basis).epsilon)
        [0.25]
    """

    target: ClassVar[Band] = BAND
    """The band that `in_band` refers to."""
    search: ClassVar[Literal["none", "guard", "centre"]] = "none"
    """What follows the proposal: nothing, a search for the band, or one for its centre."""

    @abc.abstractmethod
    def propose(self, stencil: Stencil, kernel: AbstractKernel, degree: int) -> Scalar:
        """ε for one stencil, in the stencil's own units."""

    def tuning(self, stencil: Stencil, kernel: AbstractKernel, degree: int) -> ShapeParameters:
        """All that the rule chooses for one stencil: ε, unless it sets a blend's weight too."""
        return self.propose(stencil, kernel, degree)

    def prepare(
        self, kernel: AbstractKernel, dimension: int, size: int, degree: int
    ) -> "AbstractShape":
        """The rule to use for this basis; the place to refuse one."""
        return self


class FixedShape(AbstractShape):
    """The same ε for every stencil.

    Args:
        epsilon: A positive number, in units of 1 / length. It may be traced.
    """

    epsilon: Float[Values, ""]

    def __init__(self, epsilon: Number) -> None:
        is_number = not isinstance(epsilon, str | bool)  # NumPy would convert these too.
        self.epsilon = as_array(epsilon if is_number else np.nan, "epsilon").copy()
        if self.epsilon.ndim or not 0 < known(self.epsilon, 1.0) < np.inf:
            raise ValueError(f"`epsilon` must be one positive, finite number, not {epsilon!r}.")

    def propose(self, stencil: Stencil, kernel: AbstractKernel, degree: int) -> Scalar:
        return jnp.asarray(self.epsilon, float)


class HardyShape(AbstractShape):
    """Hardy's rule: ε = 1 / (0.815·d), with d the mean distance to the nearest neighbour."""

    def propose(self, stencil: Stencil, kernel: AbstractKernel, degree: int) -> Scalar:
        squares = jnp.where(jnp.eye(len(stencil), dtype=bool), jnp.inf, square_distances(stencil))
        return 1 / (0.815 * jnp.mean(jnp.sqrt(jnp.min(squares, axis=0))))


class _Weighting(NamedTuple):
    """Weights on the nodes that sum to 1, and how far the last step found them from the best."""

    weights: Float[Array, " size"]
    gap: Scalar
    steps: Int[Array, ""]


def enclosing_diameter(stencil: Stencil) -> Scalar:
    """The diameter of the smallest ball that holds the nodes.

    Its squared radius is the largest variance of any weighting of the nodes. Each step moves
    weight from the nearest weighted node to the farthest node, by the best amount.
    """
    nodes, _, radius = normalise(stencil)
    fixed = jax.lax.stop_gradient(nodes)

    def unfinished(state: _Weighting) -> Bool[Array, ""]:
        return (state.gap > 1e-10) & (state.steps < 2000)

    def step(state: _Weighting) -> _Weighting:
        weights = state.weights
        squares = square_norm(fixed - weights @ fixed)
        far = jnp.argmax(squares)
        near = jnp.argmin(jnp.where(weights > 0, squares, jnp.inf))
        gap = squares[far] - squares[near]
        move = gap / (2 * square_norm(fixed[far] - fixed[near]) + 1e-300)
        move = jnp.minimum(move, weights[near])
        weights = weights.at[far].add(move).at[near].add(-move)
        return _Weighting(weights=weights, gap=gap, steps=state.steps + 1)

    on_farthest = jax.nn.one_hot(jnp.argmax(square_norm(fixed)), len(fixed), dtype=float)
    start = _Weighting(weights=on_farthest, gap=jnp.ones(()), steps=jnp.zeros((), int))
    weights = jax.lax.while_loop(unfinished, step, start).weights
    # At the maximum, the variance has the same gradient with the weights fixed.
    variance = weights @ square_norm(nodes - weights @ nodes)
    return 2 * jnp.sqrt(variance) * radius


class FrankeShape(AbstractShape):
    """Franke's rule: ε = 0.8·√n / D, with D the diameter of the smallest enclosing ball."""

    def propose(self, stencil: Stencil, kernel: AbstractKernel, degree: int) -> Scalar:
        return 0.8 * len(stencil) ** 0.5 / enclosing_diameter(stencil)


class ModifiedFrankeShape(AbstractShape):
    """Franke's rule with a fourth root: ε = 0.8·n^(1/4) / D."""

    def propose(self, stencil: Stencil, kernel: AbstractKernel, degree: int) -> Scalar:
        return 0.8 * len(stencil) ** 0.25 / enclosing_diameter(stencil)


def guessed_epsilon(stencil: Stencil, kernel: AbstractKernel, band: Band) -> Scalar:
    """Where a search starts when no network says better."""
    size, dimension = stencil.shape
    return jnp.exp(flat_guess(kernel, size, dimension, band)) / normalise(stencil).radius


class SearchedShape(AbstractShape):
    """The ε whose true condition is the geometric centre of the band, by root-finding.

    Args:
        band: The lowest and highest acceptable condition.

    Examples:
        >>> basis = rbfx.Basis(shape=rbfx.SearchedShape((1e7, 1e9)), degree=0)
        >>> choice = rbfx.choose_shape(np.arange(7.0).reshape(1, 7, 1), basis)
        >>> print(f"{choice.condition[0]:.0e}")
        1e+08
    """

    band: Band = eqx.field(static=True, default=BAND, converter=as_band)
    search = "centre"

    def propose(self, stencil: Stencil, kernel: AbstractKernel, degree: int) -> Scalar:
        return guessed_epsilon(stencil, kernel, self.band)

    @property
    def target(self) -> Band:
        return self.band
