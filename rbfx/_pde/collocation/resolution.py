"""Whether the nodes' spacing resolves a function, so that its values at the nodes stand for it.

The function is read at five equal steps along many *probes*: segments of half a spacing, which are
spread evenly between the nodes, and over time. On each, the fourth difference

    δ⁴f = f₀ − 4f₁ + 6f₂ − 4f₃ + f₄

is about step⁴·f⁗ where f is smooth, and as large as any jump or narrow peak that the probe meets.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import Data
from ..._runtime.tracing import is_traced, known
from ..._runtime.types import Points, Values
from ..._runtime.user_functions import PointFunction, argument_count, at_points
from ..._stencil.trees import SearchTree
from ..events import find_events
from .regularity import neighbour_count

Probes: TypeAlias = Float[np.ndarray, "probes 5 dimension"]

_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
# Of the function's range. A wave of nine spacings reaches this, and collocation misses it by 1%.
_LARGEST_DIFFERENCE = 1e-4
# Of its size. A constant's range is its rounding.
_ROUNDING = 1e-12
# So many probes a node meet a peak that is a tenth of a spacing wide.
_PROBES_PER_NODE = 8
# Beyond so many probes there is one a node, and a function in plain Python gets no more.
_MANY_PROBES = 2**13
_MOST_PROBES = 2**17
_PROBES_ON_LINE = 2**11


def _evenly_spread(count: int, prime: int) -> Float[np.ndarray, " count"]:
    """Weyl's sequence in [0, 1). Those of different primes are independent."""
    return (0.5 + np.arange(count) * np.sqrt(prime)) % 1


def _probes_among(points: Points, neighbours: int, least: int) -> Probes:
    """Each lies in the triangle of a point and two of its neighbours. Any first few are spread."""
    neighbours = min(neighbours, len(points) - 1)
    if neighbours < 1:
        return np.zeros((0, 5, points.shape[1]))
    count = max(least, min(_PROBES_PER_NODE * len(points), _MANY_PROBES))
    count = max(count, min(len(points), _MOST_PROBES))
    centres = points[(len(points) * _evenly_spread(count, 2)).astype(int)]
    near = SearchTree(points).search(centres, 1 + neighbours).indices[:, 1:]

    def half_edge(prime: int) -> Points:
        choice = (neighbours * _evenly_spread(count, prime)).astype(int)
        return (points[near[np.arange(count), choice]] - centres) / 2

    starts = centres + _evenly_spread(count, 3)[:, None] * half_edge(5)
    return starts[:, None] + np.linspace(0, 1, 5)[:, None] * half_edge(7)[:, None]


def domain_probes(nodes: Nodes) -> Probes:
    """However few the nodes, they see as small a spot as the weak form does."""
    least = _PROBES_ON_LINE if nodes.dimension == 1 else _MANY_PROBES
    return _probes_among(nodes.points, neighbour_count(nodes.dimension), least)


def boundary_probes(nodes: Nodes) -> dict[str, Probes]:
    """On a curved boundary they follow its chords."""
    neighbours = neighbour_count(nodes.dimension - 1)
    return {
        name: _probes_among(nodes.points[boundary.indices], neighbours, least=0)
        for name, boundary in nodes.boundaries.items()
    }


def _along_probes(
    function: Callable[..., Data], name: str, probes: Probes, duration: float | None, is_load: bool
) -> Float[Values, "_ 5"]:
    """The function's values. What `jit` or `vmap` hides of it has stand-ins."""
    takes_time = duration is not None and argument_count(function) != 1
    time = [np.zeros(())] if takes_time else []
    recording = PointFunction(function, name, probes[0, 0], *time).recording
    if recording is None:
        if is_traced(function(*map(float, time), probes[0, 0])):  # Each value would be traced.
            return np.zeros((0, 5))
        probes = probes[:_MANY_PROBES]
    elif is_traced(recording):
        recording = recording.with_stand_ins()
        function = recording
    points = probes.reshape(-1, probes.shape[-1])
    if duration is None or not takes_time:
        return at_points(function, name, points).reshape(-1, 5)
    times = duration * _evenly_spread(len(probes), 11)
    if is_load:  # Only a load is integrated in time, so that its pulses count.
        times = find_events(recording or function, probes[0, 0], duration).among(times)
    rows = np.column_stack([times.repeat(5), points])
    return at_points(lambda row: function(row[0], row[1:]), name, rows).reshape(-1, 5)


def is_resolved(
    function: Callable[..., Data], name: str, probes: Probes, duration: float | None, is_load: bool
) -> bool:
    """For a function of x, or if there is a `duration`, also of (t, x).

    One that is malformed or not finite passes, since whatever reads it says more clearly why.
    """
    allowed = (1, None) if duration is None else (1, 2, None)
    if len(probes) == 0 or argument_count(function) not in allowed:
        return True
    values = known(_along_probes(function, name, probes, duration, is_load), 0.0)
    if len(values) == 0 or not np.isfinite(values).all():
        return True
    spread = np.abs(values - values[0, 0]).max()
    allowance = _LARGEST_DIFFERENCE * spread + _ROUNDING * np.abs(values).max()
    return bool(np.abs(values @ _FOURTH_DIFFERENCE).max() <= allowance)
