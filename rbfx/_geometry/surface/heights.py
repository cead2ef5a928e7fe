"""The height z(t) of a surface over each node's tangent plane, by least squares."""

import itertools
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..._runtime.machine import in_parallel
from ..._runtime.types import Indices, Lengths, Mask, Points, Rows
from ..proximity import in_chunks
from ..vectors import norm, perpendicular, tangents, unit

Frames: TypeAlias = Float[np.ndarray, "nodes dimension dimension"]
"""Orthonormal rows: the tangents, and last the normal."""
Offsets: TypeAlias = Float[np.ndarray, "nodes size _"]

DEGREE = 4
STENCIL_SIZES = {2: 9, 3: 30}
# A fit resolves the surface if it leaves less than this share of the heights unexplained.
_RESOLVED = 0.02
# Heights are noise if two more degrees leave this share of the residual.
_NOISE = 0.7
# The kurtosis of two equal peaks is 1, and that of even or normal noise is 1.8 or 3.
_TWO_SIDES = 1.7
# Over the median move. That is four standard deviations of normal noise.
_LARGEST_MOVE = 6
_ROUNDING = 1e-7


def frames_of(normals: Points) -> Frames:
    along = tangents(normals) if normals.shape[1] == 3 else [perpendicular(normals)]
    return np.stack([*along, normals], axis=1)


def local_offsets(points: Points, stencils: Indices, frames: Frames) -> Offsets:
    """Each stencil as seen from its first node, in that one's frame."""
    return (points[stencils] - points[stencils[:, :1]]) @ frames.mT


def principal_axes(offsets: Offsets) -> tuple[Lengths, Points]:
    """The least variance of some offsets over the largest, and its direction."""
    variances, axes = np.linalg.eigh(offsets.mT @ offsets)
    return variances[:, 0] / variances[:, -1], axes[:, :, 0]


def _monomials(t: Offsets, degree: int) -> Offsets:
    """1, then the tᵢ, then the tᵢtⱼ with i ≤ j, and so on."""
    columns: dict[tuple[int, ...], np.ndarray] = {(): np.ones(t.shape[:2])}
    for order in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(t.shape[2]), order):
            columns[axes] = columns[axes[:-1]] * t[..., axes[-1]]
    return np.stack(list(columns.values()), axis=2)


def _least_squares(
    terms: Float[np.ndarray, "nodes size terms"], sides: Float[np.ndarray, "#nodes size sides"]
) -> Float[np.ndarray, "nodes terms sides"]:
    gram = terms.mT @ terms + 1e-13 * np.eye(terms.shape[2])
    return np.linalg.solve(gram, terms.mT @ sides)


class Heights(NamedTuple):
    """z, ∇z and ∇∇z at each node, and the RMS of the heights and of their residual, over a radius.

    Attributes:
        spreads: The heights' RMS about their plane.
    """

    levels: Float[np.ndarray, " nodes"]
    slopes: Float[np.ndarray, "nodes tangents"]
    hessians: Float[np.ndarray, "nodes tangents tangents"]
    spreads: Float[np.ndarray, " nodes"]
    residuals: Float[np.ndarray, " nodes"]

    @property
    def are_resolved(self) -> Mask:
        return self.residuals < _RESOLVED * self.spreads + _ROUNDING

    def normals(self, frames: Frames) -> Points:
        return unit(frames[:, -1] - (self.slopes[:, None] @ frames[:, :-1])[:, 0])

    def curvatures(self) -> Float[np.ndarray, "nodes tangents"]:
        """The principal ones, in rising order. They are positive where it bends off its normal."""
        slopes = self.slopes
        metric = np.eye(slopes.shape[1]) + slopes[:, :, None] * slopes[:, None]
        second_form = -self.hessians / np.sqrt(1 + norm(slopes) ** 2)[:, None, None]
        inverse_root = np.linalg.inv(np.linalg.cholesky(metric))
        return np.linalg.eigvalsh(inverse_root @ second_form @ inverse_root.mT)


