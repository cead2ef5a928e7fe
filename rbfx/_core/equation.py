"""Any equation, written as ∇·F + S with its flux F and its source S at one point.

Every other operator has this form too, and `source_and_flux` gives it for any sum of them.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._runtime.checks import Data, as_count
from .._runtime.dependence import depends_on
from .._runtime.types import Number, Points, Tree, Values
from .._runtime.user_functions import NOT_JAX, argument_count, at_time
from .diffusion import Conductivity, Diffusion, conductivity_matrix
from .mass import Mass, as_mass, material_at, typical_mass
from .operators import AbstractDifferential, AbstractOperator, Derivative, Function, Laplacian, Term

Part: TypeAlias = Callable[..., Any] | dict[str, Callable[..., Any]] | None
"""An `Equation`'s flux or source: a function, one for each region, or none."""
Inside: TypeAlias = Mapping[str, Bool[Values, ""]] | None
"""Whether each named region holds a point. It is None where there is no mesh to tell."""


class SourceAndFlux(NamedTuple):
    """S and F, for each component of u."""

    source: Inexact[Array, "*points components"]
    flux: Inexact[Array, "*points components dimension"]


def _functions_of(part: object) -> list[Any]:
    if part is None:
        return []
    return list(part.values()) if isinstance(part, Mapping) else [part]


def _as_part(part: Any, name: str) -> Part:
    for function in _functions_of(part):
        if not callable(function) or argument_count(function) not in (3, 4, None):
            raise ValueError(
                f"`{name}` must be a function of (x, u, grad), or in `evolve` of (t, x, u, grad), "
                "as in lambda x, u, grad: (1 + u**2) * grad."
            )
    return dict(part) if isinstance(part, Mapping) else part


class Equation(AbstractDifferential):
    """The operator ∇·F + S, for one unknown field or several, linear or not.

    rbfx differentiates F and S for its Jacobian, and gradients reach whatever they close over.

    Args:
        flux: F, as a JAX function of `(x, u, grad)` at one point. `grad` and F have shape
            `(*shape, d)`. In `evolve` it may take `t` first. A dict gives one for each region, with
            `"*"` for the rest.
        source: S, in the same way. It has the shape of u.
        shape: The shape of u at one point.
        mass: The factor m of the derivative in time, such as a heat capacity or a density: a
            number, one for each component, or a JAX function of `(x, u)` that returns either. A
            dict gives one of these for each region. With 0 the component's equation is a
            constraint, such as the one that a pressure enforces. If m depends on u, the term is
            ∂H/∂t with H = ∫ m du, so a narrow peak of m is a latent heat. A sum of equations
            has the first mass that is not a plain 0 or 1.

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
    mass: Mass

    def __init__(
        self,
        flux: Callable[..., Any] | Mapping[str, Callable[..., Any]] | None = None,
        source: Callable[..., Any] | Mapping[str, Callable[..., Any]] | None = None,
        *,
        shape: int | Sequence[int] = (),
        mass: Data | Callable[..., Any] | Mapping[str, Data | Callable[..., Any]] = 1.0,
    ) -> None:
        if flux is None and source is None:
            raise ValueError("An Equation needs a `flux`, a `source` or both.")
        self.flux = _as_part(flux, "flux")
        self.source = _as_part(source, "source")
        self.shape = tuple(as_count(n, "shape") for n in np.ravel(shape).tolist())
        self.mass = as_mass(mass, self.shape)

    @property
    def order(self) -> int:
        return 1 if self.flux is None else 2

    def __call__(self, f: Function) -> Function:
        def u(x: Array) -> Float[Array, " components"]:
            return jnp.asarray(f(x), float).ravel()

        def terms(x: Array) -> SourceAndFlux:
            return source_and_flux(self, None, x, u(x), jax.jacfwd(u)(x), None)

        def applied(x: Values) -> Array:
            x = jnp.asarray(x, float)
            divergence = jnp.trace(jax.jacfwd(terms)(x).flux, axis1=1, axis2=2)
            return (divergence + terms(x).source).reshape(self.shape)

        return applied

    def expand(self, dimension: int) -> tuple[Term, ...]:
        raise ValueError(
            "An Equation needs the weak form of `solve`, `evolve` or `spectrum`. To read its flux "
            "off a solution, use `u.evaluate(equation.flux, points)`."
        )


def _equations_in(operator: AbstractOperator) -> list[Equation]:
    differentials = [term.differential for term in operator.terms()]
    return [differential for differential in differentials if isinstance(differential, Equation)]


def _conductivities_in(operator: AbstractOperator) -> list[Conductivity | dict[str, Conductivity]]:
    differentials = [term.differential for term in operator.terms()]
    return [differential.k for differential in differentials if isinstance(differential, Diffusion)]


def shape_of(operator: AbstractOperator) -> tuple[int, ...]:
    """The shape of u. Plain operators in a sum act on each component."""
    shapes = {equation.shape for equation in _equations_in(operator)}
    if len(shapes) > 1:
        raise ValueError(f"Equations for unknowns of shapes {sorted(shapes)} cannot be added.")
    return shapes.pop() if shapes else ()


def given_mass(operator: AbstractOperator) -> Mass:
    """The first `mass` in a sum that is not a plain 0 or 1; or else the first of all, or 1."""
    masses = [equation.mass for equation in _equations_in(operator)]
    for mass in masses:
        if not (isinstance(mass, np.ndarray) and mass.ndim == 0 and mass in (0, 1)):
            return mass
    return masses[0] if masses else np.ones(())


def mass_of(
    operator: AbstractOperator, points: Points | None = None
) -> Float[Values, " components"]:
    """Each component's factor of ∂u/∂t. If that varies, its largest value at the points."""
    return typical_mass(given_mass(operator), shape_of(operator), points)


