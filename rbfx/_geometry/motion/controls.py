"""The points at which a motion is given, and the patches that each must stay on."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._runtime.tracing import namespace, take
from ..._runtime.types import Mask, Points, Rows, Values
from ..domains.patches import Patch
from ..domains.shape_brep import ShapeBRep
from ..edges import find_edges
from ..mesh.mesh import Mesh, group_labels, interface_facets
from ..nodes.nodes import Nodes
from ..proximity import Balls, build_tree, independent_set
from ..simplices import Simplices, facet_normals
from ..vectors import dot, norm, unit
from .splines import Spline, SplineSystem, make_spline_system

# The most centres of the spline that lets controls slide, and of the one that spreads the motion.
_MOST_SLIDING = 400
_MOST_CENTRES = 3000
# Over the domain's size: nearer centres would drown the spline in rounding.
_SEPARATION = 2e-5
# The smoothing of a tangential part, for each centre. Controls then slide over about a third of
# the domain's size.
_SLACK = 0.01
# Normals that differ by less than this, in radians, are one constraint.
_SAME_NORMAL = 1e-3
_NEWTON_STEPS = 4


class Controls(NamedTuple):
    """The controls, in the order of their importance.

    Attributes:
        patches: Where they were, without their names.
        on: Each one's patches, and then repeats of the first. The independent ones come first.
        counts: Which of those are independent constraints.
        slides: The projection onto the directions in which each is free.
        driver: Which of the given functions moves each, or −1 if it follows its patches. The
            number after the last function's holds it still.
        in_basis: Its coordinates in the `basis` of its first patch, which carries it along.
        sliding, spreading: The systems of the spline that lets controls slide, and of d.
    """

    points: Float[Values, "controls dimension"]
    patches: Patch
    on: Int[Values, "controls slots"]
    counts: Bool[Values, "controls dimension"]
    slides: Float[Values, "controls dimension dimension"]
    driver: Int[Values, " controls"]
    in_basis: Float[Values, "controls dimension"]
    sliding: SplineSystem
    spreading: SplineSystem

    def misses(self, patches: Patch, points: Values) -> Float[Values, "controls slots"]:
        """How much farther each control is from each of its patches than it was."""
        before = take(self.patches, self.on).level(self.points[:, None]).heights
        return take(patches, self.on).level(points[:, None]).heights - before

    def _projected(self, patches: Patch, points: Values) -> Values:
        """Newton's shortest steps, by Gram and Schmidt."""
        dimension = points.shape[1]
        own = take(patches, self.on[:, :dimension])
        before = take(self.patches, self.on[:, :dimension]).level(self.points[:, None]).heights
        for _ in range(_NEWTON_STEPS):
            heights, normals = own.level(points[:, None])
            step = 0 * points
            earlier = []
            for k in range(dimension):
                normal = normals[:, k] * self.counts[:, k, None]
                rest = normal - sum(dual * _dots(normal, other) for other, dual in earlier)
                dual = rest / (_dots(rest, rest) + 1e-14)
                step = step - dual * ((heights - before)[:, k, None] + _dots(normal, step))
                earlier.append((rest, dual))
            points = points + step
        return points

    def positions(self, patches: Patch, driven: Values) -> Values:
        """Where the controls go, given the moved patches and the places of those with a driver."""
        xp = namespace(self, patches, driven)
        old, new = take((self.patches, patches), self.on[:, 0])
        stretch = (self.in_basis[:, :, None] * (new.basis - old.basis)).sum(axis=1)
        carried = self._projected(patches, self.points + (new.origin - old.origin) + stretch)
        is_driven = self.driver[:, None] >= 0
        wanted = xp.where(is_driven, driven, carried) - self.points
        smooth = self.sliding.fitted(wanted[: len(self.sliding.centres)]).displacements(self.points)
        slips = (self.slides * (smooth - wanted)[:, None]).sum(axis=2)
        return xp.where(is_driven, driven, self._projected(patches, carried + slips))

    def spread(self, positions: Values) -> Spline:
        return self.spreading.fitted((positions - self.points)[: len(self.spreading.centres)])


def _dots(a: Values, b: Values) -> Float[Values, "rows 1"]:
    return (a * b).sum(axis=1, keepdims=True)


def nameless(patches: Patch) -> Patch:
    """JAX has no arrays of text."""
    return patches._replace(name=np.zeros(len(patches.name)))


def _patch_of_facets(brep: ShapeBRep, corners: Float[np.ndarray, "facets _ dimension"]) -> Rows:
    """The one that is nearest to its vertices."""
    patches = brep.patches
    lengths = norm(corners - corners[:, :1]).max(axis=1) + 100 * brep.tolerance
    balls = Balls((patches.lower + patches.upper) / 2, norm(patches.upper - patches.lower) / 2)
    facet, patch = balls.touching(corners[:, 0], lengths)
    own = patches.take(patch)
    distances = np.zeros(len(facet))
    for points in corners[facet].swapaxes(0, 1):
        beyond = norm(points - np.clip(points, own.lower, own.upper))
        is_off = ~brep.covers(patch, points, 1e-3 * float(lengths.max()))
        distances += np.abs(own.heights(points)) + beyond + is_off * lengths[facet]
    order = np.lexsort([np.round(distances / (100 * brep.tolerance)), facet])
    return patch[order[np.searchsorted(facet[order], np.arange(len(corners)))]]


