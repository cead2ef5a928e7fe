"""Dirichlet walls that a flow leaves through.

The layer at such a wall may be far thinner than a cell, and would then send waves upstream. So the
cells along the wall act on u with its fixed values replaced by those of a polynomial of one degree
less through their other dofs. That changes little where u is smooth, and hides a jump.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core.polynomials import exponents
from ..._runtime.tracing import namespace, scatter_add
from ..._runtime.types import Values
from .blocks import blocks_of
from .elements import Elements, Quadrature


def _refit(fixed: np.ndarray, degree: int, dimension: int) -> Float[np.ndarray, "shapes shapes"]:
    """What a cell's values change by, when those that are fixed are taken from the others."""
    change = np.zeros((len(fixed),) * 2)
    places = exponents(degree, dimension)[:, None] / degree
    for lower in range(degree) if fixed.any() else ():
        table = (places ** exponents(lower, dimension)).prod(axis=2)
        if fixed.all() or np.linalg.matrix_rank(table[~fixed]) < table.shape[1]:
            break
        change[fixed] = -np.eye(len(fixed))[fixed]
        change[np.ix_(fixed, ~fixed)] = table[fixed] @ np.linalg.pinv(table[~fixed])
    return change


class Outlets(eqx.Module):
    """The cells that have a dof on a Dirichlet wall.

    Attributes:
        rows, rule: Their places among all cells, and their quadrature as if they were straight.
        changes: Each one's `_refit`.
        normals: The wall's outward normal at each dof, and 0 off the wall.
    """

    rows: Int[Values, " cells"]
    rule: Quadrature
    changes: Float[Values, "cells components shapes shapes"]
    normals: Float[Values, "cells components shapes dimension"]

    def __init__(
        self, elements: Elements, rule: Quadrature, held: Bool[np.ndarray, "components facets"]
    ) -> None:
        rim, count, dimension = elements.rim, *elements.points.shape
        dofs, outward = rim.dofs[:, elements.on_facet], rim.normals.mean(axis=1)
        sums = [[scatter_add(dofs, (on * n)[:, None], count) for n in outward.T] for on in held]
        fixed = np.stack([np.isin(np.arange(count), dofs[on]) for on in held])
        self.rows = np.flatnonzero(fixed[:, rule.dofs].any(axis=(0, 2)))
        self.rule = rule.part(self.rows)
        normals = np.array(sums)[:, :, self.rule.dofs].transpose(2, 0, 3, 1)
        self.normals = normals / np.linalg.norm(normals, axis=3, keepdims=True).clip(1e-9)
        masks = fixed[:, self.rule.dofs].swapaxes(0, 1)
        kinds, kind = np.unique(masks.reshape(-1, masks.shape[2]), axis=0, return_inverse=True)
        changes = np.stack([_refit(mask, elements.degree, dimension) for mask in kinds])
        self.changes = changes[kind.reshape(masks.shape[:2])]

    def blocks(
        self,
        own: Float[Values, "cells components jets jets"],
        shares: Float[Values, "cells components shapes"],
    ) -> Float[Values, "cells components shapes shapes"]:
        """What these Jacobians make of a share of the change at each dof.

        The fixed dofs' rows take up what the others gain, so that the fluxes still balance.
        """
        xp = namespace(self, own, shares)
        parts = [blocks_of(self.rule, own[:, k, None]) for k in range(own.shape[1])]
        blocks = xp.stack(parts, axis=1) @ (shares[..., None] * self.changes)
        fixed = 1.0 * (self.changes != 0).any(axis=3, keepdims=True)
        fixed = fixed / fixed.sum(axis=2, keepdims=True).clip(1)
        return blocks - fixed * blocks.sum(axis=2, keepdims=True)
