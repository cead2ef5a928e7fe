"""The mathematics of one stencil. `vmap` makes it a batch.

With Aᵢⱼ = φ(ε‖xᵢ − xⱼ‖) and Pᵢₖ = pₖ(xᵢ), everything is a solve with B = [[A, P], [Pᵀ, 0]]:

    B [c; d] = [y; 0]                        the fit to values y
    B [w; λ] = [L φ(ε‖x − xᵢ‖); L pₖ(x)]     the weights w, for which (L u)(x) ≈ Σᵢ wᵢ u(xᵢ)

The nodes are first moved and scaled into the unit ball, so that B does not depend on their units.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.kernels import AbstractKernel
from .._core.operators import AbstractDifferential
from .._core.polynomials import monomials, polynomial
from .._runtime.compiling import whole_vectors
from .._runtime.tracing import largest, namespace
from .._runtime.types import Scalar, Stencil, Values
from .halves import folded_diagonal, folded_square_distances
from .solvers import StencilMatrix, solve_or_zero, solve_stencil

Functional: TypeAlias = tuple[AbstractDifferential, Float[Values, "_ dimension"]]
"""A differential, and the normalised points at which it is taken."""


class Normalised(NamedTuple):
    """A stencil as centroid + radius · nodes.

    Attributes:
        nodes: The nodes in the unit ball, with their centroid at 0.
        centroid: The mean of the nodes.
        radius: R, the largest distance from it.
    """

    nodes: Float[Values, "*batch size dimension"]
    centroid: Float[Values, "*batch dimension"]
    radius: Float[Values, "*batch"]


def square_norm(x: Float[Values, "*shape dimension"]) -> Float[Values, "*shape"]:
    """‖x‖² over the last axis, written out because XLA reduces so short an axis slowly."""
    return functools.reduce(operator.add, [x[..., axis] ** 2 for axis in range(x.shape[-1])])


def square_distances(
    nodes: Float[Values, "*batch size dimension"],
) -> Float[Values, "*batch size size"]:
    """‖xᵢ − xⱼ‖² for all pairs."""
    axes = [nodes[..., axis] for axis in range(nodes.shape[-1])]
    return functools.reduce(operator.add, [(x[..., None] - x[..., None, :]) ** 2 for x in axes])


def normalise(stencil: Float[Values, "*batch size dimension"]) -> Normalised:
    """The nodes, moved and scaled into the unit ball. Plans call this on NumPy arrays."""
    first = stencil[..., :1, :]
    centroid = first + (stencil - first).mean(axis=-2, keepdims=True)  # Exact far from the origin.
    square = largest(square_norm(stencil - centroid))[..., None]
    xp = namespace(square)
    radius = xp.sqrt(xp.where(square == 0, 1.0, square))  # A single node has no length.
    nodes = (stencil - centroid) / radius[..., None]
    return Normalised(nodes=nodes, centroid=centroid[..., 0, :], radius=radius[..., 0])


class _Orthogonalisation(NamedTuple):
    """Gram–Schmidt under way. With the pivot row kept apart, XLA need not copy the block."""

    block: Float[Array, "monomials width"]
    pivot: Float[Array, " width"]


def undetermined(nodes: Stencil, degree: int, tolerance: ArrayLike) -> Bool[Array, " monomials"]:
    """The monomials that earlier ones match at these normalised nodes, to an RMS `tolerance`."""
    block = jax.vmap(lambda x: monomials(x, degree), out_axes=1)(nodes)
    block = jnp.pad(block, ((0, 0), (0, whole_vectors(len(nodes)) - len(nodes))))

    def eliminate(
        state: _Orthogonalisation, k: Int[Array, ""]
    ) -> tuple[_Orthogonalisation, Bool[Array, ""]]:
        products = state.block @ state.pivot / len(nodes)
        matched = products[k] < jnp.square(tolerance)
        multiples = jnp.where(matched, 0.0, products / products[k])
        rest = state.block - jnp.outer(multiples, state.pivot)
        return _Orthogonalisation(block=rest, pivot=rest[k + 1]), matched

    start = _Orthogonalisation(block=block, pivot=block[0])
    _, matched = jax.lax.scan(eliminate, start, jnp.arange(len(block)))
    return matched


class LeaveOneOut(NamedTuple):
    """Each value less its prediction from the others, and the kriging variance of that error."""

    errors: Float[Values, "*nodes columns"]
    variances: Float[Values, "*nodes"]


class LocalSystem(eqx.Module):
    """The approximation on one stencil: a kernel at each node, plus polynomials.

    Weights, a fit's coefficients and its leave-one-out errors are all solves with its matrix
    B = [[A, P], [Pᵀ, 0]]. Those that solve also give the condition ‖B‖_F ‖B⁻¹‖_F.

    Attributes:
        nodes, centroid, radius: What `normalise` gives.
        epsilon: ε, in units of 1 / length.
        smoothing: What is added to A's diagonal.
        dropped: The monomials whose coefficients are fixed at zero.
    """

    kernel: AbstractKernel
    degree: int = eqx.field(static=True)
    nodes: Float[Values, "*batch size dimension"]
    centroid: Float[Values, "*batch dimension"]
    radius: Float[Values, "*batch"]
    epsilon: ArrayLike
    smoothing: ArrayLike | None = None
    dropped: Bool[Values, "*batch monomials"] | None = None

    @classmethod
    def on(
        cls,
        stencil: Float[Values, "*batch size dimension"],
        kernel: AbstractKernel,
        degree: int,
        epsilon: ArrayLike,
    ) -> "LocalSystem":
        """The system of nodes in their own units."""
        nodes, centroid, radius = normalise(stencil)
        return cls(kernel, degree, nodes, centroid, radius, epsilon)

    def unit(self, x: Float[Values, "*points dimension"]) -> Float[Values, "*points dimension"]:
        """Points in the coordinates of `nodes`."""
        return (x - self.centroid) / self.radius

    def matrix(self) -> StencilMatrix:
        """B."""
        squares = folded_square_distances(self.nodes)
        kernels = self.kernel.of_square((self.radius * self.epsilon) ** 2 * squares)
        if self.smoothing is not None:
            kernels += folded_diagonal(jnp.broadcast_to(self.smoothing, len(self.nodes)))
        powers = jax.vmap(lambda x: monomials(x, self.degree))(self.nodes)
        if self.dropped is None:
            return StencilMatrix(kernels, powers, jnp.zeros(powers.shape[1]))
        corner = jnp.asarray(self.dropped, float)
        return StencilMatrix(kernels, jnp.where(self.dropped, 0.0, powers), corner)

    def _kernels(self, unit: Float[Values, " dimension"]) -> Float[Array, " size"]:
        squares = (self.radius * self.epsilon) ** 2 * square_norm(unit - self.nodes)
        return self.kernel.of_square(squares)

    def _terms(self, unit: Float[Values, " dimension"]) -> Float[Array, " unknowns"]:
        """Each node's kernel, and each monomial, at a normalised point."""
        return jnp.concatenate([self._kernels(unit), monomials(unit, self.degree)])

    def weights(
        self, functionals: Sequence[Functional], inverse: int = 0
    ) -> tuple[Float[Array, "rows size"], Scalar]:
        """The nodes' weights in each differential, at each of its normalised points.

        After them come the first `inverse` columns of B⁻¹.
        """
        sides = [jax.vmap(d(self._terms), out_axes=1)(at) for d, at in functionals]
        rhs = jnp.concatenate([*sides, jnp.eye(len(sides[0]), inverse)], axis=1)
        solution, condition = solve_stencil(self.matrix(), rhs)
        # A derivative of order k in normalised coordinates is R^k times the true one.
        scales = [jnp.full(len(at), self.radius**d.order) for d, at in functionals]
        scales = jnp.concatenate([*scales, jnp.ones(inverse)])
        return (solution[: len(self.nodes)] / scales).T, condition

    def coefficients(
        self, values: Float[Array, "size columns"]
    ) -> tuple[Float[Array, "columns unknowns"], Scalar]:
        """The fit to values at the nodes. It is void if its condition is infinite."""
        matrix = self.matrix()
        # The constant takes the common part, which would otherwise drown the rest in rounding.
        rhs = jnp.pad(values - values[0], ((0, len(matrix.corner)), (0, 0)))
        solution, condition = solve_or_zero(matrix, rhs)
        return solution.at[len(values)].add(values[0]).T, condition

    def fitted(
        self, coefficients: Float[Values, "columns unknowns"], x: Float[Values, " dimension"]
    ) -> Float[Array, " columns"]:
        """A fit at one point, with a product that `vmap` turns into one of matrices."""
        unit = self.unit(x)
        size = len(self.nodes)
        trend = polynomial(coefficients[:, size:], unit, self.degree)
        return jnp.dot(coefficients[:, :size], self._kernels(unit)) + trend

    def influences(
        self, stride: int, points: Float[Values, "points dimension"]
    ) -> tuple[Float[Array, "tested size"], Float[Array, "points size"], Scalar]:
        """Every `stride`-th column of B⁻¹, the cardinal functions at `points`, and the condition.

        Such a column is a multiple of the weights of a leave-one-out error. The points are
        normalised.
        """
        matrix = self.matrix()
        size = len(self.nodes)
        unit_vectors = jnp.eye(matrix.unknowns, size)[:, ::stride]
        terms = jax.vmap(self._terms, out_axes=1)(points)
        solution, condition = solve_stencil(matrix, jnp.hstack([unit_vectors, terms]))
        tested = unit_vectors.shape[1]
        return solution[:size, :tested].T, solution[:size, tested:].T, condition

    def leave_one_out(
        self, values: Float[Array, "size columns"], together: Float[Array, "size size"]
    ) -> LeaveOneOut:
        """Each value less the fit to the others: cᵢ / (B⁻¹)ᵢᵢ, where B·c = y (Rippa, 1999).

        Column i of `together` is 1 at node i, and at any copies that are left out with it.
        """
        matrix = self.matrix()
        size = len(values)
        # Multiplying the values by the inverse would lose the digits that a solve for c keeps.
        rhs = jnp.hstack([together, values - values[0]])
        solution, _ = solve_stencil(matrix, jnp.pad(rhs, ((0, len(matrix.corner)), (0, 0))))
        variances = 1 / jnp.sum(together * solution[:size, :size], axis=0)
        return LeaveOneOut(together.T @ solution[:size, size:] * variances[:, None], variances)

    def variances(self, x: Float[Array, "points dimension"]) -> Float[Array, " points"]:
        """The kriging variance, or squared power function, φ(0) − tᵀB⁻¹t for the terms t at x."""
        terms = jax.vmap(self._terms, out_axes=1)(self.unit(x))
        if self.dropped is not None:
            terms = jnp.where(jnp.pad(self.dropped, (len(self.nodes), 0))[:, None], 0.0, terms)
        solution, _ = solve_stencil(self.matrix(), terms)
        return self.kernel.of_square(jnp.zeros(())) - jnp.sum(terms * solution, axis=0)
