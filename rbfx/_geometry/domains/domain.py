"""Domains, and their differences, unions and intersections."""

import abc
import itertools
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from ..._runtime.checks import Data, as_real
from ..._runtime.tracing import is_traced
from ..._runtime.types import Mask, Number, Points, Rows, Vector
from ..proximity import in_chunks
from ..vectors import unit
from .brep import OUTSIDE
from .parameters import without_gradients
from .patches import Patch


class AbstractDomain(eqx.Module):
    """A region of space. Domains of one dimension combine with `-`, `|` and `&`.

    The result keeps the name of each boundary that survives. Boundaries of equal name become one.
    Where faces of two operands coincide, the left operand names them.

    Examples:
        >>> plate = rbfx.Box((0, 0), (2, 1)) - rbfx.Ball((1, 0.5), 0.2, name="hole")
        >>> plate.contains([[0.5, 0.5], [1.0, 0.5], [1.2, 0.5]])
        array([ True, False,  True])
    """

    @property
    def has_patches(self) -> bool:
        """Whether its boundary is made of exact surfaces, and not of triangles."""
        return True

    @property
    @abc.abstractmethod
    def bounds(self) -> tuple[Vector, Vector]:
        """The lower and upper corner of a box around the domain."""

    @abc.abstractmethod
    def inside(self, points: Points) -> Mask:
        """Which points are inside; a point on the boundary may go either way."""

    def primitives(self) -> "list[AbstractDomain]":
        """The shapes that it is combined from, from left to right."""
        return [self]

    def patches(self) -> Patch:
        """For a primitive, its own."""
        raise NotImplementedError

    def all_patches(self) -> Patch:
        """Those of all its primitives."""
        return Patch.join([primitive.patches() for primitive in self.primitives()])

    def covers(self, patch: Rows, points: Points, tolerance: float) -> Mask:
        """For a primitive, whether each point lies on its patch."""
        return self.patches().take(patch).covers(points, tolerance)

    @property
    def is_traced(self) -> bool:
        """Whether any of its numbers is traced by `jit`, `vmap` or `grad`."""
        return is_traced(self.primitives())

    def concrete(self) -> "AbstractDomain":
        """The domain with no gradient. Raise if its numbers are not known yet."""
        if not self.is_traced:
            return self
        domain = without_gradients(self)
        if domain.is_traced:
            raise ValueError(
                "The domain's numbers are traced by jit or vmap, and nodes need concrete ones. "
                "Make nodes once outside, and use `nodes.moved(domain)` inside."
            )
        return domain

    def translated(self, by: Data) -> "AbstractDomain":
        """The domain moved by a vector."""
        from .placed import translated

        return translated(self, by)

    def rotated(self, angle: Number, axis: Data | None = None) -> "AbstractDomain":
        """The domain turned about the origin, anticlockwise, by an angle in radians.

        In space it turns about `axis`, which is z by default.
        """
        from .placed import rotated

        return rotated(self, angle, axis)

    @property
    def regions(self) -> tuple[str, ...]:
        """The names of its parts, if it was made from `Regions`."""
        return ()

    def materials(self, points: Points) -> Rows:
        """The number of each point's region, from 0; or -1 outside."""
        return np.where(self.inside(points), 0, OUTSIDE)

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        lower, _ = self.bounds
        return len(lower)

    @property
    def tolerance(self) -> float:
        """The distance below which rounding cannot tell two positions apart."""
        lower, upper = self.bounds
        largest = max(np.abs([lower, upper]).max(), self._largest_radius())
        return float(1e-14 * np.abs(upper - lower).max() + 1e-15 * largest)

    def _largest_radius(self) -> float:
        """A small cap of a huge ball has the rounding error of the ball."""
        return 0.0

    def contains(self, points: Data) -> Bool[np.ndarray, "..."]:
        """Which points, of shape `(..., d)`, lie in the domain or on its boundary."""
        array = as_real(points, "points")
        if self.dimension == 1 and (array.ndim < 2 or array.shape[-1] != 1):
            array = array[..., None]
        if array.shape[-1:] != (self.dimension,):
            raise ValueError(
                f"`points` has shape {array.shape}, and the domain has {self.dimension} "
                f"dimensions. Give shape (N, {self.dimension})."
            )
        found = self.concrete().closure(array.reshape(-1, self.dimension))
        return found.reshape(array.shape[:-1])

    def closure(self, points: Points) -> Mask:
        """Which points have some of the inside within rounding distance."""
        # Probing, unlike a signed distance, gives no zero-thickness sheet where faces coincide.
        found = self.inside(points)
        steps = 2 * self.tolerance * _probe_directions(points.shape[1])
        for rows in in_chunks(np.flatnonzero(~found)):
            probes = points[rows, None] + steps
            hits = self.inside(probes.reshape(-1, points.shape[1]))
            found[rows] = hits.reshape(probes.shape[:2]).any(axis=1)
        return found

    def __sub__(self, other: "AbstractDomain") -> "AbstractDomain":
        return _combined("-", self, other)

    def __or__(self, other: "AbstractDomain") -> "AbstractDomain":
        return _combined("|", self, other)

    def __and__(self, other: "AbstractDomain") -> "AbstractDomain":
        return _combined("&", self, other)


