"""Terms that are functions of the solution: an `Equation`, and a `Flux` that is not linear.

Their element vectors are integrals of those functions. Automatic differentiation gives their
`Jacobian` at each quadrature point, and `element_matrices` does the rest. All of it is compiled.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.equation import SourceAndFlux
from ..._runtime.recording import Recording
from ..._runtime.tracing import take
from ..._runtime.types import Tree, Values
from ..problem.coefficients import Jacobian, reaction_jacobian
from .boundary_terms import FacetConditions, conormal_jacobian, imposed_gradient
from .element_matrices import element_matrices
from .kirchhoff import KirchhoffIntegral
from .locking import PressureProjection
from .quadrature import Quadrature, small_product
from .stabilisation import Damping, Stabilisation

# Entries of the Jacobians that are in memory at once.
_BATCH = 2**19


class State(NamedTuple):
    """The time, u at the Lagrange points, and the values that are given on the boundary facets."""

    time: Float[Values, ""]
    field: Float[Values, "components lagrange"]
    natural: Float[Values, "components facets points"]


class Position(NamedTuple):
    """Where points are, and whether each named region holds them."""

    x: Float[Values, "*points dimension"]
    inside: dict[str, Bool[Values, " *points"]]


class Arguments(NamedTuple):
    """What an operator reads at some points, besides the time."""

    position: Position
    u: Float[Values, "*points components"]
    gradient: Float[Values, "*points components dimension"]


class Tangent(NamedTuple):
    """Element matrices at one state, and whether any of them is stabilised."""

    matrices: Float[Values, "elements size size"]
    stabilised: Bool[Values, ""]


class PointOperator(eqx.Module):
    """The source and flux of an operator at one point, as a function of (t, position, u, ∇u)."""

    function: Recording

    def value(self, t: Float[Values, ""], at: Arguments) -> SourceAndFlux:
        return self.function(t, at.position, at.u, at.gradient)

    def jacobian(self, t: Float[Values, ""], at: Arguments) -> Jacobian:
        derivatives = jax.jacfwd(self.function, argnums=(2, 3))(t, at.position, at.u, at.gradient)
        # Where a source has no finite slope, as √u at 0, Newton's method lags it.
        source_in_u, source_in_gradient = (
            jnp.where(jnp.isfinite(slope), slope, 0.0) for slope in derivatives.source
        )
        flux_in_u, flux_in_gradient = derivatives.flux
        return Jacobian(
            reaction=source_in_u,
            advection=source_in_gradient,
            convection=flux_in_u.swapaxes(1, 2),
            diffusion=flux_in_gradient.swapaxes(1, 2),
        )


def at_all_points(function: Callable[..., Tree], t: Float[Values, ""], *arguments: object) -> Tree:
    """A function of the time and of one point's arguments, over cells and quadrature points."""
    return jax.vmap(jax.vmap(lambda *point: function(t, *point)))(*arguments)


def _arguments(quadrature: Quadrature, position: Position, state: State) -> Arguments:
    return Arguments(
        position=position,
        u=jnp.moveaxis(quadrature.value_of(state.field), 0, 2),
        gradient=jnp.moveaxis(quadrature.gradient_of(state.field), 0, 2),
    )


