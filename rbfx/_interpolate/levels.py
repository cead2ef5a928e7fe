"""The levels of a fit: layers of local fits, each of which lets what lies under it show through.

From the top: high-order fits, where the values are smooth; tame fits, if there are too many nodes
for one system; and the global backdrop. A fit has only those that it needs.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.basis import Basis
from .._core.elementary import inverse_root
from .._core.kernels import AbstractKernel, Multiquadric
from .._runtime.tracing import namespace, take
from .._runtime.types import Points, Same, Values
from .._stencil.system import square_norm
from .backdrop import Backdrop, Variogram, blank_backdrop
from .blends import ConePlate
from .cover import Cover
from .fits import Fits, make_fits, place_fits, solve_fits
from .frame import Bounds, make_bounds, smooth_step
from .hull import make_envelope
from .locators import AbstractLocator
from .methods import AbstractMethod, PartitionOfUnity, local_spacing
from .pooling import Pool, cells, centroids
from .stability import ladder, stabilise

_CLUSTERS = 1500


def most_centres(dimension: int) -> int:
    """How many nodes get one global fit. In many dimensions local fits are a poor substitute."""
    return 3000 if dimension <= 3 else 5000


class Share(NamedTuple):
    """A weight in a blend, the part of it that is left to lower levels, and the weighted value."""

    weight: Values
    through: Values
    value: Values


class Layer(eqx.Module):
    """Local fits, and how much each one counts.

    Attributes:
        trust: How far each fit hides the levels under it, from 0 to 1, in each entry of a value.
        fade: The distance from its nodes at which a fit starts to give way, or None for never.
        turn, bounds: If given, the fits are evaluated at bounds.clamp(x @ turn).
    """

    locator: AbstractLocator
    fits: Fits
    trust: Float[Values, "patches _"]
    fade: Float[Values, " patches"] | None = None
    turn: Float[Values, "dimension dimension"] | None = None
    bounds: Bounds | None = None
    coefficients: Float[Values, "patches columns unknowns"] | None = None
    condition: Float[Values, " patches"] | None = None

    def turned(self, x: Same) -> Same:
        return x if self.turn is None else x @ self.turn  # pyright: ignore[reportReturnType]

    def place(self, x: Values) -> Values:
        """Where the fits are evaluated."""
        return self.turned(x) if self.bounds is None else self.bounds.clamp(self.turned(x))

    def share(self, x: Array, patch: Array) -> Share:
        """What one patch adds to the blend at x."""
        assert self.coefficients is not None
        y, (fit, coefficients) = self.place(x), take((self.fits, self.coefficients), patch)
        system = fit.system(quick=isinstance(self.locator, Cover))  # A cover's ε is firm.
        value, weight = system.fitted(coefficients, y), self.locator.weight(y, patch)
        trust = jnp.asarray(self.trust)[patch]
        if self.fade is not None:
            trust *= _nearness(fit, jnp.asarray(self.fade)[patch], self.turned(x))
        trust = jnp.tile(trust, len(value) // len(trust)) if len(trust) > 1 else trust
        return Share(weight[None], weight * (1 - trust), weight * trust * value)

    def total(self, x: Array, slots: Array) -> Share:
        """The sum of the shares of the patches in `slots`, which is padded with -1."""
        shares = jax.vmap(self.share, (None, 0))(x, jnp.where(slots < 0, slots[0], slots))
        return jax.tree.map(lambda parts: jnp.where(slots[:, None] < 0, 0, parts).sum(0), shares)

    def solved(self, smoothing: Values, values: Values) -> "Layer":
        """The fits to values at the nodes."""
        coefficients, condition = solve_fits(self.fits, smoothing, values)
        # The first condition stays, so that `jax.linear_transpose` sees nothing but a linear map.
        condition = condition if self.condition is None else self.condition
        xp = namespace(condition, self.trust)
        # A singular fit is NaN, unless it is not trusted anyway.
        factors = xp.where(xp.isfinite(condition), 1.0, np.nan)
        factors = xp.where(xp.any(self.trust > 0, axis=1), factors, 0.0)
        coefficients = coefficients * factors[:, None, None]
        return dataclasses.replace(self, coefficients=coefficients, condition=condition)


def _nearness(fit: Fits, fade: Array, x: Array) -> Float[Array, " 1"]:
    """1 within `fade` of the fit's nodes and 0 beyond three times that, by a smooth minimum."""
    offsets = (x - fit.centre) / fit.radius - fit.nodes.T
    squares = square_norm(offsets) * (fit.radius / fade) ** 2
    total = jnp.dot(np.ones((1, len(squares))), jnp.square(jnp.square(1 / (0.01 + squares))))
    return smooth_step((3 - inverse_root(jnp.sqrt(jnp.sqrt(total)))) / 2)


