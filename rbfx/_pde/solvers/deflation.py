"""Solving with equations that leave the level of some components free.

Such a component *floats*: u under Neumann conditions alone, or a pressure in a closed vessel. One
larger diagonal entry makes the matrix regular, and keeps it sparse. Once the loads' excess is taken
off, the solution is zero at that node, and so solves the unchanged equations too. It is then moved
to a mean of zero.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._runtime.host import verified
from ..._runtime.tracing import known, namespace
from ..._runtime.types import Values
from ..._sparse.operator import AbstractHostMatrix
from ..._sparse.solver import Inverse
from ..equations import AbstractEquations
from ..space import Space, StrongSpace

# How a component floats: not at all; by adding a constant; or along some other function.
HELD, SHIFTS, BENDS = 0, 1, 2


class Levelled(eqx.Module):
    """The inverse of a matrix, on the loads that balance and the vectors with a mean of zero.

    Attributes:
        even, means: For each floating component, the load of a unit source, and its mean's weights.
        left, right: The null vectors, scaled so that their products with those are the identity.
    """

    inverse: Inverse
    even: Float[Values, "floating unknowns"]
    means: Float[Values, "floating unknowns"]
    left: Float[Values, "floating unknowns"]
    right: Float[Values, "floating unknowns"]

    def drift(self, vector: Values) -> Values:
        """What to take off a vector for its means to vanish."""
        return (self.means @ vector) @ self.right

    def __call__(self, vector: Values) -> Values:
        if not len(self.even):
            return self.inverse(vector)
        found = self.inverse(vector - (self.left @ vector) @ self.even)
        return found - self.drift(found)


def _dual(rows: list[Values], others: Values, on: Values) -> Values:
    """The combinations of these rows whose products with the others are the identity."""
    rows = [row * flag for row, flag in zip(rows, on, strict=True)]
    for k, other in enumerate(others):
        pivot = rows[k] / namespace(rows, on).where(on[k], rows[k] @ other, 1.0)
        rows = [pivot if j == k else row - (row @ other) * pivot for j, row in enumerate(rows)]
    return namespace(rows).stack(rows)


def _anchor(space: Space) -> int:
    """A node where the left null vector of a floating problem does not vanish.

    That vector is a quadrature rule, and safely positive away from the walls. So take the most
    central node whose stencil has no ghost.
    """
    points, count = np.asarray(space.nodes.points), space.scaffold.count
    inner = np.arange(count)
    if isinstance(space, StrongSpace) and (clear := (space.rows.indices < count).all(axis=1)).any():
        inner = inner[clear]
    return int(inner[np.argmin(np.linalg.norm(points[inner] - points.mean(axis=0), axis=1))])


class Leveller(eqx.Module):
    """What makes a `Levelled` of a problem's matrices.

    Attributes:
        kinds: How each of the `components` that might float does.
        constant: Whether each is known to do so only by adding a constant.
        tolerance: The imbalance that discretisation alone can cause: about a layer of nodes.
    """

    kinds: Values
    anchors: Float[Values, "floating unknowns"]
    members: Float[Values, "floating unknowns"]
    even: Float[Values, "floating unknowns"]
    means: Float[Values, "floating unknowns"]
    components: tuple[int, ...] = eqx.field(static=True)
    constant: bool = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(
        self, space: Space, equations: AbstractEquations, kinds: list[Values], flux: Values
    ) -> None:
        count, width = space.scaffold.count, equations.components
        self.components = tuple(k for k in range(width) if known(kinds[k], BENDS) != HELD)
        self.kinds = namespace(kinds).asarray([kinds[k] for k in self.components], float)
        self.constant = all(known(kind, BENDS) != BENDS for kind in kinds)
        column, own = np.divmod(equations.unknowns, width)
        self.members = 1.0 * (own == np.array(self.components)[:, None])
        self.anchors = self.members * (column == _anchor(space) if self.components else 0)
        self.means = self.members * (column < count) / count
        units = np.eye(width)[list(self.components)]
        even = [equations.balance(None, None, unit, np.zeros(flux.shape)) for unit in units]
        even = [equations.at_unknowns(load)[None] for load in even]
        self.even = namespace(even).concatenate([self.members[:0], *even])
        self.tolerance = min(0.1, count ** (-1 / space.nodes.dimension))

    def __call__(
        self, equations: AbstractEquations, matrix: AbstractHostMatrix, **options: bool
    ) -> Levelled:
        if not self.components:
            return Levelled(Inverse(matrix, **options), *[self.members] * 4)
        on = self.kinds != HELD
        inverse = Inverse(equations.anchored(matrix, (1.0 * on) @ self.anchors), **options)
        left = _dual([inverse(unit, transposed=True) for unit in self.anchors], self.even, on)
        right = list(self.members) if self.constant else [inverse(unit) for unit in self.anchors]
        return Levelled(inverse, self.even, self.means, left, _dual(right, self.means, on))

    def excess(self, solver: Levelled, vector: Values, loads: list[Values]) -> Values:
        """The even source in each component that these right sides hold too much of.

        It must be small beside the sizes of the `loads`.
        """
        xp = namespace(solver, vector, loads)
        sizes = sum(xp.abs(solver.left * load).sum(axis=1) for load in loads)
        return verified(
            solver.left @ vector, _check_balance, sizes, self.tolerance, self.components
        )


def _check_balance(
    shifts: np.ndarray, sizes: np.ndarray, tolerance: float, components: tuple[int, ...]
) -> None:
    for shift, size, own in zip(shifts, sizes, components, strict=True):
        if (imbalance := abs(shift) / (size + 1e-300)) <= tolerance or np.isnan(imbalance):
            continue
        raise ValueError(
            f"Nothing fixes the level of {f'component {own} of u' if own else 'u'}, so the source "
            f"and the flux through the boundary must balance, and these are incompatible by "
            f"{imbalance:.1%}. Subtract {shift:.6g} from the source, correct the flux (normals "
            "point outward), or put a Dirichlet or Robin condition on a part of the boundary. For "
            "a pressure, what flows in must flow out: give the flow an outlet with rbfx.Flux(0)."
        )
