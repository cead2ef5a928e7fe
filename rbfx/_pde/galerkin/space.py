"""The plan of the weak form: elements, stencils and their ε, and which dofs are unknowns."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.basis import ResolvedBasis
from ..._core.kernels import AbstractKernel, InverseMultiquadric
from ..._core.operators import Identity
from ..._geometry.mesh.mesh import Background
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.cache import read_only
from ..._runtime.tracing import namespace, take
from ..._runtime.types import Mask, Points, Rows, Values
from ..._shape.choice import ShapeChoice, epsilon_of, select, shapes_of
from ..._shape.guard import Batch, Trial
from ..._shape.learned import LearnedShape
from ..._stencil.chunks import map_stencils
from ..._stencil.selection import determines, metric_for
from ..._stencil.system import normalise
from ..._stencil.tail import Tuning, system_for
from ..collocation.space import Roles
from .elements import Elements, make_elements
from .lagrange import lattice
from .materials import cut_apart, ring_stencils, singular_seats
from .prolongation import SLOTS, Extension
from .regression import TAME, regression_weights
from .traces import Traces, make_traces

_BATCH = 2**14


class Tiles(eqx.Module):
    """The weights of an `Extension`, and the ε of the nodes that have no Dirichlet value."""

    weights: Float[Values, "tiles slots size"]
    choice: ShapeChoice


@dataclasses.dataclass(frozen=True, eq=False)
class Groundwork:
    """What geometry alone decides. The *columns* are the nodes, and then the hidden dofs.

    Attributes:
        lined: Whether the cells along Dirichlet walls alone see their values, as a flow needs.
        twins: Each dof itself, or on the far face of a periodic box the one that it copies.
        own, points: The dof of each column, and its position.
        free: The columns with no Dirichlet value.
        indices, sources: As in `Extension`.
        blend: The sources that give every dof from the nodes alone, as data at the nodes need.
    """

    roles: Roles
    lined: bool
    count: int
    elements: Elements
    traces: Traces
    twins: Int[np.ndarray, " dofs"]
    own: Int[np.ndarray, " columns"]
    points: Points
    free: Int[np.ndarray, " free"]
    indices: Int[np.ndarray, "tiles size"]
    sources: Int[np.ndarray, "dofs degree"]
    blend: Int[np.ndarray, "dofs degree"]

    @property
    def unknowns(self) -> Int[np.ndarray, " free"]:
        return self.free

    def columns_of(self, dofs: np.ndarray) -> np.ndarray:
        """The columns of dofs that have one."""
        return np.searchsorted(self.own, self.twins[dofs])

    @property
    def nbytes(self) -> int:
        arrays = self.traces, self.own, self.points, self.indices, self.sources, self.blend
        return self.elements.nbytes + sum(array.nbytes for array in jax.tree.leaves(arrays))


def cell_degree(basis: ResolvedBasis) -> int:
    """Cells are smaller than stencils, so one degree less makes about as small an error."""
    return max(2, basis.degree - 1)


def _interpolated(
    kernel: AbstractKernel, degree: int, stencil: Array, shape: Array | Tuning, at: Array
) -> Trial:
    system = system_for(stencil, kernel, degree, shape)
    weights, condition = system.weights([(Identity(), system.unit(at))])
    return Trial(epsilon_of(shape), condition, weights)


def _tiles(
    elements: Elements, seats: np.ndarray, nodes: int
) -> tuple[Rows, np.ndarray, np.ndarray]:
    """The seat and the dofs of each tile, and the slots that give each dof after the nodes."""
    count, around = len(elements.points), np.empty_like(elements.means, np.int64)
    around[elements.dofs] = seats[:, lattice(elements.degree, seats.shape[1] - 1)]
    keys = (around * count + np.arange(count)[:, None])[nodes:]
    # A seat on an interface may have no dof of its own, but still gets a tile and an ε.
    idle = np.flatnonzero(np.bincount(around[nodes:].ravel(), minlength=seats.max() + 1) == 0)
    vertex = np.zeros(seats.max() + 1, np.int64)
    vertex[seats] = np.sort(elements.background.cells, axis=1)
    pairs, pair = np.unique(np.append(keys, idle * count + vertex[idle]), return_inverse=True)
    seat, dof = np.divmod(pairs, count)
    rank = np.arange(len(pairs)) - np.searchsorted(seat, seat)
    first = rank % SLOTS == 0
    slot = (np.cumsum(first) - 1) * SLOTS + rank % SLOTS
    dofs = np.repeat(dof[first], SLOTS)
    dofs[slot] = dof
    return seat[first], dofs.reshape(-1, SLOTS), slot[pair[: keys.size]].reshape(keys.shape)


def _weighed(
    stencils: np.ndarray, seat: Rows, at: np.ndarray, basis: ResolvedBasis
) -> tuple[Values, ShapeChoice]:
    """The weights of the tiles of these stencils, and each stencil's ε."""
    task = eqx.Partial(_interpolated, basis.kernel, basis.degree)
    first = np.diff(seat, prepend=-1) > 0
    choice, trial = select(
        Batch(task, stencils, at[first]), basis.shape, basis.kernel, basis.degree
    )
    later = stencils[seat[~first]], take(shapes_of(choice), seat[~first]), at[~first]
    more = map_stencils(task, *later, size=basis.size).weights
    order = np.argsort(np.argsort(~first, kind="stable"))
    weights = namespace(more).concatenate([trial.weights, more])[order]
    return weights, dataclasses.replace(choice, spline_weight=None)