def has_varying_mass(operator: AbstractOperator) -> bool:
    return not isinstance(given_mass(operator), Values)


def mass_at(
    operator: AbstractOperator,
    x: Float[Array, " dimension"],
    u: Float[Array, " components"],
    inside: Inside,
) -> Float[Array, " components"]:
    shaped = u.reshape(shape_of(operator))
    return _in_region(given_mass(operator), inside, lambda mass: material_at(mass, x, shaped))


def by_region(operator: AbstractOperator) -> list[tuple[str, dict[str, Any]]]:
    """The arguments that differ from region to region, with their names."""
    arguments: list[tuple[str, object]] = [("k", k) for k in _conductivities_in(operator)]
    for equation in _equations_in(operator):
        arguments += [("flux", equation.flux), ("source", equation.source)]
    arguments.append(("mass", given_mass(operator)))
    return [(name, value) for name, value in arguments if isinstance(value, dict)]


def is_pointwise(operator: AbstractOperator) -> bool:
    """Whether it has an `Equation`, or a function of (t, x). Other coefficients are read once."""
    if _equations_in(operator):
        return True
    coefficients = [factor for term in operator.terms() for factor in term.factors]
    for k in _conductivities_in(operator):
        coefficients += _functions_of(k)
    return any(callable(f) and argument_count(f) == 2 for f in coefficients)


def _reads(
    function: Callable[..., Any], argument: str, shape: tuple[int, ...], dimension: int
) -> bool:
    """Whether a flux or a source computes anything from this argument."""
    example = {
        "t": np.zeros(()),
        "x": np.zeros(dimension),
        "u": np.zeros(shape),
        "grad": np.zeros((*shape, dimension)),
    }
    position = list(example).index(argument)
    with contextlib.suppress(*NOT_JAX):  # Assembly says what is wrong with such a function.
        return depends_on(lambda *x: at_time(function, "", *x), position, *example.values())
    return False


def has_drift(operator: AbstractOperator, dimension: int) -> bool:
    """Whether it may have a first-order term: a flux that reads u, or a source that reads ∇u."""
    shape = shape_of(operator)
    for equation in _equations_in(operator):
        if any(_reads(flux, "u", shape, dimension) for flux in _functions_of(equation.flux)):
            return True
        if any(_reads(f, "grad", shape, dimension) for f in _functions_of(equation.source)):
            return True
    differentials = [term.differential for term in operator.terms()]
    return any(isinstance(d, Derivative) and d.order == 1 for d in differentials)


def checked_at_point(result: Data, shape: tuple[int, ...], name: str) -> Inexact[Array, "..."]:
    """What a user's function returned at one point, checked to be of this shape."""
    try:
        value = jnp.asarray(result)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The function for {name} must return an array of shape {shape} ({error})."
        ) from None
    if value.squeeze().shape != tuple(n for n in shape if n != 1):
        raise ValueError(
            f"The function for {name} returns {value.dtype} of shape {value.shape} at one point, "
            f"and must return numbers of shape {shape}. u and a source have the Equation's "
            "`shape`, and `grad` and a flux have one more axis, last, for the directions."
        )
    return value.astype(complex if value.dtype.kind == "c" else float).reshape(shape)


def _in_region(
    by_name: Tree | dict[str, Tree], inside: Inside, read: Callable[[Tree], Array]
) -> Array:
    """The value of an argument, or of its entry for the first region by name that holds a point."""
    if not isinstance(by_name, dict):
        return read(by_name)
    if inside is None:
        raise ValueError("Functions by region need `solve`, `evolve` or `spectrum`.")
    names = sorted(set(by_name) - {"*"})
    value = read(by_name["*" if "*" in by_name else names.pop()])
    for name in reversed(names):
        value = jnp.where(inside[name], read(by_name[name]), value)
    return value


class _Point(NamedTuple):
    """All that an operator may read at one point."""

    t: Float[Array, ""] | None
    x: Float[Array, " dimension"]
    u: Float[Array, " components"]
    gradient: Float[Array, "components dimension"]
    inside: Inside


