"""The spacing h(x): the wanted distance between neighbouring nodes.

Near places xₖ that need a finer spacing hₖ than the user asked for, it is

    h(x) = min(h_user(x), minₖ hₖ + GROWTH |x − xₖ|).
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from ..._runtime.checks import Data, Field, as_real
from ..._runtime.compiling import Effort, compiled
from ..._runtime.types import Lengths, Points
from ..._runtime.user_functions import PointFunction
from ..proximity import build_tree, neighbours_of
from ..vectors import format_point
from .nodes import check_fits

SizeFunction: TypeAlias = Callable[[Points], Lengths]
"""The spacing at each of many points."""

DENSITY = 2 / math.sqrt(3)
"""Nodes in each square or cube of one spacing: the density of a triangular lattice."""

GROWTH = 0.15
"""How fast the spacing grows with distance from a place that needs finer nodes.

Any faster, and the nearest neighbours of a node crowd on its finer side.
"""

_CHUNK = 8192


def check_count(count: float) -> None:
    """Raise if the spacing asks for more nodes than fit in memory."""
    check_fits(count, "The spacing is too fine: raise it, or let it vary with position.")


def quasi_random(count: int, dimension: int) -> Float[np.ndarray, "count dimension"]:
    """Evenly spread points in the unit cube: the Kronecker sequence k α mod 1, α irrational."""
    return np.outer(np.arange(1, count + 1), np.sqrt([2.0, 3.0, 7.0])[:dimension]) % 1.0


class Refinement(NamedTuple):
    """A tree of places, and the largest spacing that each allows."""

    tree: KDTree
    sizes: Lengths


@dataclasses.dataclass(frozen=True, eq=False)
class Spacing:
    """Evaluates a user's spacing at many points, and checks the answers.

    Attributes:
        finest: The least spacing that float64 can resolve in the domain.
        constant, function: The user's spacing. Exactly one of them is given.
        refinement: Places that need a finer one.
    """

    finest: float
    constant: float | None = None
    function: SizeFunction | None = None
    refinement: Refinement | None = None

    @property
    def uniform(self) -> float | None:
        """The spacing, if it is the same everywhere."""
        return self.constant if self.refinement is None else None

    def __call__(self, points: Points) -> Lengths:
        sizes = self.requested(points)
        if self.refinement is None:
            return sizes
        near = neighbours_of(self.refinement.tree, points, 4)
        limits = self.refinement.sizes[near.rows] + GROWTH * near.distances
        return np.minimum(sizes, limits.min(axis=1))

    def refined(self, places: Points, sizes: Lengths) -> "Spacing":
        """With these sizes, at most, at these places too."""
        if self.refinement is not None:
            is_kept = self.refinement.sizes < Spacing(0.0, np.inf).refined(places, sizes)(
                self.refinement.tree.data
            )
            places = np.vstack([places, self.refinement.tree.data[is_kept]])
            sizes = np.append(sizes, self.refinement.sizes[is_kept])
        refinement = Refinement(build_tree(places), np.maximum(sizes, self.finest))
        return dataclasses.replace(self, refinement=refinement)

    def requested(self, points: Points) -> Lengths:
        """The user's own spacing."""
        if self.function is None or not len(points):
            return np.full(len(points), self.constant, float)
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
    """A user's number, or function of one point, as a `Spacing`."""
    if isinstance(spacing, Spacing):
        return dataclasses.replace(spacing, finest=finest)
    if not callable(spacing):
        value = as_real(spacing, "spacing")
        if value.ndim or not 0 < value < np.inf:
            raise ValueError(
                f"`spacing` must be a positive number or a function of one point, not {spacing!r}."
            )
        return Spacing(finest, constant=float(value))
    with jax.enable_x64(True):
        function = PointFunction(spacing, "spacing", np.zeros(dimension))
    if function.in_python is not None:
        return Spacing(finest, function=lambda points: np.asarray(function(points)))
    program = compiled(function, effort=Effort.LARGE_CHUNK)
    return Spacing(finest, function=functools.partial(_in_padded_chunks, program))


def _in_padded_chunks(function: Callable[[Points], Data], points: Points) -> Lengths:
    """Call a function on chunks of one shape, so that it compiles once."""
    padded = np.pad(points, ((0, -len(points) % _CHUNK), (0, 0)), mode="edge")
    parts = [function(chunk) for chunk in padded.reshape(-1, _CHUNK, points.shape[1])]
    return np.concatenate([as_real(part, "spacing") for part in parts])[: len(points)]
