"""The solver and the adjoint that `evolve` uses, from what the user gave."""

from typing import Any

import diffrax
import equinox as eqx
from lineax.internal import max_norm

from .bdf2 import BDF2
from .esdirk import ESDIRK
from .steppers import EqualStepBDF2, Midpoint, innermost


def _with_tolerances(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """diffrax's implicit solvers take their tolerances from a controller that we lack."""
    for name, value in {"rtol": 1e-9, "atol": 1e-9, "norm": max_norm}.items():

        def setting(solver: diffrax.AbstractSolver, name: str = name) -> Any:
            return getattr(innermost(solver).root_finder, name, 0.0)

        given = setting(solver)
        if not (callable(given) or eqx.is_array_like(given)):
            solver = eqx.tree_at(setting, solver, value)
    return solver


def as_solver(
    solver: diffrax.AbstractSolver | None, is_wave: bool, has_equal_steps: bool
) -> diffrax.AbstractSolver:
    if solver is None and not has_equal_steps:
        return ESDIRK(is_wave)
    # Not `isinstance`, which diffrax passes on through wrappers that take steps of other sizes.
    is_bdf2 = type(solver) is BDF2
    if is_wave and is_bdf2:
        raise ValueError("BDF2 damps waves. With a `velocity`, leave `solver` out.")
    if is_bdf2 and not has_equal_steps:
        raise ValueError(
            "BDF2 takes equal steps here. Give their number as `steps`, or no `solver`."
        )
    if solver is None or is_bdf2:
        return Midpoint() if is_wave else EqualStepBDF2()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise ValueError(
            f"`solver` must be a diffrax solver such as diffrax.Tsit5(), not {solver}."
        )
    if not (has_equal_steps or isinstance(solver, diffrax.AbstractAdaptiveSolver)):
        raise ValueError(
            f"{type(solver).__name__} has no estimate of its error, and so cannot choose its "
            "steps. Give their number as `steps`, or leave `solver` out."
        )
    inner = innermost(solver)
    terms = inner.term_structure
    if not (isinstance(terms, type) and issubclass(diffrax.ODETerm, terms)):
        raise ValueError(
            f"{type(inner).__name__} needs an equation split into several terms, and `evolve` has "
            "one. Use the default, or a solver such as diffrax.Kvaerno3() or diffrax.Tsit5()."
        )
    return _with_tolerances(solver) if isinstance(inner, diffrax.AbstractImplicitSolver) else solver


def as_adjoint(adjoint: diffrax.AbstractAdjoint | None) -> diffrax.AbstractAdjoint:
    if adjoint is None:
        return diffrax.RecursiveCheckpointAdjoint()
    unfit = diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint
    if not isinstance(adjoint, diffrax.AbstractAdjoint) or isinstance(adjoint, unfit):
        raise ValueError(
            f"`adjoint` must differentiate the steps themselves, and {type(adjoint).__name__} does "
            "not: diffusion cannot be run backwards, nor is the last state a steady one. Leave it "
            "out, or use diffrax.DirectAdjoint() or diffrax.ForwardMode()."
        )
    return adjoint
