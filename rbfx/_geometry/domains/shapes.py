"""Shapes with named boundaries, and their differences, unions and intersections."""

import abc
import itertools
from collections.abc import Iterable
from typing import ClassVar, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from ..._runtime.checks import Data, as_real
from ..._runtime.types import Mask, Number, Points, Rows, Vector
from ..nodes.nodes import check_name
from ..nodes.period import SEAM
from .patches import Patch, norm, unit
from .shell import OUTSIDE

Names: TypeAlias = str | Iterable[str] | None


class AbstractDomain(eqx.Module):
    """A region of space. Domains of one dimension combine with `-`, `|` and `&`.

    The result keeps the name of each boundary that survives. Boundaries of equal name become one.
    Where faces of two operands coincide, the left operand names them.

    Examples:
        >>> plate = rbfx.Box((0, 0), (2, 1)) - rbfx.Ball((1, 0.5), 0.2, name="hole")
        >>> plate.contains([[0.5, 0.5], [1.0, 0.5], [1.2, 0.5]])
        array([ True, False,  True])
    """

    combines: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def bounds(self) -> tuple[Vector, Vector]:
        """The lower and upper corner of a box around the domain."""

    @abc.abstractmethod
    def inside(self, points: Points) -> Mask:
        """Which points are inside; a point on the boundary may go either way."""

    @abc.abstractmethod
    def shapes(self) -> list[list[Patch]]:
        """The boundary patches of each box, ball and polygon, from left to right."""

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
        return len(self.bounds[0])

    @property
    def tolerance(self) -> float:
        """The distance below which rounding cannot tell two positions apart."""
        lower, upper = self.bounds
        largest = max(np.abs([lower, upper]).max(), self._largest_radius())
        return float(1e-14 * np.abs(upper - lower).max() + 1e-15 * largest)

    def _largest_radius(self) -> float:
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
        return self.closure(array.reshape(-1, self.dimension)).reshape(array.shape[:-1])

    def closure(self, points: Points) -> Mask:
        """Which points have some of the inside within rounding distance."""
        # Probing, unlike a signed distance, gives no zero-thickness sheet where faces coincide.
        found = self.inside(points)
        if self.dimension == 2:
            angles = (np.arange(16) + 0.37) * np.pi / 8
            directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        else:
            steps = (-1.0, 0.03, 1.0) if self.dimension == 3 else (-1.0, 1.0)
            directions = unit(np.array(list(itertools.product(steps, repeat=self.dimension))))
        rest = np.flatnonzero(~found)
        for rows in np.array_split(rest, 1 + len(rest) // 8192):
            probes = points[rows, None] + 2 * self.tolerance * directions
            hits = self.inside(probes.reshape(-1, self.dimension))
            found[rows] = hits.reshape(probes.shape[:2]).any(axis=1)
        return found

    def __sub__(self, other: "AbstractDomain") -> "AbstractDomain":
        return CompositeDomain("-", self, other)

    def __or__(self, other: "AbstractDomain") -> "AbstractDomain":
        return CompositeDomain("|", self, other)

    def __and__(self, other: "AbstractDomain") -> "AbstractDomain":
        return CompositeDomain("&", self, other)


def _as_position(data: Data, name: str) -> tuple[float, ...]:
    array = np.atleast_1d(as_real(data, name))
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be one finite number for each axis, not {data!r}.")
    return tuple(array.tolist())


def boundary_names(names: Names, defaults: list[str], what: str) -> tuple[str, ...]:
    """One boundary name for each face, from nothing, one name for all, or a name each."""
    if names is None:
        return tuple(defaults)
    if isinstance(names, str) or not np.iterable(names):
        return (check_name(names),) * len(defaults)
    if len(names := tuple(names)) != len(defaults):
        raise ValueError(
            f"There are {len(names)} names for {len(defaults)} {what}. Give one name each; a "
            "name may repeat."
        )
    return tuple(str(check_name(name)) for name in names)


class Box(AbstractDomain):
    """An interval, a rectangle or a box with faces along the axes, in any dimension.

    Args:
        lower: The least coordinate on each axis.
        upper: The greatest coordinate on each axis.
        name: One name for all faces, or a name each. By default they are `xmin`, `xmax`, `ymin`,
            `ymax`, `zmin`, `zmax`, and then `x3min`, `x3max` and so on.
        periodic: One flag, or one for each axis. What leaves by a periodic face comes in at the
            opposite one. Such faces are no boundary, and only the lower one has nodes.

    Raises:
        ValueError: If the corners differ in length, or the box is empty.

    Examples:
        >>> rbfx.Box((0, 0), (2, 1)).names
        ('xmin', 'xmax', 'ymin', 'ymax')
    """

    lower: tuple[float, ...] = eqx.field(static=True)
    upper: tuple[float, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        lower: Data,
        upper: Data,
        *,
        name: Names = None,
        periodic: bool | Iterable[bool] = False,
    ) -> None:
        self.lower, self.upper = _as_position(lower, "lower"), _as_position(upper, "upper")
        if len(self.lower) != len(self.upper):
            raise ValueError(
                f"`lower` has {len(self.lower)} coordinates and `upper` has {len(self.upper)}. "
                "Give both one for each axis."
            )
        if not np.less(self.lower, self.upper).all():
            raise ValueError(
                f"The box from {self.lower} to {self.upper} is empty. Make `lower` less than "
                "`upper` on every axis."
            )
        axes = ["xyz"[axis] if axis < 3 else f"x{axis}" for axis in range(len(self.lower))]
        usual = [axis + end for axis in axes for end in ("min", "max")]
        flags = np.array(
            list(periodic) if isinstance(periodic, Iterable) else [periodic] * len(axes)
        )
        if flags.shape != (len(axes),) or flags.dtype != bool:
            raise ValueError(
                f"`periodic` must be True, False, or one of those for each of the {len(axes)} "
                f"axes, not {periodic!r}."
            )
        names = enumerate(boundary_names(name, usual, "faces"))
        self.names = tuple(SEAM if flags[face // 2] else name for face, name in names)

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis is periodic."""
        return tuple(name == SEAM for name in self.names[::2])

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        return np.array(self.lower), np.array(self.upper)

    def inside(self, points: Points) -> Mask:
        return np.asarray(((points >= self.lower) & (points <= self.upper)).all(axis=1))

    def shapes(self) -> list[list[Patch]]:
        faces = []
        for face, name in enumerate(self.names):
            axis, side = divmod(face, 2)
            lower, upper = self.bounds
            lower[axis] = upper[axis] = self.bounds[side][axis]
            faces.append(Patch(name, lower, np.eye(self.dimension)[axis], 0.0, lower, upper))
        return [faces]


class Ball(AbstractDomain):
    """An interval, a disc or a solid sphere.

    Args:
        center: Its centre, with one to three coordinates.
        radius: Its radius.
        name: The name of its boundary.

    Raises:
        ValueError: If the radius is not a positive number.

    Examples:
        >>> ring = rbfx.Ball((0, 0), 1, name="outer") - rbfx.Ball((0, 0), 0.5, name="inner")
        >>> ring.contains([[0, 0], [0.75, 0]])
        array([False,  True])
    """

    center: tuple[float, ...] = eqx.field(static=True)
    radius: float = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, center: Data, radius: Number, *, name: str = "surface") -> None:
        self.center = _as_position(center, "center")
        size = as_real(radius, "radius")
        if size.ndim or not 0 < size < np.inf:
            raise ValueError(
                f"`radius` must be one positive number, or the ball is empty. It is {radius!r}."
            )
        self.radius = float(size)
        self.name = check_name(name)

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        return np.subtract(self.center, self.radius), np.add(self.center, self.radius)

    def _largest_radius(self) -> float:
        return self.radius

    def inside(self, points: Points) -> Mask:
        return norm(points - self.center) <= self.radius

    def shapes(self) -> list[list[Patch]]:
        if self.dimension == 1:
            return Box(*self.bounds, name=self.name).shapes()
        center = np.array(self.center)
        return [[Patch(self.name, center, np.zeros_like(center), self.radius, *self.bounds)]]


def check_operand(domain: AbstractDomain, dimension: int) -> None:
    """Raise unless a domain can be combined with others of this dimension."""
    if not domain.combines:
        raise ValueError(
            "A surface from a file cannot be combined with -, | or &, or be a part of Regions. "
            "Combine the parts in the program that made it, or mesh them and use read_mesh."
        )
    if domain.dimension != dimension:
        raise ValueError(
            f"Cannot combine a domain of dimension {dimension} with one of dimension "
            f"{domain.dimension}. Give both the same number of coordinates."
        )


class CompositeDomain(AbstractDomain):
    """The difference, union or intersection of two domains."""

    operation: str = eqx.field(static=True)
    left: AbstractDomain
    right: AbstractDomain

    def __init__(self, operation: str, left: AbstractDomain, right: AbstractDomain) -> None:
        if not isinstance(right, AbstractDomain):
            raise ValueError(f"`{operation}` combines two domains, and {right!r} is not one.")
        for operand in (left, right):
            check_operand(operand, left.dimension)
        if (left.regions and right.regions and operation == "&") or (
            (left.regions or right.regions) and operation == "|"
        ):
            raise ValueError(
                f"`{operation}` would leave some points with no region, or with two. List all the "
                "parts in one Regions."
            )
        self.operation, self.left, self.right = operation, left, right

    def _chain(self) -> tuple[AbstractDomain, list[tuple[str, AbstractDomain]]]:
        """The leftmost operand and the steps after it, so that a thousand holes do not recurse."""
        first, steps = self, []
        while isinstance(first, CompositeDomain):
            steps.append((first.operation, first.right))
            first = first.left
        return first, steps[::-1]

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        first, steps = self._chain()
        lower, upper = first.bounds
        for operation, other in steps:
            low, high = (lower, upper) if operation == "-" else other.bounds
            least, most = (np.minimum, np.maximum) if operation == "|" else (np.maximum, np.minimum)
            lower, upper = least(lower, low), most(upper, high)
        return lower, upper

    def _divided(self) -> AbstractDomain:
        """The operand that has regions, if one does."""
        first, steps = self._chain()
        return next((other for step, other in steps if step == "&" and other.regions), first)

    @property
    def regions(self) -> tuple[str, ...]:
        return self._divided().regions

    def materials(self, points: Points) -> Rows:
        divided = self._divided()
        return np.where(
            self.inside(points), divided.materials(points) if divided.regions else 0, OUTSIDE
        )

    def _largest_radius(self) -> float:
        first, steps = self._chain()
        return max(first._largest_radius(), *(other._largest_radius() for _, other in steps))

    def inside(self, points: Points) -> Mask:
        first, steps = self._chain()
        found = first.inside(points)
        for operation, other in steps:
            hit = other.inside(points)
            found = found | hit if operation == "|" else found & (hit == (operation == "&"))
        return found

    def shapes(self) -> list[list[Patch]]:
        first, steps = self._chain()
        return first.shapes() + [shape for _, other in steps for shape in other.shapes()]
