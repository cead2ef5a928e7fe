"""The Galerkin space: the piecewise polynomials E·u, for all values u at the dofs.

Geometry, the basis and the places of the Dirichlet conditions decide it. The data do only where
they are rough: there the mesh is adapted to them, and the space is enriched.
"""

import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._core.basis import Basis, ResolvedBasis
from ..._geometry.mesh.mesh import Mesh
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.cache import read_only
from ..._runtime.tracing import take
from ..._runtime.types import Mask
from ..adaptation.adapt import Adaptation
from ..adaptation.simplices import read_on_arcs
from ..problem.assignment import BoundaryRoles
from ..space import Space, remembered
from .dofs import DofMap, dirichlet_facets, number_dofs, periodic_representatives
from .elements import Elements, make_elements
from .locate import Locator, TracedLocator, make_locator
from .materials import SplitMesh, nearest_copies, split_by_material
from .prolongation import Prolongation
from .stencils import VertexStencils, nodes_with_images, vertex_stencils
from .tiles import Tiles, TileWeights, interpolate_tiles, make_tiles
from .traces import Trace, make_traces


class ProlongationPattern(NamedTuple):
    """The integer arrays of a `Prolongation`. Its weights are kept apart, as they may be traced.

    Attributes:
        stencils, sources: As in `Prolongation`.
        nodal_sources: The sources that give every Lagrange point from the nodes alone.
    """

    stencils: Int[np.ndarray, "tiles size"]
    sources: Int[np.ndarray, "lagrange degree"]
    nodal_sources: Int[np.ndarray, "lagrange degree"]


class Enrichment(NamedTuple):
    """What an equation needs of the elements beyond what geometry asks for.

    Attributes:
        everywhere: Whether every Lagrange point is a dof, so that the method is plain elements.
        boundaries: Those along which each one is.
        extra_degree: What to add to the cells' degree.
    """

    everywhere: bool = False
    boundaries: tuple[str, ...] = ()
    extra_degree: int = 0


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GalerkinSpace(Space):
    """The trial and test space of the weak form.

    Attributes:
        isolates_dirichlet: Whether only the cells along a Dirichlet boundary see its values. With
            advection there may be a layer, which would spoil any stencil that reached into it.
        adaptation: How its mesh came from the nodes' own, or None if it is that one.
    """

    form: ClassVar[Literal["weak", "strong"]] = "weak"
    stencils: TileWeights
    elements: Elements
    dofs: DofMap
    pattern: ProlongationPattern
    isolates_dirichlet: bool
    enrichment: Enrichment
    adaptation: Adaptation | None

    @property
    def points(self) -> Float[Any, "dofs dimension"]:
        """On moved nodes, they may be traced."""
        return self.dofs.points

    @property
    def nbytes(self) -> int:
        leaves = jax.tree.leaves((self.stencils, self.dofs, self.pattern))
        return self.elements.nbytes + sum(getattr(leaf, "nbytes", 0) for leaf in leaves)

    def describe(self) -> str:
        enrichment = np.sum(self.dofs.free >= self.node_count)
        return (
            f"weak form: {len(self.elements.connectivity)} cells of degree {self.elements.degree}, "
            f"and {enrichment} enrichment dofs"
        )

    @property
    def prolongation(self) -> Prolongation:
        """E, from values at the dofs to all the Lagrange points."""
        pattern = self.pattern
        weights = self.stencils.weights
        return Prolongation(pattern.stencils, weights, pattern.sources, len(self.points))

    @property
    def nodal_interpolation(self) -> Prolongation:
        """Like E, for data that are given at the nodes alone."""
        pattern = self.pattern
        weights = self.stencils.weights
        return Prolongation(pattern.stencils, weights, pattern.nodal_sources, self.node_count)

    @property
    def traces(self) -> dict[str, Trace]:
        """For each boundary, the interpolation of data from its nodes along it."""

        def make() -> dict[str, Trace]:
            is_dirichlet = dirichlet_facets(self.nodes, self.elements.mesh, self.roles).mask
            return read_only(make_traces(self.nodes, self.elements, is_dirichlet))

        return self.derived.get(Trace, make)

    @property
    def locator(self) -> Locator | TracedLocator:
        return self.derived.get(Locator, lambda: make_locator(self.elements))


def cell_degree(basis: ResolvedBasis) -> int:
    """Cells are smaller than stencils, so one degree less makes about as small an error."""
    return max(2, basis.degree - 1)


