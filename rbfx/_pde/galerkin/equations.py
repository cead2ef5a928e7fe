"""The weak form's equations. For every test function v that is 0 on the Dirichlet walls,

    ∫ v mass du/dt = −∫ ∇v·F + ∫ v (S + source) + ∮ v n·F.

u and v come from the same space, which holds the constants. So what leaves one place enters
another, and pure diffusion has a symmetric matrix with no growing mode, whatever the weights are.
"""

import copy
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._geometry.domains.patches import norm
from ..._runtime.compiling import compiled, effort_for
from ..._runtime.tracing import known, namespace
from ..._runtime.types import Number, Rows, Values
from ..._sparse.operator import AbstractHostMatrix
from ..._sparse.solver import Inverse
from ..equations import AbstractEquations
from ..problem.coefficients import Jets
from ..space import WeakSpace
from .blocks import blocks_of, split_jets, times
from .consistent_flux import Ledger
from .elements import Quadrature
from .lagrange import lattice
from .matrix import Hats, WeakMatrix
from .nonlinear_form import Law, State, linear_stand_ins, local_slopes, local_terms
from .prolongation import Extension
from .space import extension_of
from .stabilisation import Damper


class WallData(eqx.Module):
    """Turns the conditions' values into the fixed values and the values given on each facet.

    Attributes:
        divisors: What each fixed value is divided by.
        places: Where each facet's values stand among those of the flux conditions.
        gains: What turns them into n·F, where they are loads.
        at_facets, at_columns: The σ by which the equations were divided.
    """

    divisors: Float[Values, " fixed"]
    places: Int[Values, "components facets"]
    gains: Float[Values, "components facets sites"]
    at_facets: Float[Values, "facets shapes"]
    at_columns: Float[Values, " columns"]


def _with(equations: "Galerkin", **changes: Any) -> "Galerkin":
    changed = copy.copy(equations)
    vars(changed).update(changes)
    return changed


