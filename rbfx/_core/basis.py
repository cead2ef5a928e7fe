"""What a local approximation is made of, and choosing its ε."""

import dataclasses
import math

import equinox as eqx
import numpy as np

from .._runtime.checks import Data, as_array, as_count, check_finite, first_rows, require_jax
from .._runtime.tracing import known
from .._shape.choice import ShapeChoice, conditions_of, select
from .._shape.learned import LearnedShape
from .._shape.rules import AbstractShape
from .kernels import AbstractKernel, InverseMultiquadric, SplineBlend
from .polynomials import degree_for, monomial_count, operator_defaults, size_for

# The blend needs at least this many nodes for each one of a stencil.
_SPANS = 3


class Basis(eqx.Module):
    """A kernel, a rule for its ε, a polynomial degree and a stencil size.

    Args:
        kernel: The radial kernel. `None` takes the task's default: `SplineBlend()` for operators
            wherever the rule has a network for it, and otherwise `InverseMultiquadric()`.
        shape: The rule for ε.
        degree: The degree of the added polynomials. `None` takes the task's default.
        size: The nodes in each stencil. `None` takes the task's default.

    Examples:
        >>> paper = rbfx.Basis(kernel=rbfx.Gaussian(), degree=0, size=9)
        >>> paper.size
        9
    """

    _: dataclasses.KW_ONLY
    kernel: AbstractKernel | None = None
    shape: AbstractShape = LearnedShape()
    degree: int | None = eqx.field(static=True, default=None)
    size: int | None = eqx.field(static=True, default=None)

    def __post_init__(self) -> None:
        self.degree = None if self.degree is None else as_count(self.degree, "degree", 0)
        self.size = None if self.size is None else as_count(self.size, "size")
        if not isinstance(self.kernel, AbstractKernel | None):
            raise ValueError(
                f"`kernel` must be a kernel object such as rbfx.Gaussian(), not {self.kernel!r}."
            )
        if not isinstance(self.shape, AbstractShape):
            raise ValueError(
                f"`shape` must be a rule such as rbfx.FixedShape(2.0), not {self.shape!r}."
            )

    def resolve(
        self, dimension: int, count: int, degree: int | None = None, size: int | None = None
    ) -> "ResolvedBasis":
        """This basis with its blanks filled in for `count` points.

        `degree` and `size` are the task's defaults, by default those of operators. Defaults shrink
        to fit; a choice of the user's that does not fit raises.
        """
        kernel = kernel_of(self)
        usual = operator_defaults(dimension)
        degree, size = usual[0] if degree is None else degree, usual[1] if size is None else size
        own_degree, own_size = self.degree, self.size
        network = self.shape.network if isinstance(self.shape, LearnedShape) else None
        if network is not None and network.dimension == dimension:
            if own_degree is None and network.degrees[0] == network.degrees[1]:
                own_degree = network.degrees[0]
            if own_size is None and network.sizes[0] == network.sizes[1]:
                own_size = network.sizes[0]
        if own_size is not None and own_size > count:
            raise ValueError(
                f"The basis needs {own_size} nodes for a stencil, but there are only {count}. "
                "Lower its `size`, leave it as None, or add nodes."
            )
        highest = max(degree, kernel.min_degree) if own_degree is None else own_degree
        if own_size is None:
            own_size = min(size if highest == degree else size_for(highest, dimension), count)
        if own_degree is None:
            own_degree = max(degree_for(own_size, dimension, highest), kernel.min_degree)
        if (needed := monomial_count(own_degree, dimension)) > own_size:
            raise ValueError(
                f"Degree {own_degree} in {dimension}-D needs at least {needed} nodes in a "
                f"stencil, but there are only {own_size}. Lower `degree`, or use more nodes."
            )
        return ResolvedBasis(kernel=kernel, shape=self.shape, degree=own_degree, size=own_size)


class ResolvedBasis(Basis):
    """A basis with no blanks."""

    kernel: AbstractKernel = eqx.field(kw_only=True)  # pyright: ignore[reportGeneralTypeIssues]
    degree: int = eqx.field(static=True, kw_only=True)  # pyright: ignore[reportGeneralTypeIssues]
    size: int = eqx.field(static=True, kw_only=True)  # pyright: ignore[reportGeneralTypeIssues]


