"""The local fits of an interpolant: their systems, their solutions and their values."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._basis import Basis, ResolvedBasis, choose_shape
from .._checks import is_traced
from .._kernels import AbstractKernel, InverseMultiquadric, inverse_root
from .._polynomials import monomial_count, monomials
from .._stencil.chunks import map_stencils
from .._stencil.solvers import StencilSystem
from .._stencil.system import build_system, solve_system

# A monomial is dropped if, on the normalised nodes, earlier ones match it to this RMS difference.
_DEPENDENT = 1e-6


class _Either(AbstractKernel):
    """One patch's kernel: the multiquadric if the patch is conical, and its inverse if not."""

    conical: Any

    def phi(self, r: Any) -> Float[Array, "..."]:
        return self.of_square(r**2)

    def of_square(self, s: Any) -> Float[Array, "..."]:
        return jnp.where(self.conical, 1 + s, 1.0) * inverse_root(1.0 + s)


class Fits(eqx.Module):
    """Everything about the local fits that does not depend on the values, one patch a row.

    Attributes:
        stencils: The indices of each patch's nodes.
        centre: Their centroid.
        radius: R, their largest distance from it.
        nodes: Their positions, less the centre and over R, with the coordinate axis first.
        epsilon: ε, in units of 1 / length.
        dropped: The monomials that a patch does without.
        conical: The patches that use a multiquadric in place of its inverse, to stay bounded.
        kernel: The kernel.
        degree: The highest degree of the monomials.
    """

    stencils: Int[Array | np.ndarray, "*patches size"]
    centre: Float[Array | np.ndarray, "*patches dimension"]
    radius: Float[Array | np.ndarray, "*patches"]
    nodes: Float[Array | np.ndarray, "*patches dimension size"]
    epsilon: Float[Array | np.ndarray, "*patches"]
    dropped: Bool[Array | np.ndarray, "*patches monomials"]
    conical: Bool[Array | np.ndarray, "*patches"]
    kernel: AbstractKernel = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    def take(self, patches: Any) -> "Fits":
        """Some of the patches, or one."""
        return jax.tree.map(lambda rows: rows[patches], self)

    def changed(self, **fields: Any) -> "Fits":
        """A copy with some fields replaced."""
        return dataclasses.replace(self, **fields)


def normalised(nodes: np.ndarray, stencils: np.ndarray, centre: Any, radius: Any) -> np.ndarray:
    """The `nodes` field of `Fits`."""
    offsets = [column[stencils] - centre[:, axis, None] for axis, column in enumerate(nodes.T)]
    return np.stack(offsets, axis=1) / radius[:, None, None]


def _dependent(degree: int, nodes: Float[Array, "dimension size"]) -> Bool[Array, " monomials"]:
    """The monomials that the nodes cannot tell from earlier ones, by Cholesky's elimination."""
    block = jax.vmap(lambda x: monomials(x, degree))(nodes.T)

    def eliminate(gram: Array, k: Array) -> tuple[Array, Array]:
        drop = gram[k, k] < _DEPENDENT**2
        return gram - jnp.outer(gram[k], jnp.where(drop, 0.0, gram[k] / gram[k, k])), drop

    return jax.lax.scan(eliminate, block.T @ block / len(block), jnp.arange(block.shape[1]))[1]


def place_fits(
    nodes: np.ndarray, stencils: np.ndarray, kernel: AbstractKernel, degree: int
) -> Fits:
    """Fits on these stencils, with ε·R = 1."""
    count, size = stencils.shape
    centre = np.stack([column[stencils].mean(axis=1) for column in nodes.T], axis=1)
    offsets = normalised(nodes, stencils, centre, np.ones(count))
    radius = np.sqrt(np.square(offsets).sum(axis=1).max(axis=1)) if size > 1 else np.ones(count)
    offsets /= radius[:, None, None]
    dropped = np.zeros((count, monomial_count(degree, nodes.shape[1])), bool)
    if degree > 0:
        dropped = map_stencils(_dependent, degree, offsets, size)
    conical = np.zeros(count, bool)
    return Fits(stencils, centre, radius, offsets, 1 / radius, dropped, conical, kernel, degree)


