"""Solving with a matrix A that has null vectors.

That is u under Neumann conditions alone, a pressure in a closed vessel, or a free body. Let ℓ and r
be the left and right null vectors, e the load of a source of r's shape, and m the weights of the
mean of u·r, with ℓ·e = 1 and m·r = 1. Then

    x = Ã⁻¹(b − (ℓ·b) e),    u = x − (m·x) r

solves A u = b − (ℓ·b) e with a mean of zero. Ã is A with one larger diagonal entry, at a *pin*, so
it is regular and as sparse as A. A compatible right side makes x vanish at the pin, where alone the
two matrices differ. Solves with Ã for a unit load at the pin give ℓ and r.
"""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._runtime.host import verified
from ..._runtime.tracing import detached, known, namespace
from ..._runtime.types import Values
from ..._sparse.operator import AbstractHostMatrix
from ..._sparse.solver import Inverse
from ..equations import AbstractEquations
from ..null_space import Nullity, NullSpace
from ..space import Space


class DeflatedInverse(eqx.Module):
    """The map from b to u. With no null vector it is the plain inverse.

    Attributes:
        unit_loads, means, left, right: The e, m, ℓ and r of each possible null vector.
        norms: The matrix's `block_norms`.
    """

    inverse: Inverse
    norms: Float[Values, "components components"]
    unit_loads: Float[Values, "null unknowns"]
    means: Float[Values, "null unknowns"]
    left: Float[Values, "null unknowns"]
    right: Float[Values, "null unknowns"]

    def null_part(self, vector: Float[Values, " unknowns"]) -> Float[Values, " unknowns"]:
        """What to take off a vector for its means to vanish."""
        return (self.means @ vector) @ self.right

    def __call__(
        self, vector: Float[Values, " unknowns"], judged: bool = False
    ) -> Float[Values, " unknowns"]:
        """If `judged`, by `Inverse.judged`."""
        solve = self.inverse.judged if judged else self.inverse
        if len(self.left) == 0:
            return solve(vector)
        pinned = solve(vector - (self.left @ vector) @ self.unit_loads)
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
    allowed: Float[np.ndarray, " null"],
    levels: tuple[int | None, ...],
) -> None:
    for shift, size, bound, component in zip(shifts, sizes, allowed, levels, strict=True):
        if not abs(shift) > bound:
            continue
        imbalance = f"{abs(shift) / size:.2%}"
        if None in levels:
            raise ValueError(
                "Nothing holds the part, so its forces and their moments must balance, and these "
                f"are incompatible by {imbalance}. Correct the loads, clamp a boundary with "
                "rbfx.Dirichlet(0), or stop the motion with planes of rbfx.Symmetry()."
            )
        name = f"component {component} of u" if component else "u"
        raise ValueError(
            f"Nothing fixes the level of {name}, so the source and the flux through the "
            f"boundary must balance, and these are incompatible by {imbalance}. Subtract "
            f"{shift:.6g} from the source, correct the flux (normals point outward), or put a "
            "Dirichlet or Robin condition on a part of the boundary. For a pressure, what "
            "flows in must flow out: give the flow an outlet with rbfx.Flux(0)."
        )


