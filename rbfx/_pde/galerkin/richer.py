"""A richer space on the same mesh, in which a solution's error can be measured.

It is the plain Lagrange elements of one degree more. They hold the Galerkin space, and have many
times its dofs, so they follow what falls between the nodes. They need no stencils, and their matrix
has narrower separators, so it is about as cheap to factorise.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from ..._runtime.tracing import take
from ..._runtime.types import Values
from ..adaptation.simplices import read_on_arcs
from .dofs import dirichlet_facets, number_dofs, periodic_representatives
from .elements import Elements, make_elements
from .lagrange import lagrange_points, shape_functions
from .moved import MovedSpace, moved_space
from .prolongation import Prolongation
from .space import GalerkinSpace, ProlongationPattern, make_galerkin_space
from .surface import SurfaceSpace, make_surface_space


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _LagrangeSpace(GalerkinSpace):
    """Every Lagrange point is a dof."""

    @property
    def nodal_interpolation(self) -> Prolongation:
        """Only data that are arrays need stencils, so those are made on demand."""

        def make() -> Prolongation:
            return make_galerkin_space(
                self.nodes,
                self.elements.mesh,
                self.roles,
                self.requested,
                self.isolates_dirichlet,
                self.enrichment,
                self.adaptation,
            ).nodal_interpolation

        return self.derived.get(Prolongation, make)


def richer_space(space: GalerkinSpace, keeps_quadrature: bool = False) -> GalerkinSpace:
    """With `keeps_quadrature`, data that were read for the given space serve this one too."""
    if isinstance(space, MovedSpace):
        return moved_space(richer_space(space.unmoved, keeps_quadrature), space.nodes)
    nodes = space.nodes
    mesh = space.elements.mesh
    degree = space.elements.degree + 1
    order = degree if keeps_quadrature else degree + 1
    if isinstance(space, SurfaceSpace):
        plan = space.roles, space.requested, space.isolates_dirichlet
        return make_surface_space(space.nodes, mesh, *plan, degree, order)
    elements = make_elements(mesh, degree, order)
    if space.adaptation is not None:
        elements = read_on_arcs(elements, len(space.adaptation.coarse.points))
    representatives = periodic_representatives(nodes, elements)
    dofs = number_dofs(
        elements,
        representatives,
        node_count=space.node_count,
        dirichlet_nodes=space.roles.dirichlet,
        on_dirichlet_facet=dirichlet_facets(nodes, mesh, space.roles).mask,
        enriched_vertices=np.arange(len(mesh.points)),
    )
    sources = dofs.at(np.arange(len(elements.points)))[:, None].astype(np.int32)
    extra_degree = space.enrichment.extra_degree + 1
    return _LagrangeSpace(
        nodes=nodes,
        basis=space.basis,
        requested=space.requested,
        roles=space.roles,
        stencils=take(space.stencils, slice(0)),
        is_constant=True,
        elements=elements,
        dofs=dofs,
        pattern=ProlongationPattern(space.pattern.stencils[:0], sources, nodal_sources=sources),
        isolates_dirichlet=space.isolates_dirichlet,
        enrichment=space.enrichment._replace(everywhere=True, extra_degree=extra_degree),
        adaptation=space.adaptation,
    )


def transferred(
    field: Float[Values, "*batch source"], source: Elements, target: Elements
) -> Float[Values, "*batch target"]:
    """Values at the Lagrange points of some elements, at those of others on the same mesh."""
    place = np.zeros(len(target.points), np.int64)
    place[target.connectivity.ravel()] = np.arange(target.connectivity.size)
    points = lagrange_points(target.degree, target.cell_dimension)
    weights = shape_functions(points, source.degree).values
    in_cells = field[..., source.connectivity] @ weights.T
    return in_cells.reshape(*field.shape[:-1], -1)[..., place]


def entries_in(
    target: GalerkinSpace, source: GalerkinSpace, entries: Float[Values, " _"]
) -> Float[Values, " entries"]:
    """The vector of a function of one space, interpolated in another on the same mesh."""
    fields = transferred(source.prolongation.fields(entries), source.elements, target.elements)
    return fields[:, target.dofs.lagrange_points].T.ravel()
