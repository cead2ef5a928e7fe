"""Radial kernels φ(r), with r = ε‖x − y‖.

A norm has no gradient at 0, so the library evaluates and differentiates each kernel as a function
of s = r², by `of_square`. A kernel that is written in r gets that from its Taylor series near 0.
"""

import abc
import dataclasses
import functools
import math
import numbers
from fractions import Fraction
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._runtime.checks import as_count
from .._runtime.compiling import Effort, compiled
from .elementary import inverse_root, log, log1p

# Below this r, differentiating through √(r²) cancels digits, and a Taylor series takes over.
_SERIES_RADIUS = 1e-3
_SERIES_ORDER = 5
# The spline's weight in a `SplineBlend()` for which no network chooses one.
_DEFAULT_SPLINE_WEIGHT = 2e-4


def root_power(s: Float[Array, "*shape"], k: int) -> Float[Array, "*shape"]:
    """r^k from s = r², with zero derivatives at s = 0 for odd k."""
    if k % 2 == 0:
        return s ** (k // 2)
    return jnp.where(s > 0, s ** (k // 2) * jnp.sqrt(jnp.where(s > 0, s, 1.0)), 0.0)


class AbstractKernel(eqx.Module):
    """A radial kernel. Subclass it and write `phi`; all derivatives follow, also at r = 0.

    Examples:
        >>> class Sech(rbfx.AbstractKernel):
        ...     def phi(self, r):
        ...         return 1 / jnp.cosh(r)
        >>> print(Sech().phi(0.0))
        1.0
    """

    min_degree = 0
    """The lowest polynomial degree that makes every stencil system solvable."""
    has_shape = True
    """Whether ε changes the approximation."""

    @abc.abstractmethod
    def phi(self, r: ArrayLike) -> Float[Array, "..."]:
        """φ at r = ε‖x − y‖, entry by entry."""

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        """φ(√s), in a form that automatic differentiation can follow through s = 0."""
        s = jnp.asarray(s)
        near = s < _SERIES_RADIUS**2
        small = jnp.where(near, s, 0.0)
        series = sum(c * root_power(small, k) for k, c in enumerate(self._series()) if c)
        # Each branch gets harmless input where it is not used, or its NaN would reach a gradient.
        r = jnp.sqrt(jnp.where(near, 1.0, s))
        return jnp.where(near, series, self.phi(r))

    @property
    def smoothness(self) -> int | float:
        """The highest order of derivative that exists at r = 0."""
        # An odd power r^k has k − 1 derivatives, and even powers have all.
        odd_powers = [k for k, c in enumerate(self._series()) if c and k % 2 == 1]
        return odd_powers[0] - 1 if odd_powers else math.inf

    def _series(self) -> tuple[float, ...]:
        """The Taylor coefficients of φ at 0."""
        leaves, structure = jax.tree.flatten(self)
        return _taylor_series(structure, tuple(map(_as_python, leaves)))


def _as_python(leaf: Any) -> object:
    """A parameter as a Python value, which can be hashed and stored."""
    try:
        return leaf.item() if eqx.is_array(leaf) else leaf
    except (TypeError, ValueError):
        raise ValueError(
            "A kernel's parameters must be plain Python numbers. Convert each with float()."
        ) from None


def _derivatives(kernel: AbstractKernel, r: ArrayLike) -> list[ArrayLike]:
    """φ(r), φ′(r), ..., up to the order of the series."""
    functions = [kernel.phi]
    for _ in range(_SERIES_ORDER):
        functions.append(jax.jacfwd(functions[-1]))
    return [function(r) for function in functions]


@functools.lru_cache(maxsize=64)
def _taylor_series(structure: Any, leaves: tuple[object, ...]) -> tuple[float, ...]:
    """The coefficients for the kernel with this structure and these parameters."""
    kernel = jax.tree.unflatten(structure, leaves)
    derivatives = compiled(_derivatives, kernel, effort=Effort.SMALL_CHUNK)(0.0)
    series = [float(value) / math.factorial(k) for k, value in enumerate(derivatives)]
    if not all(map(math.isfinite, series)):
        raise ValueError(
            f"{type(kernel).__name__}.phi or one of its derivatives is not finite at r = 0. "
            "Write it with whole powers of r, or define `of_square` and `smoothness` as well."
        )
    rounding = 1e-13 * max(map(abs, series))
    return tuple(c if abs(c) > rounding else 0.0 for c in series)


class AbstractAnalyticKernel(AbstractKernel):
    """A kernel that is a smooth function of r², and is written as one."""

    @abc.abstractmethod
    def of_square(self, s: ArrayLike) -> Float[Array, "..."]: ...

    def phi(self, r: ArrayLike) -> Float[Array, "..."]:
        return self.of_square(jnp.square(r))

    @property
    def smoothness(self) -> float:
        return math.inf


class Gaussian(AbstractAnalyticKernel):
    """φ(r) = exp(−r²)."""

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        return jnp.exp(jnp.negative(s))


class InverseMultiquadric(AbstractAnalyticKernel):
    """φ(r) = 1 / √(1 + r²), the paper's kernel."""

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        return inverse_root(1 + s)


class Multiquadric(AbstractAnalyticKernel):
    """φ(r) = √(1 + r²)."""

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        return jnp.sqrt(1 + s)


class InverseQuadratic(AbstractAnalyticKernel):
    """φ(r) = 1 / (1 + r²)."""

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        return jnp.reciprocal(1.0 + s)


class TensionSpline(AbstractAnalyticKernel):
    """φ(r) = ln(1 + tension · (1 + r²)^(power / 2)) / tension.

    It is smooth below r = 1, then grows like r^power, and far out like ln r. The logarithm is a
    stretched membrane's kernel, which does not carry a slope on into a gap.

    Args:
        power: The roughness, above 0 and at most 2: 1 is a cone, and 2 nears a thin plate.
        tension: A positive number; the logarithm takes over where r^power = 1 / tension.

    Examples:
        >>> print(f"{rbfx.TensionSpline(1.0, 1e-9).phi(0.75):.4f}")
        1.2500
    """

    power: float = eqx.field(static=True)
    tension: float = eqx.field(static=True)

    def __post_init__(self) -> None:
        self.power = float(self.power)
        self.tension = float(self.tension)
        if not (0 < self.power <= 2 and 0 < self.tension < math.inf):
            raise ValueError(
                f"TensionSpline needs 0 < power <= 2 and tension > 0, not {self.power} and "
                f"{self.tension}."
            )

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        q = jnp.add(1.0, s)
        growth = jnp.sqrt(q) if self.power == 1 else jnp.exp(self.power / 2 * log(q))
        return log1p(self.tension * growth) / self.tension


class Matern(AbstractKernel):
    """The Matérn kernel: a polynomial in t = √(2ν)·r, times exp(−t).

    Args:
        nu: ν, one of 0.5, 1.5, 2.5, ... The kernel has 2ν − 1 derivatives at r = 0.

    Examples:
        >>> rbfx.Matern(2.5).smoothness
        4
    """

    nu: float = eqx.field(static=True)

    def __post_init__(self) -> None:
        self.nu = float(self.nu)
        if not (self.nu > 0 and self.nu % 1 == 0.5):
            raise ValueError(f"Matern takes nu = 0.5, 1.5, 2.5, ..., not {self.nu}.")

    def _polynomial(self) -> list[Fraction]:
        """The coefficients of 1, t, t², ..."""
        p = int(self.nu)
        return [Fraction(math.comb(p, k) * 2**k, math.perm(2 * p, k)) for k in range(p + 1)]

    def phi(self, r: ArrayLike) -> Float[Array, "..."]:
        t = jnp.multiply(math.sqrt(2 * self.nu), r)
        return sum(float(c) * t**k for k, c in enumerate(self._polynomial())) * jnp.exp(-t)

    @property
    def smoothness(self) -> int:
        return 2 * int(self.nu)

    def _series(self) -> tuple[float, ...]:
        """The product of the polynomial and the series of exp(−t), in exact arithmetic."""
        polynomial = self._polynomial()
        series = []
        for k in range(_SERIES_ORDER + 1):
            terms = enumerate(polynomial[: k + 1])
            of_t = sum(c * (-1) ** (k - j) / math.factorial(k - j) for j, c in terms)
            series.append(float(of_t) * (2 * self.nu) ** (k / 2))
        return tuple(series)


class Polyharmonic(AbstractKernel):
    """φ(r) = r^k for odd k, and r^k·ln r for even k. It has no ε and ignores the shape rule.

    Args:
        k: The power, at least 1. The kernel has k − 1 derivatives at r = 0.

    Examples:
        >>> print(rbfx.Polyharmonic(3).phi(2.0))
        8.0
    """

    k: int = eqx.field(static=True)
    has_shape = False

    def __init__(self, k: int) -> None:
        self.k = as_count(k, "k")

    def phi(self, r: ArrayLike) -> Float[Array, "..."]:
        return self.of_square(jnp.square(r))

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        power = root_power(jnp.asarray(s, float), self.k)
        if self.k % 2 == 1:
            return power
        return power * log(jnp.where(jnp.greater(s, 0), s, 1.0)) / 2

    @property
    def smoothness(self) -> int:
        return self.k - 1

    @property
    def min_degree(self) -> int:
        return self.k // 2


class SplineBlend(AbstractKernel):
    """φ(r) = 1 / √(1 + r²) − weight · r⁵: a flat kernel, stabilised by a small polyharmonic term.

    It needs a degree of 2 or more, and is the usual default of `discretize` and of collocation.

    Args:
        weight: A positive number. `None` lets `LearnedShape` choose it for each stencil of an
            operator, along with ε; where no network does, it is 2e-4.

    Examples:
        >>> print(f"{rbfx.SplineBlend(0.01).phi(2.0):.4f}")
        0.1272
    """

    weight: float | None = eqx.field(static=True, default=None)
    min_degree = 2

    def __post_init__(self) -> None:
        if self.weight is None:
            return
        if not (isinstance(self.weight, numbers.Real) and 0 < self.weight < math.inf):
            raise ValueError(
                f"SplineBlend's `weight` must be a positive number or None, not "
                f"{self.weight!r}. With no spline, use rbfx.InverseMultiquadric()."
            )
        self.weight = float(self.weight)

    def phi(self, r: ArrayLike) -> Float[Array, "..."]:
        return self.of_square(jnp.square(r))

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        s = jnp.asarray(s, float)
        return inverse_root(1 + s) - (self.weight or _DEFAULT_SPLINE_WEIGHT) * root_power(s, 5)

    @property
    def smoothness(self) -> int:
        return 4


def with_fixed_weight(kernel: AbstractKernel) -> AbstractKernel:
    """The same kernel, with nothing but ε left for a network to choose."""
    return SplineBlend(_DEFAULT_SPLINE_WEIGHT) if kernel == SplineBlend() else kernel


def _kernel_name(kind: type) -> str:
    return kind.__name__ if kind.__module__.startswith("rbfx.") else f"user:{kind.__name__}"


def kernel_record(kernel: AbstractKernel) -> dict[str, Any]:
    """A kernel's name and parameters, as JSON can hold them."""
    parameters = {}
    for field in dataclasses.fields(kernel):
        value = getattr(kernel, field.name)
        if isinstance(value, AbstractKernel):
            parameters[field.name] = {"kernel": kernel_record(value)}
        else:
            parameters[field.name] = _as_python(value)
    return {"name": _kernel_name(type(kernel)), "parameters": parameters}


def _kernel_class(name: str) -> type[AbstractKernel]:
    """The subclass of this name; if it was defined again, as in a notebook, the latest."""
    kinds = [AbstractKernel]
    for kind in kinds:  # The list grows, so this is a breadth-first search.
        kinds.extend(kind.__subclasses__())
    for kind in reversed(kinds):
        if _kernel_name(kind) == name:
            return kind
    raise ValueError(
        f"The model uses the kernel {name.removeprefix('user:')}, which is not defined. "
        "Define or import that class before loading the model."
    )


def kernel_from_record(record: dict[str, Any]) -> AbstractKernel:
    """The kernel that `kernel_record` described. A user's own class must be defined already."""
    kind = _kernel_class(record["name"])
    parameters = dict(record["parameters"])
    for name, value in parameters.items():
        if isinstance(value, dict) and "kernel" in value:
            parameters[name] = kernel_from_record(value["kernel"])
    return kind(**parameters)
