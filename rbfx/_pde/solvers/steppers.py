"""The solvers that take equal steps of an `ODE`, with sparse factorisations."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from diffrax import AbstractTerm
from jaxtyping import Array, Float, PyTree

from ..._runtime.types import Values
from .bdf2 import BDF2, BDF2State, ImplicitStep, Parabola, SolvedStep, StepResult, Time, outcome
from .newton import Factorised
from .ode import ODE, Stage


class AbstractSparseStepper(eqx.Module):
    """A diffrax solver whose `args` are an `ODE`, and which steps by its `Stage`s."""

    @abc.abstractmethod
    def gammas(self, step: Time) -> list[Time]:
        """The γ of each of `ODE.inverses`."""


class EqualStepBDF2(BDF2, AbstractSparseStepper):
    """`BDF2` with one factorisation for its backward-Euler start, and one for all later steps."""

    def gammas(self, step: Time) -> list[Time]:
        return [step, step * 2 / 3]

    def init(self, terms: AbstractTerm, t0: Time, t1: Time, y0: PyTree, args: PyTree) -> BDF2State:
        state = super().init(terms, t0, t1, y0, args)
        return state._replace(reusable=args.carried(args.inverses[-1]))

    def _solve_step(self, equation: ImplicitStep, guess: PyTree, reusable: PyTree) -> SolvedStep:
        ode: ODE = equation.args
        is_first = equation.beta == 1

        def pick(at_first: PyTree, later: PyTree) -> PyTree:
            def either(a: Any, b: Any) -> Any:
                return a if a is b else jnp.where(is_first, a, b)

            return jax.tree.map(either, at_first, later)

        stage = Stage(
            t=equation.t1,
            explicit=equation.explicit,
            # The nominal step stands in for the actual one, which differs in its last bits.
            gamma=pick(1.0, 2 / 3) * ode.step,
            guess=ode.as_seen(equation.t1, equation.explicit)
            .at[: ode.free_count]
            .set(guess[: ode.free_count]),
            history=ode.enthalpy_history(guess, equation.explicit, alpha=pick(0.0, 1 / 3)),
            prediction=pick(guess, equation.predicted),
        )
        first_inverse, later_inverse = ode.inverses
        jacobian = pick(ode.carried(first_inverse), reusable)
        solved = ode.solve_stage(stage, pick(first_inverse, later_inverse), jacobian)
        # The first step's Jacobian has another γ, and is of no use to the second.
        return solved._replace(reusable=pick(reusable, solved.reusable))


class Midpoint(diffrax.AbstractSolver, AbstractSparseStepper):
    """The implicit midpoint rule for u'' = a(t, u), on the state (u, v) with v = u'.

    The mean ū of u₀ and u₁ solves ū = u₀ + (h/2) v₀ + (h²/4) a(t₀ + h/2, ū), and v₁ = v₀ + h a.
    For linear equations it is Newmark's method of average acceleration: of second order, stable
    at any step, and with no damping at any frequency.
    """

    term_structure: ClassVar = AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Parabola]] = Parabola

    def gammas(self, step: Time) -> list[Time]:
        return [step**2 / 4]

    def order(self, terms: AbstractTerm) -> int:
        return 2

    def func(self, terms: AbstractTerm, t0: Time, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(
        self, terms: AbstractTerm, t0: Time, t1: Time, y0: PyTree, args: PyTree
    ) -> Factorised | None:
        return args.carried(args.inverses[0])

    def step(
        self,
        terms: AbstractTerm,
        t0: Time,
        t1: Time,
        y0: Float[Array, "2 state"],
        args: PyTree,
        solver_state: Factorised | None,
        made_jump: bool | Values,
    ) -> StepResult:
        ode: ODE = args
        h = ode.step
        u, v = y0
        stage = Stage(
            t=(t0 + t1) / 2,
            explicit=u + h / 2 * v,
            gamma=h**2 / 4,
            guess=(u + ode.with_dirichlet(t1, u + h * v)) / 2,
        )
        mean, found, jacobian = ode.solve_stage(stage, ode.inverses[0], solver_state)
        kick = 4 * (mean - stage.explicit) / h
        y1 = jnp.stack([2 * mean - u, v + kick])
        dense = {"y0": y0, "y1": y1, "curvature": jnp.stack([h / 2 * kick, 0 * kick])}
        return y1, None, dense, jacobian, outcome(found)


def innermost(solver: diffrax.AbstractSolver) -> Any:
    """The solver inside any wrappers."""
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return solver
