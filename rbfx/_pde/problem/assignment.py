"""Which condition holds at each node, for one component.

A node may lie on several boundaries. If any of them gives it a Dirichlet value, the first of those
wins. Otherwise each of its natural conditions holds on its own *side* of the node.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import check_known, first_rows
from ..._runtime.host import verified
from ..._runtime.tracing import concatenated, is_traced
from ..._runtime.types import Mask, Points, Rows, Values
from .conditions import (
    AbstractCondition,
    Flux,
    Robin,
    RobinFactors,
    natural_value,
    robin_factors,
)
from .fields import Locations, Reading


class BoundaryRoles(NamedTuple):
    """Where each kind of condition holds. A space depends on this, and on none of their values.

    Attributes:
        dirichlet: The nodes with a Dirichlet value, in rising order.
        natural, normals: The other nodes that have a condition, and their mean outward normals.
        asks_for_dirichlet: For the nodes of each boundary, in the order of the names, whether
            that boundary's own condition has β = 0.
    """

    dirichlet: Int[np.ndarray, " dirichlet"]
    natural: Int[np.ndarray, " natural"]
    normals: Float[np.ndarray, "natural dimension"]
    asks_for_dirichlet: Mask


class NamedCondition(NamedTuple):
    """A condition, and the nodes of one boundary on which it holds."""

    condition: AbstractCondition
    locations: Locations


class DirichletNodes(NamedTuple):
    """The nodes at which α·u = g."""

    nodes: Int[np.ndarray, " dirichlet"]
    alpha: Float[Values, " dirichlet"]


class Sides(NamedTuple):
    """The natural conditions, with a row for each side of each node.

    Attributes:
        is_conormal: Whether β multiplies n·k∇u, as in a `Flux`, rather than ∂u/∂n.
    """

    nodes: Int[np.ndarray, " sides"]
    normals: Float[np.ndarray, "sides dimension"]
    alpha: Float[Values, " sides"]
    beta: Float[Values, " sides"]
    is_conormal: Bool[np.ndarray, " sides"]


@dataclasses.dataclass(frozen=True, eq=False)
class Assignment:
    """One component's conditions, sorted by node.

    Attributes:
        conditions: Those of all boundaries, the one that wins a tie first.
        dirichlet_readings, natural_readings: They give the g of `dirichlet`, and of `sides`.
        sides_of: The rows of `sides` at each node of `roles.natural`, padded with −1.
    """

    conditions: tuple[NamedCondition, ...]
    dirichlet: DirichletNodes
    dirichlet_readings: tuple[Reading, ...]
    sides: Sides
    natural_readings: tuple[Reading, ...]
    sides_of: Int[np.ndarray, "natural _"]
    roles: BoundaryRoles

    @property
    def readings(self) -> tuple[Reading, ...]:
        return self.dirichlet_readings + self.natural_readings


def _by_name(nodes: Nodes, conditions: object) -> Mapping[str, AbstractCondition]:
    """The conditions as a checked dict, in which "*" stands for the rest."""
    names = list(nodes.boundaries)
    if isinstance(conditions, AbstractCondition):
        if not any(len(boundary.indices) for boundary in nodes.boundaries.values()):
            raise ValueError(
                "These nodes have no boundary for the condition to hold on. Name one, as in "
                'rbfx.Nodes(points, {"edge": rbfx.Boundary(indices)}). On a box '
                "that is periodic along every axis, give {} for the conditions."
            )
        return {"*": conditions}
    if not isinstance(conditions, Mapping):
        raise ValueError(
            f"`conditions` is a {type(conditions).__name__}. Give one condition, such as "
            f"rbfx.Dirichlet(0.0), or a dict of them by boundary name: {names}."
        )
    for key, condition in conditions.items():
        if key != "*":
            check_known(key, names, "boundary", ' "*" stands for the rest.')
        if not isinstance(condition, AbstractCondition):
            raise ValueError(
                f"The condition for {key!r} is a {type(condition).__name__}. Wrap it in "
                "rbfx.Dirichlet, rbfx.Neumann, rbfx.Robin or rbfx.Flux."
            )
    return conditions


def _in_order(
    nodes: Nodes, by_name: Mapping[str, AbstractCondition], points: Values
) -> list[NamedCondition]:
    """The named boundaries and then the rest, each in alphabetical order.

    The dict's own order cannot decide, because JAX sorts a dict that passes through `jit`.
    """
    names = list(nodes.boundaries)
    rest = [name for name in names if name not in by_name]
    if rest and "*" not in by_name:
        raise ValueError(
            f"The boundaries {rest} have no condition. Give one for each of {names}, or one "
            'under "*" for the rest.'
        )
    rows = {name: np.asarray(boundary.indices) for name, boundary in nodes.boundaries.items()}
    ordered = [
        NamedCondition(by_name[name], Locations(name, points, rows[name], members=rows[name]))
        for name in sorted(set(names) - set(rest))
    ]
    if rest:
        members = np.concatenate([rows[name] for name in rest])
        members = members if len(rest) == 1 else np.unique(members)
        ordered += [
            NamedCondition(by_name["*"], Locations(name, points, rows[name], members))
            for name in sorted(rest)
        ]
    return ordered


def _check_not_empty(
    alpha: Float[np.ndarray, " rows"], beta: Float[np.ndarray, " rows"], name: str, rows: Rows
) -> None:
    is_empty = (alpha == 0) & (beta == 0)
    if is_empty.any():
        listed = first_rows(np.bincount(rows[is_empty]) > 0)
        raise ValueError(
            f"The Robin condition on {name!r} has alpha = beta = 0 (rows {listed}), which says "
            "nothing. Make one nonzero."
        )


class _Boundary(NamedTuple):
    """One boundary's condition, with its α and β at the nodes."""

    condition: AbstractCondition
    locations: Locations
    normals: Points | None
    factors: RobinFactors

    @property
    def asks_for_dirichlet(self) -> Mask:
        beta = self.factors.beta
        # A β that may change needs the derivative in its equation, even where it is 0 for now.
        return np.zeros(len(beta), bool) if is_traced(beta) else np.asarray(beta) == 0

    def alignment(self, axis: int | None) -> Float[np.ndarray, " _"]:
        """|n·e| for the axis e, at each node."""
        if axis is None or self.normals is None:
            return np.ones(len(self.locations.rows))
        return np.abs(self.normals[:, axis])


