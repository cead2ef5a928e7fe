"""Cubic splines of a displacement. A system is factorised once, and its data may be traced."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int
from scipy.spatial.distance import cdist

from ..._runtime.compiling import Effort, compiled
from ..._runtime.tracing import is_traced, namespace
from ..._runtime.types import Points, Values

# Pairs of a point and a centre that are in memory at once.
_PAIRS = 2**18


class Spline(eqx.Module):
    """d(x). Its centres are in the coordinates (x − origin) / size."""

    origin: Float[Values, " dimension"]
    size: Float[Values, ""]
    centres: Float[Values, "centres dimension"]
    coefficients: Float[Values, "terms dimension"]

    def displacements(self, points: Values) -> Float[Values, "points dimension"]:
        if is_traced(self, points):
            return compiled(_in_chunks, self, points, effort=Effort.LARGE_PROBLEM)()
        unit = (np.asarray(points) - self.origin) / self.size
        chunks = np.array_split(unit, 1 + len(unit) * len(self.centres) // _PAIRS)
        return np.vstack([_terms(chunk, self.centres) @ self.coefficients for chunk in chunks])


def _terms(points: Values, centres: Values) -> Float[Values, "points terms"]:
    xp = namespace(points, centres)
    if xp is np:
        squares = cdist(points, centres, "sqeuclidean")
    else:
        squares = sum((x[:, None] - y) ** 2 for x, y in zip(points.T, centres.T, strict=True))
    return xp.hstack([squares * xp.sqrt(squares + 1e-100), xp.ones((len(points), 1)), points])


def _in_chunks(spline: Spline, points: Array) -> Array:
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def at(chunk: Array) -> Array:
        return jnp.dot(_terms(chunk, spline.centres), spline.coefficients)

    count, dimension = points.shape
    length = min(count, max(_PAIRS // len(spline.centres), 1))
    unit = jnp.pad((points - spline.origin) / spline.size, ((0, -count % length), (0, 0)))
    return jax.lax.map(at, unit.reshape(-1, length, dimension)).reshape(-1, dimension)[:count]


class SplineSystem(NamedTuple):
    """The LU factors of a spline's system, for one component or for all at once."""

    origin: Float[Values, " dimension"]
    size: Float[Values, ""]
    centres: Float[Values, "centres dimension"]
    factors: Float[Values, "order order"]
    pivots: Int[Values, " order"]

    def fitted(self, displacements: Float[Values, "centres dimension"]) -> Spline:
        xp = namespace(self, displacements)
        dimension = displacements.shape[1]
        right = xp.pad(displacements, ((0, 1 + dimension), (0, 0)))
        linalg = scipy.linalg if xp is np else jax.scipy.linalg
        found = linalg.lu_solve((self.factors, self.pivots), right.reshape(len(self.factors), -1))
        return Spline(self.origin, self.size, self.centres, found.reshape(right.shape))


def make_spline_system(
    points: Points, smoothing: Float[np.ndarray, "centres dimension dimension"] | None = None
) -> SplineSystem:
    """With a `smoothing` matrix at each centre, the components are coupled."""
    count, dimension = points.shape
    origin = points.mean(axis=0)
    size = np.asarray(np.ptp(points, axis=0).max())
    centres = (points - origin) / size
    terms = np.asarray(_terms(centres, centres))
    matrix = np.vstack([terms, np.pad(terms[:, count:].T, ((0, 0), (0, 1 + dimension)))])
    if smoothing is not None:
        matrix = np.kron(matrix, np.eye(dimension))
        blocks = np.asarray(scipy.linalg.block_diag(*smoothing))
        matrix[: count * dimension, : count * dimension] += blocks
    factors, pivots = scipy.linalg.lu_factor(matrix)
    return SplineSystem(origin, size, centres, np.ascontiguousarray(factors), pivots)
