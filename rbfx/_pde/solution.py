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
    Laplacian,
    differential_key,
)
from .._geometry.nodes.nodes import Nodes
from .._io.plot import Panel, plot_field
from .._io.vtk import write_vtk
from .._runtime.cache import ByIdentity, Memo
from .._runtime.checks import Data, as_queries, check_known, require_jax
from .._runtime.tracing import is_traced, namespace
from .._runtime.types import Number, Values
from .by_region import Integrand
from .collocation.record import CollocationRecord
from .collocation.space import CollocationSpace
from .discrete import AbstractRecord
from .estimate import steady_errors
from .evaluation import Evaluator, make_evaluator
from .galerkin.dilatation import dilatation_at, with_dilatation
from .galerkin.evaluation import read_on_host
from .galerkin.space import GalerkinSpace
from .galerkin.surface import SurfaceSpace
from .integrals import elements_of, field_of, function_in_domain, integral, quadratures_over
from .problem.real_form import joined, parted
from .recovered_flux import flux_recovery
from .space import Space

# The most weights times sets of values that are in memory at once.
_BATCH = 2**22
_VALUE = Identity()
# A concrete solution's values in NumPy and its evaluators, for loops of single queries. As an
# attribute they would change its structure as a pytree.
_EVALUATORS: ByIdentity[Memo] = ByIdentity()
# What takes an `Evolution`'s values to their errors. It holds the user's functions, which the
# result itself must not, so that it can leave `jit` or be pickled.
_ESTIMATORS: ByIdentity[Callable[[np.ndarray], np.ndarray]] = ByIdentity()


def remember_estimator(result: "Evolution", estimator: Callable[[np.ndarray], np.ndarray]) -> None:
    _ESTIMATORS.keep(result, estimator)


def _over_leading_axes(function: Callable[..., Number], axes: int, *trees: object) -> Values:
    """A function's results over the leading axes that all these arrays have in common."""
    if axes == 0:
        result = function(*trees)
        return namespace(result).asarray(result)
    if is_traced(trees):
        return jax.lax.map(lambda parts: _over_leading_axes(function, axes - 1, *parts), trees)
    trees = jax.tree.map(np.asarray, trees)
    results = [
        _over_leading_axes(function, axes - 1, *jax.tree.map(itemgetter(row), trees))
        for row in range(len(jax.tree.leaves(trees)[0]))
    ]
    return namespace(results).stack(results)


def _evaluator(
    solution: "AbstractSolution", operator: AbstractOperator, points: Values
) -> tuple[Evaluator, bool]:
    """The evaluator, and whether it works in NumPy."""
    kept = _EVALUATORS.get(solution)
    if kept is None and not is_traced(solution):
        kept = _EVALUATORS.keep(solution, Memo())
    space = solution.space
    is_traced_query = isinstance(operator, Identity) and is_traced(points)
    if kept is not None and is_traced_query and isinstance(space, GalerkinSpace):
        concrete = kept.get("values", lambda: np.asarray(solution._by_component()))
        return kept.get("host", lambda: read_on_host(space, operator, concrete)), False
    if kept is None or is_traced(operator, points):
        traced_values = jnp.asarray(solution._by_component())
        return make_evaluator(solution.space, operator, traced_values), False
    values = kept.get("values", lambda: solution._by_component())
    make = functools.partial(make_evaluator, solution.space, operator, values)
    if isinstance(operator, Identity | Derivative | Laplacian):
        return kept.get(differential_key(operator), make), True
    return make(), True


