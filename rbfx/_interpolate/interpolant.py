"""What `interpolate` returns."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._core.kernels import AbstractKernel
from .._core.operators import (
    AbstractDifferential,
    AbstractOperator,
    Identity,
    check_operator,
    plain,
)
from .._runtime.cache import Cache, fingerprint
from .._runtime.checks import Data, as_queries, check_finite, require_concrete, require_jax
from .._runtime.compiling import SMALL, small_input
from .._runtime.tracing import known, namespace, take
from .._runtime.types import Values
from .arguments import as_columns, as_values, from_columns, joined_columns, own_columns
from .coordinates import by_name, in_days
from .description import describe
from .evaluation import evaluate_surface
from .pooling import agreed
from .surface import Surface
from .uncertainty import Calibration, calibrate
from .validation import gap_error, row_errors


class Provenance(NamedTuple):
    """How an interpolant came about.

    Attributes:
        owners: The part that fits each entry of a value; empty if there is only one part.
        columns: The names by which a data frame's columns are taken, or None.
        dated: Whether the points had dates, so that those of a query count in days.
        chosen: What cross-validation chose: "all", the "smoothing", or nothing.
        version: 1 if it comes from a file of that format, and so keeps that release's error.
    """

    owners: tuple[int, ...] = ()
    columns: tuple[str, ...] | None = None
    dated: bool = False
    chosen: str = ""
    version: int = 2


CALIBRATIONS: Cache[Calibration] = Cache(entries=16, nbytes=2**26)
_VALUE = Identity()


class Interpolant(eqx.Module):
    """A function fitted to scattered values by `interpolate`.

    It is a pytree: call it, or pass it as an argument, under `jit`, `vmap` and `grad`. Its
    `points` and `values` are only a record, so a gradient with respect to the pytree is zero
    there. For the gradient in the values, differentiate `with_values`.

    Attributes:
        points: The data's points, of shape `(N, d)`.
        values: The data's values, of shape `(N, ...)`.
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
    _parts: tuple[Surface, ...]
    names: tuple[str, ...] | None = eqx.field(static=True)
    method: str = eqx.field(static=True)
    flat: bool = eqx.field(static=True)
    _record: Provenance = eqx.field(static=True)

    # `jax.jit(interpolant)` hashes its function, and arrays have no hash.
    __hash__ = object.__hash__

    def __call__(self, query: Data) -> Inexact[Array, "..."]:
        """The values at `query`.

        Args:
            query: Points of shape `(..., d)`; in one dimension, also plain numbers of any shape.

        Returns:
            An array of shape `(..., *values.shape[1:])`. A query that is not finite gives NaN.
        """
        x, blanks, shape = _queries(self, query)
        if len(x) == len(self._parts) == 1 and blanks is None and self.values.dtype.kind != "c":
            value = _on_device(evaluate_surface(self._parts[0], _VALUE, x, shape))
            return value if value.shape == shape else value.reshape(shape)
        return _shaped(self, _derivative(self, _VALUE, x), blanks, shape)

    def apply(self, operator: AbstractOperator, query: Data) -> Inexact[Array, "..."]:
        """An operator applied to the interpolant, at `query`; shapes are as for a call.

        Raises:
            ValueError: If the operator's order exceeds the kernel's smoothness.
        """
        for part in self._parts:
            check_operator(operator, self.points.shape[1], part.levels.kernel)
        x, blanks, shape = _queries(self, query)
        terms = plain(operator, self.points.shape[1]).terms()
        total = np.zeros((len(x), as_columns(self.values[:1]).shape[1]))
        for term in terms if len(x) else ():
            part = _derivative(self, term.differential, x)
            total = total + term.coefficients(x)[:, None] * namespace(part).asarray(part)
        return _shaped(self, total, blanks, shape)

    def std(self, query: Data, *, noise: bool = False) -> Float[Array, "..."]:
        """The standard deviation of the error at `query`, which has the shapes of a call.

        It grows with the distance from the data, and where the leave-one-out errors are large.
        It is scaled so that ±1.645 of it holds 90% of those errors.

        Args:
            query: Points, which may be traced. The interpolant may not.
            noise: Whether to give that of a new reading there, less the interpolant.
        """
        x, blanks, shape = _queries(self, query)
        columns, parts = self._columns("std"), []
        for part, own in zip(self._parts, columns, strict=True):
            variance = np.full((len(x), own.shape[1]), np.nan)
            if len(x) and len(part.levels.nodes) > 1:
                host = jax.tree.map(lambda a: np.asarray(a) if eqx.is_array(a) else a, part)
                fitted = evaluate_surface(part, _VALUE, x)
                fitted = namespace(fitted).asarray(fitted)
                with small_input(max(len(x), len(own)) <= SMALL):
                    found = self._calibration(host, own).variances(host.frame(x), fitted)
                variance = found[bool(noise)] + 0 * fitted  # NaN where `outside` asks for that.
            parts.append(variance)
        total = joined_columns(parts, self._record.owners)
        total = total.reshape(len(x), -1, self.values[0].size).sum(axis=1) if len(x) else total
        spread = (total + 1e-300) ** 0.5
        return _on_device((spread if blanks is None else spread * blanks).reshape(shape))

    def with_values(self, values: Data) -> "Interpolant":
        """The interpolant of other values `(N, ...)` at the same points.

        It keeps all that was chosen: the patches, their orders, the kernel, ε and the
        smoothing. So it is linear in `values`, unless there are `bounds`. After `missing="drop"`
        the values may also have a row for each row that was given.
        """
        require_jax()
        kept, shape = self.kept, self.points.shape
        if kept is not None and np.shape(values)[:1] == kept.shape != shape[:1]:  # pyright: ignore
            rows = namespace(kept).argsort(~kept, stable=True)[: len(self.points)]
            values = take(as_values(values, (len(kept), shape[1])), rows)
        values = as_values(values, shape)
        check_finite(known(values, 0.0), "values")
        parts, record = self._parts, self._record
        if values[0].size != self.values[0].size:
            parts, record = (parts[0].for_any_columns(),), record._replace(owners=())
        columns, solved = as_columns(values), []
        for number, part in enumerate(parts):
            own = own_columns(columns, record.owners, number)
            own = own if record.chosen else agreed(self.points, own, part.levels.pool)
            with small_input(len(own) <= SMALL):
                solved.append(part.solved(own))
        return dataclasses.replace(self, values=values, _parts=tuple(solved), _record=record)

    @property
    def condition(self) -> Float[Values, " patches"]:
        """The condition of each local fit's system, or of the one global fit's."""
        levels = self._parts[0].levels
        return (*levels.layers, levels.backdrop)[0].condition  # pyright: ignore

    @property
    def epsilon(self) -> Float[Values, " patches"]:
        """ε of each local fit, in units of 1 / length, after the axes are divided by `scale`."""
        return self._parts[0].levels.epsilon

    @property
    def kernel(self) -> AbstractKernel:
        """The kernel that was given or chosen."""
        return self._parts[0].levels.kernel

    @property
    def scale(self) -> Float[Values, " dimension"]:
        """The length that counts as 1 along each axis."""
        return self._parts[0].scale

    @property
    def residuals(self) -> Inexact[np.ndarray, "points ..."]:
        """Each row's value less its prediction from the rows at other places."""
        pairs = zip(self._parts, self._columns("residuals"), strict=True)
        errors = [row_errors(part, np.asarray(self.points), own) for part, own in pairs]
        errors = joined_columns(errors, self._record.owners)
        return np.asarray(from_columns(errors, self.values.shape, self.values.dtype.kind == "c"))

    @property
    def cross_validated_error(self) -> float:
        """The root-mean-square error at points that are left out, in the values' units.

        It is that of the `residuals` of the rows that were fitted. Among tracks, clusters or near
        repeats it is that across the gaps, if larger. For a single point it is NaN.
        """
        total = 0.0
        for part, own in zip(self._parts, self._columns("cross_validated_error"), strict=True):
            pool = part.levels.pool
            squares = np.square(row_errors(part, np.asarray(self.points), own))
            squares = squares[(pool.share > 0) | (pool.smoothing == 0)[pool.node]].mean(axis=0)
            if self._record.version > 1:
                squares = np.maximum(squares, gap_error(part.levels, pool.mean(own)))
            total += squares.sum()
        return float(np.sqrt(total / self.values[0].size))

    def summary(self) -> str:
        """A few lines on what was chosen, and on how well it predicts."""
        error = self.cross_validated_error
        return describe(self._parts, self.points.shape, self.method, self.smoothing, error)

    def _columns(self, name: str) -> list[np.ndarray]:
        """The real columns of each part."""
        require_concrete(
            self,
            f"`{name}` studies the whole fit, and this one is traced by jit, vmap or grad. Make "
            "the interpolant outside the transformed function and close over it.",
        )
        columns = np.asarray(as_columns(self.values))
        return [own_columns(columns, self._record.owners, k) for k in range(len(self._parts))]

    def _calibration(self, part: Surface, columns: np.ndarray) -> Calibration:
        def make() -> Calibration:
            with jax.ensure_compile_time_eval(), small_input(len(columns) <= SMALL):
                return calibrate(
                    part.levels, columns, row_errors(part, np.asarray(self.points), columns)
                )

        arrays = jax.tree.leaves((self.points, columns, part))
        return CALIBRATIONS.get((jax.tree.structure(part), fingerprint(*arrays)), make)


