"""What a network sees of a stencil."""

import abc
import functools
import itertools
import math
from collections import Counter

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.elementary import inverse_root
from .._core.polynomials import exponents, monomial_count, monomials
from .._runtime.types import Values
from .._stencil.chunks import batch_last
from .._stencil.halves import folded_square_distances
from .._stencil.system import square_norm
from .band import flat_degree


class AbstractFeatures(eqx.Module):
    """A map from one stencil to a vector."""

    positive = True
    """Whether every feature is positive, so that a network may take logarithms or inverses."""
    general = False
    """Whether they are the same in any units, and as many for any number of nodes."""

    @abc.abstractmethod
    def __call__(self, stencil: Float[Values, "size dimension"]) -> Float[Array, " features"]:
        """The features of one stencil."""


class DistanceFeatures(AbstractFeatures):
    """The paper's distances: the gaps of a 1-D stencil, or eight lengths of a grid's 3×3 block.

    Examples:
        >>> print(rbfx.DistanceFeatures()(jnp.array([[0.0], [3.0], [1.0]])))
        [1. 2.]
    """

    def __call__(self, stencil: Float[Values, "size dimension"]) -> Float[Array, " features"]:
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

    positive = False

    def __call__(self, stencil: Float[Values, "size dimension"]) -> Float[Array, " features"]:
        ordered = stencil[jnp.lexsort(stencil.T[::-1])]
        centred = ordered if stencil.shape[1] == 1 else ordered - jnp.mean(ordered, axis=0)
        return centred.T.ravel()


class CloudFeatures(AbstractFeatures):
    """Means over a stencil of any size and dimension, which cost a few operations for each pair.

    They do not change when the nodes are moved, rotated, reflected, scaled or put in another order.

    Examples:
        >>> stencil = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0], [3.0, 1.0]])
        >>> features = rbfx.CloudFeatures()
        >>> bool(jnp.allclose(features(stencil), features(5 - 3 * stencil[::-1, ::-1])))
        True
    """

    general = True

    def __call__(self, stencil: Float[Values, "size dimension"]) -> Float[Array, " features"]:
        return _invariants(jnp.asarray(stencil).T)


class CentreFeatures(AbstractFeatures):
    """How evenly the other nodes surround the first, and how near the closest two come.

    They do not change when the nodes are moved, rotated, reflected or scaled, or when those after
    the first are put in another order.

    Examples:
        >>> stencil = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0], [3.0, 1.0]])
        >>> features = rbfx.CentreFeatures()
        >>> bool(jnp.allclose(features(stencil), features(5 - 3 * stencil[:, ::-1])))
        True
    """

    general = True

    def __call__(self, stencil: Float[Values, "size dimension"]) -> Float[Array, " features"]:
        (size, dimension), offsets = stencil.shape, jnp.asarray(stencil - stencil[0])
        spacing, squares = size ** (-2 / dimension), square_norm(offsets)
        shrink = 1 / (jnp.max(squares) + 1e-300)
        offsets, squares = offsets * jnp.sqrt(shrink), squares * shrink
        # Near, middle and far nodes each give a total, a pull to one side, and a stretch.
        ranges = jnp.stack([(spacing / (spacing + squares)) ** 3, (1 - squares) ** 2, squares])
        ranges = (ranges + 1e-6) * (np.arange(size) > 0) / size
        moments = jnp.unstack(ranges @ jax.vmap(lambda x: monomials(x, 2))(offsets), axis=1)
        pure = exponents(2, dimension)[1 + dimension :].max(axis=1) == 2
        total, first, second = moments[0], moments[1 : 1 + dimension], moments[1 + dimension :]
        trace = sum(itertools.compress(second, pure)) + 1e-30
        pull = sum(m**2 for m in first) / (total * trace + 1e-30)
        stretch = sum((2 - p) * m**2 for m, p in zip(second, pure, strict=True)) / trace**2
        pairs = folded_square_distances(offsets)
        gaps = jnp.stack([jnp.min(jnp.where(x > 0, x, 1.0)) for x in (squares, pairs)])
        gaps = gaps / spacing + np.array([1e-3, 1e-5])
        return jnp.concatenate([gaps, total, pull + 1e-4, stretch - 1 / dimension + 1e-4])


