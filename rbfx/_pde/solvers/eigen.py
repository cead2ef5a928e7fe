"""Eigenvalues and eigenfunctions of an operator with its boundary conditions: A u = λ M u."""

import contextlib
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float
from scipy.optimize import linear_sum_assignment

from ..._core.basis import Basis
from ..._core.operators import AbstractOperator
from ..._geometry.domains.domain import AbstractDomain
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import ComplexData, as_count, require_concrete, require_jax
from ..._runtime.compiling import compiled, effort_for
from ..._runtime.host import on_host
from ..._runtime.tracing import is_traced, known, namespace
from ..._runtime.types import Values
from ..discrete import DiscreteProblem
from ..equations import AbstractEquations
from ..forms import Form, discrete_problem
from ..galerkin.dilatation import dilatation
from ..galerkin.problem import galerkin_problem
from ..problem.conditions import Conditions
from ..problem.problem import Problem, check_problem
from ..problem.real_form import parted, real_form
from ..results import make_solution
from ..solution import Solution
from ..space import Space
from ..tolerance.comparison import Comparison, indicators_of
from ..tolerance.loop import (
    check_refinable,
    concrete_data,
    following,
    refine_to_tolerance,
    starting_nodes,
    tolerance_for,
)
from .eigen_derivatives import TwoSided, eigenvalues_of, two_sided, vector_of
from .pencil import Eigenpairs, Pencil, dense_eigenpairs, make_pencil, shift_and_invert

# The most free nodes whose eigenvalues are all found.
_MOST_DENSE = 6000
# Up to this many unknowns, the dense problem keeps the enrichment dofs.
_MOST_UNCONDENSED = 2500
_NEAR_ZERO = 1e-2
# At the tip of a crack the richer space keeps over half of an eigenvalue's error.
_SAFETY = 3.0
# That error is the square of the gradient's: like h⁶ where a mode's is like h⁴.
_POWER = 1.5


class _TracedModes(NamedTuple):
    """Their derivatives take a factorisation each, so they are made when they are asked for.

    Attributes:
        of_solid: For a nearly incompressible solid, the equations that give its dilatation.
    """

    equations: AbstractEquations
    pairs: TwoSided
    of_solid: Any

    def vector(self, index: int) -> Complex[Values, " entries"]:
        equations = self.equations
        own = self.pairs.right[index]
        pin = 1.0 * (jnp.arange(len(own)) == jnp.abs(own - 1).argmin())
        unknowns = vector_of(equations, self.pairs, index, pin)
        return jnp.zeros(len(equations.order), complex).at[equations.unknowns].set(unknowns)

    def dilatation(self, vector: Values) -> Float[Values, "cells shapes"] | None:
        if self.of_solid is None:
            return None
        natural = np.zeros(self.of_solid.natural_shape)
        run = self.of_solid.run
        return run(dilatation, vector, natural) - run(dilatation, 0 * vector, natural)


class Spectrum(eqx.Module):
    """What `spectrum` returns.

    Attributes:
        eigenvalues: Shape `(K,)`, complex, by decreasing real part.
        modes: Their eigenfunctions at the nodes, shape `(K, N, *shape)`, each with a largest
            entry of 1.
        space: The stencils, for reuse.
    """

    eigenvalues: Complex[Values, " count"]
    _vectors: Complex[Values, "count entries"] | _TracedModes
    space: Space
    shape: tuple[int, ...] = eqx.field(static=True, default=())
    _is_complex: bool = eqx.field(static=True, default=False)
    _dilatations: Float[Values, "count cells shapes"] | None = None

    @property
    def frequencies(self) -> Float[Values, " count"]:
        """Those of ∂²u/∂t² = operator(u), in hertz if the time is in seconds, and ascending.

        They are the real parts of √(−λ)/2π, or of √λ/2π if the operator has the other sign.
        """
        xp = namespace(self.eigenvalues)
        squares = xp.where(xp.real(self.eigenvalues).sum() > 0, 1, -1) * self.eigenvalues
        return xp.sort(xp.sqrt(squares + 1e-300).real) / (2 * np.pi)

    @property
    def modes(self) -> Complex[Values, "count nodes ..."]:
        vectors = self._vectors
        if isinstance(vectors, _TracedModes):
            vectors = jnp.stack([vectors.vector(k) for k in range(len(self.eigenvalues))])
        return vectors.reshape(len(vectors), -1, *self.shape)[:, : self.space.node_count]

    def mode(self, index: int) -> Solution:
        """One eigenfunction, to evaluate or plot. For a real problem, it is its real part."""
        if isinstance(self._vectors, _TracedModes):
            vector = jnp.real(self._vectors.vector(range(len(self.eigenvalues))[index]))
            theta = self._vectors.dilatation(vector)
            return make_solution(vector, self.space, self.shape, dilatation=theta)
        vector = self._vectors[index] if self._is_complex else np.real(self._vectors[index])
        dilatation = None if self._dilatations is None else self._dilatations[index]
        return make_solution(vector, self.space, self.shape, dilatation=dilatation)