def _fit(offsets: Offsets, degree: int) -> Heights:
    radii = norm(offsets).max(axis=1)
    offsets = offsets / radii[:, None, None]
    _, size, dimension = offsets.shape
    terms = _monomials(offsets[..., :-1], degree)
    z = offsets[..., -1:]

    def fitted(terms: Offsets) -> tuple[Float[np.ndarray, "nodes _"], Lengths]:
        coefficients = _least_squares(terms, z)
        spare = size - terms.shape[2]
        misses = norm((z - terms @ coefficients)[..., 0])
        return coefficients[..., 0], misses / spare**0.5 if spare > 0 else misses + np.inf

    coefficients, residuals = fitted(terms)
    i, j = np.triu_indices(dimension - 1)
    upper = np.zeros((len(z), dimension - 1, dimension - 1))
    upper[:, i, j] = coefficients[:, dimension : dimension + len(i)]
    return Heights(
        levels=coefficients[:, 0] * radii,
        slopes=coefficients[:, 1:dimension],
        hessians=(upper + upper.mT) / radii[:, None, None],
        spreads=fitted(terms[..., :dimension])[1],
        residuals=residuals,
    )


def fit_heights(points: Points, stencils: Indices, frames: Frames, degree: int) -> Heights:
    def of_rows(rows: Rows) -> Heights:
        return _fit(local_offsets(points, stencils[rows], frames[rows]), degree)

    parts = in_parallel(of_rows, in_chunks(np.arange(len(stencils))))
    return Heights._make(np.concatenate(fields) for fields in zip(*parts, strict=True))


def gradient_weights(
    points: Points, stencils: Indices, frames: Frames
) -> Float[np.ndarray, "nodes dimension size"]:
    """The surface gradient at each first node, by the same least squares."""
    offsets = local_offsets(points, stencils, frames)
    radii = norm(offsets).max(axis=1)[:, None, None]
    terms = _monomials(offsets[..., :-1] / radii, DEGREE)
    of_slopes = _least_squares(terms, np.eye(stencils.shape[1])[None])[:, 1 : points.shape[1]]
    return frames[:, :-1].mT @ of_slopes / radii


def plane_normals(points: Points, stencils: Indices) -> tuple[Lengths, Points]:
    """The `principal_axes` of each stencil about its mean."""
    near = points[stencils]
    return principal_axes(near - near.mean(axis=1, keepdims=True))


def is_noisy(points: Points, stencils: Indices) -> bool:
    """A higher degree explains much more of a smooth or a coarse surface, and no more of noise.

    Nor does it of the two sides of a thin part, but their residuals are all of one size.
    """
    frames = frames_of(plane_normals(points, stencils)[1])
    low = fit_heights(points, stencils, frames, DEGREE - 2).residuals
    high = fit_heights(points, stencils, frames, DEGREE)
    is_noise = (high.residuals > _NOISE * low) & ~high.are_resolved & np.isfinite(high.residuals)
    offsets = local_offsets(points, stencils, frames)
    offsets /= norm(offsets).max(axis=1)[:, None, None]
    terms = _monomials(offsets[..., :-1], DEGREE - 2)
    squares = (offsets[..., -1:] - terms @ _least_squares(terms, offsets[..., -1:])) ** 2
    kurtosis = (squares**2).mean(axis=1) / (squares.mean(axis=1) ** 2 + 1e-300)
    return bool(is_noise.mean() > 0.7 and np.median(kurtosis) > _TWO_SIDES)


def smoothed(points: Points, stencils: Indices) -> Points:
    """Each point, moved along its normal onto the quadric that fits its stencil.

    None moves by much more than the typical one, so that creases and thin edges stay.
    """
    frames = frames_of(plane_normals(points, stencils)[1])
    levels = fit_heights(points, stencils, frames, 2).levels
    most = _LARGEST_MOVE * np.median(np.abs(levels))
    return points + levels.clip(-most, most)[:, None] * frames[:, -1]
