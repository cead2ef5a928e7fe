"""Terms that are functions of the solution: an `Equation`, and a `Flux` that is not linear.

Their element vectors are integrals of those functions. Automatic differentiation gives their
`Jacobian` at each quadrature point, and `element_matrices` does the rest.

For concrete data only the functions of one point are compiled, and those serve every mesh. The rest
is NumPy, unless a stabilisation or Kirchhoff's integral must be differentiated.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.equation import SourceAndFlux
from ..._runtime.compiling import Effort
from ..._runtime.recording import Recording
from ..._runtime.tracing import added_at, is_traced, namespace, take
from ..._runtime.types import Tree, Values
from ..._stencil.chunks import map_chunks
from ..problem.coefficients import Jacobian, reaction_jacobian
from .boundary_terms import FacetConditions, conormal_jacobian, imposed_gradient
from .element_matrices import element_matrices
from .kirchhoff import KirchhoffIntegral
from .locking import PressureProjection
from .quadrature import Quadrature, small_product
from .stabilisation import Damping, Stabilisation

# Entries of the Jacobians that are in memory at once.
_BATCH = 2**19
# The points that a concrete function is read at in one call.
_CHUNK = 2048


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


def _at_points(function: Callable[..., Tree], t: Float[Values, ""], *arguments: object) -> Tree:
    return jax.vmap(lambda *point: function(t, *point))(*arguments)


def at_all_points(function: Callable[..., Tree], t: Float[Values, ""], *arguments: object) -> Tree:
    """A pytree function of the time and of one point's arguments, over cells and their points."""
    if is_traced(function, t, arguments):
        return jax.vmap(functools.partial(_at_points, function, t))(*arguments)
    cells, points = jax.tree.leaves(arguments)[0].shape[:2]
    rows = jax.tree.map(lambda x: x.reshape(cells * points, *x.shape[2:]), arguments)
    at_time = eqx.Partial(_at_points, function, np.asarray(t))
    found = map_chunks(at_time, *rows, size=_CHUNK, effort=Effort.SMALL_CHUNK)
    return jax.tree.map(lambda y: y.reshape(cells, points, *y.shape[1:]), found)


def _arguments(quadrature: Quadrature, position: Position, state: State) -> Arguments:
    return Arguments(
        position=position,
        u=quadrature.value_of(state.field).transpose(1, 2, 0),
        gradient=quadrature.gradient_of(state.field).transpose(1, 2, 0, 3),
    )


