"""What `interpolate` returns."""

from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from .._core.kernels import AbstractKernel
from .._core.operators import AbstractDifferential, AbstractOperator, check_operator, plain
from .._runtime.checks import Data, require_concrete
from .._runtime.tracing import is_traced, namespace
from .._runtime.types import Values
from . import joint
from .arguments import as_columns, from_columns, joined_columns
from .description import describe
from .evaluation import VALUE, evaluate_surface
from .isosurface import Isosurface, find_isosurface
from .joint import diagnostics
from .labels import Labels, as_columns_of, labelled
from .prediction import predicted
from .queries import Queries, Query, as_query_rows, on_device
from .record import options_of
from .refitting import on_moved_points, refitted, up_to_date, with_gradients, with_labels_of
from .screening import screen
from .state import AbstractFitted, ratios_of, table_of

# An xarray object, which cannot be named without importing that library, may stand for either.
Result: TypeAlias = Inexact[Array, "..."] | Any


class Interpolant(AbstractFitted):
    """A function fitted to scattered values by `interpolate`.

    It is a pytree: call it, or pass it as an argument, under `jit`, `vmap` and `grad`. It follows
    its `values`, which have a gradient and may be replaced. `with_points` moves its `points`.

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

    def __call__(self, query: Query, *, drift: Data | None = None) -> Result:
        """The values at `query`.

        Args:
            query: Points of shape `(..., d)`; in one dimension, also plain numbers of any shape.
            drift: If the fit has covariates, theirs at the queries, of shape `(..., k)`.

        Returns:
            An array of shape `(..., *values.shape[1:])`. A query that is not finite gives NaN.
            A query from xarray gives an xarray array, here and in the other methods.
        """
        queries = as_query_rows(self, query, drift)
        x, blanks, shape, _, grid = queries
        model = up_to_date(self)
        is_complex = model.values.dtype.kind == "c"
        is_single = len(x) == len(model._parts) == 1 and blanks is None and grid is None
        if is_single and model._parts[0].transform is None and not is_complex:
            value = on_device(evaluate_surface(model._parts[0], VALUE, x, shape))
            return value if value.shape == shape else value.reshape(shape)
        found = queries.shaped(_derivative(model, VALUE, queries), is_complex)
        return labelled(found, grid, model._record.labels)

    def apply(
        self, operator: AbstractOperator, query: Query, *, drift: Data | None = None
    ) -> Result:
        """An operator applied to the interpolant at `query`, with any covariates held fixed.

        Raises:
            ValueError: If the operator's order exceeds the kernel's smoothness.
        """
        model = up_to_date(self)
        dimension = model.points.shape[1]
        for part in model._parts:
            check_operator(operator, dimension, part.levels.layers[0].fits.kernel)
        queries = as_query_rows(model, query, drift)
        total = np.zeros((len(queries.x), as_columns(model.values[:1]).shape[1]))
        for term in plain(operator, dimension).terms() if len(queries.x) else ():
            part = _derivative(model, term.differential, queries)
            total = total + term.coefficients(queries.x)[:, None] * namespace(part).asarray(part)
        found = queries.shaped(total, model.values.dtype.kind == "c")
        return labelled(found, queries.grid, _without_units(model))

    def std(self, query: Query, *, noise: bool = False, drift: Data | None = None) -> Result:
        """The standard deviation of the error at `query`, which has the shapes of a call.

        It grows with the distance from the data, and where the leave-one-out errors are large.
        It is scaled so that ±1.645 of it holds 90% of those errors. For skewed values, take an
        interval from `quantile`.

        Args:
            query: Points, which may be traced. The interpolant may not, here or in the five
                methods that follow.
            noise: Whether to give that of a new reading there, less the interpolant.
        """
        queries = as_query_rows(self, query, drift)
        found = joint.standard_deviations(self, queries, bool(noise))
        return labelled(found, queries.grid, self._record.labels)

    def quantile(
        self, query: Query, share: Data, *, noise: bool = False, drift: Data | None = None
    ) -> Result:
        """The value that the field stays below with the probability `share`, at each query.

        Args:
            share: A number between 0 and 1. Several add an axis in front.
            noise: Whether it is a new reading that stays below.
        """
        queries = as_query_rows(self, query, drift)
        found = joint.quantiles(self, queries, share, bool(noise))
        leading = {"quantile": share} if found.ndim > len(queries.shape) else {}
        return labelled(found, queries.grid, self._record.labels, leading)

    def probability_above(
        self, query: Query, level: Data, *, noise: bool = False, drift: Data | None = None
    ) -> Result:
        """The probability that the field, or with `noise` a new reading, exceeds `level`."""
        queries = as_query_rows(self, query, drift)
        levels = as_columns_of(queries.grid, level)
        if levels is not level:  # It has the grid's axes first, and may lack the values' own.
            levels = np.expand_dims(levels, tuple(range(np.ndim(levels), len(queries.shape))))
        found = joint.probabilities_above(self, queries, levels, bool(noise))
        return labelled(found, queries.grid, _without_units(self))

    def sample(
        self, query: Query, count: int, *, key: PRNGKeyArray, drift: Data | None = None
    ) -> Result:
        """Conditional simulations: `count` fields that the model and the readings allow.

        A key gives the same fields at any queries, so a large grid may be drawn in tiles. Time and
        memory are linear in the queries.

        Examples:
            >>> x = np.arange(10.0)
            >>> s = rbfx.interpolate(x, x % 3)
            >>> s.sample([4.0, 4.5, 5.0], 100, key=jax.random.key(0)).shape
            (100, 3)
        """
        queries = as_query_rows(self, query, drift)
        found = joint.simulations(self, queries, count, key)
        return labelled(found, queries.grid, self._record.labels, {"sample": np.arange(count)})

    def covariance(self, query: Query, *, drift: Data | None = None) -> Float[Array, "m m ..."]:
        """The covariance of the errors at M queries, `(M, M)` for each entry of a value.

        Raises:
            ValueError: If it would not fit in memory.
        """
        return joint.error_covariance(self, as_query_rows(self, query, drift))

    def average(
        self, query: Query, weights: Data | None = None, *, drift: Data | None = None
    ) -> tuple[Inexact[Array, "..."], Float[Array, "..."]]:
        """The mean of the field over the queries, and the standard deviation of its error.

        Args:
            weights: One for each query, such as its cell's area. They are divided by their sum.
        """
        queries = as_query_rows(self, query, drift)
        return joint.average_of(self, queries, as_columns_of(queries.grid, weights))

    def isosurface(self, level: float | int, spacing: float | int) -> Isosurface:
        """Where the fit equals `level`: vertices, and triangles in space or segments in the plane.

        They come from a grid of this spacing over the points' box, of which only the cells near
        the surface are evaluated. Triangles face towards higher values. It needs the extra `mesh`.
        """
        require_concrete(self, joint.STUDIES_THE_FIT.format("isosurface"))
        if self.values[0].size > 1 or self.values.dtype.kind == "c":
            raise ValueError("`isosurface` needs one real value at each point. Fit that alone.")
        if self._design.covariates is not None:
            raise ValueError("`isosurface` has no covariates on its grid. Fit without `drift`.")
        is_closed = self._design.gradients is not None
        return find_isosurface(self, np.asarray(self.points), level, spacing, is_closed)

    def with_values(self, values: Data, *, gradients: Data | None = None) -> "Interpolant":
        """The interpolant of other values `(N, ...)`, and other `gradients`, at the same points.

        It keeps all that was chosen: the patches, their orders, the kernel, ε and the smoothing.
        So it is linear in `values`, but for `bounds` and a transform, and but for gaps, marks and
        outliers. Those are judged afresh, except under `jit` and `vmap`. After `missing="drop"` the
        values may also have a row for each row that was given.
        """
        return refitted(*with_labels_of(with_gradients(self, gradients), values))

    def with_points(self, points: Data) -> "Interpolant":
        """The interpolant of the same values at moved points `(N, d)`, which may be traced.

        It keeps the patches, the kernel and the smoothing. So a fit of one system takes any move,
        and one of several patches a move of up to about a spacing. Its `std`, `quantile` and
        `probability_above` follow the points, with the scale that the first fit's errors gave.

        Examples:
            >>> x = np.linspace(0, 1, 8)
            >>> s = rbfx.interpolate(x, x**2)
            >>> print(f"{s.with_points(x + 0.01)(x[3] + 0.01):.4f} {x[3] ** 2:.4f}")
            0.1837 0.1837
        """
        return on_moved_points(self, points)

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
    def period(self) -> tuple[float | None, ...]:
        """That of each axis, or None for one that does not wrap."""
        return self._parts[0].frame.period or (None,) * self.points.shape[1]

    @property
    def crs(self) -> str | None:
        """The points' coordinate system as WKT, if it is known."""
        return self._record.crs

    @property
    def outliers(self) -> Bool[np.ndarray, "points ..."]:
        """Which readings are suspect, or are marks for no data, in the shape of the values."""
        require_concrete(self, joint.STUDIES_THE_FIT.format("outliers"))
        options = options_of(self._parts[0], self.method, self._record)
        model = up_to_date(self)
        screening = screen(table_of(model), options, True, ratios_of(model))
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


# These are functions, because a method of an Equinox module costs as much as a single query.
def _without_units(model: Interpolant) -> Labels | None:
    labels = model._record.labels
    return None if labels is None else labels._replace(units=None)


def _derivative(model: Interpolant, differential: AbstractDifferential, queries: Queries) -> Values:
    """A plain derivative, as real columns."""
    if len(queries.x) == 0:
        return as_columns(model.values[:1])[:0]
    parts = [predicted(part, differential, *queries.inputs) for part in model._parts]
    return joined_columns(parts, model._record.owners)
