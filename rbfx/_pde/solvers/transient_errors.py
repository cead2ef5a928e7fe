"""The error of a solution in time, from a second run in the richer space on the same mesh."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..._geometry.nodes.nodes import Nodes
from ..._runtime.tracing import detached, namespace, take
from ..equations import SteadySystem
from ..galerkin.problem import galerkin_problem
from ..problem.problem import Problem
from ..tolerance.comparison import SAFETY, Comparison, indicators_of, largest_in_cells, scales_of
from ..tolerance.loop import concrete_data, refine_to_tolerance
from .esdirk import ESDIRK
from .running import Options, Stepped, step_through

# The share of a domain's tolerance that is left to the steps.
_SHARE_OF_STEPS = 0.25
# An error may be made between the times that are kept, so it is sought at these too.
_FRACTIONS = np.linspace(0, 1, 9)[1:]
# The tolerances that the second run of an estimate starts from, and may go down to.
_LOOSEST = 1e-4
_TIGHTEST = 1e-9


def _attempt(problem: Problem, options: Options) -> tuple[Stepped, Comparison]:
    discrete = galerkin_problem(problem, "A domain")
    kept = concrete_data(options.times)
    watched = options._replace(
        ts=namespace(options.times, options.t1).append(options.times, options.t1 * _FRACTIONS)
    )
    stepped = step_through(discrete, watched)
    values = np.asarray(concrete_data(stepped.run.values))
    richer = discrete.richer()
    better = np.asarray(detached(step_through(richer, watched, stepped.settings).run.values))

    ode = concrete_data(stepped.ode)
    system = SteadySystem(ode.equations, np.zeros(1), ode.boundary_data(0.0))
    scales = scales_of(system, problem.mass, values[-1], better[: len(kept)])
    # At t = 0 the data may jump, and are not solved for.
    judged = np.flatnonzero(kept > 0)
    space = discrete.space
    errors = SAFETY * largest_in_cells(space, values[judged], richer.space, better[judged], scales)
    sought = np.append(judged, np.arange(len(kept), len(better)))
    indicators = indicators_of(space, richer.space, better[sought], scales)

    run = stepped.run
    at_kept = take((run.values, run.velocities, run.fluxes), slice(len(kept)))
    run = run._replace(**dict(zip(("values", "velocities", "fluxes"), at_kept, strict=True)))
    return stepped._replace(run=run), Comparison(space, errors, indicators)


def on_refined_nodes(pose: Callable[[Nodes], Problem], first: Problem, options: Options) -> Stepped:
    """The run on the first nodes that reach the tolerance. They are the same at all times."""
    own = options._replace(tolerance=_SHARE_OF_STEPS * options.tolerance)

    def attempt(nodes: Nodes, last: Stepped | None) -> tuple[Stepped, Comparison]:
        problem = first if last is None else pose(nodes)
        problem = dataclasses.replace(
            problem, memo=first.memo, tolerance=options.tolerance, projects=own.may_project
        )
        return _attempt(problem, own)

    in_space = (1 - _SHARE_OF_STEPS) * options.tolerance
    return refine_to_tolerance(first.nodes, in_space, math.prod(first.shape), attempt)


def errors_at_nodes(
    problem: Problem, options: Options, values: Float[np.ndarray, "times nodes components"]
) -> Float[np.ndarray, "times nodes components"]:
    """The estimate. The second run chooses steps whose error is small beside the one it finds."""
    if problem.space is not None:
        problem = dataclasses.replace(problem, basis=problem.space.requested)
    problem = dataclasses.replace(problem, projects=options.velocity is None)
    richer = galerkin_problem(problem, "`error_estimate`").richer()
    options = options._replace(ts=options.times, injects=False)

    def differences(options: Options) -> Float[np.ndarray, "times nodes components"]:
        better = np.asarray(step_through(richer, options).run.values)
        at_nodes = better[:, : values[0].size].reshape(values.shape)
        return np.abs(at_nodes - values) * (np.asarray(options.times) > 0)[:, None, None]

    if richer.equations.has_enthalpy and richer.equations.components > 1:
        assert options.steps is not None
        return SAFETY * differences(options._replace(steps=4 * options.steps))
    options = options._replace(steps=None, solver=ESDIRK(is_wave=options.velocity is not None))
    tolerance = _LOOSEST
    while True:
        found = differences(options._replace(tolerance=tolerance))
        error = found.max() / (np.abs(values).max() or 1.0)
        if error > 3 * tolerance or tolerance <= _TIGHTEST:
            return SAFETY * found
        tolerance = max(error / 10, _TIGHTEST)
