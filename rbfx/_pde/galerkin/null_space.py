"""Finding what the equations leave undetermined: a constant in one component, or a rigid motion.

A candidate z is a null vector if K·z vanishes but for rounding. That is tested at the Lagrange
points, where constants and rotations are represented exactly.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.host import verified
from ..._runtime.tracing import namespace, scatter_add
from ..._runtime.types import Rows, Values
from ..equations import SteadySystem
from ..null_space import Nullity, NullMode, NullSpace, affine_field, constant_field, possible
from .element_matrices import apply_matrices
from .equations import Galerkin
from .nonlinear_form import FluxIntegral, NonlinearForm, State
from .space import GalerkinSpace

# A sum that is this small beside its terms is zero but for rounding.
_ROUNDING = 1e-11


def _annihilates(
    tangent: Galerkin,
    candidate: Float[Values, "lagrange components"],
    tested: Bool[np.ndarray, "components lagrange"],
    transposed: bool = False,
) -> Bool[Values, ""]:
    """Whether |K·z| / (|K|·|z|) is rounding in all the tested rows."""
    assert tangent.stiffness is not None
    matrices = tangent.stiffness.swapaxes(1, 2) if transposed else tangent.stiffness
    connectivity = tangent.connectivity
    xp = namespace(matrices)

    def assembled(vectors: Values) -> Values:
        return xp.stack([scatter_add(connectivity, part, len(candidate)) for part in vectors])

    local = candidate.T[:, connectivity]
    sums = assembled(apply_matrices(matrices, local))
    sizes = assembled(apply_matrices(abs(matrices), abs(local)))
    sizes = sizes + 1e-3 * sizes.mean(axis=1, keepdims=True)  # z may vanish around a point.
    return xp.asarray((~tested | (abs(sums) <= _ROUNDING * sizes)).all())


def _anchored(form: NonlinearForm, state: State) -> Bool[Values, " components"]:
    """The components that a source or a `Flux` reads, and no flux does.

    Such a term fixes the level however faint it is, as radiation is at a low temperature.
    """
    reactions = [
        part.jacobian(state).reaction for part in form.natural if type(part) is FluxIntegral
    ]
    is_carried = np.zeros(len(state.field), bool)
    if form.cells is not None:
        jacobian = form.cells.central_jacobian(state.time, form.cells.arguments(state))
        reactions.append(jacobian.reaction[None])
        is_carried = (jacobian.convection != 0).any(axis=(0, 1, 3))
    reacts = np.zeros(len(state.field), bool)
    for reaction in reactions:
        reacts = reacts | (reaction != 0).any(axis=(0, 1)).diagonal()
    return reacts & ~is_carried


def _disturbed(system: SteadySystem, unknowns: Float[Values, " _"]) -> Float[Values, " unknowns"]:
    """A state nearby, in each component's own units, at which no slope vanishes by chance."""
    equations = system.equations
    sizes = abs(system.values(unknowns)).reshape(-1, equations.components).max(axis=0)
    sizes = namespace(sizes).where(sizes == 0, 1.0, sizes)[equations.unknowns % len(sizes)]
    return unknowns + sizes * (0.2 + 0.1 * np.cos(np.arange(len(unknowns)) ** 2.0))


