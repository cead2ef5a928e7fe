"""A fit as a function of the user's coordinates."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.tracing import namespace
from .._runtime.types import Mask, Points, Values
from .._stencil.system import square_norm
from .arguments import Options
from .bumps import Bumps, make_bumps
from .drift import Drift
from .frame import Bounds, Frame, make_bounds
from .hull import hull_faces
from .layers import Share
from .levels import Levels
from .limits import Limits, make_limits
from .methods import PartitionOfUnity
from .reach import make_reach
from .transform import ShiftedLog


class Surface(eqx.Module):
    """A function of one point.

    Attributes:
        frame: The map to the coordinates of the other fields.
        levels_off: Whether the levels are evaluated at queries clamped to the bounds.
        slope: That of a plane which goes on from there, or None.
        reach: How far from each node the value is kept before it turns NaN, or None for no limit.
        faces: The half-spaces outside which the value is NaN, or None.
        transform, drift: If there are any, the rest is a fit to the transformed values less the
            drift, and `prediction` undoes both.
        nodal: What the levels were solved for, if the fit is a mean through the transform. Without
            an estimate of the noise it is the median.
    """

    frame: Frame
    bounds: Bounds
    levels: Levels
    levels_off: bool = eqx.field(static=True)
    slope: Float[Values, "dimension _"] | None = None
    bumps: Bumps | None = None
    limits: Limits | None = None
    reach: Float[Values, " nodes"] | None = None
    faces: Float[Values, "faces terms"] | None = None
    transform: ShiftedLog | None = None
    drift: Drift | None = None
    nodal: Float[Values, "nodes columns"] | None = None

    @property
    def scale(self) -> Float[Values, " dimension"]:
        """The length that counts as 1 along each axis, after any anisotropy."""
        anisotropy = self.levels.layers[-1].anisotropy
        if anisotropy is None or len(anisotropy) != len(self.frame.scale):
            return self.frame.scale
        return self.frame.scale / (square_norm(anisotropy) ** 0.5).round(12)

    @property
    def is_suspect(self) -> Mask:
        """Which rows have a bump."""
        flags = np.zeros(len(self.levels.replicates.node), bool)
        if self.bumps is not None:
            flags[self.bumps.rows] = True
        return flags

    def for_any_columns(self) -> "Surface":
        """The surface with its most cautious choice in all columns."""
        layers = tuple(
            dataclasses.replace(layer, blending=layer.blending.min(axis=1, keepdims=True))
            for layer in self.levels.layers
        )
        levels = dataclasses.replace(self.levels, layers=layers)
        limits = jax.tree.map(lambda widths: widths.min(axis=1, keepdims=True), self.limits)
        return dataclasses.replace(self, levels=levels, limits=limits, transform=None, nodal=None)

    @property
    def outer_limits(self) -> Limits | None:
        """Those that apply once the drift is added. A transform keeps within its own."""
        return self.limits if self.drift is not None and self.transform is None else None

    def before_drift(self, columns: Values) -> Values:
        """The values that the drift and the levels are fitted to."""
        if self.transform is None:
            return columns if self.limits is None else self.limits.stretched(columns)
        return self.transform.forward(namespace(columns).where(columns >= 0, columns, 0.0))

    def latent(self) -> "Surface":
        """The fit to the transformed values less the drift."""
        if self.transform is None and self.drift is None:
            return self
        return dataclasses.replace(self, limits=None, transform=None, drift=None, nodal=None)

    def bare(self) -> "Surface":
        """The levels alone: with no bumps, no limits and no NaN."""
        return dataclasses.replace(self.latent(), bumps=None, limits=None, reach=None, faces=None)

    def place(self, x: Values) -> Values:
        """Where the levels are evaluated for the query x."""
        return self.bounds.clamp(self.frame(x)) if self.levels_off else self.frame(x)

    def blend(self, x: Array, totals: Sequence[Share]) -> Array:
        """The value at x, from what its layers give where it is placed."""
        y = jnp.asarray(self.place(x))
        value = self.levels.blend(y, totals)
        if self.slope is not None:
            value = value + (self.frame(x) - y) @ self.slope
        if self.bumps is not None:
            value = value + self.bumps(self.frame(x))
        return value if self.limits is None else jnp.asarray(self.limits.squeezed(value))

    def value(self, x: Array, slots: Sequence[Array], alone: bool = False) -> Array:
        """The value at x, where each layer has the patches in its `slots`.

        A query that is `alone`, and not one of a batch, skips a layer that cannot show.
        """
        y = jnp.asarray(self.place(x))
        totals = []
        for layer, own in zip(self.levels.layers, slots, strict=True):
            if alone and totals:
                shows = jnp.all(jnp.array([jnp.any(above.passed > 0) for above in totals]))
                total = functools.partial(layer.total, y, own)
                totals.append(jax.lax.cond(shows, total, functools.partial(layer.skipped)))
            else:
                totals.append(layer.total(y, own))
        return self.blend(x, totals)

    def blanked(self, value: Array, x: Array, slots: Sequence[Array]) -> Array:
        """The value, or NaN where `outside` asks for that."""
        if self.reach is None and self.faces is None:
            return value
        return value * jnp.where(self._is_inside(jax.lax.stop_gradient(x), slots), 1.0, jnp.nan)

    def _is_inside(self, x: Array, slots: Sequence[Array]) -> Array:
        """Whether x lies in the bounds, and in the hull or within reach of a node."""
        y = self.frame(x)
        aside = self.frame.rolled(x) - self.frame.directions @ y
        inside = jnp.linalg.norm(aside) <= self.bounds.margin.max()
        if self.faces is not None:
            return inside & jnp.all(self.faces @ jnp.append(y, 1.0) <= 0)
        assert self.reach is not None
        stencils = self.levels.layers[0].fits.stencils
        patches = jnp.where(slots[0] < 0, slots[0][0], slots[0])
        near = stencils[patches] if len(stencils) > 1 else stencils
        inside &= jnp.any(square_norm(y - self.levels.nodes[near]) <= self.reach[near] ** 2)
        return inside & jnp.all((self.bounds.lower <= y) & (y <= self.bounds.upper))


def make_surface(
    frame: Frame,
    levels: Levels,
    points: Points,
    columns: Values,
    is_suspect: Mask,
    options: Options,
) -> Surface:
    """The surface, yet to be solved, of levels that were planned for these rows in the frame."""
    nodes = np.asarray(levels.nodes)
    is_used = np.asarray(levels.replicates.is_used)
    is_read = is_used | is_suspect
    has_trend = options.outside == "trend"
    is_blended = isinstance(options.method, PartitionOfUnity)
    if has_trend:
        layers = tuple(dataclasses.replace(layer, has_plane=True) for layer in levels.layers)
        levels = dataclasses.replace(levels, layers=layers)
    bumps = None
    if is_suspect.any():
        stretch = levels.layers[-1].anisotropy
        anisotropy = np.eye(points.shape[1]) if stretch is None else np.asarray(stretch)
        bumps = make_bumps(points, is_read, is_suspect, anisotropy)
    return Surface(
        frame=frame,
        bounds=make_bounds(points[is_used] if len(nodes) > 1 else nodes),
        levels=levels,
        levels_off=has_trend or (is_blended and not options.divergence_free),
        slope=np.zeros((points.shape[1], 1)) if has_trend else None,
        bumps=bumps,
        limits=make_limits(*options.bounds, columns[np.flatnonzero(is_read)]),
        reach=make_reach(nodes) if options.outside == "nan" else None,
        faces=hull_faces(points[is_read]) if options.outside == "hull" else None,
    )