def _tame_weights(
    stencils: np.ndarray, filled: np.ndarray, seat: Rows, at: np.ndarray, basis: ResolvedBasis
) -> tuple[Values, ShapeChoice, Mask]:
    """RBF weights where a stencil is sound, and those of a regression where not; and which.

    The default kernel and rule judge that, so that no ε of the user's changes the unknowns.
    """
    full = np.asarray(filled.all(axis=1))
    full[full] = determines(stencils[full], basis.degree)
    sound, blank = full.copy(), np.zeros(len(full), bool)
    weights = np.zeros((len(seat), SLOTS, basis.size))
    radius = normalise(stencils)[2]
    choice = ShapeChoice(1 / radius, np.ones(len(full)), blank, blank, blank)

    def merged(mask: Mask, part: Values, whole: Values) -> Values:
        order = np.argsort(np.argsort(~mask, kind="stable"))
        return (
            part if mask.all() else namespace(part, whole).concatenate([part, whole[~mask]])[order]
        )

    if full.any():
        own = stencils[full], (np.cumsum(full) - 1)[seat[full[seat]]], at[full[seat]]
        usual = dataclasses.replace(basis, kernel=InverseMultiquadric(), shape=LearnedShape())
        found = _weighed(*own, usual)
        sound[seat[full[seat]][~(np.abs(found[0]).sum(axis=2) <= TAME).all(axis=1)]] = False
        is_usual = jax.tree.structure(basis) == jax.tree.structure(usual)
        if not (is_usual and eqx.tree_equal(basis, usual) is True):
            found = _weighed(*own, basis)
        weights = merged(full[seat], found[0], weights)
        choice = jax.tree.map(lambda part, whole: merged(full, part, whole), found[1], choice)
    if (poor := ~sound[seat]).any():
        fits = stencils[seat[poor]], filled[seat[poor]], at[poor]
        weights = merged(poor, regression_weights(*fits, max(basis.degree, 1)), weights)
    return weights, choice, sound


