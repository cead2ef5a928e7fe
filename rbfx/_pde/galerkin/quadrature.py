"""Integration over cells or boundary facets, through the map x(ξ) from the reference cell.

    ∫ f dx ≈ Σ_q weight_q · measure_q · f(x(ξ_q)),        ∇u = ∇_ξ u · ∂ξ/∂x.

A *field* is a continuous piecewise polynomial, given by its values at the Lagrange points.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.tracing import is_traced, namespace
from ..._runtime.types import Values


def small_product(left: Float[Values, "..."], right: Float[Values, "..."]) -> Float[Values, "..."]:
    """`left @ right` for many tiny matrices. XLA fuses it with its neighbours only term by term."""
    if is_traced(left, right):
        terms = [left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1])]
        return functools.reduce(operator.add, terms)
    return left @ right


class Quadrature(NamedTuple):
    """Quadrature over some cells, or over one facet of each.

    Attributes:
        cells: Their rows in the mesh.
        connectivity: The Lagrange points of each.
        reference_points, weights: The rule in the reference cell.
        values, gradients: The shape functions there.
        measures: The volume, or on facets the area, over that in the reference cell.
        inverse_maps: ∂ξ/∂x.
        normals: On facets, the outward unit normal at each point. On cells it has no points.

    On straight cells the map is affine, and `measures` and `inverse_maps` have one point for all.
    """

    cells: Int[Values, " cells"]
    connectivity: Int[Values, "cells shapes"]
    reference_points: Float[Values, "points reference"]
    weights: Float[Values, " points"]
    values: Float[Values, "points shapes"]
    gradients: Float[Values, "points reference shapes"]
    measures: Float[Values, " cells #points"]
    inverse_maps: Float[Values, " cells #points reference dimension"]
    normals: Float[Values, "cells _ dimension"]

    @property
    def dx(self) -> Float[Values, "cells points"]:
        """The weight of each point in an integral."""
        return self.measures * self.weights

    @property
    def inverse_heights(self) -> Float[Values, "cells points"]:
        """On facets, 1 over the height of the cell behind each."""
        return (self.inverse_maps.sum(axis=2) ** 2).sum(axis=-1) ** 0.5

    @property
    def centre(self) -> int:
        """The quadrature point that is nearest to a cell's centroid."""
        centroid = 1 / (self.reference_points.shape[1] + 1)
        return int(((self.reference_points - centroid) ** 2).sum(axis=1).argmin())

    def value_of(
        self, field: Float[Values, "*batch lagrange"]
    ) -> Float[Values, "*batch cells points"]:
        """A field at the quadrature points."""
        return namespace(self, field).asarray(field)[..., self.connectivity] @ self.values.T

    def gradient_of(
        self, field: Float[Values, "*batch lagrange"]
    ) -> Float[Values, "*batch cells points dimension"]:
        """A field's gradient at the quadrature points."""
        xp = namespace(self, field)
        local = xp.asarray(field)[..., self.connectivity]
        reference_gradient = xp.tensordot(local, self.gradients, (-1, -1))
        return small_product(reference_gradient[..., None, :], self.inverse_maps)[..., 0, :]

    def source_vectors(
        self, source: Float[Values, " components #cells #points"]
    ) -> Float[Values, "components cells shapes"]:
        """∫ v·S over each cell, for each shape function v."""
        return (source * self.measures * self.weights) @ self.values

    def flux_vectors(
        self, flux: Float[Values, "components cells points dimension"]
    ) -> Float[Values, "components cells shapes"]:
        """−∫ ∇v·F over each cell, for each shape function v."""
        reference_flux = small_product(self.inverse_maps, flux[..., None])[..., 0]
        weighted = reference_flux * self.dx[..., None]
        return -namespace(weighted).tensordot(weighted, self.gradients, 2)

    def restricted(self, rows: Values) -> "Quadrature":
        """The same over some of its cells, given by their positions or by a mask."""
        return self._replace(
            cells=self.cells[rows],
            connectivity=self.connectivity[rows],
            measures=self.measures[rows],
            inverse_maps=self.inverse_maps[rows],
            normals=self.normals[rows],
        )

    def divided_by(self, scale: Float[Values, "#cells #points"]) -> "Quadrature":
        """The quadrature that integrates f / scale in place of f."""
        return self._replace(measures=self.measures / scale)


class Quadratures(NamedTuple):
    """Quadrature over a whole mesh. Arrays over *elements* list these three parts in this order."""

    straight: Quadrature
    curved: Quadrature
    boundary: Quadrature

    @property
    def interior(self) -> tuple[Quadrature, Quadrature]:
        return self.straight, self.curved

    def all_cells(self) -> Quadrature:
        """One quadrature for straight and curved cells, with the map given at every point."""
        straight = self.straight
        curved = self.curved
        if len(straight.cells) == 0:
            return curved
        count = len(straight.weights)
        measures = straight.measures * np.ones(count)
        inverse_maps = np.repeat(straight.inverse_maps, count, axis=1)
        return straight._replace(
            cells=np.concatenate([straight.cells, curved.cells]),
            connectivity=np.concatenate([straight.connectivity, curved.connectivity]),
            measures=namespace(measures, curved.measures).concatenate([measures, curved.measures]),
            inverse_maps=np.concatenate([inverse_maps, curved.inverse_maps]),
            normals=np.concatenate([straight.normals, curved.normals]),
        )


def at_point(array: Float[Values, "cells _ *rest"], point: int) -> Float[Values, " cells *rest"]:
    """The entries for one quadrature point, from an array that may have one for all points."""
    return array[:, min(point, array.shape[1] - 1)]