class CellIntegral(eqx.Module):
    """∫ v·S − ∇v·F over all cells, with its stabilisation if the operator has a first-order term.

    Attributes:
        centre: The quadrature point nearest to a cell's centroid.
        uniform_count: The first so many cells are straight, and have one Jacobian throughout.
        projection: For a nearly incompressible solid.
    """

    operator: PointOperator
    quadrature: Quadrature
    position: Position
    centre: int = eqx.field(static=True)
    stabilisation: Stabilisation | None
    uniform_count: int = eqx.field(static=True)
    projection: PressureProjection | None = None

    def arguments(self, state: State) -> Arguments:
        return _arguments(self.quadrature, self.position, state)

    def central_jacobian(self, t: Float[Values, ""], arguments: Arguments) -> Jacobian:
        """The Jacobian at each cell's centre."""
        central = jax.tree.map(lambda x: x[:, self.centre, None], arguments)
        return jax.tree.map(lambda x: x[:, 0], at_all_points(self.operator.jacobian, t, central))

    def vectors(self, state: State) -> Float[Values, "components cells shapes"]:
        quadrature = self.quadrature
        arguments = self.arguments(state)
        source, flux = at_all_points(self.operator.value, state.time, arguments)
        if self.projection is not None:
            flux = self.projection.flux(flux)
        vectors = quadrature.source_vectors(source.transpose(2, 0, 1))
        vectors = vectors + quadrature.flux_vectors(flux.transpose(2, 0, 1, 3))
        if self.stabilisation is None:
            return vectors
        damping = self.stabilisation.damping(self.central_jacobian(state.time, arguments))
        local = jnp.asarray(state.field)[:, quadrature.connectivity]
        return vectors + self.stabilisation.vectors(damping, local)

    def tangent(self, state: State) -> Tangent:
        """The derivative of `vectors`."""
        arguments = self.arguments(state)
        uniform = self.uniform_count if self.projection is None else 0
        parts = []
        if uniform:
            parts.append(self._uniform_matrices(state.time, take(arguments, slice(uniform))))
        if uniform < len(arguments.u):
            parts.append(self._matrices_in_batches(state.time, arguments, first=uniform))
        matrices = namespace(parts).concatenate(parts)
        if self.stabilisation is None:
            return Tangent(matrices, stabilised=np.array(self.projection is not None))
        stabilising = self._stabilisation_tangent(self.stabilisation, state, arguments)
        return Tangent(matrices + stabilising.matrices, stabilising.stabilised)

    def _uniform_matrices(
        self, t: Float[Values, ""], arguments: Arguments
    ) -> Float[Values, "_ size size"]:
        cells = self.quadrature.restricted(np.arange(self.uniform_count))
        cells = cells._replace(
            measures=cells.measures[:, :1], inverse_maps=cells.inverse_maps[:, :1]
        )
        jacobian = self.central_jacobian(t, arguments)
        return element_matrices(cells, jax.tree.map(lambda x: x[:, None], jacobian))

    def _matrices_in_batches(
        self, t: Float[Values, ""], arguments: Arguments, first: int
    ) -> Float[Values, "_ size size"]:
        """Those of the cells from the `first` on."""

        def matrices_of(rows: Int[Values, " batch"]) -> Float[Values, "batch _ _"]:
            jacobian = at_all_points(self.operator.jacobian, t, take(arguments, rows))
            quadrature = self.quadrature.restricted(rows)
            matrices = element_matrices(quadrature, jacobian)
            if self.projection is None:
                return matrices
            return matrices + take(self.projection, rows).matrices(quadrature, jacobian)

        cells, points, components, dimension = arguments.gradient.shape
        cells -= first
        batches = min(1 + cells * points * (components * (1 + dimension)) ** 2 // _BATCH, cells)
        if not is_traced(self, t, arguments):
            parts = np.array_split(first + np.arange(cells), batches)
            return np.concatenate([matrices_of(rows) for rows in parts])
        padded_count = cells + -cells % batches
        rows = first + jnp.minimum(jnp.arange(padded_count), cells - 1).reshape(batches, -1)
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
            reference_gradient_change: Float[Array, "components reference"],
        ) -> tuple[Values, Damping]:
            gradient_change = small_product(reference_gradient_change, quadrature.inverse_maps)
            changed = arguments._replace(
                u=arguments.u + u_change, gradient=arguments.gradient + gradient_change
            )
            damping = stabilisation.damping(self.central_jacobian(state.time, changed))
            return stabilisation.vectors(damping, local), damping

        # Cells do not interact here, so one perturbation of all gives the derivative in each.
        components = arguments.u.shape[2]
        unchanged = jnp.zeros(components), jnp.zeros((components, quadrature.gradients.shape[1]))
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
    def flux(self, state: State) -> Float[Values, "facets points components"]:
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
        given = take(state.natural.transpose(1, 2, 0), self.facets)
        normals = self.quadrature.normals
        imposed = imposed_gradient(self.conditions, normals, given, own.u, own.gradient)
        return own._replace(gradient=imposed)

    def flux(self, state: State) -> Float[Values, "facets points components"]:
        flux = at_all_points(self.operator.value, state.time, self._imposed(state)).flux
        conormal = (flux * self.quadrature.normals[:, :, None]).sum(axis=3)
        return namespace(conormal).where(self.equations[:, None], conormal, 0.0)

    def jacobian(self, state: State) -> Jacobian:
        jacobian = at_all_points(self.operator.jacobian, state.time, self._imposed(state))
        normals = self.quadrature.normals
        return conormal_jacobian(jacobian, self.conditions, normals, self.equations).in_solution


