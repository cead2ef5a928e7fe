"""Eigenvalues and eigenfunctions of an operator with its boundary conditions: A u = λ M u."""

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float
from scipy.optimize import linear_sum_assignment

from ..._core.basis import Basis
from ..._core.operators import AbstractOperator
from ..._geometry.domains.domain import AbstractDomain
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import ComplexData, as_count, require_concrete, require_jax
from ..discrete import DiscreteProblem
from ..equations import AbstractEquations
from ..forms import Form, discrete_problem
from ..galerkin.problem import galerkin_problem
from ..problem.conditions import Conditions
from ..problem.problem import Problem, check_problem
from ..problem.real_form import parted, real_form
from ..results import make_solution
from ..solution import Solution
from ..space import Space
from ..tolerance.comparison import Comparison, indicators_of
from ..tolerance.loop import check_refinable, refine_to_tolerance, starting_nodes, tolerance_for
from .pencil import dense_eigenpairs, make_pencil, shift_and_invert

# The most free nodes whose eigenvalues are all found.
_MOST_DENSE = 6000
# Up to this many unknowns, the dense problem keeps the enrichment dofs.
_MOST_UNCONDENSED = 2500
_NEAR_ZERO = 1e-2
# At the tip of a crack the richer space keeps over half of an eigenvalue's error.
_SAFETY = 3.0
# That error is the square of the gradient's: like h⁶ where a mode's is like h⁴.
_POWER = 1.5


class Spectrum(eqx.Module):
    """What `spectrum` returns.

    Attributes:
        eigenvalues: Shape `(K,)`, complex, by decreasing real part.
        modes: Their eigenfunctions at the nodes, shape `(K, N, *shape)`, each with a largest
            entry of 1.
        space: The stencils, for reuse.
    """

    eigenvalues: Complex[np.ndarray, " count"]
    _vectors: Complex[np.ndarray, "count entries"]
    space: Space
    shape: tuple[int, ...] = eqx.field(static=True, default=())
    _is_complex: bool = eqx.field(static=True, default=False)
    _dilatations: Float[np.ndarray, "count cells shapes"] | None = None

    @property
    def frequencies(self) -> Float[np.ndarray, " count"]:
        """Those of ∂²u/∂t² = operator(u), in hertz if the time is in seconds, and ascending.

        They are the real parts of √(−λ)/2π, or of √λ/2π if the operator has the other sign.
        """
        sign = 1 if np.real(self.eigenvalues).sum() > 0 else -1
        return np.sort(np.real(np.sqrt(sign * self.eigenvalues))) / (2 * np.pi)

    @property
    def modes(self) -> Complex[np.ndarray, "count nodes ..."]:
        vectors = self._vectors.reshape(len(self._vectors), -1, *self.shape)
        return vectors[:, : self.space.node_count]

    def mode(self, index: int) -> Solution:
        """One eigenfunction, to evaluate or plot. For a real problem, it is its real part."""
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
    conditions' values are taken as zero. It runs in SciPy, outside JAX's transformations.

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
    better = of(richer)
    modes = better._vectors
    if better._is_complex:
        modes = np.asarray(parted(modes.reshape(len(modes), len(richer.space.points), -1)))
    parts = np.vstack([np.real(modes), np.imag(modes)]).reshape(2 * len(modes), -1)
    scales = np.where(np.asarray(problem.mass) != 0, 1.0, np.inf)
    indicators = indicators_of(discrete.space, richer.space, parts[parts.any(axis=1)], scales)
    error = _SAFETY * _relative_error(result.eigenvalues, better.eigenvalues)
    return result, Comparison(discrete.space, np.full(len(indicators), error), indicators, _POWER)


def _spectrum(
    discrete: DiscreteProblem,
    count: int | None,
    near: complex,
    complex_shape: tuple[int, ...] | None,
) -> Spectrum:
    """If the problem is the real form of a complex one, `complex_shape` is the shape of that u."""
    space = discrete.space
    equations = _linear_equations(discrete.equations)
    pencil = make_pencil(equations, is_complex=complex_shape is not None)
    node_entries = space.node_count * pencil.components
    free = int(np.sum(pencil.entries < node_entries))
    count = free if count is None else as_count(count, "count")
    if count > free:
        raise ValueError(f"There are {free} eigenvalues, one a free node, and `count` is {count}.")

    if 4 * count < free:
        pairs = shift_and_invert(pencil, count, near, space.nodes.dimension)
    elif free <= _MOST_DENSE and np.all(equations.mass):
        with_mass = len(pencil.entries) - equations.ghost_count
        pairs = dense_eigenpairs(pencil, with_mass if with_mass <= _MOST_UNCONDENSED else free)
    else:
        raise ValueError(
            f"{count} eigenvalues on {free} free nodes need a dense matrix, which is limited to "
            f"{_MOST_DENSE} nodes and to fields that have a mass. Ask for a few, as in count=10."
        )

    nearest = np.argsort(np.abs(pairs.values - near), kind="stable")[:count]
    kept = nearest[np.argsort(-np.real(pairs.values[nearest]), kind="stable")]
    modes = np.zeros((count, len(space.points) * pencil.components), complex)
    modes[:, pencil.entries] = pairs.vectors[:, kept].T
    modes /= modes[np.arange(count), np.abs(modes[:, :node_entries]).argmax(axis=1), None]
    if complex_shape is not None:
        return Spectrum(pairs.values[kept] + 0j, modes, space, complex_shape, _is_complex=True)

    dilatations = None
    if discrete.has_dilatation:
        at_rest = np.asarray(discrete.dilatation(0.0, np.zeros(modes.shape[1])))
        dilatations = np.array([discrete.dilatation(0.0, u) for u in np.real(modes)]) - at_rest
    shape = discrete.problem.shape
    return Spectrum(pairs.values[kept] + 0j, modes, space, shape, _dilatations=dilatations)


def _linear_equations(equations: AbstractEquations) -> AbstractEquations:
    require_concrete(equations, "`spectrum` needs concrete numbers. Call it outside jit or grad.")
    if not equations.has_constant_jacobian:
        raise ValueError(
            "`spectrum` needs an operator and conditions that are linear in u and constant in "
            "time. Write their linearisation about your state as an Equation of its own."
        )
    return equations.tangent(np.zeros(len(equations.order)), np.zeros(equations.natural_shape))
