"""What `interpolate` returns."""

import dataclasses
import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._core.kernels import AbstractKernel
from .._core.operators import AbstractDifferential, AbstractOperator, check_operator, plain
from .._runtime.cache import ByIdentity
from .._runtime.checks import Data, check_finite, require_concrete, require_jax
from .._runtime.compiling import SMALL, small_input
from .._runtime.tracing import detached, is_traced, known, namespace, take
from .._runtime.types import Rows, Values
from . import advice
from .arguments import Design, Table, as_columns, as_table, as_values, from_columns, joined_columns
from .description import describe
from .diagnostics import Diagnostics, diagnose
from .evaluation import VALUE, evaluate_surface
from .parts import Part, fitted_parts, groups_of, owners_of, solved
from .queries import Queries, as_query_rows, on_device
from .record import Record, options_of
from .screening import screen
from .surface import Surface


class Interpolant(eqx.Module):
    """A function fitted to scattered values by `interpolate`.

    It is a pytree: call it, or pass it as an argument, under `jit`, `vmap` and `grad`. It follows
    its `values`, which have a gradient and may be replaced. Its `points` are only a record.

    Attributes:
        points: The data's points, of shape `(N, d)`.
        values: The data's values, of shape `(N, ...)`, with NaN where only some are missing.
        smoothing: The smoothing as it was given or chosen: one number, or one per point.
        kept: With `missing="drop"`, whether each row that was given is among these.
        names: The names of the coordinates and then of the value, or None.

    Examples:
        >>> x = np.linspace(0, 3, 100)
        >>> sine = rbfx.interpolate(x, np.sin(x))
        >>> cosine = sine.with_values(np.cos(x))
        >>> print(f"{sine.apply(rbfx.Derivative(0), 1.0):.5f} {cosine(1.0):.5f}")
        0.54030 0.54030
    """

    points: Float[Values, "points dimension"]
    values: Inexact[Values, "points ..."]
    smoothing: Float[Values, "..."]
    kept: Bool[Values, " rows"] | None
    _design: Design
    _parts: tuple[Surface, ...]
    _solved_for: Inexact[Values, "points ..."]
    names: tuple[str, ...] | None = eqx.field(static=True)
    method: str = eqx.field(static=True)
    flat: bool = eqx.field(static=True)
    _record: Record = eqx.field(static=True)

    # `jax.jit(interpolant)` hashes its function, and arrays have no hash.
    __hash__ = object.__hash__

    def __call__(self, query: Data) -> Inexact[Array, "..."]:
        """The values at `query`.

        Args:
            query: Points of shape `(..., d)`; in one dimension, also plain numbers of any shape.

        Returns:
            An array of shape `(..., *values.shape[1:])`. A query that is not finite gives NaN.
        """
        queries = _queries(self, query)
        x, blanks, shape = queries
        model = up_to_date(self)
        if len(x) == len(model._parts) == 1 and blanks is None and model.values.dtype.kind != "c":
            value = on_device(evaluate_surface(model._parts[0], VALUE, x, shape))
            return value if value.shape == shape else value.reshape(shape)
        return queries.shaped(_derivative(model, VALUE, x), model.values.dtype.kind == "c")

    def apply(self, operator: AbstractOperator, query: Data) -> Inexact[Array, "..."]:
        """An operator applied to the interpolant, at `query`; shapes are as for a call.

        Raises:
            ValueError: If the operator's order exceeds the kernel's smoothness.
        """
        model = up_to_date(self)
        dimension = model.points.shape[1]
        for part in model._parts:
            check_operator(operator, dimension, part.levels.layers[0].fits.kernel)
        queries = _queries(model, query)
        total = np.zeros((len(queries.x), as_columns(model.values[:1]).shape[1]))
        for term in plain(operator, dimension).terms() if len(queries.x) else ():
            part = _derivative(model, term.differential, queries.x)
            total = total + term.coefficients(queries.x)[:, None] * namespace(part).asarray(part)
        return queries.shaped(total, model.values.dtype.kind == "c")

    def std(self, query: Data, *, noise: bool = False) -> Float[Array, "..."]:
        """The standard deviation of the error at `query`, which has the shapes of a call.

        It grows with the distance from the data, and where the leave-one-out errors are large.
        It is scaled so that ±1.645 of it holds 90% of those errors.

        Args:
            query: Points, which may be traced. The interpolant may not.
            noise: Whether to give that of a new reading there, less the interpolant.
        """
        queries = _queries(self, query)
        parts = [part.variances(queries.x, bool(noise)) for part in diagnostics(self, "std")]
        variances = joined_columns(parts, up_to_date(self)._record.owners)
        entries = self.values[0].size
        total = variances.reshape(len(variances), variances.shape[1] // entries, entries).sum(1)
        return queries.shaped((total + 1e-300) ** 0.5, is_complex=False)

    def with_values(self, values: Data) -> "Interpolant":
        """The interpolant of other values `(N, ...)` at the same points.

        It keeps all that was chosen: the patches, their orders, the kernel, ε and the smoothing.
        So it is linear in `values`, but for `bounds`, and but for gaps, marks and outliers. Those
        are judged afresh, except under `jit` and `vmap`. After `missing="drop"` the values may
        also have a row for each row that was given.
        """
        require_jax()
        kept = self.kept
        has_all_rows = kept is not None and np.shape(values)[:1] == kept.shape  # pyright: ignore
        values = as_values(values, (self._design if has_all_rows else self).points.shape)
        if is_traced(detached(values), self._parts, self._design):
            return _solved_again(self, _kept(self, values) if has_all_rows else values)
        if kept is not None and not has_all_rows:
            values = namespace(values).where(kept, values[np.cumsum(kept) - 1].T, np.nan).T
        design = jax.tree.map(np.asarray, self._design)
        return _judged_again(self, as_table(design, values, "raise" if kept is None else "drop"))

    @property
    def condition(self) -> Float[Values, " patches"]:
        """The condition of each local fit's system, or of the one global fit's."""
        return self._parts[0].levels.layers[0].condition  # pyright: ignore[reportReturnType]

    @property
    def epsilon(self) -> Float[Values, " patches"]:
        """ε of each local fit, in units of 1 / length, after the axes are divided by `scale`."""
        return self._parts[0].levels.layers[0].fits.epsilon

    @property
    def kernel(self) -> AbstractKernel:
        """The kernel that was given or chosen."""
        fits = self._parts[0].levels.layers[0].fits
        first = jax.tree.map(lambda x: x[0] if is_traced(x) else float(x[0]), fits.own_kernels)
        return fits.shared_kernel or first

    @property
    def scale(self) -> Float[Values, " dimension"]:
        """The length that counts as 1 along each axis."""
        return self._parts[0].scale

    @property
    def outliers(self) -> Bool[np.ndarray, "points ..."]:
        """Which readings are suspect, or are marks for no data, in the shape of the values."""
        require_concrete(self, _STUDIES_THE_FIT.format("outliers"))
        options = options_of(self._parts[0], self.method, self._record)
        screening = screen(_table(self), options, seeks_outliers=True)
        return (screening.is_outlier | screening.is_mark).reshape(self.values.shape)

    @property
    def residuals(self) -> Inexact[np.ndarray, "points ..."]:
        """Each row's value less its prediction from the rows at other places."""
        parts = [part.validation().residuals for part in diagnostics(self, "residuals")]
        errors = joined_columns(parts, up_to_date(self)._record.owners)
        return np.array(from_columns(errors, self.values.shape, self.values.dtype.kind == "c"))

    @property
    def cross_validated_error(self) -> float:
        """The root-mean-square error at points that are left out, in the values' units.

        It is that of the `residuals`, but for those of outliers. Among tracks or clusters it is
        that of `std` across the gaps, if larger. For a single point it is NaN.
        """
        parts = diagnostics(self, "cross_validated_error")
        total = sum(part.mean_square_errors().sum() for part in parts)
        return float(np.sqrt(total / self.values[0].size))

    def summary(self) -> str:
        """A few lines on the model, and on how well it predicts."""
        error = self.cross_validated_error
        parts = [part.fit.surface for part in diagnostics(self, "summary")]
        return describe(parts, self.points.shape, self.method, np.asarray(self.smoothing), error)


# What follows are functions, because a method of an Equinox module costs as much as a single query.
_STUDIES_THE_FIT = (
    "`{}` studies the whole fit, and this one is traced by jit, vmap or grad. Make the interpolant "
    "outside the transformed function and close over it."
)


def _queries(model: Interpolant, query: Data) -> Queries:
    return as_query_rows(query, model.points, model.values.shape[1:], model._record, model.flat)


def _derivative(model: Interpolant, differential: AbstractDifferential, x: Values) -> Values:
    """A plain derivative, as real columns."""
    if len(x) == 0:
        return as_columns(model.values[:1])[:0]
    parts = [evaluate_surface(part, differential, x) for part in model._parts]
    return joined_columns(parts, model._record.owners)


def _entries(model: Interpolant, part: int) -> Rows:
    return np.flatnonzero(np.array(model._record.owners) == part)


def _table(model: Interpolant) -> Table:
    """The rows of a concrete interpolant."""
    design = jax.tree.map(np.asarray, model._design)
    kept = np.ones(len(model.points), bool) if model.kept is None else np.asarray(model.kept)
    weights = design.weights[kept]
    return Table(
        points=np.asarray(model.points),
        values=np.asarray(model.values),
        smoothing=design.smoothing[kept] if design.smoothing.ndim else design.smoothing,
        weights=weights / weights[weights > 0].mean(),
        kept=kept,
    )


def diagnostics(model: Interpolant, name: str) -> list[Diagnostics]:
    """Those of each part, for the member of this name."""
    require_concrete(model, _STUDIES_THE_FIT.format(name))
    model = up_to_date(model)
    table = _table(model)
    stretch = model._record.chosen == "all"
    return [
        diagnose(
            surface,
            table.points,
            as_columns(table.values, _entries(model, number)),
            table.weights,
            stretch,
        )
        for number, surface in enumerate(model._parts)
    ]


def _kept(model: Interpolant, values: Values) -> Values:
    """Of values for all the rows that were given, those that were kept."""
    assert model.kept is not None
    rows = namespace(model.kept).argsort(~model.kept, stable=True)
    return take(values, rows[: len(model.points)])


def _sources(model: Interpolant, values: Values) -> tuple[int, ...]:
    """The part whose choices serve each entry. For other entries it is the most cautious one."""
    if values[0].size == len(model._record.owners):
        return model._record.owners
    depths = [part.levels.covariance is not None for part in model._parts]
    return (int(np.argmax(depths)),) * values[0].size


def _solved_part(model: Interpolant, source: int, values: Values, entries: Rows) -> Part:
    surface = model._parts[source]
    is_same = values[0].size == len(model._record.owners)
    if not (is_same and np.array_equal(entries, _entries(model, source))):
        surface = surface.for_any_columns()
    columns = as_columns(values, entries)
    return Part(entries, solved(surface, model.points, columns, not model._record.chosen))


def _with_parts(model: Interpolant, values: Values, parts: list[Part]) -> Interpolant:
    parts = sorted(parts, key=lambda part: part.entries[0])
    return dataclasses.replace(
        model,
        values=values,
        _parts=tuple(part.surface for part in parts),
        _solved_for=values,
        _record=model._record._replace(owners=owners_of(parts)),
    )


def _solved_again(model: Interpolant, values: Values) -> Interpolant:
    """With other values, and with the gaps and outliers of the present ones."""
    if model.kept is None:
        check_finite(known(values, 0.0), "values")
    sources = np.array(_sources(model, values))
    parts = [
        _solved_part(model, source, values, np.flatnonzero(sources == source))
        for source in np.unique(sources).tolist()
    ]
    return _with_parts(model, values, parts)


def _judged_again(model: Interpolant, table: Table) -> Interpolant:
    """With other values. Entries whose gaps or outliers differ are planned anew."""
    options = options_of(model._parts[0], model.method, model._record)
    screening = screen(table, options, options.seeks_outliers)
    has_same_rows = model.kept is None or np.array_equal(model.kept, table.kept)
    sources = np.array(_sources(model, table.values))
    parts = []
    for group in groups_of(screening, options, sources):
        source = int(sources[group.entries[0]])
        surface = model._parts[source]
        if (
            has_same_rows
            and np.array_equal(group.is_used, surface.levels.replicates.is_used)
            and np.array_equal(group.is_suspect, surface.is_suspect)
        ):
            parts.append(_solved_part(model, source, table.values, group.entries))
            continue
        earlier = diagnostics(dataclasses.replace(model, values=model._solved_for), "with_values")
        own = options_of(surface, model.method, model._record)
        with small_input(len(table.points) <= SMALL):
            parts += fitted_parts(table, group, own, earlier[source].choice)
    for text in advice.on_marks(table, screening), advice.on_outliers(table, screening, options):
        if text:
            warnings.warn(text, stacklevel=3)
    if not has_same_rows:
        smoothing = model.smoothing if model._record.chosen else table.smoothing
        changed = {"points": table.points, "kept": table.kept, "smoothing": smoothing}
        model = dataclasses.replace(model, values=table.values, _solved_for=table.values, **changed)
    return _with_parts(model, table.values, parts)


_UPDATED: ByIdentity[tuple[Interpolant | None]] = ByIdentity()


def up_to_date(model: Interpolant) -> Interpolant:
    """The interpolant of `model.values`, which may have been replaced, or be differentiated."""
    if model.values is model._solved_for:
        return model
    if is_traced(model.values, model._solved_for):
        parts = _current_parts(model)
        return dataclasses.replace(model, _parts=parts, _solved_for=model.values)
    found = _UPDATED.get(model)
    if found is None:
        is_same = np.array_equal(model.values, model._solved_for, equal_nan=True)
        earlier = dataclasses.replace(model, values=model._solved_for)
        found = _UPDATED.keep(model, (None if is_same else earlier.with_values(model.values),))
    return found[0] or model


def _parts_solved_again(model: Interpolant) -> tuple[Surface, ...]:
    return _solved_again(model, model.values)._parts


@jax.custom_jvp
def _current_parts(model: Interpolant) -> tuple[Surface, ...]:
    """`_parts_solved_again`, which costs a solve only if the values differ or have a gradient."""
    are_equal = (model.values == model._solved_for) | jnp.isnan(model._solved_for)
    solve = functools.partial(_parts_solved_again, model)
    return jax.lax.cond(jnp.all(are_equal), lambda: model._parts, solve)


@_current_parts.defjvp
def _current_parts_jvp(
    primals: tuple[Interpolant], tangents: tuple[Interpolant]
) -> tuple[tuple[Surface, ...], tuple[Surface, ...]]:
    return jax.jvp(_parts_solved_again, primals, tangents)
