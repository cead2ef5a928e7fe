"""Solving on ever finer nodes, until the error is within the tolerance."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._geometry.domains.domain import AbstractDomain
from ..._geometry.mesh.mesh import Mesh
from ..._geometry.motion.moved import MovedNodes
from ..._geometry.nodes.nodes import Nodes
from ..._geometry.nodes.refined import refined_nodes
from ..._geometry.surface.nodes import SurfaceNodes
from ..._geometry.vectors import format_point
from ..._runtime.checks import require_concrete
from ..._runtime.machine import memory
from ..._runtime.tracing import detached, in_numpy
from ..._runtime.types import Mask, Tree
from ..galerkin.dofs import dirichlet_facets
from ..galerkin.materials import singular_copies, split_by_material
from ..galerkin.space import GalerkinSpace
from ..space import Space
from ..topology import require_mesh
from .comparison import Comparison
from .marking import first_history, is_counted, refined_mesh
from .start import first_nodes

_Result = TypeVar("_Result")

_DEFAULT = 1e-3
# The share of the tolerance that a round aims at.
_AIM = 0.5
_MOST_ROUNDS = 30
# The error must halve while the nodes grow by this factor.
_STAGNATION = 64
# What a round takes for each entry of the richer space's element matrices, with its factors.
_BYTES_PER_ENTRY = 120


class _Round(NamedTuple):
    nodes: int
    error: float


def as_tolerance(tolerance: object) -> float:
    is_number = isinstance(tolerance, numbers.Real) and not isinstance(tolerance, bool)
    if not (is_number and 1e-12 <= float(tolerance) < 1):  # pyright: ignore[reportArgumentType]
        raise ValueError(
            "`tolerance` is the largest error over the largest value, and must be a number from "
            f"1e-12 up to 1, such as 1e-3. It is {tolerance!r}."
        )
    return float(tolerance)  # pyright: ignore[reportArgumentType]


def tolerance_for(place: object, tolerance: float | None) -> float | None:
    """None if nodes were given, and are to stay as they are."""
    if tolerance is None:
        return _DEFAULT if isinstance(place, AbstractDomain) else None
    return as_tolerance(tolerance)


def check_refinable(form: str, is_oversampled: bool = False) -> None:
    if form not in ("auto", "weak") or is_oversampled:
        raise ValueError(
            "A domain or a `tolerance` needs the weak form. Drop `form`, `at` and `oversampling`, "
            "or give nodes and no tolerance."
        )


def concrete_data(data: Tree) -> Tree:
    """Data in NumPy arrays and with no gradient, by which nodes can be chosen."""
    data = detached(data)
    require_concrete(
        data,
        "The nodes for a domain or a `tolerance` depend on the data, and these are traced by jit "
        "or vmap. Make the call once outside, and pass its result's `.nodes` inside.",
    )
    return in_numpy(data)


def starting_nodes(place: AbstractDomain | Nodes | Space) -> Nodes:
    if isinstance(place, AbstractDomain):
        return first_nodes(place)
    nodes = place.nodes if isinstance(place, Space) else place
    if isinstance(nodes, MovedNodes):
        raise ValueError(
            "Moved nodes cannot be refined. Reach the `tolerance` first, and move the result's "
            "`.nodes`; or under grad, give the domain itself."
        )
    return nodes


def following(domain: AbstractDomain, call: Callable[[AbstractDomain], Any]) -> Nodes:
    """For a traced domain: the nodes that a call ends with, which then follow its numbers."""
    return call(domain.concrete()).space.nodes.moved(domain)


def _corners(mesh: Mesh, space: GalerkinSpace) -> Mask:
    """The vertices of a plane mesh at which u may be singular. Edges in space cost too much."""
    split = split_by_material(mesh)
    is_dirichlet = dirichlet_facets(space.nodes, mesh, space.roles).mask
    singular = split.vertex[singular_copies(mesh, split, is_dirichlet)]
    return np.isin(np.arange(len(mesh.points)), singular) & (space.nodes.dimension == 2)


def _bytes_needed(space: GalerkinSpace, components: int) -> int:
    elements = space.elements
    cells, shapes = elements.connectivity.shape
    richer_shapes = shapes * (1 + elements.dimension / (elements.degree + 1))
    return int(_BYTES_PER_ENTRY * cells * (components * richer_shapes) ** 2)


def _not_reached(
    cause: str, tolerance: float, rounds: list[_Round], mesh: Mesh, indicators: np.ndarray
) -> ValueError:
    best = min(rounds, key=lambda one: one.error)
    worst = mesh.points[mesh.cells[indicators.argmax()]].mean(axis=0)
    return ValueError(
        f"The tolerance of {tolerance:.1e} cannot be reached: {cause}. {best.nodes} nodes reached "
        f"{best.error:.1e}, and the error is made near {format_point(worst)}. Raise `tolerance` "
        "above that; or if u jumps or is infinite there, give nodes and no tolerance."
    )


def refine_to_tolerance(
    nodes: Nodes,
    tolerance: float,
    components: int,
    attempt: Callable[[Nodes, _Result | None], tuple[_Result, Comparison]],
) -> _Result:
    """The first result within the tolerance. `attempt` also gets the one before."""
    if isinstance(nodes, SurfaceNodes):
        raise ValueError(
            "Nodes on a surface cannot be refined. Leave out `tolerance`, and ask the result for "
            "its `error_estimate()`."
        )
    mesh = require_mesh(nodes, "A `tolerance`")
    result, found = attempt(nodes, None)
    history = first_history(mesh, _corners(mesh, found.space))
    rounds = []
    while True:
        counts = is_counted(mesh, history)
        error = float((counts * found.errors).max())
        if error <= tolerance:
            return result
        indicators = counts * found.indicators
        rounds.append(_Round(len(nodes.points), error))
        earlier = [one.error for one in rounds if _STAGNATION * one.nodes <= len(nodes.points)]
        is_falling = error < min(earlier, default=np.inf) / 2
        if len(rounds) == _MOST_ROUNDS or not (is_falling and indicators.any()):
            cause = "more nodes no longer lower the error"
            raise _not_reached(cause, tolerance, rounds, mesh, indicators)

        # The last pass of bisection may double the cells.
        room = len(mesh.points) * memory() // (2 * _bytes_needed(found.space, components))
        if room < 1.2 * len(mesh.points):
            cause = f"more nodes would not fit in {memory() / 2**30:.1f} GiB of memory"
            raise _not_reached(cause, tolerance, rounds, mesh, indicators)

        target = indicators.max() * (_AIM * tolerance / error) ** (1 / found.power)
        order = found.space.elements.degree + 1
        finer, history = refined_mesh(
            mesh, history, found.indicators, target, order, nodes.period, room
        )
        nodes, rows = refined_nodes(nodes, finer)
        history = history._make(values[rows] for values in history)
        mesh = require_mesh(nodes, "A `tolerance`")
        try:
            result, found = attempt(nodes, result)
        except ValueError as failure:
            raise ValueError(
                f"{rounds[-1].nodes} nodes reached a relative error of {error:.1e}, and the solve "
                f"failed once they were refined to {len(nodes.points)}: {failure} With a "
                "`tolerance`, give any array as a function: rbfx.interpolate(points, values)."
            ) from failure