# These are functions because a method of an Equinox module costs as much as a single query.
def _queries(model: Interpolant, query: Data) -> tuple[Values, Values | None, tuple[int, ...]]:
    """Finite rows; if any may not have been, a column of 1 or NaN; and the result's shape."""
    require_jax()
    points, record = model.points, model._record
    query = by_name(query, record.columns) if record.columns else query
    query = in_days(query)[0] if record.dated else query
    x, shape = as_queries(query, points.shape[1], model.flat)
    shape = (*shape, *model.values.shape[1:])
    if isinstance(x, np.ndarray) and np.isfinite(x).all():
        return x, None, shape
    xp = namespace(x, points)
    finite = xp.isfinite(x).all(axis=1, keepdims=True)
    x = xp.where(finite, x, xp.asarray(points)[0])
    return x, xp.where(finite, 1.0, np.nan), shape


def _derivative(model: Interpolant, differential: AbstractDifferential, x: Values) -> Values:
    """A plain derivative, as real columns."""
    if len(x) == 0:
        return as_columns(model.values[:1])[:0]
    parts = [evaluate_surface(part, differential, x) for part in model._parts]
    return joined_columns(parts, model._record.owners)


def _on_device(result: Values) -> Array:
    # `jnp.asarray` would compile for each new shape.
    return result if isinstance(result, jax.Array) else jax.device_put(result)


def _shaped(
    model: Interpolant, columns: Values, blanks: Values | None, shape: tuple[int, ...]
) -> Array:
    columns = namespace(columns, blanks).asarray(columns)
    columns = columns if blanks is None else columns * blanks
    return _on_device(from_columns(columns, shape, model.values.dtype.kind == "c"))
