"""The local fits of one layer: where they stand, and their systems."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.basis import Basis, ResolvedBasis, choose_shape
from .._core.elementary import quick_inverse_root
from .._core.kernels import (
    AbstractAnalyticKernel,
    AbstractKernel,
    InverseMultiquadric,
    with_fixed_weight,
)
from .._core.polynomials import monomial_count
from .._runtime.compiling import Effort, compiled
from .._runtime.tracing import namespace
from .._runtime.types import Indices, Lengths, Mask, Points, Rows, Values
from .._stencil.chunks import gathered, map_stencils
from .._stencil.system import LeaveOneOut, LocalSystem, normalise, undetermined
from .covariance import ROUNDING, Variogram

# A monomial is dropped if, on the normalised nodes, earlier ones match it to this RMS difference.
_DEPENDENT = 1e-6


class _QuickInverseMultiquadric(AbstractAnalyticKernel):
    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        return quick_inverse_root(jnp.asarray(1.0 + s))


class Fits(eqx.Module):
    """Everything about the local fits that does not depend on the values, one patch a row.

    Attributes:
        stencils: The indices of each patch's nodes. Copies of the last one are padding.
        centre, radius, nodes: What `normalise` gives for them, with the coordinate axis first.
        dropped: The monomials that a patch does without.
        shared_kernel: The kernel of all the patches, or None if they have their own.
        own_kernels: A kernel whose parameters have a row for each patch, and may be traced.
        stretch: If given, each patch's own anisotropy, about its centre.
    """

    stencils: Int[Values, "*patches size"]
    centre: Float[Values, "*patches dimension"]
    radius: Float[Values, "*patches"]
    nodes: Float[Values, "*patches dimension size"]
    epsilon: Float[Values, "*patches"]
    dropped: Bool[Values, "*patches monomials"]
    degree: int = eqx.field(static=True)
    shared_kernel: AbstractKernel | None = eqx.field(static=True, default=None)
    own_kernels: AbstractKernel | None = None
    stretch: Float[Values, "*patches dimension dimension"] | None = None

    @property
    def kernel(self) -> AbstractKernel:
        kernel = self.shared_kernel or self.own_kernels
        assert kernel is not None
        return kernel

    @property
    def size(self) -> int:
        return self.stencils.shape[-1]

    @property
    def rows(self) -> int:
        """The readings in one patch's system."""
        return self.size

    @property
    def are_potentials(self) -> bool:
        """Whether the fit is the curl of these functions."""
        return False

    @property
    def padding(self) -> Bool[Values, "*patches size"]:
        return (self.stencils == self.stencils[..., -1:]) & (np.arange(self.size) < self.size - 1)

    def with_kernel(self, kernel: AbstractKernel) -> "Fits":
        """The fits with a copy of this kernel each, so that its parameters compile nothing."""
        ones = np.ones(len(self.radius))
        copies = jax.tree.map(lambda parameter: parameter * ones, kernel)
        return dataclasses.replace(self, shared_kernel=None, own_kernels=copies)

    def seen(self, x: Values) -> Values:
        """Points as one patch's `functions` take them. Its stretch is symmetric."""
        return x if self.stretch is None else self.centre + (x - self.centre) @ self.stretch

    def functions(self, quick: bool = False) -> LocalSystem:
        """One patch's kernels and monomials, for evaluating its fit.

        A `quick` kernel rounds otherwise than the one that was solved with, which would show in
        the values of a fit whose condition is high.
        """
        is_quick = quick and self.shared_kernel == InverseMultiquadric()
        return LocalSystem(
            kernel=_QuickInverseMultiquadric() if is_quick else self.kernel,
            degree=self.degree,
            nodes=self.nodes.T if self.stretch is None else (self.stretch @ self.nodes).T,
            centroid=self.centre,
            radius=self.radius,
            epsilon=self.epsilon,
            dropped=self.dropped,
        )

    def system(self, smoothing: Array | float = 0.0) -> LocalSystem:
        """One patch's system. Smoothing means what it would for the nodes in their own units."""
        diagonal = self._diagonal(smoothing)
        # The last node and its k noisy copies together have that node's own smoothing λ.
        copies = self.padding.sum()
        of_copies = 1 + 2 * copies * diagonal[-1]
        of_last = diagonal[-1] / (1 - copies * diagonal[-1] / of_copies)
        is_last = np.arange(self.size) == self.size - 1
        diagonal = jnp.where(self.padding, of_copies, jnp.where(is_last, of_last, diagonal))
        return dataclasses.replace(self.functions(), smoothing=_sign(self.kernel) * diagonal)

    def leave_one_out(self, smoothing: Array, values: Array) -> LeaveOneOut:
        """For one patch, whose padding would give the last node away."""
        together = jnp.eye(self.size).at[:, -1].add(1.0 * self.padding)
        return self.system(smoothing).leave_one_out(values, together)

    def predicted(self, coefficients: Array, x: Array) -> Float[Array, " columns"]:
        """One patch's fit at a point."""
        return self.functions().fitted(coefficients, self.seen(x))

    def variances(self, smoothing: Array, x: Array) -> Float[Array, " points"]:
        """One patch's kriging variance."""
        found = self.system(smoothing).variances(jnp.asarray(self.seen(x)))
        return jnp.maximum(abs(found), self.rounding())

    def rounding(self) -> Array | float:
        """The smoothing that keeps one patch's system definite if its variogram is flat."""
        if not isinstance(self.kernel, Variogram):
            return 0.0
        return -ROUNDING * self.kernel.of_square((self.radius * self.epsilon) ** 2)

    def _diagonal(self, smoothing: Array | float) -> Float[Array, " size"]:
        if not self.kernel.has_shape:
            smoothing = jnp.divide(smoothing, self.radius ** (self.kernel.smoothness + 1))
        return jnp.broadcast_to(smoothing + self.rounding(), self.size)


