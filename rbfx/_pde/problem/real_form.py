"""A complex problem as a real one, whose components are all real parts and then all imaginary ones.

Every reader of real data raises `ComplexData` on meeting a complex number, so a real problem pays
nothing for this. Nor need the functions be holomorphic: |u|²·u is an ordinary real nonlinearity.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.diffusion import Diffusion
from ..._core.equation import (
    Equation,
    SourceAndFlux,
    by_region,
    given_mass,
    shape_of,
    source_and_flux,
)
from ..._core.operators import AbstractOperator, Combination, Term
from ..._geometry.motion.moved import MovedNodes
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import Data, Field, as_numbers
from ..._runtime.tracing import known, namespace
from ..._runtime.types import Values
from ..._runtime.user_functions import argument_count, at_time
from .conditions import Conditions, CoupledRobin, Dirichlet, Flux, Neumann, Robin, Symmetry
from .sources import Deltas, PointSource


def joined(parts: Float[Values, "... parts"], shape: tuple[int, ...]) -> Complex[Values, "..."]:
    """Complex values of this shape, from their parts along the last axis."""
    half = parts.shape[-1] // 2
    return (parts[..., :half] + 1j * parts[..., half:]).reshape(*parts.shape[:-1], *shape)


def parted(values: Values) -> Float[Values, "... parts"]:
    """The real parts along the last axis, and then the imaginary ones."""
    return namespace(values).concatenate([np.real(values), np.imag(values)], axis=-1)


def _mapped(change: Callable[[Values], Values], data: Field, name: str) -> Field:
    """The data with each value changed. A function keeps its number of arguments."""
    if not callable(data):
        return change(as_numbers(data, name))

    def changed(*arguments: object) -> Values:
        return change(as_numbers(data(*arguments), name))

    match argument_count(data):
        case 1:
            return lambda x: changed(x)
        case 2:
            return lambda t, x: changed(t, x)
        case None:
            return changed
    return data  # Reading it will say what is wrong.


def _quotient(top: Field, bottom: Field, name: str) -> Field:
    if not callable(bottom) and np.ndim(bottom) == 0:  # pyright: ignore[reportArgumentType]
        divisor = as_numbers(bottom, name)
        return _mapped(lambda value: value / divisor, top, name)
    if callable(bottom) and callable(top):
        if argument_count(top) == 2:
            return lambda t, x: top(t, x) / bottom(x)  # pyright: ignore[reportOperatorIssue]
        return lambda x: top(x) / bottom(x)  # pyright: ignore[reportOperatorIssue]
    if callable(top) or (callable(bottom) and np.ndim(top) > 0):  # pyright: ignore[reportArgumentType]
        raise ValueError(
            "A complex Robin condition cannot mix arrays and functions here. Divide it through by "
            "`beta`, or give all as functions."
        )
    return _mapped(lambda value: top / value, bottom, name)  # pyright: ignore[reportOperatorIssue]


class RealForm(NamedTuple):
    """Converts the arguments of a problem whose complex u has this shape."""

    shape: tuple[int, ...]
    point: Float[np.ndarray, " dimension"]

    @property
    def components(self) -> int:
        return math.prod(self.shape)

    def _by_component(self, value: Values, count: int) -> Values:
        """A value at one point as a vector, or those at many points as rows."""
        if value.ndim == 0:
            return value * np.ones(count)
        return (
            value.ravel()
            if value.shape in (self.shape, (count,))
            else value.reshape(len(value), -1)
        )

    def field(self, data: Field, name: str, count: int | None = None) -> Field:
        """Data for u's components, or for `count` of them."""
        return _mapped(
            lambda value: parted(self._by_component(value, count or self.components)), data, name
        )

    def source(self, source: Field | PointSource) -> Field | PointSource:
        if not isinstance(source, PointSource):
            return self.field(source, "source")
        deltas = tuple(
            Deltas(points, self.field(size, "strength"))  # pyright: ignore[reportArgumentType]
            for points, size in source.deltas
        )
        distributed = tuple(self.field(part, "source") for part in source.distributed)
        return eqx.tree_at(lambda own: [own.deltas, own.distributed], source, [deltas, distributed])

    # The operator

    def _function(self, term: Term, inside: Mapping[str, Any], name: str) -> Callable[..., Array]:
        """The `name` part of a term with constant factors."""
        operator = Combination((term,))

        def at_point(*arguments: Array) -> Array:
            *time, x, u, grad = arguments
            u = jnp.asarray(joined(u, (self.components,)))
            gradient = jnp.asarray(joined(grad.T, (self.components,))).T
            both: SourceAndFlux = source_and_flux(
                operator, time[0] if time else None, x, u, gradient, inside
            )
            return jnp.asarray(parted(getattr(both, name).T)).T

        return at_point

    def _part(self, term: Term, name: str) -> Any:
        differential = term.differential
        if isinstance(differential, Equation):
            given = getattr(differential, name)
        elif (name == "flux") != (differential.order == 2):
            given = None
        else:
            given = differential.k if isinstance(differential, Diffusion) else differential
        if given is None:
            return None
        names = {region for _, by_name in by_region(differential) for region in by_name}

        def for_region(region: str) -> Callable[..., Array]:
            return self._function(term, {other: np.bool_(other == region) for other in names}, name)

        return (
            {region: for_region(region) for region in given}
            if isinstance(given, dict)
            else for_region("*")
        )

    def _mass(self, mass: Any) -> Any:
        if isinstance(mass, dict):
            return {region: self._mass(value) for region, value in mass.items()}
        if callable(mass):
            return lambda x, u: self._mass(jnp.asarray(mass(x, joined(u, self.shape))))
        return namespace(mass).tile(self._by_component(mass, self.components), 2)

    def operator(self, operator: AbstractOperator) -> AbstractOperator:
        """A factor s(x) outside a derivative stays outside, as Re s times D plus Im s times iD."""
        mass = self._mass(given_mass(operator))

        def equation(term: Term) -> Equation:
            flux = self._part(term, "flux")
            return Equation(flux, self._part(term, "source"), shape=2 * self.components, mass=mass)

        terms = []
        for term in operator.terms():
            functions = [factor for factor in term.factors if callable(factor)]
            constants = tuple(factor for factor in term.factors if not callable(factor))
            plain = Term(constants, term.differential)
            if not functions:
                terms.append(Term((), equation(plain)))
                continue
            factor = _product(functions)
            terms.append(Term((_mapped(jnp.real, factor, "coefficient"),), equation(plain)))  # pyright: ignore[reportArgumentType]
            if jnp.iscomplexobj(at_time(factor, "coefficient", np.zeros(()), self.point)):  # pyright: ignore[reportArgumentType]
                rotated = Term((np.array(1j), *constants), term.differential)
                terms.append(Term((_mapped(jnp.imag, factor, "coefficient"),), equation(rotated)))  # pyright: ignore[reportArgumentType]
        return Combination(tuple(terms))

    # The conditions

    def _flux(self, function: Callable[..., Data]) -> Flux:
        def at_point(*arguments: Array) -> Values:
            *time, x, normal, u = arguments
            value = at_time(
                function, "Flux", time[0] if time else None, x, normal, joined(u, self.shape)
            )
            return parted(self._by_component(jnp.asarray(value), self.components))

        return Flux(at_point)

    def _robin(self, alpha: Field, beta: Field, value: Field) -> Robin | Dirichlet:
        if not callable(beta) and not known(as_numbers(beta, "beta"), 1.0).any():
            return Dirichlet(self.field(_quotient(value, alpha, "value"), "value"))
        if jnp.iscomplexobj(beta(self.point) if callable(beta) else beta):  # pyright: ignore[reportArgumentType]
            return self._robin(
                _quotient(alpha, beta, "alpha"), 1.0, _quotient(value, beta, "value")
            )

        def for_both(data: Field, real: Callable[[Values], Values], sign: float) -> Field:
            def change(value: Values) -> Values:
                part = real(self._by_component(value, self.components))
                return namespace(part).concatenate([sign * part, part], axis=-1)

            return _mapped(change, data, "alpha")

        return CoupledRobin(
            alpha=for_both(alpha, np.real, 1.0),
            beta=for_both(beta, np.real, 1.0),
            value=self.field(value, "value"),
            coupling=for_both(alpha, np.imag, -1.0),
        )

    def conditions(self, given: Conditions) -> Any:
        if isinstance(given, Mapping):
            return {name: self.conditions(own) for name, own in given.items()}
        if isinstance(given, list | tuple):
            return [self.conditions(own) for own in given]
        if isinstance(given, Dirichlet) and given.components is not None:
            listed = [index + self.components * (index < 0) for index in given.components]
            both = [*listed, *(index + self.components for index in listed)]
            return Dirichlet(self.field(given.value, "value", len(listed)), components=both)
        if isinstance(given, Robin):
            return self._robin(given.alpha, given.beta, given.value)
        if isinstance(given, Flux) and callable(given.value):
            return self._flux(given.value)
        if isinstance(given, Dirichlet | Neumann | Flux):
            return type(given)(self.field(given.value, "value"))
        return Flux(0.0) if isinstance(given, Symmetry) and self.shape == () else given


def _product(functions: list[Callable[..., Data]]) -> Callable[..., Data]:
    def at_point(t: Values | None, x: Values) -> Array:
        values = [jnp.asarray(at_time(f, "coefficient", t, x)) for f in functions]
        return functools.reduce(jnp.multiply, values)

    if any(argument_count(f) == 2 for f in functions):
        return at_point
    return lambda x: at_point(None, x)


def real_form(operator: AbstractOperator, nodes: Any, form: str) -> RealForm:
    """`nodes` are `Nodes`, or a `Space` with them."""
    if form == "strong":
        raise ValueError('A complex problem needs the weak form. Drop `form="strong"`.')
    own: Nodes = getattr(nodes, "nodes", nodes)
    if isinstance(own, MovedNodes):  # Its points may be traced.
        own = own.reference
    return RealForm(shape_of(operator), np.asarray(own.points[0]))
