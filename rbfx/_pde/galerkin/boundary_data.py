"""Where the weak form reads one component's boundary conditions.

A Dirichlet value is read at the nodes and at the other Lagrange points of its facets. Any other
condition is *natural*, and is read at the quadrature points of its facets. A function is evaluated
there, and an array of nodal values is interpolated along the boundary.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ..._geometry.nodes.nodes import Nodes
from ..._runtime.tracing import namespace
from ..._runtime.types import Mask, Rows, Values
from ..problem.assignment import Assignment
from ..problem.conditions import CoupledRobin, Flux, natural_value, robin_factors
from ..problem.fields import Locations, OffNodes, Reading, sample
from .dofs import dirichlet_facets
from .space import GalerkinSpace
from .traces import within_range


class DirichletData(NamedTuple):
    """The conditions α·u = value.

    Attributes:
        readings: They give the values of `dofs`, in that order.
        facets: Those on which such a condition holds.
    """

    readings: list[Reading]
    dofs: Int[np.ndarray, " dirichlet"]
    alpha: Float[Values, " dirichlet"]
    facets: Bool[np.ndarray, " facets"]


class NaturalData(NamedTuple):
    """The other conditions, over all boundary facets. A facet that has none has no flux.

    Attributes:
        readings: They give a row of values for each facet that has a condition.
        rows: Each facet's row among those, or −1.
        is_robin, alpha, beta, coupling: As in `FacetConditions`.
        boundary: The name of the boundary whose condition holds, or "".
    """

    readings: list[Reading]
    rows: Int[np.ndarray, " facets"]
    is_robin: Bool[np.ndarray, " facets"]
    alpha: Float[Values, "facets points"]
    beta: Float[Values, "facets points"]
    coupling: Float[Values, "facets points"]
    boundary: Shaped[np.ndarray, " facets"]


def _at_lagrange_points(
    space: GalerkinSpace, nodal: Locations, facets: Rows, picks: Rows, points: Values, bounded: bool
) -> Locations:
    """The points `picks`, in the list of all Lagrange points of these facets of a boundary."""

    def interpolate(values: Values) -> Values:
        return space.traces[nodal.name].interpolate(facets, values, bounded).ravel()[picks]

    return nodal._replace(off_nodes=OffNodes(len(points), lambda: points, interpolate))


def _at_quadrature_points(
    space: GalerkinSpace, nodal: Locations, facets: Rows, points: Values, bounded: bool
) -> Locations:
    """The quadrature points of these facets of a boundary."""
    shapes = space.elements.boundary.values[:, space.elements.on_facet]

    def interpolate(values: Values) -> Values:
        at_lagrange_points = space.traces[nodal.name].interpolate(facets, values, bounded)
        found = at_lagrange_points @ shapes.T
        return (within_range(found, at_lagrange_points) if bounded else found).ravel()

    return nodal._replace(off_nodes=OffNodes(len(points), lambda: points, interpolate))


def dirichlet_data(nodes: Nodes, space: GalerkinSpace, assignment: Assignment) -> DirichletData:
    """The nodes come first. A point on two boundaries goes to the earlier condition."""
    elements = space.elements
    facets = dirichlet_facets(nodes, elements.mesh, assignment.roles)
    readings = list(assignment.dirichlet_readings)
    dofs = [assignment.dirichlet.nodes]
    alpha = [assignment.dirichlet.alpha]
    is_taken = np.arange(len(elements.points)) < space.node_count
    for condition, nodal in assignment.conditions:
        if nodal.name not in facets.by_boundary:
            continue
        own_facets = facets.by_boundary[nodal.name]
        on_facets = elements.facet_connectivity[elements.mesh.walls[nodal.name][own_facets]]
        distinct, picks = np.unique(space.dofs.representatives[on_facets], return_index=True)
        picks = picks[~is_taken[distinct]]
        new = distinct[~is_taken[distinct]]
        is_taken[new] = True

        points = elements.points[new]
        for_value = _at_lagrange_points(space, nodal, own_facets, picks, points, bounded=False)
        # An overshoot could change the sign of α.
        for_alpha = _at_lagrange_points(space, nodal, own_facets, picks, points, bounded=True)
        readings.append(Reading(condition.value, for_value.of("value")))
        alpha.append(robin_factors(condition, for_alpha, None).alpha)
        dofs.append(space.dofs.at(new))
    return DirichletData(
        readings=readings,
        dofs=np.concatenate(dofs),
        alpha=namespace(alpha).concatenate(alpha),
        facets=facets.mask,
    )


def natural_data(space: GalerkinSpace, assignment: Assignment, is_dirichlet: Mask) -> NaturalData:
    """A facet on two boundaries goes to the earlier condition."""
    elements = space.elements
    all_points = elements.quadrature_points(elements.boundary)
    facet_count, point_count, dimension = all_points.shape
    rows = np.full(facet_count, -1)
    is_robin = np.zeros(facet_count, bool)
    boundary = np.full(facet_count, "", object)
    readings = []
    alphas = []
    betas = []
    couplings = []
    for condition, nodal in assignment.conditions:
        on_boundary = elements.mesh.walls.get(nodal.name, np.zeros(0, int))
        own_facets = np.flatnonzero(~is_dirichlet[on_boundary] & (rows[on_boundary] < 0))
        if not len(own_facets):
            continue
        facets = on_boundary[own_facets]
        rows[facets] = rows.max() + 1 + np.arange(len(facets))
        is_robin[facets] = not isinstance(condition, Flux)
        boundary[facets] = nodal.name

        points = all_points[facets].reshape(-1, dimension)
        normals = elements.boundary.normals[facets].reshape(-1, dimension)
        for_value = _at_quadrature_points(space, nodal, own_facets, points, bounded=False)
        for_factors = _at_quadrature_points(space, nodal, own_facets, points, bounded=True)
        readings.append(natural_value(condition, for_value, normals))
        alpha, beta = robin_factors(condition, for_factors, normals)
        alphas.append(alpha)
        betas.append(beta)
        if isinstance(condition, CoupledRobin):
            couplings.append(sample(condition.coupling, for_factors.of("alpha")))
        else:
            couplings.append(np.zeros(len(points)))

    # The row −1 picks these.
    alphas.append(np.zeros(point_count))
    betas.append(np.ones(point_count))
    couplings.append(np.zeros(point_count))
    xp = namespace(alphas, betas, couplings)
    return NaturalData(
        readings=readings,
        rows=rows,
        is_robin=is_robin,
        alpha=xp.concatenate(alphas).reshape(-1, point_count)[rows],
        beta=xp.concatenate(betas).reshape(-1, point_count)[rows],
        coupling=xp.concatenate(couplings).reshape(-1, point_count)[rows],
        boundary=boundary,
    )