@batch_last
def _invariants(stencil: Float[Array, "dimension size *batch"]) -> Float[Array, " features *batch"]:
    offsets = [x - x[0] for x in stencil]
    axes = [x - jnp.mean(x, axis=0) for x in offsets]
    radial = functools.reduce(jnp.add, [x * x for x in axes])
    shrink = 1 / (jnp.max(radial, axis=0) + 1e-300)
    axes, radial = [x * jnp.sqrt(shrink) for x in axes], radial * shrink
    return jnp.stack([*_crowding(axes, radial), *_outline(axes, radial)])


def _lesser(a: Array, b: Array | float) -> Array:
    """One instruction, where `minimum` takes three to pass on a NaN."""
    return jnp.where(a < b, a, b)


def _crowding(axes: list[Array], radial: Array) -> list[Array]:
    """How near the nodes come to each other, from close pairs to the whole cloud."""
    size, dimension = len(radial), len(axes)
    spacing = size ** (-2 / dimension)
    index = np.arange(size).reshape(-1, *[1] * (radial.ndim - 1))

    def meet(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        closest, whole, local = carry
        squares = sum((x - x[j]) ** 2 for x in axes) + jnp.where(index == j, 1.0, 1e-28)
        local = local * _lesser(squares * (1 / (6 * spacing)), 1.0)
        return _lesser(closest, squares), whole * squares * (4 if dimension == 1 else 2), local

    start = (jnp.ones_like(radial),) * 3
    closest, whole, local = jax.lax.fori_loop(0, size, meet, start, unroll=3)
    closest, local = closest * (1 / spacing), jnp.maximum(local, 1e-100)
    # In 1-D these are the barycentric weights, which fix the condition in the flat limit.
    weight = inverse_root(jnp.clip(whole, 1e-100, 1e100))
    root, crowd = jnp.sqrt(weight), inverse_root(local)
    terms = [1 / closest, closest, closest**2, (radial + 0.02) / closest]
    terms += [weight**2, weight, root, jnp.sqrt(root), 1 / root]
    terms += [crowd**2, crowd, jnp.sqrt(crowd), local, closest * crowd**2, radial, radial**3]
    return [jnp.mean(term, axis=0) for term in terms]


def _outline(axes: list[Array], radial: Array) -> list[Array]:
    """How thin, lopsided and many-cornered the cloud is: the norms of its moment tensors."""

    @functools.cache
    def moment(*which: int) -> Array:
        return jnp.mean(functools.reduce(jnp.multiply, [axes[a] for a in which]), axis=0)

    def square_norm(order: int) -> Array:
        entries = Counter(tuple(sorted(e)) for e in itertools.product(every, repeat=order))
        return sum(copies * moment(*e) ** 2 for e, copies in entries.items()) / trace**order

    every = range(len(axes))
    trace = jnp.mean(radial, axis=0) + 1e-30
    skew = sum(sum(moment(*sorted((a, b, b))) for b in every) ** 2 for a in every) / trace**3
    # The first term vanishes on a line, and the covariance's determinant on a plane.
    terms = [1 - square_norm(2) + 1e-4, square_norm(3) + 1e-3, square_norm(4) + 1e-30, skew + 1e-3]
    if len(axes) == 3:
        xx, xy, xz, yy, yz, zz = (moment(a, b) for a in every for b in every[a:])
        volume = xx * yy * zz + 2 * xy * xz * yz - xx * yz**2 - yy * xz**2 - zz * xy**2
        terms.append(volume / trace**3 + 1e-6)
    return terms


def basis_features(size: int, dimension: int, degree: int) -> Float[np.ndarray, " basis"]:
    """What a network is told of the basis: where its size falls among the polynomial spaces."""
    top = flat_degree(size, dimension)
    below, above = monomial_count(top - 1, dimension), monomial_count(top, dimension)
    fill, spare = (size - below) / (above - below), above - size
    free = max(size - monomial_count(degree, dimension), 0) / size
    nearness = 1 / (1 + spare), 1 / (size - below + 1)
    return np.array([math.log(size), top, fill, *nearness, degree, free])
