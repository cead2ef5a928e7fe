"""Solving with a matrix A that leaves the level of some components free.

That is u under Neumann conditions alone, or a pressure in a closed vessel. Let ℓ and r be the left
and right null vectors, e the load of a unit source, and m the weights of the mean, with ℓ·e = 1 and
m·r = 1. Then

    x = Ã⁻¹(b − (ℓ·b) e),    u = x − (m·x) r

solves A u = b − (ℓ·b) e with a mean of zero. Ã is A with one larger diagonal entry, at a *pin*, so
it is regular and as sparse as A. A compatible right side makes x vanish at the pin, where alone the
two matrices differ. Solves with Ã for a unit load at the pin give ℓ and r.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.host import verified
from ..._runtime.tracing import known, namespace
from ..._runtime.types import Values
from ..._sparse.operator import AbstractHostMatrix
from ..._sparse.solver import Inverse
from ..discrete import Nullities, Nullity
from ..equations import AbstractEquations
from ..space import Space


class DeflatedInverse(eqx.Module):
    """The map from b to u. With no null vector it is the plain inverse.

    Attributes:
        unit_loads, means, left, right: The e, m, ℓ and r of each component that may be free.
    """

    inverse: Inverse
    unit_loads: Float[Values, "null unknowns"]
    means: Float[Values, "null unknowns"]
    left: Float[Values, "null unknowns"]
    right: Float[Values, "null unknowns"]

    def null_part(self, vector: Float[Values, " unknowns"]) -> Float[Values, " unknowns"]:
        """What to take off a vector for its means to vanish."""
        return (self.means @ vector) @ self.right

    def __call__(self, vector: Float[Values, " unknowns"]) -> Float[Values, " unknowns"]:
        if len(self.left) == 0:
            return self.inverse(vector)
        pinned = self.inverse(vector - (self.left @ vector) @ self.unit_loads)
        return pinned - self.null_part(pinned)


def _dual_basis(
    vectors: list[Float[Values, " unknowns"]],
    others: Float[Values, "null unknowns"],
    is_active: Bool[Values, " null"],
) -> Float[Values, "null unknowns"]:
    """The combinations of the vectors whose products with the others are the identity.

    It is Gauss–Jordan elimination, in which a vector that is not active becomes 0.
    """
    xp = namespace(vectors, others, is_active)
    rows = [vector * active for vector, active in zip(vectors, is_active, strict=True)]
    for k, other in enumerate(others):
        pivot = rows[k] / xp.where(is_active[k], rows[k] @ other, 1.0)
        rows = [pivot if j == k else row - (row @ other) * pivot for j, row in enumerate(rows)]
    return xp.stack(rows)


def _check_compatible(
    shifts: Float[np.ndarray, " null"],
    sizes: Float[np.ndarray, " null"],
    tolerance: float,
    components: tuple[int, ...],
) -> None:
    for shift, size, component in zip(shifts, sizes, components, strict=True):
        imbalance = abs(shift) / (size + 1e-300)
        if imbalance > tolerance:
            name = f"component {component} of u" if component else "u"
            raise ValueError(
                f"Nothing fixes the level of {name}, so the source and the flux through the "
                f"boundary must balance, and these are incompatible by {imbalance:.1%}. Subtract "
                f"{shift:.6g} from the source, correct the flux (normals point outward), or put a "
                "Dirichlet or Robin condition on a part of the boundary. For a pressure, what "
                "flows in must flow out: give the flow an outlet with rbfx.Flux(0)."
            )


class Deflation(eqx.Module):
    """What makes a `DeflatedInverse` of each of a problem's matrices.

    Attributes:
        components: Those that may be free. If coefficients are traced, `has_null_vector` says which
            are.
        indicators, pins: For each of them, 1 at all its unknowns, and at its pin.
        unit_loads, means: e and m.
        has_constant_null_vectors: Whether r is known to be the indicator.
        tolerance: The imbalance that discretisation alone can cause: about a layer of nodes.
    """

    components: tuple[int, ...] = eqx.field(static=True)
    has_null_vector: Bool[Values, " null"]
    indicators: Float[Values, "null unknowns"]
    pins: Float[Values, "null unknowns"]
    unit_loads: Float[Values, "null unknowns"]
    means: Float[Values, "null unknowns"]
    has_constant_null_vectors: bool = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def invert(
        self,
        equations: AbstractEquations,
        matrix: AbstractHostMatrix,
        *,
        repeated: bool = False,
        strict: bool = True,
    ) -> DeflatedInverse:
        """For a `matrix` of these equations. The options are those of `Inverse`."""
        if not self.components:
            none = self.indicators
            inverse = Inverse(matrix, repeated, strict)
            return DeflatedInverse(inverse, unit_loads=none, means=none, left=none, right=none)
        pins = self.has_null_vector.astype(float) @ self.pins
        inverse = Inverse(equations.pinned(matrix, pins), repeated, strict)
        left = [inverse(pin, transposed=True) for pin in self.pins]
        if self.has_constant_null_vectors:
            right = list(self.indicators)
        else:
            right = [inverse(pin) for pin in self.pins]
        return DeflatedInverse(
            inverse,
            unit_loads=self.unit_loads,
            means=self.means,
            left=_dual_basis(left, self.unit_loads, self.has_null_vector),
            right=_dual_basis(right, self.means, self.has_null_vector),
        )

    def shifts(
        self,
        inverse: DeflatedInverse,
        right_side: Float[Values, " unknowns"],
        loads: list[Float[Values, " unknowns"]],
    ) -> Float[Values, " null"]:
        """ℓ·b: the constant to take off each source. It must be small beside the `loads`."""
        sizes = sum(abs(inverse.left * load).sum(axis=1) for load in loads)
        shifts = inverse.left @ right_side
        return verified(shifts, _check_compatible, sizes, self.tolerance, self.components)


def _pinned_node(space: Space) -> int:
    """A node at which ℓ does not vanish. ℓ is a quadrature rule, and safest at the centre."""
    points = np.asarray(space.nodes.points)
    inner = space.inner_nodes()
    return int(inner[np.argmin(np.linalg.norm(points[inner] - points.mean(axis=0), axis=1))])


def make_deflation(space: Space, equations: AbstractEquations, nullities: Nullities) -> Deflation:
    cautious = [known(nullity, int(Nullity.OTHER)) for nullity in nullities]
    components = tuple(k for k, nullity in enumerate(cautious) if nullity != Nullity.NONE)
    has_null_vector = [nullities[k] != int(Nullity.NONE) for k in components]

    dof, component = np.divmod(equations.unknowns, equations.components)
    indicators = (component == np.array(components)[:, None]).astype(float)
    unit_loads = [indicators[:0]]
    for unit_source in np.eye(equations.components)[list(components)]:
        load = equations.residual(None, None, unit_source, np.zeros(equations.natural_shape))
        unit_loads.append(load[None])
    return Deflation(
        components=components,
        has_null_vector=namespace(has_null_vector).asarray(has_null_vector, bool),
        indicators=indicators,
        pins=indicators * (dof == _pinned_node(space)) if components else indicators,
        unit_loads=namespace(unit_loads).concatenate(unit_loads),
        means=indicators * (dof < space.node_count) / space.node_count,
        has_constant_null_vectors=Nullity.OTHER not in cautious,
        tolerance=min(0.1, space.node_count ** (-1 / space.nodes.dimension)),
    )
