"""`bounds`: the fit is made to stretched values, and its result is squeezed back."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._runtime.tracing import detached, namespace
from .._runtime.types import Values


class Limits(eqx.Module):
    """A C¹ map onto the range from `low` to `high`, which is the identity away from its ends.

    Attributes:
        widths: For each end and column, the distance from the end at which a parabola takes over.
    """

    widths: Float[Values, "2 _"]
    low: float | None = eqx.field(static=True)
    high: float | None = eqx.field(static=True)

    def _ends(self) -> list[tuple[int, float, Values]]:
        """For each limit: the direction into the range, the limit, and its widths."""
        ends = [(1, self.low, self.widths[0]), (-1, self.high, self.widths[1])]
        return [(sign, end, width) for sign, end, width in ends if end is not None]

    def squeezed(self, values: Values) -> Values:
        xp = namespace(self, values)
        for sign, end, width in self._ends():
            depth = sign * (values - end)
            bent = end + sign * xp.maximum(depth + width, 0.0) ** 2 / (4 * width)
            values = xp.where(depth < width, bent, values)
        return values

    def stretched(self, values: Values) -> Values:
        """The inverse of `squeezed`. Values beyond an end stay beyond it."""
        xp = namespace(self, values)
        for sign, end, width in reversed(self._ends()):
            depth = sign * (values - end)
            inside = 2 * xp.sqrt(width * xp.where(depth > 0, depth, 1.0))
            bent = end + sign * (xp.where(depth > 0, inside, depth) - width)
            values = xp.where(depth < width, bent, values)
        return values


def make_limits(low: float | None, high: float | None, columns: Values) -> Limits | None:
    """Limits that leave these values alone, unless they are within 1% of their range of an end."""
    if low is None and high is None:
        return None
    columns = detached(columns)
    xp = namespace(columns)
    least = columns.min(axis=0)
    most = columns.max(axis=0)
    floor = -np.inf if low is None else low
    ceiling = np.inf if high is None else high
    span = xp.clip(most, floor, ceiling) - xp.clip(least, floor, ceiling)
    span = xp.where(span > 0, span, min(ceiling - floor, 1.0))
    room = xp.stack([least - floor, ceiling - most])
    return Limits(xp.clip(room, span / 100, span / 5), low, high)