def spectrum(
    operator: AbstractOperator,
    nodes: AbstractDomain | Nodes | Space,
    conditions: Conditions,
    tolerance: float | None = None,
    *,
    count: int | None = None,
    near: complex | float | int = 0.0,
    basis: Basis | None = None,
    form: Form = "auto",
) -> Spectrum:
    """Solve operator(u) = λu, with the Dirichlet and ghost nodes eliminated.

    This is the matrix that `evolve` steps with, so a positive real part is a growing mode. The
    conditions' values are taken as zero. With a `count`, a real problem works under `jit`, `vmap`
    and `grad`, with respect to the coefficients and the shape. A copy of a repeated eigenvalue has
    no derivative of its own, which raises; the mean of the copies has one.

    Args:
        operator: As for `solve`, but linear.
        nodes: As for `solve`.
        conditions: As for `solve`.
        tolerance: As for `solve`, but it bounds the relative error of each eigenvalue, and needs a
            `count`.
        count: How many eigenvalues to find, by sparse shift-and-invert iteration. The default is
            one for each free node, from the dense matrix, for up to 6,000 nodes.
        near: With `count`, the eigenvalues nearest to this number, real or complex, are found.
        basis: The local approximation.
        form: As for `solve`.

    Raises:
        ValueError: If the input is malformed, or all eigenvalues of too many nodes are asked for.

    Examples:
        >>> string = rbfx.grid_nodes(rbfx.Box((0,), (np.pi,)), (41,))
        >>> result = rbfx.spectrum(rbfx.Laplacian(), string, rbfx.Dirichlet(0.0), count=3)
        >>> print(result.eigenvalues.real.round(2))
        [-1. -4. -9.]
    """
    require_jax()
    if not isinstance(near, numbers.Complex) or not np.isfinite(complex(near)):
        raise ValueError(f"`near` must be a finite number, not {near!r}.")
    if isinstance(nodes, AbstractDomain) and nodes.is_traced:
        check_refinable(form)
        again = functools.partial(
            spectrum, operator, conditions=conditions, count=count, near=near, basis=basis
        )
        return again(following(nodes, functools.partial(again, tolerance=tolerance)))
    tolerance = tolerance_for(nodes, tolerance)
    if tolerance is not None:
        check_refinable(form)
        if count is None:
            raise ValueError(
                "A domain or a `tolerance` needs a `count` of eigenvalues, such as 10."
            )
        nodes = starting_nodes(nodes)
    assert not isinstance(nodes, AbstractDomain)
    given = nodes

    def found(
        operator: AbstractOperator, conditions: Conditions, complex_shape: tuple[int, ...] | None
    ) -> Spectrum:
        def pose(own: Nodes | Space) -> Problem:
            return check_problem(operator, 0.0, own, conditions, basis, timed=True)

        def of(discrete: DiscreteProblem) -> Spectrum:
            return _spectrum(discrete, count, complex(near), complex_shape)

        first = pose(given)
        if tolerance is None:
            return of(discrete_problem(first, form))
        components = math.prod(first.shape)

        def attempt(own: Nodes, _: Spectrum | None) -> tuple[Spectrum, Comparison]:
            return _attempt(
                dataclasses.replace(pose(own), memo=first.memo, tolerance=tolerance), of
            )

        return refine_to_tolerance(first.nodes, tolerance, components, attempt)

    with contextlib.suppress(ComplexData):
        return found(operator, conditions, None)
    real = real_form(operator, nodes, form)
    return found(real.operator(operator), real.conditions(conditions), real.shape)


def _relative_error(values: Complex[np.ndarray, " count"], better: np.ndarray) -> float:
    """The largest, once they are paired. An eigenvalue near 0 is measured against the largest."""
    # The last one may be either of a conjugate pair.
    values, better = (np.real(x) + 1j * np.abs(np.imag(x)) for x in (values, better))
    distances = np.abs(values[:, None] - better)
    rows, columns = linear_sum_assignment(distances**2)
    sizes = np.maximum(np.abs(better[columns]), _NEAR_ZERO * np.abs(better).max())
    return float((distances[rows, columns] / sizes).max())


def _attempt(
    problem: Problem, of: Callable[[DiscreteProblem], Spectrum]
) -> tuple[Spectrum, Comparison]:
    discrete = galerkin_problem(problem, "A `tolerance`")
    richer = discrete.richer()
    result = of(discrete)
    better = of(dataclasses.replace(richer, equations=concrete_data(richer.equations)))
    modes = np.asarray(better._vectors)
    if better._is_complex:
        modes = np.asarray(parted(modes.reshape(len(modes), len(richer.space.points), -1)))
    parts = np.vstack([np.real(modes), np.imag(modes)]).reshape(2 * len(modes), -1)
    scales = np.where(known(problem.mass, 1.0) != 0, 1.0, np.inf)
    indicators = indicators_of(discrete.space, richer.space, parts[parts.any(axis=1)], scales)
    error = _SAFETY * _relative_error(
        np.asarray(concrete_data(result.eigenvalues)), np.asarray(better.eigenvalues)
    )
    return result, Comparison(discrete.space, np.full(len(indicators), error), indicators, _POWER)


