"""Stabilisation: each cell damps the part of u that is of the elements' highest degree.

The term is −σ ∫ (u − Πu)(v − Πv), where Π projects on the polynomials of one degree less. It is
symmetric, conserves u, and on smooth fields is a hyperviscosity of order 2·degree − 1. It acts
where advection outweighs diffusion over a cell, and on a pressure, whose equation has neither.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._runtime.tracing import namespace, scatter_add
from ..._runtime.types import Values
from .lagrange import gauss_rule, power_table, shape_jets
from .outlets import Outlets
from .space import Groundwork

# The shortest wave on the nodes decays at about this many times speed over spacing.
_CARRIED = 1.0
# In a pressure it decays this many times faster than the velocity's response alone would make it.
_CONSTRAINED = 1.0
# Over one cell, diffusion acts on that wave at about this many times diffusivity over spacing².
_DIFFUSED = 10.0
# A cell resolves a layer up to this speed times width over diffusivity.
_RESOLVED = 3.0
# A flow that meets a wall at a smaller angle than this runs along it.
_GRAZING = 1e-3


def _table(degree: int, dimension: int) -> Float[np.ndarray, "shapes shapes"]:
    """The term on the reference cell, scaled to the mass of a wave that is two cells long."""
    sites, shares = gauss_rule(degree + 1, dimension)
    roots = np.sqrt(shares)[:, None]
    lower = np.linalg.qr(roots * power_table(sites, degree - 1))[0]
    wave = (np.pi * sites[:, :1]) ** degree / math.factorial(degree)
    parts = roots * np.hstack([shape_jets(sites, degree)[:, 0], wave])
    parts = parts - lower @ (lower.T @ parts)
    return parts[:, :-1].T @ parts[:, :-1] * shares.sum() / (parts[:, -1] ** 2).sum()


def _ratio(top: Values, bottom: Values) -> Values:
    """top / bottom, or 0 where that is not defined, with finite derivatives."""
    xp = namespace(top, bottom)
    return xp.where(bottom != 0, top / xp.where(bottom != 0, bottom, 1.0), 0.0)


def _root(square: Values) -> Values:
    xp = namespace(square)
    return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1.0)), 0.0)


def _beyond(square: Values, limit: Values) -> Values:
    """0 until a square passes that of a limit, and then smoothly more, up to 1."""
    return _ratio(namespace(square, limit).maximum(square - limit**2, 0.0), square) ** 2


class Damping(NamedTuple):
    """A cell's terms for each component: −rate times a table, and along walls a block more."""

    rates: Float[Values, "cells components"]
    blocks: Float[Values, "outlets components shapes shapes"]