def _rigid_motions(
    space: GalerkinSpace, is_fixed: Bool[np.ndarray, "components lagrange"], sliding: Sequence[str]
) -> list[Float[np.ndarray, "components _"]]:
    """A basis of the rigid motions that nothing stops, apart from translations along an axis.

    They move the first components, and have no normal part on the `sliding` boundaries.
    """
    elements = space.elements
    points = elements.points
    dimension = elements.dimension
    components = len(is_fixed)
    is_periodic = (space.dofs.representatives != np.arange(len(points))).any()
    if is_periodic or not 1 < dimension <= components:
        return []
    size = np.ptp(points, axis=0).max()
    motions = [constant_field(axis, components, dimension) for axis in range(dimension)]
    for i, j in itertools.combinations(range(dimension), 2):
        rotation = np.zeros((components, 1 + dimension))
        rotation[i, 1 + j] = 1 / size
        rotation[j, 1 + i] = -1 / size
        rotation[:, 0] = -rotation[:, 1:] @ points.mean(axis=0)
        motions.append(rotation)

    facets = np.concatenate([np.zeros(0, int), *(elements.mesh.walls[name] for name in sliding)])
    on_planes = elements.boundary.restricted(facets)

    def constrained_part(motion: np.ndarray) -> np.ndarray:
        field = affine_field(motion, points).T
        across = np.einsum("dfq,fqd->fq", on_planes.value_of(field[:dimension]), on_planes.normals)
        return np.append(field[is_fixed], across)

    constraints = np.stack([constrained_part(motion) for motion in motions])
    gram = constraints @ constraints.T
    is_kept = (np.arange(len(motions)) >= dimension) | (gram.diagonal() > _ROUNDING * gram.max())
    squares, combinations = np.linalg.eigh(gram[is_kept][:, is_kept])
    unstopped = combinations.T[squares <= _ROUNDING * gram.max()]
    return list(np.tensordot(unstopped, np.stack(motions)[is_kept], 1))


def _check_supported(_: object, is_free: Sequence[Bool[np.ndarray, ""]]) -> None:
    if any(is_free):
        raise ValueError(
            "Nothing holds the part: it can move as a rigid body, and under a nonlinear law its "
            "rotation changes the balance of the loads. Clamp a boundary with rbfx.Dirichlet(0), "
            "or stop every rotation with planes of rbfx.Symmetry()."
        )


def find_null_space(
    space: GalerkinSpace,
    system: SteadySystem,
    unknowns: Float[Values, " _"],
    dirichlet_entries: Rows,
    candidates: Rows,
    sliding: Sequence[str],
) -> NullSpace:
    """The constants among the `candidates`, and if those are all components, the rigid motions."""
    equations = system.equations
    assert isinstance(equations, Galerkin)
    components = equations.components
    points = space.elements.points
    free = space.dofs.free_mask(components, dirichlet_entries)
    motions = _rigid_motions(space.unmoved, ~free, sliding) if len(candidates) == components else []
    candidates = np.setdiff1d(candidates, dirichlet_entries % components)
    if not (len(candidates) or motions):
        return []

    state = unknowns if equations.has_constant_jacobian else _disturbed(system, unknowns)
    tangent = system.tangent(state)
    assert isinstance(tangent, Galerkin)
    xp = namespace(tangent)
    anchored = np.zeros(components, bool)
    if not equations.has_constant_jacobian:
        anchored = equations.run(_anchored, system.values(state), system.boundary.natural)

    modes = []
    for component in candidates:
        constant = constant_field(int(component), components, points.shape[1])
        field = affine_field(constant, points)
        is_left = _annihilates(tangent, field, free, transposed=True)
        nullity = xp.where(is_left, int(Nullity.OTHER), int(Nullity.NONE))
        nullity = xp.where(_annihilates(tangent, field, free), int(Nullity.EXACT), nullity)
        modes.append(NullMode(constant, xp.where(anchored[component], int(Nullity.NONE), nullity)))

    if motions and not equations.has_constant_jacobian:  # A stress would resist a rotation.
        tangent = system.tangent(unknowns)
        assert isinstance(tangent, Galerkin)
    is_free = [_annihilates(tangent, affine_field(motion, points), free) for motion in motions]
    if equations.has_constant_jacobian:
        for motion, is_null in zip(motions, is_free, strict=True):
            modes.append(NullMode(motion, xp.where(is_null, int(Nullity.EXACT), int(Nullity.NONE))))
    elif motions:
        verified(np.zeros(()), _check_supported, is_free)
    return possible(modes)
