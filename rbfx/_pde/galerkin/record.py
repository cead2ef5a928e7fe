"""What a result keeps of a problem in the weak form, and that problem in a richer space."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.types import Values
from ..discrete import AbstractRecord, Refinement, SteadyData
from ..problem.coefficients import WeakCoefficients
from ..space import Space
from .assembly import make_equations
from .richer import entries_in, richer_space
from .space import GalerkinSpace


def _unpack(mask: bytes, components: int) -> Bool[np.ndarray, "_ components"]:
    return np.frombuffer(mask, bool).reshape(-1, components)


class GalerkinRecord(AbstractRecord):
    """A linear problem with the result's solution.

    Attributes:
        dirichlet_facets, dirichlet_nodes: Masks of those that fix each component. They are bytes,
            so that they stay concrete under `jit` and `vmap`.
    """

    coefficients: WeakCoefficients
    steady: SteadyData | None
    dirichlet_facets: bytes = eqx.field(static=True)
    dirichlet_nodes: bytes = eqx.field(static=True)

    def refined(self, space: Space, values: Float[Values, " entries"]) -> Refinement:
        assert isinstance(space, GalerkinSpace)
        finer = richer_space(space, keeps_quadrature=True)
        components = len(values) // len(space.points)
        facets = _unpack(self.dirichlet_facets, components)
        is_dirichlet = np.zeros((len(finer.points), components), bool)
        is_dirichlet[: space.node_count] = _unpack(self.dirichlet_nodes, components)
        for component, own_facets in enumerate(facets.T):
            on_facets = finer.dofs.at(finer.elements.facet_connectivity[own_facets])
            is_dirichlet[on_facets, component] = True

        entries = np.flatnonzero(is_dirichlet)
        equations = make_equations(finer, self.coefficients, facets, entries)
        return Refinement(finer, equations, entries_in(finer, space, values)[entries])
