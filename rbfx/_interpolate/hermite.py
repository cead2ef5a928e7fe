"""Fits to derivatives as well as values. Each node has a few linear functionals of *potentials* ψ,

    Lᵣ ψ = Σₚ (aᵣₚ + uᵣₚ·∇) ψₚ,        ψₚ(x) = Σ_{nodes, r} cᵣ (aᵣₚ + uᵣₚ·∇′) φ(x − x′) + b.

With gradients as data there is one potential, the fit itself, and the functionals are its value and
its slopes. A field with no divergence is the curl of one potential in the plane and of three in
space, and the functionals are its components. Lengths are in spacings.

Sources:
    Wu, Hermite–Birkhoff interpolation of scattered data by radial basis functions (1992).
    Narcowich and Ward, Generalized Hermite interpolation via matrix-valued conditionally positive
    definite functions (1994).
"""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.kernels import AbstractKernel
from .._runtime.types import Scalar, Values
from .._stencil.halves import folded
from .._stencil.solvers import StencilMatrix, solve_or_zero, solve_stencil
from .._stencil.system import LeaveOneOut, square_norm
from .fits import Fits

Functionals: TypeAlias = Float[Values, "*nodes rows potentials jet"]
"""a, and then u."""


def curl_tensor(dimension: int) -> Float[np.ndarray, "components potentials axes"]:
    """The factor of ∂ψₚ/∂xₐ in each component. In the plane, ψ points out of it."""
    identity = np.eye(3)
    in_space = np.cross(identity, identity[:, None]).transpose(2, 0, 1)
    return in_space if dimension == 3 else in_space[:2, 2:, :2]


def _with_slope(kernel: AbstractKernel, squares: Values) -> tuple[Array, Array]:
    return jax.jvp(kernel.of_square, (squares,), (jnp.ones_like(squares),))


def with_derivatives(kernel: AbstractKernel, squares: Values) -> tuple[Array, Array, Array]:
    """φ, and its first two derivatives in r²."""
    (value, slope), (_, curvature) = jax.jvp(
        lambda s: _with_slope(kernel, s), (squares,), (jnp.ones_like(squares),)
    )
    return value, slope, curvature


def hermite_matrix(
    kernel: AbstractKernel, x: Values, at_x: Functionals, y: Values, at_y: Functionals
) -> Float[Array, "_ _"]:
    """Each functional at the points x, applied with each one at y to φ(‖x − y‖²)."""
    offsets = x[:, None] - y
    squares = square_norm(offsets)
    value, slope, curvature = with_derivatives(kernel, squares)
    # The axes are the functional at x, that at y, and then the pair of points.
    axes = jnp.moveaxis(offsets, -1, 0)
    total = jnp.zeros(())
    for potential in range(at_x.shape[2]):
        a, *u = at_x[:, :, potential].T[:, :, None, :, None]
        b, *v = at_y[:, :, potential].T[:, None, :, None, :]
        along_u = 2 * sum(own * axis for own, axis in zip(u, axes, strict=True))
        along_v = 2 * sum(own * axis for own, axis in zip(v, axes, strict=True))
        product = 2 * sum(one * other for one, other in zip(u, v, strict=True))
        total += a * b * value + (b * along_u - a * along_v - product) * slope
        total -= along_u * along_v * curvature
    return total.transpose(2, 0, 3, 1).reshape(len(x) * at_x.shape[1], -1)


class _Expansion(NamedTuple):
    """One patch's functions. A potential's coefficients are Σᵣ cᵣ (a, u) by node, and then b."""

    fit: "HermiteFits"

    def fitted(self, coefficients: Array, x: Array) -> Float[Array, " potentials"]:
        fit = self.fit
        axes = (fit.epsilon * (x - fit.centre))[:, None] - fit.epsilon * fit.radius * fit.nodes
        value, slope = _with_slope(fit.kernel, square_norm(axes.T))
        terms = jnp.concatenate([value, (-2 * slope * axes).ravel()])
        return coefficients[:, :-1] @ terms + coefficients[:, -1]


