"""What a network sees of a stencil.

The paper's features are distances or coordinates, and suit one size of stencil. The shipped
networks take means over the nodes instead, which suit any size, and which no similarity changes.
They see their logarithms, so a small constant keeps each one positive.

Stored networks were trained on these very formulas, and on their order.
"""

import abc
import functools
import itertools
import math
from collections import Counter
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.polynomials import exponents, monomial_count, monomials
from .._runtime.tracing import is_traced, largest, namespace
from .._runtime.types import Values
from .._stencil.chunks import batch_last
from .._stencil.halves import folded_square_distances
from .._stencil.system import square_norm
from .band import flat_degree

# `CloudFeatures` works on many stencils at once, with their axes last, where XLA vectorises.
PerNode: TypeAlias = Float[Values, " size *batch"]
Feature: TypeAlias = Float[Values, "*batch"]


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
        dx, dy = largest(gaps, axis=0)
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
        return _cloud_features(jnp.asarray(stencil).T)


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
        size, dimension = stencil.shape
        offsets = jnp.asarray(stencil - stencil[0])
        squares = square_norm(offsets)
        shrink = 1 / (largest(squares.ravel()) + 1e-300)
        offsets = offsets * jnp.sqrt(shrink)
        squares = squares * shrink
        h_squared = size ** (-2 / dimension)  # Of even nodes in the unit ball.

        near = (h_squared / (h_squared + squares)) ** 3
        middle = (1 - squares) ** 2
        far = squares
        windows = jnp.where(np.arange(size) > 0, jnp.stack([near, middle, far]) + 1e-6, 0.0) / size

        to_centre = _least_positive(squares)
        to_each_other = _least_positive(folded_square_distances(offsets))
        gaps = jnp.stack([to_centre, to_each_other]) / h_squared + np.array([1e-3, 1e-5])
        return jnp.concatenate([gaps, _windowed_moments(offsets, windows)])


def _least_positive(squares: Float[Values, "..."]) -> Float[Array, ""]:
    return -jnp.asarray(largest(-jnp.where(squares > 0, squares, 1.0).ravel()))


def _windowed_moments(
    offsets: Float[Array, "size dimension"], windows: Float[Array, "windows size"]
) -> Float[Array, " 3*windows"]:
    """For each weighting of the nodes: its mass, how lopsided it is, and how elongated.

    From its moments m₀, m₁ and M₂, those are m₀, ‖m₁‖² / (m₀ tr M₂) and ‖M₂‖² / (tr M₂)² − 1 / d.
    """
    dimension = offsets.shape[1]
    moments = jnp.unstack(windows @ jax.vmap(lambda x: monomials(x, 2))(offsets), axis=1)
    mass = moments[0]
    first = moments[1 : 1 + dimension]
    second = moments[1 + dimension :]
    on_diagonal = exponents(2, dimension)[1 + dimension :].max(axis=1) == 2
    copies = np.where(on_diagonal, 1, 2)  # How often each moment occurs in M₂.

    trace = sum(itertools.compress(second, on_diagonal)) + 1e-30
    lopsided = sum(m**2 for m in first) / (mass * trace + 1e-30)
    elongated = sum(c * m**2 for c, m in zip(copies, second, strict=True)) / trace**2
    return jnp.concatenate([mass, lopsided + 1e-4, elongated - 1 / dimension + 1e-4])


def cloud_features(
    stencil: Float[Values, "dimension size *batch"],
) -> Float[Values, " features *batch"]:
    """The features of the nodes, normalised here one axis at a time.

    NumPy gives them for concrete stencils sooner than XLA compiles this.
    """
    xp = namespace(stencil)
    offsets = [x - x[0] for x in stencil]
    axes = [x - xp.mean(x, axis=0) for x in offsets]
    radial = functools.reduce(xp.add, [x * x for x in axes])
    shrink = 1 / (largest(radial, axis=0) + 1e-300)
    axes = [x * xp.sqrt(shrink) for x in axes]
    radial = radial * shrink
    return xp.stack(_crowding(axes, radial) + _moment_invariants(axes, radial))


_cloud_features = batch_last(lambda stencil: jnp.asarray(cloud_features(stencil)))


def _lesser(a: PerNode, b: PerNode | float) -> PerNode:
    """One instruction, where `minimum` takes three to pass on a NaN."""
    return jnp.where(a < b, a, b) if is_traced(a, b) else np.minimum(a, b)


