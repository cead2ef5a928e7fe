"""Boundary conditions, and which of them holds at each node."""

import dataclasses
import difflib
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._checks import Field, as_points, first_rows
from .._geometry.nodes import Nodes
from .._host import verified
from .._tracing import is_traced, namespace
from .._types import Points, Rows, Tree, Values
from .fields import Sites, as_field, sample
from .ghosts import group_facets
from .scaffold import Roles


class AbstractCondition(eqx.Module):
    """A condition on a part of the boundary.

    Its `value` is a number, an array or a function of one point; in `evolve`, of (t, x). An array
    has one entry for each node of the boundary, in the order of its `indices`, or one for each of
    all the nodes. Where one condition covers several boundaries, their nodes count once each, in
    increasing order.
    """

    value: eqx.AbstractVar[Field]


class Dirichlet(AbstractCondition):
    """u = value. Where it meets another kind of condition, it wins.

    Examples:
        >>> wall = rbfx.Dirichlet(lambda x: jnp.sin(x[0]))
    """

    value: Field = eqx.field(converter=partial(as_field, name="value"))


class Neumann(AbstractCondition):
    """∂u/∂n = value, along the outward normal.

    Examples:
        >>> insulated = rbfx.Neumann(0.0)
    """

    value: Field = eqx.field(converter=partial(as_field, name="value"))


class Robin(AbstractCondition):
    """alpha·u + beta·∂u/∂n = value, along the outward normal.

    `alpha` and `beta` take the same forms as `value`, but do not depend on time.

    Examples:
        >>> convection = rbfx.Robin(750.0, 52.0, 750.0 * 20)  # h·u + k·∂u/∂n = h·ambient
    """

    alpha: Field = eqx.field(converter=partial(as_field, name="alpha"))
    beta: Field = eqx.field(converter=partial(as_field, name="beta"))
    value: Field = eqx.field(converter=partial(as_field, name="value"))


Conditions: TypeAlias = AbstractCondition | Mapping[str, AbstractCondition]
_Entry: TypeAlias = tuple[AbstractCondition, Sites]


def _entries(nodes: Nodes, conditions: Conditions) -> list[_Entry]:
    names, points, entries = list(nodes.boundaries), as_points(nodes.points, "nodes"), []
    if isinstance(conditions, AbstractCondition):
        if not any(len(boundary.indices) for boundary in nodes.boundaries.values()):
            raise ValueError(
                "These nodes have no boundary for the condition to hold on. Name one, as in "
                'rbfx.Nodes(points, {"wall": rbfx.Boundary(indices)}).'
            )
        conditions = {"*": conditions}
    if not isinstance(conditions, Mapping):
        raise ValueError(
            f"`conditions` is a {type(conditions).__name__}. Give one condition, such as "
            f"rbfx.Dirichlet(0.0), or a dict of them by boundary name: {names}."
        )
    for key, condition in conditions.items():
        if key != "*" and key not in names:
            close = difflib.get_close_matches(str(key), names, 1)
            raise ValueError(
                f'There is no boundary named {key!r}. The names are {names}, and "*" stands for '
                "the rest." + (f" Did you mean {close[0]!r}?" if close else "")
            )
        if not isinstance(condition, AbstractCondition):
            raise ValueError(
                f"The condition for {key!r} is a {type(condition).__name__}. Wrap it in "
                "rbfx.Dirichlet, rbfx.Neumann or rbfx.Robin."
            )
    rest = [name for name in names if name not in conditions]
    if rest and "*" not in conditions:
        raise ValueError(
            f"The boundaries {rest} have no condition. Give one for each of {names}, or one "
            'under "*" for the rest.'
        )
    lists = [nodes.boundaries[name].indices for name in rest]
    others = lists[0] if len(rest) == 1 else np.unique(np.concatenate([np.zeros(0, int), *lists]))
    # The names' order decides, not the dict's, because JAX sorts a dict that passes through jit.
    for name in sorted(names, key=lambda name: (name in rest, name)):
        rows = np.asarray(nodes.boundaries[name].indices)
        condition, members = (conditions["*"], others) if name in rest else (conditions[name], rows)
        entries.append((condition, Sites(name, points, rows, members)))
    return entries