class Galerkin(AbstractEquations):
    """Terms on the straight cells, the curved ones and the facets, in that order.

    A vector runs over the columns, and within each over the components. On a Dirichlet facet the
    term is n·F, which enters only the rows of fixed columns.

    Attributes:
        stiffness: The blocks of the terms whose coefficients have been read once and for all.
        law: The terms that are functions of the solution.
        held: The facets on which each component is fixed.
    """

    conserves: ClassVar[bool] = True
    extension: Extension
    rules: tuple[Quadrature, ...]
    dofs: Int[Values, "cells shapes"]
    stiffness: Float[Values, "cells size size"] | None
    law: Law | None
    damped: Bool[Values, ""]
    mass: Float[Values, " components"]
    time: Float[Values, ""]
    rim: WallData | None
    held: Bool[Values, "components facets"]
    ledgers: tuple[Ledger, ...]
    hats: Hats
    unknowns: Int[Values, " unknowns"]
    order: Int[Values, " columns"]

    def __init__(
        self,
        space: WeakSpace,
        jets: Jets,
        rim: WallData | None,
        held: np.ndarray,
        fixed: Rows,
        mass: Values | None = None,
        law: Law | None = None,
    ) -> None:
        """`jets` is empty if the law holds every term. A steady problem has no `mass`."""
        plan, elements, width = space.scaffold, space.scaffold.elements, len(held)
        self.extension, dimension = extension_of(plan, space.rows), space.nodes.dimension
        rules = zip((*elements.bodies, elements.rim), jets[3:] or (1.0,) * 3, strict=True)
        self.rules = tuple(rule._replace(sizes=rule.sizes / scale) for rule, scale in rules)
        self.dofs = plan.twins[np.concatenate([rule.dofs for rule in self.rules])]
        blocks, self.damped = list(map(blocks_of, self.rules, jets)), np.array(False)
        self.stiffness = namespace(jets).concatenate(blocks) if jets else None
        inner = [split_jets(jet, dimension + 1) for jet in jets[:2]]
        if any(known(x[..., 0, :, 1:], 1).any() or known(x[..., 1:, :, 0], 1).any() for x in inner):
            damper, pairs = Damper(plan, jets[3:], held, mass), zip(inner, self.rules, strict=False)
            spread = [x * np.ones((len(rule.dofs), *[1] * 5)) for x, rule in pairs]
            found = damper(damper.central(spread))
            xp = namespace(found)
            damping = xp.pad(damper.blocks(found), ((0, len(held.T)), (0, 0), (0, 0)))
            self.stiffness, self.damped = self.stiffness + damping, xp.asarray(found.rates.any())
        self.law, self.mass, self.time = law, np.ones(width) if mass is None else mass, np.zeros(())
        self.rim, self.held = rim, held
        self.ledgers = tuple(
            Ledger(space, held[k], fixed[fixed % width == k] // width) for k in range(width)
        )
        self.unknowns = np.delete(np.arange(len(plan.own) * width), fixed)
        self.order = np.argsort(np.concatenate([self.unknowns, fixed]))
        table = np.eye(dimension + 1)[lattice(elements.degree, dimension)].mean(axis=1)
        vertices = np.arange(len(elements.background.points))
        pinned = plan.own[fixed // width] * width + fixed % width
        loose = ~np.isin(vertices[:, None] * width + np.arange(width), pinned)
        loose &= (plan.twins[vertices] == vertices)[:, None]
        self.hats = Hats(table, plan.points, plan.twins[elements.means[plan.own]], loose)

    @property
    def components(self) -> int:
        return len(self.mass)

    @property
    def has_law(self) -> bool:
        return self.law is not None

    @property
    def constant_slope(self) -> bool:
        return self.law is None or not (self.law.nonlinear or self.law.unsteady)

    def at(self, t: Number) -> "Galerkin":
        return self if self.law is None else _with(self, time=jnp.asarray(t, float))

    def boundary(self, parts: list[Values]) -> tuple[Values, Values]:
        assert self.rim is not None
        count, sites = len(self.rim.divisors), self.rim.gains.shape[2]
        values = namespace(self, parts).concatenate([*parts, np.zeros(sites)])
        return values[:count] / self.rim.divisors, values[count:].reshape(-1, sites)[
            self.rim.places
        ]

    def _run(self, task: Any, pieces: tuple, field: Values, given: Values) -> Any:
        state = State(self.time, field, given, len(self.dofs))
        found = compiled(task, pieces, state, effort=effort_for(pieces, state))()
        return jax.tree.map(lambda x: namespace(x).asarray(x), found)

    def tangent(self, values: Values, flux: Values) -> "Galerkin":
        if self.law is None:
            return self
        field = self.extension.fields(values)
        blocks, damped = self._run(local_slopes, self.law.pieces, field, flux)
        blocks = blocks if self.stiffness is None else blocks + self.stiffness
        return _with(
            self,
            stiffness=blocks,
            law=None,
            damped=namespace(damped, self.damped).asarray(damped | self.damped),
        )

    def stand_ins(self, values: Values, flux: Values) -> list[tuple[Values, Values]]:
        """`linear_stand_ins` for the law's pieces."""
        assert self.law is not None
        return self._run(linear_stand_ins, self.law.pieces, self.extension.fields(values), flux)

    def with_stiffness(self, blocks: Values) -> "Galerkin":
        """Linear equations in the same unknowns."""
        return _with(self, stiffness=blocks, law=None, damped=np.array(False))

    def wall_loads(self, flux: Values) -> Values:
        return flux if self.rim is None else self.rim.gains * flux

    def _local(
        self, values: Values | None, rates: Values | None, source: Values, flux: Values
    ) -> Values:
        """Each cell's and facet's terms. A `source` with a third axis has a flux there too."""
        xp, (straight, curved, rim) = namespace(self, values, rates, source, flux), self.rules
        width, sites = self.components, len(straight.shares)
        if source.size > width:
            whole = source.reshape(width, -1, sites, *source.shape[2:])
            sources = xp.split(whole, [len(straight.dofs)], axis=1)
        else:
            sources = [source.reshape(-1, 1, 1) * np.ones((width, 1, 1))] * 2
        if rates is not None:
            rates = self.mass[:, None] * self.extension.fields(rates)
            sources = [sources[0] + straight.value(rates), sources[1] + curved.value(rates)]
        tested = Quadrature.tested if source.ndim < 3 else Quadrature.tested_with_flux
        loads = *map(tested, self.rules, sources), rim.tested(self.wall_loads(flux))
        local = xp.concatenate(loads, axis=1)
        if values is None:
            return local
        field = xp.asarray(self.extension.fields(values))
        if self.stiffness is not None:
            local = local + times(self.stiffness, field[:, self.dofs])
        if self.law is not None:
            local = local + self._run(local_terms, self.law.pieces, field, flux)
        return local

    def balance(
        self, values: Values | None, rates: Values | None, source: Values, flux: Values
    ) -> Values:
        return self.extension.loads(self.dofs, self._local(values, rates, source, flux))

    def at_unknowns(self, balance: Values) -> Values:
        return namespace(self, balance).asarray(balance)[self.unknowns]

    def _mass(self) -> Values:
        parts = []
        for rule, weight in zip(self.rules, (1.0, 1.0, 0.0), strict=True):
            xp, shapes = namespace(rule, self.mass), rule.jets[:, 0]
            table = xp.einsum("ij,qa,qb->qiajb", xp.diag(self.mass), shapes, shapes)
            parts.append((weight * rule.sizes * rule.shares) @ table.reshape(len(shapes), -1))
        size = self.components * self.dofs.shape[1]
        return namespace(parts).concatenate(parts).reshape(-1, size, size)

    def _matrix(self, *terms: tuple) -> WeakMatrix:
        return WeakMatrix(self.extension, self.dofs, self.unknowns, self.hats, terms, self.damped)

    def pencil(self, stiffness: Number, mass: Number | None) -> WeakMatrix:
        assert self.stiffness is not None and self.law is None
        if mass is None:
            return self._matrix((stiffness * self.stiffness, None))
        if np.ndim(mass):
            return self._matrix((stiffness * self.stiffness, None), (self._mass(), mass))
        return self._matrix((stiffness * self.stiffness + mass * self._mass(), None))

    def anchored(self, matrix: AbstractHostMatrix, unit: Values) -> WeakMatrix:
        assert isinstance(matrix, WeakMatrix)
        firsts = np.arange(self.components) * self.dofs.shape[1]
        usual = matrix.terms[0][0][:, firsts, firsts].mean(axis=0)
        usual = namespace(usual, self).asarray(usual)[self.unknowns % self.components]
        return dataclasses.replace(matrix, diagonal=usual * unit)

    def instant(self, explicit: bool) -> Inverse | None:
        mass = self._matrix((self._mass(), None)) if explicit else None
        return mass and Inverse(mass, repeated=True, strict=False)

    def complete(self, values: Array, flux: Values, instant: Inverse | None) -> Array:
        return values

    def rate(self, balance: Values, instant: Inverse | None) -> Array:
        assert instant is not None
        return jnp.asarray(instant(self.at_unknowns(balance)))

    def fluxes(self, values: Values, rates: Values | None, source: Values, flux: Values) -> Values:
        assert self.rim is not None
        local, first = self._local(values, rates, source, flux), len(self.dofs) - len(self.held.T)
        if self.law is not None and self.law.held:
            field = self.extension.fields(values)
            more = self._run(local_terms, self.law.held, field, flux)
            # It only helps to share a corner's flux out, and F may be singular on a wall.
            local = local + namespace(more).where(namespace(more).isfinite(more), more, 0.0)
        direct = (self.rim.at_facets * local[:, first:]).sum(axis=2)
        # With no fixed column nothing is left over, and XLA need not compute the balance.
        left = len(self.unknowns) < len(self.order)
        balance = self.extension.loads(self.dofs, local) if left else np.zeros(len(self.order))
        xp = namespace(self, direct)
        balance = xp.asarray(self.rim.at_columns * balance.reshape(-1, self.components).T)
        return xp.stack(list(map(Ledger.totals, self.ledgers, direct, balance)), axis=1)

    def inner(self, jets: Jets) -> Jets:
        return jets[:2]

    def leaks(self, jets: Jets) -> tuple[float, float]:
        inverse = self.rules[-1].inverse  # Its rows sum to 1 over the cell's height.
        leak = inverse.shape[-1] * norm(np.asarray(inverse).sum(axis=2)).max()
        return float(leak), float(jets[2][..., 0, 0].max(initial=0.0))