class CellIntegral(eqx.Module):
    """∫ v·S − ∇v·F over all cells, with its stabilisation if the operator has a first-order term.

    Attributes:
        centre: The quadrature point nearest to a cell's centroid.
        projection: For a nearly incompressible solid.
    """

    operator: PointOperator
    quadrature: Quadrature
    position: Position
    centre: int = eqx.field(static=True)
    stabilisation: Stabilisation | None
    projection: PressureProjection | None = None

    def arguments(self, state: State) -> Arguments:
        return _arguments(self.quadrature, self.position, state)

    def central_jacobian(self, t: Float[Values, ""], arguments: Arguments) -> Jacobian:
        """The Jacobian at each cell's centre."""
        central = jax.tree.map(lambda x: x[:, self.centre], arguments)
        return jax.vmap(self.operator.jacobian, in_axes=(None, 0))(t, central)

    def vectors(self, state: State) -> Float[Array, "components cells shapes"]:
        quadrature = self.quadrature
        arguments = self.arguments(state)
        source, flux = at_all_points(self.operator.value, state.time, arguments)
        if self.projection is not None:
            flux = self.projection.flux(flux)
        vectors = quadrature.source_vectors(jnp.moveaxis(source, 2, 0))
        vectors = jnp.asarray(vectors + quadrature.flux_vectors(jnp.moveaxis(flux, 2, 0)))
        if self.stabilisation is None:
            return vectors
        damping = self.stabilisation.damping(self.central_jacobian(state.time, arguments))
        local = jnp.asarray(state.field)[:, quadrature.connectivity]
        return vectors + self.stabilisation.vectors(damping, local)

    def tangent(self, state: State) -> Tangent:
        """The derivative of `vectors`."""
        arguments = self.arguments(state)
        matrices = self._matrices_in_batches(state.time, arguments)
        if self.stabilisation is None:
            return Tangent(matrices, stabilised=jnp.array(self.projection is not None))
        stabilising = self._stabilisation_tangent(self.stabilisation, state, arguments)
        return Tangent(matrices + stabilising.matrices, stabilising.stabilised)

    def _matrices_in_batches(
        self, t: Float[Values, ""], arguments: Arguments
    ) -> Float[Array, "cells size size"]:
        def matrices_of(rows: Int[Array, " batch"]) -> Float[Values, "batch _ _"]:
            jacobian = at_all_points(self.operator.jacobian, t, take(arguments, rows))
            quadrature = self.quadrature.restricted(rows)
            matrices = element_matrices(quadrature, jacobian)
            if self.projection is None:
                return matrices
            return matrices + take(self.projection, rows).matrices(quadrature, jacobian)

        cells, points, components, dimension = arguments.gradient.shape
        batches = 1 + cells * points * (components * (1 + dimension)) ** 2 // _BATCH
        padded_count = cells + -cells % batches
        rows = jnp.minimum(jnp.arange(padded_count), cells - 1).reshape(batches, -1)
        matrices = jax.lax.map(matrices_of, rows)
        return matrices.reshape(padded_count, *matrices.shape[2:])[:cells]

    def _stabilisation_tangent(
        self, stabilisation: Stabilisation, state: State, arguments: Arguments
    ) -> Tangent:
        """The term is D(u)·u, where D depends on u and ∇u at the centre. So it has two parts."""
        quadrature = self.quadrature
        local = jnp.asarray(state.field)[:, quadrature.connectivity]

        def perturbed(
            u_change: Float[Array, " components"],
            reference_gradient_change: Float[Array, "components dimension"],
        ) -> tuple[Array, Damping]:
            gradient_change = small_product(reference_gradient_change, quadrature.inverse_maps)
            changed = arguments._replace(
                u=arguments.u + u_change, gradient=arguments.gradient + gradient_change
            )
            damping = stabilisation.damping(self.central_jacobian(state.time, changed))
            return stabilisation.vectors(damping, local), damping

        # Cells do not interact here, so one perturbation of all gives the derivative in each.
        unchanged = jnp.zeros(arguments.u.shape[2:]), jnp.zeros(arguments.gradient.shape[2:])
        derivatives, damping = jax.jacfwd(perturbed, argnums=(0, 1), has_aux=True)(*unchanged)
        in_u, in_gradient = derivatives
        through_rates = in_u[..., None] * quadrature.values[self.centre]
        through_rates += in_gradient @ quadrature.gradients[self.centre]
        at_fixed_rates = stabilisation.matrices(damping)
        matrices = at_fixed_rates + through_rates.swapaxes(0, 1).reshape(at_fixed_rates.shape)
        return Tangent(matrices, stabilised=(damping.rates != 0).any())


class AbstractFacetIntegral(eqx.Module):
    """∮ v·q over some boundary facets.

    Attributes:
        facets: Their rows among all boundary facets.
        equations: The components for which the term holds on each. For the others q is 0.
    """

    facets: eqx.AbstractVar[Int[Values, " facets"]]
    equations: eqx.AbstractVar[Bool[Values, "facets components"]]
    quadrature: eqx.AbstractVar[Quadrature]
    position: eqx.AbstractVar[Position]

    def arguments(self, state: State) -> Arguments:
        return _arguments(self.quadrature, self.position, state)

    @abc.abstractmethod
    def flux(self, state: State) -> Float[Array, "facets points components"]:
        """q."""

    @abc.abstractmethod
    def jacobian(self, state: State) -> Jacobian:
        """The derivatives of q, as those of a source."""


class ConormalIntegral(AbstractFacetIntegral):
    """q = n·F(u, G), as in `boundary_terms`."""

    facets: Int[Values, " facets"]
    equations: Bool[Values, "facets components"]
    quadrature: Quadrature
    position: Position
    operator: PointOperator
    conditions: FacetConditions

    def _imposed(self, state: State) -> Arguments:
        own = self.arguments(state)
        given = jnp.moveaxis(jnp.asarray(state.natural)[:, self.facets], 0, 2)
        normals = self.quadrature.normals
        imposed = imposed_gradient(self.conditions, normals, given, own.u, own.gradient)
        return own._replace(gradient=imposed)

    def flux(self, state: State) -> Float[Array, "facets points components"]:
        flux = at_all_points(self.operator.value, state.time, self._imposed(state)).flux
        conormal = (flux * self.quadrature.normals[:, :, None]).sum(axis=3)
        return jnp.where(self.equations[:, None], conormal, 0.0)

    def jacobian(self, state: State) -> Jacobian:
        jacobian = at_all_points(self.operator.jacobian, state.time, self._imposed(state))
        normals = self.quadrature.normals
        return conormal_jacobian(jacobian, self.conditions, normals, self.equations).in_solution