def _of_equation(equation: Equation, at: _Point) -> SourceAndFlux:
    u = at.u.reshape(equation.shape)
    gradient = at.gradient.reshape(*equation.shape, len(at.x))

    def evaluate(part: Part, name: str, shape: tuple[int, ...]) -> Array:
        def read(function: Any) -> Array:
            result = at_time(function, name, at.t, at.x, u, gradient)
            return checked_at_point(result, shape, f"`{name}`")

        return jnp.zeros(shape) if part is None else _in_region(part, at.inside, read)

    return SourceAndFlux(
        source=evaluate(equation.source, "source", u.shape).reshape(at.u.shape),
        flux=evaluate(equation.flux, "flux", gradient.shape).reshape(at.gradient.shape),
    )


def _coefficient_at(coefficient: Any, name: str, t: Array | None, x: Array) -> Any:
    """A constant, or the value of a function of x or of (t, x)."""
    if not callable(coefficient):
        return coefficient
    return at_time(cast(Callable[..., Data], coefficient), name, t, x)


def _conductivity_at_point(diffusion: Diffusion, at: _Point) -> Float[Array, "..."]:
    def read(k: Any) -> Array:
        return conductivity_matrix(_coefficient_at(k, "k", at.t, at.x), at.x)

    return _in_region(diffusion.k, at.inside, read)


def _of_differential(differential: AbstractDifferential, at: _Point) -> SourceAndFlux:
    if isinstance(differential, Equation):
        return _of_equation(differential, at)
    zero = SourceAndFlux(
        source=jnp.zeros(at.u.shape), flux=jnp.zeros(at.gradient.shape, at.u.dtype)
    )
    if isinstance(differential, Diffusion):
        return zero._replace(flux=at.gradient @ _conductivity_at_point(differential, at).T)
    if isinstance(differential, Laplacian):
        return zero._replace(flux=at.gradient)
    if not isinstance(differential, Derivative):
        return zero._replace(source=at.u)
    if differential.order == 1:
        return zero._replace(source=at.gradient[:, differential.axes[0]])
    # ∂ᵢ∂ⱼu is the divergence of the symmetric flux (eᵢ·∂ⱼu + eⱼ·∂ᵢu)/2.
    i, j = differential.axes
    flux = zero.flux.at[:, i].add(at.gradient[:, j] / 2).at[:, j].add(at.gradient[:, i] / 2)
    return zero._replace(flux=flux)


def _factor(
    term: Term, t: Float[Array, ""] | None, x: Float[Array, " dimension"]
) -> Float[Array, ""]:
    product = jnp.ones(())
    for factor in term.factors:
        value = _coefficient_at(factor, "coefficient", t, x)
        product = product * checked_at_point(value, (), "a coefficient")
    return product


def outer_scale(operator: AbstractOperator, x: Float[Array, " dimension"]) -> Float[Array, ""]:
    """σ = Σ|s| over the factors s of the second-order terms, but for their functions of time."""
    total = jnp.zeros(())
    for term in operator.terms():
        if term.differential.order == 2:
            steady = [f for f in term.factors if not callable(f) or argument_count(f) == 1]
            total = total + abs(_factor(Term(tuple(steady), term.differential), None, x))
    return total


def outer_ratios(
    operator: AbstractOperator,
    t: Float[Array, ""] | None,
    x: Float[Array, " dimension"],
    floor: Number,
) -> Float[Array, " terms"]:
    """s/σ for each second-order term, where σ is at least `floor`."""
    factors = [_factor(term, t, x) for term in operator.terms() if term.differential.order == 2]
    return jnp.stack(factors) / jnp.maximum(outer_scale(operator, x), floor)


def source_and_flux(
    operator: AbstractOperator,
    t: Float[Array, ""] | None,
    x: Float[Array, " dimension"],
    u: Float[Array, " components"],
    gradient: Float[Array, "components dimension"],
    inside: Inside,
    floor: Number | None = None,
) -> SourceAndFlux:
    """S and F of any operator at one point.

    A factor s outside a divergence moves inside it: s ∇·F = ∇·(sF) − ∇s·F. With the `floor`
    of σ, the caller divides S and F by σ before it takes the divergence, and ∇s becomes σ ∇(s/σ).
    """
    at = _Point(t, x, u, gradient, inside)
    source = jnp.zeros(u.shape)
    flux = jnp.zeros(gradient.shape)
    fluxes = []
    for term in operator.terms():
        own = _of_differential(term.differential, at)
        factor = _factor(term, t, x)
        source = source + factor * own.source
        flux = flux + factor * own.flux
        if term.differential.order == 2:
            fluxes.append(own.flux)
            if floor is None and any(map(callable, term.factors)):
                source = source - own.flux @ jax.jacfwd(_factor, argnums=2)(term, t, x)
    if floor is not None:
        slopes = jax.jacfwd(outer_ratios, argnums=2)(operator, t, x, floor)
        scale = jnp.maximum(outer_scale(operator, x), floor)
        source = source - scale * jnp.einsum("kia,ka->i", jnp.stack(fluxes), slopes)
    return SourceAndFlux(source, flux)
