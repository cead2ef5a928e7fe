"""Overlapping boxes that cover the data, and the weights that blend their fits.

The data's bounding box is halved until each cell, widened by a margin into its *support*, holds few
enough points. Cells are therefore small where points are dense and large in the gaps.
"""

import functools
import itertools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.native import native_library
from .._runtime.tracing import namespace
from .._runtime.types import Lengths, Points, Values, Vector
from .frame import smooth_step
from .locators import AbstractLocator

# The supports cover each point about this many times, whatever the dimension.
_REDUNDANCY = 2.6
_WIDEST_MARGIN = 0.25
_RIM_WIDTH = 3.0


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

    def find(self, x: Points) -> tuple[np.ndarray, np.ndarray]:
        return _intersecting(self, x, x)

    def find_traced(self, x: Float[Array, "queries dimension"]) -> Int[Array, "queries slots"]:
        boxes = jax.tree.map(jnp.asarray, self)

        def walk(point: Array) -> Array:
            def step(state: tuple) -> tuple:
                box, count, found = state
                inside = jnp.all((boxes.lower[box] < point) & (point < boxes.upper[box]))
                hit = inside & (boxes.child[box] < 0)
                slot = hit & (jnp.arange(boxes.overlap) == count)
                found = jnp.where(slot, boxes.patch[box], found)
                box = jnp.where(inside & ~hit, boxes.child[box], boxes.escape[box])
                return box, count + hit, found

            start = jnp.int32(0), jnp.int32(0), jnp.full(self.overlap, -1, jnp.int32)
            return jax.lax.while_loop(lambda state: state[0] >= 0, step, start)[2]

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


def _intersecting(cover: Cover, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every (row, patch) in which the patch's support meets the box from `low` to `high`.

    A patch's pairs are adjacent, and in the order of their rows.
    """
    if (library := native_library()) is None:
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
            return rows[:count], np.asarray(cover.patch).take(leaves[:count])
        room = count


def _walked(cover: Cover, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same in NumPy, one depth at a time."""
    axis, child = np.asarray(cover.axis, np.intp), np.asarray(cover.child, np.intp)
    first_ends, second_starts = cover.upper[child, axis], cover.lower[child + 1, axis]
    rows, boxes = np.arange(len(low)), np.zeros(len(low), np.intp)
    found = [(rows[:0], boxes[:0])]
    while len(rows):
        children = child[boxes]
        if children.min() < 0:
            done, rest = np.flatnonzero(children < 0), np.flatnonzero(children >= 0)
            found.append((rows[done], boxes[done]))
            rows, boxes, children = rows[rest], boxes[rest], children[rest]
        entries = rows * low.shape[1] + axis[boxes]
        start = low.take(entries)
        second = (start if high is low else high.take(entries)) > second_starts[boxes]
        both = np.flatnonzero(second & (start < first_ends[boxes]))
        rows = np.concatenate([rows, rows[both]])
        boxes = np.concatenate([children + second, children[both]])
    rows, boxes = map(np.concatenate, zip(*found, strict=True))
    meets = np.ones(len(rows), bool)
    for k in range(low.shape[1]):
        meets &= (cover.lower[boxes, k] < high[rows, k]) & (low[rows, k] < cover.upper[boxes, k])
    boxes, rows = np.divmod(np.sort((boxes * len(low) + rows)[meets]), len(low))
    return rows, np.asarray(cover.patch)[boxes]


def build_cover(
    points: Points, lower: Vector, upper: Vector, capacity: int, spacing: Lengths
) -> Cover:
    """Cover the box from `lower` to `upper` with supports of at most `capacity` distinct points.

    A cell at the rim of the data holds few points however large it is. It is halved until it is
    not much wider than their `spacing`, so that its fit need not reach far.
    """
    dimension = points.shape[1]
    margin = min(_WIDEST_MARGIN, (_REDUNDANCY ** (1 / dimension) - 1) / 2)
    # All cells of one depth have the same sides, so a level is its cells' centres alone.
    centres, sides, escape = ((lower + upper) / 2)[None], upper - lower, np.array([-1])
    members, cells = np.arange(len(points)), np.zeros(len(points), np.intp)
    levels, total = [], 0
    while len(centres):
        axis = int(np.argmax(sides))
        counts = np.bincount(cells, minlength=len(centres))
        spacings = np.bincount(cells, spacing[members], len(counts))
        too_wide = sides[axis] * counts > _RIM_WIDTH * spacings
        full = (counts > capacity) | (too_wide & (3 * counts <= capacity))
        first = 2 * np.cumsum(full) - 2
        total += len(centres)
        child = np.where(full, total + first, -1)
        half = np.broadcast_to((0.5 + margin) * sides, centres.shape)
        levels.append((centres - half, centres + half, np.full(len(child), axis), child, escape))

        keep = np.flatnonzero(full[cells])
        members, cells = members[keep], cells[keep]
        along = np.arange(dimension) == axis
        sides = np.where(along, sides / 2, sides)
        offset = (points[:, axis][members] - centres[:, axis][cells]) / sides[axis]
        left, right = (np.flatnonzero(abs(offset - o) < 0.5 + margin) for o in (-0.5, 0.5))
        members = np.concatenate([members[left], members[right]])
        cells = np.concatenate([first[cells[left]], first[cells[right]] + 1])
        step = along * sides / 2
        centres = (centres[full, None] + np.stack([-step, step])).reshape(-1, dimension)
        escape = np.stack([child[full] + 1, escape[full]], axis=1).ravel()

    low, high, axes, child, escape = map(np.concatenate, zip(*levels, strict=True))
    for level in reversed(levels):
        first = level[3][level[3] >= 0]
        parents = np.flatnonzero(child >= 0)[(first - 1) // 2]
        low[parents] = np.minimum(low[first], low[first + 1])
        high[parents] = np.maximum(high[first], high[first + 1])
    patch = np.where(child < 0, np.cumsum(child < 0) - 1, -1)
    links = [a.astype(np.int32) for a in (axes, child, escape, patch, np.flatnonzero(child < 0))]
    ramp = 2 * margin / (1 + 2 * margin)
    # Along one axis a point lies in at most two supports of one depth.
    overlap = sum(min(int((level[3] < 0).sum()), 2**dimension) for level in levels)
    if dimension <= 3:
        overlap = min(overlap, _busiest_corner(Cover(low, high, *links, ramp=ramp, overlap=0)))
    return Cover(low, high, *links, ramp=ramp, overlap=overlap)


def _busiest_corner(cover: Cover) -> int:
    """The most supports that meet one orthant of one cell, rounded up to spare compilations."""
    centres, half = cover.cells()
    most = 1
    for signs in itertools.product((-1, 1), repeat=centres.shape[1]):
        corners = centres + half * signs
        rows, _ = _intersecting(cover, np.minimum(centres, corners), np.maximum(centres, corners))
        most = max(most, int(np.bincount(rows).max()))
    return -(-most // 4) * 4
