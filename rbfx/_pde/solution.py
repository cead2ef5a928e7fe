"""Results, which can be evaluated and differentiated anywhere in the domain."""

import functools
import math
import os
from collections.abc import Callable
from operator import itemgetter

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.operators import (
    AbstractOperator,
    Derivative,
    Identity,
)
from .._geometry.nodes.nodes import Nodes
from .._io.mesh import write_vtk
from .._io.plot import Panel, plot_field
from .._runtime.checks import Data, as_queries, check_known, require_jax
from .._runtime.tracing import is_traced, namespace
from .._runtime.types import Number, Values
from .estimate import Record, largest_error
from .integrals import elements_of, function_at, integral, rules_over, wall_flux
from .problem.coefficients import StrongCoefficients
from .sampling import kept_reader
from .space import Space, WeakSpace

# Weights times value sets that are held at once.
_BATCH = 2**22
_VALUE = Identity()


def split_values(
    values: Float[Values, "*batch columns"], space: Space, shape: tuple[int, ...] = ()
) -> tuple[Array, Array]:
    """The values at the nodes, and those of the ghosts or hidden dofs, each with u's shape."""
    values, count = namespace(values).asarray(values), space.scaffold.count * math.prod(shape)
    parts = values[..., :count], values[..., count:]
    lengths = [x.shape[-1] // math.prod(shape) for x in parts]
    at_nodes, hidden = (
        x.reshape(*x.shape[:-1], n, *shape) for x, n in zip(parts, lengths, strict=True)
    )
    return jnp.asarray(at_nodes), jnp.asarray(hidden)


def _each(function: Callable[..., Number], axes: int, *trees: object) -> Number:
    """A function's results over the leading axes that all these arrays share."""
    if axes == 0:
        return function(*trees)
    if is_traced(trees):
        return jax.lax.map(lambda parts: _each(function, axes - 1, *parts), trees)
    trees = jax.tree.map(np.asarray, trees)
    rows = range(len(jax.tree.leaves(trees)[0]))
    found = [_each(function, axes - 1, *jax.tree.map(itemgetter(k), trees)) for k in rows]
    return namespace(found).stack(found)


class AbstractSolution(eqx.Module):
    """Values at nodes, with the stencils that extend them to the whole domain."""

    values: eqx.AbstractVar[Float[Array, "..."]]
    _hidden: eqx.AbstractVar[Float[Array, "..."]]
    space: eqx.AbstractVar[Space]
    _fluxes: eqx.AbstractVar[Float[Values, "... boundaries components"] | None]
    _record: eqx.AbstractVar[Record | None]
    shape: eqx.AbstractVar[tuple[int, ...]]

    def __call__(self, query: Data) -> Float[Array, "..."]:
        """The solution at points of shape `(..., d)`."""
        return self.apply(_VALUE, query)

    def apply(self, operator: AbstractOperator, query: Data) -> Float[Array, "..."]:
        """An operator applied to the solution, at points of shape `(..., d)`.

        It is accurate up to the boundary. A point far outside the domain gets a value from just
        outside it, and a NaN point gets NaN. Leading axes of `values`, such as time, lead the
        result too, and the axes of u's own shape come last.
        """
        require_jax()
        space, dimension = self.space, self.space.nodes.dimension
        points, shape = as_queries(query, dimension, flat=dimension == 1)
        values, read = kept_reader(
            self, space, lambda: self._by_component(self._columns()), operator, points
        )
        finite = namespace(points).isfinite(points).all(axis=1)
        points = namespace(points).where(finite[:, None], points, space.scaffold.points[0])
        points = points if (period := space.nodes.period) is None else period.wrapped(points)

        sets = values.size // values.shape[-1]
        step = max(1, _BATCH // (max(1, sets) * space.basis.size))
        step = step if isinstance(values, np.ndarray) else max(1, len(points))
        parts = [np.zeros((*values.shape[:-1], 0))]
        parts += [read(points[start : start + step]) for start in range(0, len(points), step)]
        xp = namespace(parts)
        result = xp.where(finite, xp.concatenate(parts, axis=-1), np.nan)
        result = result.swapaxes(-1, -2).reshape(values.shape[:-2] + shape + self.shape)
        return jax.device_put(result)

    def gradient(self, query: Data) -> Float[Array, "... dimension"]:
        """∇u at points of shape `(..., d)`, with the directions along a last axis."""
        slopes = [self.apply(Derivative(axis), query) for axis in range(self.nodes.dimension)]
        return jnp.asarray(namespace(slopes).stack(slopes, axis=-1))

    def evaluate(self, f: Callable[..., Data], query: Data) -> Float[Array, "..."]:
        """`f(x, u, grad)` at points of shape `(..., d)`: a stress, say, from an equation's `flux`.

        For an `Evolution`, `f` may take the time first.
        """
        dimension = self.nodes.dimension
        points, shape = as_queries(query, dimension, flat=dimension == 1)
        state = self(points), self.gradient(points)
        found = _each(
            lambda *state: function_at(f, points, *state), self._axes, *state, self._times
        )
        found = namespace(found).asarray(found)
        return jnp.asarray(
            found.reshape(found.shape[: self._axes] + shape + found.shape[self._axes + 1 :])
        )

    @property
    def _axes(self) -> int:
        """How many axes lead that of the nodes."""
        return self.values.ndim - 1 - len(self.shape)

    @property
    def _times(self) -> Array | None:
        return self.ts if isinstance(self, Evolution) else None

    def _columns(self) -> Values:
        parts = self.values, self._hidden
        joined = namespace(parts).concatenate(parts, axis=self._axes)
        return joined.reshape(*joined.shape[: self._axes], math.prod(joined.shape[self._axes :]))

    def _by_component(self, columns: Values) -> Float[Values, "... components columns"]:
        shape = len(self.space.scaffold.points), math.prod(self.shape)
        return columns.reshape(columns.shape[:-1] + shape).swapaxes(-1, -2)

    def _field(self, columns: Float[Values, " columns"]) -> Float[Values, "components dofs"]:
        if isinstance(space := self.space, WeakSpace):
            return space.prolongation.fields(columns)
        points = elements_of(space).points
        return Solution(*split_values(columns, space), space)(points)[None]

    def integrate(self, f: Callable[..., Data] | None = None, *, over: str | None = None) -> Array:
        """The integral of u, or of `f(x, u, grad)`, over the domain or a named region or boundary.

        `f` may return an array. For an `Evolution` it may take the time first.

        Raises:
            ValueError: If there is no such part, or the nodes have no cells.
        """
        require_jax()
        elements = elements_of(self.space)
        rules = rules_over(self.nodes, elements, over)

        def one(columns: Values, t: Number | None) -> Number:
            return integral(f, elements, rules, self._field(columns), self.shape, t)

        return jnp.asarray(_each(one, self._axes, self._columns(), self._times))

    def flux(self, name: str) -> Array:
        """The total of n·(k∇u) over a boundary: for conduction, the heat that comes in there.

        k is the coefficient of the operator's second derivatives. For an `Equation` it is the total
        of n·F, with u's shape. In the weak form the fluxes balance the source, and in time the
        change of the integral of u, to rounding.

        Raises:
            ValueError: If there is no such boundary, or the nodes have no cells.
        """
        require_jax()
        check_known(name, names := sorted(self.nodes.boundaries), "boundary")
        if self._fluxes is not None:
            totals = namespace(self._fluxes).asarray(self._fluxes)[..., names.index(name), :]
            return jnp.asarray(totals.reshape(totals.shape[:-1] + self.shape))
        if self._record is None:
            raise ValueError("A mode or a velocity has no flux. Use `integrate` on its gradient.")
        assert isinstance(self._record.coefficients, StrongCoefficients)
        k = self._record.coefficients.boundary_conductivity

        def one(k: Values, columns: Values) -> Number:
            axes = columns.ndim - 1  # The times, which share one k.
            return _each(lambda x: wall_flux(self.space, name, k, self._field(x)[0]), axes, columns)

        return jnp.asarray(_each(one, k.ndim - 3, k, self._columns()))

    def error_estimate(self) -> Array:
        """An estimate of the largest error at the nodes, in u's units and with its shape.

        It solves the problem again at a higher degree, at a few times the cost, and doubles the
        largest difference. It cannot see what the nodes miss: a source too narrow for them, or a
        mesh's own error of shape.

        Raises:
            ValueError: If the solution is not that of `solve`.
        """
        require_jax()
        if self._record is None or self._record.source is None:
            raise ValueError(
                "Only the error of `solve` can be estimated. Otherwise, repeat the call with a "
                "finer spacing and more steps, and compare."
            )
        one = functools.partial(largest_error, self.space)
        errors = namespace(found := _each(one, self._axes, self._record, self._columns())).asarray(
            found
        )
        return jnp.asarray(errors.reshape(errors.shape[:-1] + self.shape))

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
        """A few lines on the nodes, the form, the basis and the shape parameters."""
        basis, plan = self.space.basis, self.space.scaffold
        fixed, parents, method = *plan.roles[:2], "strong form: collocation"
        if isinstance(self.space, WeakSpace):
            elements, hidden = self.space.scaffold.elements, np.sum(plan.free >= plan.count)
            method = (
                f"weak form: {len(elements.connectivity)} cells of degree {elements.degree}, and "
                f"{hidden} hidden unknowns"
            )
        return (
            f"{self.space.scaffold.count} nodes, of which {len(fixed)} have a Dirichlet condition "
            f"and {len(parents)} a flux condition\n{method}\n{type(basis.kernel).__name__} with "
            f"degree {basis.degree} on {basis.size} nodes\n{self.space.rows.choice.summary()}"
        )

    def plot(
        self,
        path: str | os.PathLike | None = None,
        *,
        ax: Panel | None = None,
        component: int | None = None,
    ) -> Panel:
        """Draw the solution, at the last time if there are several. `path` saves it.

        Of several fields it draws one `component`, or by default the first d as a vector.
        """
        fields, dimension = self._last().reshape(len(self.nodes.points), -1), self.nodes.dimension
        if component is None:
            shown = fields[:, :dimension] if fields.shape[1] >= dimension else fields[:, 0]
        elif -fields.shape[1] <= component < fields.shape[1]:
            shown = fields[:, component]
        else:
            raise ValueError(
                f"u has {fields.shape[1]} component(s), counted from 0, and no {component}."
            )
        return plot_field(self.nodes, shown, path, ax=ax)

    def to_vtk(self, path: str | os.PathLike, *, name: str = "u") -> None:
        """Write the solution for ParaView, at the last time if there are several.

        With more components than dimensions, as in a flow, the first d are also a vector of their
        own, `name_vector`.
        """
        fields, dimension = {name: self._last()}, self.nodes.dimension
        if len(self.shape) == 1 and 1 < dimension < self.shape[0]:
            fields[f"{name}_vector"] = fields[name][:, :dimension]
        write_vtk(path, self.nodes, fields)

    def _last(self) -> Array:
        return self[-1].values if isinstance(self, Evolution) else self.values


class Solution(AbstractSolution):
    """What `solve` returns. Call it with points, or use `apply` for derivatives and fluxes.

    Attributes:
        values: The solution at `nodes.points`, shape `(N, *shape)`.
        shape: That of u at one point: `()` unless an `Equation` says otherwise.
        space: The stencils, which a later call may take in place of the nodes.

    Examples:
        >>> rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), (21,))
        >>> u = rbfx.solve(rbfx.Laplacian(), 2.0, rod, rbfx.Dirichlet(0.0))
        >>> print(f"{u(0.5):.4f} {u.apply(rbfx.Derivative(0), 1.0):.4f}")
        -0.2500 1.0000
    """

    values: Float[Array, "..."]
    _hidden: Float[Array, "..."]
    space: Space
    _fluxes: Float[Values, "*batch boundaries components"] | None = None
    _record: Record | None = None
    shape: tuple[int, ...] = eqx.field(static=True, default=())

    # `jax.jit(solution)` hashes its function, and arrays have no hash.
    __hash__ = object.__hash__  # pyright: ignore[reportAssignmentType]


class Evolution(AbstractSolution):
    """What `evolve` returns. `result[k]` is the `Solution` at `ts[k]`.

    Called with points, or through `apply`, it gives one row for each time.

    Attributes:
        ts: The times, shape `(T,)`.
        values: The solution at those times and `nodes.points`, shape `(T, N, *shape)`.
        velocity: If it was given an initial one, ∂u/∂t as an `Evolution` of its own.
        space: The stencils, for reuse.

    Examples:
        >>> rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), (21,))
        >>> u = rbfx.evolve(rbfx.Laplacian(), 0.0, rod, rbfx.Dirichlet(1.0), t1=2.0, steps=100)
        >>> print(u([0.25, 0.5]).shape, f"{u[-1](0.5):.4f}")
        (101, 2) 1.0000
    """

    values: Float[Array, "..."]
    _hidden: Float[Array, "..."]
    space: Space
    ts: Float[Array, "*batch times"]
    _fluxes: Float[Values, "*batch times boundaries components"] | None = None
    _record: Record | None = None
    shape: tuple[int, ...] = eqx.field(static=True, default=())
    velocity: "Evolution | None" = None

    __hash__ = object.__hash__  # pyright: ignore[reportAssignmentType]

    def __len__(self) -> int:
        return self.ts.shape[-1]

    def __getitem__(self, level: int | np.integer | slice | Values) -> Solution:
        if isinstance(level, int | np.integer) and not -len(self) <= level < len(self):
            raise IndexError(f"There are {len(self)} times, and no level {level}.")
        series = self.values, self._hidden, self._fluxes
        index = (*[slice(None)] * (self.ts.ndim - 1), level)
        values, hidden, fluxes = jax.tree.map(lambda x: x[index], series)
        return Solution(values, hidden, self.space, fluxes, self._record, self.shape)
