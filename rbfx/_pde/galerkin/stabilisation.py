"""Local projection stabilisation: each cell damps the part of u of the elements' highest degree.

The term is −τ ∫ (u − Πu)(v − Πv), where Π projects on the polynomials of one degree less. It is
symmetric, conserves u, and on smooth fields is a hyperviscosity of order 2·degree − 1.

The rate τ comes from the Jacobian at the centre of a cell of width h. With a speed b and a
diffusivity k along it, the cell's Péclet number is Pe = |b|·h / 2k, and

    τ = |b|/h · max(1 − Pe⁻², 0)².

A pressure has neither b nor k. It gets τ = π²κ/h², where κ is the diffusivity that it has by way
of the components that respond to its gradient.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._runtime.tracing import detached, namespace, scatter_add
from ..._runtime.types import Values
from ..problem.coefficients import Jacobian
from .elements import Elements
from .lagrange import gauss_rule, monomials, shape_functions
from .outflow import OutflowCells, make_outflow_cells
from .quadrature import Quadrature, Quadratures, at_point
from .space import GalerkinSpace

# Diffusion damps the shortest wave at about this many times k/h².
_DIFFUSIVE_RATE = 10.0
# A cell resolves a boundary layer up to this |b|·h/k.
_RESOLVED_LAYER = 3.0
# A flow that meets a boundary at a smaller angle than this, in radians, runs along it.
_GRAZING_ANGLE = 1e-3


def _ratio(top: Float[Values, "..."], bottom: Float[Values, "..."]) -> Float[Values, "..."]:
    """top / bottom, or 0 where that is not defined, with finite derivatives."""
    xp = namespace(top, bottom)
    divisor = xp.where(bottom != 0, bottom, 1.0)
    # The derivative of a quotient squares its divisor, which may overflow unless it is near 1.
    unit = 1 / detached(divisor)
    return xp.where(bottom != 0, (top * unit) / (divisor * unit), 0.0)


def _root(square: Float[Values, " *shape"]) -> Float[Values, " *shape"]:
    """The square root, with a derivative of 0 at 0."""
    xp = namespace(square)
    return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1.0)), 0.0)


def _onset(square: Float[Values, "..."], limit: Float[Values, "..."]) -> Float[Values, "..."]:
    """max(1 − limit²/square, 0)²: nothing up to a limit, and then smoothly more, up to 1."""
    excess = square - limit**2
    return _ratio(namespace(excess).maximum(excess, 0.0), square) ** 2


class _Transport(NamedTuple):
    """How each component is carried, diffused and consumed, at each cell's centre.

    Attributes:
        drift: Its own first-order coefficient, which is minus its velocity.
        exchange: bᵢⱼ·bⱼᵢ, from the first-order coefficients between two components.
        speed_squared: That of the waves which it takes part in.
        diffusivity: The mean of `diffusion` over the directions.
    """

    drift: Float[Values, "cells components dimension"]
    exchange: Float[Values, "cells components components"]
    speed_squared: Float[Values, "cells components"]
    diffusion: Float[Values, "cells components dimension dimension"]
    diffusivity: Float[Values, "cells components"]
    reaction: Float[Values, "cells components"]

    @property
    def diffuses(self) -> Bool[Values, " components"]:
        return (self.diffusivity != 0).any(axis=0)

    @property
    def moves(self) -> Bool[Values, " components"]:
        return (self.speed_squared != 0).any(axis=0)


class Damping(NamedTuple):
    """The stabilisation at one state: τ times each cell's measure, and the outflow's matrices."""

    rates: Float[Values, "cells components"]
    outflow: Float[Values, "outflow components shapes shapes"]


class Stabilisation(eqx.Module):
    """What the stabilisation needs of the mesh and the conditions.

    Attributes:
        fluctuation: The matrix of ∫ (u − Πu)(v − Πv) on the reference cell.
        curved_fluctuations: That of each curved cell, where a plane is no plane in the reference
            cell, and is first taken off u and v. A fluid at rest then stays so.
        centre: The quadrature point at which the Jacobian is read.
        widths, measures: Each cell's h, and the factor on its integrals.
        mass_ratios: The factor from the `exchange` of two components to a squared speed.
        dirichlet_normals: In a steady problem, the sum of area times normal over each cell's
            Dirichlet facets. With no diffusion, they alone say which way is upstream.
        outflow: The cells along those facets, if the space isolates them.
    """

    fluctuation: Float[Values, "shapes shapes"]
    curved_fluctuations: Float[Values, "curved shapes shapes"]
    centre: int = eqx.field(static=True)
    widths: Float[Values, " cells"]
    measures: Float[Values, " cells"]
    mass_ratios: Float[Values, "components components"]
    dirichlet_normals: Float[Values, "cells components dimension"]
    outflow: OutflowCells | None

    def damping(self, jacobian: Jacobian) -> Damping:
        """From the Jacobian at each cell's centre."""
        transport = self._transport(jacobian)
        signs = self._signs(transport)
        rates = self._advective_rates(transport, signs) + self._pressure_rates(transport, signs)
        rates = rates * self.measures[:, None]
        return Damping(rates, self._outflow_matrices(jacobian, transport, signs, rates))

    @property
    def _straight_count(self) -> int:
        return len(self.widths) - len(self.curved_fluctuations)

    def _fluctuations(self, rows: Values) -> Float[Values, "_ shapes shapes"]:
        xp = namespace(self, rows)
        table = xp.concatenate([self.fluctuation[None], self.curved_fluctuations])
        return table[xp.maximum(rows - self._straight_count + 1, 0)]

    def matrices(self, damping: Damping) -> Float[Values, "cells size size"]:
        """What it adds to each cell's matrix."""
        cells, components = damping.rates.shape
        own = -damping.rates[..., None, None] * self._fluctuations(np.arange(cells))[:, None]
        if self.outflow is not None:
            own = own + _scatter_rows(self.outflow.rows, damping.outflow, cells)
        block_diagonal = own[:, :, :, None] * np.eye(components)[:, None, :, None]
        size = components * len(self.fluctuation)
        return block_diagonal.reshape(cells, size, size)

    def vectors(
        self, damping: Damping, local: Float[Array, "components cells shapes"]
    ) -> Float[Array, "components cells shapes"]:
        """Those matrices times each cell's values, without forming them."""
        straight, curved = jnp.split(local, [self._straight_count], axis=1)
        in_curved = (curved[:, :, None] * self.curved_fluctuations).sum(axis=3)
        products = jnp.concatenate([jnp.dot(straight, self.fluctuation), in_curved], axis=1)
        vectors = -jnp.asarray(damping.rates).T[..., None] * products
        if self.outflow is None:
            return vectors
        rows = self.outflow.rows
        return vectors.at[:, rows].add(jnp.einsum("ciab,icb->ica", damping.outflow, local[:, rows]))

    def _transport(self, jacobian: Jacobian) -> _Transport:
        xp = namespace(jacobian)
        drifts = jacobian.advection + jacobian.convection
        exchange = (drifts * drifts.swapaxes(1, 2)).sum(axis=3)
        diffusion = xp.einsum("ciiab->ciab", jacobian.diffusion)
        return _Transport(
            drift=xp.einsum("ciia->cia", drifts),
            exchange=exchange,
            speed_squared=(abs(exchange) * self.mass_ratios).sum(axis=2),
            diffusion=diffusion,
            diffusivity=xp.einsum("ciaa->ci", diffusion) / diffusion.shape[2],
            reaction=xp.einsum("cii->ci", jacobian.reaction),
        )

    def _signs(self, transport: _Transport) -> Float[Values, " components"]:
        """−1 for an equation that is written with the opposite sign, as in −Δu = f.

        Its diffusion tells; or else that it flows in at the Dirichlet boundary; or else its decay.
        """
        xp = namespace(self, transport)
        inflow = (transport.drift * self.dirichlet_normals).sum(axis=(0, 2))
        evidence = xp.where(transport.moves, inflow, -transport.reaction.sum(axis=0))
        evidence = xp.where(transport.diffuses, transport.diffusivity.sum(axis=0), evidence)
        return xp.where(evidence < 0, -1.0, 1.0)

    def _advective_rates(
        self, transport: _Transport, signs: Float[Values, " components"]
    ) -> Float[Values, "cells components"]:
        h = self.widths[:, None]
        drift = transport.drift
        speed_squared = transport.speed_squared
        # A component's own drift meets the diffusion along it. Waves between components run in
        # every direction, and meet the mean.
        own = (drift[..., :, None] * transport.diffusion * drift[..., None, :]).sum(axis=(2, 3))
        coupled = transport.diffusivity * (speed_squared - (drift**2).sum(axis=2))
        streamline_diffusivity = _ratio(own + coupled, speed_squared)
        onset = _onset(speed_squared * h**2, 2 * streamline_diffusivity)
        return signs * _root(speed_squared) / h * onset

    def _pressure_rates(
        self, transport: _Transport, signs: Float[Values, " components"]
    ) -> Float[Values, "cells components"]:
        """κᵢ = Σⱼ bᵢⱼ·bⱼᵢ / rⱼ, where component j resists the shortest wave at the rate rⱼ."""
        xp = namespace(self, transport)
        h = self.widths[:, None]
        is_algebraic = ~transport.diffuses & ~transport.moves
        resistance = _root(
            (_DIFFUSIVE_RATE * transport.diffusivity / h**2) ** 2
            + transport.speed_squared / h**2
            + xp.where(is_algebraic, transport.reaction**2, 0.0)
        )
        # An algebraic component, such as Darcy's velocity, responds only to a pure constraint.
        is_constraint = (transport.reaction == 0).all(axis=0)
        responds = ~is_algebraic | is_constraint[:, None]
        responses = xp.where(responds, transport.exchange * _ratio(signs, resistance)[:, None], 0.0)
        return xp.where(is_algebraic, np.pi**2 * responses.sum(axis=2) / h**2, 0.0)

    def _outflow_matrices(
        self,
        jacobian: Jacobian,
        transport: _Transport,
        signs: Float[Values, " components"],
        rates: Float[Values, "cells components"],
    ) -> Float[Values, "outflow components shapes shapes"]:
        if self.outflow is None:
            return np.zeros((0, rates.shape[1], *self.fluctuation.shape))
        rows = self.outflow.rows
        fluctuation = self._fluctuations(rows)[:, None]
        normals = self.outflow.normals
        velocity = -(signs[:, None] * transport.drift)[rows]
        outflow_squared = (normals * velocity[:, :, None]).sum(axis=3).clip(0) ** 2
        grazing_speed = _GRAZING_ANGLE * _root(transport.speed_squared[rows, :, None])
        normal_diffusivity = abs(((normals @ transport.diffusion[rows]) * normals).sum(axis=3))
        resolved_speed = _RESOLVED_LAYER * normal_diffusivity / self.widths[rows, None, None]
        unresolved = _onset(outflow_squared, grazing_speed + resolved_speed)

        # The projection must not see a layer, even one that the cell resolves.
        leaves = _onset(outflow_squared, grazing_speed)
        refit = np.eye(len(self.fluctuation)) + leaves[..., None] * self.outflow.refits
        spared = fluctuation - refit.swapaxes(2, 3) @ fluctuation @ refit
        return self.outflow.matrices(jacobian, unresolved) + rates[rows, :, None, None] * spared


