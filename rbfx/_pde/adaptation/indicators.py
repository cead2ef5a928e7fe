"""Error indicators: each simplex's part in a signal's misfit, and where the signal may jump."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._geometry.mesh.mesh import Mesh, group_labels
from ..._geometry.simplices import facet_normals, outer_facets, row_labels
from ..._geometry.vectors import dot
from ..._runtime.types import Mask, Points, Rows
from ..events import Events, find_events
from .signals import Role, Signal
from .survey import Survey, jumping_vertices, scattered, survey

TOLERANCE = 5e-3
"""The relative misfit that is left. The error of an integral is several times smaller."""

# The times at which a function of (t, x) is read, and at which one that proves to move is.
_TIMES = 8
_TIMES_IF_MOVING = 64
_SWITCHES = 16


class Indicators(NamedTuple):
    """A signal on the coarse mesh. The arrays run over all its cells, or all its facets.

    Attributes:
        integrals: Those of |f|, in each channel.
        errors: Each simplex's part in the relative error of each channel.
        suspects: Where it may jump.
        jumping: The vertices at which it jumps between simplices.
    """

    signal: Signal
    normals: Points
    integrals: Float[np.ndarray, "simplices channels"]
    errors: Float[np.ndarray, "simplices channels"]
    suspects: Mask
    negligible: Float[np.ndarray, " channels"]
    jumping: Rows


def _outward_normals(mesh: Mesh) -> Points:
    near = mesh.cells[np.isin(mesh.cells, mesh.facets).sum(axis=1) >= mesh.facets.shape[1]]
    outer = outer_facets(near)
    labels = row_labels(np.vstack([mesh.facets, outer.vertices]))
    opposite = np.zeros(labels.max() + 1, np.int64)
    opposite[labels[len(mesh.facets) :]] = outer.opposite
    corners = mesh.points[mesh.facets]
    inward = mesh.points[opposite[labels[: len(mesh.facets)]]] - corners[:, 0]
    normals = facet_normals(corners)
    return normals * -np.sign(dot(normals, inward))[:, None]


def relative(
    parts: Float[np.ndarray, "_ channels"], totals: Float[np.ndarray, " channels"]
) -> Float[np.ndarray, "_ channels"]:
    return parts / np.where(totals > 0, totals, 1.0)


def total_error(signal: Signal, errors: Float[np.ndarray, "_ channels"]) -> float:
    """That of the worst channel. What moves is integrated over time too, so its errors average."""
    by_channel = errors.sum(axis=0).reshape(-1, len(signal.times) if signal.is_moving else 1)
    return float(by_channel.mean(axis=1).max() / np.sqrt(by_channel.shape[1]))


def may_jump(signal: Signal, found: Survey, errors: Float[np.ndarray, "_ channels"]) -> Mask:
    """A jump of a conductivity bends u however little it adds to any integral."""
    if signal.role is Role.CONDUCTIVITY:
        return np.asarray((found.misfits + found.corner_misfits > 0).any(axis=1))
    matters = (errors > 1e-6 * TOLERANCE) & (errors.sum(axis=0) > TOLERANCE / 10)
    stands_out = found.corner_misfits > 0.05 * found.sizes.max(axis=0)
    return np.asarray((matters | stands_out).any(axis=1))


def _in_space(signal: Signal, mesh: Mesh, chunk: int | None, across_regions: bool) -> Indicators:
    simplices = mesh.facets if signal.on_facets else mesh.cells
    if signal.on_facets:
        normals = _outward_normals(mesh)
        # Data may read the normal, so only facets in one plane must agree.
        pieces = np.unique(normals.round(6) + 0.0, axis=0, return_inverse=True)[1].ravel()
        chunk = None if chunk is None else 2**10
    else:
        normals = np.zeros((len(simplices), mesh.points.shape[1]))
        pieces = group_labels(len(simplices), {} if across_regions else mesh.regions)
    rows = np.flatnonzero(signal.support)
    found = survey(signal, mesh, simplices[rows], normals[rows], chunk)

    integrals = np.zeros((len(simplices), found.sizes.shape[1]))
    integrals[rows] = found.measures[:, None] * found.sizes
    errors = np.zeros_like(integrals)
    errors[rows] = relative(found.measures[:, None] * found.misfits, integrals.sum(axis=0))
    suspects = np.zeros(len(simplices), bool)
    suspects[rows] = may_jump(signal, found, errors[rows])
    fraction = 0.0 if signal.role is Role.CONDUCTIVITY else 1e-6
    return Indicators(
        signal=signal,
        normals=normals,
        integrals=integrals,
        errors=errors,
        suspects=suspects,
        negligible=fraction * found.sizes.max(axis=0),
        jumping=jumping_vertices(found, simplices[rows], pieces[rows]),
    )


def _peak_time(signal: Signal, mesh: Mesh, duration: float, events: Events) -> float:
    """When the signal is largest, among points that are scattered over space and time."""
    rows = np.flatnonzero(signal.support)
    simplices = mesh.facets if signal.on_facets else mesh.cells
    cube = scattered(2**16 if signal.recording else 2**13, 2 + simplices.shape[1])
    rows = rows[(cube[:, 0] * len(rows)).astype(int)]
    weights = -np.log(cube[:, 2:])  # Normalised, these are uniform in a simplex.
    weights /= weights.sum(axis=1, keepdims=True)
    points = (weights[:, None] @ mesh.points[simplices[rows]])[:, 0]
    normals = _outward_normals(mesh)[rows] if signal.on_facets else np.zeros_like(points)
    times = events.among(duration * cube[:, 1])
    values = np.abs(signal.at_times(times, points, normals)).sum(axis=1)
    return float(times[np.nan_to_num(values, posinf=0.0).argmax()])


def _in_time(signal: Signal, mesh: Mesh, duration: float) -> Indicators:
    """It is read at its start, at its peak, after its first switches, and at some other times."""
    function = signal.recording or (lambda t, x: signal.function(t, x, x))
    events = find_events(function, mesh.points[0], duration)
    notable = 0.0, _peak_time(signal, mesh, duration, events), *events.switches[:_SWITCHES]
    times = *notable, *(duration * scattered(_TIMES - 2, 1)[:, 0])
    found = _in_space(dataclasses.replace(signal, times=times), mesh, None, across_regions=False)
    is_rough = found.errors.sum(axis=0) > TOLERANCE
    if is_rough.sum() < 3:
        return found
    # What stays in place, and only swells or fades, has errors of the same few patterns.
    patterns = found.errors[:, is_rough] / np.linalg.norm(found.errors[:, is_rough], axis=0)
    strengths = np.linalg.eigvalsh(patterns.T @ patterns)
    channels = found.errors.shape[1] // len(times)
    if np.count_nonzero(strengths > 0.01) <= 2 * channels:
        return found
    times = *notable[1:], *(duration * np.linspace(0, 1, _TIMES_IF_MOVING))
    moving = dataclasses.replace(signal, times=times, is_moving=True)
    return _in_space(moving, mesh, None, across_regions=False)


def indicators_of(
    signal: Signal, mesh: Mesh, duration: float | None, chunk: int | None, across_regions: bool
) -> Indicators:
    """A signal's indicators on a mesh.

    One with traced arrays is read with two sets of stand-ins. Only roughness that both show at
    the same place is kept.
    """
    if signal.takes_time and duration is not None:
        found = _in_time(signal, mesh, duration)
    else:
        found = _in_space(signal, mesh, chunk, across_regions)
    if signal.second_guess is None or not (found.suspects.any() or len(found.jumping)):
        return found
    other = dataclasses.replace(found.signal, recording=signal.second_guess)
    second = _in_space(other, mesh, chunk, across_regions)
    stays = found.errors[second.suspects].sum() >= 0.5 * found.errors[found.suspects].sum()
    return found._replace(
        errors=found.errors * stays,
        suspects=found.suspects & second.suspects & stays,
        jumping=np.intersect1d(found.jumping, second.jumping),
    )
