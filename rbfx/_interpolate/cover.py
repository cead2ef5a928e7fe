"""Overlapping boxes that cover the data, and the weights that blend their fits.

The data's bounding box is halved until each cell, widened by a margin into its *support*, holds few
enough points. Cells are therefore small where points are dense and large in the gaps.
"""

import dataclasses
import functools
import itertools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.native import native_library
from .._runtime.tracing import concatenated, namespace
from .._runtime.types import Lengths, Points, Rows, Values, Vector
from .frame import smooth_step
from .locators import AbstractLocator, Pairs

# The supports cover each point about this many times, whatever the dimension.
_REDUNDANCY = 2.6
_WIDEST_MARGIN = 0.25
# In local spacings.
_EDGE_WIDTH = 3.0


class _Walk(NamedTuple):
    """The box that a depth-first walk has come to, and the patches that it has found."""

    box: Int[Array, "*batch"]
    count_so_far: Int[Array, "*batch"]
    found: Int[Array, "*batch slots"]


class Cover(AbstractLocator):
    """A binary tree of boxes, whose leaves are the supports of the local fits.

    Attributes:
        lower: The low corner of each tree node's box, which holds all the supports below it.
        upper: The high corner.
        axis: The axis along which a node is halved.
        child: The first of a node's two adjacent children, or -1 for a leaf.
        escape: The node that a depth-first walk visits after skipping this one, or -1.
        patch: The number of a leaf's local fit, or -1.
        leaf: The tree node of each local fit.
        ramp: The share of a support's side over which its weight rises from 0 to 1.
        overlap: An upper bound on the number of supports that hold one point.
    """

    lower: Float[Values, "boxes dimension"]
    upper: Float[Values, "boxes dimension"]
    axis: Int[Values, " boxes"]
    child: Int[Values, " boxes"]
    escape: Int[Values, " boxes"]
    patch: Int[Values, " boxes"]
    leaf: Int[Values, " patches"]
    ramp: float = eqx.field(static=True)
    overlap: int = eqx.field(static=True)

    def find(self, x: Points) -> Pairs:
        return _intersecting(self, x, x)

    def find_traced(self, x: Float[Array, "queries dimension"]) -> Int[Array, "queries slots"]:
        boxes = jax.tree.map(jnp.asarray, self)

        def walk(point: Array) -> Array:
            def step(state: _Walk) -> _Walk:
                box, count, found = state
                inside = jnp.all((boxes.lower[box] < point) & (point < boxes.upper[box]))
                hit = inside & (boxes.child[box] < 0)
                slot = hit & (jnp.arange(boxes.overlap) == count)
                found = jnp.where(slot, boxes.patch[box], found)
                box = jnp.where(inside & ~hit, boxes.child[box], boxes.escape[box])
                return _Walk(box, count + hit, found)

            start = _Walk(jnp.int32(0), jnp.int32(0), jnp.full(self.overlap, -1, jnp.int32))
            return jax.lax.while_loop(lambda state: state.box >= 0, step, start).found

        return jax.vmap(walk)(x)

    def find_one(self, x: Float[Array, " dimension"]) -> Int[Array, " slots"]:
        # One pass over all the boxes is quicker than the steps of a walk, and compiles sooner.
        inside = [(self.lower[:, k] < x[k]) & (x[k] < self.upper[:, k]) for k in range(len(x))]
        patches = jnp.where(functools.reduce(jnp.logical_and, inside), self.patch, -1)
        return jax.lax.top_k(patches.astype(np.float32), self.overlap)[0].astype(np.int32)

    def is_sound(self) -> bool:
        """Whether the links are those of a tree, so that every walk ends. A file's may not be."""
        parents = np.flatnonzero(self.child >= 0)
        first = 1 + 2 * np.arange(len(parents))
        return (
            len(self.child) == 2 * len(parents) + 1
            and np.array_equal(self.child[parents], first)
            and bool((first > parents).all() and self.escape[0] == -1)
            and np.array_equal(self.escape[first], first + 1)
            and np.array_equal(self.escape[first + 1], self.escape[parents])
            and 0 < self.ramp < 1
            and 0 < self.overlap < len(self.leaf) + 4
        )

    def supports(self) -> tuple[Any, Any]:
        """The low and the high corner of each patch's support."""
        return self.lower[self.leaf], self.upper[self.leaf]

    def cells(self) -> tuple[Any, Any]:
        """The centre and the half sides of each patch's cell. The cells tile the box."""
        lower, upper = self.supports()
        return (lower + upper) / 2, (upper - lower) * (1 - self.ramp) / 2

    def weight(self, x: Values, patch: Values) -> Values:
        """A bump with two continuous derivatives that vanishes outside the patch's support."""
        xp = namespace(self, x, patch)
        box = xp.asarray(self.leaf)[patch]
        lower = xp.asarray(self.lower)[box]
        upper = xp.asarray(self.upper)[box]
        rises = smooth_step(xp.minimum(x - lower, upper - x) / (self.ramp * (upper - lower)))
        return functools.reduce(operator.mul, [rises[..., axis] for axis in range(x.shape[-1])])

    def owners(self, x: Points) -> Int[np.ndarray, " queries"]:
        rows, patches = self.find(x)
        centres, half = self.cells()
        distance = np.abs((x[rows] - centres[patches]) / half[patches]).max(axis=1)
        order = np.lexsort((patches, distance.round(6), rows))
        return patches[order][np.diff(rows[order], prepend=-1) > 0]


