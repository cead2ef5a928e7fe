"""From a discretised problem to its `Evolution`: the ODE, its run, and the checks of that."""

import dataclasses
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, PyTree

from ..._runtime.checks import Field
from ..._runtime.compiling import compiled, effort_for
from ..._runtime.host import verified
from ..._runtime.machine import memory
from ..._runtime.threads import interruptibly
from ..._runtime.tracing import detached, is_traced, known, namespace
from ..._runtime.types import Number, Values
from ..._sparse.solver import Inverse
from ..discrete import DiscreteProblem
from ..equations import AbstractEquations, SteadySystem
from ..galerkin.problem import GalerkinProblem
from ..panels import Source
from ..problem.problem import Problem
from ..results import make_evolution
from ..solution import Evolution
from .bdf2 import Time
from .breaks import INTERVALS, NO_BREAKS, Breaks, find_breaks
from .continuation import source_shifts
from .deflation import make_deflation
from .esdirk import ESDIRK
from .growth import check_growth
from .load_signals import functions_of_time, signals_in_time
from .loads import Scheme, plan_loads
from .ode import ODE
from .step_control import FIRST_STEP, StepControl
from .steppers import AbstractSparseStepper, EqualStepBDF2, Midpoint
from .stepping import Run, Stepping, integrate, steps_per_poll
from .time_tolerance import Attempt, Settings, run_to_tolerance

# A run has about this many copies of its results at once: states, values, rates and a checked one.
_COPIES_OF_RESULTS = 4
# And about this many numbers for each step: its time, and the sizes that bound its growth.
_NUMBERS_PER_STEP = 16
# From this many steps on, a matrix is worth the factorisation that suits repeated solves.
_MANY_STEPS = 9
# About how many solves a run takes that chooses its steps.
_USUAL_SOLVES = 250
_USUAL_ITERATIONS = 5


class Options(NamedTuple):
    """The arguments of `evolve` that say where to start and how to step.

    Attributes:
        steps: None if they are chosen, to reach the `tolerance`. Then there are `ts`.
    """

    initial: Field
    velocity: Field | None
    t1: Float[Values, ""]
    steps: int | None
    tolerance: float
    ts: Float[Values, " times"] | None
    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint
    injects: bool

    @property
    def may_project(self) -> bool:
        """Whether the solver can start from values that differ from the Dirichlet values."""
        is_ours = type(self.solver) in (EqualStepBDF2, ESDIRK)
        return is_ours and self.velocity is None and not self.injects

    @property
    def times(self) -> Float[Values, " times"]:
        """Those that are kept."""
        if self.ts is not None:
            return self.ts
        assert self.steps is not None
        return self.t1 * np.linspace(0, 1, self.steps + 1)


class Stepped(NamedTuple):
    """A run whose values were checked, and the settings under which any steps were chosen."""

    discrete: DiscreteProblem
    ode: ODE
    run: Run
    settings: Settings | None


def step_through(
    discrete: DiscreteProblem, options: Options, settings: Settings | None = None
) -> Stepped:
    """With the `settings` of a like run, steps are chosen once, and their error is not checked."""
    _check_fits(discrete, options)
    start = _read_state(discrete, options.initial, "initial")
    ode = _make_ode(discrete, start, options)
    if options.velocity is not None:
        rows = [start, _read_state(discrete, options.velocity, "velocity")]
        start = namespace(rows).stack(rows)

    if options.steps is not None:
        ode, run = _in_equal_steps(discrete.problem, ode, start, options, options.steps)
    else:
        attempt, with_gradient = _attempts(discrete.problem, ode, start, options)
        if settings is None:
            run, settings = run_to_tolerance(ode, attempt, with_gradient, options.tolerance)
        else:
            run = with_gradient(settings)
    values = _checked_values(run, options, ode, discrete)
    return Stepped(discrete, ode, run._replace(values=values), settings)


def evolution_of(stepped: Stepped, times: Float[Values, " times"]) -> Evolution:
    discrete = stepped.discrete
    run = stepped.run
    times = jnp.asarray(times)
    space = discrete.space
    shape = discrete.problem.shape
    velocities = None
    if run.velocities is not None:
        velocities = make_evolution(run.velocities, times, space, shape)
    record = discrete.transient_record()
    dilatation = None
    if discrete.has_dilatation:
        dilatation = jax.lax.map(lambda level: discrete.dilatation(*level), (times, run.values))
    return make_evolution(
        run.values, times, space, shape, run.fluxes, record, velocities, dilatation
    )


