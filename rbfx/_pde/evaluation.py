"""An operator applied to a solution, at any points. Outside the domain the result is NaN."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.basis import Basis, for_order
from .._core.kernels import SplineBlend
from .._core.operators import AbstractOperator, Identity, check_operator, plain
from .._geometry.matrices import inverses
from .._runtime.host import on_host
from .._runtime.tracing import detached, namespace, take
from .._runtime.types import Values
from .._stencil.discretize import discretize
from .collocation.evaluation import stencil_evaluator
from .collocation.space import CollocationSpace, collocation_space
from .galerkin.evaluation import element_evaluator, outside_domain
from .galerkin.locate import basis_at, locate
from .galerkin.moved import MovedSpace
from .galerkin.space import GalerkinSpace
from .galerkin.surface import SurfaceSpace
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


def _is_inside(space: Space, points: Float[Values, "points dimension"]) -> Bool[Values, " points"]:
    if isinstance(space, GalerkinSpace):
        return ~outside_domain(space, points, locate(space.locator, points).outside)
    assert isinstance(space, CollocationSpace)
    if isinstance(points, np.ndarray):
        return space.membership(points)
    result_type = jax.ShapeDtypeStruct(points.shape[:1], np.bool_)
    return on_host(space.membership, result_type, points, vmap_method="expand_dims")


def _within_domain(space: Space, evaluate: Evaluator) -> Evaluator:
    """A node stands in for each point outside, so that no gradient meets a NaN."""

    def guarded(points: Float[Values, "points dimension"]) -> Float[Values, "... points"]:
        inside = _is_inside(space, points)
        if isinstance(inside, np.ndarray) and inside.all():
            return evaluate(points)
        result = evaluate(namespace(points).where(inside[:, None], points, space.points[0]))
        return namespace(result).where(inside, result, np.nan)

    return guarded


def _pulled_back(space: MovedSpace, operator: AbstractOperator, values: Values) -> Evaluator:
    """u(x) = û(X), from the stencils of the unmoved nodes, where X + d(X) = x."""
    unmoved = space.unmoved
    nodal = _nodal_space(unmoved, operator.order)

    def position(origin: Values) -> Values:
        return origin + space.nodes.deformation.displacements(origin[None])[0]

    def at(x: Array, origin: Values) -> Array:
        def u(x: Values) -> Values:
            found = origin
            for _ in range(2):  # Newton's steps make the derivatives right.
                step = inverses(jax.jacfwd(position)(found)) @ (x - position(found))
                found = found + step
            return stencil_evaluator(nodal, Identity(), jnp.asarray(values))(found[None])[..., 0]

        return jnp.asarray(operator(u)(x))

    def evaluate(points: Values) -> Values:
        basis = basis_at(space.locator, points)
        lagrange = take(unmoved.elements.points, basis.connectivity)
        origins = detached((basis.values[:, None] @ lagrange)[:, 0])
        found = jax.vmap(at, out_axes=-1)(jnp.asarray(points), origins)
        return jnp.where(basis.outside, np.nan, found)

    return evaluate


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
    if isinstance(space, SurfaceSpace):
        matrix = discretize(operator, space.nodes)
        at_nodes = (values[..., matrix.indices] * matrix.weights).sum(axis=-1)
        return element_evaluator(space, Identity(), space.nodal_interpolation.apply(at_nodes))
    if isinstance(space, MovedSpace):
        return _pulled_back(space, operator, values)
    if isinstance(space, CollocationSpace) and operator.order <= space.basis.kernel.smoothness:
        return _within_domain(space, stencil_evaluator(space, operator, values))
    nodal = _nodal_space(space, operator.order)
    return _within_domain(space, stencil_evaluator(nodal, operator, values))
