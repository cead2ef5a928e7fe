"""What `interpolate` returns."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._core.kernels import AbstractKernel
from .._core.operators import AbstractDifferential, AbstractOperator, check_operator, plain
from .._runtime.checks import Data, require_concrete
from .._runtime.tracing import is_traced, namespace
from .._runtime.types import Values
from .arguments import as_columns, from_columns, joined_columns
from .description import describe
from .diagnostics import Diagnostics
from .evaluation import VALUE, evaluate_surface
from .queries import Queries, as_query_rows, on_device
from .record import options_of
from .refitting import refitted, up_to_date
from .screening import screen
from .state import AbstractFitted, diagnostics_of, table_of


class Interpolant(AbstractFitted):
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

    # `jax.jit(interpolant)` hashes its function, and arrays have no hash.
    __hash__ = object.__hash__  # pyright: ignore[reportAssignmentType]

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
        return refitted(self, values)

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
    def crs(self) -> str | None:
        """The points' coordinate system as WKT, if it is known."""
        return self._record.crs

    @property
    def outliers(self) -> Bool[np.ndarray, "points ..."]:
        """Which readings are suspect, or are marks for no data, in the shape of the values."""
        require_concrete(self, _STUDIES_THE_FIT.format("outliers"))
        options = options_of(self._parts[0], self.method, self._record)
        screening = screen(table_of(up_to_date(self)), options, seeks_outliers=True)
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
        that of points as far apart as the gaps, if larger. For a single point it is NaN.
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


def diagnostics(model: Interpolant, name: str) -> list[Diagnostics]:
    """Those of each part, for the member of this name."""
    require_concrete(model, _STUDIES_THE_FIT.format(name))
    return diagnostics_of(up_to_date(model))
