"""A problem after either form has discretised it, and what its result keeps of it."""

import abc
import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._runtime.checks import Field
from .._runtime.tracing import namespace, scatter_add
from .._runtime.types import Number, Rows, Values
from .equations import AbstractEquations, SteadySystem
from .problem.coefficients import Coefficients
from .problem.components import each_component
from .problem.fields import Locations, Reading, TimeField, sample, sample_in_time
from .problem.problem import Problem
from .space import Space


class Nullity(enum.IntEnum):
    """Whether the equations leave the level of one component undetermined."""

    NONE = 0
    CONSTANT = 1  # A constant can be added to it.
    OTHER = 2  # Some other function can.


Nullities: TypeAlias = list[Int[Values, ""]]
"""The `Nullity` of each component. One may be traced while the others are known."""


class SteadyState(NamedTuple):
    """A solution, and the source that it meets once any slight imbalance is taken off."""

    values: Float[Values, " entries"]
    source: Float[Values, "..."]
    nullities: Nullities


class SteadyData(NamedTuple):
    """The data of a linear steady problem, but for its Dirichlet values."""

    source: Float[Values, "..."]
    natural_loads: Float[Values, "..."]
    nullities: Nullities


class Refinement(NamedTuple):
    """The same problem in a space of higher degree on the same nodes."""

    space: Space
    equations: AbstractEquations
    dirichlet: Float[Values, " dirichlet"]


class AbstractRecord(eqx.Module):
    """A problem as the numbers that were read of it.

    A result keeps this and none of the user's functions, so it can leave `jit` or be pickled.
    """

    steady: eqx.AbstractVar[SteadyData | None]

    @abc.abstractmethod
    def refined(self, space: Space, values: Float[Values, " entries"]) -> Refinement:
        """The problem of which these values are the solution, at a higher degree."""


LeastSquares: TypeAlias = Callable[
    [Float[Values, " entries"], Float[Values, " unknowns"], Number, Int[Values, ""]],
    Float[Values, " unknowns"],
]
"""The unknowns, from the Dirichlet lifting, the right side, the source's shift and the nullity."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class DiscreteProblem(abc.ABC):
    """A problem's equations, and where to read its data.

    Attributes:
        coefficients: Those of the linear terms, or None if functions of u are all there is.
        source: As `equations` takes it, at any time.
        boundary: The conditions' values, which `equations.boundary_data` sorts out.
        dirichlet_entries: The entries whose values those give, in that order.
        state_dofs, state_locations: Where an initial value or a guess is read.
        least_squares: If there are more equations than unknowns, what solves them.
    """

    problem: Problem
    space: Space
    equations: AbstractEquations
    coefficients: Coefficients | None
    source: TimeField
    boundary: tuple[Reading, ...]
    dirichlet_entries: Int[np.ndarray, " dirichlet"]
    state_dofs: Rows
    state_locations: Locations
    least_squares: LeastSquares | None = None

    def steady_system(self) -> SteadySystem:
        readings = [sample(data, locations) for data, locations in self.boundary]
        boundary = self.equations.boundary_data(readings)
        return SteadySystem(self.equations, self.source(0.0), boundary)

    def boundary_in_time(self) -> list[TimeField]:
        return [sample_in_time(data, locations) for data, locations in self.boundary]

    def read_state(self, data: Field, name: str) -> Float[Values, " entries"]:
        """An initial value or a guess. It is 0 at the dofs where it is not needed."""
        locations = self.state_locations._replace(name=name)
        parts = [
            scatter_add(self.state_dofs, sample(part, locations), len(self.space.points))
            for part in each_component(data, self.problem.shape, name)
        ]
        return namespace(parts).stack(parts, axis=1).ravel()

    def nullities(
        self, system: SteadySystem, unknowns: Float[Values, " _"], candidates: Rows
    ) -> Nullities:
        """Those of the Jacobian near these unknowns. Only the `candidates` are examined."""
        is_free = self.problem.allows_any_constant()
        return [namespace(is_free).where(is_free, int(Nullity.CONSTANT), int(Nullity.NONE))]

    def checked_for_rigid_motion(
        self, system: SteadySystem, unknowns: Float[Values, " unknowns"]
    ) -> Float[Values, " unknowns"]:
        """The unknowns, once it is checked that no rigid motion is free. One field has none."""
        return unknowns

    @abc.abstractmethod
    def record(self, system: SteadySystem, state: SteadyState) -> AbstractRecord:
        """What the result of `solve` keeps."""

    def transient_record(self) -> AbstractRecord | None:
        """What the result of `evolve` keeps, if its fluxes are not known yet."""
        return None
