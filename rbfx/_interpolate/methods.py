"""The interpolation methods: each divides the nodes among local fits in its own way."""

import abc
import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._core.basis import Basis, ResolvedBasis, kernel_of
from .._core.polynomials import monomial_count
from .._runtime.machine import memory
from .._runtime.types import Lengths, Points
from .._stencil.neighbours import ranked_distance
from .._stencil.selection import neighbourhoods
from .._stencil.trees import rough_tree
from .cover import build_cover
from .frame import make_bounds
from .locators import AbstractLocator, Intervals, Nearest
from .members import WIDE_SCALES, Balls, fill_patches, pad_groups

# The share of a patch's nodes that may lie in its support; the others steady its edges.
_SUPPORT_SHARE = 0.6
# Matrices of N × N float64 that a dense fit holds at once.
_DENSE_COPIES = 7
_MOST_DENSE_NODES = 20_000


class Patchwork(NamedTuple):
    """The nodes of each local fit, and where each fit counts."""

    stencils: Int[np.ndarray, "patches size"]
    locator: AbstractLocator


def local_spacing(nodes: Points) -> Float[np.ndarray, " nodes"]:
    """Each node's distance to its neighbour number 2d + 2: a little over one step on a grid."""
    if len(nodes) == 1:
        return np.ones(1)
    return ranked_distance(rough_tree(nodes), nodes, min(2 * nodes.shape[1] + 2, 8))


def one_patch(count: int) -> Patchwork:
    return Patchwork(np.arange(count, dtype=np.int32)[None], Intervals(np.empty(0)))


def overlapping_patches(
    nodes: Points, size: int, spacing: Lengths, per_wide_scale: int = 0
) -> Patchwork:
    """A partition of unity, whose patches have `size` nodes. See members.py for wide scales."""
    nodes = np.asfortranarray(nodes)  # NumPy is slow along a short axis.
    # Rounded and sorted unit coordinates break ties alike for any units and any row order.
    width = np.ptp(nodes, axis=0).max() or 1.0
    unit = np.round(nodes / width * 2.0**36) / 2.0**36
    order = np.lexsort(unit.T).astype(np.int32)
    unit = unit[order]

    if size == len(nodes):
        capacity = size
        spacing = np.full(size, np.inf)
    else:
        nearby = size - per_wide_scale * len(WIDE_SCALES)
        capacity = max(1, int(_SUPPORT_SHARE * nearby))
    box = make_bounds(unit)
    low = box.lower - box.margin / 2
    high = box.upper + box.margin / 2
    cover = build_cover(unit, np.asarray(low), np.asarray(high), capacity, spacing[order] / width)

    members, patches = cover.find(unit)
    lower, upper = cover.supports()
    required = pad_groups(patches, members, len(lower), size)
    start = unit.min(axis=0)
    balls = Balls((lower + upper) / 2 - start, np.linalg.norm(upper - lower, axis=1) / 2)
    stencils = order[fill_patches(unit - start, required, balls, per_wide_scale)]
    cover = dataclasses.replace(cover, lower=cover.lower * width, upper=cover.upper * width)
    return Patchwork(stencils, cover)


class AbstractMethod(eqx.Module):
    """A way to divide the nodes among local fits."""

    @abc.abstractmethod
    def resolve(self, basis: Basis, dimension: int, count: int) -> ResolvedBasis:
        """The basis with this method's defaults filled in."""

    @abc.abstractmethod
    def layout(self, nodes: Points, basis: ResolvedBasis, spacing: Lengths) -> Patchwork:
        """The stencils and their locator, for distinct nodes with this `local_spacing`."""


class PartitionOfUnity(AbstractMethod):
    """Overlapping local fits, blended into one function with two continuous derivatives.

    The default method. Time and memory grow in proportion to the points and the queries. Just
    outside the data's bounding box the function levels off.

    Examples:
        >>> x = np.linspace(0, 3, 100)
        >>> s = rbfx.interpolate(x, np.sin(x), method=rbfx.PartitionOfUnity())
        >>> print(f"{s.apply(rbfx.Derivative(0), 1.0):.5f}")
        0.54030
    """

    def resolve(self, basis: Basis, dimension: int, count: int) -> ResolvedBasis:
        usual = {1: (5, 12), 2: (6, 52), 3: (4, 80)}.get(dimension)
        degree = 2 if monomial_count(2, dimension) <= 45 else 1
        size = max(96, 2 * monomial_count(degree, dimension))
        degree, size = usual or (degree, size)
        # A lower degree of the user's keeps the usual size, which smoothing needs.
        degree = degree if basis.degree is None else min(degree, basis.degree)
        return basis.resolve(dimension, count, degree, size)

    def layout(self, nodes: Points, basis: ResolvedBasis, spacing: Lengths) -> Patchwork:
        return overlapping_patches(nodes, basis.size, spacing)