def held_facets(nodes: Nodes, background: Background, roles: Roles) -> tuple[dict[str, Rows], Mask]:
    """The facets on which a boundary fixes every node: within each such wall, and among all."""
    held, start, mask = {}, 0, np.zeros(len(background.facets), bool)
    for name, boundary in sorted(nodes.boundaries.items()):
        pinned, start = roles.pinned[start:][: len(boundary.indices)], start + len(boundary.indices)
        if pinned.any() and len(background.walls.get(name, ())):
            loose = np.isin(background.facets[background.walls[name]], boundary.indices[~pinned])
            held[name] = np.flatnonzero(~loose.any(axis=1))
            mask[background.walls[name][held[name]]] = True
    return held, mask


def lay_groundwork(
    nodes: Nodes,
    background: Background,
    roles: Roles,
    basis: ResolvedBasis,
    degree: int,
    order: int,
    lined: bool,
) -> tuple[Groundwork, Tiles]:
    """The plan on elements of this degree, with quadrature of this order."""
    count, elements = len(nodes.points), make_elements(background, degree, order)
    held, pieces = held_facets(nodes, background, roles)[1], cut_apart(background)
    singular, positions = singular_seats(background, pieces, held), background.points
    # On a periodic box, the nodes' images on the far faces follow them, and serve in stencils.
    twins, known = np.arange(len(elements.points)), count
    if nodes.period is not None:
        twins, known = nodes.period.twins(elements.points), len(nodes.period.origins)
        singular &= ~nodes.period.on_seam(positions[pieces.vertex])
    if len(positions) == known:
        positions = metric_for(positions).positions
    lining = lined & np.isin(twins[pieces.vertex], twins[background.facets[held]])
    stencils, filled, rough = ring_stencils(pieces, positions, known, basis.size, singular, lining)
    seat, dofs, slots = _tiles(elements, pieces.cells, known)

    def batch(start: int) -> tuple[Values, ShapeChoice, Mask]:
        rows, tiles = (
            slice(start, start + _BATCH),
            slice(*np.searchsorted(seat, [start, start + _BATCH])),
        )
        centres = background.points[pieces.vertex[rows], None]
        near, own = background.points[stencils[rows]] - centres, seat[tiles] - start
        at = elements.points[dofs[tiles]] - centres[own]
        return _tame_weights(near, filled[rows], own, at, basis)

    parts = [batch(start) for start in range(0, len(stencils), _BATCH)]
    weights, choice, sound = jax.tree.map(lambda *x: namespace(x).concatenate(x), *parts)

    hidden = np.bincount(pieces.vertex, rough | lining | ~sound)[elements.means].sum(axis=1)
    hidden, fixed = np.bincount(twins, hidden, len(twins)) > 0, np.zeros(len(twins), bool)
    fixed[roles.fixed] = fixed[twins[elements.rim.dofs[held][:, elements.on_facet]]] = True
    own = np.flatnonzero(hidden | fixed | (np.arange(len(hidden)) < count))
    blend = np.vstack([np.tile(dofs.size + np.arange(known)[:, None], degree), slots])
    sources = (blend := blend.astype(np.int32)).copy()
    sources[own] = dofs.size + np.arange(len(own))[:, None]
    twins, traces = twins.astype(np.int32), make_traces(nodes, elements, held)
    arrays = twins, own, elements.points[own], np.flatnonzero(~fixed[own]), twins[stencils[seat]]
    arrays = read_only((traces, *arrays, sources[twins], blend[twins]))
    groundwork = Groundwork(roles, lined, count, elements, *arrays)
    free = np.searchsorted(pieces.vertex, np.flatnonzero(~fixed[:count]))
    return groundwork, read_only(Tiles(weights, take(choice, free)))


def extension_of(groundwork: Groundwork, tiles: Tiles, data: bool = False) -> Extension:
    """E; or for `data` at the nodes, their interpolation to all the dofs."""
    if data:
        return Extension(groundwork.indices, tiles.weights, groundwork.blend, groundwork.count)
    return Extension(groundwork.indices, tiles.weights, groundwork.sources, len(groundwork.own))
