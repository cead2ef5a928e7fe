"""What the equations leave undetermined: a constant in one component, or a rigid rotation.

A candidate z is a null vector if K·z vanishes but for rounding. That is tested at the Lagrange
points, where constants and rotations are represented exactly.
"""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._runtime.tracing import namespace, scatter_add
from ..._runtime.types import Rows, Values
from ..discrete import Nullities, Nullity
from .element_matrices import apply_matrices
from .equations import Galerkin
from .space import GalerkinSpace

# A sum that is this small beside its terms is zero but for rounding.
_ROUNDING = 1e-11


def _relative_residual(
    matrices: Float[Values, "elements size size"],
    connectivity: Int[Values, "elements shapes"],
    candidate: Float[np.ndarray, "components lagrange"],
    tested: Bool[np.ndarray, "components lagrange"],
) -> Float[Values, ""]:
    """The largest |K·z| / (|K|·|z|) among the tested rows."""
    xp = namespace(matrices)

    def assembled(vectors: Values) -> Values:
        return xp.stack([scatter_add(connectivity, part, tested.shape[1]) for part in vectors])

    local = candidate[:, connectivity]
    sums = assembled(apply_matrices(matrices, local))
    sizes = assembled(apply_matrices(abs(matrices), abs(local)))
    sizes = xp.where(sizes > 0, sizes + _ROUNDING * sizes.max(axis=1, keepdims=True), 1.0)
    return xp.asarray(xp.where(tested, abs(sums) / sizes, 0.0).max())


def find_nullities(
    space: GalerkinSpace, tangent: Galerkin, dirichlet_entries: Rows, candidates: Rows
) -> Nullities:
    """For each component, whether a constant is a right null vector, a left one, or neither."""
    matrices = tangent.stiffness
    assert matrices is not None
    xp = namespace(tangent)
    free = space.dofs.free_mask(tangent.components, dirichlet_entries)
    nullities: Nullities = [np.array(int(Nullity.NONE))] * tangent.components
    for component in candidates:
        constant = np.zeros(free.shape)
        constant[component] = 1.0
        right = _relative_residual(matrices, tangent.connectivity, constant, free)
        left = _relative_residual(matrices.swapaxes(1, 2), tangent.connectivity, constant, free)
        otherwise = xp.where(left <= _ROUNDING, int(Nullity.OTHER), int(Nullity.NONE))
        nullities[component] = xp.where(right <= _ROUNDING, int(Nullity.CONSTANT), otherwise)
    return nullities


def free_rotations(
    space: GalerkinSpace, components: int, dirichlet_entries: Rows
) -> list[Float[np.ndarray, "components lagrange"]]:
    """The rigid motions of the first components that rotate, and that no Dirichlet value stops."""
    points = space.elements.points
    dimension = space.elements.dimension
    is_periodic = (space.dofs.representatives != np.arange(len(points))).any()
    if is_periodic or not 1 < dimension <= components:
        return []
    x = (points - points.mean(axis=0)).T / np.ptp(points)
    axes = np.eye(components)[:, :, None]
    planes = itertools.combinations(range(dimension), 2)
    rotations = [axes[i] * x[j] - axes[j] * x[i] for i, j in planes]
    translations = [axes[i] * np.ones(len(points)) for i in range(dimension)]
    motions = np.stack(rotations + translations)

    at_dirichlet = motions[:, ~space.dofs.free_mask(components, dirichlet_entries)]
    squares, combinations = np.linalg.eigh(at_dirichlet @ at_dirichlet.T)
    unstopped = squares <= _ROUNDING * squares.max()
    rotates = np.abs(combinations[: len(rotations)]).max(axis=0) > 1e-6
    return list(np.tensordot(combinations.T[unstopped & rotates], motions, 1))


def check_rotations_resisted(
    _: object,
    matrices: Float[np.ndarray, "elements size size"],
    connectivity: Int[np.ndarray, "elements shapes"],
    rotations: list[Float[np.ndarray, "components lagrange"]],
) -> None:
    """Raise if one of these motions is a null vector."""
    for rotation in rotations:
        every_row = np.ones(rotation.shape, bool)
        residual = _relative_residual(matrices, connectivity, rotation, every_row)
        if residual <= _ROUNDING:
            raise ValueError(
                "Nothing holds the part: it can move as a rigid body, which leaves a relative "
                f"residual of {residual:.1e}, so its displacement is not determined. Clamp a "
                "boundary with rbfx.Dirichlet(0), or stop every translation and rotation with "
                "planes of symmetry, as in rbfx.Dirichlet(0, components=0)."
            )
