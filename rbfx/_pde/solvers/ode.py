"""The discretised PDE as an ODE, with the implicit step that its solvers need.

The ODE's *state* is the unknowns that are no ghosts, and then the Dirichlet values. The rate of
those is 0, and they are overwritten from the conditions. Ghosts are no part of it: they follow from
the natural conditions at each time.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._runtime.tracing import detached
from ..._runtime.types import Number, Values
from ..._sparse.solver import Inverse
from ..equations import AbstractEquations, BoundaryData
from ..problem.fields import TimeField
from .bdf2 import SolvedStep, Time
from .deflation import DeflatedInverse, Deflation
from .fronts import newton_with_fronts
from .load_signals import functions_of_time
from .loads import Schedule
from .newton import TOLERANCE, Factorised, as_factorised, newton, with_implicit_derivatives


class EnthalpyHistory(NamedTuple):
    """If the mass depends on u, M·(y − explicit) becomes H(y) − H(start) − gain.

    Attributes:
        gain: α·(H(y₀) − H(y₋₁)), as in `bdf2`.
        others: An estimate of y, from which each component's mass reads the other components.
    """

    start: Float[Values, " entries"]
    gain: Float[Values, "..."]
    others: Float[Values, " entries"]


class Stage(NamedTuple):
    """The equation y = explicit + gamma·rate(t, y).

    Attributes:
        guess: It has the Dirichlet values of y, and a guess at the others.
        prediction: A better guess, at which the equations may not be defined.
    """

    t: Time
    explicit: Float[Array, " state"]
    gamma: Time
    guess: Float[Array, " state"]
    history: EnthalpyHistory | None = None
    prediction: Float[Array, " state"] | None = None


class ODE(eqx.Module):
    """The equations with their data at any time.

    Attributes:
        step: That of equal steps, or else the first.
        auxiliary: What `equations.auxiliary_inverse` gave.
        injects: Whether a step takes the Dirichlet values from the state, not from the conditions.
        projects: As in `Problem`.
        inverses: For our own solvers, those of M − γ·A at the start, for each γ that they use.
        dirichlet_readings: How many of `boundary`, the first, give Dirichlet values.
        schedule: How the steps integrate the loads, unless they sample them.
    """

    equations: AbstractEquations
    boundary: list[TimeField]
    source: TimeField
    step: Time
    auxiliary: Inverse | None
    deflation: Deflation
    injects: bool = eqx.field(static=True)
    projects: bool = eqx.field(static=True)
    dirichlet_readings: int = eqx.field(static=True)
    schedule: Schedule | None = None
    inverses: tuple[DeflatedInverse, ...] = ()

    @property
    def free_count(self) -> int:
        """How many entries of a state have no Dirichlet value."""
        return len(self.equations.unknowns) - self.equations.ghost_count

    def boundary_data(self, t: Time) -> BoundaryData:
        return self.equations.boundary_data([reading(t) for reading in self.boundary])

    @property
    def loads(self) -> list[TimeField]:
        """The source, and the values of the natural conditions."""
        return [self.source, *self.boundary[self.dirichlet_readings :]]

    def step_ending(self, t: Time) -> Int[Array, ""]:
        """The number of that step, from 0."""
        return jnp.round(t / self.step).astype(int) - 1

    def in_step_ending(self, t: Time) -> "ODE":
        """The ODE with its loads as that step takes them."""
        if self.schedule is None:
            return self
        step = self.step_ending(t)
        loads = self.loads
        varying = [k for k, load in enumerate(loads) if functions_of_time(load)]
        if varying:
            integrated = self.schedule.fields(step, [loads[k] for k in varying])
            for k, load in zip(varying, integrated, strict=True):
                loads[k] = load
        return dataclasses.replace(
            self,
            equations=self.schedule.functions(step, self.equations),
            source=loads[0],
            boundary=[*self.boundary[: self.dirichlet_readings], *loads[1:]],
        )

    # States

    def entries(self, y: Float[Values, " state"]) -> Float[Values, " entries"]:
        """A state in the order of the entries, with 0 for any ghosts."""
        return self.equations.expand(y[: self.free_count], y[self.free_count :])

    def sizes(self, y: Float[Array, "... state"]) -> Float[Array, " components"]:
        """The largest |u| in each component of a state. A wave's has ∂u/∂t in a second row."""
        entries = self.entries(y[0] if y.ndim == 2 else y)
        return jnp.abs(entries).reshape(-1, self.equations.components).max(axis=0)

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

    def velocities(self, t: Time, v: Float[Array, " state"]) -> Float[Array, " entries"]:
        """All entries of ∂u/∂t. Those of the ghosts follow from the conditions' own rates."""
        entries = jnp.asarray(self.entries(v))
        if not self.equations.ghost_count:
            return entries
        rates = self._derivative(lambda time: self.boundary_data(time).natural, t, order=1)
        return self.equations.with_ghosts(entries, rates, self.auxiliary)

    # Rates

    def _derivative(self, data: Callable[[Time], Values], t: Time, order: int) -> Array:
        """In time, by a difference, as the data may not be smooth."""
        lag = 1e-4 ** (1 / order) * self.step
        first = jnp.maximum(t - order * lag / 2, 0)
        values = jnp.stack([data(first + k * lag) for k in range(order + 1)])
        return jnp.diff(values, order, axis=0)[0] / lag**order

    def dirichlet_rate(
        self, t: Time, y: Float[Array, " state"], order: int = 1
    ) -> Float[Array, " state"]:
        """A derivative in time of the Dirichlet values."""
        return self._derivative(lambda time: self.as_seen(time, y), t, order)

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
        equations = self.equations.at(t).with_mass_at(values, values)
        return equations.boundary_fluxes(values, -rates, self.source(t), natural)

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
        return self.equations.with_mass_at(values, values).tangent(values, boundary.natural)

    def enthalpy_history(
        self, y: Float[Array, " state"], explicit: Float[Array, " state"], alpha: float | Array
    ) -> EnthalpyHistory | None:
        """For a step of BDF2 from y, where explicit = y + α·(y − y₋₁)."""
        if not self.equations.has_enthalpy:
            return None
        start = self.entries(y)
        last_change = self.entries(explicit - y) / jnp.where(alpha == 0, 1.0, alpha)
        others = start + last_change
        gain = alpha * self.equations.enthalpy_change(start - last_change, start, others)
        return EnthalpyHistory(start, gain, others)

    def carried(self, inverse: DeflatedInverse) -> Factorised | None:
        """What a step starts from and passes on, if the Jacobian may change."""
        if self.equations.has_constant_jacobian:
            return None
        return detached(as_factorised(inverse, self.equations))

    def _unknowns(self, y: Float[Array, " state"]) -> Float[Array, " unknowns"]:
        return jnp.pad(y[: self.free_count], (0, self.equations.ghost_count))

    def _state(self, stage: Stage, unknowns: Float[Values, " unknowns"]) -> Float[Array, " state"]:
        return stage.guess.at[: self.free_count].set(unknowns[: self.free_count])

    def _residual(self, stage: Stage, unknowns: Float[Values, " unknowns"]) -> Values:
        """M·(y − explicit) − γ·(A(y) + loads)."""
        y = self._state(stage, unknowns)
        values = self.equations.expand(unknowns, y[self.free_count :])
        inertia = self.entries((stage.explicit - y) / stage.gamma)
        natural = self.boundary_data(stage.t).natural
        equations = self.equations.at(stage.t)
        source = self.source(stage.t)
        if stage.history is not None:
            start, gain, others = stage.history
            source = (
                source - (equations.enthalpy_change(start, values, others) - gain) / stage.gamma
            )
            inertia = None
        return -stage.gamma * equations.residual(values, inertia, source, natural)

    def invert_at(
        self, stage: Stage, unknowns: Values, repeated: bool = True, change: Values | None = None
    ) -> DeflatedInverse:
        values = self.entries(self._state(stage, unknowns))
        equations = self.equations.at(stage.t)
        if stage.history is not None:
            reach = None if change is None else self.equations.expand(change, np.zeros(0))
            equations = equations.with_mass_at(values, stage.history.others, reach)
        tangent = equations.tangent(values, self.boundary_data(stage.t).natural)
        return self.invert(tangent, stage.gamma, repeated)

    def _solve_with_fronts(self, stage: Stage, jacobian: Factorised) -> SolvedStep:
        ode = detached(self)
        constant = detached(stage)
        root = newton_with_fronts(
            ode.equations,
            lambda x: ode._residual(constant, x),
            lambda x, change: ode.invert_at(constant, x, repeated=False, change=change),
            start=constant.guess[: self.free_count],
        )
        at_root = ode.invert_at(constant, root.x, repeated=False)
        unknowns = with_implicit_derivatives(lambda x: self._residual(stage, x), root.x, at_root)
        return SolvedStep(self._state(stage, unknowns), root.has_converged, reusable=jacobian)

    def solve_stage(
        self, stage: Stage, inverse: DeflatedInverse, jacobian: Factorised | None
    ) -> SolvedStep:
        """y, by one solve with `inverse`, or by Newton's method from the `carried` Jacobian."""
        if jacobian is None:
            zero = jnp.zeros(len(self.equations.unknowns))
            unknowns = -inverse(self._residual(stage, zero))
            return SolvedStep(self._state(stage, unknowns), jnp.array(True), reusable=None)
        return self.solve_carrying(stage, jacobian, TOLERANCE)

    def solve_carrying(self, stage: Stage, jacobian: Factorised, tolerance: Number) -> SolvedStep:
        """y, from a Jacobian that a loop carries. If that is constant, it must have this γ."""
        if self.equations.has_fronts:
            return self._solve_with_fronts(stage, jacobian)

        ode, constant, jacobian, tolerance = detached((self, stage, jacobian, tolerance))
        equations = ode.equations
        template = ode.inverses[0]
        if equations.has_constant_jacobian:
            at_root = eqx.combine(jacobian.arrays, template, is_leaf=equations.is_geometry)
            root = -at_root(ode._residual(constant, jnp.zeros(len(equations.unknowns))))
            found = jnp.isfinite(root).all()
        else:
            last = newton(
                equations,
                lambda x: ode._residual(constant, x),
                lambda x: ode.invert_at(constant, x),
                start=self._unknowns(constant.guess),
                template=template,
                jacobian=jacobian,
                tolerance=jnp.asarray(tolerance),
                prediction=jax.tree.map(self._unknowns, constant.prediction),
            )
            root = last.x
            found = jnp.asarray(last.has_converged)
            jacobian = last.jacobian
            # XLA drops this last factorisation unless a derivative is taken.
            at_root = ode.invert_at(constant, root, repeated=False)
        unknowns = with_implicit_derivatives(lambda x: self._residual(stage, x), root, at_root)
        return SolvedStep(self._state(stage, unknowns), found, reusable=jacobian)