class FluxIntegral(AbstractFacetIntegral):
    """q = function(t, x, normal, u), from a `Flux`."""

    facets: Int[Values, " facets"]
    equations: Bool[Values, "facets components"]
    quadrature: Quadrature
    position: Position
    function: Recording

    def _evaluate(self, function: Callable[..., Array], state: State) -> Array:
        u = self.arguments(state).u
        return at_all_points(function, state.time, self.position.x, self.quadrature.normals, u)

    def flux(self, state: State) -> Float[Array, "facets points components"]:
        return jnp.where(self.equations[:, None], self._evaluate(self.function, state), 0.0)

    def jacobian(self, state: State) -> Jacobian:
        in_u = self._evaluate(jax.jacfwd(self.function, argnums=3), state)
        in_u = jnp.where(self.equations[:, None, :, None], in_u, 0.0)
        return reaction_jacobian(in_u, self.position.x.shape[-1])


class NonlinearForm(eqx.Module):
    """All such terms of a problem.

    Attributes:
        cells: An `Equation`, or the reaction beside a linear operator. None if there is neither.
        kirchhoff: What corrects it, if its conductivity jumps in u.
        natural: The terms of the Neumann, Robin and Flux conditions.
        dirichlet: n·F on the Dirichlet facets, which only the consistent flux needs.
        nonlinear, unsteady: Whether the Jacobian may change with u, and in time.
    """

    cells: CellIntegral | None
    kirchhoff: KirchhoffIntegral | None
    natural: tuple[AbstractFacetIntegral, ...]
    dirichlet: ConormalIntegral | None
    cell_count: int = eqx.field(static=True)
    shape_count: int = eqx.field(static=True)
    nonlinear: bool = eqx.field(static=True)
    unsteady: bool = eqx.field(static=True)

    def vectors(self, state: State) -> Float[Array, "components elements shapes"]:
        """The element vectors of all cells, and then of all boundary facets."""
        vectors = self._facet_vectors(self.natural, state)
        if self.cells is None:
            return vectors
        on_cells = self.cells.vectors(state)
        if self.kirchhoff is not None:
            on_cells = on_cells + self.kirchhoff.vectors(state.time, state.field)
        return vectors.at[:, : self.cell_count].set(on_cells)

    def gain(self, state: State) -> Float[Array, "cells points components"]:
        """sign(u)·S at the quadrature points: how fast the source drives u away from 0."""
        assert self.cells is not None
        arguments = self.cells.arguments(state)
        source = at_all_points(self.cells.operator.value, state.time, arguments).source
        return jnp.sign(arguments.u) * source

    def dirichlet_vectors(self, state: State) -> Float[Array, "components elements shapes"]:
        """They only help to divide a corner's flux, so they are 0 where F is singular."""
        assert self.dirichlet is not None
        vectors = self._facet_vectors((self.dirichlet,), state)
        return jnp.where(jnp.isfinite(vectors), vectors, 0.0)

    def tangent(self, state: State) -> Tangent:
        """The derivative of `vectors`."""
        components, facet_count, _ = state.natural.shape
        size = components * self.shape_count
        on_facets = jnp.zeros((facet_count, size, size))
        for integral in self.natural:
            matrices = element_matrices(integral.quadrature, integral.jacobian(state))
            on_facets = on_facets.at[integral.facets].add(matrices, unique_indices=True)
        if self.cells is None:
            on_cells = Tangent(jnp.zeros((self.cell_count, size, size)), jnp.array(False))
        else:
            on_cells = self.cells.tangent(state)
        if self.kirchhoff is not None:
            change = self.kirchhoff.matrices(state.time, state.field)
            on_cells = on_cells._replace(matrices=on_cells.matrices + change)
        return on_cells._replace(matrices=jnp.concatenate([on_cells.matrices, on_facets]))

    def _facet_vectors(
        self, integrals: tuple[AbstractFacetIntegral, ...], state: State
    ) -> Float[Array, "components elements shapes"]:
        components, facet_count, _ = state.natural.shape
        total = jnp.zeros((components, self.cell_count + facet_count, self.shape_count))
        for integral in integrals:
            vectors = integral.quadrature.source_vectors(jnp.moveaxis(integral.flux(state), 2, 0))
            total = total.at[:, self.cell_count + integral.facets].add(vectors, unique_indices=True)
        return total
