"""A Galerkin space on moved nodes: a change of coordinates.

The dofs and the prolongation stay. Every cell becomes isoparametric, with its Lagrange points at
x + d(x), so only the cells' maps depend on the motion.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._geometry.domains.patches import lengths_and_directions
from ..._geometry.matrices import determinants, inverses
from ..._geometry.motion.moved import MovedNodes, check_unfolded
from ..._runtime.cache import Memo
from ..._runtime.compiling import compiled, effort_for
from ..._runtime.host import verified
from ..._runtime.tracing import in_numpy, is_traced, namespace
from ..._runtime.types import Values
from ..adaptation.adapt import Adaptation
from .lagrange import is_corner
from .locate import Locator, TracedLocator
from .prolongation import Prolongation
from .quadrature import Quadrature
from .space import GalerkinSpace
from .traces import Trace


class _Maps(NamedTuple):
    """As in a `Quadrature`."""

    measures: Float[Values, "cells points"]
    inverse_maps: Float[Values, "cells points dimension dimension"]
    normals: Float[Values, "cells _ dimension"]


class _Geometry(NamedTuple):
    """All of a space's arrays that move."""

    points: Float[Values, "lagrange dimension"]
    displacements: Float[Values, "lagrange dimension"]
    dof_points: Float[Values, "dofs dimension"]
    cells: _Maps
    facets: _Maps


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MovedSpace(GalerkinSpace):
    """The `reference` space with another geometry."""

    nodes: MovedNodes
    reference: GalerkinSpace
    geometry: _Geometry

    @property
    def unmoved(self) -> GalerkinSpace:
        return self.reference

    @property
    def nodal_interpolation(self) -> Prolongation:
        return self.reference.nodal_interpolation

    @property
    def traces(self) -> dict[str, Trace]:
        return self.reference.traces

    @property
    def locator(self) -> Locator | TracedLocator:
        if is_traced(self.geometry):
            return TracedLocator(self.elements, self.reference.elements)
        return super().locator

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        nodes = self.nodes
        return (self.reference, self.geometry, nodes.deformation, nodes.points, nodes.normals), None

    @classmethod
    def tree_unflatten(cls, space: Any, parts: tuple[Any, ...]) -> "MovedSpace":
        reference, geometry, *of_nodes = in_numpy(parts)
        return _assembled(reference, MovedNodes(reference.nodes, *of_nodes), geometry)


def _all_cells(space: GalerkinSpace) -> Quadrature:
    """With no maps yet."""
    straight, curved = space.elements.quadratures.interior
    return curved._replace(
        cells=np.append(straight.cells, curved.cells),
        connectivity=np.vstack([straight.connectivity, curved.connectivity]),
    )


def _assembled(space: GalerkinSpace, nodes: MovedNodes, geometry: _Geometry) -> MovedSpace:
    old = space.elements.quadratures
    quadratures = old._replace(
        straight=old.straight.restricted(np.zeros(0, int)),
        curved=space.derived.get(_all_cells, lambda: _all_cells(space))._replace(
            **geometry.cells._asdict()
        ),
        boundary=old.boundary._replace(**geometry.facets._asdict()),
    )
    fields = {field.name: getattr(space, field.name) for field in dataclasses.fields(space)}
    fields |= {
        "nodes": nodes,
        "elements": dataclasses.replace(
            space.elements,
            points=geometry.points,
            displacements=geometry.displacements,
            quadratures=quadratures,
        ),
        "dofs": space.dofs._replace(points=geometry.dof_points),
        "key": object(),
        "is_constant": False,
        "derived": Memo(),
    }
    return MovedSpace(**fields, reference=space, geometry=geometry)


def _jacobians(gradients: Values, coordinates: Values) -> Float[Values, "cells points _ _"]:
    """∂x/∂ξ."""
    return (
        namespace(gradients, coordinates).tensordot(coordinates, gradients, (1, 2)).swapaxes(1, 2)
    )


def _maps(
    in_cells: Values, on_facets: Values, cells: Values, facets: Values
) -> tuple[_Maps, _Maps, Float[Values, "cells points"]]:
    """From the shape functions' gradients and the local coordinates; with signed volumes."""
    jacobians = _jacobians(in_cells, cells)
    volumes = determinants(jacobians)
    of_cells = _Maps(abs(volumes), inverses(jacobians), cells[:, :0])
    jacobians = _jacobians(on_facets, facets)
    lengths, normals = lengths_and_directions(inverses(jacobians).sum(axis=2))
    of_facets = _Maps(abs(determinants(jacobians)) * lengths, inverses(jacobians), normals)
    return of_cells, of_facets, volumes


def check_no_jumps(adaptation: Adaptation | None) -> None:
    if adaptation is not None and adaptation.has_jumps:
        raise ValueError(
            "A function of this problem jumps between the nodes, and the cells that follow the "
            "jump would leave it as they move. Make it the edge of a region or of a named "
            "boundary, or smooth it."
        )


def moved_space(space: GalerkinSpace, nodes: MovedNodes) -> MovedSpace:
    check_no_jumps(space.adaptation)
    elements = space.elements
    degree = elements.degree
    dimension = elements.dimension
    steps = nodes.deformation.displacements(elements.points)
    cells = space.derived.get(_all_cells, lambda: _all_cells(space))
    boundary = elements.boundary

    def local(connectivity: Values) -> Values:
        return elements.local_coordinates(connectivity) + (
            steps[connectivity] - steps[connectivity[:, :1]]
        )

    arguments = (
        cells.gradients,
        boundary.gradients,
        *map(local, (cells.connectivity, boundary.connectivity)),
    )
    if is_traced(steps):
        of_cells, of_facets, volumes = compiled(_maps, *arguments, effort=effort_for(arguments))()
    else:
        of_cells, of_facets, volumes = _maps(*arguments)
    corners = elements.points[cells.connectivity[:, is_corner(degree, dimension)]]
    signs = np.sign(determinants(corners[:, 1:] - corners[:, :1]))[:, None]
    measures = verified(of_cells.measures, check_unfolded, signs * volumes, corners[:, 0])
    points = elements.points + steps
    geometry = _Geometry(
        points=points,
        displacements=elements.displacements + (steps - steps[elements.parents].mean(axis=1)),
        dof_points=points[space.dofs.lagrange_points],
        cells=of_cells._replace(measures=measures),
        facets=of_facets,
    )
    return _assembled(space, nodes, geometry)
