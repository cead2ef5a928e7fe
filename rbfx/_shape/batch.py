"""Stencils together with the function that solves one, so that a search can try any ε on any rows.

That function may compute weights along with the condition. A stencil whose first ε is accepted is
then solved only once.

Here, in the guard and in the back-off, `namespace` keeps concrete arrays in NumPy. The rows that
are still at work shrink from step to step, and eager JAX would compile for each number of them.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.kernels import AbstractKernel
from .._runtime.tracing import amended, namespace, take
from .._runtime.types import Selection, Stencil, Values
from .._stencil.blend import PerStencil, ShapeParameters, epsilon_of, system_for
from .._stencil.chunks import map_stencils
from .._stencil.solvers import condition_number


class LaplacianSize(NamedTuple):
    """Of the Laplacian's weights w at a stencil's centre, w₀ and ‖w‖₁. The back-off reads them."""

    centre: PerStencil
    norm: PerStencil

    @classmethod
    def of(cls, weights: Float[Array, " size"]) -> "LaplacianSize":
        return cls(centre=weights[0], norm=jnp.sum(jnp.abs(weights)))


class LocalSolution(NamedTuple):
    """For one stencil or for many: an ε, its condition, and what else came of the same solve."""

    epsilon: PerStencil
    condition: PerStencil
    weights: Float[Values, "*stencils terms size"] | None = None
    laplacian: LaplacianSize | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StencilBatch:  # Not an Equinox module, whose method calls would slow small solves.
    """Stencils to be solved.

    Attributes:
        solver: A function of one stencil, its ε and its row of `at`.
        at: The points at which each stencil is to be evaluated, if the solver takes any.
    """

    solver: Callable[..., LocalSolution]
    stencils: Float[Values, "stencils size dimension"]
    at: Float[Values, "stencils ..."] | None = None

    def __getitem__(self, rows: Selection) -> "StencilBatch":
        stencils, at = take((self.stencils, self.at), rows)
        return StencilBatch(self.solver, stencils, at)

    @property
    def size(self) -> int:
        """The nodes in a stencil."""
        return self.stencils.shape[1]

    def solve(self, shape: ShapeParameters) -> LocalSolution:
        """Each stencil, solved with its own parameters."""
        return map_stencils(self.solver, self.stencils, shape, self.at, size=self.size)

    def solve_again(
        self,
        old: LocalSolution,
        mask: Bool[Values, " stencils"],
        epsilon: Float[Values, " stencils"],
    ) -> LocalSolution:
        """`old`, with the masked stencils solved again at `epsilon`."""
        # Traced, every row is solved, so the others need an ε that is safe.
        epsilon = namespace(old, mask, epsilon).where(mask, epsilon, old.epsilon)
        return amended(old, mask, lambda rows: self[rows].solve(epsilon[rows]))


def _condition_only(
    kernel: AbstractKernel, degree: int, stencil: Stencil, shape: ShapeParameters, at: None
) -> LocalSolution:
    system = system_for(stencil, kernel, degree, shape)
    return LocalSolution(epsilon=epsilon_of(shape), condition=condition_number(system.matrix()))


def condition_batch(
    stencils: Float[Values, "stencils size dimension"], kernel: AbstractKernel, degree: int
) -> StencilBatch:
    """The batch that computes these stencils' conditions, and no weights."""
    return StencilBatch(eqx.Partial(_condition_only, kernel, degree), stencils)