class Levels(eqx.Module):
    """A fit in the frame's coordinates.

    Attributes:
        variogram: That of the tame layer and the backdrop, if there are any.
        slope: That of the values' least-squares plane, to which the layers' fits are added.
        detrended: Whether there is such a plane.
    """

    pool: Pool
    nodes: Float[Values, "nodes dimension"]
    layers: tuple[Layer, ...]
    backdrop: Backdrop | None = None
    variogram: Variogram | None = None
    slope: Float[Values, "dimension columns"] | None = None
    detrended: bool = eqx.field(static=True, default=True)

    @property
    def kernel(self) -> AbstractKernel:
        """That of the top level."""
        if self.layers and self.layers[0].fits.tuned is None or self.variogram is None:
            return self.layers[0].fits.kernel
        return self.variogram.kernel

    @property
    def epsilon(self) -> Float[Values, " patches"]:
        """That of each fit of the top level."""
        if self.layers or self.variogram is None:
            return self.layers[0].fits.epsilon
        return self.variogram.epsilon * np.ones(1)

    def plane(self, x: Values) -> Values | float:
        return 0.0 if self.slope is None else (x - self.nodes[0]) @ self.slope

    def beneath(self, x: Array) -> Array | float:
        """The backdrop's value, if there is one."""
        if self.backdrop is None or self.variogram is None:
            return 0.0
        return self.backdrop.value(self.variogram, x)

    def blend(self, x: Array, totals: Sequence[Share], beneath: Array | float) -> Array:
        """The value at x, from each layer's total and the backdrop's value."""
        for weight, through, value in reversed(totals):
            total = value + (weight - through) * self.plane(x) + through * beneath
            beneath = jnp.asarray(total / weight)
        return jnp.asarray(beneath)

    def solved(self, values: Values) -> "Levels":
        """The fit to values at the nodes."""
        nodes, smoothing, backdrop = self.nodes, self.pool.smoothing, self.backdrop
        sloped = dataclasses.replace(self, slope=trend(nodes, values) if self.detrended else None)
        layers = tuple(x.solved(smoothing, values - sloped.plane(nodes)) for x in self.layers)
        if backdrop is not None and self.variogram is not None:
            backdrop = backdrop.solved(self.variogram, nodes, smoothing, values)
        return dataclasses.replace(sloped, layers=layers, backdrop=backdrop)


def trend(nodes: Values, values: Values) -> Float[Values, "dimension columns"]:
    """The slope of the least-squares plane."""
    xp, centred = namespace(nodes), nodes - nodes.mean(axis=0)
    return xp.linalg.pinv(centred) @ (values - values[0])


def stated_layer(nodes: Points, basis: Basis, method: AbstractMethod) -> Layer:
    """The fits of a basis. In a partition of unity, each is kept bounded by its nodes alone."""
    resolved, spacing = method.resolve(basis, nodes.shape[1], len(nodes)), local_spacing(nodes)
    stencils, locator = method.layout(nodes, resolved, spacing)
    fits, rungs = make_fits(nodes, stencils, resolved), ladder(basis, resolved.degree)
    if isinstance(locator, Cover) and len(rungs) > 1:
        fits = stabilise(fits, rungs, locator, nodes, spacing)
    return Layer(locator, fits, np.ones((len(stencils), 1)))


def with_kernel(fits: Fits, kernel: AbstractKernel) -> Fits:
    """The fits with this kernel. A `ConePlate` has the sign and smoothness of a multiquadric."""
    if not isinstance(kernel, ConePlate):
        return dataclasses.replace(fits, kernel=kernel)
    tuned = jax.tree.map(lambda x: x * np.ones(len(fits.radius)), kernel)
    return dataclasses.replace(fits, kernel=Multiquadric(), tuned=tuned)


def tame_levels(pool: Pool, nodes: Points, variogram: Variogram, whole: bool = False) -> Levels:
    """The fit with this variogram: a single system, if that is affordable or `whole` asks."""
    count, dimension = nodes.shape
    envelope = None if whole else make_envelope(nodes)
    if whole or count <= most_centres(dimension):
        return Levels(pool, nodes, (), blank_backdrop(nodes, np.arange(count), envelope), variogram)
    turn = np.asarray(variogram.turn)
    turned, method = nodes @ turn, PartitionOfUnity()
    size = {1: 48, 2: 64, 3: 96}.get(dimension, 128)
    basis, spacing = Basis(degree=0, size=size).resolve(dimension, count), local_spacing(turned)
    stencils, cover = method.layout(turned, basis, spacing)
    fits = with_kernel(place_fits(turned, stencils, Multiquadric(), 0), variogram.kernel)
    ones = np.ones(len(stencils))
    fits = dataclasses.replace(fits, epsilon=variogram.epsilon * ones)
    cluster = cells(turned, _CLUSTERS)
    coarse = np.median(local_spacing(centroids(turned, cluster))) / 4
    fade = np.maximum(np.median(spacing[stencils], axis=1), coarse)
    layer = Layer(cover, fits, ones[:, None], fade, turn, make_bounds(turned))
    return Levels(pool, nodes, (layer,), blank_backdrop(nodes, cluster, envelope), variogram)
