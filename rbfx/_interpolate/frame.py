"""The coordinates in which distances are measured."""

from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._runtime.checks import Data, as_array, as_real, first_rows, require_jax
from .._runtime.tracing import known, namespace
from .._runtime.types import Number, Points, Same, Values, Vector
from .._stencil.neighbours import ranked_distance

Period: TypeAlias = tuple[float | None, ...]

# A direction is flat if the data's thickness along it is below this share of their spacing.
_FLAT = 1e-4
# An axis this many times shorter than the longest is suspected of having other units.
_OTHER_UNITS = 1e3


class Frame(eqx.Module):
    """The map that scales the axes, rolls periodic ones into circles, and drops flat directions.

    Attributes:
        origin: The point that is moved to 0, in the data's own line or plane.
        scale: The length that counts as 1 along each axis.
        directions: Orthonormal columns that span the scaled and rolled data.
        period: That of each axis, or None for one that does not wrap. It is empty if none does.
    """

    origin: Float[Values, " dimension"]
    scale: Float[Values, " dimension"]
    directions: Float[Values, "axes rank"]
    period: Period = eqx.field(static=True, default=())

    def rolled(self, x: Any) -> Any:
        """A circle has the length of its period. Its second coordinate comes after all the axes."""
        scaled = (x - self.origin) / self.scale
        if not self.period:
            return scaled
        xp = namespace(scaled)
        axes = [scaled[..., axis] for axis in range(len(self.period))]
        for axis, period in enumerate(self.period):
            if period is not None:
                radius = period / self.scale[axis] / (2 * np.pi)
                angle = axes[axis] / radius
                axes[axis] = radius * xp.sin(angle)
                axes.append(2 * radius * xp.sin(angle / 2) ** 2)
        return xp.stack(axes, axis=-1)

    def __call__(self, x: Same) -> Same:
        rolled: Any = self.rolled(x)
        return rolled if self.directions.shape[1] == rolled.shape[-1] else rolled @ self.directions

    def jacobians(self, x: Points) -> Float[np.ndarray, "points dimension rank"]:
        """By the complex step, which is exact to rounding."""
        steps = np.diag(1e-30 * np.asarray(self.scale))
        return np.stack([np.imag(self(x + 1j * step)) / step.max() for step in steps], axis=1)


class Plane(NamedTuple):
    """A linear function in each column, which is zero at `origin`."""

    origin: Float[Values, " dimension"]
    slope: Float[Values, "dimension columns"]

    def __call__(self, x: Values) -> Values:
        return (x - self.origin) @ self.slope


def fit_plane(nodes: Values, values: Values) -> Plane:
    """The values' least-squares plane, less a constant."""
    centred = nodes - nodes.mean(axis=0)
    return Plane(nodes[0], namespace(nodes).linalg.pinv(centred) @ (values - values[0]))


