"""The boundary representation of a closed surface of triangles.

Its curves are the feature edges, and its patches the sets of triangles between them. Both depend on
the spacing, since facets much narrower than that stand for a curved face.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..edges import half_edges
from ..incidence import first_of_each
from ..nodes.spacing import DENSITY, Spacing, check_count, quasi_random
from ..proximity import build_tree, nearest
from ..simplices import Corners
from ..vectors import dot, norm
from .brep import OUTSIDE, AbstractBRep, Borders, Projection, Sides
from .closed_surface import ClosedSurface, resolution
from .feature_edges import Polylines, feature_curves, find_feature_edges, find_tips, joined_across

Lifted: TypeAlias = Float[np.ndarray, "_ 4"]
"""Points with a fourth coordinate that keeps different patches far apart in one k-d tree."""

_NODES_PER_SAMPLE = 0.2  # At most. So there are five or more samples to choose each node from.


class SurfaceSamples(NamedTuple):
    """Points all over some triangles, one in each small piece.

    Attributes:
        triangle: The triangle that each lies in.
        nodes_due: How many nodes its piece should get: a fraction.
        sizes: The spacing there.
    """

    points: Float[np.ndarray, "samples 3"]
    triangle: Int[np.ndarray, " samples"]
    nodes_due: Float[np.ndarray, " samples"]
    sizes: Float[np.ndarray, " samples"]


class FacetedBRep(AbstractBRep):
    """The patches of a closed surface at some spacing.

    Attributes:
        patch, normals: The patch and the normal of each of the `triangles`.
        border_edges, border_corners: Which edges and corners of each lie on its patch's border.
        convex: Whether the surface is that of one convex body.
        polylines, beside: The curves, and the two patches along each.
        tips: The sharp vertices on no curve.
        samples, sample_tree: Points all over the patches, and a tree of them, lifted.
    """

    def __init__(self, surface: ClosedSurface, spacing: Spacing) -> None:
        self.surface = surface
        self.triangles = surface.triangles
        self.tolerance = surface.tolerance
        self.regions = surface.regions
        features = find_feature_edges(surface, spacing)
        patch = joined_across(surface, ~features)
        body = joined_across(surface, np.ones_like(features))

        first_face = first_of_each(patch)
        self.names = surface.names[first_face]
        self.patch_sides = surface.sides()[first_face]
        self.curved = _curved_patches(surface, patch)
        self.widths = _body_widths(surface, body)[body[first_face]]
        self.convex = not body.any() and not _has_reflex_edge(surface)

        has_area = surface.rows_with_area
        is_border = patch.repeat(3) != patch[surface.twin // 3]
        self.patch = patch[has_area]
        self.normals = surface.normals[has_area]
        self.border_edges = is_border.reshape(-1, 3)[has_area]
        self.border_corners = np.isin(surface.faces, half_edges(surface.faces)[is_border])[has_area]

        self.polylines, half_edge = feature_curves(surface, features, spacing)
        self.beside = np.stack([patch[half_edge // 3], patch[surface.twin[half_edge] // 3]], axis=1)
        self.tips = find_tips(surface, features)

        self._patch_distance = 4 * float(norm(self.triangles.upper - self.triangles.lower))
        self.samples = _sample_triangles(self.triangles.corners, spacing)
        lifted = self.lift(self.patch[self.samples.triangle], self.samples.points)
        self.sample_tree = build_tree(lifted)

    def lift(self, patch: Rows, points: Points) -> Lifted:
        """Points with their patch as a fourth coordinate."""
        return np.column_stack([points, self._patch_distance * patch])

    def patch_of(self, lifted: Lifted) -> Rows:
        """The patch of each lifted point."""
        return np.round(lifted[:, 3] / self._patch_distance).astype(np.int64)

    def curves(self) -> tuple[Polylines, Borders]:
        curve = np.arange(len(self.beside)).repeat(2)
        curve, patch = np.unique([curve, self.beside.ravel()], axis=1)
        return self.polylines, Borders(curve, patch, self.patch_sides[patch])

    def materials(self, points: Points) -> Rows:
        return self.surface.materials(points)

    def project(self, patch: Rows, points: Points) -> Projection:
        triangle = self._nearest_triangles(patch, points)
        closest = self.triangles.closest(triangle, points)
        normals = self.normals[triangle]
        # Beyond its border, a patch goes on flat.
        past_edge = closest.on_edge & self.border_edges[triangle]
        past_corner = closest.on_corner & self.border_corners[triangle]
        beyond = (past_edge | past_corner).any(axis=1, keepdims=True)
        on_plane = points - dot(points - closest.points, normals)[:, None] * normals
        return Projection(np.where(beyond, on_plane, closest.points), normals)

    def sides(self, patch: Rows, points: Points) -> Sides:
        distances = self.triangles.distances(self._nearest_triangles(patch, points), points)
        on_patch = distances <= 8 * self.tolerance
        return np.where(on_patch[:, None], self.patch_sides[patch], OUTSIDE)

    def _nearest_triangles(self, patch: Rows, points: Points) -> Rows:
        """The nearest triangle of each patch. Over a spacing away, one that is nearly so."""
        # The triangle of the nearest sample bounds the distance, and so the search.
        sample = nearest(self.sample_tree, self.lift(patch, points)).rows
        best = self.samples.triangle[sample]
        least = self.triangles.distances(best, points)
        unsure = np.flatnonzero(least > self.tolerance)
        reach = np.minimum(least, self.samples.sizes[sample])
        for slot, triangle in self.triangles.near(points[unsure], reach[unsure]):
            same_patch = self.patch[triangle] == patch[unsure[slot]]
            row = unsure[slot[same_patch]]
            triangle = triangle[same_patch]
            distances = self.triangles.distances(triangle, points[row])
            np.minimum.at(least, row, distances)
            wins = distances == least[row]
            best[row[wins]] = triangle[wins]
        return best


def _curved_patches(surface: ClosedSurface, patch: Rows) -> Mask:
    """Which patches leave the plane of their first face."""
    corners = surface.vertices[surface.faces]
    first = first_of_each(patch)[patch]
    heights = dot(corners - corners[first, :1], surface.normals[first, None])
    off_plane = np.abs(heights).max(axis=1) > 8 * resolution(surface.vertices)
    return np.isin(np.arange(patch.max() + 1), patch[off_plane])


def _body_widths(surface: ClosedSurface, body: Rows) -> Lengths:
    """The longest side of the box around each connected part of the surface."""
    corners = surface.vertices[surface.faces]
    lower = np.full((body.max() + 1, 3), np.inf)
    upper = np.full((body.max() + 1, 3), -np.inf)
    np.minimum.at(lower, body, corners.min(axis=1))
    np.maximum.at(upper, body, corners.max(axis=1))
    return (upper - lower).max(axis=1)


def _has_reflex_edge(surface: ClosedSurface) -> bool:
    """Whether some face has a neighbour in front of it."""
    centres = surface.vertices[surface.faces].mean(axis=1)
    to_neighbour = centres[surface.twin // 3] - centres.repeat(3, axis=0)
    heights = dot(to_neighbour, surface.normals.repeat(3, axis=0))
    return bool((heights > resolution(surface.vertices)).any())


def _sample_triangles(corners: Corners, spacing: Spacing) -> SurfaceSamples:
    """Bisect triangles until each piece is due a fraction of a node, and take a point in each."""
    levels = []
    triangle = np.arange(len(corners))
    while len(triangle):
        check_count(len(triangle) / 8)
        edges = np.roll(corners, -1, axis=1) - corners
        u, v = quasi_random(len(triangle), 2).T[..., None]
        points = corners[:, 0] + np.sqrt(u) * (edges[:, 0] + v * edges[:, 1])  # Uniform in area.
        sizes = spacing(points)
        due = DENSITY * norm(np.cross(edges[:, 0], edges[:, 1])) / (2 * sizes**2)
        small = due <= _NODES_PER_SAMPLE
        levels.append(SurfaceSamples(points[small], triangle[small], due[small], sizes[small]))
        corners = _bisect_longest_edges(corners[~small])
        triangle = np.tile(triangle[~small], 2)
    return SurfaceSamples(
        points=np.concatenate([level.points for level in levels]),
        triangle=np.concatenate([level.triangle for level in levels]),
        nodes_due=np.concatenate([level.nodes_due for level in levels]),
        sizes=np.concatenate([level.sizes for level in levels]),
    )


def _bisect_longest_edges(corners: Corners) -> Corners:
    """The first halves of all triangles, and then the second halves."""
    longest = np.argmax(norm(np.roll(corners, -1, axis=1) - corners), axis=1)
    rotation = (longest[:, None] + np.arange(3)) % 3
    a, b, c = np.take_along_axis(corners, rotation[..., None], axis=1).swapaxes(0, 1)
    middle = (a + b) / 2
    return np.vstack([np.stack([a, middle, c], axis=1), np.stack([b, middle, c], axis=1)])
