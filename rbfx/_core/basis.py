"""What a local approximation is made of: a kernel, a rule for ε, a degree and a stencil size.

A user's `Basis` may leave the kernel, the degree and the size open. A task fills them in, by
`Basis.resolve` or `for_operators`, and works with the `ResolvedBasis`.
"""

import dataclasses
import math

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._runtime.checks import Data, as_array, as_count, check_finite, first_rows, require_jax
from .._runtime.tracing import known
from .._shape.batch import condition_batch
from .._shape.choice import ShapeChoice, apply_rule
from .._shape.learned import LearnedShape
from .._shape.rules import AbstractShape
from .kernels import AbstractKernel, InverseMultiquadric, SplineBlend
from .polynomials import degree_for, monomial_count, operator_defaults, size_for

# The blend is the default only on this many times the nodes of one stencil. A stencil that spans
# much of the domain resolves nothing, and so flat a kernel then overshoots.
_FEWEST_STENCILS_FOR_BLEND = 3
# A repeated node makes a system singular, so only stencils above this condition can hold one.
_NEARLY_SINGULAR = 1e14


class Basis(eqx.Module):
    """A kernel, a rule for its ε, a polynomial degree and a stencil size.

    Args:
        kernel: The radial kernel. `None` takes the task's default: `SplineBlend()` for
            `discretize` and collocation, if the rule has a network for it, the order is at most 4
            and there are enough nodes; otherwise `InverseMultiquadric()`.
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
        default_degree = usual.degree if degree is None else degree
        default_size = usual.size if size is None else size

        degree, size = _fixed_degree_and_size(self, dimension)
        if size is not None and size > count:
            raise ValueError(
                f"The basis needs {size} nodes for a stencil, but there are only {count}. "
                "Lower its `size`, leave it as None, or add nodes."
            )
        highest = max(default_degree, kernel.min_degree) if degree is None else degree
        if size is None:
            wanted = default_size if highest == default_degree else size_for(highest, dimension)
            size = min(wanted, count)
        if degree is None:
            degree = max(degree_for(size, dimension, highest), kernel.min_degree)

        needed = monomial_count(degree, dimension)
        if needed > size:
            raise ValueError(
                f"Degree {degree} in {dimension}-D needs at least {needed} nodes in a "
                f"stencil, but there are only {size}. Lower `degree`, or use more nodes."
            )
        return ResolvedBasis(kernel=kernel, shape=self.shape, degree=degree, size=size)


class ResolvedBasis(Basis):
    """A basis with no blanks."""

    kernel: AbstractKernel = eqx.field(kw_only=True)  # pyright: ignore[reportGeneralTypeIssues]
    degree: int = eqx.field(static=True, kw_only=True)  # pyright: ignore[reportGeneralTypeIssues]
    size: int = eqx.field(static=True, kw_only=True)  # pyright: ignore[reportGeneralTypeIssues]


def _only_value(limits: tuple[int, int]) -> int | None:
    lowest, highest = limits
    return lowest if lowest == highest else None


def _fixed_degree_and_size(basis: Basis, dimension: int) -> tuple[int | None, int | None]:
    """Those that the user gave, or else the only ones that the user's network was trained for."""
    network = basis.shape.network if isinstance(basis.shape, LearnedShape) else None
    if network is None or network.dimension != dimension:
        return basis.degree, basis.size
    degree = _only_value(network.degrees) if basis.degree is None else basis.degree
    size = _only_value(network.sizes) if basis.size is None else basis.size
    return degree, size


def kernel_of(basis: Basis) -> AbstractKernel:
    """The basis's own kernel, or else the inverse multiquadric."""
    return InverseMultiquadric() if basis.kernel is None else basis.kernel


def for_order(basis: ResolvedBasis, order: float = math.inf) -> ResolvedBasis:
    """The basis for derivatives of this order: a smooth kernel if the default blend lacks them."""
    learned = basis.kernel == SplineBlend() and basis.shape == LearnedShape()
    if learned and order > basis.kernel.smoothness:
        return dataclasses.replace(basis, kernel=InverseMultiquadric())
    return basis


def for_operators(basis: Basis, dimension: int, count: int, order: int = 2) -> ResolvedBasis:
    """The basis with its blanks filled in for operators of this order, its kernel among them."""
    resolved = basis.resolve(dimension, count)
    if basis.kernel is None and _suits_blend(resolved, dimension, count, order):
        return dataclasses.replace(resolved, kernel=SplineBlend())
    return resolved


def _suits_blend(basis: ResolvedBasis, dimension: int, count: int, order: int) -> bool:
    """Whether `SplineBlend()` can and should be the kernel for operators on `count` nodes."""
    rule = basis.shape
    if not isinstance(rule, LearnedShape) or order > SplineBlend().smoothness:
        return False
    if basis.size <= monomial_count(basis.degree, dimension):
        return False  # The polynomials alone decide the weights.
    if rule.network is None and count < _FEWEST_STENCILS_FOR_BLEND * basis.size:
        return False
    return rule.blends(dimension, basis.size, basis.degree)


def as_basis(basis: Basis | None) -> Basis:
    """A user's `basis` argument, checked."""
    if not isinstance(basis, Basis | None):
        raise ValueError(
            f"`basis` must be an rbfx.Basis, not {basis!r}. A kernel or a shape rule goes inside "
            "one: rbfx.Basis(kernel=..., shape=...)."
        )
    return Basis() if basis is None else basis


def _check_nodes_differ(
    stencils: Float[np.ndarray, "stencils size dimension"], suspects: Bool[np.ndarray, " stencils"]
) -> None:
    """Raise if one of the suspect stencils holds a node twice."""
    if not suspects.any():
        return
    nodes = stencils[suspects]
    repeated = np.zeros(len(stencils), bool)
    for i in range(1, nodes.shape[1]):
        equals_earlier = (nodes[:, :i] == nodes[:, i : i + 1]).all(axis=2)
        repeated[suspects] |= equals_earlier.any(axis=1)
    if repeated.any():
        raise ValueError(
            f"Stencils {first_rows(repeated)} hold a repeated node, so no ε makes them solvable. "
            "Remove the repeats."
        )


def choose_shape(stencils: Data, basis: Basis | None = None) -> ShapeChoice:
    """Choose ε for each of many stencils.

    Args:
        stencils: Node positions of shape `(m, n, d)`. They may be traced.
        basis: The kernel, degree and shape rule. Its size, if given, must be n. With no kernel
            named, it is `InverseMultiquadric()`.

    Returns:
        `.epsilon`, `.condition`, `.in_band` and `.corrected`, each of shape `(m,)`. Where the
        band is not reached, `in_band` is false, and a guarded rule gives a safe ε.

    Raises:
        ValueError: For a wrong shape, NaN, or a node repeated within a stencil.

    Examples:
        >>> stencils = np.random.default_rng(0).random((100, 21, 2))
        >>> print(rbfx.choose_shape(stencils, rbfx.Basis(degree=3)).in_band.all())
        True
    """
    require_jax()
    basis = as_basis(basis)
    stencils = as_array(stencils, "stencils")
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
    choice, _ = apply_rule(condition_batch(stencils, kernel, degree), basis.shape, kernel, degree)
    suspects = known(choice.condition, 1.0) > _NEARLY_SINGULAR
    _check_nodes_differ(known(stencils, np.nan), suspects)
    return choice
