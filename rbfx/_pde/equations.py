"""What a discretised problem is, in either form: M·du/dt = A(u) + loads."""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.checks import Field
from .._runtime.tracing import namespace
from .._runtime.types import Number, Values
from .._sparse.operator import AbstractHostMatrix
from .._sparse.solver import Inverse
from .problem.coefficients import Coefficients
from .problem.fields import Sites
from .space import Space


class AbstractEquations(eqx.Module):
    """Equations over *columns*: the nodes, and then any ghosts or hidden dofs.

    Attributes:
        conserves: Whether `fluxes` gives fluxes that balance.
        unknowns: The columns to solve for: the free ones, and then any ghosts, which have no mass.
        order: Puts the values of those, and then of the fixed columns, in the columns' order.
    """

    conserves: eqx.AbstractClassVar[bool]
    unknowns: eqx.AbstractVar[Int[Values, " unknowns"]]
    order: eqx.AbstractVar[Int[Values, " columns"]]

    @property
    def components(self) -> int:
        """How many fields there are. A vector runs over them within each column."""
        return 1

    @property
    def has_law(self) -> bool:
        """Whether any term is a function of the solution, and not a matrix."""
        return False

    @property
    def constant_slope(self) -> bool:
        """Whether the Jacobian of A is the same for every u and at all times."""
        return True

    def at(self, t: Number) -> "AbstractEquations":
        """The equations at this time."""
        return self

    def tangent(self, values: Values, flux: Values) -> "AbstractEquations":
        """Linear equations whose A is the Jacobian at these values. Only those have a `pencil`."""
        return self

    def wall_loads(self, flux: Values) -> Values:
        """The loads that flux data put on the walls."""
        return flux

    def spread(self, unknowns: Values, fixed: Float[Values, " fixed"]) -> Float[Values, " columns"]:
        """All values, from the first few unknowns (the rest are 0) and the fixed ones."""
        missing = np.zeros(len(self.order) - len(unknowns) - len(fixed))
        return namespace(self, unknowns, fixed).concatenate([unknowns, missing, fixed])[self.order]

    @abc.abstractmethod
    def boundary(self, parts: list[Values]) -> tuple[Values, Values]:
        """The fixed values and the flux data, from what was read at the sites of `Posed.parts`."""

    @abc.abstractmethod
    def balance(
        self, values: Values | None, rates: Values | None, source: Values, flux: Values
    ) -> Values:
        """A(values) + M·rates + the loads of a source and of flux data."""

    @abc.abstractmethod
    def at_unknowns(self, balance: Values) -> Float[Values, " unknowns"]:
        """The rows of a balance that belong to the unknowns."""

    @abc.abstractmethod
    def pencil(self, stiffness: Number, mass: Number | None) -> AbstractHostMatrix:
        """stiffness·A + M·diag(mass), over the unknowns. `mass` may be one number, or None."""

    @abc.abstractmethod
    def anchored(
        self, matrix: AbstractHostMatrix, unit: Float[Values, " unknowns"]
    ) -> AbstractHostMatrix:
        """A `pencil`, with a larger diagonal entry where `unit` is 1."""

    @abc.abstractmethod
    def instant(self, explicit: bool) -> Inverse | None:
        """The solve that `complete` needs, and if `explicit` the one that `rate` needs."""

    @abc.abstractmethod
    def complete(self, values: Array, flux: Values, instant: Inverse | None) -> Array:
        """The values with those of any ghosts filled in."""

    @abc.abstractmethod
    def rate(self, balance: Values, instant: Inverse | None) -> Float[Array, " free"]:
        """M⁻¹·balance."""

    @abc.abstractmethod
    def fluxes(
        self, values: Values, rates: Values | None, source: Values, flux: Values
    ) -> Values | None:
        """If the form conserves them, each component's flux through each boundary, by name."""

    @abc.abstractmethod
    def leaks(self, coefficients: Coefficients) -> tuple[float, float]:
        """About how fast flux data of 1 can change u, and the most that u = 1 adds to them."""


class Posed(NamedTuple):
    """A problem's equations, and where its data are read.

    Attributes:
        coefficients: None if a nonlinear form holds every term.
        parts: The boundary values with their sites.
        source, state: The sites of a source, and of a value for each free column; or, if
            the equations have a law, for each column.
        fixed: The fixed columns, in the order of their values.
        shape: That of u at one point.
    """

    space: Space
    equations: AbstractEquations
    coefficients: Coefficients | None
    parts: tuple[tuple[Field, Sites], ...]
    source: Sites
    state: Sites
    fixed: Int[np.ndarray, " fixed"]
    shape: tuple[int, ...] = ()
