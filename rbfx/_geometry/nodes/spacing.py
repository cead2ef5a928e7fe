"""The wanted distance between neighbouring nodes, as a function of position."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from scipy.spatial import KDTree

from ..._runtime.checks import Data, Field, as_real
from ..._runtime.compiling import Effort, compiled
from ..._runtime.types import Lengths, Points
from ..._runtime.user_functions import PointFunction
from ..proximity import neighbours_of
from .nodes import check_fits

GROWTH = 0.15
"""How fast the spacing grows with distance from a place that needs finer nodes.

Any faster, and the nearest neighbours of a node crowd on its finer side.
"""

_CHUNK = 8192


def format_point(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.9g}" for x in point) + ")"


def check_count(count: float) -> None:
    """Raise if the spacing asks for more nodes than the memory can hold."""
    check_fits(count, "The spacing is too fine: raise it, or let it vary with position.")


@dataclasses.dataclass(frozen=True, eq=False)
class Spacing:
    """Evaluates a user's spacing at many points, and checks the answers.

    Attributes:
        function: The spacing at many points, unless it is `constant`.
        anchors: A tree of points, and the largest spacing that each allows.
    """

    finest: float
    constant: float | None
    function: Callable[[Points], np.ndarray] | None = None
    anchors: tuple[KDTree, Lengths] | None = None

    @property
    def uniform(self) -> float | None:
        """The spacing, if it is the same everywhere."""
        return self.constant if self.anchors is None else None

    def __call__(self, points: Points) -> Lengths:
        sizes = self.requested(points)
        if self.anchors is None:
            return sizes
        tree, limits = self.anchors
        distances, rows = neighbours_of(tree, points, 4)
        return np.minimum(sizes, (limits[rows] + GROWTH * distances).min(axis=1))

    def requested(self, points: Points) -> Lengths:
        """The user's own spacing."""
        if self.function is None or not len(points):
            return np.full(len(points), self.constant or 1.0)
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            sizes = self.function(points)
        bad = ~(np.isfinite(sizes) & (sizes >= self.finest))
        if bad.any():
            raise ValueError(
                f"`spacing` is {sizes[bad][0]:g} at {format_point(points[bad][0])}. It must be "
                f"finite and positive, at least {self.finest:.1e}, throughout the domain and on "
                "its boundary."
            )
        return sizes


def as_spacing(spacing: Field, dimension: int, finest: float) -> Spacing:
    if not callable(spacing):
        value = as_real(spacing, "spacing")
        if value.ndim or not 0 < value < np.inf:
            raise ValueError(
                f"`spacing` must be a positive number or a function of one point, not {spacing!r}."
            )
        return Spacing(finest, float(value))
    with jax.enable_x64(True):
        function = PointFunction(spacing, "spacing", np.zeros(dimension))
    if function.in_python is not None:
        return Spacing(finest, None, lambda points: np.asarray(function(points)))
    program = compiled(function, effort=Effort.LARGE_CHUNK)
    return Spacing(finest, None, functools.partial(_in_chunks, program))


def _in_chunks(function: Callable[..., Data], points: Points) -> np.ndarray:
    """Pad to one shape, so that the function compiles once."""
    padded = np.pad(points, ((0, -len(points) % _CHUNK), (0, 0)), mode="edge")
    parts = [function(chunk) for chunk in padded.reshape(-1, _CHUNK, points.shape[1])]
    return np.concatenate([as_real(part, "spacing") for part in parts])[: len(points)]
