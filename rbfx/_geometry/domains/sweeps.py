"""Solids that a plane domain sweeps: along a line, or round an axis.

A point of the solid has a place in the *profile*: (x, y) under extrusion, and (√(x² + y²), z) under
revolution. Each patch of the profile gives one of the solid.
"""

import numpy as np

from ..._runtime.checks import Data
from ..._runtime.tracing import detached, is_traced, known, namespace
from ..._runtime.types import Mask, Number, Points, Rows, Values, Vector
from ..names import SEAM, Names, boundary_names
from ..vectors import format_point, norm, unit
from .brep import OUTSIDE
from .domain import AbstractDomain
from .parameters import Parameter, as_length, as_position
from .patches import Patch, lengths_and_directions
from .placed import Placed
from .shape_brep import ShapeBRep
from .shapes import Box

_Z = np.array([0.0, 0.0, 1.0])
# No cylinder is likely to lie along this direction, from which its angle is counted.
_GENERIC = unit(np.array([np.pi**2, 1.0, np.e]))


def _with_z(vectors: Values, z: Number) -> Values:
    column = z * np.ones((*vectors.shape[:-1], 1))
    return namespace(vectors, column).concatenate([vectors, column], axis=-1)


class Extrusion(AbstractDomain):
    """The profile, from z = 0 to the height."""

    profile: AbstractDomain
    height: Parameter

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        lower, upper = self.profile.bounds
        return np.append(lower, 0.0), np.append(upper, known(self.height.value, np.nan))

    @property
    def regions(self) -> tuple[str, ...]:
        return self.profile.regions

    def _largest_radius(self) -> float:
        return self.profile._largest_radius()

    def _is_between_caps(self, points: Points, slack: float = 0.0) -> Mask:
        return np.asarray((points[:, 2] >= -slack) & (points[:, 2] <= self.height.value + slack))

    def inside(self, points: Points) -> Mask:
        return self._is_between_caps(points) & self.profile.inside(points[:, :2])

    def materials(self, points: Points) -> Rows:
        materials = self.profile.materials(points[:, :2])
        return np.where(self._is_between_caps(points), materials, OUTSIDE)

    def primitives(self) -> list[AbstractDomain]:
        return [Extrusion(own, self.height) for own in self.profile.primitives()]

    def covers(self, patch: Rows, points: Points, tolerance: float) -> Mask:
        edges = self.profile.patches()
        count = len(edges.name)
        places = points[:, :2]
        on_side = edges.take(patch.clip(max=count - 1)).covers(places, tolerance)
        on_cap = self.profile.inside(places)
        rows = np.flatnonzero(~on_cap & (patch >= count))
        on_edges = edges.take(np.tile(np.arange(count), len(rows)))
        on_edges = on_edges.covers(places[rows].repeat(count, axis=0), tolerance)
        on_cap[rows] = on_edges.reshape(len(rows), count).any(axis=1)
        on_cap &= np.abs(points[:, 2] - (patch - count) * self.height.value) <= tolerance
        return np.where(patch < count, on_side & self._is_between_caps(points, tolerance), on_cap)

    def patches(self) -> Patch:
        height = self.height.value
        edges = self.profile.patches()
        xp = namespace(edges, height)
        is_round = 1.0 * (edges.radius > 0)
        upwards = height * _Z * np.ones((len(is_round), 1, 1))
        sides = Patch(
            name=edges.name,
            origin=_with_z(edges.origin, 0.0),
            normal=_with_z(edges.normal, 0.0),
            radius=0 * edges.radius,
            axis=is_round[:, None] * _Z,
            ring=edges.radius,
            slope=is_round,
            lower=_with_z(edges.lower, 0.0),
            upper=_with_z(edges.upper, height),
            is_loose=edges.is_loose,
            basis=xp.concatenate([_with_z(edges.basis, 0.0), upwards], axis=1),
        )
        levels = height * np.array([[0.0], [1.0]])
        origin = _with_z(edges.lower.min(axis=0) * np.ones((2, 1)), levels)
        far = _with_z(edges.upper.max(axis=0) * np.ones((2, 1)), levels)
        basis = (far - origin)[:, None] * np.eye(3)
        caps = Patch.planes(["zmin", "zmax"], origin, np.tile(_Z, (2, 1)), far, basis)
        return Patch.join([sides, caps._replace(is_loose=np.ones(2, bool))])


def _in_meridian(points: Points) -> Points:
    return np.column_stack([norm(points[:, :2]), points[:, 2]])


