"""Continuous Lagrange elements of one degree on a mesh, with their quadrature."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._geometry.mesh.mesh import Mesh
from ..._geometry.proximity import build_tree
from ..._geometry.simplices import row_labels
from ..._geometry.vectors import norm
from ..._runtime.cache import read_only
from ..._runtime.types import Mask, Rows, Values
from .curved_cells import arc_displacements, local_coordinates
from .lagrange import GaussRule, gauss_rule, lattice, shape_functions
from .quadrature import Quadrature, Quadratures


@dataclasses.dataclass(frozen=True, eq=False)
class Elements:
    """The Lagrange points of a mesh. The vertices come first among them.

    Attributes:
        connectivity: The Lagrange points of each cell.
        parents: For each Lagrange point, the vertices whose mean it is on a straight cell.
        displacements: How far it is moved from that mean, to follow a curved boundary.
        points: Where it is. On moved nodes, these and the quadratures' maps may be traced.
        quadratures: Over the cells, and over the mesh's boundary facets in their order.
    """

    mesh: Mesh
    degree: int
    connectivity: Int[np.ndarray, "cells shapes"]
    parents: Int[np.ndarray, "lagrange degree"]
    displacements: Float[Any, "lagrange dimension"]
    points: Float[Any, "lagrange dimension"]
    quadratures: Quadratures

    @property
    def nbytes(self) -> int:
        return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(vars(self)))

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def cell_dimension(self) -> int:
        """On a surface, it is one less than that of the points."""
        return self.mesh.cells.shape[1] - 1

    @property
    def boundary(self) -> Quadrature:
        return self.quadratures.boundary

    @property
    def on_facet(self) -> Mask:
        """Which Lagrange points of a cell in `boundary` lie on its facet."""
        return lattice(self.degree, self.cell_dimension)[:, 0] > 0

    @property
    def facet_connectivity(self) -> Int[np.ndarray, "facets facet_shapes"]:
        """The Lagrange points on each boundary facet."""
        return np.asarray(self.boundary.connectivity[:, self.on_facet])

    def quadrature_points(self, quadrature: Quadrature) -> Float[Values, "cells points dimension"]:
        """Where a quadrature's points lie in the domain."""
        points = self.points[quadrature.connectivity]
        return points[:, :1] + np.asarray(quadrature.values) @ (points - points[:, :1])

    def local_coordinates(
        self, connectivity: Int[Values, "*cells shapes"]
    ) -> Float[Values, "*cells shapes dimension"]:
        """The Lagrange points of these cells, each as seen from its cell's first vertex."""
        return local_coordinates(self.points, self.displacements, connectivity, self.degree)


class _Numbering(NamedTuple):
    connectivity: Int[np.ndarray, "cells shapes"]
    parents: Int[np.ndarray, "lagrange degree"]


class _Cells(NamedTuple):
    """Some rows of the mesh, with their Lagrange points."""

    rows: Rows
    connectivity: Int[np.ndarray, "cells shapes"]


def _number_lagrange_points(
    cells: Int[np.ndarray, "cells corners"], vertex_count: int, degree: int
) -> _Numbering:
    """Points with the same parents get the same number, and a vertex keeps its own."""
    local_parents = cells.astype(np.int32)[:, lattice(degree, cells.shape[1] - 1)]
    local_parents = local_parents.reshape(-1, degree)
    numbers = local_parents[:, 0].copy()
    between_vertices = local_parents[:, 0] != local_parents[:, -1]
    numbers[between_vertices] = vertex_count + row_labels(local_parents[between_vertices])
    parents = np.empty((numbers.max() + 1, degree), np.int32)
    parents[numbers] = local_parents
    return _Numbering(connectivity=numbers.reshape(len(cells), -1), parents=parents)


def _rotations(degree: int, dimension: int) -> Int[np.ndarray, "corners shapes"]:
    """For each corner, the permutation of a cell's Lagrange points that makes it corner 0."""
    points = lattice(degree, dimension)
    permutations = []
    for corner in range(dimension + 1):
        rotated = np.sort(np.roll(np.arange(dimension + 1), -corner)[points], axis=1)
        permutations.append((rotated[:, None] == points).all(axis=2).argmax(axis=1))
    return np.array(permutations)


