"""What a network sees of a stencil."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._polynomials import monomial_count
from .._stencil.system import normalise, square_distances, square_norm
from .band import flat_degree


class AbstractFeatures(eqx.Module):
    """A map from one stencil to a vector."""

    @abc.abstractmethod
    def __call__(self, stencil: Float[Array, "size dimension"]) -> Float[Array, " features"]:
        """The features of one stencil."""

    @property
    def positive(self) -> bool:
        """Whether every feature is positive, so that a network may take logarithms or inverses."""
        return True


class DistanceFeatures(AbstractFeatures):
    """The paper's distances: the gaps of a 1-D stencil, or eight lengths of a grid's 3×3 block.

    Example:
        >>> print(rbfx.DistanceFeatures()(jnp.array([[0.0], [3.0], [1.0]])))
        [1. 2.]
    """

    def __call__(self, stencil: Float[Array, "size dimension"]) -> Float[Array, " features"]:
        gaps = jnp.diff(jnp.sort(stencil, axis=0), axis=0)
        if stencil.shape[1] == 1:
            return gaps[:, 0]
        if stencil.shape != (9, 2):
            raise ValueError(
                "DistanceFeatures takes 1-D stencils and 9-node stencils of a 2-D grid, not "
                f"{stencil.shape[0]} nodes in {stencil.shape[1]}-D. Use CloudFeatures."
            )
        dx, dy = jnp.max(gaps, axis=0)
        steps = np.array([(0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (2, 0), (2, 1), (2, 2)])
        return jnp.hypot(steps[:, 0] * dx, steps[:, 1] * dy)


class CoordinateFeatures(AbstractFeatures):
    """The paper's coordinates: sorted positions in 1-D, otherwise offsets from the centroid."""

    def __call__(self, stencil: Float[Array, "size dimension"]) -> Float[Array, " features"]:
        ordered = stencil[jnp.lexsort(stencil.T[::-1])]
        centred = ordered if stencil.shape[1] == 1 else ordered - jnp.mean(ordered, axis=0)
        return centred.T.ravel()

    @property
    def positive(self) -> bool:
        return False


class CloudFeatures(AbstractFeatures):
    """Means over a stencil of any size and dimension, which cost a few operations for each pair.

    They do not change when the nodes are moved, rotated, reflected, scaled or put in another order.

    Example:
        >>> stencil = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0], [3.0, 1.0]])
        >>> features = rbfx.CloudFeatures()
        >>> bool(jnp.allclose(features(stencil), features(5 - 3 * stencil[::-1, ::-1])))
        True
    """

    def __call__(self, stencil: Float[Array, "size dimension"]) -> Float[Array, " features"]:
        nodes, _, _ = normalise(stencil)
        return jnp.concatenate([_crowding(nodes), _outline(nodes)])


def _crowding(nodes: Float[Array, "size dimension"]) -> Float[Array, " crowding"]:
    """How near the nodes come to each other, from close pairs to the whole cloud."""
    size, dimension = nodes.shape
    own = np.eye(size, dtype=bool)
    squares = square_distances(nodes) + 1e-28
    spacing = size ** (-2 / dimension)
    closest = jnp.min(jnp.where(own, 4.0, squares), axis=0) / spacing
    # In 1-D, the inverse products are the squared barycentric weights, which fix the flat limit.
    whole = jnp.prod(jnp.where(own, 1.0, (4 if dimension == 1 else 2) * squares), axis=0)
    local = jnp.prod(jnp.where(own, 1.0, jnp.minimum(squares / (6 * spacing), 1.0)), axis=0)
    root = 1 / jnp.sqrt(jnp.clip(whole, 1e-100, 1e100))
    local = jnp.maximum(local, 1e-100)
    fourth, local_root = jnp.sqrt(root), jnp.sqrt(local)
    radial = square_norm(nodes)
    terms = [1 / closest, jnp.sqrt(closest), closest, closest**2, (radial + 0.02) / closest]
    terms += [root**2, root, fourth, jnp.sqrt(fourth), 1 / jnp.sqrt(fourth), 1 / fourth]
    terms += [1 / local, 1 / local_root, 1 / jnp.sqrt(local_root), jnp.sqrt(local_root), local]
    terms += [closest / local, radial, radial**2, radial**4]
    return jnp.mean(jnp.stack(terms, axis=1), axis=0)


def _outline(nodes: Float[Array, "size dimension"]) -> Float[Array, " outline"]:
    """How thin, lopsided and many-cornered the cloud is: the norms of its moment tensors."""
    size, dimension = nodes.shape
    dots = sum(column[:, None] * column for column in nodes.T)
    second = dots * dots
    radial = square_norm(nodes)
    moments = [jnp.sum(power, axis=0) for power in (second, second * dots, second * second)]
    moments.append(jnp.sum(dots * radial[:, None], axis=0) * radial)
    m2, m3, m4, skew = jnp.sum(jnp.stack(moments, axis=1), axis=0) / size**2
    trace = jnp.mean(radial) + 1e-30
    # 1 − m2 / trace² vanishes on a line; the determinant of the covariance does on a plane.
    terms = [1 - m2 / trace**2 + 1e-6, m3 / trace**3 + 1e-3, m4 / trace**4, skew / trace**3 + 1e-3]
    if dimension == 3:
        c = jnp.mean(nodes[:, :, None] * nodes[:, None, :], axis=0) / trace
        terms.append(jnp.sum(c[0] * jnp.cross(c[1], c[2])) + 1e-8)
    return jnp.maximum(jnp.stack(terms), 1e-9)


def basis_features(size: int, dimension: int, degree: int) -> Float[np.ndarray, " basis"]:
    """What a network is told of the basis: where its size falls among the polynomial spaces."""
    top = flat_degree(size, dimension)
    below, above = monomial_count(top - 1, dimension), monomial_count(top, dimension)
    fill, spare = (size - below) / (above - below), above - size
    free = max(size - monomial_count(degree, dimension), 0) / size
    return np.array(
        [math.log(size), top, fill, 1 / (1 + spare), 1 / (size - below + 1), degree, free]
    )
