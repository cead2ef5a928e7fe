"""How much of a problem's data its integrals may miss, for the check that loads balance.

On each element the data are a polynomial, of size s. Let t be the size of its part of the highest
degree. If t is a good fraction of s, as at a jump, the error is like t. On smooth data each degree
adds less, and it is like t²/s. A curved element that turns by θ adds s·θ²/8, about what its bulge
holds, since data may have been balanced for either shape.
"""

import numpy as np
from jaxtyping import Float

from ..._geometry.vectors import norm
from ..._runtime.tracing import detached, namespace, scatter_add
from ..._runtime.types import Rows, Values
from ..discrete import DataErrors
from ..equations import SteadySystem
from .equations import Galerkin
from .lagrange import gauss_rule, monomials, shape_functions
from .space import GalerkinSpace

# Data are typed with a few digits, so this fraction of the loads is never an imbalance.
_TYPED_DIGITS = 1e-4
_SAFETY = 4.0
# Data count as rough from t = s divided by this.
_ROUGH = 10.0


def _errors(
    moments: Float[Values, "components elements shapes"],
    bends: Float[np.ndarray, " elements"],
    degree: int,
    dimension: int,
) -> Float[Values, "components elements"]:
    """From the integrals of the data against the shape functions of simplices."""
    if dimension == 0:
        return 0 * moments[..., 0]
    points, weights = gauss_rule(degree + 1, dimension)
    shapes = shape_functions(points, degree).values
    lower = np.asarray(monomials(points, degree - 1))
    to_values = np.linalg.solve(shapes.T @ (weights[:, None] * shapes), shapes.T)
    to_lower = weights[:, None] * lower @ np.linalg.solve(lower.T * weights @ lower, lower.T)

    values = moments @ to_values
    sizes = abs(values) @ weights
    tops = abs(values - values @ to_lower) @ weights
    xp = namespace(moments)
    roughness = xp.minimum(1.0, _ROUGH * tops / xp.where(sizes > 0, sizes, 1.0))
    return _SAFETY * tops * roughness + sizes * bends**2 / 8


def _bends(space: GalerkinSpace, connectivity: np.ndarray) -> Float[np.ndarray, " _"]:
    """An arc that turns by θ has a sagitta of θ/8 of its length."""
    elements = space.elements
    sagittas = norm(elements.displacements)[connectivity].max(axis=1)
    points = elements.points[connectivity]
    lengths = norm(points - points[:, :1]).max(axis=1)
    return 8 * sagittas / np.where(lengths > 0, lengths, 1.0)


def data_errors(
    space: GalerkinSpace, system: SteadySystem, dirichlet_entries: Rows, unresolved: float
) -> DataErrors:
    """`unresolved` is the fraction of the loads that the mesh is known to miss."""
    system = detached(system)
    equations = system.equations
    assert isinstance(equations, Galerkin)
    elements = space.elements
    degree = elements.degree
    dimension = elements.cell_dimension
    on_facet = elements.on_facet
    cells = np.concatenate([part.connectivity for part in elements.quadratures.interior])
    facet_bends = _bends(space, elements.facet_connectivity)

    loads = equations.given_loads(system.source, system.boundary.natural)
    xp = namespace(system)
    in_cells = _errors(loads[:, : len(cells)], _bends(space, cells), degree, dimension)
    on_facets = _errors(loads[:, len(cells) :, on_facet], facet_bends, degree, dimension - 1)
    spread = xp.concatenate([in_cells, on_facets], axis=1)[..., None] * np.ones(len(on_facet))
    load_errors = equations.prolongation.assemble(equations.connectivity, spread / len(on_facet))

    given = xp.asarray(equations.prolongation.fields(system.values(np.zeros(0))))
    boundary = elements.boundary
    means = boundary.value_of(given) * (boundary.weights / boundary.weights.sum())
    moments = (means @ boundary.values)[..., on_facet] * np.asarray(equations.is_dirichlet.T)[
        ..., None
    ]
    by_facet = _errors(moments, facet_bends, degree, dimension - 1)
    points = space.dofs.representatives[elements.facet_connectivity]
    at_points = [scatter_add(points, part[:, None], len(elements.points)) for part in by_facet]
    at_entries = xp.stack(at_points, axis=1)[space.dofs.lagrange_points].ravel()
    return DataErrors(
        fraction=_TYPED_DIGITS + unresolved,
        loads=xp.asarray(load_errors)[equations.unknowns],
        dirichlet=at_entries[dirichlet_entries],
    )
