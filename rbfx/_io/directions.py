"""Directions in degrees, such as those of the wind, which are fitted as unit vectors.

As numbers, 359° and 1° average to 180°. So the fit is of (s, c) = (sin θ, cos θ), and
θ = atan2(s, c). The values' names say so, which is how a saved model keeps it.
"""

import numpy as np
from jaxtyping import Float

from .tables.names import is_direction

SINE = " [sine of the direction]"
COSINE = " [cosine of the direction]"


def cross_north(name: str, degrees: Float[np.ndarray, " rows"]) -> bool:
    """Whether these are directions so far apart as numbers that the short way may be past north."""
    if not is_direction(name) or degrees.min() < -180 or degrees.max() > 360:
        return False
    return bool(np.ptp(degrees) > 180)


def as_vectors(
    names: list[str], values: Float[np.ndarray, "rows columns"]
) -> tuple[list[str], Float[np.ndarray, "rows _"]]:
    """The names and columns, with a sine and a cosine for each direction that crosses north."""
    new_names = []
    columns = []
    for name, column in zip(names, values.T, strict=True):
        if cross_north(name, column):
            new_names += [name + SINE, name + COSINE]
            columns += [np.sin(np.radians(column)), np.cos(np.radians(column))]
        else:
            new_names.append(name)
            columns.append(column)
    return new_names, np.column_stack(columns)


def angle(
    sine: Float[np.ndarray, " rows"], cosine: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """From 0 to 360 degrees."""
    return np.degrees(np.arctan2(sine, cosine)) % 360


def angle_std(
    vector: Float[np.ndarray, "2 rows"], std: Float[np.ndarray, "2 rows"]
) -> Float[np.ndarray, " rows"]:
    """To first order, dθ = (c ds − s dc) / (s² + c²). It is at most that of a random direction."""
    sine, cosine = vector
    across = np.hypot(cosine * std[0], sine * std[1])
    return np.minimum(np.degrees(across / np.maximum(sine**2 + cosine**2, 1e-300)), 360 / 12**0.5)