def _sign(kernel: AbstractKernel) -> Array | int:
    """1 if the kernel is conditionally positive definite, and −1 if its negative is."""
    if isinstance(kernel, Variogram):
        return 1
    if kernel.has_shape:
        return jnp.sign(kernel.of_square(jnp.zeros(())) - kernel.of_square(jnp.full((), 0.25)))
    return (-1) ** (kernel.min_degree + 1)


def _rises(kernel: AbstractKernel, squares: Array) -> Array:
    return abs(kernel.of_square(squares) - kernel.of_square(jnp.zeros(())))


def kernel_rises(kernel: AbstractKernel, squares: Lengths) -> Lengths:
    """The variogram |φ(r) − φ(0)| of a concrete kernel, at these r²."""
    return np.asarray(compiled(_rises, kernel, effort=Effort.SMALL_CHUNK)(squares))


def place_fits(nodes: Points, stencils: Indices, degree: int, places: Rows | None = None) -> Fits:
    """Fits on these stencils, with ε·R = 1 and no kernel yet.

    `places` rearranges the stencils' columns, and may pad them.
    """
    # In memory the coordinate axis is first, since NumPy is slow along a short last one.
    units, centre, radius = normalise(nodes.T.take(stencils, axis=1).transpose(1, 2, 0))
    if places is not None:
        stencils = stencils[:, places]
        units = units[:, places]
    count, size = stencils.shape
    dropped = np.zeros((count, monomial_count(degree, nodes.shape[1])), bool)
    if degree > 0:
        test = eqx.Partial(undetermined, degree=degree, tolerance=_DEPENDENT)
        dropped = map_stencils(test, units, size=size)
    return Fits(
        stencils=stencils,
        centre=centre,
        radius=radius,
        nodes=units.swapaxes(1, 2).copy(),
        epsilon=1 / radius,
        dropped=dropped,
        degree=degree,
    )


def make_fits(nodes: Points, stencils: Indices, basis: ResolvedBasis) -> Fits:
    """Fits on these stencils, with the basis's kernel and the ε of its shape rule."""
    fits = place_fits(nodes, stencils, basis.degree)
    fits = dataclasses.replace(fits, shared_kernel=basis.kernel)
    if not basis.kernel.has_shape:
        return fits

    def epsilon(patches: Mask, degree: int) -> Values:
        rule = Basis(kernel=with_fixed_weight(basis.kernel), shape=basis.shape, degree=degree)
        return choose_shape(gathered(nodes, stencils[patches]), rule).epsilon

    # No ε cures a singular polynomial block, so such patches are judged with a constant alone.
    deficient = np.asarray(fits.dropped.any(axis=1))
    groups = [(~deficient, basis.degree), (deficient, 0)]
    parts = [epsilon(patches, degree) for patches, degree in groups if patches.any()]
    order = np.argsort(np.argsort(deficient, kind="stable"))
    return dataclasses.replace(fits, epsilon=namespace(parts).concatenate(parts)[order])