class Damper(eqx.Module):
    """Finds σ from the Jacobian at one site of each cell.

    Attributes:
        site: That site: the one nearest the cell's centre.
        widths, sizes: Each cell's width, and the factor on its integrals.
        couplings: What turns a pair of components' first-order terms into a squared speed.
        inlets: In a steady problem, each cell's walls that fix a component, as area times normal.
            With no diffusion, they alone say which way is upstream.
        outlets: The cells along those walls, if the plan keeps stencils away from them.
    """

    table: Float[Values, "shapes shapes"]
    site: int = eqx.field(static=True)
    widths: Float[Values, " cells"]
    sizes: Float[Values, " cells"]
    couplings: Float[Values, "components components"]
    inlets: Float[Values, "cells components dimension"]
    outlets: Outlets | None

    def __init__(
        self, plan: Groundwork, scales: tuple, held: np.ndarray, mass: Values | None
    ) -> None:
        elements = plan.elements
        bodies, rim, dimension = elements.bodies, elements.rim, elements.points.shape[1]
        sites = gauss_rule(round(len(bodies[0].shares) ** (1 / dimension)), dimension)[0]
        self.site = int(((sites - 1 / (dimension + 1)) ** 2).sum(axis=1).argmin())
        self.table = _table(elements.degree, dimension)
        self.widths = self.central([rule.sizes for rule in bodies]) ** (1 / dimension)
        self.sizes = self.central([r.sizes / s for r, s in zip(bodies, scales, strict=False)])
        unit = np.eye(len(held))
        self.couplings = unit if mass is None else unit + (1 - unit) * _ratio(mass[:, None], mass)
        rows = np.argsort(np.concatenate([rule.owners for rule in bodies]))[rim.owners]
        walls = held.T[:, :, None] * (rim.sizes[..., None] * rim.normals).sum(axis=1)[:, None]
        places = rows[:, None] * walls[0].size + np.arange(walls[0].size)
        inlets = scatter_add(places, walls.reshape(places.shape), len(self.widths) * walls[0].size)
        self.inlets = inlets.reshape(-1, *walls.shape[1:]) * (mass is None)
        names = "owners", "dofs", "normals"
        whole = {name: np.concatenate([getattr(rule, name) for rule in bodies]) for name in names}
        inverse = self.central([rule.inverse for rule in bodies])[:, None]
        whole = bodies[0]._replace(sizes=self.sizes[:, None], inverse=inverse, **whole)
        self.outlets = Outlets(elements, whole, held) if plan.lined and held.any() else None

    def central(self, parts: list[Values]) -> Values:
        """The entries for each cell's site, from arrays over cells and sites."""
        return namespace(parts).concatenate([x[:, min(self.site, x.shape[1] - 1)] for x in parts])

    def __call__(self, jets: Float[Values, "cells components jets components jets"]) -> Damping:
        """σ times each cell's size, and the terms of the outlets."""
        xp, h = namespace(self, jets), self.widths[:, None]
        drifts = jets[:, :, 0, :, 1:] + xp.swapaxes(jets[:, :, 1:, :, 0], 2, 3)
        pairs = (drifts * xp.swapaxes(drifts, 1, 2)).sum(axis=3)
        own, drift = xp.einsum("ciaib->ciab", jets), xp.einsum("ciia->cia", drifts)
        squares = (xp.abs(pairs) * self.couplings).sum(axis=2)
        k, reaction = own[:, :, 1:, 1:], own[:, :, 0, 0]
        mean = xp.einsum("ciaa->ci", k) / k.shape[2]
        along = (drift[..., :, None] * k * drift[..., None, :]).sum(axis=(2, 3))
        along = _ratio(along + mean * (squares - (drift**2).sum(axis=2)), squares)

        # An equation may be written with either sign.
        diffuses, carries = xp.any(mean != 0, axis=0), xp.any(squares != 0, axis=0)
        lead = xp.where(carries, (drift * self.inlets).sum(axis=(0, 2)), -reaction.sum(axis=0))
        signs = xp.where(xp.where(diffuses, mean.sum(axis=0), lead) < 0, -1.0, 1.0)
        carried = _CARRIED * signs * _root(squares) / h * _beyond(squares * h**2, 2 * along)

        # A pressure diffuses by way of the components that respond to its gradient.
        plain = ~diffuses & ~carries
        resistance = _root((_DIFFUSED * mean / h**2) ** 2 + squares / h**2 + plain * reaction**2)
        responds = ~plain | xp.all(reaction == 0, axis=0)[:, None]
        kappa = (pairs * responds * _ratio(signs, resistance)[:, None]).sum(axis=2)
        rates = (carried + _CONSTRAINED * plain * np.pi**2 * kappa / h**2) * self.sizes[:, None]
        if (outlets := self.outlets) is None:
            return Damping(rates, np.zeros((0, rates.shape[1], *self.table.shape)))

        rows, normals = outlets.rows, outlets.normals
        leaving = -(normals * (signs[:, None] * drift)[rows, :, None]).sum(axis=3)
        across = xp.abs(((normals @ k[rows]) * normals).sum(axis=3)) / h[rows, None]
        squared, least = leaving.clip(0) ** 2, _GRAZING * _root(squares[rows, :, None])
        shares = _beyond(squared, least + _RESOLVED * across)
        # The damping must not see a layer, even one that the cell resolves.
        refit = np.eye(len(self.table)) + _beyond(squared, least)[..., None] * outlets.changes
        spared = self.table - refit.swapaxes(2, 3) @ self.table @ refit
        blocks = outlets.blocks(own[rows], shares) + rates[rows, :, None, None] * spared
        return Damping(rates, blocks)

    def terms(self, damping: Damping, local: Float[Array, "components cells shapes"]) -> Array:
        """What these values in the cells give."""
        terms = -jnp.asarray(damping.rates).T[..., None] * jnp.dot(local, self.table)
        if self.outlets is None:
            return terms
        rows = self.outlets.rows
        return terms.at[:, rows].add(jnp.einsum("ciab,icb->ica", damping.blocks, local[:, rows]))

    def blocks(self, damping: Damping) -> Float[Values, "cells _ _"]:
        """The matrix of `terms` in each cell."""
        count, width = damping.rates.shape
        blocks = -damping.rates[..., None, None] * self.table
        if self.outlets is not None:
            places = self.outlets.rows[:, None] * blocks[0].size + np.arange(blocks[0].size)
            more = scatter_add(places, damping.blocks.reshape(places.shape), blocks.size)
            blocks = blocks + more.reshape(blocks.shape)
        blocks = blocks[:, :, :, None] * np.eye(width)[:, None, :, None]
        return blocks.reshape(count, *(width * len(self.table),) * 2)