def _read_boundary(nodes: Nodes, named: NamedCondition) -> _Boundary:
    condition, locations = named
    normals = nodes.boundaries[locations.name].normals
    alpha, beta = robin_factors(condition, locations, normals)
    if isinstance(condition, Robin):
        alpha = verified(alpha, _check_not_empty, beta, locations.name, locations.rows)
    return _Boundary(condition, locations, normals, RobinFactors(alpha, beta))


def _dirichlet_nodes(
    boundaries: list[_Boundary], node_count: int, axis: int | None
) -> tuple[DirichletNodes, tuple[Reading, ...]]:
    best_alignment = np.zeros(node_count)
    for boundary in boundaries:
        alignment = np.where(boundary.asks_for_dirichlet, boundary.alignment(axis), 0.0)
        np.maximum.at(best_alignment, boundary.locations.rows, alignment)

    is_taken = np.zeros(node_count, bool)
    parts = [DirichletNodes(np.zeros(0, int), np.zeros(0))]
    readings = []
    for boundary in boundaries:
        rows = boundary.locations.rows
        is_best = boundary.alignment(axis) > best_alignment[rows] - 1e-6
        wins = boundary.asks_for_dirichlet & is_best & ~is_taken[rows]
        if wins.any():
            is_taken[rows[wins]] = True
            parts.append(DirichletNodes(rows[wins], boundary.factors.alpha[wins]))
            locations = boundary.locations.of("value")._replace(rows=rows[wins])
            readings.append(Reading(boundary.condition.value, locations))
    return concatenated(parts), tuple(readings)


