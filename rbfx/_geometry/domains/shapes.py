"""Boxes and balls."""

from collections.abc import Iterable, Sequence

import equinox as eqx
import numpy as np

from ..._runtime.checks import Data
from ..._runtime.tracing import known, namespace
from ..._runtime.types import Mask, Number, Points, Values, Vector
from ..names import SEAM, Names, boundary_names, check_name
from ..vectors import norm
from .domain import AbstractDomain
from .parameters import Parameter, as_length, as_position
from .patches import Patch


def _default_face_names(dimension: int) -> list[str]:
    axes = ["xyz"[axis] if axis < 3 else f"x{axis}" for axis in range(dimension)]
    return [axis + end for axis in axes for end in ("min", "max")]


def _periodic_axes(periodic: bool | Iterable[bool], dimension: int) -> Mask:
    flags = np.array(list(periodic) if isinstance(periodic, Iterable) else [periodic] * dimension)
    if flags.shape != (dimension,) or flags.dtype != bool:
        raise ValueError(
            f"`periodic` must be True, False, or one of those for each of the {dimension} "
            f"axes, not {periodic!r}."
        )
    return flags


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

    _lower: Parameter
    _upper: Parameter
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        lower: Data,
        upper: Data,
        *,
        name: Names = None,
        periodic: bool | Iterable[bool] = False,
    ) -> None:
        self._lower = as_position(lower, "lower")
        self._upper = as_position(upper, "upper")
        if len(self.lower) != len(self.upper):
            raise ValueError(
                f"`lower` has {len(self.lower)} coordinates and `upper` has {len(self.upper)}. "
                "Give both one for each axis."
            )
        if np.greater_equal(*self.bounds).any():
            raise ValueError(
                f"The box from {self.lower} to {self.upper} is empty. Make `lower` less than "
                "`upper` on every axis."
            )
        is_periodic = _periodic_axes(periodic, len(self.lower))
        names = boundary_names(name, _default_face_names(len(self.lower)), "faces")
        # Faces 2k and 2k + 1 are the lower and the upper one along axis k.
        self.names = tuple(
            SEAM if is_periodic[face // 2] else name for face, name in enumerate(names)
        )

    @property
    def lower(self) -> tuple[float, ...] | Values:
        return self._lower.plain

    @property
    def upper(self) -> tuple[float, ...] | Values:
        return self._upper.plain

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis is periodic."""
        return tuple(name == SEAM for name in self.names[::2])

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        return known(self._lower.value, np.nan), known(self._upper.value, np.nan)

    def inside(self, points: Points) -> Mask:
        return np.asarray(((points >= self.lower) & (points <= self.upper)).all(axis=1))

    def patches(self) -> Patch:
        return _faces(self.names, self._lower.value, self._upper.value)


def _faces(names: Sequence[str], lower: Values, upper: Values) -> Patch:
    xp = namespace(lower, upper)
    normal = np.eye(len(lower)).repeat(2, axis=0)
    is_upper = np.arange(len(normal))[:, None] % 2 == 1
    origin = xp.where((normal == 1) & is_upper, upper, lower)
    far = xp.where((normal == 1) & ~is_upper, lower, upper)
    return Patch.planes(names, origin, normal, far, (far - origin)[:, None] * np.eye(len(lower)))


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

    _center: Parameter
    _radius: Parameter
    name: str = eqx.field(static=True)

    def __init__(self, center: Data, radius: Number, *, name: str = "surface") -> None:
        self._center = as_position(center, "center")
        self._radius = as_length(radius, "radius", "ball")
        self.name = check_name(name)

    @property
    def center(self) -> tuple[float, ...] | Values:
        return self._center.plain

    @property
    def radius(self) -> Number:
        return float(self._radius.value) if self._radius.traced is None else self._radius.traced

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        centre = known(self._center.value, np.nan)
        radius = known(self._radius.value, np.nan)
        return centre - radius, centre + radius

    def _largest_radius(self) -> float:
        return float(self.radius)

    def inside(self, points: Points) -> Mask:
        return np.asarray(norm(points - self.center) <= self.radius)

    def patches(self) -> Patch:
        centre = self._center.value[None]
        radius = self._radius.value[None]
        dimension = centre.shape[1]
        if dimension == 1:
            return _faces([self.name] * 2, centre[0] - radius, centre[0] + radius)
        basis = radius[:, None, None] * np.eye(dimension)
        box = Patch.planes([self.name], centre - radius, 0 * centre, centre + radius, basis)
        return box._replace(origin=centre, radius=radius)