def _check_robin(alpha: np.ndarray, beta: np.ndarray, name: str, rows: np.ndarray) -> None:
    empty = (alpha == 0) & (beta == 0)
    if empty.any():
        raise ValueError(
            f"The Robin condition on {name!r} has alpha = beta = 0 (rows "
            f"{first_rows(np.bincount(rows[empty]) > 0)}), which says nothing. Make one nonzero."
        )


def _coefficients(condition: AbstractCondition, sites: Sites) -> tuple[Values, Values]:
    """alpha and beta, with Dirichlet and Neumann as special cases of Robin."""
    if not isinstance(condition, Robin):
        ones = np.ones(len(sites.rows))
        return (ones, 0 * ones) if isinstance(condition, Dirichlet) else (0 * ones, ones)
    alpha = sample(condition.alpha, sites._replace(name=f"alpha on {sites.name}"))
    beta = sample(condition.beta, sites._replace(name=f"beta on {sites.name}"))
    return verified(alpha, _check_robin, beta, sites.name, sites.rows), beta


@dataclasses.dataclass(frozen=True, eq=False)
class Assignment:
    """The conditions, sorted into fixed nodes and flux conditions.

    Each flux condition at a node is a *facet*; a corner has one for each side.

    Attributes:
        parts: Each condition with its nodes: first those that fix values, then the others.
        fixed: The nodes whose values are given.
        divisors: What each of those values is divided by: alpha, for a Robin condition.
        normals, alpha, beta: One row for each facet.
        sides: The facets of each node in `roles.parents`, padded with −1.
    """

    points: Points
    parts: tuple[_Entry, ...]
    fixed: Int[np.ndarray, " fixed"]
    divisors: Float[Values, " fixed"]
    normals: Points
    alpha: Float[Values, " facets"]
    beta: Float[Values, " facets"]
    sides: Int[np.ndarray, "ghosts sides"]
    roles: Roles

    def values(self, read: Callable[..., Tree]) -> list[Tree]:
        """The conditions' values through `read`, in parts: at the fixed nodes, then the facets."""
        return [read(condition.value, sites) for condition, sites in self.parts]


def assign(nodes: Nodes, conditions: Conditions) -> Assignment:
    """Check the conditions, and settle which holds at each node."""
    if not isinstance(nodes, Nodes):
        raise ValueError(
            f"`nodes` is a {type(nodes).__name__}. Make nodes with rbfx.scatter_nodes, "
            "rbfx.grid_nodes, rbfx.read_mesh or rbfx.Nodes(points, boundaries)."
        )
    entries, points = _entries(nodes, conditions), as_points(nodes.points, "nodes")
    coefficients = [_coefficients(*entry) for entry in entries]
    taken, parts = np.zeros(len(points), bool), []
    fixed: list[tuple] = [(np.zeros(0, int), np.zeros(0))]
    facets: list[tuple] = [(np.zeros(0, int), points[:0], np.zeros(0), np.zeros(0))]

    def claim(condition: AbstractCondition, sites: Sites, mask: np.ndarray) -> Rows:
        own = sites._replace(name=f"value on {sites.name}", rows=sites.rows[mask])
        if mask.any():
            parts.append((condition, own))
        return own.rows

    for (condition, sites), (alpha, beta) in zip(entries, coefficients, strict=True):
        # A beta that may change needs the slope in its equation, even where it is 0 for now.
        new = ~taken[sites.rows] & (not is_traced(beta) and np.asarray(beta) == 0)
        taken[sites.rows[new]] = True
        fixed.append((claim(condition, sites, new), alpha[new] if new.any() else np.zeros(0)))
    for (condition, sites), (alpha, beta) in zip(entries, coefficients, strict=True):
        left, outward = ~taken[sites.rows], nodes.boundaries[sites.name].normals
        if left.any() and outward is None:
            raise ValueError(
                f"Boundary {sites.name!r} has no normals, and a Neumann or Robin condition "
                "needs them. Give them as rbfx.Boundary(indices, normals), pointing outward."
            )
        if left.any():
            rows = claim(condition, sites, left)
            facets.append((rows, np.asarray(outward)[left], alpha[left], beta[left]))
    columns = [*zip(*fixed, strict=True), *zip(*facets, strict=True)]
    held, divisors, at, normals, alpha, beta = (namespace(x).concatenate(x) for x in columns)
    parents, sides, mean = group_facets(at, normals)
    roles = Roles(np.sort(held), parents, mean)
    return Assignment(points, tuple(parts), held, divisors, normals, alpha, beta, sides, roles)
