"""The discrete equations, M·du/dt = A(u) + loads, for a vector u of values at the dofs.

Every vector is Eᵀ times a sum of element vectors, and every matrix is Eᵀ K E. The *elements* are
the straight cells, the curved cells and the boundary facets, in that order. A vector's *entries*
run over the dofs, and within each over the components.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._runtime.compiling import compiled, effort_for
from ..._runtime.tracing import in_numpy, is_traced, namespace
from ..._runtime.types import Number, Tree, Values
from ..._sparse.operator import AbstractHostMatrix
from ..._sparse.solver import Inverse
from ..equations import AbstractEquations, BoundaryData, BoundaryResponse
from ..problem.coefficients import Coefficients, Jacobian, WeakCoefficients, reaction_jacobian
from .capacity import Enthalpy
from .consistent_flux import ConsistentFlux
from .element_matrices import apply_matrices, element_matrices
from .matrix import GalerkinMatrix, LinearElements
from .nonlinear_form import NonlinearForm, State
from .outer_factors import Scales
from .prolongation import Prolongation
from .quadrature import Quadratures


class BoundaryScaling(eqx.Module):
    """Converts the values that were read of the conditions to Dirichlet values and loads.

    Attributes:
        dirichlet_alpha: What each Dirichlet value is divided by.
        natural_rows: Each facet's row among the other values, or −1 if it has no condition.
        load_factors: The n·F that a value of 1 makes there, as a load.
        scale_on_facets, scale_at_dofs: The σ by which the equations were divided.
    """

    dirichlet_alpha: Float[Values, " dirichlet"]
    natural_rows: Int[Values, "components facets"]
    load_factors: Float[Values, "components facets points"]
    scale_on_facets: Float[Values, "facets shapes"]
    scale_at_dofs: Float[Values, " dofs"]


class Galerkin(AbstractEquations):
    """The weak form's equations, with A(u) = stiffness·u + offset + nonlinear_form(u).

    With concrete arrays it runs in NumPy, so that a new mesh compiles nothing here.

    Attributes:
        connectivity: The Lagrange points of each element, with periodic images identified.
        stiffness, offset: Element matrices and element vectors that do not depend on u.
        stabilised: Whether `stiffness` holds any stabilisation.
        capacity: The mass at the quadrature points, if it varies. `mass` is then only typical.
        enthalpy: In its place, if the mass depends on u.
        scales: The σ by which `quadratures` divide an `Equation` with a factor outside it.
        scaling: None if the caller has the Dirichlet values and the loads already.
        consistent_fluxes: One for each component.
        linear_elements: The coarse space for multigrid.
    """

    is_conservative: ClassVar[bool] = True
    prolongation: Prolongation
    quadratures: Quadratures
    connectivity: Int[Values, "elements shapes"]
    stiffness: Float[Values, "elements size size"] | None
    stabilised: Bool[Values, ""]
    offset: Float[Values, "components elements shapes"] | None
    nonlinear_form: NonlinearForm | None
    mass: Float[Values, " components"]
    capacity: Float[Values, "cells points components"] | None
    enthalpy: Enthalpy | None
    scales: Scales | None
    time: Float[Values, ""]
    scaling: BoundaryScaling | None
    is_dirichlet: Bool[Values, "facets components"]
    consistent_fluxes: tuple[ConsistentFlux, ...]
    linear_elements: LinearElements
    unknowns: Int[Values, " unknowns"]
    order: Int[Values, " entries"]

    @property
    def dimension(self) -> int:
        return self.quadratures.straight.inverse_maps.shape[-1]

    @property
    def natural_shape(self) -> tuple[int, ...]:
        return self.components, len(self.is_dirichlet), len(self.quadratures.boundary.weights)

    @property
    def has_functions_of_u(self) -> bool:
        return self.nonlinear_form is not None

    @property
    def has_constant_jacobian(self) -> bool:
        form = self.nonlinear_form
        return form is None or not (form.nonlinear or form.unsteady or self.has_enthalpy)

    def at(self, t: Number) -> "Galerkin":
        if self.nonlinear_form is None:
            return self
        return dataclasses.replace(self, time=namespace(t).asarray(t, float))

    def boundary_data(self, readings: list[Float[Values, " _"]]) -> BoundaryData:
        assert self.scaling is not None
        alpha = self.scaling.dirichlet_alpha
        points = len(self.quadratures.boundary.weights)
        no_condition = np.zeros(points)
        values = namespace(self, readings).concatenate([*readings, no_condition])
        natural = values[len(alpha) :].reshape(-1, points)
        return BoundaryData(values[: len(alpha)] / alpha, natural[self.scaling.natural_rows])

    def natural_loads(self, natural: Values) -> Values:
        return natural if self.scaling is None else self.scaling.load_factors * natural

    def run(
        self, task: Callable[[NonlinearForm, State], Tree], values: Values, natural: Values
    ) -> Tree:
        """A function of the nonlinear form, at these values of u and of the conditions."""
        form = self.nonlinear_form
        state = State(self.time, self.prolongation.fields(values), natural)
        assert form is not None
        if not (form.needs_jax or is_traced(form, state)):
            with np.errstate(all="ignore"):
                return task(*in_numpy((form, state)))
        result = compiled(task, form, state, effort=effort_for(form, state))()
        return in_numpy(result)

    # Vectors

    def _masses(self) -> list[Float[Values, "_ _ components"]]:
        """m over the straight cells and their points, and over the curved ones."""
        if self.capacity is None:
            return [self.mass[None, None]] * 2
        straight_count = len(self.quadratures.straight.cells)
        return [self.capacity[:straight_count], self.capacity[straight_count:]]

    def _load_vectors(
        self, rates: Values | None, source: Values, natural: Values
    ) -> Float[Values, "components elements shapes"]:
        """∫ v·(source + m·rates) on the cells, and ∮ v·(n·F) from the values given on facets."""
        xp = namespace(self, rates, source, natural)
        straight, curved, boundary = self.quadratures
        if source.size > self.components:
            by_cell = source.reshape(self.components, -1, len(straight.weights))
            on_straight, on_curved = xp.split(by_cell, [len(straight.cells)], axis=1)
        else:
            on_straight = source.reshape(-1, 1, 1) * np.ones((self.components, 1, 1))
            on_curved = on_straight
        if rates is not None:
            fields = self.prolongation.fields(rates)
            straight_mass, curved_mass = (xp.moveaxis(mass, 2, 0) for mass in self._masses())
            on_straight = on_straight + straight_mass * straight.value_of(fields)
            on_curved = on_curved + curved_mass * curved.value_of(fields)
        vectors = [
            straight.source_vectors(on_straight),
            curved.source_vectors(on_curved),
            boundary.source_vectors(self.natural_loads(natural)),
        ]
        return xp.concatenate(vectors, axis=1)

    def given_loads(
        self, source: Values, natural: Values
    ) -> Float[Values, "components elements _"]:
        """The element vectors of the source, and of the natural conditions where u is 0."""
        vectors = self._load_vectors(None, source, natural)
        if self.nonlinear_form is None or not self.nonlinear_form.natural:
            return vectors
        at_zero = self.run(NonlinearForm.vectors, np.zeros(len(self.order)), natural)
        is_facet = np.arange(vectors.shape[1]) >= self.nonlinear_form.cell_count
        xp = namespace(vectors, at_zero)
        return vectors + xp.where(is_facet[:, None] & xp.isfinite(at_zero), at_zero, 0.0)

    def _element_vectors(
        self, values: Values | None, rates: Values | None, source: Values, natural: Values
    ) -> Float[Values, "components elements shapes"]:
        vectors = self._load_vectors(rates, source, natural)
        if values is None:
            return vectors
        if self.stiffness is not None:
            fields = namespace(self, values).asarray(self.prolongation.fields(values))
            vectors = vectors + apply_matrices(self.stiffness, fields[:, self.connectivity])
        if self.offset is not None:
            vectors = vectors + self.offset
        if self.nonlinear_form is not None:
            vectors = vectors + self.run(NonlinearForm.vectors, values, natural)
        return vectors

    def residual(
        self, values: Values | None, rates: Values | None, source: Values, natural: Values
    ) -> Float[Values, " unknowns"]:
        vectors = self._element_vectors(values, rates, source, natural)
        assembled = self.prolongation.assemble(self.connectivity, vectors)
        return namespace(self, assembled).asarray(assembled)[self.unknowns]

    def boundary_fluxes(
        self, values: Values, rates: Values | None, source: Values, natural: Values
    ) -> Float[Values, "boundaries components"]:
        assert self.scaling is not None
        vectors = self._element_vectors(values, rates, source, natural)
        if self.nonlinear_form is not None and self.nonlinear_form.dirichlet is not None:
            vectors = vectors + self.run(NonlinearForm.dirichlet_vectors, values, natural)
        xp = namespace(self, vectors)
        cell_count = len(self.connectivity) - len(self.is_dirichlet)
        on_facets = (self.scaling.scale_on_facets * vectors[:, cell_count:]).sum(axis=2)
        if len(self.unknowns) < len(self.order):
            residual = self.prolongation.assemble(self.connectivity, vectors)
        else:  # With no Dirichlet dof nothing is left over, and XLA need not compute it.
            residual = np.zeros(len(self.order))
        residuals = self.scaling.scale_at_dofs * residual.reshape(-1, self.components).T
        totals = [
            consistent.by_boundary(on_facets[k], xp.asarray(residuals[k]))
            for k, consistent in enumerate(self.consistent_fluxes)
        ]
        return xp.stack(totals, axis=1)

    # Matrices

    def _with_stiffness(self, matrices: Values, stabilised: Values) -> "Galerkin":
        return dataclasses.replace(
            self, stiffness=matrices, stabilised=stabilised, nonlinear_form=None
        )

    def tangent(self, values: Values, natural: Values) -> "Galerkin":
        if self.nonlinear_form is None:
            return self
        matrices, stabilised = self.run(NonlinearForm.tangent, values, natural)
        if self.stiffness is not None:
            matrices = matrices + self.stiffness
        stabilised = stabilised | self.stabilised
        return self._with_stiffness(matrices, namespace(stabilised).asarray(stabilised))

    def _constant_matrices(self, jacobian: Jacobian) -> Float[Values, "elements size size"]:
        """From one Jacobian for all cells, with no boundary term."""
        everywhere = jax.tree.map(lambda x: x[None, None], jacobian)
        return self._cell_matrices([everywhere, everywhere])

    def _cell_matrices(self, jacobians: list[Jacobian]) -> Float[Values, "elements size size"]:
        """From the Jacobians on the straight and on the curved cells."""
        parts = list(map(element_matrices, self.quadratures.interior, jacobians))
        on_facets = np.zeros((len(self.is_dirichlet), *parts[0].shape[1:]))
        return namespace(parts).concatenate([*parts, on_facets])

    def _mass_matrices(self) -> Float[Values, "elements size size"]:
        diagonals = [mass[..., None] * np.eye(self.components) for mass in self._masses()]
        return self._cell_matrices([reaction_jacobian(mass, self.dimension) for mass in diagonals])

    def regularised(self, length: float) -> "Galerkin":
        """Δu for each component, with a faint decay that fixes its level."""
        decay = 1e-3 / length**2
        identity = np.eye(self.components)
        jacobian = reaction_jacobian(-decay * identity, self.dimension)
        jacobian = jacobian._replace(diffusion=np.multiply.outer(identity, np.eye(self.dimension)))
        return self._with_stiffness(self._constant_matrices(jacobian), np.array(False))

    def _condensed(self, matrices: Float[Values, "elements size size"]) -> GalerkinMatrix:
        return GalerkinMatrix(
            prolongation=self.prolongation,
            connectivity=self.connectivity,
            unknowns=self.unknowns,
            linear_elements=self.linear_elements,
            matrices=matrices,
            stabilised=self.stabilised,
        )

    def matrix(self, stiffness: Number = 1.0, mass: Number | None = None) -> GalerkinMatrix:
        assert self.stiffness is not None and self.nonlinear_form is None
        matrices = stiffness * self.stiffness
        if mass is not None:
            matrices = matrices + mass * self._mass_matrices()
        return self._condensed(matrices)

    def pinned(
        self, matrix: AbstractHostMatrix, pins: Float[Values, " unknowns"]
    ) -> GalerkinMatrix:
        assert isinstance(matrix, GalerkinMatrix)
        first_rows = np.arange(self.components) * self.connectivity.shape[1]
        typical = matrix.matrices[:, first_rows, first_rows].mean(axis=0)
        typical = namespace(typical, self).asarray(typical)[self.unknowns % self.components]
        return dataclasses.replace(matrix, diagonal=typical * pins)

    @staticmethod
    def is_geometry(part: object) -> bool:
        return isinstance(part, Prolongation | LinearElements)

    # The equations as an ODE

    @property
    def has_enthalpy(self) -> bool:
        return self.enthalpy is not None

    @property
    def enthalpy_components(self) -> Bool[Values, " components"]:
        return super().enthalpy_components if self.enthalpy is None else self.enthalpy.is_nonlinear

    @property
    def has_fronts(self) -> bool:
        form = self.nonlinear_form
        return self.has_enthalpy or (form is not None and form.kirchhoff is not None)

    def _at_quadrature_points(self, values: Values) -> Float[Values, "components points"]:
        fields = self.prolongation.fields(values)
        parts = [quadrature.value_of(fields) for quadrature in self.quadratures.interior]
        return namespace(parts).concatenate(parts, axis=1).reshape(self.components, -1)

    def enthalpy_change(self, old: Values, new: Values, others: Values) -> Values:
        assert self.enthalpy is not None
        change = compiled(Enthalpy.change, self.enthalpy, effort=effort_for(self.enthalpy))
        return change(*map(self._at_quadrature_points, (old, new, others)))

    def with_mass_at(
        self, values: Values, others: Values, reach: Values | None = None
    ) -> "Galerkin":
        if self.enthalpy is None:
            return self
        slope = compiled(Enthalpy.slope, self.enthalpy, effort=effort_for(self.enthalpy))
        capacity = slope(*jax.tree.map(self._at_quadrature_points, (values, others, reach)))
        capacity = capacity if is_traced(capacity) else np.asarray(capacity)
        return dataclasses.replace(self, capacity=capacity, enthalpy=None)

    def auxiliary_inverse(self, explicit: bool) -> Inverse | None:
        """That of the mass matrix."""
        if not explicit:
            return None
        return Inverse(self._condensed(self._mass_matrices()), repeated=True, strict=False)

    def solve_mass(
        self, residual: Float[Values, " unknowns"], auxiliary: Inverse | None
    ) -> Float[Array, " _"]:
        assert auxiliary is not None
        return jnp.asarray(auxiliary(residual))

    def reaction_gain(self, values: Values, natural: Values) -> Float[Values, "..."]:
        if self.nonlinear_form is None:
            return np.zeros(0)
        return self.run(NonlinearForm.gain, values, natural)

    def boundary_response(self, coefficients: Coefficients) -> BoundaryResponse:
        assert isinstance(coefficients, WeakCoefficients)
        area_over_volume = self.dimension * self.quadratures.boundary.inverse_heights.max()
        feedback = coefficients.boundary.jacobian.reaction.max(initial=0.0)
        return BoundaryResponse(rate=float(area_over_volume), feedback=float(feedback))