def _vertices_and_middles(mesh: Mesh, facets: Simplices) -> tuple[Points, Mask, np.ndarray, Mask]:
    """The controls; which are middles; those of each facet; and which facets are curved."""
    pairs = list(itertools.combinations_with_replacement(range(facets.shape[1]), 2))
    ends, of_facets = np.unique(
        np.sort(facets[:, pairs]).reshape(-1, 2), axis=0, return_inverse=True
    )
    arc = find_edges(mesh.arcs, ends) if len(mesh.arcs) else np.full(len(ends), -1)
    points = mesh.points[ends].mean(axis=1)
    points[arc >= 0] = mesh.middles[arc[arc >= 0]]
    of_facets = of_facets.reshape(len(facets), -1)
    is_curved = np.asarray((arc[of_facets] >= 0).any(axis=1))
    return points, ends[:, 0] != ends[:, 1], of_facets, is_curved


def _table(rows: Rows, entries: Rows, width: int = 1) -> Int[np.ndarray, "rows _"]:
    """The distinct entries of each row, in rising order, and then repeats of the first."""
    rows, entries = np.unique([rows, entries], axis=1)
    counts = np.bincount(rows)
    places = np.arange(max(counts.max(), width))
    return entries[(np.cumsum(counts) - counts)[:, None] + places * (places < counts[:, None])]


def _independent_first(
    patches: Patch, on: Int[np.ndarray, "controls slots"], points: Points
) -> tuple[np.ndarray, Bool[np.ndarray, "controls dimension"], np.ndarray]:
    """The patches in a new order; which are independent; and the projection along them all."""
    count, dimension = points.shape
    rows = np.arange(count)
    rests = patches.take(on).normals(points[:, None])  # pyright: ignore[reportArgumentType]
    # A curved patch leads, since it says where a point of contact goes.
    preference = 1 + 1e-6 * patches.is_curved[on]
    slides = np.tile(np.eye(dimension), (count, 1, 1))
    chosen = []
    counts = []
    for _ in range(dimension):
        slot = (norm(rests) * preference).argmax(axis=1)
        chosen.append(on[rows, slot])
        counts.append(norm(rests[rows, slot]) > _SAME_NORMAL)
        normal = unit(rests[rows, slot]) * counts[-1][:, None]
        slides -= normal[:, :, None] * normal[:, None]
        rests = rests - dot(rests, normal[:, None])[..., None] * normal[:, None]
    return np.column_stack([*chosen, on]), np.stack(counts, axis=1), slides


def _by_importance(points: Points, kinds: Rows, is_middle: Mask) -> Rows:
    """An order whose start has some of every kind. One too near an earlier one is dropped."""
    shuffled = np.random.default_rng(0).permutation(len(points))
    by_kind = shuffled[np.argsort(kinds[shuffled], kind="stable")]
    places = np.arange(len(points)) - np.searchsorted(kinds[by_kind], kinds[by_kind])
    shares = places / np.sqrt(np.bincount(kinds)[kinds[by_kind]])
    order = by_kind[np.lexsort([shares, is_middle[by_kind]])]
    reach = _SEPARATION * np.ptp(points, axis=0).max()
    close = build_tree(points[order]).query_pairs(reach, output_type="ndarray")
    return order[independent_set(len(order), *close.T)]


def make_controls(nodes: Nodes, mesh: Mesh, driven: tuple[str, ...]) -> Controls:
    """The boundaries that are `driven` follow functions, and the others stay on their patches.

    If the shapes are not known, the curved facets of those others stay where they are.
    """
    dimension = nodes.dimension
    materials = group_labels(len(mesh.cells), mesh.regions)
    facets = np.vstack([mesh.facets, interface_facets(mesh.cells, materials).vertices])
    points, is_middle, of_facets, is_curved = _vertices_and_middles(mesh, facets)
    corners = mesh.points[facets]
    driver = np.full(len(points), -1)
    if nodes.shapes is not None and nodes.shapes.domain.has_patches:
        brep = ShapeBRep(nodes.shapes.domain)
        patches = brep.patches
        patch = _patch_of_facets(brep, corners)
        labels = patch
    else:  # Each facet is its own plane. The surface of a curved one is not known.
        normals = unit(facet_normals(corners)) if dimension > 1 else np.ones((len(facets), 1))
        origins = corners[:, 0]
        basis = np.zeros((len(facets), dimension, dimension))
        patches = Patch.planes([""] * len(facets), origins, normals, origins, basis)
        patch = np.arange(len(facets))
        labels = group_labels(len(facets), mesh.walls)
        driver[of_facets[is_curved]] = len(driven)
    for number, name in reversed(list(enumerate(driven))):
        driver[of_facets[mesh.walls[name]]] = number

    width = of_facets.shape[1]
    table = _table(of_facets.ravel(), patch.repeat(width))
    on, counts, slides = _independent_first(patches, table, points)
    names = _table(of_facets.ravel(), labels.repeat(width))
    ranks = counts.sum(axis=1)
    # Where patches touch, or one name gives way to another, no normal says where that place is.
    is_held = (1 + (names != names[:, :1]).sum(axis=1) > ranks) | (driver >= 0)
    slides[is_held] = 0.0

    order = _by_importance(points, names[:, 0] * (dimension + 1) + ranks, is_middle)
    first = patches.take(on[order, 0])
    few = order[:_MOST_SLIDING]
    return Controls(
        points=points[order],
        patches=nameless(patches),
        on=on[order],
        counts=counts[order],
        slides=slides[order],
        driver=driver[order],
        in_basis=((points[order] - first.origin)[:, None] @ np.linalg.pinv(first.basis))[:, 0],
        sliding=make_spline_system(points[few], _SLACK * len(few) * slides[few]),
        spreading=make_spline_system(points[order[:_MOST_CENTRES]]),
    )
