"""The weak form's equations. For every test function v that is 0 on the Dirichlet walls,

    ∫ v du/dt = −∫ ∇v·k∇u + ∫ v (b·∇u + c u + source) + ∮ v n·k∇u.

u and v come from the same space, which holds the constants. So what leaves one place enters
another, and pure diffusion has a symmetric matrix with no growing mode, whatever the weights are.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._geometry.patches import norm
from ..._sparse.solver import Inverse
from ..._tracing import namespace, summed
from ..._types import Number, Values
from ..coefficients import Jets
from ..equations import AbstractEquations
from ..space import WeakSpace
from .elements import Quadrature
from .extension import Extension
from .factored import Hats, WeakMatrix, times
from .groundwork import extension_of
from .lagrange import lattice


def _blocks(rule: Quadrature, jets: Float[Values, "#cells #sites jets jets"]) -> Values:
    """Each cell's integral of (v, −∇v)·J·(u, ∇u), for each pair of shapes."""
    size, shapes = rule.jets.shape[1:]
    frames = np.pad(rule.inverse, ((0, 0), (0, 0), (1, 0), (1, 0))) + np.diag(np.eye(1, size)[0])
    signs = np.where(np.arange(size) > 0, -1.0, 1.0)[:, None]
    local = rule.sizes[..., None, None] * frames @ (signs * jets) @ frames.swapaxes(2, 3)
    table = np.einsum("q,qai,qbj->qabij", rule.shares, rule.jets, rule.jets)
    table = table.sum(axis=0, keepdims=True) if local.shape[1] == 1 else table
    table = table.reshape(-1, shapes**2)
    return (local.reshape(len(local), len(table)) @ table).reshape(-1, shapes, shapes)


class WallData(eqx.Module):
    """Turns the conditions' values into the fixed values and each facet's given flux.

    Attributes:
        divisors: What each fixed value is divided by.
        places: Where each facet's values stand among those of the flux conditions.
        gains: What turns them into n·k∇u.
        at_facets, at_columns: The σ by which the equations were divided.
    """

    divisors: Float[Values, " fixed"]
    places: Int[Values, " facets"]
    gains: Float[Values, "facets sites"]
    at_facets: Float[Values, "facets shapes"]
    at_columns: Float[Values, " columns"]


class Ledger(eqx.Module):
    """Shares out what the equations of the fixed columns leave over, and sums it by boundary.

    Attributes:
        columns, shares: For each facet, its fixed columns and its share of each.
        members: Pairs of a boundary and a facet.
        pins: Pairs of a boundary and a fixed node that is on no such facet.
    """

    columns: Int[Values, "facets shapes"]
    shares: Float[Values, "facets shapes"]
    members: Int[Values, "2 members"]
    pins: Int[Values, "2 pins"]
    count: int = eqx.field(static=True)

    def __init__(self, space: WeakSpace) -> None:
        plan, boundaries = space.scaffold, sorted(space.nodes.boundaries.items())
        elements, none = plan.elements, np.zeros(0, int)
        dofs = elements.rim.dofs[:, elements.on_facet]
        self.columns = np.searchsorted(plan.own, dofs) * plan.held[:, None]
        areas = np.broadcast_to((elements.rim.sizes.sum(1) * plan.held)[:, None], dofs.shape)
        totals = summed(self.columns, areas, len(plan.own))
        self.shares = areas / (totals + (totals == 0))[self.columns]

        def pairs(lists: list[np.ndarray]) -> np.ndarray:
            owners = np.repeat(np.arange(len(lists)), [len(rows) for rows in lists])
            return np.stack([owners, np.concatenate([none, *lists])])

        self.members = pairs([elements.background.walls.get(name, none) for name, _ in boundaries])
        pins = pairs([boundary.indices for _, boundary in boundaries])
        self.pins = pins[:, (totals[pins[1]] == 0) & np.isin(pins[1], plan.roles.fixed)]
        self.count = len(boundaries)


