"""Results, which can be evaluated and differentiated anywhere in the domain."""

import os

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import Data, as_queries, require_x64
from .._geometry.nodes import Nodes
from .._io.mesh import write_vtk
from .._io.plot import Panel, plot_field
from .._operators import AbstractOperator, Identity, check_operator, combine, differentials
from .._tracing import namespace
from .._types import Values
from .sampling import weights_at
from .space import Space

# Weights times value sets that are held at once.
_BATCH = 2**22


def split_values(values: Float[Values, "*batch columns"], space: Space) -> tuple[Array, Array]:
    """The values at the nodes, and those at the ghosts."""
    values, count = namespace(values).asarray(values), space.scaffold.count
    return jnp.asarray(values[..., :count]), jnp.asarray(values[..., count:])


class AbstractSolution(eqx.Module):
    """Values at nodes, with the stencils that extend them to the whole domain."""

    values: eqx.AbstractVar[Float[Array, "*batch nodes"]]
    _ghost_values: eqx.AbstractVar[Float[Array, "*batch ghosts"]]
    space: eqx.AbstractVar[Space]

    def __call__(self, query: Data) -> Float[Array, "..."]:
        """The solution at points of shape `(..., d)`."""
        return self.apply(Identity(), query)

    def apply(self, operator: AbstractOperator, query: Data) -> Float[Array, "..."]:
        """An operator applied to the solution, at points of shape `(..., d)`.

        Each point uses the stencil of its nearest node, so it is accurate up to the boundary. A
        point far outside the domain gets the value at the edge of that stencil's reach, and a NaN
        point gets NaN. Leading axes of `values`, such as time, lead the result too.
        """
        require_x64()
        space, dimension = self.space, self.space.nodes.dimension
        check_operator(operator, dimension, space.basis.kernel)
        points, shape = as_queries(query, dimension, flat=dimension == 1)
        xp = namespace(self, operator, points)
        values = xp.concatenate([xp.asarray(self.values), xp.asarray(self._ghost_values)], axis=-1)
        finite = namespace(points).isfinite(points).all(axis=1)
        points = namespace(points).where(finite[:, None], points, space.scaffold.points[0])

        sets = values.size // values.shape[-1]
        step = max(1, _BATCH // (max(1, sets) * space.basis.size))
        step = step if xp is np else max(1, len(points))
        parts = [np.zeros((*values.shape[:-1], 0))]
        for start in range(0, len(points), step):
            part = points[start : start + step]
            indices, weights = weights_at(space, differentials(operator), part)
            parts.append((combine(operator, weights, part) * values[..., indices]).sum(axis=-1))
        xp = namespace(parts)
        result = xp.where(finite, xp.concatenate(parts, axis=-1), np.nan)
        return jnp.asarray(result.reshape(values.shape[:-1] + shape))

    @property
    def nodes(self) -> Nodes:
        """The nodes that `values` belong to."""
        return self.space.nodes

    @property
    def epsilon(self) -> Float[Values, " stencils"]:
        """The shape parameter at each node that has no Dirichlet value, in the nodes' order."""
        return self.space.rows.choice.epsilon.copy()

    @property
    def condition(self) -> Float[Values, " stencils"]:
        """The condition of each of those stencils."""
        return self.space.rows.choice.condition.copy()

    def summary(self) -> str:
        """A few lines on the nodes, the basis and the shape parameters that were chosen."""
        basis, (fixed, parents, _) = self.space.basis, self.space.scaffold.roles
        return (
            f"{self.space.scaffold.count} nodes, of which {len(fixed)} have a Dirichlet condition "
            f"and {len(parents)} a flux condition\n{type(basis.kernel).__name__} with degree "
            f"{basis.degree} on {basis.size} nodes\n{self.space.rows.choice.summary()}"
        )

    def plot(self, path: str | os.PathLike | None = None, *, ax: Panel | None = None) -> Panel:
        """Draw the solution, at the last time if there are several. `path` saves it."""
        return plot_field(self.nodes, self._last(), path, ax=ax)

    def to_vtk(self, path: str | os.PathLike, *, name: str = "u") -> None:
        """Write the solution for ParaView, at the last time if there are several."""
        write_vtk(path, self.nodes, {name: self._last()})

    def _last(self) -> Array:
        return self.values[..., -1, :] if isinstance(self, Evolution) else self.values


class Solution(AbstractSolution):
    """What `solve` returns. Call it with points, or use `apply` for derivatives and fluxes.

    Attributes:
        values: The solution at `nodes.points`, shape `(N,)`.
        space: The stencils, which a later call may take in place of the nodes.

    Examples:
        >>> rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), (21,))
        >>> u = rbfx.solve(rbfx.Laplacian(), 2.0, rod, rbfx.Dirichlet(0.0))
        >>> print(f"{u(0.5):.4f} {u.apply(rbfx.Derivative(0), 1.0):.4f}")
        -0.2500 1.0000
    """

    values: Float[Array, "*batch nodes"]
    _ghost_values: Float[Array, "*batch ghosts"]
    space: Space

    # `jax.jit(solution)` hashes its function, and arrays have no hash.
    __hash__ = object.__hash__  # pyright: ignore[reportAssignmentType]


class Evolution(AbstractSolution):
    """What `evolve` returns. `result[k]` is the `Solution` at `ts[k]`.

    Called with points, or through `apply`, it gives one row for each time.

    Attributes:
        ts: The times, shape `(T,)`.
        values: The solution at those times and `nodes.points`, shape `(T, N)`.
        space: The stencils, for reuse.

    Examples:
        >>> rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), (21,))
        >>> u = rbfx.evolve(rbfx.Laplacian(), 0.0, rod, rbfx.Dirichlet(1.0), t1=2.0, steps=100)
        >>> print(u([0.25, 0.5]).shape, f"{u[-1](0.5):.4f}")
        (101, 2) 1.0000
    """

    values: Float[Array, "*batch times nodes"]
    _ghost_values: Float[Array, "*batch times ghosts"]
    space: Space
    ts: Float[Array, "*batch times"]

    __hash__ = object.__hash__  # pyright: ignore[reportAssignmentType]

    def __len__(self) -> int:
        return self.ts.shape[-1]

    def __getitem__(self, level: int | np.integer | slice | Values) -> Solution:
        if isinstance(level, int | np.integer) and not -len(self) <= level < len(self):
            raise IndexError(f"There are {len(self)} times, and no level {level}.")
        return Solution(self.values[..., level, :], self._ghost_values[..., level, :], self.space)