def _check_fits(discrete: DiscreteProblem, options: Options) -> None:
    """XLA aborts the interpreter when it runs out of memory."""
    steps = options.steps or 0
    kept = steps + 1 if options.ts is None else len(options.ts)
    entries = len(discrete.equations.order) * (1 if options.velocity is None else 2)
    needed = 8 * (_COPIES_OF_RESULTS * kept * entries + _NUMBERS_PER_STEP * steps)
    if needed > memory():
        raise ValueError(
            f"The steps, with {entries} values kept at each of {kept} times, need about "
            f"{needed / 2**30:.0f} GiB of memory, and there are {memory() / 2**30:.0f} GiB. Name "
            "only the times that you need in `ts`, or take fewer steps."
        )


def _read_state(discrete: DiscreteProblem, data: Field, name: str) -> Float[Values, " state"]:
    unknowns = discrete.equations.unknowns
    free = unknowns[: len(unknowns) - discrete.equations.ghost_count]
    return discrete.read_state(data, name)[np.append(free, discrete.dirichlet_entries)]


def _dirichlet_readings(discrete: DiscreteProblem) -> int:
    """How many of the conditions' readings it takes to give all Dirichlet values."""
    remaining = len(discrete.dirichlet_entries)
    count = 0
    while remaining > 0:
        remaining -= len(discrete.boundary[count].locations.points())
        count += 1
    return count


def _check_suits(equations: AbstractEquations, options: Options) -> None:
    is_default = type(options.solver) in (EqualStepBDF2, ESDIRK) and options.velocity is None
    if not (is_default or known(equations.mass, 1.0).all()):
        raise ValueError(
            "A component with `mass` 0, such as a pressure, needs the default `solver` and no "
            "`velocity`."
        )
    if equations.has_enthalpy and not is_default:
        raise ValueError("A `mass` that depends on u needs the default `solver` and no `velocity`.")
    if equations.has_enthalpy and equations.components > 1 and options.steps is None:
        raise ValueError("In a system, a `mass` that depends on u needs a number of `steps`.")


def _make_ode(discrete: DiscreteProblem, start: Float[Values, " state"], options: Options) -> ODE:
    solver = options.solver
    steps = options.steps
    step = options.t1 * FIRST_STEP if steps is None else options.t1 / steps
    equations = discrete.equations
    _check_suits(equations, options)
    boundary = discrete.boundary_in_time()
    constraints = np.flatnonzero(known(equations.mass, 1.0) == 0)
    # M fixes the level of every component but a constraint's.
    null_space = []
    if len(constraints):
        at_start = equations.boundary_data([reading(0.0) for reading in boundary])
        system = detached(SteadySystem(equations, np.zeros(1), at_start))
        unknowns = detached(start)[: len(equations.unknowns)]
        null_space = discrete.null_space(system, unknowns, constraints)

    is_ours = type(solver) in (EqualStepBDF2, Midpoint, ESDIRK)
    ode = ODE(
        equations=equations,
        boundary=boundary,
        source=discrete.source,
        step=step,
        auxiliary=equations.auxiliary_inverse(explicit=not is_ours),
        deflation=make_deflation(discrete.space, equations, null_space),
        injects=options.injects,
        projects=discrete.problem.projects and isinstance(discrete, GalerkinProblem),
        dirichlet_readings=_dirichlet_readings(discrete),
    )
    if not is_ours:
        return ode
    assert isinstance(solver, AbstractSparseStepper)
    tangent = ode.initial_tangent(start)
    repeated = steps is None or steps >= _MANY_STEPS or not equations.has_constant_jacobian
    inverses = tuple(ode.invert(tangent, gamma, repeated) for gamma in solver.gammas(step))
    return dataclasses.replace(ode, inverses=inverses)


def _signals(data: PyTree, problem: Problem, intervals: int) -> Source | None:
    """Those of the data that depend on time, if any do."""
    functions = functions_of_time(data)
    if not functions:
        return None
    assert problem.times is not None
    return signals_in_time(functions, np.asarray(problem.nodes.points), problem.times, intervals)


