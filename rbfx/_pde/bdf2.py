"""The two-step backward differentiation formula, as a diffrax solver."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Inexact

_NEWTON_STEPS = 50
FAILED: Any = diffrax.RESULTS.nonlinear_divergence


class AbstractImplicitSystem(eqx.Module):
    """Passed as `args`, it solves the implicit equation of each equal step in its own way."""

    @abc.abstractmethod
    def solve_step(self, t: Any, known: Any, guess: Any, first: Any) -> tuple[Any, Any]:
        """The y with y = known + γ·f(t, y), and whether it was found.

        γ is the step if `first` is true, and two thirds of it otherwise.
        """


def iterate(
    update: Callable[[Any], Any], start: Inexact[Array, " n"], tolerance: Any, limit: Any
) -> tuple[Inexact[Array, " n"], Bool[Array, ""]]:
    """Repeat y ← update(y) until y settles, and say whether it did."""

    def unsettled(carry: Any) -> Any:
        y, settled, count = carry
        return ~settled & (count < limit) & jnp.isfinite(y).all()

    def advance(carry: Any) -> Any:
        y, _, count = carry
        new = update(y)
        # A component near zero is measured against the largest one.
        scale = jnp.abs(new) + 1e-3 * jnp.maximum(jnp.abs(new).max(), jnp.abs(start).max())
        settled = (jnp.abs(new - y) <= tolerance * scale).all() & jnp.isfinite(new).all()
        return new, settled, count + 1

    return jax.lax.while_loop(unsettled, advance, (start, jnp.array(False), 0))[:2]


def _solve_dense(linear: Callable[[Any], Any], vector: Any) -> Any:
    matrix = jax.vmap(linear, out_axes=1)(jnp.eye(len(vector), dtype=vector.dtype))
    return lx.linear_solve(lx.MatrixLinearOperator(matrix), vector, lx.LU(), throw=False).value


def _newton(residual: Callable[[Any], Any], guess: Any) -> tuple[Any, Any]:
    """A root of a function of a pytree, differentiated by the implicit function theorem."""
    start, unravel = ravel_pytree(guess)

    def search(function: Callable[[Any], Any], start: Any) -> Any:
        def update(y: Any) -> Any:
            value, linear = jax.linearize(function, y)
            return y - _solve_dense(linear, value)

        # Convergence is quadratic, so a last step of √eps leaves only rounding.
        root, found = iterate(update, start, jnp.finfo(start.dtype).eps ** 0.5, _NEWTON_STEPS)
        return root, found.astype(float)

    root, found = jax.lax.custom_root(
        lambda y: ravel_pytree(residual(unravel(y)))[0], start, search, _solve_dense, has_aux=True
    )
    return unravel(root), found > 0


def _mix(*pairs: tuple[Any, Any]) -> Any:
    """The sum of weight times pytree over the pairs, in the precision of the first pytree."""
    weights, trees = zip(*pairs, strict=True)

    def mix(*leaves: Any) -> Any:
        total = sum(weight * leaf for weight, leaf in zip(weights, leaves, strict=True))
        return jnp.asarray(total, jnp.result_type(leaves[0]))

    return jax.tree.map(mix, *trees)


class _Parabola(diffrax.AbstractLocalInterpolation):
    """The parabola through the last three levels: the chord plus s(s − 1)·bend."""

    t0: Any
    t1: Any
    y0: Any
    y1: Any
    bend: Any

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return _mix((1, self.evaluate(t1)), (-1, self.evaluate(t0)))
        s = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return _mix((1 - s, self.y0), (s, self.y1), (s * (s - 1), self.bend))


class BDF2(diffrax.AbstractAdaptiveSolver):
    """The second-order backward differentiation formula, an L-stable diffrax solver.

    It starts, and restarts after a jump, with one backward-Euler step. Steps may vary, and an error
    estimate serves adaptive controllers. Dense output is quadratic. On its own it solves each step
    by Newton's method with a dense Jacobian; inside `evolve` it reuses a sparse factorisation.

    Examples:
        >>> import diffrax
        >>> term = diffrax.ODETerm(lambda t, y, args: -1e6 * (y - jnp.cos(t)))
        >>> result = diffrax.diffeqsolve(term, rbfx.BDF2(), 0.0, 1.0, 0.1, 0.0)
        >>> print(f"{result.ys[0]:.4f}")
        0.5403
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., _Parabola]] = _Parabola

    def order(self, terms: Any) -> int:
        return 2

    def error_order(self, terms: Any) -> int:
        return 3

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        """The state: the previous level, the slope at this one, and the previous step (0: none)."""
        step = jnp.asarray(t1 - t0)
        change = terms.vf_prod(t0, y0, args, terms.contr(t0, t1))
        slope = _mix((0, y0), (1 / jnp.where(step == 0, 1, step), change))
        return y0, slope, jnp.zeros_like(step)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, dict[str, Any], Any, diffrax.RESULTS]:
        before, slope, last_step = solver_state
        step = jnp.asarray(t1 - t0, last_step.dtype)
        first = (last_step == 0) | made_jump
        # With a ratio of 0 every formula below is that of backward Euler.
        ratio = jnp.where(first, 0, step / jnp.where(first, 1, last_step))
        share = (1 + ratio) / (1 + 2 * ratio)
        lag = ratio**2 / (1 + 2 * ratio)
        known = _mix((1 + lag, y0), (-lag, before))

        if isinstance(args, AbstractImplicitSystem):
            y1, found = args.solve_step(t1, known, y0, first)
        else:
            control = terms.contr(t0, t1)
            y1, found = _newton(
                lambda y: _mix((1, y), (-1, known), (-share, terms.vf_prod(t1, y, args, control))),
                y0,
            )

        # Milne's estimate, from the parabola through `before` and `y0` with the slope at `y0`.
        predicted = _mix((1 - ratio**2, y0), (ratio**2, before), (step * (1 + ratio), slope))
        weight = share / (1 + share)
        # An infinite error makes an adaptive controller retry with a shorter step.
        error = jax.tree.map(
            lambda e: jnp.where(found, e, jnp.inf), _mix((weight, y1), (-weight, predicted))
        )
        curve = ratio / (1 + ratio)
        bend = _mix((curve, y1), (-ratio, y0), (curve * ratio, before))
        rate = 1 / (share * jnp.where(step == 0, 1, step))
        state = (y0, _mix((rate, y1), (-rate, known)), step)
        result = diffrax.RESULTS.where(found, diffrax.RESULTS.successful, FAILED)
        return y1, error, {"y0": y0, "y1": y1, "bend": bend}, state, result
