"""The matrix of each cell or facet. Stiffness, mass and boundary terms are all built here.

For a test function v and a trial function u, and the `Jacobian` of a source and a flux,

    K(v, u) = ∫ (v, ∇v) · ⎡  reaction    advection ⎤ · (u, ∇u).
                          ⎣ −convection  −diffusion ⎦

A matrix's rows and columns run over the components, and within each over the shape functions.
"""

import math

import numpy as np
from jaxtyping import Float

from ..._runtime.tracing import namespace
from ..._runtime.types import Values
from ..problem.coefficients import Jacobian
from .quadrature import Quadrature, small_product


def _packed(jacobian: Jacobian) -> Float[Values, "*points derivatives derivatives"]:
    """The block matrix above, for each pair of components."""
    xp = namespace(jacobian)
    tested_by_value = xp.concatenate([jacobian.reaction[..., None], jacobian.advection], axis=-1)
    flux = xp.concatenate([jacobian.convection[..., None], jacobian.diffusion], axis=-1)
    return xp.concatenate([tested_by_value[..., None, :], -flux], axis=-2)


def _chain_rule(
    inverse_maps: Float[Values, "*points reference dimension"],
) -> Float[Values, "*points reference+1 dimension+1"]:
    """diag(1, ∂ξ/∂x), which takes (u, ∇_ξ u) to (u, ∇u) from the right."""
    padding = [(0, 0)] * (inverse_maps.ndim - 2) + [(1, 0), (1, 0)]
    padded = namespace(inverse_maps).pad(inverse_maps, padding)
    return padded + np.eye(1, math.prod(padded.shape[-2:])).reshape(padded.shape[-2:])


def element_matrices(
    quadrature: Quadrature, jacobian: Jacobian
) -> Float[Values, "cells size size"]:
    """K on each of a quadrature's cells, from the Jacobian at its points."""
    xp = namespace(quadrature, jacobian)
    chain = _chain_rule(quadrature.inverse_maps)[:, :, None, None]
    in_reference = small_product(small_product(chain, _packed(jacobian)), chain.swapaxes(-1, -2))
    in_reference = quadrature.measures[..., None, None, None, None] * in_reference
    cells, points, components = in_reference.shape[:3]

    # The products of shape functions are the same in every cell, so all is one matrix product.
    basis = xp.concatenate([quadrature.values[:, None], quadrature.gradients], axis=1)
    shapes = basis.shape[2]
    products = xp.einsum("q,qai,qbj->qabij", quadrature.weights, basis, basis)
    if points == 1:  # Constant coefficients on straight cells.
        products = products.sum(axis=0)
    products = products.reshape(-1, shapes**2)
    by_pair = in_reference.transpose(0, 2, 3, 1, 4, 5).reshape(cells * components**2, len(products))
    matrices = (by_pair @ products).reshape(cells, components, components, shapes, shapes)
    return matrices.swapaxes(2, 3).reshape(cells, components * shapes, components * shapes)


def apply_matrices(
    matrices: Float[Values, "elements size size"],
    local: Float[Values, "components elements shapes"],
) -> Float[Values, "components elements shapes"]:
    """Each element's matrix times its values."""
    components, elements, shapes = local.shape
    vectors = local.swapaxes(0, 1).reshape(elements, components * shapes)
    products = namespace(matrices, local).einsum("eij,ej->ei", matrices, vectors)
    return products.reshape(elements, components, shapes).swapaxes(0, 1)
