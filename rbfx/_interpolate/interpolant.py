"""What `interpolate` returns."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._checks import Data, as_queries, require_x64
from .._kernels import AbstractKernel
from .._operators import AbstractOperator, Identity, check_operator, plain
from .._tracing import namespace
from .._types import Values
from .arguments import as_columns, as_values, from_columns
from .fits import solve_fits
from .pooling import Pool, centroids, node_values
from .surface import Surface, evaluate_surface
from .validation import leave_one_out_at


class Interpolant(eqx.Module):
    """A function fitted to scattered values by `interpolate`.

    It is a pytree: call it, or pass it as an argument, under `jit`, `vmap` and `grad`.

    Attributes:
        points: The data's points, of shape `(N, d)`.
        values: The data's values, of shape `(N, ...)`.
        smoothing: The smoothing as it was given or chosen: one number, or one per point.
        condition: The condition of each local fit's system.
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
    condition: Float[Values, " patches"]
    pool: Pool
    surface: Surface
    names: tuple[str, ...] | None = eqx.field(static=True)
    method: str = eqx.field(static=True)
    flat: bool = eqx.field(static=True)

    # `jax.jit(interpolant)` hashes its function, and arrays have no hash.
    __hash__ = object.__hash__

    def __call__(self, query: Data) -> Inexact[Array, "..."]:
        """The values at `query`.

        Args:
            query: Points of shape `(..., d)`; in one dimension, also plain numbers of any shape.

        Returns:
            An array of shape `(..., *values.shape[1:])`. A query that is not finite gives NaN.
        """
        return self.apply(Identity(), query)

    def apply(self, operator: AbstractOperator, query: Data) -> Inexact[Array, "..."]:
        """An operator applied to the interpolant, at `query`; shapes are as for a call.

        Raises:
            ValueError: If the operator's order exceeds the kernel's smoothness.
        """
        require_x64()
        check_operator(operator, self.points.shape[1], self.surface.fits.kernel)
        x, shape = as_queries(query, self.points.shape[1], self.flat)
        xp = namespace(x, self.points)
        finite = xp.isfinite(x).all(axis=1, keepdims=True)
        x = xp.where(finite, x, xp.asarray(self.points)[0])
        total = np.zeros((len(x), self.surface.coefficients.shape[1]))
        for term in plain(operator, self.points.shape[1]).terms() if len(x) else ():
            part = evaluate_surface(self.surface, term.differential, x)
            total = total + term.coefficients(x)[:, None] * part
        total = namespace(total).where(finite, total, np.nan)
        is_complex = self.values.dtype.kind == "c"
        return jnp.asarray(from_columns(total, (*shape, *self.values.shape[1:]), is_complex))

    def with_values(self, values: Data) -> "Interpolant":
        """The interpolant of other values `(N, ...)` at the same points.

        It keeps the patches, the kernel, ε and the smoothing, so it is linear in `values`.
        """
        require_x64()
        values = as_values(values, self.points.shape)
        means = node_values(self.points, as_columns(values), self.pool)
        coefficients, _ = solve_fits(self.surface.fits, self.pool.smoothing, means)
        surface = dataclasses.replace(self.surface, coefficients=coefficients)
        return dataclasses.replace(self, values=values, surface=surface)

    @property
    def epsilon(self) -> Float[Values, " patches"]:
        """ε of each local fit, in units of 1 / length, after the axes are divided by `scale`."""
        return self.surface.fits.epsilon

    @property
    def kernel(self) -> AbstractKernel:
        """The kernel that was given or chosen."""
        return self.surface.fits.kernel

    @property
    def scale(self) -> Float[Values, " dimension"]:
        """The length that counts as 1 along each axis."""
        return self.surface.frame.scale

    @property
    def cross_validated_error(self) -> float:
        """The root-mean-square error at points that are left out, one at a time.

        It is in the values' units, and is measured on a sample of the local fits. For a single
        point it is NaN.
        """
        surface, pool, node = self.surface, self.pool, np.asarray(self.pool.node)
        nodes = centroids(np.asarray(surface.frame(self.points)), node)
        if len(nodes) == 1:
            return np.nan
        columns = np.asarray(as_columns(self.values))
        predicted = np.array(pool.mean(columns))
        errors_at = leave_one_out_at(surface.fits, surface.locator, nodes)
        tested, errors = errors_at(pool.smoothing, predicted)
        predicted[tested] -= errors
        error = float(np.sqrt(np.mean(np.square(columns - predicted[node])[np.isin(node, tested)])))
        return error * (2**0.5 if self.values.dtype.kind == "c" else 1)

    def summary(self) -> str:
        """A few lines on what was chosen, and on how well it predicts."""
        fits, (count, dimension) = self.surface.fits, self.points.shape
        (patches, size), nodes = fits.stencils.shape, len(self.pool.smoothing)
        rank, cones = fits.centre.shape[1], int(np.sum(np.asarray(fits.conical)))
        lines = {
            "points": f"{count} in {dimension}-D"
            + (f", spanning {rank}-D" if rank < dimension else "")
            + (f", merged into {nodes} nodes" if nodes < count else ""),
            "method": f"{self.method}, {patches} local fit{'s' * (patches > 1)} of {size} nodes",
            "kernel": f"{self.kernel}, degree {fits.degree}"
            + (f"; Multiquadric() in {cones} fits, to keep them bounded" if cones else ""),
            "length scale": _span(1 / np.asarray(self.epsilon)) if self.kernel.has_shape else "",
            "axis scale": ", ".join(f"{s:.3g}" for s in self.scale if np.any(self.scale != 1)),
            "smoothing": _span(self.smoothing) if np.any(self.smoothing) else "0 (exact)",
            "cross-validated error": f"{self.cross_validated_error:.4g} (RMS)" if nodes > 1 else "",
        }
        return "\n".join(f"{name:<22} {text}" for name, text in lines.items() if text)


def _span(numbers: Values) -> str:
    low, high = f"{np.min(numbers):.3g}", f"{np.max(numbers):.3g}"
    return low if low == high else f"{low} to {high}"