def _natural_sides(
    boundaries: list[_Boundary], is_dirichlet: Mask, dimension: int
) -> tuple[Sides, tuple[Reading, ...]]:
    no_sides = Sides(
        nodes=np.zeros(0, int),
        normals=np.zeros((0, dimension)),
        alpha=np.zeros(0),
        beta=np.zeros(0),
        is_conormal=np.zeros(0, bool),
    )
    parts = [no_sides]
    readings = []
    for boundary in boundaries:
        is_natural = ~is_dirichlet[boundary.locations.rows]
        if not is_natural.any():
            continue
        if boundary.normals is None:
            raise ValueError(
                f"Boundary {boundary.locations.name!r} has no normals, and a condition on the flux "
                "needs them. Give them as rbfx.Boundary(indices, normals), pointing outward."
            )
        rows = boundary.locations.rows[is_natural]
        sides = Sides(
            nodes=rows,
            normals=np.asarray(boundary.normals)[is_natural],
            alpha=boundary.factors.alpha[is_natural],
            beta=boundary.factors.beta[is_natural],
            is_conormal=np.full(len(rows), isinstance(boundary.condition, Flux)),
        )
        parts.append(sides)
        locations = boundary.locations._replace(rows=rows)
        readings.append(natural_value(boundary.condition, locations, sides.normals))
    return concatenated(parts), tuple(readings)


class _SidesByNode(NamedTuple):
    nodes: Int[np.ndarray, " natural"]
    sides: Int[np.ndarray, "natural _"]
    mean_normals: Float[np.ndarray, "natural dimension"]


def _group_by_node(sides: Sides) -> _SidesByNode:
    order = np.argsort(sides.nodes, kind="stable")
    nodes, starts, counts = np.unique(sides.nodes[order], return_index=True, return_counts=True)
    rank = np.arange(counts.max(initial=1))
    positions = np.where(rank < counts[:, None], starts[:, None] + rank, -1)
    table = np.append(order, -1)[positions]
    normals = np.pad(sides.normals, ((0, 1), (0, 0)))  # The row −1 adds nothing.
    # Opposite normals, as at the tip of a slit, would cancel, so only the first side is used.
    cancels = np.linalg.norm(normals[table].sum(axis=1), axis=1) < 1e-3
    table[cancels, 1:] = -1
    total = normals[table].sum(axis=1)
    return _SidesByNode(nodes, table, total / np.linalg.norm(total, axis=1, keepdims=True))


def assign(nodes: Nodes, points: Values, conditions: object, axis: int | None) -> Assignment:
    """Check one component's conditions, and settle which holds at each node, which is at `points`.

    For a fluid's velocity along an `axis`, a corner goes to the boundary that this axis crosses
    most squarely, so that no fluid leaks through it.
    """
    ordered = _in_order(nodes, _by_name(nodes, conditions), points)
    boundaries = [_read_boundary(nodes, named) for named in ordered]
    dirichlet, dirichlet_readings = _dirichlet_nodes(boundaries, len(nodes.points), axis)
    is_dirichlet = np.zeros(len(nodes.points), bool)
    is_dirichlet[dirichlet.nodes] = True
    sides, natural_readings = _natural_sides(boundaries, is_dirichlet, nodes.dimension)
    by_node = _group_by_node(sides)

    alphabetical = sorted(boundaries, key=lambda boundary: boundary.locations.name)
    requests = [boundary.asks_for_dirichlet for boundary in alphabetical]
    roles = BoundaryRoles(
        dirichlet=np.flatnonzero(is_dirichlet),
        natural=by_node.nodes,
        normals=by_node.mean_normals,
        asks_for_dirichlet=np.concatenate([np.zeros(0, bool), *requests]),
    )
    return Assignment(
        conditions=tuple(ordered),
        dirichlet=dirichlet,
        dirichlet_readings=dirichlet_readings,
        sides=sides,
        natural_readings=natural_readings,
        sides_of=by_node.sides,
        roles=roles,
    )
