"""Evaluating the blend of local fits, and its derivatives, at many points."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import is_traced
from .._operators import AbstractDifferential
from .._stencil.chunks import map_chunks
from .fits import Fits, square_distances_to, value_of
from .frame import Bounds, Frame
from .locators import AbstractLocator
from .patches import pad_groups

# Kernel values in one chunk of queries, and queries that are looked up at once.
_CHUNK_ENTRIES = 2**19
_LOOKUP = 2**17


class Surface(eqx.Module):
    """A function of one point: the weighted mean of the local fits that count there.

    Attributes:
        frame: The map to the coordinates of everything below.
        bounds: The box around the data.
        locator: Finds and weighs the fits.
        fits: The fits' geometry.
        coefficients: The fits' solutions.
        reach: How far from each node the value is kept before it turns NaN, or None for no limit.
        levels_off: Whether queries are clamped to the bounds.
    """

    frame: Frame
    bounds: Bounds
    locator: AbstractLocator
    fits: Fits
    coefficients: Float[Array | np.ndarray, "patches columns unknowns"]
    reach: Float[Array | np.ndarray, " nodes"] | None
    levels_off: bool = eqx.field(static=True)

    def place(self, x: Any) -> Any:
        """Where the fits are evaluated for the query x."""
        return self.bounds.clamp(self.frame(x)) if self.levels_off else self.frame(x)

    def blend(self, x: Array, slots: Array) -> Array:
        """The value at x, from the patches in `slots`, which are padded with -1."""
        y, patches = self.place(x), jnp.where(slots < 0, slots[0], slots)
        values = jax.vmap(value_of, (0, 0, None))(
            self.fits.take(patches), self.coefficients[patches], y
        )
        if len(slots) == 1:
            return values[0]
        weights = jnp.where(slots < 0, 0.0, self.locator.weight(y, patches))
        return jnp.sum(weights[:, None] * values, axis=0) / jnp.sum(weights)

    def supported(self, x: Array, slots: Array, reach: Array) -> Array:
        """Whether x lies in the bounds, and within reach of a node."""
        y, fits = self.frame(x), self.fits.take(jnp.where(slots < 0, slots[0], slots))
        squares = jax.vmap(square_distances_to)(fits, (y - fits.centre) / fits.radius[:, None])
        near = jnp.any(squares * fits.radius[:, None] ** 2 <= reach[fits.stencils] ** 2)
        aside = (x - self.frame.origin) / self.frame.scale - self.frame.directions @ y
        level = jnp.linalg.norm(aside) <= self.bounds.margin.max()
        return near & level & jnp.all((self.bounds.lower <= y) & (y <= self.bounds.upper))


def _chunk(shared: Any, chunk: Any) -> Array:
    surface, differential = shared

    def at(x: Array, slots: Array) -> Array:
        value = differential(lambda x: surface.blend(x, slots))(x)
        if surface.reach is None:
            return value
        inside = surface.supported(jax.lax.stop_gradient(x), slots, surface.reach)
        return jnp.where(inside, value, jnp.nan)

    return jax.vmap(at)(*chunk)


def _with_slots(surface: Surface, differential: AbstractDifferential, x: Any, slots: Any) -> Any:
    _, columns, unknowns = surface.coefficients.shape
    size = max(1, _CHUNK_ENTRIES // (slots.shape[1] * unknowns * -(-columns // 4)))
    return map_chunks(_chunk, (surface, differential), (x, slots), size=size)


def _slots(surface: Surface, x: np.ndarray) -> np.ndarray:
    rows, patches = surface.locator.find(np.asarray(surface.place(x)))
    most = int(np.bincount(rows).max())
    return pad_groups(rows, patches, len(x), most if len(rows) == len(x) else max(4, _power(most)))


def _power(count: int) -> int:
    return 1 << (count - 1).bit_length()


def evaluate(surface: Surface, differential: AbstractDifferential, x: Any) -> Any:
    """A derivative of the surface at finite points `x`, with shape (queries, columns)."""
    if len(x) == 0:
        return np.zeros((0, surface.coefficients.shape[1]))
    if is_traced(x, surface.locator, surface.frame, surface.bounds):
        locator, y = jax.lax.stop_gradient((surface.locator, surface.place(jnp.asarray(x))))
        return _with_slots(surface, differential, x, locator.find_traced(y))
    slots = _slots(surface, x)
    return _with_slots(surface, differential, x, slots)
