"""The two-step backward differentiation formula, as a diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
from diffrax import AbstractTerm
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from ..._runtime.types import Values

Time: TypeAlias = float | int | Values

_NEWTON_STEPS = 50
FAILED: Any = diffrax.RESULTS.nonlinear_divergence


def _iterate(
    update: Callable[[Array], Values], start: Array, tolerance: ArrayLike, limit: ArrayLike
) -> tuple[Array, Array]:
    """Repeat y ← update(y) until y settles, and say whether it did."""

    def unsettled(carry: tuple) -> Array:
        y, settled, count = carry
        return ~settled & (count < limit) & jnp.isfinite(y).all()

    def advance(carry: tuple) -> tuple:
        y, _, count = carry
        new = jnp.asarray(update(y))
        # A component near zero is measured against the largest one.
        scale = jnp.abs(new) + 1e-3 * jnp.maximum(jnp.abs(new).max(), jnp.abs(start).max())
        settled = (jnp.abs(new - y) <= tolerance * scale).all() & jnp.isfinite(new).all()
        return new, settled, count + 1

    return jax.lax.while_loop(unsettled, advance, (start, jnp.array(False), 0))[:2]


def _solve_dense(linear: Callable[[Array], Array], vector: Array, safe: bool = False) -> Array:
    identity = jnp.eye(len(vector), dtype=vector.dtype)
    matrix = jax.vmap(linear, out_axes=1)(identity)
    if safe:  # A rejected step is differentiated too, and must not turn the gradient into NaN.
        matrix = jnp.where(jnp.isfinite(jnp.linalg.slogdet(matrix)[1]), matrix, identity)
    return lx.linear_solve(lx.MatrixLinearOperator(matrix), vector, lx.LU(), throw=False).value


def _newton(residual: Callable[[PyTree], PyTree], guess: PyTree) -> tuple[PyTree, Array]:
    """A root, or else the guess, and which. Gradients follow the implicit function theorem."""

    # A function of complex numbers need not be holomorphic, so the unknowns are their two parts.
    def split(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda y: (y.real, y.imag) if jnp.iscomplexobj(y) else y, tree)

    def joined(flat: Array) -> PyTree:
        trees = guess, unravel(flat)
        return jax.tree.map(lambda y, x: jax.lax.complex(*x) if jnp.iscomplexobj(y) else x, *trees)

    def search(function: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        def update(y: Array) -> Array:
            value, linear = jax.linearize(function, y)
            return y - _solve_dense(linear, value)

        # Convergence is quadratic, so a last step of √eps leaves only rounding.
        root, found = _iterate(update, start, jnp.finfo(start.dtype).eps ** 0.5, _NEWTON_STEPS)
        return jnp.where(found, root, start), found.astype(float)

    start, unravel = ravel_pytree(split(guess))
    root, found = jax.lax.custom_root(
        lambda y: ravel_pytree(split(residual(joined(y))))[0],
        start,
        search,
        lambda linear, vector: _solve_dense(linear, vector, safe=True),
        has_aux=True,
    )
    return joined(root), found > 0


def _mix(*pairs: tuple[ArrayLike, PyTree]) -> PyTree:
    """The sum of weight times pytree over the pairs, in the precision of the first pytree."""
    weights, trees = zip(*pairs, strict=True)

    def mix(*leaves: Array) -> Array:
        total = sum(weight * leaf for weight, leaf in zip(weights, leaves, strict=True))
        return jnp.asarray(total, jnp.result_type(leaves[0]))

    return jax.tree.map(mix, *trees)


class Parabola(diffrax.AbstractLocalInterpolation):
    """The parabola through the last three levels: the chord plus s(s − 1)·bend."""

    t0: Time
    t1: Time
    y0: PyTree
    y1: PyTree
    bend: PyTree

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return _mix((1, self.evaluate(t1)), (-1, self.evaluate(t0)))
        s = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return _mix((1 - s, self.y0), (s, self.y1), (s * (s - 1), self.bend))


ImplicitStep: TypeAlias = tuple[diffrax.AbstractTerm, Time, Time, PyTree, PyTree, Array]
"""The f, t0, t1, args, known and share of the equation y = known + share·(t1 − t0)·f(t1, y)."""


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

    def init(self, terms: AbstractTerm, t0: Time, t1: Time, y0: PyTree, args: PyTree) -> PyTree:
        """The state: the previous level, the slope here, the previous step (0: none), a memo."""
        step = jnp.asarray(t1 - t0)
        change = terms.vf_prod(t0, y0, args, terms.contr(t0, t1))
        slope = _mix((0, y0), (1 / jnp.where(step == 0, 1, step), change))
        return y0, slope, jnp.zeros_like(step), None

    def step(
        self,
        terms: AbstractTerm,
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: PyTree,
        solver_state: tuple,
        made_jump: bool | Values,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], tuple, diffrax.RESULTS]:
        before, slope, last_step, memo = solver_state
        step = jnp.asarray(t1 - t0, last_step.dtype)
        # Over a step this much shorter than its neighbour, y changes by little more than rounding.
        tiny = jnp.finfo(step.dtype).eps ** 0.5
        first = (last_step <= tiny * step) | made_jump
        # With a ratio of 0 every formula below is that of backward Euler.
        ratio = jnp.where(first, 0, step / jnp.where(first, 1, last_step))
        share = (1 + ratio) / (1 + 2 * ratio)
        lag = ratio**2 / (1 + 2 * ratio)
        known = _mix((1 + lag, y0), (-lag, before))

        y1, found, memo = self._solve_step((terms, t0, t1, args, known, share), y0, memo)

        # Milne's estimate, from the parabola through `before` and `y0` with the slope at `y0`.
        predicted = _mix((1 - ratio**2, y0), (ratio**2, before), (step * (1 + ratio), slope))
        weight = share / (1 + share)
        # An infinite error makes an adaptive controller retry with a shorter step.
        error = _mix((weight, y1), (-weight, predicted))
        error = jax.tree.map(lambda e: jnp.where(found, e, jnp.inf), error)
        curve = ratio / (1 + ratio)
        bend = _mix((curve, y1), (-ratio, y0), (curve * ratio, before))
        rate = 1 / (share * jnp.where(step == 0, 1, step))
        state = (y0, _mix((rate, y1), (-rate, known)), step)
        # A tiny step leaves the history as it was, so that the next one keeps its order.
        skipped, kept = ~first & (step < tiny * last_step), (before, slope, last_step + step)
        state = jax.tree.map(lambda old, new: jnp.where(skipped, old, new), kept, state)
        result = diffrax.RESULTS.where(found, diffrax.RESULTS.successful, FAILED)
        return y1, error, {"y0": y0, "y1": y1, "bend": bend}, (*state, memo), result

    def _solve_step(self, step: ImplicitStep, guess: PyTree, memo: PyTree) -> tuple:
        """The step's y, whether it was found, and anything to remember for the next."""
        terms, t0, t1, args, known, share = step
        change = lambda y: terms.vf_prod(t1, y, args, terms.contr(t0, t1))  # noqa: E731
        return *_newton(lambda y: _mix((1, y), (-1, known), (-share, change(y))), guess), memo
