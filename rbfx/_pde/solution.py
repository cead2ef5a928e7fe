"""Results, which can be evaluated and differentiated anywhere in the domain."""

import os
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import Data, as_real, is_traced, require_x64
from .._geometry import Nodes
from .._operators import Identity, check_operator, combine, differentials
from .fields import Values, as_data, namespace
from .space import Layout

# Weights times value sets that are held at once.
_BATCH = 2**22


def _as_query(query: Data, dimension: int) -> tuple[Any, tuple[int, ...]]:
    """The query as rows, and the shape of its result."""
    query = as_data(query, "query") if is_traced(query) else as_real(query, "query")
    shape = query.shape
    if dimension == 1 and (len(shape) < 2 or shape[-1] != 1):
        return query.reshape(-1, 1), shape
    if shape[-1:] != (dimension,) and shape != (0,):
        raise ValueError(
            f"`query` has shape {shape}, and the nodes have {dimension} dimension(s). Give one "
            f"point a row: shape (M, {dimension})."
        )
    return query.reshape(-1, dimension), shape if shape == (0,) else shape[:-1]


def _split(values: Any, count: int) -> tuple[Array, Array]:
    values = values if is_traced(values) else np.asarray(values)
    return jnp.asarray(values[..., :count]), jnp.asarray(values[..., count:])


class AbstractSolution(eqx.Module):
    """Values at nodes, with the stencils that extend them to the whole domain."""

    values: eqx.AbstractVar[Float[Array, "*batch nodes"]]
    _ghost_values: eqx.AbstractVar[Float[Array, "*batch ghosts"]]
    _layout: eqx.AbstractVar[Layout]

    def __call__(self, query: Data) -> Float[Array, "..."]:
        """The solution at points of shape `(..., d)`."""
        return self.apply(Identity(), query)

    def apply(self, operator: Data, query: Data) -> Float[Array, "..."]:
        """An operator applied to the solution, at points of shape `(..., d)`.

        Each point uses the stencil of its nearest node, so it is accurate up to the boundary. A
        point far outside the domain gets the value at the edge of that stencil's reach, and a NaN
        point gets NaN. Leading axes of `values`, such as time, lead the result too.
        """
        require_x64()
        layout = self._layout
        check_operator(operator, layout.points.shape[1], layout.basis.kernel)
        points, shape = _as_query(query, layout.points.shape[1])
        xp = namespace(self, operator, points)
        values = xp.concatenate([xp.asarray(self.values), xp.asarray(self._ghost_values)], axis=-1)
        finite = namespace(points).isfinite(points).all(axis=1)
        points = namespace(points).where(finite[:, None], points, layout.points[0])

        sets = values.size // values.shape[-1]
        step = max(1, _BATCH // (max(1, sets) * layout.stencils.shape[1]))
        step = step if xp is np else max(1, len(points))
        parts = [np.zeros((*values.shape[:-1], 0))]
        for start in range(0, len(points), step):
            part = points[start : start + step]
            indices, weights = layout.weights_at(differentials(operator), part)
            parts.append((combine(operator, weights, part) * values[..., indices]).sum(axis=-1))
        xp = namespace(parts)
        result = xp.where(finite, xp.concatenate(parts, axis=-1), np.nan)
        return jnp.asarray(result.reshape(values.shape[:-1] + shape))

    @property
    def nodes(self) -> Nodes:
        """The nodes that `values` belong to."""
        return self._layout.nodes

    @property
    def epsilon(self) -> Float[Values, " stencils"]:
        """The shape parameter at each node that has no Dirichlet value, in the nodes' order."""
        return self._layout.shape.epsilon

    @property
    def condition(self) -> Float[Values, " stencils"]:
        """The condition of each of those stencils."""
        return self._layout.shape.condition

    def summary(self) -> str:
        """A few lines on the nodes, the basis and the shape parameters that were chosen."""
        layout = self._layout
        return (
            f"{layout.count} nodes, of which {layout.count - len(layout.free)} have a Dirichlet "
            f"condition and {len(layout.parents)} a flux condition\n"
            f"{type(layout.basis.kernel).__name__} with degree {layout.basis.degree} on "
            f"{layout.stencils.shape[1]} nodes\n{layout.shape.summary()}"
        )


class Solution(AbstractSolution):
    """What `solve` returns. Call it with points, or use `apply` for derivatives and fluxes.

    Attributes:
        values: The solution at `nodes.points`, shape `(N,)`.

    Examples:
        >>> rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), (21,))
        >>> u = rbfx.solve(rbfx.Laplacian(), 2.0, rod, rbfx.Dirichlet(0.0))
        >>> print(f"{u(0.5):.4f} {u.apply(rbfx.Derivative(0), 1.0):.4f}")
        -0.2500 1.0000
    """

    values: Float[Array, "*batch nodes"]
    _ghost_values: Float[Array, "*batch ghosts"]
    _layout: Layout = eqx.field(static=True)

    @classmethod
    def of(cls, values: Float[Values, "*batch columns"], layout: Layout) -> "Solution":
        """From the values at the nodes and then the ghosts."""
        return cls(*_split(values, layout.count), layout)

    def plot(self, path: str | os.PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw the solution, and save the picture if there is a path. Needs matplotlib."""
        from .._io.plot import plot_field

        return plot_field(self.nodes, self.values, path, ax=ax)

    def to_vtk(self, path: str | os.PathLike, *, name: str = "u") -> None:
        """Write the solution for ParaView. Needs meshio."""
        from .._io.mesh import write_vtk

        write_vtk(path, self.nodes, {name: self.values})


class Evolution(AbstractSolution):
    """What `evolve` returns. `result[k]` is the `Solution` at `ts[k]`.

    Called with points, or through `apply`, it gives one row for each time.

    Attributes:
        ts: The times, shape `(T,)`.
        values: The solution at those times and `nodes.points`, shape `(T, N)`.

    Examples:
        >>> rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), (21,))
        >>> u = rbfx.evolve(rbfx.Laplacian(), 0.0, rod, rbfx.Dirichlet(1.0), t1=2.0, steps=100)
        >>> print(u([0.25, 0.5]).shape, f"{u[-1](0.5):.4f}")
        (101, 2) 1.0000
    """

    values: Float[Array, "*batch times nodes"]
    _ghost_values: Float[Array, "*batch times ghosts"]
    _layout: Layout = eqx.field(static=True)
    ts: Float[Array, "*batch times"]

    @classmethod
    def of(
        cls, ts: Float[Values, " times"], values: Float[Values, "times columns"], layout: Layout
    ) -> "Evolution":
        """From the values at the nodes and then the ghosts."""
        return cls(*_split(values, layout.count), layout, jnp.asarray(ts))

    def __len__(self) -> int:
        return self.ts.shape[-1]

    def __getitem__(self, level: Any) -> Solution:
        if isinstance(level, int | np.integer) and not -len(self) <= level < len(self):
            raise IndexError(f"There are {len(self)} times, and no level {level}.")
        return Solution(self.values[..., level, :], self._ghost_values[..., level, :], self._layout)

    def plot(self, path: str | os.PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw the solution at the last of `ts`. For another time use `result[k].plot`."""
        return self[-1].plot(path, ax=ax)

    def to_vtk(self, path: str | os.PathLike, *, name: str = "u") -> None:
        """Write the solution at the last of `ts`. For another time use `result[k].to_vtk`."""
        self[-1].to_vtk(path, name=name)