def _scatter_rows(
    rows: Values, values: Float[Values, " rows *rest"], count: int
) -> Float[Values, " count *rest"]:
    """An array of `count` rows, with the values summed into these."""
    width = math.prod(values.shape[1:])
    indices = rows[:, None] * width + np.arange(width)
    total = scatter_add(indices, values.reshape(indices.shape), count * width)
    return total.reshape(count, *values.shape[1:])


def _fluctuation_matrix(degree: int, dimension: int) -> Float[np.ndarray, "shapes shapes"]:
    """Scaled so that a wave two cells long, which is the shortest, decays at about the rate τ."""
    points, weights = gauss_rule(degree + 1, dimension)
    root_weights = np.sqrt(weights)[:, None]
    lower_basis = np.linalg.qr(root_weights * monomials(points, degree - 1))[0]
    leading_term_of_wave = (np.pi * points[:, :1]) ** degree / math.factorial(degree)
    shapes = root_weights * shape_functions(points, degree).values
    wave = root_weights * leading_term_of_wave
    shapes = shapes - lower_basis @ (lower_basis.T @ shapes)
    wave = wave - lower_basis @ (lower_basis.T @ wave)
    return np.asarray(shapes.T @ shapes * weights.sum() / (wave**2).sum())


def _without_bulge(elements: Elements, centre: int) -> Float[Values, "curved shapes shapes"]:
    """u ↦ u − ∇u·displacement on each curved cell, with the gradient at its centre."""
    curved = elements.quadratures.curved
    gradients = curved.inverse_maps[:, centre].swapaxes(1, 2) @ curved.gradients[centre]
    return np.eye(gradients.shape[2]) - elements.displacements[curved.connectivity] @ gradients