def least_spacing(points: np.ndarray) -> float:
    """The median distance between neighbouring distinct points."""
    points = np.unique(points, axis=0)
    sample = points[:: 1 + len(points) // 1000]
    return float(np.median(ranked_distance(points, sample, 1)))


def _as_scale(scale: Data | None, offsets: np.ndarray, varies: np.ndarray) -> np.ndarray:
    extents = np.ptp(offsets, axis=0)
    if scale is None:
        # A long strip has short axes too, but its neighbours are closer than its width.
        short = varies & (extents * _OTHER_UNITS < extents.max())
        hidden = short.any() and extents[short].min() < least_spacing(offsets)
        scale = "auto" if hidden else 1.0
    if isinstance(scale, str) and scale == "auto":
        return np.where(varies, extents, 1.0)
    lengths = np.zeros(()) if isinstance(scale, str) else as_real(scale, "scale")
    if lengths.shape not in ((), extents.shape) or not (np.isfinite(lengths) & (lengths > 0)).all():
        raise ValueError(
            f'`scale` must be "auto" or a positive length for each of the {len(extents)} axes, '
            f"not {scale!r}."
        )
    return lengths * np.ones(len(extents))


def _aligned(axes: np.ndarray) -> np.ndarray:
    """Orthonormal columns of the same span that follow the coordinate axes, as data tend to."""
    shadows = axes @ axes.T
    columns = []
    for _ in axes.T:
        lengths = np.linalg.norm(shadows, axis=0)
        first = np.argmax(lengths > 0.3 * lengths.max())
        columns.append(shadows[:, first] / lengths[first])
        shadows = shadows - np.outer(columns[-1], columns[-1] @ shadows)
    return np.stack(columns, axis=1)


def make_frame(
    points: Points, scale: Data | None, period: Period = (), keeps_flat: bool = False
) -> Frame:
    """The frame of these points, with the `scale` and the `period` of `interpolate`."""
    origin = points.min(axis=0)
    offsets = points - origin
    for axis, length in enumerate(period):
        offsets[:, axis] = offsets[:, axis] if length is None else offsets[:, axis] % length
    rounding = 4 * np.spacing(np.abs(points).max(axis=0))
    varies = offsets.max(axis=0) > rounding
    lengths = _as_scale(scale, offsets, varies)
    circles = [axis for axis, length in enumerate(period) if length is not None]
    whole = Frame(origin, lengths, np.eye(len(origin) + len(circles)), period)
    if keeps_flat:
        return whole
    if not varies.any():
        return Frame(origin, lengths, whole.directions[:, :1], period)
    source = np.append(np.arange(len(origin)), circles).astype(int)
    varies = varies[source]
    directions = whole.directions[:, varies]
    scaled = whole.rolled(points)[:, varies]
    axes = np.linalg.svd(np.linalg.qr(scaled - scaled.mean(axis=0), "r"))[2].T  # pyright: ignore
    widths = np.ptp(scaled @ axes, axis=0)
    blur = np.linalg.norm((rounding / lengths)[source][varies])
    if widths.min() <= max(_FLAT * widths.max(), blur):
        spanned = widths > max(_FLAT * least_spacing(scaled), blur)
        spanned[0] = True
        if not spanned.all():
            directions = directions @ _aligned(axes[:, spanned])
            origin = points[np.lexsort(points.T)[0]]
    return Frame(origin, lengths, directions, period)


class Bounds(eqx.Module):
    """The box around the data beyond which an interpolant levels off.

    Attributes:
        lower: The low corner of the data's bounding box, less one margin.
        upper: The high corner, plus one margin.
        margin: About one gap between points, along each axis.
    """

    lower: Float[Values, " dimension"]
    upper: Float[Values, " dimension"]
    margin: Float[Values, " dimension"]

    def clamp(self, x: Values) -> Values:
        return eased(x, self.lower, self.upper, self.margin)


def eased(x: Values, lower: Number, upper: Number, margin: Number) -> Values:
    """x between the ends; beyond, a C² map that comes to rest half a margin farther on."""
    xp = namespace(x, lower, upper, margin)
    inner = xp.clip(x, lower, upper)
    t = xp.clip((x - inner) / margin, -1.0, 1.0)
    return inner + margin * t * (1 - t * t * (1 - xp.abs(t) / 2))


def smooth_step(x: Same) -> Same:
    """0 up to x = 0 and 1 from x = 1, with two continuous derivatives."""
    t: Any = namespace(x).clip(x, 0.0, 1.0)
    return t**3 * (10 + t * (6 * t - 15))


def principal_axes(points: Points) -> Float[np.ndarray, "dimension dimension"]:
    """Orthonormal columns that turn with the points. Where symmetry leaves a choice, as on a grid,
    the first rows make it.
    """
    centred = points - points.mean(axis=0)
    spreads, axes = np.linalg.eigh(centred.T @ centred)
    if not np.all(np.diff(spreads) > 1e-6 * spreads[1:]):
        favoured = centred * (1 + 1e-3 * np.linspace(1, 0, len(points)) ** 2)[:, None]
        axes = np.linalg.eigh(favoured.T @ favoured)[1]
    along = centred @ axes
    sizes = np.abs(along).max(axis=0) + 1e-300
    along /= sizes
    skews = np.mean(along * along * along, axis=0)
    first = along[np.argmax(np.abs(along) > 1e-3, axis=0), np.arange(len(axes))]
    return axes * np.where(np.where(np.abs(skews) > 1e-8, skews, first) < 0, -1.0, 1.0)


def sphere_centre(points: Points) -> Vector | None:
    """The centre of the sphere in 3-D on which all the points lie, if there is one."""
    if points.shape[1] != 3 or len(points) < 10:
        return None
    width = np.ptp(points)
    design = np.c_[2 * points / width, np.ones(len(points))]
    # A short cylinder, as a periodic axis makes, is near a sphere too. So those are its rivals.
    squares = np.square(points / width) @ (1 - np.eye(3, 4, k=1))
    shapes = np.linalg.lstsq(design, squares)[0]
    of_sphere, *of_cylinders = np.abs(design @ shapes - squares).max(axis=0)
    return shapes[:3, 0] * width if of_sphere < min(1e-5, 10 * min(of_cylinders) + 1e-14) else None


def onto_sphere(x: np.ndarray, centre: Vector, through: Vector) -> np.ndarray:
    """The nearest points on the sphere that has this centre and passes `through` a point."""
    lengths = np.linalg.norm(x - centre, axis=-1, keepdims=True) + 1e-300
    return centre + (x - centre) * np.linalg.norm(through - centre) / lengths


def mean_spacing(points: Points) -> float:
    """The spacing of a lattice with as many points in the same bounding box."""
    extents = np.ptp(points, axis=0)
    if not extents.all():
        return 1.0
    return float(np.exp((np.log(extents).sum() - np.log(len(points))) / len(extents)))


def make_bounds(points: Points) -> Bounds:
    """The bounds of points that have no flat direction, or of a single point."""
    lower = points.min(axis=0)
    upper = points.max(axis=0)
    spacing = mean_spacing(points) / 2
    if len(lower) == 1 and upper > lower:
        # On a line, random points stop short of the ends by as much as their wider gaps.
        spacing = np.quantile(np.diff(np.unique(points)), 0.95)
    margin = np.where(upper > lower, np.minimum(spacing, 0.1 * (upper - lower)), 1.0)
    return Bounds(lower - margin, upper + margin, margin)


def lonlat_to_unit(longitude: Data, latitude: Data) -> Float[Values, "*shape 3"]:
    """Longitude and latitude, in degrees, as unit vectors, which have no pole and no date line.

    Args:
        longitude: Degrees east, in any range.
        latitude: Degrees north, from -90 to 90. Its shape broadcasts with `longitude`'s.

    Returns:
        Points of shape `(..., 3)`, for `interpolate` and for its queries.

    Raises:
        ValueError: If a latitude lies beyond a pole.

    Examples:
        >>> print(rbfx.lonlat_to_unit([0.0, 90.0], [0.0, 0.0]).round(3))
        [[1. 0. 0.]
         [0. 1. 0.]]
    """
    require_jax()
    longitude = as_array(longitude, "longitude")
    latitude = as_array(latitude, "latitude")
    beyond = np.asarray(np.abs(known(latitude, 0.0)) > 90)
    if beyond.any():
        raise ValueError(
            f"`latitude` lies outside -90 to 90 in rows {first_rows(beyond)}. "
            "Give the longitude first, and both in degrees."
        )
    xp = namespace(longitude, latitude)
    east, north = xp.broadcast_arrays(xp.radians(longitude % 360), xp.radians(latitude))
    ring = xp.cos(north)
    return xp.stack([ring * xp.cos(east), ring * xp.sin(east), xp.sin(north)], axis=-1)