class _Separations(NamedTuple):
    """Reductions of each node's squared distances s to the others. h is the spacing of even nodes.

    Attributes:
        least: min s.
        product: Π c s, where a constant c keeps it from underflowing.
        near_product: Π min(s / 6h², 1), to which only near nodes contribute.
    """

    least: PerNode
    product: PerNode
    near_product: PerNode


def _separations(axes: list[PerNode], h_squared: float) -> _Separations:
    xp = namespace(axes)
    size = len(axes[0])
    index = np.expand_dims(np.arange(size), tuple(range(1, axes[0].ndim)))
    c = 4 if len(axes) == 1 else 2

    def include(j: Int[Array, ""] | int, so_far: _Separations) -> _Separations:
        s = sum((x - x[j]) ** 2 for x in axes) + xp.where(index == j, 1.0, 1e-28)
        return _Separations(
            least=_lesser(so_far.least, s),
            product=so_far.product * s * c,
            near_product=so_far.near_product * _lesser(s * (1 / (6 * h_squared)), 1.0),
        )

    ones = xp.ones_like(axes[0])
    start = _Separations(ones, ones, ones)
    if is_traced(axes):
        return jax.lax.fori_loop(0, size, include, start, unroll=3)
    return functools.reduce(lambda so_far, j: include(j, so_far), range(size), start)


def _crowding(axes: list[PerNode], radial: PerNode) -> list[Feature]:
    """How near the nodes come to each other. `radial` is each one's ‖x‖²."""
    xp = namespace(axes)
    h_squared = len(radial) ** (-2 / len(axes))
    separations = _separations(axes, h_squared)

    gap = separations.least * (1 / h_squared)
    of_pairs = [1 / gap, gap, gap**2, (radial + 0.02) / gap]

    # In 1-D these are the barycentric weights, which fix the condition in the flat limit.
    product = xp.clip(separations.product, 1e-100, 1e100)
    weight = xp.sqrt(product) / product
    root = xp.sqrt(weight)
    of_whole = [weight**2, weight, root, xp.sqrt(root), 1 / root]

    near_product = xp.maximum(separations.near_product, 1e-100)
    density = xp.sqrt(near_product) / near_product
    of_clusters = [density**2, density, xp.sqrt(density), near_product, gap * density**2]

    of_radii = [radial, radial**3]
    return [xp.mean(term, axis=0) for term in of_pairs + of_whole + of_clusters + of_radii]


def _moment_invariants(axes: list[PerNode], radial: PerNode) -> list[Feature]:
    """How thin, lopsided and many-cornered the cloud is, from its moment tensors Mₖ = mean x^⊗k."""
    xp = namespace(axes)
    directions = range(len(axes))
    trace = xp.mean(radial, axis=0) + 1e-30

    @functools.cache
    def moment(*indices: int) -> Feature:
        """An entry of a moment tensor. The indices are sorted, so that each is computed once."""
        return xp.mean(functools.reduce(xp.multiply, [axes[a] for a in indices]), axis=0)

    def relative_norm(k: int) -> Feature:
        """‖Mₖ‖² / (tr M₂)ᵏ."""
        entries = Counter(tuple(sorted(e)) for e in itertools.product(directions, repeat=k))
        return sum(copies * moment(*e) ** 2 for e, copies in entries.items()) / trace**k

    # The vector mean ‖x‖² x.
    skew = [sum(moment(*sorted((a, b, b))) for b in directions) for a in directions]
    features = [
        1 - relative_norm(2) + 1e-4,  # It vanishes on a line.
        relative_norm(3) + 1e-3,
        relative_norm(4) + 1e-30,
        sum(component**2 for component in skew) / trace**3 + 1e-3,
    ]
    if len(axes) == 3:
        xx, xy, xz, yy, yz, zz = (moment(a, b) for a in directions for b in directions[a:])
        determinant = xx * yy * zz + 2 * xy * xz * yz - xx * yz**2 - yy * xz**2 - zz * xy**2
        features.append(determinant / trace**3 + 1e-6)  # It vanishes on a plane.
    return features


def basis_features(size: int, dimension: int, degree: int) -> Float[np.ndarray, " basis"]:
    """What a network is told of the basis: where its size falls among the polynomial spaces."""
    limit_degree = flat_degree(size, dimension)
    below = monomial_count(limit_degree - 1, dimension)
    above = monomial_count(limit_degree, dimension)
    spare_nodes = max(size - monomial_count(degree, dimension), 0)
    return np.array(
        [
            math.log(size),
            limit_degree,
            (size - below) / (above - below),
            1 / (1 + above - size),
            1 / (1 + size - below),
            degree,
            spare_nodes / size,
        ]
    )