class Deflation(eqx.Module):
    """What makes a `DeflatedInverse` of each of a problem's matrices.

    Attributes:
        levels: For each possible null vector, the component whose level it is, or else None.
        has_null_vector: Which of them are null vectors. Coefficients that decide it may be traced.
        modes, pins: Each one's field at the unknowns, and 1 at its pin.
        unit_loads, means: e and m.
        has_exact_modes: Whether r is known to be the field itself.
    """

    levels: tuple[int | None, ...] = eqx.field(static=True)
    has_null_vector: Bool[Values, " null"]
    modes: Float[Values, "null unknowns"]
    pins: Float[Values, "null unknowns"]
    unit_loads: Float[Values, "null unknowns"]
    means: Float[Values, "null unknowns"]
    has_exact_modes: bool = eqx.field(static=True)

    def invert(
        self,
        equations: AbstractEquations,
        matrix: AbstractHostMatrix,
        *,
        repeated: bool = False,
        strict: bool = True,
        any_condition: bool = False,
    ) -> DeflatedInverse:
        """For a `matrix` of these equations. The options are those of `Inverse`."""
        norms = detached(matrix).block_norms()
        if not self.levels:
            none = self.modes
            inverse = Inverse(matrix, repeated, strict, any_condition)
            return DeflatedInverse(
                inverse, norms, unit_loads=none, means=none, left=none, right=none
            )
        pins = self.has_null_vector.astype(float) @ self.pins
        inverse = Inverse(equations.pinned(matrix, pins), repeated, strict, any_condition)
        left = [inverse(pin, transposed=True) for pin in self.pins]
        right = list(self.modes) if self.has_exact_modes else [inverse(pin) for pin in self.pins]
        return DeflatedInverse(
            inverse,
            norms,
            unit_loads=self.unit_loads,
            means=self.means,
            left=_dual_basis(left, self.unit_loads, self.has_null_vector),
            right=_dual_basis(right, self.means, self.has_null_vector),
        )

    def shifts(
        self,
        inverse: DeflatedInverse,
        right_side: Float[Values, " unknowns"],
        loads: Sequence[Float[Values, " unknowns"]],
        errors: Sequence[Float[Values, " unknowns"]],
        fraction: float,
    ) -> Float[Values, " null"]:
        """ℓ·b, which is taken off the source. It must be within the `errors` of the `loads`.

        This `fraction` of the loads is always allowed.
        """

        def total(vectors: Sequence[Values]) -> Values:
            return sum((abs(inverse.left) @ abs(vector) for vector in vectors), np.zeros(1))

        sizes = total(loads)
        shifts = inverse.left @ right_side
        allowed = fraction * sizes + total(errors)
        return verified(shifts, _check_compatible, sizes, allowed, self.levels)


def _pins(
    space: Space, dof: Int[np.ndarray, " unknowns"], modes: Float[np.ndarray, "null unknowns"]
) -> Float[np.ndarray, "null unknowns"]:
    """The pivots of Gaussian elimination on the modes, among nodes at which ℓ does not vanish.

    ℓ is a quadrature rule, and safest at the centre, so that is where a tie goes.
    """
    pins = np.zeros(modes.shape)
    if len(modes) == 0:
        return pins
    distances = np.linalg.norm(space.points[dof] - space.nodes.points.mean(axis=0), axis=1)
    preference = np.isin(dof, space.inner_nodes()) * (1 - 1e-3 * distances / distances.max())
    remaining = modes.copy()
    for k, mode in enumerate(remaining):
        pivot = np.argmax(preference * np.abs(mode))
        pins[k, pivot] = 1.0
        remaining[k + 1 :] -= np.outer(remaining[k + 1 :, pivot] / mode[pivot], mode)
    return pins


def make_deflation(space: Space, equations: AbstractEquations, null_space: NullSpace) -> Deflation:
    unknowns = np.asarray(equations.unknowns)
    dof = unknowns // equations.components
    no_natural = np.zeros(equations.natural_shape)
    planned = np.zeros((len(null_space), len(unknowns)))
    fields: list[Values] = [planned[:0]]
    unit_loads: list[Values] = [planned[:0]]
    levels = []
    for k, mode in enumerate(null_space):
        field = mode.at(space.points).ravel()
        fields.append(field[None, unknowns])
        planned[k] = mode.at(space.unmoved.points).ravel()[unknowns]
        uniform = mode.uniform
        # A source that varies is given as a rate, since a steady problem has a mass of 1.
        load = equations.residual(None, None if uniform.any() else field, uniform, no_natural)
        unit_loads.append(load[None])
        levels.append(int(uniform.argmax()) if np.count_nonzero(uniform) == 1 else None)

    modes = namespace(fields).concatenate(fields)
    has_null_vector = [mode.nullity != int(Nullity.NONE) for mode in null_space]
    cautious = [known(mode.nullity, int(Nullity.OTHER)) for mode in null_space]
    return Deflation(
        levels=tuple(levels),
        has_null_vector=namespace(has_null_vector).asarray(has_null_vector, bool),
        modes=modes,
        pins=_pins(space.unmoved, dof, planned),
        unit_loads=namespace(unit_loads).concatenate(unit_loads),
        means=modes * (dof < space.node_count) / space.node_count,
        has_exact_modes=Nullity.OTHER not in cautious,
    )
