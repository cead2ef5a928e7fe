"""Any equation, written as its flux and its source at one point."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.checks import Data, as_array, as_count
from .._runtime.dependence import depends_on
from .._runtime.tracing import known
from .._runtime.types import Values
from .._runtime.user_functions import NOT_JAX, argument_count, at_time
from .diffusion import Diffusion, conductivity_matrix
from .operators import AbstractDifferential, AbstractOperator, Derivative, Function, Term

Part: TypeAlias = Callable[..., Any] | dict[str, Callable[..., Any]] | None
Jet: TypeAlias = Float[Array, "components jets"]
"""Each component's value and then its gradient; or its source and then its flux."""


def _as_part(part: object, name: str) -> Part:
    functions = part.values() if isinstance(part, Mapping) else [] if part is None else [part]
    for function in functions:
        if not callable(function) or argument_count(function) not in (3, 4, None):
            raise ValueError(
                f"`{name}` must be a function of (x, u, grad), or in `evolve` of (t, x, u, grad), "
                "as in lambda x, u, grad: (1 + u**2) * grad."
            )
    return dict(part) if isinstance(part, Mapping) else part  # pyright: ignore[reportReturnType]


class Equation(AbstractDifferential):
    """The operator ∇·F + S, for one unknown field or several, linear or not.

    rbfx differentiates F and S for its Jacobian, and gradients reach whatever they close over.

    Args:
        flux: F, as a JAX function of `(x, u, grad)` at one point. `grad` and F have shape
            `(*shape, d)`. In `evolve` it may take `t` first. A dict gives one for each region, with
            `"*"` for the rest.
        source: S, in the same way. It has the shape of u.
        shape: The shape of u at one point.
        mass: The factor of the derivative in time: a number, or one for each component. With 0 the
            component's equation is a constraint, such as the one that a pressure enforces.

    Examples:
        >>> rod = rbfx.grid_nodes(rbfx.Box((0,), (1,)), (21,))
        >>> heat = rbfx.Equation(flux=lambda x, u, grad: (1 + u) * grad)
        >>> u = rbfx.solve(heat, 0.0, rod, {"xmin": rbfx.Dirichlet(0), "xmax": rbfx.Dirichlet(1)})
        >>> print(f"{u(0.5):.4f} {u.flux('xmax'):.4f}")
        0.5811 1.5000
    """

    flux: Part
    source: Part
    shape: tuple[int, ...] = eqx.field(static=True)
    mass: Values

    def __init__(
        self,
        flux: Callable[..., Any] | Mapping[str, Callable[..., Any]] | None = None,
        source: Callable[..., Any] | Mapping[str, Callable[..., Any]] | None = None,
        *,
        shape: int | Sequence[int] = (),
        mass: Data = 1.0,
    ) -> None:
        if flux is None and source is None:
            raise ValueError("An Equation needs a `flux`, a `source` or both.")
        self.flux, self.source = _as_part(flux, "flux"), _as_part(source, "source")
        self.shape = tuple(as_count(n, "shape") for n in np.ravel(shape).tolist())
        self.mass = as_array(mass, "mass").copy()
        if self.mass.shape not in ((), self.shape) or not (known(self.mass, 0.0) >= 0).all():
            raise ValueError(
                f"`mass` must be one number or have u's shape {self.shape}, and none may be "
                f"negative. It is {mass!r}."
            )

    @property
    def order(self) -> int:
        return 1 if self.flux is None else 2

    def __call__(self, f: Function) -> Function:
        def terms(x: Array) -> Array:
            value = lambda x: jnp.asarray(f(x), float).ravel()  # noqa: E731
            jet = jnp.column_stack([value(x), jax.jacfwd(value)(x)])
            return densities(self, None, x, jet, None)

        def applied(x: Values) -> Array:
            x = jnp.asarray(x, float)
            flow = jnp.trace(jax.jacfwd(terms)(x)[:, 1:], axis1=1, axis2=2)
            return (flow + terms(x)[:, 0]).reshape(self.shape)

        return applied

    def expand(self, dimension: int) -> tuple[Term, ...]:
        raise ValueError(
            "An Equation needs the weak form of `solve`, `evolve` or `spectrum`. To read its flux "
            "off a solution, use `u.evaluate(equation.flux, points)`."
        )


def equations_in(operator: AbstractOperator) -> list[Equation]:
    return [t.differential for t in operator.terms() if isinstance(t.differential, Equation)]


def shape_of(operator: AbstractOperator) -> tuple[int, ...]:
    """The shape of u. Plain operators in a sum act on each component."""
    shapes = {equation.shape for equation in equations_in(operator)}
    if len(shapes) > 1:
        raise ValueError(f"Equations for unknowns of shapes {sorted(shapes)} cannot be added.")
    return shapes.pop() if shapes else ()


def mass_of(operator: AbstractOperator) -> Float[Values, " components"]:
    """That of the first `Equation` in a sum."""
    masses = [equation.mass for equation in equations_in(operator)]
    return (masses[0] * np.ones(shape_of(operator))).reshape(-1) if masses else np.ones(1)