def _eigenpairs(
    equations: AbstractEquations, pencil: Pencil, count: int, near: complex, shape: tuple[int, ...]
) -> Eigenpairs:
    """The nearest first, each with a largest entry of 1 at the nodes, whose `shape` is (N, d)."""
    free = int(np.sum(pencil.entries < shape[0] * pencil.components))
    if count > free:
        raise ValueError(f"There are {free} eigenvalues, one a free node, and `count` is {count}.")
    if 4 * count < free:
        pairs = shift_and_invert(pencil, count, near, shape[1])
    elif free <= _MOST_DENSE and np.all(equations.mass):
        with_mass = len(pencil.entries) - equations.ghost_count
        pairs = dense_eigenpairs(pencil, with_mass if with_mass <= _MOST_UNCONDENSED else free)
    else:
        raise ValueError(
            f"{count} eigenvalues on {free} free nodes need a dense matrix, which is limited to "
            f"{_MOST_DENSE} nodes and to fields that have a mass. Ask for a few, as in count=10."
        )
    nearest = np.argsort(np.abs(pairs.values - near), kind="stable")[:count]
    vectors = pairs.vectors[:, nearest]
    largest = vectors[np.abs(vectors[:free]).argmax(axis=0), np.arange(count)]
    return Eigenpairs(pairs.values[nearest], vectors / largest)


def _two_sided_pairs(
    equations: AbstractEquations, count: int, near: complex, shape: tuple[int, ...]
) -> TwoSided:
    """In their final order, and then one more, which may be a copy of one of them."""
    pencil = make_pencil(equations, is_complex=False)._replace(equations=None)
    values, vectors = _eigenpairs(equations, pencil, count + 1, near, shape)
    order = np.append(np.argsort(-np.real(values[:count]), kind="stable"), count)
    return two_sided(pencil, Eigenpairs(values[order], vectors[:, order]))


def _traced_spectrum(
    discrete: DiscreteProblem, equations: AbstractEquations, count: int | None, near: complex
) -> Spectrum:
    if count is None:
        raise ValueError("Under jit, vmap or grad, `spectrum` needs a `count`, such as 10.")
    count = as_count(count, "count")
    vectors = jax.ShapeDtypeStruct((count + 1, len(equations.unknowns)), np.complex128)
    types: Any = (
        jax.ShapeDtypeStruct((count + 1,), np.complex128),
        vectors,
        vectors,
        jax.ShapeDtypeStruct((count + 1, count + 1), np.bool_),
    )
    shape = discrete.problem.nodes.points.shape
    pairs = on_host(_two_sided_pairs, TwoSided(*types), equations, count, near, shape)
    values = compiled(eigenvalues_of, equations, pairs, effort=effort_for(equations))()[:count]
    modes = _TracedModes(equations, pairs, discrete.equations if discrete.has_dilatation else None)
    return Spectrum(values, modes, discrete.space, discrete.problem.shape)


def _spectrum(
    discrete: DiscreteProblem,
    count: int | None,
    near: complex,
    complex_shape: tuple[int, ...] | None,
) -> Spectrum:
    """If the problem is the real form of a complex one, `complex_shape` is the shape of that u."""
    space = discrete.space
    equations = _linear_equations(discrete.equations)
    if complex_shape is not None:
        require_concrete(equations, "A complex `spectrum` cannot be traced by jit, vmap or grad.")
    if is_traced(equations):
        return _traced_spectrum(discrete, equations, count, near)
    pencil = make_pencil(equations, is_complex=complex_shape is not None)
    free = int(np.sum(pencil.entries < space.node_count * pencil.components))
    count = free if count is None else as_count(count, "count")
    pairs = _eigenpairs(equations, pencil, count, near, space.nodes.points.shape)
    order = np.argsort(-np.real(pairs.values), kind="stable")
    modes = np.zeros((count, len(space.points) * pencil.components), complex)
    modes[:, pencil.entries] = pairs.vectors[:, order].T
    values = pairs.values[order] + 0j
    if complex_shape is not None:
        return Spectrum(values, modes, space, complex_shape, _is_complex=True)

    dilatations = None
    if discrete.has_dilatation:
        at_rest = np.asarray(discrete.dilatation(0.0, np.zeros(modes.shape[1])))
        dilatations = np.array([discrete.dilatation(0.0, u) for u in np.real(modes)]) - at_rest
    return Spectrum(values, modes, space, discrete.problem.shape, _dilatations=dilatations)


def _linear_equations(equations: AbstractEquations) -> AbstractEquations:
    if not equations.has_constant_jacobian:
        raise ValueError(
            "`spectrum` needs an operator and conditions that are linear in u and constant in "
            "time. Write their linearisation about your state as an Equation of its own."
        )
    return equations.tangent(np.zeros(len(equations.order)), np.zeros(equations.natural_shape))