class AbstractSolution(eqx.Module):
    """Values at nodes, with the stencils that extend them to the whole domain."""

    values: eqx.AbstractVar[Float[Array, "..."]]
    _other_dofs: eqx.AbstractVar[Float[Array, "..."]]  # The values of the dofs that are no nodes.
    space: eqx.AbstractVar[Space]
    _fluxes: eqx.AbstractVar[Float[Values, "... boundaries components"] | None]
    _record: eqx.AbstractVar[AbstractRecord | None]
    _dilatation: eqx.AbstractVar[Float[Values, "... cells shapes"] | None]
    shape: eqx.AbstractVar[tuple[int, ...]]

    def __call__(self, query: Data) -> Float[Array, "..."]:
        """The solution at points of shape `(..., d)`."""
        return self.apply(_VALUE, query)

    def apply(self, operator: AbstractOperator, query: Data) -> Float[Array, "..."]:
        """An operator applied to the solution, at points of shape `(..., d)`.

        It is accurate up to the boundary. A point that is outside the domain by more than about a
        twentieth of the spacing gets NaN, as does a NaN point. Leading axes of `values`, such as
        time, lead the result too, and the axes of u's own shape come last.
        """
        require_jax()
        nodes = self.nodes
        points, query_shape = as_queries(query, nodes.dimension, flat=nodes.dimension == 1)
        is_finite = namespace(points).isfinite(points).all(axis=1)
        points = namespace(points).where(is_finite[:, None], points, self.space.unmoved.points[0])
        if nodes.period is not None:
            points = nodes.period.wrapped(points)

        evaluate, is_concrete = _evaluator(self, operator, points)
        leading = self.values.shape[: self._axes]
        sets = (*leading, math.prod(self.shape))
        weights_per_point = max(1, math.prod(sets)) * self.space.basis.size
        batch = max(1, _BATCH // weights_per_point if is_concrete else len(points))
        parts = [np.zeros((*sets, 0))]
        parts += [evaluate(points[start : start + batch]) for start in range(0, len(points), batch)]
        xp = namespace(parts, is_finite)
        result = xp.where(is_finite, xp.concatenate(parts, axis=-1), np.nan)
        return jax.device_put(result.swapaxes(-1, -2).reshape(leading + query_shape + self.shape))

    def gradient(self, query: Data) -> Float[Array, "... dimension"]:
        """∇u at points of shape `(..., d)`, with the directions along a last axis."""
        slopes = [self.apply(Derivative(axis), query) for axis in range(self.nodes.dimension)]
        gradient = namespace(slopes).stack(slopes, axis=-1)
        if self._dilatation is not None:
            assert isinstance(self.space, GalerkinSpace)
            points, _ = as_queries(query, self.nodes.dimension, flat=False)
            theta = dilatation_at(self.space, self._dilatation, points)
            gradient = with_dilatation(gradient, theta.reshape(gradient.shape[:-2]))
        return jnp.asarray(gradient)

    def evaluate(self, f: Integrand, query: Data) -> Float[Array, "..."]:
        """`f(x, u, grad)` at points of shape `(..., d)`: a stress, say, from an equation's `flux`.

        For an `Evolution`, `f` may take the time first. A dict gives one function for each region,
        with `"*"` for the rest. A point on an interface is read on one of its sides.
        """
        dimension = self.nodes.dimension
        points, query_shape = as_queries(query, dimension, flat=dimension == 1)
        at_points = functools.partial(function_in_domain, f, self.space, points)
        axes = self._axes
        found = _over_leading_axes(
            at_points, axes, self(points), self.gradient(points), self._times
        )
        return jnp.asarray(
            found.reshape(found.shape[:axes] + query_shape + found.shape[axes + 1 :])
        )

    @property
    def _axes(self) -> int:
        """How many axes lead that of the nodes."""
        return self.values.ndim - 1 - len(self.shape)

    @property
    def _times(self) -> Array | None:
        return self.ts if isinstance(self, Evolution) else None

    def _entries(self) -> Float[Values, "... entries"]:
        parts = [self.values, self._other_dofs]
        joined = namespace(parts).concatenate(parts, axis=self._axes)
        return joined.reshape(*joined.shape[: self._axes], math.prod(joined.shape[self._axes :]))

    def _by_component(self) -> Float[Values, "... components dofs"]:
        entries = self._entries()
        shape = (*entries.shape[:-1], len(self.space.points), math.prod(self.shape))
        return entries.reshape(shape).swapaxes(-1, -2)

    def integrate(self, f: Integrand | None = None, *, over: str | None = None) -> Array:
        """The integral of u, or of `f(x, u, grad)`, over the domain or a named region or boundary.

        `f` may return an array. For an `Evolution` it may take the time first. A dict gives one
        function for each region, with `"*"` for the rest.

        Raises:
            ValueError: If there is no such part, or the nodes have no cells.
        """
        require_jax()
        elements = elements_of(self.space)
        quadratures = quadratures_over(self.space, over)

        def of_one(entries: Values, t: Number | None, dilatation: Values | None) -> Number:
            field = field_of(self.space, entries)
            return integral(f, elements, quadratures, field, self.shape, t, dilatation)

        levels = self._entries(), self._times, self._dilatation
        return jnp.asarray(_over_leading_axes(of_one, self._axes, *levels))

    def flux(self, name: str) -> Array:
        """The total of n·(k∇u) over a boundary: for conduction, the heat that comes in there.

        k is the coefficient of the operator's second derivatives. For an `Equation` it is the total
        of n·F, with u's shape. In the weak form the fluxes balance the source, and in time the
        change of the integral of u, to rounding. In collocation they do so to about the error of u,
        and finding them takes about as long as a solve in the weak form.

        Raises:
            ValueError: If there is no such boundary, or the nodes have no cells.
        """
        require_jax()
        names = sorted(self.nodes.boundaries)
        check_known(name, names, "boundary")
        fluxes = self._fluxes
        if fluxes is None and is_traced(self):
            fluxes = self._recovered_fluxes()
        elif fluxes is None:
            kept = _EVALUATORS.get(self) or _EVALUATORS.keep(self, Memo())
            fluxes = kept.get("fluxes", self._recovered_fluxes)
        totals = namespace(fluxes).asarray(fluxes)[..., names.index(name), :]
        return jnp.asarray(totals.reshape(totals.shape[:-1] + self.shape))

    def _recovered_fluxes(self) -> Float[Values, "... boundaries 1"]:
        record = self._record
        if not (isinstance(record, CollocationRecord) and isinstance(self.space, CollocationSpace)):
            raise ValueError("A mode or a velocity has no flux. Use `integrate` on its gradient.")
        recover = flux_recovery(self.space)

        def at_all_times(record: CollocationRecord, entries: Values) -> Values:
            return _over_leading_axes(functools.partial(recover, record), entries.ndim - 1, entries)

        batch_axes = record.nodal_load.ndim - 1  # Those of `vmap`. All times have the same record.
        return _over_leading_axes(at_all_times, batch_axes, record, self._entries())

    def error_estimate(self, per_node: bool = False) -> Array:
        """An estimate of the largest error at the nodes, in u's units and with its shape.

        It solves the problem again with more unknowns on the same cells, at about the cost of a
        solve. For an `Evolution` it also takes shorter steps, and covers all its times after 0. It
        then calls your functions again, so ask before you change a variable that they read.

        Args:
            per_node: Whether to give the estimate for each of `values`, and not the largest.

        Raises:
            ValueError: If the solution is not what `solve` or `evolve` returned. An `Evolution`
                that was pickled or has left `jit` no longer knows its problem.
        """
        require_jax()
        estimator = _ESTIMATORS.get(self)
        is_complex = jnp.iscomplexobj(self.values)
        entries = self._entries()
        by_dof = entries.reshape(*entries.shape[:-1], len(self.space.points), -1)
        by_dof = parted(by_dof) if is_complex else by_dof
        if estimator is not None:
            errors = estimator(np.asarray(by_dof)[:, : self.space.node_count])
        elif self._record is not None and self._record.steady is not None:
            of_one = functools.partial(steady_errors, self.space)
            entries = by_dof.reshape(*entries.shape[:-1], -1)
            errors = _over_leading_axes(of_one, self._axes, self._record, entries)
        else:
            raise ValueError(
                "Only the error of `solve`, or of the very `Evolution` that `evolve` returned "
                "outside jit, can be estimated. Ask that one, or repeat the call with a finer "
                "spacing and compare."
            )
        errors = abs(joined(errors, (-1,))) if is_complex else errors
        errors = errors.reshape(errors.shape[:-1] + self.shape)
        axes = self._axes if estimator is None else (0, 1)
        return jnp.asarray(errors if per_node else errors.max(axis=axes))

    @property
    def nodes(self) -> Nodes:
        """The nodes that `values` belong to."""
        return self.space.nodes

    @property
    def epsilon(self) -> Float[Values, " stencils"]:
        """The shape parameter at each node that has no Dirichlet value, in the nodes' order."""
        return self.space.stencils.choice.epsilon.copy()

    @property
    def condition(self) -> Float[Values, " stencils"]:
        """The condition of each of those stencils."""
        return self.space.stencils.choice.condition.copy()

    def summary(self) -> str:
        """A few lines on the nodes, the form, the basis and the shape parameters."""
        space = self.space
        basis = space.basis
        lines = [
            f"{space.node_count} nodes, of which {len(space.roles.dirichlet)} have a Dirichlet "
            f"condition and {len(space.roles.natural)} a flux condition",
            space.describe(),
        ]
        if not isinstance(space, SurfaceSpace):
            kernel = type(basis.kernel).__name__
            lines += [f"{kernel} with degree {basis.degree} on {basis.size} nodes"]
            lines += [space.stencils.choice.summary()]
        return "\n".join(lines)

    def plot(
        self,
        path: str | os.PathLike | None = None,
        *,
        ax: Panel | None = None,
        component: int | None = None,
    ) -> Panel:
        """Draw the solution, at the last time if there are several. `path` saves it.

        Of several fields it draws one `component`, or by default the first d as a vector. Of a
        complex u it draws the real part.
        """
        fields = self._last().real.reshape(len(self.nodes.points), -1)
        dimension = self.nodes.dimension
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
        """Write the solution for ParaView: to `.pvd` at all its times, or to `.vtu` at the last.

        With more components than dimensions, as in a flow, the first d are also a vector of their
        own, `name_vector`.
        """
        is_series = os.fspath(path).lower().endswith(".pvd")
        times = self.ts if is_series and isinstance(self, Evolution) else None
        fields = {name: self._last() if times is None else self.values}
        dimension = self.nodes.dimension
        if len(self.shape) == 1 and 1 < dimension < self.shape[0]:
            fields[f"{name}_vector"] = fields[name][..., :dimension]
        write_vtk(path, self.nodes, fields, times=times)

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
    _other_dofs: Float[Array, "..."]
    space: Space
    _fluxes: Float[Values, "*batch boundaries components"] | None = None
    _record: AbstractRecord | None = None
    _dilatation: Float[Values, "..."] | None = None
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
    _other_dofs: Float[Array, "..."]
    space: Space
    ts: Float[Array, "*batch times"]
    _fluxes: Float[Values, "*batch times boundaries components"] | None = None
    _record: AbstractRecord | None = None
    _dilatation: Float[Values, "..."] | None = None
    shape: tuple[int, ...] = eqx.field(static=True, default=())
    velocity: "Evolution | None" = None

    __hash__ = object.__hash__  # pyright: ignore[reportAssignmentType]

    def __len__(self) -> int:
        return self.ts.shape[-1]

    def __getitem__(self, level: int | np.integer | slice | Values) -> Solution:
        if isinstance(level, int | np.integer) and not -len(self) <= level < len(self):
            raise IndexError(f"There are {len(self)} times, and no level {level}.")
        batch_axes = [slice(None)] * (self.ts.ndim - 1)
        index = (*batch_axes, level)
        return Solution(
            values=self.values[index],
            _other_dofs=self._other_dofs[index],
            space=self.space,
            _fluxes=None if self._fluxes is None else self._fluxes[index],
            _record=self._record,
            _dilatation=None if self._dilatation is None else self._dilatation[index],
            shape=self.shape,
        )