def make_fits(nodes: np.ndarray, stencils: np.ndarray, basis: ResolvedBasis) -> Fits:
    """Fits on these stencils, with the ε of the basis's shape rule."""
    fits = place_fits(nodes, stencils, basis.kernel, basis.degree)
    if not basis.kernel.has_shape:
        return fits

    def epsilon(patches: Any, degree: int) -> Any:
        rule = Basis(kernel=basis.kernel, shape=basis.shape, degree=degree)
        return choose_shape(nodes[stencils[patches]], rule).epsilon

    # No ε cures a singular polynomial block, so such patches are judged with a constant alone.
    deficient = np.asarray(fits.dropped.any(axis=1))
    if deficient.all() or not deficient.any():
        return fits.changed(epsilon=epsilon(slice(None), 0 if deficient.any() else basis.degree))
    parts = [epsilon(~deficient, basis.degree), epsilon(deficient, 0)]
    order = np.argsort(np.argsort(deficient, kind="stable"))
    return fits.changed(epsilon=(jnp if is_traced(parts) else np).concatenate(parts)[order])


def kernel_of(fit: Fits) -> AbstractKernel:
    """The kernel of one patch."""
    return _Either(fit.conical) if fit.kernel == InverseMultiquadric() else fit.kernel


def smoothing_sign(kernel: AbstractKernel) -> Any:
    """1 if the kernel is conditionally positive definite, and -1 if its negative is."""
    if kernel.has_shape:
        return jnp.sign(kernel.of_square(jnp.zeros(())) - kernel.of_square(jnp.full((), 0.25)))
    return (-1) ** (kernel.min_degree + 1)


def system_of(fit: Fits, smoothing: Any = None) -> StencilSystem:
    """One patch's system. Smoothing means what it would for the nodes in their own units."""
    scaled_epsilon = fit.epsilon * fit.radius
    if smoothing is not None:
        unit = smoothing_sign(fit.kernel)
        if not fit.kernel.has_shape:
            unit = unit / fit.radius ** (fit.kernel.smoothness + 1)
        smoothing = smoothing * jnp.where(fit.conical, -scaled_epsilon, unit)
    nodes, dropped = jnp.asarray(fit.nodes).T, jnp.asarray(fit.dropped)
    return build_system(kernel_of(fit), nodes, scaled_epsilon, fit.degree, smoothing, dropped)


def _solve(_: None, row: Any) -> tuple[Array, Array]:
    fit, smoothing, values = row
    size, columns = values.shape
    # The constant monomial takes the common part, which would otherwise drown the rest in rounding.
    rhs = jnp.vstack([values - values[0], jnp.zeros((len(fit.dropped), columns))])
    solution, condition = solve_system(system_of(fit, smoothing), rhs)
    return solution.at[size].add(values[0]).T, condition


def solve_fits(fits: Fits, smoothing: Any, values: Any) -> tuple[Any, Any]:
    """Each patch's coefficients, of shape (columns, size + monomials), and its condition."""
    if is_traced(fits):
        smoothing, values = jnp.asarray(smoothing), jnp.asarray(values)
    rows = fits, smoothing[fits.stencils], values[fits.stencils]
    return map_stencils(_solve, None, rows, fits.stencils.shape[1])


def square_distances_to(fit: Fits, unit: Float[Array, " dimension"]) -> Float[Array, " size"]:
    """The squared distance from a normalised point to each of one patch's nodes."""
    return sum((unit[axis] - fit.nodes[axis]) ** 2 for axis in range(len(unit)))  # pyright: ignore[reportReturnType]


def value_of(
    fit: Fits, coefficients: Float[Array, "columns unknowns"], x: Float[Array, " dimension"]
) -> Float[Array, " columns"]:
    """One patch's fit at one point."""
    unit, size = (x - fit.centre) / fit.radius, fit.nodes.shape[1]
    squares = (fit.epsilon * fit.radius) ** 2 * square_distances_to(fit, unit)
    radial = jnp.sum(coefficients[:, :size] * kernel_of(fit).of_square(squares), axis=1)
    return radial + jnp.sum(coefficients[:, size:] * monomials(unit, fit.degree), axis=1)
