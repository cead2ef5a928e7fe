"""Eigenvalues and eigenfunctions of an operator with its boundary conditions: A u = λ M u."""

import numbers
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jaxtyping import Complex, Inexact

from ..._core.basis import Basis
from ..._core.operators import AbstractOperator
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import as_count, require_concrete, require_jax
from ..._sparse.solver import Inverse
from ..._sparse.superlu import SuperLU
from ..equations import AbstractEquations
from ..forms import Form, discrete_problem
from ..problem.conditions import Conditions
from ..problem.problem import check_problem
from ..solution import Solution, make_solution
from ..space import Space

# The most free nodes whose eigenvalues are all found.
_MOST_DENSE = 6000
# Up to this many unknowns, the dense problem keeps the enrichment dofs.
_MOST_UNCONDENSED = 2500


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

    @property
    def modes(self) -> Complex[np.ndarray, "count nodes ..."]:
        vectors = self._vectors.reshape(len(self._vectors), -1, *self.shape)
        return vectors[:, : self.space.node_count]

    def mode(self, index: int) -> Solution:
        """The real part of one eigenfunction, to evaluate or plot."""
        return make_solution(np.real(self._vectors[index]), self.space, self.shape)


def spectrum(
    operator: AbstractOperator,
    nodes: Nodes | Space,
    conditions: Conditions,
    *,
    count: int | None = None,
    near: float | int = 0.0,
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
        count: How many eigenvalues to find, by sparse shift-and-invert iteration. The default is
            one for each free node, from the dense matrix, for up to 6,000 nodes.
        near: With `count`, the eigenvalues nearest to this real number are found.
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
    problem = check_problem(operator, 0.0, nodes, conditions, basis, timed=True)
    discrete = discrete_problem(problem, form)
    if not isinstance(near, numbers.Real) or not np.isfinite(float(near)):
        raise ValueError(f"`near` must be a finite real number, not {near!r}.")
    equations = _linear_equations(discrete.equations)
    node_entries = discrete.space.node_count * equations.components
    free = int(np.sum(equations.unknowns < node_entries))
    count = free if count is None else as_count(count, "count")
    if count > free:
        raise ValueError(f"There are {free} eigenvalues, one a free node, and `count` is {count}.")

    if 4 * count < free:
        pairs = _shift_and_invert(equations, count, float(near), problem.nodes.dimension)
    elif free <= _MOST_DENSE and np.all(equations.mass):
        with_mass = len(equations.unknowns) - equations.ghost_count
        pairs = _dense_eigenpairs(equations, with_mass if with_mass <= _MOST_UNCONDENSED else free)
    else:
        raise ValueError(
            f"{count} eigenvalues on {free} free nodes need a dense matrix, which is limited to "
            f"{_MOST_DENSE} nodes and to fields that have a mass. Ask for a few, as in count=10."
        )

    nearest = np.argsort(np.abs(pairs.values - near), kind="stable")[:count]
    kept = nearest[np.argsort(-np.real(pairs.values[nearest]), kind="stable")]
    modes = np.zeros((count, len(equations.order)), complex)
    modes[:, equations.unknowns] = pairs.vectors[:, kept].T
    peaks = modes[np.arange(count), np.abs(modes[:, :node_entries]).argmax(axis=1)]
    return Spectrum(pairs.values[kept] + 0j, modes / peaks[:, None], discrete.space, problem.shape)


def _linear_equations(equations: AbstractEquations) -> AbstractEquations:
    require_concrete(equations, "`spectrum` needs concrete numbers. Call it outside jit or grad.")
    if not equations.has_constant_jacobian:
        raise ValueError(
            "`spectrum` needs an operator and conditions that are linear in u and constant in "
            "time. Write their linearisation about your state as an Equation of its own."
        )
    return equations.tangent(np.zeros(len(equations.order)), np.zeros(equations.natural_shape))


class _Eigenpairs(NamedTuple):
    values: Inexact[np.ndarray, " pairs"]
    vectors: Inexact[np.ndarray, "unknowns pairs"]


def _dense_eigenpairs(equations: AbstractEquations, kept: int) -> _Eigenpairs:
    """Every eigenpair of the first unknowns, after static condensation of the others.

    Those follow the kept ones as u₂ = T u₁, with T = −A₂₂⁻¹A₂₁. That is exact for ghosts, which
    have no mass. For enrichment dofs it is Guyan's reduction.
    """
    stiffness: Any = equations.matrix().to_scipy()
    mass: Any = equations.matrix(stiffness=0.0, mass=1.0).to_scipy()
    transfer = np.zeros((0, kept))
    if kept < stiffness.shape[0]:
        coupling = stiffness[kept:, :kept].toarray()
        transfer = -SuperLU(stiffness[kept:, kept:].tocsc()).solve(coupling)
    stiffness = stiffness[:kept, :kept] + stiffness[:kept, kept:] @ transfer
    mass = mass[:, :kept] + mass[:, kept:] @ transfer
    mass = mass[:kept] + transfer.T @ mass[kept:]

    is_symmetric = np.abs(stiffness - stiffness.T).max() <= 1e-12 * np.abs(stiffness).max()
    linalg: Any = scipy.linalg
    if is_symmetric:
        values, vectors = linalg.eigh(stiffness, mass)
    else:
        values, vectors = linalg.eig(np.linalg.solve(mass, stiffness))
    return _Eigenpairs(values, np.concatenate([vectors, transfer @ vectors]))


def _shift_and_invert(
    equations: AbstractEquations, count: int, near: float, dimension: int
) -> _Eigenpairs:
    """Arnoldi's method on (A − σM)⁻¹M, whose largest eigenvalues 1/(λ − σ) are those near σ."""
    stiffness = equations.matrix().to_scipy()
    mass = equations.matrix(stiffness=0.0, mass=1.0).to_scipy()
    has_mass = mass.diagonal() > 0
    rates = np.abs(stiffness.diagonal()[has_mass]) / mass.diagonal()[has_mass]
    # The diagonal is like h⁻², so this is about the lowest eigenvalue that is not 0.
    lowest = np.median(rates) / len(rates) ** (2 / dimension)
    shift = near + 1e-3 * lowest  # So A − σM is regular even if `near` is an eigenvalue.
    inverse = Inverse(equations.matrix(mass=-shift), repeated=True)
    inverse.check()

    linalg: Any = scipy.sparse.linalg
    iteration = linalg.LinearOperator(mass.shape, lambda x: inverse(mass @ x), dtype=float)
    start = np.random.default_rng(0).random(len(has_mass))
    values, vectors = linalg.eigs(iteration, count, v0=start)
    return _Eigenpairs(shift + 1 / values, vectors)
