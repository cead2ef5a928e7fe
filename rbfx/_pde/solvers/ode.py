"""The discretised PDE as an ODE, with the implicit step that its solvers need.

The ODE's *state* is the unknowns that are no ghosts, and then the Dirichlet values. The rate of
those is 0, and they are overwritten from the conditions. Ghosts are no part of it: they follow from
the natural conditions at each time.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._runtime.tracing import detached
from ..._runtime.types import Values
from ..._sparse.solver import Inverse
from ..equations import AbstractEquations, BoundaryData
from ..problem.fields import TimeField
from .bdf2 import SolvedStep, Time
from .deflation import DeflatedInverse, Deflation
from .newton import Factorised, as_factorised, newton, with_implicit_derivatives


class Stage(NamedTuple):
    """The equation y = explicit + gamma·rate(t, y).

    Attributes:
        guess: It has the Dirichlet values of y, and a guess at the others.
    """

    t: Time
    explicit: Float[Array, " state"]
    gamma: Time
    guess: Float[Array, " state"]


class ODE(eqx.Module):
    """The equations with their data at any time, for one size of step.

    Attributes:
        auxiliary: What `equations.auxiliary_inverse` gave.
        injects: Whether a step takes the Dirichlet values from the state, not from the conditions.
        inverses: For our own solvers, those of M − γ·A at the start, for each γ that they use.
    """

    equations: AbstractEquations
    boundary: list[TimeField]
    source: TimeField
    step: Time
    auxiliary: Inverse | None
    deflation: Deflation
    injects: bool = eqx.field(static=True)
    inverses: tuple[DeflatedInverse, ...] = ()

    @property
    def free_count(self) -> int:
        """How many entries of a state have no Dirichlet value."""
        return len(self.equations.unknowns) - self.equations.ghost_count

    def boundary_data(self, t: Time) -> BoundaryData:
        return self.equations.boundary_data([reading(t) for reading in self.boundary])

    # States

    def entries(self, y: Float[Values, " state"]) -> Float[Values, " entries"]:
        """A state in the order of the entries, with 0 for any ghosts."""
        return self.equations.expand(y[: self.free_count], y[self.free_count :])

    def with_dirichlet(self, t: Time, y: Float[Array, " state"]) -> Float[Array, " state"]:
        """The state with the Dirichlet values of time t."""
        return y.at[self.free_count :].set(self.boundary_data(t).dirichlet)

    def as_seen(self, t: Time, y: Float[Array, " state"]) -> Float[Array, " state"]:
        """The state as the equations see it during a step."""
        return y if self.injects else self.with_dirichlet(t, y)

    def values(self, t: Time, y: Float[Array, " state"]) -> Float[Array, " entries"]:
        """All entries, those of the ghosts included."""
        entries = jnp.asarray(self.entries(self.as_seen(t, y)))
        return self.equations.with_ghosts(entries, self.boundary_data(t).natural, self.auxiliary)

    # Rates

    def dirichlet_rate(
        self, t: Time, y: Float[Array, " state"], order: int = 1
    ) -> Float[Array, " state"]:
        """A derivative in time of the Dirichlet values: a difference, as they may not be smooth."""
        lag = 1e-4 ** (1 / order) * self.step
        first = jnp.maximum(t - order * lag / 2, 0)
        states = jnp.stack([self.as_seen(first + k * lag, y) for k in range(order + 1)])
        return jnp.diff(states, order, axis=0)[0] / lag**order

    def rate(self, t: Time, y: Float[Array, " state"], order: int = 1) -> Float[Array, " state"]:
        """The derivative in time that the equation gives, which is of this order."""
        # M couples the unknowns to the Dirichlet values, whose motion is therefore a load.
        inertia = -self.entries(self.dirichlet_rate(t, y, order))
        natural = self.boundary_data(t).natural
        residual = self.equations.at(t).residual(
            self.values(t, y), inertia, self.source(t), natural
        )
        rates = self.equations.solve_mass(residual, self.auxiliary)
        return jnp.pad(rates, (0, len(y) - len(rates)))

    def boundary_fluxes(
        self, t: Time, values: Float[Array, " entries"], rates: Float[Array, " entries"]
    ) -> Float[Values, "boundaries components"] | None:
        natural = self.boundary_data(t).natural
        return self.equations.at(t).boundary_fluxes(values, -rates, self.source(t), natural)

    # Implicit steps

    def invert(self, tangent: AbstractEquations, gamma: Time, repeated: bool) -> DeflatedInverse:
        """The inverse of M − γ·A."""
        matrix = tangent.matrix(stiffness=-gamma, mass=1.0)
        return self.deflation.invert(tangent, matrix, repeated=repeated, strict=False)

    def initial_tangent(self, y: Float[Values, " state"]) -> AbstractEquations:
        if not self.equations.has_functions_of_u:
            return self.equations
        boundary = self.boundary_data(0.0)
        values = self.equations.expand(y[: self.free_count], boundary.dirichlet)
        return self.equations.tangent(values, boundary.natural)

    def carried(self, inverse: DeflatedInverse) -> Factorised | None:
        """What a step starts from and passes on, if the Jacobian may change."""
        if self.equations.has_constant_jacobian:
            return None
        return detached(as_factorised(inverse, self.equations))

    def _state(self, stage: Stage, unknowns: Float[Values, " unknowns"]) -> Float[Array, " state"]:
        return stage.guess.at[: self.free_count].set(unknowns[: self.free_count])

    def _residual(self, stage: Stage, unknowns: Float[Values, " unknowns"]) -> Values:
        """M·(y − explicit) − γ·(A(y) + loads)."""
        y = self._state(stage, unknowns)
        values = self.equations.expand(unknowns, y[self.free_count :])
        inertia = self.entries((stage.explicit - y) / stage.gamma)
        natural = self.boundary_data(stage.t).natural
        equations = self.equations.at(stage.t)
        return -stage.gamma * equations.residual(values, inertia, self.source(stage.t), natural)

    def _invert_at(self, stage: Stage, unknowns: Values, repeated: bool = True) -> DeflatedInverse:
        values = self.entries(self._state(stage, unknowns))
        tangent = self.equations.at(stage.t).tangent(values, self.boundary_data(stage.t).natural)
        return self.invert(tangent, stage.gamma, repeated)

    def solve_stage(
        self, stage: Stage, inverse: DeflatedInverse, jacobian: Factorised | None
    ) -> SolvedStep:
        """y, by one solve with `inverse`, or by Newton's method from the `carried` Jacobian."""
        if jacobian is None:
            zero = jnp.zeros(len(self.equations.unknowns))
            unknowns = -inverse(self._residual(stage, zero))
            return SolvedStep(self._state(stage, unknowns), jnp.array(True), reusable=None)

        ode = detached(self)
        constant = detached(stage)
        last = newton(
            ode.equations,
            lambda x: ode._residual(constant, x),
            lambda x: ode._invert_at(constant, x),
            start=jnp.pad(constant.guess[: self.free_count], (0, self.equations.ghost_count)),
            template=detached(inverse),
            jacobian=detached(jacobian),
        )
        # XLA drops this last factorisation unless a derivative is taken.
        at_root = ode._invert_at(constant, last.x, repeated=False)
        unknowns = with_implicit_derivatives(lambda x: self._residual(stage, x), last.x, at_root)
        found = jnp.asarray(last.has_converged)
        return SolvedStep(self._state(stage, unknowns), found, reusable=last.jacobian)