def _intersecting(cover: Cover, low: Points, high: Points) -> Pairs:
    """Every (row, patch) in which the patch's support meets the box from `low` to `high`.

    A patch's pairs are adjacent, and in the order of their rows.
    """
    library = native_library()
    if library is None:
        return _walked(jax.tree.map(np.asarray, cover), low, high)
    boxes = [np.ascontiguousarray(x, float) for x in (cover.lower, cover.upper, low, high)]
    links = [np.ascontiguousarray(x, np.int32) for x in (cover.axis, cover.child)]
    room = 4 * len(low)
    while True:
        rows, leaves = np.empty((2, room), np.int32)
        count = library.RbfxFindLeaves(
            *boxes[:2], *links, *boxes[2:], *low.shape, room, rows, leaves
        )
        if count < 0:
            raise MemoryError(f"There is no room to look up {len(low)} points.")
        if count <= room:
            return Pairs(rows[:count], np.asarray(cover.patch).take(leaves[:count]))
        room = count


def _walked(cover: Cover, low: Points, high: Points) -> Pairs:
    """The same in NumPy, one depth at a time."""
    axis = np.asarray(cover.axis, np.intp)
    child = np.asarray(cover.child, np.intp)
    first_ends = cover.upper[child, axis]
    second_starts = cover.lower[child + 1, axis]
    rows = np.arange(len(low))
    boxes = np.zeros(len(low), np.intp)
    # Each pair of a leaf and a row, as one number that sorts by the leaf.
    keys = [boxes[:0]]
    while len(rows):
        is_leaf = child[boxes] < 0
        keys.append((boxes * len(low) + rows)[is_leaf])
        rows = rows[~is_leaf]
        boxes = boxes[~is_leaf]
        meets_first = low[rows, axis[boxes]] < first_ends[boxes]
        meets_second = high[rows, axis[boxes]] > second_starts[boxes]
        rows = np.concatenate([rows[meets_first], rows[meets_second]])
        boxes = np.concatenate([child[boxes[meets_first]], child[boxes[meets_second]] + 1])
    boxes, rows = np.divmod(np.sort(np.concatenate(keys)), max(len(low), 1))
    meets = np.ones(len(rows), bool)
    for k in range(low.shape[1]):
        meets &= (cover.lower[boxes, k] < high[rows, k]) & (low[rows, k] < cover.upper[boxes, k])
    return Pairs(rows[meets], np.asarray(cover.patch)[boxes[meets]])


class _Boxes(NamedTuple):
    """The fields of `Cover` for some of its boxes."""

    lower: Points
    upper: Points
    axis: Rows
    child: Rows
    escape: Rows


