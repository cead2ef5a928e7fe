"""The Galerkin space on a surface: plain quadratic elements, mapped into space.

The map x(ξ) of a cell has the metric G = JᵀJ, with J = ∂x/∂ξ. Then dx = √det G · dξ, and the
gradient J G⁻¹ ∇_ξ u is tangential, so every equation keeps the form that it has in a solid.

Source: Dziuk and Elliott, Finite element methods for surface PDEs (2013).
"""

import dataclasses

import jax
import numpy as np

from ..._core.basis import Basis
from ..._geometry.mesh.mesh import Mesh
from ..._geometry.surface.heights import frames_of, gradient_weights
from ..._geometry.surface.nodes import SurfaceNodes
from ..._shape.choice import ShapeChoice
from ..problem.assignment import BoundaryRoles
from .dofs import dirichlet_facets, number_dofs
from .elements import Elements, make_elements
from .locate import Locator
from .prolongation import SLOTS, Prolongation
from .space import Enrichment, GalerkinSpace, ProlongationPattern
from .surface_locator import make_surface_locator
from .tiles import TileWeights
from .traces import Trace

DEGREE = 2


def _from_nodes(nodes: SurfaceNodes, elements: Elements) -> Prolongation:
    """u(x) is the mean over its parents v of u(v) + ½ ∇u(v)·(x − v), which is exact for quadratics.

    At a node that does not resolve the surface, the gradient is left out.
    """
    count, size = nodes.stencils.shape
    parents = elements.parents[count:]
    order = np.argsort(parents.ravel(), kind="stable")
    vertex = parents.ravel()[order]
    tile_counts = -(-np.bincount(vertex, minlength=count) // SLOTS)
    first_slot = SLOTS * (np.cumsum(tile_counts) - tile_counts)
    slots = np.empty(parents.size, np.int64)
    slots[order] = first_slot[vertex] + np.arange(len(vertex)) - np.searchsorted(vertex, vertex)

    owner = np.repeat(np.arange(count), tile_counts)
    steps = np.zeros((len(owner) * SLOTS, nodes.dimension))
    steps[slots] = (elements.points[count:, None] - nodes.points[parents]).reshape(len(slots), -1)
    gradients = gradient_weights(nodes.points, nodes.stencils, frames_of(nodes.normals))
    gradients = gradients * nodes.is_resolved[:, None, None]
    weights = np.eye(1, size) + steps.reshape(len(owner), SLOTS, -1) @ gradients[owner] / 2
    own_values = np.tile(len(steps) + np.arange(count)[:, None], elements.degree)
    sources = np.vstack([own_values, slots.reshape(parents.shape)])
    return Prolongation(nodes.stencils[owner], weights, sources, count)


def _along_rim(nodes: SurfaceNodes, elements: Elements, name: str) -> Trace:
    """Linear interpolation."""
    rows = elements.mesh.walls[name]
    facets = elements.mesh.facets[rows]
    parents = elements.parents[elements.facet_connectivity[rows]]
    weights = (parents[..., None] == facets[:, None, None]).mean(axis=2)
    return Trace(np.searchsorted(nodes.boundaries[name].indices, facets), weights)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurfaceSpace(GalerkinSpace):
    """Every Lagrange point is a dof."""

    nodes: SurfaceNodes

    @property
    def nodal_interpolation(self) -> Prolongation:
        return self.derived.get(Prolongation, lambda: _from_nodes(self.nodes, self.elements))

    @property
    def traces(self) -> dict[str, Trace]:
        rims = self.nodes.boundaries
        return {name: _along_rim(self.nodes, self.elements, name) for name in rims}

    @property
    def locator(self) -> Locator:
        return self.derived.get(Locator, lambda: make_surface_locator(self.elements))

    def describe(self) -> str:
        cells = f"{len(self.elements.connectivity)} cells of degree {self.elements.degree}"
        return f"weak form: {cells}\n{self.nodes.summary()}"


def make_surface_space(
    nodes: SurfaceNodes,
    mesh: Mesh,
    roles: BoundaryRoles,
    requested: Basis,
    isolates_dirichlet: bool,
    degree: int = DEGREE,
    order: int = DEGREE + 1,
) -> SurfaceSpace:
    """With `order` quadrature points along each axis."""
    elements = make_elements(mesh, degree, order)
    every_point = np.arange(len(elements.points), dtype=np.int32)
    dofs = number_dofs(
        elements,
        every_point,
        node_count=len(nodes.points),
        dirichlet_nodes=roles.dirichlet,
        on_dirichlet_facet=dirichlet_facets(nodes, mesh, roles).mask,
        enriched_vertices=np.arange(len(nodes.points)),
    )
    sources = every_point[:, None]
    return SurfaceSpace(
        nodes=nodes,
        basis=requested.resolve(elements.cell_dimension, len(elements.points) + 100),
        requested=requested,
        roles=roles,
        stencils=TileWeights(np.zeros((0, SLOTS, 1)), ShapeChoice.of_no_stencils()),
        is_constant=True,
        elements=elements,
        dofs=dofs,
        pattern=ProlongationPattern(sources[:0], sources, nodal_sources=sources),
        isolates_dirichlet=isolates_dirichlet,
        enrichment=Enrichment(everywhere=True),
        adaptation=None,
    )
