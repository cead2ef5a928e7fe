"""The method for steps that change: Kennedy and Carpenter's ESDIRK of order 4, which is L-stable.

Its stages Yᵢ and their rates kᵢ = rate(t₀ + cᵢ h, Yᵢ) solve

    Yᵢ = y₀ + h Σⱼ aᵢⱼ kⱼ + (h/4) kᵢ,        j < i,

so all five share the matrix M − (h/4) A, and a new step needs no history. The last stage is y₁, and
its rate is the next step's k₀. An embedded formula of order 3 estimates the error.

At the start and after a jump of the data there is no k₀, and y₀ may break a constraint. So those
steps are four of backward Euler's, with the same matrix.

Source: Kennedy and Carpenter, Additive Runge–Kutta schemes for convection–diffusion–reaction
equations, Applied Numerical Mathematics 44 (2003).
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import AbstractTerm
from jaxtyping import Array, Bool, Float, PyTree

from ..._runtime.tracing import detached, when
from ..._runtime.types import Values
from .bdf2 import StepResult, Time, outcome
from .newton import Factorised, as_factorised
from .ode import ODE, EnthalpyHistory, Stage
from .step_control import StepControl
from .steppers import AbstractSparseStepper

_DIAGONAL = 0.25
_STAGES = 6
# Newton's method may leave this share of the error that a step is allowed.
_NEWTON_SHARE = 0.03
_LOOSEST = 1e-2


class _Tableau(NamedTuple):
    """a below the diagonal, c, and the weights of the rates in the error."""

    lower: Float[Values, "stages stages"]
    nodes: Float[Values, " stages"]
    error: Float[Values, " stages"]


def _kennedy_carpenter() -> _Tableau:
    _, implicit = diffrax.KenCarp4.tableau.tableaus
    rows = [np.pad(row, (0, _STAGES - len(row))) for row in (np.zeros(0), *implicit.a_lower)]
    return _Tableau(np.stack(rows), np.append(0.0, implicit.c), implicit.b_error)


def _backward_euler() -> _Tableau:
    """The last stage repeats the one before. The error leaves out k₁, which takes up any jump."""
    lower = _DIAGONAL * np.tri(_STAGES, k=-1)
    lower[:, 0] = 0.0
    lower[-1] = lower[-2]
    error = _DIAGONAL * np.array([0.0, 0.0, -1.0, 0.0, 1.0, 0.0])
    return _Tableau(lower, lower.sum(axis=1) + _DIAGONAL, error)


class _Rates(NamedTuple):
    """Those of the state, and of the enthalpy if the mass depends on u."""

    state: Float[Array, "..."]
    enthalpy: Float[Array, "..."] | None


class _Matrix(NamedTuple):
    """The inverse of M − γ·A, and the step that it belongs to."""

    jacobian: Factorised
    step: Float[Array, ""]


class _State(NamedTuple):
    rates: _Rates
    matrix: _Matrix
    is_first: Bool[Array, ""]


class _Progress(NamedTuple):
    """Within a step: the last stage, the rates so far, and whether all were found."""

    value: Float[Array, "... state"]
    rates: _Rates
    jacobian: Factorised
    found: Bool[Array, ""]


def _stage(
    ode: ODE, t: Array, explicit: Array, gamma: Array, guess: Array, history: EnthalpyHistory | None
) -> Stage:
    """For a wave, U = û + γ V and V = v̂ + γ·rate(U) make one equation for U."""
    if explicit.ndim == 2:
        u, v = explicit
        return Stage(t, u + gamma * v, gamma**2, ode.with_dirichlet(t, guess[0]))
    return Stage(t, explicit, gamma, ode.with_dirichlet(t, guess), history)


def _for_step(ode: ODE, stage: Stage, h: Array, matrix: _Matrix) -> _Matrix:
    """The matrix, made anew if the step has changed."""
    if ode.equations.has_fronts:  # Their iteration keeps none.
        return matrix
    ode, stage, h = detached((ode, stage, h))

    def made_anew(_: _Matrix) -> _Matrix:
        inverse = ode.invert_at(stage, stage.guess[: ode.free_count])
        return _Matrix(as_factorised(inverse, ode.equations), h)

    return when(h != matrix.step, made_anew, matrix)


class ESDIRK(diffrax.AbstractAdaptiveSolver, AbstractSparseStepper):
    """It steps an `ODE` under a `StepControl`, and factorises when that changes the step."""

    term_structure: ClassVar = AbstractTerm
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.ThirdOrderHermitePolynomialInterpolation
    )
    is_wave: bool
    control: StepControl | None = None

    def gammas(self, step: Time) -> list[Time]:
        return [(_DIAGONAL * step) ** (2 if self.is_wave else 1)]

    def order(self, terms: AbstractTerm) -> int:
        return 4

    def func(self, terms: AbstractTerm, t0: Time, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(self, terms: AbstractTerm, t0: Time, t1: Time, y0: PyTree, args: PyTree) -> _State:
        ode: ODE = args
        enthalpy = None
        if ode.equations.has_enthalpy:
            entries = ode.entries(y0)
            shape = jax.eval_shape(ode.equations.enthalpy_change, entries, entries, entries).shape
            enthalpy = jnp.zeros(shape)
        jacobian = as_factorised(ode.inverses[0], ode.equations)
        matrix = detached(_Matrix(jacobian, jnp.asarray(ode.step)))
        return _State(_Rates(jnp.zeros(y0.shape), enthalpy), matrix, jnp.array(True))

    def step(
        self,
        terms: AbstractTerm,
        t0: Time,
        t1: Time,
        y0: Float[Array, "... state"],
        args: PyTree,
        solver_state: _State,
        made_jump: bool | Values,
    ) -> StepResult:
        ode: ODE = args
        control = self.control
        assert control is not None
        restarts = solver_state.is_first | made_jump
        tableau = jax.tree.map(
            lambda *pair: jnp.where(restarts, *pair), _backward_euler(), _kennedy_carpenter()
        )
        h = control.rounded(t1 - t0)
        gamma = _DIAGONAL * h
        times = jnp.minimum(t0 + tableau.nodes * h, control.next_stop(t0))
        tolerance = _NEWTON_SHARE * jnp.minimum(control.tolerance, _LOOSEST)

        def advance(last: _Progress, i: Array) -> tuple[_Progress, None]:
            sums = jax.tree.map(lambda k: h * jnp.tensordot(tableau.lower[i], k, 1), last.rates)
            explicit = y0 + sums.state
            # At a restart the first rates hold the jump, and predict nothing.
            guess = jnp.where(restarts, last.value, explicit + gamma * last.rates.state[i - 1])
            history = None
            if sums.enthalpy is not None:
                history = EnthalpyHistory(ode.entries(y0), sums.enthalpy, ode.entries(y0))
            stage = _stage(ode, times[i], explicit, gamma, guess, history)
            value, found, jacobian = ode.solve_carrying(stage, last.jacobian, tolerance)

            of_enthalpy = None
            if history is not None:
                start, gain, others = history
                change = ode.equations.enthalpy_change(start, ode.entries(value), others)
                of_enthalpy = jnp.asarray(change - gain) / gamma
            if self.is_wave:
                value = jnp.stack([value, (value - explicit[0]) / gamma])
            new = _Rates((value - explicit) / gamma, of_enthalpy)
            rates = jax.tree.map(lambda k, own: k.at[i].set(own), last.rates, new)
            return _Progress(value, rates, jacobian, last.found & found), None

        history = None
        if ode.equations.has_enthalpy:
            history = EnthalpyHistory(ode.entries(y0), np.zeros(()), ode.entries(y0))
        at_start = _stage(ode, times[1], y0, gamma, y0, history)
        matrix = _for_step(ode, at_start, h, solver_state.matrix)
        rates = jax.tree.map(lambda k: jnp.stack([k] * _STAGES), solver_state.rates)
        first = _Progress(y0, rates, matrix.jacobian, jnp.array(True))
        (y1, rates, jacobian, found), _ = jax.lax.scan(advance, first, jnp.arange(1, _STAGES))

        error = jnp.where(found, h * jnp.tensordot(tableau.error, rates.state, 1), jnp.inf)
        k0, k1 = (jnp.where(restarts, y1 - y0, h * rates.state[i]) for i in (0, -1))
        last_rates = jax.tree.map(lambda k: k[-1], rates)
        state = _State(last_rates, matrix._replace(jacobian=jacobian), jnp.array(False))
        return y1, error, {"y0": y0, "y1": y1, "k0": k0, "k1": k1}, state, outcome(found)