def _as_straight(quadratures: Quadratures, centre: int) -> Quadrature:
    """All cells, each with the map that it has at its centre."""
    parts = quadratures.interior
    measures = [at_point(part.measures, centre) for part in parts]
    inverse_maps = [at_point(part.inverse_maps, centre) for part in parts]
    return quadratures.straight._replace(
        cells=np.concatenate([part.cells for part in parts]),
        connectivity=np.concatenate([part.connectivity for part in parts]),
        measures=namespace(measures).concatenate(measures)[:, None],
        inverse_maps=namespace(inverse_maps).concatenate(inverse_maps)[:, None],
        normals=np.zeros((sum(map(len, measures)), 0, inverse_maps[0].shape[2])),
    )


def _dirichlet_normals(
    elements: Elements, all_cells: Quadrature, is_dirichlet: Bool[np.ndarray, "facets components"]
) -> Float[Values, "cells components dimension"]:
    boundary = elements.boundary
    area_normals = (boundary.measures[..., None] * boundary.normals).sum(axis=1)
    by_component = is_dirichlet[:, :, None] * area_normals[:, None]
    rows = np.argsort(all_cells.cells)[boundary.cells]
    return _scatter_rows(rows, by_component, len(all_cells.cells))


def make_stabilisation(
    space: GalerkinSpace,
    quadratures: Quadratures,
    is_dirichlet: Bool[np.ndarray, "facets components"],
    mass: Float[Values, " components"] | None,
) -> Stabilisation:
    """`quadratures` are those that the equations use. A steady problem has no `mass`."""
    elements = space.elements
    centre = elements.quadratures.straight.centre
    all_cells = _as_straight(quadratures, centre)
    volumes = _as_straight(elements.quadratures, centre).measures[:, 0]
    dirichlet_normals = _dirichlet_normals(elements, all_cells, is_dirichlet)
    mass_ratios = np.eye(is_dirichlet.shape[1])
    if mass is not None:
        mass_ratios = mass_ratios + (1 - mass_ratios) * _ratio(mass[:, None], mass)
        dirichlet_normals = np.zeros(dirichlet_normals.shape)
    has_outflow = space.isolates_dirichlet and is_dirichlet.any()
    fluctuation = _fluctuation_matrix(elements.degree, elements.cell_dimension)
    straightened = _without_bulge(elements, centre)
    return Stabilisation(
        fluctuation=fluctuation,
        curved_fluctuations=straightened.swapaxes(1, 2) @ fluctuation @ straightened,
        centre=centre,
        widths=volumes ** (1 / elements.cell_dimension),
        measures=all_cells.measures[:, 0],
        mass_ratios=mass_ratios,
        dirichlet_normals=dirichlet_normals,
        outflow=make_outflow_cells(elements, all_cells, is_dirichlet) if has_outflow else None,
    )
