"""Eigenvalues and eigenfunctions of an operator with its boundary conditions."""

import numbers
from typing import Any

import equinox as eqx
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Complex

from .._checks import Data, as_count, is_traced, require_x64
from .._sparse.factorisation import Square
from .equations import assemble, restrict, stack
from .solution import Solution
from .space import Layout

_DENSE_LIMIT = 6000


class Spectrum(eqx.Module):
    """What `spectrum` returns.

    Attributes:
        eigenvalues: Shape `(K,)`, complex, by decreasing real part.
        modes: Their eigenfunctions at the nodes, shape `(K, N)`, each with a largest entry of 1.
    """

    eigenvalues: Complex[np.ndarray, " count"]
    _vectors: Complex[np.ndarray, "count columns"]
    _layout: Layout = eqx.field(static=True)

    @property
    def modes(self) -> Complex[np.ndarray, "count nodes"]:
        return self._vectors[:, : self._layout.count]

    def mode(self, index: int) -> Solution:
        """The real part of one eigenfunction, to evaluate or plot."""
        return Solution.of(self._vectors[index].real, self._layout)


def spectrum(
    operator: Data,
    nodes: Data,
    conditions: Data,
    *,
    count: Data = None,
    near: Data = 0.0,
    basis: Data = None,
) -> Spectrum:
    """Solve operator(u) = λu, with the Dirichlet and ghost nodes eliminated.

    This is the matrix that `evolve` steps with, so a positive real part is a growing mode. The
    conditions' values are taken as zero. It runs in SciPy, outside JAX's transformations.

    Args:
        operator: As for `solve`.
        nodes: As for `solve`.
        conditions: As for `solve`.
        count: How many eigenvalues to find, by sparse shift-and-invert iteration. The default is
            all of them, from the dense matrix, for up to 6,000 nodes.
        near: With `count`, the eigenvalues nearest to this real number are found.
        basis: The local approximation.

    Raises:
        ValueError: If the input is malformed, or all eigenvalues of too many nodes are asked for.

    Examples:
        >>> string = rbfx.grid_nodes(rbfx.Box((0,), (np.pi,)), (41,))
        >>> result = rbfx.spectrum(rbfx.Laplacian(), string, rbfx.Dirichlet(0.0), count=3)
        >>> print(result.eigenvalues.real.round(2))
        [-1. -4. -9.]
    """
    require_x64()
    layout, _, system = assemble(operator, nodes, conditions, basis)
    if is_traced(system):
        raise ValueError(
            "`spectrum` needs concrete coefficients. Call it outside jit, vmap or grad."
        )
    if not isinstance(near, numbers.Real) or not np.isfinite(float(near)):
        raise ValueError(f"`near` must be a finite real number, not {near!r}.")
    free = len(layout.free)
    count = free if count is None else as_count(count, "count")
    if count > free:
        raise ValueError(f"There are {free} eigenvalues, one a free node, and `count` is {count}.")
    matrix = restrict(stack(system.interior, system.flux), layout.unknowns).to_scipy()
    if 4 * count < free:
        values, vectors = _few(matrix, free, count, float(near), layout)
    elif free <= _DENSE_LIMIT:
        values, vectors = _all(matrix.toarray(), free)
    else:
        raise ValueError(
            f"{count} eigenvalues on {free} free nodes need a dense matrix, which is limited to "
            f"{_DENSE_LIMIT} nodes. Ask for a few, as in count=10."
        )
    keep = np.argsort(np.abs(values - near), kind="stable")[:count]
    keep = keep[np.argsort(-values[keep].real, kind="stable")]
    modes = np.zeros((count, len(layout.points)), complex)
    modes[:, layout.unknowns] = vectors[:, keep].T
    peaks = np.abs(modes[:, : layout.count]).argmax(axis=1)
    return Spectrum(values[keep] + 0j, modes / modes[np.arange(count), peaks, None], layout)


def _all(matrix: np.ndarray, free: int) -> tuple[Any, Any]:
    ghosts = -np.linalg.solve(matrix[free:, free:], matrix[free:, :free])
    found: Any = scipy.linalg.eig(matrix[:free, :free] + matrix[:free, free:] @ ghosts)
    return found[0], np.concatenate([found[1], ghosts @ found[1]])


def _few(matrix: Any, free: int, count: int, near: float, layout: Layout) -> tuple[Any, Any]:
    # The nudge keeps the shifted matrix regular when `near` is itself an eigenvalue.
    shift = near + 1e-3 * np.median(np.abs(matrix.diagonal()[:free])) / free ** (
        2 / layout.points.shape[1]
    )
    mass = 1.0 * (np.arange(matrix.shape[0]) < free)
    inverse = Square((matrix - shift * scipy.sparse.diags_array(mass)).tocsr(), "auto", True)
    iteration: Any = scipy.sparse.linalg.LinearOperator
    start = np.random.default_rng(0).random(len(mass))
    found: Any = scipy.sparse.linalg.eigs(
        iteration(matrix.shape, lambda x: inverse.solve(mass * x)[0], dtype=float), count, v0=start
    )
    return shift + 1 / found[0], found[1]
