"""A surface of triangles as smooth patches, and the nodes inside them."""

import numpy as np

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..nodes.fill import DENSITY, Region, Rim, scrambled, settle
from ..nodes.spacing import Spacing, check_count
from ..proximity import Balls, build_tree, neighbours_of
from ..simplices import InCells, MeshWalls
from ..triangles import half_edges
from .closed_surface import ClosedSurface, resolution
from .creases import SHARP, Polylines, angles_between, crease_curves, find_creases, joined_across
from .patches import dot, norm
from .shell import OUTSIDE, AbstractShell, Borders
from .visibility import AbstractWalls, Crossings


class Faceting(AbstractShell):
    """The patches of a closed surface at some spacing. Its normals point outward.

    Attributes:
        patch, normals, borders: For each of the surface's `triangles`: its patch, its normal, and
            which of its edges and corners bound the patch.
        samples: Points all over the patches, with one more coordinate that keeps those apart.
        owners, shares, sizes: The triangle of each sample, the nodes due there, and the spacing.
        tips: The corners that lie on no crease, like a cone's, with a triangle of each.
    """

    def __init__(self, surface: ClosedSurface, spacing: Spacing) -> None:
        self.triangles, self.tolerance, self.regions = surface.triangles, surface.tolerance, ()
        self.surface = surface
        creases = find_creases(surface, spacing)
        patch, body = joined_across(surface, ~creases), joined_across(surface, creases | True)
        real = np.flatnonzero(
            (surface.vertices[surface.faces] == self.triangles.corners[surface.host]).all(
                axis=(1, 2)
            )
        )
        self.patch, self.normals = patch[real], surface.normals[real]
        borders = patch.repeat(3) != patch[surface.twin // 3]
        ends = np.isin(surface.faces, half_edges(surface.faces)[borders])
        self.borders = np.c_[borders.reshape(-1, 3), ends][real]
        first = np.unique(patch, return_index=True)[1]
        self.names = surface.names[first]
        corners = surface.vertices[surface.faces]
        rise = dot(corners - corners[first[patch], :1], surface.normals[first[patch], None])
        self.curved = (
            np.bincount(patch, np.abs(rise).max(axis=1) > 8 * resolution(surface.vertices)) > 0
        )
        lower, upper = (np.full((body.max() + 1, 3), x) for x in (np.inf, -np.inf))
        np.minimum.at(lower, body, corners.min(axis=1))
        np.maximum.at(upper, body, corners.max(axis=1))
        self.widths = (upper - lower).max(axis=1)[body[first]]
        ahead = corners[surface.twin // 3].mean(axis=1) - corners.mean(axis=1).repeat(3, axis=0)
        hollow = dot(ahead, surface.normals.repeat(3, axis=0)) > resolution(surface.vertices)
        self.convex = not (body.any() or hollow.any())
        self.polylines, edge = crease_curves(surface, creases, spacing)
        self.beside = np.stack([patch[edge // 3], patch[surface.twin[edge] // 3]], axis=1)
        self.tips = _tips(surface, creases)
        self.apart = 4 * float(norm(self.triangles.upper - self.triangles.lower))
        points, self.owners, self.shares, self.sizes = _samples(self.triangles.corners, spacing)
        self.samples = build_tree(self.lifted(self.patch[self.owners], points))

    def lifted(self, patch: Rows, points: Points) -> np.ndarray:
        """Points with one more coordinate, so that those of different patches are far apart."""
        return np.c_[points, self.apart * patch]

    def curves(self) -> tuple[Polylines, Borders]:
        curve, patch = np.unique([np.arange(self.beside.size) // 2, self.beside.ravel()], axis=1)
        return self.polylines, Borders(curve, patch, np.tile([0, OUTSIDE], (len(curve), 1)))

    def materials(self, points: Points) -> Rows:
        return np.where(self.triangles.enclose(points), 0, OUTSIDE)

    def _nearest(self, patch: Rows, points: Points) -> tuple[Rows, Points, np.ndarray]:
        """The nearest triangle of each patch. Over a spacing away, one that is nearly so."""
        sample = neighbours_of(self.samples, self.lifted(patch, points), 1)[1][:, 0]
        best = self.owners[sample]
        gaps = norm(self.triangles.closest(best, points)[0] - points)
        rows = np.flatnonzero(gaps > self.tolerance)
        for row, triangle in self.triangles.near(
            points[rows], np.minimum(gaps, self.sizes[sample])[rows]
        ):
            row, triangle = (
                x[self.patch[triangle] == patch[rows[row]]] for x in (rows[row], triangle)
            )
            distances = norm(self.triangles.closest(triangle, points[row])[0] - points[row])
            np.minimum.at(gaps, row, distances)
            best[row[distances == gaps[row]]] = triangle[distances == gaps[row]]
        return best, *self.triangles.closest(best, points)

    def feet(self, patch: Rows, points: Points) -> tuple[Points, Points]:
        triangle, feet, held = self._nearest(patch, points)
        normals = self.normals[triangle]
        # Beyond its border, a patch goes on flat.
        beyond = (held & self.borders[triangle]).any(axis=1, keepdims=True)
        return np.where(
            beyond, points - dot(points - feet, normals)[:, None] * normals, feet
        ), normals

    def sides(self, patch: Rows, points: Points) -> np.ndarray:
        on = norm(self._nearest(patch, points)[1] - points) <= 8 * self.tolerance
        return np.where(on[:, None], [0, OUTSIDE], OUTSIDE)

    def face_points(
        self, fixed: tuple[Rows, Points], rim: tuple[Rows, Points, Lengths], spacing: Spacing
    ) -> tuple[Rows, Points]:
        def lowered(points: np.ndarray) -> tuple[Rows, Points]:
            return np.round(points[:, 3] / self.apart).astype(np.int64), points[:, :3]

        def project(points: np.ndarray) -> np.ndarray:
            return np.c_[self.feet(*lowered(points))[0], points[:, 3]]

        order = self.samples.indices
        seeds = self.samples.data[
            order[np.diff(np.floor(np.cumsum(self.shares[order]) + 0.5), prepend=0) > 0]
        ]
        tips = self.lifted(self.patch[self.tips[1]], self.tips[0])
        edges = Rim(np.vstack([self.lifted(*rim[:2]), tips]), np.r_[rim[2], spacing(self.tips[0])])
        region = Region([], lambda points: self.live(*lowered(points)), edges, project)
        anchors = np.vstack([self.lifted(*fixed), tips])
        points = settle(region, seeds, anchors, lambda at: spacing(at[:, :3]), 2)
        patch, points = lowered(np.vstack([tips, points]))
        # A body far too small must not vanish unseen.
        bare = np.setdiff1d(np.arange(len(self.names)), np.r_[patch, fixed[0]])
        centres = self.triangles.corners[np.unique(self.patch, return_index=True)[1][bare]].mean(
            axis=1
        )
        return np.r_[patch, bare], np.vstack([points, centres])


def _tips(surface: ClosedSurface, creases: Mask) -> tuple[Points, Rows]:
    corners, vertex = surface.vertices[surface.faces], surface.faces.ravel()
    angles = angles_between(*(np.roll(corners, shift, axis=1) - corners for shift in (1, -1)))
    sharp = np.abs(np.bincount(vertex, angles.ravel()) - 2 * np.pi) > SHARP
    sharp[half_edges(surface.faces)[creases]] = False
    return surface.vertices[sharp], surface.host[
        np.unique(vertex, return_index=True)[1][sharp] // 3
    ]


def _samples(corners: np.ndarray, spacing: Spacing) -> tuple[Points, Rows, Lengths, Lengths]:
    """Halve triangles until each piece is due a small share of a node, and take a point in each."""
    parts, owners = [], np.arange(len(corners))
    while len(owners):
        check_count(len(owners) / 8)
        edges = np.roll(corners, -1, axis=1) - corners
        u, v = scrambled(len(owners), 2).T[..., None]
        points = corners[:, 0] + np.sqrt(u) * (edges[:, 0] + v * edges[:, 1])
        sizes = spacing(points)
        shares = DENSITY * norm(np.cross(edges[:, 0], edges[:, 1])) / (2 * sizes**2)
        small = shares <= 0.2
        parts.append((points[small], owners[small], shares[small], sizes[small]))
        turn = (np.argmax(norm(edges[~small]), axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(corners[~small], turn[..., None], axis=1).swapaxes(0, 1)
        corners = np.vstack([np.stack([end, (a + b) / 2, c], axis=1) for end in (a, b)])
        owners = np.tile(owners[~small], 2)
    points, owners, shares, sizes = map(np.concatenate, zip(*parts, strict=True))
    return points, owners, shares, sizes


class _InSurface(InCells):
    def __init__(self, surface: ClosedSurface) -> None:
        self.points, self.tolerance, self.surface = surface.vertices, surface.tolerance, surface

    def count(self, query: Points) -> Rows:
        return self.surface.closure(query).astype(np.int64)


class FacetWalls(AbstractWalls):
    """The triangles of a closed surface. They may be huge, so balls about its nodes cover them."""

    def __init__(self, shell: Faceting, points: Points, sizes: Lengths, normals: Points) -> None:
        inside = _InSurface(shell.surface)
        self.facets = MeshWalls(shell.triangles.corners, shell.normals, inside)
        super().__init__(Balls(points, sizes), normals, self.facets.boxes, inside, inside.tolerance)

    def may_enter(self, wall: Rows, origins: Points) -> Mask:
        return self.facets.may_enter(wall, origins)

    def crossing(self, wall: Rows, a: Points, b: Points, leaving: bool) -> Crossings:
        return self.facets.crossing(wall, a, b, leaving)
