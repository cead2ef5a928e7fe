"""An operator applied to a solution, at any points."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from .._core.basis import Basis, for_order
from .._core.kernels import SplineBlend
from .._core.operators import AbstractOperator, check_operator, plain
from .._runtime.types import Values
from .collocation.evaluation import stencil_evaluator
from .collocation.space import CollocationSpace, collocation_space
from .galerkin.evaluation import element_evaluator
from .galerkin.space import GalerkinSpace
from .problem.assignment import BoundaryRoles
from .space import Space

Evaluator: TypeAlias = Callable[[Float[Values, "points dimension"]], Float[Values, "... points"]]


def _nodal_space(space: Space, order: int) -> CollocationSpace:
    """Stencils on the nodes alone, for derivatives of this order."""
    basis = for_order(space.basis, order)
    if isinstance(space, GalerkinSpace):
        # The default kernel may be a blend, unless the derivative is beyond its smoothness.
        is_default = space.requested.kernel is None and order <= SplineBlend().smoothness
        basis = Basis(kernel=None if is_default else basis.kernel, shape=basis.shape)
    no_conditions = BoundaryRoles(
        dirichlet=np.zeros(0, np.int64),
        natural=np.zeros(0, np.int64),
        normals=np.zeros((0, space.nodes.dimension)),
        asks_for_dirichlet=np.zeros(0, bool),
    )
    return collocation_space(space.nodes, no_conditions, basis, needed=())


def make_evaluator(
    space: Space, operator: AbstractOperator, values: Float[Values, "... dofs"]
) -> Evaluator:
    """The function from points to the operator applied there, to each set of values.

    The weak form's polynomials give values and gradients. Their gradients jump between cells, so
    higher derivatives come from stencils.
    """
    check_operator(operator, space.nodes.dimension, for_order(space.basis).kernel)
    operator = plain(operator, space.nodes.dimension)
    if isinstance(space, GalerkinSpace) and operator.order <= 1:
        return element_evaluator(space, operator, values)
    if isinstance(space, CollocationSpace) and operator.order <= space.basis.kernel.smoothness:
        return stencil_evaluator(space, operator, values)
    return stencil_evaluator(_nodal_space(space, operator.order), operator, values)
