"""A layer of local fits sⱼ, with a partition of unity wⱼ and blending weights τⱼ in [0, 1]:

    Σⱼ wⱼ(x) [τⱼ (plane + sⱼ)(x) + (1 − τⱼ) · (the layers below)(x)].

The plane is that of least squares, and the local fits are made to what it leaves.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.tracing import namespace, take
from .._runtime.types import Points, Rows, Scalar, Values
from .._stencil.chunks import map_stencils
from .._stencil.system import LeaveOneOut
from .cover import Cover
from .fits import Fits
from .frame import Bounds, Plane, fit_plane
from .locators import AbstractLocator


class Share(NamedTuple):
    """What some patches add to the blend: Σ w, the part Σ w (1 − τ) passed down, and Σ w τ s."""

    weight: Values
    passed: Values
    value: Values


class PatchData(NamedTuple):
    """The smoothing and the values at each patch's nodes."""

    smoothing: Float[Values, "patches size"]
    values: Float[Values, "patches size columns"]


class Layer(eqx.Module):
    """Local fits, and how much each one counts.

    Attributes:
        blending: τ, for each entry of a value or for all alike.
        anisotropy: If given, the patches lie in the coordinates x @ anisotropy.
        box: If given, a point beyond it takes the patches at the box's edge.
        has_plane: Whether there is a plane.
    """

    locator: AbstractLocator
    fits: Fits
    blending: Float[Values, "patches _"]
    anisotropy: Float[Values, "dimension dimension"] | None = None
    box: Bounds | None = None
    has_plane: bool = eqx.field(static=True, default=True)
    plane: Plane | None = None
    coefficients: Float[Values, "patches columns unknowns"] | None = None
    condition: Float[Values, " patches"] | None = None

    def stretched(self, x: Values) -> Values:
        return x if self.anisotropy is None else x @ self.anisotropy

    def located(self, x: Values) -> Values:
        """Where the locator looks for x."""
        return self.stretched(x) if self.box is None else self.box.clamp(self.stretched(x))

    def argument(self, x: Values) -> Values:
        """Where the fits are evaluated for x."""
        return self.stretched(x)

    def blending_at(self, x: Array, patch: Values) -> Values:
        return take(self.blending, patch)

    def share(self, x: Array, patch: Array) -> Share:
        """What one patch adds to the blend at x."""
        fit, coefficients = take((self.fits, self.coefficients), patch)
        blending = self.blending_at(x, patch)
        # In a partition of unity ε is raised above the band, so rounding does not show.
        functions = fit.functions(quick=isinstance(self.locator, Cover))
        value = functions.fitted(jnp.asarray(coefficients), fit.seen(self.argument(x)))
        weight = self.locator.weight(self.located(x), patch)
        if len(blending) > 1:
            blending = jnp.tile(blending, len(value) // len(blending))
        return Share(weight[None], weight * (1 - blending), weight * blending * value)

    def total(self, x: Array, slots: Array) -> Share:
        """The sum of the shares of the patches in `slots`, which is padded with −1."""
        shares = jax.vmap(self.share, (None, 0))(x, jnp.where(slots < 0, slots[0], slots))
        return jax.tree.map(lambda parts: jnp.where(slots[:, None] < 0, 0, parts).sum(0), shares)

    def skipped(self) -> Share:
        """The total that passes everything down."""
        assert self.coefficients is not None
        columns = self.coefficients.shape[1]
        passed = np.ones(columns if self.blending.shape[1] > 1 else 1)
        return Share(np.ones(1), passed, np.zeros(columns))

    def over(self, below: Array | float, x: Array, total: Share) -> Array:
        """The value at x, from this layer's total and the value of those below."""
        plane = 0.0 if self.plane is None else (total.weight - total.passed) * self.plane(x)
        return jnp.asarray((total.value + plane + total.passed * below) / total.weight)

    def patch_data(self, nodes: Values, smoothing: Values, values: Values) -> PatchData:
        return take(PatchData(smoothing, values), self.fits.stencils)

    def solved(self, nodes: Values, smoothing: Values, values: Values) -> "Layer":
        """The fits to values at the nodes."""
        plane = fit_plane(nodes, values) if self.has_plane else None
        rest = values if plane is None else values - plane(nodes)
        data = self.patch_data(nodes, smoothing, rest)
        coefficients, condition = map_stencils(_solve, self.fits, *data, size=self.fits.rows)
        # The first condition stays, so that `jax.linear_transpose` sees nothing but a linear map.
        condition = condition if self.condition is None else self.condition
        xp = namespace(condition, self.blending)
        # A singular fit is NaN, unless it does not count anyway.
        factors = xp.where(xp.isfinite(condition), 1.0, np.nan)
        factors = xp.where(xp.any(self.blending > 0, axis=1), factors, 0.0)
        coefficients = coefficients * factors[:, None, None]
        return dataclasses.replace(
            self, plane=plane, coefficients=coefficients, condition=condition
        )

    def owners(self, nodes: Points) -> Rows:
        """The patch that suits each node best."""
        return self.locator.owners(np.asarray(self.located(nodes)))

    def leave_one_out(
        self, nodes: Points, smoothing: Values, values: Values, patches: Rows | None = None
    ) -> LeaveOneOut:
        """Each node is predicted from the rest of its owner. Only the nodes of `patches` are.

        The others get zeros.
        """
        owners = self.owners(nodes)
        patches = np.unique(owners) if patches is None else patches
        fits = jax.tree.map(np.asarray, take(self.fits, patches))
        # Polynomials that need every node leave none to spare, and the constant predicts alone.
        real = np.sum(~fits.padding, axis=1, keepdims=True)
        need_all = np.sum(~fits.dropped, axis=1, keepdims=True) >= real
        dropped = fits.dropped | need_all & (np.arange(fits.dropped.shape[1]) > 0)
        fits = dataclasses.replace(fits, dropped=dropped)
        if self.has_plane and len(nodes) > nodes.shape[1] + 1:
            values = values - fit_plane(nodes, values)(nodes)

        data = dataclasses.replace(self, fits=fits).patch_data(nodes, smoothing, values)
        found = map_stencils(type(fits).leave_one_out, fits, *data, size=fits.rows)
        is_owned = (owners[fits.stencils] == patches[:, None]) & ~fits.padding
        result = LeaveOneOut(np.zeros(values.shape), np.zeros(len(nodes)))
        for whole, by_patch in zip(result, found, strict=True):
            whole[fits.stencils[is_owned]] = by_patch[is_owned]
        return result


def _solve(fit: Fits, smoothing: Array, values: Array) -> tuple[Array, Scalar]:
    return fit.system(smoothing).coefficients(values)
