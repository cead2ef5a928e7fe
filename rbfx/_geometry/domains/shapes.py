"""Boxes and balls."""

from collections.abc import Iterable

import equinox as eqx
import numpy as np

from ..._runtime.checks import Data, as_real
from ..._runtime.types import Mask, Number, Points, Vector
from ..names import SEAM, Names, boundary_names, check_name
from ..vectors import norm
from .domain import AbstractDomain
from .patches import Patch


def _as_position(data: Data, name: str) -> tuple[float, ...]:
    array = np.atleast_1d(as_real(data, name))
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be one finite number for each axis, not {data!r}.")
    return tuple(array.tolist())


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
        self.lower = _as_position(lower, "lower")
        self.upper = _as_position(upper, "upper")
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
        is_periodic = _periodic_axes(periodic, len(self.lower))
        names = boundary_names(name, _default_face_names(len(self.lower)), "faces")
        # Faces 2k and 2k + 1 are the lower and the upper one along axis k.
        self.names = tuple(
            SEAM if is_periodic[face // 2] else name for face, name in enumerate(names)
        )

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
            position = upper[axis] if side == 1 else lower[axis]
            lower[axis] = position
            upper[axis] = position
            normal = np.eye(self.dimension)[axis]
            faces.append(
                Patch(
                    name, origin=lower, normal=normal, radius=np.zeros(()), lower=lower, upper=upper
                )
            )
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
        lower, upper = self.bounds
        if self.dimension == 1:
            return Box(lower, upper, name=self.name).shapes()
        sphere = Patch(
            self.name,
            origin=np.array(self.center),
            normal=np.zeros(self.dimension),
            radius=np.array(self.radius),
            lower=lower,
            upper=upper,
        )
        return [[sphere]]
