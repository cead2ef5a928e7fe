"""The two-step backward differentiation formula, as a diffrax solver.

With the step h = t₁ − t₀ and its ratio ω to the step before,

    y₁ = ŷ + β h f(t₁, y₁),    ŷ = (1 + α) y₀ − α y₋₁,
    α = ω² / (1 + 2ω),         β = (1 + ω) / (1 + 2ω).

ω = 0 gives backward Euler, which takes the first step. See Hairer, Nørsett and Wanner, *Solving
Ordinary Differential Equations I*, section III.5.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import diffrax
import jax
import jax.numpy as jnp
from diffrax import AbstractTerm
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._runtime.types import Values
from .dense_newton import dense_newton

Time: TypeAlias = float | int | Values

StepResult: TypeAlias = tuple[PyTree, PyTree, dict[str, PyTree], PyTree, diffrax.RESULTS]
"""What diffrax wants of a step: y₁, its error, the dense output, the state and the outcome."""


def outcome(succeeded: Bool[Values, ""], success: Any = diffrax.RESULTS.successful) -> Any:
    """diffrax's code for an implicit step."""
    failure: Any = diffrax.RESULTS.nonlinear_divergence
    return diffrax.RESULTS.where(succeeded, success, failure)


def _combination(*terms: tuple[ArrayLike, PyTree]) -> PyTree:
    """Σ weight·tree over the terms, in the precision of the first tree."""
    weights = [weight for weight, _ in terms]
    trees = [tree for _, tree in terms]

    def combine(*leaves: Array) -> Array:
        total = sum(weight * leaf for weight, leaf in zip(weights, leaves, strict=True))
        return jnp.asarray(total, jnp.result_type(leaves[0]))

    return jax.tree.map(combine, *trees)


def _nonzero(x: Time) -> Array:
    return jnp.where(x == 0, 1, x)


class Parabola(diffrax.AbstractLocalInterpolation):
    """Dense output: (1 − s) y₀ + s y₁ + s (s − 1) curvature, with s = (t − t₀) / (t₁ − t₀)."""

    t0: Time
    t1: Time
    y0: PyTree
    y1: PyTree
    curvature: PyTree

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return _combination((1, self.evaluate(t1)), (-1, self.evaluate(t0)))
        s = (t0 - self.t0) / _nonzero(self.t1 - self.t0)
        return _combination((1 - s, self.y0), (s, self.y1), (s * (s - 1), self.curvature))


class ImplicitStep(NamedTuple):
    """The equation y₁ = explicit + beta·(t1 − t0)·f(t1, y₁), where f is `terms` with `args`.

    `predicted` extrapolates the earlier steps to t1.
    """

    terms: AbstractTerm
    t0: Time
    t1: Time
    args: PyTree
    explicit: PyTree
    beta: Float[Array, ""]
    predicted: PyTree


class SolvedStep(NamedTuple):
    """y₁, whether it was `found`, and whatever the next step's solve can reuse."""

    y1: PyTree
    found: Bool[Array, ""]
    reusable: PyTree


class _History(NamedTuple):
    """y₋₁, the derivative at y₀, and the step between them, which is 0 at the start."""

    previous: PyTree
    slope: PyTree
    step: Float[Array, ""]


class BDF2State(NamedTuple):
    history: _History
    reusable: PyTree


class BDF2(diffrax.AbstractAdaptiveSolver):
    """The second-order backward differentiation formula, an L-stable diffrax solver.

    It starts, and restarts after a jump, with one backward-Euler step. Steps may vary, down to
    the size of rounding, and an error estimate serves adaptive controllers. Dense output is
    quadratic. It solves each step by Newton's method with a dense Jacobian, except as the `solver`
    of `evolve`, where it reuses a sparse factorisation.

    Examples:
        >>> import diffrax
        >>> term = diffrax.ODETerm(lambda t, y, args: -1e6 * (y - jnp.cos(t)))
        >>> result = diffrax.diffeqsolve(term, rbfx.BDF2(), 0.0, 1.0, 0.1, 0.0)
        >>> print(f"{result.ys[0]:.4f}")
        0.5403
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Parabola]] = Parabola

    def order(self, terms: AbstractTerm) -> int:
        return 2

    def error_order(self, terms: AbstractTerm) -> int:
        return 3

    def func(self, terms: AbstractTerm, t0: Time, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(self, terms: AbstractTerm, t0: Time, t1: Time, y0: PyTree, args: PyTree) -> BDF2State:
        step = jnp.asarray(t1 - t0)
        change = terms.vf_prod(t0, y0, args, terms.contr(t0, t1))
        slope = _combination((0, y0), (1 / _nonzero(step), change))
        return BDF2State(_History(y0, slope, jnp.zeros_like(step)), reusable=None)

    def step(
        self,
        terms: AbstractTerm,
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: PyTree,
        solver_state: BDF2State,
        made_jump: bool | Values,
    ) -> StepResult:
        history = solver_state.history
        step = jnp.asarray(t1 - t0, history.step.dtype)
        # Over a step this much shorter than its neighbour, y changes by little more than rounding.
        tiny = jnp.finfo(step.dtype).eps ** 0.5
        restarts = (history.step <= tiny * step) | made_jump
        omega = jnp.where(restarts, 0, step / jnp.where(restarts, 1, history.step))
        alpha = omega**2 / (1 + 2 * omega)
        beta = (1 + omega) / (1 + 2 * omega)
        explicit = _combination((1 + alpha, y0), (-alpha, history.previous))

        # Milne's estimate, from the parabola through y₋₁ and y₀ that has the slope at y₀.
        predicted = _combination(
            (1 - omega**2, y0), (omega**2, history.previous), (step * (1 + omega), history.slope)
        )
        equation = ImplicitStep(terms, t0, t1, args, explicit, beta, predicted)
        y1, found, reusable = self._solve_step(equation, y0, solver_state.reusable)
        error = _combination((beta / (1 + beta), y1), (-beta / (1 + beta), predicted))
        # An infinite error makes an adaptive controller retry with a shorter step.
        error = jax.tree.map(lambda entry: jnp.where(found, entry, jnp.inf), error)

        curvature = _combination(
            (omega / (1 + omega), y1), (-omega, y0), (omega**2 / (1 + omega), history.previous)
        )
        dense = {"y0": y0, "y1": y1, "curvature": curvature}

        rate = 1 / (beta * _nonzero(step))
        advanced = _History(y0, _combination((rate, y1), (-rate, explicit)), step)
        # A tiny step leaves the history as it was, so that the next one keeps its order.
        is_tiny = ~restarts & (step < tiny * history.step)
        kept = history._replace(step=history.step + step)
        history = jax.tree.map(lambda old, new: jnp.where(is_tiny, old, new), kept, advanced)
        return y1, error, dense, BDF2State(history, reusable), outcome(found)

    def _solve_step(self, equation: ImplicitStep, guess: PyTree, reusable: PyTree) -> SolvedStep:
        terms = equation.terms
        step = terms.contr(equation.t0, equation.t1)

        def residual(y: PyTree) -> PyTree:
            change = terms.vf_prod(equation.t1, y, equation.args, step)
            return _combination((1, y), (-1, equation.explicit), (-equation.beta, change))

        root = dense_newton(residual, guess)
        return SolvedStep(root.value, root.found, reusable)