class Revolution(AbstractDomain):
    """The profile, turned about z."""

    profile: AbstractDomain

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        (_, bottom), (reach, top) = self.profile.bounds
        return np.array([-reach, -reach, bottom]), np.array([reach, reach, top])

    @property
    def regions(self) -> tuple[str, ...]:
        return self.profile.regions

    def _largest_radius(self) -> float:
        return self.profile._largest_radius()

    def materials(self, points: Points) -> Rows:
        places = _in_meridian(points)
        # The axis is inside, though it is an edge of the profile.
        places[:, 0] = np.maximum(places[:, 0], self.profile.tolerance / 4)
        return self.profile.materials(places)

    def inside(self, points: Points) -> Mask:
        return self.materials(points) != OUTSIDE

    def primitives(self) -> list[AbstractDomain]:
        return [Revolution(own) for own in self.profile.primitives()]

    def covers(self, patch: Rows, points: Points, tolerance: float) -> Mask:
        edges = self.profile.patches().take(patch)
        return edges.covers(_in_meridian(points), tolerance) & (edges.upper[:, 0] > tolerance)

    def patches(self) -> Patch:
        edges = self.profile.patches()
        xp = namespace(edges)
        reach = xp.maximum(edges.upper[:, :1], 0.0) * np.ones(2)
        # A sphere grows with its radius, and a torus with its ring.
        across = xp.where(edges.radius > 0, edges.origin[:, 0], edges.upper[:, 0])
        across = xp.where(across == 0, edges.radius, across)
        along = xp.where(edges.radius > 0, edges.radius, edges.basis[:, :, 1].sum(axis=1))
        return Patch(
            name=edges.name,
            origin=edges.origin[:, 1:] * _Z,
            normal=edges.normal[:, 1:] * _Z,
            radius=edges.radius,
            axis=np.tile(_Z, (len(reach), 1)),
            ring=edges.origin[:, 0],
            slope=edges.normal[:, 0],
            lower=_with_z(-reach, edges.lower[:, 1:]),
            upper=_with_z(reach, edges.upper[:, 1:]),
            is_loose=np.ones(len(reach), bool),
            basis=xp.stack([across, across, along], axis=1)[:, None] * np.eye(3),
        )


def _check_profile(shape: object, verb: str) -> None:
    if not (isinstance(shape, AbstractDomain) and shape.dimension == 2):
        raise ValueError(
            f"`{verb}` needs a domain in the plane: a Box, a Ball or a Polygon of two coordinates, "
            "or a combination of them."
        )


def extrude(shape: AbstractDomain, height: Number) -> AbstractDomain:
    """A plane domain, drawn out from z = 0 to z = `height`.

    Its edges pass their names to the faces, and its regions stay. The ends are `zmin` and `zmax`.

    Examples:
        >>> plate = rbfx.Box((0, 0), (2, 1)) - rbfx.Ball((1, 0.5), 0.2, name="hole")
        >>> rbfx.extrude(plate, 0.1).contains([[0.5, 0.5, 0.05], [1.0, 0.5, 0.05]])
        array([ True, False])
    """
    _check_profile(shape, "extrude")
    return Extrusion(shape, as_length(height, "height", "solid"))


def _check_off_axis(profile: AbstractDomain) -> None:
    curves, _ = ShapeBRep(profile).curves()
    count = len(curves.start)
    # A circle is leftmost at an odd multiple of π.
    leftmost = np.minimum(np.pi + 2 * np.pi * (curves.start > np.pi), curves.stop)
    t = np.concatenate([curves.start, curves.stop, leftmost])
    points = curves.on(np.tile(np.arange(count), 3), t)
    if count and points[:, 0].min() < -8 * profile.tolerance:
        raise ValueError(
            f"The profile crosses the axis of revolution, x = 0: it reaches "
            f"{format_point(points[points[:, 0].argmin()].round(12))}. Move it, or keep its right "
            "half with `&` and a Box."
        )


def revolve(shape: AbstractDomain) -> AbstractDomain:
    """A plane domain, turned about its second axis, which becomes z.

    Its first coordinate becomes the distance from that axis. Its edges pass their names to the
    faces, and its regions stay. An edge on the axis is no boundary.

    Raises:
        ValueError: If the domain crosses the axis.

    Examples:
        >>> torus = rbfx.revolve(rbfx.Ball((2, 0), 0.5))
        >>> torus.contains([[0, 2, 0], [0, 0, 0]])
        array([ True, False])
    """
    _check_profile(shape, "revolve")
    if SEAM in shape.all_patches().name:
        raise ValueError("A periodic box cannot be revolved. Leave `periodic` out.")
    if not is_traced(detached(shape.primitives())):
        _check_off_axis(shape.concrete())
    return Revolution(shape)


class Cylinder(Placed):
    """A solid circular cylinder.

    Args:
        start, end: The centres of its two ends.
        radius: Its radius.
        name: One name for its boundary, or three in place of `side`, `start` and `end`.

    Raises:
        ValueError: If the ends coincide or are not in space, or the radius is not positive.

    Examples:
        >>> drill = rbfx.Cylinder((1, 0.5, -1), (1, 0.5, 1), 0.2, name="bore")
        >>> (rbfx.Box((0, 0, 0), (2, 1, 0.3)) - drill).contains([[1, 0.5, 0.1], [1.5, 0.5, 0.1]])
        array([False,  True])
    """

    def __init__(self, start: Data, end: Data, radius: Number, name: Names = None) -> None:
        self.shift = as_position(start, "start")
        far = as_position(end, "end").value
        if self.shift.shape != (3,) or far.shape != (3,):
            raise ValueError(
                "`start` and `end` need three coordinates each. In the plane, use a Ball."
            )
        length, axis = lengths_and_directions(far - self.shift.value)
        if known(length, 1.0) == 0:
            raise ValueError("`start` and `end` are the same point, so the cylinder is empty.")
        side, first, last = boundary_names(name, ["side", "start", "end"], "faces")
        corner = as_length(radius, "radius", "cylinder").value, length
        self.inner = Revolution(Box((0, 0), corner, name=[side, side, first, last]))
        xp = namespace(axis)
        _, across = lengths_and_directions(_GENERIC - (axis @ _GENERIC) * axis)
        self.rotation = Parameter(xp.stack([across, xp.cross(axis, across), axis]))

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        _, (radius, _, length) = self.inner.bounds
        axis = known(self.rotation.value, np.nan)[2]
        ends = known(self.shift.value, np.nan) + np.outer([0, length], axis)
        reach = radius * norm(np.cross(axis, np.eye(3)))
        return ends.min(axis=0) - reach, ends.max(axis=0) + reach
