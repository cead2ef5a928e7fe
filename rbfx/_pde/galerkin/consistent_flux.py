"""The flux through each boundary, such that all fluxes balance the source to rounding.

The equation of a Dirichlet dof is not solved. Its residual r is the error of the n·F that was
integrated over its facets, so a facet's flux is ∮ n·F − Σ r, with each r divided among the dof's
facets by their areas.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._geometry.nodes.nodes import Nodes
from ..._runtime.tracing import scatter_add
from ..._runtime.types import Mask, Rows, Values
from .space import GalerkinSpace


class Members(NamedTuple):
    """Pairs of a boundary's number, in the order of the names, and a facet or a node on it."""

    boundary: Int[Values, " pairs"]
    member: Int[Values, " pairs"]


class ConsistentFlux(eqx.Module):
    """That of one component.

    Attributes:
        dofs, fractions: For each facet, its Dirichlet dofs, and its part of each one's residual.
        facets: The facets of each boundary.
        lone_nodes: Its Dirichlet nodes that are on no Dirichlet facet.
    """

    dofs: Int[Values, "facets facet_shapes"]
    fractions: Float[Values, "facets facet_shapes"]
    facets: Members
    lone_nodes: Members
    boundary_count: int = eqx.field(static=True)

    def by_boundary(
        self, integrated: Float[Values, " facets"], residual: Float[Values, " dofs"]
    ) -> Float[Values, " boundaries"]:
        """The totals, from ∮ n·F over each facet and the residual at each dof."""
        count = self.boundary_count
        by_facet = integrated - (self.fractions * residual[self.dofs]).sum(axis=1)
        through_facets = scatter_add(self.facets.boundary, by_facet[self.facets.member], count)
        at_nodes = scatter_add(self.lone_nodes.boundary, residual[self.lone_nodes.member], count)
        return through_facets - at_nodes


def _members(by_boundary: list[Rows]) -> Members:
    return Members(
        boundary=np.repeat(np.arange(len(by_boundary)), [len(rows) for rows in by_boundary]),
        member=np.concatenate([np.zeros(0, int), *by_boundary]),
    )


def make_consistent_flux(
    nodes: Nodes, space: GalerkinSpace, is_dirichlet: Mask, dirichlet_dofs: Rows, requests: Mask
) -> ConsistentFlux:
    """`requests` tells, for each node of each boundary, if that is a Dirichlet boundary."""
    elements = space.elements
    dofs = np.where(is_dirichlet[:, None], space.dofs.at(elements.facet_connectivity), 0)
    areas = np.where(is_dirichlet, elements.boundary.measures.sum(axis=1), 0.0)[:, None]
    area_at_dof = scatter_add(dofs, areas, len(space.points))

    names = sorted(nodes.boundaries)
    listed = _members([nodes.boundaries[name].indices for name in names])
    is_lone = (area_at_dof[listed.member] == 0) & np.isin(listed.member, dirichlet_dofs)
    is_lone &= requests  # A pin's reaction is not that of the edge that it is on.
    return ConsistentFlux(
        dofs=dofs,
        fractions=areas / np.where(area_at_dof == 0, 1.0, area_at_dof)[dofs],
        facets=_members([elements.mesh.walls.get(name, np.zeros(0, int)) for name in names]),
        lone_nodes=Members(listed.boundary[is_lone], listed.member[is_lone]),
        boundary_count=len(names),
    )
