"""A fit as a function of the user's coordinates."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.types import Points, Values
from .._stencil.system import square_norm
from .frame import Bounds, Frame, make_bounds
from .hull import hull_faces
from .levels import Levels, Share
from .limits import Limits, make_limits
from .reach import make_reach

Outside: TypeAlias = Literal["extend", "trend", "nan", "hull"]


class Surface(eqx.Module):
    """A function of one point.

    Attributes:
        frame: The map to the coordinates of the other fields.
        reach: How far from each node the value is kept before it turns NaN, or None for no limit.
        faces: The half-spaces outside which the value is NaN, or None.
        levels_off: Whether the levels are evaluated at queries clamped to the bounds.
        continues: Whether the values' plane goes on from there.
    """

    frame: Frame
    bounds: Bounds
    levels: Levels
    limits: Limits | None
    reach: Float[Values, " nodes"] | None
    faces: Float[Values, "faces terms"] | None
    levels_off: bool = eqx.field(static=True)
    continues: bool = eqx.field(static=True)

    @property
    def scale(self) -> Float[Values, " dimension"]:
        """The length that counts as 1 along each axis, after any stretch of the variogram's."""
        variogram, scale = self.levels.variogram, self.frame.scale
        if variogram is None or len(variogram.turn) < len(scale):
            return scale
        return scale / (square_norm(variogram.turn) ** 0.5).round(12)

    def solved(self, columns: Values) -> "Surface":
        """The fit to these rows."""
        columns = columns if self.limits is None else self.limits.stretched(columns)
        return dataclasses.replace(self, levels=self.levels.solved(self.levels.pool.mean(columns)))

    def for_any_columns(self) -> "Surface":
        """The surface with its most cautious choice in all columns."""
        layers = self.levels.layers
        layers = [dataclasses.replace(k, trust=k.trust.min(axis=1, keepdims=True)) for k in layers]
        levels = dataclasses.replace(self.levels, layers=tuple(layers))
        limits = jax.tree.map(lambda widths: widths.min(axis=1, keepdims=True), self.limits)
        return dataclasses.replace(self, levels=levels, limits=limits)

    def place(self, x: Values) -> Values:
        """Where the levels are evaluated for the query x."""
        return self.bounds.clamp(self.frame(x)) if self.levels_off else self.frame(x)

    def blend(self, x: Array, totals: Sequence[Share], beneath: Array | float) -> Array:
        """The value at x, from what its levels give where it is placed."""
        value = self.levels.blend(y := jnp.asarray(self.place(x)), totals, beneath)
        if self.continues and self.levels.slope is not None:
            value = value + (self.frame(x) - y) @ self.levels.slope
        return value if self.limits is None else jnp.asarray(self.limits.squeezed(value))

    def value(self, x: Array, slots: Sequence[Array], alone: bool = False) -> Array:
        """The value at x, where each layer has the patches in its `slots`.

        A query that is `alone`, and not one of a batch, skips a backdrop that cannot show.
        """
        y, layers = jnp.asarray(self.place(x)), self.levels.layers
        totals = [layer.total(y, own) for layer, own in zip(layers, slots, strict=True)]
        if not (alone and layers and (backdrop := self.levels.backdrop)):
            return self.blend(x, totals, self.levels.beneath(y))
        shows = jnp.any(functools.reduce(jnp.minimum, [total.through for total in totals]) > 0)
        either = lambda: self.levels.beneath(y), lambda: np.zeros(len(backdrop.coefficients))
        return self.blend(x, totals, jax.lax.cond(shows, *either))

    def blanked(self, value: Array, x: Array, slots: Sequence[Array]) -> Array:
        """The value, or NaN where `outside` asks for that."""
        if self.reach is None and self.faces is None:
            return value
        return value * jnp.where(self._supported(jax.lax.stop_gradient(x), slots), 1.0, jnp.nan)

    def _supported(self, x: Array, slots: Sequence[Array]) -> Array:
        """Whether x lies in the bounds, and in the hull or within reach of a node."""
        y, nodes = self.frame(x), self.levels.nodes
        aside = (x - self.frame.origin) / self.frame.scale - self.frame.directions @ y
        inside = jnp.linalg.norm(aside) <= self.bounds.margin.max()
        if self.faces is not None:
            return inside & jnp.all(self.faces @ jnp.append(y, 1.0) <= 0)
        assert self.reach is not None
        near = slice(None)
        if slots:
            patches = jnp.where(slots[0] < 0, slots[0][0], slots[0])
            near = self.levels.layers[0].fits.stencils[patches]
        inside &= jnp.any(square_norm(y - nodes[near]) <= self.reach[near] ** 2)
        return inside & jnp.all((self.bounds.lower <= y) & (y <= self.bounds.upper))


def make_surface(
    frame: Frame,
    levels: Levels,
    points: Points,
    columns: Values,
    outside: Outside,
    ends: tuple[float | None, float | None],
    levels_off: bool,
) -> Surface:
    """The surface, yet to be solved, of levels that were planned for these rows in the frame."""
    limits = None if ends == (None, None) else make_limits(*ends, columns)
    reach = make_reach(np.asarray(levels.nodes)) if outside == "nan" else None
    faces = hull_faces(points) if outside == "hull" else None
    if continues := outside == "trend":
        backdrop = levels.backdrop and dataclasses.replace(levels.backdrop, envelope=None)
        levels = dataclasses.replace(levels, backdrop=backdrop, detrended=True)
    bounds = make_bounds(points if len(levels.nodes) > 1 else np.asarray(levels.nodes))
    return Surface(frame, bounds, levels, limits, reach, faces, levels_off or continues, continues)
