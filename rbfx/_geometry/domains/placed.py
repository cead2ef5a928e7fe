"""A domain under a rigid motion, x ↦ x R + t."""

import itertools

import numpy as np
from jaxtyping import Float

from ..._runtime.checks import Data, as_array
from ..._runtime.tracing import is_traced, known, namespace
from ..._runtime.types import Mask, Number, Points, Rows, Values, Vector
from ..names import SEAM
from .closed_surface import ClosedSurface
from .domain import AbstractDomain
from .parameters import Parameter, as_position
from .patches import Patch, lengths_and_directions
from .regions import Regions


def _moved_box(lower: Values, upper: Values, rotation: Values, shift: Values) -> tuple[Values, ...]:
    """The corners of the box around a moved one."""
    is_upper = np.array(list(itertools.product((False, True), repeat=len(shift))))
    corners = namespace(lower, upper).where(is_upper, upper[..., None, :], lower[..., None, :])
    moved = corners @ rotation + shift
    return moved.min(axis=-2), moved.max(axis=-2)


class Placed(AbstractDomain):
    """The points x R + t, for x in the `inner` domain."""

    inner: AbstractDomain
    rotation: Parameter
    shift: Parameter

    def _local(self, points: Points) -> Points:
        return np.asarray((points - self.shift.value) @ self.rotation.value.T)

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        motion = known(self.rotation.value, np.nan), known(self.shift.value, np.nan)
        lower, upper = _moved_box(*self.inner.bounds, *motion)
        return np.asarray(lower), np.asarray(upper)

    @property
    def regions(self) -> tuple[str, ...]:
        return self.inner.regions

    def _largest_radius(self) -> float:
        reach = np.abs([*self.inner.bounds, self.shift.value]).max()
        return max(self.inner._largest_radius(), float(reach))

    def inside(self, points: Points) -> Mask:
        return self.inner.inside(self._local(points))

    def materials(self, points: Points) -> Rows:
        return self.inner.materials(self._local(points))

    def primitives(self) -> list[AbstractDomain]:
        return [Placed(own, self.rotation, self.shift) for own in self.inner.primitives()]

    def covers(self, patch: Rows, points: Points, tolerance: float) -> Mask:
        return self.inner.covers(patch, self._local(points), tolerance)

    def patches(self) -> Patch:
        rotation = self.rotation.value
        shift = self.shift.value
        own = self.inner.patches()
        xp = namespace(own, rotation, shift)
        origin = own.origin @ rotation + shift
        lower, upper = _moved_box(own.lower, own.upper, rotation, shift)
        is_loose = own.is_loose | (len(shift) == 3 and np.count_nonzero(known(rotation, 1.0)) > 3)
        if len(shift) == 2:  # The box of a segment or a circle is tight.
            is_round = own.radius[:, None] > 0
            start = xp.where(is_round, origin - own.radius[:, None], origin)
            end = xp.where(is_round, origin + own.radius[:, None], own.far @ rotation + shift)
            lower = xp.minimum(start, end)
            upper = xp.maximum(start, end)
        return own._replace(
            origin=origin,
            normal=own.normal @ rotation,
            axis=own.axis @ rotation,
            lower=lower,
            upper=upper,
            is_loose=is_loose,
            basis=own.basis @ rotation,
        )


def _placed(domain: AbstractDomain, rotation: Values, shift: Values) -> AbstractDomain:
    if isinstance(domain, Regions) and not domain.has_patches:
        parts = [_placed(part, rotation, shift) for part in domain.parts]
        return Regions(dict(zip(domain.names, parts, strict=True)))
    if not isinstance(domain, ClosedSurface):
        return Placed(domain, Parameter(rotation), Parameter(shift))
    if is_traced(rotation, shift):
        raise ValueError(
            "A surface from a file cannot take traced numbers. Make its nodes once, and give "
            "`nodes.moved` a function of one point."
        )
    return domain.moved_rigidly(np.asarray(rotation), np.asarray(shift))


def translated(domain: AbstractDomain, by: Data) -> AbstractDomain:
    shift = as_position(by, "by").value
    if len(shift) != domain.dimension:
        raise ValueError(
            f"`by` has {len(shift)} coordinate(s), and the domain has {domain.dimension}. Give one "
            "for each axis."
        )
    return _placed(domain, np.eye(len(shift)), shift)


def _about(axis: Float[Values, " 3"], angle: Values) -> Float[Values, "3 3"]:
    """Rodrigues' formula, for rows."""
    xp = namespace(axis, angle)
    crossed = xp.cross(axis, np.eye(3))
    return np.eye(3) + xp.sin(angle) * crossed + (1 - xp.cos(angle)) * crossed @ crossed


def rotated(domain: AbstractDomain, angle: Number, axis: Data | None) -> AbstractDomain:
    dimension = domain.dimension
    turn = as_array(angle, "angle")
    if turn.ndim or not np.isfinite(known(turn, 0.0)):
        raise ValueError(f"`angle` must be one finite number, in radians, not {angle!r}.")
    if dimension != 3 and (dimension != 2 or axis is not None):
        raise ValueError(
            "A domain turns in the plane, with no `axis`, or in space. This one has "
            f"{dimension} dimension(s)."
        )
    if domain.has_patches and SEAM in domain.all_patches().name:
        raise ValueError("A periodic box repeats along the axes, and cannot be rotated.")
    direction = as_position((0, 0, 1) if axis is None else axis, "axis").value
    if direction.shape != (3,) or not known(direction, 1.0).any():
        raise ValueError(f"`axis` must be three numbers that are not all 0, not {axis!r}.")
    rotation = _about(lengths_and_directions(direction)[1], turn)[:dimension, :dimension]
    return _placed(domain, rotation, np.zeros(dimension))
