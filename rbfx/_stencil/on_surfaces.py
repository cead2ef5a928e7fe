"""Derivatives along a surface, at its nodes.

If all nodes resolve the surface, they are RBF-FD in each node's tangent plane. In those coordinates
the metric at the node is the identity, and its first derivatives vanish. So the plane's gradient
and Hessian there are the surface's own, and its Laplacian is the Laplace–Beltrami operator.

Otherwise they come from linear elements with a lumped mass, whose Laplacian is the cotangent
formula. It has a low order, and no mode of it grows.
"""

import itertools

import numpy as np
from jaxtyping import Float

from .._core.basis import Basis, for_operators
from .._core.diffusion import Diffusion, conductivity_at
from .._core.operators import (
    AbstractDifferential,
    AbstractOperator,
    Derivative,
    Identity,
    Laplacian,
)
from .._geometry.matrices import inverses
from .._geometry.simplices import jacobians
from .._geometry.surface.cells import area_vectors
from .._geometry.surface.heights import frames_of, local_offsets
from .._geometry.surface.nodes import SurfaceNodes
from .._geometry.vectors import norm
from .._runtime.tracing import concatenated, known, namespace
from .._runtime.types import Values
from .._shape.batch import StencilBatch
from .._shape.choice import ShapeChoice, apply_rule
from .weights import StencilRows, check_conditions, solver_for

# Stencils that are solved at once.
_BATCH = 2**15


def check_surface_terms(operator: AbstractOperator, nodes: SurfaceNodes) -> None:
    for term in operator.terms():
        is_of_hessian = isinstance(term.differential, Derivative) and term.differential.order == 2
        if is_of_hessian and not nodes.is_resolved.all():
            raise ValueError(
                "These nodes do not resolve their surface, so of second derivatives they give only "
                "the Laplacian and a Diffusion. Use those, or more nodes."
            )
        if isinstance(term.differential, Diffusion) and not isinstance(term.differential.k, dict):
            k = known(conductivity_at(term.differential.k, nodes.points), 0.0)
            if (k != k[:, :1, :1] * np.eye(nodes.dimension)).any():
                raise ValueError(
                    "On a surface, `discretize` takes only a Diffusion whose k is a number at each "
                    "point. `solve`, `evolve` and `spectrum` take a matrix."
                )


def _combination(
    differential: AbstractDifferential, tangents: Float[np.ndarray, "nodes _ dimension"]
) -> dict[AbstractDifferential, Float[np.ndarray, " nodes"]]:
    """A derivative along the axes of space, as a sum of those along the tangents."""
    if not isinstance(differential, Derivative):
        return dict.fromkeys([differential], np.ones(len(tangents)))
    factors = {}
    for own in itertools.product(range(tangents.shape[1]), repeat=differential.order):
        key = Derivative(*sorted(own))
        factors[key] = factors.get(key, 0) + tangents[:, own, differential.axes].prod(axis=1)
    return factors


def _in_tangent_planes(
    wanted: tuple[AbstractDifferential, ...], nodes: SurfaceNodes, requested: Basis
) -> StencilRows:
    most = nodes.stencils.shape[1]
    basis = for_operators(requested, nodes.dimension - 1, most)
    frames = frames_of(nodes.normals)
    combinations = [_combination(differential, frames[:, :-1]) for differential in wanted]
    in_plane = tuple(dict.fromkeys(itertools.chain(*combinations)))
    indices = nodes.stencils[:, : basis.size]

    def solved(rows: slice) -> tuple[Values, ShapeChoice]:
        stencils = local_offsets(nodes.points, indices[rows], frames[rows])[..., :-1]
        batch = StencilBatch(solver_for(in_plane, basis), stencils, None)
        choice, solution = apply_rule(batch, basis.shape, basis.kernel, basis.degree)
        assert solution.weights is not None
        return solution.weights, choice

    starts = range(0, len(indices), _BATCH)
    weights, choice = concatenated([solved(slice(start, start + _BATCH)) for start in starts])
    check_conditions(choice, basis)
    parts = [
        sum(factor[:, None] * weights[:, in_plane.index(own)] for own, factor in sums.items())
        for sums in combinations
    ]
    return StencilRows(wanted, indices, namespace(parts).stack(parts, axis=1), choice)


def _of_linear_elements(
    wanted: tuple[AbstractDifferential, ...], nodes: SurfaceNodes
) -> StencilRows:
    cells = nodes.cells
    assert cells is not None
    count, dimension = nodes.points.shape
    areas = norm(area_vectors(nodes.points, cells))
    slopes = inverses(jacobians(nodes.points, cells))
    slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
    masses = np.bincount(cells.ravel(), areas.repeat(dimension)) / dimension

    def in_cells(differential: AbstractDifferential) -> Float[np.ndarray, "cells _ _"]:
        if isinstance(differential, Laplacian):
            return -slopes.mT @ slopes
        if isinstance(differential, Identity):
            return np.eye(dimension)[None] / dimension
        assert isinstance(differential, Derivative)
        if differential.order == 1:
            return slopes[:, differential.axes].repeat(dimension, axis=1) / dimension
        # Only the trace of the Hessian is asked for, by an isotropic Diffusion.
        return in_cells(Laplacian()) * np.eye(dimension)[differential.axes] / dimension

    # Each row lists its own node first, and is padded with it.
    rows = cells.repeat(dimension, axis=1).ravel()
    columns = np.tile(cells, dimension).ravel()
    keys, entry = np.unique(rows * count + (columns - rows) % count, return_inverse=True)
    row = keys // count
    place = np.arange(len(keys)) - np.searchsorted(row, row)
    indices = np.tile(np.arange(count)[:, None], place.max() + 1)
    indices[row, place] = (keys + row) % count
    weights = np.zeros((count, len(wanted), indices.shape[1]))
    for number, differential in enumerate(wanted):
        entries = (areas[:, None, None] * in_cells(differential)).ravel()
        weights[row, number, place] = np.bincount(entry, entries) / masses[row]
    return StencilRows(wanted, indices, weights, ShapeChoice.of_no_stencils())


def surface_rows(
    wanted: tuple[AbstractDifferential, ...], nodes: SurfaceNodes, basis: Basis
) -> StencilRows:
    if max(differential.order for differential in wanted) > 2:
        raise ValueError("On a surface the order is 2 at most. Apply the matrix twice.")
    if nodes.is_resolved.all():
        return _in_tangent_planes(wanted, nodes, basis)
    return _of_linear_elements(wanted, nodes)
