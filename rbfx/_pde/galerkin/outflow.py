"""Dirichlet boundaries that a flow leaves through.

The layer at such a boundary may be far thinner than a cell, and would then send waves upstream. So
the cells along it act on u + R·u in place of u: the Dirichlet values are replaced by those of a
polynomial of lower degree through the cell's other values. That changes little where u is smooth,
and conceals a jump.
"""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core.polynomials import exponents
from ..._runtime.tracing import namespace, scatter_add
from ..._runtime.types import Values
from ..problem.coefficients import Jacobian
from .element_matrices import element_matrices
from .elements import Elements
from .lagrange import lagrange_points
from .quadrature import Quadrature


class OutflowCells(eqx.Module):
    """The cells that have a Lagrange point on a Dirichlet boundary.

    Attributes:
        rows, quadrature: Their rows among all cells, and their quadrature as if they were straight.
        refits: R, for each component.
        normals: The boundary's outward normal at each Lagrange point, and 0 off the boundary.
    """

    rows: Int[Values, " cells"]
    quadrature: Quadrature
    refits: Float[Values, "cells components shapes shapes"]
    normals: Float[Values, "cells components shapes dimension"]

    def matrices(
        self, jacobian: Jacobian, strengths: Float[Values, "cells components shapes"]
    ) -> Float[Values, "cells components shapes shapes"]:
        """K·diag(strengths)·R for each component, from the Jacobian at every cell's centre.

        The Dirichlet rows take up what the others gain, so that the fluxes still balance.
        """
        xp = namespace(self, jacobian, strengths)
        stiffness = [
            element_matrices(self.quadrature, self._own_part(jacobian, component))
            for component in range(strengths.shape[1])
        ]
        matrices = xp.stack(stiffness, axis=1) @ (strengths[..., None] * self.refits)
        is_replaced = (self.refits != 0).any(axis=3, keepdims=True)
        fractions = is_replaced / is_replaced.sum(axis=2, keepdims=True).clip(1)
        return matrices - fractions * matrices.sum(axis=2, keepdims=True)

    def _own_part(self, jacobian: Jacobian, component: int) -> Jacobian:
        """How one component acts on itself in these cells."""
        own = slice(component, component + 1)
        return jax.tree.map(lambda x: x[self.rows][:, None, own, own], jacobian)


def _refit(
    is_dirichlet: Bool[np.ndarray, " shapes"], degree: int, dimension: int
) -> Float[np.ndarray, "shapes shapes"]:
    """R, with the highest degree below the elements' that the other values determine."""
    count = len(is_dirichlet)
    refit = np.zeros((count, count))
    if is_dirichlet.all() or not is_dirichlet.any():
        return refit
    points = lagrange_points(degree, dimension)[:, None]
    for lower_degree in range(degree):
        vandermonde = (points ** exponents(lower_degree, dimension)).prod(axis=2)
        if np.linalg.matrix_rank(vandermonde[~is_dirichlet]) < vandermonde.shape[1]:
            break
        extrapolation = vandermonde[is_dirichlet] @ np.linalg.pinv(vandermonde[~is_dirichlet])
        refit[is_dirichlet] = -np.eye(count)[is_dirichlet]
        refit[np.ix_(is_dirichlet, ~is_dirichlet)] = extrapolation
    return refit


def make_outflow_cells(
    elements: Elements, all_cells: Quadrature, is_dirichlet: Bool[np.ndarray, "facets components"]
) -> OutflowCells:
    """`all_cells` treats every cell as straight."""
    components = is_dirichlet.shape[1]
    facet_normals = elements.boundary.normals.mean(axis=1)
    on_boundary = np.zeros((len(elements.points), components), bool)
    sums = []
    for component, facets in enumerate(is_dirichlet.T):
        points = elements.facet_connectivity[facets]
        on_boundary[points, component] = True
        sums += [scatter_add(points, n[:, None], len(on_boundary)) for n in facet_normals[facets].T]
    normal_sums = namespace(sums).stack(sums, axis=1).reshape(len(on_boundary), components, -1)

    rows = np.flatnonzero(on_boundary[all_cells.connectivity].any(axis=(1, 2)))
    quadrature = all_cells.restricted(rows)
    normals = normal_sums[quadrature.connectivity].swapaxes(1, 2)
    masks = on_boundary[quadrature.connectivity].swapaxes(1, 2)
    patterns, pattern = np.unique(masks.reshape(-1, masks.shape[2]), axis=0, return_inverse=True)
    refits = np.stack([_refit(mask, elements.degree, elements.cell_dimension) for mask in patterns])
    return OutflowCells(
        rows=rows,
        quadrature=quadrature,
        refits=refits[pattern.reshape(masks.shape[:2])],
        normals=normals / ((normals**2).sum(axis=3, keepdims=True) + 1e-18) ** 0.5,
    )