def _run(ode: ODE, start: Float[Values, "... state"], stepping: Stepping, steps: int) -> Run:
    """`steps` is about how many it takes."""
    solves = steps * (1 if ode.equations.has_constant_jacobian else _USUAL_ITERATIONS)
    effort = effort_for(ode, start, stepping, passes=solves)
    program = compiled(integrate, ode, start, stepping, effort=effort)
    is_brief = stepping.control is None and steps <= steps_per_poll(ode)
    if is_brief or is_traced(ode, start, stepping):
        return program(None)
    return interruptibly(program, "Stepping", float(stepping.levels[-1]))


def _in_equal_steps(
    problem: Problem, ode: ODE, start: Float[Values, "... state"], options: Options, steps: int
) -> tuple[ODE, Run]:
    """The ODE with a plan for its loads, and its run."""
    levels = options.t1 * np.linspace(0, 1, steps + 1)
    signals = _signals([ode.loads, ode.equations], problem, steps)
    if signals is not None:
        schemes: dict[type, Scheme] = {EqualStepBDF2: "bdf2", Midpoint: "midpoint"}
        schedule = plan_loads(signals, levels, schemes.get(type(options.solver), "other"))
        ode = dataclasses.replace(ode, schedule=schedule)
    has_bound = problem.has_linear_operator and options.velocity is None
    stepping = Stepping(levels, options.ts, options.solver, options.adjoint, keeps_sizes=has_bound)
    return ode, _run(ode, start, stepping, steps)


def _attempts(
    problem: Problem, ode: ODE, start: Float[Values, "... state"], options: Options
) -> tuple[Attempt, Attempt]:
    """Runs that choose their steps: with no gradient, and with any that the data have."""
    t1 = options.t1
    signals = _signals([ode.source, ode.boundary, ode.equations], problem, INTERVALS)
    breaks = NO_BREAKS if signals is None else find_breaks(signals, t1)
    outputs = namespace(options.times).sort(detached(options.times))
    ends = t1 * np.array([0.0, 1.0])
    data = ode, start, Stepping(ends, options.ts, options.solver, options.adjoint, False), breaks

    def attempt(data: tuple[ODE, Values, Stepping, Breaks], settings: Settings) -> Run:
        ode, start, stepping, breaks = data
        control = StepControl(stepping.levels[-1], *settings, breaks, outputs)
        return _run(ode, start, dataclasses.replace(stepping, control=control), _USUAL_SOLVES)

    with_gradient = Partial(attempt, data)
    if not is_traced(data):
        return with_gradient, with_gradient
    return Partial(attempt, detached(data)), with_gradient


def _check_finished(_: object, failed_at: Float[np.ndarray, ""], inverses: list[Inverse]) -> None:
    if failed_at == np.inf:
        return
    for inverse in inverses:
        inverse.check()
    raise ValueError(
        f"The solution stopped being finite, or its implicit step found no solution, at "
        f"t = {failed_at:.6g}. Check the sign of the operator, and that the "
        "source, reaction and boundary values are finite there. An explicit solver or a fast "
        "reaction may need more steps, and a fixed shape parameter may be too flat."
    )


def _imbalance(
    discrete: DiscreteProblem, ode: ODE, t: Time, values: Float[Values, " entries"]
) -> Number:
    """What the constraints lack at this time. It raises if that is more than discretisation."""
    system = SteadySystem(ode.equations.at(t), -ode.source(t), ode.boundary_data(t))
    x = values[ode.equations.unknowns]
    errors = discrete.data_errors(system)
    return source_shifts(system, x, system.tangent(x), ode.deflation, ode.inverses[0], errors).sum()


def _checked_values(
    run: Run, options: Options, ode: ODE, discrete: DiscreteProblem
) -> Float[Values, "times entries"]:
    inverses = [] if ode.auxiliary is None else [ode.auxiliary]
    inverses += [deflated.inverse for deflated in ode.inverses]
    values = verified(run.values, _check_finished, run.failed_at, inverses)
    if run.sizes is not None:
        context = run.start, run.sizes, ode.step, ode.equations, discrete.coefficients
        values = verified(values, check_growth, *context)
    if ode.deflation.levels:
        imbalance = _imbalance(discrete, *detached((ode, options.times[-1], values[-1])))
        values = values + 0 * imbalance  # Under `jit`, this keeps its check in the program.
    return values