def _slope_in_u(function: Recording, *arguments: Array) -> Array:
    return jax.jacfwd(function, argnums=3)(*arguments)


class FluxIntegral(AbstractFacetIntegral):
    """q = function(t, x, normal, u), from a `Flux`."""

    facets: Int[Values, " facets"]
    equations: Bool[Values, "facets components"]
    quadrature: Quadrature
    position: Position
    function: Recording

    def _evaluate(self, function: Callable[..., Array], state: State) -> Values:
        u = self.arguments(state).u
        return at_all_points(function, state.time, self.position.x, self.quadrature.normals, u)

    def flux(self, state: State) -> Float[Values, "facets points components"]:
        flux = self._evaluate(self.function, state)
        return namespace(flux).where(self.equations[:, None], flux, 0.0)

    def jacobian(self, state: State) -> Jacobian:
        in_u = self._evaluate(eqx.Partial(_slope_in_u, self.function), state)
        in_u = namespace(in_u).where(self.equations[:, None, :, None], in_u, 0.0)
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

    @property
    def needs_jax(self) -> bool:
        """Whether more than its functions of one point must be compiled, even for concrete data."""
        return self.cells is not None and self.cells.stabilisation is not None

    def vectors(self, state: State) -> Float[Values, "components elements shapes"]:
        """The element vectors of all cells, and then of all boundary facets."""
        vectors = self._facet_vectors(self.natural, state)
        if self.cells is None:
            return vectors
        on_cells = self.cells.vectors(state)
        if self.kirchhoff is not None:
            on_cells = on_cells + self.kirchhoff.vectors(state.time, state.field)
        return namespace(vectors, on_cells).concatenate(
            [on_cells, vectors[:, self.cell_count :]], axis=1
        )

    def gain(self, state: State) -> Float[Values, "cells points components"]:
        """sign(u)·S at the quadrature points: how fast the source drives u away from 0."""
        assert self.cells is not None
        arguments = self.cells.arguments(state)
        source = at_all_points(self.cells.operator.value, state.time, arguments).source
        return namespace(source).sign(arguments.u) * source

    def dirichlet_vectors(self, state: State) -> Float[Values, "components elements shapes"]:
        """They only help to divide a corner's flux, so they are 0 where F is singular."""
        assert self.dirichlet is not None
        vectors = self._facet_vectors((self.dirichlet,), state)
        xp = namespace(vectors)
        return xp.where(xp.isfinite(vectors), vectors, 0.0)

    def tangent(self, state: State) -> Tangent:
        """The derivative of `vectors`."""
        components, facet_count, _ = state.natural.shape
        size = components * self.shape_count
        xp = namespace(self, state)
        on_facets = xp.zeros((facet_count, size, size))
        for integral in self.natural:
            matrices = element_matrices(integral.quadrature, integral.jacobian(state))
            on_facets = added_at(on_facets, integral.facets, matrices)
        if self.cells is None:
            on_cells = Tangent(xp.zeros((self.cell_count, size, size)), np.array(False))
        else:
            on_cells = self.cells.tangent(state)
        if self.kirchhoff is not None:
            change = self.kirchhoff.matrices(state.time, state.field)
            on_cells = on_cells._replace(matrices=on_cells.matrices + change)
        return on_cells._replace(matrices=xp.concatenate([on_cells.matrices, on_facets]))

    def _facet_vectors(
        self, integrals: tuple[AbstractFacetIntegral, ...], state: State
    ) -> Float[Values, "components elements shapes"]:
        components, facet_count, _ = state.natural.shape
        total = namespace(self, state).zeros(
            (components, self.cell_count + facet_count, self.shape_count)
        )
        for integral in integrals:
            vectors = integral.quadrature.source_vectors(integral.flux(state).transpose(2, 0, 1))
            total = added_at(total, (slice(None), self.cell_count + integral.facets), vectors)
        return total