def _prolongation_pattern(
    stencils: VertexStencils, tiles: Tiles, dofs: DofMap
) -> ProlongationPattern:
    slot_count = tiles.targets.size
    interpolated_count, degree = tiles.slots.shape
    nodes = np.arange(len(dofs.representatives) - interpolated_count)
    own_values = np.tile(slot_count + nodes[:, None], degree)
    nodal_sources = np.vstack([own_values, tiles.slots]).astype(np.int32)
    sources = nodal_sources.copy()
    sources[dofs.lagrange_points] = slot_count + np.arange(len(dofs.points))[:, None]
    return ProlongationPattern(
        stencils=dofs.representatives[stencils.nodes[tiles.stencil]],
        sources=sources[dofs.representatives],
        nodal_sources=nodal_sources[dofs.representatives],
    )


def _stencils_on(
    nodes: Nodes,
    mesh: Mesh,
    split: SplitMesh,
    roles: BoundaryRoles,
    isolated_vertices: Mask,
    size: int,
    adaptation: Adaptation | None,
) -> VertexStencils:
    """An adapted mesh has no more nodes than the coarse one, so it borrows that one's stencils."""
    coarse = mesh if adaptation is None else adaptation.coarse
    coarse_split = split if adaptation is None else split_by_material(coarse)
    rough = np.zeros(0, int) if adaptation is None else adaptation.rough
    is_dirichlet = dirichlet_facets(nodes, coarse, roles).mask
    excluded = isolated_vertices[coarse_split.vertex]
    stencils = vertex_stencils(nodes, coarse, coarse_split, is_dirichlet, excluded, size, rough)
    if adaptation is None:
        return stencils
    return take(stencils, nearest_copies(mesh, split, coarse_split, adaptation.origins))


def make_galerkin_space(
    nodes: Nodes,
    mesh: Mesh,
    roles: BoundaryRoles,
    requested: Basis,
    isolates_dirichlet: bool,
    enrichment: Enrichment,
    adaptation: Adaptation | None,
) -> GalerkinSpace:
    """A new space."""
    basis = requested.resolve(nodes.dimension, len(nodes.points))
    degree = cell_degree(basis) + enrichment.extra_degree
    elements = make_elements(mesh, degree, degree + 1)
    if adaptation is not None:
        elements = read_on_arcs(elements, len(adaptation.coarse.points))
    representatives = periodic_representatives(nodes, elements)
    is_dirichlet = dirichlet_facets(nodes, mesh, roles).mask

    split = split_by_material(mesh)
    dirichlet_vertices = representatives[mesh.facets[is_dirichlet]]
    isolated = isolates_dirichlet & np.isin(representatives[: len(mesh.points)], dirichlet_vertices)
    stencils = _stencils_on(nodes, mesh, split, roles, isolated, basis.size, adaptation)
    tiles = make_tiles(elements, split, nodes_with_images(nodes))
    interpolation = interpolate_tiles(elements, split, stencils, tiles, basis)

    enriched = stencils.near_singularity | isolated[split.vertex] | ~interpolation.stable
    enriched |= enrichment.everywhere
    for name in enrichment.boundaries:
        enriched |= np.isin(split.vertex, mesh.facets[mesh.walls[name]])
    dofs = number_dofs(
        elements,
        representatives,
        node_count=len(nodes.points),
        dirichlet_nodes=roles.dirichlet,
        on_dirichlet_facet=is_dirichlet,
        enriched_vertices=split.vertex[enriched],
    )
    free_nodes = dofs.free[dofs.free < dofs.node_count]
    choice = take(interpolation.tiles.choice, np.searchsorted(split.vertex, free_nodes))
    return GalerkinSpace(
        nodes=nodes,
        basis=basis,
        requested=requested,
        roles=roles,
        stencils=read_only(TileWeights(interpolation.tiles.weights, choice)),
        elements=elements,
        dofs=read_only(dofs),
        pattern=read_only(_prolongation_pattern(stencils, tiles, dofs)),
        isolates_dirichlet=isolates_dirichlet,
        enrichment=enrichment,
        adaptation=adaptation,
    )


def galerkin_space(
    nodes: Nodes,
    mesh: Mesh,
    roles: BoundaryRoles,
    basis: Basis,
    isolates_dirichlet: bool,
    enrichment: Enrichment,
    adaptation: Adaptation | None = None,
) -> GalerkinSpace:
    """The space on this mesh, or on an adaptation of it: a remembered one or a new one."""
    if adaptation is not None:
        mesh = adaptation.mesh

    def plan(basis: Basis) -> GalerkinSpace:
        return make_galerkin_space(
            nodes, mesh, roles, basis, isolates_dirichlet, enrichment, adaptation
        )

    adapted = None if adaptation is None else adaptation.key
    options = isolates_dirichlet, enrichment, adapted
    return remembered(plan, nodes, roles, basis, options)