class _System(NamedTuple):
    fit: "HermiteFits"
    matrix: StencilMatrix

    def right_side(self, data: Float[Array, "size rows"]) -> Float[Array, "unknowns 1"]:
        """The constant takes the common part, which would otherwise drown the rest in rounding."""
        rest = data / self.fit.units - data[0, 0] * self.fit.functionals[:, :, 0, 0]
        return jnp.append(rest, 0.0)[:, None]

    def coefficients(self, data: Float[Array, "size rows"]) -> tuple[Array, Scalar]:
        solution, condition = solve_or_zero(self.matrix, self.right_side(data))
        functionals = self.fit.unpadded
        by_node = jnp.einsum("nr,nrpj->pjn", solution[:-1].reshape(data.shape), functionals)
        constants = (solution[-1] + data[0, 0]) * functionals[-1, 0, :, :1]
        return jnp.hstack([by_node.reshape(len(by_node), -1), constants]), condition


class HermiteFits(Fits):
    """Local fits whose nodes have several functionals. One that is missing is zero.

    Attributes:
        units: What each functional is multiplied by to give its reading.
        entries: How many of them, from the first, are the entries of a value.
    """

    functionals: Float[Values, "*patches size rows potentials jet"] = eqx.field(kw_only=True)
    units: Float[Values, "*patches rows"] = eqx.field(kw_only=True)
    entries: int = eqx.field(static=True, kw_only=True)

    @property
    def are_potentials(self) -> bool:
        return self.entries > 1

    @property
    def rows(self) -> int:
        return self.size * self.functionals.shape[-3]

    @property
    def unpadded(self) -> Functionals:
        return self.functionals * ~self.padding[:, None, None, None]

    def _points(self) -> Float[Array, "size dimension"]:
        return jnp.asarray(self.epsilon * self.radius * self.nodes.T)

    def functions(self, quick: bool = False) -> _Expansion:  # pyright: ignore
        return _Expansion(self)

    def system(self, smoothing: Array | float = 0.0) -> _System:  # pyright: ignore
        functionals = self.unpadded
        points = self._points()
        kernels = hermite_matrix(self.kernel, points, functionals, points, functionals)
        noise = jnp.broadcast_to(smoothing + self.rounding(), self.size)[:, None]
        diagonal = jnp.where(jnp.any(functionals != 0, axis=(2, 3)), noise, 1.0).ravel()
        of_constant = jnp.reshape(functionals[:, :, 0, 0], (-1, 1))
        corner = jnp.full(1, float(self.are_potentials))
        return _System(
            self, StencilMatrix(folded(kernels + jnp.diag(diagonal)), of_constant, corner)
        )

    def leave_one_out(self, smoothing: Array, values: Array) -> LeaveOneOut:
        """A node is left out with all its functionals: e = ((B⁻¹)ᵢᵢ)⁻¹ cᵢ, in blocks."""
        system = self.system(smoothing)
        sides = jnp.hstack([jnp.eye(self.rows + 1, self.rows), system.right_side(values)])
        solution = solve_stencil(system.matrix, sides)[0][:-1]
        nodes = np.arange(self.size)
        blocks = solution[:, :-1].reshape(*values.shape, *values.shape)[nodes, :, nodes]
        covariances = jax.lax.map(jnp.linalg.inv, blocks)
        errors = jnp.einsum("nrs,ns->nr", covariances, solution[:, -1].reshape(values.shape))
        variances = jnp.diagonal(covariances, axis1=1, axis2=2)[:, : self.entries]
        return LeaveOneOut((errors * self.units)[:, : self.entries], variances.mean(axis=1))

    def predicted(self, coefficients: Array, x: Array) -> Float[Array, " entries"]:
        def potentials(x: Array) -> Array:
            return self.functions().fitted(coefficients, x)

        jets = jnp.column_stack([potentials(x), jax.jacfwd(potentials)(x) / self.epsilon])
        return (jnp.einsum("rpj,pj->r", self.functionals[-1], jets) * self.units)[: self.entries]

    def variances(self, smoothing: Array, x: Array) -> Float[Array, " points"]:
        """The mean over the entries."""
        own = self.functionals[-1:, : self.entries]
        at_x = jnp.broadcast_to(own, (len(x), *own.shape[1:]))
        points = self.epsilon * (x - self.centre)
        terms = hermite_matrix(self.kernel, self._points(), self.unpadded, points, at_x)
        terms = jnp.vstack([terms, at_x[:, :, 0, 0].ravel()])
        solution, _ = solve_stencil(self.system(smoothing).matrix, terms)
        prior = jnp.diag(hermite_matrix(self.kernel, points[:1], own, points[:1], own))
        found = prior - jnp.sum(terms * solution, axis=0).reshape(len(x), -1)
        return jnp.maximum(abs(found).mean(axis=1), self.rounding())