def _halved(
    points: Points, lower: Vector, upper: Vector, margin: float, capacity: int, spacing: Lengths
) -> list[_Boxes]:
    """The supports of the cells at each depth."""
    dimension = points.shape[1]
    # All cells of one depth have the same sides.
    sides = upper - lower
    centres = ((lower + upper) / 2)[None]
    escape = np.array([-1])
    # Each pair of a point and a cell whose support holds it.
    members = np.arange(len(points))
    cells = np.zeros(len(points), np.intp)
    depths = []
    boxes_so_far = 0
    while len(centres):
        axis = int(np.argmax(sides))
        counts = np.bincount(cells, minlength=len(centres))
        spacings = np.bincount(cells, spacing[members], len(centres))
        is_too_wide = sides[axis] * counts > _EDGE_WIDTH * spacings
        is_split = (counts > capacity) | (is_too_wide & (3 * counts <= capacity))
        first_child = 2 * np.cumsum(is_split) - 2
        boxes_so_far += len(centres)
        child = np.where(is_split, boxes_so_far + first_child, -1)
        half = (0.5 + margin) * sides
        axes = np.full(len(child), axis)
        depths.append(_Boxes(centres - half, centres + half, axes, child, escape))

        remaining = np.flatnonzero(is_split[cells])
        members = members[remaining]
        cells = cells[remaining]
        along = np.arange(dimension) == axis
        sides = np.where(along, sides / 2, sides)
        offsets = (points[:, axis][members] - centres[:, axis][cells]) / sides[axis]
        left = np.flatnonzero(abs(offsets + 0.5) < 0.5 + margin)
        right = np.flatnonzero(abs(offsets - 0.5) < 0.5 + margin)
        members = np.concatenate([members[left], members[right]])
        cells = np.concatenate([first_child[cells[left]], first_child[cells[right]] + 1])
        step = along * sides / 2
        centres = (centres[is_split, None] + np.stack([-step, step])).reshape(-1, dimension)
        escape = np.stack([child[is_split] + 1, escape[is_split]], axis=1).ravel()
    return depths


def build_cover(
    points: Points, lower: Vector, upper: Vector, capacity: int, spacing: Lengths
) -> Cover:
    """Cover the box from `lower` to `upper` with supports of at most `capacity` distinct points.

    A cell at the edge of the data holds few points however large it is. It is halved until it is
    not much wider than their `spacing`, so that its fit need not reach far.
    """
    dimension = points.shape[1]
    margin = min(_WIDEST_MARGIN, (_REDUNDANCY ** (1 / dimension) - 1) / 2)
    depths = _halved(points, lower, upper, margin, capacity, spacing)
    boxes = concatenated(depths)
    # A parent's box shrinks to the supports below it.
    parents = np.flatnonzero(boxes.child >= 0)
    for depth in reversed(depths):
        first = depth.child[depth.child >= 0]
        own = parents[(first - 1) // 2]
        boxes.lower[own] = np.minimum(boxes.lower[first], boxes.lower[first + 1])
        boxes.upper[own] = np.maximum(boxes.upper[first], boxes.upper[first + 1])
    is_leaf = boxes.child < 0
    cover = Cover(
        lower=boxes.lower,
        upper=boxes.upper,
        axis=boxes.axis.astype(np.int32),
        child=boxes.child.astype(np.int32),
        escape=boxes.escape.astype(np.int32),
        patch=np.where(is_leaf, np.cumsum(is_leaf) - 1, -1).astype(np.int32),
        leaf=np.flatnonzero(is_leaf).astype(np.int32),
        ramp=2 * margin / (1 + 2 * margin),
        # Along one axis a point lies in at most two supports of one depth.
        overlap=sum(min(int((depth.child < 0).sum()), 2**dimension) for depth in depths),
    )
    if dimension > 3:
        return cover
    return dataclasses.replace(cover, overlap=min(cover.overlap, _busiest_corner(cover)))


def _busiest_corner(cover: Cover) -> int:
    """The most supports that meet one orthant of one cell, rounded up to spare compilations."""
    centres, half = cover.cells()
    most = 1
    for signs in itertools.product((-1, 1), repeat=centres.shape[1]):
        corners = centres + half * signs
        rows, _ = _intersecting(cover, np.minimum(centres, corners), np.maximum(centres, corners))
        most = max(most, int(np.bincount(rows).max()))
    return -(-most // 4) * 4
