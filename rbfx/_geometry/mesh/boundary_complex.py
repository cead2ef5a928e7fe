"""The boundary complex: the vertices of a mesh, and the curves and patches that they lie on.

It is a piecewise smooth complex. Its segments must become edges of the mesh. Its patches are given
only by the vertices on them, since any facets between those will do. A new vertex is put on the
true curve or patch, and not on a chord.
"""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from ..._runtime.types import Mask, Points, Rows
from ..domains.brep import Curves
from ..edges import edge_keys
from ..incidence import entries, first_of_each, incidence, multiplicities
from ..proximity import build_tree, clusters, neighbours_of
from ..vectors import dot


class Segments(NamedTuple):
    """The curves of a boundary representation, cut at the vertices on them.

    Attributes:
        ends: The vertices of each segment.
        curve, t: The one of `curves` that it lies on, and the parameters of its ends.
        patches: Which patches it borders: an incidence matrix with a row for each segment.
    """

    curves: Curves
    ends: Int[np.ndarray, "segments 2"]
    curve: Int[np.ndarray, " segments"]
    t: Float[np.ndarray, "segments 2"]
    patches: csr_array

    def take(self, rows: Rows) -> "Segments":
        """A copy of some segments."""
        return self._replace(
            ends=self.ends[rows], curve=self.curve[rows], t=self.t[rows], patches=self.patches[rows]
        )

    @property
    def patch_count(self) -> int:
        return cast(tuple[int, int], self.patches.shape)[1]

    @property
    def middles(self) -> Points:
        """The point of its curve halfway along each segment."""
        return self.curves.on(self.curve, self.t.mean(axis=1))

    def renumbered(self, new_number: Rows) -> "Segments":
        """With new numbers for the vertices, of which several may become one.

        A segment whose ends become one vanishes. Segments that get the same ends become one, and
        a patch that lay between them is then bordered by neither.
        """
        ends = new_number[self.ends]
        proper = np.flatnonzero(ends[:, 0] != ends[:, 1])
        keys = edge_keys(ends[proper])
        _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
        segment, patch = entries(self.patches[proper])
        pairs, counts = np.unique([merged[segment], patch], axis=1, return_counts=True)
        segment, patch = pairs[:, counts == 1]
        distinct = self._replace(ends=ends).take(proper[first])
        return distinct._replace(patches=incidence(segment, patch, (len(first), self.patch_count)))


