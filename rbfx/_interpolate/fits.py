"""The local fits of an interpolant: their systems, their solutions and their values."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.basis import Basis, ResolvedBasis, choose_shape
from .._core.elementary import inverse_root, quick_inverse_root
from .._core.kernels import (
    AbstractAnalyticKernel,
    AbstractKernel,
    InverseMultiquadric,
    with_fixed_weight,
)
from .._core.polynomials import monomial_count
from .._runtime.tracing import namespace, take
from .._runtime.types import Values
from .._shape.band import BAND, log_centre
from .._stencil.chunks import gathered, map_stencils
from .._stencil.system import LocalSystem, normalise, undetermined
from .blends import ConePlate

# A monomial is dropped if, on the normalised nodes, earlier ones match it to this RMS difference.
_DEPENDENT = 1e-6
# The range of ε·R in a search, and its steps.
_SEARCHED, _HALVINGS = (0.01, 8.0), 6


class _Either(AbstractAnalyticKernel):
    """One patch's kernel: the multiquadric if the patch is conical, and its inverse if not."""

    conical: Values
    quick: bool = eqx.field(static=True)

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        root = quick_inverse_root if self.quick else inverse_root
        return jnp.where(self.conical, 1 + s, 1.0) * root(jnp.asarray(1.0 + s))


class Fits(eqx.Module):
    """Everything about the local fits that does not depend on the values, one patch a row.

    Attributes:
        stencils: The indices of each patch's nodes. Copies of the last one are padding.
        centre, radius, nodes: What `normalise` gives for them, with the coordinate axis first.
        dropped: The monomials that a patch does without.
        conical: In a version-1 file, the patches with a multiquadric in place of its inverse.
        tuned: Each patch's copy of a kernel with traced parameters, which replaces `kernel`.
    """

    stencils: Int[Values, "*patches size"]
    centre: Float[Values, "*patches dimension"]
    radius: Float[Values, "*patches"]
    nodes: Float[Values, "*patches dimension size"]
    epsilon: Float[Values, "*patches"]
    dropped: Bool[Values, "*patches monomials"]
    conical: Bool[Values, "*patches"]
    kernel: AbstractKernel = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    tuned: ConePlate | None = None

    @property
    def padding(self) -> Bool[Values, "*patches size"]:
        size = self.stencils.shape[-1]
        return (self.stencils == self.stencils[..., -1:]) & (np.arange(size) < size - 1)

    def system(self, smoothing: Array | float = 0.0, quick: bool = False) -> LocalSystem:
        """One patch's system. Smoothing means what it would for the nodes in their own units.

        A `quick` kernel rounds otherwise than the one that was solved with, which would show in
        the values of a fit whose condition is high.
        """
        unit = sign = smoothing_sign(self.kernel)
        if not self.kernel.has_shape:
            unit = unit / self.radius ** (self.kernel.smoothness + 1)
        smoothing = smoothing * jnp.where(self.conical, -self.epsilon * self.radius, unit)
        # A noisy copy of an exact reading adds nothing to a fit, and keeps its system regular.
        smoothing += sign * self.padding
        inverse = self.kernel == InverseMultiquadric()
        kernel = _Either(self.conical, quick) if inverse else self.kernel
        geometry = self.nodes.T, self.centre, self.radius, self.epsilon
        return LocalSystem(self.tuned or kernel, self.degree, *geometry, smoothing, self.dropped)


def place_fits(
    nodes: np.ndarray,
    stencils: np.ndarray,
    kernel: AbstractKernel,
    degree: int,
    places: np.ndarray | slice = slice(None),  # noqa: B008
) -> Fits:
    """Fits on these stencils, with ε·R = 1. `places` picks their columns, and may pad them."""
    # In memory the coordinate axis is first, since NumPy is slow along a short last one.
    units, centre, radius = normalise(nodes.T.take(stencils, axis=1).transpose(1, 2, 0))
    stencils, units = stencils[:, places], units[:, places]
    count, size = stencils.shape
    dropped = np.zeros((count, monomial_count(degree, nodes.shape[1])), bool)
    if degree > 0:
        test = eqx.Partial(undetermined, degree=degree, tolerance=_DEPENDENT)
        dropped = map_stencils(test, units, size=size)
    units, conical = units.swapaxes(1, 2).copy(), np.zeros(count, bool)
    return Fits(stencils, centre, radius, units, 1 / radius, dropped, conical, kernel, degree)


def make_fits(nodes: np.ndarray, stencils: np.ndarray, basis: ResolvedBasis) -> Fits:
    """Fits on these stencils, with the ε of the basis's shape rule."""
    fits = place_fits(nodes, stencils, basis.kernel, basis.degree)
    if not basis.kernel.has_shape:
        return fits

    def epsilon(patches: np.ndarray, degree: int) -> Values:
        rule = Basis(kernel=with_fixed_weight(basis.kernel), shape=basis.shape, degree=degree)
        return choose_shape(gathered(nodes, stencils[patches]), rule).epsilon

    # No ε cures a singular polynomial block, so such patches are judged with a constant alone.
    deficient = np.asarray(fits.dropped.any(axis=1))
    groups = [(~deficient, basis.degree), (deficient, 0)]
    parts = [epsilon(patches, degree) for patches, degree in groups if patches.any()]
    order = np.argsort(np.argsort(deficient, kind="stable"))
    return dataclasses.replace(fits, epsilon=namespace(parts).concatenate(parts)[order])


def searched_fits(fits: Fits, columns: int) -> Fits:
    """The fits, with an ε that puts their condition in the band, or as near as their nodes allow.

    For a few fits, this bisection costs less than compiling the network. With as many `columns`
    as the values have, it runs the program that solves for them.
    """
    zeros = np.zeros((fits.stencils.max() + 1, columns))

    def at(log: np.ndarray) -> Fits:
        return dataclasses.replace(fits, epsilon=np.exp(log) / fits.radius)

    low, high = np.log(_SEARCHED)[:, None] * np.ones(len(fits.radius))
    target = np.maximum(solve_fits(at(high), zeros[:, 0], zeros)[1], np.exp(log_centre(BAND)))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        too_flat = solve_fits(at(middle), zeros[:, 0], zeros)[1] > target
        low, high = np.where(too_flat, middle, low), np.where(too_flat, high, middle)
    return at((low + high) / 2)


def smoothing_sign(kernel: AbstractKernel) -> Array | int:
    """1 if the kernel is conditionally positive definite, and -1 if its negative is."""
    if kernel.has_shape:
        return jnp.sign(kernel.of_square(jnp.zeros(())) - kernel.of_square(jnp.full((), 0.25)))
    return (-1) ** (kernel.min_degree + 1)


def _coefficients(fit: Fits, smoothing: Array, values: Array) -> tuple[Array, Array]:
    return fit.system(smoothing).coefficients(values)


def solve_fits(fits: Fits, smoothing: Values, values: Values) -> tuple[Values, Values]:
    """Each patch's coefficients, of shape (columns, size + monomials), and its condition."""
    rows = take((smoothing, values), fits.stencils)
    return map_stencils(_coefficients, fits, *rows, size=fits.stencils.shape[1])