class NearestStencil(AbstractMethod):
    """Each query takes the fit on the stencil of its nearest node: the paper's method in 2-D.

    The function jumps, by about its error, where the nearest node changes.

    Examples:
        >>> x = np.stack(np.meshgrid(*2 * [np.linspace(0, 1, 20)]), axis=-1).reshape(-1, 2)
        >>> paper = rbfx.Basis(degree=0, size=9)
        >>> s = rbfx.interpolate(x, x.prod(axis=1), basis=paper, method=rbfx.NearestStencil())
        >>> print(f"{s([0.5, 0.5]):.3f}")
        0.250
    """

    def resolve(self, basis: Basis, dimension: int, count: int) -> ResolvedBasis:
        return basis.resolve(dimension, count)

    def layout(self, nodes: Points, basis: ResolvedBasis, spacing: Lengths) -> Patchwork:
        stencils = neighbourhoods(nodes).around(np.arange(len(nodes)), basis.size)
        return Patchwork(stencils, Nearest(nodes))


class Blocks(AbstractMethod):
    """Runs of consecutive nodes that share their end nodes: the paper's method in 1-D.

    The function is continuous, and its slope is not. Nodes left over at the right end take the fit
    on the last `size` nodes.

    Examples:
        >>> x = np.linspace(0, 1, 19)
        >>> s = rbfx.interpolate(x, x**2, basis=rbfx.Basis(degree=0, size=10), method=rbfx.Blocks())
        >>> len(s.epsilon)
        2
    """

    def resolve(self, basis: Basis, dimension: int, count: int) -> ResolvedBasis:
        if dimension != 1:
            raise ValueError(
                f"Blocks() needs points on a line, but these span {dimension} dimensions. "
                "Use NearestStencil() or the default method."
            )
        if basis.size == 1 and count > 1:
            raise ValueError("A block has a node at each end. Give the basis a size of 2 or more.")
        return basis.resolve(dimension, count, 3, 10)

    def layout(self, nodes: Points, basis: ResolvedBasis, spacing: Lengths) -> Patchwork:
        if len(nodes) == 1:
            return one_patch(1)
        order = np.argsort(nodes[:, 0]).astype(np.int32)
        starts = np.arange(0, len(nodes) - 1, basis.size - 1)
        blocks = np.minimum(starts, len(nodes) - basis.size)[:, None] + np.arange(basis.size)
        return Patchwork(order[blocks], Intervals(nodes[order[starts[1:]], 0]))


class Global(AbstractMethod):
    """One dense system on all the points: memory grows like N², and time like N³.

    Raises:
        ValueError: On use, for more than 20,000 points, or if the system cannot fit in memory.

    Examples:
        >>> spline = rbfx.Basis(kernel=rbfx.Polyharmonic(1))
        >>> s = rbfx.interpolate([0, 1, 2], [0, 4, 0], basis=spline, method=rbfx.Global())
        >>> print(f"{s(0.25):.3f}")
        1.000
    """

    def resolve(self, basis: Basis, dimension: int, count: int) -> ResolvedBasis:
        needed = _DENSE_COPIES * 8 * count**2
        if count > _MOST_DENSE_NODES or needed > memory():
            raise ValueError(
                f"Global() on {count} points needs about {needed / 2**30:,.0f} GiB of memory. It "
                f"takes at most {_MOST_DENSE_NODES} points, within the {memory() / 2**30:.0f} GiB "
                "here. Use the default method, PartitionOfUnity(), whose memory grows like N."
            )
        if basis.size not in (None, count):
            raise ValueError(
                f"Global() fits all {count} points at once, but the basis has size {basis.size}. "
                "Leave `size` as None, or use a local method."
            )
        whole = Basis(kernel=basis.kernel, shape=basis.shape, degree=basis.degree, size=count)
        return whole.resolve(dimension, count, 0 if not kernel_of(basis).has_shape else 1)

    def layout(self, nodes: Points, basis: ResolvedBasis, spacing: Lengths) -> Patchwork:
        return one_patch(len(nodes))
