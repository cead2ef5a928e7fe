"""Eigenvalues and eigenfunctions of an operator with its boundary conditions."""

import numbers
from typing import Any

import equinox as eqx
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jaxtyping import Complex

from ..._core.basis import Basis
from ..._core.equation import mass_of
from ..._core.operators import AbstractOperator
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import as_count, require_concrete, require_jax
from ..._sparse.solver import Inverse
from ..._sparse.superlu import Factors
from ..equations import AbstractEquations
from ..forms import Form, assemble
from ..galerkin.equations import Galerkin
from ..problem.conditions import Conditions
from ..solution import Solution, split_values
from ..space import Space

_DENSE_LIMIT = 6000
# Up to this many unknowns, the dense problem keeps the hidden ones.
_WHOLE = 2500


class Spectrum(eqx.Module):
    """What `spectrum` returns.

    Attributes:
        eigenvalues: Shape `(K,)`, complex, by decreasing real part.
        modes: Their eigenfunctions at the nodes, shape `(K, N, *shape)`, each with a largest
            entry of 1.
        space: The stencils, for reuse.
    """

    eigenvalues: Complex[np.ndarray, " count"]
    _vectors: Complex[np.ndarray, "count columns"]
    space: Space
    shape: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def modes(self) -> Complex[np.ndarray, "count nodes ..."]:
        vectors = self._vectors.reshape(len(self._vectors), -1, *self.shape)
        return vectors[:, : self.space.scaffold.count]

    def mode(self, index: int) -> Solution:
        """The real part of one eigenfunction, to evaluate or plot."""
        parts = split_values(np.real(self._vectors[index]), self.space, self.shape)
        return Solution(*parts, self.space, shape=self.shape)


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
    posed = assemble(operator, nodes, conditions, basis, form, timed=True)[0]
    space, equations = posed.space, posed.equations
    require_concrete(equations, "`spectrum` needs concrete numbers. Call it outside jit or grad.")
    if not isinstance(near, numbers.Real) or not np.isfinite(float(near)):
        raise ValueError(f"`near` must be a finite real number, not {near!r}.")
    if not equations.constant_slope:
        raise ValueError(
            "`spectrum` needs an operator and conditions that are linear in u and constant in "
            "time. Write their linearisation about your state as an Equation of its own."
        )
    if isinstance(equations, Galerkin) and equations.boundary_values is not None:
        equations = equations.tangent(
            np.zeros(len(equations.order)), 0 * equations.boundary_values.gains
        )
    at_nodes, unknowns = space.scaffold.count * equations.components, np.asarray(equations.unknowns)
    free, massive = int(np.sum(unknowns < at_nodes)), np.all(mass_of(operator))
    count = free if count is None else as_count(count, "count")
    if count > free:
        raise ValueError(f"There are {free} eigenvalues, one a free node, and `count` is {count}.")
    if 4 * count < free:
        values, vectors = _few(equations, count, float(near), space.nodes.dimension)
    elif free <= _DENSE_LIMIT and massive:
        whole = equations.conserves and len(unknowns) <= _WHOLE
        values, vectors = _all(equations, len(unknowns) if whole else free)
    else:
        raise ValueError(
            f"{count} eigenvalues on {free} free nodes need a dense matrix, which is limited to "
            f"{_DENSE_LIMIT} nodes and to fields that have a mass. Ask for a few, as in count=10."
        )
    keep = np.argsort(np.abs(values - near), kind="stable")[:count]
    keep = keep[np.argsort(-np.real(values[keep]), kind="stable")]
    modes = np.zeros((count, len(equations.order)), complex)
    modes[:, unknowns] = vectors[:, keep].T
    peaks = np.abs(modes[:, :at_nodes]).argmax(axis=1)
    return Spectrum(
        values[keep] + 0j, modes / modes[np.arange(count), peaks, None], space, posed.shape
    )


def _matrices(equations: AbstractEquations) -> tuple[Any, Any]:
    return equations.pencil(1.0, None).to_scipy(), equations.pencil(0.0, 1.0).to_scipy()


def _all(equations: AbstractEquations, kept: int) -> tuple[np.ndarray, np.ndarray]:
    """Every eigenpair of the first unknowns, with the others in equilibrium with them."""
    matrix, mass = _matrices(equations)
    others = np.zeros((0, kept))
    if kept < matrix.shape[0]:
        others = -Factors(matrix[kept:, kept:].tocsc()).solve(matrix[kept:, :kept].toarray())
    matrix = matrix[:kept, :kept] + matrix[:kept, kept:] @ others
    mass = mass[:, :kept] + mass[:, kept:] @ others
    mass = mass[:kept] + others.T @ mass[kept:]
    if np.abs(matrix - matrix.T).max() <= 1e-12 * np.abs(matrix).max():
        found: Any = scipy.linalg.eigh(matrix, mass)
    else:
        found = scipy.linalg.eig(np.linalg.solve(mass, matrix))
    return found[0], np.concatenate([found[1], others @ found[1]])


def _few(
    equations: AbstractEquations, count: int, near: float, dimension: int
) -> tuple[np.ndarray, np.ndarray]:
    matrix, mass = _matrices(equations)
    weighty = mass.diagonal() > 0
    rates = np.abs(matrix.diagonal()[weighty]) / mass.diagonal()[weighty]
    # The nudge keeps the shifted matrix regular when `near` is itself an eigenvalue.
    shift = near + 1e-3 * np.median(rates) / len(rates) ** (2 / dimension)
    inverse = Inverse(equations.pencil(1.0, -shift), repeated=True)
    inverse.check()
    linalg: Any = scipy.sparse.linalg
    iteration = linalg.LinearOperator(matrix.shape, lambda x: inverse(mass @ x), dtype=float)
    found = linalg.eigs(iteration, count, v0=np.random.default_rng(0).random(len(weighty)))
    return shift + 1 / found[0], found[1]