def _cells_behind_facets(
    facets: Int[np.ndarray, "facets ends"],
    cells: Int[np.ndarray, "cells corners"],
    connectivity: Int[np.ndarray, "cells shapes"],
    degree: int,
) -> _Cells:
    """The cell behind each boundary facet, rotated so that corner 0 is off the facet."""
    dimension = facets.shape[1]
    if not len(facets):  # A closed surface.
        return _Cells(rows=np.zeros(0, np.int64), connectivity=connectivity[:0])
    near = np.flatnonzero(np.isin(cells, facets).sum(axis=1) >= dimension)
    sides = np.concatenate([np.delete(cells[near], k, axis=1) for k in range(dimension + 1)])
    labels = row_labels(np.concatenate([sides, facets]))
    side_of_label = np.zeros(labels.max() + 1, np.int64)
    side_of_label[labels[: len(sides)]] = np.arange(len(sides))
    opposite_corner, cell = np.divmod(side_of_label[labels[len(sides) :]], len(near))
    rotation = _rotations(degree, dimension)[opposite_corner]
    rotated = np.take_along_axis(connectivity[near[cell]], rotation, axis=1)
    return _Cells(rows=near[cell], connectivity=rotated)


def _mapped(
    rule: GaussRule,
    cells: _Cells,
    coordinates: Float[np.ndarray, "cells shapes dimension"],
    degree: int,
    affine: bool,
) -> Quadrature:
    """A rule of the reference cell, carried to cells whose Lagrange points lie here."""
    shapes = shape_functions(rule.points, degree)
    gradients = shapes.gradients[:1] if affine else shapes.gradients
    maps = (gradients @ coordinates[:, None]).swapaxes(2, 3)
    if maps.shape[2] == maps.shape[3]:
        measures = np.abs(np.linalg.det(maps))
        inverse_maps = np.linalg.inv(maps)
    else:  # With J = Q R, a surface has the metric RᵀR.
        tangents, in_plane = np.linalg.qr(maps)
        measures = np.abs(np.linalg.det(in_plane))
        inverse_maps = np.linalg.solve(in_plane, tangents.mT)
    return Quadrature(
        cells=cells.rows,
        connectivity=cells.connectivity,
        reference_points=rule.points,
        weights=rule.weights,
        values=np.ascontiguousarray(shapes.values),
        gradients=np.ascontiguousarray(shapes.gradients),
        measures=measures,
        inverse_maps=inverse_maps,
        normals=np.zeros((len(maps), 0, coordinates.shape[2])),
    )


def _facet_rule(order: int, dimension: int) -> GaussRule:
    """A rule on the facet opposite corner 0, where the reference coordinates sum to 1."""
    points, weights = gauss_rule(order, dimension - 1)
    return GaussRule(np.hstack([points, 1 - points.sum(axis=1, keepdims=True)]), weights)


def _with_normals(quadrature: Quadrature) -> Quadrature:
    """Nanson's formula on that facet: n·ds = |det ∂x/∂ξ| · ∇(Σξ)."""
    outward = np.asarray(quadrature.inverse_maps).sum(axis=2)
    lengths = norm(outward)
    return quadrature._replace(
        measures=quadrature.measures * lengths, normals=outward / lengths[..., None]
    )


def make_elements(mesh: Mesh, degree: int, order: int) -> Elements:
    """Elements of this degree, with `order` quadrature points along each axis."""
    vertices = mesh.points
    vertex_count = len(vertices)
    dimension = mesh.cells.shape[1] - 1
    cells = np.sort(mesh.cells, axis=1)
    connectivity, parents = _number_lagrange_points(cells, vertex_count, degree)
    displacements = arc_displacements(mesh, parents, connectivity)
    first_parent = vertices[parents[:, 0]]
    to_mean = (vertices[parents] - first_parent[:, None]).mean(axis=1)
    points = first_parent + (to_mean + displacements)

    def quadrature(rule: GaussRule, part: _Cells, affine: bool) -> Quadrature:
        coordinates = local_coordinates(vertices, displacements, part.connectivity, degree)
        return _mapped(rule, part, np.asarray(coordinates), degree, affine)

    # Cells are assembled in batches, which touch the fewest rows if they are compact.
    by_position = build_tree(vertices[cells].mean(axis=1), 64).indices
    is_curved = np.asarray(displacements[connectivity].any(axis=(1, 2)))[by_position]
    straight = by_position[~is_curved]
    curved = by_position[is_curved]
    behind_facets = _cells_behind_facets(mesh.facets, cells, connectivity, degree)
    rule = gauss_rule(order, dimension)
    quadratures = Quadratures(
        straight=quadrature(rule, _Cells(straight, connectivity[straight]), affine=True),
        curved=quadrature(rule, _Cells(curved, connectivity[curved]), affine=False),
        boundary=_with_normals(
            quadrature(_facet_rule(order, dimension), behind_facets, affine=False)
        ),
    )
    return Elements(
        mesh=mesh,
        degree=degree,
        connectivity=read_only(connectivity),
        parents=read_only(parents),
        displacements=read_only(displacements),
        points=read_only(points),
        quadratures=read_only(quadratures),
    )