def kernel_of(basis: Basis) -> AbstractKernel:
    """The basis's own kernel, or else the one that serves every task."""
    return InverseMultiquadric() if basis.kernel is None else basis.kernel


def for_order(basis: ResolvedBasis, order: float = math.inf) -> ResolvedBasis:
    """The basis for derivatives of this order. Beyond a learned blend's, it has no spline."""
    learned = basis.kernel == SplineBlend() and basis.shape == LearnedShape()
    if learned and order > basis.kernel.smoothness:
        return dataclasses.replace(basis, kernel=InverseMultiquadric())
    return basis


def for_operators(basis: Basis, dimension: int, count: int, order: int = 2) -> ResolvedBasis:
    """The basis with its blanks filled in for operators of this order, its kernel among them."""
    found, blend, rule = basis.resolve(dimension, count), SplineBlend(), basis.shape
    if basis.kernel is not None or order > blend.smoothness or not isinstance(rule, LearnedShape):
        return found
    spare = found.size > monomial_count(found.degree, dimension)
    # A stencil that spans much of the domain resolves nothing, and so flat a kernel swings on it.
    wanted = count >= _SPANS * found.size or rule.network is not None
    if spare and wanted and rule.blends(dimension, found.size, found.degree):
        return dataclasses.replace(found, kernel=blend)
    return found


def as_basis(basis: Basis | None) -> Basis:
    if not isinstance(basis, Basis | None):
        raise ValueError(
            f"`basis` must be an rbfx.Basis, not {basis!r}. A kernel or a shape rule goes inside "
            "one: rbfx.Basis(kernel=..., shape=...)."
        )
    return Basis() if basis is None else basis


def _check_nodes_differ(stencils: np.ndarray, suspects: np.ndarray) -> None:
    repeated = np.zeros(len(stencils), bool)
    for i in range(1, stencils.shape[1] if suspects.any() else 0):
        part = stencils[suspects]
        repeated[suspects] |= (part[:, :i] == part[:, i : i + 1]).all(axis=2).any(axis=1)
    if repeated.any():
        raise ValueError(
            f"Stencils {first_rows(repeated)} hold a repeated node, so no ε makes them solvable. "
            "Remove the repeats."
        )


def choose_shape(stencils: Data, basis: Basis | None = None) -> ShapeChoice:
    """Choose ε for each of many stencils.

    Args:
        stencils: Node positions of shape `(m, n, d)`. They may be traced.
        basis: The kernel, degree and shape rule. Its size, if given, must be n.

    Returns:
        `.epsilon`, `.condition`, `.in_band` and `.corrected`, each of shape `(m,)`. Where no ε
        reaches the band, `in_band` is false, and a guarded rule gives a safe ε.

    Raises:
        ValueError: For a wrong shape, NaN, or a node repeated within a stencil.

    Examples:
        >>> stencils = np.random.default_rng(0).random((100, 21, 2))
        >>> print(rbfx.choose_shape(stencils, rbfx.Basis(degree=3)).in_band.all())
        True
    """
    require_jax()
    basis, stencils = as_basis(basis), as_array(stencils, "stencils")
    if stencils.ndim != 3 or 0 in stencils.shape[1:] or basis.size not in (None, stencils.shape[1]):
        raise ValueError(
            f"`stencils` has shape {stencils.shape}, but must be (m, {basis.size or 'n'}, d): "
            "stencils, nodes in each, dimensions. Reshape it, or change the basis's `size`."
        )
    check_finite(known(stencils, 0.0), "stencils")
    _, size, dimension = stencils.shape
    degree = basis.degree
    if degree is None:
        sized = Basis(kernel=basis.kernel, shape=basis.shape, size=size)
        degree = sized.resolve(dimension, size).degree
    kernel = kernel_of(basis)
    choice, _ = select(conditions_of(stencils, kernel, degree), basis.shape, kernel, degree)
    _check_nodes_differ(known(stencils, np.nan), known(choice.condition, 1.0) > 1e14)
    return choice
