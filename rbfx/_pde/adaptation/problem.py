"""The mesh on which a problem's data are integrated."""

from typing import NamedTuple

from ..._geometry.nodes.found import nodes_key
from ..._runtime.cautions import caution
from ..galerkin.space import GalerkinSpace, cell_degree
from ..problem.problem import Problem
from ..topology import require_mesh
from .adapt import Adaptation, Resolution, errors_on, resolve
from .indicators import TOLERANCE
from .problem_signals import problem_signals
from .signals import Role, Signal


class ResolvedData(NamedTuple):
    """An adaptation, or None for the nodes' own mesh, and the relative error left in the loads."""

    adaptation: Adaptation | None
    load_error: float


def _of_given_space(problem: Problem) -> tuple[list[Signal], Resolution] | None:
    """The adaptation of a space that was passed, if it resolves these data too.

    It is trusted for data that are traced, since that is how to plan for those.
    """
    space = problem.space
    if not isinstance(space, GalerkinSpace) or space.adaptation is None:
        return None
    signals = problem_signals(problem, space.adaptation.mesh)
    signals = [signal for signal in signals if not signal.is_guessed]
    errors = errors_on(space.adaptation, signals, problem.duration)
    if max(errors, default=0.0) > 2 * TOLERANCE:
        return None
    return signals, Resolution(space.adaptation, errors)


def _of_nodes(problem: Problem, task: str) -> tuple[list[Signal], Resolution]:
    nodes = problem.nodes
    given = problem.space
    mesh = require_mesh(nodes, task)
    signals = problem_signals(problem, mesh)
    if not signals:
        return signals, Resolution(None, ())
    basis = (
        problem.basis.resolve(nodes.dimension, len(nodes.points)) if given is None else given.basis
    )
    quadrature_points = len(mesh.cells) * (cell_degree(basis) + 1) ** nodes.dimension
    # A richer space shares the cuts along jumps, so an estimate of the error cannot see theirs.
    tolerance = min(TOLERANCE, problem.tolerance or TOLERANCE)
    options = {"duration": problem.duration, "chunk": quadrature_points, "tolerance": tolerance}
    return signals, resolve(mesh, nodes_key(nodes), signals, nodes.period, **options)


def _check_misfit(signal: Signal, misfit: float) -> None:
    """Quadrature takes the arithmetic mean of what the cells do not follow.

    That is the right mean of a load or a capacity, up to the error of sampling. The effective
    conductivity lies between it and the harmonic mean, which differ by about the misfit squared.
    """
    cause = f"The function for `{signal.name}` has more fine detail than the cells can follow"
    remedy = "Use more nodes where it is rough, or average it over about one spacing"
    if signal.role is Role.CONDUCTIVITY and misfit**2 > 10 * TOLERANCE:
        raise ValueError(
            f"{cause}, and its detail does not average out. {remedy}: harmonically across layers, "
            "and geometrically for a random medium in the plane."
        )
    if signal.role is not Role.CONDUCTIVITY and misfit > 10 * TOLERANCE:
        caution(f"{cause}, so it is averaged from samples. {remedy}.")


def resolve_data(problem: Problem, task: str) -> ResolvedData:
    """Adapt the mesh to the problem's functions. `task` is what needs a mesh."""
    if problem.is_on_surface:
        return ResolvedData(None, 0.0)
    signals, resolution = _of_given_space(problem) or _of_nodes(problem, task)
    load_error = 0.0
    for signal, error in zip(signals, resolution.errors, strict=True):
        if signal.role is Role.LOAD:
            load_error = max(load_error, error)
        if not signal.is_guessed:
            _check_misfit(signal, error)
    return ResolvedData(resolution.adaptation, load_error)