class BoundaryComplex(NamedTuple):
    """All vertices of a mesh, with what is known of those on the boundary and the interfaces.

    Attributes:
        face_vertex, face_patch: In space, each vertex inside a patch, and that patch.
        restrained: Vertices that move ten times less when slits are opened, for each time that
            they are listed.
    """

    points: Float[np.ndarray, "vertices dimension"]
    segments: Segments
    face_vertex: Int[np.ndarray, " face_vertices"]
    face_patch: Int[np.ndarray, " face_vertices"]
    restrained: Rows = np.zeros(0, np.int64)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def vertex_patches(self) -> csr_array:
        """Which patches each vertex lies on."""
        segment, patch = entries(self.segments.patches)
        starts, ends = self.segments.ends[segment].T
        return incidence(
            np.concatenate([starts, ends, self.face_vertex]),
            np.concatenate([patch, patch, self.face_patch]),
            (len(self.points), self.segments.patch_count),
        )

    @property
    def restraints(self) -> Rows:
        """How many times each vertex is restrained."""
        return np.bincount(self.restrained, minlength=len(self.points))

    def differs_from(self, earlier: "BoundaryComplex") -> bool:
        """Whether anything has changed. Every step of boundary recovery lengthens some list."""
        return (
            len(self.points) != len(earlier.points)
            or len(self.segments.ends) != len(earlier.segments.ends)
            or len(self.face_vertex) != len(earlier.face_vertex)
            or len(self.restrained) != len(earlier.restrained)
        )

    def steps_to_patch_vertices(
        self, patch: Rows, points: Points, count: int
    ) -> Float[np.ndarray, "_ _ dimension"]:
        """The steps from each point to the nearest vertices of its patch; zero if too few."""
        vertex, own_patch = entries(self.vertex_patches)
        # One more coordinate keeps the patches apart in a single tree.
        apart = 4 * np.ptp(self.points, axis=0).max()
        tree = build_tree(np.column_stack([self.points[vertex], apart * own_patch]))
        near = neighbours_of(tree, np.column_stack([points, apart * patch]), count).rows
        steps = self.points[vertex[near]] - points[:, None]
        return np.where((own_patch[near] == patch[:, None])[..., None], steps, 0.0)

    def with_inner_vertices(self, points: Points) -> "BoundaryComplex":
        """With more vertices, on no patch."""
        return self._replace(points=np.vstack([self.points, points]))

    def with_face_vertices(self, patch: Rows, points: Points) -> "BoundaryComplex":
        """With more vertices, each inside a patch."""
        return self._replace(
            points=np.vstack([self.points, points]),
            face_vertex=np.append(self.face_vertex, len(self.points) + np.arange(len(points))),
            face_patch=np.append(self.face_patch, patch),
        )

    def with_segments_split(self, segment: Rows, targets: Points) -> "BoundaryComplex":
        """Split each of these segments once, at its point nearest to a target."""
        segment, first = np.unique(segment, return_index=True)
        old = self.segments.take(segment)
        t = _nearest_parameters(old, self.points, targets[first])
        new_vertices = len(self.points) + np.arange(len(segment))
        count = len(self.segments.ends)
        # The first halves keep their rows, and the second halves come last.
        segments = self.segments.take(np.append(np.arange(count), segment))
        segments.ends[segment, 1] = new_vertices
        segments.ends[count:, 0] = new_vertices
        segments.t[segment, 1] = t
        segments.t[count:, 0] = t
        points = np.vstack([self.points, old.curves.on(old.curve, t)])
        return self._replace(points=points, segments=segments)

    def with_segments_halved(self, segment: Rows) -> "BoundaryComplex":
        """Split these segments in the middle."""
        return self.with_segments_split(segment, self.segments.middles[segment])

    def welded(self, count: int, reach: float) -> "BoundaryComplex":
        """Replace vertices after the first `count` by earlier ones that are in the same place."""
        rows = np.arange(len(self.points))
        cluster = clusters(self.points, reach)
        earliest = first_of_each(cluster)[cluster]
        stays = (rows < count) | (earliest == rows)
        new_number = (np.cumsum(stays) - 1)[np.where(stays, rows, earliest)]
        pairs = np.unique(np.column_stack([new_number[self.face_vertex], self.face_patch]), axis=0)
        return self._replace(
            points=self.points[stays],
            segments=self.segments.renumbered(new_number),
            face_vertex=pairs[:, 0],
            face_patch=pairs[:, 1],
        )

    def with_nodes_first(self, nodes: Points, node_in_place: Rows) -> "BoundaryComplex":
        """With the nodes as the first vertices, followed by those vertices that are no nodes.

        Several vertices may be all but in the place of one node. They stay apart, as at the mouth
        of a slit, unless a segment or a whole patch of no size joins them, as at its tip.

        Args:
            nodes: All nodes, the interior ones too.
            node_in_place: For each vertex, the node that is in its place, or -1.
        """
        collapsed = self._collapsed_patches(node_in_place)
        vertex, patch = entries(self.vertex_patches)
        ends = self.segments.ends
        is_node = (nodes[node_in_place] == self.points).all(axis=1)
        is_node[vertex[collapsed[patch]]] = True
        is_node[ends[node_in_place[ends[:, 0]] == node_in_place[ends[:, 1]]]] = True
        is_node &= node_in_place >= 0
        number = np.where(is_node, node_in_place, len(nodes) + np.cumsum(~is_node) - 1)

        # Different curves that now have the same two ends need a vertex each to stay apart.
        new_ends = number[ends]
        _, edge = np.unique(edge_keys(new_ends), return_inverse=True)
        doubled = (multiplicities(edge) > 1) & (new_ends[:, 0] != new_ends[:, 1])
        halved = self.with_segments_halved(
            np.flatnonzero(doubled & ~(self.segments.patches @ collapsed))
        )
        points = np.vstack([nodes, self.points[~is_node], halved.points[len(self.points) :]])
        number = np.append(number, np.arange(len(nodes) + np.sum(~is_node), len(points)))
        return BoundaryComplex(
            points=points,
            segments=halved.segments.renumbered(number),
            face_vertex=number[self.face_vertex],
            face_patch=self.face_patch,
        )

    def _collapsed_patches(self, node_in_place: Rows) -> Mask:
        """The patches of no width: each vertex on one has the same node as another on it."""
        vertex, patch = entries(self.vertex_patches)
        _, pair = np.unique([node_in_place[vertex], patch], axis=1, return_inverse=True)
        alone = (node_in_place[vertex] < 0) | (multiplicities(pair.ravel()) == 1)
        return ~np.isin(np.arange(self.segments.patch_count), patch[alone])


def _nearest_parameters(
    segments: Segments, points: Points, targets: Points
) -> Float[np.ndarray, " segments"]:
    """The parameter nearest to each target; or that of the middle, where it would be an end."""
    chords = points[segments.ends[:, 1]] - points[segments.ends[:, 0]]
    start, stop = segments.t.T
    fractions = np.full(len(targets), 0.5)
    for _ in range(3):  # Newton's method, with the chord for the tangent.
        misses = targets - segments.curves.on(segments.curve, start + fractions * (stop - start))
        fractions = np.clip(fractions + dot(misses, chords) / dot(chords, chords), 0, 1)
    fractions = np.where(np.abs(fractions - 0.5) < 0.499, fractions, 0.5)
    return start + fractions * (stop - start)
