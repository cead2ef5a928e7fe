"""Equations of second order in time, and a diffrax solver that keeps their energy."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .bdf2 import FAILED, Parabola, Time
from .dynamics import Dynamics


def wave_rate(t: Time, y: Float[Array, "2 state"], dynamics: Dynamics) -> Float[Array, "2 state"]:
    """The rate of change of (u, ∂u/∂t)."""
    return jnp.stack([y[1], dynamics.rate(t, y[0], order=2)])


class Midpoint(diffrax.AbstractSolver):
    """The implicit midpoint rule for (u, ∂u/∂t), with the sparse solves of a `Dynamics`.

    For linear equations it is Newmark's method of average acceleration: of second order, stable
    at any step, and with no damping at any frequency.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Parabola]] = Parabola

    def order(self, terms: Any) -> int:
        return 2

    def func(self, terms: Any, t0: Time, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Time, t1: Time, y0: Any, args: Any) -> Any:
        return args.first_memo()

    def step(self, terms: Any, t0: Time, t1: Time, y0: Any, args: Any, *rest: Any) -> tuple:  # pyright: ignore
        (u, v), dynamics, step = y0, args, args.step
        known = u + step / 2 * v
        given = (u + dynamics.overwrite(t1, u + step * v)) / 2
        middle, found, memo = dynamics.solve_step(
            (t0 + t1) / 2, known, given, step**2 / 4, dynamics.solvers[0], rest[0]
        )
        change = 4 * (middle - known) / step
        y1 = jnp.stack([2 * middle - u, v + change])
        dense = {"y0": y0, "y1": y1, "bend": jnp.stack([step / 2 * change, 0 * change])}
        return (
            y1,
            None,
            dense,
            memo,
            diffrax.RESULTS.where(found, diffrax.RESULTS.successful, FAILED),
        )