def _probe_directions(dimension: int) -> Points:
    """Unit vectors all round, none of them along the face of a box."""
    if dimension == 2:
        angles = (np.arange(16) + 0.37) * np.pi / 8
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    steps = (-1.0, 0.03, 1.0) if dimension == 3 else (-1.0, 1.0)
    return unit(np.array(list(itertools.product(steps, repeat=dimension))))


def check_operand(domain: AbstractDomain, dimension: int) -> None:
    """Raise unless a domain can be combined with others of this dimension."""
    if domain.dimension != dimension:
        raise ValueError(
            f"Cannot combine a domain of dimension {dimension} with one of dimension "
            f"{domain.dimension}. Give both the same number of coordinates."
        )


def _combined(operation: str, left: AbstractDomain, right: AbstractDomain) -> AbstractDomain:
    if not isinstance(right, AbstractDomain):
        raise ValueError(f"`{operation}` combines two domains, and {right!r} is not one.")
    check_operand(right, left.dimension)
    if left.has_patches and right.has_patches:
        return CompositeDomain(operation, left, right)
    from .faceted_booleans import combined

    return combined(operation, left, right)


class _Step(NamedTuple):
    operation: str
    operand: AbstractDomain


class CompositeDomain(AbstractDomain):
    """The difference, union or intersection of two domains."""

    operation: str = eqx.field(static=True)
    left: AbstractDomain
    right: AbstractDomain

    def __init__(self, operation: str, left: AbstractDomain, right: AbstractDomain) -> None:
        two_regions = operation == "&" and left.regions and right.regions
        no_region = operation == "|" and (left.regions or right.regions)
        if two_regions or no_region:
            raise ValueError(
                f"`{operation}` would leave some points with no region, or with two. List all the "
                "parts in one Regions."
            )
        self.operation = operation
        self.left = left
        self.right = right

    def _unrolled(self) -> tuple[AbstractDomain, list[_Step]]:
        """The leftmost operand and the steps after it, so that a thousand holes do not recurse."""
        first = self
        steps = []
        while isinstance(first, CompositeDomain):
            steps.append(_Step(first.operation, first.right))
            first = first.left
        return first, steps[::-1]

    def _operands(self) -> list[AbstractDomain]:
        first, steps = self._unrolled()
        return [first] + [step.operand for step in steps]

    def _operand_with_regions(self) -> AbstractDomain:
        """The operand whose regions the result keeps; or the first, if none has any."""
        first, steps = self._unrolled()
        for operation, operand in steps:
            if operation == "&" and operand.regions:
                return operand
        return first

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        first, steps = self._unrolled()
        lower, upper = first.bounds
        for operation, operand in steps:
            if operation == "-":
                continue
            other_lower, other_upper = operand.bounds
            if operation == "|":
                lower = np.minimum(lower, other_lower)
                upper = np.maximum(upper, other_upper)
            else:
                lower = np.maximum(lower, other_lower)
                upper = np.minimum(upper, other_upper)
        return lower, upper

    @property
    def regions(self) -> tuple[str, ...]:
        return self._operand_with_regions().regions

    def materials(self, points: Points) -> Rows:
        operand = self._operand_with_regions()
        materials = operand.materials(points) if operand.regions else 0
        return np.where(self.inside(points), materials, OUTSIDE)

    def _largest_radius(self) -> float:
        return max(operand._largest_radius() for operand in self._operands())

    def inside(self, points: Points) -> Mask:
        first, steps = self._unrolled()
        found = first.inside(points)
        for operation, operand in steps:
            if operation == "|":
                found = found | operand.inside(points)
            elif operation == "&":
                found = found & operand.inside(points)
            else:
                found = found & ~operand.inside(points)
        return found

    def primitives(self) -> list[AbstractDomain]:
        return [primitive for operand in self._operands() for primitive in operand.primitives()]