class Galerkin(AbstractEquations):
    """Blocks for the straight cells, the curved ones and the facets, in that order.

    On a Dirichlet facet the block holds n·k∇u, which enters only the rows of fixed columns.
    """

    conserves: ClassVar[bool] = True
    extension: Extension
    rules: tuple[Quadrature, ...]
    dofs: Int[Values, "cells shapes"]
    stiffness: Float[Values, "cells shapes shapes"]
    rim: WallData | None
    ledger: Ledger
    hats: Hats
    unknowns: Int[Values, " unknowns"]
    order: Int[Values, " columns"]

    def __init__(
        self, space: WeakSpace, jets: Jets, rim: WallData | None, fixed: np.ndarray
    ) -> None:
        plan = space.scaffold
        self.extension = extension_of(plan, space.rows)
        rules = zip((*plan.elements.bodies, plan.elements.rim), jets[3:], strict=True)
        self.rules = tuple(rule._replace(sizes=rule.sizes / scale) for rule, scale in rules)
        self.dofs = np.concatenate([rule.dofs for rule in self.rules])
        self.stiffness = namespace(jets).concatenate(list(map(_blocks, self.rules, jets)))
        self.rim, self.ledger, self.unknowns = rim, Ledger(space), plan.free
        self.order = np.argsort(np.concatenate([plan.free, fixed]))
        elements, dimension = plan.elements, space.nodes.dimension
        table = np.eye(dimension + 1)[lattice(elements.degree, dimension)].mean(axis=1)
        loose = ~np.isin(np.arange(len(elements.background.points)), plan.own[fixed])
        self.hats = Hats(table, elements.means[plan.own[plan.free]], loose)

    def boundary(self, parts: list[Values]) -> tuple[Values, Values]:
        assert self.rim is not None
        count, sites = len(self.rim.divisors), self.rim.gains.shape[1]
        values = namespace(self, parts).concatenate([*parts, np.zeros(sites)])
        flux = self.rim.gains * values[count:].reshape(-1, sites)[self.rim.places]
        return values[:count] / self.rim.divisors, flux

    def balance(
        self, values: Values | None, rates: Values | None, source: Values, flux: Values
    ) -> Values:
        xp, (straight, curved, rim) = namespace(self, values, rates, source, flux), self.rules
        if source.size > 1:
            sources = xp.split(source.reshape(-1, len(straight.shares)), [len(straight.dofs)])
        else:
            sources = [source.reshape(1, 1)] * 2
        if rates is not None:
            rates = self.extension.extend(rates)
            sources = [sources[0] + straight.value(rates), sources[1] + curved.value(rates)]
        loads = straight.tested(sources[0]), curved.tested(sources[1]), rim.tested(flux)
        local = xp.concatenate(loads)
        if values is not None:
            field = xp.asarray(self.extension.extend(values))
            local = local + times(self.stiffness, field[self.dofs])
        return self.extension.gather(summed(self.dofs, local, len(self.extension.sources)))

    def at_unknowns(self, balance: Values) -> Values:
        return namespace(self, balance).asarray(balance)[self.unknowns]

    def _mass(self) -> Values:
        parts = []
        for rule, weight in zip(self.rules, (1.0, 1.0, 0.0), strict=True):
            xp, shapes = namespace(rule), rule.jets[:, 0]
            table = (shapes[:, :, None] * shapes[:, None]).reshape(len(shapes), -1)
            parts.append((weight * rule.sizes * rule.shares) @ xp.asarray(table))
        return namespace(parts).concatenate(parts).reshape(self.stiffness.shape)

    def _matrix(self, *terms: tuple, diagonal: Values | None = None) -> WeakMatrix:
        return WeakMatrix(self.extension, self.dofs, self.unknowns, self.hats, terms, diagonal)

    def pencil(self, stiffness: Number, mass: Number | None) -> WeakMatrix:
        if mass is None:
            return self._matrix((stiffness * self.stiffness, None))
        if np.ndim(mass):
            return self._matrix((stiffness * self.stiffness, None), (self._mass(), mass))
        return self._matrix((stiffness * self.stiffness + mass * self._mass(), None))

    def anchored(self, unit: Values) -> WeakMatrix:
        usual = self.stiffness[:, 0, 0].sum() / len(self.stiffness)
        return self._matrix((self.stiffness, None), diagonal=usual * unit)

    def instant(self, explicit: bool) -> Inverse | None:
        mass = self._matrix((self._mass(), None)) if explicit else None
        return mass and Inverse(mass, repeated=True, strict=False)

    def complete(self, values: Array, flux: Values, instant: Inverse | None) -> Array:
        return values

    def rate(self, balance: Values, instant: Inverse | None) -> Array:
        assert instant is not None
        return jnp.asarray(instant(self.at_unknowns(balance)))

    def fluxes(self, values: Values, flux: Values, balance: Values) -> Values:
        rim, ledger, xp = self.rules[-1], self.ledger, namespace(self, values, flux, balance)
        assert self.rim is not None
        blocks = self.stiffness[-len(rim.dofs) :]
        # With no fixed column nothing is left over, and XLA need not compute the balance.
        left = len(self.unknowns) < len(self.order)
        balance = xp.asarray(self.rim.at_columns * (balance if left else 0.0))
        direct = times(blocks, self.extension.extend(values, rim.dofs)) + rim.tested(flux)
        facets = (self.rim.at_facets * direct).sum(axis=1) - (
            ledger.shares * balance[ledger.columns]
        ).sum(axis=1)
        (wall, facet), (owner, pin) = ledger.members, ledger.pins
        return summed(wall, facets[facet], ledger.count) - summed(owner, balance[pin], ledger.count)

    def inner(self, jets: Jets) -> Jets:
        return jets[:2]

    def leaks(self, jets: Jets) -> tuple[float, float]:
        inverse = self.rules[-1].inverse  # Its rows sum to 1 over the cell's height.
        leak = inverse.shape[-1] * norm(np.asarray(inverse).sum(axis=2)).max()
        return float(leak), float(jets[2][..., 0, 0].max(initial=0.0))
