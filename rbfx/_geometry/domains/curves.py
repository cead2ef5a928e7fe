"""Segments and circles, and where planes and spheres cut them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.types import Lengths, Mask, Points, Rows, Vector
from ..vectors import dot, norm, unit
from .patches import Patch


class ShapeCurves(NamedTuple):
    """Segments origin + t u, and circular arcs origin + u cos t + v sin t.

    A segment has v = 0, and t runs from `start` to `stop`. The fields of a single curve have no
    leading axis.
    """

    origin: Float[np.ndarray, "*curves dimension"]
    u: Float[np.ndarray, "*curves dimension"]
    v: Float[np.ndarray, "*curves dimension"]
    start: Float[np.ndarray, "*curves"]
    stop: Float[np.ndarray, "*curves"]

    @staticmethod
    def stack(curves: Sequence["ShapeCurves"], dimension: int) -> "ShapeCurves":
        """Any number of single curves as one, with a leading axis."""
        return ShapeCurves(
            origin=np.reshape([curve.origin for curve in curves], (-1, dimension)),
            u=np.reshape([curve.u for curve in curves], (-1, dimension)),
            v=np.reshape([curve.v for curve in curves], (-1, dimension)),
            start=np.array([curve.start for curve in curves]),
            stop=np.array([curve.stop for curve in curves]),
        )

    def take(self, index: Rows | Mask) -> "ShapeCurves":
        """Some of a stack of curves."""
        return ShapeCurves._make(field[index] for field in self)

    @property
    def is_circle(self) -> Bool[np.ndarray, "..."]:
        return np.asarray(self.v.any(axis=-1))

    @property
    def is_closed(self) -> bool:
        """For a whole curve, whether it repeats beyond its `stop`."""
        return bool(self.is_circle)

    @property
    def speeds(self) -> Float[np.ndarray, "..."]:
        return np.asarray(norm(self.u))

    @property
    def total_curvatures(self) -> Lengths:
        return np.where(self.is_circle, self.stop - self.start, 0.0)

    def at(self, t: Lengths) -> Points:
        """x(t), on a single curve or on one curve for each t."""
        along = np.where(self.is_circle, np.cos(t), t)[:, None]
        return self.origin + (along * self.u + np.sin(t)[:, None] * self.v)

    def on(self, curve: Rows, t: Lengths) -> Points:
        """The point at t[i] on curve curve[i]."""
        return self.take(curve).at(t)

    def directions(self, t: Lengths) -> Points:
        """The unit tangents x′(t) / |x′(t)|."""
        along = np.where(self.is_circle, -np.sin(t), 1.0)[:, None]
        return unit(along * self.u + np.cos(t)[:, None] * self.v)


def segment(start: Vector, end: Vector) -> ShapeCurves:
    """The segment between two points."""
    return ShapeCurves(start, end - start, 0 * start, start=np.array(0.0), stop=np.array(1.0))


def circle(centre: Vector, u: Vector, v: Vector) -> ShapeCurves:
    """The whole circle with two radii u and v at right angles."""
    return ShapeCurves(centre, u, v, start=np.array(0.0), stop=np.array(2 * np.pi))


def as_curve(patch: Patch) -> ShapeCurves:
    """A patch in the plane, as a curve."""
    if patch.radius > 0:
        u, v = patch.radius * np.eye(2)
        return circle(patch.origin, u, v)
    return segment(patch.origin, patch.far)


def crossing_parameters(curve: ShapeCurves, patches: Patch, tolerance: float) -> Lengths:
    """Two parameters for each whole plane or sphere: where one curve meets it, or comes closest.

    The first roots of all patches come first, and then the second ones. NaN stands for none.
    """
    roots = _circle_roots if curve.is_circle else _line_roots
    return roots(curve, patches, tolerance).ravel()


def _line_roots(
    line: ShapeCurves, patches: Patch, tolerance: float
) -> Float[np.ndarray, "2 patches"]:
    offsets = patches.origin - line.origin
    speed = norm(line.u)
    slopes = patches.normal @ line.u
    on_plane = dot(offsets, patches.normal) / np.where(np.abs(slopes) > tolerance, slopes, np.inf)

    closest = offsets @ line.u / speed**2
    distances = norm(offsets - closest[:, None] * line.u)
    cuts = distances < patches.radius - tolerance
    half_chords = np.sqrt(np.where(cuts, patches.radius**2 - distances**2, 0.0))
    on_sphere = np.stack([closest - half_chords / speed, closest + half_chords / speed])
    return np.where(patches.radius > 0, on_sphere, on_plane)


def _circle_roots(
    arc: ShapeCurves, patches: Patch, tolerance: float
) -> Float[np.ndarray, "2 patches"]:
    """The roots of a cos t + b sin t + c, the height of the circle above each patch.

    For a sphere the height is taken as (|x − origin|² − radius²) / (2 radius), which has that form.
    """
    offsets = arc.origin - patches.origin
    is_sphere = patches.radius > 0
    radii = np.where(is_sphere, patches.radius, 1.0)
    gradients = np.where(is_sphere[:, None], offsets / radii[:, None], patches.normal)
    a = gradients @ arc.u
    b = gradients @ arc.v
    above_sphere = (dot(offsets, offsets) + arc.u @ arc.u - radii**2) / (2 * radii)
    c = np.where(is_sphere, above_sphere, dot(offsets, patches.normal))

    amplitude = np.hypot(a, b)
    phase = np.arctan2(b, a)
    crosses = np.abs(c) < amplitude - tolerance
    half_angle = np.arccos(np.where(crosses, -c / np.maximum(amplitude, tolerance), -np.sign(c)))
    roots = np.stack([phase - half_angle, phase + half_angle]) % (2 * np.pi)
    return np.where(amplitude > tolerance, roots, np.nan)
