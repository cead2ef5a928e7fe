"""Linear differential operators and their algebra."""

import abc
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._checks import as_count, check_finite, is_traced
from ._kernels import AbstractKernel

Function: TypeAlias = Callable[[Any], Any]


class AbstractOperator(eqx.Module):
    """A linear differential operator.

    Operators combine with `+`, `-` and `c * operator`, where `c` is a number, a traced scalar or
    a function of one point. `operator(f)` applies one to a JAX function of one point.

    Examples:
        >>> operator = rbfx.Laplacian() + (lambda x: x[1]) * rbfx.Derivative(0)
        >>> print(operator(lambda x: x[0] ** 2)(jnp.array([3.0, 2.0])))
        14.0
    """

    # Makes `array * operator` defer to `__rmul__`.
    __array_ufunc__ = None

    @abc.abstractmethod
    def terms(self) -> "tuple[Term, ...]":
        """The operator as a sum of coefficients times plain derivatives."""

    @abc.abstractmethod
    def __call__(self, f: Function) -> Function:
        """The function x ↦ (operator f)(x), by automatic differentiation."""

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The order of the highest derivative."""

    def __add__(self, other: Any) -> "AbstractOperator":
        if not isinstance(other, AbstractOperator):
            raise ValueError(
                f"Only operators can be added to an operator, not {type(other).__name__}. "
                "Write the term c·u as c * rbfx.Identity()."
            )
        return Combination(self.terms() + other.terms())

    def __radd__(self, other: Any) -> "AbstractOperator":
        return self if isinstance(other, int) and other == 0 else self + other  # 0 starts `sum`.

    def __sub__(self, other: Any) -> "AbstractOperator":
        return self + (-other if isinstance(other, AbstractOperator) else other)

    def __neg__(self) -> "AbstractOperator":
        return -1.0 * self

    def __mul__(self, factor: Any) -> "AbstractOperator":
        factor = _as_factor(factor)
        return Combination(tuple(Term((factor, *t.factors), t.differential) for t in self.terms()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "AbstractOperator":
        return self * (1 / divisor)


def _as_factor(factor: Any) -> Any:
    if isinstance(factor, AbstractOperator):
        raise ValueError(
            "Operators cannot be multiplied together. Write a repeated derivative in one go, "
            "as in Derivative(0, 0, 1)."
        )
    if callable(factor):
        return factor
    value = factor if is_traced(factor) else np.asarray(factor)
    if np.ndim(value) != 0 or value.dtype.kind not in "biuf":
        raise ValueError(
            "An operator's coefficient must be one real number or a function of one point, not "
            f"{value.dtype} of shape {value.shape}. For values at the nodes, pass "
            "rbfx.interpolate(points, values) as the function."
        )
    if is_traced(value):
        return value
    if not np.isfinite(value):
        raise ValueError(f"An operator's coefficient is {value}. Give a finite number.")
    return value.astype(np.float64)


class AbstractDifferential(AbstractOperator):
    """An operator of a single order with no coefficient, which scales like length^(−order)."""

    def terms(self) -> "tuple[Term, ...]":
        return (Term((), self),)


def _along(f: Function, axis: int) -> Function:
    def derivative(x: Any) -> Any:
        x = jnp.asarray(x, float)
        return jax.jvp(f, (x,), (jnp.asarray(np.eye(len(x))[axis], x.dtype),))[1]

    return derivative


class Identity(AbstractDifferential):
    """u ↦ u."""

    def __call__(self, f: Function) -> Function:
        return f

    @property
    def order(self) -> int:
        return 0


class Derivative(AbstractDifferential):
    """A partial derivative: `Derivative(0)` is ∂/∂x, and `Derivative(0, 1)` is ∂²/∂x∂y.

    Examples:
        >>> print(rbfx.Derivative(0, 1)(lambda x: x[0] * x[1] ** 2)(jnp.array([1.0, 3.0])))
        6.0
    """

    axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, *axes: int) -> None:
        if not axes:
            raise ValueError("Derivative needs at least one axis: Derivative(0) is ∂/∂x.")
        self.axes = tuple(sorted(as_count(axis, "axis", 0) for axis in axes))

    def __call__(self, f: Function) -> Function:
        return functools.reduce(_along, self.axes, f)

    @property
    def order(self) -> int:
        return len(self.axes)


class Laplacian(AbstractDifferential):
    """Δ, the sum of the second derivatives along all axes."""

    def __call__(self, f: Function) -> Function:
        return lambda x: sum(Derivative(axis, axis)(f)(x) for axis in range(len(x)))

    @property
    def order(self) -> int:
        return 2


def _at_points(function: Function, points: Any) -> Any:
    """A coefficient function at every point, whether it is written in JAX or in plain Python."""
    try:
        if is_traced(points):
            values = jax.vmap(function)(points)
        else:
            with jax.ensure_compile_time_eval():
                values = jax.vmap(function)(jnp.asarray(points))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
        if is_traced(points):
            raise
        values = np.array([function(x) for x in np.asarray(points)])
    if values.size != len(points) or jnp.iscomplexobj(values):
        raise ValueError(
            "A coefficient function must return one real number for one point, not "
            f"{values.dtype} of shape {values.shape[1:]}. Write one term for each component."
        )
    if not is_traced(values):
        values = np.asarray(values)
        check_finite(values, "coefficient")
    return values.reshape(len(points))


class Term(eqx.Module):
    """A product of numbers and functions of one point, times a differential."""

    factors: tuple[Any, ...]
    differential: AbstractDifferential

    def coefficients(
        self, points: Float[Array | np.ndarray, "points dimension"]
    ) -> Float[Array | np.ndarray, " points"]:
        """The product of the factors at each point; a NumPy array unless something is traced."""
        product = np.ones(len(points))
        for factor in self.factors:
            product = product * (_at_points(factor, points) if callable(factor) else factor)
        return product


class Combination(AbstractOperator):
    """A sum of terms, as the arithmetic on operators builds it."""

    parts: tuple[Term, ...]

    def terms(self) -> tuple[Term, ...]:
        return self.parts

    def __call__(self, f: Function) -> Function:
        def applied(x: Any) -> Any:
            x = jnp.asarray(x, float)
            return sum(t.coefficients(x[None])[0] * t.differential(f)(x) for t in self.parts)

        return applied

    @property
    def order(self) -> int:
        return max(term.differential.order for term in self.parts)


def differentials(operator: AbstractOperator) -> tuple[AbstractDifferential, ...]:
    """The distinct differentials in an operator."""
    return tuple(dict.fromkeys(term.differential for term in operator.terms()))


def combine(
    operator: AbstractOperator,
    weights: dict[Any, Any],
    points: Float[Array | np.ndarray, "rows dimension"],
) -> Float[Array | np.ndarray, "rows size"]:
    """The operator's weights at the points, from those of its differentials."""
    parts: list[Any] = [
        term.coefficients(points)[:, None] * weights[term.differential]
        if term.factors
        else weights[term.differential]
        for term in operator.terms()
    ]
    return functools.reduce(lambda total, part: total + part, parts)


def check_operator(operator: Any, dimension: int, kernel: AbstractKernel) -> None:
    """Raise unless `operator` is an operator that this dimension and kernel allow."""
    if not isinstance(operator, AbstractOperator):
        raise ValueError(
            f"Expected an operator such as rbfx.Laplacian(), with its parentheses, not "
            f"{operator if isinstance(operator, type) else type(operator)}."
        )
    for term in operator.terms():
        if isinstance(term.differential, Derivative) and term.differential.axes[-1] >= dimension:
            raise ValueError(
                f"The operator differentiates along axis {term.differential.axes[-1]}, but the "
                f"points have {dimension} dimension(s). Axes count from 0."
            )
    if operator.order > kernel.smoothness:
        raise ValueError(
            f"The operator has order {operator.order}, but the kernel {kernel} has only "
            f"{kernel.smoothness} derivative(s) at its centre. Choose a smoother kernel, as in "
            "basis=rbfx.Basis(kernel=rbfx.InverseMultiquadric())."
        )