def by_region(operator: AbstractOperator) -> list[tuple[str, dict]]:
    """The arguments that differ from region to region, with their names."""
    names = {Equation: ("flux", "source"), Diffusion: ("k",)}
    kinds = [term.differential for term in operator.terms()]
    parts = [(name, getattr(kind, name)) for kind in kinds for name in names.get(type(kind), ())]
    return [(name, part) for name, part in parts if isinstance(part, dict)]


def is_pointwise(operator: AbstractOperator) -> bool:
    """Whether it has an `Equation`, or a function of (t, x). Other coefficients are read once."""
    if equations_in(operator):
        return True
    ks = [t.differential.k for t in operator.terms() if isinstance(t.differential, Diffusion)]
    ks = [value for k in ks for value in (k.values() if isinstance(k, dict) else [k])]
    factors = [factor for term in operator.terms() for factor in term.factors]
    return any(callable(f) and argument_count(f) == 2 for f in ks + factors)


def has_drift(operator: AbstractOperator, dimension: int) -> bool:
    """Whether it may have a first-order term: a flux that reads u, or a source that reads ∇u."""
    shape = shape_of(operator)
    example = np.zeros(()), np.zeros(dimension), np.zeros(shape), np.zeros((*shape, dimension))
    for equation in equations_in(operator):
        for part, place in ((equation.flux, -2), (equation.source, -1)):
            for f in part.values() if isinstance(part, dict) else filter(None, [part]):
                with contextlib.suppress(*NOT_JAX):  # Posing the problem says what is wrong.
                    if depends_on(lambda *x, f=f: at_time(f, "", *x), place, *example):
                        return True
    kinds = [term.differential for term in operator.terms()]
    return any(isinstance(kind, Derivative) and kind.order == 1 for kind in kinds)


def shaped(result: Data, shape: tuple[int, ...], name: str) -> Array:
    """What a user's function returned at one point, checked to be real and of this shape."""
    try:
        value = jnp.asarray(result)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The function for {name} must return an array of shape {shape} ({error})."
        ) from None
    if value.squeeze().shape != tuple(n for n in shape if n != 1) or value.dtype.kind == "c":
        raise ValueError(
            f"The function for {name} returns {value.dtype} of shape {value.shape} at one point, "
            f"and must return real numbers of shape {shape}. u and a source have the Equation's "
            "`shape`, and `grad` and a flux have one more axis, last, for the directions."
        )
    return value.astype(float).reshape(shape)


def _chosen(part: Any, inside: dict | None, read: Callable[[Any], Array]) -> Array:
    """The value of a part, or of its entry for the first region by name that the point is in."""
    if not isinstance(part, dict):
        return read(part)
    if inside is None:
        raise ValueError("Functions by region need `solve`, `evolve` or `spectrum`.")
    names = sorted(set(part) - {"*"})
    value = read(part["*" if "*" in part else names.pop()])
    for name in reversed(names):
        value = jnp.where(inside[name], read(part[name]), value)
    return value


def _unit(kind: AbstractDifferential, t: Array | None, x: Array, jet: Jet, inside: Any) -> Jet:
    """The source and flux of one differential."""
    u, grad, blank = jet[:, 0], jet[:, 1:], jnp.zeros(jet.shape)
    if isinstance(kind, Equation):

        def part(name: str, shape: tuple[int, ...]) -> Array:
            def read(function: Callable[..., Any] | None) -> Array:
                if function is None:
                    return jnp.zeros(shape)
                state = u.reshape(kind.shape), grad.reshape(*kind.shape, len(x))
                return shaped(at_time(function, name, t, x, *state), shape, f"`{name}`")

            return _chosen(getattr(kind, name), inside, read).reshape(math.prod(kind.shape), -1)

        return jnp.hstack([part("source", kind.shape), part("flux", (*kind.shape, len(x)))])
    if isinstance(kind, Diffusion):

        def matrix(k: Any) -> Array:
            read: Any = at_time if callable(k) else lambda k, *_: k
            return conductivity_matrix(read(k, "k", t, x), x)

        return blank.at[:, 1:].set(grad @ _chosen(kind.k, inside, matrix).T)
    if not isinstance(kind, Derivative):
        return blank.at[:, 1:].set(grad) if kind.order else blank.at[:, 0].set(u)
    if kind.order == 1:
        return blank.at[:, 0].set(grad[:, kind.axes[0]])
    i, j = kind.axes
    return blank.at[:, 1 + i].add(grad[:, j] / 2).at[:, 1 + j].add(grad[:, i] / 2)


def densities(
    operator: AbstractOperator, t: Array | None, x: Array, jet: Jet, inside: dict | None
) -> Jet:
    """The source and flux of any operator. `inside` says which regions hold the point.

    A factor s outside a divergence moves inside it: s ∇·F = ∇·(sF) − ∇s·F.
    """
    total = jnp.zeros(jet.shape)
    for term in operator.terms():

        def factor(x: Array, term: Term = term) -> Array:
            values = [at_time(f, "coefficient", t, x) if callable(f) else f for f in term.factors]
            return jnp.asarray(math.prod(shaped(v, (), "a coefficient") for v in values), float)

        unit = _unit(term.differential, t, x, jet, inside)
        total = total + factor(x) * unit
        if term.differential.order == 2 and any(map(callable, term.factors)):
            total = total.at[:, 0].add(-unit[:, 1:] @ jax.jacfwd(factor)(x))
    return total
